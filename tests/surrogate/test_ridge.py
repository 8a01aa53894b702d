"""Both ridge solvers on both back ends, against a dense Gaussian process from the textbook."""

import jax
import numpy as np
import pytest

import jaxlat as jl
from jaxlat._core.tracing.modes import numerical_settings
from jaxlat._surrogate.basis.basis import basis_record
from jaxlat._surrogate.basis.input_warp import logarithmic
from jaxlat._surrogate.basis.matrix import probes_of
from jaxlat._surrogate.basis.output_warp import OutputWarp, warp_values
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.regression import error_estimate, linear, ridge
from jaxlat._surrogate.regression.observations import observations_at
from jaxlat._surrogate.regression.warped_fit import judge_in_values
from tests import reference as ref

BOX = jl.Box([-1.0, -1.0], 1.0)
COUNT = 30
NOISE = np.asarray(1e-2)
MISSING = 7
SOLVERS = [(10, ridge.WeightSpaceSolver), (60, ridge.HeadTailSolver)]


def problem(size, blocks=1):
    """Return observations with one value missing, terms, and falling variances."""
    present = np.ones((blocks, COUNT), bool)
    present[0, MISSING] = False
    observations = observations_at(chart_of(BOX), 2 * ref.uniform(COUNT, 2) - 1, present)
    indexed = basis_record(jl.basis(BOX, size)).terms.unwarped
    return observations, indexed, np.exp(-np.arange(len(indexed)) / 8)


def kriging(observations, indexed, variances, kept):
    """Return the kernel matrix, and that matrix bordered by the constant, whose prior is flat."""
    matrix = observations.stored(indexed).values[:, kept]
    kernel = (matrix[1:].T * variances[1:]) @ matrix[1:] + NOISE * np.eye(matrix.shape[1])
    return kernel, np.block([[kernel, matrix[:1].T], [matrix[:1], np.zeros((1, 1))]])


@pytest.mark.parametrize("traced", [False, True], ids=["host", "jax"])
@pytest.mark.parametrize(("size", "kind"), SOLVERS)
def test_a_solver_is_the_dense_process(size, kind, traced):
    observations, indexed, variances = problem(size)
    kept = observations.weights[0] != 0
    y = ref.normal(COUNT, 2) * kept[:, None]

    def results(reference, weights, indexed, variances, y):
        here = observations._replace(reference=reference, weights=weights)
        solver = ridge.factorise(here, indexed, variances, NOISE, with_probes=True)
        assert type(solver) is kind
        solution = solver.solve(y)
        scale = solver.variance_scale
        rows = error_estimate.validation_rows(solver)
        weights = error_estimate.leave_one_out_weights(solver)
        errors, _ = error_estimate.validation_errors(weights, solution.dual_coefficients[rows])
        return {
            "coefficients": solution.coefficients,
            "dual": solution.dual_coefficients / scale,
            "precisions": solver.leave_one_out_precisions(slice(None)) / scale,
            "trace": solver.precision_trace() / scale,
            "probes": solver.probe_variances() * scale,
            "error": errors,
        }

    run = jax.jit(results) if traced else results
    with numerical_settings():
        found = run(observations.reference, observations.weights, indexed, variances, y)
    found = jax.device_get(found)

    _, bordered = kriging(observations, indexed, variances, kept)
    inverse = np.linalg.inv(bordered)
    *dual, constant = inverse[:, :-1] @ y[kept]
    dual = np.array(dual)
    matrix = observations.stored(indexed).values[:, kept]
    coefficients = np.vstack([constant, variances[1:, None] * matrix[1:] @ dual])
    precisions = np.diag(inverse)[:-1]
    probes = probes_of(observations).stored(indexed).values
    cross = np.vstack([(matrix[1:].T * variances[1:]) @ probes[1:], probes[:1]])
    at_probes = NOISE + variances[1:] @ probes[1:] ** 2 - np.sum(cross * (inverse @ cross), axis=0)
    amplitude = np.mean(dual**2 / precisions[:, None], axis=0)

    ref.assert_close(found["coefficients"], coefficients, 1e-9)
    ref.assert_close(found["dual"][kept], dual, 1e-9)
    ref.assert_close(found["precisions"][kept], precisions, 1e-9)
    ref.assert_close(found["probes"], at_probes, 1e-9)
    ref.assert_close(found["error"], np.sqrt(amplitude * at_probes.mean()), 1e-9)
    # Hutchinson's estimate from 32 draws has a standard error of at most sqrt(2 / 32) ||K^-1||_F.
    tolerance = 3 * np.linalg.norm(inverse[:-1, :-1]) / 4 if kind is ridge.HeadTailSolver else 1e-6
    assert found["trace"] == pytest.approx(precisions.sum(), abs=tolerance)


@pytest.mark.parametrize(("size", "kind"), SOLVERS)
def test_the_log_determinant_is_the_dense_one(size, kind):
    observations, indexed, variances = problem(size)
    _, bordered = kriging(observations, indexed, variances, observations.weights[0] != 0)
    solver = ridge.factorise(observations, indexed, variances, NOISE)
    assert solver.log_determinant() == pytest.approx(np.linalg.slogdet(bordered).logabsdet)
    ref.assert_close(solver.design_matrix(), observations.stored(indexed).values, 1e-14)


def residuals_of_refits(observations, indexed, variances, y):
    """Each value less its prediction by a fit without it, and zero where it is missing."""
    terms = observations._replace(weights=np.ones((1, COUNT))).stored(indexed).values
    residuals = np.zeros_like(y[0])
    for point in np.flatnonzero(observations.weights[0]):
        weights = observations.weights.copy()
        weights[0, point] = 0
        fit = linear.linear_fit(
            observations._replace(weights=weights), indexed, variances, NOISE, y
        )
        residuals[point] = y[0, point] - terms[:, point] @ fit.coefficients
    return residuals


@pytest.mark.parametrize("blocks", [1, 3], ids=["values", "gradients"])
@pytest.mark.parametrize("size", [10, 100])
def test_the_sample_error_is_that_of_refits(size, blocks):
    observations, indexed, variances = problem(size, blocks)
    observations = observations._replace(weights=observations.weights * (1 + ref.uniform(COUNT)))
    variances = np.random.default_rng(0).permutation(variances)
    y = 5 + 100 * ref.normal(blocks, COUNT, 2)
    found = linear.linear_fit(observations, indexed, variances, NOISE, y).sample_errors
    squares = residuals_of_refits(observations, indexed, variances, y) ** 2
    ref.assert_close(found**2, np.average(squares, 0, observations.weights[0] ** 2), 1e-7)


@pytest.mark.parametrize("size", [10, 100])
def test_the_sample_error_of_warped_values_is_that_of_leave_one_out_in_the_values(size):
    observations, indexed, variances = problem(size)
    observations = observations._replace(weights=observations.weights * (1 + ref.uniform(COUNT)))
    present = observations.weights != 0
    y = np.exp(ref.normal(1, COUNT, 1) / 4)
    low, high = y[present].min(), y[present].max()
    warp = OutputWarp(low, high, *logarithmic(low, high))
    z = warp_values(y, present, warp).right_sides
    system = linear.System(observations, indexed, variances, NOISE, columns=1)
    fit = judge_in_values(system, system.fit(z, keep_residuals=True), z, warp)

    predicted = y[0] * np.exp(-residuals_of_refits(observations, indexed, variances, np.log(y)))
    weights = observations.weights[present] ** 2
    squares = (y[0] - predicted)[present[0], 0] ** 2
    assert fit.sample_errors[0] ** 2 == pytest.approx(np.average(squares, weights=weights))
    assert fit.spreads[0] ** 2 == pytest.approx(np.cov(y[present][:, 0], aweights=weights, ddof=0))
