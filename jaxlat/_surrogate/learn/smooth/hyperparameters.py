"""The hyperparameters of a smooth kernel, and their normal prior."""

from typing import NamedTuple

import numpy as np

from jaxlat._surrogate.basis.input_warp import MAX_INPUT_WARP
from jaxlat._surrogate.learn.smooth.spectrum import SpectrumFamily

# The deviations of the warps' priors. An input warp can mimic much of a fit, so it is held firmly.
_INPUT_WARP_DEVIATION = 0.25
_OUTPUT_WARP_DEVIATION = 1.5
# The limit of an output warp's parameters. It admits the logarithm of values that span 26 decades.
_MAX_OUTPUT_WARP = 30.0
# The tuning starts from nearly exact values. The noise has no prior, so it moves freely.
_FIRST_LOG_NOISE = -10.0


class Hyperparameters(NamedTuple):
    """A point in the space that is searched, or a vector with an entry for each hyperparameter.

    Attributes:
        spectrum: See `SpectrumFamily`. Its variances are those of standardised, warped values.
        log_noise: The logarithm of the noise's variance, in the same unit.
        input_warp: The skew and the stretch of each range, in shape (2, d).
        output_warp: The skew and the stretch of the values.
    """

    spectrum: np.ndarray
    log_noise: np.ndarray
    input_warp: np.ndarray
    output_warp: np.ndarray

    @property
    def kernel_size(self) -> int:
        """The number of entries before those of the warps in the `flat` vector."""
        return len(self.spectrum) + 1

    def flat(self) -> np.ndarray:
        """Return all fields as one vector."""
        return np.concatenate([np.ravel(field) for field in self])

    def moved(self, step: np.ndarray) -> "Hyperparameters":
        """Return the hyperparameters after a step, which is a `flat` vector."""
        ends = np.cumsum([np.size(field) for field in self])
        parts = zip(self, np.split(step, ends[:-1]), strict=True)
        return Hyperparameters(*[field + part.reshape(np.shape(field)) for field, part in parts])

    def within_limits(self, least_log_noise: float) -> "Hyperparameters":
        """Return the nearest hyperparameters that are allowed."""
        return self._replace(
            log_noise=np.maximum(self.log_noise, least_log_noise),
            input_warp=np.clip(self.input_warp, -MAX_INPUT_WARP, MAX_INPUT_WARP),
            output_warp=np.clip(self.output_warp, -_MAX_OUTPUT_WARP, [_MAX_OUTPUT_WARP, 0]),
        )


def first_guess(family: SpectrumFamily) -> Hyperparameters:
    """Return the prior's mean, which has no warps."""
    no_warp = np.zeros((2, family.dim))
    return Hyperparameters(family.prior_mean, np.array(_FIRST_LOG_NOISE), no_warp, np.zeros(2))


def prior_precision(family: SpectrumFamily, warpable: np.ndarray) -> np.ndarray:
    """Return the inverse covariance matrix of the prior. The amplitude and the noise are free.

    The stretches of the `warpable` ranges have a part in common, as bumps and waves want the same
    one in every coordinate. That makes their errors 1.3 to 2.3 times smaller. So the stretches have
    the covariance s^2 (I + 1 1^T), which the formula of Sherman and Morrison inverts.
    """
    deviations = Hyperparameters(
        spectrum=family.prior_deviation,
        log_noise=np.array(np.inf),
        input_warp=np.full((2, family.dim), _INPUT_WARP_DEVIATION),
        output_warp=np.full(2, _OUTPUT_WARP_DEVIATION),
    )
    precision = np.diag(deviations.flat() ** -2.0)
    stretches = deviations.kernel_size + family.dim + np.flatnonzero(warpable)
    common_part = _INPUT_WARP_DEVIATION**-2 / (1 + len(stretches))
    precision[np.ix_(stretches, stretches)] -= common_part
    return precision
