"""Arrays of numbers from values as people hand them over, with NaN for whatever is missing."""

import decimal
import numbers
from collections.abc import Sequence
from typing import SupportsFloat

import jax
import jax.numpy as jnp
import numpy as np

# A sequence of only these types can go to NumPy whole, without a look at each item.
_PLAIN = {bool, int, float, complex, np.float64, np.float32, np.int64}
_PANDAS_MISSING = "NAType", "NaTType"  # by name, so that pandas need not be installed


def as_samples(value: object, name: str) -> np.ndarray:
    """Convert to a new float64 or complex128 array. See `as_numbers` for what it takes."""
    array = as_numbers(value, name)
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)


def as_numbers(value: object, name: str) -> np.ndarray:
    """Convert to a plain array, of the dtype that NumPy would choose if that holds the values.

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
        raise _ragged_error(name, "") from None
    if isinstance(array, np.ma.MaskedArray) and not array.dtype.names and np.ma.is_masked(array):
        return _from_masked(array, name)
    array = np.asarray(array)
    # The second test admits the floats that NumPy does not know, such as bfloat16.
    if array.dtype.kind in "biufc" or jnp.issubdtype(array.dtype, jnp.floating):
        return array
    holds_times = array.dtype.kind in "mM"
    if array.size == 0 or (holds_times and np.isnat(array).all()):
        return np.full(array.shape, np.nan)
    if array.dtype != object:
        holds_text = array.dtype.kind in "SUT"
        found = f"the text {array.item(0)!r}" if holds_text else array.dtype
        raise _not_numbers_error(name, found)
    if array.ndim or array.item() is not value:
        return as_numbers(array.tolist(), name)
    # NumPy has only wrapped the object, so it is one number of an unusual type, or no number.
    return np.array(_as_scalar(value, name))


def _from_masked(array: np.ma.MaskedArray, name: str) -> np.ndarray:
    """Convert a masked array, with NaN for its masked entries."""
    if array.dtype == object:
        filled = np.where(array.mask, np.array(None), array.data)
    else:
        nan = np.array(np.nan, np.float16)  # the narrowest float, which widens no other
        filled = np.where(array.mask, nan, as_numbers(array.data, name))
    return as_numbers(filled, name)


def _as_scalar(value: object, name: str) -> float | complex:
    """Convert one number of any type, such as a Decimal or a Fraction."""
    if isinstance(value, decimal.Decimal) and value.is_nan():
        return np.nan
    if isinstance(value, numbers.Complex) and not isinstance(value, numbers.Real):
        return complex(value)
    if not isinstance(value, SupportsFloat):
        raise _not_numbers_error(name, type(value).__name__)
    try:
        return float(value)
    except OverflowError:
        raise ValueError(f"{name} has a number beyond the range of float64: scale it") from None


def _from_rows(items: Sequence[object], name: str) -> np.ndarray:
    """Stack the items of a sequence. A missing item is widened to the shape of the others."""
    if set(map(type, items)) <= _PLAIN:
        array = np.asarray(items)
        if array.dtype != object:  # integers beyond 64 bits give objects
            return array

    rows = [as_numbers(item, name) for item in items]
    deepest = max(range(len(rows)), key=lambda i: rows[i].ndim)
    shape = rows[deepest].shape
    for i, row in enumerate(rows):
        if row.shape == shape:
            continue
        is_missing = row.shape == shape[: row.ndim] and np.isnan(row).all()
        if not is_missing:
            raise _ragged_error(
                name, f": row {deepest} has shape {shape} and row {i} has {row.shape}"
            )
        rows[i] = np.full(shape, np.nan)
    return np.array(rows)


def _ragged_error(name: str, detail: str) -> ValueError:
    return ValueError(f"{name} must be a rectangular array; its rows differ in length{detail}")


def _not_numbers_error(name: str, found: object) -> TypeError:
    return TypeError(f"{name} must be an array of numbers, not {found}")
