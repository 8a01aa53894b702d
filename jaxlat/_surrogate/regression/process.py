"""The Gaussian process behind a fit, for columns of values that share one prior.

A process models the warped values z, which are the values themselves without an output warp. Its
prior fixes the shape of the posterior variance, but its size is measured. With the leave-one-out
residuals r_i and the variances v_i that the model gives them, each column has

    amplitude^2 = optimism^2 * mean_i[r_i^2 / v_i],

as in `error_estimate`. The optimism allows for hyperparameters that were tuned on the same samples.

The prior's noise, the *nugget*, stands for all that the terms leave out and that the caller has not
declared as known noise: both noise in the samples, and the part of the function that is too fine
for the terms. Samples cannot tell these apart, so `_unresolved_part` errs towards the second.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics.columns import safe_sqrt
from jaxlat._core.tracing import loops
from jaxlat._surrogate.basis.evaluation import IndexedTerms
from jaxlat._surrogate.basis.matrix import Observations
from jaxlat._surrogate.basis.output_warp import (
    OutputWarp,
    warp_between_extremes,
)
from jaxlat._surrogate.domain.chart import Chart
from jaxlat._surrogate.domain.density import weigh_values
from jaxlat._surrogate.domain.polynomials import count_table_rows
from jaxlat._surrogate.regression.covariance import Factored, Sampled, condition
from jaxlat._surrogate.regression.linear import default_noise
from jaxlat._surrogate.regression.observations import normalise, observations_at

# On formulas without noise, the nugget that `fit` learns is at most about as large as the posterior
# variance of the terms, and mostly far smaller. What exceeds this multiple is taken for true noise.
_UNRESOLVED_OVER_RESOLVED = 4


class Prior(NamedTuple):
    """One prior of a basis. `BasisRecord` describes the fields. No warp is written as zeros."""

    variances: AnyArray
    noise_fraction: AnyArray
    optimism: AnyArray
    input_warp: AnyArray | None
    output_warp: AnyArray | None


class Marginals(NamedTuple):
    """The mean and the standard deviation of z at n points, each of shape (n, columns)."""

    mean: AnyArray
    deviation: AnyArray


class Process(NamedTuple):
    """A prior that is conditioned on samples, with its amplitudes.

    Attributes:
        indexed: The terms by falling variance, with their input warp.
        ranking: The index in the basis of each of those terms.
        coefficients: The posterior mean of z, of shape (terms, columns).
        covariance: The coefficients' covariance, over the squared amplitude.
        nugget: The nugget for a row weight of 1, over the squared amplitude. Beside a known noise,
            each column has its own.
        unresolved: The part of the nugget that belongs to the function.
        amplitudes: One for each column.
        warp: Each column's output warp, or None if the prior has none.
        held_out: The z of each sample as predicted from the others, noise included. It is NaN
            where a value is missing.
    """

    indexed: IndexedTerms
    ranking: AnyArray
    coefficients: AnyArray
    covariance: Factored | Sampled
    nugget: AnyArray
    unresolved: AnyArray
    amplitudes: AnyArray
    warp: OutputWarp | None
    held_out: Marginals

    def marginals(self, chart: Chart, reference: Array, with_nugget: bool) -> Marginals:
        """Evaluate the process at clamped points (n, d), in bounded memory."""
        remainder = self.nugget if with_nugget else self.unresolved

        def evaluate_chunk(points: Array) -> Marginals:
            unweighted = Observations(chart, points.T, jnp.ones_like(points.T[:1]))
            at_points = jnp.asarray(unweighted.stored(self.indexed).values)
            of_terms = self.covariance.variances(chart, self.indexed, at_points)
            row_weights = weigh_values(chart, points.T)[:, None]
            deviations = safe_sqrt(of_terms[:, None] + remainder / row_weights**2) * self.amplitudes
            return Marginals(at_points.T @ self.coefficients, deviations)

        # A tail is used only where the observations are fewer than twice the terms.
        numbers_per_point = max(2 * len(self.indexed), count_table_rows(chart, self.indexed.bits))
        return loops.map_chunks(evaluate_chunk, reference, loops.CHUNK // numbers_per_point, axis=0)

    def draw(self, chart: Chart, key: Array, count: int) -> tuple[AnyArray, AnyArray]:
        """Return the coefficients' mean (terms, columns) and draws (count, terms, columns).

        The terms are in the order of the basis.
        """
        size, columns = self.coefficients.shape
        deviations = self.covariance.draw(chart, self.indexed, key, count * columns)
        deviations = deviations.reshape(size, count, columns) * self.amplitudes
        mean = backend.put(self.coefficients, self.ranking, self.coefficients)
        deviations = backend.put(deviations, self.ranking, deviations)
        return mean, mean + deviations.swapaxes(0, 1)


def condition_process(
    chart: Chart,
    indexed: IndexedTerms,
    reference: AnyArray,
    prior: Prior,
    y: AnyArray,
    known_noise: AnyArray | None,
) -> Process:
    """Condition a prior on samples, on the host or in JAX.

    Args:
        chart: The reference coordinates of the domain.
        indexed: The terms of the basis, without an input warp.
        reference: The points, of shape (m, d).
        prior: The variances, the noise and the warps.
        y: Right sides (blocks, m, columns). An observation with a NaN in any column is left out.
        known_noise: The variance of the noise in each value, of shape (m,), if it is known. The
            prior's learned noise comes on top of it.
    """
    xp = backend.namespace(reference, prior, y)
    present = xp.isfinite(y).all(axis=2) & xp.isfinite(reference).all(axis=1)
    observations = observations_at(chart, reference, present, known_noise)
    warp = None
    if prior.output_warp is not None:
        # For the values that the warp was learned from, this is the warp itself.
        given = OutputWarp.from_array(prior.output_warp)
        warp, warped = warp_between_extremes(y, present, given.skew, given.stretch, given.exists)
        y = warped.right_sides

    noise = default_noise(prior.variances, prior.noise_fraction, present.size)
    if known_noise is not None:
        noise = known_noise.mean() + xp.where(prior.noise_fraction > 0, noise, 0)
    variances = backend.put(prior.variances, 0, 0)  # the constant's prior is flat
    largest = backend.stop_gradient(variances.max())
    largest = xp.where(largest > 0, largest, 1)
    variances = variances / largest
    ranking = backend.top_indices(backend.put(variances, 0, np.inf), len(indexed))
    ranked = indexed.with_warp(prior.input_warp).part(ranking)
    right_sides, offset, scale = normalise(observations, y)
    found = condition(observations, ranked, variances[ranking], noise / largest, right_sides)

    def average(by_point: AnyArray) -> AnyArray:
        total = xp.where(present[0, :, None], by_point, 0).sum(axis=0)
        return total / present[0].sum().astype(total.dtype)

    residual_variances = found.residual_variances[:, None]
    amplitudes = safe_sqrt(average(found.residuals**2 / residual_variances)) * scale
    if known_noise is None:
        nugget = found.noise
        (of_terms,) = average(residual_variances) - nugget
        unresolved = _unresolved_part(nugget, of_terms, is_learned=prior.noise_fraction > 0)
    else:
        deviation = safe_sqrt(known_noise.mean())
        if warp is not None:  # the noise is that of the values, and dz / dy carries it to z
            mean_square = average((warped.jacobian * warp.width) ** 2)
            deviation = deviation / warp.width * xp.sqrt(mean_square)
        # Whatever the residuals show beyond the known noise belongs to the function.
        known = (deviation / xp.where(amplitudes > 0, amplitudes, 1)) ** 2
        nugget = xp.maximum(found.noise - known, 0)
        unresolved = nugget
    amplitudes = amplitudes * prior.optimism

    row_weights = xp.where(present[0], observations.weights[0], np.nan)[:, None]
    held_out = Marginals(
        mean=y[0] - found.residuals * scale / row_weights,
        deviation=xp.sqrt(residual_variances) * amplitudes / row_weights,
    )
    is_constant = np.arange(len(indexed))[:, None] == 0
    return Process(
        indexed=ranked,
        ranking=ranking,
        coefficients=found.coefficients * scale + xp.where(is_constant, offset, 0),
        covariance=found.covariance,
        nugget=nugget,
        unresolved=unresolved,
        amplitudes=amplitudes,
        warp=warp,
        held_out=held_out,
    )


def _unresolved_part(nugget: AnyArray, of_terms: AnyArray, is_learned: AnyArray) -> AnyArray:
    """Return the part of the nugget that is taken to be detail of the function, and not noise.

    A learner adds terms until they sink below what the samples resolve. So the detail that it
    leaves out is comparable to the posterior variance `of_terms` that it keeps. A basis that has
    learned nothing may lack any part of the function.
    """
    xp = backend.namespace(nugget, of_terms, is_learned)
    return xp.where(is_learned, xp.clip(_UNRESOLVED_OVER_RESOLVED * of_terms, 0, nugget), nugget)
