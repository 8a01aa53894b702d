"""Print how time and memory grow with n, with d, and on very large inputs.

python -m benchmarks.lattice.growth [steps] [large] [cold] [start]

`start` also times the checkout that the variable JAXLAT_BASELINE names, if it is set.
"""

import math
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxlat as jl
from benchmarks.measure import Work, hardware, markdown, measure, timed
from benchmarks.paper import problems

STEPS = [
    "cbc",
    "s_n",
    "reconstructing_set",
    "subsample",
    "fit_least_squares, full",
    "fit_least_squares, subsampled",
    "fit_kernel, full",
    "fit_kernel, subsampled",
    "l2_error",
]


def step(name: str, n: int, z: list[int]) -> Work:
    (space, f), lattice, key = problems.kink(2), jl.Lattice(n, z), jax.random.key(0)
    simple = {
        "cbc": lambda: jl.cbc(space, n),
        "s_n": lambda: jl.s_n(space, lattice),
        "reconstructing_set": lambda: jl.reconstructing_set(space, lattice),
        "subsample": lambda: jl.subsample(key, lattice),
    }
    if name in simple:
        return simple[name]
    design = lattice if name.endswith("full") else jl.subsample(key, lattice)
    values = f(design.points())
    if name.startswith("fit_kernel"):
        return lambda: jl.fit_kernel(space, design, values).coefficients
    freqs = jl.reconstructing_set(space, lattice)
    if name != "l2_error":
        return lambda: jl.fit_least_squares(design, freqs, values).coefficients
    model = jl.fit_least_squares(design, freqs, values)
    return lambda: jl.l2_error(key, model, f, shifts=2)


def steps() -> None:
    small, large = (jl.cbc(problems.kink(2).space, jl.next_prime(2**m)) for m in (20, 24))
    expected = large.n * math.log(large.n) / (small.n * math.log(small.n))
    print(markdown(["Step", "2^20, s", "2^24, s", "Growth / n log n", "2^20, MB", "2^24, MB"], []))
    for name in STEPS:
        a, b = (measure(step, name, x.n, x.z.tolist(), patience=1) for x in (small, large))
        times = f"{a.warm:.3g} | {b.warm:.3g} | {b.warm / a.warm / expected:.2f}"
        print(f"| `{name}` | {times} | {a.megabytes:.0f} | {b.megabytes:.0f} |", flush=True)


def large_work(name: str) -> Work:
    if name.startswith("Whole"):
        space, f = problems.reciprocal(2.5, 2)

        def run() -> jax.Array:
            design, values = problems.subsampled(problems.Problem(space, f), 24)
            freqs = jl.reconstructing_set(space, design.lattice)
            return jl.fit_least_squares(design, freqs, values).coefficients

        return run
    if name.startswith("`approximate`"):
        f = problems.reciprocal(2.5, 2).f
        return lambda: jl.approximate(f, jl.Torus(100), 40_000).error_estimate
    problem = problems.kink(2)
    design, values = problems.subsampled(problem, 18)
    freqs = jl.reconstructing_set(problem.space, design.lattice)
    if name.startswith("10^4"):
        many = jax.block_until_ready(values[:, None] * jnp.arange(10.0**4))
        return lambda: jl.fit_least_squares(design, freqs, many).coefficients
    model = jl.fit_least_squares(design, freqs, values)
    x = jax.block_until_ready(jnp.asarray(np.random.default_rng(0).random((10**7, 2))))
    return lambda: model(x)


def large() -> None:
    print(markdown(["Work", "First call, s", "Peak above the inputs, MB", "Process peak, MB"], []))
    for name in (
        "10^7 points of a Fourier model (76 MB of output)",
        "10^4 functions, subsampled least squares, n ≈ 2^18 (70 MB of output)",
        "Whole subsampled least-squares run, reciprocal, d=100, n ≈ 2^24",
        "`approximate`, reciprocal, d=100, budget 40,000",
    ):
        m = measure(large_work, name, patience=0)
        print(
            f"| {name} | {m.first:.0f} | {m.megabytes:.0f} | {m.total_megabytes:.0f} |", flush=True
        )


def _compile_seconds(dim: int) -> float:
    space, lattice = problems.reciprocal(2.5, 2, dim).space, jl.Lattice(4099, np.arange(dim) + 1)

    def work(space: jl.Korobov, lattice: jl.Lattice, y: jax.Array) -> list[jax.Array]:
        model = jl.fit_kernel(space, lattice, y)
        return [model(lattice.points()), jl.s_n(space, lattice), jl.loo_loss(space, lattice, y)]

    jax.clear_caches()
    return timed(lambda: jax.jit(work).lower(space, lattice, np.ones(4099)).compile())[0]


def cold() -> None:
    small, large = _compile_seconds(10), _compile_seconds(1000)
    print(f"Compiling a POD fit, S_n and a loss: {small:.1f} s at d=10, {large:.1f} s at d=1000")


_PAPER_S_WAY = """
import jax, numpy as np, jaxlat as jl
jax.config.update("jax_enable_x64", True)
j = np.arange(1.0, 101)
space = jl.Korobov(1, jl.PODWeights(j**-6, order_ratios=j))
lattice = jl.cbc(space, {n})
design = jl.subsample(jax.random.key(0), lattice)
values = jl.testfunctions.reciprocal(design.points())
fourier = jl.fit_least_squares(design, jl.reconstructing_set(space, lattice), values)
kernel = jl.fit_kernel(space, design, values)
x = np.random.default_rng(0).random((100, 100))
assert abs(fourier(x) - kernel(x)).max() < 0.01
"""
_SPOD_GRADIENT = """
import jax, numpy as np, jaxlat as jl
jax.config.update("jax_enable_x64", True)
j = np.arange(1.0, 101)
weights = jl.SPODWeights((0.3 * j[:, None] ** -3) ** [1, 2], np.arange(1.0, 201))
jax.jit(jax.grad(jl.s_n)).lower(jl.Korobov(2, weights), jl.Lattice(4099, j)).compile()
"""


def start(repeats: int = 3) -> None:
    """Median times of fresh processes with no compilation cache. The checkouts take turns."""
    folders = [Path(__file__).parents[2], *filter(None, [os.environ.get("JAXLAT_BASELINE")])]
    settings = os.environ | {"PYTHONPATH": ".", "JAX_ENABLE_COMPILATION_CACHE": "false"}

    def seconds(code: str, folder: Path | str) -> float:
        command = [sys.executable, "-c", code]
        return timed(lambda: subprocess.run(command, cwd=folder, env=settings, check=True))[0]

    scripts = {
        "`import jaxlat`": "import jaxlat",
        "The paper's way, n = 16411": _PAPER_S_WAY.format(n=16411),
        "The paper's way, n = 65536": _PAPER_S_WAY.format(n=65536),
        "Compiling the gradient of an SPOD `s_n`": _SPOD_GRADIENT,
    }
    print(markdown(["From a cold start", "Seconds", "Baseline"][: len(folders) + 1], []))
    for name, code in scripts.items():
        times = [[seconds(code, folder) for folder in folders] for _ in range(repeats)]
        print(f"| {name} |", *(f"{t:.2f} |" for t in np.median(times, axis=0)), flush=True)


if __name__ == "__main__":
    print(hardware())
    for part in (steps, large, cold, start):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print()
            part()
