"""Between the coefficients of terms and values at as many nodes, in a few operations a term.

A coordinate's factors have *ranks* 0, 1, 2, ..., and so have its Leja nodes. A set of terms is
*closed* if lowering any rank gives another of its terms. Each term then names a node, and the
matrix of terms at nodes is a product of triangular ones that each act along one coordinate (Chkifa,
Cohen and Schwab, 2014). Nodes lie in the bent variable, so bends make no difference here.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics.hashing import Index, hash_integers
from jaxlat._core.numerics.ragged import expand
from jaxlat._surrogate.basis.evaluation import factor_table, index_terms
from jaxlat._surrogate.basis.terms import (
    coordinate_of,
    degree_of,
    factor,
    is_sine,
    keys_of,
    trimmed,
    union,
)
from jaxlat._surrogate.domain import laws
from jaxlat._surrogate.domain.chart import Chart

MAX_RANK = 128
_PIECE = 1024  # pairs of terms that are handled at once


def ranks_of(chart: Chart, factors: np.ndarray) -> np.ndarray:
    levels = degree_of(factors)
    waves = chart.periodic[coordinate_of(factors)] & (levels > 0)
    return np.where(waves, 2 * levels - 1 + is_sine(factors), levels)


def _of_rank(chart: Chart, coordinates: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    waves = chart.periodic[coordinates]
    return factor(coordinates, np.where(waves, (ranks + 1) // 2, ranks), waves & (ranks % 2 == 0))


def _have_nodes(chart: Chart, terms: np.ndarray) -> np.ndarray:
    highest = np.where(chart.has_law, laws.MAX_DEGREE - 1, MAX_RANK)
    return (ranks_of(chart, terms) <= highest[coordinate_of(terms)]).all(axis=1)


def rank_table(chart: Chart, terms: np.ndarray) -> np.ndarray:
    """Each term's rank in each coordinate, of shape (terms, d)."""
    rows, slots = np.nonzero(terms)
    table = np.zeros((len(terms), chart.domain.dim), np.int16)
    table[rows, coordinate_of(terms[rows, slots])] = ranks_of(chart, terms[rows, slots])
    return table


def from_ranks(chart: Chart, table: np.ndarray) -> np.ndarray:
    factors = _of_rank(chart, np.arange(table.shape[1]), table.astype(np.int64))
    return trimmed(-np.sort(-factors, axis=1))


def _lowered(chart: Chart, terms: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each factor its row, its slot, the factor of the rank below, and that term's key."""
    rows, slots = np.nonzero(terms)
    old = terms[rows, slots]
    new = _of_rank(chart, coordinate_of(old), ranks_of(chart, old) - 1)
    return rows, slots, new, keys_of(terms)[rows] - hash_integers(old) + hash_integers(new)


def downward_closure(chart: Chart, terms: np.ndarray, size: int) -> np.ndarray:
    """The least closed set that holds the first terms: as many of them as fit within `size`."""
    terms = terms[_have_nodes(chart, terms)]
    degrees = ranks_of(chart, terms).sum(axis=1)
    # A term's `need` is the place of the first given term that needs it.
    found, shell, needs = [], terms[:0], np.zeros(0, np.int64)
    for degree in range(degrees.max(), -1, -1):
        given = np.flatnonzero(degrees == degree)
        rows, slots, new, keys = _lowered(chart, shell)
        keys, needs = np.append(keys, keys_of(terms[given])), np.append(needs[rows], given)
        order = np.argsort(needs, kind="stable")
        first = order[np.sort(np.unique(keys[order], return_index=True)[1])[: size + 1]]
        lower = first[first < len(rows)]
        below = shell[rows[lower]]
        below[np.arange(len(lower)), slots[lower]] = new[lower]
        own = needs[first[first >= len(rows)]]
        shell, needs = np.concatenate([below, terms[own]]), np.append(needs[lower], own)
        found.append((shell, needs))
    terms, needs = (np.concatenate(parts) for parts in zip(*found, strict=True))
    if len(terms) > size:
        terms = terms[needs < np.partition(needs, size)[size]]
    return union(terms)


def _closed_part(chart: Chart, terms: np.ndarray) -> np.ndarray:
    """Which terms belong to the largest closed subset."""
    rows, _, _, keys = _lowered(chart, terms)
    parents = Index(keys_of(terms)).find(keys)
    closed = np.append(_have_nodes(chart, terms), False)
    while (broken := rows[closed[rows] & ~closed[parents]]).size:
        closed[broken] = False
    return closed[:-1]


@functools.lru_cache(maxsize=256)
def _triangles(chart: Chart, coordinate: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Factors at Leja nodes are L D U. This gives U^T, L, L^-1 and U^-T, and the diagonal of D.

    Pivoting picks the nodes from a grid, weighted towards where the law has its mass. The weights
    lean a little, so that rounding breaks no tie between mirror images.
    """
    from scipy import linalg

    steps = (np.arange(1025) + 0.5) / 1025
    if (law := chart.domain._laws[coordinate]) is not None:
        grid, weights = law.nodes, np.sqrt(laws.masses())
    elif chart.periodic[coordinate]:
        grid, weights = steps, 2 + np.cos(2 * np.pi * steps) / 8
    else:
        grid, weights = np.cos(np.pi * steps), np.sin(np.pi * steps) ** 0.3  # from experiment
    weights = weights * (1 + 1e-4 * steps)
    indexed = index_terms(_of_rank(chart, np.full(count, coordinate), np.arange(count))[:, None])
    table = factor_table(chart, indexed, np.broadcast_to(grid, (chart.domain.dim, len(grid))))
    places, lower, upper = linalg.lu((table[indexed.factor_indices[0]] * weights).T, p_indices=True)
    weights = weights[np.argsort(places)[:count]]
    pair = upper.T / np.diagonal(upper), lower[:count] * weights / weights[:, None]
    inverses = (linalg.solve_triangular(x, np.eye(count), lower=True) for x in pair[::-1])
    return np.stack([*pair, *inverses]), np.diagonal(upper) / weights


class Interpolation(NamedTuple):
    """Pairs of terms that differ in one rank, in pieces, with their entries of the four triangles.

    `diagonal` is zero for the terms that are outside the closed part, which have no node.
    """

    high: AnyArray
    low: AnyArray
    entries: AnyArray
    diagonal: AnyArray

    def _applied(self, triangle: int, x: AnyArray) -> AnyArray:
        """In place, so the pieces come in an order in which none reads what another wrote."""
        upwards = triangle in (1, 2)
        targets, sources = (self.high, self.low) if upwards else (self.low, self.high)

        def step(x: AnyArray, piece: tuple[AnyArray, ...]) -> AnyArray:
            return backend.add_in_place(x, piece[0], piece[2][:, None] * backend.take(x, piece[1]))

        pieces = targets, sources, self.entries[triangle]
        return backend.fold(step, x + 0, tuple(p[::-1] if upwards else p for p in pieces))

    def values(self, coefficients: AnyArray) -> AnyArray:
        """At the nodes, for coefficients of shape (terms, columns)."""
        return self._applied(1, self.diagonal[:, None] * self._applied(0, coefficients))

    def coefficients(self, values: AnyArray) -> AnyArray:
        xp, closed = backend.namespace(self, values), self.diagonal != 0
        inverse = closed / xp.where(closed, self.diagonal, 1)
        return self._applied(3, inverse[:, None] * self._applied(2, values))


def interpolation_on(chart: Chart, terms: np.ndarray) -> Interpolation:
    closed, keys = _closed_part(chart, terms), keys_of(terms)
    index, diagonal = Index(keys), closed.astype(np.float64)
    rows, slots = np.nonzero(trimmed(terms) * closed[:, None])
    factors = terms[rows, slots]
    order = np.argsort(factors, kind="stable")  # by coordinate, and then by rising rank
    rows, factors = rows[order], factors[order]
    coordinates, starts = np.unique(coordinate_of(factors), return_index=True)
    parts = [(np.zeros((2, _PIECE), np.int32), np.zeros((4, _PIECE)))]
    for j, members in zip(coordinates, np.split(np.arange(len(rows)), starts[1:]), strict=False):
        ranks = ranks_of(chart, factors[members])
        alike = np.argmax((chart.periodic == chart.periodic[j]) & ~chart.has_law)
        count = laws.MAX_DEGREE if chart.has_law[j] else MAX_RANK + 1
        triangles, scales = _triangles(chart, int(j if chart.has_law[j] else alike), count)
        diagonal[rows[members]] *= scales[ranks]
        parents, below = expand(ranks)
        codes = hash_integers(_of_rank(chart, np.full(count, j), np.arange(count)))
        high = rows[members[parents]]
        low = index.find(keys[high] - codes[ranks[parents]] + codes[below])
        padding = [(0, 0), (0, -len(high) % _PIECE)]
        entries = triangles[:, ranks[parents], below]
        parts.append((np.pad(np.array([high, low], np.int32), padding), np.pad(entries, padding)))
    pairs, entries = (np.hstack(x).reshape(len(x[0]), -1, _PIECE) for x in zip(*parts, strict=True))
    return Interpolation(pairs[0], pairs[1], entries, diagonal)
