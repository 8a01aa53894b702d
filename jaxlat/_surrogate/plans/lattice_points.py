"""The lattices that plans draw from, and further points for a plan that grows."""

import heapq

import numpy as np

from jaxlat._lattice.designs.lattice import Lattice
from jaxlat._surrogate.domain.chart import Chart

_OWN_N = 2**18  # for even plans, and for the points that are added to a caller's own


def random_pair(random: np.random.Generator, n: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Two generating vectors, and shifts in eighths of 1 / n.

    Two frequencies that alias on one lattice are told apart by the other. The odd eighths keep t
    and -t, which are one point of a box, from both being sampled.
    """
    z = 2 * random.integers(0, n // 2, (2, dim)) + 1
    return z, 8 * random.integers(0, n, z.shape) + [[1], [3]]


def lattices_of(n: int, z: np.ndarray, eighths: np.ndarray) -> tuple[Lattice, ...]:
    pairs = zip(z, eighths / (8 * n), strict=True)
    return tuple(Lattice._unchecked(n=n, z=vector, shift=shift) for vector, shift in pairs)


def own_lattices(dim: int, random: np.random.Generator | None = None) -> tuple[Lattice, ...]:
    return lattices_of(_OWN_N, *random_pair(random or np.random.default_rng(0), _OWN_N, dim))


def lattice_turns(lattices: tuple[Lattice, ...], indices: np.ndarray) -> np.ndarray:
    """Rounded only once, as every shift is a whole number of eighths of 1 / n."""
    n = lattices[0].n
    i, k = np.divmod(indices, n)
    z = np.array([lattice.z for lattice in lattices])
    eighths = np.rint(8 * n * np.array([lattice.shift for lattice in lattices])).astype(np.int64)
    return (8 * k[:, None] * z[i] + eighths[i]) % (8 * n) / (8 * n)


def more_indices(
    lattices: tuple[Lattice, ...], used: np.ndarray, count: int
) -> tuple[tuple[Lattice, ...], np.ndarray]:
    """Unused points in an order that the lattices fix. A new pair follows when half are taken."""
    n, found, pair = lattices[0].n, np.zeros(0, np.int64), 0
    while len(found) < count:
        if len(lattices) <= 2 * pair:
            z = np.asarray(lattices[-1].z)
            lattices += lattices_of(n, *random_pair(np.random.default_rng(z), n, len(z)))
        random = np.random.default_rng(np.asarray(lattices[2 * pair].z))
        order = random.permutation(2 * n)[:n] + 2 * n * pair
        found, pair = np.append(found, order[~np.isin(order, used)]), pair + 1
    return lattices, found[:count]


def gap_turns(chart: Chart, u: np.ndarray, count: int) -> np.ndarray:
    """In one dimension, the middle of the widest gap, again and again."""
    turns = np.sort(chart.turns_at(u[:, None])[:, 0])
    if chart.periodic[0]:
        ends = np.append(turns, turns[0] + 1)
    else:  # mirrored at the ends 0 and 1/2, which are never sampled
        ends = np.concatenate([[-turns[0]], turns, [1 - turns[-1]]])

    def gap(low: float, high: float) -> tuple[int, float, float]:
        # Rounded, so that equal gaps are taken in one order whatever their last digits.
        return -round((high - low) * 2**30), low, high

    gaps, found = [gap(*pair) for pair in zip(ends[:-1], ends[1:], strict=True)], []
    heapq.heapify(gaps)
    for _ in range(count):
        _, low, high = heapq.heappop(gaps)
        middle = (low + high) / 2
        if not chart.periodic[0] and low <= 0:
            middle = high / 3
            low = -middle
        elif not chart.periodic[0] and high >= 0.5:
            middle = 0.5 - (0.5 - low) / 3
            high = 1 - middle
        heapq.heappush(gaps, gap(low, middle))
        heapq.heappush(gaps, gap(middle, high))
        found.append(middle % 1)
    return np.array(found)[:, None]
