"""Points and gradients with names, and points outside the domain."""

import collections
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxlat as jl
from jaxlat._core.arguments.samples import as_samples
from jaxlat._surrogate.model.samples import pack_samples

INPUTS = jl.Inputs({"a": (1, 3), "b": (1, 3)})
RUNS = pd.DataFrame(np.random.default_rng(0).uniform(1, 3, (24, 2)), columns=["b", "a"])
VALUES = (RUNS.a**3 + RUNS.b).to_numpy()


@pytest.fixture(scope="module")
def s():
    return jl.fit(jl.Plan.from_points(INPUTS, RUNS), VALUES)


def test_rows_are_matched_by_name(s):
    records = RUNS.to_records()
    for row in RUNS.iloc[0], next(RUNS.itertuples()), records[0], dict(RUNS.iloc[0]):
        assert s(row).shape == () and float(s(row)) == pytest.approx(VALUES[0])
    for rows in list(RUNS.itertuples()), RUNS.to_dict("records"), records:
        np.testing.assert_allclose(s(rows), VALUES, rtol=1e-6)
    np.testing.assert_allclose(RUNS.apply(lambda row: float(s(row)), axis=1), VALUES, rtol=1e-6)
    assert float(s(RUNS.median())) == pytest.approx(RUNS.a.median() ** 3 + RUNS.b.median())


def test_a_row_with_other_names_goes_by_position_unless_they_contradict_it(s):
    assert float(s(pd.Series({"p": 3, "q": 1}))) == pytest.approx(28)
    with pytest.raises(ValueError, match="one column named 'a'"):
        s(pd.Series({"b": 3, "q": 1}))
    with pytest.warns(RuntimeWarning, match="by position"):
        s(collections.namedtuple("Row", ["a 1", "b 1"], rename=True)(3, 1))


def test_polars_structs(s):
    frame = pytest.importorskip("polars").DataFrame(RUNS.to_dict("list"))
    np.testing.assert_allclose(s(frame.to_struct()), VALUES, rtol=1e-6)


def test_xarray(s):
    xarray = pytest.importorskip("xarray")
    array = xarray.DataArray(RUNS, dims=["run", "input"])
    for x in array, array.T, array.to_dataset("input"):
        np.testing.assert_allclose(s(x), VALUES, rtol=1e-6)
    grid = xarray.Dataset({"b": ("j", [1, 2]), "a": ("i", [2, 3])})
    for x in grid, grid.set_coords(["a", "b"]):
        np.testing.assert_allclose(s(x), [[9, 10], [28, 29]], rtol=1e-6)


def test_a_dict_broadcasts_and_is_differentiable(s):
    np.testing.assert_allclose(s({"b": [1, 2], "a": [[2], [3]]}), [[9, 10], [28, 29]], rtol=1e-6)
    assert jax.grad(s)({"b": 1.5, "a": 2.0}) == pytest.approx({"a": 12, "b": 1}, rel=1e-5)
    total = jax.grad(lambda a: s({"b": np.array([1, 2]), "a": a}).sum())(2.0)
    assert float(total) == pytest.approx(24, rel=1e-5)
    with pytest.raises(ValueError, match="do not broadcast"):
        s({"a": [1, 2], "b": [1, 2, 3]})


def test_gradients_are_matched_by_name():
    frame = pd.DataFrame({"b": 1.0, "a": 3 * RUNS.a**2})
    plan = jl.Plan.from_points(INPUTS, RUNS)
    np.testing.assert_allclose(jl.fit(plan, VALUES, gradients=frame)(RUNS), VALUES, rtol=1e-6)
    in_order = frame[["a", "b"]]
    for values, gradients in [
        (VALUES, dict(frame)),
        (VALUES, in_order.add_prefix("dy/d")),
        ({"y": VALUES}, {"y": frame}),
    ]:
        packed = pack_samples(values, gradients, len(RUNS), INPUTS, as_samples)
        np.testing.assert_array_equal(packed.gradients.reshape(-1, 2), in_order)


@pytest.mark.parametrize("convert", [np.array, jnp.array])
def test_points_well_outside_warn_once_and_are_clamped(s, convert):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        values = [float(s(convert([2.0, b]))) for b in (30.0, 40.0)]
    assert values == pytest.approx([11, 11])
    assert len(caught) == 1 and "clamps b to [1, 3]." in str(caught[0].message)
    assert float(s(convert([2.0, 3.01]))) == pytest.approx(11)  # in silence


def test_data_in_other_units_than_their_law_are_named():
    inputs = jl.Inputs({"a": (1, 3), "b": stats.norm(2, 0.5)})
    with pytest.raises(ValueError, match=r"'b'.*24 of the 24 rows.*same units"):
        jl.Plan.from_points(inputs, RUNS.assign(b=1000 * RUNS.b))
    with pytest.warns(RuntimeWarning, match="1 of the 24 rows"):
        jl.Plan.from_points(inputs, RUNS.assign(b=np.append(RUNS.b[1:], 2000)))
