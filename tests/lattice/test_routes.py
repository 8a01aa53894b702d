"""Each numerical route once, with XLA's optimiser on, against dense linear algebra.

test_errors.py and test_s_n.py do the same for the fits on a full lattice and for double words.
"""

import jax
import numpy as np
import pytest

import jaxlat as jl
from benchmarks.measure import cg_iterations
from jaxlat._core.tracing import loops
from jaxlat._lattice.operators import preconditioner
from tests import reference as ref

OPTIMISED = True
KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("solver", "n", "size", "h"),
    [
        ("auto", 2**31 - 1, 30, ref.box(2, 1)),
        ("auto", 10007, 300, ref.box(2, 5)[3:]),
        ("cg", 64, 40, ref.box(2, 1)),
        ("lsqr", 67, 40, ref.box(2, 1)),
    ],
    ids=["tiles", "non-uniform FFT", "cg", "lsqr"],
)
def test_least_squares(solver, n, size, h):
    z = np.array([1, int(0.382 * n) | 1])
    design, y = jl.subsample(KEY, jl.Lattice(n, z), size), ref.normal(size)
    matrix = ref.fourier_matrix(np.outer(design.indices, z) % n / n, h)
    model = jl.fit_least_squares(design, jl.Frequencies.from_array(h), y, solver=solver)
    ref.assert_close(model.coefficients, np.linalg.lstsq(matrix, y + 0j)[0], 1e-8)


def test_kernel_by_a_dense_factor_with_spod_weights():
    space, y, x = jl.Korobov(1, ref.FAMILIES["spod"]()), ref.normal(20), ref.uniform(4, 3)
    design = jl.Subsample(jl.Lattice(1031, [1, 284, 199]), np.arange(20) ** 2)
    centres = ref.design_points(design)
    weights = np.linalg.solve(ref.kernel(space, centres, centres), ref.kernel(space, centres, x))
    model = jl.fit_kernel(space, design, y)
    ref.assert_close(model(x), y @ weights, 1e-9)
    power = np.diag(ref.kernel(space, x, x) - ref.kernel(space, x, centres) @ weights)
    ref.assert_close(model.predictive_variance(x, scaled=False), power, 1e-9)


def test_kernel_with_a_real_alpha():
    space, t = jl.Korobov(1.25, jl.ProductWeights([1.0])), np.array([[0], [0.01], [0.3], [0.5]])
    ref.assert_close(space.kernel(t, [0]), ref.kernel(space, t, [[0]])[:, 0], 1e-12)


def test_kernel_with_both_levels_of_its_preconditioner(monkeypatch):
    monkeypatch.setattr(preconditioner, "_MAX_MODES", 16)
    monkeypatch.setattr(preconditioner, "_MIXED_FROM", 0)
    monkeypatch.setattr(preconditioner, "_MAX_STORED", 0)
    lattice = jl.Lattice(4096, [1, 1557])
    design = jl.subsample(KEY, lattice, 500, replace=True)
    centres, models = ref.design_points(design), []
    y = np.asarray(jl.testfunctions.kink(centres))
    distinct = np.unique(design.indices, return_index=True)[1]
    assert len(distinct) < 500

    def fit_both():
        # The second space is too steep for float32.
        spaces = [jl.Korobov(1, jl.ProductWeights([g, g])) for g in (0.5, 1e-4)]
        models.extend(jl.fit_kernel(space, design, y, tol=1e-10) for space in spaces)

    # The first level alone takes about 290 iterations for the two.
    assert cg_iterations(fit_both) < 130
    for model in models:
        matrix = ref.kernel(model.space, centres[distinct], centres)
        ref.assert_close(matrix @ np.asarray(model.coefficients), y[distinct], 1e-7)


def test_kernel_with_one_level_by_transforms_in_float32(monkeypatch):
    monkeypatch.setattr(preconditioner, "_MIXED_FROM", 0)
    monkeypatch.setattr(preconditioner, "_MAX_STORED", 0)
    space, design = ref.kink_space(), jl.subsample(KEY, jl.Lattice(4099, [1, 1588]), 400)
    centres, y = ref.design_points(design), ref.normal(400)
    model = jl.fit_kernel(space, design, y, maxiter=60)
    ref.assert_close(
        model.coefficients, np.linalg.solve(ref.kernel(space, centres, centres), y), 1e-8
    )


def test_many_coordinates_with_dropped_orders():
    gamma, x = 0.5 * np.arange(1.0, 32) ** -3, ref.uniform(5, 31)
    space = jl.Korobov(1, jl.PODWeights(gamma, np.full(31, 2.0)))
    expected = np.prod(1 + 2 * gamma * ref.omega(1, x), axis=1)
    ref.assert_close(space.kernel(x, np.zeros(31)), expected, 1e-13)

    def first(space):
        return space.kernel(x[0], np.zeros(31))

    value, gradient = jax.value_and_grad(first)(space)
    factors = 2 * ref.omega(1, x[0])
    assert value == pytest.approx(expected[0], rel=1e-12)
    ref.assert_close(gradient.weights.gamma, expected[0] * factors / (1 + gamma * factors), 1e-12)


def test_large_constructions_are_compiled_and_agree_with_small_ones(monkeypatch):
    space = jl.Korobov(1, ref.FAMILIES["spod"]())
    small = jl.cbc(space, 360)
    monkeypatch.setattr(loops, "HOST_WORK", 0)
    np.testing.assert_array_equal(jl.cbc(space, 360).z, small.z)
    radius = jl.bounds.reconstruction_radius(space, small)
    assert radius == pytest.approx(0.5 / ref.s_n(space, 360, np.asarray(small.z)) ** 0.5)


@pytest.mark.parametrize(("size", "replace"), [(40, False), (90, False), (300, True)])
def test_traced_and_plain_calls_draw_the_same_subsample(size, replace):
    def draw(key):
        return jl.subsample(key, jl.Lattice(101, [1, 39]), size, replace=replace).indices

    key = jax.random.fold_in(KEY, 3)
    np.testing.assert_array_equal(jax.jit(draw)(key), draw(key), strict=True)
