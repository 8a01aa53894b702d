"""The few operations that NumPy and JAX spell differently.

Code written with these and `namespace` has one source and runs both ways: traced, with fixed
shapes, or on the host, where a shape may change at every step without a compilation.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlat._core.tracing import loops

# A NumPy or a JAX array. Their types share too little for a checker to follow code that takes both.
AnyArray = np.ndarray | jax.Array
State = TypeVar("State")


def on_host(*trees: object) -> bool:
    if all(type(tree) is np.ndarray for tree in trees):  # the common case, which must be quick
        return True
    return not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees))


def namespace(*trees: object) -> ModuleType:
    return np if on_host(*trees) else jnp


def stop_gradient(x: AnyArray) -> AnyArray:
    return x if on_host(x) else lax.stop_gradient(x)


def take(x: AnyArray, indices: AnyArray) -> AnyArray:
    """``x[places]``, for places that are known to be in range."""
    if on_host(x, indices):
        return x[indices]
    return jnp.asarray(x).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(x: AnyArray, indices: AnyArray, values: AnyArray) -> AnyArray:
    """A copy of x with these values at these distinct places."""
    if not on_host(x, indices, values):
        return jnp.asarray(x).at[indices].set(values)
    x = x.copy()
    x[indices] = values
    return x


def add_in_place(x: AnyArray, indices: AnyArray, values: AnyArray) -> AnyArray:
    """x with these values added at these places, which may repeat. The host overwrites x."""
    if not on_host(x, indices, values):
        return x.at[indices].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
    np.add.at(x, indices, values)
    return x


def top_indices(x: AnyArray, count: int) -> AnyArray:
    """The places of the largest entries as float32 sees them, in falling order."""
    if on_host(x):
        return np.argsort(-x.astype(np.float32), kind="stable")[:count]
    return lax.top_k(lax.stop_gradient(x).astype(np.float32), count)[1]


def reduce_rows(operation: str, x: AnyArray) -> AnyArray:
    """The ufunc of this name, reduced over a short first axis. XLA fuses it only if unrolled."""
    if on_host(x):
        return getattr(np, operation).reduce(x, axis=0)
    return functools.reduce(getattr(jnp, operation), list(x))


def sum_rows(x: AnyArray) -> AnyArray:
    return reduce_rows("add", x)


def matmul(a: AnyArray, b: AnyArray) -> AnyArray:
    """``a @ b``. The host uses SciPy's BLAS, whose threads would otherwise compete with NumPy's."""
    if not on_host(a, b):
        return a @ b
    from scipy.linalg import blas

    if b.shape[1] == 1 and a.size:  # gemm would first copy all of a
        matrix, flipped = _by_columns(a)
        return blas.get_blas_funcs("gemv", (a, b))(1.0, matrix, b[:, 0], trans=flipped)[:, None]
    (left, flip_left), (right, flip_right) = _by_columns(b.T), _by_columns(a.T)
    gemm = blas.get_blas_funcs("gemm", (a, b))
    return gemm(1.0, left, right, trans_a=flip_left, trans_b=flip_right).T


def lower_gram(a: AnyArray) -> AnyArray:
    """``a @ a.T``. On the host only the lower triangle is filled."""
    if not on_host(a):
        return a @ a.T
    from scipy.linalg import blas

    matrix, flipped = _by_columns(a)
    return blas.get_blas_funcs("syrk", (a,))(1.0, matrix, trans=flipped).T


def _by_columns(matrix: np.ndarray) -> tuple[np.ndarray, bool]:
    """The matrix or its transpose, whichever BLAS can read without a copy."""
    return (matrix, False) if matrix.flags.f_contiguous else (matrix.T, True)


def repeat(step: Callable[[State], State], state: State, count: int) -> State:
    if not on_host(state):
        return loops.fold(lambda carry, _: step(carry), state, jnp.zeros(count, np.int32))
    for _ in range(count):
        state = step(state)
    return state


def fold(
    step: Callable[[State, AnyArray], State], state: State, xs: AnyArray, **options: Any
) -> State:
    """The last state of ``step(state, x)`` along a tree of arrays. The options are JAX's."""
    if not on_host(state, xs):
        return loops.fold(step, state, xs, **options)
    leaves, structure = jax.tree.flatten(xs)
    for x in zip(*leaves, strict=True):
        state = step(state, jax.tree.unflatten(structure, x))
    return state


def scan(
    step: Callable[[State, AnyArray], tuple[State, AnyArray]], state: State, xs: AnyArray
) -> AnyArray:
    """The stacked second results of ``step(state, x)`` along a tuple of arrays."""
    if not on_host(state, xs):
        return loops.scan(step, state, xs)[1]
    results = []
    for x in zip(*xs, strict=True):
        state, result = step(state, x)
        results.append(result)
    return np.stack(results)


def while_loop(
    condition: Callable[[State], AnyArray], step: Callable[[State], State], state: State
) -> State:
    if not on_host(state):
        return loops.while_loop(condition, step, state)
    while condition(state):
        state = step(state)
    return state


def select(condition: AnyArray, this: State, other: State) -> State:
    """One of two trees of the same structure."""
    if on_host(condition):
        return this if condition else other
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, other)


def derivative(function: Callable[[AnyArray], AnyArray], x: AnyArray) -> AnyArray:
    """The derivative along all of x at once. The host takes a complex step, which is exact."""
    if on_host(x):
        return function(x + 1e-100j).imag * 1e100
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]
