"""Errors and warnings about points that their domain cannot hold, or holds badly."""

import numpy as np
from jax.typing import DTypeLike

from jaxlat._core.arguments.checks import warn
from jaxlat._surrogate.domain.chart import Chart
from jaxlat._surrogate.domain.domains import describe_coordinate, input_labels
from jaxlat._surrogate.domain.labels import require_indices
from jaxlat._surrogate.domain.laws import SCORES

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


def require_within_ends(chart: Chart, points: np.ndarray, name: str) -> None:
    """Raise if a sample is not finite, or is beyond an end of the domain by more than rounding."""
    domain = chart.domain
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


def require_label_indices(chart: Chart, x: np.ndarray, name: str) -> None:
    """Raise unless host points (..., d) hold the index of a label for each of the categories."""
    for j, law in chart.laws.items():
        if law.labels is not None:
            where = f"{describe_coordinate(chart.domain, j)} of {name}"
            require_indices(x[..., j], law.labels, where)


def require_possible_values(chart: Chart, points: np.ndarray, name: str) -> None:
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


def warn_of_clamping(chart: Chart, x: np.ndarray, name: str) -> None:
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


def check_units(chart: Chart, points: np.ndarray, name: str) -> None:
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


def check_resolution(chart: Chart, dtype: DTypeLike) -> None:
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
