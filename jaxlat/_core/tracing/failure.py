"""Showing a failure under tracing, where nothing can raise, in values and in derivatives alike.

``jnp.where(ok, x, nan)`` would not do: its derivative is zero where it has failed.
"""

import jax
import jax.numpy as jnp
from jax import Array


def nan_unless(ok: Array, x: Array) -> Array:
    """x, or NaN with NaN derivatives."""
    return x * jnp.where(ok, 1, jnp.nan).astype(x.dtype)


def inf_unless(ok: Array, objective: Array) -> Array:
    """The objective, or infinity with NaN derivatives. ``argmin`` would choose a NaN."""
    return with_fallback(nan_unless(ok, objective), jnp.where(ok, objective, jnp.inf))


def nan_derivatives_unless(ok: Array, x: Array) -> Array:
    return with_fallback(nan_unless(ok, x), x)


@jax.custom_jvp
def with_fallback(x: Array, fallback: Array) -> Array:
    """`fallback` where x is NaN, but with the derivatives of x everywhere."""
    # Reverse mode through a scan drops custom rules, so higher derivatives may see this line.
    return jnp.where(jnp.isnan(x), fallback, x)


@with_fallback.defjvp
def _derivative(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_fallback(*primals), tangents[0]
