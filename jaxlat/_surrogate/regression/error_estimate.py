"""The error estimate: the root mean square error of a fit, under the law of its domain.

For the kernel matrix K and the dual coefficients a = K^-1 y, a sample differs from its prediction
by all others by the *leave-one-out residual* r_i = a_i / (K^-1)_ii. The model gives that residual
the variance 1 / (K^-1)_ii (Rasmussen and Williams, 2006, section 5.4.2). Their ratio measures the
amplitude of the process. The predictive variance at the *probes*, fixed points that follow the law,
then carries it to where the law puts its weight, which need not be where the samples are:

    validation^2 = mean_i[r_i^2 (K^-1)_ii] * mean_p[predictive variance at probe p].

The first mean is over the *validation rows*: all values, or evenly spaced ones if there are many.
Conjugate gradients have no K^-1, and take the mean square of residuals at held-out points.

The *sample error* is the row-weighted root mean square of the r_i. It is the error where the
samples lie, and so is the fair judge on a caller's own points, which seldom fill their box.

In a fit through an output warp, the residuals are those of the warped values. Each is taken back
through the inverse warp, so that both errors are in the values themselves (`unwarped_errors`).

The whole estimate is

    estimate^2 = (optimism * (validation + rounding))^2 + grid^2 + interpolation^2 + storage^2.

    optimism       The prior was learned from the same samples, so their residuals are too small.
    rounding       The coefficients have a finite precision (`add_rounding`).
    grid           Samples on a grid do not show what happens between them (`grid_error`).
    interpolation  A fit through an output warp becomes a sum of terms (`interpolation_error`).
    storage        `fit` rounds its float64 coefficients to the default dtype (`add_storage_error`).

`fit` adds what its points cannot show, which `diagnostics.coverage` estimates. `fit_surrogate` has
neither that nor a grid or storage part, and its optimism multiplies the interpolation part too.
"""

from typing import NamedTuple

import numpy as np

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics.columns import safe_sqrt
from jaxlat._core.tracing.modes import epsilon
from jaxlat._core.tracing.sizes import ceil_divide
from jaxlat._surrogate.basis.evaluation import IndexedTerms
from jaxlat._surrogate.basis.matrix import Observations
from jaxlat._surrogate.basis.output_warp import OutputWarp, unwarp_values
from jaxlat._surrogate.basis.terms import MAX_DEGREE, coordinate_of, degree_of
from jaxlat._surrogate.regression.ridge import RidgeSolver

# The terms beyond a grid's resolution are taken to be half as large as the last that it resolves.
# Each errs twice, since it is missing and is also aliased onto another.
_GRID_FRACTION = 0.5 * 2**0.5
# Above this degree the last two degrees count, as a symmetry may make every other one vanish.
_TWO_DEGREES_ABOVE = 4
# Hyperparameters are taken to use up at most this fraction of the observations.
_MAX_TUNED_FRACTION = 0.5
# It keeps the derivative of a square root finite, and is still a normal number in float32.
_LEAST_SQUARE = 1e-36


class ValidationWeights(NamedTuple):
    """Weights q for the validation rows, such that a squared error is sum_i q_i residuals_i^2.

    The *validation residuals* that a route gives are linear in the values. Each is a multiple of a
    leave-one-out or held-out residual, which its weights allow for.

    Attributes:
        law: Those of the error under the law.
        samples: Those of the sample error.
    """

    law: AnyArray
    samples: AnyArray


# Validation


def validation_rows(solver: RidgeSolver) -> slice:
    """Return the observations on which the solver's fits are validated."""
    return slice(0, solver.observations.reference.shape[1], solver.validation_stride)


def leave_one_out_weights(solver: RidgeSolver) -> ValidationWeights:
    """Return the weights for validation residuals that are the dual coefficients a.

    They follow from r_i = a_i / (K^-1)_ii. The samples count with their squared row weights.
    """
    xp = solver.xp
    rows = validation_rows(solver)
    row_weights = solver.observations.weights[0, rows]
    present = row_weights != 0
    variances = xp.where(present, 1 / solver.leave_one_out_precisions(rows), 0)
    mean_variance = xp.mean(solver.probe_variances())
    return ValidationWeights(
        law=variances * mean_variance / present.sum().astype(variances.dtype),
        samples=variances**2 / xp.sum(row_weights**2),
    )


def held_out_weights(held_out: Observations) -> ValidationWeights:
    """Return the weights for validation residuals that are those of weighted held-out values."""
    xp = backend.namespace(held_out.weights)
    weights = xp.full(held_out.count, 1 / xp.sum(held_out.weights**2))
    return ValidationWeights(law=weights, samples=weights)


def validation_errors(weights: ValidationWeights, residuals: AnyArray) -> AnyArray:
    """Return a matrix whose two rows are each column's error under the law and at the samples."""
    xp = backend.namespace(weights, residuals)
    return safe_sqrt(backend.matmul(xp.stack(weights), residuals**2))


def validation_vectors(weights: AnyArray, residuals: AnyArray) -> AnyArray:
    """Return columns that are linear in the values, and whose norms are the errors."""
    xp = backend.namespace(weights, residuals)
    return safe_sqrt(xp.where(weights > 0, weights, 0))[:, None] * residuals


def at_validation_rows(by_point: AnyArray, count: int) -> AnyArray:
    """Pick the rows of `count` validation points, which are evenly spaced from the first."""
    stride = ceil_divide(len(by_point), count)
    return by_point[::stride]


def unwarped_errors(
    vectors: AnyArray, row_weights: AnyArray, z: AnyArray, warp: OutputWarp
) -> AnyArray:
    """Turn the `validation_vectors` of warped values z (m, columns) into errors in the values.

    With g for the inverse warp, a residual r of z becomes g(z) - g(z - r). The slope of g at z
    would not do: where many values are equal, a warp can make it vanish at all of them.
    """
    xp = backend.namespace(vectors, row_weights, z, warp)
    z = at_validation_rows(z, len(vectors))
    weights = at_validation_rows(row_weights, len(vectors))[:, None]
    weights = weights / xp.sqrt(xp.sum(weights**2))
    residuals = vectors / xp.where(weights != 0, weights, 1)
    differences = unwarp_values(z, warp) - unwarp_values(z - residuals, warp)
    relative = weights * differences / warp.width  # so that squares cannot overflow
    return warp.width * (safe_sqrt(xp.sum(relative**2, axis=0)) + epsilon(z.dtype))


# Optimism


def optimism_of_fitting(
    spent: AnyArray | float, available: AnyArray | float, least_left: float
) -> AnyArray:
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
    points: Observations,
    indexed: IndexedTerms,
    warp: OutputWarp,
    warped_coefficients: AnyArray,
    coefficients: AnyArray,
) -> AnyArray:
    """Return the root mean square, at some points, of an interpolant less the unwarped fit.

    `warped_coefficients` are those of z, and `coefficients` those of the interpolant.
    """
    xp = backend.namespace(warped_coefficients, warp)
    weights = points.weights[0][:, None]
    is_constant = np.arange(len(coefficients))[:, None] == 0
    above_low = coefficients - xp.where(is_constant, warp.low, 0)
    both = points.tiled(indexed).synthesise(xp.hstack([warped_coefficients, above_low]))
    warped, interpolant = xp.split(both, 2, axis=1)
    unwarped = weights * unwarp_values(warped / xp.where(weights != 0, weights, 1), warp)
    differences = (interpolant - unwarped) / warp.width  # so that squares cannot overflow
    mean_square = xp.sum(differences**2, axis=0) / xp.sum(weights**2)
    return warp.width * xp.sqrt(mean_square + _LEAST_SQUARE)


def relative_errors(errors: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Return the errors over the spreads of the values, and zero where the values do not vary."""
    return errors / np.where(spreads > 0, spreads, np.inf)
