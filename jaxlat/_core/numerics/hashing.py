"""Hashes of sets of integers, and of host data that must serve as a compilation key."""

import hashlib
from typing import Any

import jax
import numpy as np

# The three odd constants of SplitMix64 (Steele, Lea and Flood, 2014), and its last shift.
_MULTIPLIERS = (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
_SHIFT = np.uint64(31)
_KEY_BITS = 64
# An `Index` has at least 2^2 buckets for each key, so that few keys share one.
_SPARE_BUCKET_BITS = 2


def hash_integers(integers: np.ndarray) -> np.ndarray:
    """Hash each integer to 64 bits, and 0 to 0.

    The sum of the hashes of a set is a key that, but for a chance of 2^-64, only equal sets share.
    """
    bits = integers.astype(np.uint64)
    for multiplier in _MULTIPLIERS:
        bits *= np.uint64(multiplier)
        bits ^= bits >> _SHIFT
    return bits.view(np.int64)


class Index:
    """A hash table from distinct hashed keys to their indices, for whole arrays of keys at once.

    The top bits of a key name its bucket, so sorting the keys lays the buckets out in order.
    """

    def __init__(self, keys: np.ndarray) -> None:
        bucket_bits = len(keys).bit_length() + _SPARE_BUCKET_BITS
        self._shift = np.uint64(_KEY_BITS - bucket_bits)
        order = np.argsort(keys.view(np.uint64))
        # Empty buckets at the end start past the last key, so one more slot stands there.
        self._keys = np.append(keys[order], 0)
        self._indices = np.append(order, -1)
        bucket_sizes = np.bincount(self._buckets(keys), minlength=2**bucket_bits)
        self._bucket_starts = np.append(0, np.cumsum(bucket_sizes))

    def _buckets(self, keys: np.ndarray) -> np.ndarray:
        return (keys.view(np.uint64) >> self._shift).view(np.int64)

    def find(self, keys: np.ndarray) -> np.ndarray:
        """Return the index of each key among those of the table, or -1 if it is not there."""
        buckets = self._buckets(keys)
        slots = self._bucket_starts[buckets]
        ends = self._bucket_starts[buckets + 1]
        found = np.where(self._keys[slots] == keys, self._indices[slots], -1)

        # The keys that were not first in their bucket walk on through it.
        pending = np.flatnonzero((found < 0) & (slots + 1 < ends))
        while len(pending):
            slots[pending] += 1
            hit = self._keys[slots[pending]] == keys[pending]
            found[pending[hit]] = self._indices[slots[pending[hit]]]
            pending = pending[~hit & (slots[pending] + 1 < ends[pending])]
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
        self.value = value
        self._digest = digest.digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._digest.hex()[:8]})"
