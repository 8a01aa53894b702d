"""The types that public signatures share. They describe arguments, and never check them.

Shapes are written as in jaxtyping: ``d`` is the dimension, ``m`` a number of points, ``*batch`` any
leading axes, and ``*out`` the axes of the outputs. An expression in braces is read off an argument.
"""

import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, SupportsIndex, runtime_checkable

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Key, PyTree, Real, Shaped, UInt32

if TYPE_CHECKING:

    class Table(Protocol):
        def __array__(self) -> np.ndarray: ...

else:

    class _TableType(type):
        def __instancecheck__(cls, value: object) -> bool:
            # Arrays of plain numbers are left out, or every shape beside a Table would pass.
            # The letters are NumPy's codes for integers, floats and complex numbers.
            if isinstance(value, Array | np.ndarray):
                return getattr(value.dtype, "char", "?") not in "bhilBHILefdFD"
            return hasattr(value, "__array__")

    class Table(metaclass=_TableType):
        """A data frame, a series, or an array of records, objects or flags."""


# Nested lists and tables: what is read as an array, though no annotation can state its shape.
Convertible = Sequence[PyTree] | Table

Scalar = Real[ArrayLike, ""] | numbers.Number
# A float counts if it is whole, such as 1e4.
Count = int | SupportsIndex | float
Flag = bool | np.bool_
RandomKey = Key[Array, ""] | UInt32[ArrayLike, " _words"]

# The function that is approximated, written with NumPy or with JAX.
BatchFunction = (
    Callable[[Float[np.ndarray, "m d"]], PyTree] | Callable[[Float[Array, "m d"]], PyTree]
)


@runtime_checkable
class Frame(Protocol):
    """The least that a data frame needs."""

    @property
    def columns(self) -> Iterable[object]: ...

    def __getitem__(self, name: str, /) -> object: ...


# Points on `Inputs`, with a column for each name.
Columns = Mapping[str, Shaped[ArrayLike, "..."] | Convertible | str] | Frame


@runtime_checkable
class Distribution(Protocol):
    """A frozen `scipy.stats` distribution, or one of SciPy's newer random variables."""

    def support(self) -> tuple[Scalar, Scalar]: ...


@runtime_checkable
class GradientTransformation(Protocol):
    """An optax optimiser. Naming optax's own class would import optax with jaxlat."""

    @property
    def init(self) -> Callable[[PyTree], PyTree]: ...

    @property
    def update(self) -> Callable[..., tuple[PyTree, PyTree]]: ...
