"""One finished call of f."""

from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import KeyPath, SequenceKey, keystr

from jaxlat._surrogate.model.outputs import paths_of


class Batch(NamedTuple):
    """Arrays are under the labels of their leaves, and a single array under the empty one.

    `structure` is None for a single array, and for a tree that a checkpoint could not hold.
    """

    rows: np.ndarray  # of the plan
    values: dict[str, np.ndarray]
    gradients: dict[str, np.ndarray] | None = None
    structure: Any = None

    @property
    def failed(self) -> bool:
        """Whether every run did, so that the batch says nothing about f's outputs."""
        return all(np.isnan(array).all() for array in self.values.values())

    def split_into(self, structure: Any) -> "Batch | None":
        """The batch with rows taken for outputs where `structure` has a list or tuple of those.

        For two points, a pair of arrays cannot be told from two rows, and is first read as rows.
        """
        values = {}
        for path in paths_of(structure):
            array = self._part(path)
            if array is None or array.shape[:1] != self.rows.shape:
                return None
            values[keystr(path)] = array if array.imag.any() else array.real
        return self._replace(values=values, structure=structure)

    def _part(self, path: KeyPath) -> np.ndarray | None:
        for depth in reversed(range(len(path) + 1)):
            index = tuple(key.idx for key in path[depth:] if isinstance(key, SequenceKey))
            names = tuple(key for key in path[depth:] if not isinstance(key, SequenceKey))
            array = self.values.get(keystr(path[:depth] + names))
            if (
                array is not None
                and len(index) < array.ndim
                and np.less(index, array.shape[: len(index)]).all()
            ):
                return array[index]
        return None


def count_rows(batches: list[Batch]) -> int:
    return len(np.unique(np.concatenate([batch.rows for batch in batches]))) if batches else 0
