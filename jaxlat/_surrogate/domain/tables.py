"""Finding the named columns of a table or of one row, whichever library it is from.

No such library is imported unless the object is its own. They are told by their attributes.
"""

import collections
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlat._core import backend
from jaxlat._core.arguments.checks import fetch_arrays, warn
from jaxlat._core.backend import AnyArray
from jaxlat._core.tracing.modes import default_float, is_concrete


class Table(NamedTuple):
    """Columns by their names.

    Attributes:
        names: The names in their order, which may be repeated, and need not be text.
        source: ``source[name]`` is a column.
        is_array: Whether the object also reads as a plain array, so that its names are optional.
    """

    names: list[Any]
    source: Any
    is_array: bool = False

    @property
    def has_text_names(self) -> bool:
        """Whether any name is text, unlike the numbers that pandas gives an array's columns."""
        return any(isinstance(name, str) for name in self.names)


def find_table(x: Any, wanted: Sequence[str] = ()) -> Table | None:
    """Return the columns of x, or None if it has no names. `wanted` tells an xarray's axis."""
    if isinstance(x, np.ndarray | np.void | jax.Array):
        fields = getattr(x.dtype, "names", None)
        return Table(list(fields), x) if fields else None
    if isinstance(x, Mapping):  # an xarray Dataset is one too, and does not list its coordinates
        coordinates = [name for name in getattr(x, "coords", ()) if name in wanted]
        return Table(list(dict.fromkeys([*x, *coordinates])), x)
    fields = getattr(x, "_fields", None) if isinstance(x, tuple) else None
    if fields:
        return Table(list(fields), dict(zip(fields, x, strict=True)), is_array=True)
    if isinstance(x, list | tuple):
        return _join_rows(x, wanted)
    if hasattr(x, "iloc") and x.ndim == 1:  # a row of pandas
        return Table(list(x.index), x, is_array=True)
    if hasattr(x, "dims") and hasattr(x, "indexes"):
        return _split_data_array(x, wanted)
    if hasattr(getattr(x, "dtype", None), "fields") and hasattr(x, "struct"):  # structs of Polars
        x = x.struct.unnest()
    if hasattr(x, "column_names"):  # an Arrow table, whose `columns` are the data
        return Table(list(x.column_names), x)
    return Table(list(x.columns), x) if hasattr(x, "columns") else None


def _join_rows(rows: Sequence[Any], wanted: Sequence[str]) -> Table | None:
    """Make a table of a list of rows that all have names. A cell that a row lacks is None."""
    tables = []
    for row in rows:
        table = find_table(row, wanted)
        if table is None:
            return None
        tables.append(table)
    if not tables:
        return None
    names = tables[0].names
    columns = {
        name: [table.source[name] if name in table.names else None for table in tables]
        for name in names
    }
    return Table(names, columns, tables[0].is_array)


def _split_data_array(x: Any, wanted: Sequence[str]) -> Table | None:
    """Split an xarray DataArray along the axis whose labels include a wanted name.

    If none is wanted, that is the last axis whose labels are text.
    """
    for axis in reversed(x.dims):
        names = list(x.indexes.get(axis, ()))
        if any(name in wanted if wanted else isinstance(name, str) for name in names):
            columns = {name: x.isel({axis: i}, drop=True) for i, name in enumerate(names)}
            return Table(names, columns, is_array=True)
    return None


def list_columns(table: Any) -> tuple[dict[str, Any], bool]:
    """Return all columns by name, and whether the names are the table's own and not x0, x1, ..."""
    found = find_table(table)
    if found is not None and found.is_array and np.ndim(table) == 1:
        found = None  # the index of a series names rows
    if found is None or not found.has_text_names:
        return _number_columns(table), False
    for name in found.names:
        if not isinstance(name, str) or found.names.count(name) > 1:
            raise ValueError(f"columns need distinct strings as names: rename {name!r}")
    return {name: found.source[name] for name in found.names}, True


def _number_columns(table: Any) -> dict[str, Any]:
    """Return the columns of an array (m, d) or (m,) under the names x0, x1, ..."""
    table = fetch_arrays(table)
    array = np.asarray(table, dtype=object if isinstance(table, list | tuple) else None)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(
            f"table must be a data frame or an array (m, d), but has shape {array.shape}"
        )
    return {f"x{j}": column for j, column in enumerate(array.reshape(len(array), -1).T)}


def select_columns(
    x: Any,
    wanted: Sequence[str],
    name: str,
    *,
    names_optional: bool = False,
    dispensable: Collection[str] = (),
) -> list[Any] | None:
    """Return the wanted columns of x in their order, or None if x is to be read by position.

    A row may have other names than the wanted ones, and so may a frame if `names_optional`. It is
    then read by position, unless that would contradict one of its names. A `dispensable` column
    that x lacks is None.
    """
    table = find_table(x, wanted)
    if table is None or not table.has_text_names:
        return None
    counts = collections.Counter(table.names)
    absent = {label for label in dispensable if counts[label] == 0}
    faulty = [label for label in wanted if counts[label] != 1 and label not in absent]
    if not faulty:
        return _align_axes([None if label in absent else table.source[label] for label in wanted])

    in_order = len(table.names) == len(wanted) and all(
        label == expected or label not in wanted
        for label, expected in zip(table.names, wanted, strict=True)
    )
    if not (in_order and (table.is_array or names_optional)):
        raise ValueError(f"{name} must have one column named {faulty[0]!r}, but has {table.names}")
    if any(label == f"_{j}" for j, label in enumerate(table.names)):
        warn(
            f"{name} is read by position, as a named tuple cannot hold the name {faulty[0]!r}. "
            'Pass the frame itself, or the rows of frame.to_dict("records")'
        )
    return None


def _align_axes(columns: list[Any]) -> list[Any]:
    """Broadcast the columns that are xarray's by the names of their axes."""
    labelled = [j for j, column in enumerate(columns) if hasattr(type(column), "broadcast_like")]
    if not labelled:
        return columns
    import xarray

    aligned = xarray.broadcast(*(columns[j] for j in labelled))
    replaced = dict(zip(labelled, aligned, strict=True))
    return [replaced.get(j, column) for j, column in enumerate(columns)]


def stack_columns(columns: list[AnyArray], name: str) -> AnyArray:
    """Broadcast arrays against each other, and stack them on a last axis. They may be traced."""
    shapes = [column.shape for column in columns]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"the columns of {name} do not broadcast: they have {shapes}") from None
    xp = backend.namespace(columns)
    dtype = np.result_type(*(column.dtype for column in columns))
    if not is_concrete(columns):
        dtype = np.promote_types(dtype, np.float32)
        dtype = default_float() if dtype == np.float64 else dtype
    stacked = xp.stack([xp.broadcast_to(column.astype(dtype), shape) for column in columns], -1)
    are_column_vectors = len(set(shapes)) == 1 and shape[1:] == (1,)
    return stacked[:, 0] if are_column_vectors else stacked
