"""How large the pieces of a loop are on the platform that a program is lowered for.

Every size in the library is chosen for a CPU: a *tile* fits in its cache, and a *chunk* in a modest
amount of memory. On an accelerator each step of a loop launches kernels, so pieces should be as
large as memory allows. There all sizes are multiplied by one *growth*, the largest power of two at
which the program's temporary arrays stay within `memory_bound`.

The platform is not known while a function is traced. So `batching.shared_call` traces its function
again when it is lowered for an accelerator. Code outside such a call keeps the sizes of a CPU.
"""

import contextlib
import math
import os
from collections.abc import Callable

import jax

# Elements in the working array of a tile and of a chunk, on a CPU.
TILE = 2**14
CHUNK = 2**22

_MEMORY_VARIABLE = "JAXLAT_DEVICE_MEMORY"
_DEFAULT_MEMORY = 1e9
# At a growth of 2 to this power, a tile is larger than any device.
_LARGEST_EXPONENT = 24

# Both are part of the keys of JAX's caches of traces.
_growth = jax.make_user_context(None)
_rehearsing = jax.make_user_context(False)


def growth() -> int | None:
    """Return the growth that is being traced, or None unless that is for an accelerator."""
    return _growth.value


def grown_by(factor: int | None) -> contextlib.AbstractContextManager[object]:
    """Return a context that traces with this growth. None stands for a CPU."""
    return _growth(factor)


def tile_size(size: int) -> int:
    """Return the size here of a piece that has `size` rows in the cache of a CPU."""
    return max(size, 1) * (growth() or 1)


def chunk_size(size: int) -> int:
    """Return the size here of a chunk of `size` rows. It grows once tiles have caught up."""
    return max(size, 1) * max(1, tile_size(TILE) // CHUNK)


def rehearsal() -> contextlib.AbstractContextManager[object]:
    """Return a context in which a CPU runs the pieces of an accelerator, to check them."""
    return _rehearsing(True)


def is_rehearsal() -> bool:
    """Tell whether the context of `rehearsal` is active."""
    return _rehearsing.value


def memory_bound() -> float:
    """Return the bytes that one call may use for temporary arrays on an accelerator."""
    text = os.environ.get(_MEMORY_VARIABLE, _DEFAULT_MEMORY)
    try:
        bound = float(text)
    except ValueError:
        bound = math.nan
    if not 0 < bound < math.inf:
        raise ValueError(
            f"{_MEMORY_VARIABLE} must be a positive number of bytes, such as 4e9, but is {text!r}"
        )
    return bound


def choose_growth(memory_at: Callable[[int], int]) -> int:
    """Find the largest growth at which ``memory_at(growth)`` keeps to the bound, by bisection.

    If even the pieces of a CPU exceed the bound, it applies to what the growth adds.
    """
    bound = memory_bound()
    if memory_at(2**_LARGEST_EXPONENT) <= bound:  # most calls need no loop at all
        return 2**_LARGEST_EXPONENT
    least = memory_at(1)
    if least > bound:
        bound += least
    fitting = 0
    too_large = _LARGEST_EXPONENT
    while too_large - fitting > 1:
        middle = (fitting + too_large) // 2
        if memory_at(2**middle) <= bound:
            fitting = middle
        else:
            too_large = middle
    return 2**fitting
