"""The smooth learner's spectra, objective and derivatives, against dense references."""

import itertools

import numpy as np
import pytest
from scipy import stats

import jaxlat as jl
from jaxlat._surrogate.basis.evaluation import index_terms
from jaxlat._surrogate.basis.terms import degree_of, factor, keys_of
from jaxlat._surrogate.learn.prepare import make_problem
from jaxlat._surrogate.learn.smooth import derivatives
from jaxlat._surrogate.learn.smooth import objective as objective_module
from jaxlat._surrogate.learn.smooth.hyperparameters import first_guess, prior_precision
from jaxlat._surrogate.learn.smooth.objective import Objective
from jaxlat._surrogate.learn.smooth.spectrum import OWN_FEATURES, SHARED_FEATURES, SpectrumFamily
from jaxlat._surrogate.model.samples import Samples
from jaxlat._surrogate.plans.plan import plan_record
from tests import reference as ref


def test_the_strongest_terms_of_a_spectrum_are_those_of_brute_force():
    family = SpectrumFamily(np.array([False, True, False]), np.full(3, 2**13), np.zeros(3, bool))
    spectrum = family.prior_mean + 0.1 * ref.normal(len(family.prior_mean))
    degrees = np.array(list(itertools.product(range(14), range(-13, 14), range(14))))
    every = factor(np.arange(3), np.abs(degrees), degrees < 0)
    every = every[every.any(axis=1)]
    log_variances = spectrum @ family.features(every)
    floor = np.sort(log_variances)[-150] - 1e-9
    terms, found = family.strongest_terms(spectrum, 1000, floor)
    assert set(keys_of(terms[1:])) == set(keys_of(every[log_variances > floor]))
    np.testing.assert_allclose(found[1:], spectrum @ family.features(terms[1:]))
    assert len(family.strongest_terms(spectrum, 50, floor).terms) in range(45, 51)


def test_a_spectrum_that_rises_again_ends_at_its_valley():
    family = SpectrumFamily(np.zeros(2, bool), np.full(2, 2**13), np.zeros(2, bool))
    spectrum = np.zeros_like(family.prior_mean)
    first = len(OWN_FEATURES) * 2
    spectrum[first + list(SHARED_FEATURES).index("degree")] = -3
    spectrum[first + list(SHARED_FEATURES).index("log factorial")] = 1  # l! exp(-3 l)
    assert spectrum @ family.features(factor(0, np.array([[100]]), 0)) > 50
    terms, log_variances = family.strongest_terms(spectrum, 500, floor=-12)
    assert degree_of(terms).max() == 6 and log_variances[1] == pytest.approx(-3)


def test_the_stretches_have_a_common_part():
    family = SpectrumFamily(np.zeros(3, bool), np.full(3, 9), np.zeros(3, bool))
    precision = prior_precision(family, np.array([True, False, True]))
    covariance = np.linalg.inv(precision[-5:-2, -5:-2])
    np.testing.assert_allclose(covariance / covariance[1, 1], [[2, 0, 1], [0, 1, 0], [1, 0, 2]])


@pytest.fixture(params=[False, True], ids=["values", "gradients"])
def objective(request, monkeypatch):
    monkeypatch.setattr(objective_module, "_FAINTEST", 1e-7)  # so that no term comes or goes
    plan = jl.plan(jl.Box([1.0, 0.0], [3.0, 1.0]), 14 if request.param else 40)
    x = plan.points()
    values = np.exp(np.sin(3 * x.prod(axis=1)))
    gradients = (3 * values * np.cos(3 * x.prod(axis=1)))[:, None] * x[:, ::-1]
    samples = Samples(values, gradients if request.param else None, None)
    problem = make_problem(plan_record(plan), samples, None, lambda: None)
    return Objective(
        problem, SpectrumFamily(np.zeros(2, bool), np.full(2, 99), np.zeros(2, bool)), True
    )


def some_point(objective, seed):
    """A prior mean, and a point near it."""
    mean = first_guess(objective.family)._replace(log_noise=np.array(-7.0))
    point = mean.moved(0.2 * ref.normal(len(mean.flat()), seed=seed))
    return mean, point._replace(output_warp=np.array([0.4, -0.3]) * (1 + seed))


class Dense:
    """The summands of the objective from dense matrices, with a wide prior for the constant."""

    def __init__(self, objective, evaluation):
        self.objective, self.terms = objective, evaluation.model.terms
        self.point = evaluation.hyperparameters
        self.size = self.point.kernel_size
        coefficients = evaluation.solution.coefficients[:, 0]
        steps = 1e-6 * np.eye(len(self.point.flat()))[self.size :]

        def residual(step):
            point = self.point.moved(step)
            return coefficients @ self.matrix(point) - self.values(point)[0]

        self.jacobian = np.array([(residual(step) - residual(-step)) / 2e-6 for step in steps]).T

    def matrix(self, point):
        indexed = index_terms(self.terms, point.input_warp)
        return self.objective.problem.observations.stored(indexed).values

    def values(self, point):
        z, log_jacobian = self.objective.warped_values(point.output_warp)
        return z[:, 0], log_jacobian

    def kernel(self, point):
        features = self.objective.family.features(self.terms[1:])
        variances = np.append(1e5, np.exp(point.spectrum @ features))
        matrix = self.matrix(point)
        return (matrix.T * variances) @ matrix + np.exp(point.log_noise) * np.eye(matrix.shape[1])

    def data_fit(self, point):
        z, log_jacobian = self.values(point)
        return log_jacobian - z @ np.linalg.solve(self.kernel(point), z) / 2

    def log_likelihood(self, point):
        z, log_jacobian = self.values(point)
        kernel = self.kernel(point)
        information = self.jacobian.T @ np.linalg.solve(kernel, self.jacobian)
        gain = np.linalg.solve(self.objective.precision[self.size :, self.size :], information)
        covariance = stats.Covariance.from_cholesky(np.linalg.cholesky(kernel))
        laplace = np.linalg.slogdet(np.eye(len(gain)) + gain).logabsdet
        return stats.multivariate_normal(cov=covariance).logpdf(z) + log_jacobian - laplace / 2

    def slopes(self, function, indices):
        steps = 1e-3 * np.eye(len(self.point.flat()))[indices]
        ends = [[function(self.point.moved(sign * step)) for sign in (-1, 1)] for step in steps]
        return np.diff(ends)[:, 0] / 2e-3


def test_the_objective_is_the_dense_one_up_to_a_constant(objective):
    gaps = []
    for seed in range(3):
        mean, point = some_point(objective, seed)
        evaluation = objective.evaluate(point, mean)
        found = evaluation.hyperparameters
        offset = found.flat() - mean.flat()
        log_prior = -offset @ objective.precision @ offset / 2
        gaps.append(
            evaluation.value - Dense(objective, evaluation).log_likelihood(found) - log_prior
        )
    assert np.ptp(gaps) < 1e-3


def test_log_j_makes_the_warped_values_a_density(objective):
    """A logarithm's Jacobian is 1 / y, and a derivative has that of its value."""
    y = objective.problem.y[0, :, 0]
    skew = np.log(y.max() / y.min()) / 2
    _, log_jacobian = objective.warped_values(np.array([skew, -2 * np.log(np.cosh(skew / 2))]))
    count = objective.problem.size
    expected = -np.log(y * np.log(y).std()).mean() * (count - 1)
    assert log_jacobian == pytest.approx(expected)


def test_the_derivatives_are_those_of_the_dense_objective(objective, monkeypatch):
    monkeypatch.setattr(derivatives, "DRAWS", 2000)
    mean, point = some_point(objective, 0)
    evaluation = objective.evaluate(point, mean)
    found = derivatives.differentiate(objective, evaluation, np.random.default_rng(0))
    dense = Dense(objective, evaluation)
    of_kernel, of_warps = slice(dense.size), slice(dense.size, None)
    # The traces are drawn, which leaves an error of about sqrt(2 / DRAWS) of each.
    ref.assert_close(found.gradient[of_kernel], dense.slopes(dense.log_likelihood, of_kernel), 0.03)
    ref.assert_close(found.gradient[of_warps], dense.slopes(dense.data_fit, of_warps), 1e-3)

    kernel = dense.kernel(dense.point)
    alpha = np.linalg.solve(kernel, dense.values(dense.point)[0])
    steps = 1e-3 * np.eye(len(point.flat()))[of_kernel]
    moved = [
        dense.kernel(dense.point.moved(s)) - dense.kernel(dense.point.moved(-s)) for s in steps
    ]
    changes = (np.array(moved) @ alpha).T / 2e-3
    information = changes.T @ np.linalg.solve(kernel, changes) / 2
    ref.assert_close(found.curvature[of_kernel, of_kernel], information, 1e-2)
    gauss_newton = dense.jacobian.T @ np.linalg.solve(kernel, dense.jacobian)
    ref.assert_close(found.curvature[of_warps, of_warps], gauss_newton, 1e-2)
