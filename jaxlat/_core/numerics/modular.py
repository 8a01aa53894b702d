"""Exact arithmetic modulo any n < 2^31 in unsigned 32-bit integers, as TPUs have no wider ones.

Products follow Shoup: with b' = floor(b 2^32 / n), the high word of a b' is the quotient of
a b by n or one less, and the remainder follows from wrapping arithmetic.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxlat._core.backend import AnyArray

word = np.uint32


def _high_word(a: AnyArray, b: AnyArray) -> Array:
    a_low, a_high, b_low, b_high = a & 0xFFFF, a >> 16, b & 0xFFFF, b >> 16
    first = a_high * b_low + ((a_low * b_low) >> 16)
    second = a_low * b_high + (first & 0xFFFF)
    return a_high * b_high + (first >> 16) + (second >> 16)


def scaled_divmod(a: Array, factor: int, n: int) -> tuple[Array, Array]:
    """divmod(a * factor, n) for 0 <= a < n and a static factor of at most 2^32."""
    a = a.astype(word)
    whole, part = divmod(factor, n)
    quotient = _high_word(a, word((part << 32) // n))
    remainder = a * word(part) - quotient * word(n)
    over = (remainder >= word(n)).astype(word)
    return a * word(whole % 2**32) + quotient + over, remainder - over * word(n)


def _reduce_once(a: Array, n: int) -> Array:
    return jnp.minimum(a, a - word(n))


def multiply(a: Array, b: Array, n: int) -> Array:
    """a b mod n for 0 <= a, b < n. Quickest when `b` is the smaller array."""
    a, b = a.astype(word), b.astype(word)
    quotient = _high_word(a, scaled_divmod(b, 2**32, n)[0])
    return _reduce_once(a * b - quotient * word(n), n)


def add(a: Array, b: Array, n: int) -> Array:
    return _reduce_once(a.astype(word) + b.astype(word), n)


def subtract(a: Array, b: Array, n: int) -> Array:
    return add(a, word(n) - b.astype(word), n)


def total(a: Array, n: int) -> Array:
    """The sum over the first axis, modulo n."""
    return lax.reduce(a, word(0), lambda x, y: add(x, y, n), (0,))


def distance(a: Array, n: int) -> Array:
    """min(a, n - a): where an even or Hermitian sequence stores entry a."""
    a = a.astype(word)
    return jnp.minimum(a, word(n) - a).astype(np.int32)


def fraction(a: Array, n: int, dtype: DTypeLike) -> Array:
    """a / n modulo 1 in [-1/2, 1/2], where floats are twice as dense as in [0, 1)."""
    signed = a.astype(np.int32)
    return jnp.where(signed > n // 2, signed - n, signed).astype(dtype) / n


def product_fraction(a: Array, b: Array, n: int, dtype: DTypeLike) -> Array:
    """`fraction` of a b mod n. Where float64 holds the product exactly, that is quicker."""
    if dtype != np.float64 or n > 2**26:
        return fraction(multiply(a, b, n), n, dtype)
    product = a.astype(np.int32).astype(dtype) * b.astype(np.int32).astype(dtype)
    return (product - n * lax.round(product / n, lax.RoundingMethod.TO_NEAREST_EVEN)) / n
