"""The one-dimensional kernel omega(t) = sum_{h != 0} exp(2 pi i h t) / |h|^(2 alpha).

For integer alpha it is a Bernoulli polynomial, here in the variable t (1 - t). Otherwise, with
s = 2 alpha, the expansion of the polylogarithm at 1 gives, for 0 <= t <= 1/2,

    omega(t) = c t^(s-1) + 2 sum_k (-1)^k zeta(s - 2k) (2 pi t)^(2k) / (2k)!.

Near an odd s = 2p + 1 + e, both c and the term k = p have a pole. They are joined into
c e t^(2p) (t^e - 1) / e, which tends to the logarithm that belongs there.
"""

import functools
import math
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics import double_word as dw
from jaxlat._core.numerics.trig import centred, horner
from jaxlat._core.tracing.modes import compiled, epsilon, host_precision


@functools.cache
def _precise() -> Any:
    import mpmath

    context = mpmath.mp.clone()
    context.dps = 100
    return context


def _exact(value: Any) -> Fraction:
    return Fraction(_precise().nstr(value, 50))


@functools.cache
def exact_peak(alpha: float) -> Fraction:
    """omega(0) = 2 zeta(2 alpha), to 50 digits."""
    return _exact(2 * _precise().zeta(2 * alpha))


def peak(alpha: float) -> float:
    return float(exact_peak(alpha))


@functools.cache
def _bernoulli_coefficients(alpha: int) -> list[Fraction]:
    """omega as a polynomial in t (1 - t)."""
    mp = _precise()
    scale = (-1) ** (alpha + 1) * (2 * mp.pi) ** (2 * alpha) / mp.factorial(2 * alpha)
    powers = [
        math.comb(2 * alpha, k) * Fraction(*mp.bernfrac(2 * alpha - k)) for k in range(alpha + 1)
    ]
    for k in range(alpha + 1):  # take off the multiple of (t - t^2)^k that matches t^k
        for i in range(1, min(k, alpha - k) + 1):
            powers[k + i] -= powers[k] * (-1) ** i * math.comb(k, i)
    return [_exact(scale * c.numerator / c.denominator) for c in powers]


class _Expansion(NamedTuple):
    """omega(t) = polynomial(4 t^2) + scale t^(2 power) (t^excess - 1) / excess."""

    polynomial: list[Fraction]
    scale: Fraction
    power: int
    excess: Fraction


@functools.cache
def _expansion(alpha: float, tolerance: float) -> _Expansion:
    mp = _precise()
    power = round(alpha - 0.5)
    excess = 2 * Fraction(alpha) - 1 - 2 * power
    e = mp.mpf(excess.numerator) / excess.denominator if excess else mp.mpf("1e-40")
    s = 2 * power + 1 + e
    singular = mp.pi * (2 * mp.pi) ** (s - 1) / (mp.gamma(s) * mp.cospi(s / 2))
    terms = [
        2 * (-1) ** k * mp.zeta(s - 2 * k) * mp.pi ** (2 * k) / mp.factorial(2 * k)
        for k in range(power + 60)
    ]
    terms[power] += singular / 4**power
    kept = max(k for k, term in enumerate(terms) if abs(term) > tolerance / 16)
    return _Expansion([_exact(c) for c in terms[: kept + 1]], _exact(singular * e), power, excess)


def omega(alpha: float, difference: Array) -> Array:
    if alpha != int(alpha):
        return _fractional(alpha, 0, centred(difference))
    return _bernoulli(int(alpha), jnp.abs(centred(difference)))


def _bernoulli(alpha: int, t: AnyArray) -> AnyArray:
    return horner([float(c) for c in _bernoulli_coefficients(alpha)], t * (1 - t))


_compiled_omega = compiled("alpha")(omega)


def host_omega(alpha: float, k: np.ndarray, n: int) -> np.ndarray:
    """omega(k / n) for 0 <= k < n. An integer alpha compiles nothing."""
    t = np.minimum(k, n - k) / n
    if alpha == int(alpha):
        return _bernoulli(int(alpha), t)
    with host_precision():
        return np.asarray(_compiled_omega(alpha, t))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _fractional(alpha: float, order: int, signed: Array) -> Array:
    """The derivative of omega of this order on [-1/2, 1/2], term by term.

    Automatic differentiation cannot take the limit at zero, and overflows near it.
    """
    t = jnp.abs(signed)
    series = _expansion(alpha, epsilon(t.dtype))
    terms = [c * math.perm(2 * k, order) * 2**order for k, c in enumerate(series.polynomial)]
    regular = horner([float(c) for c in terms[(order + 1) // 2 :]] or [0.0], 4 * t * t)
    singular = _singular_term(series, order, jnp.where(t == 0, 1, t))
    value = jnp.sign(signed) * (2 * t * regular + singular) if order % 2 else regular + singular
    return jnp.where(t == 0, _at_zero(alpha, order, jnp.where(t == 0, signed, 0)), value)


def _at_zero(alpha: float, order: int, zero: Array) -> Array | float:
    """The series sum_h (2 pi i h)^order / |h|^(2 alpha): zero for odd orders, by symmetry.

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
    # This power is zero and diverges at the same order. Plain values are spared its cost.
    return taylor + jnp.abs(zero) ** (diverging - order - 0.5) if order else taylor


@_fractional.defjvp
def _fractional_derivative(
    alpha: float, order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    slope = _fractional(alpha, order + 1, *primals)
    return _fractional(alpha, order, *primals), slope * tangents[0]


def _singular_term(series: _Expansion, order: int, t: Array) -> Array:
    """Each derivative has the form t^power (a (t^excess - 1) / excess + b), for t > 0."""
    a, b, power = series.scale, Fraction(0), 2 * series.power
    for _ in range(order):
        a, b, power = (power + series.excess) * a, power * b + a, power - 1
    if power < 0:  # then a = b excess
        return float(b) * t ** float(power + series.excess)
    logarithm = jnp.log(t)
    if series.excess:
        logarithm = jnp.expm1(float(series.excess) * logarithm) / float(series.excess)
    return t**power * (float(a) * logarithm + float(b))


def double_omega(alpha: float, k: Array, n: int, dtype: DTypeLike) -> dw.Double:
    """omega(k / n) for 0 <= k <= n / 2, in double-word arithmetic."""

    def times(value: Fraction, x: dw.Double) -> dw.Double:
        return dw.multiply(dw.constant(value, dtype), x)

    t = times(Fraction(1, n), dw.from_integers(jnp.maximum(k, 1).astype(np.int32), dtype))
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
    return dw.Double(*(jnp.where(k == 0, a, b) for a, b in zip(at_zero, value, strict=True)))
