"""The matrix A of terms by weighted equations, stored if it is small and else made in tiles.

There is one equation for the value at each point. With gradients there are d further *kinds* of
equation, one for the derivative in each coordinate, and each kind follows the last as a block.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.tracing import loops
from jaxlat._surrogate.basis.evaluation import (
    IndexedTerms,
    Tables,
    derivative_table,
    products,
    tables,
)
from jaxlat._surrogate.basis.terms import coordinate_of
from jaxlat._surrogate.domain.chart import Chart

MAX_STORED = 2**24  # entries
_TILE = 2**20


class Observations(NamedTuple):
    """Clamped points u of shape (d, m), and weights (kinds, m). A weight of zero drops one."""

    chart: Chart
    reference: AnyArray
    weights: AnyArray

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.weights.size

    def tables(self, indexed: IndexedTerms) -> Tables:
        return tables(self.chart, indexed, self.reference, len(self.weights) > 1)

    def values_only(self, stride: int) -> "Observations":
        return Observations(self.chart, self.reference[:, ::stride], self.weights[:1, ::stride])

    def stored(self, indexed: IndexedTerms, both: Tables | None = None) -> "Stored":
        both = self.tables(indexed) if both is None else both
        xp = backend.namespace(indexed, both)
        values = products(both.values, indexed.factor_indices)
        values *= self.weights[0]
        if len(self.weights) == 1:
            return Stored(values)

        def block(_: None, row: AnyArray) -> tuple[None, AnyArray]:
            table, involved = derivative_table(indexed, both, row[0])
            return None, xp.where(
                involved[:, None], products(table, indexed.factor_indices) * row[1], 0
            )

        rows = xp.arange(len(self.reference), dtype=np.int32), self.weights[1:]
        blocks = xp.concatenate([values[None], backend.scan(block, None, rows)])
        return Stored(blocks.swapaxes(0, 1).reshape(len(indexed), -1))

    def matrix(self, indexed: IndexedTerms, both: Tables | None = None) -> "Stored | Tiled":
        if len(indexed) * self.count <= MAX_STORED:
            return self.stored(indexed, both)
        return self.tiled(indexed)

    def tiled(self, indexed: IndexedTerms) -> "Tiled":
        return (HostTiled if backend.on_host(self.reference, self.weights, indexed) else Tiled)(
            self, indexed
        )

    def sizes(
        self, indexed: IndexedTerms, shares: AnyArray, both: Tables | None = None
    ) -> tuple[AnyArray, AnyArray]:
        """About each term's sum of squares over the equations; and that with `shares` by kind.

        It takes the coordinates to be independent, and so needs only sums for the factors.
        """
        xp, few = backend.namespace(indexed, self.reference), self
        if both is None:
            stride = -(-self.reference.shape[1] // 256)
            few = self._replace(
                reference=self.reference[:, ::stride], weights=self.weights[:, ::stride]
            )
            both = few.tables(indexed)
        squares = few.weights**2
        total = xp.maximum(squares[0].sum(), 1e-30)
        means = xp.maximum(xp.einsum("fm,m->f", both.values**2, squares[0]) / total, 1e-6)
        sizes = xp.sum(self.weights[0] ** 2) * products(means, indexed.factor_indices)
        if both.slopes is None:
            return sizes, sizes * shares[0]
        kinds = coordinate_of(indexed.factors) + 1
        slopes = (both.slopes**2 * backend.take(squares, kinds)).sum(axis=1) / total / means
        plain, shared = (
            backend.sum_rows(backend.take(x, indexed.factor_indices))
            for x in (slopes, slopes * backend.take(shares, kinds))
        )
        return sizes * (1 + plain), sizes * (shares[0] + shared)


def probes_of(observations: Observations) -> Observations:
    """The values over which a mean square is that under the domain's law."""
    chart, reference = observations.chart, observations.reference
    reference = backend.namespace(reference, observations.weights).asarray(
        chart.probes.astype(reference.dtype)
    )
    return Observations(chart, reference, chart.weights(reference)[None])


class Stored(NamedTuple):
    values: AnyArray

    def analyse(self, y: AnyArray) -> AnyArray:
        """A y."""
        return backend.matmul(self.values, y)

    def synthesise(self, coefficients: AnyArray) -> AnyArray:
        """A^T c."""
        return backend.matmul(self.values.T, coefficients)

    def gram(self) -> AnyArray:
        """A A^T, of which the host fills only the lower triangle."""
        return backend.lower_gram(self.values)


def _pieces(x: Array, size: int, axis: int) -> Array:
    """Padded with zeros, and with the pieces of `axis` along a new first axis."""
    return jnp.moveaxis(loops.as_tiles(jnp.moveaxis(x, axis, 0), size), 1, axis + 1)


class Tiled:
    """The operations of `Stored`, in bounded memory."""

    def __init__(self, observations: Observations, indexed: IndexedTerms) -> None:
        self.observations, self.indexed = observations, indexed
        self.width = max(16, min(1024, loops.CHUNK // len(indexed.factors)))

    def _over_blocks(
        self, visit: Callable[..., Array], y: Array | None, total: Array | None
    ) -> Array:
        """``visit(values_of, y)`` for each kind and tile of points, summed onto any `total`."""
        chart, reference, weights = self.observations
        kinds, count = weights.shape
        y = jnp.zeros((kinds * count, 0), reference.dtype) if y is None else y
        whole = reference, weights, y.reshape(kinds, count, y.shape[1])

        def add(state: Array | None, result: Array) -> tuple[Array | None, Array | None]:
            return (None, result) if state is None else (state + result, None)

        def tile(
            state: Array | None, pieces: tuple[Array, ...]
        ) -> tuple[Array | None, Array | None]:
            both = tables(chart, self.indexed, pieces[0], kinds > 1)

            @jax.checkpoint
            def block(kind: Array, weight: Array, rows: Array) -> Array:
                def values_of(indexed: IndexedTerms) -> Array:
                    if kinds == 1:
                        return products(both.values, indexed.factor_indices) * weight
                    table, involved = derivative_table(indexed, both, kind - 1)
                    values = products(table, indexed.factor_indices) * weight
                    return jnp.where((involved | (kind == 0))[:, None], values, 0)

                return visit(values_of, rows)

            rows = jnp.arange(kinds, dtype=np.int32), *pieces[1:]
            return loops.scan(lambda inner, row: add(inner, block(*row)), state, rows)

        pieces = tuple(_pieces(jnp.asarray(x), self.width, 1) for x in whole)
        total, results = loops.scan(jax.checkpoint(tile), total, pieces)
        if results is None:
            return total
        return (
            results.swapaxes(0, 1)
            .reshape(kinds, -1, results.shape[-1])[:, :count]
            .reshape(kinds * count, -1)
        )

    def _part(self, factor_indices: Array) -> IndexedTerms:
        return self.indexed._replace(factor_indices=factor_indices.T)

    def analyse(self, y: AnyArray) -> AnyArray:
        def visit(values_of: Callable[[IndexedTerms], Array], rows: Array) -> Array:
            size = _TILE // 16 // len(rows)
            return loops.map_tiles(
                lambda p: values_of(self._part(p)) @ rows, self.indexed.factor_indices.T, size
            )

        return self._over_blocks(visit, y, jnp.zeros((len(self.indexed), y.shape[1]), y.dtype))

    def synthesise(self, coefficients: AnyArray) -> AnyArray:
        def visit(values_of: Callable[[IndexedTerms], Array], rows: Array) -> Array:
            def tile(part: tuple[Array, Array]) -> Array:
                return (part[1].T @ values_of(self._part(part[0]))).T

            return loops.sum_tiles(
                tile, (self.indexed.factor_indices.T, coefficients), _TILE // 16 // len(rows)
            )

        return self._over_blocks(visit, None, None)

    def gram(self) -> AnyArray:
        total = jnp.zeros((len(self.indexed),) * 2, self.observations.reference.dtype)
        return self._over_blocks(
            lambda values_of, _: backend.lower_gram(values_of(self.indexed)), None, total
        )


class HostTiled(Tiled):
    """Shapes are free here, so a derivative's block has only the terms that depend on it.

    The entries are rounded to `dtype`: float32 halves the time where few digits are needed.
    """

    def __init__(
        self, observations: Observations, indexed: IndexedTerms, dtype: type = np.float64
    ) -> None:
        super().__init__(observations, indexed)
        self.dtype = dtype

    def blocks(self, most: int) -> Iterator[tuple[np.ndarray, slice, np.ndarray]]:
        """At most `most` terms, a range of equations, and their part of the matrix."""
        chart, reference, weights = self.observations
        kinds, count = weights.shape
        for start in range(0, count, self.width):
            stop = min(start + self.width, count)
            both = tables(chart, self.indexed, reference[:, start:stop], kinds > 1)
            for kind in range(kinds):
                table, members = both.values, np.arange(len(self.indexed))
                if kind:
                    table, involved = derivative_table(self.indexed, both, kind - 1)
                    members = members[involved]
                table, row = (x.astype(self.dtype) for x in (table, weights[kind, start:stop]))
                for first in range(0, len(members), most):
                    some = members[first : first + most]
                    values = products(table, self.indexed.factor_indices[:, some])
                    values *= row
                    yield some, slice(kind * count + start, kind * count + stop), values

    def analyse(self, y: AnyArray) -> AnyArray:
        sums, y = np.zeros((len(self.indexed), y.shape[1])), y.astype(self.dtype, copy=False)
        for members, rows, values in self.blocks(256):
            sums[members] += backend.matmul(values, y[rows])
        return sums

    def synthesise(self, coefficients: AnyArray) -> AnyArray:
        y = np.zeros((self.observations.count, coefficients.shape[1]))
        for members, rows, values in self.blocks(256):
            y[rows] += backend.matmul(values.T, coefficients[members])
        return y

    def gram(self, first: int = 0) -> AnyArray:
        """The rows of its lower triangle from `first` on."""
        matrix: np.ndarray = np.zeros((len(self.indexed) - first, len(self.indexed)), self.dtype)
        for members, _, values in self.blocks(len(self.indexed)):
            if (start := np.searchsorted(members, first)) < len(members):
                whole = len(members) == len(self.indexed)
                new, rows = values[start:], members[start:] - first
                if start:
                    old = np.s_[:, :first] if whole else np.ix_(rows, members[:start])
                    matrix[old] += backend.matmul(new, values[:start].T)
                matrix[np.s_[:, first:] if whole else np.ix_(rows, members[start:])] += (
                    backend.lower_gram(new)
                )
        return matrix


def over_terms(
    function: Callable[[IndexedTerms, AnyArray], AnyArray],
    indexed: IndexedTerms,
    variances: AnyArray,
    rows: int,
) -> AnyArray:
    """The sum of ``function(part, its variances)`` over parts of the terms that suit so many rows.

    The function must give zero for variances of zero. Parts that have only those are skipped.
    """
    size = max(256, _TILE // rows)
    if len(indexed) <= 2 * size:
        return function(indexed, variances)
    if backend.on_host(indexed, variances):
        parts = (slice(first, first + size) for first in range(0, len(indexed), size))
        results = (function(indexed.part(part), variances[part]) for part in parts)
        return functools.reduce(functools.partial(jax.tree.map, np.add), results)

    def tile(part: tuple[Array, Array]) -> AnyArray:
        def compute() -> AnyArray:
            return function(indexed._replace(factor_indices=part[0].T), part[1])

        def skip() -> AnyArray:
            zero = 0 * part[1][0]  # it varies over a mesh as the result would
            return jax.tree.map(lambda x: jnp.full(x.shape, zero), jax.eval_shape(compute))

        return lax.cond(loops.batch_maximum(part[1].any().astype(np.int32)) > 0, compute, skip)

    return loops.sum_tiles(tile, (indexed.factor_indices.T, variances), size)
