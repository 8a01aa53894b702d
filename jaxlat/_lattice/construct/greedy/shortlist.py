"""A few high scores from all over a lattice."""

import numpy as np

_LENGTH = 512  # by experiment, a longer shortlist gives no better points
# Scores this close count as equal, so that rounding does not choose among symmetric points.
_TIE = 1e-9


def find_largest(scores: np.ndarray) -> np.ndarray:
    """Return the index along the first axis of the first score that ties with the largest."""
    top = scores.max(axis=0)
    return np.argmax(scores >= top - _TIE * np.abs(top), axis=0)


def draw_shortlist(scores: np.ndarray) -> np.ndarray:
    """Return the index of the best score in each residue class, unless that is minus infinity.

    The best scores of all would crowd into a few gaps between the points.
    """
    padded = np.pad(scores, (0, -len(scores) % _LENGTH), constant_values=-np.inf)
    indices = find_largest(padded.reshape(-1, _LENGTH)) * _LENGTH + np.arange(_LENGTH)
    return indices[padded[indices] > -np.inf]
