"""Hashes of sets of integers, and of host data that must serve as a compilation key."""

import hashlib
from typing import Any

import jax
import numpy as np


def hash_integers(integers: np.ndarray) -> np.ndarray:
    """A 64-bit hash that takes 0 to 0. A sum of these is a key that only equal sets share."""
    bits = integers.astype(np.uint64)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        bits *= np.uint64(multiplier)
        bits ^= bits >> np.uint64(31)
    return bits.view(np.int64)


class Index:
    """The places of distinct hashed keys. Their top bits name a bucket, so no search is needed."""

    def __init__(self, keys: np.ndarray) -> None:
        self.shift = np.uint64(62 - len(keys).bit_length())
        order = np.argsort(keys.view(np.uint64))
        self.keys, self.places = np.append(keys[order], 0), np.append(order, -1)
        sizes = np.bincount(self._buckets(keys), minlength=4 << len(keys).bit_length())
        self.starts = np.append(0, np.cumsum(sizes))

    def _buckets(self, keys: np.ndarray) -> np.ndarray:
        return (keys.view(np.uint64) >> self.shift).view(np.int64)

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The place of each key, or -1."""
        buckets = self._buckets(keys)
        tried, ends = self.starts[buckets], self.starts[buckets + 1]
        found = np.where(self.keys[tried] == keys, self.places[tried], -1)
        pending = np.flatnonzero((found < 0) & (tried + 1 < ends))
        while len(pending):
            tried[pending] += 1
            hit = self.keys[tried[pending]] == keys[pending]
            found[pending[hit]] = self.places[tried[pending[hit]]]
            pending = pending[~hit & (tried[pending] + 1 < ends[pending])]
        return found


class Frozen:
    """A tree of NumPy arrays, numbers and strings that compares and hashes by its content.

    As a static field of a pytree it is out of reach of `vmap`, of optimisers and of float32.
    """

    def __init__(self, value: Any) -> None:
        leaves, structure = jax.tree.flatten(value)
        digest = hashlib.blake2b(str(structure).encode(), digest_size=16)
        for array in map(np.asarray, leaves):
            digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        self.value, self._digest = value, digest.digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._digest.hex()[:8]})"
