"""All that is tuned for one function, and its normal prior."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxlat._core import backend
from jaxlat._core.linalg.dense import cholesky, lower_solve
from jaxlat._surrogate.basis.input_warp import MAX_INPUT_WARP
from jaxlat._surrogate.learn.traced.spectrum import (
    Spectrum,
    TermFeatures,
    log_variances,
    prior_widths,
)

# The mean and the deviation of each prior. The noise is relative to the variance of the values.
_LOG_NOISE = (-3.0, 6.0)
_SKEW = (0.0, 0.5)
# Stretches lowered the errors on a family of smooth formulas by half, in the geometric mean.
_STRETCH = (0.0, 0.2)
_SHARED_STRETCH = (0.1, 0.4)
_OUTPUT_SKEW = (0.0, 2.0)
_OUTPUT_REACH = (0.5, 2.0)  # zero is a stationary point
# Rough second derivatives of the objective, and the number of terms that it resolves. They scale
# the search, and do not move its optimum.
_NOISE_CURVATURE = 4.0
_WARP_CURVATURE = 64.0
_RESOLVED_TERMS = 64


class WarpParameters(NamedTuple):
    """The free numbers of the input warp and the output warp."""

    skew: Array  # (d,)
    stretch: Array  # (d,)
    shared_stretch: Array
    output_skew: Array
    output_reach: Array

    def input_warp(self) -> Array:
        """Return the skew and the stretch of each input, in shape (2, d)."""
        both = jnp.stack([self.skew, self.stretch + self.shared_stretch])
        return jnp.clip(both, -MAX_INPUT_WARP, MAX_INPUT_WARP)

    def output_shape(self) -> Array:
        """Return the skew and the stretch of the output warp.

        The stretch is never positive. A reach equal to the skew gives a shifted logarithm.
        """
        return jnp.stack([self.output_skew, -2 * jnp.log(jnp.cosh(self.output_reach / 2))])


class Hyperparameters(NamedTuple):
    """The spectrum, the log noise and the warps, which are None where none are learned."""

    spectrum: Spectrum
    log_noise: ArrayLike
    warps: WarpParameters | None


class Prior(NamedTuple):
    """Independent normals. A *score* is a flat vector of distances from `mean` in `widths`."""

    mean: Hyperparameters
    widths: Hyperparameters

    def at(self, score: Array) -> Hyperparameters:
        """Return the hyperparameters that have this score."""
        mean, unravel = ravel_pytree(self.mean)
        return unravel(mean + ravel_pytree(self.widths)[0] * score)


def make_prior(dim: int, dtype: np.dtype, warp: bool, input_warp: Array | None = None) -> Prior:
    """Build the prior. If it has warps, they are about the basis's `input_warp` (2, d), if any."""
    spectrum = prior_widths(dim)
    mean = Hyperparameters(jax.tree.map(jnp.zeros_like, spectrum), _LOG_NOISE[0], None)
    widths = Hyperparameters(spectrum, _LOG_NOISE[1], None)
    if warp:
        priors = [_SKEW, _STRETCH, _SHARED_STRETCH, _OUTPUT_SKEW, _OUTPUT_REACH]
        centres = WarpParameters._make(centre for centre, _ in priors)
        deviations = WarpParameters._make(deviation for _, deviation in priors)
        skew, stretch = np.zeros((2, dim)) if input_warp is None else input_warp
        centres = centres._replace(skew=centres.skew + skew, stretch=centres.stretch + stretch)
        mean = mean._replace(warps=centres)
        widths = widths._replace(warps=jax.tree.map(jnp.full_like, centres, deviations))
    return jax.tree.map(lambda x: jnp.asarray(x, dtype), Prior(mean, widths))


class Preconditioner(NamedTuple):
    """A map R from the optimiser's variables to scores, with R R^T about the inverse Hessian.

    Each term that the samples resolve tells of its log variance with the Fisher information 1/2.
    So the spectrum's Hessian is about I + J^T J, where sqrt(2) J is the Jacobian of the strongest
    terms' centred log variances. With L L^T = I + J J^T, a root of its inverse is

        R = I - J^T L^-T (L + I)^-1 J,

    as in the square-root filter of Andrews (1968). The other scores are only scaled. Without this
    map, errors on smooth formulas were twice as large after as many steps.
    """

    left: Array  # L^-1 J
    right: Array  # (L + I)^-1 J
    scales: Array

    def __call__(self, x: Array) -> Array:
        return self.scales * (x - (self.right @ x) @ self.left)


def make_preconditioner(prior: Prior, features: TermFeatures) -> Preconditioner:
    """Build the preconditioner from the terms that are strongest in the basis."""
    given = features.given
    strongest = backend.top_indices(given, min(_RESOLVED_TERMS, len(given)))
    resolved = features.part(jnp.asarray(strongest))
    widths = ravel_pytree(prior.widths)[0]

    def logarithms(score: Array) -> Array:
        return log_variances(prior.at(score).spectrum, resolved)

    jacobian = jax.jacrev(logarithms)(jnp.zeros_like(widths))
    jacobian = (jacobian - jacobian.mean(axis=0)) / 2**0.5
    identity = jnp.eye(len(jacobian), dtype=jacobian.dtype)
    factor = cholesky(identity + jacobian @ jacobian.T)

    curvatures = Hyperparameters(
        jax.tree.map(jnp.zeros_like, prior.mean.spectrum),
        jnp.full_like(prior.mean.log_noise, _NOISE_CURVATURE),
        jax.tree.map(lambda x: jnp.full_like(x, _WARP_CURVATURE), prior.mean.warps),
    )
    scales = (1 + ravel_pytree(curvatures)[0] * widths**2) ** -0.5
    return Preconditioner(
        jnp.asarray(lower_solve(factor, jacobian)),
        jnp.asarray(lower_solve(factor + identity, jacobian)),
        scales,
    )
