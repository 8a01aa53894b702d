"""The primitive that bounds the memory of a `vmap`, against JAX's own rules for its function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as Spec

from jaxlat._core.linalg.dense import cholesky, cholesky_solve
from jaxlat._core.tracing.batching import shared_call
from tests import reference as ref

A, MASK, B = ref.normal(6, 3, 3), ref.normal(6, 3, seed=1) > 0, ref.normal(6, 3, seed=2)


def plain(a, mask, b):
    x = jnp.tanh(a @ a.T) @ jnp.where(mask, b, 0.5)
    return jnp.sin(x).sum(), jnp.argmax(x)


def shared(a, mask, b):
    return shared_call(lambda _, costly, b: plain(*costly, b), (a, mask), b, 4)


def assert_same(transform, *arguments):
    found, expected = (jax.jit(transform(f))(*arguments) for f in (shared, plain))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), found, expected)


def slopes(f):
    return jax.grad(f, (0, 2), has_aux=True)


@pytest.mark.parametrize(
    "axes", [(None, None, 0), (None, 0, 0), (0, None, None), (0, 0, 0)], ids=str
)
def test_vmap_inside_and_outside_grad(axes):
    def both(f):
        def total(*arguments):
            values, places = jax.vmap(f, axes)(*arguments)
            return values @ np.arange(6.0), places

        return lambda *arguments: (jax.vmap(slopes(f), axes)(*arguments), slopes(total)(*arguments))

    for mask in (MASK, MASK[[0] * 6]) if axes == (None, 0, 0) else (MASK,):
        assert_same(
            both, *(x if axis == 0 else x[0] for x, axis in zip((A, mask, B), axes, strict=True))
        )


def test_nested_and_empty_batches():
    for count in (5, 0):
        assert_same(
            lambda f: jax.vmap(jax.vmap(f, (None, 0, 1)), (0, None, None)), A[:count], MASK, B.T
        )


def test_second_derivatives_and_plain_calls():
    assert_same(lambda f: jax.hessian(f, (0, 2), has_aux=True), A[0], MASK[0], B[0])
    assert_same(lambda f: jax.jacrev(slopes(f), (0, 2), has_aux=True), A[0], MASK[0], B[0])
    assert shared(A[0], MASK[0], B[0])[0] == pytest.approx(plain(A[0], MASK[0], B[0])[0])


def test_equal_masks_share_one_call():
    def copies(mask, b):
        return shared_call(lambda count, _, b: count + 0 * b, mask, b, 1)

    assert (jax.vmap(copies)(MASK[[0] * 6], B) == 6).all()
    assert (jax.vmap(copies)(MASK, B) == 1).all()


def test_memory_does_not_grow_with_a_costly_batch():
    def loss(rows):
        def one(_, row, unused):
            return jnp.linalg.cholesky(jnp.exp(jnp.outer(row, row)) + np.eye(200)).sum()

        return jax.vmap(lambda row: shared_call(one, row, (), 1))(rows).sum()

    program = jax.jit(jax.grad(loss)).lower(np.zeros((1000, 200))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 50 * 200 * 200 * 8


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_inside_shard_map(kind):
    mesh, rows = jax.make_mesh((2,), ("i",), (kind,), devices=jax.devices("cpu")[:2]), Spec("i")

    def gradient(f):
        each = jax.vmap(lambda a, mask, b: f(a, mask, b)[0], (None, 0, 0))
        mapped = jax.shard_map(each, mesh=mesh, in_specs=(Spec(), rows, rows), out_specs=rows)
        return jax.grad(lambda *arguments: mapped(*arguments).sum(), (0, 2))

    with jax.set_mesh(mesh):
        assert_same(gradient, A[0], *jax.device_put((MASK, B), rows))


@pytest.mark.skipif(jax.__version_info__ >= (0, 11, 2), reason="a batch cannot hang this version")
def test_lapack_gets_one_matrix_at_a_time_on_a_cpu():
    matrices = np.eye(3) * np.arange(1.0, 8)[:, None, None]
    solve = jax.jit(jax.vmap(lambda a: cholesky_solve(cholesky(a), jnp.ones(3))))
    np.testing.assert_allclose(solve(matrices)[:, 0], 1 / np.arange(1, 8))
    calls = [line for line in solve.lower(matrices).as_text().splitlines() if "@lapack" in line]
    assert calls and not any("7x3x3" in line for line in calls)
