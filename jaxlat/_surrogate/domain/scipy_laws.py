"""Reading a `Law` from SciPy, which is asked once for the quantiles at the nodes.

SciPy has two interfaces, and both are read: frozen distributions such as ``stats.norm(0, 1)``, and
the newer random variables such as ``stats.Normal(mu=0, sigma=1)``.
"""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlat._surrogate.domain.laws import (
    ARCSINH,
    LINEAR,
    LOGARITHM,
    MAX_POLYNOMIALS,
    SCORES,
    TRANSFORMS,
    Law,
    Rule,
    compute_recurrence,
    masses,
    with_own_rule,
)
from jaxlat._surrogate.domain.refinement import needs_refinement, refine_rule
from jaxlat._surrogate.domain.tails import (
    has_heavy_tails,
    has_slow_power_tail,
    is_spike_with_light_tail,
)

# A tail's quantiles are asked for in so many parts, so that an error far out loses only those.
_TAIL_PARTS = 16
# A quantile function may fail only where the tail's probability is at most this.
_FAR_TAIL = 1e-3
# The logarithm must divide the skewness by more than this. It halves that of a gamma law, which is
# served better as it is.
_SKEWNESS_REDUCTION = 4
# A symmetric law has this much skewness from rounding alone, which must not decide anything.
_SKEWNESS_ROUNDING = 1e-6
# Tails that reach more widths from the median get arcsinh. An exponential law reaches 33.
_MAX_LINEAR_WIDTHS = 50
# An interval that has some density, but no mass to speak of, is a gap from so many deviations.
_LEAST_FAINT_GAP = 0.5


class _Moments(NamedTuple):
    mean: float
    deviation: float
    skewness: float


class _Transform(NamedTuple):
    """The map ``TRANSFORMS[code]((x - origin) / width)``."""

    code: int
    origin: float
    width: float


def is_distribution(marginal: object) -> bool:
    """Tell whether the object has the quantile function of either of SciPy's interfaces."""
    return hasattr(marginal, "ppf") or hasattr(marginal, "icdf")


def is_frozen_uniform(marginal: object) -> bool:
    """Tell whether the object is ``scipy.stats.uniform(...)``, which `Inputs` takes for a range.

    Other forms of the uniform law, such as ``stats.beta(1, 1)`` and ``stats.Uniform``, stay laws.
    A range is sampled differently, and the points of a plan must be the same in every release.
    """
    if not hasattr(marginal, "dist"):
        return False
    from scipy import stats

    return type(marginal.dist) is type(stats.uniform)


def read_law(marginal: Any, name: str) -> Law:
    """Tabulate a SciPy distribution, or raise an error that calls it `name`."""
    require_one_law(marginal, name)
    description = describe_law(marginal)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # SciPy doubts its own far tails, which are checked here
        lower, upper = map(float, marginal.support())
        variance = marginal.var() if hasattr(marginal, "var") else marginal.variance()
        if not lower < upper:
            raise ValueError(f"{name} has invalid parameters: {description} is no distribution")
        if np.isinf(variance):
            raise no_variance_error(name, description)
        quantiles = _read_quantiles(marginal, name)
        # SciPy gives NaN both for a variance that is undefined and for one that it does not know.
        # It may also give any number, from a formula or an integral that does not hold.
        seems_infinite = not variance > 0 and has_heavy_tails(quantiles)
        if seems_infinite or has_slow_power_tail(quantiles, lower, upper):
            raise no_variance_error(name, description)
        transform = _choose_transform(quantiles, lower, upper)
        law = _tabulate_law(description, quantiles, lower, upper, transform)
        if transform.code == LOGARITHM and is_spike_with_light_tail(quantiles, lower, upper):
            # Random plans still follow the logarithm, as no release may move their points.
            linear = _tabulate_law(
                description, quantiles, lower, upper, _centre_linearly(quantiles)
            )
            law = linear._replace(planned_as=law)
        return _refine_law(law, marginal) if needs_refinement(law.nodes) else law


def no_variance_error(name: str, description: str) -> ValueError:
    """Build the error for a law whose variance is infinite or undefined."""
    return ValueError(
        f"{name} has no finite variance, so errors and indices under {description} mean "
        "nothing. Truncate it, or choose a law with lighter tails"
    )


def _tabulate_law(
    description: str, quantiles: np.ndarray, lower: float, upper: float, transform: _Transform
) -> Law:
    """Build the law with these quantiles at the SCORES, under the equally spaced rule."""
    transformed = TRANSFORMS[transform.code]((quantiles - transform.origin) / transform.width)
    moments = _compute_moments(transformed)
    nodes = (transformed - moments.mean) / moments.deviation
    centres, couplings = compute_recurrence(nodes, masses())
    return Law(
        description=description,
        lower=lower,
        upper=upper,
        transform=transform.code,
        origin=transform.origin,
        width=transform.width,
        gain=1 / moments.deviation,
        offset=-moments.mean / moments.deviation,
        nodes=nodes,
        centres=centres,
        couplings=couplings,
    )


def _refine_law(law: Law, marginal: Any) -> Law:
    """Give the law an adaptive rule, and find its gaps."""
    # The logarithm of the distance from an upper end falls as x rises.
    direction = np.sign(law.nodes[-1] - law.nodes[0])

    def rising_quantiles(scores: np.ndarray) -> np.ndarray:
        return direction * law.to_reference(_ask_quantiles(marginal, scores))

    nodes, weights, jumps = refine_rule(direction * law.nodes, rising_quantiles)
    if direction < 0:
        nodes = -nodes[::-1]
        weights = weights[::-1]
        jumps = -jumps[::-1, ::-1]
    if not len(jumps):
        return with_own_rule(law, Rule(nodes, weights))

    # The rule leaves out the faint gaps too, but plans only those where f may not run.
    is_empty = marginal.pdf(law.from_reference(jumps.mean(axis=1))) == 0
    lows, highs = jumps[is_empty | (jumps[:, 1] - jumps[:, 0] > _LEAST_FAINT_GAP)].T
    is_kept = ~((nodes[:, None] > lows) & (nodes[:, None] < highs)).any(axis=1)
    rule = Rule(nodes[is_kept], weights[is_kept] / weights[is_kept].sum())
    law = law._replace(gaps=jumps[is_empty] if is_empty.any() else None)
    return with_own_rule(law, rule, in_gaps=(lows + highs) / 2)


def _ask_quantiles(marginal: Any, scores: np.ndarray) -> np.ndarray:
    """Return the quantiles at any normal scores, with NaN where SciPy fails."""
    from scipy.special import ndtr

    lower_quantile, upper_quantile = quantile_functions(marginal)
    x = np.full(len(scores), np.nan)
    for side, quantile in (scores < 0, lower_quantile), (scores >= 0, upper_quantile):
        if side.any():
            with contextlib.suppress(ValueError, RuntimeError, OverflowError):
                x[side] = quantile(ndtr(-np.abs(scores[side])))
    return x


def require_one_law(marginal: Any, name: str) -> None:
    """Refuse a family without its parameters, and an array of laws."""
    family = getattr(marginal, "dist", marginal)
    if family is marginal and getattr(marginal, "numargs", None):
        raise TypeError(f"{name} needs its parameters: pass {marginal.name}({marginal.shapes})")
    if np.ndim(marginal.support()[0]):
        raise ValueError(f"{name} has arrays as parameters: give one distribution for each input")


def describe_law(marginal: Any, digits: int = 6) -> str:
    """Write the distribution on one line, such as ``lognorm(0.2, scale=200)``."""

    def write(value: Any) -> str:
        return "[...]" if np.ndim(value) else f"{float(value):.{digits}g}"

    if hasattr(marginal, "args"):
        family = getattr(marginal, "dist", marginal)
        arguments = [write(value) for value in marginal.args]
        arguments += [f"{key}={write(value)}" for key, value in marginal.kwds.items()]
        return f"{family.name}({', '.join(arguments)})"
    if type(marginal).__str__ is object.__str__:
        return type(marginal).__name__
    return " ".join(str(marginal).split())


def quantile_functions(marginal: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return the quantile as a function of the probability below it, and of that above it."""
    if hasattr(marginal, "ppf"):
        return marginal.ppf, marginal.isf
    return marginal.icdf, marginal.iccdf


def _read_quantiles(marginal: Any, name: str) -> np.ndarray:
    """Return the quantiles at the SCORES, taking each half from its own tail for accuracy."""
    lower_quantile, upper_quantile = quantile_functions(marginal)
    below = _read_tail(lower_quantile, -1, name)
    above = _read_tail(upper_quantile, 1, name)
    quantiles = np.append(np.flip(below[1:]), above)  # both halves start at the median
    if len(np.unique(quantiles)) < 2 * MAX_POLYNOMIALS:
        raise ValueError(f"{name} is too narrow for float64: shift it, or leave it out as fixed")
    return quantiles


def _read_tail(quantile: Callable[[np.ndarray], Any], direction: int, name: str) -> np.ndarray:
    """Return the quantiles from the median outwards: downwards for -1, and upwards for 1.

    `quantile` takes the probability of the tail. Where it fails far out, or turns back, the last
    good quantile stands in.
    """
    from scipy.special import ndtr

    probabilities = ndtr(-np.abs(SCORES[len(SCORES) // 2 :]))
    rising = np.full(len(probabilities), -np.inf)
    for part in np.array_split(np.arange(len(probabilities)), _TAIL_PARTS):
        try:
            values = direction * np.asarray(quantile(probabilities[part]), np.float64)
        except (ValueError, RuntimeError, OverflowError):
            break
        rising[part] = np.where(np.isfinite(values), values, -np.inf)
    if not np.isfinite(rising[probabilities > _FAR_TAIL]).all():
        raise ValueError(f"{name} has a quantile function that fails: check its parameters")
    return direction * np.maximum.accumulate(rising)


def _compute_moments(values: np.ndarray) -> _Moments:
    """Integrate the first three moments of a function, given its values at the nodes."""
    mean = float(masses() @ values)
    deviation = float(np.sqrt(masses() @ (values - mean) ** 2))
    skewness = float(masses() @ ((values - mean) / deviation) ** 3)
    return _Moments(mean, deviation, skewness)


def _centre_linearly(quantiles: np.ndarray) -> _Transform:
    """Return the linear map about the median, whose width is a normal law's standard deviation."""
    median = float(quantiles[len(quantiles) // 2])
    width = float(np.interp(1, SCORES, quantiles) - np.interp(-1, SCORES, quantiles)) / 2
    return _Transform(LINEAR, median, width)


def _choose_transform(quantiles: np.ndarray, lower: float, upper: float) -> _Transform:
    """Choose the variable in which the factors are polynomials. The first row that fits decides.

    | The law | Transform |
    |---|---|
    | loses most of its skewness in the log of the distance from 0 or from an end | LOGARITHM |
    | has tails well beyond the exponential's | ARCSINH |
    | is any other | LINEAR |
    """
    _, median, width = _centre_linearly(quantiles)
    skewness = _compute_moments((quantiles - median) / width).skewness
    skewness_to_beat = abs(skewness) / _SKEWNESS_REDUCTION - _SKEWNESS_ROUNDING

    for origin in (0.0, lower, upper):
        if not np.isfinite(origin) or lower < origin < upper or (quantiles == origin).any():
            continue
        logarithms = np.log((quantiles - origin) / (median - origin))
        if abs(_compute_moments(logarithms).skewness) < skewness_to_beat:
            return _Transform(LOGARITHM, origin, median - origin)
    if np.abs(quantiles - median).max() > _MAX_LINEAR_WIDTHS * width:
        return _Transform(ARCSINH, median, width)
    return _Transform(LINEAR, median, width)
