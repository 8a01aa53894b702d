"""Increasing maps of [-1, 1] onto itself, through which the polynomials of a range may see it.

A *bend* has two parameters, which are zero for the identity. The skew stretches the lower end by a
Moebius map. A negative swell then stretches both ends by an arctanh, so that the two together
include every logarithm. A positive swell stretches the middle by a sine, which suits waves and
bumps (Kosloff and Tal-Ezer, 1993).
"""

import functools

import numpy as np

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray

# The largest size of either parameter. It admits the logarithm on a range of five decades.
MAX_INPUT_WARP = 6.0
# Statistics need a triangular matrix of this order for each bent range.
MAX_WARPED_DEGREE = 128


def _rates(stretch: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Those inside the arctanh and the sine. The two maps agree to first order in the swell."""
    xp = backend.namespace(stretch)
    size = xp.sqrt(xp.maximum(xp.abs(xp.expm1(stretch)), 1e-18))
    return xp.where(stretch < 0, size, 1e-9), xp.arctan(2**0.5 * size)


def _skewed(u: AnyArray, skew: AnyArray) -> AnyArray:
    shift = backend.namespace(skew).tanh(skew / 2)
    return (u + shift) / (1 + shift * u)


def warp_inputs(u: AnyArray, skew: AnyArray, stretch: AnyArray) -> AnyArray:
    xp, s, (rate, angle) = backend.namespace(u, skew), _skewed(u, skew), _rates(stretch)
    ends, middle = xp.arctanh(rate * s) / xp.arctanh(rate), xp.sin(angle * s) / xp.sin(angle)
    return xp.where(stretch < 0, ends, middle)


def unwarp_inputs(v: np.ndarray, skew: float, stretch: float) -> np.ndarray:
    """The inverse of `bent`."""
    rate, angle = _rates(stretch)
    s = (
        np.tanh(v * np.arctanh(rate)) / rate
        if stretch < 0
        else np.arcsin(v * np.sin(angle)) / angle
    )
    return _skewed(s, -skew)


def logarithmic(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The skew and the swell of log |x| on an interval, or zeros if the interval holds zero."""
    signed = np.sign(lower) * np.sign(upper) > 0
    low, high = (np.log(np.abs(np.where(signed, end, 1))) for end in (lower, upper))
    skew = np.clip((high - low) / 2, -60, 60)
    return np.stack([skew, -2 * np.log(np.cosh(skew / 2))])


def orthonormal_table(highest: int, skew: float, stretch: float) -> np.ndarray:
    """Row l holds sqrt(2) T_l(v) in the polynomials of v = bent(u) orthonormal for uniform u."""
    v, weights = _rule()
    masses = weights * backend.derivative(lambda z: unwarp_inputs(z, skew, stretch), v)
    values = 2**0.5 * np.polynomial.chebyshev.chebvander(v, highest)
    values[:, 0] = 1
    triangle = np.linalg.qr(np.sqrt(masses / masses.sum())[:, None] * values).R
    triangle /= abs(triangle[0, 0])  # so that a constant's mean is exact
    return triangle.T * np.sign(np.diagonal(triangle))


@functools.cache
def _rule() -> tuple[np.ndarray, np.ndarray]:
    """Fejer's first rule, with enough nodes for the density under the strongest bend."""
    angles = (np.arange(1024) + 0.5) * np.pi / 1024
    k = np.arange(1, 513)
    return np.cos(angles), 1 - np.cos(2 * np.outer(angles, k)) @ (2 / (4 * k * k - 1))
