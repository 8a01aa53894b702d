"""The NumPy and the JAX forms of the terms' values, against their definitions."""

import jax
import numpy as np
import pytest
from numpy.polynomial import chebyshev

import jaxlat as jl
from jaxlat._core.tracing.modes import compiled
from jaxlat._surrogate.basis import evaluation, matrix, univariate
from jaxlat._surrogate.basis.basis import basis_record
from jaxlat._surrogate.basis.tiled import HostTiled, JaxTiled
from jaxlat._surrogate.domain.chart import chart_of

DEGREES = np.array([0, 1, 2, 7, 30, 127, 128, 500])[:, None]
COORDINATES = np.array([0, 1, 0, 1, 1, 0, 1, 0])
U = np.array([np.linspace(-1, 1, 9), np.linspace(0.9, -0.7, 9)])


def assert_close(found, expected, tolerance=1e-10):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def test_both_forms_of_chebyshev_polynomials_match_numpy():
    polynomials = [chebyshev.Chebyshev.basis(degree) for degree in DEGREES[:, 0]]
    rows = list(zip(polynomials, U[COORDINATES], strict=True))
    expected = np.array([polynomial(u) for polynomial, u in rows])
    doubling = jax.jit(univariate.chebyshev_by_doubling, static_argnums=3)
    assert_close(doubling(DEGREES, COORDINATES, U, 9), expected)
    assert_close(univariate.chebyshev_by_recurrence(DEGREES, COORDINATES, U), expected)

    stepped = univariate.chebyshev_by_recurrence(DEGREES, COORDINATES, U + 1e-100j)
    derivatives = np.array([polynomial.deriv()(u) for polynomial, u in rows])
    assert_close(stepped.imag * 1e100, derivatives)


def test_both_forms_of_waves_match_sines_and_cosines():
    sines = np.array([0, 1, 0, 1, 0, 0, 1, 1])[:, None]
    angles = 2 * np.pi * DEGREES * U[COORDINATES]
    expected = np.where(sines, np.sin(angles), np.cos(angles))
    assert_close(univariate.waves_in_numpy(DEGREES, COORDINATES, sines, U), expected)
    assert_close(jax.jit(univariate.waves_in_jax)(DEGREES, COORDINATES, sines, U), expected)


def test_both_forms_of_products_match_the_definition():
    random = np.random.default_rng(0)
    table = random.normal(size=(6, 5000))  # so wide that the host takes 8 terms at a time
    table[0] = 1
    indices = random.integers(0, 6, (3, 20))
    indices[1:, :8] = 0
    expected = table[indices].prod(axis=0)
    assert_close(evaluation.products_in_cache(table, indices), expected, 1e-15)
    assert_close(jax.jit(evaluation.products_by_slot)(table, indices), expected, 1e-15)


@pytest.mark.parametrize(
    ("dim", "size", "is_halved"), [(1, 1, False), (2, 20, False), (6, 3000, True)]
)
def test_halves_multiply_out_to_the_terms(dim, size, is_halved):
    terms = basis_record(jl.basis(jl.Box(np.zeros(dim), 1), size)).terms
    table = np.random.default_rng(0).normal(size=(len(terms.unwarped.factors), 3))
    table[0] = 1
    assert (terms.halves.pairs is not None) == is_halved
    assert_close(terms.halves.evaluate(table), table[terms.unwarped.factor_indices].prod(axis=0))


@pytest.mark.parametrize("block_count", [1, 3], ids=["values", "gradients"])
def test_every_form_of_the_design_matrix_matches_the_definition(block_count):
    random = np.random.default_rng(1)
    point_count = 1100  # two tiles, of which JAX pads the last
    basis = jl.basis(jl.Box([-1, -1], [1, 1]), 12)
    chart = chart_of(basis.domain)
    indexed = basis_record(basis).terms.unwarped
    u = random.uniform(-1, 1, (2, point_count))
    weights = random.uniform(0, 1, (block_count, point_count))

    def entries(degrees, block):
        result = weights[block] * np.sqrt(2) ** np.count_nonzero(degrees)
        for j, degree in enumerate(degrees):
            polynomial = chebyshev.Chebyshev.basis(degree)
            result = result * (polynomial.deriv() if block == 1 + j else polynomial)(u[j])
        return result

    dense = np.block([[entries(h, block) for block in range(block_count)] for h in basis.degrees])
    y = random.normal(size=(dense.shape[1], 2))
    coefficients = random.normal(size=(len(basis), 2))

    def multiply(design):
        return design.analyse(y), design.synthesise(coefficients), design.gram()

    @compiled()
    def multiply_in_jax(u, weights, indexed):
        observations = matrix.Observations(chart, u, weights)
        assert isinstance(observations.tiled(indexed), JaxTiled)
        few_terms_at_once = JaxTiled(observations, indexed, entries_at_once=2048)
        return [multiply(observations.stored(indexed)), multiply(few_terms_at_once)]

    observations = matrix.Observations(chart, u, weights)
    tiled = observations.tiled(indexed)
    assert isinstance(tiled, HostTiled)
    on_host = [multiply(observations.stored(indexed)), multiply(tiled)]
    lower_gram = np.tril(dense @ dense.T)
    for analysed, synthesised, gram in on_host + multiply_in_jax(u, weights, indexed):
        assert_close(analysed, dense @ y)
        assert_close(synthesised, dense.T @ coefficients)
        assert_close(np.tril(gram), lower_gram)
    assert_close(np.tril(tiled.gram(first=4), k=4), lower_gram[4:])
