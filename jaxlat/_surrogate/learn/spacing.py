"""Points that lie on a grid or in clusters, as a caller's own often do.

A sample is then predicted well from its neighbours, whatever the fit does between them, so
leave-one-out errors alone would be far too small.
"""

from typing import NamedTuple

import numpy as np

from jaxlat._core.numerics.hashing import hash_integers
from jaxlat._surrogate.basis.matrix import Observations
from jaxlat._surrogate.basis.terms import MAX_DEGREE
from jaxlat._surrogate.domain.chart import Chart
from jaxlat._surrogate.domain.density import turns_from_reference
from jaxlat._surrogate.learn import constants


class Spacing(NamedTuple):
    """Each point with a value is either `crowded`, being close to an earlier one, or `apart`.

    `resolved` is the highest level that a coordinate's distinct values determine, where they are
    few, and otherwise `MAX_LEVEL`.
    """

    crowded: np.ndarray
    apart: np.ndarray
    resolved: np.ndarray

    def only(self, rows: np.ndarray) -> "Spacing":
        return Spacing(self.crowded[rows], self.apart[rows], self.resolved)

    @property
    def crowding(self) -> float:
        return float(self.crowded.sum() / max(self.apart.sum(), 1))

    @property
    def clustered(self) -> bool:
        return self.crowding > constants.CLUSTERED and bool(self.apart.sum() >= 8)

    def stable(self) -> np.ndarray:
        """Levels up to which a fit on equally spaced values does not swing between them."""
        limit = (constants.STABLE_LEVELS * np.sqrt(self.resolved)).astype(np.int64)
        return np.where(self.resolved < MAX_DEGREE, np.minimum(limit, self.resolved), MAX_DEGREE)


def spacing_of(observations: Observations) -> Spacing:
    chart, unit, weights = observations
    rows, apart = np.flatnonzero(weights[0]), np.zeros(unit.shape[1], bool)
    apart[rows[_first_in_cells(chart, unit[:, rows].T)]] = True
    distinct = np.array([len(np.unique(u.round(6))) for u in unit[:, rows]])
    few = distinct <= min(constants.GRID_VALUES, apart.sum() // 2)
    count = distinct * (1 + (len(weights) > 1))  # a derivative counts as one more value
    resolved = np.where(few, (count - 1) // (1 + chart.periodic), MAX_DEGREE)
    return Spacing((weights[0] != 0) & ~apart, apart, resolved)


def _first_in_cells(chart: Chart, unit: np.ndarray) -> np.ndarray:
    """The first point in each cell, among so many cells that few points share one by chance."""
    turns, dim = turns_from_reference(chart, unit), unit.shape[1]
    # An odd number of cells a side keeps a cluster in the middle together.
    side = int(np.ceil((constants.CELLS_PER_POINT * len(unit)) ** (1 / dim))) | 1
    fractions = (turns - turns.min(axis=0)) / np.maximum(np.ptp(turns, axis=0), 1e-300)
    cells = np.minimum(fractions * side, side - 1).astype(np.int64)
    return np.unique(cells @ hash_integers(np.arange(1, dim + 1)), return_index=True)[1]
