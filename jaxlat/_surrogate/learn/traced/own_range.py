"""An output warp of a given shape, between the extremes of the values that it warps."""

import jax.numpy as jnp
from jax import Array

from jaxlat._core.backend import AnyArray
from jaxlat._surrogate.basis.output_warp import (
    OutputWarp,
    WarpedValues,
    warp_between_extremes,
)


def warp_own_range(
    y: Array, present: Array, skew: AnyArray, stretch: AnyArray, wanted: AnyArray | bool = True
) -> tuple[OutputWarp, WarpedValues]:
    """Warp right sides (blocks, m, columns) as `warp_between_extremes` does.

    A derivative cannot be warped without the value at its point, so the warp is linear if such a
    value is missing.
    """
    has_values = (present[0] | ~present.any(axis=0)).all()
    skew = jnp.where(has_values, skew, 0)
    stretch = jnp.where(has_values, stretch, 0)
    return warp_between_extremes(y, present, skew, stretch, wanted)
