"""Random numbers that lower without the 64-bit counters of ``jax.random``'s array draws."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import threefry2x32_p


def as_key(key: Any) -> Array:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape in [(2,), (4,)]:
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}")


def random_words(key: Array, count: int, stream: Any = 0) -> Array:
    """One block cipher call, which compiles several times faster than splitting the key."""
    data = jax.random.key_data(key)
    counters = jnp.arange(count, dtype=np.uint32)
    streams = jnp.full(count, stream, np.uint32)
    if len(data) == 4:
        data = data[:2] + data[2:] * np.uint32(0x9E3779B8)
    words = (jnp.broadcast_to(word, (count,)) for word in data)
    return threefry2x32_p.bind(*words, streams, counters)[0]


def random_points(key: Array, count: int, dim: int, dtype: Any) -> Array:
    """Uniform points in [0, 1)^d, the same in both precisions."""
    return (random_words(key, count * dim) >> 8).astype(dtype).reshape(count, dim) / 2**24


def host_seed(key: Any) -> list[int]:
    """The words of a concrete key; None stands for ``jax.random.key(0)``."""
    if key is None:
        return [0, 0]
    if isinstance(key, jax.core.Tracer):
        raise TypeError("key is traced: call this host function outside jit, vmap and grad")
    with jax.core.eval_context():
        return np.asarray(jax.random.key_data(as_key(key))).tolist()
