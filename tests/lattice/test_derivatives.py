"""Derivatives of solves at any scale and when they fail, and of the kernel at a sample."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxlat as jl
from tests import reference as ref

H = ref.box(2, 1)
with jax.enable_x64(False):  # 32-bit indices serve both precisions
    LATTICE = jl.Lattice(89, [1, 55])
    DESIGN = jl.Subsample(LATTICE, np.arange(40) * 7 % 89)
    REPEATS = jl.Subsample(LATTICE, np.arange(40) ** 2 % 31)
    SPARSE = jl.Subsample(jl.Lattice(4099, [1, 1588]), np.arange(40) * 97)
    FREQS = jl.Frequencies.from_array(H)
MATRIX = ref.normal(40, 6).astype(np.float32)


def space():
    return jl.Korobov(1, jl.ProductWeights([0.5, 0.3]))


def kernel_route(design):
    def matrix():
        x = ref.design_points(design)
        return np.linalg.pinv(ref.kernel(space(), x, x), 1e-10)

    return lambda y, **options: jl.fit_kernel(space(), design, y, **options).coefficients, matrix


def fourier_route(solver):
    def solve(y, **options):
        c = jl.fit_least_squares(DESIGN, FREQS, y, solver=solver, **options).coefficients
        return c.real + c.imag

    def matrix():
        inverse = np.linalg.pinv(ref.fourier_matrix(ref.design_points(DESIGN), H))
        return inverse.real + inverse.imag

    return solve, matrix


def lsqr(y, **options):
    a = MATRIX.astype(y.dtype)
    return jl.lsqr(lambda v: a @ v, lambda u: a.T @ u, y, **options)[0]


# Each is a linear map of the values, beside its dense matrix.
ROUTES = {
    "embedded kernel": kernel_route(DESIGN),
    "kernel with repeats": kernel_route(REPEATS),
    "dense kernel": kernel_route(SPARSE),
    "gram": fourier_route("auto"),
    "cg": fourier_route("cg"),
    "least squares by lsqr": fourier_route("lsqr"),
    "lsqr": (lsqr, lambda: np.linalg.pinv(MATRIX)),
}


@pytest.mark.parametrize("name", ROUTES)
def test_derivatives_at_any_scale(name, float32):
    solve, matrix = ROUTES[name][0], ROUTES[name][1]()
    y, tangent, cotangent = ref.normal(40), ref.normal(40, seed=1), ref.normal(len(matrix), seed=2)

    @jax.jit
    def both(y, tangent, cotangent):
        return jax.jvp(solve, (y,), (tangent,))[1], jax.vjp(solve, y)[1](cotangent)[0]

    for size, change in [
        (1, 1),
        (1e-12, 1e-12),
        (1e12, 1e12),
        (1e-25, 1e25),
        (1e25, 1e-25),
        (0, 1),
    ]:
        forward, backward = both(size * y, change * tangent, change * cotangent)
        ref.assert_close(forward, change * matrix @ tangent, 5e-3)
        ref.assert_close(backward, change * cotangent @ matrix, 5e-3)
    assert all(np.isnan(part).all() for part in both(y, np.nan * tangent, np.nan * cotangent))


@pytest.mark.parametrize("name", ["embedded kernel", "cg", "least squares by lsqr", "lsqr"])
def test_a_failed_derivative_solve_gives_nan(name):
    def solve(y):
        return ROUTES[name][0](y, maxiter=2)

    @jax.jit
    def both(y):
        return *jax.jvp(solve, (y,), (ref.normal(40),)), jax.grad(lambda y: solve(y)[1])(y)

    # Values of zero need no iteration, but their derivatives do. Others give the last iterate.
    for y in (np.zeros(40), ref.normal(40)):
        value, forward, backward = both(y)
        assert np.isfinite(value).all() and np.any(value) == np.any(y)
        assert np.isnan(forward).all() and np.isnan(backward).all()


def test_fits_that_are_not_determined_have_nan_derivatives():
    def first(y, design):
        return jl.fit_least_squares(design, FREQS, y).coefficients[0].real

    for design in (jl.Lattice(40, [1, 1]), jl.Subsample(LATTICE, np.arange(40) % 8)):
        assert np.isnan(jax.jit(jax.grad(first))(ref.normal(40), design)).all()


def test_lsqr_derivatives_for_a_complex_matrix_of_any_scale(float32):
    a, b = ref.normal(12, 3, complex_=True), ref.normal(12, seed=1, complex_=True)

    def iterative(a):
        return jl.lsqr(lambda v: a @ v, lambda u: a.conj().T @ u, b)[0]

    expected = jax.grad(lambda a: jnp.linalg.lstsq(a, b)[0][0].imag)(a)
    gradient = jax.jit(jax.grad(lambda a, scale: iterative(a * scale.astype(a.dtype))[0].imag))
    for scale in (1.0, 1e-12, 1e12):
        ref.assert_close(gradient(a, np.float32(scale)) * scale, expected, 1e-3)


def test_second_derivatives_of_solves_inside_a_scan():
    y, x = ref.normal(40), ref.design_points(DESIGN)

    def iterative(p):
        a = MATRIX.astype(float) + p
        fit = jl.fit_kernel(space(), DESIGN, y, noise=p)
        return fit.coefficients[0] + jl.lsqr(lambda v: a @ v, lambda u: a.T @ u, y)[0][0]

    def dense(p):
        kernel = ref.kernel(space(), x, x) + p * np.eye(40)
        return jnp.linalg.solve(kernel, y)[0] + jnp.linalg.lstsq(MATRIX.astype(float) + p, y)[0][0]

    def scanned(p):
        return jax.lax.scan(lambda total, _: (total + iterative(p), None), 0.0, length=2)[0] / 2

    found, expected = (jax.jit(jax.hessian(f))(0.3) for f in (scanned, dense))
    assert float(found) == pytest.approx(float(expected), rel=1e-6)


def test_gradients_by_weights_follow_the_scale_of_the_values(float32):
    x, y = ref.uniform(4, 2), np.sin(2 * np.pi * ref.design_points(DESIGN)).sum(axis=1)

    @jax.jit
    @jax.jacrev
    def gradients(weights, y):
        space = jl.Korobov(1, weights)
        model = jl.fit_kernel(space, DESIGN, y)
        squares = jnp.sum(model(x) ** 2), model.predictive_variance(x).sum()
        return jnp.stack([*squares, jl.loo_loss(space, DESIGN, y)])

    expected = np.asarray(gradients(space().weights, y).gamma, float)
    for scale in (1e-12, 1e12):
        found = np.asarray(gradients(space().weights, scale * y).gamma, float)
        np.testing.assert_allclose(found / [[scale**2], [scale**2], [1]], expected, rtol=0.02)


@pytest.mark.parametrize("alpha", [0.75, 1.25, 1.5, 1.75, 2.5, 3.25])
def test_kernel_derivatives_at_and_near_zero(alpha):
    space = jl.Korobov(alpha, jl.ProductWeights([1.0]))
    points = np.array([0, 1e-9, -0.3])

    def function(t):
        return space.kernel(t[None], np.zeros(1))

    for order in range(1, 5 if alpha > 2 else 3):
        function = jax.grad(function)
        found = np.asarray(jax.jit(jax.vmap(function))(points))
        for t, value in zip(points, found, strict=True):
            if t == 0 and order >= 2 * alpha - 1:
                assert value == 0 if order % 2 else not np.isfinite(value)
                continue
            with mpmath.workdps(30):
                s = mpmath.mpf(2 * alpha - order)
                series = (
                    mpmath.polylog(s, mpmath.expjpi(2 * mpmath.mpf(t))) if t else mpmath.zeta(s)
                )
                expected = float(2 * ((2j * mpmath.pi) ** order * series).real)
            assert value == pytest.approx(expected, rel=1e-8, abs=1e-12)


def test_hessian_of_a_model_at_a_sample():
    lattice = jl.Lattice(16, [1])
    values = np.cos(2 * np.pi * ref.points(lattice)[:, 0])
    model = jl.fit_kernel(jl.Korobov(2.5, jl.ProductWeights([1.0])), lattice, values)
    h = 1.0 + 16 * np.arange(-(10**5), 10**5)  # the interpolant's frequencies
    expected = -4 * np.pi**2 * np.sum(np.abs(h) ** -3) / np.sum(np.abs(h) ** -5)
    for inner in (jax.jacfwd, jax.jacrev):
        assert jax.jacfwd(inner(model))(np.zeros(1)).item() == pytest.approx(expected, rel=1e-8)
