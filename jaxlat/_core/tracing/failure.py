"""Showing a failure under tracing, where nothing can raise, in values and in derivatives alike.

``jnp.where(ok, x, nan)`` would not do: its derivative is zero where it has failed.
"""

import jax
import jax.numpy as jnp
from jax import Array


def nan_unless(ok: Array, x: Array) -> Array:
    """Return x where `ok` holds, and elsewhere NaN with NaN derivatives."""
    return x * jnp.where(ok, 1, jnp.nan).astype(x.dtype)


def inf_unless(ok: Array, objective: Array) -> Array:
    """Return the objective where `ok` holds, and elsewhere infinity with NaN derivatives.

    It is not NaN, because ``argmin`` would choose that.
    """
    return with_fallback(nan_unless(ok, objective), jnp.where(ok, objective, jnp.inf))


def nan_derivatives_unless(ok: Array, x: Array) -> Array:
    """Return x everywhere, but with NaN derivatives where `ok` does not hold."""
    return with_fallback(nan_unless(ok, x), x)


@jax.custom_jvp
def with_fallback(x: Array, fallback: Array) -> Array:
    """Return x, or `fallback` where x is NaN, but with the derivatives of x everywhere."""
    # Reverse mode through a scan drops custom rules, so higher derivatives may see this line.
    return jnp.where(jnp.isnan(x), fallback, x)


@with_fallback.defjvp
def _with_fallback_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    x, fallback = primals
    x_tangent, _ = tangents
    return with_fallback(x, fallback), x_tangent
