"""Surrogates whose outputs each have their own warps, and so are evaluated one output at a time.

An input warp may be static, as `fit` learns it, or a leaf. Here both are arrays, and are used
alike. An output warp occurs here only if it is a leaf, as any other is folded into the terms.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxlat._core.tracing.batching import shared_call
from jaxlat._surrogate.basis.basis import BasisRecord, input_warp_on_device
from jaxlat._surrogate.basis.evaluation import IndexedTerms


class WarpedSum(NamedTuple):
    """Sums of terms at warped inputs. Each array has one axis, and then those of the outputs.

    Attributes:
        coefficients: Of shape (size, *out).
        skew, stretch: The input warps, of shape (d, *out).
        output_warp: Of shape (4, *out), or None if the sums are the values themselves.
    """

    coefficients: Array
    skew: Array
    stretch: Array
    output_warp: Array | None

    def terms(self, unwarped: IndexedTerms) -> IndexedTerms:
        """Put the terms under the input warp of one output."""
        return unwarped.with_warp(jnp.stack([self.skew, self.stretch]))


class OwnWarps(NamedTuple):
    """The warps of a surrogate, of shapes (2, d, *out) and (4, *out). `out` may be () for all."""

    input_warp: Array
    output_warp: Array | None

    def spread_over(self, coefficients: Array) -> WarpedSum:
        """Give each output its warps, in the precision and with the sharding of `coefficients`."""
        zeros = jnp.where(False, coefficients[:1].real, 0)  # `zeros_like` may drop the sharding

        def spread(rows: Array) -> Array:
            rows = jnp.expand_dims(rows, range(rows.ndim, zeros.ndim))
            return rows.astype(zeros.dtype) + zeros

        skew, stretch = self.input_warp
        return WarpedSum(coefficients, *jax.tree.map(spread, (skew, stretch, self.output_warp)))


def own_warps(record: BasisRecord, coefficients: Array) -> OwnWarps | None:
    """Return the warps of one surrogate, or None if one static input warp, or none, serves all."""
    if record.warps is None and not record.terms.warp_shape:
        return None
    input_warp = input_warp_on_device(record)
    assert input_warp is not None
    if input_warp.shape[2:] not in [(), coefficients.shape[1:]]:
        raise ValueError(
            f"the basis has warps for outputs of shape {input_warp.shape[2:]}, but the "
            f"coefficients are for outputs of shape {coefficients.shape[1:]}"
        )
    return OwnWarps(input_warp, None if record.warps is None else record.warps.values)


def map_outputs(
    function: Callable[[PyTree, WarpedSum], Array], shared: PyTree, sums: WarpedSum, at_once: int
) -> Array:
    """Compute ``function(shared, one output)`` for all outputs, whose axes come last in the result.

    At most `at_once` outputs are computed together. That also holds for the members of a stack, or
    of a caller's ``vmap``, as they have no table of factors in common either.
    """

    def call(one: WarpedSum) -> Array:
        return shared_call(
            lambda _, own, common: function(common, own), one, shared, max(at_once, 1)
        )

    mapped: Callable[[WarpedSum], Array] = call
    for _ in sums.skew.shape[1:]:
        mapped = jax.vmap(mapped, in_axes=-1, out_axes=-1)
    return mapped(sums)
