"""Weighted observations, their design matrix, and the choice of how much of it is held at once.

Observations come in *blocks* of m, one for each point. Block 0 holds the values. With gradients,
block 1 + j holds the derivatives in the reference coordinate u_j. The design matrix A has a row for
each term t and a column for each observation, and includes the row weights w:

    A[t, i]             = w[0, i] t(u_i),
    A[t, (1 + j) m + i] = w[1 + j, i] (dt / du_j)(u_i).

So A^T c are the weighted observations of the function with the coefficients c. `stored.py` holds A
as one array, and `tiled.py` computes it in pieces. Both offer the same three products:

    analyse(y)       A y, for y of shape (observations, columns)
    synthesise(c)    A^T c, for coefficients c of shape (terms, columns)
    gram()           A A^T, of which the host fills only the lower triangle
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.sizes import ceil_divide
from jaxlat._surrogate.basis.evaluation import IndexedTerms, Tables, products, tables
from jaxlat._surrogate.basis.stored import Stored, store_matrix
from jaxlat._surrogate.basis.terms import coordinate_of
from jaxlat._surrogate.basis.tiled import HostTiled, JaxTiled, Tiled
from jaxlat._surrogate.domain.chart import Chart
from jaxlat._surrogate.domain.density import place_probes, weigh_values

MAX_STORED = 2**24  # the entries of the largest matrix that is stored: 128 MB in float64
_TILE = 2**20  # the entries of a part in `sum_over_terms`
_LEAST_PART_TERMS = 256
# A product with a few columns uses each entry only briefly, so its parts are this much smaller.
_PRODUCT_TILE_DIVISOR = 16

# `Observations.sizes` averages over about so many points. Its floors keep quotients finite where
# all weights are zero, or where a factor vanishes at all of those points.
_POINTS_FOR_SIZES = 256
_LEAST_TOTAL_WEIGHT = 1e-30
_LEAST_MEAN_SQUARE = 1e-6

Tree = TypeVar("Tree")


class Observations(NamedTuple):
    """Where a function was observed, and with which weights. The observed numbers are kept apart.

    Attributes:
        chart: The reference coordinates of the domain.
        reference: The points in those coordinates, already clamped, of shape (d, m).
        weights: The row weights, of shape (blocks, m). A weight of zero drops an observation.
    """

    chart: Chart
    reference: AnyArray
    weights: AnyArray

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of observations in all blocks, with those of weight zero."""
        return self.weights.size

    def tables(self, indexed: IndexedTerms) -> Tables:
        """Evaluate the factors at the points, and their derivatives if those were observed."""
        return tables(self.chart, indexed, self.reference, with_derivatives=len(self.weights) > 1)

    def values_only(self, stride: int) -> "Observations":
        """Keep the value at every `stride`-th point, and no derivatives."""
        return Observations(self.chart, self.reference[:, ::stride], self.weights[:1, ::stride])

    def matrix(self, indexed: IndexedTerms, factor_tables: Tables | None = None) -> Stored | Tiled:
        """Return the design matrix, stored if it has at most `MAX_STORED` entries, else tiled."""
        if len(indexed) * self.count <= MAX_STORED:
            return self.stored(indexed, factor_tables)
        return self.tiled(indexed)

    def stored(self, indexed: IndexedTerms, factor_tables: Tables | None = None) -> Stored:
        """Compute the whole design matrix, from the result of `tables` if the caller has it."""
        if factor_tables is None:
            factor_tables = self.tables(indexed)
        return store_matrix(indexed, factor_tables, self.weights)

    def tiled(self, indexed: IndexedTerms) -> Tiled:
        """Return the design matrix in bounded memory, for the back end that holds the arrays."""
        if backend.on_host(self.reference, self.weights, indexed):
            return HostTiled(self, indexed)
        return JaxTiled(self, indexed, entries_at_once=_TILE // _PRODUCT_TILE_DIVISOR)

    def sizes(
        self, indexed: IndexedTerms, block_scales: AnyArray, factor_tables: Tables | None = None
    ) -> tuple[AnyArray, AnyArray]:
        """Estimate the squared norm of each row of the design matrix, without forming it.

        The coordinates are taken to be independent, so that the mean square of a term is the
        product of those of its factors. For a factor f in the coordinate j, let

            M_f = sum_i (w[0, i] f(u_i))^2 / W,         W = sum_i w[0, i]^2,
            R_f = sum_i (w[1 + j, i] f'(u_i))^2 / (W M_f).

        A term then has about S = W prod_f M_f in the block of values, and S R_f in that of u_j.

        Args:
            indexed: The terms.
            block_scales: A multiplier b for each block's squares, such as its noise variance.
            factor_tables: The result of `tables`. Without it, the sums use a few of the points.

        Returns:
            For each term, S (1 + sum_f R_f) and S (b[0] + sum_f b[1 + j] R_f).
        """
        xp = backend.namespace(indexed, self.reference)
        sample = self
        if factor_tables is None:
            stride = ceil_divide(self.reference.shape[1], _POINTS_FOR_SIZES)
            sample = Observations(
                self.chart, self.reference[:, ::stride], self.weights[:, ::stride]
            )
            factor_tables = sample.tables(indexed)

        squared_weights = sample.weights**2
        total_weight = xp.maximum(squared_weights[0].sum(), _LEAST_TOTAL_WEIGHT)
        sums_of_squares = xp.einsum("fm,m->f", factor_tables.values**2, squared_weights[0])
        mean_squares = xp.maximum(sums_of_squares / total_weight, _LEAST_MEAN_SQUARE)
        value_sizes = xp.sum(self.weights[0] ** 2) * products(mean_squares, indexed.factor_indices)
        if factor_tables.derivatives is None:
            return value_sizes, value_sizes * block_scales[0]

        def sum_over_factors(per_factor: AnyArray) -> AnyArray:
            return backend.sum_rows(backend.take(per_factor, indexed.factor_indices))

        blocks = coordinate_of(indexed.factors) + 1
        derivative_squares = factor_tables.derivatives**2 * backend.take(squared_weights, blocks)
        ratios = derivative_squares.sum(axis=1) / total_weight / mean_squares
        scaled_ratios = ratios * backend.take(block_scales, blocks)
        ratio_sums = sum_over_factors(ratios)
        scaled_ratio_sums = sum_over_factors(scaled_ratios)
        return value_sizes * (1 + ratio_sums), value_sizes * (block_scales[0] + scaled_ratio_sums)


def probes_of(observations: Observations) -> Observations:
    """Return weighted values at fixed points, whose mean square is that under the domain's law.

    They have the dtype and the back end of `observations`.
    """
    chart = observations.chart
    xp = backend.namespace(observations.reference, observations.weights)
    reference = xp.asarray(place_probes(chart).astype(observations.reference.dtype))
    return Observations(chart, reference, weigh_values(chart, reference)[None])


def sum_over_terms(
    function: Callable[[IndexedTerms, AnyArray], Tree],
    indexed: IndexedTerms,
    variances: AnyArray,
    observation_count: int,
) -> Tree:
    """Sum ``function(part, its variances)`` over parts of the terms, such as for A^T V A.

    The parts are small enough for the function to store their matrix for so many observations. It
    may return a tree of arrays, and must give zeros where all the variances are zero.
    """
    size = max(_LEAST_PART_TERMS, _TILE // observation_count)
    if len(indexed) <= 2 * size:
        return function(indexed, variances)
    if backend.on_host(indexed, variances):
        return _sum_parts_on_host(function, indexed, variances, size)
    return _sum_parts_in_jax(function, indexed, variances, size)


def _sum_parts_on_host(
    function: Callable[[IndexedTerms, AnyArray], Tree],
    indexed: IndexedTerms,
    variances: AnyArray,
    size: int,
) -> Tree:
    """Compute `sum_over_terms` in a Python loop over parts of `size` terms."""
    parts = (slice(start, start + size) for start in range(0, len(indexed), size))
    results = (function(indexed.part(part), variances[part]) for part in parts)
    return functools.reduce(lambda total, result: jax.tree.map(np.add, total, result), results)


def _sum_parts_in_jax(
    function: Callable[[IndexedTerms, AnyArray], Tree],
    indexed: IndexedTerms,
    variances: AnyArray,
    size: int,
) -> Tree:
    """Compute `sum_over_terms` in a traced loop, which skips parts whose variances are all zero."""

    def over_part(part: tuple[Array, Array]) -> Tree:
        factor_indices, own_variances = part

        def compute() -> Tree:
            return function(indexed.with_indices(factor_indices.T), own_variances)

        def skip() -> Tree:
            zero = 0 * own_variances[0]  # it varies over a mesh as the result would
            return jax.tree.map(lambda x: jnp.full(x.shape, zero), jax.eval_shape(compute))

        is_needed = loops.batch_maximum(own_variances.any().astype(np.int32)) > 0
        return lax.cond(is_needed, compute, skip)

    return loops.sum_tiles(over_part, (indexed.factor_indices.T, variances), size)
