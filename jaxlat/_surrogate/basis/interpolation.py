"""Leja interpolation: between the coefficients of terms and their sum's values at as many nodes.

In one coordinate, let V[i, r] be the factor of rank r at node i (`ranks.py` defines ranks).
Gaussian elimination with row pivoting picks the nodes from a grid, which makes them discrete Leja
points, and gives V = L U D with unit triangular L and U and a diagonal D.

A term with the ranks (r_1, ..., r_d) names the node whose coordinate j is node r_j. On a downward
closed set of terms, the matrix of all terms at all those nodes keeps the factorisation:

    values = (L_1 ... L_d) (U_1 ... U_d) (D_1 ... D_d) coefficients,

where L_j, U_j and D_j act along coordinate j alone (Chkifa, Cohen and Schwab, 2014). The inverse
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


class _Sweep(NamedTuple):
    """A product of unit triangular matrices, as updates x[target] += multiplier x[source].

    There is one update for each pair of terms that differ in the rank of one coordinate. All arrays
    have the shape (pieces, pairs). A piece lies within one coordinate, and is padded with zeros.
    """

    targets: AnyArray
    sources: AnyArray
    multipliers: AnyArray

    def apply(self, x: AnyArray) -> AnyArray:
        """Multiply x, of shape (terms, columns), by the matrices."""

        def add_piece(x: AnyArray, piece: _Sweep) -> AnyArray:
            updates = piece.multipliers[:, None] * backend.take(x, piece.sources)
            return backend.add_in_place(x, piece.targets, updates)

        copy = x + 0
        return backend.fold(add_piece, copy, self)


def _join_triangles(first: _Sweep, second: _Sweep) -> _Sweep:
    """Return the sweep that applies `first` and then `second`."""
    return _Sweep._make(np.concatenate(arrays) for arrays in zip(first, second, strict=True))


class Interpolation(NamedTuple):
    """The factorisation of the module's docstring, for one set of terms.

    Attributes:
        forward: The product L U.
        inverse: The product U^-1 L^-1.
        diagonal: The product of the D_j for each term. It is zero for the terms outside the largest
            downward closed subset, which have no node.
    """

    forward: _Sweep
    inverse: _Sweep
    diagonal: AnyArray

    def values(self, coefficients: AnyArray) -> AnyArray:
        """Return L U D c, the values at the nodes, for coefficients of shape (terms, columns)."""
        return self.forward.apply(self.diagonal[:, None] * coefficients)

    def coefficients(self, values: AnyArray) -> AnyArray:
        """Return D^-1 U^-1 L^-1 y, which interpolates y. Terms without a node get zero."""
        xp = backend.namespace(self, values)
        has_node = self.diagonal != 0
        inverse_diagonal = xp.where(has_node, 1 / xp.where(has_node, self.diagonal, 1), 0)
        return inverse_diagonal[:, None] * self.inverse.apply(values)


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

    high = np.hstack(highs).reshape(-1, _PIECE)
    low = np.hstack(lows).reshape(-1, _PIECE)
    triangles = np.hstack(entries).reshape(_TRIANGLE_COUNT, -1, _PIECE)

    # The updates are in place, and within a coordinate no piece may read what another wrote. So an
    # upper triangle starts from the lowest ranks, and a lower one from the highest.
    def upper(triangle: int) -> _Sweep:
        return _Sweep(low, high, triangles[triangle])

    def lower(triangle: int) -> _Sweep:
        return _Sweep(high[::-1], low[::-1], triangles[triangle, ::-1])

    return Interpolation(
        forward=_join_triangles(upper(_UPPER), lower(_LOWER)),
        inverse=_join_triangles(lower(_LOWER_INVERSE), upper(_UPPER_INVERSE)),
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
    """V = L U D in one coordinate: the stack of U^T, L, L^-1 and U^-T, and the diagonal of D."""

    triangles: np.ndarray
    diagonal: np.ndarray


@functools.lru_cache(maxsize=256)
def _factorise(chart: Chart, coordinate: int) -> _Factorisation:
    """Choose one coordinate's weighted Leja nodes, and factorise its factors' values there.

    With the nodes' weights in the diagonal matrix W, pivoting gives W V = L' U'. Then

        L = W^-1 L' W,    D = W^-1 diag(U'),    U = W^-1 U' D^-1.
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
    diagonal = pivots / node_weights
    upper_transposed = weighted_upper.T / node_weights / diagonal[:, None]
    lower = weighted_lower[:count] * node_weights / node_weights[:, None]

    identity = np.eye(count)
    triangles = np.empty((_TRIANGLE_COUNT, count, count))
    triangles[_UPPER] = upper_transposed
    triangles[_LOWER] = lower
    triangles[_LOWER_INVERSE] = linalg.solve_triangular(lower, identity, lower=True)
    triangles[_UPPER_INVERSE] = linalg.solve_triangular(upper_transposed, identity, lower=True)
    return _Factorisation(triangles, diagonal)
