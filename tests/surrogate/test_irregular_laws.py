"""Laws with gaps, spikes and heavy tails, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import jaxlat as jl
from jaxlat._core.numerics.hashing import Frozen
from jaxlat._surrogate.domain.domains import input_laws
from tests.sampling.tools import Watched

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


def assert_released_points(law, checksum):
    """The checksums were computed with release 0.2.0."""
    x = jl.plan(jl.Inputs([law, (0, 1)]), 256).points()[:, 0]
    assert np.log(np.abs(x)).sum() == pytest.approx(checksum, rel=1e-8)


def test_random_plans_keep_their_released_points():
    assert_released_points(stats.gamma(0.05), -16579.4090394)
    assert_released_points(stats.weibull_max(0.5), -1309.54928945)
    steps = stats.rv_histogram(([1, 5, 30, 7, 2], np.arange(6.0)), density=False)
    assert_released_points(steps, 150.886548054)


@needs_mixtures
def test_released_points_stay_in_a_gap_that_has_some_density():
    modes = [stats.Normal(), stats.Normal(mu=20, sigma=1)]
    assert_released_points(stats.Mixture(modes, weights=[0.7, 0.3]), 333.383018689)


def test_a_stored_law_in_another_transform_gives_way_to_the_caller_s(tmp_path):
    inputs = jl.Inputs([stats.gamma(0.05), (0, 1)])
    in_logarithm = input_laws(inputs)[0].planned_as  # as files of format 2 hold it
    marginals = Frozen((inputs.lower, inputs.upper, (in_logarithm, None)))
    stored = jl.Inputs._unchecked(names=inputs.names, _marginals=marginals)
    f = Watched(lambda x: x[:, 1])
    for domain in stored, inputs:
        s = jl.approximate(f, domain, 32, checkpoint=tmp_path / "log")
    assert len(f.points) == 32 and s.domain == inputs

    plan = jl.plan(stored, 32)
    x = plan.points()
    posteriors = [s.posterior(points, x[:, 1] ** 2) for points in (plan, x)]
    np.testing.assert_array_equal(*(posterior.leave_one_out() for posterior in posteriors))
