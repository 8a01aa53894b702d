"""Cholesky factors and triangular solves, on the host and in JAX.

A factor L is lower triangular. The host hands L^T to LAPACK and BLAS, which read by columns and so
need no copy of it. That is why their transposition flags are the opposite of ours. On the host the
matrices are real, and no argument is changed unless `overwrite` is set.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.tracing import platform
from jaxlat._core.tracing.batching import shared_call
from jaxlat._core.tracing.modes import epsilon

# The largest square matrix that is ever formed: 512 MB in float64.
MAX_DENSE = 8192


def _call_lapack(routine: Callable[..., Array], matrix: AnyArray, *right: AnyArray) -> Array:
    """Call a routine of JAX, one matrix at a time under `vmap` where a batch could hang.

    On a CPU, jaxlib before 0.11.2 hands a batch to its thread pool and waits in one of the same
    threads. As many such calls at once as there are threads then wait for ever. Lowered for an
    accelerator, the shared call runs in batches.
    """
    is_for_accelerator = platform.growth() is not None and not platform.is_rehearsal()
    if jax.__version_info__ >= (0, 11, 2) or is_for_accelerator:
        return routine(matrix, *right)
    with platform.grown_by(1 if platform.is_rehearsal() else None):
        return shared_call(lambda _, a, b: routine(a, *b), matrix, right, at_once=1)


def cholesky(matrix: AnyArray, *, overwrite: bool = False) -> AnyArray:
    """Return L with L L^* = matrix, from the matrix's lower triangle. It is NaN on failure.

    With `overwrite`, the host may reuse the matrix's memory.
    """
    if not backend.on_host(matrix):
        return _call_lapack(functools.partial(lax.linalg.cholesky, symmetrize_input=False), matrix)
    from scipy.linalg import lapack

    potrf = lapack.get_lapack_funcs("potrf", (matrix,))
    upper, failure = potrf(matrix.T, overwrite_a=overwrite)
    return upper.T * np.nan if failure else upper.T


def lower_solve(factor: AnyArray, b: AnyArray, transposed: bool = False) -> AnyArray:
    """Return L^-1 b, or L^-* b if `transposed`. The host computes in float64."""
    if not backend.on_host(factor, b):
        solve = functools.partial(solve_triangular, lower=True, trans="C" if transposed else "N")
        return _call_lapack(solve, factor, b)
    from scipy.linalg import blas

    if np.asarray(b).flags.f_contiguous:
        return blas.dtrsm(1.0, factor.T, b, trans_a=not transposed)
    return blas.dtrsm(1.0, factor.T, b.T, side=1, trans_a=transposed).T


def lower_inverse(factor: AnyArray, *, overwrite: bool = False) -> AnyArray:
    """Return L^-1. With `overwrite`, the host may reuse the factor's memory."""
    if not backend.on_host(factor):
        return lower_solve(factor, jnp.eye(len(factor), dtype=factor.dtype))
    from scipy.linalg import lapack

    trtri = lapack.get_lapack_funcs("trtri", (factor,))
    upper, _ = trtri(factor.T, overwrite_c=overwrite)
    return upper.T


def lower_product(lower: AnyArray, b: AnyArray, transposed: bool = False) -> AnyArray:
    """Return L b, or L^T b if `transposed`. The host skips the zeros, and computes in L's dtype."""
    if not backend.on_host(lower, b):
        return (lower.T if transposed else lower) @ b
    from scipy.linalg import blas

    trmv, trmm = blas.get_blas_funcs(("trmv", "trmm"), (lower,))
    if b.shape[1] == 1:
        result = trmv(lower.T, b[:, 0], trans=not transposed)[:, None]
    elif np.asarray(b).flags.f_contiguous:
        result = trmm(1.0, lower.T, b, trans_a=not transposed)
    else:
        result = trmm(1.0, lower.T, b.T, side=1, trans_a=transposed).T
    return result.astype(b.dtype, copy=False)


def cholesky_solve(factor: AnyArray, b: AnyArray) -> AnyArray:
    """Return (L L^*)^-1 b."""
    return lower_solve(factor, lower_solve(factor, b), transposed=True)


def safe_cholesky(matrix: AnyArray, diagonal: AnyArray) -> AnyArray:
    """Factorise a semidefinite matrix M plus a diagonal, with a jitter that outweighs rounding.

    With D the diagonal of that sum, the jitter is

        2 eps D sqrt(||D^-1/2 M D^-1/2||_F^2 + 1),

    so it follows the scale of each row. The host reads only the lower triangle of M, and expects
    zeros above it. Its norm counts the diagonal twice, so its jitter is up to sqrt(2) times larger.
    """
    xp = backend.namespace(matrix)
    scale = backend.stop_gradient(1 / (xp.diagonal(matrix) + diagonal))
    square_norm = _scaled_square_norm(matrix, scale)
    jitter = 2 * epsilon(matrix.dtype) * xp.sqrt(square_norm + 1) / scale
    return cholesky(_add_diagonal(matrix, diagonal + jitter), overwrite=True)


def safe_inverse_factor(matrix: AnyArray, diagonal: AnyArray) -> AnyArray:
    """Return the inverse of the factor that `safe_cholesky` gives."""
    return lower_inverse(safe_cholesky(matrix, diagonal), overwrite=True)


def _scaled_square_norm(matrix: AnyArray, scale: AnyArray) -> AnyArray:
    """Return the sum of scale_i scale_j M_ij^2. The host doubles that of the lower triangle."""
    if backend.on_host(matrix):
        return 2 * np.einsum("ij,ij,j->i", matrix, matrix, scale.astype(matrix.dtype)) @ scale
    root = jnp.sqrt(scale)
    return jnp.sum((root[:, None] * lax.stop_gradient(matrix) * root) ** 2)


def _add_diagonal(matrix: AnyArray, diagonal: AnyArray) -> AnyArray:
    """Return a copy of the matrix with a vector added to its diagonal."""
    if not backend.on_host(matrix):
        return matrix + jnp.diag(diagonal)
    result = np.array(matrix, order="C")
    result.flat[:: len(result) + 1] += diagonal
    return result
