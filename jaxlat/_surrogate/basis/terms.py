"""Terms as rows of integers.

A *factor* is a function of one reference coordinate u, with a degree l >= 1:

    sqrt(2) cos(2 pi l u) or sqrt(2) sin(2 pi l u)    in a periodic coordinate,
    sqrt(2) T_l(u), with Chebyshev's polynomial T_l    on a range,
    p_l(u), the law's orthonormal polynomial           under a law,
    the contrast number l                              of categories.

It is packed in one integer, and 0 stands for the constant factor 1:

    coordinate * 2^16 + degree * 2 + (1 for a sine)

A *term* is a product of factors in distinct coordinates, and their number is its *order*. It is
held as a row of packed factors, sorted downwards and padded with zeros. The columns of such rows
are called *slots*.
"""

from typing import TypeVar

import numpy as np
from jax import Array

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics.hashing import hash_integers
from jaxlat._core.numerics.ragged import expand

MAX_DEGREE = 2**13
MAX_ORDER = 10
_COORDINATE_SHIFT = 16  # the bit of a packed factor at which its coordinate starts

Packed = TypeVar("Packed", np.ndarray, Array, AnyArray)


def factor(
    coordinate: np.ndarray | int, degree: np.ndarray | int, sine: np.ndarray | int
) -> np.ndarray:
    """Pack factors into integers. A degree of zero gives the constant factor in any coordinate."""
    packed = (coordinate << _COORDINATE_SHIFT) | (degree << 1) | sine
    return np.where(degree > 0, packed, 0)


def coordinate_of(factors: Packed) -> Packed:
    """Return the coordinate of each packed factor, which is 0 for the constant."""
    return factors >> _COORDINATE_SHIFT


def degree_of(factors: Packed) -> Packed:
    """Return the degree of each packed factor, which is 0 for the constant."""
    return (factors & (2**_COORDINATE_SHIFT - 1)) >> 1


def is_sine(factors: Packed) -> Packed:
    """Return the integer 1 for each packed factor that is a sine, and 0 for any other."""
    return factors & 1


def signed_degree_of(factors: np.ndarray) -> np.ndarray:
    """Return the degree of each packed factor, negated for a sine."""
    degrees = degree_of(factors)
    return np.where(is_sine(factors), -degrees, degrees)


def tie_contrasts(factors: Packed, unordered: np.ndarray) -> Packed:
    """Give each factor of categories the degree 1, as every prior must see it.

    The number of a contrast says nothing about its size. `unordered` marks the coordinates.
    """
    if not unordered.any():
        return factors
    is_contrast = backend.take(unordered, coordinate_of(factors)) & (factors != 0)
    first_contrasts = factors - 2 * (degree_of(factors) - 1)
    return backend.namespace(factors).where(is_contrast, first_contrasts, factors)


def order_of(terms: np.ndarray) -> np.ndarray:
    """Count the factors of each term."""
    return np.count_nonzero(terms, axis=1)


def keys_of(terms: np.ndarray) -> np.ndarray:
    """Hash each term to a 64-bit key, which neither padding nor the order of its factors changes.

    The key is the sum of the factors' hashes. So the key of a term that differs in one factor
    follows from one subtraction and one addition.
    """
    return hash_integers(terms).sum(axis=1)


def sort_factors(terms: np.ndarray) -> np.ndarray:
    """Sort the factors of each term downwards, which moves the padding to the end."""
    return -np.sort(-terms, axis=1)


def stack_terms(*parts: np.ndarray) -> np.ndarray:
    """Concatenate arrays of terms, padded to the widest of them."""
    width = max(part.shape[1] for part in parts)
    padded = [np.pad(part, [(0, 0), (0, width - part.shape[1])]) for part in parts]
    return np.concatenate(padded)


def trim_terms(terms: np.ndarray) -> np.ndarray:
    """Drop the slots that hold only padding. At least one slot is kept."""
    return terms[:, : order_of(terms).max(initial=1)]


def union(*parts: np.ndarray) -> np.ndarray:
    """Return the distinct terms of all the parts, sorted by their order and then by their key."""
    terms = stack_terms(*parts)
    _, distinct = np.unique(keys_of(terms), return_index=True)
    terms = terms[distinct]
    orders = order_of(terms).astype(np.uint8)  # which NumPy sorts in linear time
    terms = terms[np.argsort(orders, kind="stable")]
    return trim_terms(sort_factors(terms))


def with_all_phases(cosines: np.ndarray, periodic: np.ndarray) -> np.ndarray:
    """Repeat each term 2^k times, with every choice of cosine or sine for its k periodic factors.

    Args:
        cosines: Terms that have no sines.
        periodic: Whether each coordinate is periodic, of shape (d,).
    """
    is_wave = periodic[coordinate_of(cosines)] & (cosines != 0)
    parents, copy_numbers = expand(2 ** np.count_nonzero(is_wave, axis=1))
    # Bit i of a copy's number says whether the term's i-th periodic factor is a sine.
    bit_of_slot = np.maximum(np.cumsum(is_wave, axis=1) - 1, 0)
    bits = (copy_numbers[:, None] >> bit_of_slot[parents]) & 1
    return cosines[parents] | np.where(is_wave[parents], bits, 0)
