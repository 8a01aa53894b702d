"""Random numbers that lower without the 64-bit counters of ``jax.random``'s array draws."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import threefry2x32_p
from jax.typing import DTypeLike

from jaxlat._core import backend
from jaxlat._core.arguments.hints import RandomKey
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics.columns import SameArray
from jaxlat._core.tracing.modes import compiled, to_device

_WORD_BITS = 32
_FLOAT32_DIGITS = 24
# A raw key of JAX's "rbg" generators has four words. Its other generators have one or two.
_RBG_WORDS = 4
_RAW_KEY_SHAPES = [(1,), (2,), (_RBG_WORDS,)]
# The multiplier that folds a long key into two words. Seeded results depend on its value.
_FOLD_MULTIPLIER = np.uint32(0x9E3779B8)

# Threefry-2x32-20 runs five groups of four rounds, and the groups alternate in their rotations.
_THREEFRY_GROUPS = 5
_THREEFRY_ODD_ROTATIONS = (13, 15, 26, 6)
_THREEFRY_EVEN_ROTATIONS = (17, 29, 16, 24)
_THREEFRY_PARITY = np.uint32(0x1BD11BDA)


def as_key(key: Any) -> Array:
    """Convert one typed key, or the raw words of one, to a typed key."""
    dtype = getattr(key, "dtype", None)
    shape = getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape in _RAW_KEY_SHAPES:
        words = key if isinstance(key, Array) else to_device(key)
        return _wrap_words(words)
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}")


@compiled()
def _wrap_words(words: Array) -> Array:
    """Make a typed key of raw words, which name no generator and may not fit the default one."""
    if words.shape == jax.eval_shape(jax.random.PRNGKey, 0).shape:
        return jax.random.wrap_key_data(words)
    if len(words) == _RBG_WORDS:
        return jax.random.wrap_key_data(words, impl="rbg")
    return jax.random.wrap_key_data(_fold_to_two_words(words), impl="threefry2x32")


def _fold_to_two_words(words: SameArray) -> SameArray:
    """Hash any number of words into the two that the cipher takes. Two stay as they are."""
    xp = backend.namespace(words)
    pairs = xp.pad(words.ravel(), (words.size % 2, 0)).reshape(-1, 2)
    folded, *earlier_pairs = pairs[::-1]
    for pair in earlier_pairs:
        folded = pair + folded * _FOLD_MULTIPLIER
    return folded


def random_words(key: AnyArray, count: int, stream: AnyArray | int = 0) -> AnyArray:
    """Draw `count` uniform 32-bit words, by encrypting the counters (stream, 0), (stream, 1), ...

    One call of the block cipher compiles several times faster than splitting the key. A key's words
    in a NumPy array give the same result on the host.
    """
    if isinstance(key, np.ndarray):
        return _threefry(_fold_to_two_words(key), stream, np.arange(count, dtype=np.uint32))
    key_words = _fold_to_two_words(jax.random.key_data(key))
    counters = jnp.arange(count, dtype=np.uint32)
    streams = jnp.full(count, stream, np.uint32)
    first_key, second_key = [jnp.broadcast_to(word, (count,)) for word in key_words]
    words, _ = threefry2x32_p.bind(first_key, second_key, streams, counters)
    return words


def _threefry(words: np.ndarray, stream: AnyArray | int, counters: np.ndarray) -> np.ndarray:
    """Compute the first word of Threefry-2x32-20 (Salmon, Moraes, Dror and Shaw, 2011)."""
    schedule = [words[0], words[1], words[0] ^ words[1] ^ _THREEFRY_PARITY]
    a = np.full_like(counters, stream) + schedule[0]
    b = counters + schedule[1]
    for group in range(1, _THREEFRY_GROUPS + 1):
        rotations = _THREEFRY_ODD_ROTATIONS if group % 2 else _THREEFRY_EVEN_ROTATIONS
        for bits in rotations:
            a = a + b
            rotated = (b << bits) | (b >> (_WORD_BITS - bits))
            b = rotated ^ a
        a = a + schedule[group % len(schedule)]
        b = b + schedule[(group + 1) % len(schedule)] + group
    return a


def random_points(key: Array, count: int, dim: int, dtype: DTypeLike) -> Array:
    """Draw uniform points in [0, 1)^d. They have 24 bits, and so are equal in both precisions."""
    integers = jnp.asarray(random_words(key, count * dim)) >> (_WORD_BITS - _FLOAT32_DIGITS)
    return integers.astype(dtype).reshape(count, dim) / 2**_FLOAT32_DIGITS


def host_seed(key: RandomKey | None) -> list[int]:
    """Return the words of a concrete key. None stands for ``jax.random.key(0)``."""
    if key is None:
        return [0, 0]
    if isinstance(key, jax.core.Tracer):
        raise TypeError("key is traced: call this host function outside jit, vmap and grad")
    with jax.core.eval_context():
        return jax.device_get(jax.random.key_data(as_key(key))).ravel().tolist()
