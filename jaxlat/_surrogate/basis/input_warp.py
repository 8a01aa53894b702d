"""The input warp: an increasing map of [-1, 1] onto itself, applied before a range's polynomials.

It has two parameters, the skew and the stretch, and is the identity where both are zero. A Moebius
map first magnifies one end, the lower one if the skew is positive:

    s = (u + t) / (1 + t u),          t = tanh(skew / 2).

The stretch then magnifies both ends or the middle:

    v = artanh(k s) / artanh(k),      k = sqrt(1 - exp(stretch)),              if stretch < 0,
    v = sin(b s) / sin(b),            b = arctan(sqrt(2 (exp(stretch) - 1))),  otherwise.

The first form includes the logarithm on every interval. The second suits waves and bumps (Kosloff
and Tal-Ezer, 1993). Both are s + stretch s (1 - s^2) / 3 to first order in the stretch, so v is
differentiable in it at zero.

The input warp of a whole domain is an array of shape (2, d), whose rows are the skews and the
stretches. Where each output has its own, the outputs' axes follow.
"""

import functools

import numpy as np

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics import accurate

# The largest size of either parameter. It admits the logarithm on a range of five decades.
MAX_INPUT_WARP = 6.0
# Statistics need a triangular matrix of this order for each warped range.
MAX_WARPED_DEGREE = 128

# Both forms are 0 / 0 where k or b is zero. At this size they are the identity up to rounding.
_LEAST_RATE = 1e-9
LEAST_SQUARED_RATE = 1e-18
# The skew of a logarithm is clipped to this, far beyond any that is used, to keep cosh finite.
_MAX_LOGARITHMIC_SKEW = 60
# A quadrature rule has two nodes for each degree, and so many for the density of v under the
# strongest warp.
_NODES_FOR_DENSITY = 768


def _stretch_rates(stretch: AnyArray | float) -> tuple[AnyArray, AnyArray]:
    """Return k and b of the module's formulas. Each is also harmless where it does not apply."""
    xp = backend.namespace(stretch)
    root = xp.sqrt(xp.maximum(xp.abs(accurate.functions(xp).expm1(stretch)), LEAST_SQUARED_RATE))
    rate = xp.where(stretch < 0, root, _LEAST_RATE)
    angle = xp.arctan(2**0.5 * root)
    return rate, angle


def _apply_skew(u: AnyArray, skew: AnyArray | float) -> AnyArray:
    """Apply the Moebius map s = (u + t) / (1 + t u). The opposite skew inverts it."""
    shift = accurate.functions(backend.namespace(skew)).tanh(skew / 2)
    return (u + shift) / (1 + shift * u)


def _is_slight(stretch: AnyArray | float, like: AnyArray) -> AnyArray | bool:
    """Tell where a stretch is so small that its first order is exact up to rounding.

    There the two forms lose their derivative by the stretch to cancellation.
    """
    return abs(stretch) < np.finfo(like.dtype).eps ** 0.5


def warp_inputs(u: AnyArray, skew: AnyArray | float, stretch: AnyArray | float) -> AnyArray:
    """Map reference coordinates u to v, as the module defines it. The arguments broadcast."""
    xp = backend.namespace(u, skew)
    s = _apply_skew(u, skew)
    rate, angle = _stretch_rates(stretch)
    elementary = accurate.functions(xp)
    ends_magnified = elementary.arctanh(rate * s) / elementary.arctanh(rate)
    middle_magnified = elementary.sin(angle * s) / elementary.sin(angle)
    v = xp.where(stretch < 0, ends_magnified, middle_magnified)
    return xp.where(_is_slight(stretch, s), s + stretch * s * (1 - s * s) / 3, v)


def unwarp_inputs(v: AnyArray, skew: AnyArray | float, stretch: AnyArray | float) -> AnyArray:
    """Invert `warp_inputs`. The arguments broadcast.

    s = tanh(v artanh(k)) / k    if stretch < 0,
    s = arcsin(v sin(b)) / b     otherwise,
    u = (s - t) / (1 - t s).
    """
    xp = backend.namespace(v, skew)
    rate, angle = _stretch_rates(stretch)
    elementary = accurate.functions(xp)
    ends_magnified = elementary.tanh(v * elementary.arctanh(rate)) / rate
    middle_magnified = xp.arcsin(v * elementary.sin(angle)) / angle
    s = xp.where(stretch < 0, ends_magnified, middle_magnified)
    s = xp.where(_is_slight(stretch, s), v - stretch * v * (1 - v * v) / 3, s)
    return _apply_skew(s, -skew)


def logarithmic(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the skew and the stretch, stacked, that make v affine in log |x| on [lower, upper].

        skew = log(upper / lower) / 2,    stretch = -2 log cosh(skew / 2).

    Both are zero for an interval that holds zero.
    """
    has_one_sign = np.sign(lower) * np.sign(upper) > 0
    log_lower = np.log(np.abs(np.where(has_one_sign, lower, 1)))
    log_upper = np.log(np.abs(np.where(has_one_sign, upper, 1)))
    skew = np.clip((log_upper - log_lower) / 2, -_MAX_LOGARITHMIC_SKEW, _MAX_LOGARITHMIC_SKEW)
    stretch = -2 * np.log(np.cosh(skew / 2))
    return np.stack([skew, stretch])


def orthonormal_table(highest: int, skew: AnyArray, stretch: AnyArray) -> AnyArray:
    """Expand a warped range's factors, up to the degree `highest`, in orthonormal polynomials.

    Let q_0, q_1, ... be the polynomials in v that are orthonormal when u is uniform. The result is
    the lower triangular matrix C with

        sqrt(2) T_l(v) = sum_k C[l, k] q_k(v),

    where row 0 expands the constant 1. It is R^T from the QR factorisation of the factors' values
    at quadrature nodes, each row scaled by the root of its node's probability.
    """
    xp = backend.namespace(skew, stretch)
    masses, values = _tabulate_at_nodes(highest, skew, stretch)
    triangle = xp.linalg.qr(xp.sqrt(masses)[:, None] * values).R
    triangle = triangle / abs(triangle[0, 0])  # so that a constant's mean is exact
    return triangle.T * xp.sign(xp.diagonal(triangle))


def warped_means(highest: int, skew: AnyArray, stretch: AnyArray) -> AnyArray:
    """Return the mean of each of a warped range's factors: the first column of that matrix."""
    masses, values = _tabulate_at_nodes(highest, skew, stretch)
    return masses @ values


def count_nodes(highest: int) -> int:
    """Count the quadrature nodes for the factors of a warped range up to this degree."""
    return 2 * max(highest, MAX_WARPED_DEGREE) + _NODES_FOR_DENSITY


def _tabulate_at_nodes(
    highest: int, skew: AnyArray, stretch: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Return the probabilities of quadrature nodes in v, and the factors there (nodes, degrees)."""
    xp = backend.namespace(skew, stretch)
    dtype = xp.result_type(skew, stretch, float)
    v, quadrature_weights = _fejer_rule(count_nodes(highest))
    nodes = xp.asarray(v, dtype)
    density = backend.derivative(lambda z: unwarp_inputs(z, skew, stretch), nodes)  # du / dv
    masses = quadrature_weights.astype(dtype) * density
    values = 2**0.5 * np.polynomial.chebyshev.chebvander(v, highest)
    values[:, 0] = 1
    return masses / masses.sum(), values.astype(dtype)


@functools.lru_cache(maxsize=4)
def _fejer_rule(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the n nodes of Fejer's first quadrature rule on [-1, 1], and n / 2 times its weights.

    node_i = cos(a_i),    a_i = (i + 1/2) pi / n,
    weight_i = (2 / n) (1 - sum_(k = 1..n/2) 2 cos(2 k a_i) / (4 k^2 - 1)).
    """
    angles = (np.arange(n) + 0.5) * np.pi / n
    k = np.arange(1, n // 2 + 1)
    weights = 1 - np.cos(2 * np.outer(angles, k)) @ (2 / (4 * k * k - 1))
    return np.cos(angles), weights
