"""Leja interpolation: between the coefficients of terms and their sum's values at as many nodes.

In one coordinate, let V[i, r] be the factor of rank r at node i (`ranks.py` defines ranks).
Gaussian elimination with row pivoting picks the nodes from a grid, which makes them discrete Leja
points, and gives V = L D U with unit triangular L and U.

A term with the ranks (r_1, ..., r_d) names the node whose coordinate j is node r_j. On a downward
closed set of terms, the matrix of all terms at all those nodes keeps the factorisation:

    values = (L_1 ... L_d) (D_1 ... D_d) (U_1 ... U_d) coefficients,

where L_j, D_j and U_j act along coordinate j alone (Chkifa, Cohen and Schwab, 2014). The inverse
has the same form, so either direction costs one operation for each pair of terms that differ in one
rank. The nodes lie in the warped variable, so an input warp makes no difference here.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics.hashing import Index, hash_integers
from jaxlat._core.numerics.ragged import expand
from jaxlat._surrogate.basis.evaluation import factor_table, index_terms
from jaxlat._surrogate.basis.ranks import (
    MAX_RANK,
    factors_of_rank,
    in_downward_closed_part,
    ranks_of,
)
from jaxlat._surrogate.basis.terms import coordinate_of, keys_of, trim_terms
from jaxlat._surrogate.domain.chart import Chart
from jaxlat._surrogate.domain.domains import input_laws

# The four triangular matrices, in the order in which they are stacked. The upper ones are stored
# transposed, so that all are indexed by [higher rank, lower rank].
_UPPER, _LOWER, _LOWER_INVERSE, _UPPER_INVERSE = range(4)
_TRIANGLE_COUNT = 4

_PIECE = 1024  # the pairs of terms that one step of a loop handles
_GRID_SIZE = 1025  # the candidates for nodes, as many as a law's quadrature rule has
# On a range, pivoting weighs a candidate by (1 - u^2)^(power / 2). The power is from experiment.
_RANGE_WEIGHT_POWER = 0.3
# The weights rise by this fraction along the grid, so that rounding decides no tie between mirror
# images.
_TILT = 1e-4


class Interpolation(NamedTuple):
    """The factorisation of the module's docstring, for one set of terms.

    It lists the pairs of terms that differ in the rank of one coordinate, by coordinate and then by
    the higher rank. They are cut into pieces, each within one coordinate and padded with zeros.

    Attributes:
        high: The term of each pair with the higher rank, of shape (pieces, pairs).
        low: The term with the lower rank, of the same shape.
        entries: Each pair's entry in U, L, L^-1 and U^-1, of shape (4, pieces, pairs).
        diagonal: The product of the D_j for each term. It is zero for the terms outside the largest
            downward closed subset, which have no node.
    """

    high: AnyArray
    low: AnyArray
    entries: AnyArray
    diagonal: AnyArray

    def values(self, coefficients: AnyArray) -> AnyArray:
        """Return L D U c, the values at the nodes, for coefficients of shape (terms, columns)."""
        newton_coefficients = self.diagonal[:, None] * self._multiply(_UPPER, coefficients)
        return self._multiply(_LOWER, newton_coefficients)

    def coefficients(self, values: AnyArray) -> AnyArray:
        """Return U^-1 D^-1 L^-1 y, which interpolates y. Terms without a node get zero."""
        xp = backend.namespace(self, values)
        has_node = self.diagonal != 0
        inverse_diagonal = xp.where(has_node, 1 / xp.where(has_node, self.diagonal, 1), 0)
        newton_coefficients = self._multiply(_LOWER_INVERSE, values)
        return self._multiply(_UPPER_INVERSE, inverse_diagonal[:, None] * newton_coefficients)

    def _multiply(self, triangle: int, x: AnyArray) -> AnyArray:
        """Multiply x by one of the unit triangular matrices, along each coordinate in turn.

        A copy of x is updated in place. Within a coordinate no piece may read what another wrote,
        so a lower triangle starts from the highest ranks, and an upper one from the lowest.
        """
        entries = self.entries[triangle]
        if triangle in (_LOWER, _LOWER_INVERSE):
            pieces = (self.high[::-1], self.low[::-1], entries[::-1])
        else:
            pieces = (self.low, self.high, entries)

        def add_piece(x: AnyArray, piece: tuple[AnyArray, AnyArray, AnyArray]) -> AnyArray:
            targets, sources, multipliers = piece
            return backend.add_in_place(x, targets, multipliers[:, None] * backend.take(x, sources))

        copy = x + 0
        return backend.fold(add_piece, copy, pieces)


def build_interpolation(chart: Chart, terms: np.ndarray) -> Interpolation:
    """Set up interpolation on the largest downward closed subset of the terms, on the host."""
    has_node = in_downward_closed_part(chart, terms)
    diagonal = has_node.astype(np.float64)
    keys = keys_of(terms)
    index = Index(keys)

    # Every factor of a term with a node, by coordinate and then by rising rank.
    rows, slots = np.nonzero(np.where(has_node[:, None], trim_terms(terms), 0))
    factors = terms[rows, slots]
    by_factor = np.argsort(factors, kind="stable")
    rows = rows[by_factor]
    factors = factors[by_factor]
    coordinates, starts = np.unique(coordinate_of(factors), return_index=True)
    stops = np.append(starts, len(factors))[1:]

    # A first piece of zeros keeps the arrays from being empty.
    highs = [np.zeros(_PIECE, np.int32)]
    lows = [np.zeros(_PIECE, np.int32)]
    entries = [np.zeros((_TRIANGLE_COUNT, _PIECE))]
    for coordinate, start, stop in zip(coordinates, starts, stops, strict=True):
        own_rows = rows[start:stop]
        ranks = ranks_of(chart, factors[start:stop])
        leja = _factorise(chart, _first_alike(chart, coordinate))
        diagonal[own_rows] *= leja.diagonal[ranks]

        # A factor of rank r is paired with those of the ranks 0, ..., r - 1.
        parents, low_ranks = expand(ranks)
        high_ranks = ranks[parents]
        hash_of_rank = hash_integers(_factors_with_nodes(chart, coordinate))
        high = own_rows[parents]
        low = index.find(keys[high] - hash_of_rank[high_ranks] + hash_of_rank[low_ranks])

        padding = (0, -len(high) % _PIECE)
        highs.append(np.pad(high.astype(np.int32), padding))
        lows.append(np.pad(low.astype(np.int32), padding))
        entries.append(np.pad(leja.triangles[:, high_ranks, low_ranks], [(0, 0), padding]))
    return Interpolation(
        high=np.hstack(highs).reshape(-1, _PIECE),
        low=np.hstack(lows).reshape(-1, _PIECE),
        entries=np.hstack(entries).reshape(_TRIANGLE_COUNT, -1, _PIECE),
        diagonal=diagonal,
    )


def _first_alike(chart: Chart, coordinate: int) -> int:
    """Return the first coordinate with the same factors, so that they share one factorisation."""
    if chart.has_law[coordinate]:
        return int(coordinate)
    is_alike = (chart.periodic == chart.periodic[coordinate]) & ~chart.has_law
    return int(np.argmax(is_alike))


def _factors_with_nodes(chart: Chart, coordinate: int) -> np.ndarray:
    """Return the packed factors of one coordinate that have a node, by rank."""
    count = chart.polynomial_counts[coordinate] if chart.has_law[coordinate] else MAX_RANK + 1
    return factors_of_rank(chart, np.full(count, coordinate), np.arange(count))


def _candidate_nodes(chart: Chart, coordinate: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid in one reference coordinate, and weights that favour where the law has mass."""
    fractions = (np.arange(_GRID_SIZE) + 0.5) / _GRID_SIZE
    law = input_laws(chart.domain)[coordinate]
    if law is not None:
        grid, masses = law.rule
        return grid, np.sqrt(masses) * (1 + _TILT * (np.arange(len(grid)) + 0.5) / len(grid))
    if chart.periodic[coordinate]:
        grid = fractions
        weights = 2 + np.cos(2 * np.pi * fractions) / 8  # nearly flat, but it breaks ties of shifts
    else:
        grid = np.cos(np.pi * fractions)
        weights = np.sin(np.pi * fractions) ** _RANGE_WEIGHT_POWER
    return grid, weights * (1 + _TILT * fractions)


class _Factorisation(NamedTuple):
    """V = L D U in one coordinate: the stack of U^T, L, L^-1 and U^-T, and the diagonal of D."""

    triangles: np.ndarray
    diagonal: np.ndarray


@functools.lru_cache(maxsize=256)
def _factorise(chart: Chart, coordinate: int) -> _Factorisation:
    """Choose one coordinate's weighted Leja nodes, and factorise its factors' values there.

    With the nodes' weights in the diagonal matrix W, pivoting gives W V = L' U'. Then

        L = W^-1 L' W,    D = W^-1 diag(U'),    U = diag(U')^-1 U'.
    """
    from scipy import linalg

    grid, weights = _candidate_nodes(chart, coordinate)
    factors = _factors_with_nodes(chart, coordinate)
    count = len(factors)
    indexed = index_terms(factors[:, None])
    table = factor_table(chart, indexed, np.broadcast_to(grid, (chart.domain.dim, len(grid))))
    weighted_values = (table[indexed.factor_indices[0]] * weights).T  # (candidates, ranks)
    pivot_positions, weighted_lower, weighted_upper = linalg.lu(weighted_values, p_indices=True)

    node_weights = weights[np.argsort(pivot_positions)[:count]]
    pivots = np.diagonal(weighted_upper)
    upper_transposed = weighted_upper.T / pivots
    lower = weighted_lower[:count] * node_weights / node_weights[:, None]

    identity = np.eye(count)
    triangles = np.empty((_TRIANGLE_COUNT, count, count))
    triangles[_UPPER] = upper_transposed
    triangles[_LOWER] = lower
    triangles[_LOWER_INVERSE] = linalg.solve_triangular(lower, identity, lower=True)
    triangles[_UPPER_INVERSE] = linalg.solve_triangular(upper_transposed, identity, lower=True)
    return _Factorisation(triangles, pivots / node_weights)
