"""Laws with gaps, spikes and heavy tails, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import jaxlat as jl

HISTOGRAM = stats.rv_histogram(([5, 0, 0, 0, 5], np.arange(6.0)), density=False)
COMB = stats.rv_histogram(([1, 0, 30, 7, 0, 0, 2, 0, 0.01], np.arange(10.0)), density=False)
needs_mixtures = pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="needs a newer SciPy")


def assert_moments_of_a_sum(law, mean, variance):
    plan = jl.plan(jl.Inputs([law, (0, 1)]), 48)
    s = jl.fit(plan, plan.points().sum(axis=1))
    np.testing.assert_allclose([s.mean(), s.variance()], [mean + 1 / 2, variance + 1 / 12], 1e-6)


@pytest.mark.parametrize("law", [HISTOGRAM, COMB, stats.gamma(0.05)])
def test_moments_under_gaps_and_spikes(law):
    assert_moments_of_a_sum(law, law.mean(), law.var())


@needs_mixtures
def test_moments_under_separate_modes():
    distance, weight = 100, 0.3
    modes = [stats.Normal(), stats.Normal(mu=distance, sigma=1)]
    law = stats.Mixture(modes, weights=[1 - weight, weight])
    assert_moments_of_a_sum(law, weight * distance, 1 + weight * (1 - weight) * distance**2)


@pytest.mark.parametrize("law", [HISTOGRAM, COMB])
@pytest.mark.parametrize("design", ["random", "even"])
def test_plans_keep_out_of_gaps_also_after_loading(law, design, tmp_path):
    plan = jl.plan(jl.Inputs([law, (0, 1)]), 200, design=design)
    jl.save(tmp_path / "plan", plan)
    loaded = jl.load(tmp_path / "plan")
    assert loaded.domain == plan.domain
    assert (law.pdf(loaded.extended(2000).points()[:, 0]) > 0).all()


@pytest.mark.parametrize("shape", [0.8, 1.5, 1.9])
def test_a_tail_without_variance_is_refused_whatever_scipy_says(shape):
    with pytest.raises(ValueError, match="no finite variance"):
        jl.Inputs([stats.invweibull(shape)])


def test_heavy_tails_with_a_variance_are_taken():
    laws = [stats.invweibull(2.1), stats.t(2.1), stats.lognorm(5), stats.truncpareto(1, 1e15)]
    assert np.isfinite(jl.plan(jl.Inputs(laws), 16).points()).all()


def test_a_law_whose_long_tail_is_on_the_left():
    law = stats.weibull_max(0.5)  # it gets the logarithm of -x, which falls as x rises
    plan = jl.plan(jl.Inputs([law, (0, 1)]), 48)
    s = jl.fit(plan, np.log(-plan.points()[:, 0]) / 2)  # which follows Gumbel's law
    np.testing.assert_allclose([s.mean(), s.variance()], [-np.euler_gamma, np.pi**2 / 6], 1e-6)
