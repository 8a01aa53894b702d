"""Nested loops of uneven length, as flat NumPy arrays."""

import numpy as np


def expand(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each parent in turn, its number repeated, beside 0, ..., counts[parent] - 1."""
    parents = np.repeat(np.arange(len(counts)), counts)
    return parents, np.arange(len(parents)) - (np.cumsum(counts) - counts)[parents]
