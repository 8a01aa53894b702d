"""Sparse Bayesian learning by empirical Bayes: the search for terms and their prior variances.

The function is a sum of terms with independent normal coefficients, and so a Gaussian process. As
in sparse Bayesian learning (Tipping, 2001), each term has a variance of its own, and most are zero.
Here the variances share a prior that is learned too, so a term is judged both by the samples and by
the terms that are like it. The search starts from the constant. Each round

1. lists candidates: the active terms, their neighbours, and all simple terms (`candidates`);
2. estimates each candidate's coefficient as if it had been left out of the last fit (`estimates`);
3. fits the prior to those estimates (`features`, `prior`);
4. makes the candidates of largest variance the new active set, and fits it.

The round with the least estimated error is the result. Shapes change in every round, so all of this
runs on the host.
"""

from typing import NamedTuple

import numpy as np

from jaxlat._core.linalg.dense import MAX_DENSE
from jaxlat._core.numerics.hashing import Index
from jaxlat._surrogate.basis.evaluation import index_terms
from jaxlat._surrogate.basis.terms import keys_of, order_of, trim_terms, union
from jaxlat._surrogate.learn.problem import Kernel, Problem
from jaxlat._surrogate.learn.sparse.candidates import TermGenerator
from jaxlat._surrogate.learn.sparse.estimates import (
    ActiveFit,
    ActiveSet,
    Estimates,
    estimate_candidates,
    fit_active,
)
from jaxlat._surrogate.learn.sparse.features import (
    Feature,
    LogMoments,
    axis_features,
    product_features,
)
from jaxlat._surrogate.learn.sparse.gram import GramCache
from jaxlat._surrogate.learn.sparse.prior import Posterior, Prior, compute_posterior, fit_prior
from jaxlat._surrogate.regression.observations import standardise
from jaxlat._surrogate.regression.ridge import RidgeSolver, factorise, has_tail

# The simple terms among the candidates: so many for each observation, within these bounds. With a
# sixth as many, sparse polynomials have 1.4 times the error, and functions of x - y 3 times.
_SIMPLE_PER_OBSERVATION = 24
_SIMPLE_TERMS = (2048, 24_000)
# The budget for neighbours: a fixed part, and so many for each term that may be active.
_LEAST_NEIGHBOURS = 1024
_NEIGHBOURS_PER_TERM = 6
# The log moment of a term that is no candidate, relative to the noise of a typical estimate.
_UNKNOWN_LOG_MOMENT = -6.0
# The fraction of the first prediction of a log variance that comes from the caller's hint.
_HINT_TRUST = 0.7

# The most active terms for each observation. With 1, few active inputs have 1.3 times the error.
_TERMS_PER_OBSERVATION = 3
# For its cost, a large problem has at most so many, or half its observations if that is more.
_AMPLE_TERMS = 3328
# A round at most doubles the active set, and adds this fraction of its capacity or so many terms.
# Without that limit, real tables have 1.3 times the error.
_GROWTH_FRACTION = 1 / 16
_LEAST_GROWTH = 32
# A term is active only if its variance is above this fraction of the noise of its estimate.
# Otherwise sparse polynomials and few active inputs have 1.5 times the error.
_LEAST_SIGNAL_TO_NOISE = 0.1
# The noise of the next fit is taken to fall as the error just did, down to this fraction. Without
# that momentum, few active inputs have twice the error.
_LEAST_FALL = 0.02

# The Gram matrix is in float32 up to so many terms for each observation, and above this noise,
# where refinement still converges at once. In float64, 4096 samples take 1.5 times as long.
_MIXED_PRECISION_TERMS = 0.82
_MIXED_PRECISION_NOISE = 1e-16
# A factorisation of more terms than this is handed to the caller. At 4096 samples that saves
# half the time of the search.
_COSTLY_TERMS = 1024

# The search has stalled if so many rounds leave this fraction of the squared error.
_PATIENCE = 3
_STALLED = 0.8
# After the work of so many factorisations of `_AMPLE_TERMS` terms, one such round is enough.
# Otherwise 4096 samples take 1.6 times as long, for an error that is 5% smaller.
_CHEAP_WORK = 2
# An error within this factor of rounding is final.
_NEAR_ROUNDING = 4
_MAX_ROUNDS = 30


class PriorState(NamedTuple):
    """The priors of one-factor terms and of products, and the log variances that they predicted.

    A prior is None until it has been fitted. `keys` are those of the last candidates.
    """

    axes: Prior | None
    products: Prior | None
    keys: np.ndarray
    log_variances: np.ndarray

    def log_variances_of(self, terms: np.ndarray) -> np.ndarray:
        """Look up the last predictions. Nothing is expected of a term that was no candidate."""
        found = Index(self.keys).find(keys_of(terms))
        return np.where(found < 0, -np.inf, self.log_variances[found])


class WarmStart(NamedTuple):
    """What a search has learned, from which another can go on with more samples."""

    active: ActiveSet
    priors: PriorState


class SparseResult(NamedTuple):
    """The outcome of `learn_sparse`.

    Attributes:
        kernel: The terms and variances of the best round.
        start: The state from which to go on with more samples.
        square_error: The estimated mean squared error, relative to the variance of the values.
        solver: The kernel's factorisation, if it has no tail and was costly to make. Its factor
            may be in float32, so check the residual of a fit that uses it.
    """

    kernel: Kernel
    start: WarmStart
    square_error: float
    solver: RidgeSolver | None


def learn_sparse(
    problem: Problem, start: WarmStart | None = None, rival: float = np.inf
) -> SparseResult:
    """Search for the terms that matter, and learn their variances.

    Args:
        problem: The samples.
        start: The `start` of a result for fewer of the samples, with the same hint and degrees.
        rival: A relative error that has been reached already. The search gives up when it is not
            on course to beat it.
    """
    search = _Search(problem, start)
    last, solver = search.fit(search.first_active)
    best = last
    best_solver = solver
    errors = [best.square_error]
    work = 0.0
    while not _is_finished(errors, work, problem.rounding, rival):
        last, solver = search.fit(search.choose_active(last))
        problem.progress()
        if last.square_error < best.square_error:
            best = last
            best_solver = solver
        errors.append(best.square_error)
        work += min(len(last.active.terms) / _AMPLE_TERMS, 1) ** 3

    active = best.active
    variances = np.append(1, active.variances[1:])
    kernel = Kernel(active.terms, variances, active.noise, best.optimism, "sparse")
    return SparseResult(kernel, WarmStart(active, search.priors), best.square_error, best_solver)


def _is_finished(errors: list[float], work: float, rounding: float, rival: float) -> bool:
    """Decide whether to stop.

    `errors` has the least squared error up to each round. `work` is the cost of all rounds, in
    factorisations of `_AMPLE_TERMS` terms.
    """
    error = errors[-1]
    if error <= (_NEAR_ROUNDING * rounding) ** 2 or len(errors) >= _MAX_ROUNDS:
        return True
    if work > _CHEAP_WORK and error > _STALLED * errors[-2]:
        return True
    if len(errors) <= _PATIENCE:
        return False
    fall = error / errors[-1 - _PATIENCE]
    # A rival is out of reach if twice as many rounds again, at this pace, would not beat it.
    # Against one that is 5 times better, that saves about half the time.
    return fall > _STALLED or error * fall**2 > rival**2


class _Search:
    """The two halves of a round, and what lasts from one round to the next."""

    def __init__(self, problem: Problem, start: WarmStart | None) -> None:
        self.problem = problem
        y, _ = standardise(problem.observations, problem.y, together=True)
        self.y = np.asarray(y)
        self.gram = GramCache(problem.observations)
        self.least_error = np.inf
        ample = max(_AMPLE_TERMS, min(problem.size // 2, MAX_DENSE))
        self.capacity = min(_TERMS_PER_OBSERVATION * problem.size, ample)

        self.generator = TermGenerator(problem.observations.chart.domain, problem.highest_degrees)
        count = int(np.clip(_SIMPLE_PER_OBSERVATION * problem.size, *_SIMPLE_TERMS))
        self.simple_terms = self.generator.simple_terms(count)
        if problem.hint is not None:
            hinted = self.generator.keep_allowed(problem.hint.terms)
            self.simple_terms = union(self.simple_terms, hinted)

        if start is None:
            constant = np.zeros((1, 1), np.int64)
            active = ActiveSet(constant, np.ones(1), noise=1.0, search_freedom=0.0)
            start = WarmStart(active, PriorState(None, None, keys_of(constant), np.zeros(1)))
        self.first_active = start.active
        self.priors = start.priors

    def fit(self, active: ActiveSet) -> tuple[ActiveFit, RidgeSolver | None]:
        """Fit an active set. Return its solver too, if that is worth keeping."""
        observations = self.problem.observations
        size = len(active.terms)
        gram = None
        if not has_tail(size, observations.count, on_host=True):
            is_well_posed = size < _MIXED_PRECISION_TERMS * self.problem.size
            mixed = is_well_posed and active.noise > _MIXED_PRECISION_NOISE
            order, gram = self.gram.update(active.terms, np.float32 if mixed else np.float64)
            active = active._replace(terms=active.terms[order], variances=active.variances[order])
        solver = factorise(
            observations,
            index_terms(active.terms),
            active.variances,
            np.asarray(active.noise),
            gram=gram,
            mixed_precision=True,
        )
        fit = fit_active(self.problem, self.y, active, solver)
        if gram is not None and size > _COSTLY_TERMS:
            return fit, solver
        return fit, None

    def choose_active(self, last: ActiveFit) -> ActiveSet:
        """Return the active set that follows a fit, and update the priors on the way."""
        candidates = self._list_candidates(last)
        estimates = estimate_candidates(self.problem, last, candidates)
        posterior = self._update_priors(candidates, estimates, last.square_error)

        is_useful = posterior.variances > _LEAST_SIGNAL_TO_NOISE * estimates.noise
        useful = np.flatnonzero(is_useful)  # without the constant, whose variance is 0 here
        growth = max(_LEAST_GROWTH, int(_GROWTH_FRACTION * self.capacity))
        size = min(self.capacity, 2 * len(last.active.terms) + growth)
        chosen = useful[np.argsort(-posterior.variances[useful], kind="stable")[: size - 1]]

        fall = np.clip(last.square_error / self.least_error, _LEAST_FALL, 1)
        self.least_error = min(self.least_error, last.square_error)
        return ActiveSet(
            terms=trim_terms(candidates[np.append(0, chosen)]),
            variances=np.append(1, posterior.variances[chosen]),
            noise=max(float(fall * last.noise), self.problem.least_noise),
            search_freedom=float(posterior.search_freedom[chosen].sum()),
        )

    def _list_candidates(self, last: ActiveFit) -> np.ndarray:
        """Return the candidates, sorted by their number of factors. The constant is the first."""
        terms = last.active.terms
        log_variances = self.priors.log_variances_of(terms)
        posterior = compute_posterior(log_variances, self.priors.products, last.estimates)
        log_moments = np.append(0, posterior.log_moments[1:])
        budget = _LEAST_NEIGHBOURS + _NEIGHBOURS_PER_TERM * self.capacity
        neighbours = self.generator.neighbours(terms, log_moments, budget)
        return union(terms, self.simple_terms, neighbours)

    def _update_priors(
        self, candidates: np.ndarray, estimates: Estimates, square_error: float
    ) -> Posterior:
        """Fit both priors to the estimates, and return the posterior of each candidate.

        The features are read from the posterior under the last priors. One-factor terms go first,
        so the features of products already see their new log moments.
        """
        keys = keys_of(candidates)
        first_product = np.searchsorted(order_of(candidates), 2)
        groups = [slice(1, first_product), slice(first_product, None)]
        priors = [self.priors.axes, self.priors.products]
        log_variances = self.priors.log_variances_of(candidates)
        # The constant keeps a log moment of 0, which is that of the standardised values.
        posterior = Posterior(*np.zeros((len(Posterior._fields), len(candidates))))

        def update_posterior(group: slice, prior: Prior | None) -> None:
            part = compute_posterior(log_variances[group], prior, estimates.part(group))
            for whole, values in zip(posterior, part, strict=True):
                whole[group] = values

        for group, prior in zip(groups, priors, strict=True):
            update_posterior(group, prior)
        floor = np.log(square_error / self.problem.size) + _UNKNOWN_LOG_MOMENT
        moments = LogMoments(Index(keys), posterior.log_moments, floor)
        for i, make_features in enumerate([axis_features, product_features]):
            group = groups[i]
            terms = candidates[group]
            if len(terms) == 0:
                continue
            table = self._add_hint(make_features(terms, moments), terms)
            priors[i], log_variances[group] = fit_prior(priors[i], table, estimates.part(group))
            update_posterior(group, priors[i])
        axes, products = priors
        self.priors = PriorState(axes, products, keys, log_variances)
        return posterior

    def _add_hint(self, table: dict[str, Feature], terms: np.ndarray) -> dict[str, Feature]:
        """Add the caller's log variances as a feature, which is followed as far as it fits."""
        if self.problem.hint is None:
            return table
        blended = {
            name: Feature((1 - _HINT_TRUST) * feature.start, feature.values)
            for name, feature in table.items()
        }
        blended["hint"] = Feature(_HINT_TRUST, self.problem.hint.log_variance(terms))
        return blended
