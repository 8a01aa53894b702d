"""Arrays of numbers from values as people hand them over, with NaN for whatever is missing."""

import decimal
import numbers
from collections.abc import Sequence
from typing import SupportsFloat

import jax
import jax.numpy as jnp
import numpy as np

_PLAIN = {bool, int, float, complex, np.float64, np.float32, np.int64}
_PANDAS_MISSING = "NAType", "NaTType"  # by name, so that pandas need not be installed


def as_samples(value: object, name: str) -> np.ndarray:
    """A new float64 or complex128 array. See `as_numbers` for what it takes."""
    array = as_numbers(value, name)
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)


def as_numbers(value: object, name: str) -> np.ndarray:
    """A plain array, of the dtype that NumPy would choose unless that cannot hold the values.

    It takes arrays, data frames and nested sequences of any kind of number. Masked entries, None,
    ``pandas.NA`` and NaT become NaN. One of those, or a NaN, may stand for a whole row.
    """
    if value is None or type(value).__name__ in _PANDAS_MISSING:
        return np.array(np.nan)
    if isinstance(value, Sequence) and not isinstance(value, str | bytes | memoryview):
        return _from_rows(value, name)
    try:
        array = np.asanyarray(value)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(f"{name} cannot be traced: call this outside jit, vmap and grad") from None
    except ValueError:
        raise _ragged(name, "") from None
    if isinstance(array, np.ma.MaskedArray) and not array.dtype.names and np.ma.is_masked(array):
        filler = None if array.dtype == object else np.array(np.nan, np.float16)
        data = array.data if array.dtype == object else as_numbers(array.data, name)
        return as_numbers(np.where(array.mask, filler, data), name)  # type: ignore[arg-type]
    array = np.asarray(array)
    if array.dtype.kind in "biufc" or jnp.issubdtype(array.dtype, jnp.floating):
        return array
    if array.size == 0 or (array.dtype.kind in "mM" and np.isnat(array).all()):
        return np.full(array.shape, np.nan)
    if array.dtype != object:
        found = f"the text {array.item(0)!r}" if array.dtype.kind in "SUT" else array.dtype
        raise _not_numbers(name, found)
    if array.ndim or array.item() is not value:
        return as_numbers(array.tolist(), name)
    return np.array(_as_scalar(value, name))


def _as_scalar(value: object, name: str) -> float | complex:
    if isinstance(value, decimal.Decimal) and value.is_nan():
        return np.nan
    if isinstance(value, numbers.Complex) and not isinstance(value, numbers.Real):
        return complex(value)
    if not isinstance(value, SupportsFloat):
        raise _not_numbers(name, type(value).__name__)
    try:
        return float(value)
    except OverflowError:
        raise ValueError(f"{name} has a number beyond the range of float64: scale it") from None


def _from_rows(items: Sequence[object], name: str) -> np.ndarray:
    if set(map(type, items)) <= _PLAIN and (array := np.asarray(items)).dtype != object:
        return array
    rows = [as_numbers(item, name) for item in items]
    model = max(range(len(rows)), key=lambda i: rows[i].ndim)
    shape = rows[model].shape
    for i, row in enumerate(rows):
        if row.shape != shape:
            if row.shape != shape[: row.ndim] or not np.isnan(row).all():
                raise _ragged(name, f": row {model} has shape {shape} and row {i} has {row.shape}")
            rows[i] = np.full(shape, np.nan)
    return np.array(rows)


def _ragged(name: str, detail: str) -> ValueError:
    return ValueError(f"{name} must be a rectangular array; its rows differ in length{detail}")


def _not_numbers(name: str, found: object) -> TypeError:
    return TypeError(f"{name} must be an array of numbers, not {found}")
