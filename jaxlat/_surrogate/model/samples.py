"""The values and gradients that a caller hands to a fit, checked and packed as one array each."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import PyTree

from jaxlat._core.backend import AnyArray
from jaxlat._surrogate.model.outputs import Outputs, guide_from, labels_of, leaves_of, output_name

# It turns one leaf into an array, and gets the leaf's name for its error messages.
Convert = Callable[[Any, str], AnyArray]


class Samples(NamedTuple):
    """What was observed at m points.

    Attributes:
        values: Of shape (m, *out).
        gradients: Of shape (m, d, *out), or None.
        outputs: How to unpack `out`, which is then one axis, or None if the caller gave one array.
    """

    values: AnyArray
    gradients: AnyArray | None
    outputs: Outputs | None

    def name(self, index: int) -> str:
        """Return the words by which a message refers to one entry of the flattened outputs."""
        return output_name(self.outputs, self.values.shape[1:], index)


def pack_samples(
    values: PyTree, gradients: PyTree, count: int, dim: int, convert: Convert
) -> Samples:
    """Check a caller's values and gradients at `count` points in `dim` dimensions, and pack them.

    The values are an array or a pytree of arrays. The gradients are None, or have their structure.
    """
    leaves, structure = leaves_of(values, count)
    labels = labels_of(structure)
    arrays = [convert(leaf, f"values{label}") for label, leaf in zip(labels, leaves, strict=True)]
    for label, array in zip(labels, arrays, strict=True):
        if array.ndim == 0 or len(array) != count or array.size == 0:
            raise ValueError(
                f"values{label} must have shape ({count}, ...), with one row for each point, but "
                f"has shape {array.shape}. Put NaN where a run failed"
            )
    gradient_arrays = None
    if gradients is not None:
        gradient_arrays = _read_gradients(gradients, arrays, structure, dim, convert)

    if structure is None:
        only_gradient = None if gradient_arrays is None else gradient_arrays[0]
        return Samples(arrays[0], only_gradient, None)
    outputs = Outputs(
        structure=structure,
        shapes=tuple(array.shape[1:] for array in arrays),
        complex=tuple(array.dtype.kind == "c" for array in arrays),
    )
    packed_values = outputs.packed(arrays)
    if gradient_arrays is None:
        return Samples(packed_values, None, outputs)
    return Samples(packed_values, outputs.packed(gradient_arrays, axes=2), outputs)


def _read_gradients(
    gradients: PyTree, values: list[AnyArray], structure: Any, dim: int, convert: Convert
) -> list[AnyArray]:
    """Return the gradient of each leaf of the values, after checking that it matches that leaf."""
    count = len(values[0])
    labels = labels_of(structure)
    leaves, own_structure = leaves_of(gradients, count, guide_from(labels))
    if own_structure != structure:
        raise ValueError(
            "gradients must have the same structure as values, with an array (m, d, ...) for "
            f"each, but has {labels_of(own_structure)} where values has {labels}"
        )
    arrays = [convert(leaf, "gradients") for leaf in leaves]
    for label, value, gradient in zip(labels, values, arrays, strict=True):
        expected = (count, dim, *value.shape[1:])
        if gradient.shape != expected:
            raise ValueError(
                f"gradients{label} must have shape {expected}, that is "
                f"(points, d, *outputs), but has shape {gradient.shape}"
            )
        if gradient.dtype.kind == "c" and value.dtype.kind != "c":
            raise TypeError(f"gradients{label} is complex, but the values are real")
    return arrays
