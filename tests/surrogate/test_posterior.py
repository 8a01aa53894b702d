"""`Surrogate.posterior`, against a dense Gaussian process that is written from the textbook."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import chebyshev
from scipy import stats

import jaxlat as jl
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.domain.density import weigh_derivatives
from jaxlat._surrogate.model.kept_samples import KeptSamples
from jaxlat._surrogate.model.surrogate import make_surrogate, surrogate_record
from jaxlat._surrogate.regression import conjugate_gradients

BOX = jl.Box([-1, -1], [1, 1])
KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
POINTS = RANDOM.uniform(-1, 1, (40, 2))
NEW = RANDOM.uniform(-1, 1, (200, 2))
NOISE = 0.01
LAW = stats.beta(2, 2, -1, 2)
FEW, MANY = 16, 60  # terms: without a tail, and with one


def f(x):
    return np.sin(2 * x[:, 0]) + np.abs(x[:, 1])


VALUES = f(POINTS) + NOISE**0.5 * RANDOM.normal(size=len(POINTS))


def design(basis, x, along=None):
    """The terms (m, size) at points of the box, or their derivatives along one coordinate."""
    columns = np.ones((len(x), len(basis)))
    for t, degrees in enumerate(basis.degrees):
        for j, degree in enumerate(degrees):
            factor = chebyshev.Chebyshev.basis(degree) * (2**0.5 if degree else 1)
            columns[:, t] *= (factor.deriv() if j == along else factor)(x[:, j])
    return columns


class Textbook:
    """Equations 2.23, 2.24 and 5.12 of Rasmussen and Williams, with a wide prior for the mean."""

    def __init__(self, basis, rows, y, noise):
        prior = np.append(1e6, basis.variances[1:])
        inverse = np.linalg.inv((rows * prior) @ rows.T + np.diag(noise * np.ones(len(y))))
        gain = (prior[:, None] * rows.T) @ inverse
        count = len(POINTS)
        variances = 1 / np.diag(inverse)[:count]
        residuals = (inverse @ y)[:count] * variances
        self.amplitude = np.mean(residuals**2 / variances)
        self.held_out = y[:count] - residuals, self.amplitude * variances
        self.mean = gain @ y
        precision = rows.T @ (rows / np.reshape(noise, (-1, 1))) + np.diag(1 / prior)
        self.covariance = self.amplitude * np.linalg.inv(precision)
        self.at_new = design(basis, NEW)
        self.variance = np.sum(self.at_new @ self.covariance * self.at_new, axis=1)
        # What the residuals show beyond the known noise counts as part of the function.
        self.variance += max(self.amplitude - 1, 0) * np.mean(np.ravel(noise)[:count])


@functools.cache
def on_basis(size):
    """A surrogate with the textbook's mean, which spares compiling a fit, and that process."""
    basis = jl.basis(BOX, size)
    basis = basis.weighted(1.0 / (1 + basis.degrees.sum(axis=1)) ** 4)
    dense = Textbook(basis, design(basis, POINTS), VALUES, NOISE)
    return with_coefficients(basis, dense.mean), dense


def with_coefficients(basis, coefficients):
    error = jnp.zeros(coefficients.shape[1:])
    return jl.Surrogate(jnp.asarray(coefficients), basis, error, jnp.zeros(()), None)


@pytest.mark.parametrize("size", [FEW, MANY])
def test_variances_and_intervals_are_the_textbooks(size):
    s, dense = on_basis(size)
    posterior = s.posterior(POINTS, VALUES, noise=NOISE)
    np.testing.assert_allclose(posterior.variance(NEW, noise=False), dense.variance, rtol=1e-4)
    ends = stats.norm.interval(0.8, dense.at_new @ dense.mean, np.sqrt(dense.variance + NOISE))
    np.testing.assert_allclose(posterior.interval(NEW, 0.8), ends, atol=1e-4)
    np.testing.assert_allclose(posterior.leave_one_out(), dense.held_out, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("size", [FEW, MANY])
def test_draws_have_the_textbooks_covariance(size):
    s, dense = on_basis(size)
    draws = np.asarray(s.posterior(POINTS, VALUES, noise=NOISE).draw(KEY, 4000).coefficients)
    whitened = np.linalg.solve(np.linalg.cholesky(dense.covariance), (draws - dense.mean).T)
    assert np.abs(whitened @ whitened.T / 4000 - np.eye(s.size)).max() < 0.08


def test_gradients_and_a_noise_for_each_point():
    basis = on_basis(MANY)[0].basis
    noise = NOISE * np.linspace(0.1, 3, len(POINTS))
    gradients = np.column_stack([2 * np.cos(2 * POINTS[:, 0]), np.sign(POINTS[:, 1])])
    rows = np.vstack([design(basis, POINTS, along) for along in (None, 0, 1)])
    of_gradients = noise / weigh_derivatives(chart_of(BOX), POINTS.T) ** 2
    y = np.append(VALUES, gradients.T)
    dense = Textbook(basis, rows, y, np.append(noise, of_gradients))
    s = with_coefficients(basis, dense.mean)
    posterior = s.posterior(POINTS, VALUES, gradients=gradients, noise=noise)
    np.testing.assert_allclose(posterior.variance(NEW, noise=False), dense.variance, rtol=1e-4)


def test_it_can_be_traced_and_differentiated():
    s, dense = on_basis(MANY)

    def variance(values, x):
        return s.posterior(POINTS, values, noise=NOISE).variance(x, noise=False)

    found, gradient = jax.jit(jax.value_and_grad(variance, 1))(VALUES, NEW[0])
    derivatives = np.vstack([design(s.basis, NEW[:1], along) for along in (0, 1)])
    np.testing.assert_allclose(found, dense.variance[0], rtol=1e-4)
    expected = 2 * derivatives @ dense.covariance @ dense.at_new[0]
    np.testing.assert_allclose(gradient, expected, rtol=1e-3)


def test_the_iterative_route_estimates_the_same(monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "MAX_DENSE", 8)
    points = np.append(POINTS, POINTS[:1], axis=0)  # a shape that no other test has compiled
    s, dense = on_basis(FEW)
    posterior = s.posterior(points, np.append(VALUES, np.nan), noise=NOISE)
    ratios = np.asarray(posterior.variance(NEW, noise=False)) / dense.variance
    assert 0.75 < np.median(ratios) < 1.33 and np.abs(np.log(ratios)).max() < 1
    mean, variance = map(np.asarray, posterior.leave_one_out())
    assert np.isnan(mean[-1]) and np.isnan(variance[-1])
    assert np.median(np.abs(mean[:-1] - dense.held_out[0])) < 0.1 * NOISE**0.5


def test_complex_outputs_with_their_own_variances():
    s, _ = on_basis(FEW)
    variances = np.asarray(s.basis.variances)[:, None] * [1, 30]
    values = np.column_stack([VALUES + 1j * VALUES**2, np.exp(1j * VALUES)])
    rows = design(s.basis, POINTS)
    dense = [
        [Textbook(s.basis.weighted(own), rows, part, NOISE / 2) for part in (y.real, y.imag)]
        for own, y in zip(variances.T, values.T, strict=True)
    ]
    mean = np.column_stack([real.mean + 1j * imaginary.mean for real, imaginary in dense])
    both = with_coefficients(s.basis.weighted(variances), mean)
    expected = np.column_stack([real.variance + imaginary.variance for real, imaginary in dense])
    found = both.posterior(POINTS, values, noise=NOISE).variance(NEW, noise=False)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def skewed(x):
    return {"growth": np.exp(3 * x[:, 0] + np.abs(x[:, 1]) ** 1.5), "plain": f(x)}


@functools.cache
def learned():
    """A fit of a pytree under a law, in which one output has a warp, and its posterior."""
    domain = jl.Inputs({"a": (-1, 1), "b": LAW})
    plan = jl.plan(domain, 48)
    values = skewed(np.asarray(plan.points()))
    s = jl.fit(plan, values)
    assert np.asarray(s.basis._output_warp)[:, 0].any()
    return s, s.posterior()


def test_intervals_through_a_warp_cover_the_function():
    s, posterior = learned()
    x = np.column_stack([NEW[:, 0], LAW.ppf((NEW[:, 1] + 1) / 2)])
    lower, upper = posterior.interval(x, noise=False)
    draws = posterior.draw(KEY, 100)(x)
    for name in lower:
        assert np.all((lower[name] < s(x)[name]) & (s(x)[name] < upper[name]))
        deviations = np.asarray(upper[name] - lower[name]) / (2 * 1.645)
        assert 0.5 < np.sqrt(np.mean(deviations**2)) / s.error_estimate[name] < 2
        of_draws = np.std(np.asarray(draws[name]), axis=0)
        assert 0.7 < np.linalg.norm(of_draws) / np.linalg.norm(deviations) < 1.3
    y = skewed(x)["growth"]
    assert np.mean((lower["growth"] < y) & (y < upper["growth"])) > 0.6  # one small fit of a kink
    widths = np.asarray(upper["growth"] - lower["growth"])
    assert np.median(widths[x[:, 0] > 0.5]) > 10 * np.median(widths[x[:, 0] < -0.5])


def test_exact_repeats_do_not_pass_for_perfect_predictions():
    s, dense = on_basis(FEW)
    posterior = s.posterior(np.tile(POINTS, (2, 1)), np.tile(VALUES, 2), noise=NOISE)
    np.testing.assert_allclose(posterior.variance(NEW, noise=False), dense.variance, rtol=1e-4)


def test_kept_samples_survive_a_file_but_are_no_part_of_the_pytree(tmp_path):
    bare, dense = on_basis(FEW)
    samples = KeptSamples(POINTS, VALUES, None, np.full(len(POINTS), NOISE))
    s = make_surrogate(surrogate_record(bare)._replace(samples=samples))
    assert jax.tree.structure(s) == jax.tree.structure(bare)
    jl.save(tmp_path / "s", s)
    found = jl.load(tmp_path / "s").posterior().variance(NEW, noise=False)
    np.testing.assert_allclose(found, dense.variance, rtol=1e-4)
    with pytest.raises(ValueError, match="pass its points and values"):
        jax.tree.map(lambda leaf: leaf, s).posterior()


def test_bad_input_is_named():
    s, _ = on_basis(FEW)
    posterior = s.posterior(POINTS, VALUES, noise=NOISE)
    for level in 0, 1, 90, -0.1, np.nan:
        with pytest.raises(ValueError, match="level must be a probability"):
            posterior.interval(NEW, level)
    for message, arguments, named in [
        ("outside the range", (2 * POINTS, VALUES), {}),
        ("the plan is on", (jl.plan(jl.Torus(2), 40), VALUES), {}),
        ("one row for each point", (POINTS, VALUES[1:]), {}),
        ("but the surrogate has", (POINTS, {"a": VALUES}), {}),
        ("finite values", (POINTS, np.nan * VALUES), {}),
        ("not negative", (POINTS, VALUES), {"noise": -1.0}),
        ("one variance for each of the 40 points", (POINTS, VALUES), {"noise": np.ones(3)}),
    ]:
        with pytest.raises(ValueError, match=message):
            s.posterior(*arguments, **named)
    with pytest.raises(TypeError, match="both points and values"):
        s.posterior(POINTS)
    with pytest.warns(RuntimeWarning, match="outside the domain"):
        posterior.variance(2 * NEW, noise=False)


def test_the_pictures_show_the_intervals():
    plt = pytest.importorskip("matplotlib.pyplot")
    s, dense = on_basis(FEW)
    posterior = s.posterior(POINTS, VALUES, noise=NOISE)

    (bars,) = jl.plot.validation(posterior, level=0.8).collections
    mean, variance = dense.held_out
    ends = np.transpose(stats.norm.interval(0.8, mean, np.sqrt(variance)))
    np.testing.assert_allclose(np.array(bars.get_segments())[..., 1], ends, atol=1e-4)

    ax = jl.plot.sobol(posterior)
    lower, upper = np.array(ax.collections[0].get_segments())[..., 0].T
    indices = np.array([bar.get_width() for bar in ax.patches])
    assert np.all((lower < indices) & (indices < upper) & (upper - lower < 0.2))

    ax = jl.plot.effects(posterior, inputs=1)
    (band,) = ax.collections[0].get_paths()
    assert band.contains_points(ax.lines[0].get_xydata()[1:-1]).all()
    plt.close("all")
