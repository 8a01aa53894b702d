"""What a surrogate does not know: variances, intervals and draws.

`regression.process` has the Gaussian process of the warped values z. This module takes it back to
the values, through the inverse g of the output warp, and centres it on the surrogate s. The two
differ a little, since a fit rounds its coefficients and folds its warp into them. That difference
counts as error.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact, PyTree, Real

from jaxlat._core.arguments.checks import as_count, as_inexact, as_real, warn
from jaxlat._core.arguments.hints import Columns, Convertible, Count, Flag, RandomKey, Scalar
from jaxlat._core.numerics.columns import from_columns, to_columns
from jaxlat._core.numerics.random import as_key
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.modes import compiled, epsilon, is_readable, to_device
from jaxlat._core.tracing.pytree import Pytree, static
from jaxlat._surrogate.basis.basis import basis_record
from jaxlat._surrogate.basis.output_warp import OutputWarp, predict_values
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.domain.domains import Domain, input_labels
from jaxlat._surrogate.domain.given_points import as_reference
from jaxlat._surrogate.model.conditioning import condition_outputs
from jaxlat._surrogate.model.kept_samples import KeptSamples
from jaxlat._surrogate.model.outputs import Outputs, unpack_outputs
from jaxlat._surrogate.model.surrogate import (
    Surrogate,
    make_surrogate,
    predict_at,
    surrogate_record,
)
from jaxlat._surrogate.regression.process import Marginals, Process
from jaxlat._surrogate.regression.warped_fit import Folding, interpolate_unwarped, prepare_folding

# The folding of a chunk of draws has about so many working arrays.
_WORKING_ARRAYS = 8


class LeaveOneOut(NamedTuple):
    """Each sample as predicted from all others. Both have the shape of the values, (m, *out).

    Attributes:
        mean: The prediction. Under an output warp it is the median, as the surrogate is.
        variance: The expected squared error of that prediction, noise included.
    """

    mean: PyTree[Inexact[Array, " m *_out"]]
    variance: PyTree[Float[Array, " m *_out"]]


class Validation(NamedTuple):
    """The samples, and their leave-one-out predictions and intervals, packed as (m, *out)."""

    values: Array
    predictions: Array
    lower: Array
    upper: Array


class Predictive(NamedTuple):
    """The law of the values at n points. The arrays have real columns, as from `to_columns`.

    Attributes:
        centre: The prediction, of shape (n, columns).
        warped: The normal law of z.
        warp: The output warp of each column, or None.
        added: The standard deviation of rounding and known noise, of shape (columns,).
    """

    centre: Array
    warped: Marginals
    warp: OutputWarp | None
    added: Array

    def quantile(self, score: Array | float) -> Array:
        """Return g(z) where z is so many standard deviations above its mean."""
        z = self.warped.mean + score * self.warped.deviation
        return jnp.asarray(z if self.warp is None else predict_values(z, self.warp))

    def distance(self, score: Array | float) -> Array:
        """Return how far that quantile is from the median. Without a warp, nothing cancels."""
        plain = jnp.abs(score) * self.warped.deviation
        if self.warp is None:
            return plain
        return jnp.where(self.warp.exists, jnp.abs(self.quantile(score) - self.quantile(0)), plain)

    def variance(self) -> Array:
        """Return the mean squared error of the centre, by the Gauss-Hermite rule of three nodes."""
        node = math.sqrt(3)
        spread = (self.distance(-node) ** 2 + self.distance(node) ** 2) / 6
        return spread + (self.quantile(0) - self.centre) ** 2 + self.added**2

    def interval(self, level: Array) -> tuple[Array, Array]:
        """Return the central interval, widened by the gap between the median and the centre."""
        score = -ndtri((1 - level.astype(self.centre.dtype)) / 2)
        score = jnp.where((level > 0) & (level < 1), score, np.nan)
        median = self.quantile(0)
        below = jnp.hypot(self.distance(-score), score * self.added)
        above = jnp.hypot(self.distance(score), score * self.added)
        return jnp.minimum(median, self.centre) - below, jnp.maximum(median, self.centre) + above


class Posterior(Pytree):
    """The uncertainty of a surrogate, given its samples. Get one from `Surrogate.posterior`.

    It is the posterior of the Gaussian process whose mean the surrogate is (Rasmussen and Williams,
    2006, section 2.2). Its size is set by the leave-one-out residuals, and is raised by as much as
    tuning on the same samples has made those too small. It is a pytree, and its methods are pure.

    An output with its own prior holds about two square matrices, as wide as its observations or its
    terms, whichever are fewer. If both are more than 8192, the posterior is estimated from 32
    draws. Standard deviations are then good to about an eighth, and `leave_one_out` is approximate.

    >>> x = jnp.linspace(0, 1, 20)[:, None]
    >>> s = jl.fit_surrogate(x, jl.basis(jl.Box(0.0, 2.0), 30), jnp.sin(3 * x[:, 0]))
    >>> posterior = s.posterior(x, jnp.sin(3 * x[:, 0]))
    >>> near, far = posterior.variance(jnp.array([[0.5], [1.8]]))
    >>> bool(far > 100 * near)
    True
    """

    # Its outputs are packed, so that a prediction is one array.
    _surrogate: Surrogate
    _processes: Process
    _values: Array
    # The mean of the known variances of the noise, of shape `out`, or None.
    _known_noise: Array | None
    _outputs: Outputs | None = static()

    def variance(
        self, x: Real[ArrayLike, "*batch _d"] | Convertible | Columns, *, noise: Flag = True
    ) -> PyTree[Float[Array, "*_batch_and_out"]]:
        """The expected squared error of the surrogate at x, computed in bounded memory.

        Args:
            x: Points, of shape (..., d), as for the surrogate. A point outside the domain is
                clamped to it, which a plain call warns of.
            noise: Whether the error is that for a new sample at x, or else for the function itself.
                A new sample has the mean of any known noise. Samples cannot tell unknown noise from
                fine detail of the function, so the function's error keeps a part of it.

        Returns:
            An array of shape (..., *out), or a pytree of them.
        """
        centre, points, is_reference = self._locate(x)
        return _variance(self, centre, points, is_reference, _checked_flag(noise))

    def interval(
        self,
        x: Real[ArrayLike, "*batch _d"] | Convertible | Columns,
        level: Scalar = 0.9,
        *,
        noise: Flag = True,
    ) -> tuple[
        PyTree[Inexact[Array, "*_batch_and_out"]], PyTree[Inexact[Array, "*_batch_and_out"]]
    ]:
        """The interval that holds the value at each x with the probability `level`.

        It contains the surrogate's prediction, and is not symmetric if the fit has an output warp.
        A complex output gets an interval for its real part and one for its imaginary part.

        Args:
            x: Points, as for `variance`.
            level: A probability strictly between 0 and 1. Any other gives NaN if it is traced.
            noise: As for `variance`.

        Returns:
            The lower and the upper ends, each of shape (..., *out), or a pytree of such arrays.
        """
        checked = checked_level(level)
        centre, points, is_reference = self._locate(x)
        return _interval(self, centre, points, checked, is_reference, _checked_flag(noise))

    def draw(self, key: RandomKey, count: Count) -> Surrogate:
        """Surrogates drawn from the posterior, whose spread is the uncertainty of any statistic.

        They are sums of the basis's terms, so they lack the noise and any detail that is too fine
        for those terms. Different outputs are independent.

        A draw is rougher than the surrogate, so the draws of a very small Sobol index may all lie
        above the surrogate's own. An output warp is folded into each draw, which spreads some of
        the uncertainty of large values to small ones. So use `interval` for single points.

        Args:
            key: A JAX random key.
            count: The number of draws.

        Returns:
            A stack of surrogates. Their predictions and statistics have a first axis of `count`.
        """
        basis = basis_record(self._surrogate.basis)
        nodes = None
        if basis.output_warp is not None and self._processes.warp is not None:
            dtype = self._processes.amplitudes.dtype
            nodes = to_device(prepare_folding(basis.domain, basis.terms, dtype))
        return _draw(self, as_key(key), nodes, as_count(count, "count"))

    def leave_one_out(self) -> LeaveOneOut:
        """Each sample as predicted from all others, with the variances and the warps held fixed.

        The gradients at a point stay in when its value is left out.

        Returns:
            An object with `mean` and `variance`, of shape (m, *out). Both are NaN for a sample that
            the fit left out.
        """
        return _leave_one_out(self)

    def _locate(self, x: Any) -> tuple[Array, Array, bool]:
        """Return the packed prediction at x, and the result of `as_reference`."""
        domain = self._surrogate.domain
        dtype = self._processes.amplitudes.dtype
        points, is_reference = as_reference(domain, x, "x", dtype, warns=False)
        if is_readable(points):
            _report_outside(domain, jax.device_get(points), is_reference)
        return predict_at(self._surrogate, points, is_reference), points, is_reference

    def _unpack(self, columns: Array, batch: tuple[int, ...]) -> PyTree:
        """Give real columns (n, columns) the outputs' dtype and structure, and n this shape."""
        values = from_columns(columns, self._surrogate.coefficients)
        return unpack_outputs(self._outputs, values.reshape(batch + values.shape[1:]))

    def _unpack_variances(self, columns: Array, batch: tuple[int, ...]) -> PyTree:
        """Do the same for variances, of which a complex output has the sum of two."""
        coefficients = self._surrogate.coefficients
        if jnp.iscomplexobj(coefficients):
            columns = columns[:, 0::2] + columns[:, 1::2]
        return unpack_outputs(self._outputs, columns.reshape(batch + coefficients.shape[1:]))

    def __repr__(self) -> str:
        return f"Posterior({self._surrogate.domain!r}, size={self._surrogate.size})"


def make_posterior(surrogate: Surrogate, samples: KeptSamples) -> Posterior:
    """Condition the prior of one surrogate on checked samples."""
    record = surrogate_record(surrogate)
    dtype = np.finfo(record.coefficients.dtype).dtype
    basis = basis_record(record.basis)
    if samples.noise is not None and samples is not record.samples:
        # In `fit_surrogate` a known noise replaces the learned one, whereas `fit` adds the two.
        basis = basis._replace(noise_fraction=to_device(np.zeros((), dtype)))
    processes = condition_outputs(basis, samples, dtype)
    known_noise = None
    if samples.noise is not None:
        known_noise = as_real(samples.noise.mean(axis=0), "noise")
    packed = make_surrogate(record._replace(outputs=None, samples=None))
    values = as_inexact(samples.values, "values")
    return Posterior(packed, processes, values, known_noise, record.outputs)


def surrogate_of(posterior: Posterior) -> Surrogate:
    """Return the surrogate on which a posterior is centred."""
    record = surrogate_record(posterior._surrogate)
    return make_surrogate(record._replace(outputs=posterior._outputs))


def checked_level(level: Scalar) -> Array:
    """Convert a level to an array, and raise if it is not a probability strictly inside (0, 1)."""
    array = as_real(level, "level")
    if array.ndim:
        raise ValueError(f"level must be one number, but has shape {array.shape}")
    if is_readable(array) and not 0 < jax.device_get(array) < 1:
        raise ValueError(
            f"level must be a probability strictly between 0 and 1, such as 0.9, but is {level}"
        )
    return array


def _checked_flag(noise: object) -> bool:
    if not isinstance(noise, bool | np.bool_):
        raise TypeError(f"noise must be True or False, and cannot be traced, but is {noise!r}")
    return bool(noise)


def _report_outside(domain: Domain, points: np.ndarray, is_reference: bool) -> None:
    """Warn of points outside the domain, where a clamped variance would promise too much."""
    chart = chart_of(domain)
    points = points.reshape(-1, domain.dim)
    is_outside = chart.is_outside(points if is_reference else chart.to_reference(points))
    if is_outside.any():
        label = input_labels(domain)[np.argmax(is_outside.any(axis=0))]
        warn(
            f"{is_outside.any(axis=1).sum()} of the points x are outside the domain, for example "
            f"in {label}. They are clamped to it, so their error may be far larger than the "
            "posterior says. Fit on a wider domain"
        )


def _join_columns(by_process: Array) -> Array:
    """Reshape (processes, n, columns) to (n, all columns)."""
    processes, count, columns = by_process.shape
    return by_process.swapaxes(0, 1).reshape(count, processes * columns)


def _joined_warp(processes: Process) -> OutputWarp | None:
    """Return the output warps of all columns."""
    return jax.tree.map(jnp.ravel, processes.warp)


def _rounding(posterior: Posterior) -> Array:
    """Return each column's rounding error, which is that of its largest coefficient."""
    columns = lax.stop_gradient(to_columns(posterior._surrogate.coefficients))
    return epsilon(columns.dtype) * jnp.abs(columns).max(axis=0)


def _predict(
    posterior: Posterior, centre: Array, points: Array, is_reference: bool, noise: bool
) -> Predictive:
    """Return the law of the values at points (..., d), where the surrogate predicts `centre`."""
    surrogate = posterior._surrogate
    # Without the barrier, XLA spends seconds folding gathers of constants.
    processes = lax.optimization_barrier(posterior._processes)
    chart = chart_of(surrogate.domain)
    points = points.reshape(-1, surrogate.domain.dim)
    points = points.astype(jnp.result_type(points, processes.amplitudes))
    reference = chart.clamp(points if is_reference else chart.to_reference(points))
    marginals = lax.map(lambda process: process.marginals(chart, reference, noise), processes)

    added = _rounding(posterior)
    if noise and posterior._known_noise is not None:
        parts = added.size // posterior._known_noise.size
        known = jnp.repeat(posterior._known_noise.ravel() / parts, parts)
        added = jnp.hypot(added, jnp.sqrt(known).astype(added.dtype))
    centre = to_columns(centre.reshape(len(points), *surrogate.coefficients.shape[1:]))
    warped = jax.tree.map(_join_columns, marginals)
    return Predictive(centre, warped, _joined_warp(processes), added)


@compiled("is_reference", "noise")
def _variance(
    posterior: Posterior, centre: Array, points: Array, is_reference: bool, noise: bool
) -> PyTree:
    variances = _predict(posterior, centre, points, is_reference, noise).variance()
    return posterior._unpack_variances(variances, points.shape[:-1])


@compiled("is_reference", "noise")
def _interval(
    posterior: Posterior,
    centre: Array,
    points: Array,
    level: Array,
    is_reference: bool,
    noise: bool,
) -> tuple[PyTree, PyTree]:
    lower, upper = _predict(posterior, centre, points, is_reference, noise).interval(level)
    batch = points.shape[:-1]
    return posterior._unpack(lower, batch), posterior._unpack(upper, batch)


def _predict_held_out(posterior: Posterior) -> Predictive:
    """Return the law of each sample given the others."""
    warped = jax.tree.map(_join_columns, posterior._processes.held_out)
    law = Predictive(warped.mean, warped, _joined_warp(posterior._processes), _rounding(posterior))
    return law._replace(centre=law.quantile(0))


@compiled()
def _leave_one_out(posterior: Posterior) -> LeaveOneOut:
    law = _predict_held_out(posterior)
    batch = law.centre.shape[:1]
    variances = posterior._unpack_variances(law.variance(), batch)
    return LeaveOneOut(posterior._unpack(law.centre, batch), variances)


@compiled()
def validate_samples(posterior: Posterior, level: Array) -> Validation:
    """Set each sample beside its prediction from the others, and that prediction's interval."""
    law = _predict_held_out(posterior)
    columns = (law.centre, *law.interval(level))
    like = posterior._surrogate.coefficients
    return Validation(posterior._values, *(from_columns(part, like) for part in columns))


@compiled("count")
def _draw(posterior: Posterior, key: Array, nodes: Folding | None, count: int) -> Surrogate:
    """Add deviations that are drawn from the processes to the surrogate's own coefficients."""
    processes, nodes = lax.optimization_barrier((posterior._processes, nodes))
    record = surrogate_record(surrogate_of(posterior))
    chart = chart_of(record.basis.domain)

    def draw_deviations(own: tuple[Process, Array]) -> Array:
        process, own_key = own
        mean, draws = process.draw(chart, own_key, count)
        if nodes is None or process.warp is None:
            return jnp.asarray(draws - mean)
        folded = _fold(nodes, process.warp, jnp.concatenate([mean[None], draws]))
        return jnp.where(process.warp.exists, folded[1:] - folded[0], draws - mean)

    keys = jax.random.split(key, len(processes.amplitudes))
    deviations = jax.vmap(_join_columns, in_axes=1)(lax.map(draw_deviations, (processes, keys)))
    deviations = jax.vmap(lambda columns: from_columns(columns, record.coefficients))(deviations)

    def displace(deviation: Array) -> Surrogate:
        return make_surrogate(record._replace(coefficients=record.coefficients + deviation))

    return jax.vmap(displace)(deviations)


def _fold(nodes: Folding, warp: OutputWarp, of_z: Array) -> Array:
    """Turn coefficients of z (count, terms, columns) into those of the values' interpolants."""
    numbers_per_draw = _WORKING_ARRAYS * len(nodes.interpolation.diagonal) * of_z.shape[2]
    fold_chunk = jax.vmap(lambda one: interpolate_unwarped(nodes, one, warp))
    return loops.map_chunks(fold_chunk, of_z, loops.CHUNK // numbers_per_draw, axis=0)
