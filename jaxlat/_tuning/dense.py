"""What the losses need of a dense kernel matrix, with derivatives that take few products."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlat._core.linalg.dense import cholesky, lower_inverse
from jaxlat._core.tracing.modes import numerical_settings

Solved = tuple[Array, Array, Array]

# By experiment, splitting a smaller triangle gains less than it costs to compile.
_LEAST_SPLIT = 192


@jax.custom_jvp
def solve_dense(matrix: Array, right: Array) -> Solved:
    """K^-1 right, the diagonal of K^-1, and log det K, for a positive definite K."""
    return _solved(matrix, right)[0]


@solve_dense.defjvp
def _derivative(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Solved, Solved]:
    # The diagonal takes one matrix product and the rest none. The factorisation would take seven.
    change, right_change = tangents
    with numerical_settings():
        solved, root = _solved(*primals)
        inverse = _square(root)
        return solved, (
            root.T @ (root @ (right_change - change @ solved[0])),
            -jnp.sum((change @ inverse) * inverse, axis=0),
            jnp.sum(inverse * change),
        )


def _solved(matrix: Array, right: Array) -> tuple[Solved, Array]:
    factor = cholesky(matrix.T)  # the same matrix, in the layout that LAPACK takes
    root = _inverse_by_halves(factor)
    log_determinant = 2 * jnp.log(jnp.diag(factor)).sum()
    return (root.T @ (root @ right), jnp.sum(root**2, axis=0), log_determinant), root


def _quarters(lower: Array) -> tuple[Array, Array, Array]:
    half = len(lower) // 2
    return lower[:half, :half], lower[half:, :half], lower[half:, half:]


def _inverse_by_halves(lower: Array) -> Array:
    """It skips the zeros that a solve with the identity would work through."""
    if len(lower) < _LEAST_SPLIT:
        return lower_inverse(lower)
    top, corner, bottom = _quarters(lower)
    top, bottom = lower_inverse(top), lower_inverse(bottom)
    return jnp.block([[top, jnp.zeros_like(corner.T)], [-bottom @ corner @ top, bottom]])


def _square(lower: Array) -> Array:
    """lower^T lower, in half the operations of a plain product."""

    def product(a: Array, b: Array) -> Array:
        # On a CPU, XLA takes twice as long if it folds the transposition into the product.
        return lax.optimization_barrier(a.T) @ b

    if len(lower) < _LEAST_SPLIT:
        return product(lower, lower)
    top, corner, bottom = _quarters(lower)
    left, across = lower[:, : len(top)], product(bottom, corner)
    return jnp.block([[product(left, left), across.T], [across, product(bottom, bottom)]])
