"""What the learner minimises for one function, and the observations on which it does so."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat._core import backend
from jaxlat._surrogate.basis.evaluation import IndexedTerms, factor_table, products
from jaxlat._surrogate.basis.matrix import Observations
from jaxlat._surrogate.learn.traced.hyperparameters import Hyperparameters, Prior
from jaxlat._surrogate.learn.traced.likelihood import negative_log_likelihood
from jaxlat._surrogate.learn.traced.own_range import warp_own_range
from jaxlat._surrogate.learn.traced.spectrum import TermFeatures, strongest_terms
from jaxlat._surrogate.regression.observations import standardise

# The size of the objective's matrices is a quarter of the observations, within these limits. A step
# costs its cube, so the tuning never takes much longer than the fit of all the observations.
_SIZES = (256, 1024)
_OBSERVATIONS_PER_ROW = 4


class Objective:
    """The negative log posterior of one function's hyperparameters, on a subset of its samples.

    Args:
        observations: All the points, with their row weights.
        y: The right sides, of shape (blocks, m, columns).
        indexed: The terms of the basis.
        features: Their features.
        prior: The prior of the hyperparameters.
        warp_output: Whether the values may be warped, if the prior has warps.
    """

    def __init__(
        self,
        observations: Observations,
        y: Array,
        indexed: IndexedTerms,
        features: TermFeatures,
        prior: Prior,
        warp_output: bool,
    ) -> None:
        self.observations = observations
        self.y = y
        self.indexed = indexed
        self.features = features
        self.prior = prior
        self.present = jnp.asarray(observations.weights != 0)
        self.warp_output = warp_output

        self.size = int(np.clip(observations.count // _OBSERVATIONS_PER_ROW, *_SIZES))
        self.rows = _choose_rows(self.present, min(self.size, observations.count))
        self.weights = jnp.ravel(observations.weights)[self.rows]
        self.count = jnp.count_nonzero(self.weights).astype(y.dtype)

    def __call__(self, score: Array) -> Array:
        """Return the objective for the hyperparameters that have this score under the prior:

            -log p(z | K) + n log s + |score|^2 / 2,    K = A^T diag(v) A + (noise + rest) I.

        A has the strongest terms at the warped points, v their variances, and `rest` is the sum of
        the other terms' variances. z has the n warped observations, and s turns an error in z into
        one in y. The objective jumps a little where the strongest terms change.
        """
        hyperparameters = self.prior.at(score)
        count = min(self.size, len(self.indexed))
        kept, log_variances, rest = strongest_terms(hyperparameters.spectrum, self.features, count)
        matrix = self._design_matrix(self.warped_terms(hyperparameters).part(kept))
        features = jnp.exp(log_variances / 2)[:, None] * matrix
        noise = jnp.where(self.weights != 0, jnp.exp(hyperparameters.log_noise) + rest, 1)
        z, error_scale = self.right_sides(hyperparameters)

        misfit = negative_log_likelihood(features, noise, z[self.rows], self.count)
        change_of_units = self.count * jnp.log(error_scale)
        implausibility = score @ score / 2
        return misfit + change_of_units + implausibility

    def warped_terms(self, hyperparameters: Hyperparameters) -> IndexedTerms:
        """Return the basis's terms with the learned input warp, if there is one."""
        if hyperparameters.warps is None:
            return self.indexed
        input_warp = hyperparameters.warps.input_warp() * self.observations.chart.ranged
        return self.indexed.with_warp(input_warp)

    def output_shape(self, hyperparameters: Hyperparameters) -> Array | None:
        """Return the skew and the stretch of the output warp, if there is one."""
        if hyperparameters.warps is None or not self.warp_output:
            return None
        return hyperparameters.warps.output_shape()

    def right_sides(self, hyperparameters: Hyperparameters) -> tuple[Array, Array]:
        """Return all the observations z, warped and standardised, and the factor s on their errors.

        s is the root mean square of dy / dz, with both standardised. The likelihood itself has the
        geometric mean there, which favours warps that fit small values at the cost of large ones:
        errors on real tables were then up to twice as large. s is at least 1, as it would be for a
        normal z. Else values in two clusters, such as 0 and 1, would gain by an ever steeper warp.
        """
        z, spread = standardise(self.observations, self.y, together=True)
        shape = self.output_shape(hyperparameters)
        if shape is None:
            return jnp.asarray(z), jnp.ones((), z.dtype)
        _, warped = warp_own_range(self.y, self.present, *shape)
        z, warped_spread = standardise(self.observations, warped.right_sides)
        derivatives = warped_spread / (spread * warped.jacobian[:, 0])
        mean_square = jnp.average(derivatives**2, weights=self.observations.weights[0] ** 2)
        return jnp.asarray(z), jnp.sqrt(jnp.maximum(mean_square, 1))

    def _design_matrix(self, terms: IndexedTerms) -> Array:
        """Return the weighted matrix of these terms by the chosen rows."""
        chart, reference, weights = self.observations
        blocks, points = jnp.divmod(self.rows, weights.shape[1])

        def evaluate(u: Array) -> Array:
            return jnp.asarray(products(factor_table(chart, terms, u), terms.factor_indices))

        u = jnp.asarray(reference)[:, points]
        if len(weights) == 1:
            return evaluate(u) * self.weights
        directions = jax.nn.one_hot(blocks - 1, len(u), dtype=u.dtype, axis=0)
        values, derivatives = jax.jvp(evaluate, (u,), (directions,))
        return jnp.where(blocks == 0, values, derivatives) * self.weights


def _choose_rows(present: Array, count: int) -> Array:
    """Choose observations at random, of which those that are present come first."""
    if count == present.size:
        return jnp.arange(count, dtype=np.int32)
    lots = np.random.default_rng(0).random(present.size, np.float32)
    return jnp.asarray(backend.top_indices(present.ravel() + lots, count))
