"""A continuous distribution as the numbers that a surrogate needs.

Expectations under a law use one quadrature rule: the trapezoidal rule in the normal score z, where
the input is the quantile x(z) = F^-1(Phi(z)). With equally spaced scores z_i,

    E g(x) ~ sum_i m_i g(x(z_i)),    m_i proportional to exp(-z_i^2 / 2).
"""

from typing import NamedTuple

import numpy as np

# Stored files rely on the codes of the transforms, on MAX_DEGREE and on SCORES.
LINEAR = 0
LOGARITHM = 1
ARCSINH = 2
MAX_DEGREE = 64
# The normal scores of the rule's nodes, which leave out a mass of 1e-12 on each side.
SCORES = np.linspace(-7, 7, 1025)
# Plans stay between the quantiles 1e-6 and 1 - 1e-6, as a simulator may fail further out.
SAMPLED = np.abs(SCORES) <= 4.75

TRANSFORMS: dict[int, np.ufunc] = {LINEAR: np.positive, LOGARITHM: np.log, ARCSINH: np.arcsinh}
_INVERSES: dict[int, np.ufunc] = {LINEAR: np.positive, LOGARITHM: np.exp, ARCSINH: np.sinh}


class Law(NamedTuple):
    """The distribution of one input x, in a reference coordinate u with mean 0 and variance 1.

        u = gain * transform((x - origin) / width) + offset

    The polynomials that are orthonormal under the law start from p_0 = 1, and satisfy

        u p_l = couplings[l] p_(l+1) + centres[l] p_l + couplings[l-1] p_(l-1).
    """

    description: str  # for messages, such as "norm(0, 1)"
    lower: float  # the ends of the support, which may be infinite
    upper: float
    transform: int  # LINEAR, LOGARITHM or ARCSINH
    origin: float
    width: float
    gain: float
    offset: float
    nodes: np.ndarray  # u at each of the SCORES
    centres: np.ndarray
    couplings: np.ndarray

    def from_reference(self, u: np.ndarray) -> np.ndarray:
        """Map reference coordinates to inputs x that lie strictly inside the support."""
        invert = _INVERSES[self.transform]
        x = self.origin + self.width * invert((u - self.offset) / self.gain)
        # A law may crowd closer to an end than float64 resolves, and f may be singular there.
        tiny = np.finfo(np.float64).tiny
        lowest = max(np.nextafter(self.lower, np.inf), self.lower + tiny)
        highest = min(np.nextafter(self.upper, -np.inf), self.upper - tiny)
        return np.clip(x, lowest, highest)

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        """Return the quantiles x = F^-1(Phi(z)) at the normal scores z."""
        return self.from_reference(np.interp(scores, SCORES, self.nodes))


def masses() -> np.ndarray:
    """Return the quadrature weights m_i of the nodes, which add up to 1."""
    density = np.exp(-(SCORES**2) / 2)
    return density / density.sum()
