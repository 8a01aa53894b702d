"""Each function of the back end gives NumPy's plain answer, on the host and in JAX."""

import inspect

import jax
import numpy as np
import pytest

from jaxlat._core import backend
from jaxlat._core.linalg import dense
from jaxlat._core.tracing.modes import numerical_settings
from tests import reference as ref

A = ref.normal(5, 3)
B = ref.normal(3, 4, seed=1)
V = ref.normal(5, seed=2)
SPD = A @ A.T + np.eye(5)
L = np.linalg.cholesky(SPD)
INDICES = np.array([3, 0, 3])
# BLAS is called in another way for each of these layouts.
SIDES = {"rows": A, "columns": np.asfortranarray(A), "one column": A[:, :1]}


def lower(function):
    """Keep only the triangle that the host fills."""
    return lambda *arguments: backend.namespace(arguments).tril(function(*arguments))


# Each case has a name that starts with the function's, a call, its arrays and the right result.
CASES = [
    ("stop_gradient", backend.stop_gradient, [A], A),
    ("contiguous", backend.contiguous, [A.T], A.T),
    ("take", backend.take, [A, INDICES], A[INDICES]),
    ("put", backend.put, [V, INDICES[:2], V[:2]], [V[1], V[1], V[2], V[0], V[4]]),
    (
        "add_in_place",
        lambda x, indices, values: backend.add_in_place(x.copy(), indices, values),
        [V, INDICES, V[:3]],
        V + np.bincount(INDICES, V[:3], 5),
    ),
    ("top_indices", lambda x: backend.top_indices(x, 3), [np.array([1.0, 4, 2, 4])], [1, 3, 2]),
    ("reduce_rows", lambda x: backend.reduce_rows("maximum", x), [A], A.max(axis=0)),
    ("sum_rows", backend.sum_rows, [A], A.sum(axis=0)),
    ("column_squares", backend.column_squares, [A], (A**2).sum(axis=0)),
    ("matmul", backend.matmul, [A, B], A @ B),
    (
        "lower_weighted_gram",
        lower(lambda rows, weights: backend.lower_weighted_gram(rows, weights, np.float64)),
        [A, V**2],
        np.tril(A.T @ np.diag(V**2) @ A),
    ),
    ("repeat", lambda x: backend.repeat(lambda y: 2 * y, x, 3), [V], 8 * V),
    (
        "fold",
        lambda x, xs: backend.fold(lambda y, row: 2 * y + row["a"], x, {"a": xs}),
        [B[0], B],
        12 * B[0] + 2 * B[1] + B[2],
    ),
    (
        "scan",
        lambda x, xs: backend.scan(lambda y, row: (y + row[0], y + row[0]), x, (xs,)),
        [np.zeros(3), A],
        A.cumsum(axis=0),
    ),
    (
        "while_loop",
        lambda x: backend.while_loop(lambda y: y.sum() < 20, lambda y: 2 * y, x),
        [np.ones(2)],
        [16.0, 16.0],
    ),
    (
        "map_column_chunks",
        lambda x: backend.map_column_chunks(lambda part: part.sum(axis=0), x, 2),
        [np.stack([A.T, 2 * A.T])],
        3 * A.T,
    ),
    ("select this", backend.select, [np.array(True), V, -V], V),
    ("select other", backend.select, [np.array(False), V, -V], -V),
    ("derivative", lambda x: backend.derivative(lambda y: y**3, x), [V], 3 * V**2),
    ("cholesky", dense.cholesky, [np.tril(SPD)], L),
    ("cholesky overwriting", lambda a: dense.cholesky(a.copy(), overwrite=True), [SPD], L),
    ("cholesky failing", lambda a: dense.cholesky(a)[-1], [-SPD], np.full(5, np.nan)),
    ("lower_inverse", dense.lower_inverse, [L], np.linalg.inv(L)),
    ("cholesky_solve", dense.cholesky_solve, [L, A], np.linalg.solve(SPD, A)),
    ("safe_cholesky", dense.safe_cholesky, [np.tril(A @ A.T), np.ones(5)], L),
    (
        "safe_inverse_factor",
        dense.safe_inverse_factor,
        [np.tril(A @ A.T), np.ones(5)],
        np.linalg.inv(L),
    ),
]
for layout, side in SIDES.items():
    CASES += [
        (f"matmul {layout}", backend.matmul, [L.T, side], L.T @ side),
        (f"lower_gram {layout}", lower(backend.lower_gram), [side], np.tril(side @ side.T)),
        (f"lower_solve {layout}", dense.lower_solve, [L, side], np.linalg.solve(L, side)),
        (f"lower_product {layout}", dense.lower_product, [L, side], L @ side),
        (
            f"lower_solve transposed {layout}",
            lambda a, b: dense.lower_solve(a, b, transposed=True),
            [L, side],
            np.linalg.solve(L.T, side),
        ),
        (
            f"lower_product transposed {layout}",
            lambda a, b: dense.lower_product(a, b, transposed=True),
            [L, side],
            L.T @ side,
        ),
    ]


@pytest.mark.parametrize("case", CASES, ids=[name for name, *_ in CASES])
def test_both_back_ends_agree(case):
    _, call, arrays, expected = case
    copies = [array.copy(order="K") for array in arrays]
    on_host = call(*copies)
    assert backend.on_host(on_host)
    for copy, array in zip(copies, arrays, strict=True):
        np.testing.assert_array_equal(copy, array)
    with numerical_settings():
        traced = jax.jit(call)(*arrays)
    for found in (on_host, traced):
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-13)


def test_one_jax_array_anywhere_selects_jax():
    assert backend.on_host(A, {"a": 1.0, "b": None}) and backend.namespace(A, 1.0) is np
    tree = {"a": [jax.device_put(V)]}
    assert not backend.on_host(A, tree) and backend.namespace(A, tree) is jax.numpy


def test_every_function_has_a_case():
    public = {
        name
        for module in (backend, dense)
        for name, function in inspect.getmembers(module, inspect.isfunction)
        if function.__module__ == module.__name__ and not name.startswith("_")
    }
    assert public == {name.split()[0] for name, *_ in CASES} | {"on_host", "namespace"}
