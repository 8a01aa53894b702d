"""The recipes of docs/optimising.md find the best point of the domain, from any start."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import jaxlat as jl

STARTS = np.random.default_rng(0).random((8, 2))
DOMAINS = {
    "box": (jl.Box([0.1, 100.1], [0.7, 101.3]), [0.1, 100.1], [0.7, 101.3]),
    "inputs": (
        jl.Inputs([stats.norm(0.4, 0.1), (100.1, 101.3)]),
        [stats.norm(0.4, 0.1).ppf(0.001), 100.1],
        [stats.norm(0.4, 0.1).ppf(0.999), 101.3],
    ),
}


def bowl(x):
    """Its minimum is beyond the upper end of the first coordinate."""
    return (x[..., 0] - 1) ** 2 + 3 * (x[..., 1] - 100 - x[..., 0]) ** 2


@pytest.fixture(params=DOMAINS)
def problem(request, float32):
    domain, lower, upper = DOMAINS[request.param]
    s, lower, upper = jl.approximate(bowl, domain, 32), np.array(lower), np.array(upper)
    low, high = jnp.asarray(lower), jnp.asarray(upper)
    return (
        s,
        lambda u: s(low + u * (high - low)),
        (np.array([upper[0], 100 + upper[0]]) - lower) / (upper - lower),
    )


def test_both_recipes_end_at_the_constrained_minimum(problem):
    s, loss, best = problem
    assert jax.grad(s)(jnp.array([0.5, 102.0]))[1] == 0  # which is why bounds are needed
    both = jax.jit(jax.value_and_grad(loss))
    starts = np.vstack([STARTS, [[0, 0], [0, 1], [1, 0], [1, 1]]])
    for start in starts:
        result = optimize.minimize(
            lambda u: jax.tree.map(np.float64, both(u)),
            start,
            jac=True,
            method="SLSQP",
            options={"ftol": 1e-9},
            bounds=[(0, 1)] * 2,
        )
        np.testing.assert_allclose(result.x, best, atol=2e-3)

    optimizer = optax.adam(0.03)

    def step(carry, _):
        u, state = carry
        updates, state = optimizer.update(jax.grad(loss)(u), state)
        return (
            optax.projections.projection_box(optax.apply_updates(u, updates), 0, 1),
            state,
        ), None

    with jax.numpy_dtype_promotion("standard"):
        ends = jax.vmap(lambda u: jax.lax.scan(step, (u, optimizer.init(u)), length=300)[0][0])(
            jnp.asarray(starts)
        )
    np.testing.assert_allclose(ends, np.broadcast_to(best, starts.shape), atol=2e-3)
