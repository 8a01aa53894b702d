"""Cholesky factors and triangular solves, on the host and in JAX."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.tracing.batching import shared_call
from jaxlat._core.tracing.modes import epsilon

# The largest square matrix that is ever formed: 512 MB in float64.
MAX_DENSE = 8192


def _lapack(routine: Callable[..., Array], matrix: Array, *right: Array) -> Array:
    """Under `vmap` it takes one matrix at a time, where a batch could hang the process.

    On a CPU, jaxlib before 0.11.2 hands a batch to its thread pool and waits in one of the same
    threads. As many such calls at once as there are threads then wait for ever.
    """
    if jax.__version_info__ >= (0, 11, 2) or jax.default_backend() != "cpu":
        return routine(matrix, *right)
    return shared_call(lambda _, a, b: routine(a, *b), matrix, right, at_once=1)


def cholesky(matrix: AnyArray) -> AnyArray:
    """From the lower triangle. It is NaN on failure, and overwrites a matrix on the host."""
    if not backend.on_host(matrix):
        return _lapack(functools.partial(lax.linalg.cholesky, symmetrize_input=False), matrix)
    from scipy.linalg import lapack

    factor, failure = lapack.get_lapack_funcs("potrf", (matrix,))(matrix.T, overwrite_a=True)
    return factor.T * np.nan if failure else factor.T


def lower_solve(factor: AnyArray, b: AnyArray, transposed: bool = False) -> AnyArray:
    """L^-1 b, or L^-* b."""
    if not backend.on_host(factor, b):
        solve = functools.partial(solve_triangular, lower=True, trans="C" if transposed else "N")
        return _lapack(solve, factor, b)
    from scipy.linalg import blas

    if b.flags.f_contiguous:
        return blas.dtrsm(1.0, factor.T, b, trans_a=not transposed)
    return blas.dtrsm(1.0, factor.T, b.T, side=1, trans_a=transposed).T


def lower_inverse(factor: AnyArray) -> AnyArray:
    """It overwrites a factor on the host."""
    if not backend.on_host(factor):
        return lower_solve(factor, jnp.eye(len(factor), dtype=factor.dtype))
    from scipy.linalg import lapack

    return lapack.get_lapack_funcs("trtri", (factor,))(factor.T, overwrite_c=True)[0].T


def lower_product(lower: AnyArray, b: AnyArray, transposed: bool = False) -> AnyArray:
    """L b, or L^T b. The host skips the zeros, and computes in the dtype of L."""
    if not backend.on_host(lower, b):
        return (lower.T if transposed else lower) @ b
    from scipy.linalg import blas

    trmv, trmm = blas.get_blas_funcs(("trmv", "trmm"), (lower,))
    if b.shape[1] == 1:
        result = trmv(lower.T, b[:, 0], trans=not transposed)[:, None]
    elif b.flags.f_contiguous:
        result = trmm(1.0, lower.T, b, trans_a=not transposed)
    else:
        result = trmm(1.0, lower.T, b.T, side=1, trans_a=transposed).T
    return result.astype(b.dtype, copy=False)


def cholesky_solve(factor: AnyArray, b: AnyArray) -> AnyArray:
    return lower_solve(factor, lower_solve(factor, b), transposed=True)


def safe_cholesky(matrix: AnyArray, diagonal: AnyArray) -> AnyArray:
    """The factor of a semidefinite matrix plus `diagonal`, plus what rounding could take away."""
    xp = backend.namespace(matrix)
    whole = xp.diagonal(matrix) + diagonal
    scale = backend.stop_gradient(1 / whole)
    if xp is np:
        squares = 2 * np.einsum("ij,ij,j->i", matrix, matrix, scale.astype(matrix.dtype)) @ scale
    else:
        root = jnp.sqrt(scale)
        squares = jnp.sum((root[:, None] * lax.stop_gradient(matrix) * root) ** 2)
    added = diagonal + 2 * epsilon(matrix.dtype) * xp.sqrt(squares + 1) / scale
    if xp is not np:
        return cholesky(matrix + jnp.diag(added))
    matrix = matrix.copy()
    matrix.flat[:: len(matrix) + 1] += added
    return cholesky(matrix)
