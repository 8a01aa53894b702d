"""Inputs with distributions, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxlat as jl
from tests.sampling.tools import Watched, unfitted  # noqa: F401

_CUT = stats.norm.cdf(2) - stats.norm.cdf(-1)
_CUT_MEAN = (stats.norm.pdf(1) - stats.norm.pdf(2)) / _CUT
# Each law with its mean and variance.
LAWS = {
    "normal": (stats.norm(3, 2), 3, 4),
    "lognormal": (stats.lognorm(0.5), math.exp(1 / 8), math.exp(1 / 2) - math.exp(1 / 4)),
    "truncated normal": (
        stats.truncnorm(-1, 2),
        _CUT_MEAN,
        1 - (stats.norm.pdf(1) + 2 * stats.norm.pdf(2)) / _CUT - _CUT_MEAN**2,
    ),
    "log-uniform": (
        stats.loguniform(0.1, 10),
        9.9 / math.log(100),
        99.99 / (2 * math.log(100)) - (9.9 / math.log(100)) ** 2,
    ),
    "gamma": (stats.gamma(3, scale=2), 6, 12),
    "beta": (stats.beta(2, 5), 2 / 7, 10 / 392),
    "triangular": (stats.triang(0.25, 0, 4), 5 / 3, 13 / 18),
    "gumbel": (stats.gumbel_r(1, 2), 1 + 2 * np.euler_gamma, 4 * math.pi**2 / 6),
    "weibull": (stats.weibull_min(2), math.sqrt(math.pi) / 2, 1 - math.pi / 4),
}
MIXED = {"load": stats.gumbel_r(10, 2), "stiffness": stats.lognorm(0.2, scale=200), "span": (1, 2)}
X = np.array([[9.0, 180.0, 1.2], [15.0, 260.0, 1.9]])


def sag(x):
    return x[..., 0] * x[..., 2] ** 2 / x[..., 1]


@pytest.fixture(scope="module")
def surrogate():
    return jl.approximate(sag, jl.Inputs(MIXED), 64)


@pytest.mark.parametrize("name", LAWS)
def test_statistics_are_under_the_law(name):
    """For a b, with b uniform on [1, 3], every statistic follows from the moments of each."""
    law, mean, variance = LAWS[name]
    s = jl.approximate(lambda x: x[:, 0] * x[:, 1], jl.Inputs({"a": law, "b": (1, 3)}), 48)
    parts = np.array([4 * variance, mean**2 / 3, variance / 3])
    shares, indices = parts / parts.sum(), s.sobol()
    np.testing.assert_allclose([s.mean(), s.variance()], [2 * mean, parts.sum()], rtol=1e-5)
    np.testing.assert_allclose(indices.first, shares[:2], atol=1e-5)
    np.testing.assert_allclose(indices.total, shares[:2] + shares[2], atol=1e-5)
    np.testing.assert_allclose(indices.second, [[0, shares[2]], [shares[2], 0]], atol=1e-5)


def test_all_laws_together():
    laws, means, variances = zip(*LAWS.values(), strict=True)
    s = jl.approximate(lambda x: x.sum(axis=1), jl.Inputs([*laws, (0, 6)]), 128)
    variances = np.array([*variances, 3])
    np.testing.assert_allclose([s.mean(), s.variance()], [sum(means) + 3, variances.sum()], 1e-4)
    np.testing.assert_allclose(s.sobol().first, variances / variances.sum(), atol=1e-4)


def test_the_error_estimate_is_under_the_law():
    def f(x):
        return np.tanh(x[:, 0] - x[:, 1] / 3)

    laws = [stats.norm(), stats.gamma(3)]
    s = jl.approximate(f, jl.Inputs(laws), 100)
    # Much of the error is in tails that random points miss, so this is a rule in normal scores.
    scores = np.stack(np.meshgrid(*[np.linspace(-7, 7, 141)] * 2)).reshape(2, -1)
    x = np.column_stack([law.ppf(stats.norm.cdf(z)) for law, z in zip(laws, scores, strict=True)])
    square = np.average((s(x) - f(x)) ** 2, weights=stats.norm.pdf(scores).prod(axis=0))
    assert 1 / 3 < s.error_estimate / np.sqrt(square) < 3


def test_derivatives_are_by_the_physical_inputs(surrogate):
    exact = jax.vmap(jax.grad(sag))(X)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(surrogate)))(X), exact, rtol=1e-4)
    from_gradients = jl.approximate(sag, surrogate.domain, 24, gradients=True)
    np.testing.assert_allclose(from_gradients(X), sag(X), rtol=1e-4)


def test_save_and_load(surrogate, tmp_path):
    jl.save(tmp_path / "s", surrogate)
    loaded = jl.load(tmp_path / "s")
    assert loaded.domain == jl.Inputs(MIXED) and loaded.domain.names == tuple(MIXED)
    np.testing.assert_array_equal(loaded(X), surrogate(X))
    np.testing.assert_array_equal(loaded.sobol().second, surrogate.sobol().second)


@pytest.mark.usefixtures("unfitted")
def test_a_checkpoint_knows_its_laws_up_to_rounding(tmp_path):
    f, path = Watched(sag), tmp_path / "log"
    first = jl.approximate(f, jl.Inputs(MIXED), 16, checkpoint=path)
    same = jl.Inputs(MIXED | {"load": stats.gumbel_r(loc=10 + 1e-13, scale=2)})
    np.testing.assert_array_equal(jl.approximate(f, same, 24, checkpoint=path)[:16], first)
    assert len(f.points) == 24
    for other, j in [
        (MIXED | {"load": stats.gumbel_r(10, 2.00001)}, 0),
        (MIXED | {"stiffness": (100, 300)}, 1),
        (MIXED | {"span": (1, 3)}, 2),
        (dict(zip(["load", "stiffness", "length"], MIXED.values(), strict=True)), 2),
    ]:
        with pytest.raises(ValueError, match=f"another plan.*differs in coordinate {j}"):
            jl.approximate(f, jl.Inputs(other), 24, checkpoint=path)


@pytest.mark.usefixtures("unfitted")
def test_no_point_is_on_an_end_of_a_law_in_either_precision(tol):
    f = jax.jit(lambda x: jnp.log(x[:, 0]) + jnp.log(x[:, 1]) + jnp.log(1 - x[:, 1]) + x[:, 2])
    domain = jl.Inputs([stats.gamma(0.05), stats.beta(0.1, 0.1), stats.norm()])
    assert np.isfinite(jl.approximate(f, domain, 500)).all()


@pytest.mark.usefixtures("unfitted")
def test_a_law_that_float32_cannot_resolve_is_named(float32):
    domain = jl.Inputs({"a": stats.lognorm(3), "date": stats.norm(1e9, 1)})
    with pytest.warns(RuntimeWarning, match=r"cannot resolve coordinate 1 \('date'\)"):
        jl.approximate(jax.jit(lambda x: x[:, 1] - 1e9), domain, 16)


def test_a_variance_that_scipy_does_not_know_is_judged_by_the_tails():
    law = stats.kappa4(-0.1, 0.1)
    s = jl.approximate(lambda x: x[:, 0], jl.Inputs([law]), 16)
    quantiles = law.ppf((np.arange(10**6) + 0.5) / 10**6)
    assert float(s.variance()) == pytest.approx(quantiles.var(), rel=1e-3)


def test_names_ranges_and_descriptions():
    inputs = jl.Inputs([stats.uniform(1, 2), np.array([0, 1]), stats.expon(scale=2)])
    assert inputs.names == ("x0", "x1", "x2") and inputs.upper.tolist() == [3, 1, np.inf]
    assert repr(inputs) == "Inputs(x0=(1, 3), x1=(0, 1), x2=expon(scale=2))"


def test_a_law_is_not_taken_for_uniform_by_its_name():
    ramp = type(stats.powerlaw)(a=0, b=1, name="uniform")(2)  # the density 2 x on [0, 1]
    found = jl.plan(jl.Inputs([ramp]), 16).points()
    np.testing.assert_array_equal(found, jl.plan(jl.Inputs([stats.powerlaw(2)]), 16).points())


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy's newer random variables")
def test_newer_random_variables_give_the_same_points():
    new, old = jl.Inputs([stats.Normal(mu=3, sigma=2)]), jl.Inputs([stats.norm(3, 2)])
    np.testing.assert_allclose(jl.plan(new, 16).points(), jl.plan(old, 16).points(), atol=1e-9)
    assert "sigma=2" in repr(new)


@pytest.mark.parametrize(
    ("marginal", "message"),
    [
        (stats.poisson(-3), "invalid parameters"),
        (stats.randint(2, 3), "only one value"),
        (stats.randint(0, 10**9), "spreads over more than"),
        (stats.zipf(2.5), "no finite variance"),
        (stats.cauchy(), "no finite variance"),
        (stats.t(2), "no finite variance"),
        (stats.pareto(1.5), "no finite variance"),
        (stats.norm(0, 0), "invalid parameters"),
        (stats.norm(1, 1e-17), "too narrow"),
        (stats.norm([0, 1]), "arrays as parameters"),
        (stats.gamma, "needs its parameters"),
        (stats.multivariate_normal([0, 0]), "of one variable"),
        (3.0, "must be a pair"),
        ((1, [2, 3]), "must be a pair"),
        ((2, 1), "lower below upper"),
        ((0, np.inf), "must be finite"),
    ],
)
def test_a_bad_marginal_is_named(marginal, message):
    with pytest.raises((ValueError, TypeError), match=f"input 'b'.*{message}"):
        jl.Inputs({"a": (0, 1), "b": marginal})
