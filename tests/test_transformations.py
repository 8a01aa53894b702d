"""Every pure function under jit, vmap, grad and export.

A case is a function of a batchable argument `p`, which is a tuple of a key and a vector. The vector
sets the weights, values, noise, shift and evaluation points at once.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlat as jl
from tests import reference as ref

N, SIZE = 37, 20
FREQS = jl.Frequencies.from_array(ref.box(2, 1))
PATTERN = ref.normal(N, 8).astype(np.float32)


class Inputs:
    def __init__(self, key, p):
        self.key, self.p = key, p
        self.space = jl.Korobov(1, jl.PODWeights(p[0:2], p[2:4]))
        self.lattice = jl.Lattice(N, [1, 11]).shifted(p[4:6])
        self.noise, self.x = p[6] / 10, jnp.stack([p[6:8], p[0:2]])
        self.values = jnp.sin(PATTERN.astype(p.dtype) @ p)
        self.few = self.values[:SIZE]

    @property
    def design(self):
        return jl.subsample(self.key, self.lattice, SIZE)

    def least_squares(self, solver):
        return jl.fit_least_squares(self.design, FREQS, self.few, solver=solver)

    def kernel(self, full):
        design, values = (self.lattice, self.values) if full else (self.design, self.few)
        return jl.fit_kernel(self.space, design, values, noise=self.noise)


def lsqr(i):
    a = PATTERN[:, :4].astype(i.p.dtype) + i.p[None, :4] ** 2
    return jl.lsqr(lambda v: a @ v, lambda u: a.T @ u, i.values)[0]


def smooth(x):
    return jnp.cos(2 * jnp.pi * x[:, 0])


CASES = {
    "r, kernel, points": lambda i: i.space.kernel(i.design.points(), i.x[0]) * i.space.r([2, 1]),
    "s_n": lambda i: jl.s_n(i.space, i.lattice),
    "lfft, lfft_adjoint": lambda i: (
        jl.lfft(i.design, FREQS, jl.lfft_adjoint(i.lattice, FREQS, i.values)).real
    ),
    "lsqr": lsqr,
    "fit_classical, l2_error": lambda i: (
        jl.l2_error(i.key, jl.fit_classical(i.lattice, FREQS, i.values), smooth, shifts=3).value
    ),
    "least squares, Gram": lambda i: i.least_squares("auto")(i.x),
    "least squares, CG": lambda i: i.least_squares("cg").on_lattice(i.x[0]),
    "least squares, LSQR": lambda i: i.least_squares("lsqr").coefficients.real,
    "kernel, full": lambda i: i.kernel(True)(i.x) + i.kernel(True).predictive_variance(i.x),
    "kernel, subsampled": lambda i: i.kernel(False).on_lattice(i.x[0]),
    "loo_loss": lambda i: jl.loo_loss(i.space, i.design, i.few, noise=i.noise),
    "likelihood_loss": lambda i: jl.likelihood_loss(i.space, i.lattice, i.values, noise=i.noise),
    "tune_weights": lambda i: jl.tune_weights(i.space, i.lattice, i.values, steps=3).history,
}


def scalar(name):
    return lambda key, p: jnp.sum(jnp.sin(CASES[name](Inputs(key, p)) / 10 + 0.3))


@pytest.mark.parametrize("name", CASES)
def test_jit_vmap_and_both_derivatives(name):
    function = scalar(name)
    keys, batch = jax.random.split(jax.random.key(0)), 0.3 + 0.6 * ref.uniform(2, 8)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(function, argnums=1)))(keys, batch)
    forward = jax.jit(jax.jacfwd(lambda key, p: (function(key, p),) * 2, argnums=1, has_aux=True))
    for key, p, value, gradient in zip(keys, batch, values, gradients, strict=True):
        slopes, single = forward(key, p)
        for direction, slope in zip(np.eye(8), slopes, strict=True):
            up, down = (forward(key, p + e * direction)[1] for e in (1e-5, -1e-5))
            assert float(slope) == pytest.approx(float(up - down) / 2e-5, rel=1e-4, abs=1e-5)
            assert float(slope) == pytest.approx(float(gradient @ direction), rel=1e-6, abs=1e-9)
        assert float(single) == pytest.approx(float(value), rel=1e-9)
        assert np.any(gradient)


def test_the_hessian_through_an_iterative_solve():
    def function(p):
        return scalar("lsqr")(jax.random.key(0), p)

    p = 0.3 + 0.6 * ref.uniform(8)
    gradient = jax.jit(jax.jacfwd(function))
    differences = [(gradient(p + step) - gradient(p - step)) / 2e-5 for step in 1e-5 * np.eye(8)]
    ref.assert_close(jax.jit(jax.hessian(function))(p), np.array(differences), 1e-5)


@pytest.mark.parametrize("name", CASES)
def test_hessians_can_be_traced(name):
    hessian = jax.hessian(scalar(name), argnums=1)
    assert jax.eval_shape(hessian, jax.random.key(0), np.full(8, 0.5)).shape == (8, 8)


def test_a_surrogate_has_second_derivatives_in_its_points_values_and_prior():
    box = jl.Box([0, 0, 0], [1, 1, 1])
    points, basis = ref.uniform(12, 3), jl.basis(box, 40)

    def function(p):
        values = jnp.sin(points @ p)
        s = jl.fit_surrogate(points, basis.weighted(jl.Korobov(2, jl.ProductWeights(p))), values)
        return s(p) + s.variance() + s.error_estimate

    p = np.array([0.3, 0.5, 0.8])
    forward = jax.jit(jax.jacfwd(function))
    differences = [(forward(p + step) - forward(p - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    ref.assert_close(jax.jit(jax.hessian(function))(p), np.array(differences), 1e-5)


def large_and_many_orders(key, p):
    """Sizes at which other routes are taken."""
    j = jnp.arange(1.0, 31)
    space = jl.Korobov(1.5, jl.PODWeights(p[0] * j**-3, j))
    design = jl.subsample(key, jl.Lattice(1048583, np.arange(30) ** 4))
    return jl.fit_kernel(space, design, design.points()[:, 0]).coefficients.sum()


@pytest.mark.parametrize("name", [*CASES, "large"])
def test_export_for_accelerators_has_no_64_bits_or_callbacks(name, float32):
    function = scalar(name) if name in CASES else large_and_many_orders
    function = jax.jit(jax.value_and_grad(function, argnums=1))
    exported = jax.export.export(function, platforms=["cuda", "tpu"])
    module = exported(jax.random.key(0), np.full(8, 0.5, np.float32)).mlir_module()
    arithmetic = [line for line in module.splitlines() if not line.startswith("#loc")]
    wide = [line for line in arithmetic if re.search(r" : .*tensor<[^>]*(f64|i64)>", line)]
    # Attributes of reduce_window and of custom calls are 64-bit, but are not computed with.
    assert not [line for line in wide if re.search(r"(f64|i64)>+( loc\S*)?$", line)]
    assert not re.search(r"custom_call @\w*callback", module)


def test_gradients_are_finite_in_degenerate_places():
    lattice = jl.Lattice(N, [1, 11])
    design = jl.Subsample(lattice, np.arange(SIZE) * 3 % N)

    def everything(gamma, values, x):
        space = jl.Korobov(1, jl.ProductWeights(gamma))
        fits = [jl.fit_least_squares(design, FREQS, values, solver=s) for s in ("cg", "lsqr")]
        fits.append(jl.fit_kernel(space, design, values))
        rough = jl.Korobov(0.75, space.weights).kernel(x, design.points())
        return sum(fit(x) for fit in fits) + jl.loo_loss(space, design, values) + rough.sum()

    gradient, at_sample = jax.jit(jax.grad(everything, (0, 1, 2))), design.points()[3]
    for gamma in ([0.5, 0.5], [0.5, 0.0]):
        for values in (np.zeros(SIZE), ref.normal(SIZE)):
            parts = gradient(np.array(gamma), values, at_sample)
            assert all(np.isfinite(part).all() for part in parts) and np.any(parts[1])


def test_gradient_memory_does_not_grow_with_the_iterations():
    a = ref.normal(300, 40)

    def memory(maxiter):
        def total(b):
            return jl.lsqr(lambda v: a @ v, lambda u: a.T @ u, b, maxiter=maxiter)[0].sum()

        return (
            jax.jit(jax.grad(total)).lower(a[:, 0]).compile().memory_analysis().temp_size_in_bytes
        )

    assert memory(10) == memory(10_000)


def test_new_numbers_compile_nothing(caplog):
    def run(seed):
        space = jl.Korobov(1, jl.ProductWeights(ref.uniform(2, seed=seed)))
        lattice = jl.Lattice(N, [1, 11 + seed], ref.uniform(2, seed=seed))
        design, y = jl.subsample(jax.random.key(seed), lattice, SIZE), ref.normal(SIZE, seed=seed)
        jl.s_n(space, lattice)
        jl.fit_least_squares(design, FREQS, y)(design.points())
        model = jl.fit_kernel(space, design, y, noise=seed / 10, tol=10.0 ** (seed - 8))
        jl.l2_error(jax.random.key(seed), model, smooth)

    with jax.log_compiles():
        run(0)
        assert "Compiling" in caplog.text
        caplog.clear()
        run(1)
    assert "Compiling" not in caplog.text


def test_programs_do_not_grow_with_the_dimension():
    def lines(dim):
        def work(space, lattice, y):
            model = jl.fit_kernel(space, lattice, y)
            return model(lattice.points()), jl.s_n(space, lattice), jl.loo_loss(space, lattice, y)

        arguments = ref.pod_space(3, 2, dim), jl.Lattice(4099, np.arange(dim) + 1), np.ones(4099)
        return jax.jit(work).lower(*arguments).as_text().count("\n")

    assert lines(1000) < 1.3 * lines(10)
