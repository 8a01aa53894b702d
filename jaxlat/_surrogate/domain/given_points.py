"""Reading the points that a caller gives, as arrays or as data frames."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxlat._core.arguments.checks import (
    as_host_array,
    as_points,
    as_real,
    fetch_arrays,
    require_last_axis,
)
from jaxlat._core.backend import AnyArray
from jaxlat._core.tracing.modes import default_float, is_concrete, is_readable, to_device
from jaxlat._surrogate.domain import point_checks
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.domain.domains import Domain, Inputs
from jaxlat._surrogate.domain.labels import index_labels, index_traced_labels
from jaxlat._surrogate.domain.tables import select_columns, stack_columns


def as_host_points(domain: Domain, x: Any, name: str) -> np.ndarray:
    """Convert points to a real NumPy array of shape (..., d).

    On `Inputs`, the columns of a data frame are matched to the inputs' names.
    """
    array = as_host_array(_match_names(domain, x, name), name)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not complex")
    require_last_axis(array, domain.dim, name)
    point_checks.require_label_indices(chart_of(domain), array, name)
    return array


def as_reference(
    domain: Domain, x: Any, name: str, least: DTypeLike = np.float64, *, warns: bool = True
) -> tuple[Array, bool]:
    """Convert points to a JAX array, and tell whether it is in reference coordinates already.

    Points on the host are mapped there, in float64, so that they lose no digits. They end in their
    own dtype or in `least`, whichever is wider. JAX arrays are left for the caller to map.
    If it `warns`, points that are well outside the domain draw a warning that they are clamped.
    """
    chart = chart_of(domain)
    x = _match_names(domain, x, name)
    if isinstance(x, Array) or not is_concrete(x):
        x = as_points(x, domain.dim, name)
        point_checks.check_resolution(chart, x.dtype)
        if is_readable(x) and (warns or chart.unordered.any()):
            on_host = jax.device_get(x)
            point_checks.require_label_indices(chart, on_host, name)
            if warns:
                point_checks.warn_of_clamping(chart, on_host, name)
        return x, False

    x = as_host_points(domain, x, name)
    if warns:
        point_checks.warn_of_clamping(chart, x, name)
    stays_float32 = np.result_type(x, least) == np.float32
    dtype = np.dtype(np.float32) if stays_float32 else default_float()
    with np.errstate(over="ignore", invalid="ignore"):
        u = chart.wrap(chart.to_reference(x.astype(np.float64)))
        return to_device(u.astype(dtype)), True


def require_inside(domain: Domain, x: object, name: str) -> None:
    """Refuse host points (m, d) that are not finite, or beyond an end by more than rounding."""
    points = as_host_points(domain, x, name).astype(np.float64)
    chart = chart_of(domain)
    point_checks.require_within_ends(chart, points, name)
    point_checks.require_possible_values(chart, points, name)
    point_checks.check_units(chart, points, name)


def _match_names(domain: Domain, x: Any, name: str) -> Any:
    """Stack the columns that have the inputs' names, in their order. Without names, return x."""
    if not isinstance(domain, Inputs):
        return x
    columns = select_columns(x, domain.names, name)
    if columns is None and chart_of(domain).unordered.any():
        columns = _split_rows_with_labels(x, domain.dim)
    if columns is None:
        return x
    arrays = [_read_column(domain, j, column) for j, column in enumerate(columns)]
    return stack_columns(arrays, name)


def _split_rows_with_labels(x: Any, dim: int) -> list[Any] | None:
    """Return the columns of points such as ``[1.5, "steel"]``, or None if they hold only numbers.

    A boolean is a label too: as an index, True would stand for the second label.
    """
    if getattr(getattr(x, "dtype", None), "kind", "O") not in "OUb" or not is_concrete(x):
        return None
    cells = np.asarray(fetch_arrays(x), dtype=object)
    has_labels = any(isinstance(cell, str | bool | np.bool_) for cell in cells.flat)
    if cells.shape[-1:] != (dim,) or not has_labels:
        return None
    return [cells[..., j].tolist() for j in range(dim)]


def _read_column(domain: Inputs, j: int, column: Any) -> AnyArray:
    """Convert the column of input j to numbers, which stay on the host unless they are traced."""
    name = f"column {domain.names[j]!r}"
    law = chart_of(domain).laws.get(j)
    if law is not None and law.labels is not None:
        if is_concrete(column):
            return index_labels(fetch_arrays(column), law.labels, name)
        return index_traced_labels(as_real(column, name), law.labels)
    return as_host_array(column, name) if is_concrete(column) else as_real(column, name)
