"""Nested loops of uneven length, as flat NumPy arrays."""

import numpy as np


def expand(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the pairs (parent, child) for which 0 <= child < counts[parent], as two arrays.

    The counts [2, 0, 1] give the parents [0, 0, 2] and the children [0, 1, 0].
    """
    parents = np.repeat(np.arange(len(counts)), counts)
    starts = np.cumsum(counts) - counts
    children = np.arange(len(parents)) - starts[parents]
    return parents, children
