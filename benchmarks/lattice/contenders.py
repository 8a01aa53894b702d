"""The pieces of work that `performance` compares. Each builds its inputs and returns the work."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

import jaxlat as jl
from benchmarks.lattice import baselines
from benchmarks.measure import Work
from benchmarks.paper import problems


def least_squares(who: str, exponent: int) -> Work:
    problem = problems.kink(2)
    design, values = problems.subsampled(problem, exponent)
    lattice = design.lattice
    freqs = jl.reconstructing_set(problem.space, lattice)

    def fit(y: jax.Array) -> jax.Array:
        return jl.fit_least_squares(design, freqs, y).coefficients

    if who == "jaxlat":
        return lambda: fit(values)
    if who in ("axis", "vmap"):
        many = values[:, None] ** jnp.linspace(1, 2, 256)
        if who == "axis":
            return lambda: fit(many)
        return functools.partial(jax.jit(jax.vmap(fit)), many.T)
    if who == "fft":
        return functools.partial(jnp.fft.fft, jnp.ones(lattice.n, complex))
    solve = baselines.lsqr_with_ffts if who == "scipy" else baselines.lsqr_with_matrix
    arrays = lattice.z, design.indices, freqs.to_array(), values
    return functools.partial(solve, lattice.n, *map(np.asarray, arrays))


def subsampled_kernel(who: str) -> Work:
    problem = problems.reciprocal(2.5, 2)
    design, values = problems.subsampled(problem, 18)
    if who == "jaxlat":
        tol = baselines.TOLERANCE
        return lambda: jl.fit_kernel(problem.space, design, values, tol=tol).coefficients
    weights = problem.space.weights
    z, gamma, ratios = map(np.asarray, (design.lattice.z, weights.gamma, weights.order_ratios))
    solve = baselines.cg_with_ffts if who == "scipy" else baselines.dense_cholesky
    samples = np.asarray(design.indices), np.asarray(values)
    return lambda: solve(baselines.pod_column(design.lattice.n, z, gamma, ratios), *samples)


def fourier_model(who: str, dim: int) -> Work:
    problem = problems.kink(2) if dim == 2 else problems.reciprocal(2.5, 2)
    freqs = jl.hyperbolic_cross(problem.space, size=2000)
    lattice = jl.reconstructing_lattice(freqs)
    model = jl.fit_least_squares(lattice, freqs, problem.f(lattice.points()))
    x = np.random.default_rng(0).random((16384, dim))
    if who == "jaxlat":
        return functools.partial(model, jnp.asarray(x))
    h, coefficients = np.asarray(freqs.to_array()), np.asarray(model.coefficients)
    return lambda: baselines.fourier_sum(h, coefficients, x)


def cbc(who: str, n: int) -> Work:
    if who == "jaxlat":
        space = problems.reciprocal(2.5, 2).space
        return lambda: jl.cbc(space, n).z
    x = np.random.default_rng(0).random(2 ** (n.bit_length() - 1))
    return lambda: [scipy.fft.rfft(x)[0] for _ in range(300)]


def _product_problem(dim: int, n: int) -> tuple[jl.Korobov, jl.Lattice]:
    space = jl.Korobov(1, jl.ProductWeights(np.arange(1.0, dim + 1) ** -2))
    return space, jl.cbc(space, n)


def _qmcpy_lattice(lattice: jl.Lattice) -> Any:
    import qmcpy

    z, exponent = np.asarray(lattice.z, np.uint64), lattice.n.bit_length() - 1
    return qmcpy.Lattice(lattice.dim, randomize="FALSE", generating_vector=z, m_max=exponent)


def full_kernel(who: str) -> Work:
    space, lattice = _product_problem(10, 2**20)
    if who == "jaxlat":
        values = jl.testfunctions.reciprocal(lattice.points(), 2.5)
        return lambda: jl.fit_kernel(space, lattice, values).coefficients
    import qmcpy

    x = _qmcpy_lattice(lattice)(lattice.n, warn=False)
    y = np.asarray(jl.testfunctions.reciprocal(x, 2.5))
    kernel = qmcpy.KernelShiftInvar(10, lengthscales=np.asarray(space.weights.gamma), alpha=1)
    return lambda: qmcpy.ifftbr(qmcpy.fftbr(y) / (lattice.n**0.5 * qmcpy.fftbr(kernel(x, x[0]))))


def _fastgps_model(space: jl.Korobov, lattice: jl.Lattice) -> Any:
    warnings.filterwarnings("ignore", "Without randomization")
    import fastgps
    import qmcpy
    import torch

    torch.set_default_dtype(torch.float64)
    gamma = torch.tensor(np.array(space.weights.gamma))
    kernel = qmcpy.KernelShiftInvar(space.dim, lengthscales=gamma, alpha=1, torchify=True)
    model = fastgps.FastGPLattice(kernel, seqs=_qmcpy_lattice(lattice))
    x = model.get_x_next(lattice.n).numpy()
    model.add_y_next(torch.tensor(np.array(jl.testfunctions.reciprocal(x, 2.5))))
    return model


def kernel_prediction(who: str, dim: int) -> Work:
    space, lattice = _product_problem(dim, 4096)
    x = np.random.default_rng(0).random((2048 if dim == 2 else 128, dim))
    if who == "jaxlat":
        model = jl.fit_kernel(space, lattice, jl.testfunctions.reciprocal(lattice.points(), 2.5))
        return functools.partial(model, jnp.asarray(x))
    import torch

    peer, points = _fastgps_model(space, lattice), torch.tensor(x)
    return lambda: peer.post_mean(points).numpy()


def tuning(who: str) -> Work:
    space, lattice = _product_problem(20, 2**16)
    steps = 20
    if who == "jaxlat":
        values = jl.testfunctions.reciprocal(lattice.points(), 2.5)
        options = {"loss": jl.likelihood_loss, "steps": steps}
        return lambda: jl.tune_weights(space, lattice, values, **options).history
    peer = _fastgps_model(space, lattice)
    return lambda: [len(peer.fit(iterations=steps, stop_crit_wait_iterations=steps + 1, verbose=0))]


def surrogate_prediction(who: str) -> Work:
    dim = 100
    decay = np.arange(1.0, dim + 1) ** -2
    x = np.random.default_rng(0).uniform(-1, 1, (4096, dim))

    def f(points: np.ndarray) -> np.ndarray:
        return 1 / (1 + points @ decay / 2)

    box = jl.Box(-np.ones(dim), 1)
    plan = jl.plan(box, 256)
    basis = jl.basis(box, 2000, space=jl.Korobov(2, jl.ProductWeights(decay**2)))
    surrogate = jl.fit_surrogate(plan, basis, f(plan.points()))
    if who == "jaxlat":
        return functools.partial(surrogate, jnp.asarray(x))
    from smolyax import indices, interpolation, nodes

    k = np.log(2 / decay)
    peer = interpolation.SmolyakBarycentricInterpolator(
        node_gen=nodes.Leja(dim=dim),
        k=k,
        t=indices.find_approximate_threshold(k, surrogate.size, nested=True),
        d_out=1,
        f=f,
    )
    return lambda: peer(x)


def l2_error(who: str) -> Work:
    problem = problems.kink(2)
    lattice = jl.cbc(problem.space, 2**18)
    freqs = jl.reconstructing_set(problem.space, lattice)
    model = jl.fit_least_squares(lattice, freqs, problem.f(lattice.points()))
    shifts = np.random.default_rng(0).random((50, 2))
    if who == "jaxlat":
        return lambda: jl.l2_error(jax.random.key(0), model, problem.f, shifts=shifts).value
    arrays = map(np.asarray, (lattice.z, freqs.to_array(), model.coefficients))
    return functools.partial(baselines.shifted_error, lattice.n, *arrays, baselines.kink, shifts)
