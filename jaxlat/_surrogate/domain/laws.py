"""A continuous distribution as the numbers that a surrogate needs, read once from SciPy.

The input x becomes u = gain warp((x - origin) / width) + offset, with mean 0 and variance 1. The
factors are the polynomials in u that are orthonormal under the law, which Stieltjes' procedure
finds from a quadrature rule (Gautschi, Orthogonal Polynomials, 2004, section 2.2.3).
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

# These numbers, the scores and the degree are in stored files.
LINEAR, LOGARITHM, ARCSINH = range(3)
MAX_DEGREE = 64
# The rule's nodes are the quantiles at these normal scores, which leave out a mass of 1e-12.
_SCORES = np.linspace(-7, 7, 1025)
# Plans stay between the quantiles 1e-6 and 1 - 1e-6, as a simulator may fail further out.
_SAMPLED = np.abs(_SCORES) <= 4.75
_WARPS: dict[int, np.ufunc] = {LINEAR: np.positive, LOGARITHM: np.log, ARCSINH: np.arcsinh}
_INVERSES: dict[int, np.ufunc] = {LINEAR: np.positive, LOGARITHM: np.exp, ARCSINH: np.sinh}


class Law(NamedTuple):
    """u p_l = couplings[l] p_(l+1) + centres[l] p_l + couplings[l-1] p_(l-1), from p_0 = 1."""

    description: str
    lower: float
    upper: float
    warp: int
    origin: float
    width: float
    gain: float
    offset: float
    nodes: np.ndarray  # u at each of the scores
    centres: np.ndarray
    couplings: np.ndarray

    def physical(self, u: np.ndarray) -> np.ndarray:
        x = self.origin + self.width * _INVERSES[self.warp]((u - self.offset) / self.gain)
        # A law may crowd closer to an end than float64 resolves, and f may be singular there.
        tiny = np.finfo(np.float64).tiny
        lower = max(np.nextafter(self.lower, np.inf), self.lower + tiny)
        return np.clip(x, lower, min(np.nextafter(self.upper, -np.inf), self.upper - tiny))

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        """The quantiles x whose probabilities are those of these normal scores."""
        return self.physical(np.interp(scores, _SCORES, self.nodes))

    def distribution(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Probabilities and their quantiles u, for the density times sum_l shares[l] p_l^2."""
        before, current, mixture = 0 * self.nodes, 1 + 0 * self.nodes, 0 * self.nodes
        for level, share in enumerate(shares):
            mixture = mixture + share * current**2
            following = (self.nodes - self.centres[level]) * current - before
            before, current = self.couplings[level] * current, following / self.couplings[level]
        density = (mixture * masses())[_SAMPLED]
        cumulative = np.append(0, np.cumsum(density[1:] + density[:-1]))
        return cumulative / cumulative[-1], self.nodes[_SAMPLED]


def is_distribution(marginal: object) -> bool:
    return hasattr(marginal, "ppf") or hasattr(marginal, "icdf")


def law_of(marginal: Any, name: str) -> Law:
    """From a frozen `scipy.stats` distribution, or one of SciPy's newer random variables."""
    description = _checked_description(marginal, name)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # SciPy doubts its own far tails, which are checked here
        lower, upper = (float(end) for end in marginal.support())
        variance = marginal.var() if hasattr(marginal, "var") else marginal.variance()
        if not lower < upper:
            raise ValueError(f"{name} has invalid parameters: {description} is no distribution")
        # SciPy gives NaN both for a variance that is undefined and for one that it does not know.
        if np.isinf(variance) or (np.isnan(variance) and _is_heavy(_quantiles(marginal, name))):
            raise ValueError(
                f"{name} has no finite variance, so errors and indices under {description} mean "
                "nothing. Truncate it, or choose a law with lighter tails"
            )
        x = _quantiles(marginal, name)
    warp, origin, width = _warp_for(x, lower, upper)
    warped = _WARPS[warp]((x - origin) / width)
    mean, deviation, _ = _shape(warped)
    nodes = (warped - mean) / deviation
    chart = origin, width, 1 / deviation, -mean / deviation
    return Law(description, lower, upper, warp, *chart, nodes, *_recurrence(nodes))


def _checked_description(marginal: Any, name: str) -> str:
    family = getattr(marginal, "dist", marginal)
    kinds = " ".join(kind.__name__ for kind in type(family).__mro__)
    if "discrete" in kinds.lower() or not hasattr(marginal, "pdf"):
        raise ValueError(
            f"{name} is a discrete law, and a surrogate needs continuous inputs. Fit one for each "
            "of its values, or use a continuous law"
        )
    if family is marginal and getattr(marginal, "numargs", None):
        raise TypeError(f"{name} needs its parameters: pass {marginal.name}({marginal.shapes})")
    if np.ndim(marginal.support()[0]):
        raise ValueError(f"{name} has arrays as parameters: give one distribution for each input")
    if not hasattr(marginal, "args"):
        described = type(marginal).__str__ is not object.__str__
        return " ".join(str(marginal).split()) if described else type(marginal).__name__
    words = [f"{float(value):g}" for value in marginal.args]
    words += [f"{key}={float(value):g}" for key, value in marginal.kwds.items()]
    return f"{family.name}({', '.join(words)})"


def masses() -> np.ndarray:
    density = np.exp(-(_SCORES**2) / 2)
    return density / density.sum()


def _quantiles(marginal: Any, name: str) -> np.ndarray:
    """At the scores. Where SciPy fails in a far tail, the last good quantile stands in."""
    from scipy.special import ndtr

    frozen = hasattr(marginal, "ppf")
    below, above = (marginal.ppf, marginal.isf) if frozen else (marginal.icdf, marginal.iccdf)
    tails = ndtr(-np.abs(_SCORES[len(_SCORES) // 2 :]))

    def outwards(quantile: Any, sign: int) -> np.ndarray:
        found = np.full(len(tails), -np.inf)
        for part in np.array_split(np.arange(len(tails)), 16):
            try:
                values = sign * np.asarray(quantile(tails[part]), np.float64)
            except (ValueError, RuntimeError, OverflowError):
                break
            found[part] = np.where(np.isfinite(values), values, -np.inf)
        if not np.isfinite(found[tails > 1e-3]).all():
            raise ValueError(f"{name} has a quantile function that fails: check its parameters")
        return sign * np.maximum.accumulate(found)

    x = np.append(outwards(below, -1)[:0:-1], outwards(above, 1))
    if len(np.unique(x)) < 2 * MAX_DEGREE:
        raise ValueError(f"{name} is too narrow for float64: shift it, or leave it out as fixed")
    return x


def _is_heavy(x: np.ndarray) -> bool:
    """Whether the outermost millionth of the mass has a hundredth of the second moment, or more."""
    squares = masses() * ((x - np.median(x)) / np.ptp(x)) ** 2
    return not squares[~_SAMPLED].sum() < squares.sum() / 100


def _shape(values: np.ndarray) -> tuple[float, float, float]:
    """The mean, the standard deviation and the skewness."""
    mean = float(masses() @ values)
    deviation = float(np.sqrt(masses() @ (values - mean) ** 2))
    return mean, deviation, float(masses() @ ((values - mean) / deviation) ** 3)


def _warp_for(x: np.ndarray, lower: float, upper: float) -> tuple[int, float, float]:
    """The logarithm if it takes most of the skew away, and arcsinh for tails beyond exponential."""
    median = float(x[len(x) // 2])
    width = float(np.interp(1, _SCORES, x) - np.interp(-1, _SCORES, x)) / 2
    skew = _shape((x - median) / width)[2]
    for origin in (0.0, lower, upper):
        if np.isfinite(origin) and not lower < origin < upper and (x != origin).all():
            # A gamma law keeps half of its skew, and is served better as it is.
            if abs(_shape(np.log((x - origin) / (median - origin)))[2]) < abs(skew) / 4 - 1e-6:
                return LOGARITHM, origin, median - origin
    # An exponential law reaches 33 widths.
    return ARCSINH if np.abs(x - median).max() > 50 * width else LINEAR, median, width


def _recurrence(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    vectors = np.zeros((MAX_DEGREE + 1, len(nodes)))
    vectors[0] = np.sqrt(masses())
    centres, couplings = np.zeros((2, MAX_DEGREE))
    for level in range(MAX_DEGREE):
        following = nodes * vectors[level]
        centres[level] = following @ vectors[level]
        for _ in range(2):  # once is not enough to stay orthogonal
            following -= (vectors @ following) @ vectors
        couplings[level] = np.linalg.norm(following)
        vectors[level + 1] = following / couplings[level]
    return centres, couplings
