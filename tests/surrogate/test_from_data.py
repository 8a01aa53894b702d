"""Inputs that are guessed from tables."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxlat as jl

RUNS = pd.DataFrame(
    {
        "length": np.linspace(10.5, 20.5, 48),
        "rate": np.geomspace(0.01, 1, 48),
        "bolts": [2, 5, 3] * 16,
        "metal": ["tin", "brass ", "brass", "zinc"] * 12,
        "coated": [True, False] * 24,
        "grade": pd.Categorical([304, 316] * 24),
    }
)
ASSUMED = (
    "Inputs(length=(10, 21), rate=(0.005, 1.0495), bolts=randint(2, 6), "
    "metal=Categories(['brass', 'tin', 'zinc']), coated=Categories([False, True]), "
    "grade=Categories([304, 316]))"
)


def test_each_kind_of_column():
    inputs = jl.Inputs.from_data(RUNS)
    assert repr(inputs) == ASSUMED
    assert jl.Plan.from_points(inputs, RUNS).points()[1, 2:].tolist() == [5, 0, 0, 1]
    assert jl.Inputs.from_data(RUNS.convert_dtypes()) == inputs
    assert repr(jl.Inputs.from_data(RUNS[["length", "bolts"]].to_numpy())) == (
        "Inputs(x0=(10, 21), x1=randint(2, 6))"
    )


@pytest.mark.parametrize(
    ("column", "reason"),
    [
        (3.5, "is always 3.5"),
        ([0.1 + 0.2, 0.3] * 24, "is always 0.3, up to rounding"),
        (np.nan, "is empty"),
        (pd.period_range("2024-01", periods=48, freq="M"), "dates"),
        (np.arange(48) + 1, "identifier"),
        ([f"run-{i}" for i in range(48)], "identifier"),
        (pd.date_range("2024-01-01", periods=48), "dates"),
        (["01/02/2024", "02/02/2024"] * 24, "dates"),
    ],
)
def test_a_column_that_is_no_input_is_left_out(column, reason):
    with pytest.warns(RuntimeWarning, match=f"'extra' is left out.*{reason}"):
        assert repr(jl.Inputs.from_data(RUNS.assign(extra=column))) == ASSUMED


def test_empty_cells_and_slips_of_case_are_reported():
    holed = RUNS.mask((RUNS.index == 7)[:, None] & np.ones(6, bool))
    with pytest.warns(RuntimeWarning, match="'metal' is empty in 1 of 48 rows, first in row 7"):
        assert repr(jl.Inputs.from_data(holed)) == ASSUMED
    with pytest.warns(RuntimeWarning, match="both 'Tin' and 'tin'"):
        jl.Inputs.from_data({"metal": ["tin", "Tin", "tin"]})
    with pytest.warns(RuntimeWarning, match="'znic' in only one row"):
        jl.Inputs.from_data({"metal": ["tin", "zinc"] * 20 + ["znic"]})


@pytest.mark.parametrize("name", ["Run", "RunID", "case_number", "sample #", "Unnamed: 0"])
def test_an_identifier_is_known_by_its_name_in_shuffled_rows(name):
    shuffled = RUNS.assign(**{name: np.arange(48)}).sample(frac=1, random_state=0)
    with pytest.warns(RuntimeWarning, match="like an identifier"):
        assert repr(jl.Inputs.from_data(shuffled)) == ASSUMED


def test_a_file_that_was_misread_is_noticed():
    numbers = RUNS[["length", "rate"]]
    with pytest.raises(ValueError, match="one column, 'length;rate'"):
        jl.Inputs.from_data(
            pd.read_csv(io.StringIO(numbers.to_csv(sep=";", decimal=",", index=False)))
        )
    with pytest.warns(RuntimeWarning, match="header=None"):
        jl.Inputs.from_data(pd.read_csv(io.StringIO(numbers.to_csv(header=False, index=False))))


def test_the_names_of_an_xarray_are_found_on_either_axis():
    numbers = RUNS[["length", "bolts"]]
    array = pytest.importorskip("xarray").DataArray(numbers, dims=["run", "input"])
    assert (
        jl.Inputs.from_data(array) == jl.Inputs.from_data(array.T) == jl.Inputs.from_data(numbers)
    )


@pytest.mark.parametrize("form", ["{}mm", "{}.5D+01", "{}°C"])
def test_many_numbers_are_no_labels_even_among_more_placeholders(form):
    numbers = [form.format(number) for number in range(10)]
    for cells in numbers * 2, numbers + ["-"] * 20:
        with pytest.raises(ValueError, match="numbers as text"):
            jl.Inputs.from_data({"size": cells})
    assert "'2B'" in repr(jl.Inputs.from_data({"grade": ["1A", "2B"] * 10}))


@pytest.mark.parametrize(
    "cells",
    ["1,5 2,5 1,5", "1_200 1_300 900", "5% 7% 5%", "12_mm 14_mm 12_mm", "#DIV/0! 1.5 2.5"],
)
def test_numbers_as_text_are_refused(cells):
    cells = [cell.replace("_", " ") for cell in cells.split()]
    table = pd.read_csv(io.StringIO("\n".join(["size", *cells])), sep=";")
    with pytest.raises(ValueError, match=f"'size' holds numbers as text.*'{cells[0]}' in row 0"):
        jl.Inputs.from_data(table)


def test_no_column_of_an_array_is_left_out():
    with pytest.raises(ValueError, match="'x1' is no input"):
        jl.Inputs.from_data([[0.5, 1], [0.7, 1]])
