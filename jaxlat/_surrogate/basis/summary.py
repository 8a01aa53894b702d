"""What a prior says about each input, in a form that a user can read."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxlat._core.numerics.columns import along_rows, magnitude, safe_divide
from jaxlat._core.tracing.modes import compiled
from jaxlat._core.tracing.pytree import Pytree
from jaxlat._core.tracing.sharding import Layout, over_functions
from jaxlat._surrogate.basis.evaluation import IndexedTerms
from jaxlat._surrogate.basis.input_warp import unwarp_inputs
from jaxlat._surrogate.basis.terms import coordinate_of
from jaxlat._surrogate.domain.chart import Chart, chart_of
from jaxlat._surrogate.domain.domains import Domain

QUARTERS = np.array([0.25, 0.5, 0.75])


class InputSummary(Pytree):
    """The `weights` (d, *out) and the `quartiles` (3, d, *out) that `Basis.by_input` describes."""

    weights: Float[Array, "*_d_and_out"]
    quartiles: Float[Array, "*_three_d_and_out"]


@compiled("domain", "layout")
def summarise_inputs(
    indexed: IndexedTerms,
    variances: Array,
    input_warp: Array | None,
    domain: Domain,
    layout: Layout,
) -> InputSummary:
    """Summarise variances (size, *out) that are sharded as `layout`, and an input warp or None.

    Where only one of the two is each output's own, the other serves all outputs.
    """
    weights = over_functions(functools.partial(_weigh, domain.dim), layout, indexed, variances)
    if input_warp is None:
        input_warp = jnp.zeros((2, domain.dim))
    quartiles = _find_quartiles(chart_of(domain), input_warp.astype(variances.dtype))
    output_ndim = max(weights.ndim - 1, quartiles.ndim - 2)
    weights = jnp.expand_dims(weights, range(weights.ndim, 1 + output_ndim))
    quartiles = jnp.expand_dims(quartiles, range(quartiles.ndim, 2 + output_ndim))
    return InputSummary(weights + jnp.zeros_like(quartiles[0]), quartiles + jnp.zeros_like(weights))


def _weigh(dim: int, indexed: IndexedTerms, variances: Array) -> Array:
    """Return, for each coordinate, the fraction of the variance in the terms that depend on it."""
    variances = variances.at[0].set(0)  # the constant is never shrunk, whatever its variance
    variances = variances / magnitude(variances, axis=0)
    factors = jnp.asarray(indexed.factors)[indexed.factor_indices]
    coordinates = jnp.where(factors == 0, dim, coordinate_of(factors))  # dim is dropped
    by_slot = [jax.ops.segment_sum(variances, slot, dim) for slot in coordinates]
    return safe_divide(jnp.stack(by_slot).sum(axis=0), variances.sum(axis=0))


def _find_quartiles(chart: Chart, input_warp: Array) -> Array:
    """Return the points of each range that its warp takes to 1/4, 1/2 and 3/4 of the way."""
    from scipy.special import ndtri

    skew, stretch = input_warp
    unwarped = chart.origin + QUARTERS[:, None] * chart.width
    for j, law in chart.laws.items():
        unwarped[:, j] = law.at_scores(ndtri(QUARTERS))
    unwarped = unwarped.reshape(unwarped.shape + (1,) * (skew.ndim - 1)).astype(skew.dtype)

    v = along_rows(2 * QUARTERS - 1, unwarped).astype(skew.dtype)
    half_widths = along_rows(np.where(chart.ranged, chart.width / 2, 0), skew).astype(skew.dtype)
    return unwarped + half_widths * (unwarp_inputs(v, skew, stretch) - v)
