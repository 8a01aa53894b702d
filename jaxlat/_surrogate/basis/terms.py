"""Terms as rows of integers.

A *factor* is a function of one coordinate with a level l >= 1, packed in one integer; 0 stands for
the factor 1. It is sqrt(2) cos(2 pi l u) or sqrt(2) sin(2 pi l u) in a periodic coordinate,
sqrt(2) T_l(u) on a range, and the orthonormal polynomial of degree l under a law. A *term* is a row
of factors in distinct coordinates, sorted downwards.
"""

from typing import TypeVar

import numpy as np
from jax import Array

from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics.hashing import hash_integers
from jaxlat._core.numerics.ragged import expand

MAX_DEGREE = 2**13
MAX_ORDER = 10
_COORDINATE = 16  # the bit at which it starts

Packed = TypeVar("Packed", np.ndarray, Array)


def factor(coordinate: AnyArray, level: AnyArray, sine: AnyArray) -> np.ndarray:
    return np.where(level > 0, (coordinate << _COORDINATE) | (level << 1) | sine, 0)


def coordinate_of(factors: Packed) -> Packed:
    return factors >> _COORDINATE


def degree_of(factors: Packed) -> Packed:
    return (factors & (2**_COORDINATE - 1)) >> 1


def is_sine(factors: Packed) -> Packed:
    return factors & 1


def signed_degree_of(factors: np.ndarray) -> np.ndarray:
    """The level, which is negative for a sine."""
    return degree_of(factors) * (1 - 2 * is_sine(factors))


def order_of(terms: np.ndarray) -> np.ndarray:
    return np.count_nonzero(terms, axis=1)


def keys_of(terms: np.ndarray) -> np.ndarray:
    """Keys add up over the factors, so a neighbour's key is cheap to find."""
    return hash_integers(terms).sum(axis=1)


def stacked(*parts: np.ndarray) -> np.ndarray:
    width = max(part.shape[1] for part in parts)
    return np.concatenate([np.pad(part, [(0, 0), (0, width - part.shape[1])]) for part in parts])


def trimmed(terms: np.ndarray) -> np.ndarray:
    return terms[:, : order_of(terms).max(initial=1)]


def union(*parts: np.ndarray) -> np.ndarray:
    """The distinct terms, sorted by their number of factors."""
    terms = stacked(*parts)
    terms = terms[np.unique(keys_of(terms), return_index=True)[1]]
    terms = terms[np.argsort(order_of(terms).astype(np.uint8), kind="stable")]
    return trimmed(-np.sort(-terms, axis=1))


def with_all_phases(cosines: np.ndarray, periodic: np.ndarray) -> np.ndarray:
    """Each term of cosines with every choice of its periodic factors turned into sines."""
    turns = periodic[coordinate_of(cosines)] & (cosines != 0)
    parents, pattern = expand(2 ** turns.sum(axis=1))
    bits = np.maximum(np.cumsum(turns, axis=1) - 1, 0)
    return cosines[parents] | (pattern[:, None] >> bits[parents] & turns[parents])
