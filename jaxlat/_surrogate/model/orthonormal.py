"""A surrogate's terms, written in terms that are orthonormal under the domain's law.

Waves and the polynomials of a law are orthonormal already. The Chebyshev polynomials of a range are
not, as its law is uniform. So each is expanded in polynomials q_k that are:

    sqrt(2) T_l = sum_(k <= l) C[l, k] q_k.

The q_k are Legendre's, unless there is an input warp. Multiplying these sums out over the factors
of a term gives a sparse matrix from the surrogate's coefficients to the orthonormal ones.
"""

from typing import NamedTuple

import numpy as np

from jaxlat._core.numerics.ragged import expand
from jaxlat._surrogate.basis.basis import Terms
from jaxlat._surrogate.basis.input_warp import orthonormal_table
from jaxlat._surrogate.basis.terms import (
    coordinate_of,
    degree_of,
    factor,
    keys_of,
    order_of,
    sort_factors,
)
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.domain.domains import Domain


class Expansion(NamedTuple):
    """A sparse matrix: term ``sources[i]`` has ``entries[i]`` times orthonormal ``targets[i]``.

    Attributes:
        terms: The orthonormal terms that occur, as rows of packed factors.
        targets: Indices of those terms.
        sources: Indices of the original terms.
        entries: The entries of the matrix.
    """

    terms: np.ndarray
    targets: np.ndarray
    sources: np.ndarray
    entries: np.ndarray

    def means(self, count: int) -> np.ndarray:
        """Return the mean of each of the `count` original terms, which is its constant part."""
        is_constant = order_of(self.terms)[self.targets] == 0
        return np.bincount(self.sources, np.where(is_constant, self.entries, 0), count)


def expand_terms(domain: Domain, original: Terms) -> Expansion:
    """Write each term as a sum of orthonormal ones, on the host."""
    ranged = chart_of(domain).ranged

    def degrees_on_ranges(factors: np.ndarray) -> np.ndarray:
        return np.where(ranged[coordinate_of(factors)], degree_of(factors), 0)

    terms = original.value
    highest = int(degrees_on_ranges(terms).max())
    if original.input_warp is None:
        tables = _legendre_table(highest)[None]
        table_of_coordinate = np.zeros(domain.dim, int)
        stride = 2  # C[l, k] is zero unless l - k is even
    else:
        tables = np.stack(
            [orthonormal_table(highest, skew, stretch) for skew, stretch in original.input_warp.T]
        )
        table_of_coordinate = np.arange(domain.dim)
        stride = 1

    # Slot by slot, a row with a Chebyshev factor of degree l becomes one row for each q_k in it.
    sources = np.arange(len(terms))
    entries = np.ones(len(terms))
    for slot in range(terms.shape[1]):
        degrees = degrees_on_ranges(terms[:, slot])
        parents, steps = expand(degrees // stride + 1)
        terms = terms[parents]
        sources = sources[parents]
        degrees = degrees[parents]
        coordinates = coordinate_of(terms[:, slot])
        new_degrees = degrees - stride * steps
        entries = entries[parents] * tables[table_of_coordinate[coordinates], degrees, new_degrees]
        terms[:, slot] = np.where(degrees > 0, factor(coordinates, new_degrees, 0), terms[:, slot])
    _, distinct, targets = np.unique(keys_of(terms), return_index=True, return_inverse=True)
    return Expansion(sort_factors(terms[distinct]), targets, sources, entries)


def _legendre_table(highest: int) -> np.ndarray:
    """Return C for the orthonormal Legendre polynomials q_k. Row 0 expands the constant 1.

    The rows follow from T_(l+1) = 2 u T_l - T_(l-1), where multiplying by u is

        u q_k = b_(k+1) q_(k+1) + b_k q_(k-1),    b_k = k / sqrt(4 k^2 - 1).
    """
    k = np.arange(1, highest + 1)
    couplings = k / np.sqrt(4.0 * k * k - 1)
    table = np.zeros((highest + 1, highest + 1))
    table[0, 0] = 1
    for degree in range(highest):
        times_u = np.append(0, couplings * table[degree, :-1])
        times_u[:-1] += couplings * table[degree, 1:]
        if degree == 0:
            table[1] = times_u
        else:
            table[degree + 1] = 2 * times_u - table[degree - 1]
    table[1:] *= 2**0.5
    return table
