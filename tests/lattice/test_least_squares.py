import jax
import numpy as np
import pytest

import jaxlat as jl
from jaxlat._lattice.fit import least_squares
from jaxlat._lattice.operators import gram
from tests import reference as ref

H = ref.box(2, 2)


def subsampled(n=64, size=80):
    indices = np.random.default_rng(0).integers(0, n, size)  # with repeats
    return jl.Subsample(jl.Lattice(n, [1, 5], [0.3, 0.9]), indices)


def dense_solution(design, h, y):
    matrix = ref.fourier_matrix(ref.design_points(design), h)
    return np.linalg.lstsq(matrix, y.reshape(len(y), -1))[0].reshape(len(h), *y.shape[1:])


@pytest.mark.parametrize("solver", ["auto", "cg", "lsqr"])
def test_real_values_match_a_dense_solve(solver, tol):
    design, y = subsampled(), ref.normal(80, 2, 3)
    model = jl.fit_least_squares(design, jl.Frequencies.from_array(H), y, solver=solver)
    ref.assert_close(model.coefficients, dense_solution(design, H, y), 5 * tol)
    assert model.info.converged


@pytest.mark.parametrize(
    ("h", "n", "size", "complex_", "solver"),
    [
        (H, 67, 80, True, "auto"),
        (H[4:], 67, 80, False, "auto"),
        (H[4:], 67, 80, True, "lsqr"),
        (H[H.any(axis=1)], 64, 400, False, "auto"),
        (H[:8], 101, 20, True, "auto"),
        (H, 27, None, True, "auto"),
    ],
)
def test_other_sets_and_designs(h, n, size, complex_, solver):
    design = subsampled(n, size) if size else subsampled(n).lattice
    y, x = ref.normal(design.size, complex_=complex_), ref.uniform(7, 2)
    model = jl.fit_least_squares(design, jl.Frequencies.from_array(h), y, solver=solver)
    expected = dense_solution(design, h, y)
    ref.assert_close(model.coefficients, expected, 1e-8)
    ref.assert_close(model(x), ref.fourier_matrix(x, h) @ expected, 1e-8)


def test_classical_fit_adds_up_aliases_and_evaluates(tol):
    lattice, h, y = jl.Lattice(6, [1], [0.05]), ref.box(1, 4), ref.normal(6, 2)
    model = jl.fit_classical(lattice, jl.Frequencies.from_array(h), y)
    expected = ref.fourier_matrix(ref.points(lattice), h).conj().T @ y / 6
    ref.assert_close(model.coefficients, expected, tol)
    moved = ref.points(lattice) + 0.3
    values = (ref.fourier_matrix(moved, h) @ expected).real
    assert not np.iscomplexobj(model(moved))
    ref.assert_close(model(moved.reshape(2, 3, 1)), values.reshape(2, 3, 2), tol)
    ref.assert_close(model.on_lattice([0.3]), values, tol)


def test_evaluation_in_several_chunks_and_many_active_coordinates():
    h = np.random.default_rng(0).integers(-2, 3, (9, 600))
    freqs, x = jl.Frequencies.from_array(h), ref.uniform(7500, 600)
    model = jl.fit_classical(jl.Lattice(5, np.arange(600)), freqs, ref.normal(5))
    ref.assert_close(model(x), ref.fourier_matrix(x, h) @ np.asarray(model.coefficients), 1e-11)


def test_large_sets_fall_back_to_cg(monkeypatch):
    monkeypatch.setattr(least_squares, "MAX_DENSE", 10)
    monkeypatch.setattr(gram, "real_gram", None)
    design, y = subsampled(), ref.normal(80, 2, 3)
    model = jl.fit_least_squares(design, jl.Frequencies.from_array(H), y)
    ref.assert_close(model.coefficients, dense_solution(design, H, y), 1e-8)


def test_problems_without_one_solution_are_refused():
    freqs = jl.Frequencies.from_array(H)
    aliasing = jl.Lattice(64, [1, 2])
    with pytest.raises(ValueError, match="alias.*reconstructing_lattice"):
        jl.fit_least_squares(aliasing, freqs, np.ones(64))
    repeated = jl.Subsample(subsampled().lattice, np.arange(80) % 20)
    with pytest.raises(ValueError, match="20 distinct points, fewer than the 25"):
        jl.fit_least_squares(repeated, freqs, np.ones(80))
    for design in (aliasing, repeated):
        assert not jax.jit(jl.fit_least_squares)(design, freqs, np.ones(design.size)).info.converged


@pytest.mark.parametrize("solver", ["auto", "cg", "lsqr"])
def test_non_finite_values_are_never_silent(solver):
    design, freqs, y = subsampled(), jl.Frequencies.from_array(H), ref.normal(80, 2, 3)
    y[3, 1, 1] = np.nan
    with pytest.raises(ValueError, match="1 NaN or infinite"):
        jl.fit_least_squares(design, freqs, y, solver=solver)
    assert not jax.jit(lambda y: jl.fit_least_squares(design, freqs, y, solver=solver).info)(
        y
    ).converged


def test_too_few_iterations_warn():
    freqs = jl.Frequencies.from_array(H)
    with pytest.warns(RuntimeWarning, match="CG did not converge"):
        jl.fit_least_squares(subsampled(), freqs, ref.normal(80, 2, 3), solver="cg", maxiter=2)
