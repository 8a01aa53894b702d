"""Turning arguments into arrays, with errors that name the argument and what to do about it."""

import math
import numbers
import operator
import os
import sys
import warnings
from types import UnionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat._core.arguments.samples import as_numbers
from jaxlat._core.backend import AnyArray
from jaxlat._core.tracing.modes import default_float, is_concrete, to_device

MAX_POINTS = 2**31 - 1
MAX_DIM = 100_000
MAX_FREQUENCIES = 2**24


def warn(message: str) -> None:
    """Warn at the first frame outside the package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def require_type(value: object, kind: type | UnionType, name: str, expected: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {expected}, not {type(value).__name__}")


def require_function(f: object) -> None:
    if not callable(f):
        raise TypeError(f"f must be a function of points, not {type(f).__name__}")


def fetched(value: Any) -> Any:
    """`value` with its JAX arrays read explicitly, as a transfer guard requires.

    Other objects stay as they are: ``jax.device_get`` would strip the mask of a masked array.
    """
    if type(value) in (list, tuple) and not set(map(type, value)) <= {int, float}:
        return type(value)(map(fetched, value))
    return jax.device_get(value) if isinstance(value, Array) and is_concrete(value) else value


def as_count(value: Any, name: str, least: int = 1, most: int | None = None) -> int:
    """A Python integer in a range."""
    if not is_concrete(value):
        raise TypeError(f"{name} fixes a shape and cannot be traced: pass a Python integer")
    value = fetched(value)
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
    """A finite Python float."""
    if not is_concrete(value):
        raise TypeError(f"{name} cannot be traced: pass a Python number, or call outside jit")
    value = fetched(value)
    is_scalar_array = getattr(value, "shape", None) == () and value.dtype.kind in "fiu"
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) or is_scalar_array):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, but is {value}")
    return float(value)


def as_host_array(value: object, name: str) -> np.ndarray:
    """A NumPy array of numbers, with NaN for missing entries."""
    if value is None:
        raise TypeError(f"{name} must be an array of numbers, not None")
    return as_numbers(fetched(value), name)


def as_inexact(value: object, name: str) -> Array:
    """A real or complex array of at least 32-bit floats."""
    if isinstance(value, Array) or not is_concrete(value):
        array: Any = jnp.asarray(value)
    else:
        array = as_host_array(value, name)
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        array = array.astype(default_float())
    elif array.dtype.itemsize < 4:
        array = array.astype(np.float32)
    if isinstance(array, np.ndarray):
        with np.errstate(over="ignore"):
            return to_device(array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False))
    return array.astype(array.dtype) if array.weak_type else array


def as_real(value: object, name: str) -> Array:
    array = as_inexact(value, name)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, not complex")
    return array


def as_non_negative(value: object, name: str) -> Array:
    array = as_real(value, name)
    if is_concrete(array):
        host = jax.device_get(array)
        wrong = ~(np.isfinite(host) & (host >= 0))
        if wrong.any():
            place = f"{name}{np.argwhere(wrong)[0].tolist()}" if host.ndim else "it"
            raise ValueError(
                f"{name} must be finite in {host.dtype} and not negative, "
                f"but {place} is {host[wrong][0]}"
            )
    return array


def as_integers(value: object, name: str) -> AnyArray:
    """A traced integer array as it is, or else an exact NumPy array of integers."""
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
    exact = (array == np.round(array)) & (np.abs(array) <= 2 / np.finfo(array.dtype).eps)
    if not exact.all():
        raise ValueError(
            f"{name} must hold integers, but has {array[~exact][0]}: pass an integer array"
        )
    return array.astype(np.int64)


def require_last_axis(array: Array | np.ndarray, dim: int, name: str) -> None:
    if array.ndim == 0 or array.shape[-1] != dim:
        raise ValueError(
            f"{name} must have shape (..., {dim}), with the coordinates on its last axis, "
            f"but has shape {array.shape}"
        )


def as_points(x: object, dim: int, name: str = "x") -> Array:
    points = as_real(x, name)
    require_last_axis(points, dim, name)
    return points


def as_rows(value: object, count: int, name: str, row: str) -> Array:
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
    if len({item.dim for item in objects.values()}) > 1:
        sizes = " and ".join(f"{name} has {item.dim}" for name, item in objects.items())
        raise ValueError(f"the dimensions differ: {sizes}. Build them with the same dimension")


def require_finite(values: Array, name: str = "values") -> None:
    count = np.count_nonzero(~np.isfinite(jax.device_get(values)))
    if count:
        raise ValueError(
            f"{name} has {count} NaN or infinite entries in {values.dtype}: drop those samples "
            "with Subsample(lattice, indices), or use jaxlat.fit, which leaves them out"
        )


def require_batch_result(shape: tuple[int, ...], count: int) -> None:
    if not shape or shape[0] != count:
        raise batch_shape_error(shape, count)


def batch_shape_error(shape: tuple[int, ...], count: int) -> ValueError:
    transposed = "If f returns (outputs, m), transpose its result. " if count in shape[1:] else ""
    return ValueError(
        f"f must map a batch of points of shape (m, d) to values of shape (m, ...), but gave "
        f"shape {shape} for m = {count}. {transposed}{BATCH_HINT}"
    )


BATCH_HINT = (
    "If f is written for one point, pass jax.vmap(f) or lambda x: np.stack([f(p) for p in x])"
)
