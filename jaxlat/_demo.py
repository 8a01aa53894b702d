"""A surrogate on a box, and then the paper's five methods beside two on greedy subsamples."""

import functools
import importlib.util
import timeit
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlat import plot, testfunctions
from jaxlat._core.arguments.checks import MAX_DIM, as_count
from jaxlat._lattice.construct.cbc import cbc
from jaxlat._lattice.construct.cross import hyperbolic_cross
from jaxlat._lattice.construct.greedy.subsample import greedy_subsample
from jaxlat._lattice.construct.reconstructing import is_reconstructing
from jaxlat._lattice.construct.s_n import host_s_n
from jaxlat._lattice.designs.frequencies import Frequencies
from jaxlat._lattice.designs.lattice import Lattice, Subsample, subsample
from jaxlat._lattice.fit.kernel import fit_kernel
from jaxlat._lattice.fit.least_squares import fit_classical, fit_least_squares
from jaxlat._lattice.spaces.korobov import Korobov
from jaxlat._lattice.spaces.univariate import peak
from jaxlat._lattice.spaces.weights import PODWeights, ProductWeights
from jaxlat._sampling.approximate import approximate
from jaxlat._surrogate.domain.domains import Box

_TEST_POINTS = 2048
_MOST_GREEDY = 2048  # more points would take minutes to choose

_BOREHOLE_BUDGET = 256
_BOREHOLE_INPUTS = {
    "radius of the borehole": (0.05, 0.15),
    "radius of influence": (100, 50_000),
    "upper transmissivity": (63_070, 115_600),
    "upper head": (990, 1110),
    "lower transmissivity": (63.1, 116),
    "lower head": (700, 820),
    "length of the borehole": (1120, 1680),
    "conductivity": (9855, 12_045),
}


def _borehole(x: np.ndarray) -> np.ndarray:
    """The flow of water between two aquifers, a standard test of surrogates."""
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = x.T
    logarithm = np.log(reach / radius)
    resistance = 1 + 2 * length * upper / (logarithm * radius**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (logarithm * resistance)


def show_surrogate() -> None:
    lower, upper = np.transpose(list(_BOREHOLE_INPUTS.values()))
    print(
        f"A surrogate on a box: the flow through a borehole, with {len(lower)} inputs.\n\n"
        f"  s = jaxlat.approximate(flow, jaxlat.Box(lower, upper), budget={_BOREHOLE_BUDGET})\n",
        flush=True,
    )
    s = approximate(_borehole, Box(lower, upper), _BOREHOLE_BUDGET)
    x = np.random.default_rng(0).uniform(lower, upper, (_TEST_POINTS, len(lower)))
    error = np.sqrt(np.mean((np.asarray(s(x)) - _borehole(x)) ** 2))
    print(f"  mean {s.mean():.3f}, standard deviation {s.variance() ** 0.5:.3f}")
    print(f"  L2 error {error:.1e} at {_TEST_POINTS} new points, estimated {s.error_estimate:.1e}")
    print(f"\n  {'Sobol indices':<26}{'first':>8}{'total':>8}")
    indices = jax.device_get(s.sobol())
    for name, first, total in zip(_BOREHOLE_INPUTS, indices.first, indices.total, strict=True):
        print(f"  {name:<26}{first:>8.4f}{total:>8.4f}")
    print(flush=True)


class Problem(NamedTuple):
    title: str
    space: Korobov
    f: Callable[[Any], Any]


class Result(NamedTuple):
    """`fit` is None where the paper's frequency set is empty, or larger than the sample."""

    samples: int
    fit: Callable[[], Any] | None
    error: float = np.nan


def problem(function: str, dim: int | None, alpha: float | None, q: float) -> Problem:
    default_dim, default_alpha = (2, 1) if function == "kink" else (100, 2)
    dim = default_dim if dim is None else as_count(dim, "--dim", most=MAX_DIM)
    alpha = default_alpha if alpha is None else alpha
    if function == "kink":
        space = Korobov(alpha, ProductWeights(np.full(dim, 0.5)))
        return Problem(f"kink, d = {dim}, alpha = {space.alpha}", space, testfunctions.kink)
    j = np.arange(1.0, dim + 1)
    if not np.sum(j**-q) < 2:
        raise ValueError(f"--decay {q:g} gives the reciprocal a pole: use 2 or more")
    space = Korobov(alpha, PODWeights(j**-q, order_ratios=j))
    # Without the orders that not even S_n can feel, it compiles in half the time.
    orders = int(jax.jit(lambda w: w._orders_needed(peak(space.alpha), 1e-30))(space.weights))
    space = Korobov(alpha, space.weights._truncated(orders))
    title = f"reciprocal, d = {dim}, q = {q:g}, alpha = {space.alpha}"
    return Problem(title, space, functools.partial(testfunctions.reciprocal, q=q))


def _results(problem: Problem, n: int) -> dict[str, Result]:
    _, space, f = problem
    lattice = cbc(space, n)
    design = subsample(jax.random.key(0), lattice)
    radius = host_s_n(space, lattice, "demo") ** -0.5
    set_a, set_b = (hyperbolic_cross(space, radius=max(r, 1)) for r in (radius, radius / 2))
    full = np.asarray(f(lattice.points()))
    few = full[np.asarray(design.indices)]
    x = np.random.default_rng(0).random((_TEST_POINTS, space.dim))
    exact = np.asarray(f(x))

    def result(possible: bool, method: Callable[..., Any], *arguments: Any) -> Result:
        if not possible:
            return Result(len(arguments[-1]), None)

        def fit() -> Any:
            return jax.block_until_ready(method(*arguments))

        error = np.sqrt(np.mean((np.asarray(fit()(x)) - exact) ** 2))
        return Result(len(arguments[-1]), fit, error)

    def greedy(target: Korobov | Frequencies) -> tuple[Subsample, np.ndarray]:
        chosen = greedy_subsample(lattice, target, design.size)
        return chosen, full[np.asarray(chosen.indices)]

    enough = radius >= 2 and len(set_b) <= design.size
    results = {
        "classical": result(radius >= 1, fit_classical, lattice, set_a, full),
        "least squares": result(radius >= 2, fit_least_squares, lattice, set_b, full),
        "kernel": result(True, fit_kernel, space, lattice, full),
        "least squares, subsampled": result(enough, fit_least_squares, design, set_b, few),
        "kernel, subsampled": result(True, fit_kernel, space, design, few),
    }
    if design.size <= _MOST_GREEDY:
        # Chosen points determine more frequencies than random ones.
        wider = _widest_cross(space, lattice, 4 * design.size // 5, radius / 2) if enough else set_b
        chosen, values = greedy(wider) if enough else (design, few)
        results["least squares, greedy"] = result(enough, fit_least_squares, chosen, wider, values)
        results["kernel, greedy"] = result(True, fit_kernel, space, *greedy(space))
    return results


def _widest_cross(space: Korobov, lattice: Lattice, size: int, radius: float) -> Frequencies:
    """About the largest cross that the lattice does not alias, from one of this radius up."""
    cross = hyperbolic_cross(space, radius=radius)
    while True:
        radius *= 1.5
        wider = hyperbolic_cross(space, radius=radius)
        if len(wider) > size or not is_reconstructing(lattice, wider):
            return cross
        cross = wider


def run(problem: Problem, sizes: list[int], output: Path) -> None:
    print(
        f"The paper's methods on the {problem.title}. Most of the wait is compilation.", flush=True
    )

    def work(n: int) -> dict[str, Result]:
        with jax.enable_x64(True):
            results = _results(problem, n)
        print(f"  n = {n}: done\n", end="", flush=True)
        return results

    with ThreadPoolExecutor(3) as pool:  # the sizes compile side by side
        table = list(pool.map(work, sizes))

    print(f"\n{'n':>8}  {'method':<26}{'samples':>8}{'L2 error':>11}{'fit time':>12}")
    for n, results in zip(sizes, table, strict=True):
        for method, (samples, fit, error) in results.items():
            figures = "  the frequency set is empty or too large: use a larger size"
            if fit is not None:
                seconds = min(timeit.repeat(fit, repeat=3, number=1))
                figures = f"{error:>11.2e}{1000 * seconds:>9.1f} ms"
            print(f"{n:>8}  {method:<26}{samples:>8}{figures}")
    print("\nSubsampled points are drawn at random, and greedy ones come from greedy_subsample.")
    print(f"Errors are from {_TEST_POINTS} random points. Times leave out compilation.")
    _save_plot(problem.title, table, output)


def _save_plot(title: str, table: list[dict[str, Result]], output: Path) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        print("No plot was saved, as it needs matplotlib: pip install matplotlib")
        return
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    ax = figure.subplots()
    for method in table[0]:
        samples, _, errors = zip(*(row[method] for row in table if method in row), strict=True)
        style = "--" if "subsampled" in method else ":" if "greedy" in method else "-"
        plot.convergence(samples, errors, ax=ax, label=method, linestyle=style)
    ax.set_title(title)
    figure.savefig(output, dpi=120)
    print(f"Saved the convergence plot as {output}")
