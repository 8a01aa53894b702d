"""The prior of the coefficients, a scale mixture of normals, and its fit by empirical Bayes.

A term with the features f has an estimate z, which is its coefficient c plus noise of variance n.
With the hyperparameters theta, the fixed scales s_k and the mixture weights p_k, the model is

    c ~ sum_k p_k N(0, s_k v),        v = exp(theta^T f),        z ~ N(c, n).

Under the scale k an estimate is shrunk by the fraction b_k = n / (n + s_k v). Given z, that scale
has the *responsibility*

    w_k  proportional to  p_k sqrt(b_k) exp(-b_k z^2 / 2n).

With B and D for the mean and the variance of b_k under w, the posterior of c has

    E[c] = (1 - B) z,        E[c^2] = ((1 - B)^2 + D) z^2 + (1 - B) n.

Theta and p are fitted to the estimates of all candidates, as if those were independent. So decay,
product structure and symmetries are used as far as the function shows them.
"""

from typing import NamedTuple

import numpy as np

from jaxlat._core.linalg.dense import cholesky_solve, safe_cholesky
from jaxlat._surrogate.learn.sparse.estimates import Estimates
from jaxlat._surrogate.learn.sparse.features import Feature

# The smallest scale is for terms that a symmetry forbids, and the largest for terms that nothing
# foretells. With three scales, sparse polynomials and functions with few active inputs have errors
# at least twice as large.
_SCALES = np.exp([-14.0, -3.0, 0.0, 3.0, 9.0, 18.0])
_START_WEIGHTS = np.array([0.15, 0.25, 0.47, 0.118, 0.01, 0.002])
# The starting weights count as this many terms, so that no scale dies out.
_PSEUDO_COUNT = 10
# The prior precisions that hold the hyperparameters to their starting values. Features within
# [-1, 1] are held loosely, or else the errors of those two classes are 1.3 times as large.
_PRECISION = 4.0
_INTERCEPT_PRECISION = 0.1
# The steps of one fit. The next round goes on from where they end.
_STEPS = 8
# No step changes a typical log variance by more than this. Without the limit, functions of x - y
# have at least 3 times the error.
_LONGEST_STEP = 3
# A term's variance is at most this many times z^2 + n. Without the limit a prior can run away on a
# real table, and the estimated error with it.
_MAX_VARIANCE = 30
# The prior is fitted to so many of the strongest terms, and about as many others. With all terms,
# a search on 256 samples takes 1.15 times as long.
_FITTED_TERMS = 1024
# Limits that keep exponentials and quotients finite.
_LOG_RATIO_LIMITS = (-40, 65)
_TINY = 1e-12


class Prior(NamedTuple):
    """The hyperparameters theta and the mixture weights p, for one table of features."""

    hyperparameters: np.ndarray
    mixture_weights: np.ndarray


class Posterior(NamedTuple):
    """What the estimates imply for each term.

    Attributes:
        log_moments: log E[c^2].
        variances: n (1 - B) / B, the variance of the normal prior that gives the same E[c].
        search_freedom: D z^2 / n, the degrees of freedom spent on choosing that variance. It is
            what dE[c] / dz has beyond the 1 - B of a fixed variance.
    """

    log_moments: np.ndarray
    variances: np.ndarray
    search_freedom: np.ndarray


class _Mixture(NamedTuple):
    """Each estimate's log-likelihood, and w and b in shape (scales, terms)."""

    log_likelihoods: np.ndarray
    responsibilities: np.ndarray
    shrinkage: np.ndarray


def _signal_to_noise(log_variances: np.ndarray, estimates: Estimates) -> np.ndarray:
    """Return v / n."""
    return np.exp(np.clip(log_variances - np.log(estimates.noise), *_LOG_RATIO_LIMITS))


def _evaluate_mixture(
    log_variances: np.ndarray, weights: np.ndarray, estimates: Estimates
) -> _Mixture:
    """Evaluate the module's formulas for w and b, at these log v and mixture weights p."""
    shrinkage = 1 / (1 + _SCALES[:, None] * _signal_to_noise(log_variances, estimates))
    exponents = shrinkage * (estimates.squares / estimates.noise / 2)
    # The largest scale has the least exponent. With that taken out, the sum cannot vanish.
    least_exponent = exponents[-1]
    densities = weights[:, None] * np.sqrt(shrinkage) * np.exp(least_exponent - exponents)
    total = densities.sum(axis=0)
    return _Mixture(
        log_likelihoods=np.log(total) - least_exponent,
        responsibilities=densities / total,
        shrinkage=shrinkage,
    )


def compute_posterior(
    log_variances: np.ndarray, prior: Prior | None, estimates: Estimates
) -> Posterior:
    """Return the posterior of terms whose theta^T f are `log_variances`.

    Without a prior, the mixture has its starting weights.
    """
    weights = _START_WEIGHTS if prior is None else prior.mixture_weights
    _, responsibilities, shrinkage = _evaluate_mixture(log_variances, weights, estimates)
    squares, noise = estimates
    shrunk = np.sum(responsibilities * shrinkage, axis=0)
    kept = np.maximum(np.sum(responsibilities * (1 - shrinkage), axis=0), _TINY)
    spread = np.sum(responsibilities * (shrinkage - shrunk) ** 2, axis=0)
    return Posterior(
        log_moments=np.log((kept**2 + spread) * squares + kept * noise),
        variances=np.minimum(noise * kept / shrunk, _MAX_VARIANCE * (squares + noise)),
        search_freedom=spread * squares / noise,
    )


class _Objective:
    """The log posterior of a `Prior`, in which the term t counts m_t times:

    sum_t m_t log p(z_t) + pseudo-counts^T log p - (theta - start)^T P (theta - start) / 2.
    """

    def __init__(
        self, features: np.ndarray, start: np.ndarray, estimates: Estimates, counts: np.ndarray
    ) -> None:
        self.features = features
        self.start = start
        self.estimates = estimates
        self.counts = counts
        is_bounded = np.abs(features).max(axis=1) <= 1
        self.precisions = np.where(is_bounded, _INTERCEPT_PRECISION, _PRECISION)

    def evaluate(self, prior: Prior) -> tuple[float, Prior]:
        """Return the objective, and the prior to which one whole step leads.

        The weights take a step of EM, to their mean responsibilities. Theta takes a step of Fisher
        scoring, (sum_t m_t i_t f_t f_t^T + P)^-1 times the gradient. A term's log-likelihood has
        the derivative g = sum_k w_k (1 - b_k) (b_k z^2 / n - 1) / 2 in log v. Its information i
        has no closed form, and is taken to be min(g^2, 1) / 2 + (1 - B)^2 / 16. Without the first
        summand, functions of x - y have twice the error.
        """
        log_variances = np.einsum("f,ft->t", prior.hyperparameters, self.features)
        mixture = _evaluate_mixture(log_variances, prior.mixture_weights, self.estimates)
        offsets = prior.hyperparameters - self.start
        pseudo_counts = _PSEUDO_COUNT * _START_WEIGHTS
        log_prior = pseudo_counts @ np.log(prior.mixture_weights) - self.precisions @ offsets**2 / 2
        value = np.sum(self.counts * mixture.log_likelihoods) + log_prior

        totals = np.einsum("kt,t->k", mixture.responsibilities, self.counts) + pseudo_counts

        kept = mixture.responsibilities * (1 - mixture.shrinkage)
        standardised = mixture.shrinkage * (self.estimates.squares / self.estimates.noise)
        derivatives = np.sum(kept * (standardised - 1), axis=0) / 2
        information = np.minimum(derivatives**2, 1) / 2 + kept.sum(axis=0) ** 2 / 16
        information *= self.counts
        gradient = np.einsum("ft,t->f", self.features, self.counts * derivatives)
        gradient -= self.precisions * offsets
        curvature = (self.features * information) @ self.features.T
        step = cholesky_solve(safe_cholesky(curvature, self.precisions), gradient[:, None])[:, 0]

        # Far from the estimates the likelihood is flat, and a whole step would run away.
        changes = np.einsum("f,ft->t", step, self.features)
        typical_change = np.sqrt(np.sum(information * changes**2) / (information.sum() + _TINY))
        step /= max(typical_change / _LONGEST_STEP, 1)
        return value, Prior(prior.hyperparameters + step, totals / totals.sum())


def fit_prior(
    prior: Prior | None, table: dict[str, Feature], estimates: Estimates
) -> tuple[Prior, np.ndarray]:
    """Improve a prior, or the table's starting one, and return it with each term's theta^T f.

    A step that does not raise the objective is tried again at a quarter of its length.
    """
    start = np.array([feature.start for feature in table.values()])
    features = np.array([feature.values for feature in table.values()], float)
    if prior is None:
        prior = Prior(start, _START_WEIGHTS)
    log_variances = np.einsum("f,ft->t", prior.hyperparameters, features)
    members, counts = _choose_representatives(log_variances, estimates)
    objective = _Objective(features[:, members], start, estimates.part(members), counts)

    value, target = objective.evaluate(prior)
    length = 1.0
    for _ in range(_STEPS):
        step = length * (target.hyperparameters - prior.hyperparameters)
        trial = Prior(prior.hyperparameters + step, target.mixture_weights)
        trial_value, trial_target = objective.evaluate(trial)
        if trial_value > value:
            prior = trial
            value = trial_value
            target = trial_target
            length = min(2 * length, 1)
        else:
            length /= 4
    return prior, np.einsum("f,ft->t", prior.hyperparameters, features)


def _choose_representatives(
    log_variances: np.ndarray, estimates: Estimates
) -> tuple[np.ndarray, np.ndarray]:
    """Return the strong terms and a sample of the weak, and for how many terms each one counts."""
    count = len(log_variances)
    stride = count // _FITTED_TERMS
    if stride <= 2:
        return np.arange(count), np.ones(count)
    predicted = _signal_to_noise(log_variances, estimates)
    strength = np.maximum(estimates.squares / estimates.noise, predicted)
    counts = np.zeros(count)
    counts[::stride] = stride
    counts[np.argpartition(-strength, _FITTED_TERMS)[:_FITTED_TERMS]] = 1
    members = np.flatnonzero(counts)
    return members, counts[members]
