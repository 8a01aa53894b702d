"""Noticing points that lie on a grid or in clusters, as a caller's own often do.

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

# With so many cells for each point, chance alone crowds one point in thirty.
_CELLS_PER_POINT = 16
# Points are clustered above this ratio of crowded points to the others, if those are so many.
_CLUSTERED_RATIO = 0.4
_LEAST_CLUSTERS = 8
# A coordinate that takes at most so many values, each at two points or more, is that of a grid.
_GRID_VALUES = 128
# Least squares on n + 1 equally spaced values is stable up to a degree of about 2 sqrt(n)
# (Dahlquist and Bjorck, 1974). This factor also admits every degree that five values determine.
_STABLE_FACTOR = 2
# A warp could absorb the last degrees that a few values determine. Allowing one below this degree
# makes errors between the six values of a grid up to 4 times larger.
_WARPED_FROM = 8


class Spacing(NamedTuple):
    """How the points with a value lie.

    Attributes:
        crowded: Whether each point is close to an earlier one.
        apart: Whether it has a value, and is not crowded.
        resolved: For each coordinate, the highest degree that its distinct values determine where
            they are few, and otherwise `MAX_DEGREE`.
        is_full_grid: Whether the points hold most combinations of their coordinates' values.
    """

    crowded: np.ndarray
    apart: np.ndarray
    resolved: np.ndarray
    is_full_grid: bool

    def only(self, rows: np.ndarray) -> "Spacing":
        """Return the spacing of some of the points."""
        return self._replace(crowded=self.crowded[rows], apart=self.apart[rows])

    @property
    def shows_shape(self) -> np.ndarray:
        """Which coordinates take enough values for a warp to be learned."""
        return self.resolved >= _WARPED_FROM

    @property
    def clustered(self) -> bool:
        """Whether many points are repeated or nearly so."""
        clusters = int(self.apart.sum())
        return clusters >= _LEAST_CLUSTERS and self.crowded.sum() > _CLUSTERED_RATIO * clusters

    @property
    def stable_degrees(self) -> np.ndarray:
        """The degrees up to which a fit on a grid does not swing between its values."""
        stable = (_STABLE_FACTOR * np.sqrt(self.resolved)).astype(np.int64)
        return np.where(self.resolved < MAX_DEGREE, np.minimum(stable, self.resolved), MAX_DEGREE)


def spacing_of(observations: Observations) -> Spacing:
    """Find the clusters among the points, and the coordinates that take few values."""
    chart = observations.chart
    has_value = np.asarray(observations.weights[0]) != 0
    points = np.asarray(observations.reference).T[has_value]
    apart = np.zeros(len(has_value), bool)
    apart[np.flatnonzero(has_value)[_first_in_cells(chart, points)]] = True

    distinct = np.array([len(np.unique(column.round(6))) for column in points.T])
    is_on_grid = distinct <= min(_GRID_VALUES, apart.sum() // 2)
    has_gradients = len(observations.weights) > 1
    conditions = np.where(has_gradients & ~chart.discrete, 2 * distinct, distinct)
    # Nothing lies between the labels of categories, or between all the values of a discrete law.
    is_complete = chart.discrete & (distinct >= chart.polynomial_counts)
    is_on_grid &= ~(is_complete | (chart.unordered & (distinct > 1)))
    # Each degree of a period has two terms.
    resolved = np.where(chart.periodic, (conditions - 1) // 2, conditions - 1)
    return Spacing(
        crowded=has_value & ~apart,
        apart=apart,
        resolved=np.where(is_on_grid, resolved, MAX_DEGREE),
        is_full_grid=bool(is_on_grid.all() and 2 * len(points) > np.prod(distinct, dtype=float)),
    )


def _first_in_cells(chart: Chart, points: np.ndarray) -> np.ndarray:
    """Return the first point in each cell, among so many that few points share one by chance."""
    count, dim = points.shape
    turns = turns_from_reference(chart, points)
    # An odd number of cells a side keeps a cluster in the middle together.
    side = int(np.ceil((_CELLS_PER_POINT * count) ** (1 / dim))) | 1
    widths = np.maximum(np.ptp(turns, axis=0), np.finfo(np.float64).tiny)
    fractions = (turns - turns.min(axis=0)) / widths
    cells = np.minimum(fractions * side, side - 1).astype(np.int64)
    _, first = np.unique(cells @ hash_integers(np.arange(1, dim + 1)), return_index=True)
    return first
