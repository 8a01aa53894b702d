"""Values as people hand them over."""

from decimal import Decimal
from fractions import Fraction

import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest

import jaxlat as jl
from jaxlat._core.arguments.checks import as_host_array
from jaxlat._core.arguments.samples import as_samples

NAN, masked_equal = np.nan, np.ma.masked_equal
CONVERSIONS = [
    (masked_equal([1, -9], -9), [1, NAN]),
    (masked_equal([1j, -9], -9), [1j, NAN]),
    (np.ma.array([True, False], mask=[0, 1]), [1, NAN]),
    (np.ma.array([1, "failed"], object, mask=[0, 1]), [1, NAN]),
    (np.ma.array([1.0, 2.0]), [1, 2]),
    ([masked_equal([1, -9], -9), np.array([3, 4])], [[1, NAN], [3, 4]]),
    ([[(masked_equal([-9, 2], -9),)]], [[[[NAN, 2]]]]),
    ([1.5, np.ma.masked, None, pd.NA, pd.NaT, np.datetime64("NaT", "s")], [1.5] + [NAN] * 5),
    ([None, [1, 2], NAN, np.ma.masked], [[NAN, NAN], [1, 2], [NAN, NAN], [NAN, NAN]]),
    ([[None, None], np.eye(2)], [[[NAN, NAN]] * 2, [[1, 0], [0, 1]]]),
    ([None, None], [NAN, NAN]),
    ([None, 2j], [NAN, 2j]),
    (np.array([[0.5, True], [None, 2]], object), [[0.5, 1], [NAN, 2]]),
    ([Decimal("0.1"), Fraction(1, 3), Decimal("sNaN"), 10**30], [0.1, 1 / 3, NAN, 1e30]),
    ([mpmath.mpf(2), mpmath.mpc(0, 1)], [2, 1j]),
    (pd.Series([1, None], dtype="Int64"), [1, NAN]),
    (pd.array([True, None], dtype="boolean"), [1, NAN]),
    (pd.Series([np.ones(2), None], index=[7, 3]), [[1, 1], [NAN, NAN]]),
    (pd.DataFrame({"a": [0.5, 1.5], "b": [True, False]}), [[0.5, 1], [1.5, 0]]),
    (pd.DataFrame({"a": pd.array([None, 2], "Float64"), "b": [3, 4]}), [[NAN, 3], [2, 4]]),
    ([jnp.ones(2, jnp.bfloat16), None], [[1, 1], [NAN, NAN]]),
    (range(2), [0, 1]),
]


@pytest.mark.parametrize(("value", "expected"), CONVERSIONS)
def test_conversion(value, expected):
    found = as_samples(value, "values")
    assert type(found) is np.ndarray
    np.testing.assert_array_equal(found, np.array(expected) * 1.0, strict=True)


@pytest.mark.parametrize(
    ("value", "error", "message"),
    [
        ([1.0, "2.5"], TypeError, "not the text '2.5'"),
        (pd.DataFrame({"a": [1.0], "b": ["ok"]}), TypeError, "not the text 'ok'"),
        ([{"a": 1}], TypeError, "not dict"),
        ((x for x in [1]), TypeError, "not generator"),
        (np.array(["2020-01-01"], "datetime64[ns]"), TypeError, "not datetime64"),
        ([[1, 2], None, [3]], ValueError, r"row 0 has shape \(2,\) and row 2 has \(1,\)"),
        ([[1, 2], 3], ValueError, "differ in length"),
        ([[1, 2], []], ValueError, "differ in length"),
        ([10**400], ValueError, "range of float64"),
    ],
)
def test_refusal(value, error, message):
    with pytest.raises(error, match=f"values .*{message}"):
        as_samples(value, "values")


def test_other_arguments_keep_their_dtype():
    assert as_host_array(np.array([2**60 + 1, 1], object), "z").tolist() == [2**60 + 1, 1]
    assert as_host_array(masked_equal(np.float32([1, 2]), 2), "x").dtype == np.float32
    assert as_host_array([np.float32([1]), np.float32([2])], "x").dtype == np.float32


def test_the_papers_fits_take_objects_and_refuse_missing_entries():
    lattice, freqs = jl.Lattice(5, [1]), jl.Frequencies.from_array([[0]])
    space = jl.Korobov(1, jl.ProductWeights([1.0]))
    halves = np.array([Fraction(k, 2) for k in range(5)])
    assert float(jl.fit_classical(lattice, freqs, halves)([0.3])) == pytest.approx(1)
    for values in (masked_equal([1, 2, -9, 4, 5], -9), [1, 2, None, 4, 5]):
        for call in (
            lambda y: jl.fit_classical(lattice, freqs, y),
            lambda y: jl.fit_least_squares(lattice, freqs, y),
            lambda y: jl.fit_kernel(space, lattice, y),
            lambda y: jl.loo_loss(space, lattice, y),
        ):
            with pytest.raises(ValueError, match="1 NaN"):
                call(values)
        with pytest.raises(ValueError, match="finite"):
            jl.ProductWeights(values)
        with pytest.raises(ValueError, match="finite"):
            jl.Box(values, 10)
        with pytest.raises(ValueError, match="must hold integers"):
            jl.Lattice(7, values)
