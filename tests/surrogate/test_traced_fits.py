"""`fit_surrogate` under JAX's transformations."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as Spec

import jaxlat as jl
from tests import reference as ref
from tests.surrogate import dense
from tests.surrogate.dense import LAWS, MIXED

PLAN = jl.plan(MIXED, 32)
X, NOISE = PLAN.points(), 1e-3
FEW, MANY = jl.basis(MIXED, 14), jl.basis(MIXED, 60)  # terms, beside the samples


def family(rates, x=X):
    """One function a row."""
    return np.exp(np.outer(rates, x[:, 0] * x[:, 2])) + np.sin(np.radians(x[:, 1])) / 4


VALUES = family(np.linspace(0.3, 1, 4))


def fitted(x, variances, y, basis=FEW):
    return jl.fit_surrogate(x, basis.weighted(variances), y, noise=NOISE)


over_values = jax.jit(jax.vmap(lambda y: fitted(PLAN, FEW.variances, y)))


@pytest.mark.parametrize("gap", [False, True], ids=["complete", "with gaps"])
def test_vmap_over_values(gap):
    values = VALUES.copy()
    if gap:
        values[1, 3], values[2, :5] = np.nan, np.inf
    s = over_values(values)
    ref.assert_close(s.coefficients, [dense.ridge(FEW, X, y, NOISE) for y in values], 1e-9)
    assert s.info.converged.tolist() == [True] * 4


def test_a_function_without_samples_fails_alone():
    values = VALUES.copy()
    values[2] = np.nan
    s = over_values(values)
    assert s.info.converged.tolist() == [True, True, False, True]
    assert np.isnan(s.mean()[2]) and s.error_estimate[2] == np.inf
    ref.assert_close(s.coefficients[3], dense.ridge(FEW, X, values[3], NOISE), 1e-9)


def test_vmap_over_shifts_and_variances():
    basis, lattice = jl.basis(jl.Torus(2), 60), jl.Lattice(34, [1, 21])

    def fit(shift, variances):
        x = lattice.shifted(shift).points()
        return fitted(x, variances, jnp.exp(jnp.sin(2 * np.pi * x).sum(1)), basis).coefficients

    shifts, variances = ref.uniform(2, 2), ref.uniform(3, len(basis)) ** 4
    found = jax.jit(jax.vmap(jax.vmap(fit, (0, None)), (None, 0)))(shifts, variances)
    for i, j in np.ndindex(3, 2):
        x = ref.points(lattice) + shifts[j]
        y = np.exp(np.sin(2 * np.pi * x).sum(1))
        ref.assert_close(found[i, j], dense.ridge(basis.weighted(variances[i]), x, y, NOISE), 1e-9)


@pytest.mark.parametrize("basis", [FEW, MANY], ids=["few terms", "many terms"])
def test_derivatives_in_both_modes(basis):
    """Of a prediction and of the error estimate, by values, points, variances and noise."""
    lost = np.arange(32) == 7

    def figures(y, x, log_variances, log_noise):
        weighted = basis.weighted(jnp.exp(log_variances))
        s = jl.fit_surrogate(x, weighted, jnp.where(lost, np.nan, y), noise=jnp.exp(log_noise))
        return jnp.stack([s.coefficients @ ref.normal(len(basis)), jnp.log(s.error_estimate)])

    inside = MIXED.lower + 0.01 + 0.95 * (X - MIXED.lower)
    point = VALUES[0], inside, np.log(basis.variances), np.log(NOISE)
    forward = jax.jit(lambda point, direction: jax.jvp(figures, point, direction))
    jacobians, zero = jax.jit(jax.jacrev(figures, range(4)))(*point), [0 * x for x in point]
    for i, jacobian in enumerate(jacobians):
        step = ref.normal(*np.shape(point[i]), seed=i)
        direction = (*zero[:i], step, *zero[i + 1 :])
        up, down = (
            forward(tuple(x + h * dx for x, dx in zip(point, direction, strict=True)), direction)[0]
            for h in (1e-6, -1e-6)
        )
        np.testing.assert_allclose(forward(point, direction)[1], (up - down) / 2e-6, rtol=1e-4)
        np.testing.assert_allclose(
            np.tensordot(jacobian, step, step.ndim), (up - down) / 2e-6, rtol=1e-4
        )


def test_failures_under_tracing_show_in_the_result_and_its_derivatives():
    def mean(y, x, variances, noise):
        s = jl.fit_surrogate(x, FEW.weighted(variances), y, noise=noise)
        return s.mean(), s

    with_gradient = jax.jit(jax.value_and_grad(mean, has_aux=True))
    good = {"x": X, "variances": np.array(FEW.variances), "noise": NOISE}
    (value, s), gradient = with_gradient(VALUES[0], **good)
    assert s.info.converged
    assert np.isfinite(s.error_estimate)
    ref.assert_close(gradient @ VALUES[0], value, 1e-9)  # the mean is linear in the values

    for bad in ({"x": X + 1}, {"variances": -good["variances"]}, {"noise": -1.0}):
        (value, s), gradient = with_gradient(VALUES[0], **good | bad)
        assert not s.info.converged
        assert s.error_estimate == np.inf
        assert np.isnan(value)
        assert np.isnan(gradient).all()


def test_a_surrogate_is_a_scan_carry():
    def step(s, y):
        return jl.fit_surrogate(PLAN, s.basis, (s(X) + y) / 2, noise=NOISE), s.mean()

    start = jax.tree.map(lambda leaf: leaf[0], over_values(VALUES))
    last, means = jax.lax.scan(step, start, VALUES)
    expected = np.asarray(start.coefficients)
    for y in VALUES:
        expected = dense.ridge(FEW, X, (dense.matrix(FEW, X) @ expected + y) / 2, NOISE)
    ref.assert_close(last.coefficients, expected, 1e-9)
    assert means.shape == (4,)


def test_adapting_under_vmap_and_grad_holds_the_variances_fixed():
    def total(y):
        s = jl.fit_surrogate(PLAN, MANY, y, adapt=True, noise=1e-5)
        return s.coefficients.sum(), s

    values = VALUES * [[1], [1e3], [1], [0]]
    values[2, 4] = np.nan
    gradients, s = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(values)
    assert s.info.converged.all() and not s.coefficients[3].any() and np.isfinite(gradients).all()
    assert not np.allclose(s.basis.variances[0], s.basis.variances[2], rtol=0.01, atol=0)
    for i in range(3):
        units = np.where(np.isnan(values[i, :, None]), np.nan, np.eye(32))
        linear = dense.ridge(MANY.weighted(s.basis.variances[i]), X, units, 1e-5)
        ref.assert_close(s.coefficients[i], linear @ np.nan_to_num(values[i]), 1e-7)
        ref.assert_close(gradients[i], linear.sum(axis=0), 1e-7)


def test_adapted_outputs_are_fitted_apart_and_their_basis_reproduces_them():
    values = (VALUES[:2] * [[1], [1e6j]]).T
    s = jl.fit_surrogate(PLAN, MANY, values, adapt=True)
    assert s.basis.variances.shape == (len(MANY), 2)
    again = jl.fit_surrogate(PLAN, s.basis, values)
    for i in range(2):
        ref.assert_close(again.coefficients[:, i], s.coefficients[:, i], 1e-7)
    np.testing.assert_allclose(again.error_estimate, s.error_estimate, rtol=1e-4)


def test_adapting_learns_which_input_each_output_depends_on():
    """On a log scale, it gets at least halfway from the starting variances to an oracle.

    The oracle is a dense solve with no variance on the terms in which an idle input appears.
    """

    def f(x):  # complex, to share the program of the test above
        return np.column_stack([np.sin(1.5 * x[:, 0]), 1j * np.cos(7 * x[:, 2])])

    def error(coefficients, output):
        x = dense.uniform_points(MIXED)
        return np.linalg.norm(dense.matrix(MANY, x) @ coefficients - f(x)[:, output])

    s = jl.fit_surrogate(PLAN, MANY, f(X), adapt=True)
    for output, active in enumerate([0, 2]):
        y = f(X)[:, output]
        idle = np.delete(MANY.degrees, active, axis=1).any(axis=1)
        start = dense.ridge(MANY, X, y, 1e-12)
        oracle = dense.ridge(MANY.weighted(np.where(idle, 0, MANY.variances)), X, y, 1e-12)
        halfway = np.sqrt(error(start, output) * error(oracle, output))
        assert halfway < error(start, output) / 3  # so a fit that learns nothing fails
        assert error(np.asarray(s.coefficients)[:, output], output) < halfway

        # Two of the three inputs are idle, so their terms start with over half of the variance.
        variances = np.asarray(s.basis.variances)[:, output]
        assert variances[idle].sum() < 0.01 * variances[1:].sum()


def mesh_of(kind):
    return jax.make_mesh((4,), ("batch",), (kind,), devices=jax.devices("cpu"))


def coefficients_of(y):
    return fitted(PLAN, FEW.variances, y).coefficients


@pytest.mark.parametrize("mapped", [False, True], ids=["trailing axis", "vmap"])
def test_sharded_functions_stay_on_their_devices(mapped):
    def statistics(y):
        s = fitted(PLAN, FEW.variances, y)
        return s(X), s.mean(), s.sobol().total

    mesh = mesh_of(AxisType.Explicit)
    sharded = jax.device_put(VALUES.T, NamedSharding(mesh, Spec(None, "batch")))
    with jax.set_mesh(mesh):
        program = (
            jax.jit(jax.vmap(statistics, 1, -1) if mapped else statistics).lower(sharded).compile()
        )
        results = program(sharded)
    assert not re.search("all-gather|all-to-all", program.as_text())
    assert not any(result.sharding.is_fully_replicated for result in results)
    ref.assert_close(results[0], dense.matrix(FEW, X) @ dense.ridge(FEW, X, VALUES.T, NOISE), 1e-9)


def test_a_plain_call_follows_the_sharding_under_the_transfer_guard():
    sharded = jax.device_put(VALUES.T, NamedSharding(mesh_of(AxisType.Auto), Spec(None, "batch")))
    with jax.transfer_guard("disallow"):
        s = jl.fit_surrogate(PLAN, jl.basis(MIXED, 14), sharded, noise=NOISE)
        figures = s(X), s.mean(), s.variance(), s.sobol().total, s.error_estimate, repr(s)
        assert jax.device_get(s.info.converged) and s.sobol().second.shape == (3, 3, 4)
    assert not any(figure.sharding.is_fully_replicated for figure in figures[:-1])
    ref.assert_close(s.coefficients, dense.ridge(FEW, X, VALUES.T, NOISE), 1e-9)


def test_gradients_inside_the_user_s_own_shard_map():
    gradients = jax.vmap(jax.grad(lambda y: coefficients_of(y).sum()))
    mapped = jax.shard_map(
        gradients, mesh=mesh_of(AxisType.Auto), in_specs=Spec("batch"), out_specs=Spec("batch")
    )
    expected = dense.ridge(FEW, X, np.eye(32), NOISE).sum(axis=0)
    ref.assert_close(jax.jit(mapped)(VALUES), np.tile(expected, (4, 1)), 1e-9)


@pytest.mark.parametrize(("domain", "adapt"), [(LAWS, False), (MIXED, True)], ids=["laws", "adapt"])
def test_export_for_accelerators(domain, adapt, float32):
    basis = jl.basis(domain, 200)

    def loss(x, y, gradients):
        gradients = None if adapt else gradients
        s = jl.fit_surrogate(x, basis, y, adapt=adapt, warp=adapt, gradients=gradients)
        return s.error_estimate + s.mean() + s.sobol().second.sum() + s(x[0])

    shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(32, 3), (32,), (32, 3)])
    program = jax.jit(jax.value_and_grad(loss, (0, 1)))
    text = jax.export.export(program, platforms=["cuda", "tpu"])(*shapes).mlir_module()
    text = re.sub(r"(dense<[^>]*>|loc\(.*)( : tensor<[\dx]*i64>)?", "", text)  # not attributes
    assert not re.search(r"callback|f64|tensor<[\dx]*u?i64", text)
    assert "precision = [DEFAULT" not in text
