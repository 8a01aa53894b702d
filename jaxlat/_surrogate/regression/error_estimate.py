"""The error estimate: the root mean square error of a fit, under the law of its domain.

For the kernel matrix K and the dual coefficients a = K^-1 y, a sample differs from its prediction
by all others by the *leave-one-out residual* r_i = a_i / (K^-1)_ii. The model gives that residual
the variance 1 / (K^-1)_ii (Rasmussen and Williams, 2006, section 5.4.2). Their ratio measures the
amplitude of the process. The predictive variance at the *probes*, fixed points that follow the law,
then carries it to where the law puts its weight, which need not be where the samples are:

    validation^2 = mean_i[(f_i r_i)^2 (K^-1)_ii] * mean_p[predictive variance at probe p].

The first mean is over the *validation rows*: all values, or evenly spaced ones if there are many.
The factors f_i are 1, except in a fit through an output warp (`delta_factors`). Conjugate gradients
have no K^-1, and take the mean square of residuals at held-out points (`held_out_weights`).

The whole estimate is

    estimate^2 = (optimism * (validation + rounding))^2 + grid^2 + interpolation^2 + storage^2.

    optimism       The prior was learned from the same samples, so their residuals are too small.
    rounding       The coefficients have a finite precision (`add_rounding`).
    grid           Samples on a grid do not show what happens between them (`grid_error`).
    interpolation  A fit through an output warp becomes a sum of terms (`interpolation_error`).
    storage        `fit` rounds its float64 coefficients to the default dtype (`add_storage_error`).

`fit_surrogate` has no grid or storage part, and its optimism multiplies the interpolation part too.
"""

from typing import NamedTuple

import numpy as np

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.linalg.dense import MAX_DENSE
from jaxlat._core.numerics.columns import safe_sqrt
from jaxlat._core.tracing.modes import epsilon
from jaxlat._surrogate.basis.evaluation import IndexedTerms
from jaxlat._surrogate.basis.matrix import Observations, probes_of
from jaxlat._surrogate.basis.output_warp import OutputWarp, unwarp_values
from jaxlat._surrogate.basis.terms import MAX_DEGREE, coordinate_of, degree_of
from jaxlat._surrogate.regression.ridge import RidgeSolver

# From experiment: this fraction of a squared error in warped values is alike at all points.
_UNIFORM_FRACTION = 0.25
# The error between the values of a grid is taken to be this fraction of the last terms resolved.
_GRID_FRACTION = 0.5
# Above this degree the last two degrees count, as a symmetry may make every other one vanish.
_TWO_DEGREES_ABOVE = 4
# Hyperparameters are taken to use up at most this fraction of the observations.
_MAX_TUNED_FRACTION = 0.5
# It keeps the derivative of a square root finite, and is still a normal number in float32.
_LEAST_SQUARE = 1e-36


class Validation(NamedTuple):
    """What a solve gives for the estimate: validation^2 = sum_i weights_i residuals_i^2.

    Attributes:
        weights: One for each validation row. They do not depend on the values.
        residuals: Of shape (validation rows, columns), and linear in the values. Each row is a
            multiple of the leave-one-out or held-out residuals, which its weight allows for.
    """

    weights: AnyArray
    residuals: AnyArray


# Validation


def leave_one_out_residuals(solver: RidgeSolver, y: AnyArray) -> AnyArray:
    """Return each value less its prediction from all other observations, in shape (m, columns).

    The right sides y are weighted, of shape (observations, columns). The residuals are not
    weighted, and are NaN where a value is missing. The derivatives at a point stay in when its
    value is left out.
    """
    xp = solver.xp
    row_weights = solver.observations.weights[0]
    count = len(row_weights)
    chunks = [slice(first, first + MAX_DENSE) for first in range(0, count, MAX_DENSE)]
    precisions = xp.concatenate([solver.leave_one_out_precisions(chunk) for chunk in chunks])
    dual_coefficients = solver.solve(y).dual_coefficients[:count]
    present = row_weights != 0
    divisors = xp.where(present, precisions * row_weights, 1)
    return xp.where(present[:, None], dual_coefficients / divisors[:, None], np.nan)


def validation_rows(solver: RidgeSolver) -> slice:
    """Return the observations on which the solver's fits are validated."""
    return slice(0, solver.observations.reference.shape[1], solver.validation_stride)


def leave_one_out_weights(solver: RidgeSolver) -> AnyArray:
    """Return the weights of a `Validation` whose residuals are the dual coefficients.

    As r_i^2 (K^-1)_ii = a_i^2 / (K^-1)_ii, they are the mean predictive variance at the probes over
    (K^-1)_ii and over the number of validation rows.
    """
    xp = solver.xp
    rows = validation_rows(solver)
    mean_variance = xp.mean(solver.probe_variances())
    present = solver.observations.weights[0, rows] != 0
    variances = xp.where(present, 1 / solver.leave_one_out_precisions(rows), 0)
    return variances * mean_variance / present.sum().astype(variances.dtype)


def held_out_weights(held_out: Observations) -> AnyArray:
    """Return the weights of a `Validation` by the weighted residuals of held-out values."""
    xp = backend.namespace(held_out.weights)
    return xp.full(held_out.count, 1 / xp.sum(held_out.weights**2))


def delta_factors(jacobian: AnyArray, present: AnyArray) -> AnyArray:
    """Return the factors (m, columns) that turn residuals in warped values z into those in y.

    The delta method gives dy / dz, which is one over `jacobian`. A part of the error in z is as
    likely at any other point, so each square is blended with the mean of the squares.
    """
    xp = backend.namespace(jacobian, present)
    has_value = present[0, :, None]
    factors = xp.where(has_value, 1 / jacobian, 0)
    largest = backend.stop_gradient(factors.max(axis=0))  # so that squares cannot overflow
    squares = (factors / largest) ** 2
    mean_square = squares.sum(axis=0) / has_value.sum().astype(squares.dtype)
    return largest * xp.sqrt((1 - _UNIFORM_FRACTION) * squares + _UNIFORM_FRACTION * mean_square)


def validation_error(validation: Validation, factors: AnyArray | None = None) -> AnyArray:
    """Return each column's validation error. `factors` (m, columns) multiply the residuals."""
    weights, residuals = validation
    if factors is not None:
        residuals = residuals * _at_validation_rows(factors, len(residuals))
    xp = backend.namespace(weights, residuals)
    return safe_sqrt(xp.sum(weights[:, None] * residuals**2, axis=0))


def validation_vectors(validation: Validation, factors: AnyArray) -> AnyArray:
    """Return columns that are linear in the values, and whose norms are the validation errors."""
    weights, residuals = validation
    xp = backend.namespace(weights, residuals)
    roots = safe_sqrt(xp.where(weights > 0, weights, 0))
    return roots[:, None] * residuals * _at_validation_rows(factors, len(residuals))


def _at_validation_rows(by_point: AnyArray, count: int) -> AnyArray:
    """Pick the rows of `count` validation points, which are evenly spaced from the first."""
    stride = -(-len(by_point) // count)
    return by_point[::stride]


# Optimism


def optimism_of_fitting(spent: AnyArray, available: AnyArray, least_left: float) -> AnyArray:
    """Return 1 / (1 - spent / available), for a choice that took residual degrees of freedom.

    The choice may be that of the terms or of the warps. The form is that of generalised
    cross-validation (Craven and Wahba, 1979). The divisor is at least `least_left`.
    """
    xp = backend.namespace(spent, available)
    return 1 / xp.maximum(1 - spent / available, least_left)


def optimism_of_tuning(parameters: float, observations: int) -> float:
    """Return sqrt((n + p) / (n - p)), for p effective hyperparameters tuned on n observations.

    This is the factor in the final prediction error of Akaike (1970).
    """
    fraction = min(parameters / observations, _MAX_TUNED_FRACTION)
    return np.sqrt((1 + fraction) / (1 - fraction))


def optimism_of_clusters(error_apart: float, error_of_all: float) -> float:
    """Return the factor that raises an error to that of a fit of one point from each cluster.

    A point in a cluster is predicted well by its neighbours, whatever the fit does elsewhere.
    """
    return max(error_apart / error_of_all, 1)


def dilute_optimism(optimism: float, fraction: float) -> float:
    """Return the optimism on all samples, if the prior was learned from this fraction of them."""
    return 1 + (optimism - 1) * fraction


def apply_optimism(errors: AnyArray, optimism: AnyArray | float) -> AnyArray:
    """Correct errors that were measured on the samples from which the prior was learned."""
    return errors * optimism


# Additions


def add_rounding(errors: AnyArray, coefficients: AnyArray) -> AnyArray:
    """Add one rounding error of each column's largest coefficient.

    The result is not finite if any coefficient is not, which is how a failed fit shows.
    """
    xp = backend.namespace(coefficients)
    largest = backend.stop_gradient(xp.abs(coefficients).max(axis=0))
    return errors + epsilon(coefficients.dtype) * largest


def add_storage_error(errors: np.ndarray, coefficients: np.ndarray, dtype: np.dtype) -> AnyArray:
    """Add the error of rounding the coefficients to this dtype."""
    return add_independent(errors, np.finfo(dtype).eps * np.abs(coefficients).max(axis=0))


def add_independent(errors: AnyArray, others: AnyArray) -> AnyArray:
    """Add errors from an independent source, in quadrature."""
    return backend.namespace(errors, others).hypot(errors, others)


def grid_error(terms: np.ndarray, coefficients: np.ndarray, resolved: np.ndarray) -> np.ndarray:
    """Estimate each column's error between the values of a grid, from the last terms it resolves.

    `resolved` is the highest degree that each coordinate's distinct values determine. It is
    `MAX_DEGREE` for a coordinate that is not on a grid.
    """
    last_degrees = np.where(resolved > _TWO_DEGREES_ABOVE, resolved - 1, np.maximum(resolved, 1))
    thresholds = np.where(resolved < MAX_DEGREE, last_degrees, np.inf)
    is_last = (degree_of(terms) >= thresholds[coordinate_of(terms)]).any(axis=1)
    return _GRID_FRACTION * np.hypot.reduce(coefficients[is_last], axis=0, initial=0)


def interpolation_error(
    observations: Observations,
    indexed: IndexedTerms,
    warp: OutputWarp,
    warped_coefficients: AnyArray,
    coefficients: AnyArray,
) -> AnyArray:
    """Return the root mean square, at the probes, of an interpolant less the unwarped fit.

    `warped_coefficients` are those of z, and `coefficients` those of the interpolant of y - low.
    """
    xp = backend.namespace(warped_coefficients, warp)
    probes = probes_of(observations)
    weights = probes.weights[0][:, None]
    both = probes.tiled(indexed).synthesise(xp.hstack([warped_coefficients, coefficients]))
    warped, interpolant = xp.split(both, 2, axis=1)
    unwarped = weights * unwarp_values(warped / weights, warp)
    differences = (interpolant - unwarped) / warp.width  # so that squares cannot overflow
    return warp.width * xp.sqrt(xp.mean(differences**2, axis=0) + _LEAST_SQUARE)


def relative_errors(errors: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Return the errors over the spreads of the values, and zero where the values do not vary."""
    return errors / np.where(spreads > 0, spreads, np.inf)
