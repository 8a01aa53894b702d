"""Rounds of fixed shape, by which one function learns its variances within a basis."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat._core import backend
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.modes import epsilon
from jaxlat._surrogate.basis.evaluation import IndexedTerms
from jaxlat._surrogate.basis.matrix import Observations
from jaxlat._surrogate.learn import constants, rounds
from jaxlat._surrogate.learn.features import Neighbours
from jaxlat._surrogate.learn.rounds import Beliefs, Model
from jaxlat._surrogate.regression.ridge import factorise

Tree = TypeVar("Tree")


def _narrowed(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: x.astype(np.float32), tree)


class Learned(NamedTuple):
    """The kept terms of a round, with their variances relative to that of the values."""

    kept: Array
    variances: Array
    noise: Array
    optimism: Array
    level: Array


class _State(NamedTuple):
    rounds: Array
    kept: Array
    model: Model
    beliefs: Beliefs
    best: Learned
    improving: Array


def adapted(
    observations: Observations,
    indexed: IndexedTerms,
    neighbours: Neighbours,
    variances: Array,
    noise: Array | None,
    y: Array,
) -> Learned:
    """What rounds that start from `variances` learn, for standardised right sides y.

    That is the last round's proposal, or the best that was tried if the last round gained nothing.
    """
    dtype, rounding = y.dtype, 2 * epsilon(y.dtype)
    size = min(
        len(indexed),
        rounds.capacity_for(observations.count),
        constants.ADAPT_TERMS * observations.count,
    )
    variances = variances.at[0].set(0)
    variances = jnp.maximum(variances / jnp.maximum(variances.sum(), np.finfo(dtype).tiny), 1e-30)
    # Scores need few digits, and take most of the time.
    rough = Observations(observations.chart, *_narrowed(observations[1:]))
    hint, pool, tables = (
        _narrowed(jnp.log(variances)),
        rough.tiled(indexed),
        observations.tables(indexed),
    )

    def advance(state: _State) -> _State:
        part, model = indexed.part(state.kept), state.model
        if noise is not None:
            model = model._replace(noise=noise)
        ridge = factorise(observations, part, model.variances, model.noise, tables=tables)
        outcome = rounds.outcome_of(ridge, part, model, y, rounding)
        this = Learned(state.kept, model.variances, model.noise, outcome.optimism, outcome.level)
        improving = this.level < state.best.level

        outcome = _narrowed(outcome)
        scores = rounds.pool_scores(rough, indexed, pool.analyse(outcome.residual), outcome)
        scores = rounds.with_kept(scores, state.kept, model, outcome)
        beliefs, found = rounds.learned(
            state.beliefs, neighbours, scores, outcome.level, hint, 0.0, constants.ADAPT_STEPS
        )
        kept, model = rounds.next_model(
            found, scores, outcome, _narrowed(state.best.level), size, constants.ADAPT_WORTHWHILE
        )
        model = jax.tree.map(lambda x: x.astype(dtype), model)
        best = backend.select(improving, this, state.best)
        return _State(state.rounds + 1, kept, model, beliefs, best, improving)

    def running(state: _State) -> Array:
        return (state.rounds < constants.ADAPT_ROUNDS) & (
            state.best.level * observations.count > 2 * rounding**2
        )

    kept = backend.top_indices(variances.at[0].set(2), size)
    one = jnp.ones((), dtype)
    model = Model(variances[kept], constants.FIRST_NOISE * one, 0 * one)
    beliefs = Beliefs(rounds.first_priors(0.0, hint.dtype), hint)
    worst = Learned(kept, model.variances, model.noise, one, np.inf * one)
    start = _State(jnp.int32(0), kept, model, beliefs, worst, jnp.array(False))
    _, kept, model, _, best, improving = loops.while_loop(
        running, advance, lax.stop_gradient(start)
    )
    proposal = best._replace(kept=kept, variances=model.variances, noise=model.noise)
    return backend.select(
        improving & jnp.isfinite(model.variances.sum() + model.noise), proposal, best
    )
