"""Random numbers that lower without the 64-bit counters of ``jax.random``'s array draws."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def as_key(key: Any) -> Array:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape in [(2,), (4,)]:
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}")


def random_words(key: Array, count: int) -> Array:
    def word(position: Array) -> Array:
        return jax.random.bits(jax.random.fold_in(key, position), dtype=np.uint32)

    return jax.vmap(word)(jnp.arange(count, dtype=np.uint32))


def random_points(key: Array, count: int, dim: int, dtype: Any) -> Array:
    """Uniform points in [0, 1)^d, the same in both precisions."""
    return (random_words(key, count * dim) >> 8).astype(dtype).reshape(count, dim) / 2**24


def host_generator(key: Any) -> np.random.Generator:
    """NumPy's generator, seeded by a concrete key; None stands for a fixed one."""
    if key is None:
        return np.random.default_rng([0, 0])
    if isinstance(key, jax.core.Tracer):
        raise TypeError("key is traced: call this host function outside jit, vmap and grad")
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
