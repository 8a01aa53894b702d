"""One finished call of f."""

from typing import Any, NamedTuple

import numpy as np

# The label of a result that is one array. The leaves of a pytree have labels such as "['stress']".
SINGLE_ARRAY = ""


class Batch(NamedTuple):
    """What f gave for m points, with each array under the label of its leaf.

    Attributes:
        rows: The indices of the points in the plan.
        values: Arrays of shape (m, *out), with NaN for a failed run.
        gradients: Arrays of shape (m, d, *out), if f was differentiated.
        structure: The tree that the leaves form. It is None for a single array, and for a tree
            that a checkpoint could not hold.
    """

    rows: np.ndarray
    values: dict[str, np.ndarray]
    gradients: dict[str, np.ndarray] | None = None
    structure: Any = None

    @property
    def failed(self) -> bool:
        """Whether every run failed, so that the batch says nothing about f's outputs."""
        return all(is_all_nan(array) for array in self.values.values())


def is_all_nan(array: np.ndarray) -> bool:
    """Tell whether the array only marks failed runs. Its shape then need not be the output's."""
    return bool(np.isnan(array).all())


def count_rows(batches: list[Batch]) -> int:
    """Count the distinct rows of the plan that the batches hold."""
    if not batches:
        return 0
    rows = np.concatenate([batch.rows for batch in batches])
    return len(np.unique(rows))
