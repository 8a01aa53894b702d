"""Noticing gradients that contradict the values, as a wrong sign, scale or order makes them do.

The values alone are fitted, and the slopes of that fit are compared with the gradients. Where the
values are too few for that, the gradients alone are fitted and compared with the values. Roughness
and noise only scatter such a comparison, while a mistake biases it.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np

from jaxlat._core.arguments.checks import warn
from jaxlat._core.backend import AnyArray
from jaxlat._surrogate.basis.basis import Basis, cross
from jaxlat._surrogate.basis.evaluation import IndexedTerms, index_terms
from jaxlat._surrogate.basis.matrix import Observations
from jaxlat._surrogate.basis.terms import coordinate_of
from jaxlat._surrogate.diagnostics.samples import Samples
from jaxlat._surrogate.domain.chart import Chart
from jaxlat._surrogate.domain.domains import Domain
from jaxlat._surrogate.regression.linear import linear_fit, observations_at, right_sides
from jaxlat._surrogate.regression.ridge import Ridge

# The test looks at so many outputs, points and terms at most, which bounds its cost.
_OUTPUTS, _POINTS, _TERMS = 8, 256, 384
# The rest are from experiment. A joint fit this accurate, beside the spread, is not examined.
_ACCURATE = 1e-5
# The joint fit must be worse than a fit of one kind alone by this factor.
_HARM = 1.5
# A bias counts beyond so many standard errors, plus so many errors of the fit of the values.
_SIGMAS, _ERRORS = 4.0, 1.0
_NOISES = 1e-7, 1e-2  # tried as shares of the prior's variance


class _Prior(NamedTuple):
    """By falling variance after the constant. The variances add up to 1."""

    indexed: IndexedTerms
    variances: np.ndarray


def report_contradiction(
    chart: Chart, reference: np.ndarray, basis: Basis, samples: Samples, errors: AnyArray
) -> bool:
    """Warn if the gradients contradict the values. `errors` are those of the fit of both."""
    values, gradients, errors, variances = jax.device_get((*samples[:2], errors, basis.variances))
    rows = np.random.default_rng(0).permutation(len(reference))[:_POINTS]
    values = values[rows].reshape(len(rows), -1).astype(np.result_type(values, np.float64))
    sizes = np.abs(np.ma.masked_invalid(values).anom(axis=0)).mean(axis=0).filled(0)
    ratios = np.ravel(errors) / np.where(sizes > 0, sizes, np.inf)
    outputs = np.argsort(-ratios)[: min(_OUTPUTS, np.count_nonzero(ratios > _ACCURATE))]
    if not len(outputs):
        return False

    slopes = gradients[rows].reshape(len(rows), chart.domain.dim, -1)[..., outputs]
    with np.errstate(invalid="ignore"):
        y = right_sides(chart, reference[rows], values[:, outputs], slopes) / sizes[outputs]
    owners = np.repeat(outputs, y.itemsize // 8)  # a complex output has two columns
    y = np.ascontiguousarray(y).view(np.float64)
    observations = observations_at(chart, reference[rows], np.isfinite(y).all(axis=2))
    if np.count_nonzero(observations.weights[0]) < 8:
        return False
    y = np.where(np.isfinite(y), y, 0)
    variances = variances.reshape(len(basis), -1).astype(np.float64)
    variances = variances[:, outputs] if variances.shape[1] > 1 else variances
    shares = variances / np.maximum(variances[1:].sum(axis=0), 1e-300)
    priors = [
        _prior(basis._terms.value, shares.mean(axis=1), basis._terms.input_warp),
        _plain_prior(chart.domain),
    ]
    priors = [prior for prior in priors if len(prior.indexed) > 1]
    for test in (_against_values, _against_gradients) if priors else ():
        if found := test(observations, priors, y, ratios[owners] / _HARM):
            warn(
                f"the gradients of {samples.name(int(owners[found[0]]))} contradict its values, "
                f"which spoils the fit: {found[1]}. Check them against finite differences, or "
                "leave them out"
            )
            return True
    return False


def _prior(
    terms: np.ndarray, variances: np.ndarray, input_warp: np.ndarray | None = None
) -> _Prior:
    ranking = 1 + np.argsort(-variances[1:], kind="stable")[: _TERMS - 1]
    ranking = ranking[variances[ranking] > 0]
    shares = variances[ranking] / variances[ranking].sum()
    return _Prior(index_terms(terms[np.append(0, ranking)], input_warp), np.append(0, shares))


@functools.lru_cache(maxsize=4)
def _plain_prior(domain: Domain) -> _Prior:
    """A basis that was learned from a contradiction may lack the terms of the values."""
    return _prior(*cross(domain, _TERMS))


def _against_values(
    observations: Observations, priors: list[_Prior], y: np.ndarray, limits: np.ndarray
) -> tuple[int, str] | None:
    """A column and what is wrong with it, among those whose values alone fit within `limits`."""
    fits = [
        (
            prior.indexed,
            linear_fit(
                observations.values_only(1),
                prior.indexed,
                prior.variances,
                np.float64(noise),
                y[:1],
            ),
        )
        for prior in priors
        for noise in _NOISES
    ]
    errors = np.nan_to_num([fit.errors for _, fit in fits], nan=np.inf)
    weights = observations.weights[1:]
    for column in np.flatnonzero(errors.min(axis=0) < limits):
        indexed, fit = fits[errors[:, column].argmin()]
        implied = observations.tiled(indexed).synthesise(fit.coefficients[:, [column]])
        implied, given = implied.reshape(y.shape[:2])[1:], y[1:, :, column]
        # A fit's slopes err more than its values where it has high degrees.
        steepness = np.maximum(
            1, _size(implied) / _parts(indexed, fit.coefficients[:, column], len(given))
        )
        slack = _ERRORS * fit.errors[column] * steepness
        wrong = np.flatnonzero(_biased(given * weights, implied, weights, slack))
        cause, certain = _cause(observations.chart, wrong, (given * weights)[wrong], implied[wrong])
        if cause := cause if certain else _exchange(observations, given, implied, slack) or cause:
            return int(column), cause
    return None


def _parts(indexed: IndexedTerms, coefficients: np.ndarray, dim: int) -> np.ndarray:
    """For each coordinate, the size of the terms that depend on it."""
    factors = indexed.factors[indexed.factor_indices]
    squares = np.where(factors != 0, coefficients**2, 0)
    return np.sqrt(np.bincount(coordinate_of(factors).ravel(), squares.ravel(), dim) + 1e-300)


def _size(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(rows**2, axis=-1))


def _factors(given: np.ndarray, implied: np.ndarray) -> np.ndarray:
    """The multiple of each row of `implied` that is nearest to that of `given`."""
    return np.mean(given * implied, axis=-1) / np.maximum(_size(implied) ** 2, 1e-300)


def _biased(
    given: np.ndarray, implied: np.ndarray, weights: np.ndarray, slack: np.ndarray
) -> np.ndarray:
    """The coordinates whose weighted slopes differ by a multiple of themselves, or a constant."""
    found = np.zeros(len(given), bool)
    for direction in (implied, weights):
        direction = direction / np.maximum(_size(direction), 1e-150)[:, None]
        bias = _factors(given - implied, direction)
        scatter = _size((given - implied - bias[:, None] * direction) * direction)
        found |= np.abs(bias) > slack + _SIGMAS * scatter / np.sqrt(given.shape[1])
    return found


def _exchange(
    observations: Observations, given: np.ndarray, implied: np.ndarray, slack: np.ndarray
) -> str | None:
    """Words for a new order of the columns, if one removes most of their misfit."""
    from scipy.optimize import linear_sum_assignment

    chart, reference, weights = observations
    misfits = _size(given * weights[1:] - implied)
    odd = np.argsort(-misfits)[: min(64, np.count_nonzero(misfits > slack))]
    stretch = chart.jacobian(reference.T).T[odd]
    moved = given[odd] / stretch * (stretch * weights[1:][odd])[:, None]
    costs = _size(moved - implied[odd, None]) ** 2
    places, sources = linear_sum_assignment(costs)
    if not costs[places, sources].sum() < np.trace(costs) / 16:
        return None
    j = np.argmax(np.diag(costs) - costs[places, sources])
    return (
        f"their columns seem to be in another order, as column {odd[sources[j]]} matches the "
        f"slope in {chart.domain._labels[odd[j]]}"
    )


def _cause(
    chart: Chart, wrong: np.ndarray, given: np.ndarray, implied: np.ndarray
) -> tuple[str | None, bool]:
    """Words for the slopes of the `wrong` coordinates, and whether they match a known mistake."""
    if not len(wrong):
        return None, False
    names = ", ".join(chart.domain._labels[j] for j in wrong[:4])
    names += f" and {len(wrong) - 4} more" if len(wrong) > 4 else ""
    subject, factors = f"the derivatives in {names}", _factors(given, implied)
    if not given.any():
        return f"{subject} are zero, but the values vary there", False
    scatter = _size(given - factors[:, None] * implied)
    multiple = scatter < np.abs(factors - 1) * _size(implied) / 2
    if not multiple.any():
        return f"{subject} are not the slopes of the values at those points", False
    words, known = _scaling(factors[multiple], chart.width[wrong][multiple])
    return f"{subject} {words}", known and multiple.sum() > 1


def _scaling(factors: np.ndarray, widths: np.ndarray) -> tuple[str, bool]:
    """Words for gradients that are these multiples of the truth, and whether they name a cause."""
    if np.allclose(factors, -1, rtol=0.4):
        return "seem to have the wrong sign", True
    low, high = (f"{factor:.2g}" for factor in (factors.min(), factors.max()))
    words = f"are about {low if low == high else f'{low} to {high}'} times the slopes of the values"
    if any(np.allclose(factors, widths / span, rtol=0.1) for span in (1, 2)):
        return f"{words}, as if taken in unit coordinates and not in the domain's own", True
    return words, False


def _against_gradients(
    observations: Observations, priors: list[_Prior], y: np.ndarray, limits: np.ndarray
) -> tuple[int, str] | None:
    """A column whose values are a multiple of what its gradients add up to, and not that itself."""
    chart, reference, weights = observations
    count = max(2, 8 * _POINTS // len(y))
    few = Observations(chart, reference[:, :count], weights[:, :count].copy())
    few.weights[0] = (
        np.arange(few.reference.shape[1]) == 0
    )  # one value, of zero, fixes the constant
    right = few.weights[:, :, None] * y[:, :count]
    right[0] = 0

    def centred(weighted: np.ndarray) -> np.ndarray:
        return weighted - _factors(weighted, weights[0])[:, None] * weights[0]

    values = centred(y[0].T * weights[0])
    widths = np.where(chart.has_law, 1, chart.width)
    ridges = [
        (prior.indexed, Ridge(few, prior.indexed, prior.variances, np.float64(_NOISES[0])))
        for prior in priors
    ]
    guesses = [np.ones(len(widths))] + [widths] * bool(np.ptp(widths) > 0)
    for (indexed, ridge), units in itertools.product(ridges, guesses):
        scaled = (right / np.append(1, units)[:, None, None]).reshape(few.count, -1)
        coefficients = ridge.solve(scaled).coefficients
        smooth = (
            _size((few.tiled(indexed).synthesise(coefficients) - scaled).T) < _size(scaled.T) / 2
        )
        sums = centred(observations.values_only(1).stored(indexed).synthesise(coefficients).T)
        factors = _factors(values, sums)
        misses = _size(values - factors[:, None] * sums) / _size(weights[0])
        close = misses < np.minimum(limits, 0.3 * _size(values) / _size(weights[0]))
        far = np.abs(factors[:, None] / units - 1.15).max(axis=1) > 0.6
        for column in np.flatnonzero(smooth & close & far):
            return int(column), f"they {_scaling(units / factors[column], widths)[0]}"
    return None
