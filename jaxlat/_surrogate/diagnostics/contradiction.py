"""Noticing gradients that contradict the values, as a wrong sign, scale or order makes them do.

There are two checks, both on the host and on a few of the samples:

1. The values alone are fitted, and the derivatives of that fit are compared with the gradients.
2. Where the values are too few for that, the gradients alone are fitted, and the function that they
   add up to is compared with the values.

Roughness and noise only scatter such a comparison, while a mistake biases it. A check counts only
if its fit is clearly better than the fit of values and gradients together. The thresholds are from
experiment. Derivatives are in reference coordinates, with a row for each coordinate.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np

from jaxlat._core.arguments.checks import warn
from jaxlat._core.backend import AnyArray
from jaxlat._surrogate.basis.basis import Basis, basis_record, input_warp_of
from jaxlat._surrogate.basis.cross import cross
from jaxlat._surrogate.basis.evaluation import IndexedTerms, index_terms
from jaxlat._surrogate.basis.matrix import Observations
from jaxlat._surrogate.basis.terms import coordinate_of
from jaxlat._surrogate.domain.chart import Chart
from jaxlat._surrogate.domain.domains import Domain, input_labels
from jaxlat._surrogate.model.samples import Samples
from jaxlat._surrogate.regression.error_estimate import relative_errors
from jaxlat._surrogate.regression.linear import linear_fit
from jaxlat._surrogate.regression.observations import observations_at, right_sides
from jaxlat._surrogate.regression.ridge import factorise

# These bound the cost of the checks.
_MAX_OUTPUTS = 8
_MAX_POINTS = 256
_MAX_TERMS = 384
_MAX_GRADIENT_OBSERVATIONS = 2048
_MAX_EXCHANGED = 64
# Fewer values than this show nothing.
_LEAST_VALUES = 8
# A joint fit with a relative error below this is not examined.
_ACCURATE = 1e-5
# The joint fit must be worse than a fit of the values or the gradients alone by this factor.
_HARM = 1.5
# The noises that are tried, as fractions of the prior's variance.
_SMALL_NOISE = 1e-7
_LARGE_NOISE = 1e-2
# A bias counts beyond so many standard errors, plus the error of the fit of the values.
_STANDARD_ERRORS = 4.0
# Another order of the columns must cut their squared misfit by this factor.
_EXCHANGE_GAIN = 16
# The relative tolerances within which a factor is taken for -1, or for the width of a range.
_SIGN_TOLERANCE = 0.4
_WIDTH_TOLERANCE = 0.1
# The values are a multiple of the integrated gradients if at most this fraction of them is left.
_UNEXPLAINED = 0.3
# That multiple is harmless between these bounds. It leans above 1, as a fit shrinks the gradients.
_LEAST_HARMLESS = 0.55
_GREATEST_HARMLESS = 1.75
# A warning names at most so many coordinates.
_MAX_NAMES = 4
# Floors under a divisor, and under its square.
_TINY = 1e-150
_TINY_SQUARE = 1e-300


class _Prior(NamedTuple):
    """Terms by falling variance after the constant, and their variances, which add up to 1."""

    indexed: IndexedTerms
    variances: np.ndarray


class _Evidence(NamedTuple):
    """What the checks look at.

    Attributes:
        observations: Some of the points, with their row weights.
        y: The right sides (blocks, m, columns), scaled so that the values vary by about 1.
        priors: The priors under which they are fitted.
        limits: For each column, the error below which a fit clearly beats the joint one.
    """

    observations: Observations
    y: np.ndarray
    priors: list[_Prior]
    limits: np.ndarray


class _Finding(NamedTuple):
    """A column whose gradients are wrong, and the words that say how."""

    column: int
    cause: str


class _Cause(NamedTuple):
    """The words for a contradiction, and whether they name a known mistake."""

    words: str
    is_known: bool


def report_contradiction(
    chart: Chart, reference: np.ndarray, basis: Basis, samples: Samples, errors: AnyArray
) -> bool:
    """Warn if the gradients contradict the values, and return whether they do.

    `errors` are the error estimates of the joint fit. Only the worst outputs are examined.
    """
    values, gradients, errors, variances = jax.device_get(
        (samples.values, samples.gradients, errors, basis.variances)
    )
    rows = np.random.default_rng(0).permutation(len(reference))[:_MAX_POINTS]
    values = values[rows].reshape(len(rows), -1).astype(np.result_type(values, np.float64))
    deviations = np.ma.masked_invalid(values).anom(axis=0)
    spreads = np.abs(deviations).mean(axis=0).filled(0)
    ratios = relative_errors(np.ravel(errors), spreads)
    inaccurate = np.count_nonzero(ratios > _ACCURATE)
    outputs = np.argsort(-ratios)[: min(_MAX_OUTPUTS, inaccurate)]
    if len(outputs) == 0:
        return False

    gradients = gradients[rows].reshape(len(rows), chart.domain.dim, -1)[..., outputs]
    with np.errstate(invalid="ignore"):
        y = right_sides(chart, reference[rows], values[:, outputs], gradients) / spreads[outputs]
    columns_per_output = 2 if np.iscomplexobj(y) else 1
    output_of_column = np.repeat(outputs, columns_per_output)
    columns = np.ascontiguousarray(y).view(np.float64)
    is_finite = np.isfinite(columns)
    present = np.asarray(is_finite.all(axis=2))
    observations = observations_at(chart, reference[rows], present)
    if np.count_nonzero(observations.weights[0]) < _LEAST_VALUES:
        return False
    priors = _priors_for(basis, variances, outputs)
    if not priors:
        return False

    limits = ratios[output_of_column] / _HARM
    evidence = _Evidence(observations, np.where(is_finite, columns, 0), priors, limits)
    finding = _check_against_values(evidence) or _check_against_gradients(evidence)
    if finding is None:
        return False
    name = samples.name(int(output_of_column[finding.column]))
    warn(
        f"the gradients of {name} contradict its values, which spoils the fit: {finding.cause}. "
        "Check them against finite differences, or leave them out"
    )
    return True


def _priors_for(basis: Basis, variances: np.ndarray, outputs: np.ndarray) -> list[_Prior]:
    """Return these outputs' mean prior, under their mean input warp, and the domain's default.

    The second is there because a basis that was learned from a contradiction may lack the terms of
    the values.
    """
    record = basis_record(basis)
    terms = record.terms
    variances = variances.reshape(len(terms), -1).astype(np.float64)
    if variances.shape[1] > 1:
        variances = variances[:, outputs]
    fractions = variances / np.maximum(variances[1:].sum(axis=0), _TINY_SQUARE)
    input_warp = jax.device_get(input_warp_of(record))
    if input_warp is not None:
        by_output = np.asarray(input_warp, np.float64).reshape(2, basis.dim, -1)
        if by_output.shape[2] > 1:
            by_output = by_output[:, :, outputs]
        input_warp = by_output.mean(axis=2)
    own = _strongest_terms(terms.value, fractions.mean(axis=1), input_warp)
    return [prior for prior in (own, _default_prior(basis.domain)) if len(prior.indexed) > 1]


@functools.lru_cache(maxsize=4)
def _default_prior(domain: Domain) -> _Prior:
    terms, variances = cross(domain, _MAX_TERMS)
    return _strongest_terms(terms, variances, None)


def _strongest_terms(
    terms: np.ndarray, variances: np.ndarray, input_warp: np.ndarray | None
) -> _Prior:
    ranking = 1 + np.argsort(-variances[1:], kind="stable")[: _MAX_TERMS - 1]
    ranking = ranking[variances[ranking] > 0]
    fractions = variances[ranking] / variances[ranking].sum()
    indexed = index_terms(terms[np.append(0, ranking)], input_warp)
    return _Prior(indexed, np.append(0, fractions))


def _check_against_values(evidence: _Evidence) -> _Finding | None:
    """Compare the gradients with the derivatives of the best fit of the values alone."""
    observations, y, priors, limits = evidence
    of_values = observations.values_only(1)
    trials = list(itertools.product(priors, (_SMALL_NOISE, _LARGE_NOISE)))
    fits = [
        linear_fit(of_values, prior.indexed, prior.variances, np.asarray(noise), y[:1])
        for prior, noise in trials
    ]
    errors = np.nan_to_num(np.array([fit.errors for fit in fits]), nan=np.inf)
    for column in np.flatnonzero(errors.min(axis=0) < limits):
        best = errors[:, column].argmin()
        prior, _ = trials[best]
        coefficients = np.asarray(fits[best].coefficients[:, column])
        cause = _compare_derivatives(
            observations, y[1:, :, column], prior.indexed, coefficients, errors[best, column]
        )
        if cause is not None:
            return _Finding(int(column), cause)
    return None


def _compare_derivatives(
    observations: Observations,
    derivatives: np.ndarray,
    indexed: IndexedTerms,
    coefficients: np.ndarray,
    error: float,
) -> str | None:
    """Say how the derivatives (d, m) contradict a fit of the values with this error, if they do."""
    weights = np.asarray(observations.weights[1:])
    given = derivatives * weights
    fitted = observations.tiled(indexed).synthesise(coefficients[:, None])
    implied = np.asarray(fitted).reshape(observations.weights.shape)[1:]
    # A fit's derivatives err more than its values where it has high degrees.
    sizes = _sizes_by_coordinate(indexed, coefficients, len(derivatives))
    slack = error * np.maximum(1, _rms(implied) / sizes)

    wrong = np.flatnonzero(_is_biased(given, implied, weights, slack))
    cause = None
    if len(wrong) > 0:
        cause = _describe_bias(observations.chart, wrong, given[wrong], implied[wrong])
        if cause.is_known:
            return cause.words
    exchange = _describe_exchange(observations, derivatives, implied, slack)
    if exchange is None and cause is not None:
        return cause.words
    return exchange


def _sizes_by_coordinate(indexed: IndexedTerms, coefficients: np.ndarray, dim: int) -> np.ndarray:
    """Return, for each coordinate, the norm of the coefficients of the terms that depend on it."""
    factors = np.asarray(indexed.factors)[indexed.factor_indices]
    squares = np.where(factors != 0, coefficients**2, 0)
    sums = np.bincount(coordinate_of(factors).ravel(), squares.ravel(), minlength=dim)
    return np.sqrt(sums + _TINY_SQUARE)


def _is_biased(
    given: np.ndarray, implied: np.ndarray, weights: np.ndarray, slack: np.ndarray
) -> np.ndarray:
    """Return which rows of weighted derivatives are off by a factor or by a constant.

    The difference is regressed on a direction u of unit mean square, for both of those. The bias
    b = mean(difference * u) has the standard error rms((difference - b u) u) / sqrt(m) of White
    (1980), which allows for a scatter that varies between points.
    """
    difference = given - implied
    count = given.shape[1]
    is_biased = np.zeros(len(given), bool)
    for regressor in (implied, weights):
        direction = regressor / np.maximum(_rms(regressor), _TINY)[:, None]
        bias = _nearest_multiples(difference, direction)
        scatter = _rms((difference - bias[:, None] * direction) * direction)
        is_biased |= np.abs(bias) > slack + _STANDARD_ERRORS * scatter / np.sqrt(count)
    return is_biased


def _describe_exchange(
    observations: Observations, derivatives: np.ndarray, implied: np.ndarray, slack: np.ndarray
) -> str | None:
    """Say that the gradients' columns are in another order, if one removes most of the misfit."""
    from scipy.optimize import linear_sum_assignment

    chart = observations.chart
    weights = observations.weights[1:]
    misfits = _rms(derivatives * weights - implied)
    count = min(_MAX_EXCHANGED, np.count_nonzero(misfits > slack))
    suspects = np.argsort(-misfits)[:count]

    # Entry (i, j) takes column j back to the domain's coordinates, and reads it as derivative i.
    jacobian = chart.jacobian(observations.reference.T).T[suspects]
    exchanged = derivatives[suspects] / jacobian * (jacobian * weights[suspects])[:, None]
    costs = _rms(exchanged - implied[suspects, None]) ** 2
    targets, sources = linear_sum_assignment(costs)
    if not costs[targets, sources].sum() < np.trace(costs) / _EXCHANGE_GAIN:
        return None
    clearest = np.argmax(np.diag(costs) - costs[targets, sources])
    return (
        f"their columns seem to be in another order, as column {suspects[sources[clearest]]} "
        f"matches the slope in {input_labels(chart.domain)[suspects[clearest]]}"
    )


def _describe_bias(
    chart: Chart, wrong: np.ndarray, given: np.ndarray, implied: np.ndarray
) -> _Cause:
    """Say how the weighted derivatives in the `wrong` coordinates differ from the implied ones."""
    names = ", ".join(input_labels(chart.domain)[j] for j in wrong[:_MAX_NAMES])
    if len(wrong) > _MAX_NAMES:
        names += f" and {len(wrong) - _MAX_NAMES} more"
    subject = f"the derivatives in {names}"
    if not given.any():
        return _Cause(f"{subject} are zero, but the values vary there", is_known=False)

    factors = _nearest_multiples(given, implied)
    scatter = _rms(given - factors[:, None] * implied)
    is_multiple = scatter < np.abs(factors - 1) * _rms(implied) / 2
    if not is_multiple.any():
        return _Cause(f"{subject} are not the slopes of the values at those points", is_known=False)
    scaling = _describe_scaling(factors[is_multiple], chart.width[wrong][is_multiple])
    # One coordinate alone could match a known mistake by chance.
    is_known = scaling.is_known and np.count_nonzero(is_multiple) > 1
    return _Cause(f"{subject} {scaling.words}", bool(is_known))


def _describe_scaling(factors: np.ndarray, widths: np.ndarray) -> _Cause:
    """Describe derivatives that are these multiples of the truth, on ranges of these widths."""
    if np.allclose(factors, -1, rtol=_SIGN_TOLERANCE):
        return _Cause("seem to have the wrong sign", is_known=True)
    least = f"{factors.min():.2g}"
    greatest = f"{factors.max():.2g}"
    amount = least if least == greatest else f"{least} to {greatest}"
    words = f"are about {amount} times the slopes of the values"
    # Unit coordinates may span [0, 1] or [-1, 1].
    if any(np.allclose(factors, widths / span, rtol=_WIDTH_TOLERANCE) for span in (1, 2)):
        words += ", as if taken in unit coordinates and not in the domain's own"
        return _Cause(words, is_known=True)
    return _Cause(words, is_known=False)


def _check_against_gradients(evidence: _Evidence) -> _Finding | None:
    """Find a column whose values are a multiple, far from 1, of what its gradients add up to."""
    observations, y, priors, limits = evidence
    chart = observations.chart
    of_gradients, weighted = _gradients_alone(observations, y)
    row_weights = np.asarray(observations.weights[0])

    def without_mean(rows: np.ndarray) -> np.ndarray:
        return rows - _nearest_multiples(rows, row_weights)[:, None] * row_weights

    values = without_mean(y[0].T * row_weights)
    tolerances = np.minimum(limits, _UNEXPLAINED * _rms(values) / _rms(row_weights))
    # Gradients in unit coordinates on unequal ranges add up to no function until that is undone.
    widths = np.where(chart.has_law, 1, chart.width)
    guessed_units = [np.ones(len(widths))]
    if np.ptp(widths) > 0:
        guessed_units.append(widths)

    for indexed, variances in priors:
        solver = factorise(of_gradients, indexed, variances, np.asarray(_SMALL_NOISE))
        for units in guessed_units:
            by_block = np.append(1, units)[:, None, None]
            targets = (weighted / by_block).reshape(of_gradients.count, -1)
            coefficients = solver.solve(targets).coefficients
            residuals = of_gradients.tiled(indexed).synthesise(coefficients) - targets
            is_fitted = _rms(residuals.T) < _rms(targets.T) / 2

            integrated = observations.values_only(1).stored(indexed).synthesise(coefficients)
            integrated = without_mean(np.asarray(integrated).T)
            factors = _nearest_multiples(values, integrated)
            misfits = _rms(values - factors[:, None] * integrated) / _rms(row_weights)
            multiples = factors[:, None] / units
            is_harmful = (multiples < _LEAST_HARMLESS) | (multiples > _GREATEST_HARMLESS)
            found = np.flatnonzero(is_fitted & (misfits < tolerances) & is_harmful.any(axis=1))
            if len(found) > 0:
                column = int(found[0])
                scaling = _describe_scaling(units / factors[column], widths)
                return _Finding(column, f"they {scaling.words}")
    return None


def _gradients_alone(observations: Observations, y: np.ndarray) -> tuple[Observations, np.ndarray]:
    """Return the observations and weighted right sides of the gradients at the first few points.

    One value, of zero, stays in to fix the constant.
    """
    count = max(2, _MAX_GRADIENT_OBSERVATIONS // len(y))
    weights = np.array(observations.weights[:, :count])
    weights[0] = 0
    weights[0, 0] = 1
    weighted = weights[:, :, None] * y[:, :count]
    weighted[0] = 0
    return Observations(observations.chart, observations.reference[:, :count], weights), weighted


def _rms(rows: AnyArray) -> np.ndarray:
    """Return the root mean square of each row."""
    return np.sqrt(np.mean(np.asarray(rows) ** 2, axis=-1))


def _nearest_multiples(rows: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the multiple of each direction that is nearest to its row, by least squares."""
    return np.mean(rows * directions, axis=-1) / np.maximum(_rms(directions) ** 2, _TINY_SQUARE)
