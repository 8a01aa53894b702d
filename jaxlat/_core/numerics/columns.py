"""Real or complex values with any trailing axes, seen as a real matrix with a column a function."""

import math
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray

SameArray = TypeVar("SameArray", bound=AnyArray)


def to_columns(values: Array) -> Array:
    """Reshape (m, *out) to real (m, columns). A complex function takes two adjacent columns."""
    if jnp.iscomplexobj(values):
        values = jnp.stack([values.real, values.imag], axis=-1)
    return values.reshape(len(values), math.prod(values.shape[1:]))


def from_columns(columns: Array, like: Array) -> Array:
    """Undo `to_columns`, for results with any number of rows."""
    if jnp.iscomplexobj(like):
        columns = lax.complex(columns[:, 0::2], columns[:, 1::2])
    return columns.reshape(len(columns), *like.shape[1:])


def by_column(function: Callable[[Array], PyTree], columns: Array) -> PyTree:
    """Map a function over columns. One column skips `vmap`, as a batched loop compiles slowly."""
    if columns.shape[1] == 1:
        return jax.tree.map(lambda part: part[:, None], function(columns[:, 0]))
    return jax.vmap(function, in_axes=1, out_axes=1)(columns)


def largest_per_function(figures: Array, like: Array) -> Array:
    """Reshape (rows, columns) to (rows, *out), keeping the larger of a complex function's two."""
    return figures.reshape(len(figures), *like.shape[1:], -1).max(axis=-1)


def along_rows(vector: SameArray, like: AnyArray) -> SameArray:
    """Reshape `vector` to (m, 1, ..., 1), so that it scales the rows of `like`."""
    shape = (-1,) + (1,) * (like.ndim - 1)
    return cast(SameArray, vector.reshape(shape))


def magnitude(x: Array, axis: int | None = None) -> Array:
    """Return max |x|, or 1 if that is zero, as a constant for differentiation.

    Once x is divided by it, its squares neither overflow nor vanish.
    """
    largest = lax.stop_gradient(jnp.max(jnp.abs(x), axis=axis))
    return jnp.where(largest > 0, largest, 1)


def safe_sqrt(x: SameArray) -> SameArray:
    """Take the square root, with the derivative zero at zero."""
    xp = backend.namespace(x)
    # The inner `where` keeps the infinite derivative at zero out of reverse mode.
    return xp.where(x == 0, 0, xp.sqrt(xp.where(x == 0, 1, x)))


def safe_divide(numerator: Array, denominator: Array) -> Array:
    """Divide, but return the numerator where the denominator is zero."""
    return numerator / jnp.where(denominator == 0, 1, denominator)
