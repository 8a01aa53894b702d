"""The paper's target functions. They take points of shape (..., d), for any d."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Real

from jaxlat._core.arguments.checks import as_real
from jaxlat._core.arguments.hints import Convertible, Scalar
from jaxlat._core.numerics.trig import cos_sin
from jaxlat._core.tracing.modes import compiled

__all__ = ["kink", "kink_coefficients", "reciprocal"]

# Each factor of the kink is c max(0, R^2 - (x - 1/2)^2), where this c gives it the L2 norm 1.
_KINK_SCALE = 5**0.75 * 15 / (4 * math.sqrt(3))
_KINK_RADIUS = 5**-0.5
_KINK_RADIUS_SQUARED = 1 / 5


def kink(x: Real[ArrayLike, "*batch d"] | Convertible) -> Float[Array, "*batch"]:
    """The kink function of Section 7.1 of the paper, whose smoothness alpha is just under 3/2.

    It is prod_j c max(0, 1/5 - (x_j - 1/2)^2), periodic, with c such that the L2 norm is 1.

    Args:
        x: Points, of shape (..., d).

    Returns:
        The values, of shape (...).

    >>> round(float(jl.testfunctions.kink(jnp.array([0.5, 0.5]))), 4)
    2.0963
    """
    return _kink(_as_vectors(x, "x"))


def kink_coefficients(h: Real[ArrayLike, "*batch d"] | Convertible) -> Float[Array, "*batch"]:
    """The exact Fourier coefficients of `kink`: the integrals of kink(x) exp(-2 pi i <h, x>).

    Args:
        h: Integer frequencies, of shape (..., d).

    Returns:
        A real array of shape (...).

    >>> round(float(jl.testfunctions.kink_coefficients(jnp.array([0]))), 4)  # the mean
    0.8633
    """
    return _kink_coefficients(_as_vectors(h, "h"))


def reciprocal(
    x: Real[ArrayLike, "*batch d"] | Convertible, q: Scalar = 6.0
) -> Float[Array, "*batch"]:
    """1 / (1 + sum_j j^(-q) sin(2 pi x_j) / 2), the function of Section 7.2 of the paper.

    Args:
        x: Points, of shape (..., d). The paper takes d = 100.
        q: How fast the coordinates lose importance. The paper takes 6 and 2.5.

    Returns:
        The values, of shape (...).

    >>> round(float(jl.testfunctions.reciprocal(jnp.array([0.25, 0.0]), q=2.5)), 4)
    0.6667
    """
    return _reciprocal(_as_vectors(x, "x"), as_real(q, "q"))


def _as_vectors(value: object, name: str) -> Array:
    """Convert an argument to a real array of shape (..., d)."""
    array = as_real(value, name)
    if array.ndim == 0:
        raise ValueError(f"{name} must have shape (..., d), but is a scalar")
    return array


@compiled()
def _kink(x: Array) -> Array:
    from_centre = x - jnp.floor(x) - 0.5
    factors = _KINK_SCALE * jnp.maximum(0, _KINK_RADIUS_SQUARED - from_centre**2)
    return jnp.prod(factors, axis=-1)


@compiled()
def _kink_coefficients(h: Array) -> Array:
    """Multiply the Fourier coefficients of the kink's factors.

    With a = 2 pi R h, integration by parts gives each as

        4 c R^3 (-1)^h (sin a - a cos a) / a^3,

    where the quotient is 1/3 at a = 0.
    """
    angle = math.tau * _KINK_RADIUS * jnp.where(h == 0, 1, h)
    quotient = jnp.where(h == 0, 1 / 3, (jnp.sin(angle) - angle * jnp.cos(angle)) / angle**3)
    signs = 1 - 2 * (h % 2)
    return jnp.prod(4 * _KINK_SCALE * _KINK_RADIUS**3 * signs * quotient, axis=-1)


@compiled()
def _reciprocal(x: Array, q: Array) -> Array:
    decay = jnp.arange(1, x.shape[-1] + 1, dtype=x.dtype) ** -q.astype(x.dtype)
    _, sines = cos_sin(x)
    return 1 / (1 + 0.5 * (sines @ decay))
