"""Whether a list or tuple in f's result holds the rows of one array, or several outputs.

For a batch of m points, a list of m arrays of length m could be either. It is first read as rows.
If a batch of another size shows that it held outputs, the earlier batches are split to match.
"""

from typing import Any

import numpy as np
from jax.tree_util import KeyPath, SequenceKey, keystr

from jaxlat._sampling.batch import SINGLE_ARRAY, Batch, is_all_nan
from jaxlat._surrogate.model.outputs import Leaves, guide_from, labels_of, leaves_of, paths_of

_SHOWN_LABELS = 8  # in a message


def read_leaves(
    result: object, size: int, batches: list[Batch], labels: list[str], sizes: set[int]
) -> Leaves:
    """Read a result as the earlier ones were read, unless it shows that their rows were outputs.

    Args:
        result: What f returned.
        size: The number of points that f got.
        batches: The earlier batches.
        labels: The labels of their arrays.
        sizes: The sizes of those among them that did not fail.
    """
    as_before = guide_from(labels)

    def reopening_ambiguous_lists(label: str, length: int) -> bool | None:
        holds_outputs = as_before(label, length)
        if holds_outputs is False and sizes == {length}:
            return None
        return holds_outputs

    if len(sizes) == 1:
        leaves = leaves_of(result, size, reopening_ambiguous_lists)
        if labels_of(leaves.structure) == labels:
            return leaves
        if all(batch.failed or _split(batch, leaves.structure) is not None for batch in batches):
            return leaves
    return leaves_of(result, size, as_before)


def reread_like(latest: Batch, batches: list[Batch]) -> list[Batch] | None:
    """Bring batches to the structure of the latest, or return None if they cannot be read so."""
    reread = []
    for batch in batches:
        if batch.failed:
            reread.append(batch)
            continue
        split = _split(batch, latest.structure)
        if split is None or not _is_faithful(split, batch, latest):
            return None
        reread.append(split)
    return reread


def describe_outputs(labels: list[str]) -> str:
    """Name the arrays of a result in a message."""
    if labels == [SINGLE_ARRAY]:
        return "one array"
    shown = labels[:_SHOWN_LABELS]
    if len(labels) > _SHOWN_LABELS:
        shown.append("...")
    return f"the outputs {', '.join(shown)}"


def _split(batch: Batch, structure: Any) -> Batch | None:
    """Take a batch's rows for outputs where `structure` has a list of those, or return None."""
    values = {}
    for path in paths_of(structure):
        array = _find_leaf(batch, path)
        if array is None or array.shape[:1] != batch.rows.shape:
            return None
        # A real output became complex if it shared an array with a complex one.
        values[keystr(path)] = array if array.imag.any() else array.real
    return batch._replace(values=values, structure=structure)


def _find_leaf(batch: Batch, path: KeyPath) -> np.ndarray | None:
    """Find the part of the batch's arrays that is the leaf at `path`, if there is one.

    From some depth on, the lists along the path were read as axes of an array. Their positions then
    index that array, and the other keys form its label. The fewest such lists are tried first.
    """
    for depth in reversed(range(len(path) + 1)):
        index = tuple(key.idx for key in path[depth:] if isinstance(key, SequenceKey))
        names = tuple(key for key in path[depth:] if not isinstance(key, SequenceKey))
        array = batch.values.get(keystr(path[:depth] + names))
        if array is None or len(index) >= array.ndim:
            continue
        if np.less(index, array.shape[: len(index)]).all():
            return array[index]
    return None


def _is_faithful(split: Batch, original: Batch, latest: Batch) -> bool:
    """Tell whether `split` has all the numbers of `original`, in the shapes of `latest`."""
    if original.gradients is not None:  # they are not split
        return False
    if _count_numbers(original) != _count_numbers(split):
        return False
    for label, expected in latest.values.items():
        found = split.values[label]
        if is_all_nan(found) or is_all_nan(expected):
            continue
        if found[0].size != expected[0].size:
            return False
    return True


def _count_numbers(batch: Batch) -> int:
    return sum(int(np.count_nonzero(~np.isnan(array))) for array in batch.values.values())
