"""A surrogate's values g(x) = sum_t c_t t(x), at any number of points in bounded memory.

The work is cut three times. Each device takes a *shard* of the points or of the outputs. A shard's
points are taken in *chunks*, whose tables of factors fit in memory. A chunk is multiplied out in
*tiles*, whose terms' values fit in cache. Outputs that have their own warps go through the last two
steps one by one, or several at a time if the points are few.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics.columns import from_columns, to_columns
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.batching import call_at_points
from jaxlat._core.tracing.modes import compiled
from jaxlat._core.tracing.sharding import Layout, over_points_and_functions
from jaxlat._surrogate.basis.evaluation import factor_table
from jaxlat._surrogate.basis.halves import Halves
from jaxlat._surrogate.basis.output_warp import OutputWarp, predict_values
from jaxlat._surrogate.domain.chart import Chart, chart_of
from jaxlat._surrogate.domain.domains import Domain
from jaxlat._surrogate.domain.polynomials import count_table_rows
from jaxlat._surrogate.model.outputs import Outputs, unpack_outputs
from jaxlat._surrogate.model.warped import OwnWarps, WarpedSum, map_outputs

# A tile has about so many values of terms, but enough points to fill vector registers.
_TILE_ENTRIES = 4 * loops.TILE
_LEAST_TILE_POINTS = 32
# Each tile reads all coefficients. To repay that, it has a point for each column, up to so many.
_MOST_POINTS_FOR_COLUMNS = 512


@compiled("domain", "is_reference", "outputs", "layouts")
def predict(
    halves: Halves,
    x: Array,
    coefficients: Array,
    warps: OwnWarps | None,
    domain: Domain,
    is_reference: bool,
    outputs: Outputs | None,
    layouts: tuple[Layout, Layout],
) -> PyTree:
    """Evaluate a surrogate.

    Args:
        halves: Its terms.
        x: Points, of shape (..., d).
        coefficients: Of shape (terms, *out).
        warps: The warps that are not part of `halves`, or None.
        domain: The domain of the terms.
        is_reference: Whether `x` is in reference coordinates already, and not in the domain's own.
        outputs: How to unpack the outputs, if they are a pytree.
        layouts: How the points and the coefficients are sharded.

    Returns:
        An array of shape (..., *out), or a pytree of them.
    """
    # Without the barrier, XLA spends seconds folding gathers of constants.
    halves = lax.optimization_barrier(halves)
    chart = chart_of(domain)
    output_count = math.prod(coefficients.shape[1:])
    entries = len(coefficients) + output_count
    rows: PyTree
    if warps is None:
        rows = coefficients
        predict_shard = functools.partial(_predict_shard, chart, is_reference)
    else:
        rows = warps.spread_over(coefficients)
        are_shared = warps.input_warp.shape[2:] == ()
        predict_shard = functools.partial(_predict_warped_shard, chart, is_reference, are_shared)
        if not are_shared:
            entries *= output_count
    evaluate = functools.partial(call_at_points, predict_shard, entries)
    values = over_points_and_functions(evaluate, layouts, halves, x, rows)
    return unpack_outputs(outputs, values)


def _predict_warped_shard(
    chart: Chart,
    is_reference: bool,
    are_shared: bool,
    unwarped: Halves,
    x: Array,
    sums: WarpedSum,
) -> Array:
    """Evaluate one shard of outputs through their warps, which may all be the same."""

    def predict_output(shared: tuple[Halves, Array], own: WarpedSum) -> Array:
        unwarped, x = shared
        halves = unwarped._replace(indexed=own.terms(unwarped.indexed))
        z = _predict_shard(chart, is_reference, halves, x, own.coefficients)
        if own.output_warp is None:
            return z
        return jnp.asarray(predict_values(z, OutputWarp.from_array(own.output_warp)))

    if are_shared:  # the outputs then count as one, and have one table of factors
        first = jax.tree.map(lambda rows: rows.reshape(len(rows), -1)[:, 0], sums)
        sums = first._replace(coefficients=sums.coefficients)
    entries = len(sums.coefficients) * max(x.size // chart.domain.dim, 1)
    return map_outputs(predict_output, (unwarped, x), sums, _TILE_ENTRIES // entries)


def _predict_shard(
    chart: Chart, is_reference: bool, halves: Halves, x: Array, coefficients: Array
) -> Array:
    """Evaluate one shard of the coefficients at one shard of the points."""
    indexed = halves.indexed
    columns = to_columns(coefficients)
    term_count, column_count = columns.shape
    tile_points = max(
        _LEAST_TILE_POINTS,
        _TILE_ENTRIES // term_count,
        min(column_count, _MOST_POINTS_FOR_COLUMNS),
    )

    def tabulate_factors(points: Array) -> AnyArray:
        points = points.astype(jnp.result_type(points, columns))
        reference = points if is_reference else chart.to_reference(points)
        return factor_table(chart, indexed, chart.clamp(reference).T)

    def predict_tile(table: Array) -> Array:
        return (columns.T @ halves.evaluate(table)).T

    def predict_chunk(points: Array) -> Array:
        # Inside the loop over tiles, XLA would compute a factor again for every term that has it.
        tables = jax.vmap(tabulate_factors)(loops.as_tiles(points, tile_points))
        if len(tables) == 1:  # a loop makes a gradient of 50 outputs at one point 14% slower
            padded = predict_tile(tables[0])
        else:
            padded = lax.map(jax.checkpoint(predict_tile), tables).reshape(-1, column_count)
        return from_columns(padded[: len(points)], coefficients)

    numbers_per_point = max(
        count_table_rows(chart, indexed.bits), len(indexed.factors), column_count
    )
    points = x.reshape(-1, chart.domain.dim)
    values = loops.map_chunks(predict_chunk, points, loops.CHUNK // numbers_per_point, axis=0)
    return values.reshape(*x.shape[:-1], *coefficients.shape[1:])
