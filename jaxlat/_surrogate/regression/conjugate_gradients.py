"""The iterative route, for more terms and more observations than a dense factor allows.

Conjugate gradients solve the normal equations of ridge regression,

    S (A A^T + P) S u = S A y,        c = S u,

where A is the matrix of terms by weighted observations, and P = diag(noise / variances). The
Jacobi preconditioner S is about diag(A A^T + P)^-1/2. A is made in tiles, and is never stored.

There are no leave-one-out residuals here. A second fit, without some of the points, is validated at
those points. This route runs only in JAX.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat._core.backend import AnyArray
from jaxlat._core.linalg.dense import MAX_DENSE
from jaxlat._core.linalg.iterative import DEFAULT_TOLERANCE_POWER, checked_cg
from jaxlat._core.numerics.columns import by_column
from jaxlat._core.tracing.modes import epsilon
from jaxlat._surrogate.basis.evaluation import IndexedTerms
from jaxlat._surrogate.basis.matrix import Observations
from jaxlat._surrogate.regression.direct import Route
from jaxlat._surrogate.regression.error_estimate import held_out_weights
from jaxlat._surrogate.regression.ridge import penalties_of

_MAX_STEPS = 1000
# One point in so many is held out of the second fit.
_HELD_OUT_STRIDE = 16
# A product with the matrix is taken to err by so many epsilons.
_PRODUCT_ROUNDING = 64


def can_factorise(terms: int, observations: int) -> bool:
    """Tell whether a system is small enough for a factorisation, and so needs no iteration."""
    return min(terms, observations) <= MAX_DENSE


def solve_normal_equations(
    observations: Observations, indexed: IndexedTerms, penalties: AnyArray, right_sides: AnyArray
) -> Array:
    """Solve (A A^T + P) c = b for each column b. A column whose solve fails is NaN."""
    eps = epsilon(penalties.dtype)
    gram_diagonal, _ = observations.sizes(indexed, observations.weights[:, 0])
    scales = lax.stop_gradient(jnp.asarray((gram_diagonal + penalties) ** -0.5))
    stopping = (jnp.asarray(eps**DEFAULT_TOLERANCE_POWER), jnp.int32(_MAX_STEPS))
    matrix = observations.tiled(indexed)

    def apply_normal_matrix(u: Array) -> Array:
        fitted = matrix.synthesise((scales * u)[:, None])
        return scales * (matrix.analyse(fitted)[:, 0] + penalties * scales * u)

    def solve_column(b: Array) -> Array:
        u, status = checked_cg(apply_normal_matrix, scales * b, stopping, _PRODUCT_ROUNDING * eps)
        failed, _ = status
        return scales * jnp.where(failed > 0, jnp.nan, u)

    return by_column(solve_column, jnp.asarray(right_sides))


def iterative_route(
    observations: Observations, indexed: IndexedTerms, variances: AnyArray, noise: AnyArray
) -> Route:
    """Prepare conjugate gradients. A column whose solve fails gets coefficients of NaN."""
    penalties = penalties_of(variances, jnp.maximum(noise, epsilon(variances.dtype) ** 2))
    count = observations.reference.shape[1]
    is_held_out = np.arange(count) % _HELD_OUT_STRIDE == 0
    held_out = observations.values_only(_HELD_OUT_STRIDE)

    def fit(row_weights: Array, right_sides: AnyArray) -> Array:
        used = observations._replace(weights=row_weights)
        analysed = used.tiled(indexed).analyse(right_sides)
        return solve_normal_equations(used, indexed, penalties, analysed)

    def solve(right_sides: AnyArray) -> tuple[AnyArray, AnyArray]:
        without_held_out = jnp.where(is_held_out, 0, observations.weights)
        both_weights = jnp.stack([observations.weights, without_held_out])
        # A loop, so that the solver is compiled once.
        of_all, of_rest = lax.map(lambda weights: fit(weights, right_sides), both_weights)
        predictions = held_out.tiled(indexed).synthesise(of_rest)
        return of_all, right_sides[:count:_HELD_OUT_STRIDE] - predictions

    return Route(solve, held_out_weights(held_out), residual=jnp.zeros((), variances.dtype))
