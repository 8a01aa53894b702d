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
        (np.nan, "is empty"),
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
    with pytest.warns(RuntimeWarning, match="'metal' is empty in 1 rows, first row 7"):
        assert repr(jl.Inputs.from_data(holed)) == ASSUMED
    with pytest.warns(RuntimeWarning, match="both 'Tin' and 'tin'"):
        jl.Inputs.from_data({"metal": ["tin", "Tin", "tin"]})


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
