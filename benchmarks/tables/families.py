"""Families of unlike functions, for fits in batches."""

from collections.abc import Callable

import numpy as np

import jaxlat as jl

DIM = 12
BOX = jl.Box(-np.ones(DIM), 1)
Family = Callable[[np.ndarray, np.ndarray], np.ndarray]

FAMILIES: dict[str, Family] = {
    "exp(0.7 w·x)": lambda x, w: np.exp(0.7 * x @ w),
    "tanh(w·x + 0.3)": lambda x, w: np.tanh(x @ w + 0.3),
    "tanh(w·x)": lambda x, w: np.tanh(x @ w),
    "cos(2 w·x)": lambda x, w: np.cos(2 * x @ w),
    "sin(w·x) (1 + v·x / 2)": lambda x, w: np.sin(x @ w) * (1 + x @ np.roll(w, 5, axis=0) / 2),
    "sin(w·x) + log(1 + (v·x)²)": lambda x, w: (
        np.sin(x @ w) + np.log1p((x @ np.roll(w, 5, axis=0)) ** 2)
    ),
}


def directions(count: int) -> np.ndarray:
    """Columns of normal numbers, each times its own shuffle of j^-2."""
    random, decay = np.random.default_rng(0), np.arange(1.0, DIM + 1) ** -2
    return np.column_stack(
        [random.standard_normal(DIM) * random.permutation(decay) for _ in range(count)]
    )
