"""The command line: ``jaxlat demo`` and ``jaxlat lattice``."""

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from jaxlat import __version__, _demo
from jaxlat._core.arguments.checks import MAX_DIM, as_count
from jaxlat._core.progress import progress_bar
from jaxlat._io.files import require_writable
from jaxlat._io.vectors import lddata, write_lddata
from jaxlat._lattice.construct.cbc import cbc
from jaxlat._lattice.construct.s_n import host_s_n
from jaxlat._lattice.spaces.korobov import Korobov
from jaxlat._lattice.spaces.weights import PODWeights, ProductWeights, SPODWeights, Weights


def size(text: str) -> int:
    """An integer, also written as 2^m."""
    power = re.fullmatch(r"(\d+)(?:\^|\*\*)(\d{1,2})", text)
    return int(power[1]) ** int(power[2]) if power else int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxlat", description="Approximation on rank-1 lattices.")
    parser.add_argument("--version", action="version", version=f"jaxlat {__version__}")
    commands = parser.add_subparsers(required=True, dest="command")

    demo = commands.add_parser("demo", help="fit a surrogate, then compare the paper's methods")
    demo.set_defaults(run=_run_demo)
    add = demo.add_argument
    add("--function", choices=["reciprocal", "kink"], default="reciprocal")
    add("-d", "--dim", type=int, help="default: 100 for the reciprocal, 2 for the kink")
    add("--alpha", type=float, help="smoothness; default: 2 for the reciprocal, 1 for the kink")
    add("--decay", type=float, default=6.0, metavar="Q", help="the reciprocal's q; default: 6")
    add(
        "--sizes",
        type=size,
        nargs="+",
        default=[2**8, 2**10, 2**12],
        metavar="N",
        help="numbers of lattice points; default: 2^8 2^10 2^12",
    )
    add("-o", "--output", type=Path, default=Path("jaxlat-demo.png"), help="the plot's file")

    lattice = commands.add_parser("lattice", help="build a generating vector, and print its S_n")
    lattice.set_defaults(run=_run_lattice)
    add = lattice.add_argument
    add("-n", "--points", type=size, required=True, help="such as 4099 or 2^16")
    add("-d", "--dim", type=int, help="default: the length of --gamma")
    add("--alpha", type=float, default=1.0, help="smoothness, above 1/2; default: 1")
    add("--weights", choices=["product", "pod", "spod"], default="product")
    add("--gamma", type=float, nargs="+", default=[1.0], help="one number, or one a coordinate")
    add("--decay", type=float, default=0.0, metavar="Q", help="multiply gamma_j by j^-Q")
    add("--order-ratios", type=float, nargs="+", help="for pod and spod; default: 1 2 3 ...")
    add("--degree", type=int, default=2, help="for spod: gamma_j^1 to gamma_j^DEGREE; default: 2")
    add("-o", "--output", type=Path, help="the LDData file; default: standard output")
    return parser


def _run_demo(options: argparse.Namespace) -> None:
    require_writable(options.output)
    problem = _demo.problem(options.function, options.dim, options.alpha, options.decay)
    sizes = sorted({as_count(n, "--sizes", least=2) for n in options.sizes})
    _demo.show_surrogate()
    _demo.run(problem, sizes, options.output)


def _weights(options: argparse.Namespace) -> Weights:
    if options.dim is None and len(options.gamma) == 1:
        raise ValueError("give the dimension with --dim, or one --gamma for each coordinate")
    dim = len(options.gamma) if options.dim is None else as_count(options.dim, "--dim", 1, MAX_DIM)
    if len(options.gamma) not in (1, dim):
        raise ValueError(f"--gamma has {len(options.gamma)} numbers; give one, or --dim = {dim}")
    gamma = np.array(options.gamma) * np.arange(1.0, dim + 1) ** -options.decay
    if options.weights == "product":
        if options.order_ratios:
            raise ValueError("--order-ratios needs --weights pod or --weights spod")
        return ProductWeights(gamma)
    degree = 1 if options.weights == "pod" else as_count(options.degree, "--degree", most=16)
    ratios = options.order_ratios or np.arange(1.0, dim * degree + 1)
    if options.weights == "pod":
        return PODWeights(gamma, ratios)
    return SPODWeights(gamma[:, None] ** np.arange(1, degree + 1), ratios)


def _run_lattice(options: argparse.Namespace) -> None:
    space = Korobov(options.alpha, _weights(options))
    if options.output is not None:
        require_writable(options.output)
    with progress_bar("coordinates", total=space.dim) as bar:
        lattice = cbc(space, options.points, progress=bar.update)
    merit = f"S_n = {host_s_n(space, lattice, 'lattice'):.6e}"
    comments = f"CBC for alpha = {space.alpha} and {options.weights} weights", merit
    if options.output is None:
        print(lddata(lattice, *comments), end="")
    else:
        write_lddata(options.output, lattice, *comments)
        print(f"{merit}\nWrote {options.output}")


def main(arguments: Sequence[str] | None = None) -> None:
    options = _parser().parse_args(arguments)
    try:
        with jax.enable_x64(True):
            options.run(options)
    except (ValueError, OSError) as error:
        sys.exit(f"jaxlat {options.command}: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
