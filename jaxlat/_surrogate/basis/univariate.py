"""Chebyshev polynomials and waves of many degrees at once, in one form for each back end.

The two forms of each give the same table up to rounding, and `evaluation` chooses between them.
All take the degrees of f factors as a column (f, 1), their coordinates (f,), and reference
coordinates u of shape (d, m). They return a table of shape (f, m):

    chebyshev_by_doubling, chebyshev_by_recurrence:    T_degree(u[coordinate])
    waves_in_jax, waves_in_numpy:                      cos(2 pi (degree u[coordinate] - sine / 4))

The NumPy forms also take complex u, as the host differentiates by a complex step.
"""

import jax.numpy as jnp
import numpy as np

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics.trig import centre_turns, cos_sin

# The recurrence fills a row for every degree and coordinate, whether a factor needs it or not. So
# it stops at this degree, or once it has filled so many rows for each factor.
_MAX_RECURRENCE_DEGREES = 128
_RECURRENCE_ROWS_PER_FACTOR = 8


def chebyshev_by_doubling(
    degrees: AnyArray, coordinates: AnyArray, u: AnyArray, bits: int
) -> AnyArray:
    """Tabulate Chebyshev polynomials of degrees below 2^bits, in `bits` steps of fixed shape.

    Each bit of a degree, from the highest down, takes the pair (T_k, T_(k+1)) to (T_2k, T_(2k+1))
    if it is clear, and to (T_(2k+1), T_(2k+2)) if it is set:

        T_2k = 2 T_k^2 - 1,    T_(2k+1) = 2 T_k T_(k+1) - u.

    Unlike cos(l arccos u), this has finite derivatives at u = -1 and u = 1.
    """
    xp = backend.namespace(degrees, u)
    u = backend.take(u, coordinates)
    current = xp.ones_like(u)
    following = u
    for bit in reversed(range(bits)):
        is_set = ((degrees >> bit) & 1) == 1
        odd_member = 2 * current * following - u
        even_member = 2 * xp.where(is_set, following, current) ** 2 - 1
        current = xp.where(is_set, odd_member, even_member)
        following = xp.where(is_set, even_member, odd_member)
    return current


def chebyshev_by_recurrence(
    degrees: np.ndarray, coordinates: np.ndarray, u: np.ndarray
) -> np.ndarray:
    """Tabulate Chebyshev polynomials on the host.

    Low degrees come from T_l = 2 u T_(l-1) - T_(l-2), as a cosine is slow. The others come from
    T_l = cos(l arccos u), or by doubling if u is complex.
    """
    affordable = 2 + _RECURRENCE_ROWS_PER_FACTOR * len(degrees) // len(u)
    count = min(degrees.max() + 1, _MAX_RECURRENCE_DEGREES, affordable)
    by_degree = np.ones((max(count, 2), *u.shape), u.dtype)
    by_degree[1] = u
    twice_u = 2 * u
    for degree in range(2, count):
        np.multiply(twice_u, by_degree[degree - 1], out=by_degree[degree])
        by_degree[degree] -= by_degree[degree - 2]
    table = by_degree[np.minimum(degrees[:, 0], count - 1), coordinates]

    high = np.flatnonzero(degrees >= count)
    if u.dtype.kind == "c":
        bits = int(degrees.max()).bit_length()
        table[high] = chebyshev_by_doubling(degrees[high], coordinates[high], u, bits)
    elif len(high):
        angles = np.arccos(np.clip(u, -1, 1))
        table[high] = np.cos(degrees[high] * angles[coordinates[high]])
    return table


def waves_in_jax(
    degrees: AnyArray, coordinates: AnyArray, sines: AnyArray, u: AnyArray
) -> AnyArray:
    """Tabulate cosines, or sines where the column `sines` is 1, with the quick `cos_sin`."""
    u = jnp.asarray(backend.take(u, coordinates))
    turns = degrees.astype(u.dtype) * centre_turns(u)
    cosine, _ = cos_sin(turns - sines.astype(u.dtype) / 4)
    return cosine


def waves_in_numpy(
    degrees: AnyArray, coordinates: AnyArray, sines: AnyArray, u: AnyArray
) -> AnyArray:
    """Tabulate the same on the host. Whole periods are removed first, so that none costs digits."""
    turns = degrees * u[coordinates]
    return np.cos(2 * np.pi * (turns - np.rint(turns.real) - sines / 4))
