"""Categories and discrete laws, against sums over their values."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxlat as jl
from tests.sampling.tools import Watched, unfitted  # noqa: F401

METALS = ["steel", "brass", "tin", "zinc"]
CHANCES = np.array([0.4, 0.3, 0.2, 0.1])
STRENGTH = np.array([5.0, 1.0, 7.0, 2.0])
MARGINALS = {
    "metal": jl.Categories(METALS, probabilities=CHANCES),
    "bolts": stats.binom(4, 0.5),
    "t": (0, 1),
}
INPUTS = jl.Inputs(MARGINALS)


def load(x):
    return STRENGTH[x[:, 0].astype(int)] * x[:, 2] + x[:, 1] ** 2


@pytest.fixture(scope="module")
def s():
    return jl.approximate(load, INPUTS, 64)


def test_statistics_are_sums_over_the_values(s):
    mean = CHANCES @ STRENGTH
    variance = CHANCES @ (STRENGTH - mean) ** 2
    bolts = stats.binom(4, 0.5).moment(4) - 25
    parts = np.array([variance / 4, bolts, mean**2 / 12, variance / 12])
    np.testing.assert_allclose([s.mean(), s.variance()], [mean / 2 + 5, parts.sum()], rtol=1e-5)
    np.testing.assert_allclose(s.sobol().first, parts[:3] / parts.sum(), atol=1e-5)


@pytest.mark.parametrize(
    "law",
    [
        stats.poisson(3),
        stats.bernoulli(0.2),
        stats.randint(-500, 500),
        stats.rv_discrete(values=([0.1, 0.25, 7], [0.5, 0.3, 0.2])),
    ],
)
def test_plans_have_only_possible_values_and_moments_are_exact(law):
    plan = jl.plan(jl.Inputs([law, (0, 1)]), 24, design="even").extended(40)
    x = plan.points()
    assert (law.pmf(x[:, 0]) > 0).all()
    s = jl.fit(plan, x.sum(axis=1))
    np.testing.assert_allclose(
        [s.mean(), s.variance()], [law.mean() + 1 / 2, law.var() + 1 / 12], atol=1e-6, rtol=1e-6
    )


def test_booleans_alone_make_a_domain():
    inputs = jl.Inputs({name: jl.Categories([False, True]) for name in "abc"})
    s = jl.approximate(lambda x: x[:, 0] * x[:, 1] + 2 * x[:, 2], inputs, 64)
    assert float(s({"a": True, "b": True, "c": False})) == pytest.approx(1, abs=1e-4)
    assert float(s.mean()) == pytest.approx(1.25, abs=1e-4)


def test_the_order_of_the_labels_changes_no_fit():
    random = np.random.default_rng(0)
    which = random.integers(4, size=60)
    runs = pd.DataFrame({"metal": np.array(METALS)[which], "t": random.random(60)})
    values = np.sin(STRENGTH[which] * runs.t / 2) + 0.02 * random.normal(size=60)
    found = []
    for labels in METALS, METALS[::-1]:
        plan = jl.Plan.from_points(jl.Inputs({"metal": jl.Categories(labels), "t": (0, 1)}), runs)
        s = jl.fit(plan, values)
        found.append([s.mean(), s.variance(), *s(runs)])
    np.testing.assert_allclose(*found, atol=1e-7)


def test_a_basis_has_all_contrasts_of_a_term_with_one_variance():
    basis = jl.basis(INPUTS, 60)
    degrees = basis.degrees
    assert len(np.unique(degrees, axis=0)) == len(basis) <= 60 and degrees[:, 1].max() <= 4
    for prior in basis, basis.weighted(jl.Korobov(2, jl.ProductWeights([1, 0.5, 0.3]))):
        variances = np.asarray(prior.variances)
        by_contrast = [np.sort(variances[degrees[:, 0] == number]) for number in (1, 2, 3)]
        np.testing.assert_array_equal(by_contrast[1:], by_contrast[:2])


def test_labels_in_columns_and_indices_in_arrays(s):
    for x in {"metal": "tin ", "bolts": 2, "t": 0.5}, ["tin", 2, 0.5], np.array([2, 2, 0.5]):
        assert float(s(x)) == pytest.approx(7.5, rel=1e-4)
    slope = jax.grad(lambda t: s({"metal": "tin", "bolts": 2, "t": t}))(0.5)
    assert float(slope) == pytest.approx(7, rel=1e-4)
    with pytest.raises(ValueError, match="'metal' has the unknown label 'gold' in row 1"):
        s(pd.DataFrame({"metal": ["tin", "gold"], "bolts": 2, "t": 0.5}))
    with pytest.raises(ValueError, match="has 1.5 in row 0, which is not the index"):
        s([[1.5, 2, 0.5]])
    with pytest.raises(ValueError, match="2.5 in row 0.*never takes"):
        jl.Plan.from_points(INPUTS, np.tile([1, 2.5, 0.5], (8, 1)))


def test_derivatives_by_discrete_inputs_are_ignored():
    plan = jl.plan(INPUTS, 48)
    x = plan.points()
    slopes = STRENGTH[x[:, 0].astype(int)]
    others = jl.plan(INPUTS, 64).points()
    for gradients in np.column_stack([np.tile([9, np.nan], (48, 1)), slopes]), {"t": slopes}:
        s = jl.fit(plan, load(x), gradients=gradients)
        np.testing.assert_allclose(s(others), load(others), atol=1e-3)


def test_booleans_and_rounded_numbers_are_labels():
    inputs = jl.Inputs({"on": jl.Categories([True, False]), "gap": jl.Categories([0.7, 0.1])})
    columns = {"gap": np.full(8, 0.1, np.float32), "on": True}
    for x in columns, [[True, 0.1]] * 8:
        assert jl.Plan.from_points(inputs, x).points().tolist() == [[0, 1]] * 8
    metals = jl.Plan.from_points(jl.Inputs([MARGINALS["metal"]]), METALS * 2)
    assert metals.points().ravel().tolist() == [0, 1, 2, 3] * 2
    with pytest.raises(ValueError, match="'on' is empty in row 1"):
        jl.Plan.from_points(inputs, columns | {"on": [True, None] * 4})
    answers = jl.Inputs({"on": jl.Categories(["yes", "no"])})
    with pytest.raises(ValueError, match="unknown label True in row 0"):
        jl.Plan.from_points(answers, pd.DataFrame({"on": [True, False] * 4}))


@pytest.mark.parametrize(
    "marginals", [[stats.randint(0, 12)], [MARGINALS["metal"], stats.binom(2, 0.5)]]
)
def test_no_point_repeats_while_another_is_unused(marginals):
    inputs = jl.Inputs(marginals)

    def count_visits(plan):
        return np.unique(plan.points(), axis=0, return_counts=True)[1].tolist()

    assert count_visits(jl.plan(inputs, 24, design="even")) == [2] * 12
    start = jl.plan(inputs, 8)
    budget = 8 + 12 - len(count_visits(start))
    for guide in None, jl.fit(start, start.points().sum(axis=1)):
        assert len(count_visits(start.extended(budget, guide=guide))) == 12


def test_save_and_load(s, tmp_path):
    jl.save(tmp_path / "s", s)
    loaded = jl.load(tmp_path / "s")
    assert loaded.domain == INPUTS
    assert loaded(["zinc", 1, 0.5]) == s(["zinc", 1, 0.5])


@pytest.mark.usefixtures("unfitted")
def test_a_checkpoint_knows_its_labels_and_a_narrow_f_gets_whole_values(tmp_path):
    f = Watched(lambda x: load(x).astype(np.float32))
    for budget in 16, 40:
        jl.approximate(f, INPUTS, budget, checkpoint=tmp_path / "log")
    assert len(f.points) == 40 and not (np.array(f.points)[:, :2] % 1).any()
    for metal in jl.Categories(METALS), jl.Categories(METALS[::-1], probabilities=CHANCES), (0, 3):
        other = jl.Inputs(MARGINALS | {"metal": metal})
        with pytest.raises(ValueError, match="differs in coordinate 0"):
            jl.approximate(f, other, 40, checkpoint=tmp_path / "log")


def test_plots_show_the_labels(s):
    from matplotlib.figure import Figure

    ax = jl.plot.effects(s, inputs="metal", ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == METALS
    effects = (STRENGTH - CHANCES @ STRENGTH) / 2
    np.testing.assert_allclose(ax.lines[0].get_ydata(), effects, atol=1e-4)
    legend = jl.plot.effects(s, ax=Figure().subplots()).get_legend()
    assert "metal: steel, brass, tin, zinc" in [text.get_text() for text in legend.get_texts()]
    legend = jl.plot.spectrum(s, top=20, ax=Figure().subplots()).get_legend()
    assert "metal (contrast 2)" in [text.get_text() for text in legend.get_texts()]


@pytest.mark.parametrize(
    ("labels", "probabilities", "message"),
    [
        ("ab", None, "must be a list"),
        (["a"], None, "from 2 to 64"),
        (["a", "a "], None, "distinct"),
        (["a", None], None, "a label must be"),
        (["a", "b"], [0.5, 0.6], "add up to 1"),
    ],
)
def test_bad_categories_are_refused(labels, probabilities, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jl.Categories(labels, probabilities=probabilities)
