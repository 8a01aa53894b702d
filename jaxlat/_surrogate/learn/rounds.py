"""One round of learning variances from samples, which `fit` and ``adapt=True`` share.

A round fits the kept terms, scores every term of a pool as if it had been left out of that fit, and
refits the prior to the scores. The terms of greatest variance make the next fit. Columns have mean
zero and a variance of about one.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.linalg.dense import MAX_DENSE
from jaxlat._surrogate.basis.evaluation import IndexedTerms
from jaxlat._surrogate.basis.matrix import Observations
from jaxlat._surrogate.learn import constants, features, prior
from jaxlat._surrogate.learn.features import Neighbours
from jaxlat._surrogate.learn.prior import Posterior, Prior, Scores
from jaxlat._surrogate.regression.error_estimate import optimism_of_fitting
from jaxlat._surrogate.regression.ridge import RidgeSolver


def capacity_for(observations: int) -> int:
    """The most terms that a round keeps."""
    ample = max(constants.AMPLE_TERMS, min(observations // 2, MAX_DENSE))
    return min(constants.TERMS_PER_EQUATION * observations, ample)


class Model(NamedTuple):
    """The variances of the kept terms, and that of all they leave out.

    `excess` is the number of equations that were spent on choosing them.
    """

    variances: AnyArray
    noise: AnyArray
    excess: AnyArray


class Outcome(NamedTuple):
    """What a fit showed.

    `residual` correlated with a term, over the term's size, is its score. `levels` times the same
    sizes, by kind of equation, is the noise of that. `level` is the noise of a typical score, and
    `optimism` the factor by which the leave-one-out error is too small.
    """

    coefficients: AnyArray
    scores: Scores
    residual: AnyArray
    levels: AnyArray
    level: AnyArray
    noise: AnyArray
    optimism: AnyArray


def outcome_of(
    ridge: RidgeSolver, indexed: IndexedTerms, model: Model, y: AnyArray, rounding: float
) -> Outcome:
    xp, observations = ridge.xp, ridge.observations
    coefficients, weights, _ = ridge.solve(y)
    present = (observations.weights != 0).astype(y.dtype)
    count, uncertainties = present.sum(), ridge.posterior_variances()
    determined = ridge.determined_fractions()
    trace = ridge.precision_trace()
    spare = trace * ridge.noise
    # Choosing the variances from these samples took freedom too, which the residual hides.
    optimism = optimism_of_fitting(model.excess, spare, 1 - constants.MOST_EXCESS)
    residual = weights * (optimism * count / trace)
    squares = xp.mean(residual**2, axis=1).reshape(present.shape).sum(axis=1)
    levels = xp.maximum(squares / xp.maximum(present.sum(axis=1), 1), rounding**2)
    error = (levels * present.sum(axis=1)).sum() / count
    # The amplitude that these residuals suggest, in the ridge's units.
    amplitude = error * trace / (optimism * count)

    gains = 1 + optimism * (1 / determined - 1)
    noise = amplitude * optimism * uncertainties / determined
    if len(ridge.tail_terms):
        # A term of the tail is like one of the pool, but for its own pull on the residual.
        sizes, noises = observations.sizes(ridge.tail_terms, levels, ridge.tables)
        information = xp.maximum(ridge.tail_variances * sizes * trace / count, 1e-12)
        gains = xp.concatenate([gains, 1 + optimism / information])
        noise = xp.concatenate([noise, noises / sizes**2])
    scores = Scores(xp.mean((coefficients * gains[:, None]) ** 2, axis=1), noise)
    new_noise = xp.maximum(amplitude * ridge.noise, rounding**2)
    return Outcome(coefficients, scores, residual, levels, error / count, new_noise, optimism)


def pool_scores(
    observations: Observations, pool: IndexedTerms, sums: AnyArray, outcome: Outcome
) -> Scores:
    """From the sums of each term times the outcome's residual."""
    xp = backend.namespace(sums)
    sizes, noises = observations.sizes(pool, outcome.levels)
    return Scores(xp.mean((sums / sizes[:, None]) ** 2, axis=1), noises / sizes / sizes)


def with_kept(scores: Scores, kept: AnyArray, model: Model, outcome: Outcome) -> Scores:
    """The pool's scores, with those from the fit for the terms that took part in it."""
    xp, active = backend.namespace(scores), model.variances > 0
    pairs = zip(scores, outcome.scores, strict=True)
    return Scores(*(backend.put(old, kept, xp.where(active, new, old[kept])) for old, new in pairs))


class Beliefs(NamedTuple):
    """The priors for terms of one factor and of several, and each term's variance under them."""

    priors: tuple[Prior, Prior]
    log_variances: AnyArray


def starting_slopes(trust: float) -> list[np.ndarray]:
    """The last feature is a hint from the caller, which is followed by `trust` at first."""
    slopes = features.AXIS_SLOPES, features.PRODUCT_SLOPES
    return [np.append((1 - trust) * row, trust) for row in slopes]


def first_priors(trust: float, dtype: np.dtype) -> tuple[Prior, Prior]:
    axes, products = (
        Prior(row.astype(dtype), constants.SHARES.astype(dtype)) for row in starting_slopes(trust)
    )
    return axes, products


def learned(
    beliefs: Beliefs,
    neighbours: Neighbours,
    scores: Scores,
    level: AnyArray,
    hint: AnyArray,
    trust: float,
    steps: int,
) -> tuple[Beliefs, Posterior]:
    """The beliefs after these scores of a pool that is sorted by order, and what they imply."""
    xp, first = backend.namespace(scores), 1 + neighbours.axes.levels.shape[0]
    kinds = slice(1, first), slice(first, None)
    floor = xp.log(level)[None] + constants.UNKNOWN_ENERGY
    priors, log_variances = list(beliefs.priors), [beliefs.log_variances[kind] for kind in kinds]

    def implied(i: int) -> Posterior:
        return prior.posterior(log_variances[i], priors[i].shares, scores.part(kinds[i]))

    found = [implied(0), implied(1)]
    readers = (
        functools.partial(features.axis_features, neighbours.axes),
        functools.partial(features.product_features, neighbours.products),
    )
    for i, start in enumerate(starting_slopes(trust)):
        if len(log_variances[i]):
            energies = xp.concatenate(
                [xp.zeros_like(floor), found[0].energy, found[1].energy, floor]
            )
            rows = readers[i](xp.maximum(energies, floor))
            rows = xp.concatenate([rows, hint[None, kinds[i]]])
            priors[i] = prior.fitted(priors[i], start, rows, scores.part(kinds[i]), steps)
            log_variances[i] = xp.einsum("f,fn->n", priors[i].slopes, rows)
            found[i] = implied(i)
    zero = xp.zeros_like(floor)
    whole = (xp.concatenate(parts) for parts in zip((zero, zero + 1e7, zero), *found, strict=True))
    return Beliefs((priors[0], priors[1]), xp.concatenate([zero, *log_variances])), Posterior(
        *whole
    )


def next_model(
    found: Posterior,
    scores: Scores,
    outcome: Outcome,
    earlier_level: AnyArray,
    size: int,
    worthwhile: float,
) -> tuple[AnyArray, Model]:
    """The `size` terms to keep, the constant first. A variance that is not `worthwhile` is zero."""
    xp = backend.namespace(found)
    fall = xp.clip((outcome.level / earlier_level) ** constants.MOMENTUM, constants.LEAST_FALL, 1)
    noise = fall * outcome.noise
    worth = xp.where(found.variance > worthwhile * scores.noise, found.variance, 0)
    kept = backend.top_indices(worth, size)
    variances = worth[kept]
    return kept, Model(variances, noise, xp.where(variances > 0, found.excess[kept], 0).sum())
