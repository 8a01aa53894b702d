"""An output warp of a given shape, between the extremes of the values that it warps."""

import jax.numpy as jnp
from jax import Array

from jaxlat._core.backend import AnyArray
from jaxlat._surrogate.basis.output_warp import (
    OutputWarp,
    WarpedValues,
    spanning_warp,
    warp_values,
)


def warp_own_range(
    y: Array, present: Array, skew: AnyArray, stretch: AnyArray, wanted: AnyArray | bool = True
) -> tuple[OutputWarp, WarpedValues]:
    """Warp right sides (blocks, m, columns), and return the warp too.

    Values within its range never meet a pole. Where the values are all equal, or no warp is
    `wanted`, they stay as they are and the warp is zeros. A derivative cannot be warped without
    the value at its point, so the warp is linear if such a value is missing.
    """
    has_values = (present[0] | ~present.any(axis=0)).all()
    skew, stretch = (jnp.where(has_values, field, 0) for field in (skew, stretch))
    warp = spanning_warp(y, present, skew, stretch)
    warp = OutputWarp.from_array(jnp.where(wanted & warp.exists, warp.to_array(), 0))
    warped = warp_values(y, present, warp)
    return warp, warped._replace(
        right_sides=jnp.where(warp.exists, warped.right_sides, y),
        jacobian=jnp.where(warp.exists, warped.jacobian, 1),
    )
