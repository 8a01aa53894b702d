"""A scale for the values, such as the logarithm, on which a function is simpler.

The values y become z = log((y - a) / (b - y)), shifted and stretched to lie in [-1, 1]. The limits
of that are the logarithm with any shift, the reciprocal, and y itself. The terms are fitted to z,
and the function that this gives in y is interpolated on the same terms. So a surrogate is always a
plain sum of terms, and its statistics are exact.

A *scale* is four numbers: the least and the greatest value, and the skew and the swell of a bend
between them. The swell is not positive. Zeros stand for no scale.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.modes import epsilon
from jaxlat._surrogate.basis.evaluation import IndexedTerms
from jaxlat._surrogate.basis.interpolation import Interpolation
from jaxlat._surrogate.basis.matrix import Observations, probes_of
from jaxlat._surrogate.regression.linear import Linear, System

# The way back may have a pole. It is cut off at this many times the range of the values.
_REACH = 64
# From experiment: this share of an error in z is taken to be alike at all points.
_SHARED = 0.25
# On the values that a scale was learned from its variants tie, and the first should then win.
_HANDICAPS = np.array([[1], [2], [2]])
# From experiment: a unit step in a scale counts as this many times the squared error.
_BRAKE = 4


def _constants(stretch: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray, AnyArray]:
    """The rate k of `bends`, 1 + k, 1 - k without cancellation, and 2 arctanh k."""
    xp = backend.namespace(stretch)
    rate = xp.sqrt(xp.maximum(-xp.expm1(stretch), 1e-18))
    less = xp.exp(xp.minimum(stretch, 0)) / (1 + rate)
    return rate, 1 + rate, less, xp.log1p(2 * rate / less)


def warp_values(
    y: AnyArray, present: AnyArray, scale: AnyArray
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Right sides (kinds, m, columns) in z, dz / dy at each point, and which columns have a z.

    This is `bends.bent`, written so that values near an end keep their digits.
    """
    xp, (low, high, skew, stretch) = backend.namespace(y, present, scale), scale
    rate, more, less, length = _constants(stretch)
    width, present = xp.where(high > low, high - low, 1), present[:, :, None]
    values = xp.where(present[0], y[0], low)
    above, below = (values - low) / width * xp.exp(skew), (high - values) / width
    upper = above > below
    far, near = xp.where(upper, above, below), xp.where(upper, below, above)
    valid = (high > low) & (less * far + more * near > 0).all(axis=0)
    far, near = xp.where(valid, far, 1), xp.where(valid, near, 1)
    small, large = less * far + more * near, more * far + less * near
    z = xp.where(upper, 1, -1) * xp.log1p(2 * rate * (far - near) / small) / length
    slopes = 4 * rate / length * (xp.exp(skew) / large) / small / width
    return xp.concatenate([z[None], xp.where(present[1:], y[1:], 0) * slopes]), slopes, valid


def unwarp_values(z: AnyArray, scale: AnyArray) -> AnyArray:
    """The values y, less the least."""
    xp, (low, high, skew, stretch) = backend.namespace(z, scale), scale
    rate, more, less, length = _constants(stretch)
    growth = xp.expm1(xp.clip(z * length, -70, 70))
    above, below = 2 * rate + growth * more, 2 * rate - growth * less
    return (high - low) * (above / xp.maximum(above + below * xp.exp(skew), xp.abs(above) / _REACH))


def spanning(y: AnyArray, present: AnyArray, shape: AnyArray) -> AnyArray:
    """For each column, the scale with this skew and swell between its own extremes."""
    xp, known = backend.namespace(y, present, shape), present[0, :, None]
    first = y[0, xp.argmax(present[0])]
    values = xp.where(known, y[0], first)
    return xp.stack([values.min(axis=0), values.max(axis=0), *(x + 0 * first for x in shape)])


def emphasis(slopes: AnyArray, present: AnyArray) -> AnyArray:
    """The factor that turns a miss in z into one in y, at each point."""
    xp, known = backend.namespace(slopes, present), present[0, :, None]
    steps = xp.where(known, 1 / slopes, 0)
    size = backend.stop_gradient(steps.max(axis=0))
    squares = (steps / size) ** 2
    shared = squares.sum(axis=0) / known.sum().astype(squares.dtype)
    return size * xp.sqrt((1 - _SHARED) * squares + _SHARED * shared)


def interpolated(
    observations: Observations,
    indexed: IndexedTerms,
    nodes: Interpolation,
    coefficients: AnyArray,
    scale: AnyArray,
) -> tuple[AnyArray, AnyArray]:
    """From the coefficients of z, those of y; and the error of that step, at the probes."""
    xp, probes = backend.namespace(coefficients, scale), probes_of(observations)
    found = nodes.coefficients(unwarp_values(nodes.values(coefficients), scale))
    both = probes.tiled(indexed).synthesise(xp.hstack([coefficients, found]))
    weights, count = probes.weights[0][:, None], coefficients.shape[1]
    width = xp.where(scale[1] > scale[0], scale[1] - scale[0], 1)
    misses = (both[:, count:] - weights * unwarp_values(both[:, :count] / weights, scale)) / width
    error = width * xp.sqrt(xp.mean(misses**2, axis=0, keepdims=True) + 1e-36)
    return found + xp.where(np.arange(len(found))[:, None] == 0, scale[0], 0), error


def _starts(y: Array, present: Array, scale: Array) -> Array:
    """The scale as it is, stretched about zero, and between each column's own extremes."""
    moved = spanning(y, present, scale[2:])
    own = jnp.broadcast_to(scale[:, None], moved.shape)
    size = jnp.abs(scale[:2]).max()
    stretch = jnp.abs(moved[:2]).max(axis=0, keepdims=True) / jnp.where(size > 0, size, 1)
    return jnp.hstack([own, jnp.vstack([own[:2] * stretch, own[2:]]), moved])


def _reshaped(scales: Array, steps: AnyArray) -> Array:
    """A step multiplies the swell, which so keeps its sign."""
    low, high, skew, stretch = scales
    return jnp.stack([low, high, skew + steps[0], stretch * jnp.exp(steps[1])])


def _best(errors: Array, valid: Array, count: int) -> Array:
    """Variants of `count` columns stand side by side. This gives the place of each one's best."""
    ranks = jnp.where(valid, errors, np.inf).reshape(-1, count)
    ranks *= _HANDICAPS[: len(ranks)].astype(errors.dtype)
    return count * ranks.argmin(axis=0) + jnp.arange(count)


def _suited(system: System, y: Array, scale: Array) -> tuple[Array, Array]:
    """For each column, the best of the `_starts` after a Gauss-Newton step, and before it.

    Without the step, a scale would stay put while the values move, and derivatives would be those
    of a function that it no longer suits.
    """
    present, count = system.observations.weights != 0, y.shape[-1]
    starts, width = _starts(y, present, scale), epsilon(y.dtype) ** (1 / 3)
    offsets = np.array([[0, 1, 0, -1, 0], [0, 0, 1, 0, -1]], y.dtype).repeat(3 * count, axis=1)
    z, slopes, valid = warp_values(
        jnp.tile(y, 15), present, _reshaped(jnp.tile(starts, 5), width * offsets)
    )
    middle, up, down = jnp.split(z, [3 * count, 9 * count], axis=-1)
    factors = emphasis(slopes[:, : 3 * count], present)
    sizes = backend.stop_gradient(factors.max(axis=0))
    misses = system.misses(
        jnp.concatenate([middle, (up - down) / (2 * width)], -1), jnp.tile(factors / sizes, 3)
    ).reshape(-1, 3, 3 * count)

    errors = jnp.linalg.norm(backend.stop_gradient(misses[:, 0]), axis=0) * sizes
    places = _best(errors, valid[: 3 * count] & jnp.isfinite(errors), count)
    misses = jnp.where(valid.reshape(5, -1).all(axis=0), misses, 0)[..., places]
    unit = backend.stop_gradient(jnp.abs(misses).max(axis=(0, 1), keepdims=True))
    misses = misses / jnp.where(unit > 0, unit, 1)
    products = jnp.sum(misses[:, :, None] * misses[:, None], axis=0)
    (square, *gradient), (_, first, both), (_, _, second) = products
    brake = _BRAKE * square + 16 * epsilon(y.dtype) * (first + second) + 1e-12
    first, second = first + brake, second + brake
    steps = jnp.stack(
        [both * gradient[1] - second * gradient[0], both * gradient[0] - first * gradient[1]]
    )
    return _reshaped(starts[:, places], steps / (first * second - both**2)), starts[:, places]


def fit_on_scale(
    system: System, indexed: IndexedTerms, nodes: Interpolation, scale: Array, y: Array
) -> Linear:
    """The fit of right sides y through the scale, where that has the smaller error.

    Other values than those it was learned from may need the scale changed, so each gets its own.
    """
    observations, count = system.observations, y.shape[-1]
    present, scales = observations.weights != 0, jnp.hstack(_suited(system, y, scale))
    z, slopes, valid = warp_values(jnp.tile(y, 2), present, scales)
    factors = jnp.hstack([emphasis(slopes, present), jnp.ones_like(y[0])])
    coefficients, errors, spreads, residual = system.fit(
        jnp.concatenate([z, y], -1), emphasis=factors
    )
    valid &= (scale[1] > scale[0]) & jnp.isfinite(errors[:-count])
    places = _best(errors[:-count], valid, count)
    inner, scale, error, valid = (x[..., places] for x in (coefficients, scales, errors, valid))
    plain = slice(-count, None)
    found, lost = loops.map_chunks(
        lambda part: interpolated(observations, indexed, nodes, part[4:], part[:4]),
        jnp.vstack([scale, inner]),
        max(1, loops.CHUNK // 8 // len(indexed)),
        axis=1,
    )
    error = jnp.hypot(error, lost[0])
    better = valid & (error < errors[plain]) & (spreads[plain] > 0)
    found, error = (
        jnp.where(better, found, coefficients[:, plain]),
        jnp.where(better, error, errors[plain]),
    )
    return Linear(found, error, spreads[plain], residual)
