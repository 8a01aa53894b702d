"""Points, values and gradients in the form that the solvers take.

The *right sides* y have shape (blocks, m, columns). The first block holds the values at m points.
With gradients, one block follows for the derivative in each reference coordinate. The solvers see
them times the row weights, and flattened to shape (observations, columns).
"""

from typing import NamedTuple

import numpy as np

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._surrogate.basis.matrix import Observations
from jaxlat._surrogate.domain.chart import Chart
from jaxlat._surrogate.domain.density import weigh_derivatives, weigh_values

# A spread is at least the size of all observations over this. So gradients set the size where the
# values happen to be equal.
_MAX_SIZE_OVER_SPREAD = 8
# Spreads stay within these powers of a dtype's least and greatest number. That leaves room for
# their squares, and for variances many orders of magnitude below those.
_LEAST_SPREAD_POWER = 0.2
_GREATEST_SPREAD_POWER = 0.35
# A point's noise counts as at least this fraction of the mean, so that float32 can hold the system.
_LEAST_NOISE_RATIO = 1e-4


class Normalised(NamedTuple):
    """Weighted right sides (observations, columns) of size 1, with each column's offset and scale.

    They are the row weights times (y - offset) / scale. Only the values have the offset.
    """

    right_sides: AnyArray
    offset: AnyArray
    scale: AnyArray


def weigh_noise(noise: AnyArray) -> AnyArray:
    """Return the row weights sqrt(mean(noise) / noise), for the variances of the points' noise.

    Weighted values then all have the mean variance.
    """
    xp = backend.namespace(noise)
    mean = noise.mean()
    ratios = xp.where(mean > 0, noise / xp.where(mean > 0, mean, 1), 1)
    return xp.maximum(ratios, _LEAST_NOISE_RATIO) ** -0.5


def observations_at(
    chart: Chart, reference: AnyArray, present: AnyArray, noise: AnyArray | None = None
) -> Observations:
    """Return the observations at points (m, d) in reference coordinates.

    `present` has shape (blocks, m), and says which values and derivatives there are. The others get
    a row weight of zero. `noise` has the known variance at each point, if there is one.
    """
    xp = backend.namespace(reference, present)
    is_used = xp.any(present, axis=0)
    points = chart.clamp(xp.where(is_used[:, None], reference, 0))
    points = backend.contiguous(points.T)
    weights = weigh_values(chart, points)[None]
    if noise is not None:
        weights = weights * weigh_noise(noise)
    if len(present) > 1:
        weights = xp.concatenate([weights, weights * weigh_derivatives(chart, points)])
    return Observations(chart, points, xp.where(present, weights, 0))


def right_sides(
    chart: Chart, reference: AnyArray, values: AnyArray, gradients: AnyArray | None
) -> AnyArray:
    """Join values (m, *out) and gradients (m, d, *out) into right sides (blocks, m, *out)."""
    if gradients is None:
        return values[None]
    xp = backend.namespace(reference, values, gradients)
    # A NaN in either factor of the chain rule would spoil the derivatives of the whole fit.
    finite_points = xp.where(xp.isfinite(reference), reference, 0)
    is_known = xp.isfinite(gradients)
    finite_gradients = xp.where(is_known, gradients, 0)
    jacobian = chart.jacobian(chart.clamp(finite_points))
    jacobian = jacobian.reshape(jacobian.shape + (1,) * (values.ndim - 1))
    derivatives = xp.where(is_known, finite_gradients * jacobian, np.nan)
    return xp.concatenate([values[None], derivatives.swapaxes(0, 1)])


def normalise(observations: Observations, y: AnyArray) -> Normalised:
    """Weight the right sides, and bring each column to a size of 1.

    The offset is one of the values, so that a constant becomes exactly zero.
    """
    xp = backend.namespace(observations.weights, y)
    weights = observations.weights[:, :, None]
    offset = backend.stop_gradient(y[0, xp.argmax(observations.weights[0])])
    offset = xp.where(xp.isfinite(offset), offset, 0)
    is_value = np.arange(len(y))[:, None, None] == 0
    shifted = y - xp.where(is_value, offset, 0)
    weighted = xp.where(weights != 0, shifted, 0) * weights
    weighted = weighted.reshape(observations.count, -1)
    scale = backend.stop_gradient(xp.abs(weighted).max(axis=0))
    scale = xp.where(scale > 0, scale, 1)
    return Normalised(weighted / scale, offset, scale)


def centre(observations: Observations, weighted: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return weighted right sides less the mean of their values, and the spread of those values.

    The *spread* is the standard deviation. Each value counts with its squared row weight.
    """
    xp = backend.namespace(weighted)
    weights = observations.weights[0][:, None]
    total_weight = xp.sum(weights**2)
    values = weighted[: len(weights)]
    derivatives = weighted[len(weights) :]
    mean = backend.matmul(weights.T, values) / total_weight
    values = values - weights * mean
    spread = xp.sqrt(xp.sum(values**2, axis=0) / total_weight)
    return xp.concatenate([values, derivatives]), spread


def standardise(
    observations: Observations, y: AnyArray, together: bool = False
) -> tuple[AnyArray, AnyArray]:
    """Return weighted right sides whose values have mean 0 and variance 1, and the spreads of y.

    Columns that belong `together`, as the parts of a complex function do, get one spread.
    """
    xp = backend.namespace(observations.weights, y)
    normalised = normalise(observations, y)
    centred, spread = centre(observations, normalised.right_sides)
    size = xp.sqrt(xp.mean(centred**2, axis=0))
    spread = xp.maximum(spread, size / _MAX_SIZE_OVER_SPREAD) * normalised.scale
    if together:
        spread = xp.full_like(spread, spread.max())
    varies = spread > 0
    factor = xp.where(varies, normalised.scale / xp.where(varies, spread, 1), 0)
    return centred * factor, spread


def variance_unit(spread: AnyArray, dtype: np.dtype | None = None) -> AnyArray:
    """Return the factor that takes learned variances to the units of the values.

    It is the squared spread, as far as the dtype has room.
    """
    limits = np.finfo(dtype or spread.dtype)
    least = float(limits.tiny) ** _LEAST_SPREAD_POWER
    greatest = float(limits.max) ** _GREATEST_SPREAD_POWER
    return backend.namespace(spread).clip(spread, least, greatest) ** 2
