"""Families of unlike functions, and timed calls of `fit` that any release of jaxlat can run.

The benchmark `learning` runs this file in fresh processes, in this checkout and in a baseline.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxlat as jl

DIM, BUDGET = 12, 512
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


def errors(surrogate: Any, family: Family, w: np.ndarray) -> np.ndarray:
    """For each function, over its standard deviation."""
    x = np.random.default_rng(1).uniform(-1, 1, (1000, DIM))
    y = family(x, w)
    return np.sqrt(np.mean((np.reshape(surrogate(x), y.shape) - y) ** 2, axis=0)) / y.std(axis=0)


def alone(count: int) -> dict[str, list[tuple[float, float]]]:
    """The error and the seconds of `fit` on each function."""
    plan, found = jl.plan(BOX, BUDGET), {name: [] for name in FAMILIES}
    for name, family in FAMILIES.items():
        for w in directions(count).T[:, :, None]:
            start = time.perf_counter()
            surrogate = jl.fit(plan, family(plan.points(), w)[:, 0])
            seconds = time.perf_counter() - start
            found[name].append((errors(surrogate, family, w)[0], seconds))
    return found


def _single(x: np.ndarray) -> dict[str, np.ndarray]:
    j = np.arange(1.0, 11)
    modes = np.sin(np.pi * np.outer(j, np.linspace(0.01, 0.99, 500))) / j[:, None] ** 2
    return {
        "reciprocal": 1 / (2 + x @ j**-2),
        "wave and bump": np.sin(x @ (1 / j)) + np.exp(-(x[:, :3] ** 2).sum(1)) / (3 + x[:, 4]),
        "logarithm of a sum": np.log(np.exp(x / j).sum(1) - 7 + x[:, 0] * x[:, 1] / 4),
        "field of 500 outputs": 1 / (2 + x @ modes),
    }


def fits(budget: int) -> dict[str, tuple[float, float]]:
    """The error and the seconds of `fit` on some functions of 10 variables."""
    plan, found = jl.plan(jl.Box(-np.ones(10), 1), budget), {}
    x = np.random.default_rng(1).uniform(-1, 1, (1000, 10))
    for (name, values), exact in zip(
        _single(plan.points()).items(), _single(x).values(), strict=True
    ):
        start = time.perf_counter()
        surrogate = jl.fit(plan, values)
        seconds = time.perf_counter() - start
        found[name] = float(np.std(surrogate(x) - exact) / exact.std()), seconds
    return found


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps({"alone": alone, "fits": fits}[sys.argv[1]](int(sys.argv[2]))))
