"""Reading a `Law` from SciPy, which is asked once for the quantiles at the nodes.

SciPy has two interfaces, and both are read: frozen distributions such as ``stats.norm(0, 1)``, and
the newer random variables such as ``stats.Normal(mu=0, sigma=1)``.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlat._surrogate.domain.laws import (
    ARCSINH,
    LINEAR,
    LOGARITHM,
    MAX_DEGREE,
    SAMPLED,
    SCORES,
    TRANSFORMS,
    Law,
    masses,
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
# Tails are heavy if they hold at least one part in so many of the second moment.
_HEAVY_PARTS = 100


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
    _require_one_continuous_law(marginal, name)
    description = _describe(marginal)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # SciPy doubts its own far tails, which are checked here
        lower, upper = map(float, marginal.support())
        variance = marginal.var() if hasattr(marginal, "var") else marginal.variance()
        if not lower < upper:
            raise ValueError(f"{name} has invalid parameters: {description} is no distribution")
        # SciPy gives NaN both for a variance that is undefined and for one that it does not know.
        seems_infinite = np.isnan(variance) and _has_heavy_tails(_read_quantiles(marginal, name))
        if np.isinf(variance) or seems_infinite:
            raise ValueError(
                f"{name} has no finite variance, so errors and indices under {description} mean "
                "nothing. Truncate it, or choose a law with lighter tails"
            )
        quantiles = _read_quantiles(marginal, name)

    transform = _choose_transform(quantiles, lower, upper)
    transformed = TRANSFORMS[transform.code]((quantiles - transform.origin) / transform.width)
    moments = _compute_moments(transformed)
    nodes = (transformed - moments.mean) / moments.deviation
    centres, couplings = _compute_recurrence(nodes)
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


def _require_one_continuous_law(marginal: Any, name: str) -> None:
    """Refuse a discrete law, a family without its parameters, and an array of laws."""
    family = getattr(marginal, "dist", marginal)
    class_names = " ".join(base.__name__ for base in type(family).__mro__)
    if "discrete" in class_names.lower() or not hasattr(marginal, "pdf"):
        raise ValueError(
            f"{name} is a discrete law, and a surrogate needs continuous inputs. Fit one for each "
            "of its values, or use a continuous law"
        )
    if family is marginal and getattr(marginal, "numargs", None):
        raise TypeError(f"{name} needs its parameters: pass {marginal.name}({marginal.shapes})")
    if np.ndim(marginal.support()[0]):
        raise ValueError(f"{name} has arrays as parameters: give one distribution for each input")


def _describe(marginal: Any) -> str:
    """Write the distribution on one line, such as ``lognorm(0.2, scale=200)``."""
    if hasattr(marginal, "args"):
        family = getattr(marginal, "dist", marginal)
        arguments = [f"{float(value):g}" for value in marginal.args]
        arguments += [f"{key}={float(value):g}" for key, value in marginal.kwds.items()]
        return f"{family.name}({', '.join(arguments)})"
    if type(marginal).__str__ is object.__str__:
        return type(marginal).__name__
    return " ".join(str(marginal).split())


def _read_quantiles(marginal: Any, name: str) -> np.ndarray:
    """Return the quantiles at the SCORES, taking each half from its own tail for accuracy."""
    if hasattr(marginal, "ppf"):
        lower_quantile = marginal.ppf
        upper_quantile = marginal.isf
    else:
        lower_quantile = marginal.icdf
        upper_quantile = marginal.iccdf
    below = _read_tail(lower_quantile, -1, name)
    above = _read_tail(upper_quantile, 1, name)
    quantiles = np.append(np.flip(below[1:]), above)  # both halves start at the median
    if len(np.unique(quantiles)) < 2 * MAX_DEGREE:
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


def _has_heavy_tails(quantiles: np.ndarray) -> bool:
    """Tell whether the outermost millionths of the mass hold much of the second moment."""
    squares = masses() * ((quantiles - np.median(quantiles)) / np.ptp(quantiles)) ** 2
    light = squares[~SAMPLED].sum() < squares.sum() / _HEAVY_PARTS
    return not light  # NaN counts as heavy


def _compute_moments(values: np.ndarray) -> _Moments:
    """Integrate the first three moments of a function, given its values at the nodes."""
    mean = float(masses() @ values)
    deviation = float(np.sqrt(masses() @ (values - mean) ** 2))
    skewness = float(masses() @ ((values - mean) / deviation) ** 3)
    return _Moments(mean, deviation, skewness)


def _choose_transform(quantiles: np.ndarray, lower: float, upper: float) -> _Transform:
    """Choose the variable in which the factors are polynomials. The first row that fits decides.

    | The law | Transform |
    |---|---|
    | loses most of its skewness in the log of the distance from 0 or from an end | LOGARITHM |
    | has tails well beyond the exponential's | ARCSINH |
    | is any other | LINEAR |
    """
    median = float(quantiles[len(quantiles) // 2])
    # For a normal law, this is the standard deviation.
    width = float(np.interp(1, SCORES, quantiles) - np.interp(-1, SCORES, quantiles)) / 2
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


def _compute_recurrence(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres a_l and the couplings b_l of the law's orthonormal polynomials.

        a_l = E[u p_l^2],    b_l p_(l+1) = (u - a_l) p_l - b_(l-1) p_(l-1),    E[p_(l+1)^2] = 1.

    This is Stieltjes' procedure on the quadrature rule (Gautschi, Orthogonal Polynomials, 2004,
    section 2.2.3), with each new polynomial orthogonalised against all the earlier ones.
    """
    # Row l holds sqrt(m_i) p_l(u_i), so that expectations are dot products.
    vectors = np.zeros((MAX_DEGREE + 1, len(nodes)))
    vectors[0] = np.sqrt(masses())
    centres = np.zeros(MAX_DEGREE)
    couplings = np.zeros(MAX_DEGREE)
    for degree in range(MAX_DEGREE):
        following = nodes * vectors[degree]
        centres[degree] = following @ vectors[degree]
        for _ in range(2):  # once is not enough to stay orthogonal
            following -= (vectors @ following) @ vectors
        couplings[degree] = np.linalg.norm(following)
        vectors[degree + 1] = following / couplings[degree]
    return centres, couplings
