"""Moments and Sobol indices of y = h(z), for a sum of terms z and the inverse h of an output warp.

They come from the rule of `cubature.py`. The statistics of z are known exactly, so z serves as a
control variate: with the slope b of the regression of y on z,

    mean of y     = rule's mean of y     + b   (mean of z     - rule's mean of z),
    variance of y = rule's variance of y + b^2 (variance of z - rule's variance of z),

and likewise for each part of the variance. So the weaker the warp, the smaller the error.

The parts come from pairs of independent points A and B (Saltelli, 2002). Let D_j be the change in y
when A takes its coordinate j from B, and E_j the change when B takes it from A. Then

    first[j]     = -E[D_j E_j] / 2,
    total[j]     = E[D_j^2 + E_j^2] / 4,
    second[i, j] = E[D_i E_j + D_j E_i] / 2,

each over the variance. As these multiply changes, a small index has a small error. All functions
here take one real output, and measure y from the warp's `low` in units of its width.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat._core.arguments.groups import Membership
from jaxlat._core.numerics.columns import safe_divide
from jaxlat._core.tracing import loops
from jaxlat._surrogate.basis.evaluation import IndexedTerms, factor_table, multipliers, products
from jaxlat._surrogate.basis.output_warp import OutputWarp, unwarp_values
from jaxlat._surrogate.basis.terms import coordinate_of
from jaxlat._surrogate.domain.chart import Chart
from jaxlat._surrogate.domain.polynomials import count_table_rows
from jaxlat._surrogate.model.cubature import TILE_POINTS, Rule, place_points

# A pair of points costs several times as much as a point, and indices need fewer digits.
_PAIRS = 2**14


class Integrand(NamedTuple):
    """One output on the rule: z has these terms and coefficients, and y follows by the warp."""

    chart: Chart
    rule: Rule
    indexed: IndexedTerms
    coefficients: Array
    warp: OutputWarp

    def tabulate(self, starts: Array, side: int) -> tuple[Array, Array]:
        """Return the tables of factors and the weights of some tiles, at their points A or B."""

        def tabulate_tile(start: Array) -> tuple[Array, Array]:
            integers = start[side] ^ self.rule.offsets[:, side]
            u, weights = place_points(self.chart, integers, self.coefficients.dtype)
            return jnp.asarray(factor_table(self.chart, self.indexed, u)), weights

        return jax.vmap(tabulate_tile)(starts)

    @property
    def tiles_at_once(self) -> int:
        """The number of tiles whose tables fit in memory, with those of their pairs."""
        rows = max(len(self.indexed.factors), count_table_rows(self.chart, self.indexed.bits))
        fitting = max(loops.CHUNK // (2 * rows * TILE_POINTS), 1)
        return 2 ** int(np.log2(fitting))

    def z(self, table: Array) -> Array:
        """Sum the terms at the points of a table."""
        return self.coefficients @ products(table, self.indexed.factor_indices)

    def y(self, z: Array) -> Array:
        """Undo the output warp, for a range from 0 to 1."""
        unit = self.warp._replace(low=jnp.zeros((), z.dtype), high=jnp.ones((), z.dtype))
        return jnp.asarray(unwarp_values(z, unit))


class Moments(NamedTuple):
    """The rule's means and variances of y and z, and the slope b of the regression of y on z."""

    mean_y: Array
    mean_z: Array
    variance_y: Array
    variance_z: Array
    slope: Array

    def mean(self, exact_mean_z: Array) -> Array:
        """Return the mean of y, corrected by the control variate."""
        return self.mean_y + self.slope * (exact_mean_z - self.mean_z)

    def variance(self, exact_variance_z: Array) -> Array:
        """Return the variance of y, corrected by the control variate."""
        return self.variance_y + self.slope**2 * (exact_variance_z - self.variance_z)


def integrate_moments(integrand: Integrand) -> Moments:
    """Apply the whole rule to y and z."""

    def evaluate(starts: Array) -> tuple[Array, Array]:
        # Inside the loop over tiles, XLA would compute a factor again for every term that has it.
        tables, weights = integrand.tabulate(starts, 0)
        return lax.map(jax.checkpoint(integrand.z), tables), weights

    z, weights = loops.map_chunks(evaluate, integrand.rule.starts, integrand.tiles_at_once, axis=0)
    weights = weights.ravel() / weights.sum()

    def centre(values: Array) -> tuple[Array, Array]:
        offsets = values - values[0]  # exactly zero for a constant
        mean_offset = jnp.sum(weights * offsets)
        return values[0] + mean_offset, offsets - mean_offset

    mean_z, centred_z = centre(z.ravel())
    mean_y, centred_y = centre(integrand.y(z.ravel()))
    variance_z = jnp.sum(weights * centred_z**2)
    variance_y = jnp.sum(weights * centred_y**2)
    covariance = jnp.sum(weights * centred_y * centred_z)
    return Moments(mean_y, mean_z, variance_y, variance_z, safe_divide(covariance, variance_z))


def integrate_parts(
    integrand: Integrand,
    slope: Array,
    exact_parts_z: Array,
    pairs: np.ndarray,
    groups: Membership | None,
) -> Array:
    """Return the first-order parts of the variance of y, then its total parts and those of `pairs`.

    `exact_parts_z` has the same for z. Any `groups` take the place of the coordinates.
    """
    indexed = integrand.indexed
    dim = integrand.chart.domain.dim if groups is None else len(groups)

    def change_z(table: Array, other: Array) -> Array:
        coordinates = coordinate_of(indexed.factors)
        if groups is None:  # z is linear in the factors of one coordinate
            by_factor = multipliers(table, indexed.factor_indices, integrand.coefficients)
            return jax.ops.segment_sum(by_factor * (other - table), coordinates, dim)
        is_exchanged = jnp.asarray(groups)[:, coordinates, None]
        moved = lax.map(lambda mask: integrand.z(jnp.where(mask, other, table)), is_exchanged)
        return moved - integrand.z(table)

    def exchange(table: Array, other: Array) -> tuple[Array, Array]:
        """Return the changes (d, m) in y and z as each coordinate alone comes from `other`."""
        z_changes = change_z(table, other)
        z = integrand.z(table)
        y_changes = integrand.y(z + z_changes) - integrand.y(z)
        return jnp.where(z_changes == 0, z_changes, y_changes), z_changes  # rounding is no change

    @jax.checkpoint
    def exchange_in_tile(tables: Array) -> tuple[Array, Array]:
        return lax.map(lambda both: exchange(*both), (tables, tables[::-1]))

    def sum_parts(changes: Array, weights: Array) -> Array:
        at_a, at_b = jnp.moveaxis(changes, 0, 2).reshape(2, dim, -1)
        crossed = (at_a * weights) @ at_b.T
        first = -jnp.diagonal(crossed) / 2
        total = (at_a**2 + at_b**2) @ weights / 4
        second = (crossed + crossed.T)[pairs[:, 0], pairs[:, 1]] / 2
        return jnp.concatenate([first, total, second])

    def sum_chunk(starts: Array) -> tuple[Array, Array]:
        tables_a, weights_a = integrand.tabulate(starts, 0)
        tables_b, weights_b = integrand.tabulate(starts, 1)
        weights = (weights_a * weights_b).ravel()
        y_changes, z_changes = lax.map(exchange_in_tile, jnp.stack([tables_a, tables_b], axis=1))
        excess = sum_parts(y_changes, weights) - slope**2 * sum_parts(z_changes, weights)
        return excess, weights.sum()

    # Both counts are powers of two, so no chunk is padded.
    starts = integrand.rule.starts[: _PAIRS // TILE_POINTS]
    excess, total_weight = loops.sum_tiles(sum_chunk, starts, integrand.tiles_at_once)
    return excess / total_weight + slope**2 * exact_parts_z
