"""A few high scores from all over a lattice."""

import numpy as np

_LENGTH = 512  # by experiment, a longer shortlist gives no better points
# Scores this close count as equal, so that rounding does not choose among symmetric points.
_TIE = 1e-9


def first_largest(scores: np.ndarray) -> np.ndarray:
    """Its place along the first axis."""
    top = scores.max(axis=0)
    return np.argmax(scores >= top - _TIE * np.abs(top), axis=0)


def shortlist_of(scores: np.ndarray) -> np.ndarray:
    """The best place in each residue class, as the best of all would crowd into a few gaps.

    Places with a score of minus infinity are left out.
    """
    padded = np.pad(scores, (0, -len(scores) % _LENGTH), constant_values=-np.inf)
    places = first_largest(padded.reshape(-1, _LENGTH)) * _LENGTH + np.arange(_LENGTH)
    return places[padded[places] > -np.inf]
