"""From the labels of `Categories` in a caller's columns to their indices."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat._surrogate.domain.discrete import plain_cell
from jaxlat._surrogate.domain.laws import Label


def _are_text(labels: tuple[Label, ...]) -> bool:
    """Tell whether all labels are text, so that a number can only be meant as an index."""
    return all(isinstance(label, str) for label in labels)


def index_labels(column: Any, labels: tuple[Label, ...], name: str) -> np.ndarray:
    """Return the index of the label in each cell, or raise an error that calls the cells `name`."""
    indices: dict[Any, int] = {label: index for index, label in enumerate(labels)}
    # A reader of files may have turned labels such as "304" into numbers, which are no indices.
    if _are_text(labels) and not any(str(label).isdigit() for label in labels):
        indices |= {index: index for index in range(len(labels))}
    cells = np.asarray(column, dtype=object)
    found = np.array([indices.get(plain_cell(cell), -1) for cell in cells.flat], np.int32)
    if (found < 0).any():
        first = int(np.argmax(found < 0))
        raise ValueError(
            f"{name} has the unknown label {plain_cell(cells.flat[first])!r}"
            f"{_name_row(first, cells.shape)}. Its labels are {list(labels)}"
        )
    return found.reshape(cells.shape)


def index_traced_labels(column: Array, labels: tuple[Label, ...]) -> Array:
    """Do the same for traced numbers, with NaN for one that is no label."""
    indices = jnp.full_like(column, jnp.nan)
    for index, label in enumerate(range(len(labels)) if _are_text(labels) else labels):
        if not isinstance(label, str):
            indices = jnp.where(column == float(label), index, indices)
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
