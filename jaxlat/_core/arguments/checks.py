"""Turning arguments into arrays, with errors that name the argument and what to do about it."""

import math
import numbers
import operator
import os
import sys
import warnings
from pathlib import Path
from types import UnionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat._core.arguments.samples import as_numbers
from jaxlat._core.backend import AnyArray
from jaxlat._core.tracing.modes import default_float, is_concrete, to_device

MAX_POINTS = 2**31 - 1  # so that the index of a point fits int32
MAX_DIM = 100_000
MAX_FREQUENCIES = 2**24

BATCH_HINT = (
    "If f is written for one point, pass jax.vmap(f) or lambda x: np.stack([f(p) for p in x])"
)

# The folder of the whole package: this file is _core/arguments/checks.py inside it.
_PACKAGE_FOLDER = str(Path(__file__).parents[2]) + os.sep


def warn(message: str) -> None:
    """Issue a RuntimeWarning that points at the first frame outside the package."""
    frame = sys._getframe()
    stacklevel = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, RuntimeWarning, stacklevel=stacklevel)


def require_type(value: object, kind: type | UnionType, name: str, expected: str) -> None:
    """Raise unless `value` is an instance of `kind`, which the message calls `expected`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {expected}, not {type(value).__name__}")


def require_function(f: object) -> None:
    """Raise unless the user's function can be called."""
    if not callable(f):
        raise TypeError(f"f must be a function of points, not {type(f).__name__}")


def fetch_arrays(value: Any) -> Any:
    """Return `value` with its JAX arrays copied to the host explicitly, as a transfer guard asks.

    Other objects stay as they are: ``jax.device_get`` would strip the mask of a masked array.
    """
    if type(value) in (list, tuple):
        holds_only_numbers = set(map(type, value)) <= {int, float}
        if holds_only_numbers:
            return value
        return type(value)(map(fetch_arrays, value))
    if isinstance(value, Array) and is_concrete(value):
        return jax.device_get(value)
    return value


def as_count(value: Any, name: str, least: int = 1, most: int | None = None) -> int:
    """Convert to a Python integer from `least` to `most`. A whole float, such as 1e4, counts."""
    if not is_concrete(value):
        raise TypeError(f"{name} fixes a shape and cannot be traced: pass a Python integer")
    value = fetch_arrays(value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, but is {count}")
    if most is not None and count > most:
        raise ValueError(f"{name} must be at most {most:,}, but is {count:,}")
    return count


def as_number(value: Any, name: str) -> float:
    """Convert a real number, or an array of shape (), to a finite Python float."""
    if not is_concrete(value):
        raise TypeError(f"{name} cannot be traced: pass a Python number, or call outside jit")
    value = fetch_arrays(value)
    is_scalar_array = getattr(value, "shape", None) == () and value.dtype.kind in "fiu"
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) or is_scalar_array):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, but is {value}")
    return float(value)


def as_host_array(value: object, name: str) -> np.ndarray:
    """Convert to a NumPy array of numbers, with NaN for missing entries."""
    if value is None:
        raise TypeError(f"{name} must be an array of numbers, not None")
    return as_numbers(fetch_arrays(value), name)


def as_inexact(value: object, name: str) -> Array:
    """Convert to a real or complex JAX array of at least 32-bit floats."""
    array: AnyArray
    if isinstance(value, Array) or not is_concrete(value):
        array = jnp.asarray(value)
    else:
        array = as_host_array(value, name)

    if not jnp.issubdtype(array.dtype, jnp.inexact):
        array = array.astype(default_float())
    elif array.dtype.itemsize < np.dtype(np.float32).itemsize:
        array = array.astype(np.float32)

    if isinstance(array, np.ndarray):
        device_dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        with np.errstate(over="ignore"):
            return to_device(array.astype(device_dtype, copy=False))
    if array.weak_type:  # a weak type would compile a second program for the same dtype
        return array.astype(array.dtype)
    return array


def as_real(value: object, name: str) -> Array:
    """Convert to a real JAX array of at least 32-bit floats."""
    array = as_inexact(value, name)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, not complex")
    return array


def as_non_negative(value: object, name: str) -> Array:
    """Convert as `as_real` does, and raise if a concrete entry is negative or not finite."""
    array = as_real(value, name)
    if is_concrete(array):
        host = jax.device_get(array)
        wrong = ~(np.isfinite(host) & (host >= 0))
        if wrong.any():
            entry = f"{name}{np.argwhere(wrong)[0].tolist()}" if host.ndim else "it"
            raise ValueError(
                f"{name} must be finite in {host.dtype} and not negative, "
                f"but {entry} is {host[wrong][0]}"
            )
    return array


def as_integers(value: object, name: str) -> AnyArray:
    """Convert to an exact NumPy array of integers. A traced integer array stays as it is."""
    if not is_concrete(value):
        traced = jnp.asarray(value)
        if not jnp.issubdtype(traced.dtype, jnp.integer):
            raise TypeError(f"{name} must have an integer dtype, not {traced.dtype}")
        return traced
    if isinstance(value, list | tuple) and value and all(type(item) is int for item in value):
        return np.array(value, dtype=object)  # may not fit in 64 bits
    array = as_host_array(value, name)
    if array.dtype.kind in "iu":
        return array if array.dtype == np.uint64 else array.astype(np.int64)
    if array.dtype.kind != "f":
        raise TypeError(f"{name} must hold integers, not {array.dtype}")
    largest_exact = 2 / np.finfo(array.dtype).eps  # floats beyond this skip integers
    exact = (array == np.round(array)) & (np.abs(array) <= largest_exact)
    if not exact.all():
        raise ValueError(
            f"{name} must hold integers, but has {array[~exact][0]}: pass an integer array"
        )
    return array.astype(np.int64)


def require_last_axis(array: AnyArray, dim: int, name: str) -> None:
    """Raise unless the array has the shape (..., dim)."""
    if array.ndim == 0 or array.shape[-1] != dim:
        raise ValueError(
            f"{name} must have shape (..., {dim}), with the coordinates on its last axis, "
            f"but has shape {array.shape}"
        )


def as_points(x: object, dim: int, name: str = "x") -> Array:
    """Convert to a real array of shape (..., dim)."""
    points = as_real(x, name)
    require_last_axis(points, dim, name)
    return points


def as_rows(value: object, count: int, name: str, row: str) -> Array:
    """Convert to a non-empty array of shape (count, ...). `row` says what one row stands for."""
    array = as_inexact(value, name)
    if array.ndim == 0 or array.shape[0] != count:
        raise ValueError(
            f"{name} must have shape ({count}, ...), with one row for each {row}, "
            f"but has shape {array.shape}"
        )
    if array.size == 0:
        raise ValueError(f"{name} is empty: it has shape {array.shape}")
    return array


def require_same_dim(**objects: Any) -> None:
    """Raise unless the objects have the same `dim`. The message calls them by their keywords."""
    if len({item.dim for item in objects.values()}) > 1:
        sizes = " and ".join(f"{name} has {item.dim}" for name, item in objects.items())
        raise ValueError(f"the dimensions differ: {sizes}. Build them with the same dimension")


def require_finite(values: Array) -> None:
    """Raise if concrete samples hold a NaN or an infinity."""
    count = np.count_nonzero(~np.isfinite(jax.device_get(values)))
    if count:
        raise ValueError(
            f"values has {count} NaN or infinite entries in {values.dtype}: drop those samples "
            "with Subsample(lattice, indices), or use jaxlat.fit, which leaves them out"
        )


def require_batch_result(shape: tuple[int, ...], count: int) -> None:
    """Raise unless `shape`, of what the user's function returned, has a row for each point."""
    if not shape or shape[0] != count:
        raise batch_shape_error(shape, count)


def batch_shape_error(shape: tuple[int, ...], count: int) -> ValueError:
    """Build the error for a function that returned `shape` when it was given `count` points."""
    transposed = "If f returns (outputs, m), transpose its result. " if count in shape[1:] else ""
    return ValueError(
        f"f must map a batch of points of shape (m, d) to values of shape (m, ...), but gave "
        f"shape {shape} for m = {count}. {transposed}{BATCH_HINT}"
    )
