"""Functions that return pytrees, and lists and tuples that are arrays."""

import collections
import contextlib
import dataclasses
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxlat as jl
from jaxlat._surrogate.model.outputs import labels_of, leaves_of
from tests.sampling.tools import Watched, cube, offer, points_of, rows_on_disk, unfitted  # noqa: F401

BOX, X = cube(3), points_of(cube(3), 12)
Pair = collections.namedtuple("Pair", "low high")
without_fit = pytest.mark.usefixtures("unfitted")


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class State:
    speed: np.ndarray
    depth: np.ndarray


TREES = {
    "dict": lambda x: {"b": x, "a": 1j * x[:, 0], "none": None, "data": x[:, :1]},
    "pair": lambda x: (x[:, 0], x[:, 1]),
    "real and complex": lambda x: [x[:, :2], 1j * x[:, 1:]],
    "unlike shapes": lambda x: (x[:, 0], x),
    "single": lambda x: (x[:, 0],),
    "named": lambda x: Pair(x[:, 0], x[:, 1]),
    "pairs of pairs": lambda x: ((x[:, 0], x[:, 1]), (x[:, 2], -x[:, 2])),
    "every length": lambda x: {"a": ((x[:, 0],), [x[:, 1], x[:, 2]], tuple(-x.T))},
    "list of dicts": lambda x: [{"a": x[:, 0]}, {"a": x[:, 1]}],
    "pair of dicts": lambda x: ({"a": x[:, 0]}, {"b": x[:, 1]}),
    "class": lambda x: State(x[:, 0], x[:, 1:]),
}
ROWS = {
    "lists": (lambda x: x[:, :2].tolist(), X[:, :2]),
    "one column": (lambda x: x[:, :1].tolist(), X[:, :1]),
    "tuple of arrays": (lambda x: tuple(x[:, :2]), X[:, :2]),
    "named rows": (lambda x: [Pair(*p[:2]) for p in x], X[:, :2]),
    "matrices": (lambda x: [[p[:2], p[1:]] for p in x], np.stack([X[:, :2], X[:, 1:]], 1)),
    "dict of lists": (lambda x: {"a": list(x[:, :2])}, {"a": X[:, :2]}),
    "nested dicts": (
        lambda x: [{"a": p[0], "b": {"c": p[1:]}} for p in x],
        {"a": X[:, 0], "b": {"c": X[:, 1:]}},
    ),
}


@pytest.fixture(params=[0, 3], ids=["here", "threads"])
def executor(request):
    with ThreadPoolExecutor(3) if request.param else contextlib.nullcontext() as pool:
        yield pool


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


@without_fit
@pytest.mark.parametrize("name", TREES)
def test_trees_keep_their_structure_whatever_sizes_coincide(name, executor):
    for batch_size in (None, 2, 3, 5):
        values = jl.approximate(TREES[name], BOX, 12, batch_size=batch_size, executor=executor)
        assert_same(values, TREES[name](X))


@without_fit
@pytest.mark.parametrize("name", ROWS)
def test_rows_stay_rows(name, executor):
    f, expected = ROWS[name]
    for batch_size in (None, 1, 2, 3, 5):
        assert_same(jl.approximate(f, BOX, 12, batch_size=batch_size, executor=executor), expected)


@without_fit
@pytest.mark.parametrize("name", TREES)
@pytest.mark.parametrize("batch_size", [None, 2])
def test_trees_resume_after_their_first_batch(name, batch_size):
    f = Watched(TREES[name], 1)
    with pytest.raises(RuntimeError) as caught:
        jl.approximate(f, BOX, 12, batch_size=batch_size)
    f.fail_at, options = None, {"batch_size": batch_size, "checkpoint": offer(caught.value)[1]}
    assert_same(jl.approximate(f, BOX, 12, **options), f.f(X))
    assert f.points == sorted(map(tuple, X))
    if name not in ("named", "class"):
        assert_same(jl.approximate(Watched(f, 0), BOX, 12, **options), f.f(X))


@without_fit
def test_classes_in_a_finished_checkpoint_come_back_as_likenesses(tmp_path):
    for name in ("named", "class"):
        jl.approximate(TREES[name], BOX, 12, checkpoint=tmp_path / name)
    never = Watched(None, 0)
    pair = jl.approximate(never, BOX, 12, checkpoint=tmp_path / "named")
    assert_same(pair._asdict(), {"low": X[:, 0], "high": X[:, 1]})
    with pytest.warns(RuntimeWarning, match="gives a dict with the keys"):
        state = jl.approximate(never, BOX, 12, checkpoint=tmp_path / "class")
    assert_same(state, {".speed": X[:, 0], ".depth": X[:, 1:]})


@without_fit
@pytest.mark.parametrize("batch_size", [None, 1, 2])
def test_failed_runs_in_trees(batch_size, executor, tmp_path):
    failed = np.isin(np.arange(12), [0, 1, 2, 7])
    y = np.where(failed[:, None], np.nan, X)

    def rows(x):
        return [None if p[0] in X[failed, 0] else {"a": p[0], "b": p[1:]} for p in x]

    def pair(x):
        x = np.where(np.isin(x[:, :1], X[failed, 0]), np.nan, x)
        return [None] * len(x) if np.isnan(x).all() else (x[:, 0], x[:, 1:])

    for f, expected in [(rows, {"a": y[:, 0], "b": y[:, 1:]}), (pair, (y[:, 0], y[:, 1:]))]:
        path = tmp_path / f.__name__
        options = {"batch_size": batch_size, "executor": executor, "checkpoint": path}
        for target in (f, Watched(f, 0)):
            assert_same(jl.approximate(target, BOX, 12, **options), expected)


@without_fit
@pytest.mark.parametrize("batch_size", [None, 2, 3, 5])
@pytest.mark.parametrize("leaf", [lambda x: x.T, lambda p: p[0], lambda p: p.sum()])
def test_a_misshapen_leaf_is_named_and_nothing_is_kept(leaf, batch_size, tmp_path):
    options = {"batch_size": batch_size, "checkpoint": tmp_path / "log"}
    with pytest.raises(ValueError, match=r"in output \['bad'\].*one point"):
        jl.approximate(lambda x: {"a": x[:, 0], "bad": leaf(x)}, BOX, 12, **options)
    assert rows_on_disk(tmp_path / "log", BOX, 12) == []


@without_fit
@pytest.mark.parametrize(
    "late", [lambda x: x, lambda x: {"a": x}, lambda x: dict.fromkeys("abc", x)]
)
def test_a_change_of_structure_is_refused_and_costs_no_sample(late):
    f = Watched(lambda x: {"a": x, "b": x} if len(f.batches) < 2 else late(x))
    with pytest.raises(ValueError, match=r"outputs \['a'\], \['b'\] before") as caught:
        jl.approximate(f, BOX, 12, batch_size=4)
    assert offer(caught.value)[0] == sum(f.sizes[:2])


def test_a_list_of_the_wrong_length_is_one_array_for_fit():
    with pytest.raises(ValueError, match=r"values must have shape \(12, ...\).*\(11, 3\)"):
        jl.fit(jl.plan(BOX, 12), list(X[:11]))
    assert labels_of(leaves_of(list(X.T), 12).structure) == ["[0]", "[1]", "[2]"]


def test_a_surrogate_has_the_structure_of_f_even_with_an_output_for_each_point():
    def f(x):
        return {"powers": [k * x[:, 0] for k in range(8)], "pair": Pair(x[:, 0], 1j * x)}

    s, x = jl.approximate(f, cube(1), 8), np.array([[0.2], [0.7]])
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), s(x), f(x))
    assert s.mean()["pair"].high == pytest.approx(np.array([0.5j]), abs=1e-6)
    assert s.sobol().total["pair"].low.shape == (1,)
