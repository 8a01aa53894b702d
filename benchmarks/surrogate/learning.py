"""Print the accuracy and the speed of learning: refits, unlike functions, and `fit` itself.

python -m benchmarks.surrogate.learning [refit] [unlike] [single] [speed] [gradients]

The variable JAXLAT_BASELINE may name a checkout of another release, to be measured beside this one.
"""

import json
import os
import resource
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxlat as jl
from benchmarks.measure import hardware, markdown, timed
from benchmarks.surrogate import families
from benchmarks.surrogate.families import BOX, BUDGET, FAMILIES, directions, errors

HERE = Path(__file__).parents[2]
FOLDERS = [HERE, *filter(None, [os.environ.get("JAXLAT_BASELINE")])]
FUNCTIONS = 5  # in each family


def _output(folder: Path | str, *words: str) -> str:
    settings = os.environ | {"PYTHONPATH": ".", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, *words]
    return subprocess.check_output(command, cwd=folder, env=settings, text=True)


def _job(folder: Path | str, name: str, size: int) -> Any:
    return json.loads(_output(folder, families.__file__, name, str(size)))


def _spread(ratios: np.ndarray) -> str:
    return f"{np.median(ratios):.3g} ({np.percentile(ratios, 95):.3g})"


def refit() -> None:
    from benchmarks.accuracy.problems import OWN, problems

    ratios = []
    for problem in problems(*OWN):
        plan = jl.plan(problem.domain, 128, design="even")
        s = jl.fit(plan, values := problem.f(plan.points()))
        again = jl.fit_surrogate(plan, s.basis, values)
        ratios.append(problem.error(again, 1024) / problem.error(s, 1024))
    print(f"A refit's error over the fit's: from {min(ratios):.2f} to {max(ratios):.2f}")


def _adapted(basis: jl.Basis, family: families.Family) -> tuple[float, np.ndarray]:
    plan, w = jl.plan(BOX, BUDGET), directions(FUNCTIONS)
    values = family(plan.points(), w)
    seconds, s = timed(lambda: jl.fit_surrogate(plan, basis, values, adapt=True))
    return seconds, errors(s, family, w)


def unlike() -> None:
    """Errors over those of fitting each function alone: the median, and the 95th percentile."""
    alone = [np.array(list(_job(folder, "alone", FUNCTIONS).values())) for folder in FOLDERS]
    plan, w, basis = jl.plan(BOX, BUDGET), directions(FUNCTIONS), jl.basis(BOX, 16_000)
    first, _ = _adapted(basis, next(iter(FAMILIES.values())))
    seconds, adapted = map(
        np.array, zip(*(_adapted(basis, f) for f in FAMILIES.values()), strict=True)
    )
    batch = np.array([errors(jl.fit(plan, f(plan.points(), w)), f, w) for f in FAMILIES.values()])
    ratios = [batch / alone[0][..., 0], *(adapted / each[..., 0] for each in alone)]
    rows = [[name, *(_spread(x[i]) for x in ratios)] for i, name in enumerate(FAMILIES)]
    header = ["Family", "`fit` of all", "`adapt=True`", "`adapt=True`, beside the baseline"]
    print(markdown(header[: len(ratios) + 1], [*rows, ["All", *map(_spread, ratios)]]))
    each, loops = seconds.mean() / FUNCTIONS, (f"{x[..., 1].mean():.2f} s" for x in alone)
    print(f"\nFor each function: adapt {each:.2f} s, `fit`", ", baseline ".join(loops))
    print(f"Compiling adapt: {first - seconds[0]:.1f} s")


def single() -> None:
    def found() -> np.ndarray:
        basis = jl.basis(BOX, 16_000)
        return np.array([_adapted(basis, family)[1] for family in FAMILIES.values()])

    double = np.maximum(found(), 1e-3 / 2)
    with jax.enable_x64(False):
        print(
            f"adapt in float32 over float64, down to 1e-3: at most {(found() / double).max():.2f}"
        )


_FIRST_CALL = """
import jax.numpy as jnp, jaxlat as jl
f = lambda x: 1 / (2 + x @ jnp.arange(1.0, 11) ** -3)
jl.approximate(f, jl.Box(-jnp.ones(10), jnp.ones(10)), {budget})
"""


def speed() -> None:
    rows = []
    for budget in 1024, 4096:
        runs = [_job(folder, "fits", budget) for folder in FOLDERS]
        for name in runs[0]:
            cells = (f"{run[name][1]:.1f} s, error {run[name][0]:.1e}" for run in runs)
            rows.append([f"`fit`, {name}, {budget} samples", *cells])
    for budget in 128, 512:
        code = _FIRST_CALL.format(budget=budget)
        times = [
            [timed(lambda f=f, c=code: _output(f, "-c", c))[0] for f in FOLDERS] for _ in range(3)
        ]
        cells = (f"{seconds:.1f} s" for seconds in np.median(times, axis=0))
        rows.append([f"A process with one `approximate`, {budget} samples", *cells])
    print(markdown(["Call", "This release", "Baseline"][: len(FOLDERS) + 1], rows))


def gradients() -> None:
    w = np.arange(1.0, 101) ** -1.5

    def f(x: Any) -> Any:
        return jax.numpy.sin(x @ w) / (3 + x @ w[::-1] / 2)

    seconds, s = timed(lambda: jl.approximate(f, jl.Box(-np.ones(100), 1), 512, gradients=True))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    x = np.random.default_rng(1).uniform(-1, 1, (1000, 100))
    error = np.std(s(x) - f(x)) / f(x).std()
    print(f"512 gradients, d = 100: {seconds:.0f} s, {megabytes:.0f} MB, error {error:.1e}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(hardware())
    for part in (gradients, refit, unlike, single, speed):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print()
            part()
