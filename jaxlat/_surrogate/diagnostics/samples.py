"""The values and gradients that a caller hands to a fit, as one array of each."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxlat._core.arguments.checks import warn
from jaxlat._core.backend import AnyArray
from jaxlat._surrogate.model.outputs import Outputs, guide_from, labels_of, leaves_of, output_name


class Samples(NamedTuple):
    """`values` has shape (m, *out) and `gradients` (m, d, *out). `outputs` undoes the packing."""

    values: AnyArray
    gradients: AnyArray | None
    outputs: Outputs | None

    def name(self, index: int) -> str:
        return output_name(self.outputs, self.values.shape[1:], index)


def samples_of(
    values: PyTree,
    gradients: PyTree,
    count: int,
    dim: int,
    convert: Callable[[object, str], AnyArray],
) -> Samples:
    leaves, structure = leaves_of(values, count)
    labels = labels_of(structure)
    arrays = [convert(leaf, f"values{label}") for label, leaf in zip(labels, leaves, strict=True)]
    outputs = None
    if structure is not None:
        shapes, kinds = zip(*((x.shape[1:], x.dtype.kind == "c") for x in arrays), strict=True)
        outputs = Outputs(structure, shapes, kinds)
    for label, array in zip(labels, arrays, strict=True):
        if array.ndim == 0 or len(array) != count or array.size == 0:
            raise ValueError(
                f"values{label} must have shape ({count}, ...), with one row for each point, but "
                f"has shape {array.shape}. Put NaN where a run failed"
            )
    slopes = None
    if gradients is not None:
        leaves, other = leaves_of(gradients, count, guide_from(labels))
        if other != structure:
            raise ValueError(
                "gradients must have the same structure as values, with an array (m, d, ...) for "
                f"each, but has {labels_of(other)} where values has {labels}"
            )
        slopes = [convert(leaf, "gradients") for leaf in leaves]
        for label, array, slope in zip(labels, arrays, slopes, strict=True):
            if slope.shape != (count, dim, *array.shape[1:]):
                raise ValueError(
                    f"gradients{label} must have shape {(count, dim, *array.shape[1:])}, that is "
                    f"(points, d, *outputs), but has shape {slope.shape}"
                )
            if slope.dtype.kind == "c" and array.dtype.kind != "c":
                raise TypeError(f"gradients{label} is complex, but the values are real")
    if outputs is None:
        return Samples(arrays[0], slopes and slopes[0], None)
    return Samples(outputs.packed(arrays), slopes and outputs.packed(slopes, 2), outputs)


def report_missing(samples: Samples, least: int, together: bool) -> None:
    """Warn of NaN and infinite samples, or raise if too few are left.

    Outputs that are fitted `together` all lose a point at which one of them is missing.
    """
    values, gradients = jax.device_get(samples[:2])
    count = len(values)
    finite = np.isfinite(values).reshape(count, -1)
    rows, left = np.count_nonzero(finite.all(axis=1)), finite.sum(axis=0)
    if left.min() < least <= left.max():
        state = "everywhere" if left.min() == 0 else f"at all but {left.min()} points"
        raise ValueError(
            f"{samples.name(int(left.argmin()))} is missing, NaN or infinite {state}. "
            "Leave it out, or check how it is computed"
        )
    lost = f"{count - rows} of {count} samples are missing, NaN or infinite"
    if (rows if together else left.min()) < least:
        mend = (
            "fit the outputs apart" if left.min() >= least else "check the function on its domain"
        )
        raise ValueError(f"{lost}, which leaves too few to fit: {mend}")
    if rows < count:
        warn(f"{lost}, and are left out")
    if gradients is not None:
        known = (
            np.isfinite(gradients).reshape(*gradients.shape[:2], -1).all(axis=2)[finite.all(axis=1)]
        )
        if not known.all():
            warn(
                f"{np.count_nonzero(~known)} of {known.size} derivatives are missing, NaN or "
                "infinite, and are left out"
            )


def report_meaningless(
    samples: Samples, weights: np.ndarray, ratios: np.ndarray, further: str = ""
) -> None:
    """Warn of outputs whose error, over their spread, shows that the fit explains next to nothing.

    `further` is one more likely cause. The thresholds are from experiment: they mostly pass noise
    as large as the signal.
    """
    suspects = np.flatnonzero(ratios > 1e-3)
    if not len(suspects):
        return
    values = np.asarray(jax.device_get(samples.values)).reshape(len(weights), -1)[:, suspects]
    ratios, known = ratios[suspects], np.isfinite(values) & (weights[:, None] > 0)
    values, masses = np.where(known, values, 0), np.where(known, weights[:, None], 0)
    means = np.einsum("ij,ij,ij->j", values, masses, masses) / np.einsum("ij,ij->j", masses, masses)
    sizes = np.abs(values - means) * masses
    sizes /= np.maximum(sizes.max(axis=0), np.finfo(np.float64).tiny)
    # The largest value's share of the variance, which is (m - 1) / m at most.
    share = (1 + 1 / (known.sum(axis=0) - 1)) / np.maximum(np.einsum("ij,ij->j", sizes, sizes), 1)
    # It may account for the error, or leave the error above the spread of all the other values.
    wild = (share > np.maximum(ratios.clip(max=1) ** 2 / 3, min(0.7, 24 / len(values)))) & (
        ratios**2 > np.minimum(1 - share, 0.16)
    )
    # From few samples, chance alone can seem to explain a good part.
    poor = wild | (ratios > np.clip(1 - 1.8 / np.sqrt(len(values)), 0.55, 0.82))
    if not poor.any():
        return
    worst = int(np.argmax(wild if wild.any() else poor))
    others = f" (and of {poor.sum() - 1} more)" if poor.sum() > 1 else ""
    row = int(sizes[:, worst].argmax())
    if samples.gradients is not None:
        further = f"the gradients are wrong; {further}"
    cause = (
        f"The value {values[row, worst]:.6g} in row {row} is a likely outlier: if that run failed, "
        "put NaN there"
        if wild[worst]
        else "Likely causes: the values are in another order than the points, or belong to a plan "
        f"with another key; some are outliers; {further}or the function is too noisy or too rough "
        "for so few samples"
    )
    warn(
        f"the fit of {samples.name(int(suspects[worst]))}{others} explains little: its error is "
        f"{ratios[worst]:.2g} times the spread of the values, so its statistics mean little. "
        f"{cause}"
    )


def report_narrowed(original: Samples, constant: np.ndarray, dtype: np.dtype) -> None:
    """Warn of outputs that are `constant` up to rounding in `dtype`, but came with more digits."""
    values = np.ma.masked_invalid(original.values.reshape(len(original.values), -1)[:, constant])
    with np.errstate(over="ignore"):
        wide = (values != values.astype(np.result_type(dtype, np.complex64))).any(axis=0)
    spreads = np.abs(values.anom(axis=0)).max(axis=0)
    lost = np.ma.filled(wide & (spreads > 1e-12 * np.abs(values).max(axis=0)), False)
    if lost.any():
        warn(
            f"{original.name(int(np.flatnonzero(constant)[lost.argmax()]))} varies too little for "
            f"{dtype}, and is fitted as a constant: subtract its mean, scale it, or enable x64"
        )
