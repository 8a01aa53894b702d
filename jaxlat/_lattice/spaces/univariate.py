"""The one-dimensional kernel omega(t) = sum_{h != 0} exp(2 pi i h t) / |h|^(2 alpha).

For integer alpha it is a Bernoulli polynomial, here in the variable t (1 - t). Otherwise, with
s = 2 alpha, the expansion of the polylogarithm at 1 gives, for 0 <= t <= 1/2,

    omega(t) = c t^(s-1) + 2 sum_k (-1)^k zeta(s - 2k) (2 pi t)^(2k) / (2k)!,

with c = pi (2 pi)^(s-1) / (Gamma(s) cos(pi s / 2)).

Near an odd s = 2p + 1 + e, both c and the term k = p have a pole. They are joined into
c e t^(2p) (t^e - 1) / e, which tends to the logarithm that belongs there.
"""

import functools
import math
from fractions import Fraction
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxlat._core.numerics import accurate
from jaxlat._core.numerics import double_word as dw
from jaxlat._core.numerics.columns import SameArray
from jaxlat._core.numerics.trig import centre_turns, horner
from jaxlat._core.tracing.modes import compiled, epsilon, host_precision

# Coefficients are computed with this many digits. Forty of them cancel between the two poles.
_WORKING_DIGITS = 100
# They are kept to this many, which is more than a double word holds.
_KEPT_DIGITS = 50
# At an odd s, this e stands in for the limit e -> 0.
_TINY_EXCESS = "1e-40"
# The terms past k = p fall by a factor of 4 each, so this many reach double-word precision.
_EXTRA_TERMS = 60
# A term is dropped if it is below the tolerance by this factor, so that all of them together are.
_TRUNCATION_MARGIN = 16


@functools.cache
def _mpmath_context() -> Any:
    """Return an mpmath context of our own, so that the user's precision is left alone."""
    import mpmath

    context = mpmath.mp.clone()
    context.dps = _WORKING_DIGITS
    return context


def _to_fraction(value: Any) -> Fraction:
    return Fraction(_mpmath_context().nstr(value, _KEPT_DIGITS))


@functools.cache
def exact_peak(alpha: float) -> Fraction:
    """Return omega(0) = 2 zeta(2 alpha), to 50 digits."""
    return _to_fraction(2 * _mpmath_context().zeta(2 * alpha))


def peak(alpha: float) -> float:
    """Return omega(0) = 2 zeta(2 alpha), the largest value of omega."""
    return float(exact_peak(alpha))


@functools.cache
def _bernoulli_coefficients(alpha: int) -> list[Fraction]:
    """Expand omega in powers of t (1 - t), lowest first, for an integer alpha (DLMF 24.8.1).

    omega(t) = (-1)^(alpha + 1) (2 pi)^(2 alpha) B_(2 alpha)(t) / (2 alpha)!,   0 <= t <= 1.
    """
    mp = _mpmath_context()
    scale = (-1) ** (alpha + 1) * (2 * mp.pi) ** (2 * alpha) / mp.factorial(2 * alpha)
    # By symmetry, the coefficients of t^0, ..., t^alpha determine the Bernoulli polynomial.
    powers = [
        math.comb(2 * alpha, k) * Fraction(*mp.bernfrac(2 * alpha - k)) for k in range(alpha + 1)
    ]
    for k in range(alpha + 1):  # take off the multiple of (t - t^2)^k that matches t^k
        for i in range(1, min(k, alpha - k) + 1):
            powers[k + i] -= powers[k] * (-1) ** i * math.comb(k, i)
    return [_to_fraction(scale * c.numerator / c.denominator) for c in powers]


class _Expansion(NamedTuple):
    """omega(t) = polynomial(4 t^2) + scale t^(2 power) (t^excess - 1) / excess."""

    polynomial: list[Fraction]
    scale: Fraction
    power: int
    excess: Fraction


@functools.cache
def _expansion(alpha: float, tolerance: float) -> _Expansion:
    """Compute the series of the module's docstring, cut off at `tolerance` for t <= 1/2."""
    mp = _mpmath_context()
    power = round(alpha - 0.5)
    excess = 2 * Fraction(alpha) - 1 - 2 * power
    e = mp.mpf(excess.numerator) / excess.denominator if excess else mp.mpf(_TINY_EXCESS)
    s = 2 * power + 1 + e
    singular = mp.pi * (2 * mp.pi) ** (s - 1) / (mp.gamma(s) * mp.cospi(s / 2))
    terms = [
        2 * (-1) ** k * mp.zeta(s - 2 * k) * mp.pi ** (2 * k) / mp.factorial(2 * k)
        for k in range(power + _EXTRA_TERMS)
    ]
    # c t^(2p + e) = c t^(2p) + c e t^(2p) (t^e - 1) / e, and the first part joins the polynomial.
    terms[power] += singular / 4**power
    last = max(k for k, term in enumerate(terms) if abs(term) > tolerance / _TRUNCATION_MARGIN)
    polynomial = [_to_fraction(term) for term in terms[: last + 1]]
    return _Expansion(polynomial, _to_fraction(singular * e), power, excess)


def omega(alpha: float, difference: Array) -> Array:
    """Evaluate omega at any real differences. It has period 1."""
    if alpha != int(alpha):
        return _fractional(alpha, 0, centre_turns(difference))
    return _bernoulli(int(alpha), jnp.abs(centre_turns(difference)))


def _bernoulli(alpha: int, t: SameArray) -> SameArray:
    """Evaluate omega for an integer alpha and 0 <= t <= 1."""
    coefficients = [float(c) for c in _bernoulli_coefficients(alpha)]
    return horner(coefficients, cast(SameArray, t * (1 - t)))


_compiled_omega = compiled("alpha")(omega)


def host_omega(alpha: float, k: np.ndarray, n: int) -> np.ndarray:
    """Evaluate omega(k / n) for 0 <= k < n on the host. An integer alpha compiles nothing."""
    t = np.minimum(k, n - k) / n
    if alpha == int(alpha):
        return _bernoulli(int(alpha), t)
    with host_precision():
        return np.asarray(_compiled_omega(alpha, t))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _fractional(alpha: float, order: int, signed: Array) -> Array:
    """Evaluate the derivative of omega of this order on [-1/2, 1/2], term by term.

    Automatic differentiation cannot take the limit at zero, and overflows near it.
    """
    t = jnp.abs(signed)
    series = _expansion(alpha, epsilon(t.dtype))
    # The derivative of (2 t)^(2 k) is 2^order (2 k)! / (2 k - order)! (2 t)^(2 k - order).
    terms = [c * math.perm(2 * k, order) * 2**order for k, c in enumerate(series.polynomial)]
    surviving = [float(c) for c in terms[(order + 1) // 2 :]]
    regular = horner(surviving or [0.0], 4 * t * t)
    singular = _singular_term(series, order, jnp.where(t == 0, 1, t))
    if order % 2:
        value = jnp.sign(signed) * (2 * t * regular + singular)
    else:
        value = regular + singular
    return jnp.where(t == 0, _at_zero(alpha, order, jnp.where(t == 0, signed, 0)), value)


def _at_zero(alpha: float, order: int, zero: Array) -> Array | float:
    """Evaluate the derivative of omega of this order at zero.

    That is sum_h (2 pi i h)^order / |h|^(2 alpha), which is zero for odd orders, by symmetry.

    It is written as a Taylor polynomial, because reverse mode through a scan drops the custom
    rule, and the next derivative then comes from this expression.
    """
    diverging = 2 * math.ceil(alpha - 0.5)  # the first even order that does not exist
    if order >= diverging:
        return 0.0 if order % 2 else (-1) ** (order // 2) * math.inf
    derivatives = [
        0.0 if k % 2 else (-(math.tau**2)) ** (k // 2) * peak(alpha - k / 2)
        for k in range(order, diverging)
    ]
    taylor = horner([c / math.factorial(j) for j, c in enumerate(derivatives)], zero)
    if order == 0:  # plain values are spared the cost of the power below
        return taylor
    # This power is zero, and its derivatives diverge at the same order as those of omega.
    return taylor + jnp.abs(zero) ** (diverging - order - 0.5)


@_fractional.defjvp
def _fractional_derivative(
    alpha: float, order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (signed,) = primals
    (tangent,) = tangents
    derivative = _fractional(alpha, order + 1, signed)
    return _fractional(alpha, order, signed), derivative * tangent


def _singular_term(series: _Expansion, order: int, t: Array) -> Array:
    """Evaluate the derivative of this order of the series' singular term, for t > 0.

    With the excess e, every derivative has the form t^power (a (t^e - 1) / e + b), and the next is

        t^(power - 1) ((power + e) a (t^e - 1) / e + power b + a).
    """
    a = series.scale
    b = Fraction(0)
    power = 2 * series.power
    for _ in range(order):
        b = power * b + a
        a = (power + series.excess) * a
        power -= 1
    if power < 0:  # then a = b excess
        return float(b) * t ** float(power + series.excess)
    logarithm = accurate.log(t)
    if series.excess:
        logarithm = accurate.expm1(float(series.excess) * logarithm) / float(series.excess)
    return t**power * (float(a) * logarithm + float(b))


def double_omega(alpha: float, k: Array, n: int, dtype: DTypeLike) -> dw.Double:
    """Evaluate omega(k / n) for 0 <= k <= n / 2, in double-word arithmetic."""

    def times(value: Fraction, x: dw.Double) -> dw.Double:
        return dw.multiply(dw.constant(value, dtype), x)

    # The logarithm needs t > 0, so the value at k = 0 is put in at the end.
    positive = jnp.maximum(k, 1).astype(np.int32)
    t = times(Fraction(1, n), dw.from_integers(positive, dtype))
    square = dw.multiply(t, t)
    if alpha == int(alpha):
        value = dw.horner(_bernoulli_coefficients(int(alpha)), dw.add(t, dw.negate(square)))
    else:
        series = _expansion(alpha, epsilon(dtype) ** 2)
        logarithm = dw.log(t)
        if series.excess:
            logarithm = times(1 / series.excess, dw.expm1(times(series.excess, logarithm)))
        monomial = dw.horner([Fraction(0)] * series.power + [series.scale], square)
        regular = dw.horner(series.polynomial, dw.Double(4 * square.high, 4 * square.low))
        value = dw.add(regular, dw.multiply(monomial, logarithm))
    at_zero = dw.constant(exact_peak(alpha), dtype)
    high = jnp.where(k == 0, at_zero.high, value.high)
    low = jnp.where(k == 0, at_zero.low, value.low)
    return dw.Double(high, low)
