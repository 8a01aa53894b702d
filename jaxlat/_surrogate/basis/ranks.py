"""Ranks of factors, and downward closed sets of terms.

The factors of one coordinate are numbered by their *rank* 0, 1, 2, ... A polynomial's rank is its
degree. In a periodic coordinate the order is 1, cos 1, sin 1, cos 2, sin 2, ..., so the cosine of
degree l has the rank 2 l - 1 and the sine has 2 l.

A set of terms is *downward closed* if lowering any rank of any of its terms gives another of its
terms. `interpolation.py` needs such sets, and has a node for each rank up to a limit.
"""

from typing import NamedTuple

import numpy as np

from jaxlat._core.numerics.hashing import Index, hash_integers
from jaxlat._surrogate.basis.terms import (
    coordinate_of,
    degree_of,
    factor,
    is_sine,
    keys_of,
    sort_factors,
    trim_terms,
    union,
)
from jaxlat._surrogate.domain.chart import Chart

MAX_RANK = 128  # the highest that has a node, on a range or a period


def ranks_of(chart: Chart, factors: np.ndarray) -> np.ndarray:
    """Return the rank of each packed factor."""
    degrees = degree_of(factors)
    is_wave = chart.periodic[coordinate_of(factors)] & (degrees > 0)
    return np.where(is_wave, 2 * degrees - 1 + is_sine(factors), degrees)


def factors_of_rank(chart: Chart, coordinates: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Return the packed factors that have these ranks in these coordinates."""
    is_wave = chart.periodic[coordinates]
    degrees = np.where(is_wave, (ranks + 1) // 2, ranks)
    return factor(coordinates, degrees, is_wave & (ranks % 2 == 0))


def rank_table(chart: Chart, terms: np.ndarray) -> np.ndarray:
    """Return each term's rank in each coordinate, in a table of shape (terms, d)."""
    rows, slots = np.nonzero(terms)
    factors = terms[rows, slots]
    table = np.zeros((len(terms), chart.domain.dim), np.int16)
    table[rows, coordinate_of(factors)] = ranks_of(chart, factors)
    return table


def from_ranks(chart: Chart, table: np.ndarray) -> np.ndarray:
    """Return the terms that have this `rank_table`."""
    factors = factors_of_rank(chart, np.arange(table.shape[1]), table.astype(np.int64))
    return trim_terms(sort_factors(factors))


def _have_nodes(chart: Chart, terms: np.ndarray) -> np.ndarray:
    """Tell for each term whether all its ranks are low enough to have a node."""
    highest = np.where(chart.has_law, chart.polynomial_counts - 1, MAX_RANK)
    return (ranks_of(chart, terms) <= highest[coordinate_of(terms)]).all(axis=1)


class _LowerNeighbours(NamedTuple):
    """The terms that follow from lowering one rank by one, with an entry for each factor.

    Attributes:
        rows: The term whose factor is lowered.
        slots: The slot of that factor.
        factors: The factor that replaces it.
        keys: The key of the resulting term.
    """

    rows: np.ndarray
    slots: np.ndarray
    factors: np.ndarray
    keys: np.ndarray


def _find_lower_neighbours(chart: Chart, terms: np.ndarray) -> _LowerNeighbours:
    rows, slots = np.nonzero(terms)
    old = terms[rows, slots]
    new = factors_of_rank(chart, coordinate_of(old), ranks_of(chart, old) - 1)
    keys = keys_of(terms)[rows] - hash_integers(old) + hash_integers(new)
    return _LowerNeighbours(rows, slots, new, keys)


def downward_closure(chart: Chart, terms: np.ndarray, size: int) -> np.ndarray:
    """Return the least downward closed set that holds the first k terms, for the largest k.

    The set has at most `size` terms, and terms without a node are passed over.

    It is built in *shells* of equal total rank, from the highest down. A shell has the given terms
    of its total rank, and the lower neighbours of the shell above. Each member's *priority* is the
    index of the first given term that needs it. So the closure of the first k terms is the members
    whose priority is below k.
    """
    terms = terms[_have_nodes(chart, terms)]
    total_ranks = ranks_of(chart, terms).sum(axis=1)
    shell = terms[:0]
    priorities = np.zeros(0, np.int64)
    all_shells = []
    all_priorities = []
    for total_rank in range(total_ranks.max(), -1, -1):
        # The candidates are the lower neighbours, followed by the given terms.
        neighbours = _find_lower_neighbours(chart, shell)
        given = np.flatnonzero(total_ranks == total_rank)
        keys = np.append(neighbours.keys, keys_of(terms[given]))
        priorities = np.append(priorities[neighbours.rows], given)

        # Each distinct candidate keeps its best priority. One more than `size` shows an overflow.
        by_priority = np.argsort(priorities, kind="stable")
        _, first_copies = np.unique(keys[by_priority], return_index=True)
        kept = by_priority[np.sort(first_copies)[: size + 1]]
        kept_neighbours = kept[kept < len(neighbours.rows)]
        kept_given = priorities[kept[kept >= len(neighbours.rows)]]

        lowered = shell[neighbours.rows[kept_neighbours]]
        slots = neighbours.slots[kept_neighbours]
        lowered[np.arange(len(lowered)), slots] = neighbours.factors[kept_neighbours]
        shell = np.concatenate([lowered, terms[kept_given]])
        priorities = np.append(priorities[kept_neighbours], kept_given)
        all_shells.append(shell)
        all_priorities.append(priorities)

    closure = np.concatenate(all_shells)
    priorities = np.concatenate(all_priorities)
    if len(closure) > size:
        first_left_out = np.partition(priorities, size)[size]
        closure = closure[priorities < first_left_out]
    return union(closure)


def in_downward_closed_part(chart: Chart, terms: np.ndarray) -> np.ndarray:
    """Tell for each term whether it is in the largest downward closed subset that has nodes."""
    neighbours = _find_lower_neighbours(chart, terms)
    neighbour_rows = Index(keys_of(terms)).find(neighbours.keys)
    # A neighbour that is absent has the row -1, and so reads the extra entry.
    is_member = np.append(_have_nodes(chart, terms), False)
    while True:
        lacks_neighbour = is_member[neighbours.rows] & ~is_member[neighbour_rows]
        if not lacks_neighbour.any():
            return is_member[:-1]
        is_member[neighbours.rows[lacks_neighbour]] = False
