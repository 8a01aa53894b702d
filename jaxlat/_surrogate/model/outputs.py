"""Outputs that are a pytree of arrays, packed side by side on one axis."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import KeyPath, keystr
from jaxtyping import PyTree

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray


class Outputs(NamedTuple):
    """The structure of the outputs, each leaf's shape for one point, and whether it is complex."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    complex: tuple[bool, ...]

    def packed(self, leaves: list[AnyArray], axes: int = 1) -> AnyArray:
        """For leaves with so many axes before those of the outputs."""
        xp = backend.namespace(leaves)
        dtype = np.result_type(*(leaf.dtype for leaf in leaves))
        return xp.concatenate(
            [leaf.reshape(*leaf.shape[:axes], -1).astype(dtype) for leaf in leaves], axis=-1
        )

    def unpacked(self, array: AnyArray) -> PyTree:
        leaves, start = [], 0
        for shape, is_complex in zip(self.shapes, self.complex, strict=True):
            part = array[..., start : (start := start + math.prod(shape))]
            leaves.append((part if is_complex else part.real).reshape((*array.shape[:-1], *shape)))
        return jax.tree.unflatten(self.structure, leaves)

    def labels(self) -> list[str]:
        """The name of each leaf, such as ``['stress']``."""
        return labels_of(self.structure)


def unpacked(outputs: Outputs | None, array: AnyArray) -> PyTree:
    return array if outputs is None else outputs.unpacked(array)


def output_name(outputs: Outputs | None, shape: tuple[int, ...], index: int) -> str:
    """How a message refers to one entry of the flattened outputs."""
    label = ""
    if outputs is not None:
        ends = np.cumsum([math.prod(leaf) for leaf in outputs.shapes])
        leaf = int(np.searchsorted(ends, index, side="right"))
        label, shape = outputs.labels()[leaf], outputs.shapes[leaf]
        index -= ends[leaf] - math.prod(shape)
    if shape:
        label += str([int(i) for i in np.unravel_index(index, shape)])
    return f"output {label}" if label else "the output"


def paths_of(structure: Any) -> list[KeyPath]:
    if structure is None:
        return [()]
    tree = jax.tree.unflatten(structure, range(structure.num_leaves))
    return [path for path, _ in jax.tree.leaves_with_path(tree)]


def labels_of(structure: Any) -> list[str]:
    """The name of each leaf, such as ``['stress']``. That of a single array is empty."""
    return [keystr(path) for path in paths_of(structure)]


class Leaves(NamedTuple):
    """Arrays with a row for each point, and the tree that they form: None for a single array."""

    arrays: list[Any]
    structure: Any


# For the label and length of a list or tuple: whether it holds outputs, or None if that is open.
Guide = Callable[[str, int], bool | None]


def guide_from(labels: Iterable[str]) -> Guide:
    """Read as the tree whose leaves have these labels was read."""
    labels = list(labels)

    def holds_outputs(label: str, length: int) -> bool | None:
        if label in labels:
            return False
        return any(known.startswith(f"{label}[0]") for known in labels) or None

    return holds_outputs


def leaves_of(values: PyTree, count: int, guide: Guide = lambda label, length: None) -> Leaves:
    """The arrays in values at `count` points, not yet converted.

    A list or tuple holds either the rows of one array or several outputs. Where it could be both,
    as with two arrays of two rows for two points, it is rows unless `guide` knows better.
    """
    if isinstance(values, Leaves):
        return values
    boxes, structure = jax.tree.flatten(_boxed(values, count, guide, ""))
    if not boxes or (len(boxes) == 1 and jax.tree_util.treedef_is_leaf(structure)):
        return Leaves([values], None)
    return Leaves([box.array for box in boxes], structure)


@dataclasses.dataclass
class _Box:
    """Makes a leaf of a list."""

    array: object


def _boxed(tree: PyTree, count: int, guide: Guide, label: str) -> PyTree:
    if isinstance(tree, list | tuple) and _is_rows(tree, count, guide(label, len(tree))):
        if any(isinstance(row, dict) for row in tree):
            return _boxed(_by_name(tree), count, guide, label)
        return _Box(tree)
    if _is_leaf(tree):
        return _Box(tree)
    return jax.tree.map_with_path(
        lambda path, child: _boxed(child, count, guide, label + keystr(path)),
        tree,
        is_leaf=lambda node: node is not tree and node is not None,
    )


def _is_leaf(node: object) -> bool:
    return hasattr(node, "__array__") or jax.tree_util.all_leaves([node])


def _is_rows(items: Any, count: int, holds_outputs: bool | None) -> bool:
    if hasattr(items, "_fields"):
        return len(items) == count > 1 and not any(_has_rows(item, count) for item in items)
    if holds_outputs is not None:  # but a mark for each of the failed runs is no tree
        return not holds_outputs or (len(items) == count and _row_shape(items) == (count,))
    if len(items) != count:
        return not any(_has_rows(item, count) for item in items)
    return not all(_has_rows(item, count) for item in items) or _row_shape(items) is not None


def _has_rows(node: PyTree, count: int) -> bool:
    """Whether it may be an array with `count` rows, or a tree of those."""
    if node is None or _is_leaf(node):
        return getattr(node, "shape", ())[:1] == (count,)
    if isinstance(node, list | tuple) and len(node) == count:
        return True
    children = jax.tree.leaves(node, is_leaf=lambda child: child is not node and child is not None)
    return any(_has_rows(child, count) for child in children)


def _row_shape(node: PyTree) -> object:
    """What rows must have in common, or None if those within it differ."""
    if isinstance(node, dict):
        return frozenset((key, _row_shape(item)) for key, item in node.items())
    if not isinstance(node, list | tuple):
        return tuple(getattr(node, "shape", ())) if node is None or _is_leaf(node) else None
    shapes = set(map(_row_shape, node))
    if len(shapes) != 1 or (shape := shapes.pop()) is None:
        return None
    return (len(node), *shape) if isinstance(shape, tuple) else (len(node), shape)


def _by_name(rows: Any) -> dict[Any, list[Any]]:
    """A dict for each point, or None or NaN for a failed run, as a dict of lists."""
    first = next(row for row in rows if isinstance(row, dict))
    for number, row in enumerate(rows):
        failed = row is None or (isinstance(row, float) and math.isnan(row))
        if not (failed or (isinstance(row, dict) and row.keys() == first.keys())):
            raise ValueError(
                f"some points have a dict with the keys {list(first)}, but row {number} has not: "
                "give every point the same keys, or None for a failed run"
            )
    return {key: [row[key] if isinstance(row, dict) else None for row in rows] for key in first}
