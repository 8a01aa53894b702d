"""A surrogate's terms, written in terms that are orthonormal under the domain's law.

Waves and the polynomials of a law are orthonormal already. The Chebyshev polynomials of a range are
not, as its law is uniform. So each is expanded in polynomials q_k that are:

    sqrt(2) T_l = sum_(k <= l) C[l, k] q_k.

The q_k are Legendre's, unless there is an input warp. Multiplying these sums out over the factors
of a term gives a sparse matrix from the surrogate's coefficients to the orthonormal ones. Which of
its entries occur is the same for every warp, so it is found apart from their values.
"""

from typing import NamedTuple

import numpy as np

from jaxlat._core.numerics.ragged import expand
from jaxlat._surrogate.basis.evaluation import products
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
    """A sparse matrix, whose entry i is the part of orthonormal ``targets[i]`` in ``sources[i]``.

    Attributes:
        terms: The orthonormal terms that occur, as rows of packed factors.
        targets: Indices of those terms.
        sources: Indices of the original terms.
        table_indices: Of shape (slots, entries). An entry is the product of the numbers with these
            indices in the flattened tables C, of shape (tables, highest + 1, highest + 1).
        highest: The highest degree on any range.
    """

    terms: np.ndarray
    targets: np.ndarray
    sources: np.ndarray
    table_indices: np.ndarray
    highest: int

    def entries(self, input_warp: np.ndarray | None) -> np.ndarray:
        """Compute the entries on the host, under an input warp (2, d) or none."""
        if input_warp is None:
            tables = _legendre_table(self.highest)
        else:
            tables = np.stack([orthonormal_table(self.highest, *own) for own in input_warp.T])
        return np.asarray(products(tables.ravel(), self.table_indices))

    def means(self, entries: np.ndarray) -> np.ndarray:
        """Return the mean of each original term, which is its constant part."""
        is_constant = order_of(self.terms)[self.targets] == 0
        return np.bincount(self.sources, np.where(is_constant, entries, 0))


def expand_terms(domain: Domain, terms: np.ndarray, is_warped: bool) -> Expansion:
    """Find the orthonormal terms in each term, on the host.

    Under a warp each coordinate has its own table C. Otherwise all share Legendre's.
    """
    ranged = chart_of(domain).ranged

    def degrees_on_ranges(factors: np.ndarray) -> np.ndarray:
        return np.where(ranged[coordinate_of(factors)], degree_of(factors), 0)

    highest = int(degrees_on_ranges(terms).max())
    stride = 1 if is_warped else 2  # Legendre's C[l, k] is zero unless l - k is even
    table_of_coordinate = np.arange(domain.dim) if is_warped else np.zeros(domain.dim, int)
    tables_shape = (table_of_coordinate[-1] + 1, highest + 1, highest + 1)

    # Slot by slot, a row with a Chebyshev factor of degree l becomes one row for each q_k in it.
    sources = np.arange(len(terms))
    table_indices: list[np.ndarray] = []
    for slot in range(terms.shape[1]):
        degrees = degrees_on_ranges(terms[:, slot])
        parents, steps = expand(degrees // stride + 1)
        terms = terms[parents]
        sources = sources[parents]
        degrees = degrees[parents]
        coordinates = coordinate_of(terms[:, slot])
        new_degrees = degrees - stride * steps
        position = (table_of_coordinate[coordinates], degrees, new_degrees)
        table_indices = [indices[parents] for indices in table_indices]
        table_indices.append(np.ravel_multi_index(position, tables_shape).astype(np.int32))
        terms[:, slot] = np.where(degrees > 0, factor(coordinates, new_degrees, 0), terms[:, slot])
    _, distinct, targets = np.unique(keys_of(terms), return_index=True, return_inverse=True)
    orthonormal = sort_factors(terms[distinct])
    return Expansion(orthonormal, targets, sources, np.stack(table_indices), highest)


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
