"""Budgets that change between calls, and runs that stop at a tolerance."""

import contextlib
import importlib
import shutil
import types
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxlat as jl
from jaxlat._sampling.checkpoint import Checkpoint
from jaxlat._surrogate.model.surrogate import SurrogateRecord
from tests import reference as ref
from tests.sampling.simulators import smooth
from tests.sampling.tools import Watched, cube, offer, points_of, unfitted  # noqa: F401

MODULE = importlib.import_module("jaxlat._sampling.approximate")
BOX, FORMAT_1 = cube(2), Path(__file__).parents[1] / "data" / "format1" / "half.checkpoint"


@pytest.fixture(params=[0, 1], ids=["here", "thread"])
def executor(request):
    with ThreadPoolExecutor(1) if request.param else contextlib.nullcontext() as pool:
        yield pool


@pytest.fixture
def stages(monkeypatch, unfitted):  # noqa: F811
    """Stands in for `fit` with one whose error is 1 / samples, and lists the sizes fitted."""
    sizes = []

    def fit(plan, values, **_):
        sizes.append(plan.budget)
        error = np.array([0, 1 / plan.budget])
        record = SurrogateRecord(np.ones((1, 2)), None, error, residual=None, outputs=None)
        return types.SimpleNamespace(points=plan.points(), values=values.arrays[0], record=record)

    monkeypatch.setattr(MODULE, "fit", fit)
    monkeypatch.setattr(MODULE, "surrogate_record", lambda fitted: fitted.record)
    return sizes


def stored_points(path, domain=BOX):
    return Checkpoint(path, domain, [0, 0]).plan.points()


@pytest.mark.usefixtures("unfitted")
@pytest.mark.parametrize("domain", [cube(1), BOX, jl.Torus(3)], ids=repr)
def test_a_larger_budget_evaluates_only_the_new_points(domain, executor, tmp_path):
    f, path = Watched(lambda x: x), tmp_path / "log"
    for budget in (16, 17, 100):
        x = jl.approximate(f, domain, budget, checkpoint=path, executor=executor)
        assert f.points == sorted(set(map(tuple, x))) and len(x) == budget
    np.testing.assert_array_equal(x[:16], points_of(domain, 16))
    np.testing.assert_array_equal(x, stored_points(path, domain))


@pytest.mark.usefixtures("unfitted")
def test_a_checkpoint_has_its_own_points_through_every_growth(tmp_path, monkeypatch):
    path = tmp_path / "log"
    jl.approximate(lambda x: x, BOX, 16, checkpoint=path)
    with pytest.raises(RuntimeError):
        jl.approximate(Watched(lambda x: x, 3), BOX, 40, checkpoint=path)
    x, extended = stored_points(path), jl.Plan.extended
    monkeypatch.setattr(MODULE, "plan", None)
    monkeypatch.setattr(jl.Plan, "extended", lambda plan, budget: extended(plan, plan.budget))
    np.testing.assert_array_equal(jl.approximate(lambda x: x, BOX, 40, checkpoint=path), x)


@pytest.mark.usefixtures("unfitted")
def test_a_smaller_budget_limits_new_runs_and_uses_all_old_ones(tmp_path):
    path, f, x = tmp_path / "log", Watched(lambda x: x, 5), points_of(BOX, 64)
    with pytest.raises(RuntimeError):
        jl.approximate(f, BOX, 64, checkpoint=path, batch_size=4)
    f.fail_at = None
    for budget, held in [(8, sum(f.sizes)), (30, 30), (10, 30), (64, 64)]:
        np.testing.assert_array_equal(jl.approximate(f, BOX, budget, checkpoint=path), x[:held])
        assert len(f.points) == held


def test_part_of_a_plan_and_a_grown_plan_of_format_1_are_fitted(tmp_path):
    path, f, x = shutil.copy(FORMAT_1, tmp_path / "log"), Watched(smooth), ref.uniform(10, 2)
    ref.assert_close(jl.approximate(f, BOX, 16, checkpoint=path)(x), smooth(x), 1e-2)
    assert not f.batches and Path(path).read_bytes() == FORMAT_1.read_bytes()
    ref.assert_close(jl.approximate(f, BOX, 100, checkpoint=path)(x), smooth(x), 1e-5)
    # The file's points are from another machine, whose arccos may round differently.
    np.testing.assert_allclose(stored_points(path)[:64], jl.plan(BOX, 64).points(), rtol=1e-14)
    assert f.points == sorted(map(tuple, stored_points(path)[32:])) and len(f.points) == 68


@pytest.mark.usefixtures("unfitted")
def test_a_growth_that_cannot_be_written_keeps_the_file(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError("no space left")

    path, f = tmp_path / "log", Watched(smooth)
    jl.approximate(f, BOX, 16, checkpoint=path)
    content = path.read_bytes()
    monkeypatch.setattr("jaxlat._sampling.checkpoint.atomic_write", full_disk)
    with pytest.raises(OSError, match="no space"):
        jl.approximate(f, BOX, 32, checkpoint=path)
    assert path.read_bytes() == content and len(f.points) == 16


@pytest.mark.parametrize("batch_size", [None, 1, 2, 7, 16, 32, 50, 500])
@pytest.mark.parametrize("cap", [20, 400, 3000])
def test_stages_keep_to_two_batch_sizes(cap, batch_size, executor, stages):
    f = Watched(lambda x: x)
    with pytest.warns(RuntimeWarning, match=rf"with {cap} samples.*output \[1\] is") as caught:
        s = jl.approximate(f, BOX, cap, tol=1e-9, batch_size=batch_size, executor=executor)
    assert len(caught) == 1 and stages == sorted(set(stages)) and stages[-1] == cap
    assert len(set(f.sizes)) <= 2 and max(f.sizes) <= (batch_size or cap)
    assert f.points == sorted(map(tuple, s.points))
    np.testing.assert_array_equal(s.values, s.points)


def test_it_stops_at_the_first_stage_within_tol_and_goes_on_from_there(executor, stages, tmp_path):
    f, options = Watched(smooth), {"checkpoint": tmp_path / "log", "executor": executor}
    for tol, expected in [(1 / 70, [32, 48, 72]), (1 / 70, [72]), (1 / 150, [72, 108, 162])]:
        stages.clear()
        jl.approximate(f, BOX, 10**6, tol=tol, **options)
        assert stages == expected and len(f.points) == len(set(f.points)) == expected[-1]


def test_an_error_in_a_later_stage_loses_nothing(stages):
    f = Watched(smooth, 14)
    with pytest.raises(RuntimeError) as caught:
        jl.approximate(f, BOX, 200, tol=1 / 200, batch_size=8)
    kept, path = offer(caught.value)
    assert kept == len(f.points) > stages[-1] > stages[0]
    f.fail_at = None
    s = jl.approximate(f, BOX, 200, tol=1 / 200, batch_size=8, checkpoint=path)
    assert f.points == sorted(map(tuple, s.points)) and len(f.points) == 200


def test_a_stage_of_mostly_failed_runs_is_not_trusted(stages):
    f = Watched(lambda x: np.where(sum(f.sizes) < 32, np.nan, x))
    jl.approximate(f, BOX, 1000, tol=1)
    assert stages == [72]


def test_tol_is_met_by_the_worst_output_and_only_the_last_fit_warns():
    failed = points_of(BOX, 32)[5]

    def hard(x):
        return smooth(x) + np.sin(2 * x[:, 0] * x[:, 1])

    def f(x):
        y = np.where((x == failed).all(axis=1), np.nan, hard(x))
        return {"easy": x[:, 0], "hard": y}

    watched, x = Watched(f), ref.uniform(200, 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        s = jl.approximate(watched, BOX, 1000, tol=1e-8)
    count = len(watched.points)
    assert [str(w.message).split(" samples")[0] for w in caught] == [f"1 of {count}"]
    assert 32 < count < 500 and s.error_estimate["hard"] <= 1e-8
    assert np.sqrt(np.mean((s(x)["hard"] - hard(x)) ** 2)) < 3e-8


def test_a_tol_below_float32_is_named(float32):
    with pytest.warns(RuntimeWarning, match="budget ran out.*float32 cannot reach it"):
        jl.approximate(smooth, BOX, 16, tol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0}, "tol must be positive"),
        ({"tol": np.nan}, "tol must be finite"),
        ({"tol": [1, 2]}, "tol must be a real number"),
        ({"gradients": jax.grad(smooth)}, "True or False"),
    ],
)
def test_bad_options_are_refused_before_any_run(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jl.approximate(Watched(smooth, 0), BOX, 16, **options)
