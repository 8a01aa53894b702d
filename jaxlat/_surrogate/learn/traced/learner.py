"""Learn the prior of one function from its samples, within the terms of a basis.

1. L-BFGS tunes the spectrum, the noise and any warps, on a subset of the observations.
2. The terms of largest variance are kept, as many as suit all the observations.
3. The noise and the amplitude are estimated again, from all the observations.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat._core import backend
from jaxlat._core.linalg.dense import MAX_DENSE
from jaxlat._core.numerics.columns import safe_divide
from jaxlat._surrogate.basis.evaluation import IndexedTerms
from jaxlat._surrogate.basis.matrix import Observations
from jaxlat._surrogate.learn.traced.hyperparameters import make_preconditioner, make_prior
from jaxlat._surrogate.learn.traced.objective import Objective
from jaxlat._surrogate.learn.traced.optimise import minimise
from jaxlat._surrogate.learn.traced.spectrum import describe_terms, strongest_terms
from jaxlat._surrogate.regression.error_estimate import optimism_of_fitting
from jaxlat._surrogate.regression.ridge import factorise

# Evaluations of the objective, without and with warps. The time is about proportional to them.
_EVALUATIONS = 24
_WARPED_EVALUATIONS = 32
# The other terms act as noise. Three for each observation were no more accurate.
_TERMS_PER_OBSERVATION = 2
_NOISE_ROUNDS = 2
# The hyperparameters are taken to leave at least this fraction of the observations free.
_LEAST_LEFT = 0.5


class LearnedPrior(NamedTuple):
    """The prior of one function, for values (warped, if there is a warp) of variance 1.

    Attributes:
        kept: The indices of the kept terms: the constant, and then by falling variance.
        variances: Their variances. The constant's is not used.
        noise: The variance of all that they leave out.
        optimism: The factor by which tuning has made the leave-one-out errors too small. It is
            infinite if the tuning failed.
        input_warp: The skew and the stretch of each input, in shape (2, d), if they were learned.
        output_shape: The skew and the stretch of the output warp, if they were learned.
    """

    kept: Array
    variances: Array
    noise: Array
    optimism: Array
    input_warp: Array | None
    output_shape: Array | None


def learn_prior(
    observations: Observations,
    indexed: IndexedTerms,
    variances: Array,
    y: Array,
    warp_inputs: bool = False,
    warp_output: bool = False,
) -> LearnedPrior:
    """Learn from the right sides y (blocks, m, columns) of one function. It has no derivative.

    Args:
        observations: The points, with their row weights.
        indexed: The terms of the basis.
        variances: Their variances, which are the start.
        y: One column, or the two parts of a complex function.
        warp_inputs: Whether to learn an input warp.
        warp_output: Whether to learn an output warp too, for one column.
    """
    if len(indexed) == 1:  # the constant has a flat prior, so there is nothing to learn
        one = jnp.ones((), y.dtype)
        return LearnedPrior(jnp.zeros(1, np.int32), one[None], one, one, None, None)
    features = describe_terms(indexed, variances, observations.chart.unordered)
    input_warp = None if indexed.input_warp is None else jnp.asarray(indexed.input_warp)
    prior = make_prior(len(observations.reference), y.dtype, warp_inputs, input_warp)
    objective = Objective(observations, y, indexed, features, prior, warp_output)
    to_score = make_preconditioner(prior, features)
    search = minimise(
        lambda x: objective(to_score(x)),
        jnp.zeros_like(to_score.scales),
        _WARPED_EVALUATIONS if warp_inputs else _EVALUATIONS,
    )
    score = to_score(search.x)
    best = prior.at(score)

    count = min(len(indexed), _TERMS_PER_OBSERVATION * observations.count, MAX_DENSE)
    kept, log_variances, rest = strongest_terms(best.spectrum, features, count)
    variances = jnp.exp(log_variances)
    terms = objective.warped_terms(best).part(kept)
    z, _ = objective.right_sides(best)
    noise, amplitude = _estimate_noise(
        observations, terms, variances, jnp.exp(best.log_noise) + rest, z
    )

    failed = jnp.isinf(search.value) & z.any()  # a constant has no likelihood, and needs none
    return LearnedPrior(
        kept=kept,
        variances=amplitude * variances,
        noise=amplitude * noise,
        optimism=jnp.where(failed, jnp.inf, _optimism(score, observations)),
        input_warp=jnp.asarray(terms.input_warp) if warp_inputs else None,
        output_shape=objective.output_shape(best),
    )


def _estimate_noise(
    observations: Observations, terms: IndexedTerms, variances: Array, noise: Array, z: Array
) -> tuple[Array, Array]:
    """Return the noise and the amplitude a that suit all n observations, for K = A^T V A + noise I.

    The likelihood of k columns z under N(0, a K) is stationary at the fixed point of

        a = z^T K^-1 z / (k n),        noise <- noise |K^-1 z|^2 / (a k tr K^-1),

    as in MacKay (1992). The ridge solver resolves a far smaller noise than the objective does.
    """
    columns = z.shape[1]
    count = jnp.count_nonzero(observations.weights).astype(z.dtype)

    def update(state: tuple[Array, Array]) -> tuple[Array, Array]:
        last_noise, _ = state
        solver = factorise(observations, terms, variances, last_noise)
        solution = solver.solve(z)
        noise = solver.noise * solver.variance_scale
        # z^T K^-1 z is the sum of these two, which cannot cancel.
        misfit = solver.noise * jnp.sum(solution.dual_coefficients**2) / solver.variance_scale
        penalty = safe_divide(jnp.square(solution.coefficients[1:]), variances[1:, None]).sum()
        amplitude = (misfit + penalty) / (columns * count)
        degrees_of_freedom = columns * solver.noise * solver.precision_trace()
        next_noise = noise * misfit / (amplitude * degrees_of_freedom)
        is_usable = jnp.isfinite(next_noise) & (next_noise > 0)
        return backend.select(is_usable, (next_noise, amplitude), state)

    return backend.repeat(update, (noise, jnp.ones_like(noise)), _NOISE_ROUNDS)


def _optimism(score: Array, observations: Observations) -> Array:
    """Return 1 / (1 - p / n)^2, for p effective hyperparameters and n observations.

    A hyperparameter counts by its squared score, up to 1: the mean of that square is the fraction
    of it that the samples determine (MacKay, 1992). The power is from experiment. Without this
    factor, estimates were 0.9 of the error at 256 samples and 0.5 at 64, in the median.
    """
    spent = jnp.minimum(score**2, 1).sum()
    available = jnp.count_nonzero(observations.weights).astype(score.dtype)
    return jnp.asarray(optimism_of_fitting(spent, available, _LEAST_LEFT)) ** 2
