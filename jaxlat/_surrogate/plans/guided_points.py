"""Points that cut a surrogate's posterior variance most (Cohn, Ghahramani and Jordan, 1996).

For the posterior covariance C of an output, given the points so far, each new point is the
candidate x with the largest fall in the mean variance under the law:

    gain(x) = mean_p C(p, x)^2 / (C(x, x) + noise).

C does not depend on the values, so it is updated after each choice without running anything. With
several priors, the gains are added, each relative to its output's first mean variance.
"""

from typing import Protocol, runtime_checkable

import numpy as np

from jaxlat._surrogate.basis.basis import Basis, BasisRecord, input_warp_of
from jaxlat._surrogate.basis.evaluation import index_terms
from jaxlat._surrogate.basis.matrix import Observations
from jaxlat._surrogate.domain.chart import Chart
from jaxlat._surrogate.domain.density import points_from_turns, turns_from_fractions, weigh_values
from jaxlat._surrogate.domain.latin_hypercube import draw_latin_hypercube

# These limits bound the cost. Weaker terms count as noise, and of more priors some are passed over.
MOST_GUIDED_POINTS = 1024
_MOST_TERMS = 2048
_MOST_PRIORS = 4
_ROWS_AT_ONCE = 4096
# So many candidates follow the law, and are the probes p. As many again crowd to the ends.
_PROBES = 1024
# The noise is at least this fraction of the prior's variance, which float64 can still resolve.
_LEAST_NOISE = 1e-24


@runtime_checkable
class Guide(Protocol):
    """A `Surrogate`, of which only the prior in its basis is needed."""

    @property
    def basis(self) -> Basis:
        """The terms and their learned variances."""


class _Covariance:
    """One prior's posterior covariance among the candidates, less the part that choices explain."""

    def __init__(self, root: np.ndarray, noise: float) -> None:
        """Start from C = root^T root, for a root of shape (terms, candidates)."""
        unit = np.mean(np.sum(root[:, :_PROBES] ** 2, axis=0)) + noise
        self.matrix = root.T @ root / unit
        self.noise = max(noise / unit, np.sqrt(np.finfo(np.float64).eps))

    def gains(self) -> np.ndarray:
        """Return the fall in the summed variance at the probes that each candidate would bring."""
        to_probes = self.matrix[:_PROBES]
        return np.einsum("pc,pc->c", to_probes, to_probes) / (self.matrix.diagonal() + self.noise)

    def observe(self, candidate: int) -> None:
        """Condition on a value at this candidate."""
        column = self.matrix[candidate]
        self.matrix -= np.outer(column, column / (column[candidate] + self.noise))


def choose_guided_points(
    chart: Chart, basis: BasisRecord, reference: np.ndarray, count: int
) -> np.ndarray:
    """Return `count` points of the domain, to follow those with reference coordinates (m, d)."""
    # Each size of plan has its own candidates, so that no earlier choice comes up again.
    random = np.random.default_rng(len(reference))
    uniform, crowded = [draw_latin_hypercube(random, _PROBES, chart.domain.dim) for _ in range(2)]
    points = points_from_turns(chart, np.vstack([turns_from_fractions(chart, uniform), crowded]))
    candidates = chart.wrap(chart.to_reference(points))

    prior_count = int(np.prod(basis.variances.shape[1:]))
    outputs = np.linspace(0, prior_count - 1, min(prior_count, _MOST_PRIORS)).astype(int)
    covariances = [_condition(chart, basis, output, reference, candidates) for output in outputs]
    # Candidates coincide with each other and with earlier points only if all inputs are discrete.
    _, point_numbers = np.unique(np.vstack([candidates, reference]), axis=0, return_inverse=True)
    own_numbers, earlier_numbers = np.split(point_numbers.ravel(), [len(candidates)])
    visits = np.bincount(earlier_numbers, minlength=len(point_numbers))[own_numbers]
    chosen = np.zeros(count, np.int64)
    for i in range(count):
        gains = np.sum([covariance.gains() for covariance in covariances], axis=0)
        gains[visits > visits.min()] = -np.inf
        chosen[i] = gains.argmax()
        visits += own_numbers == own_numbers[chosen[i]]
        for covariance in covariances:
            covariance.observe(chosen[i])
    return points[chosen]


def _condition(
    chart: Chart, basis: BasisRecord, output: int, reference: np.ndarray, candidates: np.ndarray
) -> _Covariance:
    """Return the covariance of one output's prior, given values at the reference coordinates.

    For the design matrix F times the prior's deviations, the posterior precision of the scaled
    coefficients is R^T R = F F^T / noise + I. R comes from a QR factorisation, since forming that
    sum would lose the small variances that an accurate fit leaves.
    """
    from scipy.linalg import solve_triangular

    def of_output(array: object, leading_axes: int) -> np.ndarray:
        whole = np.asarray(array, np.float64)
        flat = whole.reshape(*whole.shape[:leading_axes], -1)
        return flat[..., output % flat.shape[-1]]

    warp = input_warp_of(basis)
    variances = of_output(basis.variances, 1)[1:]
    variances = variances / max(variances.sum(), np.finfo(np.float64).tiny)
    ranking = np.argsort(-variances, kind="stable")
    kept = ranking[:_MOST_TERMS]
    left_out = variances[ranking[_MOST_TERMS:]].sum()
    noise = max(float(of_output(basis.noise_fraction, 0)) + left_out, _LEAST_NOISE)
    terms = basis.terms.value[np.append(0, 1 + kept)]
    indexed = index_terms(terms, None if warp is None else of_output(warp, 2))
    deviations = np.sqrt(np.append(1, variances[kept]))[:, None]

    def features(u: np.ndarray) -> np.ndarray:
        u = np.ascontiguousarray(chart.clamp(u).T)
        observations = Observations(chart, u, weigh_values(chart, u)[None])
        return deviations * np.asarray(observations.stored(indexed).values)

    factor = np.eye(len(terms))
    for first in range(0, len(reference), _ROWS_AT_ONCE):
        rows = features(reference[first : first + _ROWS_AT_ONCE]).T / np.sqrt(noise)
        factor = np.asarray(np.linalg.qr(np.vstack([rows, factor]), mode="r"))
    return _Covariance(solve_triangular(factor, features(candidates), trans="T"), noise)
