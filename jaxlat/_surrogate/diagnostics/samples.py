"""Warnings about samples: those that are missing, that a fit cannot explain, or that round away."""

from typing import NamedTuple

import jax
import numpy as np

from jaxlat._core.arguments.checks import warn
from jaxlat._surrogate.model.samples import Samples

# The thresholds of `report_meaningless` are from experiment: they mostly pass noise as large as the
# signal. An output whose error is below this fraction of its spread is not looked at.
_HARMLESS_RATIO = 1e-3
# A fit is poor if that ratio exceeds 1 - margin / sqrt(m), within these bounds. The margin is there
# because from few samples, chance alone can seem to explain a good part.
_CHANCE_MARGIN = 1.8
_LEAST_POOR_RATIO = 0.55
_MOST_POOR_RATIO = 0.82
# One value dominates if it has as much of the variance as so many average ones, or this fraction.
_DOMINANT_SAMPLES = 24
_DOMINANT_FRACTION = 0.7
# It accounts for the error if the squared ratio is at most this multiple of its fraction.
_MOST_ERROR_PER_FRACTION = 3
# The error matters if its square is above the variance of the other values, or this much of all.
_LARGE_SQUARED_RATIO = 0.16

# Values that vary by less than this fraction of their size are constant up to float64's rounding.
_CONSTANT_IN_FLOAT64 = 1e-12


def report_missing(samples: Samples, least: int, together: bool) -> None:
    """Warn of NaN and infinite samples, or raise a ValueError if fewer than `least` are left.

    Outputs that are fitted `together` all lose a point at which one of them is missing.
    """
    values, gradients = jax.device_get((samples.values, samples.gradients))
    count = len(values)
    is_finite = np.isfinite(values).reshape(count, -1)
    is_complete = is_finite.all(axis=1)
    complete_count = np.count_nonzero(is_complete)
    finite_counts = is_finite.sum(axis=0)  # for each output
    fewest = finite_counts.min()

    if fewest < least <= finite_counts.max():
        where = "everywhere" if fewest == 0 else f"at all but {fewest} points"
        raise ValueError(
            f"{samples.name(int(finite_counts.argmin()))} is missing, NaN or infinite {where}. "
            "Leave it out, or check how it is computed"
        )
    lost = f"{count - complete_count} of {count} samples are missing, NaN or infinite"
    usable_count = complete_count if together else fewest
    if usable_count < least:
        remedy = "fit the outputs apart" if fewest >= least else "check the function on its domain"
        raise ValueError(f"{lost}, which leaves too few to fit: {remedy}")
    if complete_count < count:
        warn(f"{lost}, and are left out")
    if gradients is not None:
        _report_missing_derivatives(gradients, is_complete)


def _report_missing_derivatives(gradients: np.ndarray, has_values: np.ndarray) -> None:
    """Warn of NaN and infinite derivatives, at those points whose values are all known."""
    count, dim = gradients.shape[:2]
    is_known = np.isfinite(gradients).reshape(count, dim, -1).all(axis=2)[has_values]
    if not is_known.all():
        warn(
            f"{np.count_nonzero(~is_known)} of {is_known.size} derivatives are missing, NaN or "
            "infinite, and are left out"
        )


class _Extremes(NamedTuple):
    """For each output, the row furthest from the mean, and its fraction of the variance."""

    rows: np.ndarray
    variance_fractions: np.ndarray


def _find_extremes(values: np.ndarray, row_weights: np.ndarray) -> _Extremes:
    """Find the most extreme of the values (m, outputs), among the n that are finite and weighted.

        d_i = w_i |y_i - mean|,    mean = sum_i w_i^2 y_i / sum_i w_i^2,
        fraction = n / (n - 1) max_i d_i^2 / sum_i d_i^2.

    The first factor makes the fraction 1 if all the other values are equal.
    """
    is_known = np.isfinite(values) & (row_weights[:, None] > 0)
    values = np.where(is_known, values, 0)
    weights = np.where(is_known, row_weights[:, None], 0)
    weighted_sums = np.einsum("ij,ij,ij->j", values, weights, weights)
    means = weighted_sums / np.einsum("ij,ij->j", weights, weights)
    deviations = np.abs(values - means) * weights
    deviations /= np.maximum(deviations.max(axis=0), np.finfo(np.float64).tiny)
    sums_of_squares = np.maximum(np.einsum("ij,ij->j", deviations, deviations), 1)
    fractions = (1 + 1 / (is_known.sum(axis=0) - 1)) / sums_of_squares
    return _Extremes(deviations.argmax(axis=0), fractions)


def _has_outlier(ratios: np.ndarray, fractions: np.ndarray, count: int) -> np.ndarray:
    """Tell for each output whether one value, with this fraction of the variance, spoils it."""
    dominates = fractions > min(_DOMINANT_FRACTION, _DOMINANT_SAMPLES / count)
    accounts_for_error = fractions > ratios.clip(max=1) ** 2 / _MOST_ERROR_PER_FRACTION
    error_matters = ratios**2 > np.minimum(1 - fractions, _LARGE_SQUARED_RATIO)
    return dominates & accounts_for_error & error_matters


def report_meaningless(
    samples: Samples, weights: np.ndarray, ratios: np.ndarray, further: str = ""
) -> None:
    """Warn if the fit of an output explains next to nothing, and name a likely outlier or causes.

    Args:
        samples: What was fitted.
        weights: The row weight of the value at each point.
        ratios: For each of the flattened outputs, the error estimate over the values' spread.
        further: One more likely cause to list, which ends in "; ".
    """
    suspects = np.flatnonzero(ratios > _HARMLESS_RATIO)
    if not len(suspects):
        return
    count = len(weights)
    values = np.asarray(jax.device_get(samples.values)).reshape(count, -1)[:, suspects]
    ratios = ratios[suspects]
    extremes = _find_extremes(values, weights)
    has_outlier = _has_outlier(ratios, extremes.variance_fractions, count)
    poor_ratio = np.clip(1 - _CHANCE_MARGIN / np.sqrt(count), _LEAST_POOR_RATIO, _MOST_POOR_RATIO)
    is_poor = has_outlier | (ratios > poor_ratio)
    if not is_poor.any():
        return

    if has_outlier.any():
        named = int(np.argmax(has_outlier))
        row = int(extremes.rows[named])
        cause = (
            f"The value {values[row, named]:.6g} in row {row} is a likely outlier: if that run "
            "failed, put NaN there"
        )
    else:
        named = int(np.argmax(is_poor))
        if samples.gradients is not None:
            further = f"the gradients are wrong; {further}"
        cause = (
            "Likely causes: the values are in another order than the points, or belong to a plan "
            f"with another key; some are outliers; {further}or the function is too noisy or too "
            "rough for so few samples"
        )
    other_count = np.count_nonzero(is_poor) - 1
    others = f" (and of {other_count} more)" if other_count else ""
    warn(
        f"the fit of {samples.name(int(suspects[named]))}{others} explains little: its error is "
        f"{ratios[named]:.2g} times the spread of the values, so its statistics mean little. "
        f"{cause}"
    )


def report_narrowed(original: Samples, constant: np.ndarray, dtype: np.dtype) -> None:
    """Warn of outputs that are `constant` up to rounding in `dtype`, but came with more digits."""
    columns = np.asarray(original.values).reshape(len(original.values), -1)
    values = np.ma.masked_invalid(columns[:, constant])
    with np.errstate(over="ignore"):
        narrowed = values.astype(np.result_type(dtype, np.complex64))
        has_more_digits = (values != narrowed).any(axis=0)
    spreads = np.abs(values.anom(axis=0)).max(axis=0)
    varies = spreads > _CONSTANT_IN_FLOAT64 * np.abs(values).max(axis=0)
    is_lost = np.ma.filled(has_more_digits & varies, False)
    if is_lost.any():
        first_lost = int(np.flatnonzero(constant)[is_lost.argmax()])
        warn(
            f"{original.name(first_lost)} varies too little for {dtype}, and is fitted as a "
            "constant: subtract its mean, scale it, or enable x64"
        )
