"""Which loss and which alpha to tune with, what tuning gains on a box, and how long it takes.

python -m benchmarks.tuning [losses] [box] [speed] [--beside CHECKOUT]
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxlat as jl
from benchmarks.measure import hardware, markdown
from benchmarks.tuning.functions import BOX_DIM, DIM, on_box, periodic

jax.config.update("jax_enable_x64", True)

ALPHAS = (1, 2, 3)
LOSSES = (jl.loo_loss, jl.likelihood_loss)

# It runs in a fresh process, on whichever version of jaxlat is in the working directory.
_TIMING = """
import json, sys, time
import jax, numpy as np, optax, jaxlat as jl
jax.config.update("jax_enable_x64", True)
space = jl.Korobov(2, jl.ProductWeights(np.full(20, 0.1)))
design = jl.subsample(jax.random.key(0), jl.cbc(space, 16411), 509)
x = np.random.default_rng(0).random((2048, 20))
values, exact = (jl.testfunctions.reciprocal(points, 2.5) for points in (design.points(), x))
seconds = []
for _ in range(4):
    start = time.perf_counter()
    tuned = jax.block_until_ready(jl.tune_weights(space, design, values))
    seconds.append(time.perf_counter() - start)
error = np.sqrt(np.mean((jl.fit_kernel(tuned.space, design, values)(x) - exact) ** 2))
print(json.dumps([seconds[0], np.median(seconds[1:]), len(tuned.history), float(error)]))
"""


def _flat(alpha: int, dim: int) -> jl.Korobov:
    return jl.Korobov(alpha, jl.ProductWeights(np.full(dim, 0.1)))


def _error(predicted: jax.Array, exact: np.ndarray) -> float:
    return float(np.sqrt(np.mean((np.asarray(predicted) - exact) ** 2)) / exact.std())


def _geometric_mean(ratios: np.ndarray) -> float:
    return float(np.exp(np.log(ratios).mean()))


def _tuned(design: jl.Lattice | jl.Subsample) -> np.ndarray:
    """The true errors and the least losses, of shape (2, alphas, losses, functions)."""
    x = np.random.default_rng(0).random((2048, design.dim))
    functions = periodic().values()
    results = []
    for alpha, loss, f in itertools.product(ALPHAS, LOSSES, functions):
        values = f(design.points())
        tuned = jl.tune_weights(_flat(alpha, design.dim), design, values, loss=loss)
        with warnings.catch_warnings(action="ignore"):  # a poor fit shows in its error
            model = jl.fit_kernel(tuned.space, design, values)
        results.append((_error(model(x), f(x)), np.min(tuned.history)))
    return np.transpose(results).reshape(2, len(ALPHAS), len(LOSSES), -1)


def losses() -> None:
    start = _flat(2, DIM)
    designs = {
        "1021, full lattice": jl.cbc(start, 1021),
        "180 of 4099": jl.subsample(jax.random.key(0), jl.cbc(start, 4099), 180),
    }
    by_loss, by_alpha = [], []
    for name, design in designs.items():
        errors, least = _tuned(design)
        for alpha, (loo, likelihood) in zip(ALPHAS, errors, strict=True):
            ratios = loo / likelihood
            wins = [int(np.sum(ratios < 1 / 1.1)), int(np.sum(ratios > 1.1))]
            figures = _geometric_mean(ratios), ratios.min(), ratios.max()
            by_loss.append([name, alpha, *wins, *(f"{figure:.2f}" for figure in figures)])
        for place, loss in enumerate(LOSSES):
            own = errors[:, place]
            picked = np.take_along_axis(own, least[:, place].argmin(axis=0)[None], axis=0)
            excess = np.concatenate([own, picked]) / own.min(axis=0)
            cells = [f"{_geometric_mean(row):.2f} ({row.max():.1f})" for row in excess]
            by_alpha.append([name, f"`{loss.__name__}`", *cells])
    print("The true error after tuning with loo_loss, over that with likelihood_loss:\n")
    header = ["Points", "α", "LOO wins", "Likelihood wins", "Geometric mean", "Least", "Largest"]
    print(markdown(header, by_loss))
    print("\nThe true error over that of the best alpha: geometric mean (largest):\n")
    print(markdown(["Points", "Loss", *(f"α = {a}" for a in ALPHAS), "α of least loss"], by_alpha))


def box() -> None:
    domain = jl.Box(-np.ones(BOX_DIM), np.ones(BOX_DIM))
    plan, basis, start = jl.plan(domain, 256), jl.basis(domain, 1000), _flat(3, BOX_DIM)
    x = np.random.default_rng(0).uniform(-1, 1, (4096, BOX_DIM))
    rows = []
    for name, f in on_box().items():
        values = f(plan.points())
        tuned = jl.tune_weights(start, plan, values, basis=basis).space
        bases = basis.weighted(start), basis.weighted(tuned)
        errors = [_error(jl.fit_surrogate(plan, terms, values)(x), f(x)) for terms in bases]
        rows.append([name, *(f"{e:.1e}" for e in errors), f"{errors[0] / errors[1]:.1f}"])
    print(markdown(["Function", "Flat", "Tuned", "Flat over tuned"], rows))


def speed(beside: Path | None) -> None:
    rows = []
    for folder in filter(None, [Path(jl.__file__).parents[1], beside]):
        environment = os.environ | {"PYTHONPATH": str(folder)}
        output = subprocess.check_output(
            [sys.executable, "-c", _TIMING], cwd=folder, env=environment
        )
        first, warm, steps, error = json.loads(output)
        rows.append([folder, f"{first:.2f}", f"{warm:.2f}", steps, f"{error:.2e}"])
    print(hardware())
    print(markdown(["Checkout", "First call, s", "Warm, s", "Steps", "True error"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["losses", "box", "speed"])
    parser.add_argument("--beside", type=Path, help="another checkout of jaxlat, to time too")
    options = parser.parse_args()
    parts = {"losses": losses, "box": box, "speed": lambda: speed(options.beside)}
    if not set(options.parts) <= set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    for part in options.parts:
        parts[part]()
        print(flush=True)


if __name__ == "__main__":
    main()
