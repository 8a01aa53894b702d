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
from jaxlat._lattice.designs.lattice import Design, Lattice, subsample
from jaxlat._lattice.fit.kernel import fit_kernel
from jaxlat._lattice.fit.least_squares import fit_classical, fit_least_squares
from jaxlat._lattice.spaces.korobov import Korobov
from jaxlat._lattice.spaces.univariate import peak
from jaxlat._lattice.spaces.weights import PODWeights, ProductWeights
from jaxlat._sampling.approximate import approximate
from jaxlat._surrogate.domain.domains import Box

_TEST_POINTS = 2048
_MOST_GREEDY = 2048  # more points would take minutes to choose
_GREEDY_OVERSAMPLING = 1.25  # chosen points for each frequency, as `greedy_subsample` advises
_RADIUS_STEP = 1.5  # between the crosses that are tried for them
_NEGLIGIBLE = 1e-30  # a relative size that not even S_n can feel
_THREADS = 3  # so that the default sizes compile side by side
_TIMINGS = 3  # of each fit, of which the quickest is shown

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
    """Return the flow of water between two aquifers, a standard test of surrogates."""
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = x.T
    logarithm = np.log(reach / radius)
    resistance = 1 + 2 * length * upper / (logarithm * radius**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (logarithm * resistance)


def show_surrogate() -> None:
    """Fit a surrogate of the borehole function, and print its error and its statistics."""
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
    """A test function of the paper, with the space in which it is approximated."""

    title: str
    space: Korobov
    f: Callable[[Any], Any]


class Result(NamedTuple):
    """What one method achieved at one size.

    Attributes:
        samples: How many values of the function it used.
        fit: Runs the fit again, to time it. It is None where the paper's frequency set is empty,
            or larger than the sample.
        error: The L2 error at the test points.
    """

    samples: int
    fit: Callable[[], Any] | None = None
    error: float = np.nan


def build_problem(function: str, dim: int | None, alpha: float | None, q: float) -> Problem:
    """Set up "kink" or "reciprocal". A dimension or a smoothness of None takes its default."""
    if dim is not None:
        dim = as_count(dim, "--dim", most=MAX_DIM)
    if function == "kink":
        return _build_kink(dim=dim or 2, alpha=1 if alpha is None else alpha)
    return _build_reciprocal(dim=dim or 100, alpha=2 if alpha is None else alpha, q=q)


def _build_kink(dim: int, alpha: float) -> Problem:
    """Set up the kink function, with product weights of 1/2."""
    space = Korobov(alpha, ProductWeights(np.full(dim, 0.5)))
    return Problem(f"kink, d = {dim}, alpha = {space.alpha}", space, testfunctions.kink)


def _build_reciprocal(dim: int, alpha: float, q: float) -> Problem:
    """Set up the reciprocal function, with the POD weights |u|! prod_{j in u} j^-q."""
    j = np.arange(1.0, dim + 1)
    if not np.sum(j**-q) < 2:
        raise ValueError(f"--decay {q:g} gives the reciprocal a pole: use 2 or more")
    space = Korobov(alpha, PODWeights(j**-q, order_ratios=j))
    # Without its negligible orders, the space compiles in half the time.
    count_orders = jax.jit(lambda weights: weights._orders_needed(peak(space.alpha), _NEGLIGIBLE))
    space = Korobov(alpha, space.weights._truncated(int(count_orders(space.weights))))
    title = f"reciprocal, d = {dim}, q = {q:g}, alpha = {space.alpha}"
    return Problem(title, space, functools.partial(testfunctions.reciprocal, q=q))


def _run_methods(problem: Problem, n: int) -> dict[str, Result]:
    """Run each method on a lattice of n points, or on a subsample of it."""
    space = problem.space
    lattice = cbc(space, n)
    design = subsample(jax.random.key(0), lattice)
    # The paper's sets A and B. Below the radius 1 they are taken to be empty.
    radius_a = host_s_n(space, lattice, "demo") ** -0.5
    radius_b = radius_a / 2
    set_a = hyperbolic_cross(space, radius=max(radius_a, 1))
    set_b = hyperbolic_cross(space, radius=max(radius_b, 1))
    values = np.asarray(problem.f(lattice.points()))
    x = np.random.default_rng(0).random((_TEST_POINTS, space.dim))
    exact = np.asarray(problem.f(x))

    def measure(method: Callable[[np.ndarray], Any], samples: np.ndarray) -> Result:
        def fit() -> Any:
            return jax.block_until_ready(method(samples))

        model = fit()
        error = np.sqrt(np.mean((np.asarray(model(x)) - exact) ** 2))
        return Result(len(samples), fit, error)

    def values_on(points: Design) -> np.ndarray:
        return values if isinstance(points, Lattice) else values[np.asarray(points.indices)]

    def run_least_squares(points: Design, freqs: Frequencies) -> Result:
        if radius_b < 1 or len(freqs) > points.size:
            return Result(points.size)
        return measure(functools.partial(fit_least_squares, points, freqs), values_on(points))

    def run_kernel(points: Design) -> Result:
        return measure(functools.partial(fit_kernel, space, points), values_on(points))

    results = {"classical": Result(n)}
    if radius_a >= 1:
        results["classical"] = measure(functools.partial(fit_classical, lattice, set_a), values)
    results["least squares"] = run_least_squares(lattice, set_b)
    results["kernel"] = run_kernel(lattice)
    subsampled = run_least_squares(design, set_b)
    results["least squares, subsampled"] = subsampled
    results["kernel, subsampled"] = run_kernel(design)
    if design.size > _MOST_GREEDY:
        return results

    if subsampled.fit is None:
        results["least squares, greedy"] = Result(design.size)
    else:
        # Chosen points determine more frequencies than random ones.
        most_frequencies = int(design.size / _GREEDY_OVERSAMPLING)
        wider = _widen_cross(space, lattice, most_frequencies, radius_b)
        chosen = greedy_subsample(lattice, wider, design.size)
        results["least squares, greedy"] = run_least_squares(chosen, wider)
    results["kernel, greedy"] = run_kernel(greedy_subsample(lattice, space, design.size))
    return results


def _widen_cross(space: Korobov, lattice: Lattice, size: int, radius: float) -> Frequencies:
    """Widen the cross of this radius while it has at most `size` members and does not alias."""
    cross = hyperbolic_cross(space, radius=radius)
    while True:
        radius *= _RADIUS_STEP
        wider = hyperbolic_cross(space, radius=radius)
        if len(wider) > size or not is_reconstructing(lattice, wider):
            return cross
        cross = wider


def compare_methods(problem: Problem, sizes: list[int], output: Path) -> None:
    """Run the methods at each size, print their errors and times, and plot them to `output`."""
    print(
        f"The paper's methods on the {problem.title}. Most of the wait is compilation.", flush=True
    )

    def run_size(n: int) -> dict[str, Result]:
        with jax.enable_x64(True):  # each thread has its own setting
            results = _run_methods(problem, n)
        print(f"  n = {n}: done\n", end="", flush=True)
        return results

    with ThreadPoolExecutor(_THREADS) as pool:
        table = list(pool.map(run_size, sizes))

    print(f"\n{'n':>8}  {'method':<26}{'samples':>8}{'L2 error':>11}{'fit time':>12}")
    for n, results in zip(sizes, table, strict=True):
        for method, result in results.items():
            print(f"{n:>8}  {method:<26}{result.samples:>8}{_time_and_format(result)}")
    print("\nSubsampled points are drawn at random, and greedy ones come from greedy_subsample.")
    print(f"Errors are from {_TEST_POINTS} random points. Times leave out compilation.")
    _save_plot(problem.title, table, output)


def _time_and_format(result: Result) -> str:
    """Time a fit, and return the table's cells for its error and its time."""
    if result.fit is None:
        return "  the frequency set is empty or too large: use a larger size"
    seconds = min(timeit.repeat(result.fit, repeat=_TIMINGS, number=1))
    return f"{result.error:>11.2e}{1000 * seconds:>9.1f} ms"


def _choose_line_style(method: str) -> str:
    if "subsampled" in method:
        return "--"
    if "greedy" in method:
        return ":"
    return "-"


def _save_plot(title: str, table: list[dict[str, Result]], output: Path) -> None:
    """Plot each method's error against its number of samples, if matplotlib is installed."""
    if importlib.util.find_spec("matplotlib") is None:
        print("No plot was saved, as it needs matplotlib: pip install matplotlib")
        return
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    ax = figure.subplots()
    for method in table[0]:
        results = [row[method] for row in table if method in row]
        samples = [result.samples for result in results]
        errors = [result.error for result in results]
        plot.convergence(samples, errors, ax=ax, label=method, linestyle=_choose_line_style(method))
    ax.set_title(title)
    figure.savefig(output, dpi=120)
    print(f"Saved the convergence plot as {output}")
