"""Smooth spectra: variances whose logarithm is linear in a few functions of a term's levels.

Some of the functions are summed over a term's factors, with a slope that all coordinates share and,
for the first three, one of each coordinate's own. Those give product kernels, from Gaussian to
algebraic decay. The others depend on the term's order and total degree, as ridges need.
"""

import math

import numpy as np

from jaxlat._surrogate.basis.input_warp import MAX_WARPED_DEGREE
from jaxlat._surrogate.basis.terms import MAX_ORDER, coordinate_of, degree_of, factor, trim_terms
from jaxlat._surrogate.learn import constants
from jaxlat._surrogate.learn.candidates import Candidates

_DEGREES = np.arange(MAX_WARPED_DEGREE * (MAX_ORDER + 1) + 1)
_LOGARITHMS = np.log(np.maximum(_DEGREES, 1))
_FACTORIALS = np.cumsum(_LOGARITHMS)
_OWN = len(constants.OWN_WIDTHS)


def _of_factor(levels: np.ndarray) -> np.ndarray:
    return np.stack([levels, levels > 0, _LOGARITHMS[levels], _FACTORIALS[levels], levels % 2])


def _of_term(orders: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    sizes = _FACTORIALS[degrees], _LOGARITHMS[degrees], _FACTORIALS[orders]
    return np.stack(np.broadcast_arrays(*sizes, orders == 1, degrees % 2, degrees == 1, 1.0))


class Spectra:
    """The family on a domain. A spectrum is its slopes, of which the last is the intercept.

    `centre` and `widths` are the mean and the deviations of a normal prior for them.
    """

    def __init__(self, candidates: Candidates) -> None:
        self.dim, self.periodic = len(candidates.highest), candidates.periodic
        self.highest = np.minimum(candidates.highest, MAX_WARPED_DEGREE)
        own = np.repeat(constants.OWN_WIDTHS, self.dim)
        self.widths = np.concatenate([own, constants.FACTOR_WIDTHS, constants.TERM_WIDTHS])
        self.centre = np.concatenate([0 * own, constants.FACTOR_SLOPES, constants.TERM_SLOPES])
        self.centre[len(own)] -= math.log(self.dim)

    def features(self, terms: np.ndarray) -> np.ndarray:
        """Of shape (slopes, terms)."""
        rows, slots = np.nonzero(terms)
        factors = terms[rows, slots]
        values = _of_factor(degree_of(factors))
        own = np.zeros((_OWN, self.dim, len(terms)))
        own[:, coordinate_of(factors), rows] = values[:_OWN]
        sums = np.stack([np.bincount(rows, row, len(terms)) for row in values])
        degrees, orders = sums[:2].astype(np.int64)
        return np.concatenate([own.reshape(-1, len(terms)), sums, _of_term(orders, degrees)])

    def beyond(self, terms: np.ndarray) -> np.ndarray:
        """The features of some terms with two, four and sixteen times the levels of these."""
        some = terms[1 :: max(1, len(terms) // 64)]
        levels = np.minimum(
            degree_of(some) * np.array([2, 4, 16])[:, None, None], MAX_WARPED_DEGREE
        )
        return self.features(factor(coordinate_of(some), levels, 0).reshape(-1, some.shape[1]))

    def strongest(self, slopes: np.ndarray, size: int, floor: float) -> tuple[np.ndarray, ...]:
        """The constant and at most `size` terms above `floor`, with their falling log variances.

        The coordinates join one at a time, and only the strongest terms so far are extended.
        """
        own, shared, whole = np.split(slopes, [_OWN * self.dim, -len(constants.TERM_SLOPES)])
        levels = np.arange(1, MAX_WARPED_DEGREE + 1)
        values = _of_factor(levels)
        gains = shared @ values + own.reshape(_OWN, -1).T @ values[:_OWN]
        table = np.tensordot(whole, _of_term(np.arange(MAX_ORDER + 2)[:, None], _DEGREES), 1)
        table[-1] = -np.inf
        alone = gains + table[1, levels]
        peaks = np.maximum(alone, np.roll(alone, -1, axis=1))  # even and odd levels may differ
        usable = levels <= self.highest[:, None]

        terms, scores = np.zeros((1, MAX_ORDER), np.int64), np.full(1, np.inf)
        sums, orders, degrees = np.zeros(1), np.zeros(1, np.int64), np.zeros(1, np.int64)
        for j in np.argsort(-peaks[:, 0]):
            steps = levels[usable[j] & (peaks[j] > floor - 3)]
            trials = sums[:, None] + gains[j, steps - 1]
            tried = trials + table[orders[:, None] + 1, degrees[:, None] + steps]
            if self.periodic[j]:
                steps, trials, tried = (np.repeat(x, 2, axis=-1) for x in (steps, trials, tried))
            factors = factor(j, steps, np.arange(len(steps)) % 2 * self.periodic[j])
            if len(every := np.append(scores, tried[tried > floor])) > size:
                floor = np.partition(every, -size - 1)[-size - 1]
            (parents, added), old = np.nonzero(tried > floor), scores > floor
            new = terms[parents]
            new[np.arange(len(new)), orders[parents]] = factors[added]
            terms = np.concatenate([terms[old], new])
            scores = np.append(scores[old], tried[parents, added])
            sums = np.append(sums[old], trials[parents, added])
            degrees = np.append(degrees[old], degrees[parents] + steps[added])
            orders = np.append(orders[old], orders[parents] + 1)
        ranking = np.argsort(-scores)
        return trim_terms(-np.sort(-terms[ranking], axis=1)), scores[ranking]
