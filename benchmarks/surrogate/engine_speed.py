"""The cost of many fits on one basis, and their accuracy in float32.

Run ``python -m benchmarks.surrogate.engine_speed``.
"""

import argparse
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxlat as jl
from benchmarks.measure import hardware, markdown, timed

POINTS, TERMS, FUNCTIONS, DIM = 1024, 500, 10_000, 8


def speed_rows(repeats: int = 9) -> list[list[str]]:
    """Each way is timed in turn with the product, so that both meet the same load."""
    box, random = jl.Box(-np.ones(DIM), 1), np.random.default_rng(0)
    space = jl.Korobov(3, jl.ProductWeights(np.arange(1.0, DIM + 1) ** -2))
    plan, basis = jl.plan(box, POINTS), jl.basis(box, TERMS, space=space)
    rates = random.standard_normal((DIM, FUNCTIONS)) / np.arange(1, DIM + 1)[:, None] ** 2
    columns = jnp.asarray(np.exp(0.7 * plan.points() @ rates))
    rows, matrix = columns.T, jnp.asarray(random.standard_normal((len(basis), POINTS)))
    product = jax.jit(jnp.matmul)
    mapped = jax.jit(jax.vmap(jl.fit_surrogate, (None, None, 0)))
    ways = {
        "trailing axis": lambda: jl.fit_surrogate(plan, basis, columns),
        "`vmap`": lambda: mapped(plan, basis, rows),
    }
    timed(lambda: product(matrix, columns))
    table = []
    for name, work in ways.items():
        first = timed(work)[0]
        pairs = [
            (timed(work)[0], timed(lambda: product(matrix, columns))[0]) for _ in range(repeats)
        ]
        warm, baseline = np.median(pairs, axis=0)
        figures = f"{first - warm:.1f}", f"{warm:.3f}", f"{baseline:.3f}", f"{warm / baseline:.1f}"
        table.append([f"{name}, {columns.dtype}", *figures])
    return table


def _weighted(x: np.ndarray) -> np.ndarray:
    return x @ np.arange(1.0, x.shape[1] + 1) ** -2


PROBLEMS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], bool]] = {
    "exp": (lambda x: np.exp(_weighted(x)), False),
    "tanh": (lambda x: np.tanh(_weighted(x) + 0.3), False),
    "reciprocal": (lambda x: 1 / (3 + _weighted(x)), False),
    "periodic": (lambda x: np.exp(_weighted(np.sin(np.pi * x + 1)) / 2), True),
}


def precision_rows(dim: int, budget: int = 256) -> list[list[str]]:
    """Errors over the spread, on a plain cross and on the basis that `fit` learned in float64."""
    x, table = np.random.default_rng(1).uniform(-1, 1, (4096, dim)), []
    space = jl.Korobov(5, jl.ProductWeights(np.arange(1.0, dim + 1) ** -5))
    for name, (f, periodic) in PROBLEMS.items():
        domain = jl.Box(-np.ones(dim), 1, periodic)
        plan = jl.plan(domain, budget)
        values = f(plan.points())
        with jax.enable_x64(True):
            bases = {
                "half as many terms": jl.basis(domain, budget // 2, space=space),
                "four times as many": jl.basis(domain, 4 * budget, space=space),
                "learned": jl.fit(plan, values).basis,
            }
        for kind, basis in bases.items():
            errors = []
            for x64 in (True, False):
                with jax.enable_x64(x64):
                    own = jax.device_put(jax.device_get(basis))
                    misses = np.asarray(jl.fit_surrogate(plan, own, values)(x)) - f(x)
                errors.append(np.sqrt(np.mean(misses**2)) / f(x).std())
            excess = errors[1] / max(errors[0], 1e-5)
            table.append([name, str(dim), kind, *(f"{e:.1e}" for e in errors), f"{excess:.2f}"])
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["speed", "precision"])
    only = parser.parse_args().only
    print(hardware().removesuffix(", float64"), end="\n\n")
    if only != "precision":
        rows = []
        for x64 in (True, False):
            with jax.enable_x64(x64):
                rows += speed_rows()
        print(
            markdown(["Batch", "Compile (s)", "Warm (s)", "Product (s)", "Ratio"], rows), end="\n\n"
        )
    if only != "speed":
        header = "Function", "d", "Basis", "float64", "float32", "Over max(float64, 1e-5)"
        print(markdown(header, precision_rows(2) + precision_rows(4)))


if __name__ == "__main__":
    main()
