"""The reference coordinates u, in which the factors of a surrogate are written.

Every coordinate is mapped by

    u = gain * transform((x - origin) / width) + offset.

| Coordinate | u | Transform |
|---|---|---|
| periodic | is the fraction of a period | none |
| on a range | runs over [-1, 1] | none |
| under a law | has mean 0 and variance 1 | none, log or arcsinh, as the `Law` says |
"""

import functools
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from jax import Array, lax

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics import accurate
from jaxlat._surrogate.domain.domains import Domain, input_laws
from jaxlat._surrogate.domain.laws import ARCSINH, LINEAR, LOGARITHM, Law

# So many domains keep their chart, and what is derived from it.
CACHED_CHARTS = 64
# The most by which u is taken to miss an end through rounding.
_MAX_END_ROUNDING = 4e-3
# The rounding error of u, in units of eps, where the origin is zero.
_END_ROUNDING_EPS = 4
# The logarithm gets at least this, which is still a normal number in float32.
_MIN_LOG_ARGUMENT = 1e-37

# A NumPy array gives a NumPy array, and a JAX array a JAX array.
ArrayT = TypeVar("ArrayT", bound=np.ndarray | Array)


class Chart:
    """The map from a domain to its reference coordinates. Get one from `chart_of`.

    The arrays below have one entry for each coordinate. The methods take points of shape (..., d).

    Attributes:
        domain: The domain.
        periodic, ranged, has_law: Masks of the three kinds of coordinate.
        discrete: A mask of the laws that take separate values.
        unordered: A mask of those among them that are categories.
        laws: The law of each coordinate that has one, by coordinate and in that order.
        transform, origin, width, gain, offset: The parameters of the map.
        low, high: The ends to which u is clamped, which are infinite in a periodic coordinate.
        polynomial_counts: How many polynomials each law has, with the constant, and else 0.
    """

    def __init__(self, domain: Domain, laws: Sequence[Law | None]) -> None:
        self.domain = domain
        self.laws: dict[int, Law] = {j: law for j, law in enumerate(laws) if law is not None}
        self.periodic = np.array(domain.periodic)
        self.has_law = np.array([j in self.laws for j in range(domain.dim)])
        self.ranged = ~self.periodic & ~self.has_law

        self.transform = np.full(domain.dim, LINEAR)
        self.origin = domain.lower.copy()
        self.width = domain.upper - domain.lower
        self.gain = np.where(self.periodic, 1.0, 2.0)
        self.offset = np.where(self.periodic, 0.0, -1.0)
        self.high = np.where(self.periodic, np.inf, 1.0)
        self.low = -self.high
        self.polynomial_counts = np.zeros(domain.dim, np.int64)
        self.discrete = np.zeros(domain.dim, bool)
        self.unordered = np.zeros(domain.dim, bool)
        for j, law in self.laws.items():
            self.discrete[j] = law.values is not None
            self.unordered[j] = law.labels is not None
            self.polynomial_counts[j] = len(law.centres)
            self.transform[j] = law.transform
            self.origin[j] = law.origin
            self.width[j] = law.width
            self.gain[j] = law.gain
            self.offset[j] = law.offset
            # In the logarithm of the distance from an upper end, u falls as x rises.
            self.low[j], self.high[j] = np.sort(law.nodes[[0, -1]])

    def to_reference(self, x: ArrayT) -> ArrayT:
        """Map points x of the domain to their reference coordinates u, in the dtype of x."""
        xp = backend.namespace(x)
        # The origin is subtracted in two words, so that a box far from zero keeps the digits of x.
        leading = self.origin.astype(x.dtype)
        trailing = (self.origin - leading).astype(x.dtype)
        if xp is not np:  # or XLA would add the two words first
            leading, trailing = lax.optimization_barrier((leading, trailing))
        y: Any = (x - leading - trailing) / self.width.astype(x.dtype)

        elementary = accurate.functions(xp)
        takes_logarithm = self.transform == LOGARITHM
        if takes_logarithm.any():
            positive = xp.where(y < _MIN_LOG_ARGUMENT, _MIN_LOG_ARGUMENT, y)
            y = xp.where(takes_logarithm, elementary.log(positive), y)
        takes_arcsinh = self.transform == ARCSINH
        if takes_arcsinh.any():
            y = xp.where(takes_arcsinh, elementary.arcsinh(y), y)
        return y * self.gain.astype(x.dtype) + self.offset.astype(x.dtype)

    def jacobian(self, u: ArrayT) -> ArrayT:
        """Return the derivative of each coordinate of x by its own reference coordinate.

        With v = (u - offset) / gain, and T the transform,

            dx/du = (T^-1)'(v) * width / gain,    where (T^-1)'(v) is 1, exp(v) or cosh(v).
        """
        xp = backend.namespace(u)
        v = (u - self.offset.astype(u.dtype)) / self.gain.astype(u.dtype)
        v = xp.where(self.transform == LINEAR, 0, v)  # cosh(0) is the 1 of a linear map
        elementary = accurate.functions(xp)
        derivative = xp.where(self.transform == LOGARITHM, elementary.exp(v), elementary.cosh(v))
        return derivative * (self.width / self.gain).astype(u.dtype)

    def clamp(self, u: ArrayT) -> ArrayT:
        """Clip u to [low, high], keeping the whole derivative on the boundary, unlike `clip`."""
        xp = backend.namespace(u)
        low = self.low.astype(u.dtype)
        high = self.high.astype(u.dtype)
        # An end of the box may round to just outside it, the more so the further it is from zero.
        rounding_in_eps = _END_ROUNDING_EPS + 2 * np.abs(self.origin / self.width)
        slack = np.minimum(np.finfo(u.dtype).eps * rounding_in_eps, _MAX_END_ROUNDING)
        slack = slack.astype(u.dtype)

        clipped = backend.stop_gradient(xp.clip(u, low, high))
        inside = xp.abs(u - clipped) <= slack
        moving = xp.where(inside, u, 0)
        # The bracket is zero, but has the derivative 1 inside the domain and 0 outside it.
        return clipped + (moving - backend.stop_gradient(moving))

    def wrap(self, u: np.ndarray) -> np.ndarray:
        """Reduce the periodic coordinates of u modulo 1."""
        return u - np.where(self.periodic, np.floor(u), 0)

    def is_outside(self, u: AnyArray) -> AnyArray:
        """Tell which coordinates are beyond an end of the domain by more than rounding."""
        ends = self.to_reference(np.array([self.domain.lower, self.domain.upper]))
        low, high = np.sort(ends, axis=0)  # a law's width may be negative, which swaps its ends
        slack = np.where(self.periodic, np.inf, _MAX_END_ROUNDING)
        below = u < (low - slack).astype(u.dtype)
        above = u > (high + slack).astype(u.dtype)
        return below | above


@functools.lru_cache(maxsize=CACHED_CHARTS)
def chart_of(domain: Domain) -> Chart:
    """Return the domain's chart, which equal domains share."""
    return Chart(domain, input_laws(domain))


def planning_chart_of(domain: Domain) -> Chart:
    """Return the chart in which random plans place their points, which differs only for a spike."""
    laws = [None if law is None else law.planned_as or law for law in input_laws(domain)]
    return Chart(domain, laws)
