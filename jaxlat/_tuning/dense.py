"""What the losses need of a dense kernel matrix, with derivatives that take few products."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlat._core.linalg.dense import cholesky, lower_inverse
from jaxlat._core.tracing.modes import numerical_settings

# By experiment, splitting a smaller triangle gains less than it costs to compile.
_LEAST_SPLIT = 192


class DenseSolve(NamedTuple):
    """The `solution` K^-1 b, the diagonal of K^-1 as `precisions`, and log det K."""

    solution: Array
    precisions: Array
    log_determinant: Array


@jax.custom_jvp
def solve_dense(matrix: Array, right: Array) -> DenseSolve:
    """Solve K x = right for a positive definite K, by a Cholesky factorisation."""
    solve, _ = _solve_with_inverse_factor(matrix, right)
    return solve


@solve_dense.defjvp
def _solve_dense_derivative(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[DenseSolve, DenseSolve]:
    """Return the results and their tangents, which follow from d(K^-1) = -K^-1 dK K^-1:

        dx = K^-1 (db - dK x),
        d diag(K^-1) = -diag(K^-1 dK K^-1),
        d log det K = trace(K^-1 dK).

    The diagonal takes one matrix product and the rest none. The factorisation would take seven.
    """
    matrix, right = primals
    matrix_tangent, right_tangent = tangents
    with numerical_settings():
        solve, root = _solve_with_inverse_factor(matrix, right)
        inverse = _square_triangle(root)
        return solve, DenseSolve(
            solution=root.T @ (root @ (right_tangent - matrix_tangent @ solve.solution)),
            precisions=-jnp.sum((matrix_tangent @ inverse) * inverse, axis=0),
            log_determinant=jnp.sum(inverse * matrix_tangent),
        )


def _solve_with_inverse_factor(matrix: Array, right: Array) -> tuple[DenseSolve, Array]:
    """Return the results, and the inverse R of the lower Cholesky factor, so that K^-1 = R^T R."""
    factor = jnp.asarray(cholesky(matrix.T))  # the same matrix, in the layout that LAPACK takes
    root = _invert_triangle(factor)
    log_determinant = 2 * jnp.log(jnp.diag(factor)).sum()
    solution = root.T @ (root @ right)
    precisions = jnp.sum(root**2, axis=0)
    return DenseSolve(solution, precisions, log_determinant), root


def _split_triangle(lower: Array) -> tuple[Array, Array, Array]:
    """Return the blocks A, B and C of a lower triangular matrix [[A, 0], [B, C]]."""
    half = len(lower) // 2
    return lower[:half, :half], lower[half:, :half], lower[half:, half:]


def _invert_triangle(lower: Array) -> Array:
    """Invert a lower triangular matrix, skipping the zeros that a plain solve would work through.

    The inverse of [[A, 0], [B, C]] is [[A^-1, 0], [-C^-1 B A^-1, C^-1]].
    """
    if len(lower) < _LEAST_SPLIT:
        return jnp.asarray(lower_inverse(lower))
    top, corner, bottom = _split_triangle(lower)
    top_inverse = lower_inverse(top)
    bottom_inverse = lower_inverse(bottom)
    zeros = jnp.zeros_like(corner.T)
    corner_inverse = -bottom_inverse @ corner @ top_inverse
    return jnp.block([[top_inverse, zeros], [corner_inverse, bottom_inverse]])


def _square_triangle(lower: Array) -> Array:
    """Return lower^T lower, in half the operations of a plain product.

    For [[A, 0], [B, C]] it is [[A^T A + B^T B, B^T C], [C^T B, C^T C]].
    """

    def multiply_transposed(a: Array, b: Array) -> Array:
        # On a CPU, XLA takes twice as long if it folds the transposition into the product.
        return lax.optimization_barrier(a.T) @ b

    if len(lower) < _LEAST_SPLIT:
        return multiply_transposed(lower, lower)
    top, corner, bottom = _split_triangle(lower)
    left = lower[:, : len(top)]
    across = multiply_transposed(bottom, corner)
    upper_blocks = [multiply_transposed(left, left), across.T]
    lower_blocks = [across, multiply_transposed(bottom, bottom)]
    return jnp.block([upper_blocks, lower_blocks])
