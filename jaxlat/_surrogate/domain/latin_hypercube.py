"""Latin hypercube sampling (McKay, Beckman and Conover, 1979)."""

import numpy as np


def draw_latin_hypercube(random: np.random.Generator, count: int, dim: int) -> np.ndarray:
    """Draw points (count, dim) of the unit cube, one in each of `count` strata of every axis.

        x_ij = (pi_j(i) + r_ij) / count

    Each pi_j is a random permutation of 0, ..., count - 1, and each r_ij is uniform on [0, 1).
    """
    in_order = np.tile(np.arange(count)[:, None], dim)
    strata = random.permuted(in_order, axis=0)
    return (strata + random.random(strata.shape)) / count
