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
from jaxlat._io.vectors import format_lddata, write_lddata
from jaxlat._lattice.construct.cbc import cbc
from jaxlat._lattice.construct.s_n import host_s_n
from jaxlat._lattice.spaces.korobov import Korobov
from jaxlat._lattice.spaces.weights import PODWeights, ProductWeights, SPODWeights, Weights

_MAX_SPOD_DEGREE = 16
_INTERRUPTED = 130  # the exit status by which shells report Ctrl-C


def size(text: str) -> int:
    """Parse an integer, also written as 2^m. argparse shows this function's name in its error."""
    power = re.fullmatch(r"(?P<base>\d+)(?:\^|\*\*)(?P<exponent>\d{1,2})", text)
    if power is None:
        return int(text)
    return int(power["base"]) ** int(power["exponent"])


def _build_parser() -> argparse.ArgumentParser:
    """Build the parser. Each command stores the function that runs it as ``run``."""
    parser = argparse.ArgumentParser(prog="jaxlat", description="Approximation on rank-1 lattices.")
    parser.add_argument("--version", action="version", version=f"jaxlat {__version__}")
    commands = parser.add_subparsers(required=True, dest="command")
    demo = commands.add_parser("demo", help="fit a surrogate, then compare the paper's methods")
    demo.set_defaults(run=_run_demo)
    _add_demo_options(demo)
    lattice = commands.add_parser("lattice", help="build a generating vector, and print its S_n")
    lattice.set_defaults(run=_run_lattice)
    _add_lattice_options(lattice)
    return parser


def _add_demo_options(demo: argparse.ArgumentParser) -> None:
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


def _add_lattice_options(lattice: argparse.ArgumentParser) -> None:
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


def _run_demo(options: argparse.Namespace) -> None:
    """Run ``jaxlat demo``. All options are checked before the slow work starts."""
    require_writable(options.output)
    problem = _demo.build_problem(options.function, options.dim, options.alpha, options.decay)
    sizes = sorted({as_count(n, "--sizes", least=2) for n in options.sizes})
    _demo.show_surrogate()
    _demo.compare_methods(problem, sizes, options.output)


def _read_gamma(options: argparse.Namespace) -> np.ndarray:
    """Return the weight gamma_j j^-Q of each coordinate, from --gamma, --decay and --dim."""
    count = len(options.gamma)
    if options.dim is not None:
        dim = as_count(options.dim, "--dim", most=MAX_DIM)
    elif count > 1:
        dim = count
    else:
        raise ValueError("give the dimension with --dim, or one --gamma for each coordinate")
    if count not in (1, dim):
        raise ValueError(f"--gamma has {count} numbers; give one, or --dim = {dim}")
    return np.array(options.gamma) * np.arange(1.0, dim + 1) ** -options.decay


def _read_weights(options: argparse.Namespace) -> Weights:
    """Build the weights that the options of ``jaxlat lattice`` describe."""
    gamma = _read_gamma(options)
    dim = len(gamma)
    if options.weights == "product":
        if options.order_ratios:
            raise ValueError("--order-ratios needs --weights pod or --weights spod")
        return ProductWeights(gamma)
    if options.weights == "pod":
        return PODWeights(gamma, options.order_ratios or np.arange(1.0, dim + 1))
    degree = as_count(options.degree, "--degree", most=_MAX_SPOD_DEGREE)
    ratios = options.order_ratios or np.arange(1.0, dim * degree + 1)
    return SPODWeights(gamma[:, None] ** np.arange(1, degree + 1), ratios)


def _run_lattice(options: argparse.Namespace) -> None:
    """Run ``jaxlat lattice``: build a generating vector, and print it or write it to a file."""
    space = Korobov(options.alpha, _read_weights(options))
    if options.output is not None:
        require_writable(options.output)
    with progress_bar("coordinates", total=space.dim) as bar:
        lattice = cbc(space, options.points, progress=bar.update)
    origin = f"CBC for alpha = {space.alpha} and {options.weights} weights"
    merit = f"S_n = {host_s_n(space, lattice, 'lattice'):.6e}"
    if options.output is None:
        print(format_lddata(lattice, origin, merit), end="")
    else:
        write_lddata(options.output, lattice, origin, merit)
        print(f"{merit}\nWrote {options.output}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command in float64. Bad input ends it with a message, and without a traceback."""
    options = _build_parser().parse_args(arguments)
    try:
        with jax.enable_x64(True):
            options.run(options)
    except (ValueError, OSError) as error:
        sys.exit(f"jaxlat {options.command}: {error}")
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
