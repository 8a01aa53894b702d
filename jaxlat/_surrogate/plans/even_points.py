"""Points that fill the gaps which others leave, by kernel herding (Chen, Welling and Smola, 2010).

Each is the candidate from the lattices whose summed kernel with the points so far is least. The
kernel is a product of Sobolev kernels in *levels*, in which the density that is wanted is uniform.
"""

import numpy as np

from jaxlat._lattice.designs.lattice import Lattice
from jaxlat._surrogate.domain.chart import Chart
from jaxlat._surrogate.plans.lattice_points import lattice_turns

# These are from experiment. A range gets this share of the crowding of Chebyshev points in two,
# three, and more coordinates. The fewer they are, the higher the degrees that samples can resolve.
_CROWDING = 0.8, 0.55, 0.35
# More candidates gain nothing, and the cost is their number times that of the points.
_CANDIDATES = 4096


def most_for(dim: int) -> int:
    """Later points are random: evenness then gains little, and their sums can come from an FFT."""
    return min(_CANDIDATES // 4, 2**15 // dim)


def _fractions(levels: np.ndarray, dim: int) -> np.ndarray:
    crowding = _CROWDING[min(dim, 4) - 2]
    return (1 - crowding) * levels + crowding * np.sin(np.pi * levels / 2) ** 2


def _levels(chart: Chart, unit: np.ndarray) -> np.ndarray:
    turns, grid = chart.turns_at(unit), np.linspace(0, 1, 4097)
    on_ranges = np.interp((unit + 1) / 2, _fractions(grid, unit.shape[1]), grid)
    return np.where(chart.ranged, on_ranges, np.where(chart.periodic, turns, 1 - 2 * turns))


def chosen(
    chart: Chart, lattices: tuple[Lattice, ...], unit: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The turns of `count` points to follow those at `unit`, and their indices on the lattices."""
    dim, n = unit.shape[1], lattices[0].n
    if not count:
        return np.zeros((0, dim)), np.zeros(0, np.int64)
    indices = np.random.default_rng(np.asarray(lattices[1].z)).choice(2 * n, _CANDIDATES, False)
    turns = lattice_turns(lattices, indices)
    turns = np.where(chart.ranged, chart.turns(_fractions(turns, dim)), turns)
    # Old points and candidates take one way to their levels, so that steps change no choice.
    levels = (
        _levels(chart, chart.wrapped(chart.to_reference(chart.points(turns))))
        .astype(np.float32)
        .T.copy()
    )
    weight, periodic = np.float32(min(0.8, 3 / dim)), chart.periodic
    waves, others = levels[periodic], levels[~periodic]
    own, crowding = 1 + weight * (2 + 3 * others**2), np.zeros(_CANDIDATES)

    def add(point: np.ndarray) -> None:
        gaps, place = np.abs(waves - point[periodic, None]), point[~periodic, None]
        kernel = (own + 3 * weight * place**2 - 6 * weight * np.maximum(others, place)).prod(axis=0)
        crowding[:] += kernel * (1 + weight * (1 + 6 * gaps * (gaps - 1))).prod(axis=0)
        same = np.flatnonzero(levels[0] == point[0])
        crowding[same[(levels[:, same] == point[:, None]).all(axis=0)]] = np.inf

    for point in _levels(chart, unit).astype(np.float32):
        add(point)
    places = np.zeros(count, np.int64)
    for i in range(count):
        places[i] = crowding.argmin()
        add(levels[:, places[i]])
    # A range's points are moved from the lattice to their own density.
    return turns[places], np.where(chart.ranged.any(), -1, indices[places])
