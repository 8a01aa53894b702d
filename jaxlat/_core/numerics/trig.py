"""Sine and cosine as polynomials, which vectorise where XLA's float64 versions on CPU do not."""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat._core.backend import AnyArray


def horner(coefficients: Sequence[float], x: AnyArray) -> AnyArray:
    """The polynomial with these coefficients, lowest power first."""
    result = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


@functools.cache
def _sine_coefficients(dtype: np.dtype) -> list[float]:
    """sin(2 pi t) / t as a polynomial in t^2, for |t| <= 1/4: the economised Taylor series."""
    taylor = [(-1) ** k * math.tau ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(14)]
    series = np.polynomial.Polynomial(taylor)
    while series.degree() > (8 if dtype == np.float64 else 4):
        degree = series.degree()
        flattest = np.polynomial.Chebyshev.basis(degree, domain=[0, 1 / 16])
        powers = flattest.convert(kind=np.polynomial.Polynomial)
        series = (series - powers * (series.coef[-1] / powers.coef[-1])).cutdeg(degree - 1)
    return np.real(series.coef).tolist()


def _quarter_sine(t: Array) -> Array:
    return t * horner(_sine_coefficients(t.dtype), t * t)


def centred(turns: Array) -> Array:
    """`turns` modulo 1, in [-1/2, 1/2]."""
    return turns - lax.round(turns, lax.RoundingMethod.TO_NEAREST_EVEN)


def cos_sin(turns: Array) -> tuple[Array, Array]:
    """cos(2 pi turns) and sin(2 pi turns), to a few units of rounding."""
    t = centred(turns)
    mirrored = jnp.where(t > 0.25, 0.5 - t, jnp.where(t < -0.25, -0.5 - t, t))
    return _quarter_sine(0.25 - jnp.abs(t)), _quarter_sine(mirrored)
