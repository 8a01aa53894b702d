"""Which terms are worth a look: all simple ones, and the neighbours of those that matter."""

import functools

import numpy as np

from jaxlat._core.numerics.ragged import expand
from jaxlat._surrogate.basis.cross import cross
from jaxlat._surrogate.basis.terms import (
    MAX_ORDER,
    coordinate_of,
    degree_of,
    factor,
    is_sine,
    keys_of,
    order_of,
    stack_terms,
    union,
    with_all_phases,
)
from jaxlat._surrogate.domain.domains import Domain

# Every coordinate is tried up to this degree, since a symmetry may make degree 1 vanish.
_LOW_DEGREE = 2

# There are five kinds of neighbour. The fractions are those of the caller's budget.
# Products take the whole budget. Without them, sparse polynomials and functions with few active
# inputs have errors 1.2 to 1.4 times as large.
# Extensions: without them, those errors are 1.3 times as large.
_EXTENSION_FRACTION = 1 / 8
# Shifts: without them, 1.3 to 1.4 times. Each is a rise in a factor's degree, and whether cosine
# and sine change places.
_SHIFTED_FRACTION = 1 / 16
_SHIFTS = [(1, 0), (1, 1), (2, 0)]
# Longer axes reach this many times the highest active degree, plus a margin. Without them a kink
# in one of 30 inputs has twice the error.
_AXIS_GROWTH = 1.5
_AXIS_MARGIN = 4
# Harmonics: without them a function of x - y can lose four digits. They come in all 2^order
# phases, so their order is limited.
_HARMONIC_FRACTION = 1 / 256
_MAX_HARMONIC_ORDER = 4

_BISECTIONS = 20


class TermGenerator:
    """The source of candidates on a domain, within the highest degree of each coordinate."""

    def __init__(self, domain: Domain, highest_degrees: np.ndarray) -> None:
        self.domain = domain
        self.periodic = np.array(domain.periodic)
        self.highest_degrees = highest_degrees
        self.low_terms = self._axis_terms(np.full(domain.dim, _LOW_DEGREE))

    def keep_allowed(self, terms: np.ndarray) -> np.ndarray:
        """Return those of the terms that exist on the domain and keep to the highest degrees."""
        coordinates = coordinate_of(terms)
        is_allowed = degree_of(terms) <= self.highest_degrees[coordinates]
        is_allowed &= self.periodic[coordinates] | (is_sine(terms) == 0)
        return terms[is_allowed.all(axis=1) & (order_of(terms) <= MAX_ORDER)]

    def simple_terms(self, count: int) -> np.ndarray:
        """Return about `count` terms with the least product of (degree + 1): a hyperbolic cross."""
        return union(self.keep_allowed(_hyperbolic_cross(self.domain, count)), self.low_terms)

    def neighbours(self, terms: np.ndarray, log_moments: np.ndarray, budget: int) -> np.ndarray:
        """Return terms near the active ones, a few times `budget` in number and with repeats.

        `log_moments` are the logarithms of the active terms' expected squared coefficients.
        """
        ranking = np.argsort(-log_moments)
        ranked = terms[ranking]
        kinds = [
            self._longer_axes(ranked),
            self._extensions(ranked, int(_EXTENSION_FRACTION * budget)),
            _strongest_products(ranked, log_moments[ranking], budget),
            _shifts(ranked[: int(_SHIFTED_FRACTION * budget)]),
            _harmonics(ranked, int(_HARMONIC_FRACTION * budget), self.periodic),
        ]
        return self.keep_allowed(stack_terms(*kinds))

    def _axis_terms(self, degrees: np.ndarray) -> np.ndarray:
        """Return the terms of one factor, up to a degree for each coordinate."""
        coordinates, steps = expand(2 * np.minimum(degrees, self.highest_degrees))
        return self.keep_allowed(factor(coordinates, steps // 2 + 1, steps % 2)[:, None])

    def _longer_axes(self, terms: np.ndarray) -> np.ndarray:
        """Return the terms of one factor, to well beyond the highest of them among `terms`."""
        factors = terms[order_of(terms) == 1, 0]
        reach = (_AXIS_GROWTH * degree_of(factors)).astype(np.int64) + _AXIS_MARGIN
        degrees = np.full(self.domain.dim, _LOW_DEGREE)
        np.maximum.at(degrees, coordinate_of(factors), reach)
        return self._axis_terms(degrees)

    def _extensions(self, ranked: np.ndarray, count: int) -> np.ndarray:
        """Multiply the strongest terms by every low factor, as an input may act only jointly."""
        factors = self.low_terms[:, 0]
        strongest = ranked[: max(1, count // max(len(factors), 1))]
        parents, added = expand(np.full(len(strongest), len(factors)))
        return _with_factor(strongest[parents], factors[added])


@functools.lru_cache(maxsize=4)
def _hyperbolic_cross(domain: Domain, count: int) -> np.ndarray:
    terms, _ = cross(domain, count)
    return terms


def _with_factor(terms: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Give each term its factor, which replaces any that it has in the same coordinate."""
    is_replaced = coordinate_of(terms) == coordinate_of(factors)[:, None]
    return np.column_stack([np.where(is_replaced, 0, terms), factors])


def _strongest_products(ranked: np.ndarray, log_moments: np.ndarray, count: int) -> np.ndarray:
    """Return the `count` products of a term and a one-factor term whose moments multiply highest.

    Both lists are sorted, so bisection finds the threshold without forming all pairs.
    """
    is_axis = order_of(ranked) == 1
    if not is_axis.any():
        return ranked
    factors = ranked[is_axis, 0]
    factor_moments = log_moments[is_axis]

    def count_partners(threshold: float) -> np.ndarray:
        return np.searchsorted(-factor_moments, log_moments - threshold)

    low = log_moments[-1] + factor_moments[-1] - 1
    high = log_moments[0] + factor_moments[0]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if count_partners(middle).sum() > count:
            low = middle
        else:
            high = middle
    parents, added = expand(count_partners(high))
    return _with_factor(ranked[parents], factors[added])


def _shifts(terms: np.ndarray) -> np.ndarray:
    """Return the terms with one factor changed by one of `_SHIFTS`, in every way."""
    rows, slots = np.nonzero(terms)
    old = terms[rows, slots]
    parts = []
    for step, flip in _SHIFTS:
        shifted = terms[rows]
        new = factor(coordinate_of(old), degree_of(old) + step, is_sine(old) ^ flip)
        shifted[np.arange(len(rows)), slots] = new
        parts.append(shifted)
    return np.concatenate(parts)


def _harmonics(ranked: np.ndarray, count: int, periodic: np.ndarray) -> np.ndarray:
    """Add the degrees of pairs among `count` strong interactions, and return them in all phases.

    A function of x - y has its terms at the degrees (k, k), which no change of one factor reaches.
    """
    orders = order_of(ranked)
    terms = ranked[(orders > 1) & (orders <= _MAX_HARMONIC_ORDER), :_MAX_HARMONIC_ORDER]
    if len(terms) == 0:
        return terms
    cosines = factor(coordinate_of(terms), degree_of(terms), 0)
    _, first_of_each = np.unique(keys_of(cosines), return_index=True)
    cosines = cosines[np.sort(first_of_each)[:count]]

    # The i-th strongest term is paired with the strongest 1 / i of all.
    first, second = expand(len(cosines) // np.arange(1, len(cosines) + 1))
    left = cosines[second]
    right = cosines[first]
    is_shared = coordinate_of(left)[:, :, None] == coordinate_of(right)[:, None, :]
    is_shared &= (left != 0)[:, :, None] & (right != 0)[:, None, :]
    added_degrees = np.where(is_shared, degree_of(right)[:, None, :], 0).sum(axis=2)
    raised = factor(coordinate_of(left), degree_of(left) + added_degrees, 0)
    only_right = np.where(is_shared.any(axis=1), 0, right)
    sums = union(np.hstack([raised, only_right]), cosines)
    sums = sums[order_of(sums) <= _MAX_HARMONIC_ORDER, :_MAX_HARMONIC_ORDER]
    return with_all_phases(sums, periodic)
