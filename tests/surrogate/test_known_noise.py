"""A known variance of the noise, as one number or one for each point."""

import jax
import numpy as np
import pytest

import jaxlat as jl
from jaxlat._surrogate.basis.basis import basis_record
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.regression.process import Prior, condition_process
from tests import reference as ref
from tests.surrogate.dense import matrix, relative_error

BOX = jl.Box([0, 0], 1)
PLAN = jl.plan(BOX, 60)
X = PLAN.points()
VARIANCES = np.where(np.arange(60) % 2, 0.25, 1e-4)


def f(x):
    return np.sin(3 * x[:, 0]) + x[:, 1]


Y = f(X) + np.sqrt(VARIANCES) * ref.normal(60)


def test_noisier_points_count_for_less():
    known = relative_error(jl.fit(PLAN, Y, noise=VARIANCES), f)
    # Half of the points have a deviation of 0.01, which a fit should about reach.
    assert known * f(X).std() < 0.02
    assert 3 * known < relative_error(jl.fit(PLAN, Y, noise=VARIANCES.mean()), f)


def test_each_output_honours_the_level_in_its_own_units():
    values = np.column_stack([f(X), 1000 * f(X)])
    s = jl.fit(PLAN, values, noise=0.05)
    errors = np.sqrt(np.mean((s(X) - values) ** 2, axis=0)) / values.std(axis=0)
    assert 1e-3 < errors[0] < 0.3 and errors[1] < 1e-3


def test_a_traced_fit_is_the_weighted_ridge_regression():
    basis = jl.basis(BOX, 10)
    s = jax.jit(lambda noise: jl.fit_surrogate(PLAN, basis, Y, noise=noise))(VARIANCES)
    design = matrix(basis, X)
    penalties = np.append(0, 1 / np.asarray(basis.variances[1:]))
    weighted = design.T / VARIANCES
    expected = np.linalg.solve(weighted @ design + np.diag(penalties), weighted @ Y)
    np.testing.assert_allclose(s.coefficients, expected, atol=1e-8)


def test_a_failed_run_needs_no_variance():
    has_failed = np.arange(60) == 4
    with pytest.warns(RuntimeWarning, match="1 of 60"):
        s = jl.fit(
            PLAN, np.where(has_failed, np.nan, Y), noise=np.where(has_failed, np.nan, VARIANCES)
        )
    assert relative_error(s, f) * f(X).std() < 0.02


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (-1.0, "not negative"),
        (np.where(np.arange(60) == 7, -1, VARIANCES), r"noise\[7\] is -1"),
        (np.where(np.arange(60) == 7, np.nan, VARIANCES), r"noise\[7\] is nan"),
        (VARIANCES[:59], r"each of the 60 points, but has shape \(59,\)"),
    ],
)
def test_a_bad_noise_is_named(noise, message):
    with pytest.raises(ValueError, match=message):
        jl.fit(PLAN, Y, noise=noise)
    with pytest.raises(ValueError, match=message):
        jl.fit_surrogate(PLAN, jl.basis(BOX, 10), Y, noise=noise)


def test_the_posterior_of_a_fit_is_the_dense_one(tmp_path):
    """Equations 2.23, 2.24 and 5.12 of Rasmussen and Williams. A torus has no input warp."""
    plan = jl.plan(jl.Torus(2), 60)
    x = plan.points()
    known = np.linspace(0.002, 0.02, 60)
    y = np.exp(np.sin(2 * np.pi * x)).sum(axis=1) + np.sqrt(2 * known) * ref.normal(60)
    jl.save(tmp_path / "s", jl.fit(plan, y, noise=known))
    s = jl.load(tmp_path / "s")
    record = basis_record(s.basis)
    prior = np.asarray(record.variances[1:])
    learned = float(record.noise_fraction) * prior.sum()
    noise = known * (1 + learned / known.mean())

    design = matrix(s.basis, x)
    covariance = np.linalg.inv((design.T / noise) @ design + np.diag(np.append(0, 1 / prior)))
    coefficients = covariance @ design.T @ (y / noise)
    held_out_variances = noise / (1 - np.sum(design @ covariance * design, axis=1) / noise)
    residuals = (y - design @ coefficients) * held_out_variances / noise
    amplitude = np.mean(residuals**2 / held_out_variances)
    widening = float(record.optimism) ** 2
    at_new = matrix(s.basis, X)
    of_terms = amplitude * np.sum(at_new @ covariance * at_new, axis=1)
    of_function = widening * (of_terms + max(amplitude * noise.mean() - known.mean(), 0))

    posterior = s.posterior()
    np.testing.assert_allclose(s.coefficients, coefficients, atol=1e-7)
    np.testing.assert_allclose(posterior.variance(X, noise=False), of_function, rtol=1e-5)
    np.testing.assert_allclose(posterior.variance(X), of_function + known.mean(), rtol=1e-5)
    held_out = y - residuals, widening * amplitude * held_out_variances
    np.testing.assert_allclose(posterior.leave_one_out(), held_out, rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_an_affine_output_warp_leaves_the_same_excess_over_a_known_noise(unit):
    basis = basis_record(jl.basis(BOX, 10))
    prior = Prior(unit**2 * np.asarray(basis.variances), np.zeros(()), np.ones(()), None, None)
    where = chart_of(BOX), basis.terms.unwarped, 2 * X - 1
    y, noise = unit * Y[None, :, None], unit**2 * VARIANCES / 2

    def excess(prior):
        process = condition_process(*where, prior, y, noise)
        return process.unresolved * process.amplitudes**2

    expected = excess(prior)
    found = excess(prior._replace(output_warp=np.array([0.0, 1.0, 0.0, 0.0])))
    assert expected > 0
    np.testing.assert_allclose(found * (np.ptp(y) / 2) ** 2, expected, rtol=1e-6)
