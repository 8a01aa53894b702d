"""The parts by which `fit` learns: the sparse prior, smooth spectra, and the choice of outputs."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxlat as jl
from jaxlat._surrogate.basis.evaluation import index_terms
from jaxlat._surrogate.basis.output_warp import spanning_warp, warp_values
from jaxlat._surrogate.basis.terms import factor, keys_of
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.learn import constants, prior
from jaxlat._surrogate.learn import select as choice
from jaxlat._surrogate.learn.candidates import Candidates
from jaxlat._surrogate.learn.likelihood import Likelihood
from jaxlat._surrogate.learn.prior import Prior, Scores
from jaxlat._surrogate.learn.smooth import first_guess
from jaxlat._surrogate.learn.spectra import Spectra
from jaxlat._surrogate.regression.observations import observations_at, right_sides, standardise
from jaxlat._surrogate.regression.ridge import factorise
from tests import reference as ref
from tests.surrogate import dense
from tests.surrogate.dense import relative_error


def fitted(f, domain, budget, **options):
    plan = jl.plan(domain, budget, design="even")
    return jl.fit(plan, f(plan.points()), **options)


def test_the_posterior_energy_is_that_of_quadrature():
    score, noise, variance = np.array([0.02, 0.3, 1.5]), 0.01, 0.04
    found = prior.posterior(
        np.log(np.full(3, variance)), constants.SHARES, Scores(score**2, np.full(3, noise))
    )
    c = np.sinh(np.linspace(-12, 12, 400_001))[:, None] * 1e-4
    deviations = np.sqrt(constants.SCALES * (variance + noise * constants.LEAST_RATIO))
    density = (stats.norm.pdf(c, 0, deviations) @ constants.SHARES)[:, None] * np.gradient(
        c, axis=0
    )
    density = density * stats.norm.pdf(score, c, noise**0.5)
    mean, energy = ((c**power * density).sum(0) / density.sum(0) for power in (1, 2))
    np.testing.assert_allclose(np.exp(found.energy), energy, rtol=1e-6)
    # A Gaussian prior with the variance found shrinks each score to the same mean.
    shrunk = score * found.variance / (found.variance + noise)
    np.testing.assert_allclose(shrunk[:2], mean[:2], rtol=1e-6)


@pytest.mark.parametrize("count", [2000, 20_000])
def test_the_prior_learns_the_slopes_and_the_share_of_zeros(count):
    random = np.random.default_rng(count)
    features = np.stack([np.ones(count), random.uniform(-6, 6, count), random.normal(size=count)])
    sizes = np.exp([-4.0, 1.3, -0.7] @ features / 2) * (random.random(count) < 0.5)
    scores = sizes * random.normal(size=count) + 1e-3 * random.normal(size=count)
    start, found = np.array([-2.0, 0.5, 0]), None
    for _ in range(6):
        found = found or Prior(start, constants.SHARES)
        found = prior.fitted(found, start, features, Scores(scores**2, np.full(count, 1e-6)), 8)
    np.testing.assert_allclose(found.slopes[1:], [1.3, -0.7], atol=0.15)
    assert found.shares[0] == pytest.approx(0.5, abs=0.08)


def test_the_strongest_terms_of_a_spectrum_are_those_of_brute_force():
    spectra = Spectra(Candidates(jl.Box([0] * 3, 1, periodic=[False, True, False]), 2**14))
    slopes = spectra.centre + 0.1 * ref.normal(len(spectra.centre))
    degrees = np.array(list(itertools.product(range(14), range(-13, 14), range(14))))[:]
    every = factor(np.arange(3), np.abs(degrees), degrees < 0)
    every = every[every.any(axis=1)]
    logarithms = slopes @ spectra.features(every)
    floor = np.sort(logarithms)[-150] - 1e-9
    terms, found = spectra.strongest(slopes, 1000, floor)
    assert set(keys_of(terms[1:])) == set(keys_of(every[logarithms > floor]))
    np.testing.assert_allclose(found[1:], slopes @ spectra.features(terms[1:]))
    assert len(spectra.strongest(slopes, 50, floor)[0]) in range(45, 51)


@pytest.fixture(params=[False, True], ids=["values", "gradients"])
def likelihood(request, monkeypatch):
    monkeypatch.setattr(constants, "FAINTEST", 1e-7)  # so that the set of terms does not matter
    box = jl.Box([1.0, 0.0], [3.0, 1.0])
    chart, x = chart_of(box), jl.plan(box, 14 if request.param else 40).points()
    values = np.exp(np.sin(3 * x[:, :1] * x[:, 1:]))
    slopes = (3 * values * np.cos(3 * x[:, :1] * x[:, 1:]) * x[:, ::-1])[..., None]
    y = right_sides(chart, chart.to_reference(x), values, slopes if request.param else None)
    observations = observations_at(chart, chart.to_reference(x), np.ones(y.shape[:2], bool))
    return Likelihood(observations, Spectra(Candidates(box, 2**14)), y, 1e-16, True, True)


def some_parameters(likelihood, seed):
    start = first_guess(likelihood.spectra, None)._replace(noise=np.array(-7.0))
    moved = start.moved(0.2 * ref.normal(len(likelihood.free), seed=seed))
    return start, moved._replace(shape=np.array([0.4, -0.3]) * (1 + seed))


def dense_log_posterior(likelihood, trial, centre):
    """The density of the values, with a wide prior for the constant and the maps linearised."""
    observations, present, (slopes, noise, input_warp, shape) = (
        likelihood.observations,
        likelihood.present,
        trial.parameters,
    )
    z, stretch, _ = warp_values(likelihood.y, present, spanning_warp(likelihood.y, present, *shape))
    y, spread = standardise(observations, z)
    matrix = observations.stored(index_terms(trial.terms, input_warp)).values
    variances = np.append(1e6, np.exp(slopes @ likelihood.spectra.features(trial.terms[1:])))
    kernel = (matrix.T * variances) @ matrix + np.exp(noise) * np.eye(len(y))
    changes, maps = trial.maps.changes[..., 0], likelihood.of_maps
    gain = np.linalg.solve(
        likelihood.stiffness[maps, maps], changes @ np.linalg.solve(kernel, changes.T)
    )
    away = trial.parameters.flat() - centre.flat()
    return (
        stats.multivariate_normal(
            cov=stats.Covariance.from_cholesky(np.linalg.cholesky(kernel))
        ).logpdf(y[:, 0])
        + len(present) * np.log(stretch / spread).sum() * (1 - 1 / len(y))
        - np.linalg.slogdet(np.eye(len(gain)) + gain)[1] / 2
        - away @ likelihood.stiffness @ away / 2
    )


def test_the_likelihood_is_the_dense_one_up_to_a_constant(likelihood):
    gaps = []
    for seed in range(3):
        centre, parameters = some_parameters(likelihood, seed)
        trial = likelihood.tried(parameters, centre)
        gaps.append(trial.value - dense_log_posterior(likelihood, trial, centre))
    assert np.ptp(gaps) < 1e-3


def test_the_likelihood_s_gradient_is_near_its_differences(likelihood, monkeypatch):
    """Near, as the gradient holds the linearisation of the maps fixed, and draws its traces."""
    monkeypatch.setattr(constants, "DRAWS", 4000)
    likelihood.stiffness[likelihood.of_maps, likelihood.of_maps] *= 1e6  # which makes that exact
    _, parameters = some_parameters(likelihood, 0)
    trial = likelihood.tried(parameters, parameters)
    here = trial.parameters
    values = [
        [likelihood.tried(here.moved(sign * step), here).value for sign in (1, -1)]
        for step in 1e-4 * np.eye(len(likelihood.free))
    ]
    ref.assert_close(likelihood.derivatives(trial).gradient, -np.diff(values)[:, 0] / 2e-4, 0.03)


CUBE = jl.Box(-np.ones(5), 1)
W = np.array([1.1, -0.7, 0.5, 0.3, -0.1])
HARD = {
    "ridge": (lambda x: np.tanh(x @ W + 0.3), CUBE, 1e-3),
    "power law": (lambda x: np.prod(x**W, axis=1), jl.Box(np.full(5, 0.2), 5), 1e-4),
    "bump": (lambda x: np.exp(-20 * ((x - 0.45) ** 2).sum(1)) - x[:, 0], jl.Box([0, 0], 1), 2e-2),
    "sparse": (lambda x: x[:, 0] * x[:, 3] ** 3 - x[:, 1] ** 5, CUBE, 1e-13),
}


@pytest.mark.parametrize("name", HARD)
def test_few_samples_suffice_and_the_estimate_is_fair(name):
    f, domain, most = HARD[name]
    s = fitted(f, domain, 64)
    error = relative_error(s, f)
    assert error < most
    spread = f(jl.plan(domain, 500).points()).std()
    assert 1 / 4 < max(float(s.error_estimate) / spread, 1e-14) / max(error, 1e-14) < 4


def test_a_scale_is_used_only_where_it_gains_and_is_allowed():
    ridge = HARD["ridge"][0]
    plain = fitted(ridge, CUBE, 64, rescale=False)
    assert plain.basis._output_warp is None and relative_error(plain, ridge) > 1e-2
    assert (
        fitted(
            lambda x: np.sin(3 * x[:, 0]) + np.cos(2 * x[:, 1] * x[:, 2]), CUBE, 64
        ).basis._output_warp
        is None
    )


def test_a_first_trial_on_part_of_the_samples_leads_to_a_fit_of_all(monkeypatch):
    monkeypatch.setattr(constants, "PILOT_EQUATIONS", 48)

    def f(x):
        return np.sin(2 * x[:, 0] * x[:, 1]) + np.cos(x[:, 1] + 2 * x[:, 2])

    box = jl.Box(-np.ones(3), 1)
    assert relative_error(fitted(f, box, 200), f) < relative_error(fitted(f, box, 48), f) / 20


@pytest.mark.parametrize("hidden", [0, 1e-3])
def test_a_first_trial_that_is_exact_is_checked_on_the_other_samples(hidden, monkeypatch):
    monkeypatch.setattr(constants, "PILOT_EQUATIONS", 48)
    plan = jl.plan(jl.Box([0, 0], 1), 160)
    x, seen = plan.points(), np.random.default_rng(0).permutation(160)[:48]
    noise = hidden * ref.normal(160)
    noise[seen] = 0
    s = jl.fit(plan, np.exp(x @ [2, 1]) + noise)
    assert hidden / 3 <= s.error_estimate < 2 * hidden + 1e-11
    assert relative_error(s, lambda x: np.exp(x @ [2, 1])) < hidden + 1e-12


def test_a_rough_system_is_near_the_dense_one():
    indexed, present = jl.basis(CUBE, 300)._terms.indexed, np.arange(90) != 7
    observations = observations_at(chart_of(CUBE), jl.plan(CUBE, 90).points(), present[None])
    variances, y = np.exp(-np.arange(len(indexed)) / 60), ref.normal(90, 1) * present[:, None]
    ridge = factorise(observations, indexed, variances, np.float64(1e-3), mixed_precision=True)
    matrix = observations.stored(indexed).values[:, present]
    inverse = np.linalg.inv((matrix.T * np.append(1e7, variances[1:])) @ matrix + 1e-3 * np.eye(89))
    assert ridge.precision_trace() / ridge.variance_scale == pytest.approx(
        np.trace(inverse), rel=0.1
    )
    expected = variances[1:, None] * matrix[1:] @ inverse @ y[present]
    ref.assert_close(ridge.solve(y).coefficients[1:], expected, 1e-3)
    # A steep spectrum needs more digits than float32 has.
    steep = (
        factorise(observations, indexed, variances**15, np.float64(0), mixed_precision=r)
        for r in (True, False)
    )
    np.testing.assert_array_equal(*(ridge.solve(y).coefficients for ridge in steep))


def test_the_last_round_s_factor_gives_the_dense_fit(monkeypatch):
    monkeypatch.setattr(constants, "COSTLY", 8)
    monkeypatch.setattr(constants, "SMOOTH_DIM", 0)
    monkeypatch.setattr(constants, "NEGLIGIBLE", 0)
    reused, linear_fit = [], choice.linear_fit

    def watched(*arguments, solver, **options):
        reused.append(solver and solver.inverse_factor.dtype)
        return linear_fit(*arguments, solver=solver, **options)

    monkeypatch.setattr(choice, "linear_fit", watched)
    plan = jl.plan(jl.Box([0, 0], 1), 200)
    y = np.sin(plan.points() @ [3, 2]) + 1e-3 * ref.normal(200)
    s = jl.fit(plan, y)
    assert reused == [np.float32]
    noise = float(s.basis._noise_share * s.basis.variances[1:].sum())
    ref.assert_close(s.coefficients, dense.ridge(s.basis, plan.points(), y, noise), 1e-7)


def test_unlike_outputs_are_about_as_accurate_as_alone():
    directions = np.stack([np.roll([1.5, 0.5, 0.1, 0, 0, 0, 0, 0], i) for i in range(6)], axis=1)
    box = jl.Box(-np.ones(8), 1)

    def f(x):
        return np.sin(x @ directions) * (1 + x @ np.roll(directions, 1, axis=0) / 4)

    together = fitted(f, box, 80, rescale=False)
    assert together.basis.variances.shape == (together.size, 6)
    alone = relative_error(
        fitted(lambda x: f(x)[:, 0], box, 80, rescale=False), lambda x: f(x)[:, 0]
    )
    assert np.median(relative_error(together, f)) < 3 * alone


def test_a_field_keeps_one_set_of_variances():
    modes = (
        np.sin(np.outer(np.arange(1, 6), np.linspace(0.3, 2.8, 40))) / np.arange(1, 6)[:, None] ** 2
    )
    assert fitted(lambda x: 1 / (3 + x @ modes), CUBE, 64).basis.variances.ndim == 1


@pytest.mark.parametrize("dim", [2, 5])
def test_even_plans_are_more_even_and_grow_into_larger_ones(dim):
    def discrepancy(design):
        plans = (
            jl.plan(jl.Torus(dim), 128, key=jax.random.key(i), design=design) for i in range(3)
        )
        return np.mean([stats.qmc.discrepancy(plan.points(), method="WD") for plan in plans])

    assert discrepancy("even") < discrepancy("random") / 2
    box = jl.Box(np.arange(dim), 7, periodic=np.arange(dim) == 1)
    small, large = (jl.plan(box, budget, design="even") for budget in (20, 1100))
    np.testing.assert_array_equal(small.extended(1100).points(), large.points())
    assert len(np.unique(large.points(), axis=0)) == 1100
    with pytest.raises(ValueError, match="'random' or 'even', not 'sobol'"):
        jl.plan(box, 20, design="sobol")
