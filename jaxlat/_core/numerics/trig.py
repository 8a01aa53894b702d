"""Sine and cosine as polynomials, which vectorise where XLA's float64 versions on CPU do not.

Angles are in *turns*: t stands for 2 pi t radians.
"""

import functools
import math
from collections.abc import Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics.columns import SameArray

_QUARTER = 0.25
# So many terms of the sine's Taylor series are exact to float64 within a quarter turn.
_TAYLOR_TERMS = 14
# The degrees in t^2 at which the economised series reaches rounding.
_DEGREE_FLOAT64 = 8
_DEGREE_FLOAT32 = 4


def horner(coefficients: Sequence[float], x: SameArray) -> SameArray:
    """Evaluate the polynomial with these coefficients, lowest power first.

    A constant polynomial gives a Python float, which broadcasts as an array would.
    """
    result: AnyArray | float = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        result = result * x + coefficient
    return cast(SameArray, result)


@functools.cache
def _sine_coefficients(dtype: np.dtype) -> list[float]:
    """Approximate sin(2 pi t) / t by a polynomial in t^2, for |t| <= 1/4.

    This is Chebyshev economisation of the Taylor series: the highest power is removed, again and
    again, by subtracting a multiple of the Chebyshev polynomial of its degree.
    """
    taylor = [
        (-1) ** k * math.tau ** (2 * k + 1) / math.factorial(2 * k + 1)
        for k in range(_TAYLOR_TERMS)
    ]
    series = np.polynomial.Polynomial(taylor)
    final_degree = _DEGREE_FLOAT64 if dtype == np.float64 else _DEGREE_FLOAT32
    while series.degree() > final_degree:
        degree = series.degree()
        chebyshev = np.polynomial.Chebyshev.basis(degree, domain=[0, _QUARTER**2])
        in_powers = chebyshev.convert(kind=np.polynomial.Polynomial)
        multiple = series.coef[-1] / in_powers.coef[-1]
        series = (series - in_powers * multiple).cutdeg(degree - 1)
    return np.real(series.coef).tolist()


def _quarter_sine(t: Array) -> Array:
    """Compute sin(2 pi t) for |t| <= 1/4."""
    return t * horner(_sine_coefficients(t.dtype), t * t)


def centre_turns(turns: Array) -> Array:
    """Reduce `turns` modulo 1 to [-1/2, 1/2]."""
    return turns - lax.round(turns, lax.RoundingMethod.TO_NEAREST_EVEN)


def cos_sin(turns: Array) -> tuple[Array, Array]:
    """Compute cos(2 pi turns) and sin(2 pi turns), to a few units of rounding."""
    t = centre_turns(turns)
    # The sine is symmetric about t = 1/4 and about t = -1/4.
    mirrored = jnp.where(t > _QUARTER, 0.5 - t, jnp.where(t < -_QUARTER, -0.5 - t, t))
    cosine = _quarter_sine(_QUARTER - jnp.abs(t))
    sine = _quarter_sine(mirrored)
    return cosine, sine
