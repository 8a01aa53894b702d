"""Check a GPU or a TPU against the CPU: ``python -m benchmarks.device``.

Each of the main calls is compiled in float32 for JAX's default device and for the CPU. The table
has the device's times, its temporary memory, the steps that its loops take one after another, and
the largest difference between the two results over the largest result. The exit status is 1 if a
difference is too large.

Without an accelerator, the CPU takes its place, and runs the larger pieces that one would get.
"""

import argparse
import contextlib
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxlat as jl
from benchmarks.measure import markdown, timed
from benchmarks.steps import sequential_steps
from jaxlat._core.tracing import platform

_DIM = 6
_SAMPLES = 64
_LATTICE_SIZE = 4099
# float32 has seven digits. A solve loses some of them, and a search may end at another point.
_DIRECT = 1e-4
_SOLVED = 2e-3
_SEARCHED = 5e-2
_WARM_RUNS = 3
_COLUMNS = ["Call", "Compile, s", "Run, s", "On the CPU, s", "MB", "Steps", "Difference", "Agrees"]


class Case(NamedTuple):
    """A function that gives one array, its arguments, and the relative difference to allow."""

    function: Callable[..., jax.Array]
    arguments: tuple[Any, ...]
    tolerance: float


class Run(NamedTuple):
    """What a case took on one device, and its result."""

    compile_seconds: float
    seconds: float
    megabytes: float
    result: np.ndarray


def lattice_cases(x: np.ndarray) -> dict[str, Case]:
    """Return the calls of the paper's methods, with predictions at the points x."""
    orders = np.arange(1.0, _DIM + 1)
    space = jl.Korobov(1, jl.PODWeights(0.3 * orders**-3, orders))
    lattice = jl.cbc(space, _LATTICE_SIZE)
    design = jl.subsample(jax.random.key(0), lattice, 400)
    freqs = jl.hyperbolic_cross(space, size=60)
    f = jl.testfunctions.kink
    values = f(design.points())
    kernel = jl.fit_kernel(space, design, values, noise=1e-2)
    fourier = jl.fit_least_squares(design, freqs, values)
    few = x[:100]

    def fit_kernel(space, design, values):
        return jl.fit_kernel(space, design, values, noise=1e-2)(few)

    def fit_least_squares(design, freqs, values):
        return jl.fit_least_squares(design, freqs, values)(few)

    def l2_error(model):
        return jl.l2_error(jax.random.key(0), model, f).value

    def loss_gradient(space, design, values):
        return jax.grad(jl.loo_loss)(space, design, values, noise=1e-2).weights.gamma

    return {
        "fit_kernel": Case(fit_kernel, (space, design, values), _SOLVED),
        "fit_least_squares": Case(fit_least_squares, (design, freqs, values), _SOLVED),
        "KernelModel(x)": Case(_predict, (kernel, x), _SOLVED),
        "FourierModel(x)": Case(_predict, (fourier, x), _DIRECT),
        "l2_error": Case(l2_error, (kernel,), _SOLVED),
        "s_n": Case(jl.s_n, (space, lattice), _SOLVED),
        "grad(loo_loss)": Case(loss_gradient, (space, design, values), _SEARCHED),
    }


def surrogate_cases(x: np.ndarray, functions: int) -> dict[str, Case]:
    """Return the calls of surrogates, with predictions at the points x."""
    box = jl.Box(np.zeros(_DIM), 1)
    plan = jl.plan(box, _SAMPLES)
    basis = jl.basis(box, 200)
    rates = np.linspace(0.5, 1, functions)[:, None] * np.arange(1.0, _DIM + 1) ** -2
    values = np.exp(rates @ np.asarray(plan.points()).T).astype(np.float32)
    surrogate = jl.fit(plan, values[-1])
    few = x[:100]

    def fit_each(**options):
        return jax.vmap(lambda y: jl.fit_surrogate(plan, basis, y, **options)(few))

    return {
        "Surrogate(x)": Case(_predict, (surrogate, x), _DIRECT),
        "vmap(grad(Surrogate))": Case(
            lambda s, x: jax.vmap(jax.grad(s))(x), (surrogate, x), _DIRECT
        ),
        "sobol": Case(lambda s: s.sobol().total, (surrogate,), _DIRECT),
        "vmap(fit_surrogate)": Case(fit_each(), (values,), _SOLVED),
        "the same, adapt and warp": Case(fit_each(adapt=True, warp=True), (values,), _SEARCHED),
    }


def _predict(model: Any, x: jax.Array) -> jax.Array:
    return model(x)


def run_on(device: jax.Device, case: Case) -> Run:
    """Compile a case for a device, and take the least time of a few runs."""
    arguments = jax.device_put(jax.tree.map(jnp.asarray, case.arguments), device)
    with jax.default_device(device):
        compile_seconds, program = timed(lambda: jax.jit(case.function).lower(*arguments).compile())
        seconds = min(timed(lambda: program(*arguments))[0] for _ in range(_WARM_RUNS))
        result = np.asarray(program(*arguments))
    memory = program.memory_analysis()
    megabytes = memory.temp_size_in_bytes / 1e6 if memory else np.nan
    return Run(compile_seconds, seconds, megabytes, result)


def compare(name: str, case: Case, device: jax.Device) -> tuple[list[str], bool]:
    """Return a row of the table, and whether the device agrees with the CPU."""
    on_cpu = run_on(jax.devices("cpu")[0], case)
    with platform.rehearsal() if device.platform == "cpu" else contextlib.nullcontext():
        on_device = run_on(device, case)
        lowered_for = "cuda" if device.platform == "gpu" else device.platform
        steps = sequential_steps(case.function, *case.arguments, platform=lowered_for)
    difference = np.abs(on_device.result - on_cpu.result).max() / np.abs(on_cpu.result).max()
    agrees = bool(difference <= case.tolerance)
    row = [
        name,
        f"{on_device.compile_seconds:.1f}",
        f"{on_device.seconds:.2g}",
        f"{on_cpu.seconds:.2g}",
        f"{on_device.megabytes:.0f}",
        str(steps),
        f"{difference:.0e}",
        "yes" if agrees else "NO",
    ]
    return row, agrees


def main() -> int:
    """Print the table, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=int, default=100_000, help="points of a prediction")
    parser.add_argument("--functions", type=int, default=16, help="members of a batch of fits")
    options = parser.parse_args()
    if min(options.points, options.functions) < 1:
        parser.error("--points and --functions must be positive")
    jax.config.update("jax_enable_x64", False)
    device = jax.devices()[0]
    print(f"{device.device_kind}, jax {jax.__version__}, float32")
    if device.platform == "cpu":
        print("JAX has no accelerator here, so the CPU runs the pieces of one.")

    x = np.random.default_rng(0).random((options.points, _DIM), np.float32)
    with jax.default_device(jax.devices("cpu")[0]):
        cases = lattice_cases(x) | surrogate_cases(x, options.functions)
    print(f"\n{markdown(_COLUMNS, [])}")
    all_agree = True
    for name, case in cases.items():
        row, agrees = compare(name, case, device)
        print("|", " | ".join(row), "|", flush=True)
        all_agree &= agrees
    return 0 if all_agree else 1


if __name__ == "__main__":
    sys.exit(main())
