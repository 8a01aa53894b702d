"""From the groups of outputs that the host has fitted to one `Surrogate` in the default dtype."""

import numpy as np
from jax import Array

from jaxlat._core.numerics.hashing import Index
from jaxlat._core.tracing.modes import default_float, to_device
from jaxlat._surrogate.basis.basis import OUTPUT_WARP_ROWS, BasisRecord, Terms, make_basis
from jaxlat._surrogate.basis.terms import keys_of, union
from jaxlat._surrogate.domain.domains import Domain
from jaxlat._surrogate.learn.outputs import Group
from jaxlat._surrogate.model.kept_samples import KeptSamples
from jaxlat._surrogate.model.samples import Samples
from jaxlat._surrogate.model.surrogate import Surrogate, SurrogateRecord, make_surrogate
from jaxlat._surrogate.regression.error_estimate import add_storage_error
from jaxlat._surrogate.regression.linear import LEAST_TOTAL_VARIANCE
from jaxlat._surrogate.regression.observations import variance_unit

# Some noise must be left beside a known one, since zero means that none was learned.
_LEAST_FURTHER = 1e-3


def assemble_surrogate(
    domain: Domain, groups: list[Group], samples: Samples, kept: KeptSamples
) -> Surrogate:
    """Return the surrogate on the terms of all groups. Each output is zero on others' terms."""
    terms = union(*[group.kernel.terms for group in groups])
    out = samples.values.shape[1:]
    coefficients = np.zeros((len(terms), int(np.prod(out))), samples.values.dtype)
    index = Index(keys_of(terms))
    rows = [index.find(keys_of(group.kernel.terms)) for group in groups]
    for group, own_rows in zip(groups, rows, strict=True):
        joined_parts = np.ascontiguousarray(group.coefficients).view(coefficients.dtype)
        coefficients[np.ix_(own_rows, group.members)] = joined_parts.squeeze(axis=-1)
    errors = in_output_order(groups, [group.errors for group in groups])
    _require_representable(coefficients, errors, samples)

    errors = np.asarray(add_storage_error(errors, coefficients, default_float()))
    known_noise = 0.0 if kept.noise is None else float(kept.noise.mean())
    record = SurrogateRecord(
        coefficients=_store(coefficients, out),
        basis=make_basis(_assemble_basis(domain, terms, rows, groups, out, known_noise)),
        error=_store(errors, out),
        residual=_store(np.array([max(group.residual for group in groups)]), ()),
        outputs=samples.outputs,
        samples=kept,
    )
    return make_surrogate(record)


def in_output_order(groups: list[Group], figures: list[np.ndarray]) -> np.ndarray:
    """Join one vector of each group, with an entry for each member, in the order of the outputs."""
    members = np.concatenate([group.members for group in groups])
    return np.concatenate(figures)[np.argsort(members)]


def _assemble_basis(
    domain: Domain,
    terms: np.ndarray,
    rows: list[np.ndarray],
    groups: list[Group],
    out: tuple[int, ...],
    known_noise: float,
) -> BasisRecord:
    """Return the basis: with one prior if there is one group, and else with one for each output.

    Its noise is what the kernels have beyond the known noise, which the samples keep.
    """
    if len(groups) == 1:
        (group,) = groups
        groups = [
            group._replace(members=np.zeros(1, int), spreads=group.spreads.mean(keepdims=True))
        ]
        out = ()
    count = int(np.prod(out))
    variances = np.zeros((len(terms), count))
    noise_fraction = np.zeros(count)
    optimism = np.zeros(count)
    output_warp = np.zeros((OUTPUT_WARP_ROWS, count))
    for group, own_rows in zip(groups, rows, strict=True):
        kernel = group.kernel
        members = group.members
        units = variance_unit(group.spreads, default_float())
        variances[np.ix_(own_rows, members)] = np.outer(kernel.variances, units)
        total_variance = max(kernel.variances[1:].sum(), LEAST_TOTAL_VARIANCE)
        further_noise = np.maximum(
            kernel.noise - known_noise / units, _LEAST_FURTHER * kernel.noise
        )
        noise_fraction[members] = further_noise / total_variance
        optimism[members] = kernel.optimism
        if kernel.output_warp is not None:
            output_warp[:, members] = kernel.output_warp[:, None]

    all_nodes = [group.kernel.node_terms for group in groups if group.kernel.node_terms is not None]
    node_terms = union(*all_nodes) if all_nodes else None
    is_sparse = all(group.kernel.method == "sparse" for group in groups)
    return BasisRecord(
        domain=domain,
        terms=Terms(terms, _join_input_warps(groups, out), node_terms),
        variances=_store(variances, out),
        noise_fraction=_store(noise_fraction, out),
        optimism=_store(optimism, out),
        output_warp=_store(output_warp, out) if output_warp.any() else None,
        method="sparse" if is_sparse else "kernel",
    )


def _join_input_warps(groups: list[Group], out: tuple[int, ...]) -> np.ndarray | None:
    """Return None, the input warp (2, d) that all groups have, or each output's (2, d, *out)."""
    kernels = [group.kernel for group in groups if len(group.kernel.terms) > 1]  # not constants
    warps = [kernel.input_warp for kernel in kernels if kernel.input_warp is not None]
    if not warps:
        return None
    if len(warps) == len(kernels) and all(np.array_equal(warp, warps[0]) for warp in warps):
        return warps[0]
    by_output = np.zeros((*warps[0].shape, int(np.prod(out))))
    for group in groups:
        if group.kernel.input_warp is not None:
            by_output[..., group.members] = group.kernel.input_warp[..., None]
    return by_output.reshape(*warps[0].shape, *out)


def _store(array: np.ndarray, out: tuple[int, ...]) -> Array:
    """Give the last axis the outputs' shape, and put the array on the device."""
    dtype = default_float()
    if np.iscomplexobj(array):
        dtype = np.result_type(dtype, np.complex64)
    return to_device(array.reshape(array.shape[:-1] + out).astype(dtype))


def _require_representable(coefficients: np.ndarray, errors: np.ndarray, samples: Samples) -> None:
    """Raise a ValueError if the fit has failed, or if the default dtype cannot hold it."""
    if not (np.isfinite(coefficients).all() and np.isfinite(errors).all()):
        raise ValueError("the fit failed, most likely as the values overflow float64: scale them")
    limits = np.finfo(default_float())
    sizes = np.abs(coefficients).max(axis=0)
    overflows = sizes > limits.max / len(coefficients)
    underflows = (sizes > 0) & (sizes < limits.tiny / limits.eps)
    wrong = np.flatnonzero(overflows | underflows)
    if len(wrong):
        mend = ", or enable x64" if limits.bits == 32 else ""
        raise ValueError(
            f"the values of {samples.name(int(wrong[0]))} are outside the range of {limits.dtype}: "
            f"scale them{mend}"
        )
