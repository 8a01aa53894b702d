"""`approximate(..., gradients=True)`."""

import multiprocessing
import pickle
import shutil
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxlat as jl
from jaxlat._sampling.checkpoint import Checkpoint
from jaxlat._sampling.gradients import WithGradients
from tests import reference as ref
from tests.sampling.simulators import cubic, smooth
from tests.sampling.tools import cube, offer, points_of, unfitted  # noqa: F401

BOX, X = cube(2), points_of(cube(2), 16)
without_fit = pytest.mark.usefixtures("unfitted")


def cubic_gradient(x):
    return np.stack([2 * x[:, 0] * x[:, 1], x[:, 0] ** 2], axis=1)


def jax_smooth(x):
    return jnp.exp(x[:, 0] / 2) * jnp.cos(x[:, 1])


@jax.custom_vjp
def reverse_only(x):
    return x


reverse_only.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))


def forward_only(x):
    return lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, -s[1]), (0, x))[1]


def marked(x):
    """The identity, with the derivative 2 in forward mode and 3 in reverse mode."""
    solve, transposed = (lambda _, b: b), (lambda _, b: 1.5 * b)
    return lax.custom_linear_solve(lambda v: v, 2 * x, solve, transposed) - lax.stop_gradient(x)


@pytest.mark.parametrize(("outputs", "slope"), [(1, 3), (2, 3), (3, 2), (4, 2)])
def test_the_mode_with_fewer_passes_is_taken(outputs, slope):
    f = WithGradients(lambda x: jnp.tile(marked(x).sum(axis=1, keepdims=True), outputs))
    np.testing.assert_allclose(f(np.ones((2, 3))).gradients[0], np.full((2, 3, outputs), slope))


@without_fit
@pytest.mark.parametrize(
    "f",
    [
        lambda x: cubic(forward_only(x)),
        lambda x: cubic(x)[:, None].squeeze(),
        lambda x: [p[0] ** 2 * p[1] for p in x],
        lambda x: jnp.stack([p[0] ** 2 * p[1] if p[0] > 0.5 else p[1] * p[0] ** 2 for p in x]),
    ],
    ids=["while loop", "squeezed", "list of rows", "python branch"],
)
def test_values_and_gradients_are_right(f):
    values, gradients = jl.approximate(f, BOX, 16, gradients=True, batch_size=6)
    np.testing.assert_allclose(values, cubic(X))
    np.testing.assert_allclose(gradients, cubic_gradient(X))


@without_fit
def test_a_tree_with_complex_and_integer_outputs_in_the_dearer_mode():
    def f(x):
        y = cubic(reverse_only(x))
        return (lax.complex(y, 2 * y), {"x": x, "steps": jnp.ones(len(x), int)})

    values, gradients = jl.approximate(f, BOX, 16, gradients=True, batch_size=2)
    np.testing.assert_allclose(values[0], (1 + 2j) * cubic(X))
    np.testing.assert_allclose(gradients[0], (1 + 2j) * cubic_gradient(X))
    np.testing.assert_array_equal(gradients[1]["x"], np.broadcast_to(np.eye(2), (16, 2, 2)))
    np.testing.assert_array_equal(gradients[1]["steps"], np.zeros((16, 2)))


def in_place(x):
    y = np.empty(len(x))
    y[0] = x[0, 0]
    return y


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (smooth, "NumPy arrays"),
        (in_place, "NumPy arrays"),
        (lambda x: [float(p[0]) for p in x], "Python numbers"),
        (lambda x: cubic(forward_only(reverse_only(x))), "In reverse mode.*In forward mode"),
        (lambda x: jax.pure_callback(smooth, x[:, 0], x, vmap_method="sequential"), "callback"),
    ],
)
def test_what_jax_cannot_differentiate_is_sent_to_fit(f, cause):
    with pytest.raises(TypeError, match=rf"(?s){cause}.*fit\(plan, values, gradients="):
        jl.approximate(f, BOX, 16, gradients=True)


@pytest.mark.parametrize("f", [lambda p: p[0] * p[1], lambda p: jnp.sum(p), lambda x: x.T])
def test_a_result_without_a_row_for_each_point_is_refused(f):
    with pytest.raises(ValueError, match="one point") as caught:
        jl.approximate(f, BOX, 16, gradients=True)
    assert offer(caught.value) is None


@without_fit
def test_threads_and_copies_in_a_worker_share_two_traces():
    traces = []
    f = jax.jit(lambda x: traces.append(x.shape) or cubic(x))
    with ThreadPoolExecutor(3) as pool:
        _, gradients = jl.approximate(f, BOX, 16, gradients=True, executor=pool)
    np.testing.assert_allclose(gradients, cubic_gradient(X))
    assert len(traces) == 2
    task = pickle.dumps(WithGradients(cubic))
    assert pickle.loads(task) is pickle.loads(task)
    assert pickle.loads(task) is not pickle.loads(pickle.dumps(WithGradients(cubic)))


@without_fit
def test_process_pool():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        _, gradients = jl.approximate(cubic, BOX, 16, gradients=True, executor=pool)
    np.testing.assert_allclose(gradients, cubic_gradient(X), atol=1e-6)


@without_fit
def test_resuming_with_and_without_gradients_loses_nothing(tmp_path):
    path = tmp_path / "log"

    def run(budget, gradients):
        before = len(Checkpoint(path, BOX, [0, 0]).batches)
        result = jl.approximate(cubic, BOX, budget, checkpoint=path, gradients=gradients)
        batches = Checkpoint(path, BOX, [0, 0]).batches[before:]
        return result, sorted(row for batch in batches for row in batch.rows)

    assert run(16, True)[1] == list(range(16))
    values, rows = run(20, False)
    assert rows == list(range(16, 20))
    x = Checkpoint(path, BOX, [0, 0]).plan.extended(24).points()
    np.testing.assert_allclose(values, cubic(x[:20]))
    for expected in (list(range(16, 24)), []):
        (values, gradients), rows = run(24, True)
        assert rows == expected
        np.testing.assert_allclose(values, cubic(x))
        np.testing.assert_allclose(gradients, cubic_gradient(x))


@without_fit
def test_old_values_outlive_a_failure_of_the_run_for_their_gradients(tmp_path):
    old = Path(__file__).parents[1] / "data" / "format1" / "half.checkpoint"
    path, x = shutil.copy(old, tmp_path / "log"), jl.plan(BOX, 64).points()[:32]

    def f(x):
        return jax_smooth(x) * jnp.where(x[:, 0] < 0.5, jnp.nan, 1)

    for _ in range(2):
        values, gradients = jl.approximate(f, BOX, 32, checkpoint=path, gradients=True)
        np.testing.assert_allclose(values, smooth(x))
        expected = np.where(x[:, 0] < 0.5, np.nan, smooth(x) / 2)
        np.testing.assert_allclose(gradients[:, 0], expected)
    assert b'"version": 2' in Path(path).read_bytes()[:80]


def test_a_nan_gradient_drops_only_itself():
    def f(x):  # the root's derivative is infinite at the one point where it is taken at zero
        return jax_smooth(x) + 0 * jnp.sqrt((x[:, 0] - X[3, 0]) ** 2)

    with pytest.warns(RuntimeWarning, match="^1 of 32 derivatives") as caught:
        s = jl.approximate(f, BOX, 16, gradients=True)
    x = ref.uniform(100, 2)
    errors = [np.abs(g(x) - smooth(x)).max() for g in (s, jl.approximate(f, BOX, 16))]
    assert len(caught) == 1 and errors[0] < errors[1] / 10
