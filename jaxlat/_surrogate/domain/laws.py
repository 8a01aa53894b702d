"""A distribution as the numbers that a surrogate needs.

Expectations under a law use one quadrature rule: the trapezoidal rule in the normal score z, where
the input is the quantile x(z) = F^-1(Phi(z)). With equally spaced scores z_i,

    E g(x) ~ sum_i m_i g(x(z_i)),    m_i proportional to exp(-z_i^2 / 2).

A law for which that rule is not accurate, such as a discrete one or one with a gap, has a rule of
its own.
"""

from typing import NamedTuple

import numpy as np

# Stored files rely on the codes of the transforms, on MAX_POLYNOMIALS and on SCORES.
LINEAR = 0
LOGARITHM = 1
ARCSINH = 2
MAX_POLYNOMIALS = 64
# The normal scores of the rule's nodes, which leave out a mass of 1e-12 on each side.
SCORES = np.linspace(-7, 7, 1025)
# Plans stay between the quantiles 1e-6 and 1 - 1e-6, as a simulator may fail further out.
SAMPLED = np.abs(SCORES) <= 4.75

TRANSFORMS: dict[int, np.ufunc] = {LINEAR: np.positive, LOGARITHM: np.log, ARCSINH: np.arcsinh}
# A law's polynomials stop where their recurrence loses this much of their orthonormality,
_ORTHONORMAL_TOLERANCE = 1e-11
# or where they exceed this size in the middle of a gap.
_MAX_SIZE_IN_GAP = 1e6
# A point that leaves a gap goes about this fraction of the way through the support beside it.
_ROOM_BY_GAP = 0.05

_INVERSES: dict[int, np.ufunc] = {LINEAR: np.positive, LOGARITHM: np.exp, ARCSINH: np.sinh}

Label = str | bool | int | float


class Rule(NamedTuple):
    """A quadrature rule: its nodes u, and their masses, which add up to 1."""

    nodes: np.ndarray
    masses: np.ndarray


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
    couplings: np.ndarray  # as many as the law has polynomials, which is at most MAX_POLYNOMIALS
    own_nodes: np.ndarray | None = None  # u at the nodes of its own rule, if it has one
    own_masses: np.ndarray | None = None
    gaps: np.ndarray | None = None  # u at the ends of each interval of density zero, (gaps, 2)
    values: np.ndarray | None = None  # of a discrete law: x at each of its own nodes
    labels: tuple[Label, ...] | None = None  # of categories, whose values are 0, 1, ...
    planned_as: "Law | None" = None  # the law in the transform that random plans follow, if another

    @property
    def rule(self) -> Rule:
        """The rule under which the p_l are orthonormal."""
        if self.own_nodes is None or self.own_masses is None:
            return Rule(self.nodes, masses())
        return Rule(self.own_nodes, self.own_masses)

    def to_reference(self, x: np.ndarray) -> np.ndarray:
        """Map inputs x to their reference coordinates u, on the host."""
        return self.gain * TRANSFORMS[self.transform]((x - self.origin) / self.width) + self.offset

    def from_reference(self, u: np.ndarray) -> np.ndarray:
        """Map reference coordinates to inputs x that lie strictly inside the support.

        Under a discrete law, x is the nearest of its values.
        """
        if self.values is not None:
            nodes = self.rule.nodes
            return self.values[np.searchsorted((nodes[1:] + nodes[:-1]) / 2, u)]
        invert = _INVERSES[self.transform]
        x = self.origin + self.width * invert((u - self.offset) / self.gain)
        # A law may crowd closer to an end than float64 resolves, and f may be singular there.
        tiny = np.finfo(np.float64).tiny
        lowest = max(np.nextafter(self.lower, np.inf), self.lower + tiny)
        highest = min(np.nextafter(self.upper, -np.inf), self.upper - tiny)
        return np.clip(x, lowest, highest)

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        """Return the quantiles x = F^-1(Phi(z)) at the normal scores z."""
        if self.values is not None:
            from scipy.special import ndtr

            return self.values[np.searchsorted(np.cumsum(self.rule.masses)[:-1], ndtr(scores))]
        return self.from_reference(self.leave_gaps(np.interp(scores, SCORES, self.nodes)))

    def leave_gaps(self, u: np.ndarray) -> np.ndarray:
        """Move each u that is in a gap to just beyond its nearer end. Distinct u stay distinct."""
        if self.gaps is None:
            return u
        for index, (low, high) in enumerate(self.gaps):
            # The room on either side is a small part of the support up to the next gap.
            start = self.gaps[index - 1, 1] if index else self.nodes.min()
            stop = self.gaps[index + 1, 0] if index + 1 < len(self.gaps) else self.nodes.max()
            fraction = (u - low) / (high - low)
            below = low - _ROOM_BY_GAP * (low - start) * (1 + fraction)
            above = high + _ROOM_BY_GAP * (stop - high) * (2 - fraction)
            u = np.where((u > low) & (u < high), np.where(fraction < 0.5, below, above), u)
        return u


def masses() -> np.ndarray:
    """Return the quadrature weights m_i of the nodes, which add up to 1."""
    density = np.exp(-(SCORES**2) / 2)
    return density / density.sum()


def compute_recurrence(nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres a_l and the couplings b_l of a rule's orthonormal polynomials.

        a_l = E[u p_l^2],    b_l p_(l+1) = (u - a_l) p_l - b_(l-1) p_(l-1),    E[p_(l+1)^2] = 1.

    This is Stieltjes' procedure (Gautschi, Orthogonal Polynomials, 2004, section 2.2.3), with each
    new polynomial orthogonalised against all the earlier ones.
    """
    count = min(MAX_POLYNOMIALS, len(nodes))
    # Row l holds sqrt(m_i) p_l(u_i), so that expectations are dot products.
    vectors = np.zeros((count + 1, len(nodes)))
    vectors[0] = np.sqrt(weights)
    centres = np.zeros(count)
    couplings = np.zeros(count)
    for degree in range(count):
        following = nodes * vectors[degree]
        centres[degree] = following @ vectors[degree]
        for _ in range(2):  # once is not enough to stay orthogonal
            following -= (vectors @ following) @ vectors
        couplings[degree] = np.linalg.norm(following)
        if couplings[degree] == 0:  # the rule has no further polynomial
            return centres[: degree + 1], couplings[: degree + 1]
        vectors[degree + 1] = following / couplings[degree]
    return centres, couplings


def tabulate_polynomials(centres: np.ndarray, couplings: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Evaluate the polynomials of one recurrence at the points u, in a table (degrees, points)."""
    table = np.ones((len(centres), len(u)))
    coupled_previous = np.zeros_like(u)
    for degree in range(len(centres) - 1):
        following = (u - centres[degree]) * table[degree] - coupled_previous
        coupled_previous = couplings[degree] * table[degree]
        table[degree + 1] = following / couplings[degree]
    return table


def with_own_rule(law: Law, rule: Rule, in_gaps: np.ndarray | None = None) -> Law:
    """Give a law another rule, and those of its polynomials that can be evaluated accurately.

    The recurrence is unstable at isolated nodes, and the polynomials grow exponentially in a gap.
    `in_gaps` has a point u from the middle of each interval that has no mass to speak of.
    """
    nodes, weights = rule
    centres, couplings = compute_recurrence(nodes, weights)
    with np.errstate(all="ignore"):
        table = tabulate_polynomials(centres, couplings, nodes)
        errors = np.abs((table * weights) @ table.T - np.eye(len(table)))
        is_sound = np.tril(errors).max(axis=1) < _ORTHONORMAL_TOLERANCE
        if in_gaps is not None:
            sizes = np.abs(tabulate_polynomials(centres, couplings, in_gaps))
            is_sound &= sizes.max(axis=1, initial=0) < _MAX_SIZE_IN_GAP
    count = max(2, int(np.cumprod(is_sound).sum()))
    return law._replace(
        centres=centres[:count], couplings=couplings[:count], own_nodes=nodes, own_masses=weights
    )
