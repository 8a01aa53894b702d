"""The sizes of f's batches, the shapes of its results, and the precision of its points."""

import contextlib
import itertools
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxlat as jl
from jaxlat._sampling import sampler
from tests.sampling.tools import Watched, cube, offer, points_of, rows_on_disk, unfitted  # noqa: F401

pytestmark = pytest.mark.usefixtures("unfitted")
CASES = list(itertools.product([1, 2, 3, 4], [2, 3, 4, 12], [None, 1, 2, 3, 4, 5, 12, 99]))


@pytest.fixture(params=[0, 3], ids=["here", "threads"])
def executor(request):
    with ThreadPoolExecutor(3) if request.param else contextlib.nullcontext() as pool:
        yield pool


def outputs(x, count):
    return x.sum(axis=1)[:, None] + 10 * np.arange(count)


MISTAKES = {
    "transposed": lambda x, k: outputs(x, k).T,
    "transposed and squeezed": lambda x, k: outputs(x, k).T.squeeze(),
    "product of coordinates": lambda p, k: p[0] * p[-1],
    "list of coordinates": lambda p, k: [p[j % p.shape[-1]] for j in range(k)],
    "reductions": lambda p, k: np.sum(p) + np.arange(k),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_misshapen_results_are_refused_and_never_kept(mistake, executor, tmp_path):
    for number, (dim, count, batch_size) in enumerate(CASES):
        if mistake.endswith("of coordinates") and (dim, batch_size) == (1, 1):
            continue  # that is right
        path, case = tmp_path / str(number), (dim, count, batch_size)
        with pytest.raises(ValueError, match="one point") as caught:
            jl.approximate(
                lambda x, count=count: MISTAKES[mistake](x, count),
                cube(dim),
                12,
                executor=executor,
                batch_size=batch_size,
                checkpoint=path,
            )
        assert offer(caught.value) is None, case
        assert rows_on_disk(path, cube(dim), 12) == [], case


def test_good_results_pass_whatever_sizes_coincide(executor):
    for dim, count, batch_size in CASES:
        f, x = Watched(lambda x, count=count: outputs(x, count)), points_of(cube(dim), 12)
        values = jl.approximate(f, cube(dim), 12, executor=executor, batch_size=batch_size)
        np.testing.assert_array_equal(values, outputs(x, count))
        assert f.points == sorted(map(tuple, x))
        assert len(set(f.sizes)) <= 2 and max(f.sizes) <= (batch_size or 12)


@pytest.mark.parametrize("fail_at", [1, 2])
def test_good_batches_outlive_an_early_failure(fail_at):
    for dim, count, batch_size in CASES:
        if (batch_size or 0) >= 12:
            continue
        first = Watched(lambda x, count=count: outputs(x, count), fail_at)
        second, x = Watched(first.f), points_of(cube(dim), 12)
        with pytest.raises(RuntimeError) as caught:
            jl.approximate(first, cube(dim), 12, batch_size=batch_size)
        kept, path = offer(caught.value)
        values = jl.approximate(second, cube(dim), 12, batch_size=batch_size, checkpoint=path)
        np.testing.assert_array_equal(values, outputs(x, count))
        assert kept == len(first.points)
        assert sorted(first.points + second.points) == sorted(map(tuple, x))


@pytest.mark.parametrize("late", [np.ones((1, 7)), np.float64(1), "diverged"])
def test_a_late_misshapen_result_costs_no_other(late):
    f = Watched(lambda x: outputs(x, 2) if len(f.batches) < 5 else late)
    with pytest.raises((ValueError, TypeError)) as caught:
        jl.approximate(f, cube(3), 64, batch_size=4)
    assert offer(caught.value)[0] == sum(f.sizes[:5])


def test_a_mistaken_f_leaves_a_good_checkpoint_alone(tmp_path):
    options = {"batch_size": 2, "checkpoint": tmp_path / "log"}
    with pytest.raises(RuntimeError) as caught:
        jl.approximate(Watched(lambda x: outputs(x, 2), 1), cube(3), 16, **options)
    assert "could not be checked" in caught.value.__notes__[0]
    with pytest.raises(ValueError, match="transpose"):
        jl.approximate(lambda x: outputs(x, 2).T, cube(3), 16, **options)
    assert rows_on_disk(tmp_path / "log", cube(3), 16) == [0, 1]


@pytest.mark.parametrize(
    ("f", "batch_size"),
    [
        (scipy.stats.multivariate_normal(np.zeros(2)).pdf, None),
        (lambda x: outputs(x, 4).squeeze(), None),
        (lambda x: x.squeeze()[:, 0], None),
        (lambda x: x.reshape(-1, 8, 2).sum(axis=2).ravel(), 8),
    ],
)
def test_functions_that_are_particular_about_sizes(f, batch_size):
    watched, x = Watched(f), points_of(cube(2), 64)
    np.testing.assert_allclose(jl.approximate(watched, cube(2), 64, batch_size=batch_size), f(x))
    assert watched.points == sorted(map(tuple, x))


@pytest.mark.parametrize("batch_size", [None, 1, 2, 5])
@pytest.mark.parametrize("missing", [None, np.nan, np.ma.masked])
def test_whole_batches_may_fail_before_the_shape_is_known(missing, batch_size, executor, tmp_path):
    x = points_of(cube(2), 32)
    failed = set(map(tuple, x[[*range(11), 20, 31]]))

    def f(x):
        return [missing if tuple(p) in failed else [p[0], 1j, p[1]] for p in x]

    expected = np.array([[np.nan] * 3 if tuple(p) in failed else [p[0], 1j, p[1]] for p in x])
    options = {"batch_size": batch_size, "executor": executor, "checkpoint": tmp_path / "log"}
    for target in (f, Watched(f, 0)):
        np.testing.assert_array_equal(jl.approximate(target, cube(2), 32, **options), expected)


def test_f_may_reuse_its_buffer_and_change_its_points():
    buffer = np.empty(64)

    def f(x):
        x *= 2
        return np.sum(x, axis=1, out=buffer[: len(x)])

    expected = 2 * points_of(cube(2), 64).sum(axis=1)
    np.testing.assert_array_equal(jl.approximate(f, cube(2), 64), expected)


@pytest.mark.parametrize("budget", [8, 67, 1000, 20_011])
@pytest.mark.parametrize("batch_size", [None, 50])
def test_a_jitted_f_is_traced_twice_at_most_across_a_resume(budget, batch_size, executor):
    traces = []
    jitted = jax.jit(lambda x: traces.append(x.shape) or x[:, 0] - x[:, 1])
    options = {"batch_size": batch_size, "executor": executor}
    x, f = points_of(cube(2), budget), Watched(jitted, 5)
    try:
        values = jl.approximate(f, cube(2), budget, **options)
    except RuntimeError as error:
        f.fail_at = None
        values = jl.approximate(f, cube(2), budget, checkpoint=offer(error)[1], **options)
    np.testing.assert_array_equal(values, x[:, 0] - x[:, 1])
    assert len(traces) <= 2 and f.points == sorted(map(tuple, x))


@pytest.mark.parametrize(
    ("cost", "largest", "calls"),
    [
        (lambda call, m: 3600 * m, 2, 2000),
        (lambda call, m: 0.05 * m, 20, 130),
        (lambda call, m: 1e-4 if call else 20, 125, 30),  # the first call compiles
    ],
)
def test_batches_suit_the_speed_of_f(cost, largest, calls, monkeypatch):
    clock = types.SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    monkeypatch.setattr(sampler, "time", clock)

    def simulate(x):
        clock.now += cost(len(f.batches), len(x))
        return x[:, 0]

    f = Watched(simulate)
    jl.approximate(f, cube(3), 2000)
    assert max(f.sizes) <= largest and len(f.sizes) <= calls and sum(f.sizes) == 2000


@pytest.mark.parametrize("batch_size", [None, 1000, 10**6])
@pytest.mark.parametrize("convert", [lambda y: y, lambda y: np.asarray(y, np.float64)])
@pytest.mark.parametrize(("lower", "upper"), [(0.0, 1.0), (0.1, 0.7), (-101.0, -100.0)])
def test_a_float32_f_gets_no_end(lower, upper, convert, batch_size, executor, float32):
    box = jl.Box([lower] * 5, upper)
    x = points_of(box, 4000)
    jitted = jax.jit(lambda x: (jnp.log(x - lower) + jnp.log(upper - x)).sum(axis=1))
    assert not np.isfinite(jitted(x)).all()

    def in_float32(x):
        with jax.enable_x64(False):  # the fixture does not reach other threads
            return convert(jitted(x))

    f = Watched(in_float32)
    values = jl.approximate(f, box, 4000, executor=executor, batch_size=batch_size)
    assert np.isfinite(values).all() and len(set(f.sizes)) <= 2
    fine = np.isfinite(jitted(x))
    np.testing.assert_allclose(values[fine], np.asarray(jitted(x))[fine], rtol=1e-5)


@pytest.mark.parametrize("box", [cube(5), jl.Box(1e9, 1e9 + 1), jl.Box(0, 1e100)])
def test_a_float64_f_gets_the_plan_exactly(box, float32):
    f = Watched(lambda x: x[:, 0] - box.lower[0])
    jl.approximate(f, box, 4000)
    np.testing.assert_array_equal(np.concatenate(f.batches), points_of(box, 4000))


def test_a_side_that_float32_cannot_resolve_is_named(float32):
    with pytest.warns(RuntimeWarning, match="cannot resolve coordinate 1") as caught:
        jl.approximate(jax.jit(lambda x: x[:, 1] - 1e9), jl.Box([0, 1e9], [1, 1e9 + 1]), 32)
    assert len(caught) == 1


def test_failures_at_an_end_are_explained_if_float32_was_hidden():
    def f(x):
        return np.where((x.astype(np.float32) == 1).any(axis=1), np.inf, x.sum(axis=1))

    with pytest.warns(RuntimeWarning, match="on an end of the box once rounded to float32"):
        jl.approximate(f, cube(5), 4000)
