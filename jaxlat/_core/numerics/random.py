"""Random numbers that lower without the 64-bit counters of ``jax.random``'s array draws."""

import functools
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
from jaxlat._core.tracing.modes import compiled, to_device


def as_key(key: Any) -> Array:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape in [(1,), (2,), (4,)]:
        return _wrapped(key if isinstance(key, Array) else to_device(key))
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}")


@compiled()
def _wrapped(words: Array) -> Array:
    """Raw words do not name their generator, and may not fit the default one."""
    if words.shape == jax.eval_shape(jax.random.PRNGKey, 0).shape:
        return jax.random.wrap_key_data(words)
    if len(words) == 4:
        return jax.random.wrap_key_data(words, impl="rbg")
    return jax.random.wrap_key_data(_two_words(words), impl="threefry2x32")


def _two_words(words: AnyArray) -> AnyArray:
    """Any number of words, mixed into the two that the cipher takes."""
    pairs = backend.namespace(words).pad(words.ravel(), (words.size % 2, 0)).reshape(-1, 2)
    return functools.reduce(lambda rest, pair: pair + rest * np.uint32(0x9E3779B8), pairs[::-1])


def random_words(key: AnyArray, count: int, stream: AnyArray = 0) -> AnyArray:
    """One block cipher call, which compiles several times faster than splitting the key.

    A key's words in a NumPy array give the same result on the host.
    """
    if backend.on_host(key):
        return _threefry(_two_words(key), stream, np.arange(count, dtype=np.uint32))
    data = _two_words(jax.random.key_data(key))
    counters = jnp.arange(count, dtype=np.uint32)
    streams = jnp.full(count, stream, np.uint32)
    words = (jnp.broadcast_to(word, (count,)) for word in data)
    return threefry2x32_p.bind(*words, streams, counters)[0]


def _threefry(words: np.ndarray, stream: int, counters: np.ndarray) -> np.ndarray:
    """The first word of Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011)."""
    keys = [*words, words[0] ^ words[1] ^ np.uint32(0x1BD11BDA)]
    a, b = np.full_like(counters, stream) + keys[0], counters + keys[1]
    for group in range(1, 6):
        for bits in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a = a + b
            b = (b << bits | b >> 32 - bits) ^ a
        a, b = a + keys[group % 3], b + keys[(group + 1) % 3] + group
    return a


def random_points(key: Array, count: int, dim: int, dtype: DTypeLike) -> Array:
    """Uniform points in [0, 1)^d, the same in both precisions."""
    return (random_words(key, count * dim) >> 8).astype(dtype).reshape(count, dim) / 2**24


def host_seed(key: RandomKey | None) -> list[int]:
    """The words of a concrete key; None stands for ``jax.random.key(0)``."""
    if key is None:
        return [0, 0]
    if isinstance(key, jax.core.Tracer):
        raise TypeError("key is traced: call this host function outside jit, vmap and grad")
    with jax.core.eval_context():
        return jax.device_get(jax.random.key_data(as_key(key))).ravel().tolist()
