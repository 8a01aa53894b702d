"""The compiled program behind `fit_surrogate`, with its batching over outputs and devices.

From the outside in:

    traced_fit     spreads the outputs over the devices that hold their values
    _fit_apart     maps over outputs that have their own variances, or that learn them
    _fit_together  fits outputs that share one set of variances, and so one factorisation
    _learn         learns the variances and any warps, under ``adapt=True``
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
from jaxlat._core.tracing.modes import cast_floats, compiled, default_float, to_device
from jaxlat._core.tracing.sharding import Layout, function_layout, per_device
from jaxlat._surrogate.basis.basis import OUTPUT_WARP_ROWS, BasisRecord, input_warp_on_device
from jaxlat._surrogate.basis.evaluation import IndexedTerms
from jaxlat._surrogate.basis.output_warp import OutputWarp
from jaxlat._surrogate.domain.chart import Chart, chart_of
from jaxlat._surrogate.domain.domains import Domain
from jaxlat._surrogate.learn.traced.learner import learn_prior
from jaxlat._surrogate.learn.traced.own_range import warp_own_range
from jaxlat._surrogate.model.samples import LEAST_SAMPLES
from jaxlat._surrogate.regression.error_estimate import apply_optimism
from jaxlat._surrogate.regression.linear import (
    LEAST_TOTAL_VARIANCE,
    LinearFit,
    System,
    default_noise,
)
from jaxlat._surrogate.regression.observations import (
    observations_at,
    right_sides,
    standardise,
    variance_unit,
)
from jaxlat._surrogate.regression.warped_fit import (
    Folding,
    fit_through_warp,
    judge_in_values,
    prepare_folding,
)

# Right sides have an axis of blocks and one of points before the outputs' axes.
_SAMPLE_AXES = 2


class Learning(NamedTuple):
    """What each output learns: its variances and noise, and with them perhaps its warps."""

    variances: bool = False
    warps: bool = False


class Hyperparameters(NamedTuple):
    """The arrays of a `BasisRecord`, which each output may have of its own.

    `output_warp` is folded into the coefficients, and `leaf_warp` is the output warp of `Warps`,
    which is not. The same record also holds something about each array, such as its sharding.
    """

    variances: PyTree
    noise_fraction: PyTree
    optimism: PyTree
    input_warp: PyTree = None
    output_warp: PyTree = None
    leaf_warp: PyTree = None


# How many axes each array has before the outputs' axes.
_LEADING_AXES = Hyperparameters(
    variances=1, noise_fraction=0, optimism=0, input_warp=2, output_warp=1, leaf_warp=1
)


class TracedFit(NamedTuple):
    """The fit of outputs of shape `out`.

    Attributes:
        coefficients: Of shape (terms, *out).
        errors: The error estimates, of shape `out`. They are infinite where the fit failed.
        sample_errors: The same at the samples, and not under the domain's law.
        spreads: The standard deviations of the values, of shape `out`.
        residual: The solver's relative residual. It is infinite if the fit failed.
        learned: The variances, the noise and the optimism if they were learned, with the input warp
            if that was.
        leaf_warp: The output warps (4, *out) that the coefficients are for, if warps are leaves.
        complete: Whether no sample was left out.
    """

    coefficients: PyTree
    errors: PyTree
    sample_errors: PyTree
    spreads: PyTree
    residual: PyTree
    learned: Hyperparameters | None
    leaf_warp: PyTree
    complete: Array | None = None


class _Common(NamedTuple):
    """What is the same for all outputs.

    Attributes:
        reference: The points in reference coordinates, of shape (m, d).
        indexed: The terms, without an input warp.
        noise: The variance of the noise, if the caller gave it: one number, or one for each point.
        nodes: The interpolation on the terms if an output warp is folded in, and else None.
    """

    reference: Array
    indexed: IndexedTerms
    noise: Array | None
    nodes: Folding | None


class _SolveInputs(NamedTuple):
    """All that a solve needs besides its right sides. `valid` says whether the prior is."""

    reference: Array
    present: Array
    indexed: IndexedTerms
    variances: Array
    noise: PyTree
    point_noise: Array | None
    valid: Array
    output_warp: Array | None
    leaf_warp: Array | None
    nodes: Folding | None


class _LearnInputs(NamedTuple):
    """The samples, and the variances and the input warp to start from."""

    reference: Array
    present: Array
    point_noise: Array | None
    columns: Array
    variances: Array
    input_warp: Array | None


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
    warp: bool = False,
) -> TracedFit:
    """Fit checked values (m, *out) and gradients (m, d, *out), at points (m, d)."""
    nodes = None
    if basis.output_warp is not None:
        nodes = to_device(prepare_folding(basis.domain, basis.terms, default_float()))
    common = _Common(reference, to_device(basis.terms.unwarped), noise, nodes)
    given = Hyperparameters(
        variances=basis.variances,
        noise_fraction=basis.noise_fraction,
        optimism=basis.optimism,
        input_warp=input_warp_on_device(basis),
        output_warp=basis.output_warp,
        leaf_warp=None if basis.warps is None else basis.warps.values,
    )
    layout = function_layout(values)
    return _fit(common, given, values, gradients, basis.domain, layout, Learning(adapt, warp))


@compiled("domain", "layout", "learning")
def _fit(
    common: _Common,
    given: Hyperparameters,
    values: Array,
    gradients: Array | None,
    domain: Domain,
    layout: Layout,
    learning: Learning,
) -> TracedFit:
    """Form the right sides, and fit each shard of the outputs on its device."""
    chart = chart_of(domain)
    apart = learning.variances or any(map(_has_output_axes, given, _LEADING_AXES))
    real_dtype = np.finfo(values.dtype).dtype
    # Under the caller's jit these are constants, which XLA would spend seconds folding.
    common, given = lax.optimization_barrier(cast_floats((common, given), real_dtype))
    if gradients is not None:
        gradients = gradients.astype(values.dtype)
    y = right_sides(chart, common.reference, values, gradients)
    present = jnp.isfinite(y)
    complete = present.all()
    if not apart:  # an observation that one output lacks is then left out for all
        present = present.all(axis=tuple(range(_SAMPLE_AXES, y.ndim)))

    def fit_shard(common: _Common, given: Hyperparameters, y: Array, present: Array) -> TracedFit:
        if apart:
            return _fit_apart(chart, learning, common, given, y, present)
        fit = _fit_together(chart, learning, common, given, y, present)
        return fit._replace(residual=jnp.broadcast_to(fit.residual, y.shape[_SAMPLE_AXES:]))

    in_specs, out_specs = _partition_specs(layout, given, apart, learning)
    fit = per_device(fit_shard, layout.mesh, in_specs, out_specs)(common, given, y, present)
    return fit._replace(residual=fit.residual.max(), complete=complete)


def _has_output_axes(array: Array | None, leading_axes: int) -> bool:
    return array is not None and array.ndim > leading_axes


def _partition_specs(
    layout: Layout, given: Hyperparameters, apart: bool, learning: Learning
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
    of_learned = None
    if learning.variances:
        of_input_warp = split(_LEADING_AXES.input_warp) if learning.warps else None
        of_learned = Hyperparameters(
            variances=split(1), noise_fraction=split(0), optimism=split(0), input_warp=of_input_warp
        )
    has_leaf_warp = learning.warps or given.leaf_warp is not None
    of_leaf_warp = split(_LEADING_AXES.leaf_warp) if has_leaf_warp else None
    of_results = TracedFit(
        coefficients=split(1),
        errors=split(0),
        sample_errors=split(0),
        spreads=split(0),
        residual=split(0),
        learned=of_learned,
        leaf_warp=of_leaf_warp,
    )
    return (replicated, of_given, split(_SAMPLE_AXES), of_present), of_results


def _fit_apart(
    chart: Chart,
    learning: Learning,
    common: _Common,
    given: Hyperparameters,
    y: Array,
    present: Array,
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

    fit_one = functools.partial(_fit_together, chart, learning, common)
    fits = jax.vmap(fit_one, in_axes=(Hyperparameters._make(axes), 0, 0), out_axes=-1)(
        Hyperparameters._make(arrays),
        outputs_first(y, _SAMPLE_AXES),
        outputs_first(present, _SAMPLE_AXES),
    )
    return jax.tree.map(lambda x: x.reshape(x.shape[:-1] + out), fits)


def _fit_together(
    chart: Chart,
    learning: Learning,
    common: _Common,
    given: Hyperparameters,
    y: Array,
    present: Array,
) -> TracedFit:
    """Fit right sides (blocks, m, *out) with one set of variances. `present` is (blocks, m)."""
    values = y[0]
    blocks, count, *out = y.shape
    columns = to_columns(y.reshape(-1, *out)).reshape(blocks, count, -1)
    present &= jnp.isfinite(common.reference).all(axis=1)
    noise: PyTree = common.noise
    valid = jnp.isfinite(given.variances).all() & (given.variances >= 0).all()
    point_noise = None
    if noise is not None:
        valid &= jnp.all(noise >= 0)
        point_noise = noise if noise.ndim else None
        noise = noise.mean()  # the row weights carry the differences between the points

    indexed = common.indexed
    learned = None
    if learning.variances:
        # A known noise is that of the values, and would not be that of warped values.
        warp_output = learning.warps and noise is None and not jnp.iscomplexobj(y)
        learn = functools.partial(_learn, chart, learning.warps, warp_output)
        samples = _LearnInputs(
            common.reference, present, point_noise, columns, given.variances, given.input_warp
        )
        learned = shared_call(learn, lax.stop_gradient(samples), indexed, at_once=1)
        given = _with_learned(given, learned.hyperparameters)
        indexed = indexed.part(learned.kept)
        if noise is not None:
            noise = noise * learned.noise_factor
    if noise is None:
        noise = default_noise(given.variances, given.noise_fraction, present.size)

    inputs = _SolveInputs(
        reference=common.reference,
        present=present,
        indexed=indexed.with_warp(given.input_warp),
        variances=given.variances,
        noise=noise,
        point_noise=point_noise,
        valid=valid,
        output_warp=given.output_warp,
        leaf_warp=None if jnp.iscomplexobj(y) else given.leaf_warp,
        nodes=common.nodes,
    )
    fit, leaf_warp = shared_call(functools.partial(_solve, chart), inputs, columns, at_once=1)

    coefficients = fit.coefficients
    found = None
    if learned is not None:
        size = len(common.indexed)
        coefficients = _scatter_rows(coefficients, learned.kept, size)
        variances = _scatter_rows(given.variances, learned.kept, size)
        found = learned.hyperparameters._replace(variances=variances, leaf_warp=None)
    if leaf_warp is not None:
        leaf_warp = leaf_warp.reshape(OUTPUT_WARP_ROWS, *out)
    elif given.leaf_warp is not None:
        leaf_warp = jnp.zeros((OUTPUT_WARP_ROWS, *out), columns.dtype)
    errors = jnp.asarray(apply_optimism(fit.errors, given.optimism))
    errors = inf_unless(jnp.isfinite(errors), errors)
    sample_errors = jnp.asarray(apply_optimism(fit.sample_errors, given.optimism))
    succeeded = jnp.isfinite(errors).all() & jnp.isfinite(fit.residual)
    return TracedFit(
        coefficients=from_columns(coefficients, values),
        errors=_norm_by_output(errors, values),
        sample_errors=_norm_by_output(sample_errors, values),
        spreads=_norm_by_output(fit.spreads, values),
        residual=jnp.where(succeeded, fit.residual, jnp.inf),
        learned=found,
        leaf_warp=leaf_warp,
    )


def _with_learned(given: Hyperparameters, learned: Hyperparameters) -> Hyperparameters:
    """Return the given arrays, with those that were learned in their place."""
    return Hyperparameters._make(
        old if new is None else new for old, new in zip(given, learned, strict=True)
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


def _solve(
    chart: Chart, copies: int, inputs: _SolveInputs, columns: Array
) -> tuple[LinearFit, Array | None]:
    """Fit real columns (blocks, m, columns). The results are NaN if the inputs are not valid.

    A leaf warp keeps its shape, and takes each column's range. Those warps are returned too.
    """
    present = inputs.present
    has_enough = present[0].sum() >= LEAST_SAMPLES
    is_outside = chart.is_outside(inputs.reference).any(axis=1) & present.any(axis=0)
    valid = inputs.valid & has_enough & ~is_outside.any()
    observations = observations_at(chart, inputs.reference, present, inputs.point_noise)
    # This spoils every result and derivative, without one more pass over a large batch.
    weights = nan_unless(valid, jnp.asarray(observations.weights))
    observations = observations._replace(weights=weights)
    system = System(
        observations, inputs.indexed, inputs.variances, inputs.noise, columns.shape[-1], copies
    )
    if inputs.leaf_warp is not None:
        given = OutputWarp.from_array(inputs.leaf_warp)
        warp, warped = warp_own_range(columns, present, given.skew, given.stretch, given.exists)
        fit = system.fit(warped.right_sides, keep_residuals=True)
        return judge_in_values(system, fit, warped.right_sides, warp), jnp.asarray(warp.to_array())
    if inputs.output_warp is None or inputs.nodes is None:
        return system.fit(columns), None
    warp = OutputWarp.from_array(inputs.output_warp)
    return fit_through_warp(system, inputs.indexed, inputs.nodes, warp, columns), None


def _learn(
    chart: Chart,
    warp_inputs: bool,
    warp_output: bool,
    _copies: int,
    inputs: _LearnInputs,
    indexed: IndexedTerms,
) -> _Learned:
    """Learn the prior of one output, and put it in the form in which a basis holds it."""
    observations = observations_at(chart, inputs.reference, inputs.present, inputs.point_noise)
    indexed = indexed.with_warp(inputs.input_warp)
    found = learn_prior(
        observations, indexed, inputs.variances, inputs.columns, warp_inputs, warp_output
    )

    _, spreads = standardise(observations, inputs.columns, together=True)
    spread = jnp.where(spreads > 0, spreads, 1)[0]
    total_variance = found.variances.at[0].set(0).sum()  # without the constant's
    noise_fraction = found.noise / jnp.maximum(total_variance, LEAST_TOTAL_VARIANCE)
    unit = jnp.asarray(variance_unit(spread))
    variances = unit * found.variances.at[0].set(1)
    hyperparameters = Hyperparameters(variances, noise_fraction, found.optimism)
    if warp_inputs:
        input_warp = found.input_warp
        if input_warp is None:
            input_warp = jnp.zeros((2, chart.domain.dim), unit.dtype)
        leaf_warp = jnp.zeros(OUTPUT_WARP_ROWS, unit.dtype)
        if found.output_shape is not None:  # `_solve` gives it the range of the values
            leaf_warp = jnp.concatenate([jnp.arange(2, dtype=unit.dtype), found.output_shape])
        hyperparameters = hyperparameters._replace(input_warp=input_warp, leaf_warp=leaf_warp)
    return _Learned(found.kept, hyperparameters, noise_factor=unit / spread / spread)
