"""The sparse learner: its formulas against dense solves and quadrature, and what it finds."""

import numpy as np
import pytest
from scipy import integrate, stats

import jaxlat as jl
from jaxlat._surrogate.basis.evaluation import index_terms
from jaxlat._surrogate.basis.terms import coordinate_of, degree_of, factor, keys_of, order_of
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.learn.problem import Hint, Problem
from jaxlat._surrogate.learn.spacing import spacing_of
from jaxlat._surrogate.learn.sparse import prior
from jaxlat._surrogate.learn.sparse.candidates import TermGenerator
from jaxlat._surrogate.learn.sparse.estimates import (
    ActiveSet,
    Estimates,
    estimate_candidates,
    fit_active,
)
from jaxlat._surrogate.learn.sparse.features import Feature
from jaxlat._surrogate.learn.sparse.gram import GramCache
from jaxlat._surrogate.learn.sparse.search import learn_sparse
from jaxlat._surrogate.plans.plan import plan_record
from jaxlat._surrogate.regression.linear import linear_fit
from jaxlat._surrogate.regression.observations import observations_at, right_sides
from jaxlat._surrogate.regression.ridge import factorise


def cube(dim):
    return jl.Box(-np.ones(dim), np.ones(dim))


def uniform(domain, count, seed):
    fractions = np.random.default_rng(seed).random((count, domain.dim))
    return domain.lower + (domain.upper - domain.lower) * fractions


def problem_at(domain, x, values, gradients=None):
    chart = chart_of(domain)
    reference = chart.to_reference(x)
    y = right_sides(chart, reference, values, gradients)
    y = y.reshape(*y.shape[:2], -1)
    observations = observations_at(chart, reference, np.isfinite(y).all(axis=2))
    return Problem(
        observations=observations,
        y=y,
        spacing=spacing_of(observations),
        highest_degrees=np.full(domain.dim, 200),
        subsamples=[],
        hint=None,
        rounding=1e-15,
        precision=2e-16,
        progress=lambda: None,
    )


def problem_of(f, domain, count):
    x = uniform(domain, count, seed=0)
    return problem_at(domain, x, f(x))


def matrix_of(problem, terms):
    return problem.observations.stored(index_terms(terms)).values


def true_error(f, problem, kernel):
    """The relative error at new points of the fit with this kernel."""
    indexed = index_terms(kernel.terms)
    noise = np.float64(kernel.noise)
    fit = linear_fit(problem.observations, indexed, kernel.variances, noise, problem.y)
    domain = problem.observations.chart.domain
    x = uniform(domain, 500, seed=1)
    predictions = matrix_of(problem_at(domain, x, f(x)), kernel.terms).T @ fit.coefficients
    return np.sqrt(np.mean((predictions.reshape(f(x).shape) - f(x)) ** 2)) / f(x).std()


def simple_terms(domain, count):
    return TermGenerator(domain, np.full(domain.dim, 200)).simple_terms(count)


def fit_of(problem, terms, variances, noise):
    solver = factorise(problem.observations, index_terms(terms), variances, np.float64(noise))
    active = ActiveSet(terms, variances, noise, search_freedom=0.0)
    return fit_active(problem, problem.y[0], active, solver)


def polynomial(x):
    return x[:, 0] * x[:, 4] + x[:, 7] ** 3 - 0.3 * x[:, 2] * x[:, 9] ** 2 * x[:, 11]


def wave(x):
    return np.exp(np.cos(2 * np.pi * (x[:, 0] - x[:, 1]) + 1))


def test_estimates_are_those_of_a_fit_without_the_term():
    problem = problem_of(wave, jl.Torus(2), 80)
    terms = simple_terms(jl.Torus(2), 30)
    variances = 0.8 ** np.arange(len(terms))
    estimates = fit_of(problem, terms, variances, noise=0.05).estimates.part(slice(1, None))

    matrix = matrix_of(problem, terms)
    expected = []
    for t in range(1, len(terms)):
        others = np.append(1e7, variances[1:])  # the constant's prior is flat
        others[t] = 0
        kernel = matrix.T * others @ matrix + 0.05 * np.eye(80)
        solved = np.linalg.solve(kernel, matrix[t])
        precision = solved @ matrix[t]
        expected.append([solved @ problem.y[0, :, 0] / precision, 1 / precision])
    coefficients, noise = np.transpose(expected)
    np.testing.assert_allclose(np.sqrt(estimates.squares), np.abs(coefficients), atol=1e-5)
    # The noise is right up to the amplitude, which all terms share.
    np.testing.assert_allclose(estimates.noise / noise, estimates.noise[0] / noise[0], rtol=1e-4)


def test_estimates_of_absent_terms_have_the_stated_noise():
    domain = jl.Torus(6)
    values = np.random.default_rng(2).normal(size=400)
    problem = problem_at(domain, uniform(domain, 400, seed=0), values)
    candidates = simple_terms(domain, 3000)
    fit = fit_of(problem, candidates[:20], np.full(20, 0.01), noise=1.0)
    estimates = estimate_candidates(problem, fit, candidates)
    assert np.mean(estimates.squares / estimates.noise) == pytest.approx(1, abs=0.15)


def test_sums_by_fft_agree_with_direct_sums():
    domain = jl.Box([0.0, 0.0], [1.0, 1.0], periodic=[True, False])
    plan = jl.plan(domain, 256)
    x = np.asarray(plan.points())
    problem = problem_at(domain, x, wave(x))
    candidates = simple_terms(domain, 8000)
    fit = fit_of(problem, candidates[:5], np.ones(5), noise=1.0)
    subsamples = plan_record(plan).subsamples()
    by_fft = estimate_candidates(problem._replace(subsamples=subsamples), fit, candidates)
    direct = estimate_candidates(problem, fit, candidates)
    assert not np.array_equal(by_fft.squares, direct.squares)
    np.testing.assert_allclose(np.sqrt(by_fft.squares), np.sqrt(direct.squares), atol=1e-4)


@pytest.mark.parametrize("estimate", [0.3, 2.0, 5.0])
def test_the_posterior_agrees_with_quadrature(estimate):
    noise = 0.7
    weights = np.zeros(len(prior._SCALES))
    weights[1:4] = [0.5, 0.3, 0.2]
    deviations = np.sqrt(0.4 * prior._SCALES)
    grid = np.linspace(-15, 15, 6001)

    def moment(power, z):
        density = stats.norm.pdf(grid[:, None], 0, deviations) @ weights
        density *= stats.norm.pdf(z, grid, np.sqrt(noise))
        return integrate.trapezoid(grid**power * density) / integrate.trapezoid(density)

    estimates = Estimates(np.array([estimate**2]), np.array([noise]))
    found = prior.compute_posterior(np.log([0.4]), prior.Prior(np.zeros(0), weights), estimates)
    kept = found.variances / (found.variances + noise)
    derivative = (moment(1, estimate + 1e-4) - moment(1, estimate - 1e-4)) / 2e-4
    np.testing.assert_allclose(kept * estimate, moment(1, estimate), rtol=1e-4)
    np.testing.assert_allclose(np.exp(found.log_moments), moment(2, estimate), rtol=1e-4)
    np.testing.assert_allclose(kept + found.search_freedom, derivative, rtol=1e-4)


def test_the_prior_learns_a_decay_and_a_symmetry():
    random = np.random.default_rng(0)
    position = np.linspace(0, 10, 6000)
    is_present = random.random(6000) < 0.4
    coefficients = np.where(is_present, random.normal(size=6000) * np.exp(-position / 2), 0)
    z = coefficients + 1e-3 * random.normal(size=6000)
    table = {"intercept": Feature(0.0, np.ones(6000)), "position": Feature(-0.3, position)}
    estimates = Estimates(z**2, np.full(6000, 1e-6))
    fitted = None
    for _ in range(3):
        fitted, _ = prior.fit_prior(fitted, table, estimates)
    assert fitted.hyperparameters[1] == pytest.approx(-1, abs=0.1)
    assert fitted.mixture_weights[0] == pytest.approx(0.6, abs=0.06)


def test_the_cached_gram_matrix_follows_the_terms():
    problem = problem_of(wave, jl.Torus(2), 80)
    terms = simple_terms(jl.Torus(2), 60)
    cache = GramCache(problem.observations)
    random = np.random.default_rng(0)
    for dtype in [np.float32, np.float32, np.float64, np.float64]:
        chosen = terms[np.append(0, 1 + random.permutation(len(terms) - 1)[:30])]
        order, gram = cache.update(chosen, dtype)
        matrix = matrix_of(problem, chosen[order])
        assert order[0] == 0
        tolerance = 1e3 * np.finfo(dtype).eps
        np.testing.assert_allclose(np.tril(gram), np.tril(matrix @ matrix.T), atol=tolerance)


def test_a_sparse_polynomial_is_recovered_exactly():
    problem = problem_of(polynomial, cube(12), 128)
    result = learn_sparse(problem)
    assert result.kernel.method == "sparse"
    assert order_of(result.kernel.terms)[0] == 0
    assert result.square_error < 1e-24
    assert true_error(polynomial, problem, result.kernel) < 1e-12


def test_a_function_of_a_difference_is_followed_along_the_diagonal():
    # The degrees (k, k) have coefficients 2 I_k(1), which are below 1e-7 from k = 9.
    problem = problem_of(wave, jl.Torus(2), 128)
    assert true_error(wave, problem, learn_sparse(problem).kernel) < 1e-7


def test_a_kink_is_resolved_beyond_a_full_grid_of_degrees():
    def kink(x):
        return np.abs(np.sin(np.pi * x[:, 0])) * (2 + np.cos(2 * np.pi * x[:, 1]))

    # All 225 terms up to degree 7, with exact coefficients, leave a relative error of 0.017.
    problem = problem_of(kink, jl.Torus(2), 200)
    assert true_error(kink, problem, learn_sparse(problem).kernel) < 0.01


def test_the_estimated_error_of_noisy_values_is_about_their_noise():
    x = uniform(cube(12), 200, seed=0)
    values = polynomial(x) + 0.05 * np.random.default_rng(3).normal(size=200)
    error = np.sqrt(learn_sparse(problem_at(cube(12), x, values)).square_error) * values.std()
    assert 0.05 / 1.5 < error < 0.05 * 1.5


def test_gradients_columns_and_missing_values_are_used():
    def f(x):
        return np.stack([x[:, 0] * x[:, 3] ** 2, x[:, 1] ** 3], axis=1)

    x = uniform(cube(5), 12, seed=0)
    gradients = np.zeros((12, 5, 2))
    gradients[:, 0, 0] = x[:, 3] ** 2
    gradients[:, 3, 0] = 2 * x[:, 0] * x[:, 3]
    gradients[:, 1, 1] = 3 * x[:, 1] ** 2
    gradients[4, 2] = np.nan
    problem = problem_at(cube(5), x, f(x), gradients)
    assert true_error(f, problem, learn_sparse(problem).kernel) < 1e-10


@pytest.mark.parametrize("highest", [[3, 0, 1], [0, 0, 0]])
def test_degrees_stay_within_their_limits(highest):
    problem = problem_of(lambda x: np.exp(x.sum(axis=1)), cube(3), 64)
    terms = learn_sparse(problem._replace(highest_degrees=np.array(highest))).kernel.terms
    degrees = np.zeros(3, int)
    np.maximum.at(degrees, coordinate_of(terms), degree_of(terms))
    assert degrees.tolist() == highest


def test_a_constant_needs_no_other_term():
    result = learn_sparse(problem_of(lambda x: np.full(len(x), 3.0), cube(3), 16))
    assert len(result.kernel.terms) == 1
    assert result.square_error < 1e-28


def test_a_hint_leads_to_a_term_that_nothing_else_foretells():
    def f(x):
        return np.prod(np.cos(2 * np.pi * np.array([9, 14, 11]) * x), axis=1)

    term = factor(np.array([[2, 1, 0]]), np.array([[11, 14, 9]]), 0)
    hint = Hint(term, lambda terms: np.where(keys_of(terms) == keys_of(term), 0.0, -10.0))
    problem = problem_of(f, jl.Torus(3), 48)
    assert learn_sparse(problem).square_error > 0.1
    assert true_error(f, problem, learn_sparse(problem._replace(hint=hint)).kernel) < 1e-12


def test_a_warm_start_and_a_rival_save_rounds():
    problem = problem_of(wave, jl.Torus(2), 128)

    def run(**options):
        rounds = []
        result = learn_sparse(problem._replace(progress=lambda: rounds.append(1)), **options)
        return len(rounds), result.square_error

    cold_rounds, _ = run()
    warm_rounds, warm_error = run(start=learn_sparse(problem.subset(80)).start)
    assert warm_rounds < cold_rounds
    assert warm_error < 1e-14
    assert run(rival=1e-30)[0] < cold_rounds
