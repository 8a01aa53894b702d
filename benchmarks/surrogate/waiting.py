"""Print how long a user of surrogates waits: for first results, and for a gradient at one point.

python -m benchmarks.surrogate.waiting [first] [point]

Each job runs in a fresh process with no compilation cache. The variable JAXLAT_BASELINE may name
another checkout, which then takes turns with this one.
"""

import inspect
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.ode import odeint

import jaxlat as jl

REPEATS = 3
CALLS = 500  # of a value and gradient, in one compiled loop, as a sampler makes them
RATES = np.array([1, 0.5, 1, 0.4, 2, 1])  # four rates and two initial populations
HIDDEN_UNITS = 32


def reciprocal(x: np.ndarray, theta: float = 2.0) -> jax.Array:
    return 1 / (theta + x @ jnp.arange(1.0, 11) ** -3)


def fit_and_summarise() -> tuple[jl.Plan, jl.Surrogate]:
    plan = jl.plan(jl.Box(-jnp.ones(10), 1), 128, design="even")
    s = jl.fit(plan, reciprocal(plan.points()))
    x = jnp.zeros(10)
    jax.block_until_ready((s(x), jax.grad(s)(x), s.mean(), s.sobol().total))
    return plan, s


def differentiate_a_refit() -> None:
    plan, s = fit_and_summarise()

    def variance(theta: float) -> jax.Array:
        return jl.fit_surrogate(plan, s.basis, reciprocal(plan.points(), theta)).variance()

    jax.jit(jax.grad(variance))(2.2).block_until_ready()


def tune_on_a_box() -> None:
    box = jl.Box(-jnp.ones(6), 1)
    plan = jl.plan(box, 80)
    values = np.exp(plan.points() @ np.array([0.01, 0.1, 0, 1, 0.003, 0.03]))
    flat = jl.Korobov(3, jl.ProductWeights(np.full(6, 0.1)))
    jl.tune_weights(flat, plan, values, basis=jl.basis(box, 200)).history.block_until_ready()


FIRST_RESULTS = {
    "`fit` of 128 samples, with a value, a gradient and statistics": fit_and_summarise,
    "The same, and the gradient of a refit through an output warp": differentiate_a_refit,
    "`tune_weights` on a box, with 80 samples": tune_on_a_box,
}


def populations(parameters: jax.Array) -> jax.Array:
    """Solve the equations of Lotka and Volterra, and return both populations at 25 times."""
    growth, predation, death, conversion = parameters[:4]

    def slope(y: jax.Array, _: jax.Array) -> jax.Array:
        return y * jnp.stack([growth - predation * y[1], conversion * y[0] - death])

    return odeint(slope, parameters[4:], jnp.linspace(0, 6, 26), rtol=1e-6, atol=1e-6)[1:].ravel()


def time_a_gradient(model: Callable[[jax.Array], jax.Array]) -> float:
    """Return the microseconds for the value and the gradient of a misfit at one point."""
    observed = model(1.01 * RATES)

    def step(x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        value, gradient = jax.value_and_grad(lambda x: jnp.sum((model(x) - observed) ** 2))(x)
        return x - 1e-9 * gradient, value

    chain = jax.jit(lambda x: jax.lax.scan(step, x, length=CALLS)).lower(RATES).compile()
    seconds = []
    for _ in range(9):
        start = time.perf_counter()
        jax.block_until_ready(chain(RATES))
        seconds.append(time.perf_counter() - start)
    return 1e6 * float(np.median(seconds)) / CALLS


def time_models_of_an_ode() -> dict[str, str]:
    jax.config.update("jax_enable_x64", True)
    random = np.random.default_rng(0)
    simulate = jax.jit(jax.vmap(populations))
    plan = jl.plan(jl.Box(0.8 * RATES, 1.2 * RATES), 256, design="even")
    values = simulate(plan.points())
    x = RATES * random.uniform(0.8, 1.2, (256, 6))
    exact = simulate(x)

    first = random.normal(size=(6, HIDDEN_UNITS))
    second = random.normal(size=(HIDDEN_UNITS, 50))

    def network(x: jax.Array) -> jax.Array:
        return jnp.tanh(x @ first) @ second

    cells = {
        "The ODE, by `odeint`": f"{time_a_gradient(populations):.0f} µs",
        "A network with one hidden layer": f"{time_a_gradient(network):.1f} µs",
    }
    options: dict[str, dict[str, bool]] = {"`fit`": {}}
    if "share" in inspect.signature(jl.fit).parameters:
        options["`fit` with `share=True`"] = {"share": True}
    for name, keywords in options.items():
        start = time.perf_counter()
        s = jl.fit(plan, values, **keywords)
        seconds = time.perf_counter() - start
        error = np.median(np.sqrt(np.mean((s(x) - exact) ** 2, axis=0)) / exact.std(axis=0))
        cells[name] = f"{time_a_gradient(s):.0f} µs, error {error:.2g}, fitted in {seconds:.1f} s"
    return cells


def run_job(job: Callable[[], object], folder: Path | str) -> tuple[float, str]:
    """Return the seconds of a process that runs the job on a checkout's jaxlat, and its output."""
    settings = os.environ | {"PYTHONPATH": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    start = time.perf_counter()
    output = subprocess.check_output([sys.executable, __file__, job.__name__], env=settings)
    return time.perf_counter() - start, output.decode()


def main(parts: list[str]) -> None:
    from benchmarks.measure import hardware, markdown  # a baseline's may differ

    folders = [Path(__file__).parents[2], *filter(None, [os.environ.get("JAXLAT_BASELINE")])]
    columns = ["This checkout", "Baseline"][: len(folders)]
    print(hardware().removesuffix(", float64"))
    if "first" in parts:
        rows = []
        for name, job in FIRST_RESULTS.items():
            seconds = [[run_job(job, folder)[0] for folder in folders] for _ in range(REPEATS)]
            rows.append([name, *(f"{median:.1f} s" for median in np.median(seconds, axis=0))])
        print("\n" + markdown(["A whole process, in float32", *columns], rows))
    if "point" in parts:
        found = [json.loads(run_job(time_models_of_an_ode, folder)[1]) for folder in folders]
        rows = [[name, *(cells.get(name, "") for cells in found)] for name in found[0]]
        print("\n" + markdown(["A value and a gradient, in float64", *columns], rows))


if __name__ == "__main__":
    if __package__:
        main(sys.argv[1:] or ["first", "point"])
    else:  # `run_job` has started this file as a script
        print(json.dumps(globals()[sys.argv[1]](), default=repr))
