"""`Plan.from_points` and `Plan.extended`."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import RBFInterpolator

import jaxlat as jl
from tests import reference as ref
from tests.sampling.simulators import smooth
from tests.surrogate.dense import relative_error

BOX, NAMED = jl.Box([0, 0], 1), jl.Inputs({"a": stats.expon(), "b": (0, 1)})
RANDOM = np.random.default_rng(0)
X, TEST = RANDOM.random((60, 2)), RANDOM.random((500, 2))
NOISE = RANDOM.normal(size=180)


class Frame:
    """The least that a data frame needs."""

    columns = ["b", "a"]

    def __getitem__(self, name):
        return X[:, "ab".index(name)].tolist()


class ArrowTable(Frame):
    """Its `columns` are the data."""

    column_names, columns = ["b", "a"], list(X.T[::-1])


def changed(row, j, value):
    x = X.copy()
    x[row, j] = value
    return x


def error(s):
    return np.sqrt(np.mean((s(TEST) - smooth(TEST)) ** 2))


@pytest.mark.parametrize(
    ("domain", "x"),
    [
        (BOX, X),
        (BOX, X.tolist()),
        (BOX, pd.DataFrame(X, columns=["z", "y"])),
        (NAMED, pd.DataFrame({"b": X[:, 1], "note": "ok", "a": X[:, 0]}, index=range(60, 0, -1))),
        (NAMED, pd.DataFrame(X)),
        (NAMED, Frame()),
        (NAMED, ArrowTable()),
        (NAMED, {"b": X[:, 1], "a": X[:, 0]}),
        (NAMED, np.rec.fromarrays(X.T[::-1], names=["b", "a"])),
    ],
)
def test_points_are_kept_exactly(domain, x):
    np.testing.assert_array_equal(jl.Plan.from_points(domain, x).points(), X)


def test_the_gradient_is_whole_at_ends_that_float32_rounds_outwards(float32):
    s = jl.approximate(lambda x: 3 * x[:, 0], jl.Box(100.1, 101.3), 8)
    slopes = jax.vmap(jax.grad(s))(jnp.array([[100.1], [101.3], [101.31]]))
    np.testing.assert_allclose(slopes[:, 0], [3, 3, 0], rtol=1e-3)


def test_points_are_copied_and_may_be_on_an_end_or_beyond_a_period():
    x = changed(0, 0, 1.0)
    plan = jl.Plan.from_points(BOX, x)
    x[0, 0] = 0.5
    assert plan.points()[0, 0] == 1
    assert jl.Plan.from_points(jl.Box(0.1, 0.7), jnp.linspace(0.1, 0.7, 9, dtype="f4")).budget == 9
    turns = 5 * X[:, :1] - 2
    s = jl.fit(jl.Plan.from_points(jl.Torus(1), turns), np.sin(2 * np.pi * turns[:, 0]))
    assert float(s([0.25])) == pytest.approx(1)


@pytest.mark.parametrize(
    ("domain", "x", "message"),
    [
        (BOX, changed(7, 1, 1.01), "1.01 in row 7, coordinate 1"),
        (NAMED, changed(3, 0, -0.5), r"-0.5 in row 3, coordinate 0 \('a'\)"),
        (jl.Torus(2), changed(5, 1, np.nan), "nan in row 5, coordinate 1"),
        (NAMED, pd.DataFrame(X, columns=["a", "c"]), "one column named 'b'"),
        (NAMED, pd.DataFrame(X[:, [0, 1, 1]], columns=["a", "b", "b"]), "one column named 'b'"),
        (NAMED, pd.DataFrame({"a": X[:, 0], "b": "high"}), "column 'b'.*the text 'high'"),
        (BOX, X.T, r"shape \(2, 60\)"),
        (BOX, X[:5], "at least 8"),
        (BOX, 1j * X, "must be real"),
    ],
)
def test_bad_points_are_named(domain, x, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jl.Plan.from_points(domain, x)


@pytest.mark.parametrize(
    ("x", "noise", "most"),
    [
        (X, 0, 1e-5),
        (np.repeat(X, 3, axis=0), 0, 1e-4),
        (np.concatenate([X, 0.3 + 1e-7 * TEST[:120]]), 0, 1e-4),
        (np.repeat(X, 3, axis=0), 0.01, 0.005),
    ],
    ids=["scattered", "repeated", "clustered", "noisy"],
)
def test_fits_on_own_points(x, noise, most):
    s = jl.fit(jl.Plan.from_points(BOX, x), smooth(x) + noise * NOISE[: len(x)])
    assert error(s) < most
    if noise:
        assert noise / 2 < s.error_estimate < 2 * noise


def grid(count, dim):
    return np.stack(np.meshgrid(*[np.linspace(0, 1, count)] * dim), -1).reshape(-1, dim)


def kinked(x):
    return np.sin(5 * x[:, 0] * x[:, 1]) + np.abs(x[:, 0] - 0.4) + x[:, -1]


FEW = np.repeat(ref.uniform(60, 4), 3, axis=0)


@pytest.mark.parametrize(
    ("x", "noise"),
    [
        (grid(6, 3), 0),
        (grid(20, 2), 0),
        (FEW, 0.01),
        (FEW * (1 - 1e-6 * ref.uniform(180, 4, seed=1)), 0),
    ],
    ids=["coarse grid", "fine grid", "replicates", "near repeats"],
)
def test_neighbours_do_not_hide_the_error_between_the_points(x, noise):
    plan = jl.Plan.from_points(jl.Box(np.zeros(x.shape[1]), 1), x)
    y = kinked(x) + noise * ref.normal(len(x))
    s = jl.fit(plan, y)
    relative = relative_error(s, kinked)
    # A thin-plate spline is a standard for such points, and it cannot swing between them. But on
    # 20 equally spaced values, polynomials are stable only up to the degree 2 sqrt(19), or 8.
    test = ref.uniform(1000, x.shape[1], seed=2)
    of_spline = RBFInterpolator(x, y, smoothing=1e-6)(test) - kinked(test)
    kink = np.abs(test[:, 0] - 0.4)
    of_polynomial = np.polynomial.Legendre.fit(test[:, 0], kink, 8)(test[:, 0]) - kink
    assert relative < 2 * max(of_spline.std(), of_polynomial.std()) / kinked(test).std()
    assert 1 / 4 < s.error_estimate / kinked(x).std() / relative < 4


def test_a_grid_resolves_a_polynomial_and_a_fixed_coordinate_is_named():
    def f(x):
        return x[:, 0] ** 2 * x[:, 1]

    x = np.column_stack([grid(4, 2), np.full(16, 0.3)])
    with pytest.warns(RuntimeWarning, match=r"vary too little in x\[2\]"):
        s = jl.fit(jl.Plan.from_points(jl.Box(np.zeros(3), 1), x), f(x))
    assert relative_error(s, f) < 1e-12 and not s.basis.degrees[:, 2].any()


PLANS = {
    "box": lambda: jl.plan(jl.Box([0, -3, 5], [1, 3, 6], [False, True, False]), 20),
    "even": lambda: jl.plan(NAMED, 20, design="even"),
    "torus": lambda: jl.plan(jl.Torus(4), 20, key=jax.random.key(1)),
    "laws": lambda: jl.plan(NAMED, 20),
    "interval": lambda: jl.plan(jl.Box(2, 3), 20),
    "circle": lambda: jl.plan(jl.Torus(1), 20),
    "one law": lambda: jl.plan(jl.Inputs([stats.gamma(2)]), 20),
    "own": lambda: jl.Plan.from_points(BOX, X),
    "own in 1-D": lambda: jl.Plan.from_points(jl.Box(0, 1), X[:, 0]),
    "format 1": lambda: jl.load(Path(__file__).parents[1] / "data" / "format1" / "plan.jaxlat"),
}


@pytest.mark.parametrize("kind", PLANS)
def test_extending_keeps_the_points_and_adds_distinct_ones(kind, tmp_path):
    plan = PLANS[kind]()
    x = plan.extended(300).points()
    np.testing.assert_array_equal(x[: plan.budget], plan.points())
    assert len(np.unique(x, axis=0)) == 300
    assert ((plan.domain.lower <= x) & (x <= plan.domain.upper)).all()
    jl.save(tmp_path / "plan", plan.extended(plan.budget + 1))
    np.testing.assert_allclose(jl.load(tmp_path / "plan").extended(300).points(), x, rtol=1e-9)
    np.testing.assert_array_equal(plan.extended(plan.budget).points(), plan.points())
    with pytest.raises(ValueError, match=f"at least the plan's {plan.budget}"):
        plan.extended(plan.budget - 1)


def test_own_points_on_the_ends_are_not_added_again():
    plan = jl.Plan.from_points(jl.Box(0, 1), np.linspace(0, 1, 9))
    assert len(np.unique(plan.extended(100).points())) == 100


def test_a_plan_may_outgrow_its_lattices():
    assert len(np.unique(jl.plan(BOX, 8).extended(40_000).points(), axis=0)) == 40_000


def test_new_points_fill_what_own_points_left_empty():
    plan = jl.Plan.from_points(BOX, X / 10).extended(160)
    assert error(jl.fit(plan, smooth(plan.points()))) < 1e-6
