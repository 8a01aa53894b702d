"""Elementary functions at the highest accuracy that the platform offers.

By default a TPU computes some of them to only a few digits of float32. A platform that has one
implementation, such as a CPU, ignores the request. The arguments must be inexact.
"""

import functools
import sys
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_HIGHEST = lax.AccuracyMode.HIGHEST

exp = functools.partial(lax.exp, accuracy=_HIGHEST)
expm1 = functools.partial(lax.expm1, accuracy=_HIGHEST)
log = functools.partial(lax.log, accuracy=_HIGHEST)
log1p = functools.partial(lax.log1p, accuracy=_HIGHEST)
sin = functools.partial(lax.sin, accuracy=_HIGHEST)
tanh = functools.partial(lax.tanh, accuracy=_HIGHEST)


def arctanh(x: Array) -> Array:
    """Compute artanh x = (log(1 + x) - log(1 - x)) / 2, since JAX's own takes no accuracy."""
    return (log1p(x) - log1p(-x)) / 2


def arcsinh(x: Array) -> Array:
    """Compute arsinh x = log(1 + x + x^2 / (1 + sqrt(1 + x^2))) for x >= 0, and its odd extension.

    It levels off just before that sum would overflow.
    """
    sign = jnp.where(x < 0, -1, 1).astype(x.dtype)  # abs(x) would lose the derivative at zero
    size = jnp.minimum(sign * x, jnp.finfo(x.dtype).max / 8)
    return sign * log1p(size + size * (size / (1 + jnp.hypot(1, size))))


def cosh(x: Array) -> Array:
    """Compute cosh x = (exp(x) + exp(-x)) / 2."""
    return (exp(x) + exp(-x)) / 2


def functions(xp: ModuleType) -> ModuleType:
    """Return the module with the accurate functions of a back end: NumPy itself, or this one."""
    return np if xp is np else sys.modules[__name__]
