"""The direct route: a factorised solver, applied column by column or as an explicit matrix.

The fit is linear in the right sides. So with many columns it is quicker to form the matrix of that
map once, and then to multiply.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.linalg.dense import lower_product
from jaxlat._surrogate.basis.evaluation import IndexedTerms
from jaxlat._surrogate.basis.matrix import Observations
from jaxlat._surrogate.basis.stored import Stored
from jaxlat._surrogate.regression.error_estimate import (
    ValidationWeights,
    leave_one_out_weights,
    validation_rows,
)
from jaxlat._surrogate.regression.ridge import RidgeSolver, factorise, has_tail

# Fewer columns than this are not worth an explicit matrix.
_MANY_COLUMNS = 32
# It sorts the constant first, as no other variance is above 1.
_CONSTANT_PRIORITY = 2
# It keeps the trial function from vanishing where all variances do.
_LEAST_TRIAL_VARIANCE = 1e-30

# From normalised right sides (observations, columns) to coefficients and validation residuals.
Solve = Callable[[AnyArray], tuple[AnyArray, AnyArray]]


class Route(NamedTuple):
    """A way to solve one system for any right sides.

    Attributes:
        solve: The function that does so.
        weights: They turn its validation residuals into errors.
        residual: The relative residual on a trial function, which shows whether solves converge.
        is_explicit: Whether `solve` is a pytree of matrices, which can be a traced argument.
    """

    solve: Solve
    weights: ValidationWeights
    residual: AnyArray
    is_explicit: bool = False


def direct_route(
    observations: Observations,
    indexed: IndexedTerms,
    variances: AnyArray,
    noise: AnyArray,
    columns: int,
    solver: RidgeSolver | None = None,
) -> Route:
    """Factorise a system for so many columns in all.

    The terms may come in any order after the constant, and their largest variance is 1. `solver` is
    this very system, if it has no tail and has been factorised already.
    """
    on_host = backend.on_host(observations.reference, observations.weights, indexed, variances)
    if has_tail(len(indexed), observations.count, on_host):
        return _route_with_tail(observations, indexed, variances, noise, columns)
    if solver is None:
        solver = factorise(observations, indexed, variances, noise, with_probes=True)
    if columns >= max(len(indexed), _MANY_COLUMNS):
        return _route_by_left_inverse(solver, variances)
    return _route_by_solver(solver, variances)


def _route_by_solver(solver: RidgeSolver, variances: AnyArray) -> Route:
    """Solve for each set of right sides with the factors, and measure the residual on a trial."""

    def solve(right_sides: AnyArray) -> tuple[AnyArray, AnyArray]:
        solution = solver.solve(right_sides)
        residuals = solution.dual_coefficients[validation_rows(solver)]
        return solution.coefficients, residuals

    trial = solver.head.synthesise(_trial_coefficients(solver, variances))
    (correction,) = solver.solve(trial).correction
    residual = solver.xp.sqrt(backend.stop_gradient(correction / solver.xp.sum(trial**2)))
    return Route(solve, leave_one_out_weights(solver), residual)


def _route_with_tail(
    observations: Observations,
    indexed: IndexedTerms,
    variances: AnyArray,
    noise: AnyArray,
    columns: int,
) -> Route:
    """Sort the terms by falling variance for the solver, and put its coefficients back in order."""
    ranking = backend.top_indices(backend.put(variances, 0, _CONSTANT_PRIORITY), len(indexed))
    variances = variances[ranking]
    solver = factorise(observations, indexed.part(ranking), variances, noise, with_probes=True)
    ranked = _route_by_solver(solver, variances)

    def solve(right_sides: AnyArray) -> tuple[AnyArray, AnyArray]:
        coefficients, residuals = ranked.solve(right_sides)
        return backend.put(coefficients, ranking, coefficients), residuals

    # The matrices cost one solve for each observation, so they pay from about twice that.
    if columns < 2 * observations.count:
        return ranked._replace(solve=solve)
    matrices = solve(solver.xp.eye(observations.count, dtype=variances.dtype))
    return ranked._replace(solve=Partial(_solve_by_matrices, *matrices), is_explicit=True)


def _solve_by_matrices(
    to_coefficients: AnyArray, to_residuals: AnyArray, right_sides: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Solve by multiplying with the results for the identity matrix."""
    coefficients = backend.matmul(to_coefficients, right_sides)
    residuals = backend.matmul(to_residuals, right_sides)
    return coefficients, residuals


def _route_by_left_inverse(solver: RidgeSolver, variances: AnyArray) -> Route:
    """Form the matrix from right sides to coefficients, for a system without a tail.

    With G for the factor's approximation to H^-1, and the defect D = I - G H, that matrix is

        H^-1 A / noise = (I + D + D^2 + ...) G A / noise.

    Three summands are as accurate as the refinement in `RidgeSolver.solve`, but here the products
    are between small matrices. The last summand gives the residual.
    """
    xp = solver.xp
    # The dual coefficients are the plain residuals over the noise.
    weights = ValidationWeights(*[row / solver.noise**2 for row in leave_one_out_weights(solver)])
    if isinstance(solver.head, Stored):
        matrix = solver.head.values
    else:
        matrix = solver.observations.stored(solver.head_terms).values

    inverse = lower_product(solver.inverse_factor, solver.inverse_factor, transposed=True)
    inverse = inverse.astype(matrix.dtype)
    first_guess = backend.matmul(inverse / solver.noise, matrix)
    identity = xp.eye(len(matrix), dtype=matrix.dtype)
    defect = identity - backend.matmul(first_guess, matrix.T) - inverse * solver.penalties
    squared_defect = backend.matmul(defect, defect)
    left_inverse = first_guess + backend.matmul(defect + squared_defect, first_guess)

    trial = _trial_coefficients(solver, variances)
    change_and_trial = xp.hstack([backend.matmul(squared_defect, trial), trial])
    change, size = xp.sum(backend.matmul(change_and_trial.T, matrix) ** 2, axis=1)
    residual = xp.sqrt(backend.stop_gradient(change / size))

    rows = validation_rows(solver)
    with_rows = functools.partial(_solve_by_left_inverse, rows)  # a slice cannot be traced
    solve = Partial(with_rows, left_inverse, matrix[:, rows])
    return Route(solve, weights, residual, is_explicit=True)


def _solve_by_left_inverse(
    rows: slice,
    left_inverse: AnyArray,
    matrix_at_rows: AnyArray,
    right_sides: AnyArray,
) -> tuple[AnyArray, AnyArray]:
    """Solve by one product, and give the plain residuals at the validation `rows`."""
    coefficients = backend.matmul(left_inverse, right_sides)
    residuals = right_sides[rows] - backend.matmul(matrix_at_rows.T, coefficients)
    return coefficients, residuals


def _trial_coefficients(solver: RidgeSolver, variances: AnyArray) -> AnyArray:
    """Return one column of the head's coefficients that is typical of the prior.

    A solver is tried on this function, so that its residual does not depend on the values.
    """
    size = len(solver.head_terms)
    irregular = np.cos(np.arange(size) ** 1.5).astype(variances.dtype)
    deviations = solver.xp.sqrt(backend.stop_gradient(variances[:size]) + _LEAST_TRIAL_VARIANCE)
    return (irregular * deviations)[:, None]
