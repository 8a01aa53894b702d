"""From a basis and samples to the Gaussian processes of all outputs.

Outputs that share a prior are the columns of one `Process`. Otherwise each output has a process of
its own, with two columns if it is complex. Either way the processes are stacked on a first axis,
and their columns, one process after another, are those of `to_columns`.
"""

import functools
import math

import jax
import numpy as np
from jax import lax

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics.columns import along_rows
from jaxlat._core.tracing.modes import compiled, is_readable, to_device, to_host
from jaxlat._surrogate.basis.basis import BasisRecord, input_warp_of, output_warp_of
from jaxlat._surrogate.basis.evaluation import IndexedTerms
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.domain.domains import Domain
from jaxlat._surrogate.model.kept_samples import KeptSamples
from jaxlat._surrogate.regression.conjugate_gradients import can_factorise
from jaxlat._surrogate.regression.observations import right_sides
from jaxlat._surrogate.regression.process import Prior, Process, condition_process

# How many axes each field of a `Prior` has before the outputs' axes.
_LEADING_AXES = (1, 0, 0, 2, 1)


def condition_outputs(basis: BasisRecord, samples: KeptSamples, dtype: np.dtype) -> Process:
    """Return the stacked processes of all outputs, on the device and in this real dtype.

    Where it can, it works on the host. That needs no compilation, and has float64 as `fit` does.
    """
    output_warp = None if samples.values.dtype.kind == "c" else output_warp_of(basis)
    prior = Prior(
        basis.variances, basis.noise_fraction, basis.optimism, input_warp_of(basis), output_warp
    )
    indexed = basis.terms.unwarped
    blocks = 1 if samples.gradients is None else 1 + basis.domain.dim
    observation_count = blocks * len(samples.values)
    if not (is_readable((prior, samples)) and can_factorise(len(indexed), observation_count)):
        arguments = jax.tree.map(functools.partial(_place, dtype), (indexed, prior, samples))
        return _condition_compiled(basis.domain, *arguments)
    processes = _condition(
        basis.domain, indexed, to_host(prior), _without_repeats(to_host(samples))
    )
    if not np.isfinite(processes.amplitudes).all():
        raise ValueError(
            "the posterior could not be computed: the basis has variances that are not finite, or "
            "the values overflow"
        )
    return jax.tree.map(functools.partial(_place, dtype), processes)


def _without_repeats(samples: KeptSamples) -> KeptSamples:
    """Put NaN for values that repeat an earlier row. They would pass for perfect predictions."""
    count = len(samples.values)
    rows = np.hstack([samples.reference, samples.values.reshape(count, -1)])
    _, firsts = np.unique(rows, axis=0, return_index=True)
    is_repeat = np.isin(np.arange(count), firsts, invert=True) & np.isfinite(rows).all(axis=1)

    def blank(array: AnyArray) -> AnyArray:
        return np.where(along_rows(is_repeat, array), np.nan, array)

    values, gradients = jax.tree.map(blank, (samples.values, samples.gradients))
    return samples._replace(values=values, gradients=gradients)


def _place(dtype: np.dtype, array: AnyArray) -> AnyArray:
    """Put an array on the device, and give it the precision of `dtype` unless it holds integers."""
    if array.dtype.kind == "f":
        array = array.astype(dtype)
    elif array.dtype.kind == "c":
        array = array.astype(np.result_type(dtype, np.complex64))
    return array if isinstance(array, jax.Array) else to_device(array)


def _condition(
    domain: Domain, indexed: IndexedTerms, prior: Prior, samples: KeptSamples
) -> Process:
    """Condition each output's prior on its samples, on the host or in JAX."""
    xp = backend.namespace(prior, samples)
    chart = chart_of(domain)
    with np.errstate(invalid="ignore"):
        y = right_sides(chart, samples.reference, samples.values, samples.gradients)
    blocks, count, *out = y.shape
    is_own = [
        array is not None and array.ndim > axes
        for array, axes in zip(prior, _LEADING_AXES, strict=True)
    ]
    noise = samples.noise
    members = math.prod(out) if any(is_own) or noise is not None else 1

    def members_first(array: AnyArray | None, leading_axes: int) -> AnyArray | None:
        if array is None:
            return None
        flat = array.reshape(*array.shape[:leading_axes], -1)
        return xp.broadcast_to(xp.moveaxis(flat, -1, 0), (members, *flat.shape[:-1]))

    if y.dtype.kind == "c":
        y = xp.stack([y.real, y.imag], axis=-1)
        noise = None if noise is None else noise / 2  # each part has half of it
    columns = xp.moveaxis(y.reshape(blocks, count, members, -1), 2, 0)
    priors = jax.tree.map(
        members_first, tuple(prior), _LEADING_AXES, is_leaf=lambda array: array is None
    )
    arguments = (Prior(*priors), columns, members_first(noise, 1))

    def condition_member(own: tuple[Prior, AnyArray, AnyArray | None]) -> Process:
        return condition_process(chart, indexed, samples.reference, *own)

    if xp is not np:
        return lax.map(condition_member, arguments)
    each = [condition_member(jax.tree.map(lambda a, i=i: a[i], arguments)) for i in range(members)]
    return jax.tree.map(lambda *arrays: np.stack(arrays), *each)


_condition_compiled = compiled("domain")(_condition)
