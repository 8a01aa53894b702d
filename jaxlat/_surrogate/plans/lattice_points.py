"""The pairs of rank-1 lattices that plans draw from, and further points for a plan that grows.

Points are in torus coordinates, called *turns*: t in [0, 1)^d, which `points_from_turns` maps to
the domain. Point k of lattice i has the index i n + k, and the turns

    t = (k z_i + eighths_i / 8) / n  mod 1,

for the generating vector z_i and a shift of a whole number of eighths of 1 / n.

Released plans keep their exact points, so neither a number here nor the order of the random draws
may change.
"""

import heapq
from typing import NamedTuple

import numpy as np

from jaxlat._lattice.designs.lattice import Lattice
from jaxlat._surrogate.domain.chart import Chart
from jaxlat._surrogate.domain.density import turns_from_reference

# The size n of the lattices for even plans, and for the points that are added to a caller's own.
_DEFAULT_SIZE = 2**18
# The shifts of a pair modulo 1 / n, in eighths. As they are odd, the turns t and -t, which are one
# point of a box, are never both sampled.
_ODD_EIGHTHS = np.array([[1], [3]], np.int64)
# Widths of gaps are rounded to multiples of its inverse, so that equal gaps are taken in one order
# whatever their last digits.
_GAP_RESOLUTION = 2**30


def draw_pair(random: np.random.Generator, n: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw two odd generating vectors, and their shifts in eighths of 1 / n, each of shape (2, d).

    There are two because frequencies that alias on one lattice are told apart by the other.
    """
    z = 2 * random.integers(0, n // 2, (2, dim)) + 1
    eighths = 8 * random.integers(0, n, z.shape) + _ODD_EIGHTHS
    return z, eighths


def make_lattices(n: int, z: np.ndarray, eighths: np.ndarray) -> tuple[Lattice, ...]:
    """Build a lattice of n points from each row of `z` and `eighths`."""
    shifts = eighths / (8 * n)
    return tuple(
        Lattice._unchecked(n=n, z=vector, shift=shift)
        for vector, shift in zip(z, shifts, strict=True)
    )


def default_lattices(dim: int, random: np.random.Generator | None = None) -> tuple[Lattice, ...]:
    """Draw a pair of lattices of the default size. Without `random` it is always the same pair."""
    if random is None:
        random = np.random.default_rng(0)
    z, eighths = draw_pair(random, _DEFAULT_SIZE, dim)
    return make_lattices(_DEFAULT_SIZE, z, eighths)


def lattice_turns(lattices: tuple[Lattice, ...], indices: np.ndarray) -> np.ndarray:
    """Return the turns (m, d) of the points with these indices, from exact integer arithmetic."""
    n = lattices[0].n
    lattice_numbers, k = np.divmod(indices, n)
    z = np.array([lattice.z for lattice in lattices])
    shifts = np.array([lattice.shift for lattice in lattices])
    eighths = np.rint(8 * n * shifts).astype(np.int64)
    numerators = (8 * k[:, None] * z[lattice_numbers] + eighths[lattice_numbers]) % (8 * n)
    return numerators / (8 * n)


def draw_unused_indices(
    lattices: tuple[Lattice, ...], used: np.ndarray, count: int
) -> tuple[tuple[Lattice, ...], np.ndarray]:
    """Choose `count` points of the lattices that are not among the indices `used`.

    Each pair of lattices offers a random half of its points, and then a new pair follows. The
    lattices seed both draws, so a plan gets the same points whether it grows in one step or many.

    Returns:
        The lattices with any new pairs appended, and the indices of the points.
    """
    n = lattices[0].n
    found = np.zeros(0, np.int64)
    first_of_pair = 0
    while len(found) < count:
        if len(lattices) <= first_of_pair:
            last_z = np.asarray(lattices[-1].z)
            z, eighths = draw_pair(np.random.default_rng(last_z), n, len(last_z))
            lattices += make_lattices(n, z, eighths)
        random = np.random.default_rng(np.asarray(lattices[first_of_pair].z))
        offered = random.permutation(2 * n)[:n] + n * first_of_pair
        found = np.append(found, offered[~np.isin(offered, used)])
        first_of_pair += 2
    return lattices, found[:count]


class _Gap(NamedTuple):
    """The turns between two neighbouring points. The widest gap sorts first."""

    negated_width: int
    low: float
    high: float


def _make_gap(low: float, high: float) -> _Gap:
    return _Gap(-round((high - low) * _GAP_RESOLUTION), low, high)


def split_gaps(chart: Chart, reference: np.ndarray, count: int) -> np.ndarray:
    """Choose `count` further points in one dimension, each in the middle of the widest gap.

    Without a period the turns lie in [0, 1/2], and the points are mirrored at both ends, which are
    never sampled. A gap across an end gets the new point and its mirror image, and so is cut in
    three.

    Args:
        chart: The reference coordinates of the domain.
        reference: The points so far, of shape (m, 1).
        count: The number of new points.

    Returns:
        Their turns, of shape (count, 1).
    """
    turns = np.sort(turns_from_reference(chart, reference)[:, 0])
    is_mirrored = not chart.periodic[0]
    if is_mirrored:
        ends = np.concatenate([[-turns[0]], turns, [1 - turns[-1]]])
    else:
        ends = np.append(turns, turns[0] + 1)
    gaps = [_make_gap(low, high) for low, high in zip(ends[:-1], ends[1:], strict=True)]
    heapq.heapify(gaps)

    found = []
    for _ in range(count):
        _, low, high = heapq.heappop(gaps)
        if is_mirrored and low <= 0:
            new = high / 3
            low = -new
        elif is_mirrored and high >= 0.5:
            new = 0.5 - (0.5 - low) / 3
            high = 1 - new
        else:
            new = (low + high) / 2
        heapq.heappush(gaps, _make_gap(low, new))
        heapq.heappush(gaps, _make_gap(new, high))
        found.append(new % 1)
    return np.array(found)[:, None]
