"""Parsing and checking the points that a caller gives, as arrays or as data frames."""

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
    warn,
)
from jaxlat._core.backend import AnyArray
from jaxlat._core.tracing.modes import default_float, is_concrete, is_readable, to_device
from jaxlat._surrogate.domain.chart import Chart, chart_of
from jaxlat._surrogate.domain.domains import Domain, Inputs, describe_coordinate, input_labels
from jaxlat._surrogate.domain.labels import index_labels, index_traced_labels, require_indices
from jaxlat._surrogate.domain.laws import SCORES
from jaxlat._surrogate.domain.tables import select_columns, stack_columns

# Rounding a point by more than this fraction of its range is worth a warning.
_COARSE_ROUNDING = 1e-4
# A point may miss an end by what float32 rounds it by, relative to its size,
_FLOAT32_SLACK = 2e-7
# but by no more than this fraction of the range.
_MAX_SLACK = 1e-3
# It may always miss it by this fraction of the range, which covers arithmetic in float64.
_FLOAT64_SLACK = 1e-12
# A point is well outside if u passes an end by this: 1% of a range, or 2% of a law's deviation.
_WELL_OUTSIDE = 0.02
# A warning names at most so many inputs.
_NAMED_INPUTS = 3


def as_host_points(domain: Domain, x: Any, name: str) -> np.ndarray:
    """Convert points to a real NumPy array of shape (..., d).

    On `Inputs`, the columns of a data frame are matched to the inputs' names.
    """
    array = as_host_array(_match_names(domain, x, name), name)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not complex")
    require_last_axis(array, domain.dim, name)
    _require_indices(chart_of(domain), array, name)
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
        _check_resolution(chart, x.dtype)
        if is_readable(x) and (warns or chart.unordered.any()):
            on_host = jax.device_get(x)
            _require_indices(chart, on_host, name)
            if warns:
                _warn_of_clamping(chart, on_host, name)
        return x, False

    x = as_host_points(domain, x, name)
    if warns:
        _warn_of_clamping(chart, x, name)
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
        _require_possible_values(chart, points, name)
        _check_units(chart, points, name)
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
    if getattr(getattr(x, "dtype", None), "kind", "O") not in "Ob" or not is_concrete(x):
        return None
    cells = np.asarray(fetch_arrays(x), dtype=object)
    has_labels = any(isinstance(cell, str | bool | np.bool_) for cell in cells.flat)
    if cells.shape[-1:] != (dim,) or not has_labels:
        return None
    return [cells[..., j].tolist() for j in range(dim)]


def _require_indices(chart: Chart, x: np.ndarray, name: str) -> None:
    """Raise unless host points (..., d) hold the index of a label for each of the categories."""
    for j, law in chart.laws.items():
        if law.labels is not None:
            where = f"{describe_coordinate(chart.domain, j)} of {name}"
            require_indices(x[..., j], law.labels, where)


def _require_possible_values(chart: Chart, points: np.ndarray, name: str) -> None:
    """Raise if a sample lies between the values of a discrete law."""
    for j, law in chart.laws.items():
        if law.values is None:
            continue
        column = np.clip(points[:, j], law.values[0], law.values[-1])
        nearest = law.from_reference(law.to_reference(column))
        wrong = np.abs(column - nearest) > _FLOAT32_SLACK * np.abs(column) + _FLOAT64_SLACK
        if wrong.any():
            row = np.argmax(wrong)
            raise ValueError(
                f"{name} has {points[row, j]} in row {row}, {describe_coordinate(chart.domain, j)}"
                f", which {law.description} never takes. Give that input a range, or drop the row"
            )


def _read_column(domain: Inputs, j: int, column: Any) -> AnyArray:
    """Convert the column of input j to numbers, which stay on the host unless they are traced."""
    name = f"column {domain.names[j]!r}"
    law = chart_of(domain).laws.get(j)
    if law is not None and law.labels is not None:
        if is_concrete(column):
            return index_labels(fetch_arrays(column), law.labels, name)
        return index_traced_labels(as_real(column, name), law.labels)
    return as_host_array(column, name) if is_concrete(column) else as_real(column, name)


def _is_well_outside(chart: Chart, points: np.ndarray) -> np.ndarray:
    """Tell which coordinates of host points clamping would move by more than a little."""
    with np.errstate(over="ignore", invalid="ignore"):
        u = chart.to_reference(points.astype(np.float64))
    return (u < chart.low - _WELL_OUTSIDE) | (u > chart.high + _WELL_OUTSIDE)


def _describe_ends(chart: Chart, j: int) -> str:
    """Write the interval to which coordinate j is clamped."""
    lower = chart.domain.lower[j]
    upper = chart.domain.upper[j]
    if j in chart.laws:
        lower, upper = chart.laws[j].at_scores(SCORES[[0, -1]])
    return f"[{lower:g}, {upper:g}]"


def _warn_of_clamping(chart: Chart, x: np.ndarray, name: str) -> None:
    """Warn of points well outside the domain.

    The text has no value or row in it, so that Python shows it once for a loop of calls.
    """
    if x.size == 0 or chart.periodic.all():
        return
    points = x.reshape(-1, chart.domain.dim)
    extremes = np.array([np.fmin.reduce(points), np.fmax.reduce(points)])
    outside = np.flatnonzero(_is_well_outside(chart, extremes).any(axis=0))
    if not len(outside):
        return
    labels = input_labels(chart.domain)
    clamps = ", ".join(
        f"{labels[j]} to {_describe_ends(chart, j)}" for j in outside[:_NAMED_INPUTS]
    )
    if len(outside) > _NAMED_INPUTS:
        clamps += f" and {len(outside) - _NAMED_INPUTS} more"
    warn(
        f"{name} has points well outside the domain. A surrogate does not extrapolate, and clamps "
        f"{clamps}. Check the units, or fit on a wider domain"
    )


def _check_units(chart: Chart, points: np.ndarray, name: str) -> None:
    """Raise if most samples lie where their law has no mass to speak of, and warn if some do."""
    if not chart.laws:
        return
    counts = (_is_well_outside(chart, points) & chart.has_law).sum(axis=0)
    if not counts.any():
        return
    j = int(np.argmax(counts))
    message = (
        f"{name} runs from {points[:, j].min():g} to {points[:, j].max():g} in "
        f"{describe_coordinate(chart.domain, j)}, but {chart.laws[j].description} has nearly all "
        f"its mass in {_describe_ends(chart, j)}, and {counts[j]} of the {len(points)} rows would "
        "be clamped to that. Check that the data and the law have the same units"
    )
    if 2 * counts[j] > len(points):
        raise ValueError(message)
    warn(message)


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
