"""The parts of the learner behind ``adapt=True``, each against its definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxlat as jl
from jaxlat._core.tracing.modes import numerical_settings
from jaxlat._surrogate.basis.basis import basis_record
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.learn.traced.hyperparameters import make_preconditioner, make_prior
from jaxlat._surrogate.learn.traced.likelihood import negative_log_likelihood
from jaxlat._surrogate.learn.traced.objective import Objective
from jaxlat._surrogate.learn.traced.optimise import minimise
from jaxlat._surrogate.learn.traced.spectrum import describe_terms, log_variances, strongest_terms
from jaxlat._surrogate.regression.observations import observations_at, right_sides
from tests import reference as ref
from tests.surrogate import dense
from tests.surrogate.dense import MIXED

BASIS = jl.basis(MIXED, 40)
INDEXED = jax.device_put(basis_record(BASIS).terms.unwarped)
FLOAT = np.dtype(np.float64)


@pytest.fixture(autouse=True)
def as_inside_the_package():
    with numerical_settings():
        yield


def test_the_likelihood_and_its_derivative_are_those_of_a_normal_law():
    random = np.random.default_rng(0)
    arguments = random.normal(size=(5, 7)), 0.1 + random.random(7), random.normal(size=(7, 2))

    def expected(features, noise, z):
        kernel = features.T @ features + np.diag(noise)
        amplitude = np.trace(z.T @ np.linalg.solve(kernel, z)) / z.size
        density = stats.multivariate_normal(cov=amplitude * kernel).logpdf(z.T).sum()
        return -density - z.size * np.log(2 * np.pi * np.e) / 2

    both = jax.jit(jax.value_and_grad(negative_log_likelihood, (0, 1, 2)))
    value, gradients = both(*arguments, 7.0)
    assert value == pytest.approx(expected(*arguments), abs=1e-10)
    for i, gradient in enumerate(gradients):
        step = 1e-6 * random.normal(size=gradient.shape)
        up, down = (
            [x + sign * step if j == i else x for j, x in enumerate(arguments)] for sign in (1, -1)
        )
        assert np.sum(gradient * step) == pytest.approx((expected(*up) - expected(*down)) / 2, 1e-6)


def test_the_objective_with_gradients_and_gaps_is_the_dense_one():
    x = dense.uniform_points(MIXED, 9)
    random = np.random.default_rng(1)
    values, gradients = random.normal(size=(9, 1)), random.normal(size=(9, 3, 1))
    gradients[2, 1] = np.nan
    chart = chart_of(MIXED)
    y = right_sides(chart, chart.to_reference(x), values, gradients)
    observations = observations_at(chart, chart.to_reference(x), np.isfinite(y[..., 0]))

    @jax.jit
    def at_the_mean(y):
        features = describe_terms(INDEXED, BASIS.variances, np.zeros(BASIS.dim, bool))
        prior = make_prior(3, FLOAT, warp=False)
        objective = Objective(observations, y, INDEXED, features, prior, False)
        score = jnp.zeros_like(make_preconditioner(prior, features).scales)
        return objective(score), objective.right_sides(prior.mean)[0], prior.mean.log_noise

    value, z, log_noise = jax.device_get(at_the_mean(y))
    known = np.isfinite(y).ravel()
    matrix = np.vstack([dense.matrix(BASIS, x, along) for along in (None, 0, 1, 2)])
    matrix = (dense.row_weights(MIXED, x)[:, None] * matrix)[known]
    variances = np.append(1, BASIS.variances[1:] / BASIS.variances[1:].sum())
    kernel = matrix * variances @ matrix.T + np.exp(log_noise) * np.eye(35)
    amplitude = z[known, 0] @ np.linalg.solve(kernel, z[known, 0]) / 35
    assert value == pytest.approx((35 * np.log(amplitude) + np.linalg.slogdet(kernel)[1]) / 2)


def test_a_rising_spectrum_does_not_give_its_variance_to_the_highest_degrees():
    basis = jl.basis(jl.Box(0, 1), 500)

    @jax.jit
    def strongest(variances):
        features = describe_terms(basis_record(basis).terms.unwarped, variances, np.zeros(1, bool))
        spectrum = make_prior(1, FLOAT, warp=False).mean.spectrum
        rising = spectrum._replace(shared=spectrum.shared.at[3].set(0.2))  # times log l!
        return strongest_terms(rising, features, 4)

    kept, logarithms, rest = strongest(basis.variances)
    assert kept.tolist() == [0, 1, 2, 3]
    assert np.exp(logarithms[1:]).sum() + rest == pytest.approx(1)


def test_the_preconditioner_is_a_root_of_the_inverse_hessian():
    @jax.jit
    def matrices(variances):
        features = describe_terms(INDEXED, variances, np.zeros(BASIS.dim, bool))
        prior = make_prior(3, FLOAT, warp=False)
        root = make_preconditioner(prior, features)
        zero = jnp.zeros_like(root.scales)
        jacobian = jax.jacfwd(lambda x: log_variances(prior.at(x).spectrum, features))(zero)
        return jax.jacfwd(root)(zero)[:-1, :-1], jacobian[:, :-1]  # without the noise

    root, jacobian = jax.device_get(matrices(BASIS.variances))
    centred = jacobian - jacobian.mean(axis=0)
    identity = np.eye(len(root))
    ref.assert_close(root.T @ (identity + centred.T @ centred / 2) @ root, identity, 1e-9)


@pytest.mark.parametrize("obstacle", ["none", "jump", "NaN beyond", "concave start"])
def test_the_search_reaches_the_minimum(obstacle):
    def smooth(x):
        if obstacle == "concave start":
            return -50 * jnp.exp(-jnp.sum((x - 1.5) ** 2 * jnp.array([1, 0.3, 0.1])) / 2)
        return 5 * jnp.sum(jnp.cosh((x - 1.5) * jnp.array([2, 1, 0.5])))

    def objective(x):
        if obstacle == "jump":
            return smooth(x) + 100 * (x[0] > 1e-9)
        return jnp.where((obstacle == "NaN beyond") & (x[0] > 1.6), np.nan, smooth(x))

    search = jax.jit(lambda start: minimise(objective, start, 40))(np.zeros(3))
    assert smooth(search.x) < smooth(np.full(3, 1.5)) + 0.1 and search.evaluations < 40


def test_a_search_that_cannot_start_says_so():
    search = jax.jit(lambda start: minimise(lambda x: jnp.log(x - 1).sum(), start, 5))(np.zeros(2))
    assert search.value == np.inf and not search.x.any()
