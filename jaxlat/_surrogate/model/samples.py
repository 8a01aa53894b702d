"""The values and gradients that a caller hands to a fit, checked and packed as one array each."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.domain.domains import Domain, Inputs
from jaxlat._surrogate.domain.tables import select_columns
from jaxlat._surrogate.model.outputs import (
    Leaves,
    Outputs,
    guide_from,
    labels_of,
    leaves_of,
    output_name,
)

# A fit on a basis needs so many values of an output, as one says nothing of the error.
LEAST_SAMPLES = 2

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
    values: PyTree, gradients: PyTree, count: int, domain: Domain, convert: Convert
) -> Samples:
    """Check a caller's values and gradients at `count` points of a domain, and pack them.

    The values are an array or a pytree of arrays. The gradients are None, or have their structure.
    On `Inputs`, gradients with a named column for each input are matched to the names.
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
        gradient_arrays = _read_gradients(gradients, arrays, structure, domain, convert)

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
    gradients: PyTree, values: list[AnyArray], structure: Any, domain: Domain, convert: Convert
) -> list[AnyArray]:
    """Return the gradient of each leaf of the values, after checking that it matches that leaf."""
    count = len(values[0])
    labels = labels_of(structure)
    if structure is None and not isinstance(gradients, Leaves):  # a dict is then no tree of outputs
        gradients = _match_names(gradients, domain, convert)
    leaves, own_structure = leaves_of(gradients, count, guide_from(labels))
    if own_structure != structure:
        raise ValueError(
            "gradients must have the same structure as values, with an array (m, d, ...) for "
            f"each, but has {labels_of(own_structure)} where values has {labels}"
        )
    arrays = [convert(_match_names(leaf, domain, convert), "gradients") for leaf in leaves]
    for label, value, gradient in zip(labels, values, arrays, strict=True):
        expected = (count, domain.dim, *value.shape[1:])
        if gradient.shape != expected:
            raise ValueError(
                f"gradients{label} must have shape {expected}, that is "
                f"(points, d, *outputs), but has shape {gradient.shape}"
            )
        if gradient.dtype.kind == "c" and value.dtype.kind != "c":
            raise TypeError(f"gradients{label} is complex, but the values are real")
    return [_without_discrete(array, domain) for array in arrays]


def _without_discrete(gradient: AnyArray, domain: Domain) -> AnyArray:
    """Put zeros for the derivatives by discrete inputs, where a NaN is no missing sample."""
    is_discrete = chart_of(domain).discrete
    if not is_discrete.any():
        return gradient
    mask = is_discrete.reshape(1, -1, *[1] * (gradient.ndim - 2))
    return backend.namespace(gradient).where(mask, np.zeros((), gradient.dtype), gradient)


def _match_names(gradient: Any, domain: Domain, convert: Convert) -> Any:
    """Stack a gradient's columns that have the inputs' names on axis 1, or return it as it is.

    Discrete inputs need no column.
    """
    if not isinstance(domain, Inputs):
        return gradient
    is_discrete = chart_of(domain).discrete
    # If all inputs are discrete, any dict at all would match.
    dispensable = [] if is_discrete.all() else list(itertools.compress(domain.names, is_discrete))
    columns = select_columns(
        gradient, domain.names, "gradients", names_optional=True, dispensable=dispensable
    )
    if columns is None:
        return gradient
    stand_in = next(column for column in columns if column is not None)  # it is ignored later
    arrays = [convert(stand_in if column is None else column, "gradients") for column in columns]
    shapes = [array.shape for array in arrays]
    if len(set(shapes)) > 1 or shapes[0] == ():
        raise ValueError(f"gradients must have a row for each point in each column, not {shapes}")
    dtype = np.result_type(*(array.dtype for array in arrays))
    return backend.namespace(arrays).stack([array.astype(dtype) for array in arrays], axis=1)
