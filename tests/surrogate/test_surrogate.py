import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as Spec

import jaxlat as jl
from tests import reference as ref

MIXED = jl.Box([-2.0, 10.0, 0.0], [1.0, 370.0, 0.5], periodic=[False, True, False])


def mixed(x):
    return np.exp(x[:, 0] * x[:, 2]) * (2 + np.sin(np.radians(x[:, 1]) + 1))


def random_points(domain, count=4096):
    return domain.lower + (domain.upper - domain.lower) * ref.uniform(count, domain.dim, seed=9)


def error(surrogate, f):
    x = random_points(surrogate.domain)
    return np.sqrt(np.mean(np.abs(np.asarray(surrogate(x)) - np.asarray(f(x))) ** 2, axis=0))


@pytest.fixture(scope="module")
def surrogate():
    return jl.approximate(mixed, MIXED, 400)


@pytest.mark.parametrize("domain", [MIXED, jl.Box(0, 1), jl.Torus(1), jl.Torus(2)], ids=repr)
@pytest.mark.parametrize("budget", [8, 17, 3000])
def test_plans_have_distinct_points_inside_the_domain(domain, budget):
    points = jl.plan(domain, budget, key=jax.random.key(budget)).points()
    assert np.unique(points, axis=0).shape == (budget, domain.dim)
    assert ((points >= domain.lower) & (points <= domain.upper)).all()


def test_smooth_functions_converge_spectrally(surrogate):
    assert error(surrogate, mixed) < 1e-8
    assert 0.1 < surrogate.error_estimate / error(surrogate, mixed) < 10  # from 32 points
    assert "error_estimate=" in repr(surrogate)


def test_transformations_in_the_domain_s_coordinates(surrogate):
    x = np.vstack([random_points(MIXED, 3), MIXED.lower, MIXED.upper])
    expected = np.column_stack([(mixed(x + e) - mixed(x - e)) / 2e-5 for e in 1e-5 * np.eye(3)])
    gradient = jax.jit(jax.vmap(jax.grad(lambda point, s: s(point)), (0, None)))(x, surrogate)
    ref.assert_close(gradient, expected, 1e-5)
    assert jax.jit(lambda s: s.mean())(surrogate) == surrogate.mean()


def test_outside_points_wrap_or_are_clamped(surrogate):
    with pytest.warns(RuntimeWarning, match=r"clamps x\[0\] to .*, x\[2\] to"):
        outside = surrogate([5.0, 390.0, -1.0])
    ref.assert_close(outside, surrogate([1.0, 30.0, 0.0]), 1e-13)


def test_export_for_accelerators(float32):
    s = jl.approximate(mixed, MIXED, 32)
    exported = jax.export.export(jax.jit(jax.value_and_grad(s)), platforms=["cuda", "tpu"])
    assert "f64" not in exported(np.ones(3, np.float32)).mlir_module()


def test_sharded_points(surrogate):
    mesh, x = jax.make_mesh((4,), ("points",), devices=jax.devices("cpu")), random_points(MIXED, 16)
    values = surrogate(jax.device_put(x, NamedSharding(mesh, Spec("points"))))
    assert not values.sharding.is_fully_replicated
    ref.assert_close(values, mixed(x), 1e-6)


def test_ishigami_closed_forms(tol):
    def f(x):
        return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2

    s = jl.approximate(f, jl.Box([-np.pi] * 3, np.pi), 400)
    v1, v2, v13 = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * np.pi**8 / 22500
    variance = v1 + v2 + v13
    ref.assert_close([s.mean(), s.variance()], [3.5, variance], tol)
    ref.assert_close(s.sobol().first, np.array([v1, v2, 0]) / variance, tol)
    ref.assert_close(s.sobol().total, np.array([v1 + v13, v2, v13]) / variance, tol)
    assert error(s, f) < 20 * s.error_estimate < tol


def test_many_complex_outputs_of_very_different_size():
    def f(x):
        rates = np.linspace(0, 1, 12).reshape(3, 4)
        return 10.0 ** (40 * rates - 20) * np.exp(
            1j * rates * x[:, 0, None, None] + rates * x[:, 1, None, None]
        )

    s = jl.approximate(f, jl.Box([0, 0], 1), 200)
    size = np.abs(f(np.zeros((1, 2)))[0])
    assert s.error_estimate.shape == (3, 4) and s.sobol().total.shape == (2, 3, 4)
    assert (error(s, f) < 1e-9 * size).all()
    assert complex(s.mean()[-1, -1]) == pytest.approx(1e20 * (np.exp(1j) - 1) / 1j * (np.e - 1))


def test_paper_s_reciprocal_with_shuffled_coordinates():
    shuffle = np.random.default_rng(0).permutation(100)

    def f(x):
        return jl.testfunctions.reciprocal(x[:, shuffle])

    s = jl.approximate(f, jl.Torus(100), 256)
    assert error(s, f) < 3e-8
    assert 1 / 3 < s.error_estimate / error(s, f) < 3
    np.testing.assert_array_equal(np.argsort(-s.sobol().total)[:5], shuffle[:5])


def test_terms_without_simpler_parents_are_found():
    def f(x):
        return np.cos(2 * np.pi * 37 * x[:, 0]) + np.exp(np.sin(2 * np.pi * (x[:, 1] - x[:, 2])))

    assert error(jl.approximate(f, jl.Torus(3), 400), f) < 1e-9


@pytest.mark.parametrize("budget", [8, 16])
def test_constants_and_tiny_budgets(budget):
    constant = jl.approximate(lambda x: np.full(len(x), 7), jl.Torus(5), budget)
    assert constant(np.zeros(5)) == 7 and constant.variance() == 0
    assert not np.any(constant.sobol().total)
    s = jl.approximate(np.exp, jl.Box(0, 1), budget)
    assert error(s, np.exp) < {8: 1e-3, 16: 1e-9}[budget]


def test_noise_is_smoothed():
    design = jl.plan(MIXED, 600)
    s = jl.fit(design, mixed(design.points()) + 0.1 * ref.normal(600))
    assert error(s, mixed) < 0.03
    assert 0.05 < s.error_estimate < 0.2


def test_losing_a_twentieth_of_the_samples_costs_little():
    f = functools.partial(jl.testfunctions.reciprocal, q=2.5)
    design = jl.plan(jl.Torus(10), 400)
    values = np.array(f(design.points()))
    whole = error(jl.fit(design, values), f)
    values[np.random.default_rng(0).choice(400, 20, replace=False)] = [np.nan, np.inf] * 10
    with pytest.warns(RuntimeWarning, match="20 of 400 samples") as caught:
        assert error(jl.fit(design, values), f) < 2 * whole
    assert len(caught) == 1


def test_losing_all_the_held_out_samples():
    design = jl.plan(MIXED, 300)
    values = np.where(np.arange(300) < 250, mixed(design.points()), np.nan)
    with pytest.warns(RuntimeWarning, match="50 of 300"):
        assert error(jl.fit(design, values), mixed) < 1e-5
    with pytest.raises(ValueError, match="300 of 300.*too few"):
        jl.fit(design, np.nan * values)


def test_a_prior_helps_when_samples_are_fewer_than_coordinates():
    f = functools.partial(jl.testfunctions.reciprocal, q=2.5)
    errors = [
        error(jl.approximate(f, jl.Torus(300), 64, prior=p), f)
        for p in (ref.pod_space(5, 2, 300), None)
    ]
    assert errors[0] < errors[1] / 1.3


def test_a_box_far_from_the_origin_in_float32(float32):
    def f(x):
        return np.sin(x[:, 0] - 1e7)

    s = jl.approximate(f, jl.Box(1e7, 1e7 + 1), 16)
    with pytest.warns(RuntimeWarning, match=r"float32 resolves x\[0\] only to"):
        assert s(jnp.array([1e7])).dtype == np.float32
    assert error(s, f) < 1e-6
