"""Lattices on which a given frequency set does not alias."""

import math
from typing import NamedTuple

import numpy as np

from jaxlat._core.arguments.checks import MAX_POINTS, require_same_dim
from jaxlat._core.numerics.primes import next_smooth
from jaxlat._core.tracing.modes import to_host
from jaxlat._lattice.designs.frequencies import (
    Frequencies,
    fingerprints,
    host_residues,
    nonzero_entries,
    require_frequencies,
)
from jaxlat._lattice.designs.lattice import Lattice, require_lattice

# How many residues are examined for one coordinate before a size is given up.
_EFFORT = 2**20
_LEAST_TRIES = 32  # candidates for a component, however many frequencies use its coordinate
# One of the first candidates usually fits, so their batches start at this size and grow by it.
_BATCH_GROWTH = 4
# The bisection stops at an n within this factor of a size that failed.
_CLOSE_ENOUGH = 1.03


def is_reconstructing(lattice: Lattice, freqs: Frequencies) -> bool:
    """Whether a lattice has the reconstructing property (Definition 3.1 of the paper).

    Args:
        lattice: Gives z and n.
        freqs: The frequencies h.

    Returns:
        True if <h, z> mod n differs for all h, as least squares needs.

    >>> freqs = jl.Frequencies.from_array([[0, 0], [1, 0], [0, 1], [3, 0]])
    >>> [jl.is_reconstructing(jl.Lattice(7, z), freqs) for z in ([1, 2], [1, 3])]
    [True, False]
    """
    require_lattice(lattice)
    require_frequencies(freqs, allow_empty=True)
    require_same_dim(lattice=lattice, freqs=freqs)
    z, freqs = to_host((lattice.z, freqs), "is_reconstructing")
    residues = host_residues(lattice.n, z, *nonzero_entries(freqs))
    return bool(np.diff(np.sort(residues)).all())


def reconstructing_lattice(freqs: Frequencies) -> Lattice:
    """A small lattice with the reconstructing property (Definition 3.1 of the paper) on a set.

    Sizes are searched by bisection, and each by a seeded component-by-component search, so the
    result is repeatable and small but not the smallest. It runs on the host.

    Args:
        freqs: The frequencies that must not alias.

    Returns:
        A `Lattice` whose n has no prime factor above 5.

    >>> freqs = jl.hyperbolic_cross(jl.Korobov(1, jl.ProductWeights([1.0, 0.5, 0.25])), size=200)
    >>> jl.is_reconstructing(jl.reconstructing_lattice(freqs), freqs)
    True
    """
    require_frequencies(freqs)
    freqs = to_host(freqs, "reconstructing_lattice")
    search = _VectorSearch(freqs)
    failed = len(freqs) - 1  # the largest size that is taken to be too small
    n = next_smooth(len(freqs))
    z = search.find_vector(n)
    while z is None:
        failed = n
        # Steps of 3/2 change the factors of n too, which sets with a common divisor need.
        n = next_smooth(n + n // 2 + 1)
        if n > MAX_POINTS:
            raise ValueError(
                f"found no lattice below 2^31 points without aliasing on these {len(freqs):,} "
                "frequencies: use fewer"
            )
        z = search.find_vector(n)
    while n > _CLOSE_ENOUGH * (failed + 1):
        middle = math.isqrt((failed + 1) * n)
        trial = next_smooth(middle)
        if trial >= n:
            failed = middle
            continue
        found = search.find_vector(trial)
        if found is None:
            failed = trial
        else:
            n = trial
            z = found
    return Lattice(n, z)


class _Coordinate(NamedTuple):
    """A coordinate j, with the frequencies whose entry there is not zero.

    Attributes:
        j: The number of the coordinate.
        rows: The indices of those frequencies.
        entries: Their h_j.
        hashes: What h_j adds to the hash of each.
    """

    j: int
    rows: np.ndarray
    entries: np.ndarray
    hashes: np.ndarray


class _VectorSearch:
    """A component-by-component search for a z that gives each frequency a residue of its own.

    Each pair of frequencies is told apart at the last coordinate in which it differs. So once z_j
    is chosen, all frequencies must have distinct keys

        (sum_{i <= j} h_i z_i mod n) + hash(h_i for i > j).

    The hash is a sum over the entries, so each coordinate subtracts its own part. The coordinates
    that most frequencies use come first.
    """

    def __init__(self, freqs: Frequencies) -> None:
        coordinates = np.asarray(nonzero_entries(freqs).coordinates)
        entries = np.asarray(nonzero_entries(freqs).entries)
        self.dim = freqs.dim
        self.hashes = fingerprints(coordinates, entries)
        slots, rows = np.nonzero(entries)
        used = coordinates[slots, rows]
        order = np.argsort(used, kind="stable")
        active, starts = np.unique(used[order], return_index=True)
        self.coordinates: list[_Coordinate] = []
        for j, part in zip(active, np.split(order, starts[1:]), strict=False):
            h_j = entries[slots[part], rows[part]]
            hashes = fingerprints(used[None, part], h_j[None])
            self.coordinates.append(_Coordinate(j, rows[part], h_j, hashes))
        self.coordinates.sort(key=lambda coordinate: -len(coordinate.rows))

    def find_vector(self, n: int) -> np.ndarray | None:
        """Return a generating vector for n points, or None if some component is not found."""
        random = np.random.default_rng(n)
        z = random.integers(1, max(n, 2), self.dim)  # stays for coordinates that no h uses
        residues = np.zeros_like(self.hashes)
        later_hashes = self.hashes.copy()
        radix = 1
        for coordinate in self.coordinates:
            rows = coordinate.rows
            later_hashes[rows] -= coordinate.hashes
            tries = max(_LEAST_TRIES, _EFFORT // len(rows))
            drawn = np.arange(1, n) if n <= tries else random.integers(1, n, tries)
            # The mixed radix comes first: it is the best choice for a box.
            candidates = np.append(radix % n, drawn)
            z_j = _find_component(coordinate, candidates, residues, later_hashes, n)
            if z_j is None:
                return None
            z[coordinate.j] = z_j
            residues[rows] = (residues[rows] + z_j * coordinate.entries) % n
            h_j = coordinate.entries
            if len(rows) < len(residues):  # the other frequencies have h_j = 0
                h_j = np.append(h_j, 0)
            radix = radix * (int(np.ptp(h_j)) + 1) % n
        return z


def _find_component(
    coordinate: _Coordinate,
    candidates: np.ndarray,
    residues: np.ndarray,
    later_hashes: np.ndarray,
    n: int,
) -> np.int64 | None:
    """Return the first candidate for z_j that leaves the keys distinct, or None if none does."""
    rows = coordinate.rows
    other_keys = np.sort(np.delete(later_hashes + residues, rows))
    largest_batch = max(1, _EFFORT // len(rows))
    start = 0
    batch = _BATCH_GROWTH
    while start < len(candidates):
        trial = candidates[start : start + batch]
        moved = (residues[rows] + trial[:, None] * coordinate.entries) % n
        fitting = np.flatnonzero(_are_distinct(later_hashes[rows] + moved, other_keys))
        if len(fitting):
            return trial[fitting[0]]
        start += batch
        batch = min(_BATCH_GROWTH * batch, largest_batch)
    return None


def _are_distinct(keys: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Tell for each row of `keys` whether it has no repeat and nothing from the sorted `others`."""
    keys = np.sort(keys, axis=1)
    distinct = np.asarray(np.diff(keys, axis=1).all(axis=1))
    if len(others):
        kept = keys[distinct]
        nearest = others[np.minimum(np.searchsorted(others, kept), len(others) - 1)]
        distinct[distinct] = (nearest != kept).all(axis=1)
    return distinct
