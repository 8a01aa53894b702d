"""Outputs that are a pytree of arrays: finding its leaves, and packing them on one axis.

A fit works on one array. `leaves_of` finds the arrays in what a caller gave, and `Outputs` puts
them side by side and takes results apart again. A leaf's *label* is its path, such as
``['stress']``, by which messages refer to it.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import KeyPath, keystr
from jaxtyping import PyTree

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray


class Outputs(NamedTuple):
    """How a pytree of outputs is packed: its leaves are flattened, and follow one another.

    Attributes:
        structure: The tree's structure, from `jax.tree.structure`.
        shapes: Each leaf's shape for one point.
        complex: Whether each leaf is complex. If any is, the packed array is too.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    complex: tuple[bool, ...]

    def packed(self, leaves: Sequence[AnyArray], axes: int = 1) -> AnyArray:
        """Pack leaves that have so many `axes` before those of the outputs, on one last axis."""
        xp = backend.namespace(leaves)
        dtype = np.result_type(*(leaf.dtype for leaf in leaves))
        flattened = [leaf.reshape((*leaf.shape[:axes], -1)).astype(dtype) for leaf in leaves]
        return xp.concatenate(flattened, axis=-1)

    def unpacked(self, array: AnyArray) -> PyTree:
        """Split the last axis of an array into the tree of outputs."""
        leaves = []
        start = 0
        for shape, is_complex in zip(self.shapes, self.complex, strict=True):
            stop = start + math.prod(shape)
            leaf = array[..., start:stop]
            if not is_complex:
                leaf = leaf.real
            leaves.append(leaf.reshape((*array.shape[:-1], *shape)))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)

    def labels(self) -> list[str]:
        """Return the label of each leaf."""
        return labels_of(self.structure)


def unpack_outputs(outputs: Outputs | None, array: AnyArray) -> PyTree:
    """Split the last axis of an array into the tree of outputs, if the outputs are a tree."""
    if outputs is None:
        return array
    return outputs.unpacked(array)


def output_name(outputs: Outputs | None, shape: tuple[int, ...], index: int) -> str:
    """Return the words by which a message refers to one entry of the flattened outputs.

    Args:
        outputs: How the outputs are packed, or None if they are one array.
        shape: The shape of that array for one point.
        index: The index of the entry.
    """
    label = ""
    if outputs is not None:
        stops = np.cumsum([math.prod(leaf_shape) for leaf_shape in outputs.shapes])
        leaf = int(np.searchsorted(stops, index, side="right"))
        label = outputs.labels()[leaf]
        shape = outputs.shapes[leaf]
        start = stops[leaf] - math.prod(shape)
        index -= start
    if shape:
        label += str([int(i) for i in np.unravel_index(index, shape)])
    return f"output {label}" if label else "the output"


def paths_of(structure: Any) -> list[KeyPath]:
    """Return the path to each leaf. The structure None, of a single array, has one empty path."""
    if structure is None:
        return [()]
    tree = jax.tree.unflatten(structure, range(structure.num_leaves))
    return [path for path, _ in jax.tree.leaves_with_path(tree)]


def labels_of(structure: Any) -> list[str]:
    """Return the label of each leaf. That of a single array is empty."""
    return [keystr(path) for path in paths_of(structure)]


class Leaves(NamedTuple):
    """Arrays with a row for each point, and the tree that they form: None for a single array."""

    arrays: list[Any]
    structure: Any


# It takes the label and the length of a list or tuple. It returns True if that holds several
# outputs, False if it holds the rows of one, and None if it does not know.
Guide = Callable[[str, int], bool | None]


def guide_from(labels: Iterable[str]) -> Guide:
    """Make a guide that reads a tree in the same way as an earlier one with these labels."""
    labels = list(labels)

    def holds_outputs(label: str, length: int) -> bool | None:
        if label in labels:
            return False
        if any(known.startswith(f"{label}[0]") for known in labels):
            return True
        return None

    return holds_outputs


def _no_guide(label: str, length: int) -> None:
    return None


def leaves_of(values: PyTree, count: int, guide: Guide = _no_guide) -> Leaves:
    """Find the arrays in a caller's values at `count` points, without converting them.

    A list or tuple holds either the rows of one array or several outputs. Where it could be both,
    as with two arrays of two rows for two points, it is rows unless `guide` knows better.
    """
    if isinstance(values, Leaves):
        return values
    boxes, structure = jax.tree.flatten(_box_arrays(values, count, guide, ""))
    is_one_array = len(boxes) == 1 and jax.tree_util.treedef_is_leaf(structure)
    if is_one_array or not boxes:
        return Leaves([values], None)
    return Leaves([box.array for box in boxes], structure)


@dataclasses.dataclass
class _Box:
    """A wrapper that JAX takes for a leaf, even if the array in it is a list of rows."""

    array: object


def _box_arrays(tree: PyTree, count: int, guide: Guide, label: str) -> PyTree:
    """Put each array of the subtree with this label in a `_Box`."""
    if isinstance(tree, list | tuple) and _is_rows(tree, count, guide(label, len(tree))):
        if any(isinstance(row, dict) for row in tree):
            return _box_arrays(_transpose_dicts(tree), count, guide, label)
        return _Box(tree)
    if _is_leaf(tree):
        return _Box(tree)
    return jax.tree.map_with_path(
        lambda path, child: _box_arrays(child, count, guide, label + keystr(path)),
        tree,
        is_leaf=lambda node: node is not tree and node is not None,  # one level at a time
    )


def _is_leaf(node: object) -> bool:
    return hasattr(node, "__array__") or jax.tree_util.all_leaves([node])


def _is_rows(items: Any, count: int, holds_outputs: bool | None) -> bool:
    """Tell whether a list or tuple holds the rows of one array, and not several outputs."""
    has_item_per_point = len(items) == count
    is_named_tuple = hasattr(items, "_fields")
    if is_named_tuple:
        if not has_item_per_point or count <= 1:
            return False
        return not any(_has_rows(item, count) for item in items)
    if holds_outputs is not None:
        if not holds_outputs:
            return True
        # A mark such as NaN for each of the runs, which all failed, is still no tree.
        return has_item_per_point and _row_shape(items) == (count,)
    if not has_item_per_point:
        # It is then an array of the wrong length, which the caller reports.
        return not any(_has_rows(item, count) for item in items)
    could_be_outputs = all(_has_rows(item, count) for item in items)
    return not could_be_outputs or _row_shape(items) is not None


def _has_rows(node: PyTree, count: int) -> bool:
    """Tell whether a node may be an array with `count` rows, or a tree that has one."""
    if node is None or _is_leaf(node):
        return getattr(node, "shape", ())[:1] == (count,)
    if isinstance(node, list | tuple) and len(node) == count:
        return True
    children = jax.tree.leaves(node, is_leaf=lambda child: child is not node and child is not None)
    return any(_has_rows(child, count) for child in children)


def _row_shape(node: PyTree) -> object:
    """Describe the shape of a node, which all rows of one array must have in common.

    It is a tuple for an array or a nested list, and a set of keys with their shapes for a dict. It
    is None for a ragged list, and for any other container.
    """
    if isinstance(node, dict):
        return frozenset((key, _row_shape(item)) for key, item in node.items())
    if not isinstance(node, list | tuple):
        if node is None or _is_leaf(node):
            return tuple(getattr(node, "shape", ()))
        return None
    item_shapes = {_row_shape(item) for item in node}
    if len(item_shapes) != 1 or None in item_shapes:
        return None
    item_shape = item_shapes.pop()
    if isinstance(item_shape, tuple):
        return (len(node), *item_shape)
    return (len(node), item_shape)


def _transpose_dicts(rows: Any) -> dict[Any, list[Any]]:
    """Turn a dict for each point, or None or NaN for a failed run, into a dict of lists."""
    first = next(row for row in rows if isinstance(row, dict))
    for number, row in enumerate(rows):
        has_failed = row is None or (isinstance(row, float) and math.isnan(row))
        has_same_keys = isinstance(row, dict) and row.keys() == first.keys()
        if not (has_failed or has_same_keys):
            raise ValueError(
                f"some points have a dict with the keys {list(first)}, but row {number} has not: "
                "give every point the same keys, or None for a failed run"
            )
    return {key: [row[key] if isinstance(row, dict) else None for row in rows] for key in first}
