import jax
import numpy as np
import pytest

import jaxlat as jl
from benchmarks.measure import cg_iterations
from tests import reference as ref

KEY = jax.random.key(0)
DESIGNS = {
    "even": lambda: jl.Lattice(32, [1, 7, 13], [0.1, 0.2, 0.3]),
    "prime": lambda: jl.Lattice(37, [1, 7, 13]),
    "embedded": lambda: jl.Subsample(
        jl.Lattice(101, [1, 39, 14], [0.1, 0.2, 0.3]), np.arange(40) ** 2 % 101
    ),
    "dense": lambda: jl.Subsample(jl.Lattice(1031, [1, 284, 199]), np.arange(20) ** 2),
}


@pytest.mark.parametrize(
    ("name", "family"),
    [("even", "spod"), ("prime", "pod"), ("embedded", "product"), ("dense", "product")],
)
def test_fit_matches_a_dense_solve(name, family, tol):
    space, design = jl.Korobov(1, ref.FAMILIES[family]()), DESIGNS[name]()
    centres, y = ref.design_points(design), ref.normal(design.size, 2, complex_=True)
    for noise in (0.0, 0.3):
        model = jl.fit_kernel(space, design, y, noise=noise)
        expected = np.linalg.solve(ref.kernel(space, centres, centres) + noise * np.eye(len(y)), y)
        ref.assert_close(model.coefficients, expected, 5 * tol)
    x = ref.points(model.lattice) + [0.4, 0.15, 0.7]
    values = ref.kernel(space, x, centres) @ expected
    ref.assert_close(model(x), values, 5 * tol)
    ref.assert_close(model.on_lattice([0.4, 0.15, 0.7]), values, 5 * tol)


def test_real_alpha_on_and_off_the_lattice():
    space, lattice, y = (
        jl.Korobov(0.75, jl.ProductWeights([1.2, 0.4])),
        jl.Lattice(8, [1, 3]),
        ref.normal(8),
    )
    centres = ref.points(lattice)
    expected = np.linalg.solve(ref.kernel(space, centres, centres), y)
    model = jl.fit_kernel(space, lattice, y)
    ref.assert_close(model.coefficients, expected, 1e-11)
    moved = ref.kernel(space, centres + 1 / 32, centres) @ expected
    ref.assert_close(model.on_lattice([1 / 32] * 2), moved, 1e-11)


@pytest.mark.parametrize("precondition", [True, False])
def test_repeated_indices_are_averaged(precondition):
    space, lattice = jl.Korobov(1, ref.FAMILIES["product"]()), DESIGNS["embedded"]().lattice
    design, y = jl.Subsample(lattice, np.arange(40) % 20 * 3), ref.normal(40)
    model = jl.fit_kernel(space, design, y, precondition=precondition)
    centres = ref.design_points(design)
    fitted = ref.kernel(space, centres[:20], centres) @ np.asarray(model.coefficients)
    ref.assert_close(fitted, (y[:20] + y[20:]) / 2, 1e-8)


@pytest.mark.parametrize("name", ["prime", "embedded"])
def test_predictive_variance(name):
    space, design = jl.Korobov(1, ref.FAMILIES["product"]()), DESIGNS[name]()
    centres, y, x = ref.design_points(design), ref.normal(design.size), ref.uniform(6, 3)
    inverse = np.linalg.inv(ref.kernel(space, centres, centres) + 0.1 * np.eye(len(y)))
    cross = ref.kernel(space, x, centres)
    power = np.diag(ref.kernel(space, x, x) - cross @ inverse @ cross.T)
    found = jl.fit_kernel(space, design, y, noise=0.1).predictive_variance(x)
    ref.assert_close(found, power * (y @ inverse @ y) / len(y), 1e-8)


@pytest.mark.parametrize(
    ("alpha", "n", "limit"), [(2, 1048583, 5e-6), (3, 65536, 4e-4), (4, 65536, 3e-3)]
)
def test_eigenvalues_below_rounding(alpha, n, limit):
    space, kink = ref.kink_space(alpha=alpha), jl.testfunctions.kink
    lattice = jl.cbc(space, n)
    model = jl.fit_kernel(space, lattice, kink(lattice.points()))
    assert jl.l2_error(KEY, model, kink, shifts=2).value < limit


@pytest.mark.parametrize(("dim", "alpha"), [(1, 3), (2, 4)])
def test_subsample_whose_matrix_is_singular_to_rounding(dim, alpha, tol):
    space = ref.kink_space(dim, alpha)
    design = jl.subsample(KEY, jl.Lattice(4099, [1, 1588][:dim]))
    assert jl.fit_kernel(space, design, jl.testfunctions.kink(design.points())).info.converged
    model = jl.fit_kernel(space, design, jl.testfunctions.reciprocal(design.points()))
    x = ref.uniform(200, dim)
    ref.assert_close(model(x), jl.testfunctions.reciprocal(x), 5e-5 if tol < 1e-6 else 3e-2)


def test_preconditioner_cuts_the_iterations():
    space, lattice = ref.kink_space(), jl.Lattice(16411, [1, 6781])
    design = jl.subsample(KEY, lattice)
    y = jl.testfunctions.kink(design.points())
    assert 5 < cg_iterations(lambda: jl.fit_kernel(space, design, y, tol=1e-8)) < 40
    with pytest.warns(RuntimeWarning, match="CG did not converge"):
        jl.fit_kernel(space, design, y, tol=1e-8, precondition=False, maxiter=150)


@pytest.mark.parametrize("name", ["prime", "embedded"])
def test_non_finite_values_are_never_silent(name):
    space, design = jl.Korobov(1, ref.FAMILIES["product"]()), DESIGNS[name]()
    y = np.append(np.inf, np.ones(design.size - 1))
    with pytest.raises(ValueError, match="1 NaN or infinite"):
        jl.fit_kernel(space, design, y)
    assert not jax.jit(jl.fit_kernel)(space, design, y).info.converged
