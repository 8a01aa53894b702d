"""The posterior covariance of a ridge regression's coefficients, in two forms.

`condition` chooses the form as a fit chooses its route. `Factored` is exact, and holds the factors
of a solver in `ridge`, whose notation this module uses. `Sampled` holds a few draws, for systems
that are too large to factorise. Both are pytrees.

All variances here are in one arbitrary unit. The caller measures that unit by the leave-one-out
residuals.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.tracing.modes import epsilon
from jaxlat._surrogate.basis.evaluation import IndexedTerms
from jaxlat._surrogate.basis.matrix import Observations
from jaxlat._surrogate.domain.chart import Chart
from jaxlat._surrogate.regression.conjugate_gradients import can_factorise, solve_normal_equations
from jaxlat._surrogate.regression.ridge import (
    HeadTailSolver,
    condition_on_tail,
    factorise,
    penalties_of,
)

# So many draws give a standard deviation to within 1 / sqrt(2 * 32), or an eighth.
_DRAWS = 32


class Tail(NamedTuple):
    """The fields of a `HeadTailSolver` that a covariance needs, and those of its observations."""

    reference: AnyArray
    weights: AnyArray
    noise: AnyArray
    variances: AnyArray
    whitening: AnyArray
    whitened_head: AnyArray

    def synthesise(self, chart: Chart, indexed: IndexedTerms, coefficients: AnyArray) -> AnyArray:
        """Return A_t^T c for coefficients of the tail, which are the last terms of `indexed`."""
        terms = indexed.part(slice(len(self.whitened_head), None))
        observations = Observations(chart, self.reference, self.weights)
        return observations.matrix(terms).synthesise(coefficients)

    def analyse(self, chart: Chart, indexed: IndexedTerms, y: AnyArray) -> AnyArray:
        """Return A_t y."""
        terms = indexed.part(slice(len(self.whitened_head), None))
        return Observations(chart, self.reference, self.weights).matrix(terms).analyse(y)


class Factored(NamedTuple):
    """The exact covariance, from the factor R of H^-1 = R^T R and the tail, if there is one."""

    inverse_factor: AnyArray
    tail: Tail | None

    def variances(self, chart: Chart, indexed: IndexedTerms, at_points: Array) -> AnyArray:
        """Return the variance of the sum of the terms, from their values (terms, n) at n points."""
        head, tail = jnp.split(at_points, [len(self.inverse_factor)])
        if self.tail is None:
            return backend.column_squares(self.inverse_factor @ head)
        weighted = self.tail.variances[:, None] * tail
        of_tail, unexplained = condition_on_tail(
            self.tail.whitening,
            self.tail.whitened_head,
            head_at_points=head,
            kernel_to_points=self.tail.synthesise(chart, indexed, weighted),
            kernel_at_points=jnp.sum(weighted * tail, axis=0),
        )
        return of_tail + backend.column_squares(self.inverse_factor @ unexplained)

    def draw(self, chart: Chart, indexed: IndexedTerms, key: Array, count: int) -> AnyArray:
        """Draw deviations (terms, count) of the coefficients from their mean.

        The head's are d_h = R^T z for standard normal z. Given those, the tail's follow from a
        draw p of its prior and a draw e of the noise, by Matheron's rule (Wilson et al., 2020):

            d_t = p - V_t A_t C^-1 (A_h^T d_h + A_t^T p + e).
        """
        head_key, tail_key, noise_key = jax.random.split(key, 3)

        def draw_normal(key: Array, rows: int) -> Array:
            return jax.random.normal(key, (rows, count), self.inverse_factor.dtype)

        head = self.inverse_factor.T @ draw_normal(head_key, len(self.inverse_factor))
        tail = self.tail
        if tail is None:
            return head
        prior = jnp.sqrt(tail.variances)[:, None] * draw_normal(tail_key, len(tail.variances))
        noise = jnp.sqrt(tail.noise) * draw_normal(noise_key, len(tail.whitening))
        observed = tail.synthesise(chart, indexed, prior) + noise
        whitened = tail.whitening @ observed + tail.whitened_head.T @ head
        explained = tail.analyse(chart, indexed, tail.whitening.T @ whitened)
        return jnp.concatenate([head, prior - tail.variances[:, None] * explained])


class Sampled(NamedTuple):
    """The covariance D D^T, for draws D (terms, draws) that are divided by sqrt(draws)."""

    deviations: AnyArray

    def variances(self, chart: Chart, indexed: IndexedTerms, at_points: Array) -> AnyArray:
        """Return the variance of the sum of the terms, from their values (terms, n) at n points."""
        return backend.column_squares(self.deviations.T @ at_points)

    def draw(self, chart: Chart, indexed: IndexedTerms, key: Array, count: int) -> AnyArray:
        """Draw deviations (terms, count) as random combinations of those that are held."""
        shape = (self.deviations.shape[1], count)
        return self.deviations @ jax.random.normal(key, shape, self.deviations.dtype)


class Conditioned(NamedTuple):
    """A prior that is conditioned on some columns of weighted right sides.

    Attributes:
        coefficients: Their posterior mean, of shape (terms, columns).
        covariance: Their posterior covariance, which all columns share.
        noise: The variance of the noise, in the unit of the covariance.
        residuals: Each weighted value less its prediction from all other observations, of shape
            (m, columns).
        residual_variances: The variances of those residuals, of shape (m,).
    """

    coefficients: AnyArray
    covariance: Factored | Sampled
    noise: AnyArray
    residuals: AnyArray
    residual_variances: AnyArray


def condition(
    observations: Observations,
    indexed: IndexedTerms,
    variances: AnyArray,
    noise: AnyArray,
    y: AnyArray,
) -> Conditioned:
    """Condition on weighted right sides y (observations, columns).

    The terms come by falling variance after the constant, and the largest variance is about 1. A
    system that is too large to factorise needs JAX arrays.
    """
    if can_factorise(len(indexed), observations.count):
        return _condition_by_factors(observations, indexed, variances, noise, y)
    return _condition_by_draws(observations, indexed, variances, noise, y)


def _condition_by_factors(
    observations: Observations,
    indexed: IndexedTerms,
    variances: AnyArray,
    noise: AnyArray,
    y: AnyArray,
) -> Conditioned:
    """Factorise. The residuals are those of Rasmussen and Williams (2006), equation 5.12."""
    solver = factorise(observations, indexed, variances, noise)
    solution = solver.solve(y)
    precisions = solver.all_leave_one_out_precisions()
    tail = None
    if isinstance(solver, HeadTailSolver):
        tail = Tail(
            reference=observations.reference,
            weights=observations.weights,
            noise=solver.noise,
            variances=solver.tail_variances,
            whitening=solver.whitening,
            whitened_head=solver.whitened_head,
        )
    return Conditioned(
        coefficients=solution.coefficients,
        covariance=Factored(solver.inverse_factor, tail),
        noise=solver.noise,
        residuals=solution.dual_coefficients[: len(precisions)] / precisions[:, None],
        residual_variances=1 / precisions,
    )


def _condition_by_draws(
    observations: Observations,
    indexed: IndexedTerms,
    variances: AnyArray,
    noise: AnyArray,
    y: AnyArray,
) -> Conditioned:
    """Solve for the mean and for some draws together, with the noise as the unit of variance.

    For standard normal e and z, the solution d of (A A^T + P) d = A e + P^1/2 z has the posterior
    covariance (Papandreou and Yuille, 2010). With h for the leverages, A^T d has the variances h,
    and e - A^T d has the variances 1 - h. The ratio of their mean squares so estimates h / (1 - h),
    and a leave-one-out residual is a plain residual over 1 - h.
    """
    penalties = penalties_of(variances, jnp.maximum(noise, epsilon(variances.dtype) ** 2))
    noise_key, prior_key = jax.random.split(jax.random.key(0))
    noise_draws = jax.random.normal(noise_key, (len(y), _DRAWS), y.dtype)
    prior_draws = jax.random.normal(prior_key, (len(indexed) - 1, _DRAWS), y.dtype)
    prior_draws *= jnp.sqrt(penalties[1:, None])  # the constant has no penalty

    matrix = observations.tiled(indexed)
    targets = jnp.hstack([noise_draws, y])
    right_sides = jnp.asarray(matrix.analyse(targets)).at[1:, :_DRAWS].add(prior_draws)
    solutions = solve_normal_equations(observations, indexed, penalties, right_sides)
    count = observations.reference.shape[1]
    fitted = matrix.synthesise(solutions)[:count]
    residuals = targets[:count] - fitted
    explained = jnp.sum(fitted[:, :_DRAWS] ** 2, axis=1)
    unexplained = jnp.sum(residuals[:, :_DRAWS] ** 2, axis=1)
    residual_variances = 1 + explained / unexplained
    return Conditioned(
        coefficients=solutions[:, _DRAWS:],
        covariance=Sampled(solutions[:, :_DRAWS] / _DRAWS**0.5),
        noise=jnp.ones((), y.dtype),
        residuals=residuals[:, _DRAWS:] * residual_variances[:, None],
        residual_variances=residual_variances,
    )
