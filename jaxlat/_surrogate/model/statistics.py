"""Moments and Sobol indices under the domain's law, as functions of the coefficients.

Chebyshev polynomials are not orthogonal under the uniform law, so each is first written in ones
that are: Legendre's, unless the range is bent. Every statistic is then a sum of squared
coefficients (Sudret, 2008).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxlat._core.numerics.columns import magnitude, safe_divide
from jaxlat._core.numerics.hashing import Frozen
from jaxlat._core.numerics.ragged import expand
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.modes import compiled, default_float, to_device
from jaxlat._core.tracing.pytree import Pytree, static
from jaxlat._core.tracing.sharding import Layout, over_functions
from jaxlat._surrogate.basis.basis import Terms
from jaxlat._surrogate.basis.input_warp import orthonormal_table
from jaxlat._surrogate.basis.terms import coordinate_of, degree_of, factor, keys_of, order_of
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.domain.domains import Domain


class SobolIndices(Pytree):
    """Shares of the variance: of each coordinate alone, of each in all, and of each pair alone.

    `first` and `total` have shape (d, *out), and `second` has shape (d, d, *out).
    """

    first: PyTree[Float[Array, " d *_out"]]
    total: PyTree[Float[Array, " d *_out"]]
    # The shares of the pairs that occur, and their coordinates with the rank of each output.
    _shares: PyTree
    _pairs: Frozen | None = static()

    @property
    def second(self) -> PyTree[Float[Array, "d d *_out"]]:
        """Entry (i, j) is due to i and j together, and to neither alone. The diagonal is zero."""
        if self._pairs is None:
            raise ValueError(
                "these indices were stored without `second`: call sobol() on their surrogate"
            )
        pairs, ranks = self._pairs.value
        firsts, structure = jax.tree.flatten(self.first)
        parts = zip(jax.tree.leaves(self._shares), firsts, ranks, strict=True)
        squares = [
            _symmetric(shares, to_device(pairs), first.shape[-1 - rank], first.ndim - 1 - rank)
            for shares, first, rank in parts
        ]
        return jax.tree.unflatten(structure, squares)

    def __repr__(self) -> str:
        return super().__repr__().partition(", _shares=")[0] + ")"


@compiled("dim", "axis")
def _symmetric(shares: Array, pairs: Array, dim: int, axis: int) -> Array:
    places = jnp.full((dim, dim), len(pairs), np.int32)
    numbers = jnp.arange(len(pairs), dtype=np.int32)
    places = (
        places.at[pairs[:, 0], pairs[:, 1]].set(numbers).at[pairs[:, 1], pairs[:, 0]].set(numbers)
    )
    padding = [(0, int(i == axis)) for i in range(shares.ndim)]
    return jnp.take(jnp.pad(shares, padding), places, axis=axis)


def _legendre_table(highest: int) -> np.ndarray:
    """Row l holds sqrt(2) T_l in the orthonormal Legendre polynomials; row 0 holds 1."""
    k = np.arange(1, highest + 1)
    coupling = k / np.sqrt(4.0 * k * k - 1)
    table = np.zeros((highest + 1, highest + 1))
    table[0, 0] = 1
    for level in range(highest):
        times_u = np.append(0, coupling * table[level, :-1])
        times_u[:-1] += coupling * table[level, 1:]
        table[level + 1] = 2 * times_u - table[level - 1] if level else times_u
    table[1:] *= 2**0.5
    return table


class Expansion(NamedTuple):
    """Orthonormal term targets[i] has weights[i] times the coefficient of term sources[i]."""

    terms: np.ndarray
    targets: np.ndarray
    sources: np.ndarray
    weights: np.ndarray


def expansion(domain: Domain, basis: Terms) -> Expansion:
    ranged, terms, input_warp = chart_of(domain).ranged, basis.value, basis.input_warp
    highest = np.max(degree_of(terms) * ranged[coordinate_of(terms)])
    if input_warp is None:  # one table serves all, and it keeps even and odd levels apart
        tables, which, stride = _legendre_table(highest)[None], np.zeros(domain.dim, int), 2
    else:
        tables = np.stack([orthonormal_table(highest, *bend) for bend in input_warp.T])
        which, stride = np.arange(domain.dim), 1
    sources, weights = np.arange(len(terms)), np.ones(len(terms))
    for slot in range(terms.shape[1]):
        levels = degree_of(terms[:, slot]) * ranged[coordinate_of(terms[:, slot])]
        parents, steps = expand(levels // stride + 1)
        terms, sources, levels = terms[parents], sources[parents], levels[parents]
        coordinates, lower = coordinate_of(terms[:, slot]), levels - stride * steps
        weights = weights[parents] * tables[which[coordinates], levels, lower]
        terms[:, slot] = np.where(levels > 0, factor(coordinates, lower, 0), terms[:, slot])
    _, first, targets = np.unique(keys_of(terms), return_index=True, return_inverse=True)
    return Expansion(-np.sort(-terms[first], axis=1), targets, sources, weights)


class Sums(Pytree):
    """Each term's mean; an `Expansion`; and which squares add to which of `count` statistics.

    The statistics are the variance, then d first-order parts, d total ones, and those of `pairs`.
    """

    means: Array
    expansion: tuple[Array, Array, Array]
    squares: Array
    statistics: Array
    sizes: tuple[int, int] = static()  # of the orthonormal terms, and of the statistics
    pairs: Frozen = static()


def sums_for(domain: Domain, terms: Terms) -> Sums:
    return to_device(_host_sums(domain, terms, default_float()))


@functools.lru_cache(maxsize=8)
def _host_sums(domain: Domain, basis: Terms, dtype: np.dtype) -> Sums:
    terms, targets, sources, weights = expansion(domain, basis)
    orders, (rows, slots), dim = order_of(terms), np.nonzero(terms), domain.dim
    means = np.bincount(sources, weights * (orders[targets] == 0), len(basis))
    varying, single, double = (
        np.flatnonzero(kind) for kind in (orders > 0, orders == 1, orders == 2)
    )
    pairs, which = np.unique(
        coordinate_of(terms[double, :2]).reshape(-1, 2), axis=0, return_inverse=True
    )
    squares = np.concatenate([varying, single, rows, double])
    statistics = np.concatenate(
        [
            0 * varying,
            1 + coordinate_of(terms[single, 0]),
            1 + dim + coordinate_of(terms[rows, slots]),
            1 + 2 * dim + which.ravel(),
        ]
    )
    arrays: Any = targets.astype(np.int32), sources.astype(np.int32), weights.astype(dtype)
    vectors: Any = means.astype(dtype), squares.astype(np.int32), statistics.astype(np.int32)
    sizes = len(terms), 1 + 2 * dim + len(pairs)
    return Sums(vectors[0], arrays, vectors[1], vectors[2], sizes, Frozen(pairs.astype(np.int32)))


@compiled()
def mean(means: Array, coefficients: Array) -> Array:
    return jnp.tensordot(means.astype(coefficients.dtype), coefficients, 1)


class Spread(NamedTuple):
    """The variance is `relative` times the square of `scale`. The rest are shares of it."""

    variance: Array
    scale: Array
    relative: Array
    first: Array
    total: Array
    pairs: Array


@compiled("dim", "layout")
def spread(sums: Sums, coefficients: Array, dim: int, layout: Layout) -> Spread:
    def local(sums: Sums, share: Array) -> Array:
        targets, sources, weights = jax.lax.optimization_barrier(sums.expansion)

        def chunk(columns: Array) -> Array:
            columns = columns.at[0].set(0)
            scale = magnitude(columns, axis=0)
            parts = weights.astype(scale.dtype)[:, None] * (columns / scale)[sources]
            converted = jax.ops.segment_sum(parts, targets, sums.sizes[0])
            squares = jnp.real(converted * jnp.conj(converted))[sums.squares]
            return jnp.vstack([scale, jax.ops.segment_sum(squares, sums.statistics, sums.sizes[1])])

        size = loops.CHUNK // max(len(sources), len(sums.squares))
        rows = loops.map_chunks(chunk, share.reshape(len(share), -1), size, axis=1)
        return rows.reshape(len(rows), *share.shape[1:])

    rows = over_functions(local, layout, sums, coefficients)
    scale, relative, shares = rows[0], rows[1], safe_divide(rows[2:], rows[1])
    variance = relative * scale * scale
    variance = jnp.where(
        (relative > 0) & (variance < np.finfo(scale.dtype).tiny), jnp.nan, variance
    )
    return Spread(variance, scale, relative, shares[:dim], shares[dim : 2 * dim], shares[2 * dim :])
