"""Statistics as functions of the coefficients, and surrogates as parts of larger pytrees."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.polynomial import hermite_e, legendre

import jaxlat as jl
from tests import reference as ref
from tests.surrogate import dense
from tests.surrogate.dense import LAWS, MIXED

BOX = jl.Box([0, 0], [1, 1])
PLAN, BASIS = jl.plan(BOX, 32), jl.basis(BOX, 16)
X = PLAN.points()


def bilinear(a):
    return jl.fit_surrogate(PLAN, BASIS, X[:, 0] + a * X[:, 0] * X[:, 1])


def rule(domain, j, count=12):
    """Nodes and weights that integrate the products of low factors exactly."""
    if domain == LAWS and j != 1:
        u, weights = hermite_e.hermegauss(7)
        return 3 + 2 * u if j == 0 else np.exp(u / 2), weights / weights.sum()
    u, weights = legendre.leggauss(count)
    if domain.periodic[j]:
        u, weights = np.arange(count) * 2 / count - 1, np.full(count, 2 / count)
    return domain.lower[j] + (domain.upper[j] - domain.lower[j]) * (u + 1) / 2, weights / 2


@pytest.mark.parametrize("domain", [MIXED, LAWS], ids=["mixed", "laws"])
def test_statistics_match_a_decomposition_by_quadrature(domain):
    basis = jl.basis(domain, 25)
    assert np.abs(basis.degrees).max() <= 6
    coefficients = ref.normal(len(basis), 2, complex_=True)
    s = bilinear(1.0)._replace(basis=basis, coefficients=jnp.asarray(coefficients))
    nodes, weights = zip(*(rule(domain, j, 16) for j in range(3)), strict=True)
    grid = dense.matrix(basis, list(itertools.product(*nodes))) @ coefficients
    grid = grid.reshape(*map(len, nodes), 2)

    def averaged(values, axes):
        for j in axes:
            values = np.average(values, j, weights[j], keepdims=True)
        return values

    def explained(*given):
        means = averaged(grid, set(range(3)) - set(given))
        return averaged(np.abs(means - averaged(grid, range(3))) ** 2, given).ravel()

    whole, first = explained(0, 1, 2), np.array([explained(j) for j in range(3)])
    pairs = [
        [(explained(*{i, j}) - first[i] - first[j]) * (i != j) for j in range(3)] for i in range(3)
    ]
    total = [whole - explained(*{0, 1, 2} - {j}) for j in range(3)]
    ref.assert_close(s.mean(), averaged(grid, range(3)).ravel(), 1e-10)
    ref.assert_close(s.variance(), whole, 1e-10)
    for found, expected in (
        (s.sobol().first, first),
        (s.sobol().total, total),
        (s.sobol().second, pairs),
    ):
        ref.assert_close(found, np.array(expected) / whole, 1e-10)


def test_statistics_have_the_derivatives_of_their_closed_forms():
    def found(a):
        s = bilinear(a)
        indices = s.sobol()
        return jnp.stack(
            [s.mean(), s.variance(), indices.first[1], indices.total[1], indices.second[0, 1]]
        )

    def expected(a):
        parts = jnp.stack([(1 + a / 2) ** 2 / 12, a**2 / 48, a**2 / 144])
        shares = parts / parts.sum()
        return jnp.stack([1 / 2 + a / 4, parts.sum(), shares[1], shares[1:].sum(), shares[2]])

    ref.assert_close(jax.jit(jax.jacrev(found))(3.0), jax.jacrev(expected)(3.0), 1e-9)


def test_a_constant_s_indices_have_finite_derivatives():
    constant = jl.fit_surrogate(PLAN, BASIS, np.ones(32))
    assert not jax.grad(lambda s: s.sobol().total.sum())(constant).coefficients.any()


def test_surrogates_on_one_basis_stack():
    members = [bilinear(a) for a in (0.0, 1.0, 4.0)]
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *members)
    ref.assert_close(stack.mean(), [0.5, 0.75, 1.5], 1e-12)
    ref.assert_close(stack(X), [s(X) for s in members], 1e-12)
    ref.assert_close(stack.sobol().second, [s.sobol().second for s in members], 1e-12)
    with pytest.raises(ValueError, match="batch of bases"):
        jl.fit_surrogate(PLAN, stack.basis, X[:, 0])


def test_training_inside_an_equinox_module_keeps_the_domain_and_the_terms():
    class Model(eqx.Module):
        surrogate: jl.Surrogate
        gain: jax.Array

    optimizer, model = optax.adamw(0.02), Model(bilinear(1.0), jnp.ones(()))

    @eqx.filter_jit
    @jax.numpy_dtype_promotion("standard")  # for optax
    def step(model, state):
        slope = eqx.filter_grad(lambda m: jnp.mean((m.gain * m.surrogate(X) - 2) ** 2))(model)
        updates, state = optimizer.update(slope, state, model)
        return eqx.apply_updates(model, updates), state

    state = optimizer.init(model)
    for _ in range(200):
        model, state = step(model, state)
    s = model.surrogate
    assert s.domain == BOX and np.array_equal(s.basis.degrees, BASIS.degrees)
    assert model.gain * s.mean() == pytest.approx(2, abs=0.01)
    assert s.variance() < 1e-3 * bilinear(1.0).variance()


def test_leaves_may_be_moved_to_the_host_or_narrowed():
    s = bilinear(1.0)
    assert jax.device_get(s).variance() == s.variance()
    narrow = jax.tree.map(lambda leaf: leaf.astype(np.float32), s)
    assert narrow(X.astype(np.float32)).dtype == narrow.mean().dtype == np.float32
    rounded = X.astype(np.float32)
    ref.assert_close(s(jnp.asarray(rounded)), s(rounded.astype(float)), 1e-14)
