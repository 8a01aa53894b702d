"""Record seeded results of the public calls, and show which of them a change has altered.

    python -m benchmarks.pin record FILE [--cases WORD ...]
    python -m benchmarks.pin compare FILE [--cases WORD ...] [--tolerance 1e-9]

This file uses only public names and imports no other benchmark, so it also runs on another release:

    PYTHONPATH=CHECKOUT python benchmarks/pin.py record FILE

Rounding differs between machines and versions of JAX, and a learner may amplify it. So compare only
with a record from the same environment.
"""

import argparse
import functools
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxlat as jl

Results = dict[str, Any]
Function = Callable[[np.ndarray], Any]

CASES: dict[str, Callable[[], Results]] = {}
CUBE = jl.Box(-np.ones(3), 1)
MIXED = jl.Box([-1.0, 0.0, -1.0], [1.0, 2 * np.pi, 1.0], periodic=[False, True, False])
LAWS = jl.Inputs({"a": stats.norm(0, 0.5), "b": (-1.0, 1.0), "c": stats.lognorm(0.3)})


def case(run: Callable[[], Results]) -> Callable[[], Results]:
    """Register a function that returns named results."""
    CASES[run.__name__] = run
    return run


def uniform(*shape: int, seed: int = 0) -> np.ndarray:
    """Return seeded points of the cube [-1, 1]^d."""
    return np.random.default_rng(seed).uniform(-1, 1, shape)


def wave(x: np.ndarray) -> np.ndarray:
    return np.sin(x[:, 0] + x[:, 2] / 2) + np.cos(x[:, 1]) / (3 + x[:, 0] ** 2)


def wave_gradient(x: np.ndarray) -> np.ndarray:
    """Return the derivatives of `wave` by a complex step, which is exact to rounding."""
    return np.column_stack([wave(x + step).imag / 1e-30 for step in 1e-30j * np.eye(3)])


def peak(x: np.ndarray) -> np.ndarray:
    """Return values that span decades, for which `fit` learns an output warp."""
    return np.exp(3 * np.sin(x[:, 0] + x[:, 2] / 2) + x[:, 1])


def unlike_outputs(x: np.ndarray) -> np.ndarray:
    return np.column_stack([wave(x), np.cos(4 * x[:, 1]), x[:, 0] * np.abs(x[:, 2])])


# Methods on lattices


@functools.cache
def paper_problem() -> tuple[jl.Korobov, jl.Lattice, jl.Subsample, jl.Frequencies]:
    j = np.arange(1.0, 5)
    space = jl.Korobov(1, jl.PODWeights(j**-3 / 2, order_ratios=j))
    lattice = jl.cbc(space, jl.next_prime(1024))
    design = jl.subsample(jax.random.key(0), lattice)
    return space, lattice, design, jl.reconstructing_set(space, lattice)


@case
def constructions() -> Results:
    space, lattice, design, freqs = paper_problem()
    product = jl.Korobov(2, jl.ProductWeights([1, 0.5, 0.2, 0.1]))
    spod = jl.Korobov(2, jl.SPODWeights(uniform(4, 2) ** 2 / 4, np.arange(1.0, 9)))
    cross = jl.hyperbolic_cross(product, size=100)
    return {
        "cbc": [lattice.z, jl.cbc(product, 256).z, jl.cbc(spod, 257).z],
        "s_n": [jl.s_n(space, lattice), jl.s_n(spod, lattice)],
        "subsample": design.points(),
        "reconstructing_set": freqs.to_array(),
        "classical_set": jl.classical_set(space, lattice).to_array(),
        "hyperbolic_cross": cross.to_array(),
        "is_reconstructing": [jl.is_reconstructing(lattice, each) for each in (freqs, cross)],
        "reconstructing_lattice": jl.reconstructing_lattice(cross).z,
        "greedy for frequencies": jl.greedy_subsample(lattice, freqs, 2 * len(freqs)).points(),
        "greedy for a space": jl.greedy_subsample(lattice, space, 40).points(),
    }


@case
def bounds() -> Results:
    space, lattice, design, freqs = paper_problem()
    return {
        "classical_bound": jl.bounds.classical_bound(space, lattice),
        "reconstruction_radius": jl.bounds.reconstruction_radius(space, lattice),
        "subsample_size": jl.bounds.subsample_size(len(freqs)),
        "subsampled_bound": jl.bounds.subsampled_bound(space, lattice),
        "korobov_bound": jl.bounds.korobov_bound(space, lattice),
        "computed_bound": jl.bounds.computed_bound(space, design, freqs),
        "tail_sum": jl.bounds.tail_sum(space, freqs),
        "c_lambda": jl.bounds.c_lambda(space, 0.8),
        "cbc_bound": jl.bounds.cbc_bound(space, lattice.n),
        "cg_iterations": jl.bounds.cg_iterations(3, 1e-8),
    }


@case
def fourier_fits() -> Results:
    _, lattice, design, freqs = paper_problem()
    f = jl.testfunctions.kink
    values = f(design.points())
    model = jl.fit_least_squares(design, freqs, values)
    return {
        "classical": jl.fit_classical(lattice, freqs, f(lattice.points())).coefficients,
        "least squares": model.coefficients,
        "lsqr": jl.fit_least_squares(design, freqs, values, solver="lsqr").coefficients,
        "predictions": model(uniform(8, 4)),
        "l2_error": jl.l2_error(jax.random.key(1), model, f, shifts=2).value,
        "lfft": jl.lfft(design, freqs, jl.lfft_adjoint(design, freqs, values)),
    }


@case
def kernel_fits() -> Results:
    space, lattice, design, _ = paper_problem()
    f = jl.testfunctions.reciprocal
    model = jl.fit_kernel(space, design, f(design.points()), noise=1e-6)
    return {
        "full": jl.fit_kernel(space, lattice, f(lattice.points())).coefficients,
        "subsampled": model.coefficients,
        "predictions": model(uniform(8, 4)),
        "predictive_variance": model.predictive_variance(uniform(8, 4)),
    }


@case
def tuning() -> Results:
    space, lattice, design, _ = paper_problem()
    f = jl.testfunctions.reciprocal
    on_lattice = jl.tune_weights(space, lattice, f(lattice.points()), steps=10)
    plan = jl.plan(CUBE, 48)
    flat = jl.Korobov(2, jl.ProductWeights(np.ones(3)))
    on_box = jl.tune_weights(flat, plan, wave(plan.points()), basis=jl.basis(CUBE, 80), steps=5)
    return {
        "likelihood_loss": jl.likelihood_loss(space, design, f(design.points())),
        "loo_loss": jl.loo_loss(space, design, f(design.points())),
        "history on a lattice": on_lattice.history,
        "weights on a lattice": on_lattice.space.weights.gamma,
        "history on a box": on_box.history,
        "weights on a box": on_box.space.weights.gamma,
    }


# Surrogates


def describe(s: jl.Surrogate) -> Results:
    """Return what a fit has found. None of it needs compiling."""
    return {
        "method": s.method,
        "degrees": s.basis.degrees,
        "variances": s.basis.variances,
        "coefficients": s.coefficients,
        "error_estimate": s.error_estimate,
    }


def predict(s: jl.Surrogate, f: Function) -> Results:
    """Add predictions and their true error, which stay comparable when the terms change."""
    x = jl.plan(s.domain, 64, key=jax.random.key(9)).points()
    predictions = np.asarray(s(x))
    error = np.sqrt(np.mean(np.abs(predictions - f(x)) ** 2))
    return describe(s) | {"predictions": predictions, "error": error}


def summarise(s: jl.Surrogate) -> Results:
    """Return the statistics of a surrogate."""
    sobol = s.sobol()
    return {
        "mean": s.mean(),
        "variance": s.variance(),
        "first indices": sobol.first,
        "second indices": sobol.second,
        "total indices": sobol.total,
    }


def learn(plan: jl.Plan, f: Function, **options: Any) -> Results:
    """Run `fit` on the values of f."""
    return predict(jl.fit(plan, f(plan.points()), **options), f)


@case
def plans() -> Results:
    found = {}
    for name, domain in {"torus": jl.Torus(3), "mixed": MIXED, "laws": LAWS}.items():
        for design in "random", "even":
            plan = jl.plan(domain, 32, key=jax.random.key(3), design=design)
            found[f"{name}, {design}"] = plan.extended(48).points()
    return found


@case
def fit_own_points() -> Results:
    return learn(jl.Plan.from_points(CUBE, uniform(64, 3)), wave)


@case
def fit_clusters() -> Results:
    x = np.repeat(0.99 * uniform(32, 3), 3, axis=0) + 1e-4 * uniform(96, 3, seed=1)
    return learn(jl.Plan.from_points(CUBE, x), wave)


@case
def fit_grid() -> Results:
    x = np.stack(np.meshgrid(*[np.linspace(-1, 1, 5)] * 3), axis=-1).reshape(-1, 3)
    return learn(jl.Plan.from_points(CUBE, x), wave)


@case
def fit_laws() -> Results:
    plan = jl.plan(LAWS, 64)
    s = jl.fit(plan, wave(plan.points()))
    return predict(s, wave) | summarise(s)


@case
def fit_torus() -> Results:
    prior = jl.Korobov(1, jl.ProductWeights([0.5, 0.5, 0.5]))
    return learn(jl.plan(jl.Torus(3), 128), jl.testfunctions.kink, prior=prior)


@case
def fit_gradients() -> Results:
    plan = jl.plan(MIXED, 24)
    return learn(plan, wave, gradients=wave_gradient(plan.points()))


@case
def fit_outputs() -> Results:
    return learn(jl.plan(CUBE, 64), unlike_outputs)


@case
def fit_complex() -> Results:
    return learn(jl.plan(CUBE, 64), lambda x: np.exp(2j * wave(x)))


@case
def fit_noisy_with_gaps() -> Results:
    plan = jl.plan(CUBE, 96)
    values = wave(plan.points()) + uniform(96) / 20
    values[::17] = np.nan
    return predict(jl.fit(plan, values, rescale=False), wave)


@case
def fit_float32() -> Results:
    with jax.enable_x64(False):
        return learn(jl.plan(CUBE, 64), wave)


@case
def fit_output_warp() -> Results:
    plan = jl.plan(CUBE, 48)
    s = jl.fit(plan, peak(plan.points()))
    refit = jl.fit_surrogate(plan, s.basis, peak(0.9 * plan.points()))
    with tempfile.TemporaryDirectory() as folder:
        jl.save(Path(folder, "s.jaxlat"), s)
        loaded = jl.load(Path(folder, "s.jaxlat"))
    return {
        **predict(loaded, peak),
        **summarise(s),
        "refit's coefficients": refit.coefficients,
        "refit's error_estimate": refit.error_estimate,
    }


@case
def fit_large() -> Results:
    """Fit more observations than the smooth kernel is tuned on."""
    plan = jl.plan(jl.Box(-np.ones(6), 1), 1600)
    return learn(plan, lambda x: wave(x) + np.sin(x[:, 3] * x[:, 4] + x[:, 5] / 2))


@case
def approximate() -> Results:
    return predict(jl.approximate(wave, CUBE, 96, tol=1e-3), wave)


@case
def refit_few_terms() -> Results:
    plan = jl.plan(MIXED, 48)
    s = jl.fit_surrogate(plan, jl.basis(MIXED, 20), unlike_outputs(plan.points()))
    return predict(s, unlike_outputs) | summarise(s)


@case
def refit_many_terms_with_derivatives() -> Results:
    plan = jl.plan(LAWS, 24)
    basis = jl.basis(LAWS, 150)
    gradients = wave_gradient(plan.points())

    def objective(values: jax.Array) -> tuple[jax.Array, jl.Surrogate]:
        s = jl.fit_surrogate(plan, basis, values, noise=1e-6, gradients=gradients)
        return s.mean() + jnp.log(s.error_estimate), s

    derivative, s = jax.jit(jax.grad(objective, has_aux=True))(wave(plan.points()))
    return describe(s) | {"derivative": derivative}


@case
def refit_conjugate_gradients() -> Results:
    """Fit more terms and more samples than are ever factorised."""
    basis = jl.basis(jl.Torus(3), 8600)
    x = jl.cbc(jl.Korobov(1, jl.ProductWeights(np.ones(3))), 8209).points()
    return describe(jl.fit_surrogate(x, basis, jl.testfunctions.kink(x), noise=100.0))


@case
def refit_adapt() -> Results:
    plan = jl.plan(CUBE, 48)
    values = unlike_outputs(plan.points())
    values[5, 1] = np.nan
    return predict(jl.fit_surrogate(plan, jl.basis(CUBE, 150), values, adapt=True), unlike_outputs)


# Recording and comparing


def run_case(name: str) -> dict[str, np.ndarray]:
    """Return a case's results and its number of warnings, under keys ``case: result``."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = CASES[name]()
    results["warnings"] = sum(issubclass(each.category, RuntimeWarning) for each in caught)
    return {f"{name}: {key}": np.asarray(value) for key, value in results.items()}


def difference(old: np.ndarray | None, new: np.ndarray | None) -> tuple[float, str]:
    """Return the largest change over the largest old entry, and a description of the change.

    A change that has no size, such as one of shape or to NaN, counts as infinite.
    """
    if old is None or new is None:
        return np.inf, "not recorded" if old is None else "missing"
    if old.shape != new.shape:
        return np.inf, f"shape {old.shape} -> {new.shape}"
    if old.dtype != new.dtype and old.dtype.kind != "U":
        return np.inf, f"dtype {old.dtype} -> {new.dtype}"
    inexact = old.dtype.kind in "fc"
    if np.array_equal(old, new, equal_nan=inexact):
        return 0.0, "identical"
    values = f"{old} -> {new}" if old.size == 1 else f"{np.sum(old != new)} of {old.size} entries"
    if not inexact:
        return np.inf, values
    with np.errstate(all="ignore"):
        size = np.abs(new - old).max() / np.abs(old).max()
    size = np.inf if np.isnan(size) else float(size)
    return size, f"by {size:.1e}, {values}"


def compare(old: dict[str, np.ndarray], new: dict[str, np.ndarray], tolerance: float) -> bool:
    """Print the results that differ, and return whether all are within the tolerance."""
    sizes = []
    for key in old | new:
        size, description = difference(old.get(key), new.get(key))
        sizes.append(size)
        if size > 0:
            print(f"{'DIFFERS' if size > tolerance else 'close  '} {key}: {description}")
    identical = sizes.count(0)
    beyond = sum(size > tolerance for size in sizes)
    print(f"Of {len(sizes)} results, {identical} are identical and {beyond} beyond {tolerance:g}.")
    return beyond == 0


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file", type=Path, help="the record, in NumPy's .npz format")
    parser.add_argument("--cases", nargs="+", default=[""], help="run cases that contain a word")
    parser.add_argument("--tolerance", type=float, default=1e-9, help="the relative change allowed")
    options = parser.parse_args()
    names = [name for name in CASES if any(word in name for word in options.cases)]
    if not names:
        parser.error(f"no case matches: the cases are {', '.join(CASES)}")
    if options.action == "compare":
        with np.load(options.file) as record:
            old = {key: record[key] for key in record if key.split(":")[0] in names}

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)  # compiling takes most of the time
    print(f"jaxlat {jl.__version__} in {Path(jl.__file__).parent}")
    new = {}
    completed = True
    for name in names:
        start = time.process_time()
        try:
            new |= run_case(name)
        except Exception:  # the other cases are still worth having
            traceback.print_exc()
            completed = False
        print(f"{name}: {time.process_time() - start:.1f} core-seconds", flush=True)

    if options.action == "compare":
        return 0 if compare(old, new, options.tolerance) and completed else 1
    with options.file.open("wb") as file:
        np.savez_compressed(file, **new)
    return 0 if completed else 1


if __name__ == "__main__":
    sys.exit(main())
