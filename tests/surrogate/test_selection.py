"""How `fit` chooses: among learners, between warped and plain values, and for many outputs."""

import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import jaxlat as jl
from jaxlat._surrogate.basis.basis import basis_record
from jaxlat._surrogate.learn import outputs, select
from jaxlat._surrogate.learn.decision import Contestant, Standings, next_contestant
from jaxlat._surrogate.learn.smooth import learn as smooth
from jaxlat._surrogate.learn.sparse import search
from tests import reference as ref
from tests.surrogate import dense
from tests.surrogate.dense import relative_error

SPARSE, SMOOTH, WARPED = Contestant


def fitted(f, domain, budget, **options):
    plan = jl.plan(domain, budget, design="even")
    return jl.fit(plan, f(plan.points()), **options)


@pytest.mark.parametrize(
    ("pilot", "final", "gain", "whole", "expected"),
    [
        ({SPARSE: 1, SMOOTH: 2, WARPED: 3}, {}, 1, True, SPARSE),
        ({SPARSE: 1, SMOOTH: 1.1, WARPED: 3}, {}, 1, True, SMOOTH),  # by the handicaps
        ({SPARSE: 3, SMOOTH: 1, WARPED: 0.99}, {}, 1, True, SMOOTH),
        ({SPARSE: 3, SMOOTH: 1.5, WARPED: 1}, {WARPED: 1}, 1, True, None),
        ({SPARSE: 3, SMOOTH: 1.5, WARPED: 1}, {WARPED: 2}, 1, True, SMOOTH),  # folding lost much
        ({SPARSE: 9, SMOOTH: 1.5, WARPED: 1}, {WARPED: 0.1}, 10, False, SMOOTH),  # it may catch up
        ({SPARSE: 9, SMOOTH: 5, WARPED: 1}, {WARPED: 0.1}, 10, False, None),
        ({SPARSE: 1}, {SPARSE: 1}, 1, False, None),
    ],
)
def test_the_decision(pilot, final, gain, whole, expected):
    assert next_contestant(Standings(pilot, final, gain, whole)) is expected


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
    assert s.method == ("sparse" if name == "sparse" else "kernel")
    spread = f(jl.plan(domain, 500).points()).std()
    assert 1 / 4 < max(float(s.error_estimate) / spread, 1e-14) / max(error, 1e-14) < 4


def test_an_output_warp_is_used_only_where_it_gains_and_is_allowed():
    ridge = HARD["ridge"][0]
    plain = fitted(ridge, CUBE, 64, rescale=False)
    assert basis_record(plain.basis).output_warp is None and relative_error(plain, ridge) > 1e-2
    waves = fitted(lambda x: np.sin(3 * x[:, 0]) + np.cos(2 * x[:, 1] * x[:, 2]), CUBE, 64)
    assert basis_record(waves.basis).output_warp is None


@pytest.mark.parametrize("seed", range(3))
def test_outcomes_of_zero_and_one_keep_their_mean_and_their_noise(seed):
    plan = jl.plan(jl.Box([0, 0], 1), 300, design="even")
    chance = 0.6 * plan.points()[:, 0] ** 2
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*explains little")  # chance is most of the variance
        s = jl.fit(plan, np.random.default_rng(seed).random(300) < chance)
    noise = np.sqrt(0.2 - 0.36 / 5)  # the mean of p (1 - p)
    assert abs(s.mean() - 0.2) < 3 * noise / 300**0.5
    assert 0.8 < s.error_estimate / noise < 1.25


def test_the_mean_of_a_flag_is_its_probability():
    s = fitted(lambda x: 1.0 * (x.sum(axis=1) > 2), jl.Inputs([stats.norm()] * 2), 200)
    assert s.mean() == pytest.approx(stats.norm.sf(2**0.5), rel=0.25)


def test_points_that_leave_their_box_empty_are_judged_where_they_lie():
    """Two inputs take few values and nearly agree, and one has long tails. The fit is not poor."""
    random = np.random.default_rng(0)
    level = random.integers(0, 6, 400) / 5
    x = np.column_stack([level, level**2, random.standard_t(2, 400), random.random(400)])
    y = np.sin(4 * level) * (1 + x[:, 3]) + np.tanh(x[:, 2]) / 4 + 0.02 * random.normal(size=400)
    with pytest.warns(RuntimeWarning, match="do not determine") as caught:
        s = jl.fit(jl.Plan.from_points(jl.Box(x.min(axis=0), x.max(axis=0)), x[:150]), y[:150])
    assert len(caught) == 1
    assert np.median(np.abs(s(x[150:]) - y[150:])) < 0.1 * y.std()


def test_a_first_trial_on_part_of_the_samples_leads_to_a_fit_of_all(monkeypatch):
    monkeypatch.setattr(select, "PILOT_OBSERVATIONS", 48)

    def f(x):
        return np.sin(2 * x[:, 0] * x[:, 1]) + np.cos(x[:, 1] + 2 * x[:, 2])

    box = jl.Box(-np.ones(3), 1)
    assert relative_error(fitted(f, box, 200), f) < relative_error(fitted(f, box, 48), f) / 20


@pytest.mark.parametrize("hidden", [0, 1e-3])
def test_a_first_trial_that_is_exact_is_checked_on_the_other_samples(hidden, monkeypatch):
    monkeypatch.setattr(select, "PILOT_OBSERVATIONS", 48)
    plan = jl.plan(jl.Box([0, 0], 1), 160)
    x, seen = plan.points(), np.random.default_rng(0).permutation(160)[:48]
    noise = hidden * ref.normal(160)
    noise[seen] = 0
    s = jl.fit(plan, np.exp(x @ [2, 1]) + noise)
    assert hidden / 3 <= s.error_estimate < 2 * hidden + 1e-11
    assert relative_error(s, lambda x: np.exp(x @ [2, 1])) < hidden + 1e-12


def test_the_sparse_learner_s_last_factor_gives_the_dense_fit(monkeypatch):
    monkeypatch.setattr(search, "_COSTLY_TERMS", 8)
    monkeypatch.setattr(smooth, "MAX_DIM", 0)
    monkeypatch.setattr(select, "prune", lambda problem, fitted: fitted)
    reused, fit_kernel = [], select.fit_kernel

    def watched(problem, kernel, solver=None):
        reused.append(solver and solver.inverse_factor.dtype)
        return fit_kernel(problem, kernel, solver)

    monkeypatch.setattr(select, "fit_kernel", watched)
    plan = jl.plan(jl.Box([0, 0], 1), 200)
    y = np.sin(plan.points() @ [3, 2]) + 1e-3 * ref.normal(200)
    s = jl.fit(plan, y)
    assert reused == [np.float32]
    noise = float(basis_record(s.basis).noise_fraction * s.basis.variances[1:].sum())
    ref.assert_close(s.coefficients, dense.ridge(s.basis, plan.points(), y, noise), 1e-7)


def decay(x):
    """A damped wave at three times. Early on it is nearly a product, which warps make easy."""
    times = np.array([0.5, 3, 9])
    return x[:, :1] * np.exp(-x[:, 1:2] * times) * np.cos(np.sqrt(x[:, 2:3]) * times)


def test_few_outputs_are_as_accurate_as_each_alone_unless_they_must_share():
    box = jl.Box([1, 0.05, 0.8], [2, 0.3, 1.2])
    together, shared = (fitted(decay, box, 48, share=share) for share in (False, True))
    alone = [fitted(lambda x, k=k: decay(x)[:, k], box, 48) for k in range(3)]
    errors = np.array([s.error_estimate for s in alone])
    assert together.basis.variances.shape == (together.size, 3)
    assert (together.error_estimate < 1.5 * errors).all()
    assert (
        relative_error(together, decay) < 3 * errors / decay(dense.uniform_points(box)).std(0)
    ).all()
    assert shared.basis.variances.ndim == 1 and shared.error_estimate[0] > 3 * errors[0]
    # A program that refits outputs of another shape on that basis still works.
    plan = jl.plan(box, 48, design="even")
    other = jl.fit_surrogate(plan, together.basis, decay(plan.points())[:, 1])
    assert relative_error(other, lambda x: decay(x)[:, 1]) < 0.05


@pytest.mark.parametrize(("odd", "warp_shape"), [(False, (2, 2)), (True, (2, 2, 4))])
def test_outputs_agree_on_an_input_warp_unless_that_loses_clearly(monkeypatch, odd, warp_shape):
    """Every output is a wave in log(x_0), but for the `odd` ones, which are waves in x_0."""
    monkeypatch.setattr(outputs, "_FEW_INPUT_WARPS", 3)

    def f(x):
        t = np.log(x[:, :1]) / 2
        t = np.hstack([t, x[:, :1] / 5 if odd else t] * 2)
        return np.exp(np.array([2, -2, 3, -3]) * np.sin(t + x[:, 1:]))

    s = fitted(f, jl.Box([0.2, 0], [10, 1]), 32)
    assert s.basis.variances.shape == (s.size, 4)
    assert basis_record(s.basis).terms.input_warp.shape == warp_shape
    assert (relative_error(s, f) < 0.1).all()


def field(x, count, shift=0):
    modes = np.sin(np.outer(np.arange(1, 6), np.linspace(0.3, 2.8, count)))
    return 1 / (3 + np.roll(x, shift, axis=1) @ (modes / np.arange(1, 6)[:, None] ** 3))


def test_a_field_keeps_one_set_of_variances():
    assert fitted(lambda x: field(x, 100), CUBE, 64).basis.variances.ndim == 1


def test_many_outputs_in_a_few_fields_take_a_few_trials(monkeypatch):
    trials, fit_alone = [], outputs._Outputs.fit_alone

    def counted(self, *arguments, **options):
        trials.append(arguments)
        return fit_alone(self, *arguments, **options)

    def f(x):
        waves = [np.sin(3 * x[:, [j]] * x[:, [j + 1]] + np.linspace(0.5, 1, 30)) for j in range(3)]
        return np.hstack(waves)

    monkeypatch.setattr(outputs._Outputs, "fit_alone", counted)
    apart, shared = (fitted(f, CUBE, 64, share=share, rescale=False) for share in (False, True))
    assert len(trials) < 30
    assert np.median(relative_error(apart, f) / relative_error(shared, f)) < 1 / 4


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
