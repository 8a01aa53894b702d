"""Smooth spectra: prior variances whose logarithm is linear in a few functions of the degrees.

Let a term have the degrees l_j, the *order* n (its number of factors) and the total degree L. Then

    log v = sum_j own[:, j] . f(l_j)  +  sum_j shared . g(l_j)  +  whole . h(n, L),

where the sums run over the term's factors, and f, g and h are the features in the three tables
below. The two sums give product kernels, from Gaussian to algebraic decay. The last part sets main
effects apart, and gives the dependence on the total degree that ridges have.

A *spectrum* is the vector of all these coefficients. Its last entry is the log amplitude.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlat._surrogate.basis.input_warp import MAX_WARPED_DEGREE
from jaxlat._surrogate.basis.terms import (
    MAX_ORDER,
    coordinate_of,
    degree_of,
    factor,
    sort_factors,
    tie_contrasts,
    trim_terms,
)

_TOTAL_DEGREES = np.arange(MAX_WARPED_DEGREE * (MAX_ORDER + 1) + 1)
_LOG = np.log(np.maximum(_TOTAL_DEGREES, 1))
_LOG_FACTORIAL = np.cumsum(_LOG)


class Feature(NamedTuple):
    """A function of degrees, with the mean and the deviation of its coefficient's normal prior."""

    function: Callable[..., np.ndarray]
    mean: float
    deviation: float


# The factors by which the error grows without a feature, on engineering formulas from 64 samples:
# 1.3 without each input's own weight, 1.2 without the two "odd", which let a symmetry empty every
# other degree, and 1.1 without "main effect" and "linear". On smooth functions of few variables
# from 256 samples, it is up to 2 without the logarithm, and the same without the factorials.
OWN_FEATURES = {
    "degree": Feature(lambda degree: degree, 0, 2.5),
    "weight": Feature(lambda degree: degree > 0, 0, 0.9),
}
SHARED_FEATURES = {
    "degree": Feature(lambda degree: degree, -1.5, 3),
    "weight": Feature(lambda degree: degree > 0, 0, 2),
    "log degree": Feature(lambda degree: _LOG[degree], -1, 2),
    "log factorial": Feature(lambda degree: _LOG_FACTORIAL[degree], -1, 1),
    "odd": Feature(lambda degree: degree % 2, 0, 0.5),
}
WHOLE_FEATURES = {
    "log factorial": Feature(lambda order, total: _LOG_FACTORIAL[total], 0.5, 1),
    "main effect": Feature(lambda order, total: order == 1, 0, 1),
    "odd": Feature(lambda order, total: total % 2, 0, 1),
    "linear": Feature(lambda order, total: total == 1, 0, 1),
    "amplitude": Feature(lambda order, total: np.ones_like(total), 0, np.inf),
}
# A product can exceed its own factors, so a factor is tried down to this far below the floor.
_FACTOR_SLACK = 3
# `far_features` takes about so many terms, and multiplies their degrees by each of these.
_FAR_TERMS = 64
_FAR_MULTIPLES = (2, 4, 16)


def _evaluate(features: dict[str, Feature], *degrees: np.ndarray) -> np.ndarray:
    """Stack the values of a table's features along a new first axis."""
    degrees = np.broadcast_arrays(*degrees)
    return np.array([feature.function(*degrees) for feature in features.values()], float)


class RankedTerms(NamedTuple):
    """Terms by falling log variance. The constant is first, and its log variance is infinite."""

    terms: np.ndarray
    log_variances: np.ndarray


class _Beam(NamedTuple):
    """The strongest terms so far. `factor_sums` is the part of log v that the factors give."""

    terms: np.ndarray
    log_variances: np.ndarray
    factor_sums: np.ndarray
    orders: np.ndarray
    total_degrees: np.ndarray


class SpectrumFamily:
    """The smooth spectra on a domain.

    Attributes:
        prior_mean: The mean of the normal prior of a spectrum.
        prior_deviation: The standard deviation of each of its entries.
    """

    def __init__(
        self, periodic: np.ndarray, highest_degrees: np.ndarray, unordered: np.ndarray
    ) -> None:
        self.dim = len(periodic)
        self.unordered = unordered
        self.periodic = periodic
        self.highest_degrees = np.minimum(highest_degrees, MAX_WARPED_DEGREE)
        own = [feature for feature in OWN_FEATURES.values() for _ in range(self.dim)]
        features = [*own, *SHARED_FEATURES.values(), *WHOLE_FEATURES.values()]
        self.prior_mean = np.array([feature.mean for feature in features], float)
        self.prior_deviation = np.array([feature.deviation for feature in features])
        # With a factor 1 / d for each degree, the total variance does not grow with d.
        self.prior_mean[len(own) + list(SHARED_FEATURES).index("degree")] -= np.log(self.dim)

    def features(self, terms: np.ndarray) -> np.ndarray:
        """Return the matrix F for which ``spectrum @ F`` are the terms' log variances."""
        rows, slots = np.nonzero(terms)
        factors = tie_contrasts(terms[rows, slots], self.unordered)
        degrees = degree_of(factors)

        def sum_by_term(by_factor: np.ndarray) -> np.ndarray:
            return np.bincount(rows, by_factor, len(terms))

        own = np.zeros((len(OWN_FEATURES), self.dim, len(terms)))
        own[:, coordinate_of(factors), rows] = _evaluate(OWN_FEATURES, degrees)
        shared = [sum_by_term(row) for row in _evaluate(SHARED_FEATURES, degrees)]
        orders = np.count_nonzero(terms, axis=1)
        whole = _evaluate(WHOLE_FEATURES, orders, sum_by_term(degrees).astype(np.int64))
        return np.vstack([own.reshape(-1, len(terms)), shared, whole])

    def far_features(self, terms: np.ndarray) -> np.ndarray:
        """Return the features of a few terms that have several times the degrees of these."""
        some = terms[1 :: max(1, len(terms) // _FAR_TERMS)]
        degrees = np.minimum(np.multiply.outer(_FAR_MULTIPLES, degree_of(some)), MAX_WARPED_DEGREE)
        far = factor(coordinate_of(some), degrees, 0)
        return self.features(far.reshape(-1, terms.shape[1]))

    def strongest_terms(self, spectrum: np.ndarray, size: int, floor: float) -> RankedTerms:
        """Return the constant and the strongest terms above a floor, at most `size` in all.

        This is a beam search. The coordinates join one at a time, the most important first, and
        only the strongest terms so far are extended by each. A spectrum may rise again at degrees
        that no sample shows, so a coordinate's degrees end where they first fall below the floor.
        """
        own_size = len(OWN_FEATURES) * self.dim
        own, shared, whole = np.split(spectrum, [own_size, -len(WHOLE_FEATURES)])
        degrees = np.arange(1, MAX_WARPED_DEGREE + 1)
        # What a factor adds to log v, by coordinate and degree.
        by_factor = own.reshape(-1, self.dim).T @ _evaluate(OWN_FEATURES, degrees)
        by_factor += shared @ _evaluate(SHARED_FEATURES, degrees)
        # What the whole term adds, by order and total degree.
        orders = np.arange(MAX_ORDER + 2)[:, None]
        by_term = np.tensordot(whole, _evaluate(WHOLE_FEATURES, orders, _TOTAL_DEGREES), 1)
        by_term[MAX_ORDER + 1] = -np.inf
        alone = by_factor + by_term[1, degrees]
        alone[self.unordered] = alone[self.unordered, :1]
        peaks = np.maximum(alone, np.roll(alone, -1, axis=1))  # even and odd degrees may differ

        none = np.zeros(1, np.int64)
        beam = _Beam(
            np.zeros((1, MAX_ORDER), np.int64), np.full(1, np.inf), np.zeros(1), none, none
        )
        for j in np.argsort(-peaks[:, 0]):
            is_above = np.logical_and.accumulate(peaks[j] > floor - _FACTOR_SLACK)
            is_tried = is_above & (degrees <= self.highest_degrees[j])
            factors = factor(j, degrees[is_tried], 0)
            if self.periodic[j]:
                sines = factor(j, degrees[is_tried], 1)
                factors = np.column_stack([factors, sines]).ravel()
            tied_degrees = degree_of(tie_contrasts(factors, self.unordered))
            gains = by_factor[j, tied_degrees - 1]
            beam, floor = _extend(beam, factors, tied_degrees, gains, by_term, size, floor)
        ranking = np.argsort(-beam.log_variances)
        terms = trim_terms(sort_factors(beam.terms[ranking]))
        return RankedTerms(terms, beam.log_variances[ranking])


def _extend(
    beam: _Beam,
    factors: np.ndarray,
    degrees: np.ndarray,
    gains: np.ndarray,
    by_term: np.ndarray,
    size: int,
    floor: float,
) -> tuple[_Beam, float]:
    """Add the beam's products with the factors of a new coordinate, and keep the strongest.

    The floor is returned too, raised if more than `size` terms were above it.
    """
    factor_sums = beam.factor_sums[:, None] + gains
    total_degrees = beam.total_degrees[:, None] + degrees
    log_variances = factor_sums + by_term[beam.orders[:, None] + 1, total_degrees]
    contenders = np.append(beam.log_variances, log_variances[log_variances > floor])
    if len(contenders) > size:
        floor = np.partition(contenders, -size - 1)[-size - 1]

    parents, added = np.nonzero(log_variances > floor)
    terms = beam.terms[parents]
    terms[np.arange(len(terms)), beam.orders[parents]] = factors[added]
    products = _Beam(
        terms=terms,
        log_variances=log_variances[parents, added],
        factor_sums=factor_sums[parents, added],
        orders=beam.orders[parents] + 1,
        total_degrees=total_degrees[parents, added],
    )
    stays = beam.log_variances > floor
    joined = [np.concatenate([old[stays], new]) for old, new in zip(beam, products, strict=True)]
    return _Beam(*joined), floor
