"""Bent ranges, scales for the values, and the interpolation that undoes a scale."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxlat as jl
from jaxlat._surrogate.basis import input_warp as input_warp
from jaxlat._surrogate.basis.evaluation import index_terms
from jaxlat._surrogate.basis.interpolation import build_interpolation
from jaxlat._surrogate.basis.matrix import Observations
from jaxlat._surrogate.basis.output_warp import OutputWarp, unwarp_values, warp_values
from jaxlat._surrogate.basis.ranks import downward_closure, from_ranks, rank_table
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.domain.density import place_probes
from tests import reference as ref

U = np.linspace(-1, 1, 41)
BENDS = [(0.0, 0.0), (1.2, 0.8), (-0.7, -2.0), (6.0, -6.0), (-6.0, 6.0)]


@pytest.mark.parametrize("bend", BENDS)
def test_a_bend_is_an_increasing_map_of_the_interval(bend):
    v = input_warp.warp_inputs(U, *bend)
    assert (np.diff(v) > 0).all()
    np.testing.assert_allclose(v[[0, -1]], [-1, 1], atol=1e-10)
    np.testing.assert_allclose(input_warp.unwarp_inputs(v, *bend), U, atol=1e-8)


@pytest.mark.parametrize("ends", [(0.01, 30.0), (-5.0, -0.5)])
def test_the_logarithm_is_a_bend(ends):
    x = np.log(np.abs(np.interp(U, [-1, 1], ends)))
    found = input_warp.warp_inputs(U, *input_warp.logarithmic(*np.array(ends)))
    np.testing.assert_allclose(found, 2 * (x - x[0]) / (x[-1] - x[0]) - 1, atol=1e-12)


@pytest.mark.parametrize("bend", BENDS)
def test_the_orthonormal_table_gives_the_moments_under_the_uniform_law(bend):
    u, weights = np.polynomial.legendre.leggauss(1200)
    values = np.polynomial.chebyshev.chebvander(input_warp.warp_inputs(u, *bend), 6) * [
        1,
        *[2**0.5] * 6,
    ]
    table = input_warp.orthonormal_table(6, *bend)
    np.testing.assert_allclose(
        table @ table.T, (values.T * weights / 2) @ values, atol=1e-5 if abs(bend[0]) > 5 else 1e-12
    )


def test_a_logarithmic_scale_keeps_the_digits_of_small_values():
    y = np.geomspace(1e-20, 3, 30)
    scale = OutputWarp(y[0], y[-1], *input_warp.logarithmic(y[0], y[-1]))
    z, slopes, valid = warp_values(y[None, :, None], np.ones((1, 30), bool), scale)
    np.testing.assert_allclose(z[0, :, 0], np.linspace(-1, 1, 30), atol=1e-12)
    np.testing.assert_allclose(slopes[:, 0], 2 / y / np.log(y[-1] / y[0]), rtol=1e-10)
    np.testing.assert_allclose(y[0] + unwarp_values(z[0, :, 0], scale), y, rtol=1e-12, atol=1e-24)
    assert valid and not warp_values(-y[None, :, None], np.ones((1, 30), bool), scale).valid


@pytest.mark.parametrize(("skew", "stretch"), [(0.0, 0.0), (1.2, -0.8), (-0.7, -2.0)])
def test_an_output_warp_is_the_input_warp_of_its_range(skew, stretch):
    warp = OutputWarp.from_array(np.array([2.0, 8.0, skew, stretch]))
    warped = warp_values(5 + 3 * U[None, :, None], np.ones((1, len(U)), bool), warp)
    expected = input_warp.warp_inputs(U, skew, stretch)
    np.testing.assert_allclose(warped.right_sides[0, :, 0], expected, atol=1e-12)


def test_the_closure_is_that_of_brute_force():
    chart = chart_of(jl.Box([0] * 3, 1, periodic=[False, True, False]))
    ranks = np.array([[1, 0, 2], [0, 4, 0], [3, 2, 1], [5, 5, 5]])

    def below(rows):
        return {r for row in rows for r in itertools.product(*(range(n + 1) for n in row))}

    for size, count in (500, 4), (100, 3), (12, 2):
        found = downward_closure(chart, from_ranks(chart, ranks), size)
        assert sorted(map(tuple, rank_table(chart, found))) == sorted(below(ranks[:count]))


@pytest.mark.parametrize(
    "domain",
    [
        jl.Box([0] * 3, 1, periodic=[False, True, False]),
        jl.Inputs([stats.gamma(3), (0, 1), stats.norm()]),
    ],
    ids=repr,
)
def test_the_square_of_a_sum_of_terms_is_interpolated_exactly(domain):
    chart = chart_of(domain)
    terms = downward_closure(chart, from_ranks(chart, np.array([[4, 8, 4]])), 1000)
    inner = (rank_table(chart, terms) <= [2, 4, 2]).all(axis=1)
    coefficients = (ref.normal(len(terms)) * inner)[:, None]
    nodes = build_interpolation(chart, terms)
    squared = nodes.coefficients(nodes.values(coefficients) ** 2)
    matrix = Observations(chart, place_probes(chart), np.ones((1, 256))).stored(index_terms(terms))
    ref.assert_close(matrix.synthesise(squared), matrix.synthesise(coefficients) ** 2, 1e-9)
    on_device = jax.jit(lambda nodes, c: nodes.values(c))(nodes, coefficients)
    ref.assert_close(on_device, nodes.values(coefficients), 1e-12)


BOX = jl.Box([0.2, 1.0, 0.0], [4.0, 3.0, 1.0])
PLAN = jl.plan(BOX, 48, design="even")
X, TEST = PLAN.points(), BOX.lower + (BOX.upper - BOX.lower) * ref.uniform(200, 3)


def f(x, power=-1.5):
    return x[:, 0] ** power * x[:, 1] ** 0.5 * jnp.exp(x[:, 2])


@pytest.fixture(scope="module")
def s():
    s = jl.fit(PLAN, f(X))
    assert s.basis._output_warp is not None and s.basis._terms.input_warp is not None
    return s


@jax.jit
def refit(basis, values):
    return jl.fit_surrogate(PLAN, basis, values)


def error(s, values):
    return float(jnp.sqrt(jnp.mean((s(TEST) - values) ** 2)) / values.std())


def moments(power):
    """The means of each factor of f and of its square."""

    def mean(p, low, high):
        return (high ** (p + 1) - low ** (p + 1)) / (p + 1) / (high - low)

    return [
        jnp.stack([mean(k * power, 0.2, 4), mean(k / 2, 1, 3), np.expm1(k) / k]) for k in (1, 2)
    ]


def test_statistics_are_those_of_the_closed_form(s):
    first, second = moments(-1.5)
    variance = second.prod() - first.prod() ** 2
    assert error(s, f(TEST)) < 1e-6
    ref.assert_close([s.mean(), s.variance()], [first.prod(), variance], 1e-6)
    ref.assert_close(s.sobol().first, (second / first**2 - 1) * first.prod() ** 2 / variance, 1e-6)
    ref.assert_close(s.sobol().total, (1 - first**2 / second) * second.prod() / variance, 1e-6)


def test_a_refit_reproduces_the_fit(s):
    again = refit(s.basis, f(X))
    ref.assert_close(again.coefficients, s.coefficients, 1e-9)
    assert float(again.error_estimate) == pytest.approx(float(s.error_estimate), rel=0.2, abs=1e-13)


@pytest.mark.parametrize(
    ("other", "most"),
    [
        (lambda x: 1e3 * f(x, -1.2), 1e-5),  # the same scale
        (lambda x: f(x) - 100, 1e-5),  # the scale has moved
        (lambda x: jnp.log(f(x)), 1e-5),  # no scale
        (lambda x: f(x).at[3].set(jnp.nan if len(x) == 48 else f(x)[3]), 1e-5),
    ],
)
def test_a_refit_of_other_values_finds_its_way(s, other, most):
    again = refit(s.basis, other(X))
    assert again.info.converged and error(again, other(TEST)) < most


def test_a_refit_owns_up_to_values_that_break_the_scale_s_structure(s):
    def other(x):
        return f(x) + x[:, 1] * x[:, 2]

    again = refit(s.basis, other(X))
    assert error(again, other(TEST)) < min(0.2, 3 * again.error_estimate / other(TEST).std())


def test_a_refit_of_a_constant(s):
    again = refit(s.basis, jnp.full(48, 2.0))
    assert again.info.converged and again.mean() == 2 and again.variance() == 0


def test_a_refit_is_differentiable_and_batches(s):
    def mean(power, offset):
        return refit(s.basis, f(X, power) + offset).mean()

    def exact(power, offset):
        return moments(power)[0].prod() + offset

    cases = jnp.array([-1.5, -1.3, -1.5]), jnp.array([0, 0, -100.0])
    # An offset moves the scale's pole, so the scale has to follow it.
    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(g, (0, 1))))(*cases) for g in (mean, exact)
    )
    ref.assert_close(found[0], expected[0], 1e-5)
    ref.assert_close(np.array(found[1]), np.array(expected[1]), 1e-5)


def test_a_refit_in_float32_lowers_without_64_bits(float32):
    s = jl.fit(PLAN, f(X))
    assert error(refit(s.basis, f(X)), f(TEST)) < 1e-4
    exported = jax.export.export(refit, platforms=["cuda", "tpu"])(s.basis, f(X))
    assert "f64" not in exported.mlir_module()


def test_outputs_with_and_without_a_scale_are_refitted():
    def both(x):
        return jnp.column_stack([f(x), jnp.sin(2 * x[:, 0] * x[:, 2])])

    s = jl.fit(PLAN, both(X))
    assert np.asarray(s.basis._output_warp).any(axis=0).tolist() == [True, False]
    errors = [np.std(g(TEST) - both(TEST), axis=0) for g in (s, refit(s.basis, both(X)))]
    assert (errors[1] < 1.5 * errors[0] + 1e-13).all()
