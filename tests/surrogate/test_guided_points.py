"""`Plan.extended` with a guide."""

import numpy as np
import pytest
from scipy import stats

import jaxlat as jl
from tests import reference as ref
from tests.surrogate.dense import matrix

BOX = jl.Box([0, 0], 1)
PLAN = jl.plan(BOX, 12, design="even")


def test_guided_points_leave_less_posterior_variance_than_even_ones():
    guide = jl.fit(PLAN, np.sin(7 * PLAN.points()[:, 0]) + 0.1 * PLAN.points()[:, 1] ** 2)
    basis = guide.basis
    variances = np.asarray(basis.variances)
    noise = float(basis._noise_share) * variances[1:].sum()
    at_probes = matrix(basis, ref.uniform(500, 2))

    def mean_variance(plan):
        design = matrix(basis, plan.points())
        precision = design.T @ design / noise + np.diag(np.append(0, 1 / variances[1:]))
        return np.mean(np.sum(at_probes.T * np.linalg.solve(precision, at_probes.T), axis=0))

    assert mean_variance(PLAN.extended(18, guide=guide)) < mean_variance(PLAN.extended(18))


@pytest.mark.parametrize("domain", [jl.Torus(1), jl.Inputs([stats.norm(), (0, 1)])])
def test_guided_plans_keep_their_points_and_add_distinct_ones(domain):
    plan = jl.plan(domain, 12)
    x = plan.points()
    guide = jl.fit(plan, {"wave": np.cos(2 * np.pi * x[:, -1]), "constant": np.ones(12)})
    grown = plan.extended(16, guide=guide).extended(20, guide=guide).extended(24).points()
    np.testing.assert_array_equal(grown[:12], x)
    assert len(np.unique(grown, axis=0)) == 24
    with pytest.raises(ValueError, match="but the guide on"):
        PLAN.extended(20, guide=guide)


def test_a_guide_must_be_a_surrogate():
    with pytest.raises(TypeError, match="guide"):
        PLAN.extended(20, guide=PLAN)
