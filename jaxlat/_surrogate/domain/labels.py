"""From the labels of `Categories` in a caller's columns to their indices."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat._surrogate.domain.cells import is_empty, plain_cell
from jaxlat._surrogate.domain.laws import Label


def _list_spellings(labels: tuple[Label, ...]) -> dict[Any, int]:
    """Return the index for each cell that a named column may hold.

    Those are the labels, also as float32 rounds them. Where no label can be taken for a number,
    they are the indices too. A reader of files may have turned a label "304" into a number.
    """
    spellings: dict[Any, int] = {}
    if all(isinstance(label, str) and not label.isdigit() for label in labels):
        spellings = {index: index for index in range(len(labels))}
    for index, label in enumerate(labels):
        if isinstance(label, float):
            spellings[float(np.float32(label))] = index
    return spellings | {label: index for index, label in enumerate(labels)}


def index_labels(column: Any, labels: tuple[Label, ...], name: str) -> np.ndarray:
    """Return the index of the label in each cell, or raise an error that calls the cells `name`."""
    spellings = _list_spellings(labels)
    cells = np.asarray(column, dtype=object)
    are_text = all(isinstance(label, str) for label in labels)

    def look_up(cell: object) -> int:
        if are_text and isinstance(cell, bool):  # True equals 1, but does not mean that index
            return -1
        return spellings.get(cell, -1) if isinstance(cell, Label) else -1

    # Most cells are found as they stand, which is far quicker than making them plain.
    indices = np.array([look_up(cell) for cell in cells.flat], np.int32)
    for position in np.flatnonzero(indices < 0):
        cell = plain_cell(cells.flat[position])
        indices[position] = look_up(cell)
        if indices[position] < 0:
            row = _name_row(int(position), cells.shape)
            fault = "is empty" if is_empty(cell) else f"has the unknown label {cell!r}"
            raise ValueError(f"{name} {fault}{row}. Its labels are {list(labels)}")
    return indices.reshape(cells.shape)


def index_traced_labels(column: Array, labels: tuple[Label, ...]) -> Array:
    """Do the same for traced numbers, with NaN for one that is no label."""
    indices = jnp.full_like(column, jnp.nan)
    for spelling, index in _list_spellings(labels).items():
        if not isinstance(spelling, str):
            indices = jnp.where(column == float(spelling), index, indices)
    return indices


def require_indices(column: np.ndarray, labels: tuple[Label, ...], name: str) -> None:
    """Raise unless each number is the index of a label, or NaN."""
    wrong = ~np.isin(column, np.arange(len(labels))) & ~np.isnan(column)
    if wrong.any():
        first = int(np.argmax(wrong))
        raise ValueError(
            f"{name} has {column.flat[first]:g}{_name_row(first, column.shape)}, which is not the "
            f"index of one of the labels {list(labels)}. Only a named column holds labels"
        )


def _name_row(flat_index: int, shape: tuple[int, ...]) -> str:
    index = ", ".join(map(str, np.unravel_index(flat_index, shape)))
    return f" in row {index}" if shape else ""
