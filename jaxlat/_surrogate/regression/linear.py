"""The fit for given variances, which is linear in the values.

A `System` chooses a route: a factorisation where one fits in memory, and else conjugate gradients.
It then fits columns of right sides. Each column is normalised, solved for, and taken back to its
own units, with its validation error. `ridge` has the mathematics of the solve, and `error_estimate`
that of the error.
"""

from typing import NamedTuple

import numpy as np

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.batching import shared_call
from jaxlat._core.tracing.modes import epsilon
from jaxlat._surrogate.basis.evaluation import IndexedTerms
from jaxlat._surrogate.basis.matrix import Observations
from jaxlat._surrogate.regression import error_estimate
from jaxlat._surrogate.regression.conjugate_gradients import can_factorise, iterative_route
from jaxlat._surrogate.regression.direct import Solve, direct_route
from jaxlat._surrogate.regression.error_estimate import ValidationWeights
from jaxlat._surrogate.regression.observations import centre, normalise
from jaxlat._surrogate.regression.ridge import RidgeSolver

# The default noise over the variance of a term at the limit of resolution, for each observation.
_DEFAULT_NOISE = 1 / 8
# The variances are taken to add up to at least this fraction of the constant's. That keeps
# the noise's fraction of them finite where they all vanish.
LEAST_TOTAL_VARIANCE = 1e-20
# A chunk of columns has about so many working arrays, and never has fewer columns than this.
_WORKING_ARRAYS = 4
_LEAST_CHUNK = 16
# Values may be a rounded constant if they vary by less than 4 precision^(2/3) of their size.
_FAINT_FACTOR = 4
_FAINT_POWER = 2 / 3
# So many values are searched for the steps of rounding, which are about so many to their range.
_QUANTISED_POINTS = 32
_QUANTISED_STEPS = 8


class LinearFit(NamedTuple):
    """The fit of some columns of right sides.

    Attributes:
        coefficients: Of shape (terms, columns).
        errors: Each column's error under the law, with its rounding, before any optimism.
        sample_errors: The same at the samples.
        spreads: The standard deviation of each column's values, or zero for a rounded constant.
        residual: The solver's relative residual.
        validation_residuals: Of shape (validation rows, columns), if they were asked for.
    """

    coefficients: AnyArray
    errors: AnyArray
    sample_errors: AnyArray
    spreads: AnyArray
    residual: AnyArray
    validation_residuals: AnyArray | None = None


class _SystemArrays(NamedTuple):
    """What the fits of all chunks of columns share."""

    solve: Solve
    weights: ValidationWeights
    reference: AnyArray
    row_weights: AnyArray


class _ColumnFits(NamedTuple):
    """Matrices with a column for each fit. The rows of `figures` are both errors and the spread."""

    coefficients: AnyArray
    figures: AnyArray
    residuals: AnyArray | None


class System:
    """A ridge regression that is ready to fit right sides, on the host or in JAX.

    Args:
        observations: The points and row weights.
        indexed: The terms, in any order after the constant.
        variances: Their prior variances, in any unit.
        noise: The variance of the noise, in the same unit.
        columns: How many columns will be fitted at a time.
        copies: How many times `vmap` repeats those columns.
        solver: This very system, if it has no tail and has been factorised already.
    """

    def __init__(
        self,
        observations: Observations,
        indexed: IndexedTerms,
        variances: AnyArray,
        noise: AnyArray,
        columns: int,
        copies: int = 1,
        solver: RidgeSolver | None = None,
    ) -> None:
        xp = backend.namespace(
            observations.reference, observations.weights, indexed, variances, noise
        )
        self.observations = observations
        self.copies = copies
        longest = max(observations.count, len(indexed))
        self.chunk_size = max(_LEAST_CHUNK, loops.CHUNK // _WORKING_ARRAYS // longest)

        variances = backend.put(variances, 0, 0)  # the constant's prior is flat
        largest = backend.stop_gradient(variances.max())
        largest = xp.where(largest > 0, largest, 1)
        variances = variances / largest
        noise = noise / largest
        if not can_factorise(len(indexed), observations.count):
            self.route = iterative_route(observations, indexed, variances, noise)
        else:
            total = copies * columns
            self.route = direct_route(observations, indexed, variances, noise, total, solver)

    def fit(
        self, y: AnyArray, precision: float | None = None, keep_residuals: bool = False
    ) -> LinearFit:
        """Fit right sides y of shape (blocks, m, columns), a chunk of columns at a time.

        Args:
            y: The values and derivatives, not yet weighted.
            precision: The relative precision of the values. The default is that of their dtype.
            keep_residuals: Whether the result should hold the validation residuals.
        """
        chart = self.observations.chart
        precision = precision or epsilon(y.dtype)
        route = self.route

        def fit_chunks(_: int, y: AnyArray, system: _SystemArrays) -> _ColumnFits:
            observations = Observations(chart, system.reference, system.row_weights)

            def fit_chunk(chunk: AnyArray) -> _ColumnFits:
                fits = _fit_columns(system.solve, system.weights, observations, precision, chunk)
                return fits if keep_residuals else fits._replace(residuals=None)

            closure = (system.row_weights, route.residual)
            return backend.map_column_chunks(fit_chunk, y, self.chunk_size, closure)

        system = _SystemArrays(
            route.solve, route.weights, self.observations.reference, self.observations.weights
        )
        if self.copies > 1 and route.is_explicit:
            # The members of a vmap then join the columns, and go a chunk at a time too.
            at_once = max(1, self.chunk_size // y.shape[-1])
            fits = shared_call(fit_chunks, y, system, at_once, columnwise=True)
        else:
            fits = fit_chunks(1, y, system)
        errors, sample_errors, spreads = fits.figures
        residual = backend.stop_gradient(route.residual)
        return LinearFit(
            fits.coefficients, errors, sample_errors, spreads, residual, fits.residuals
        )

    def validation_vectors(self, y: AnyArray) -> AnyArray:
        """Return columns that are linear in y, and whose norms are the errors of its fits."""
        normalised = normalise(self.observations, y)
        _, residuals = self.route.solve(normalised.right_sides)
        vectors = error_estimate.validation_vectors(self.route.weights.law, residuals)
        return vectors * normalised.scale


def linear_fit(
    observations: Observations,
    indexed: IndexedTerms,
    variances: AnyArray,
    noise: AnyArray,
    y: AnyArray,
) -> LinearFit:
    """Make a `System`, and fit one array of right sides with it."""
    system = System(observations, indexed, variances, noise, y.shape[-1])
    return system.fit(y)


def default_noise(variances: AnyArray, noise_fraction: AnyArray, observations: int) -> AnyArray:
    """Return the noise for a caller who gives none.

    A basis that has learned a noise holds it as a fraction of the sum of its variances. For any
    other basis the fraction is zero, and the noise is only what keeps the fit stable.
    """
    if len(variances) == 1:
        return 0 * noise_fraction
    xp = backend.namespace(variances, noise_fraction)
    stabilising = _stabilising_noise(variances, observations)
    total = xp.maximum(variances[1:].sum(), LEAST_TOTAL_VARIANCE * variances[0])
    return xp.where(noise_fraction > 0, noise_fraction * total, stabilising)


def _stabilising_noise(variances: AnyArray, observations: int) -> AnyArray | float:
    """Return a noise that damps the weakest terms, if they are about as many as the observations.

    Such a system is nearly square, and so is ill-conditioned.
    """
    terms = len(variances)
    if 2 * terms <= observations:
        return 0.0
    if not can_factorise(terms, observations):
        # Conjugate gradients converge only if at most half as many terms stand above the noise.
        relative = variances / backend.stop_gradient(variances.max())
        last_resolved = backend.top_indices(relative, observations // 2)[-1]
        return variances[last_resolved] * observations * _DEFAULT_NOISE
    if terms <= 2 * observations:
        return variances[1:].min() * observations * _DEFAULT_NOISE
    return 0.0


def _fit_columns(
    solve: Solve,
    weights: ValidationWeights,
    observations: Observations,
    precision: float,
    y: AnyArray,
) -> _ColumnFits:
    """Normalise some columns, solve for them, and take the results back to their units."""
    xp = backend.namespace(observations.weights, y)
    right_sides, offset, scale = normalise(observations, y)
    coefficients, residuals = solve(right_sides)
    errors = error_estimate.validation_errors(weights, residuals)
    _, spreads = centre(observations, backend.stop_gradient(right_sides))

    # What varies very little, and cannot be fitted or takes few values, is a rounded constant.
    is_unexplained = errors.max(axis=0) > spreads / 2
    is_quantised = _is_quantised(backend.stop_gradient(y[0, :_QUANTISED_POINTS]), scale)
    is_constant = is_faint(scale, xp.abs(offset), precision) & (is_unexplained | is_quantised)
    errors = xp.where(is_constant, xp.maximum(errors, spreads), errors)
    spreads = xp.where(is_constant, 0, spreads * scale)
    # Its other coefficients become zero, but keep the derivatives of the linear fit.
    is_first = np.arange(len(coefficients))[:, None] == 0
    dropped = xp.where(is_constant & ~is_first, backend.stop_gradient(coefficients), 0)
    coefficients = coefficients - dropped

    coefficients = coefficients * scale + xp.where(is_first, offset, 0)
    errors = error_estimate.add_rounding(errors * scale, coefficients)
    return _ColumnFits(coefficients, xp.vstack([errors, spreads]), residuals * scale)


def is_faint(ranges: AnyArray, sizes: AnyArray, precision: float) -> AnyArray:
    """Tell whether values of these sizes vary so little that rounding could be the cause."""
    return ranges <= _FAINT_FACTOR * precision**_FAINT_POWER * sizes


def _is_quantised(values: AnyArray, scale: AnyArray) -> AnyArray:
    """Return whether most values are whole multiples of a power of two a little below `scale`."""
    xp = backend.namespace(values, scale)
    mantissa, _ = xp.frexp(scale)
    power_of_two = scale / mantissa
    is_known = xp.isfinite(values)
    steps = xp.where(is_known, values, 0) / power_of_two * _QUANTISED_STEPS
    votes = xp.where(steps == xp.rint(steps), 1, -1)
    return xp.sum(xp.where(is_known, votes, 0), axis=0, dtype=scale.dtype) > 0
