"""Which terms are worth scoring: all simple ones, and the neighbours of those that matter."""

import copy
import functools

import numpy as np

from jaxlat._core.numerics.ragged import expand
from jaxlat._surrogate.basis.basis import cross, highest_degrees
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


class Candidates:
    """`resolved` is the number of distinct turns that the points can have in a coordinate."""

    def __init__(self, domain: Domain, resolved: int) -> None:
        self.domain, self.periodic = domain, np.array(domain.periodic)
        highest = np.where(self.periodic, (resolved - 1) // 2, resolved - 1)
        self.highest = np.minimum(highest, highest_degrees(domain))

    def up_to(self, levels: np.ndarray | int) -> "Candidates":
        lower = copy.copy(self)
        lower.highest = np.minimum(self.highest, levels)
        return lower

    def allowed(self, terms: np.ndarray) -> np.ndarray:
        coordinates = coordinate_of(terms)
        fits = degree_of(terms) <= self.highest[coordinates]
        fits &= self.periodic[coordinates] | (is_sine(terms) == 0)
        return terms[fits.all(axis=1) & (order_of(terms) <= MAX_ORDER)]

    def axes(self, levels: np.ndarray) -> np.ndarray:
        """The terms of one factor, up to a level for each coordinate."""
        coordinates, steps = expand(2 * np.minimum(levels, self.highest))
        return self.allowed(factor(coordinates, steps // 2 + 1, steps % 2)[:, None])

    def simplest(self, size: int) -> np.ndarray:
        """About `size` terms with the least product of (level + 1), found whatever the data."""
        lowest = self.axes(np.full(len(self.highest), 2))
        return union(self.allowed(_cross(self.domain, size)), lowest)

    def around(self, ranked: np.ndarray, energies: np.ndarray, size: int) -> np.ndarray:
        """Neighbours of terms that are ranked by falling logarithmic `energies`."""
        single = order_of(ranked) == 1
        levels = np.full(len(self.highest), 2)
        factors = ranked[single, 0]
        np.maximum.at(levels, coordinate_of(factors), 3 * degree_of(factors) // 2 + 4)
        # A coordinate may act only through others, so the strongest terms try every one.
        lowest = self.axes(np.full(len(self.highest), 2))[:, 0]
        strongest = ranked[: max(1, size // (8 * len(lowest)))]
        parents, added = expand(np.full(len(strongest), len(lowest)))
        parts = [
            self.axes(levels),
            _extended(strongest[parents], lowest[added]),
            _best_products(ranked, energies, factors, energies[single], size),
            *_moved(ranked[: size // 16]),
            _harmonics(
                ranked[(order_of(ranked) > 1) & (order_of(ranked) <= 4)], size // 4, self.periodic
            ),
        ]
        return self.allowed(stack_terms(*parts))


@functools.lru_cache(maxsize=4)
def _cross(domain: Domain, size: int) -> np.ndarray:
    return cross(domain, size)[0]


def _extended(terms: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Each term with its factor, which takes the place of one in the same coordinate."""
    same = coordinate_of(terms) == coordinate_of(factors)[:, None]
    return np.column_stack([np.where(same, 0, terms), factors])


def _best_products(
    terms: np.ndarray, energies: np.ndarray, factors: np.ndarray, gains: np.ndarray, size: int
) -> np.ndarray:
    if not len(factors):
        return terms
    low, high = energies[-1] + gains[-1] - 1, energies[0] + gains[0]
    for _ in range(20):
        middle = (low + high) / 2
        too_many = np.searchsorted(-gains, energies - middle).sum() > size
        low, high = (middle, high) if too_many else (low, middle)
    parents, added = expand(np.searchsorted(-gains, energies - high))
    return _extended(terms[parents], factors[added])


def _changed(terms: np.ndarray, slot: int, step: int, flip: int) -> np.ndarray:
    terms = terms[terms[:, slot] != 0]
    old = terms[:, slot]
    terms[:, slot] = factor(coordinate_of(old), degree_of(old) + step, is_sine(old) ^ flip)
    return terms


def _moved(terms: np.ndarray) -> list[np.ndarray]:
    moves = [(1, 0), (1, 1), (2, 0), (0, 1), (-1, 0)]
    return [_changed(terms, slot, *move) for slot in range(terms.shape[1]) for move in moves]


def _harmonics(terms: np.ndarray, size: int, periodic: np.ndarray) -> np.ndarray:
    """Terms at the summed levels of two strong ones, where a function of x - y has its next."""
    if not len(terms):
        return terms
    shapes = terms[:, :4] & ~1
    shapes = shapes[np.sort(np.unique(keys_of(shapes), return_index=True)[1])]
    count = min(len(shapes), size // 64)
    first, second = expand(np.minimum(count, np.maximum(1, count // np.arange(1, count + 1))))
    left, right = shapes[second][:, :, None], shapes[first][:, None]
    shared = (coordinate_of(left) == coordinate_of(right)) & (left != 0) & (right != 0)
    raised = left[:, :, 0] + 2 * np.sum(shared * degree_of(right), axis=2)
    sums = union(np.hstack([raised, np.where(shared.any(axis=1), 0, right[:, 0])]), shapes[:count])
    return with_all_phases(sums[order_of(sums) <= 4, :4], periodic)
