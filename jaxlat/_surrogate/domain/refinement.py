"""An adaptive quadrature rule for a law whose quantile function has jumps, kinks or steep parts.

The equally spaced rule of `laws` converges quickly only where the quantiles u(z) are smooth in the
normal score z. A jump, which is a gap in the support, leaves it an error of about 1%. Here the
scores are cut into panels of five nodes under Boole's rule, and a panel is halved for as long as
the fourth difference of u in it is large.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlat._surrogate.domain.laws import SAMPLED, SCORES, masses

_BOOLE_WEIGHTS = np.array([7, 32, 12, 32, 7])
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1])
# The equally spaced rule stays if leaving out every other node moves no moment by more than this.
_MOMENT_TOLERANCE = 1e-6
# A panel is halved if its fourth difference times its mass exceeds this.
_PANEL_TOLERANCE = 1e-10
# The last panels have a mass below 1e-10. If u still rises by _LEAST_JUMP in one, it jumps there.
_HALVINGS = 28
_LEAST_JUMP = 1e-4
# These bound the work on a quantile function that is noisy.
_MOST_HALVED_PANELS = 512
_MOST_PANELS = 16384
# A step between nodes may hide a jump if it is so many times its neighbour.
_SUDDEN_RATIO = 3


class RefinedRule(NamedTuple):
    """Rising nodes u, their masses, and the two ends of each jump in an array (jumps, 2)."""

    nodes: np.ndarray
    masses: np.ndarray
    jumps: np.ndarray


def needs_refinement(nodes: np.ndarray) -> bool:
    """Tell whether the equally spaced rule is inaccurate for a law with these nodes."""
    powers = nodes ** np.arange(1, 4)[:, None]
    halved = np.average(powers[:, ::2], axis=1, weights=masses()[::2])
    errors = np.abs(powers @ masses() - halved) / (np.abs(powers) @ masses())
    # A gap far out in a tail hardly shows in the moments.
    steps = np.abs(np.diff(nodes[SAMPLED]))  # u may fall as x rises
    larger = np.maximum(steps[1:], steps[:-1])
    smaller = np.minimum(steps[1:], steps[:-1])
    is_sudden = larger > _SUDDEN_RATIO * smaller + _LEAST_JUMP
    return bool(errors.max() > _MOMENT_TOLERANCE or is_sudden.any())


def refine_rule(nodes: np.ndarray, quantile: Callable[[np.ndarray], np.ndarray]) -> RefinedRule:
    """Refine the rule with these nodes at the SCORES. `quantile` gives u at any other scores."""
    members = np.arange(0, len(SCORES) - 1, 4)[:, None] + np.arange(5)
    scores = SCORES[members]
    u = nodes[members]
    for _ in range(_HALVINGS):
        differences = np.abs(u @ _FOURTH_DIFFERENCE)
        errors = differences * _weigh_panels(scores).sum(axis=1)
        may_jump = (differences > _LEAST_JUMP) & (np.abs(scores[:, 2]) < SCORES[SAMPLED][-1])
        wanted = np.flatnonzero((errors > _PANEL_TOLERANCE) | may_jump)
        if not len(wanted) or len(u) > _MOST_PANELS:
            break
        is_halved = np.zeros(len(u), bool)
        is_halved[wanted[np.argsort(-errors[wanted])[:_MOST_HALVED_PANELS]]] = True
        new_scores, new_u = _halve_panels(scores[is_halved], u[is_halved], quantile)
        scores = np.concatenate([scores[~is_halved], new_scores])
        u = np.concatenate([u[~is_halved], new_u])

    widths = scores[:, -1] - scores[:, 0]
    is_narrow = widths < (SCORES[4] - SCORES[0]) / 2 ** (_HALVINGS - 4)
    ends = u[is_narrow & (u[:, -1] - u[:, 0] > _LEAST_JUMP)][:, [0, -1]]
    distinct, which = np.unique(u.ravel(), return_inverse=True)
    weights = np.bincount(which, _weigh_panels(scores).ravel())
    return RefinedRule(distinct, weights / weights.sum(), _join_intervals(ends))


def _weigh_panels(scores: np.ndarray) -> np.ndarray:
    """Return the mass of each node of the panels (panels, 5)."""
    widths = scores[:, -1:] - scores[:, :1]
    density = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
    return widths * density * _BOOLE_WEIGHTS / _BOOLE_WEIGHTS.sum()


def _halve_panels(
    scores: np.ndarray, u: np.ndarray, quantile: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the scores and the nodes of the panels' halves."""

    def interleave(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        nine = np.insert(old, [1, 2, 3, 4], new, axis=1)
        return np.concatenate([nine[:, :5], nine[:, 4:]])

    middles = (scores[:, 1:] + scores[:, :-1]) / 2
    found = quantile(middles.ravel()).reshape(middles.shape)
    found = np.where(np.isfinite(found), found, (u[:, 1:] + u[:, :-1]) / 2)
    return interleave(scores, middles), interleave(u, np.clip(found, u[:, :-1], u[:, 1:]))


def _join_intervals(ends: np.ndarray) -> np.ndarray:
    """Sort intervals (count, 2) that do not overlap, and join those that touch."""
    if not len(ends):
        return ends
    ends = np.sort(ends, axis=0)
    is_apart = ends[1:, 0] > ends[:-1, 1]
    return np.column_stack([ends[np.append(True, is_apart), 0], ends[np.append(is_apart, True), 1]])
