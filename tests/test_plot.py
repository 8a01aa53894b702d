import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxlat as jl
from tests import reference as ref
from tests.surrogate import warped
from tests.surrogate.dense import MIXED


def test_pictures_show_the_data():
    figure, axes = plt.subplots(1, 3)
    design = jl.Subsample(jl.Lattice(13, [1, 5, 3]), [2, 7])
    background, chosen = jl.plot.design(design, (2, 0), ax=axes[0]).collections
    assert len(background.get_offsets()) == 13
    ref.assert_close(chosen.get_offsets(), ref.design_points(design)[:, [2, 0]], 1e-14)
    jl.plot.frequencies(jl.Frequencies.from_array([[1], [-4]]), ax=axes[1])
    np.testing.assert_array_equal(axes[1].collections[0].get_offsets(), [[1, 0], [-4, 0]])
    lines = jl.plot.weights(ref.FAMILIES["spod"](), ax=axes[2]).lines
    assert lines[1].get_ydata().tolist() == [0.1, 0.3, 0.02]
    plt.close(figure)


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    plt.close(figure)


@pytest.fixture(scope="module")
def tree():
    def f(x):
        return {"y": x[:, 0] * x[:, 1] ** 2, "path": x[:, 2:] * np.arange(1.0, 31)}

    return jl.approximate(f, jl.Inputs({"a": stats.norm(1, 2), "b": (0, 1), "c": (2, 4)}), 48)


def texts(items):
    return [item.get_text() for item in items]


def test_sobol_bars_are_the_indices_by_name(tree, ax):
    first, total = jl.plot.sobol(tree, "y", ax=ax, top=2).containers
    parts = np.array([4 / 9, 4 / 45, 16 / 45]) / (8 / 9)
    assert texts(ax.get_yticklabels()) == ["a", "b"] and "2 of 3" in ax.get_ylabel()
    np.testing.assert_allclose(first.datavalues, parts[:2], atol=1e-6)
    np.testing.assert_allclose(total.datavalues, parts[:2] + parts[2], atol=1e-6)


def test_several_outputs_get_a_map(tree, ax):
    image = jl.plot.sobol(tree, ax=ax).images[0].get_array()
    assert texts(ax.get_yticklabels()) == ["c", "a", "b"]
    assert texts(ax.get_xticklabels())[:: len(ax.get_xticks()) - 1] == ["['path'][0]", "['y']"]
    np.testing.assert_allclose(image.T, [[1, 0, 0]] * 30 + [[0, 0.9, 0.5]], atol=1e-6)


def test_effects_are_conditional_means(tree, ax):
    a, b, c = jl.plot.effects(tree, "y", ax=ax).lines
    assert texts(ax.get_legend().get_texts()) == ["a: -4.152 to 6.152", "b: 0 to 1", "c: 2 to 4"]
    np.testing.assert_allclose(a.get_ydata(), stats.norm(0, 2).ppf(a.get_xdata()) / 3, atol=1e-6)
    np.testing.assert_allclose(b.get_ydata(), b.get_xdata() ** 2 - 1 / 3, atol=1e-6)
    np.testing.assert_allclose(c.get_ydata(), 0, atol=1e-6)
    x, y = jl.plot.effects(tree, ("path", 4), inputs="c", ax=ax).lines[-1].get_data()
    np.testing.assert_allclose(y, 5 * (x - 3), atol=1e-6)
    assert (ax.get_xlabel(), ax.get_title()) == ("c", "output ['path'][4]")


def test_many_periodic_coordinates(ax):
    def f(x):
        return 3 * np.sin(2 * np.pi * x[:, 37]) + np.cos(4 * np.pi * x[:, 5]) + 7

    s = jl.approximate(f, jl.Torus(40), 128)
    assert texts(jl.plot.sobol(s, ax=ax).get_yticklabels())[:2] == ["x[37]", "x[5]"]
    assert len(ax.get_yticks()) == 20
    ax.clear()
    x, y = jl.plot.effects(s, ax=ax).lines[0].get_data()
    np.testing.assert_allclose(y, 3 * np.sin(2 * np.pi * x), atol=1e-6)
    ax.clear()
    sizes, prior = (line.get_ydata() for line in jl.plot.spectrum(s, top=2, ax=ax).lines[:2])
    np.testing.assert_allclose(np.sort(sizes)[-2:], np.array([1, 3]) / 2**0.5, atol=1e-6)
    assert (np.diff(prior) <= 0).all() and prior @ prior == pytest.approx(5)
    assert texts(ax.get_legend().get_texts())[3:] == ["sin(x[37])", "cos(2 x[5])"]


def test_the_spectrum_names_terms_and_takes_a_constant(tree, ax):
    assert "a · b²" in texts(jl.plot.spectrum(tree, "y", ax=ax).get_legend().get_texts())
    constant = jl.approximate(lambda x: np.ones(len(x)), jl.Box(0, 1), 8)
    for draw in (jl.plot.spectrum, jl.plot.effects, jl.plot.sobol):
        ax.clear()
        draw(constant, ax=ax).figure.canvas.draw()
    assert ax.containers[1].datavalues.tolist() == [0]


def test_unknown_outputs_and_inputs_are_named(tree, ax):
    for output in ("z", ("path", 30), ("y", 0)):
        with pytest.raises(ValueError, match=r"no output.*'path': \(30,\)"):
            jl.plot.spectrum(tree, output, ax=ax)
    with pytest.raises(ValueError, match="no input 'd'"):
        jl.plot.effects(tree, inputs=["a", "d"], ax=ax)
    with pytest.raises(TypeError, match="must be a Surrogate"):
        jl.plot.sobol(tree.sobol(), ax=ax)


def test_effects_on_bent_ranges(ax):
    s = jl.approximate(lambda x: np.log(x[:, 0]) + x[:, 1] / x[:, 0], jl.Box([0.01, 0], 1), 64)
    assert s.basis._terms.input_warp is not None
    x, y = jl.plot.effects(s, inputs=1, ax=ax).lines[0].get_data()
    nodes, weights = np.polynomial.legendre.leggauss(100)
    grid = np.stack(np.meshgrid(0.505 + 0.495 * nodes, x), axis=-1)
    np.testing.assert_allclose(y, np.asarray(s(grid)) @ weights / 2 - s.mean(), atol=1e-7)


BASIS = jl.basis(MIXED, 24)
PARTS = warped.draw(BASIS, 4)


@pytest.mark.parametrize(("parts", "atol"), [(PARTS[:2], 1e-8), (PARTS, 1e-3)])
def test_effects_go_through_the_outputs_own_warps(parts, atol, ax):
    s = warped.build(BASIS, *parts)
    x, y = jl.plot.effects(s, 1, inputs=0, ax=ax).lines[0].get_data()
    grid, weights = warped.gauss_grid(MIXED)
    own = [part[..., 1] for part in parts]
    mean = np.einsum("i,j,k->ijk", *weights).ravel() @ warped.values(BASIS, grid, *own)
    plane = grid[: len(weights[0]) ** 2].copy()
    for i in 0, 70, 200:
        plane[:, 0] = x[i]
        conditional = np.outer(*weights[1:]).ravel() @ warped.values(BASIS, plane, *own)
        assert y[i] == pytest.approx(conditional - mean, abs=atol)


def test_the_spectrum_of_warped_values_has_no_error_in_other_units(ax):
    s = warped.build(BASIS, *PARTS)
    for output, has_error in (0, False), (3, True):
        ax.clear()
        labels = texts(jl.plot.spectrum(s, output, ax=ax).get_legend().get_texts())
        assert ("error estimate" in labels) == ("prior" in labels) == has_error


def test_the_weights_of_outputs_and_of_a_stack(ax):
    basis = warped.build(BASIS, *PARTS).basis
    stack = jax.tree.map(lambda leaf: np.moveaxis(np.asarray(leaf), -1, 0), basis)
    weights, quartiles = map(np.asarray, jax.tree.leaves(basis.by_input()))
    order = np.argsort(-np.median(weights, axis=1))
    for batch in basis, stack:
        ax.clear()
        dots, medians = jl.plot.weights(batch, ax=ax).lines
        assert texts(ax.get_yticklabels()) == [f"x[{j}]" for j in order]
        np.testing.assert_allclose(dots.get_xdata(), weights[order].ravel())
        np.testing.assert_allclose(medians.get_xdata(), np.median(weights, axis=1)[order])
        middles = ax.figure.axes[-1].lines[1].get_xdata().reshape(3, 4)[np.argsort(order)]
        np.testing.assert_allclose(middles[0], (quartiles[1, 0] + 2) / 3)
        assert np.isnan(middles[1]).all()  # a period has no warp
    ax.clear()
    assert "2 of 3" in jl.plot.weights(BASIS, top=2, ax=ax).get_ylabel()
    assert len(ax.figure.axes) == 3  # a basis without warps adds no panel
