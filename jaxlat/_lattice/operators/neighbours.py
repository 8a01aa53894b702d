"""A sparse approximate inverse of a circulant matrix restricted to a subsample.

Each point is regressed on the earlier points with which it is most correlated (Vecchia, 1988). The
scaled residuals are the rows of a sparse triangular G, and G^T G is near the inverse.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat._core import backend
from jaxlat._core.linalg.dense import cholesky, lower_solve
from jaxlat._core.linalg.iterative import Operator
from jaxlat._core.numerics import modular
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.modes import epsilon
from jaxlat._core.tracing.sizes import ceil_divide
from jaxlat._lattice.designs.lattice import Subsample, indices_of

# Neighbours of a point. More cost more to find than they save in iterations, by experiment.
_NEIGHBOURS = 48
# Lags are dealt into this many groups. Two of a point's neighbours seldom fall into one.
_GROUPS = 256
# Points are ordered by a priority of one byte, from 1 to this. Zero marks a lattice point that is
# not in the subsample. A point is "earlier" than those of lower priority.
_PRIORITIES = 255
# The entries of the blocks that are factorised at once, and the points that search at once.
_BLOCK_ENTRIES_PER_TILE = 16 * loops.TILE
_POINTS_PER_TILE = 1024


def sparse_inverse(design: Subsample, column: Array, diagonal: Array) -> Operator:
    """Return the product with G^T G, for the matrix M = [column[k - k']] + diagonal I.

    Let L L^T be the block of M on a point's neighbours and, last, the point itself. With the last
    unit vector e, the point's row of G is L^-T e on those members, and zero elsewhere.

    A repeated index counts once, and its copies get equal results.
    """
    n = design.lattice.n
    k = indices_of(design)
    rows = jnp.arange(len(k), dtype=np.int32)
    # Of the rows with the same lattice index, the first stands for them all.
    row_of_index = jnp.full(n, len(k), np.int32).at[k].min(rows)
    first_copy = row_of_index[k]
    priority = (1 + first_copy % _PRIORITIES).astype(np.uint8)
    neighbours, found = _find_earlier_neighbours(k, priority, column)
    # A block lists the rows of a point's neighbours, with -1 for none, and then its own.
    blocks = jnp.column_stack([jnp.where(found, row_of_index[neighbours], -1), first_copy])
    identity = jnp.eye(blocks.shape[1], dtype=column.dtype)
    diagonal = jnp.maximum(diagonal, 0) + math.sqrt(epsilon(column.dtype)) * column[0]

    def regress(block: Array) -> Array:
        members = k[block]
        present = block >= 0
        lags = modular.distance(modular.subtract(members[:, None], members, n), n)
        matrix = backend.take(column, lags) + diagonal * identity
        matrix = jnp.where(present[:, None] & present, matrix, identity)
        return jnp.asarray(lower_solve(cholesky(matrix), identity[-1], transposed=True))

    factor = loops.map_tiles(jax.vmap(regress), blocks, _BLOCK_ENTRIES_PER_TILE // identity.size)
    factor = jnp.where((first_copy == rows)[:, None], factor, 0)
    copies = jnp.zeros(len(k), column.dtype).at[first_copy].add(1)[first_copy]

    def apply(x: Array) -> Array:
        means = jnp.zeros_like(x).at[first_copy].add(x / copies)
        residuals = jnp.sum(factor * means[blocks], axis=1, keepdims=True)
        return jnp.zeros_like(x).at[blocks].add(factor * residuals)[first_copy] / copies

    return apply


def _find_earlier_neighbours(k: Array, priority: Array, column: Array) -> tuple[Array, Array]:
    """For each index, find indices of higher priority at the lags where |column| is largest.

    On a lattice all points have their neighbours at the same lags, so one ranking serves them all.
    The ranked lags are dealt into groups. A point keeps the best hit of each group, and then the
    best of those. The work is about n times the number of neighbours, in a table of one byte a
    lattice point.

    Returns:
        The neighbours' lattice indices, of shape (len(k), _NEIGHBOURS), and which were found.
    """
    n = len(column)
    # One lag in n / len(k) meets a point. Each has two signs, and half of the points are earlier.
    count = min(ceil_divide(_NEIGHBOURS * n, len(k)), (n - 1) // 2)
    positive_lags = 1 + backend.top_indices(jnp.abs(column[1 : (n + 1) // 2]), count)
    lags = jnp.stack([positive_lags, n - positive_lags], axis=1).ravel()
    # The lag zero that pads them finds nothing.
    dealt = jnp.pad(lags, (0, -len(lags) % _GROUPS)).reshape(-1, _GROUPS)
    ranks = jnp.arange(dealt.size, dtype=np.int32).reshape(dealt.shape)
    no_hit = dealt.size  # worse than every rank
    priority_of_index = jnp.zeros(n, np.uint8).at[k].set(priority)

    def best_ranks(points: tuple[Array, Array]) -> Array:
        indices, own_priority = points

        def visit(best: Array, one_of_each_group: tuple[Array, Array]) -> Array:
            lag, rank = one_of_each_group
            met = modular.add(indices, lag[:, None], n).astype(np.int32)
            is_earlier = backend.take(priority_of_index, met) > own_priority
            return jnp.minimum(best, jnp.where(is_earlier, rank[:, None], no_hit))

        start = jnp.full((_GROUPS, len(indices)), no_hit, np.int32)
        best = loops.fold(visit, start, (dealt, ranks)).T
        return jnp.take_along_axis(best, backend.top_indices(-best, _NEIGHBOURS), axis=1)

    best = loops.map_tiles(best_ranks, (k, priority), _POINTS_PER_TILE)
    found = best < no_hit
    return modular.add(k[:, None], lags[jnp.where(found, best, 0)], n), found
