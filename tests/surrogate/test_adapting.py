"""What ``adapt=True`` and ``warp=True`` learn, and what their results compose with."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as Spec

import jaxlat as jl
from jaxlat._surrogate.basis.basis import Terms, basis_record, make_basis
from tests import reference as ref
from tests.surrogate import dense, warped
from tests.surrogate.dense import MIXED

BASIS = jl.basis(MIXED, 300)
X, TEST_X = dense.uniform_points(MIXED, 64, seed=1), dense.uniform_points(MIXED, 500)


def functions(x):
    """One that an output warp simplifies, one that an input warp does, and two that resist both."""
    wave = np.sin(np.radians(x[:, 1]))
    coin = ref.uniform(len(x)) < 0.25
    steep = np.exp(1.5 * x[:, 0] + wave + 2 * x[:, 2])
    return np.column_stack([steep, np.log(x[:, 2] + 0.01) + wave, coin, np.full(len(x), 3.0)])


VALUES, EXACT = functions(X), functions(TEST_X)


def predictions(s):
    """At the test points, from the formulas alone."""
    warps = jax.device_get(basis_record(s.basis).warps)
    return warped.all_values(BASIS, TEST_X, np.asarray(s.coefficients), *warps)


def errors_of(predicted):
    return np.sqrt(np.mean((predicted - EXACT) ** 2, axis=0))


@pytest.fixture(scope="module")
def learned():
    """The fit of all four functions, each on its own device."""
    mesh = jax.make_mesh((4,), ("batch",), (AxisType.Auto,), devices=jax.devices("cpu"))
    values = jax.device_put(VALUES, NamedSharding(mesh, Spec(None, "batch")))
    with pytest.warns(RuntimeWarning, match="explains little"):  # the coin
        s = jl.fit_surrogate(X, BASIS, values, adapt=True, warp=True)
    assert not s.coefficients.sharding.is_fully_replicated
    return jax.device_put(jax.device_get(s))


def test_warps_beat_the_best_variances_without_them(learned):
    """The oracle's variances are the squared coefficients of a fit of many more samples."""
    x = dense.uniform_points(MIXED, 2000, seed=2)
    errors = errors_of(predictions(learned))
    for output in (0, 1):
        squares = dense.ridge(BASIS, x, functions(x)[:, output], 1e-14) ** 2
        oracle = dense.ridge(BASIS.weighted(squares), X, VALUES[:, output], 1e-12)
        without = errors_of((dense.matrix(BASIS, TEST_X) @ oracle)[:, None])[output]
        assert errors[output] < without / 3
        assert 0.2 < learned.error_estimate[output] / errors[output] < 5


def test_outcomes_of_zero_and_one_keep_their_mean_and_a_constant_is_exact(learned):
    coin, constant = predictions(learned).T[2:]
    assert coin.mean() == pytest.approx(VALUES[:, 2].mean(), abs=0.05)
    assert learned.error_estimate[2] == pytest.approx(np.sqrt(0.25 * 0.75), rel=0.3)
    assert (constant == 3).all() and learned.info.converged


def test_a_basis_with_warps_reproduces_its_fit_and_follows_the_range_of_new_values(learned):
    refit = jax.jit(lambda basis, y: jl.fit_surrogate(X, basis, y))
    again = refit(learned.basis, VALUES)
    ref.assert_close(again.coefficients, learned.coefficients, 1e-6)
    np.testing.assert_allclose(again.error_estimate, learned.error_estimate, rtol=1e-3)
    moved = refit(learned.basis, 1e3 * VALUES - 1e4)  # far beyond the poles of the warps
    ref.assert_close(predictions(moved), 1e3 * predictions(learned) - 1e4, 1e-6)


def test_derivatives_through_the_warps_are_those_of_the_refit(learned):
    def predict(y):
        return jl.fit_surrogate(X, learned.basis, y)(TEST_X[:5])

    direction = ref.normal(*VALUES.shape) * VALUES * [1, 1, 0, 0]
    linear = jax.jit(lambda y: jax.jvp(predict, (y,), (direction,)))
    up, down = (linear(VALUES + step * direction)[0] for step in (1e-6, -1e-6))
    ref.assert_close(linear(VALUES)[1], (up - down) / 2e-6, 1e-4)


def test_a_basis_that_learned_from_other_outputs_is_pooled(learned):
    of_two = jax.tree.map(lambda leaf: leaf[..., :2], learned.basis)
    s = jl.fit_surrogate(X, of_two, VALUES[:, 1])
    assert s.basis.variances.shape == (len(BASIS),)
    assert np.std(s(TEST_X) - EXACT[:, 1]) < 0.2 * EXACT[:, 1].std()


def test_each_output_is_refitted_under_its_own_static_input_warp():
    basis = jl.basis(MIXED, 20)
    coefficients, input_warp, _ = warped.draw(basis, 2)
    record = basis_record(basis)
    own = make_basis(record._replace(terms=Terms(record.terms.value, input_warp)))
    s = jl.fit_surrogate(X, own, warped.all_values(basis, X, coefficients, input_warp))
    ref.assert_close(s.coefficients, coefficients, 1e-9)
    assert basis_record(s.basis).warps is None


def test_a_batch_with_gradients_and_gaps_in_float32(float32):
    """The observations are more than are tuned on, and the values alone would be too few."""
    box = jl.Box(np.zeros(9), 1)
    basis = jl.basis(box, 400)
    x, test_x = dense.uniform_points(box, 30).astype(np.float32), dense.uniform_points(box, 200, 3)
    rates = np.array([2.0 ** -np.arange(9)] * 3, np.float32)
    rates[1] = -rates[0, ::-1]
    values = np.exp(rates @ x.T)
    gradients = values[:, :, None] * rates[:, None]
    gradients[1, ::2, 8] = np.nan
    values[2] = np.nan

    def total(y, gradients):
        s = jl.fit_surrogate(x, basis, y, adapt=True, warp=True, gradients=gradients)
        return s(x[0]), s

    both = jax.vmap(jax.grad(total, (0, 1), has_aux=True))
    (by_values, by_gradients), s = jax.device_get(jax.jit(both)(values, gradients))
    assert s.info.converged.tolist() == [True, True, False]
    assert s.coefficients.dtype == np.float32 and np.isfinite(by_gradients[:2]).all()
    ref.assert_close(by_values[:2].sum(axis=1), np.ones(2), 1e-2)  # a shift moves the fit along
    for i in range(2):
        own = (jnp.asarray(leaf)[i] for leaf in (s.coefficients, *basis_record(s.basis).warps))
        predicted = warped.values(basis, test_x, *(np.asarray(leaf, float) for leaf in own))
        exact = np.exp(test_x @ rates[i])
        assert np.std(predicted - exact) < 1e-3 * exact.std()


def test_repeated_points_get_a_warning_and_a_lone_constant_learns_nothing():
    x, values = X[:32].repeat(2, axis=0), VALUES[:32, 1].repeat(2)
    with pytest.warns(RuntimeWarning) as caught:
        s = jl.fit_surrogate(x, jl.basis(MIXED, 1), values, adapt=True, warp=True)
    assert any("most of these are repeated" in str(warning.message) for warning in caught)
    assert s.coefficients[0] == pytest.approx(values.mean())
