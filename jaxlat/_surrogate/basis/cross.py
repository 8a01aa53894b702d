"""The terms of largest prior variance on a domain: its hyperbolic crosses, made on the host."""

import numpy as np

from jaxlat._core.numerics.ragged import expand
from jaxlat._lattice.construct.cross import Crosses
from jaxlat._lattice.spaces.korobov import Korobov
from jaxlat._lattice.spaces.weights import ProductWeights
from jaxlat._surrogate.basis.terms import (
    MAX_DEGREE,
    MAX_ORDER,
    coordinate_of,
    degree_of,
    factor,
    sort_factors,
    stack_terms,
    trim_terms,
    with_all_phases,
)
from jaxlat._surrogate.domain.chart import Chart, chart_of
from jaxlat._surrogate.domain.domains import Domain

# The default prior is a Korobov space of this smoothness with equal weights, in which each degree
# counts as one more. The weight is just under 1, so that terms with fewer factors win a tie.
_DEFAULT_ALPHA = 3
_DEFAULT_WEIGHT = 0.99


def highest_degrees(domain: Domain) -> np.ndarray:
    """Return the highest degree that a factor may have in each coordinate."""
    chart = chart_of(domain)
    return np.where(chart.has_law, chart.polynomial_counts - 1, MAX_DEGREE)


def cross(domain: Domain, size: int, space: Korobov | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return a hyperbolic cross of at most `size` terms, and their prior variances.

    The cross has the constant and the terms whose degrees h have the largest variance 1 / r(h),
    where r is the decay function of the space. Without a space,

        r(h) = prod_(j: h_j > 0) (h_j + 1)^6 / 0.99.

    The terms are sorted by their number of factors, and then by falling variance. Every contrast
    of categories counts as of degree 1.
    """
    chart = chart_of(domain)
    periodic = chart.periodic
    degree_offset = 0
    if space is None:
        weights = ProductWeights._unchecked(gamma=np.full(domain.dim, _DEFAULT_WEIGHT))
        space = Korobov._unchecked(alpha=_DEFAULT_ALPHA, weights=weights)
        degree_offset = 1

    # Shell k has the degrees with k nonzero entries, so shell 0 is the constant.
    crosses = Crosses(space, periodic, degree_offset)
    shells = crosses.up_to_size(size)
    has_constant = bool(shells) and len(shells[0].r) > 0
    if not has_constant:  # heavy weights put other terms before it, so it needs room of its own
        shells = crosses.up_to_size(size - 1)

    highest = np.where(chart.unordered, 1, highest_degrees(domain))
    terms = [np.zeros((1, 1), np.int64)]
    decays = [np.ones(1)]
    for coordinates, degrees, decay, phase_counts in shells[1 : MAX_ORDER + 1]:
        if not len(decay):
            continue
        rows = np.flatnonzero((degrees <= highest[coordinates]).all(axis=1))
        rows = rows[np.argsort(decay[rows], kind="stable")]
        cosines = sort_factors(factor(coordinates[rows], degrees[rows].astype(np.int64), 0))
        terms.append(with_all_phases(cosines, periodic))
        decays.append(np.repeat(decay[rows], phase_counts[rows]))
    variances = 1 / np.concatenate(decays)
    if chart.unordered.any():
        return _with_all_contrasts(chart, stack_terms(*terms), variances, size)
    return trim_terms(stack_terms(*terms)), variances


def _with_all_contrasts(
    chart: Chart, terms: np.ndarray, variances: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Repeat terms with every contrast in place of the first, and keep the strongest `size`."""
    counts = np.where(chart.unordered, chart.polynomial_counts - 1, 1)
    choices = np.where(terms != 0, counts[coordinate_of(terms)], 1)
    priorities = np.append(np.inf, variances[1:])  # the constant stays in any case
    ranking = np.argsort(-priorities)
    overflows = np.cumsum(choices.prod(axis=1, dtype=float)[ranking]) > size
    kept = np.flatnonzero(priorities > priorities[ranking][overflows].max(initial=-np.inf))

    parents, copy_numbers = expand(choices[kept].prod(axis=1))
    rows = kept[parents]
    # The digits of a copy's number, in the mixed radix of the choices, say which contrasts it has.
    strides = np.cumprod(choices[rows], axis=1) // choices[rows]
    digits = copy_numbers[:, None] // strides % choices[rows]
    copies = factor(coordinate_of(terms[rows]), degree_of(terms[rows]) + digits, 0)
    return trim_terms(copies), variances[rows]
