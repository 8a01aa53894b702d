"""The operations that NumPy and JAX spell differently. Factorisations are in `linalg.dense`.

Code that is written with these and `namespace` runs both ways: traced, with fixed shapes, or on the
host, where a shape may change at every step without a compilation. A call runs on the host unless
one of its arguments holds a JAX array.

Both ways give the same result, up to rounding, with these exceptions on the host:

- `add_in_place` overwrites its argument.
- `lower_gram` and `lower_weighted_gram` fill only the lower triangle.
- `derivative` needs a function that is analytic in a complex argument.

SciPy is imported where it is used, since importing it is slow.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import PyTree

from jaxlat._core.tracing import loops

AnyArray = np.ndarray | jax.Array
State = TypeVar("State")

# So small that the error of a complex step, which goes with its square, is far below rounding.
_COMPLEX_STEP = 1e-100


def on_host(*trees: object) -> bool:
    """Return whether none of the trees holds a JAX array."""
    if all(type(tree) is np.ndarray for tree in trees):  # the common case, which must be quick
        return True
    return not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees))


def namespace(*trees: object) -> ModuleType:
    """Return `numpy` for trees on the host, and `jax.numpy` otherwise."""
    return np if on_host(*trees) else jnp


def stop_gradient(x: AnyArray) -> AnyArray:
    """Return x as a constant for differentiation."""
    return x if on_host(x) else lax.stop_gradient(x)


def contiguous(x: AnyArray) -> AnyArray:
    """Return x with its rows contiguous in memory. XLA chooses its own layouts."""
    return np.ascontiguousarray(x) if on_host(x) else x


def take(x: AnyArray, indices: AnyArray) -> AnyArray:
    """Return ``x[indices]``, for indices that are known to be in range and not negative."""
    if on_host(x, indices):
        return x[indices]
    return jnp.asarray(x).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(x: AnyArray, indices: AnyArray | int, values: AnyArray | float) -> AnyArray:
    """Return a copy of x with these values at these distinct indices."""
    if not on_host(x, indices, values):
        return jnp.asarray(x).at[indices].set(values)
    result = np.array(x, order="C")
    result[indices] = values
    return result


def add_in_place(x: AnyArray, indices: AnyArray, values: AnyArray) -> AnyArray:
    """Return x with the values added at the indices, which may repeat. The host overwrites x."""
    if not on_host(x, indices, values):
        entries = jnp.asarray(x).at[indices]
        return entries.add(values, mode="promise_in_bounds", wrap_negative_indices=False)
    np.add.at(np.asarray(x), np.asarray(indices), values)
    return x


def top_indices(x: AnyArray, count: int) -> AnyArray:
    """Return the indices of the largest entries, as float32 sees them, in falling order."""
    if on_host(x):
        return np.argsort(-x.astype(np.float32), kind="stable")[:count]
    _, indices = lax.top_k(lax.stop_gradient(x).astype(np.float32), count)
    return indices


def reduce_rows(operation: str, x: AnyArray) -> AnyArray:
    """Reduce a short first axis with the ufunc of this name. XLA fuses that only if unrolled."""
    if on_host(x):
        return getattr(np, operation).reduce(x, axis=0)
    return functools.reduce(getattr(jnp, operation), list(x))


def sum_rows(x: AnyArray) -> AnyArray:
    """Sum over a short first axis."""
    return reduce_rows("add", x)


def column_squares(matrix: AnyArray) -> AnyArray:
    """Return the sum of squares of each column."""
    if on_host(matrix):
        return np.einsum("ij,ij->j", matrix, matrix)
    return np.ones(len(matrix), matrix.dtype) @ matrix**2  # XLA's sum down a column is far slower


def matmul(a: AnyArray, b: AnyArray) -> AnyArray:
    """Return ``a @ b`` for two matrices.

    The host uses SciPy's BLAS, whose threads would otherwise compete with NumPy's.
    """
    if not on_host(a, b):
        return a @ b
    from scipy.linalg import blas

    if b.shape[1] == 1 and a.size:  # gemm would first copy all of a
        gemv = blas.get_blas_funcs("gemv", (a, b))
        matrix, transposed = _in_fortran_order(a)
        return gemv(1.0, matrix, b[:, 0], trans=transposed)[:, None]
    # BLAS writes by columns, so b^T a^T leaves the product in C order.
    gemm = blas.get_blas_funcs("gemm", (a, b))
    left, left_transposed = _in_fortran_order(b.T)
    right, right_transposed = _in_fortran_order(a.T)
    return gemm(1.0, left, right, trans_a=left_transposed, trans_b=right_transposed).T


def lower_gram(a: AnyArray) -> AnyArray:
    """Return ``a @ a.T``. The host fills only the lower triangle."""
    if not on_host(a):
        return a @ a.T
    from scipy.linalg import blas

    syrk = blas.get_blas_funcs("syrk", (a,))
    matrix, transposed = _in_fortran_order(a)
    return syrk(1.0, matrix, trans=transposed).T


def lower_weighted_gram(rows: AnyArray, weights: AnyArray, host_dtype: DTypeLike) -> AnyArray:
    """Return ``rows.T @ diag(weights) @ rows``, for weights that are not negative.

    The host fills only the lower triangle, and computes it in `host_dtype`.
    """
    if not on_host(rows, weights):
        return rows.T @ (weights[:, None] * rows)  # a square root would have no derivative at zero
    scaled = np.empty(rows.shape, host_dtype)
    np.multiply(rows, np.sqrt(weights)[:, None], out=scaled)
    return lower_gram(scaled.T)


def _in_fortran_order(matrix: Any) -> tuple[np.ndarray, bool]:
    """Return the matrix or its transpose, whichever BLAS reads without a copy, and say which."""
    if matrix.flags.f_contiguous:
        return matrix, False
    return matrix.T, True


def repeat(step: Callable[[State], State], state: State, count: int) -> State:
    """Apply `step` to the state `count` times."""
    if not on_host(state):
        return loops.fold(lambda carry, _: step(carry), state, jnp.zeros(count, np.int32))
    for _ in range(count):
        state = step(state)
    return state


def fold(step: Callable[[State, PyTree], State], state: State, xs: PyTree, **options: Any) -> State:
    """Return the last state of ``step(state, x)`` along a tree of arrays.

    The options are those of `jax.lax.scan`, and the host ignores them.
    """
    if not on_host(state, xs):
        return loops.fold(step, state, xs, **options)
    leaves, structure = jax.tree.flatten(xs)
    for x in zip(*leaves, strict=True):
        state = step(state, jax.tree.unflatten(structure, x))
    return state


def scan(
    step: Callable[[State, PyTree], tuple[State, AnyArray]], state: State, xs: PyTree
) -> AnyArray:
    """Stack the second results of ``step(state, x)`` along a tuple of arrays."""
    if not on_host(state, xs):
        _, stacked = loops.scan(step, state, xs)
        return stacked
    results = []
    for x in zip(*xs, strict=True):
        state, result = step(state, x)
        results.append(result)
    return np.stack(results)


def while_loop(
    condition: Callable[[State], AnyArray], step: Callable[[State], State], state: State
) -> State:
    """Apply `step` to the state for as long as the condition holds."""
    if not on_host(state):
        return loops.while_loop(condition, step, state)
    while condition(state):
        state = step(state)
    return state


def map_column_chunks(
    function: Callable[[AnyArray], PyTree], x: AnyArray, size: int, closure: PyTree = None
) -> PyTree:
    """Apply a function to at most `size` columns of x at a time, and join the results' columns.

    The columns of x are along its last axis. The function must treat each one alone, and return a
    tree of matrices. `closure` holds the other arrays that it reads, which may be JAX's.
    """
    *rows, count = x.shape
    if not on_host(x, closure):
        matrix = x.reshape(-1, count)
        return loops.map_chunks(lambda part: function(part.reshape(*rows, -1)), matrix, size, 1)
    results = [function(x[..., first : first + size]) for first in range(0, count, size)]
    return jax.tree.map(lambda *parts: np.hstack(parts), *results)


def select(condition: AnyArray, this: State, other: State) -> State:
    """Return `this` if the condition holds, and else `other`, a tree of the same structure."""
    if on_host(condition):
        return this if condition else other
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, other)


def derivative(function: Callable[[Any], AnyArray], x: AnyArray) -> AnyArray:
    """Return the derivative of a function along all entries of x at once.

    The host takes a complex step, f'(x) = Im f(x + ih) / h (Squire and Trapp, 1998), which has no
    cancellation. So the function must be analytic there, and cannot use `abs`, for example.
    """
    if on_host(x):
        return function(x + 1j * _COMPLEX_STEP).imag * (1 / _COMPLEX_STEP)
    _, tangent = jax.jvp(function, (x,), (jnp.ones_like(x),))
    return tangent
