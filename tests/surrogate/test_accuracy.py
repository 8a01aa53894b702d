"""The accuracy of `fit`, with bounds that other methods set on the same problems.

No bound comes from jaxlat's own output, so these tests hold for any sound learner.
"""

import itertools

import numpy as np
import pytest
from numpy.polynomial import chebyshev
from scipy import stats

import jaxlat as jl

WEIGHTS = np.array([1.0, 0.7, 0.4, 0.2])
CENTRE = np.array([0.3, 0.6, 0.45, 0.8])
# No warp of the values makes any of these a sum of functions of one input, or a polynomial.
FUNCTIONS = {
    "wave": lambda x: np.cos(1 + 4 * x @ WEIGHTS),
    "two peaks": lambda x: 1 / (1 + 4 * distance(x) ** 2) + np.exp(-2 * distance(1 - x) ** 2),
    "ratio": lambda x: (x[:, 0] + np.sin(3 * x[:, 1] * x[:, 2])) / (1 + x[:, 3] + x[:, 0] ** 2),
    "cone": lambda x: distance(x) + x[:, 0] * x[:, 1],
}
MANY_SAMPLES = 1600  # above 1536, `fit` tunes its smooth kernel on a subset


def distance(x):
    return np.linalg.norm(WEIGHTS * (x - CENTRE), axis=1)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def test_fit_is_level_with_a_tuned_gaussian_process():
    """It is no worse in the geometric mean, and never twice as bad.

    The process has Sobol' points, a length scale for each input, and the better of two kernels.
    """
    pytest.importorskip("sklearn")
    pytest.importorskip("uqtestfuns")
    from benchmarks.accuracy.gaussian_process import on_sobol_points
    from benchmarks.accuracy.problems import Problem

    plan = jl.plan(jl.Box(np.zeros(4), 1), 128, design="even")
    ratios = {}
    for name, f in FUNCTIONS.items():
        problem = Problem(name, "dense", f, [stats.uniform()] * 4)
        s = jl.fit(plan, f(plan.points()))
        ratios[name] = problem.error(s) / on_sobol_points(problem, plan.budget)["error"]
    assert max(ratios.values()) < 2, ratios
    assert stats.gmean(list(ratios.values())) < 1, ratios


def total_degree_matrix(x, degree):
    """Return the products of Chebyshev polynomials up to a total degree, at the points."""
    dim = x.shape[1]
    every = itertools.product(range(degree + 1), repeat=dim)
    degrees = np.array([row for row in every if sum(row) <= degree])
    factors = [chebyshev.chebvander(x[:, j], degree)[:, degrees[:, j]] for j in range(dim)]
    return np.prod(factors, axis=0)


def test_many_samples_of_a_smooth_function_beat_polynomial_least_squares():
    """The baseline has 792 terms, which is the usual one for every two samples."""

    def f(x):
        return np.exp(np.sin(x @ [0.9, 0.7, 0.5, 0.4, 0.3]) + x[:, 0] * x[:, 1] / 2)

    plan = jl.plan(jl.Box(-np.ones(5), 1), MANY_SAMPLES)
    values = f(plan.points())
    s = jl.fit(plan, values)

    x = np.random.default_rng(0).uniform(-1, 1, (1000, 5))
    coefficients = np.linalg.lstsq(total_degree_matrix(plan.points(), 7), values)[0]
    baseline = rms(total_degree_matrix(x, 7) @ coefficients - f(x))
    error = rms(s(x) - f(x))
    assert error < baseline
    assert error / 3 < s.error_estimate < 3 * error


def test_many_noisy_samples_of_a_sparse_function_come_near_an_oracle():
    """Least squares on the k true terms has an error of about sigma sqrt(k / m).

    Having to find them among N costs a factor of about sqrt(2 log N) (Donoho and Johnstone, 1994),
    which is below 5 for the 125,970 terms of total degree up to 8.
    """
    sigma = 1e-2
    terms = [{0: 1}, {3: 5}, {7: 2}, {0: 1, 9: 1}, {3: 2, 7: 3}, {1: 1, 5: 1, 11: 1}]

    def f(x):
        angles = np.arccos(x)
        factors = ([np.cos(n * angles[:, j]) for j, n in term.items()] for term in terms)
        return sum(np.prod(each, axis=0) for each in factors)

    random = np.random.default_rng(0)
    plan = jl.plan(jl.Box(-np.ones(12), 1), MANY_SAMPLES)
    s = jl.fit(plan, f(plan.points()) + random.normal(0, sigma, MANY_SAMPLES))

    x = random.uniform(-1, 1, (1000, 12))
    oracle = sigma * np.sqrt((len(terms) + 1) / MANY_SAMPLES)
    assert rms(s(x) - f(x)) < 5 * oracle
    assert s.error_estimate == pytest.approx(sigma, rel=0.2)  # it includes the noise
