"""Lattices on which a given frequency set does not alias."""

import math

import numpy as np

from jaxlat._core.arguments.checks import MAX_POINTS, require_same_dim
from jaxlat._core.numerics.primes import next_smooth
from jaxlat._core.tracing.modes import to_host
from jaxlat._lattice.designs.frequencies import (
    Frequencies,
    fingerprints,
    host_residues,
    require_frequencies,
)
from jaxlat._lattice.designs.lattice import Lattice, require_lattice

# How many residues are examined for one coordinate before a size is given up.
_EFFORT = 2**20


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
    residues = host_residues(lattice.n, z, freqs._coordinates, freqs._entries)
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
    failed, n = len(freqs) - 1, next_smooth(len(freqs))
    while (z := search.vector(n)) is None:
        # Steps of 3/2 change the factors of n too, which sets with a common divisor need.
        failed, n = n, next_smooth(n + n // 2 + 1)
        if n > MAX_POINTS:
            raise ValueError(
                f"found no lattice below 2^31 points without aliasing on these {len(freqs):,} "
                "frequencies: use fewer"
            )
    while n > 1.03 * (failed + 1):
        middle = math.isqrt((failed + 1) * n)
        trial = next_smooth(middle)
        if trial < n and (found := search.vector(trial)) is not None:
            n, z = trial, found
        else:
            failed = middle if trial >= n else trial
    return Lattice(n, z)


class _VectorSearch:
    """Each pair of frequencies is told apart at the last coordinate in which it differs."""

    def __init__(self, freqs: Frequencies) -> None:
        coordinates, entries = np.asarray(freqs._coordinates), np.asarray(freqs._entries)
        self.dim = freqs.dim
        self.prints = fingerprints(coordinates, entries)
        slot, row = np.nonzero(entries)
        used = coordinates[slot, row]
        order = np.argsort(used, kind="stable")
        active, starts = np.unique(used[order], return_index=True)
        self.steps = []
        for j, part in zip(active, np.split(order, starts[1:]), strict=False):
            h_j = entries[slot[part], row[part]]
            self.steps.append((j, row[part], h_j, fingerprints(used[None, part], h_j[None])))
        self.steps.sort(key=lambda step: -len(step[1]))

    def vector(self, n: int) -> np.ndarray | None:
        random = np.random.default_rng(n)
        z = random.integers(1, max(n, 2), self.dim)  # stays for coordinates that no h uses
        residues, later = np.zeros_like(self.prints), self.prints.copy()
        radix = 1
        for j, rows, h_j, share in self.steps:
            later[rows] -= share
            others = np.sort(np.delete(later + residues, rows))
            tries = max(32, _EFFORT // len(rows))
            drawn = np.arange(1, n) if n <= tries else random.integers(1, n, tries)
            # The mixed radix comes first: it is the best choice for a box.
            candidates = np.append(radix % n, drawn)
            start, batch = 0, 4
            while start < len(candidates):
                trial = candidates[start : start + batch]
                moved = (residues[rows] + trial[:, None] * h_j) % n
                free = np.flatnonzero(_are_distinct(later[rows] + moved, others))
                if len(free):
                    z[j], residues[rows] = trial[free[0]], moved[free[0]]
                    break
                start, batch = start + batch, min(4 * batch, max(1, _EFFORT // len(rows)))
            else:
                return None
            extent = np.ptp(h_j if len(rows) == len(residues) else np.append(h_j, 0))
            radix = radix * (int(extent) + 1) % n
        return z


def _are_distinct(keys: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each row of `keys`, whether it has no repeat and nothing from the sorted `others`."""
    keys = np.sort(keys, axis=1)
    distinct = np.asarray(np.diff(keys, axis=1).all(axis=1))
    if len(others):
        kept = keys[distinct]
        nearest = others[np.minimum(np.searchsorted(others, kept), len(others) - 1)]
        distinct[distinct] = (nearest != kept).all(axis=1)
    return distinct
