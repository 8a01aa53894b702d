"""The problems: a function, the law of its inputs, and how an error is measured."""

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

import jaxlat as jl
from benchmarks.accuracy import dense, published, simulators
from benchmarks.paper import problems as paper

Function = Callable[[np.ndarray], Any]

OWN = ("simulators", "dense")
BOXES = (*OWN, "uqtestfuns")
GROUPS = (*BOXES, "distributions", "torus")


@dataclass(frozen=True, eq=False)
class Problem:
    name: str
    group: str
    f: Function  # from (m, d) to (m,)
    marginals: list[Any]  # frozen scipy.stats distributions
    held_back: bool = False

    @property
    def dim(self) -> int:
        return len(self.marginals)

    @property
    def bounds(self) -> np.ndarray:
        """The lower and the upper ends, of shape (2, d)."""
        return np.transpose([marginal.support() for marginal in self.marginals])

    @property
    def domain(self) -> Any:
        if self.group == "distributions":
            return jl.Inputs(self.marginals)
        return jl.Torus(self.dim) if self.group == "torus" else jl.Box(*self.bounds)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Points of the unit cube, carried to the inputs' law."""
        return np.column_stack([m.ppf(u) for m, u in zip(self.marginals, levels.T, strict=True)])

    def random_points(self, count: int, seed: int = 3) -> np.ndarray:
        return self.quantiles(np.random.default_rng(seed).random((count, self.dim)))

    def sobol_points(self, count: int) -> np.ndarray:
        return self.quantiles(stats.qmc.Sobol(self.dim, seed=0).random(count))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Of shape (m, d), by a complex step, which is exact to rounding."""
        if self.group not in OWN:
            raise ValueError(f"{self.name} has no gradient: only the groups {OWN} do")
        steps = 1e-30j * np.eye(self.dim)
        return np.column_stack([self.f(np.asarray(x) + step).imag / 1e-30 for step in steps])

    @functools.cached_property
    def test_set(self) -> tuple[np.ndarray, np.ndarray]:
        x = self.random_points(2**13 if self.group in BOXES else 2**15, seed=1)
        return x, np.asarray(self.f(x))

    @property
    def scale(self) -> float:
        """The unit of errors: the standard deviation, but 1 on the torus, as in the paper."""
        return 1.0 if self.group == "torus" else float(self.test_set[1].std())

    def error(self, predict: Function, count: int | None = None) -> float:
        """The root mean square error on the first `count` test points, over `scale`."""
        x, y = (part[:count] for part in self.test_set)
        return float(np.sqrt(np.mean((np.ravel(predict(x)) - y) ** 2))) / self.scale


def _uniform(ranges: Iterable[tuple[float, float]]) -> list[Any]:
    return [stats.uniform(lower, upper - lower) for lower, upper in ranges]


def _own(group: str, ranges: dict[Function, Any]) -> Iterator[Problem]:
    """Every third one, in order of dimension, is held back."""
    for place, f in enumerate(sorted(ranges, key=lambda f: len(ranges[f]))):
        yield Problem(f.__name__, group, f, _uniform(ranges[f]), held_back=place % 3 == 1)


def _uqtestfuns() -> Iterator[Problem]:
    """The familiar six have been seen, so the five held back are every other one of the rest."""
    picked = published.picked()
    for name in published.FAMILIAR + picked:
        f, marginals = published.functions()[name], _uniform(published.ranges(name))
        yield Problem(name, "uqtestfuns", f, marginals, held_back=name in picked[::2])


def _distributions() -> Iterator[Problem]:
    for name in published.with_distributions():
        f = published.functions()[name]
        yield Problem(f"{name}_law", "distributions", f, published.marginals(name))
    f = simulators.lognormal_diffusion
    yield Problem(f.__name__, "distributions", f, [stats.norm()] * 20)


def _on_torus(name: str, problem: paper.Problem, change: str) -> Problem:
    dim, random = problem.space.dim, np.random.default_rng(2)
    order = random.permutation(dim) if change == "_shuffled" else np.arange(dim)
    shift = random.random(dim) * (change == "_shifted")
    marginals = [stats.uniform()] * dim
    return Problem(name + change, "torus", lambda x: problem.f(x[:, order] + shift), marginals)


def _torus() -> Iterator[Problem]:
    kinks = {f"kink_d{dim}": paper.kink(dim) for dim in (2, 5)}
    reciprocals = {f"reciprocal_q{q}": paper.reciprocal(q, 2) for q in (6, 2.5)}
    both = kinks | reciprocals
    for change, functions in ("", both), ("_shifted", both), ("_shuffled", reciprocals):
        for name, problem in functions.items():
            yield _on_torus(name, problem, change)


@functools.cache
def _group(name: str) -> list[Problem]:
    makers = {
        "simulators": lambda: _own(name, simulators.RANGES),
        "dense": lambda: _own(name, dense.RANGES),
        "uqtestfuns": _uqtestfuns,
        "distributions": _distributions,
        "torus": _torus,
    }
    return list(makers[name]())


def problems(*groups: str, held_back: bool = False) -> list[Problem]:
    """Those of the groups, or of all groups. `held_back` adds the third that is put aside."""
    found = [problem for group in groups or GROUPS for problem in _group(group)]
    return [problem for problem in found if held_back or not problem.held_back]
