"""Error estimates where the points cannot show the error."""

import numpy as np
import pytest
from scipy import stats

import jaxlat as jl
from jaxlat._surrogate.diagnostics.coverage import find_undetermined
from jaxlat._surrogate.learn.prepare import make_problem
from jaxlat._surrogate.model.samples import Samples
from jaxlat._surrogate.plans.plan import plan_record
from tests import reference as ref
from tests.surrogate.dense import relative_error

BOX = jl.Box(np.zeros(3), 1)
X = np.random.default_rng(0).random((60, 3))


def sweeps(count, dim):
    x = np.full((count, dim), 0.3)
    x[np.arange(count), np.arange(count) % dim] = np.linspace(0, 1, count)
    return x


def undetermined(plan, gradients=None):
    samples = Samples(ref.normal(plan.budget), gradients, None)
    problem = make_problem(plan_record(plan), samples, None, lambda: None)
    return find_undetermined(problem).inputs.tolist()


@pytest.mark.parametrize(
    ("x", "named"),
    [
        (X[:, [0, 0, 2]], r"x\[0\], x\[1\]"),
        (X / X.sum(axis=1, keepdims=True), r"x\[0\], x\[1\], x\[2\]"),
        (X / [1, 1, 3], r"of x\[2\] over"),
        (sweeps(30, 3), r"x\[0\], x\[1\], x\[2\]"),
    ],
    ids=["equal columns", "sum of one", "a third of a range", "sweeps"],
)
def test_undetermined_inputs_are_named_once_and_the_estimate_allows_for_them(x, named):
    def f(x):
        return 3 * x[:, 0] + np.abs(x[:, 2] - 0.5) + x[:, 0] * x[:, 2]

    with pytest.warns(RuntimeWarning, match=f"{named}.*leave-one-out") as caught:
        s = jl.fit(jl.Plan.from_points(BOX, x), f(x))
    assert len(caught) == 1
    assert relative_error(s, f) * f(X).std() < 10 * s.error_estimate


def test_sweeps_and_equal_columns_are_noticed_in_many_dimensions():
    box = jl.Box(np.zeros(10), 1)
    assert undetermined(jl.Plan.from_points(box, sweeps(100, 10)))
    x = ref.uniform(100, 10)[:, [0, 1, 2, 3, 4, 5, 6, 7, 8, 3]]
    assert undetermined(jl.Plan.from_points(box, x)) == [3, 9]


def test_gradients_tell_equal_columns_apart():
    plan = jl.Plan.from_points(BOX, X[:12, [0, 0, 2]])
    assert undetermined(plan) and not undetermined(plan, np.ones((12, 3)))


@pytest.mark.parametrize("dim", [1, 3, 20])
@pytest.mark.parametrize("count", [8, 40, 150])
def test_plans_and_random_samples_determine_every_input(dim, count):
    uniform = np.random.default_rng(count).random((count, dim))
    for domain, x in [
        (jl.Box(np.zeros(dim), 1), uniform),
        (jl.Torus(dim), uniform),
        (jl.Inputs([stats.expon()] * dim), -np.log(uniform)),
    ]:
        assert not undetermined(jl.plan(domain, count))
        assert count < 40 or not undetermined(jl.Plan.from_points(domain, x))


@pytest.mark.parametrize(("edge", "budget"), [(0.5, 200), (0.37, 108)])
def test_a_warp_does_not_hide_a_jump_between_two_samples(edge, budget):
    def f(x):
        return (x[:, 0] > edge) + x[:, 1]

    s = jl.approximate(f, jl.Box([0, 0], 1), budget)
    assert 1 / 4 < s.error_estimate / f(X).std() / relative_error(s, f) < 4
