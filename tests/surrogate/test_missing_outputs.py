"""Outputs that are missing at different points."""

import numpy as np
import pytest

import jaxlat as jl

PLAN = jl.plan(jl.Box([0, 0], [1, 1]), 40)
X = PLAN.points()


def test_each_output_is_fitted_as_if_it_were_alone():
    values = np.column_stack([np.sin(5 * X[:, 0]) * X[:, 1], X.sum(axis=1), X[:, 0]])
    values[:20, 1] = np.nan
    values[20:, 2] = np.nan  # so no point has all outputs
    with pytest.warns(RuntimeWarning, match="samples are missing"):
        s = jl.fit(PLAN, values)
    np.testing.assert_allclose(s(X)[:, 0], jl.fit(PLAN, values[:, 0])(X), atol=1e-9)
    np.testing.assert_allclose(s.mean()[1:], [1, 1 / 2], atol=1e-6)
    with pytest.raises(ValueError, match="too few to fit"):
        jl.fit(PLAN, values, share=True)


def test_many_outputs_keep_the_points_that_others_lack():
    noise = 0.01 * np.random.default_rng(0).normal(size=(40, 1))
    values = (X[:, :1] + noise) * np.linspace(1, 2, 70)
    values[:8, 60:] = np.nan
    changed = values.copy()
    changed[:8, :60] += 0.01
    with pytest.warns(RuntimeWarning, match="8 of 40 samples"):
        shift = jl.fit(PLAN, changed).mean() - jl.fit(PLAN, values).mean()
    np.testing.assert_allclose(shift[:60], 0.01 * 8 / 40, rtol=0.5)
    np.testing.assert_allclose(shift[60:], 0, atol=1e-12)


@pytest.mark.filterwarnings("ignore:.*samples are missing")
def test_a_stored_posterior_with_known_noise_is_that_of_each_output_alone(tmp_path):
    noise = np.linspace(1e-3, 2e-3, 40)
    values = X + np.sqrt(noise)[:, None] * np.random.default_rng(0).normal(size=(40, 2))
    values[:10, 0] = np.nan
    values[30:, 1] = np.nan
    jl.save(tmp_path / "s", jl.fit(PLAN, values, noise=noise))
    posterior = jl.load(tmp_path / "s").posterior()
    alone = jl.fit(PLAN, values[:, 1], noise=noise).posterior()
    np.testing.assert_allclose(posterior.variance(X)[:, 1], alone.variance(X), rtol=1e-6)
    np.testing.assert_array_equal(np.isnan(posterior.leave_one_out().mean), np.isnan(values))
