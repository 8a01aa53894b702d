"""`l2_error`, and the figures of an independent NumPy version of the five methods."""

import functools
import json
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.integrate

import jaxlat as jl
from tests import reference as ref

OPTIMISED = True
KEY = jax.random.key(0)
ROWS = json.loads((Path(__file__).parents[1] / "data" / "errors.json").read_text())
kink = jl.testfunctions.kink


def problem(row):
    if "kink" in row["case"]:
        return ref.kink_space(len(row["z"])), kink
    q, alpha = (float(part.split("=")[1]) for part in row["case"].split()[1:])
    return ref.pod_space(q, alpha), functools.partial(jl.testfunctions.reciprocal, q=q)


def label(row):
    return f"{row['case']} n={row['n']}"


@pytest.mark.parametrize("row", ROWS, ids=label)
def test_reference_sets_and_cbc(row):
    space, lattice = problem(row)[0], jl.Lattice(row["n"], row["z"])
    radius = jl.bounds.reconstruction_radius(space, lattice)
    assert (2 * radius) ** -2 == pytest.approx(row["S_n"], rel=1e-3, abs=0)
    with warnings.catch_warnings(action="ignore"):
        sizes = len(jl.classical_set(space, lattice)), len(jl.reconstructing_set(space, lattice))
    assert sizes == (row["size_A"], row["size_B"])
    assert (radius / jl.bounds.reconstruction_radius(space, jl.cbc(space, row["n"]))) ** 2 < 1.1


@pytest.mark.parametrize(
    ("row", "tol"),
    [(ROWS[0], 64), (ROWS[8], 32)],
    indirect=["tol"],
    ids=["kink-float64", "reciprocal-float32"],
)
def test_reference_errors(row, tol):
    (space, f), lattice = problem(row), jl.Lattice(row["n"], row["z"])
    design, set_b = jl.subsample(KEY, lattice), jl.reconstructing_set(space, lattice)
    full, few = f(lattice.points()), f(design.points())
    models = {
        "classical": jl.fit_classical(lattice, jl.classical_set(space, lattice), full),
        "least_squares": jl.fit_least_squares(lattice, set_b, full),
        "least_squares_subsampled": jl.fit_least_squares(design, set_b, few),
        "kernel": jl.fit_kernel(space, lattice, full),
        "kernel_subsampled": jl.fit_kernel(space, design, few),
    }
    assert design.size == row["size_J"]
    for name, model in models.items():
        ratio = float(jl.l2_error(KEY, model, f).value) / row["l2"][name]
        slack = 1.5 if "subsampled" in name or (tol > 1e-6 and name == "kernel") else 1.15
        assert 1 / slack < ratio < slack, name


@pytest.mark.parametrize("h", [0, 1, 6])
def test_kink_coefficients_against_quadrature(h):
    def integrand(t):
        return 5**0.75 * 15 / (4 * 3**0.5) * (0.2 - (t - 0.5) ** 2) * np.cos(2 * np.pi * h * t)

    expected = scipy.integrate.quad(integrand, 0.5 - 5**-0.5, 0.5 + 5**-0.5)[0]
    assert float(jl.testfunctions.kink_coefficients([h])) == pytest.approx(expected, rel=1e-10)


@pytest.fixture(scope="module")
def model():
    lattice, freqs = jl.Lattice(987, [1, 610]), jl.hyperbolic_cross(ref.kink_space(), size=100)
    return jl.fit_least_squares(lattice, freqs, kink(lattice.points()))


def test_l2_error_agrees_with_parseval(model):
    exact = np.asarray(jl.testfunctions.kink_coefficients(model.freqs.to_array()))
    expected = np.sqrt(
        1 - np.sum(exact**2) + np.sum(np.abs(np.asarray(model.coefficients) - exact) ** 2)
    )
    estimate = jl.l2_error(KEY, model, kink)
    assert abs(estimate.value - expected) < 4 * estimate.standard_error < 0.02 * expected


def test_l2_error_takes_a_numpy_function(model):
    on_host = jl.l2_error(KEY, model, lambda x: np.asarray(kink(np.asarray(x))))
    ref.assert_close(on_host.value, jl.l2_error(KEY, model, kink).value, 1e-12)


def test_l2_error_names_a_bad_function(model):
    with pytest.raises(ValueError, match="one point"):
        jl.l2_error(KEY, model, lambda x: x[0] * x[1])
    with pytest.raises(ValueError, match="not finite"):
        jl.l2_error(KEY, model, lambda x: np.full(len(np.asarray(x)), np.nan))


def test_a_million_points_in_float32(float32):
    space = ref.kink_space()
    lattice = jl.cbc(space, 1048583)
    design = jl.subsample(KEY, lattice)
    model = jl.fit_least_squares(
        design, jl.reconstructing_set(space, lattice), kink(design.points())
    )
    exact = jl.testfunctions.kink_coefficients(model.freqs.to_array())
    assert np.linalg.norm(np.asarray(model.coefficients) - np.asarray(exact)) < 4e-4
    assert jl.l2_error(KEY, model, kink, shifts=2).value < 1e-3


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.ma.masked_greater(np.asarray(x)[:, 0], 0.9),
        lambda x: np.ma.masked_all(len(x)),
        lambda x: [None if p[0] > 0.9 else p[0] for p in np.asarray(x)],
    ],
    ids=["masked", "masked and traceable", "None"],
)
def test_l2_error_refuses_missing_values(model, f):
    with pytest.raises(ValueError, match="not finite|NaN"):
        jl.l2_error(KEY, model, f)


def test_l2_error_reads_objects_as_numbers_or_refuses_them(model):
    found = jl.l2_error(KEY, model, lambda x: np.asarray(kink(np.asarray(x))).astype(object))
    ref.assert_close(found.value, jl.l2_error(KEY, model, kink).value, 1e-12)
    for f in (lambda x: None, lambda x: ["1.5"] * len(x), lambda x: [object()] * len(x)):
        with pytest.raises(TypeError, match="array of numbers"):
            jl.l2_error(KEY, model, f)
    with pytest.raises(TypeError, match="must be a function"):
        jl.l2_error(KEY, model, 3)


@pytest.mark.parametrize("xp", [np, jax.numpy])
def test_l2_error_is_not_fooled_by_sizes_that_match(xp):
    freqs = jl.Frequencies.from_array([[0, 0]])
    square = jl.fit_classical(jl.Lattice(3, [1, 2]), freqs, np.ones((3, 3)))
    with pytest.raises(ValueError, match="transpose"):
        jl.l2_error(KEY, square, lambda x: xp.array([x[:, 0], x[:, 1], x[:, 0]]))
    pair = jl.fit_classical(jl.Lattice(2, [1, 1]), freqs, np.ones(2))
    with pytest.raises(ValueError, match="one point"):
        jl.l2_error(KEY, pair, lambda x: xp.asarray(x).sum(axis=0))
