"""Points that fill the gaps which others leave, by kernel herding (Chen, Welling and Smola, 2010).

Each new point is the candidate from the lattices that is least like the points p_i so far:

    p = argmin over the candidates of sum_i K(p, p_i),    K(p, q) = prod_j k(p_j, q_j).

Points are compared by their *probabilities* p in [0, 1]^d, the coordinates in which the density
that is wanted is uniform. With a weight w, k is a Sobolev kernel of first order:

    k(p, q) = 1 + w (1 + 6 g (g - 1)),  g = |p - q|,     in a periodic coordinate,
    k(p, q) = 1 + w (2 + 3 p^2 + 3 q^2 - 6 max(p, q))    in any other.

Both integrate to 1 over q for every p, so the herding rule needs no term for the kernel's mean.
Released plans keep their exact points, so no number or order of operations here may change.
"""

import numpy as np

from jaxlat._lattice.designs.lattice import Lattice
from jaxlat._surrogate.domain.chart import Chart
from jaxlat._surrogate.domain.density import (
    points_from_turns,
    turns_from_fractions,
    turns_from_reference,
)
from jaxlat._surrogate.plans.lattice_points import lattice_turns

# A range gets this fraction of the crowding of Chebyshev points, by the number of coordinates. The
# fewer they are, the higher the degrees that samples can resolve. These are from experiment.
_CROWDING_BY_DIM = {2: 0.8, 3: 0.55}
_CROWDING_IN_MORE_DIMS = 0.35
# More candidates gain nothing, and the cost is their number times that of the points.
_CANDIDATES = 4096
_LEAST_CANDIDATES_PER_POINT = 4
_MAX_EVEN_COORDINATES = 2**15  # points times dimension, which bounds the cost
# The weight w is this total over d, up to a limit, so that K stays bounded as d grows.
_TOTAL_KERNEL_WEIGHT = 3
_MAX_KERNEL_WEIGHT = 0.8
_INVERSION_GRID_SIZE = 4097  # the points at which `_crowd_to_ends` is tabulated to invert it


def max_even_points(dim: int) -> int:
    """Return the number of points up to which a plan is filled evenly.

    Later points are random: evenness then gains little, and their sums can come from an FFT.
    """
    return min(_CANDIDATES // _LEAST_CANDIDATES_PER_POINT, _MAX_EVEN_COORDINATES // dim)


def _crowd_to_ends(probabilities: np.ndarray, dim: int) -> np.ndarray:
    """Map probabilities p to fractions of a range, between uniform and Chebyshev points.

    fraction = (1 - c) p + c sin(pi p / 2)^2, for the crowding c.
    """
    crowding = _CROWDING_BY_DIM.get(dim, _CROWDING_IN_MORE_DIMS)
    return (1 - crowding) * probabilities + crowding * np.sin(np.pi * probabilities / 2) ** 2


def _to_probabilities(chart: Chart, reference: np.ndarray) -> np.ndarray:
    """Map reference coordinates (m, d) to probabilities, in float32."""
    turns = turns_from_reference(chart, reference)
    grid = np.linspace(0, 1, _INVERSION_GRID_SIZE)
    on_ranges = np.interp((reference + 1) / 2, _crowd_to_ends(grid, reference.shape[1]), grid)
    elsewhere = np.where(chart.periodic, turns, 1 - 2 * turns)
    return np.where(chart.ranged, on_ranges, elsewhere).astype(np.float32)


class _Herding:
    """The sum of K between each candidate and the points so far.

    Attributes:
        candidates: Their probabilities, of shape (d, candidates).
        kernel_sums: The sum for each candidate. It is infinite for one that is already a point.
    """

    def __init__(self, candidates: np.ndarray, periodic: np.ndarray) -> None:
        dim, count = candidates.shape
        self.candidates = candidates
        self.kernel_sums = np.zeros(count)
        self._periodic = periodic
        self._weight = np.float32(min(_MAX_KERNEL_WEIGHT, _TOTAL_KERNEL_WEIGHT / dim))
        self._on_periods = candidates[periodic]
        self._on_intervals = candidates[~periodic]
        # The part of k on an interval that depends on the candidate alone.
        self._candidate_part = 1 + self._weight * (2 + 3 * self._on_intervals**2)

    def add(self, point: np.ndarray) -> None:
        """Add K between each candidate and one more point, given by its d probabilities."""
        weight = self._weight
        q = point[~self._periodic, None]
        larger = np.maximum(self._on_intervals, q)
        interval_kernels = self._candidate_part + 3 * weight * q**2 - 6 * weight * larger
        gaps = np.abs(self._on_periods - point[self._periodic, None])
        periodic_kernels = 1 + weight * (1 + 6 * gaps * (gaps - 1))
        self.kernel_sums += interval_kernels.prod(axis=0) * periodic_kernels.prod(axis=0)

        # One coordinate rules out nearly all candidates, so few are compared in full.
        suspects = np.flatnonzero(self.candidates[0] == point[0])
        is_same = (self.candidates[:, suspects] == point[:, None]).all(axis=0)
        self.kernel_sums[suspects[is_same]] = np.inf
        if self.kernel_sums.min() == np.inf:  # discrete inputs have run out of points, and repeat
            self.kernel_sums[:] = 0


def choose_even_points(
    chart: Chart, lattices: tuple[Lattice, ...], reference: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Choose `count` points to follow those with the reference coordinates (m, d).

    Returns:
        Their torus coordinates, and their indices on the lattices. The indices are -1 if the domain
        has a range, where the points are moved off the lattices to the density that is wanted.
    """
    dim = reference.shape[1]
    if count == 0:
        return np.zeros((0, dim)), np.zeros(0, np.int64)

    # The lattices seed the draw, so a plan has the same candidates whenever it grows.
    random = np.random.default_rng(np.asarray(lattices[1].z))
    indices = random.choice(2 * lattices[0].n, _CANDIDATES, replace=False)
    turns = lattice_turns(lattices, indices)
    turns = np.where(chart.ranged, turns_from_fractions(chart, _crowd_to_ends(turns, dim)), turns)

    # Candidates are rounded as a plan's points are, so that growing in steps changes no choice.
    candidate_reference = chart.wrap(chart.to_reference(points_from_turns(chart, turns)))
    herding = _Herding(_to_probabilities(chart, candidate_reference).T.copy(), chart.periodic)
    for point in _to_probabilities(chart, reference):
        herding.add(point)
    chosen = np.zeros(count, np.int64)
    for i in range(count):
        chosen[i] = herding.kernel_sums.argmin()
        herding.add(herding.candidates[:, chosen[i]])

    if chart.ranged.any():
        return turns[chosen], np.full(count, -1, np.int64)
    return turns[chosen], indices[chosen]
