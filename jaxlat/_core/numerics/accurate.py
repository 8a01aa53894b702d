"""Elementary functions at the highest accuracy that the platform offers.

By default a TPU computes some of them to only a few digits of float32. A platform that has one
implementation, such as a CPU, ignores the request. The arguments must be inexact.
"""

import functools
import sys
from types import ModuleType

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


def functions(xp: ModuleType) -> ModuleType:
    """Return the module with the accurate functions of a back end: NumPy itself, or this one."""
    return np if xp is np else sys.modules[__name__]
