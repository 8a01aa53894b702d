"""The density that the points of a plan follow, and the row weights that undo it.

A plan is laid out in torus coordinates t in [0, 1), called *turns*, where it is uniform. The map
from turns to reference coordinates u then gives each coordinate its sampling density.

| Coordinate | Map | Sampling density |
|---|---|---|
| periodic | u = t | uniform |
| on a range | u = cos(2 pi t) | arcsine, under which Chebyshev polynomials are orthogonal |
| under a law | u = G^-1(abs(2 t - 1)) | the widened law, whose distribution function is G |

The *widened law* of a density rho, whose orthonormal polynomials are p_l, is the mixture

    rho(u) k(u),    k(u) = sum_l c_l p_l(u)^2,

with mixture weights c_l that add up to 1. Sampling from it, and weighting each row by k^(-1/2),
keeps least squares stable (Cohen and Migliorati, Optimal weighted least-squares methods, 2017).
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics import accurate
from jaxlat._surrogate.domain.chart import CACHED_CHARTS, Chart
from jaxlat._surrogate.domain.latin_hypercube import draw_latin_hypercube
from jaxlat._surrogate.domain.laws import (
    SAMPLED,
    SCORES,
    Law,
    compute_recurrence,
    masses,
    tabulate_polynomials,
)
from jaxlat._surrogate.domain.polynomials import evaluate_law_polynomials

# The mixture has the degrees below this, and its weights decay the faster the more laws there are.
# The rate is from experiment. Changing either number would move the points of plans.
_MIXTURE_DEGREES = 9
_DECAY_PER_LAW = 0.35
# Added under the root of a derivative's weight, so that a point on the boundary counts too.
_BOUNDARY_FLOOR = 0.01
_PROBE_COUNT = 256


class _Distribution(NamedTuple):
    """A distribution function G as a table, with ``probabilities = G(quantiles)``."""

    probabilities: np.ndarray
    quantiles: np.ndarray  # in reference coordinates

    def cdf(self, u: np.ndarray) -> np.ndarray:
        direction = np.sign(self.quantiles[-1] - self.quantiles[0])  # u may fall as x rises
        return np.interp(direction * u, direction * self.quantiles, self.probabilities)

    def inverse_cdf(self, probabilities: np.ndarray) -> np.ndarray:
        return np.interp(probabilities, self.probabilities, self.quantiles)


class _Steps(NamedTuple):
    """A distribution on rising nodes u. `cumulative` has the mass below each, and then a 1."""

    cumulative: np.ndarray
    nodes: np.ndarray

    def cdf(self, u: np.ndarray) -> np.ndarray:
        return np.interp(u, self.nodes, (self.cumulative[1:] + self.cumulative[:-1]) / 2)

    def inverse_cdf(self, probabilities: np.ndarray) -> np.ndarray:
        return self.nodes[np.searchsorted(self.cumulative[1:-1], probabilities)]


@functools.lru_cache(maxsize=CACHED_CHARTS)
def _choose_mixture_weights(law_count: int) -> np.ndarray:
    """Return the weights c_l, which are proportional to (1 + _DECAY_PER_LAW * law_count)^-l."""
    degrees = np.arange(_MIXTURE_DEGREES, dtype=np.float64)
    weights = (1 + _DECAY_PER_LAW * law_count) ** -degrees
    return weights / weights.sum()


def _mixture_weights_of(chart: Chart, law: Law) -> np.ndarray:
    """Return the weights c_l of one law, which are zero for the polynomials that it lacks.

    Categories are not widened, as they have no tails.
    """
    weights = _choose_mixture_weights(len(chart.laws))
    count = len(law.centres) if law.labels is None else 1
    if count >= _MIXTURE_DEGREES:
        return weights
    return np.pad(weights[:count] / weights[:count].sum(), (0, _MIXTURE_DEGREES - count))


def _sum_squares(weights: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return k = sum_l c_l p_l^2, added up in the order on which the points of plans depend."""
    widening = np.zeros(table.shape[1])
    for weight, polynomial in zip(weights, table, strict=False):
        widening = widening + weight * polynomial**2
    return widening


def _widen(chart: Chart, law: Law) -> _Distribution | _Steps:
    """Tabulate the distribution function of one of the chart's laws, widened.

        G(u) = integral of rho k up to u

    It is summed by the trapezoidal rule, and normalised over the nodes that plans may reach. The
    polynomials in k are those of the equally spaced rule, so that no finer rule moves a plan.
    """
    if law.values is not None:
        return _widen_own_rule(chart, law)
    recurrence = law.centres, law.couplings
    if law.own_nodes is not None:
        recurrence = compute_recurrence(law.nodes, masses())
    centres, couplings = (array[:_MIXTURE_DEGREES] for array in recurrence)
    table = tabulate_polynomials(centres, couplings, law.nodes)
    widening = _sum_squares(_choose_mixture_weights(len(chart.laws)), table)
    density = (widening * masses())[SAMPLED]
    cumulative = np.append(0, np.cumsum(density[1:] + density[:-1]))
    return _Distribution(cumulative / cumulative[-1], law.nodes[SAMPLED])


def _widen_own_rule(chart: Chart, law: Law) -> _Steps:
    """Widen a law on the nodes of its own rule, without the tails that plans do not reach."""
    from scipy.special import ndtr

    nodes, weights = law.rule
    tail = ndtr(SCORES[SAMPLED][0])
    is_reached = (np.cumsum(weights) > tail) & (np.cumsum(weights[::-1])[::-1] > tail)
    table = tabulate_polynomials(law.centres, law.couplings, nodes[is_reached])
    density = weights[is_reached] * _sum_squares(_mixture_weights_of(chart, law), table)
    return _Steps(np.append(0, np.cumsum(density)) / density.sum(), nodes[is_reached])


def points_from_turns(chart: Chart, turns: np.ndarray) -> np.ndarray:
    """Map turns of shape (m, d) to points x of the domain.

    On a range, x = lower + width * cos(pi t)^2, which is the point with u = cos(2 pi t).
    """
    fractions = np.where(chart.periodic, turns, np.cos(np.pi * turns) ** 2)
    with np.errstate(invalid="ignore"):  # the columns of the laws are replaced below
        x = np.minimum(chart.origin + fractions * chart.width, chart.domain.upper)
    for j, law in chart.laws.items():
        u = _widen(chart, law).inverse_cdf(np.abs(2 * turns[:, j] - 1))
        x[:, j] = law.from_reference(law.leave_gaps(u))
    return x


def turns_from_fractions(chart: Chart, fractions: np.ndarray) -> np.ndarray:
    """Return the turns of the points that lie at these fractions s of each range.

        t = arccos(sqrt(s)) / pi

    In the other coordinates t = s. So uniform fractions give points that are uniform on each range
    and period, and that follow each widened law.
    """
    return np.where(chart.ranged, np.arccos(np.sqrt(fractions)) / np.pi, fractions)


def turns_from_reference(chart: Chart, u: np.ndarray) -> np.ndarray:
    """Map reference coordinates (m, d) to turns, in [0, 1/2] where t and -t are one point."""
    turns = np.where(chart.periodic, u, np.arccos(np.clip(u, -1, 1)) / (2 * np.pi))
    for j, law in chart.laws.items():
        turns[:, j] = (1 - _widen(chart, law).cdf(u[:, j])) / 2
    return turns


def weigh_values(chart: Chart, u: AnyArray) -> AnyArray:
    """Return the row weight of the value at each of the points u, which have the shape (d, m).

        w(u) = prod_j k_j(u_j)^(-1/2),    over the coordinates j that have a law.

    With these weights, the terms are orthonormal under the sampling density.
    """
    xp = backend.namespace(u)
    if not chart.laws:
        return xp.ones_like(u[0])
    by_law = [_mixture_weights_of(chart, law) for law in chart.laws.values()]
    mixture_weights = np.transpose(by_law)[:, :, None].astype(u.dtype)
    squares = evaluate_law_polynomials(chart, u, _MIXTURE_DEGREES) ** 2
    widening = (mixture_weights * squares).sum(axis=0)
    elementary = accurate.functions(xp)
    return elementary.exp(-elementary.log(widening).sum(axis=0) / 2)


def weigh_derivatives(chart: Chart, u: AnyArray) -> AnyArray:
    """Return the further row weight of each derivative by u, at points u of shape (d, m).

        periodic:   1 / (4 pi)
        otherwise:  sqrt(taper + _BOUNDARY_FLOOR) / 2,   taper = (u - low) (high - u) / (-low high)

    On a range the taper is 1 - u^2. Its root turns a derivative by u into one by the angle
    arccos(u), and those of the Chebyshev polynomials are orthogonal too. The weights give the
    derivative of a factor of degree 1 half the size of its value, which did best in experiments.
    A discrete input has no derivative, and gets the weight zero.
    """
    xp = backend.namespace(u)
    # The infinite ends of a periodic coordinate must not reach the arithmetic.
    low = np.where(chart.periodic, 1, chart.low)[:, None]
    high = np.where(chart.periodic, 1, chart.high)[:, None]
    parabola = (u - low.astype(u.dtype)) * (high.astype(u.dtype) - u)
    taper = parabola / (-low * high).astype(u.dtype)
    tapered = xp.sqrt(xp.maximum(taper, 0) + _BOUNDARY_FLOOR) / 2
    tapered = xp.where(chart.discrete[:, None], 0, tapered)
    return xp.where(chart.periodic[:, None], 1 / (4 * math.pi), tapered)


@functools.lru_cache(maxsize=CACHED_CHARTS)
def place_probes(chart: Chart) -> np.ndarray:
    """Return fixed points u of shape (d, count) that estimate mean squares under the domain's law.

        E g^2 ~ mean_i (w(u_i) g(u_i))^2,    with w from `weigh_values`.

    They are a Latin hypercube that is uniform on ranges and periods, and follows each widened law.
    """
    fractions = draw_latin_hypercube(np.random.default_rng(0), _PROBE_COUNT, chart.domain.dim)
    u = np.where(chart.periodic, fractions, 2 * fractions - 1)
    for j, law in chart.laws.items():
        widened = _widen(chart, law) if law.own_nodes is None else _widen_own_rule(chart, law)
        u[:, j] = widened.inverse_cdf(fractions[:, j])
    return u.T
