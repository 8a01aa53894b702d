"""Print the errors and the times of fitting batches of unlike functions.

python -m benchmarks.tables.batches [FOLDER] [--functions N]

The batches are families of formulas, and the outputs of each table in FOLDER (see `data`) that has
several. Each function is fitted alone by `fit`. The whole batch is then fitted by one compiled
program: with ``adapt=True``, with ``warp=True`` too, and by a Gaussian process of tinygp.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import tinygp

import jaxlat as jl
from benchmarks.measure import hardware, markdown
from benchmarks.tables import families
from benchmarks.tables.data import FITTED_ROWS, TEST_ROWS, Table, read_tables

TERMS = 8000
LEAST_OUTPUTS = 4
PROCESS_STEPS = 30  # of L-BFGS with a line search, each of which takes one evaluation or more


class Result(NamedTuple):
    """Each function's relative error, the seconds to compile, and the seconds for each function."""

    errors: np.ndarray
    compiling: float
    warm: float


def formulas(count: int) -> Table:
    """Return so many functions of each family, one family after another."""
    box, w = families.BOX, families.directions(count)
    points = np.asarray(jl.plan(box, FITTED_ROWS).points())
    test_points = np.random.default_rng(1).uniform(-1, 1, (TEST_ROWS, box.dim))
    values, test_values = (
        np.hstack([family(x, w) for family in families.FAMILIES.values()])
        for x in (points, test_points)
    )
    return Table("formulas", box.lower, box.upper, points, values, test_points, test_values)


def plan_of(table: Table) -> jl.Plan:
    return jl.Plan.from_points(jl.Box(table.lower, table.upper), table.points)


def fit_alone(table: Table) -> Result:
    plan = plan_of(table)
    predictions, seconds = [], []
    for y in table.values.T:
        start = time.perf_counter()
        surrogate = jl.fit(plan, y)
        seconds.append(time.perf_counter() - start)
        predictions.append(surrogate(table.test_points))
    return Result(table.errors(np.column_stack(predictions)), 0.0, float(np.median(seconds)))


def fit_batch(table: Table, fit_all: Callable[..., Any], predict: Callable[..., Any]) -> Result:
    """Time a program that takes one function a row. Its predictions are not timed."""
    values = jnp.asarray(table.values.T)
    start = time.perf_counter()
    program = jax.jit(fit_all).lower(values).compile()
    compiled = time.perf_counter()
    models = jax.block_until_ready(program(values))
    warm = (time.perf_counter() - compiled) / len(values)
    predictions = jax.jit(lambda models: jax.lax.map(predict, models))(models)
    return Result(table.errors(np.asarray(predictions).T), compiled - start, warm)


def fit_adapted(table: Table, warp: bool) -> Result:
    plan = plan_of(table)
    basis = jl.basis(plan.domain, TERMS)
    fit_all = jax.vmap(lambda y: jl.fit_surrogate(plan, basis, y, adapt=True, warp=warp))
    return fit_batch(table, fit_all, lambda surrogate: surrogate(table.test_points))


def fit_process(table: Table) -> Result:
    """Tune a Gaussian kernel's amplitude, noise and length for each input, by the likelihood."""
    centre, spread = table.points.mean(axis=0), table.points.std(axis=0)
    x, test_x = ((points - centre) / spread for points in (table.points, table.test_points))
    dim = x.shape[1]
    optimizer = optax.lbfgs()

    def process(logarithms: jax.Array) -> tinygp.GaussianProcess:
        amplitude, noise = jnp.exp(logarithms[dim:])
        kernel = tinygp.transforms.Linear(jnp.exp(logarithms[:dim]), tinygp.kernels.ExpSquared())
        return tinygp.GaussianProcess(amplitude * kernel, x, diag=noise + 1e-10 * amplitude)

    def tune(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        def loss(logarithms: jax.Array) -> jax.Array:
            return -process(logarithms).log_probability((y - y.mean()) / y.std())

        def step(_: int, carry: Any) -> Any:
            logarithms, state = carry
            value, grad = optax.value_and_grad_from_state(loss)(logarithms, state=state)
            updates, state = optimizer.update(
                grad, state, logarithms, value=value, grad=grad, value_fn=loss
            )
            return logarithms + updates, state

        start = jnp.append(jnp.full(dim, -np.log(dim) / 2), jnp.array([0.0, -4.0]))
        return jax.lax.fori_loop(0, PROCESS_STEPS, step, (start, optimizer.init(start)))[0], y

    def predict(model: tuple[jax.Array, jax.Array]) -> jax.Array:
        logarithms, y = model
        return y.mean() + process(logarithms).predict(y - y.mean(), test_x)

    # Before 0.11.2, jaxlib can hang on a CPU when it factorises batches in several threads at once.
    if jax.default_backend() == "cpu" and jax.__version_info__ < (0, 11, 2):
        return fit_batch(table, lambda values: jax.lax.map(tune, values), predict)
    return fit_batch(table, jax.vmap(tune), predict)


METHODS: dict[str, Callable[[Table], Result]] = {
    "`fit` alone": fit_alone,
    "`adapt=True`": lambda table: fit_adapted(table, warp=False),
    "`warp=True` too": lambda table: fit_adapted(table, warp=True),
    "tinygp": fit_process,
}


def error_row(name: str, errors: np.ndarray) -> list[str]:
    """Return the median error of `fit`, and the others' median ratios to it."""
    ratios = np.median(errors[1:] / errors[0], axis=1)
    return [name, f"{np.median(errors[0]):.1e}", *(f"{ratio:.3g}" for ratio in ratios)]


def time_row(name: str, results: list[Result]) -> list[str]:
    batched = (f"{result.warm:.2f} ({result.compiling:.0f})" for result in results[1:])
    return [name, f"{results[0].warm:.2f}", *batched]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--functions", type=int, default=4, help="how many of each family")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)

    tables = [] if arguments.folder is None else read_tables(arguments.folder)
    tables = [table for table in tables if table.values.shape[1] >= LEAST_OUTPUTS]
    error_rows, time_rows = [], []
    for table in [formulas(arguments.functions), *tables]:
        results = [method(table) for method in METHODS.values()]
        errors = np.array([result.errors for result in results])
        if table.name == "formulas":
            parts = np.split(errors, len(families.FAMILIES), axis=1)
            error_rows += map(error_row, families.FAMILIES, parts)
        error_rows.append(error_row(table.name, errors))
        time_rows.append(time_row(table.name, results))

    print(hardware())
    print("\nThe median error of `fit` over the spread, and the others' median ratios to it:\n")
    print(markdown(["Batch", *METHODS], error_rows))
    print("\nSeconds for each function, and in brackets those of compiling:\n")
    print(markdown(["Batch", *METHODS], time_rows))


if __name__ == "__main__":
    main()
