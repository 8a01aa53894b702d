"""Parsing and checking the points that a caller gives, as arrays or as data frames."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxlat._core.arguments.checks import as_host_array, as_points, require_last_axis, warn
from jaxlat._core.tracing.modes import default_float, is_concrete, to_device
from jaxlat._surrogate.domain.chart import Chart, chart_of
from jaxlat._surrogate.domain.domains import Domain, Inputs, describe_coordinate, input_labels

# Rounding a point by more than this fraction of its range is worth a warning.
_COARSE_ROUNDING = 1e-4
# A point may miss an end by what float32 rounds it by, relative to its size,
_FLOAT32_SLACK = 2e-7
# but by no more than this fraction of the range.
_MAX_SLACK = 1e-3
# It may always miss it by this fraction of the range, which covers arithmetic in float64.
_FLOAT64_SLACK = 1e-12


def as_host_points(domain: Domain, x: Any, name: str) -> np.ndarray:
    """Convert points to a real NumPy array of shape (..., d).

    On `Inputs`, the columns of a data frame are matched to the inputs' names.
    """
    if isinstance(domain, Inputs):
        x = _select_columns(x, domain.names, name)
    array = as_host_array(x, name)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not complex")
    require_last_axis(array, domain.dim, name)
    return array


def as_reference(
    domain: Domain, x: Any, name: str, least: DTypeLike = np.float64
) -> tuple[Array, bool]:
    """Convert points to a JAX array, and tell whether it is in reference coordinates already.

    Points on the host are mapped there, in float64, so that they lose no digits. They end in their
    own dtype or in `least`, whichever is wider. JAX arrays are left for the caller to map.
    """
    chart = chart_of(domain)
    if isinstance(x, Array) or not is_concrete(x):
        x = as_points(x, domain.dim, name)
        _check_resolution(chart, x.dtype)
        return x, False

    x = as_host_points(domain, x, name)
    stays_float32 = np.result_type(x, least) == np.float32
    dtype = np.dtype(np.float32) if stays_float32 else default_float()
    with np.errstate(over="ignore", invalid="ignore"):
        u = chart.wrap(chart.to_reference(x.astype(np.float64)))
        return to_device(u.astype(dtype)), True


def require_inside(domain: Domain, x: object, name: str) -> None:
    """Refuse host points (m, d) that are not finite, or beyond an end by more than rounding."""
    points = as_host_points(domain, x, name).astype(np.float64)
    chart = chart_of(domain)
    width = np.abs(chart.width)
    slack = np.minimum(_FLOAT32_SLACK * np.abs(points), _MAX_SLACK * width) + _FLOAT64_SLACK * width
    beyond_an_end = (points < domain.lower - slack) | (points > domain.upper + slack)
    wrong = (beyond_an_end & ~chart.periodic) | ~np.isfinite(points)
    if not wrong.any():
        return

    row, j = np.argwhere(wrong)[0]
    if np.isfinite(points[row, j]):
        bounds = f"[{domain.lower[j]:g}, {domain.upper[j]:g}]"
        cause = f"outside the range {bounds}. Widen the domain, or"
    else:
        cause = "not a finite number:"
    raise ValueError(
        f"{name} has {points[row, j]} in row {row}, {describe_coordinate(domain, j)}, which is "
        f"{cause} drop the {wrong.any(axis=1).sum()} such rows"
    )


def _select_columns(x: Any, wanted: tuple[str, ...], name: str) -> Any:
    """Stack the wanted columns of a table in their order. Without named columns, return x."""
    columns = _list_columns(x)
    if not any(isinstance(column, str) for column in columns):
        return x
    for label in wanted:
        if columns.count(label) != 1:
            raise ValueError(f"{name} must have one column named {label!r}, but has {columns}")
    return np.column_stack([as_host_array(x[label], f"column {label!r}") for label in wanted])


def _list_columns(x: Any) -> list[Any]:
    """List the column names of a dict, a record array, an Arrow table or a data frame."""
    if isinstance(x, Mapping):
        return list(x)
    dtype = getattr(x, "dtype", None)
    if getattr(dtype, "names", None):
        return list(x.dtype.names)
    if hasattr(x, "column_names"):  # an Arrow table, whose `columns` are the data
        return list(x.column_names)
    return list(getattr(x, "columns", ()))


def _check_resolution(chart: Chart, dtype: DTypeLike) -> None:
    """Raise if `dtype` cannot hold the domain's points, and warn if it rounds them coarsely.

    Points that arrive in float32 have been rounded before anything could be done about it.
    """
    remedy = "enable x64, or shift and scale that input"
    limits = np.finfo(dtype)
    extent = np.abs(chart.width) / np.where(chart.has_law, chart.gain, 1)
    magnitude = np.abs(chart.origin) + np.abs(chart.width)

    out_of_range = (magnitude > limits.max) | (extent < limits.tiny / limits.eps)
    if out_of_range.any():
        label = input_labels(chart.domain)[np.argmax(out_of_range)]
        raise ValueError(f"{label} is outside the range of {limits.dtype}: {remedy}")

    resolution = np.spacing(magnitude.astype(dtype)) / extent
    if limits.dtype == np.float32 and resolution.max() > _COARSE_ROUNDING:
        label = input_labels(chart.domain)[np.argmax(resolution)]
        warn(
            f"float32 resolves {label} only to {resolution.max():.1g} times its range, as that is "
            f"far from zero: {remedy}"
        )
