"""The fit for given variances, which is linear in the values, and the estimate of its error."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.linalg.dense import MAX_DENSE, lower_product
from jaxlat._core.linalg.iterative import checked_cg
from jaxlat._core.numerics.columns import by_column, safe_sqrt
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.batching import shared_call
from jaxlat._core.tracing.modes import epsilon
from jaxlat._surrogate.basis.evaluation import IndexedTerms
from jaxlat._surrogate.basis.matrix import Observations, Stored
from jaxlat._surrogate.domain.chart import Chart
from jaxlat._surrogate.regression.ridge import Ridge, has_tail, penalties_of

_CG_STEPS = 1000
_MANY = 32  # fewer columns are not worth a matrix of their own

# From scaled right sides to their coefficients, and to shares and misses at evenly spaced points.
# The sum of each share times its squared miss is the mean squared error.
Solver = Callable[[AnyArray], tuple[AnyArray, AnyArray, AnyArray]]


class Linear(NamedTuple):
    """Each column's coefficients, error and spread of values; and the solver's residual."""

    coefficients: AnyArray
    errors: AnyArray
    spreads: AnyArray
    residual: AnyArray


def observations_at(chart: Chart, unit: AnyArray, present: AnyArray) -> Observations:
    """For points (m, d), and flags (kinds, m) that say which values and derivatives there are."""
    xp = backend.namespace(unit, present)
    u = chart.clamped(xp.where(present.any(axis=0)[:, None], unit, 0)).T
    u = np.ascontiguousarray(u) if xp is np else u
    weights = chart.weights(u)[None]
    if len(present) > 1:
        weights = xp.concatenate([weights, weights * chart.slope_weights(u)])
    return Observations(chart, u, xp.where(present, weights, 0))


def right_sides(
    chart: Chart, unit: AnyArray, values: AnyArray, gradients: AnyArray | None
) -> AnyArray:
    """Of shape (kinds, m, *out), from values (m, *out) and their gradients (m, d, *out)."""
    if gradients is None:
        return values[None]
    xp = backend.namespace(unit, values, gradients)
    # A factor of NaN, or of a missing gradient, would spoil the derivatives of the fit.
    known = xp.isfinite(gradients)
    stretch = chart.jacobian(chart.clamped(xp.where(xp.isfinite(unit), unit, 0)))
    slopes = xp.where(
        known,
        xp.where(known, gradients, 0) * stretch.reshape(*stretch.shape, *(1,) * (values.ndim - 1)),
        np.nan,
    )
    return xp.concatenate([values[None], slopes.swapaxes(0, 1)])


def scaled(observations: Observations, y: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Weighted right sides (equations, columns) of size 1, with each column's offset and scale.

    The offset is one of the values, so that a constant becomes exactly zero.
    """
    xp, weights = backend.namespace(observations.weights, y), observations.weights[:, :, None]
    offset = backend.stop_gradient(y[0, xp.argmax(observations.weights[0])])
    offset = xp.where(xp.isfinite(offset), offset, 0)
    centred = y - xp.where(np.arange(len(y))[:, None, None] == 0, offset, 0)
    weighted = (xp.where(weights != 0, centred, 0) * weights).reshape(observations.count, -1)
    scale = backend.stop_gradient(xp.abs(weighted).max(axis=0))
    scale = xp.where(scale > 0, scale, 1)
    return weighted / scale, offset, scale


def _centred(observations: Observations, right: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Scaled right sides without their weighted mean, and the spread of their values."""
    xp, weights = backend.namespace(right), observations.weights[0][:, None]
    total, values = xp.sum(weights**2), right[: len(weights)]
    values = values - weights * (backend.matmul(weights.T, values) / total)
    return xp.concatenate([values, right[len(weights) :]]), xp.sqrt(
        xp.sum(values**2, axis=0) / total
    )


def standardised(
    observations: Observations, y: AnyArray, together: bool = False
) -> tuple[AnyArray, AnyArray]:
    """Weighted right sides whose values have mean 0 and variance 1, and each column's spread.

    Columns that belong `together`, as the parts of a complex function do, get one spread.
    """
    xp = backend.namespace(observations.weights, y)
    right, _, scale = scaled(observations, y)
    right, spread = _centred(observations, right)
    # Values that happen to be equal leave the gradients to set the size.
    spread = xp.maximum(spread, xp.sqrt(xp.mean(right**2, axis=0)) / 8) * scale
    if together:
        spread = xp.full_like(spread, spread.max())
    return right * xp.where(spread > 0, scale / xp.where(spread > 0, spread, 1), 0), spread


def variance_unit(spread: AnyArray, dtype: np.dtype | None = None) -> AnyArray:
    """Learned variances are in the units of the values, as far as their dtype has room."""
    limits = np.finfo(dtype or spread.dtype)
    return (
        backend.namespace(spread).clip(spread, float(limits.tiny) ** 0.2, float(limits.max) ** 0.35)
        ** 2
    )


def default_noise(variances: AnyArray, learned: AnyArray, observations: int) -> AnyArray:
    """What was learned; or else enough to tame a fit with about as many terms as equations."""
    xp, terms = backend.namespace(variances, learned), len(variances)
    if terms == 1:
        return 0 * learned
    taming = 0.0
    if min(terms, observations) > MAX_DENSE and 2 * terms > observations:  # CG needs more
        taming = (
            variances[
                backend.top_indices(
                    variances / backend.stop_gradient(variances.max()), observations // 2
                )[-1]
            ]
            * observations
            / 8
        )
    elif observations / 2 < terms <= 2 * observations:
        taming = variances[1:].min() * observations / 8
    return xp.where(
        learned > 0, learned * xp.maximum(variances[1:].sum(), 1e-20 * variances[0]), taming
    )


class System:
    """A factorised fit, for so many `columns` at a time, which `vmap` repeats `copies` times.

    The terms may come in any order after the constant. `ridge` is this very system, if it has been
    factorised already and has no tail.
    """

    def __init__(
        self,
        observations: Observations,
        indexed: IndexedTerms,
        variances: AnyArray,
        noise: AnyArray,
        columns: int,
        copies: int = 1,
        ridge: Ridge | None = None,
    ) -> None:
        xp = backend.namespace(
            observations.reference, observations.weights, indexed, variances, noise
        )
        self.observations, self.copies = observations, copies
        self.chunk = max(16, loops.CHUNK // 4 // max(observations.count, len(indexed)))
        variances = backend.put(variances, 0, 0)
        top = backend.stop_gradient(variances.max())
        top = xp.where(top > 0, top, 1)
        system = observations, indexed, variances / top, noise / top
        if min(len(indexed), observations.count) > MAX_DENSE:
            self.solve, self.residual = _iterative(*system)
        else:
            self.solve, self.residual = _direct(*system, copies * columns, ridge)

    def fit(
        self, y: AnyArray, rounding: float | None = None, emphasis: AnyArray | None = None
    ) -> Linear:
        """For right sides y (kinds, m, columns).

        `rounding` is the relative precision of the values, by default that of their dtype.
        `emphasis` (m, columns) multiplies each point's miss.
        """
        xp, size = backend.namespace(self.observations.weights, self.residual, y), self.chunk
        chart, precision = self.observations.chart, rounding or epsilon(y.dtype)
        y = y if emphasis is None else xp.concatenate([y, emphasis[None]])

        def whole(
            _: int, y: AnyArray, parts: tuple[Solver, AnyArray, AnyArray]
        ) -> tuple[AnyArray, AnyArray]:
            chunk = functools.partial(
                _columns, parts[0], Observations(chart, *parts[1:]), precision
            )
            if xp is not np:
                return loops.map_chunks(
                    lambda part: chunk(part.reshape(*y.shape[:2], -1)),
                    y.reshape(-1, y.shape[-1]),
                    size,
                    axis=1,
                )
            fits = [chunk(y[..., first : first + size]) for first in range(0, y.shape[-1], size)]
            return np.hstack([fit[0] for fit in fits]), np.hstack([fit[1] for fit in fits])

        parts = self.solve, self.observations.reference, self.observations.weights
        # So that a vmap too goes a chunk at a time.
        if self.copies > 1 and isinstance(self.solve, Partial):
            coefficients, figures = shared_call(
                whole, y, parts, max(1, size // y.shape[-1]), columnwise=True
            )
        else:
            coefficients, figures = whole(1, y, parts)
        return Linear(coefficients, figures[0], figures[1], backend.stop_gradient(self.residual))

    def misses(self, y: Array, emphasis: Array) -> Array:
        """Columns that are linear in y, and whose norms are the errors of its fits."""
        right, _, scale = scaled(self.observations, y)
        _, shares, misses = self.solve(right)
        roots = safe_sqrt(jnp.where(shares > 0, shares, 0))
        return roots[:, None] * misses * _at_judged(emphasis, misses) * scale


def linear_fit(
    observations: Observations,
    indexed: IndexedTerms,
    variances: AnyArray,
    noise: AnyArray,
    y: AnyArray,
    rounding: float | None = None,
    emphasis: AnyArray | None = None,
    ridge: Ridge | None = None,
) -> Linear:
    """`System.fit` on a system that is used once."""
    system = System(observations, indexed, variances, noise, y.shape[-1], ridge=ridge)
    return system.fit(y, rounding, emphasis)


def _at_judged(rows: AnyArray, misses: AnyArray) -> AnyArray:
    return rows[:: -(-len(rows) // len(misses))]


def _columns(
    solve: Solver, observations: Observations, rounding: float, y: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The coefficients, and the errors above the spreads. An emphasis comes as one more kind."""
    xp, kinds = backend.namespace(observations.weights, y), len(observations.weights)
    y, emphasis, unit = y[:kinds], y[kinds:], 1
    right, offset, scale = scaled(observations, y)
    coefficients, shares, misses = solve(right)
    if len(emphasis):
        unit = backend.stop_gradient(emphasis[0].max(axis=0))
        misses = misses * (_at_judged(emphasis[0], misses) / unit)
    errors = safe_sqrt(xp.sum(shares[:, None] * misses**2, axis=0))
    spreads = _centred(observations, backend.stop_gradient(right))[1]
    # What varies this little, and cannot be fitted or takes few levels, is a rounded constant.
    flat = (scale < 4 * rounding ** (2 / 3) * xp.abs(offset)) & (
        (errors > spreads / 2) | _coarse(backend.stop_gradient(y[0, :32]), scale)
    )
    first = np.arange(len(coefficients))[:, None] == 0
    # Derivatives are those of the linear fit all the same.
    coefficients = coefficients - xp.where(flat & ~first, backend.stop_gradient(coefficients), 0)
    coefficients = coefficients * scale + xp.where(first, offset, 0)
    size = backend.stop_gradient(xp.abs(coefficients).max(axis=0))  # not finite if any is not
    errors = xp.where(flat, xp.maximum(errors, spreads), errors) * scale + epsilon(y.dtype) * size
    return coefficients, xp.stack([errors * unit, xp.where(flat, 0, spreads * scale)])


def _coarse(values: AnyArray, scale: AnyArray) -> AnyArray:
    """Whether most values are whole multiples of a power of two near an eighth of `scale`."""
    xp = backend.namespace(values, scale)
    known = xp.isfinite(values)
    steps = xp.where(known, values, 0) / (scale / xp.frexp(scale)[0]) * 8
    return xp.sum(xp.where(known, xp.where(steps == xp.rint(steps), 1, -1), 0), 0, scale.dtype) > 0


def _direct(
    observations: Observations,
    indexed: IndexedTerms,
    variances: AnyArray,
    noise: AnyArray,
    columns: int,
    ridge: Ridge | None,
) -> tuple[Solver, AnyArray]:
    xp = backend.namespace(observations.reference, observations.weights, indexed, variances)
    dtype, ranking = variances.dtype, None
    if has_tail(len(indexed), observations.count, xp is np):
        ranking = backend.top_indices(backend.put(variances, 0, 2), len(indexed))
        indexed, variances = indexed.part(ranking), variances[ranking]
    ridge = ridge or Ridge(observations, indexed, variances, noise, probed=True)
    shares = ridge.error_weights()

    def maps(right: AnyArray) -> tuple[AnyArray, AnyArray]:
        coefficients, weights, _ = ridge.solve(right)
        if ranking is not None:
            coefficients = backend.put(coefficients, ranking, coefficients)
        return coefficients, ridge.judged(weights)

    def solve(right: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        coefficients, weights = maps(right)
        return coefficients, shares, weights

    # The solver is tried on a function that is typical of the prior, whatever the values are.
    signs = np.cos(np.arange(len(ridge.head_terms)) ** 1.5).astype(dtype)
    typical = (signs * xp.sqrt(backend.stop_gradient(variances[: len(signs)]) + 1e-30))[:, None]

    # With many columns it is quicker to solve once for each equation, and then multiply.
    if ranking is None and columns >= max(len(indexed), _MANY):
        terms = (
            ridge.head if isinstance(ridge.head, Stored) else observations.stored(indexed)
        ).values
        inverse, last_step = _left_inverse(ridge, terms)
        pair = xp.hstack([backend.matmul(last_step, typical), typical])
        change, size = xp.sum(backend.matmul(pair.T, terms) ** 2, axis=1)
        rows = slice(0, observations.reference.shape[1], ridge.stride)
        arrays = inverse, terms[:, rows], shares / ridge.noise**2
        residual = xp.sqrt(backend.stop_gradient(change / size))
        return Partial(functools.partial(_by_residuals, rows), *arrays), residual
    trial = ridge.head.synthesise(typical)
    residual = xp.sqrt(backend.stop_gradient(ridge.solve(trial).correction[0] / xp.sum(trial**2)))
    if ranking is not None and columns >= 2 * observations.count:
        return Partial(_by_maps, *maps(xp.eye(observations.count, dtype=dtype)), shares), residual
    return solve, residual


def _by_maps(
    inverse: AnyArray, weights: AnyArray, shares: AnyArray, right: AnyArray
) -> tuple[AnyArray, AnyArray, AnyArray]:
    return backend.matmul(inverse, right), shares, backend.matmul(weights, right)


def _by_residuals(
    rows: slice, inverse: AnyArray, terms: AnyArray, shares: AnyArray, right: AnyArray
) -> tuple[AnyArray, AnyArray, AnyArray]:
    coefficients = backend.matmul(inverse, right)
    residuals = right[rows] - backend.matmul(terms.T, coefficients)
    return coefficients, shares, residuals


def _left_inverse(ridge: Ridge, terms: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The map from values to coefficients, for a system without a tail, and its last correction.

    It is refined as often as in `Ridge.solve`, but from the left, where the matrices are small.
    """
    inverse = lower_product(ridge.root, ridge.root, True).astype(terms.dtype)
    result = backend.matmul(inverse / ridge.noise, terms)
    identity = ridge.xp.eye(len(terms), dtype=terms.dtype)
    defect = identity - backend.matmul(result, terms.T) - inverse * ridge.penalties
    last_step = backend.matmul(defect, defect)
    return result + backend.matmul(defect + last_step, result), last_step


def _iterative(
    observations: Observations, indexed: IndexedTerms, variances: Array, noise: Array
) -> tuple[Solver, Array]:
    """CG on the normal equations. The error is that at every 16th point of a fit without those."""
    eps = epsilon(variances.dtype)
    penalties = penalties_of(variances, jnp.maximum(noise, eps**2))
    held = np.arange(observations.reference.shape[1]) % 16 == 0
    scales = (observations.sizes(indexed, observations.weights[:, 0])[0] + penalties) ** -0.5
    scales, stopping = (
        backend.stop_gradient(scales),
        (jnp.asarray(eps ** (2 / 3)), jnp.int32(_CG_STEPS)),
    )

    def fit(weights: Array, right: Array) -> Array:
        matrix = observations._replace(weights=weights).tiled(indexed)

        def normal(c: Array) -> Array:
            return scales * (
                matrix.analyse(matrix.synthesise((scales * c)[:, None]))[:, 0]
                + penalties * scales * c
            )

        def one(b: Array) -> Array:
            solution, figures = checked_cg(normal, scales * b, stopping, 64 * eps)
            return scales * jnp.where(figures[0] > 0, jnp.nan, solution)

        return by_column(one, matrix.analyse(right))

    def solve(right: Array) -> tuple[Array, Array, Array]:
        both = jnp.stack([observations.weights, jnp.where(held, 0, observations.weights)])
        whole, without = jax.lax.map(lambda weights: fit(weights, right), both)
        judged = observations.values_only(16)
        misses = judged.tiled(indexed).synthesise(without) - right[: len(held) : 16]
        return whole, jnp.full(len(misses), 1 / jnp.sum(judged.weights**2)), misses

    return solve, jnp.zeros((), variances.dtype)
