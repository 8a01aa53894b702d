"""The compiled program behind `fit_surrogate`, with its batching over outputs and devices.

From the outside in:

    traced_fit     spreads the outputs over the devices that hold their values
    _fit_apart     maps over outputs that have their own variances, or that learn them
    _fit_together  fits outputs that share one set of variances, and so one factorisation
    _learn         learns the variances, under ``adapt=True``
    _solve         factorises and solves

The last two run through `shared_call`. Under `vmap`, it factorises once for members that differ
only in their values, and otherwise one member at a time, which bounds the memory.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec
from jaxtyping import PyTree

from jaxlat._core.numerics.columns import from_columns, to_columns
from jaxlat._core.tracing.batching import shared_call
from jaxlat._core.tracing.failure import inf_unless, nan_unless
from jaxlat._core.tracing.modes import compiled, default_float, to_device
from jaxlat._core.tracing.sharding import Layout, function_layout, per_device
from jaxlat._surrogate.basis.basis import BasisRecord, Terms
from jaxlat._surrogate.basis.evaluation import IndexedTerms
from jaxlat._surrogate.basis.interpolation import Interpolation, build_interpolation
from jaxlat._surrogate.basis.output_warp import OutputWarp
from jaxlat._surrogate.domain.chart import Chart, chart_of
from jaxlat._surrogate.domain.domains import Domain
from jaxlat._surrogate.learn.adapt import adapted
from jaxlat._surrogate.learn.features import Neighbours, neighbours_of
from jaxlat._surrogate.regression.error_estimate import apply_optimism
from jaxlat._surrogate.regression.linear import LinearFit, System, default_noise
from jaxlat._surrogate.regression.observations import (
    observations_at,
    right_sides,
    standardise,
    variance_unit,
)
from jaxlat._surrogate.regression.warped_fit import fit_through_warp

LEAST_SAMPLES = 2
# It keeps the noise's fraction finite where all variances vanish.
_LEAST_TOTAL_VARIANCE = 1e-20
# Right sides have an axis of blocks and one of points before the outputs' axes.
_SAMPLE_AXES = 2


class Hyperparameters(NamedTuple):
    """The arrays of a `BasisRecord`, which each output may have of its own.

    The same record also holds something about each of those arrays, such as its sharding.
    """

    variances: PyTree
    noise_fraction: PyTree
    optimism: PyTree
    output_warp: PyTree = None


# How many axes each array has before the outputs' axes.
_LEADING_AXES = Hyperparameters(variances=1, noise_fraction=0, optimism=0, output_warp=1)


class TracedFit(NamedTuple):
    """The fit of outputs of shape `out`.

    Attributes:
        coefficients: Of shape (terms, *out).
        errors: The error estimates, of shape `out`. They are infinite where the fit failed.
        spreads: The standard deviations of the values, of shape `out`.
        residual: The solver's relative residual. It is infinite if the fit failed.
        learned: The hyperparameters, if they were learned.
        complete: Whether no sample was left out.
    """

    coefficients: PyTree
    errors: PyTree
    spreads: PyTree
    residual: PyTree
    learned: Hyperparameters | None
    complete: Array | None = None


class _Common(NamedTuple):
    """What is the same for all outputs.

    Attributes:
        reference: The points in reference coordinates, of shape (m, d).
        indexed: The terms.
        neighbours: The terms' neighbours if the variances are to be learned, and else None.
        noise: The variance of the noise, if the caller gave it.
        nodes: The interpolation on the terms if there is an output warp, and else None.
    """

    reference: Array
    indexed: IndexedTerms
    neighbours: Neighbours | None
    noise: Array | None
    nodes: Interpolation | None


class _SolveInputs(NamedTuple):
    """All that a solve needs besides its right sides. `valid` says whether the prior is."""

    reference: Array
    present: Array
    indexed: IndexedTerms
    variances: Array
    noise: PyTree
    valid: Array
    output_warp: Array | None
    nodes: Interpolation | None


class _LearnInputs(NamedTuple):
    """The samples, the variances to start from, and the noise if it is known."""

    reference: Array
    present: Array
    columns: Array
    variances: Array
    noise: Array | None


class _Learned(NamedTuple):
    """The indices of the kept terms, and their hyperparameters.

    `noise_factor` takes a noise from the units of the values to those of these variances.
    """

    kept: Array
    hyperparameters: Hyperparameters
    noise_factor: Array


def traced_fit(
    reference: Array,
    basis: BasisRecord,
    values: Array,
    gradients: Array | None = None,
    noise: Array | None = None,
    adapt: bool = False,
) -> TracedFit:
    """Fit checked values (m, *out) and gradients (m, d, *out), at points (m, d)."""
    neighbours = to_device(_neighbours(basis.terms)) if adapt else None
    nodes = None
    if basis.output_warp is not None:
        nodes = to_device(_nodes(basis.domain, basis.terms, default_float()))
    common = _Common(reference, to_device(basis.terms.indexed), neighbours, noise, nodes)
    given = Hyperparameters(
        basis.variances, basis.noise_fraction, basis.optimism, basis.output_warp
    )
    return _fit(common, given, values, gradients, basis.domain, function_layout(values))


@functools.lru_cache(maxsize=4)
def _neighbours(terms: Terms) -> Neighbours:
    return neighbours_of(terms.value)


@functools.lru_cache(maxsize=4)
def _nodes(domain: Domain, terms: Terms, dtype: np.dtype) -> Interpolation:
    return _cast_floats(build_interpolation(chart_of(domain), terms.value), dtype)


def _cast_floats(tree: PyTree, dtype: np.dtype) -> PyTree:
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, tree)


@compiled("domain", "layout")
def _fit(
    common: _Common,
    given: Hyperparameters,
    values: Array,
    gradients: Array | None,
    domain: Domain,
    layout: Layout,
) -> TracedFit:
    chart = chart_of(domain)
    learns = common.neighbours is not None
    apart = learns or given.variances.ndim > _LEADING_AXES.variances
    real_dtype = np.finfo(values.dtype).dtype
    # Under the caller's jit these are constants, which XLA would spend seconds folding.
    common, given = lax.optimization_barrier(_cast_floats((common, given), real_dtype))
    if gradients is not None:
        gradients = gradients.astype(values.dtype)
    y = right_sides(chart, common.reference, values, gradients)
    present = jnp.isfinite(y)
    complete = present.all()
    if not apart:  # an observation that one output lacks is then left out for all
        present = present.all(axis=tuple(range(_SAMPLE_AXES, y.ndim)))

    def fit_shard(common: _Common, given: Hyperparameters, y: Array, present: Array) -> TracedFit:
        if apart:
            return _fit_apart(chart, common, given, y, present)
        fit = _fit_together(chart, common, given, y, present)
        return fit._replace(residual=jnp.broadcast_to(fit.residual, y.shape[_SAMPLE_AXES:]))

    in_specs, out_specs = _partition_specs(layout, given, apart, learns)
    fit = per_device(fit_shard, layout.mesh, in_specs, out_specs)(common, given, y, present)
    return fit._replace(residual=fit.residual.max(), complete=complete)


def _has_output_axes(array: Array | None, leading_axes: int) -> bool:
    return array is not None and array.ndim > leading_axes


def _partition_specs(
    layout: Layout, given: Hyperparameters, apart: bool, learns: bool
) -> tuple[PyTree, PyTree]:
    """Return the shardings of a shard's arguments and results. Only outputs' axes are split."""
    replicated = PartitionSpec()

    def split(leading_axes: int) -> PartitionSpec:
        whole = (None,) * leading_axes
        return PartitionSpec(*whole, *layout.axes)

    of_given = Hyperparameters._make(
        split(leading) if _has_output_axes(array, leading) else replicated
        for array, leading in zip(given, _LEADING_AXES, strict=True)
    )
    of_present = split(_SAMPLE_AXES) if apart else replicated
    of_learned = Hyperparameters(split(1), split(0), split(0)) if learns else None
    of_results = TracedFit(split(1), split(0), split(0), split(0), of_learned)
    return (replicated, of_given, split(_SAMPLE_AXES), of_present), of_results


def _fit_apart(
    chart: Chart, common: _Common, given: Hyperparameters, y: Array, present: Array
) -> TracedFit:
    """Fit each output of y (blocks, m, *out) alone, with its own variances and missing samples."""
    out = y.shape[_SAMPLE_AXES:]

    def outputs_first(array: Array, leading_axes: int) -> Array:
        flat = array.reshape(*array.shape[:leading_axes], -1)
        return jnp.moveaxis(flat, -1, 0)

    arrays: list[Array | None] = []
    axes: list[int | None] = []
    for array, leading in zip(given, _LEADING_AXES, strict=True):
        is_mapped = _has_output_axes(array, leading)
        arrays.append(outputs_first(array, leading) if is_mapped else array)
        axes.append(0 if is_mapped else None)

    fit_one = functools.partial(_fit_together, chart, common)
    fits = jax.vmap(fit_one, in_axes=(Hyperparameters._make(axes), 0, 0), out_axes=-1)(
        Hyperparameters._make(arrays),
        outputs_first(y, _SAMPLE_AXES),
        outputs_first(present, _SAMPLE_AXES),
    )
    return jax.tree.map(lambda x: x.reshape(x.shape[:-1] + out), fits)


def _fit_together(
    chart: Chart, common: _Common, given: Hyperparameters, y: Array, present: Array
) -> TracedFit:
    """Fit right sides (blocks, m, *out) with one set of variances. `present` is (blocks, m)."""
    values = y[0]
    blocks, count, *out = y.shape
    columns = to_columns(y.reshape(-1, *out)).reshape(blocks, count, -1)
    present &= jnp.isfinite(common.reference).all(axis=1)
    noise: PyTree = common.noise
    valid = jnp.isfinite(given.variances).all() & (given.variances >= 0).all()
    if noise is not None:
        valid &= noise >= 0

    indexed = common.indexed
    learned = None
    if common.neighbours is not None:
        samples = _LearnInputs(common.reference, present, columns, given.variances, noise)
        tables = (common.indexed, common.neighbours)
        learn = functools.partial(_learn, chart)
        learned = shared_call(learn, lax.stop_gradient(samples), tables, at_once=1)
        given = learned.hyperparameters
        indexed = indexed.part(learned.kept)
        if noise is not None:
            noise = noise * learned.noise_factor
    if noise is None:
        noise = default_noise(given.variances, given.noise_fraction, present.size)

    inputs = _SolveInputs(
        reference=common.reference,
        present=present,
        indexed=indexed,
        variances=given.variances,
        noise=noise,
        valid=valid,
        output_warp=given.output_warp,
        nodes=common.nodes,
    )
    fit = shared_call(functools.partial(_solve, chart), inputs, columns, at_once=1)

    coefficients = fit.coefficients
    if learned is not None:
        size = len(common.indexed)
        coefficients = _scatter_rows(coefficients, learned.kept, size)
        given = given._replace(variances=_scatter_rows(given.variances, learned.kept, size))
    errors = jnp.asarray(apply_optimism(fit.errors, given.optimism))
    errors = inf_unless(jnp.isfinite(fit.errors), errors)
    succeeded = jnp.isfinite(errors).all() & jnp.isfinite(fit.residual)
    return TracedFit(
        coefficients=from_columns(coefficients, values),
        errors=_norm_by_output(errors, values),
        spreads=_norm_by_output(fit.spreads, values),
        residual=jnp.where(succeeded, fit.residual, jnp.inf),
        learned=None if learned is None else given,
    )


def _scatter_rows(rows: Array, indices: Array, size: int) -> Array:
    """Return `size` rows of zeros, with these rows at these indices."""
    return jnp.zeros((size, *rows.shape[1:]), rows.dtype).at[indices].set(rows)


def _norm_by_output(by_column: Array, values: Array) -> Array:
    """Give a figure of each column the outputs' shape. A complex output joins its two columns."""
    out = values.shape[1:]
    if not jnp.iscomplexobj(values):
        return by_column.reshape(out)
    real, imaginary = by_column.reshape(-1, 2).T
    return jnp.hypot(real, imaginary).reshape(out)


def _solve(chart: Chart, copies: int, inputs: _SolveInputs, columns: Array) -> LinearFit:
    """Fit real columns (blocks, m, columns). The results are NaN if the inputs are not valid."""
    present = inputs.present
    has_enough = present[0].sum() >= LEAST_SAMPLES
    is_outside = chart.is_outside(inputs.reference).any(axis=1) & present.any(axis=0)
    valid = inputs.valid & has_enough & ~is_outside.any()
    observations = observations_at(chart, inputs.reference, present)
    # This spoils every result and derivative, without one more pass over a large batch.
    weights = nan_unless(valid, jnp.asarray(observations.weights))
    observations = observations._replace(weights=weights)
    system = System(
        observations, inputs.indexed, inputs.variances, inputs.noise, columns.shape[-1], copies
    )
    if inputs.output_warp is None or inputs.nodes is None:
        return system.fit(columns)
    warp = OutputWarp.from_array(inputs.output_warp)
    return fit_through_warp(system, inputs.indexed, inputs.nodes, warp, columns)


def _learn(
    chart: Chart, _: int, inputs: _LearnInputs, tables: tuple[IndexedTerms, Neighbours]
) -> _Learned:
    """Learn the variances of one output from its standardised values."""
    indexed, neighbours = tables
    observations = observations_at(chart, inputs.reference, inputs.present)
    y, spreads = standardise(observations, inputs.columns, together=True)
    spread = jnp.where(spreads > 0, spreads, 1)[0]
    noise = None if inputs.noise is None else inputs.noise / spread / spread
    found = adapted(observations, indexed, neighbours, inputs.variances, noise, jnp.asarray(y))

    total_variance = found.variances.at[0].set(0).sum()  # without the constant's
    noise_fraction = found.noise / jnp.maximum(total_variance, _LEAST_TOTAL_VARIANCE)
    unit = jnp.asarray(variance_unit(spread))
    variances = unit * found.variances.at[0].set(1)
    hyperparameters = Hyperparameters(variances, noise_fraction, found.optimism)
    return _Learned(found.kept, hyperparameters, noise_factor=unit / spread / spread)
