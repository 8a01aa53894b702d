"""Exact arithmetic modulo any n < 2^31 in unsigned 32-bit integers, as TPUs have no wider ones.

Products follow Shoup: with b' = floor(b 2^32 / n), the high word of a b' is the quotient of
a b by n or one less, and the remainder follows from wrapping arithmetic.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

word = np.uint32

_WORD_BITS = 32
_HALF_BITS = 16
_HALF_MASK = 2**_HALF_BITS - 1
# Up to this modulus, the product of two residues fits the 53 bits of a float64.
_MAX_FLOAT64_MODULUS = 2**26


def _high_word(a: Array, b: Array | np.uint32) -> Array:
    """Compute floor(a b / 2^32) by long multiplication of the 16-bit halves."""
    a_low = a & _HALF_MASK
    a_high = a >> _HALF_BITS
    b_low = b & _HALF_MASK
    b_high = b >> _HALF_BITS
    first = a_high * b_low + ((a_low * b_low) >> _HALF_BITS)
    second = a_low * b_high + (first & _HALF_MASK)
    return a_high * b_high + (first >> _HALF_BITS) + (second >> _HALF_BITS)


def scaled_divmod(a: Array, factor: int, n: int) -> tuple[Array, Array]:
    """Compute divmod(a * factor, n) for 0 <= a < n and a static factor of at most 2^32."""
    a = a.astype(word)
    whole, part = divmod(factor, n)
    quotient = _high_word(a, word((part << _WORD_BITS) // n))
    remainder = a * word(part) - quotient * word(n)
    # This is 1 where the quotient of a * part came out one too small, and 0 elsewhere.
    carry = (remainder >= word(n)).astype(word)
    quotient = a * word(whole % 2**_WORD_BITS) + quotient + carry
    return quotient, remainder - carry * word(n)


def _reduce_once(a: Array, n: int) -> Array:
    """Compute a mod n for a < 2 n. Where a < n, the difference wraps round and is the larger."""
    return jnp.minimum(a, a - word(n))


def multiply(a: Array, b: Array, n: int) -> Array:
    """Compute a b mod n for 0 <= a, b < n. It is quickest when `b` is the smaller array."""
    a = a.astype(word)
    b = b.astype(word)
    b_scaled, _ = scaled_divmod(b, 2**_WORD_BITS, n)
    quotient = _high_word(a, b_scaled)
    return _reduce_once(a * b - quotient * word(n), n)


def add(a: Array, b: Array, n: int) -> Array:
    """Compute (a + b) mod n for 0 <= a, b < n."""
    return _reduce_once(a.astype(word) + b.astype(word), n)


def subtract(a: Array, b: Array, n: int) -> Array:
    """Compute (a - b) mod n for 0 <= a, b < n."""
    return add(a, word(n) - b.astype(word), n)


def total(a: Array, n: int) -> Array:
    """Sum over the first axis, modulo n."""
    return lax.reduce(a, word(0), lambda x, y: add(x, y, n), (0,))


def distance(a: Array, n: int) -> Array:
    """Compute min(a, n - a), the index at which an even or Hermitian sequence stores entry a."""
    a = a.astype(word)
    return jnp.minimum(a, word(n) - a).astype(np.int32)


def fraction(a: Array, n: int, dtype: DTypeLike) -> Array:
    """Compute a / n modulo 1 in [-1/2, 1/2], where floats are twice as dense as in [0, 1)."""
    signed = a.astype(np.int32)
    return jnp.where(signed > n // 2, signed - n, signed).astype(dtype) / n


def product_fraction(a: Array, b: Array, n: int, dtype: DTypeLike) -> Array:
    """Compute the `fraction` of a b mod n; in floats where they are exact, as that is quicker."""
    if dtype != np.float64 or n > _MAX_FLOAT64_MODULUS:
        return fraction(multiply(a, b, n), n, dtype)
    product = a.astype(np.int32).astype(dtype) * b.astype(np.int32).astype(dtype)
    quotient = lax.round(product / n, lax.RoundingMethod.TO_NEAREST_EVEN)
    return (product - n * quotient) / n
