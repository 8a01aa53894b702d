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
from jaxlat._lattice.designs.lattice import Subsample, indices_of

# Neighbours of a point. More cost more to find than they save in iterations, by experiment.
_NEIGHBOURS = 48
# Lags are dealt into this many groups. Two of a point's neighbours seldom fall into one.
_GROUPS = 256


def sparse_inverse(design: Subsample, column: Array, diagonal: Array) -> Operator:
    """For the matrix with the entries column[k - k'], plus `diagonal` times the identity.

    A repeated index counts once, and its copies get equal results.
    """
    n, k = design.lattice.n, indices_of(design)
    places = jnp.arange(len(k), dtype=np.int32)
    place_of = jnp.full(n, len(k), np.int32).at[k].min(places)
    own = place_of[k]
    neighbours, found = _earlier_neighbours(k, (1 + own % 255).astype(np.uint8), column)
    # A point is the last member of its own block.
    blocks = jnp.column_stack([jnp.where(found, place_of[neighbours], -1), own])
    identity = jnp.eye(blocks.shape[1], dtype=column.dtype)
    diagonal = jnp.maximum(diagonal, 0) + math.sqrt(epsilon(column.dtype)) * column[0]

    def row(block: Array) -> Array:
        members, present = k[block], block >= 0
        lags = modular.distance(modular.subtract(members[:, None], members, n), n)
        matrix = backend.take(column, lags) + diagonal * identity
        matrix = jnp.where(present[:, None] & present, matrix, identity)
        return lower_solve(cholesky(matrix), identity[-1], transposed=True)

    rows = loops.map_tiles(jax.vmap(row), blocks, 16 * loops.TILE // identity.size)
    rows = jnp.where((own == places)[:, None], rows, 0)
    copies = jnp.zeros(len(k), column.dtype).at[own].add(1)[own]

    def apply(x: Array) -> Array:
        means = jnp.zeros_like(x).at[own].add(x / copies)
        residuals = jnp.sum(rows * means[blocks], axis=1, keepdims=True)
        return jnp.zeros_like(x).at[blocks].add(rows * residuals)[own] / copies

    return apply


def _earlier_neighbours(k: Array, priority: Array, column: Array) -> tuple[Array, Array]:
    """For each index, those of higher priority at the lags where |column| is largest; and which of
    these slots are filled.

    On a lattice all points have their neighbours at the same lags, so one ranking serves them all.
    The work is about n times the number of neighbours, in a table of one byte a lattice point.
    """
    n = len(column)
    # One lag in n / len(k) meets a point. Each has two signs, and half of the points are earlier.
    count = min(-(-_NEIGHBOURS * n // len(k)), (n - 1) // 2)
    lags = 1 + backend.top_indices(jnp.abs(column[1 : (n + 1) // 2]), count)
    lags = jnp.stack([lags, n - lags], axis=1).ravel()
    # The lag zero that pads them finds nothing.
    dealt = jnp.pad(lags, (0, -len(lags) % _GROUPS)).reshape(-1, _GROUPS)
    ranks = jnp.arange(dealt.size, dtype=np.int32).reshape(dealt.shape)
    priority_of = jnp.zeros(n, np.uint8).at[k].set(priority)

    def best_ranks(points: tuple[Array, Array]) -> Array:
        def visit(best: Array, group: tuple[Array, Array]) -> Array:
            met = modular.add(points[0], group[0][:, None], n).astype(np.int32)
            earlier = backend.take(priority_of, met) > points[1]
            return jnp.minimum(best, jnp.where(earlier, group[1][:, None], dealt.size))

        none = jnp.full((_GROUPS, len(points[0])), dealt.size, np.int32)
        best = loops.fold(visit, none, (dealt, ranks)).T
        return jnp.take_along_axis(best, backend.top_indices(-best, _NEIGHBOURS), axis=1)

    best = loops.map_tiles(best_ranks, (k, priority), 1024)
    found = best < dealt.size
    return modular.add(k[:, None], lags[jnp.where(found, best, 0)], n), found
