"""Empirical Bayes for the size of each coefficient.

A term's *score* is its coefficient plus noise of a known variance. Its prior variance is
exp(slopes @ features) times a scale from a heavy-tailed mixture, and the slopes and the mixture are
fitted to the scores. So decay, product structure and symmetries are used as far as the function
shows them.
"""

from typing import NamedTuple

import numpy as np

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.linalg.dense import cholesky_solve, safe_cholesky
from jaxlat._surrogate.learn import constants


class Scores(NamedTuple):
    """The mean square of each score over the columns, and the variance of its noise."""

    squares: AnyArray
    noise: AnyArray

    def part(self, members: AnyArray) -> "Scores":
        return Scores(self.squares[members], self.noise[members])


class Posterior(NamedTuple):
    energy: AnyArray  # the logarithm of the expected squared coefficient
    variance: AnyArray  # the Gaussian prior that would give the same mean
    excess: AnyArray  # the degrees of freedom spent on choosing that variance


class Prior(NamedTuple):
    """For one kind of term: the slopes, and the share of each scale."""

    slopes: AnyArray
    shares: AnyArray


class _Mixture(NamedTuple):
    """Each score's log-likelihood; and by scale its probability, and noise over variance."""

    likelihood: AnyArray
    weights: AnyArray
    remains: AnyArray
    signal: AnyArray  # the share of the variance that the slopes control


def _mixture(log_variance: AnyArray, shares: AnyArray, scores: Scores) -> _Mixture:
    xp = backend.namespace(log_variance, shares, scores)
    ratio = xp.exp(xp.clip(log_variance - xp.log(scores.noise), -40, 65))
    total = float(constants.LEAST_RATIO) + ratio
    remains = 1 / (1 + constants.SCALES.astype(ratio.dtype)[:, None] * total)
    surprise = scores.squares / scores.noise / 2
    # The widest scale has the least exponent, so the sum cannot vanish.
    weights = shares[:, None] * xp.sqrt(remains) * xp.exp((remains[-1] - remains) * surprise)
    whole = backend.sum_rows(weights)
    return _Mixture(xp.log(whole) - remains[-1] * surprise, weights / whole, remains, ratio / total)


def posterior(log_variance: AnyArray, shares: AnyArray, scores: Scores) -> Posterior:
    xp = backend.namespace(log_variance, shares, scores)
    _, weights, remains, _ = _mixture(log_variance, shares, scores)
    remainder = backend.sum_rows(weights * remains)
    kept = xp.maximum(backend.sum_rows(weights * (1 - remains)), 1e-12)
    doubt = backend.sum_rows(weights * (remains - remainder) ** 2)
    energy = (kept**2 + doubt) * scores.squares + kept * scores.noise
    variance = xp.minimum(
        scores.noise * kept / remainder, constants.MOST_VARIANCE * (scores.squares + scores.noise)
    )
    return Posterior(xp.log(energy), variance, doubt * scores.squares / scores.noise)


def _representatives(log_variance: AnyArray, scores: Scores) -> tuple[AnyArray, AnyArray]:
    """The strong terms and a sample of the weak, with how many terms each stands for."""
    xp, count = backend.namespace(log_variance, scores), len(log_variance)
    size = int(np.clip(count // 8, *constants.PRIOR_TERMS))
    if (stride := count // size) < 3:
        return xp.arange(count, dtype=np.int32), xp.ones_like(log_variance)
    strength = xp.maximum(xp.log(scores.squares / 9 + 1e-37), log_variance) - xp.log(scores.noise)
    strong = backend.top_indices(strength, size)
    counts = backend.put(xp.full_like(strength, stride), strong, 0)[::stride]
    members = xp.concatenate([strong, xp.arange(0, count, stride, dtype=strong.dtype)])
    return members, xp.concatenate([xp.ones(len(strong), counts.dtype), counts])


def fitted(
    prior: Prior, start: np.ndarray, features: AnyArray, scores: Scores, steps: int
) -> Prior:
    """Steps from `prior` towards the likeliest one whose slopes are near `start`.

    The slopes take damped steps of Fisher scoring, and the shares steps of EM.
    """
    xp, dtype = backend.namespace(prior, features, scores), features.dtype
    guess = xp.einsum("f,fn->n", prior.slopes, features)
    members, counts = _representatives(guess, scores)
    x, part = features[:, members], scores.part(members)
    bounded = xp.abs(x).max(axis=1) <= 1
    stiffness = xp.where(bounded, constants.INTERCEPT_STIFFNESS, constants.STIFFNESS).astype(dtype)
    pseudo = (constants.SHARE_COUNT * constants.SHARES).astype(dtype)

    def judged(trial: Prior) -> tuple[AnyArray, Prior, Prior]:
        """The objective at `trial`, the trial itself, and where a whole step from it leads."""
        moved = trial.slopes - start.astype(dtype)
        log_variance = xp.einsum("f,fn->n", trial.slopes, x)
        likelihood, weights, remains, signal = _mixture(log_variance, trial.shares, part)
        seen = weights * (1 - remains) * signal
        pull = backend.sum_rows(seen * (remains * (part.squares / part.noise) - 1)) / 2
        information = counts * (xp.minimum(pull**2, 1) / 2 + backend.sum_rows(seen) ** 2 / 16)
        curvature = safe_cholesky(backend.matmul(x * information, x.T), stiffness)
        ascent = xp.einsum("fn,n->f", x, counts * pull) - stiffness * moved
        used = xp.einsum("kn,n->k", weights, counts) + pseudo
        step = cholesky_solve(curvature, ascent[:, None])[:, 0]
        # Far from the scores the likelihood is flat, and a whole step would run away.
        reach = xp.sqrt(
            information @ xp.einsum("f,fn->n", step, x) ** 2 / (information.sum() + 1e-3)
        )
        step = step / xp.maximum(reach / constants.LONGEST_STEP, 1)
        value = (
            (counts * likelihood).sum() + pseudo @ xp.log(trial.shares) - stiffness @ moved**2 / 2
        )
        return value, trial, Prior(trial.slopes + step, used / used.sum())

    def step(state: AnyArray) -> AnyArray:
        best, length = state
        _, here, there = best
        trial = judged(Prior(here.slopes + length * (there.slopes - here.slopes), there.shares))
        return backend.select(
            trial[0] > best[0], (trial, xp.minimum(2 * length, 1)), (best, length / 4)
        )

    first = xp.full((), -np.inf, dtype), prior, prior
    return backend.repeat(step, (first, xp.ones((), dtype)), steps)[0][1]
