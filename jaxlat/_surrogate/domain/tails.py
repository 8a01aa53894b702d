"""Judging a law's tails and ends by its quantiles at the SCORES."""

import numpy as np

from jaxlat._surrogate.domain.laws import SAMPLED, SCORES, masses

# Tails are heavy if they hold at least one part in so many of the second moment.
_HEAVY_PARTS = 100
# A tail's exponent is measured between these normal scores. It is that of a power law if its two
# measurements agree to this fraction, and it counts as 2 up to this value.
_TAIL_SCORES = np.array([4.5, 5.5, 6.5])
_POWER_LAW_TOLERANCE = 0.02
_INFINITE_VARIANCE_EXPONENT = 2.005
# A law has a spike at an end if the mass within t of it goes as t^a, with a below this. A logarithm
# would give the spike nearly all the room, and leave x itself unresolved: under gamma(0.05), the
# variance of x + y would come out 30% low.
_SPIKE_EXPONENT = 0.07
# The spike's exponent is measured between these normal scores.
_SPIKE_SCORES = np.array([1.0, 2.0])
# A tail is light if doubling the logarithm of its probability takes it less than so many times as
# far. For an exponential tail that is 2. The logarithm doubles between these normal scores.
_DOUBLING_SCORES = np.array([4.75, 7])
_LIGHT_TAIL_RATIO = 3


def has_heavy_tails(quantiles: np.ndarray) -> bool:
    """Tell whether the outermost millionths of the mass hold much of the second moment."""
    squares = masses() * ((quantiles - np.median(quantiles)) / np.ptp(quantiles)) ** 2
    light = squares[~SAMPLED].sum() < squares.sum() / _HEAVY_PARTS
    return not light  # NaN counts as heavy


def _measure_exponents(scores: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return |d log p / d log distance| between normal scores whose tails have the masses p."""
    from scipy.special import log_ndtr

    return np.abs(np.diff(log_ndtr(-np.abs(scores))) / np.diff(np.log(np.abs(distances))))


def has_slow_power_tail(quantiles: np.ndarray, lower: float, upper: float) -> bool:
    """Tell whether an unbounded tail has the mass |x|^-a beyond x, for a constant a <= 2."""
    for direction, end in (-1, lower), (1, upper):
        distances = np.interp(direction * _TAIL_SCORES, SCORES, quantiles) - np.median(quantiles)
        inner, outer = _measure_exponents(_TAIL_SCORES, distances)
        is_power_law = outer < (1 + _POWER_LAW_TOLERANCE) * inner
        if np.isinf(end) and is_power_law and outer < _INFINITE_VARIANCE_EXPONENT:
            return True
    return False


def is_spike_with_light_tail(quantiles: np.ndarray, lower: float, upper: float) -> bool:
    """Tell whether most of the mass is in a spike at one end, and the other tail is light."""
    for direction, end in (-1, lower), (1, upper):
        if np.isinf(end):
            continue
        scores = direction * _SPIKE_SCORES
        near = np.interp(scores, SCORES, quantiles) - end
        is_spike = near[0] == 0 or _measure_exponents(scores, near)[0] < _SPIKE_EXPONENT
        far, farthest = np.interp(-direction * _DOUBLING_SCORES, SCORES, quantiles) - end
        if is_spike and farthest / far < _LIGHT_TAIL_RATIO:
            return True
    return False
