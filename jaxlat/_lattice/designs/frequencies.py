"""Finite sets of integer frequencies, stored by their nonzero entries."""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Int, Real

from jaxlat._core.arguments.checks import MAX_DIM, MAX_FREQUENCIES, as_integers, require_type
from jaxlat._core.arguments.hints import Convertible
from jaxlat._core.numerics import modular
from jaxlat._core.numerics.columns import along_rows
from jaxlat._core.numerics.hashing import hash_integers
from jaxlat._core.tracing.modes import compiled, default_int, to_device, to_host
from jaxlat._core.tracing.pytree import Pytree, static
from jaxlat._lattice.designs.lattice import Lattice

# With more slots than this, <h, x> is one dense matrix product and not a gather for each slot.
_MAX_GATHERED_SLOTS = 8
_MAX_ENTRY = np.iinfo(np.int32).max


class Frequencies(Pytree):
    """An ordered set of frequencies h in Z^d, which the paper calls a frequency index set.

    Build one with `from_array`, `hyperbolic_cross` or `reconstructing_set`. Coefficients follow its
    order. Its memory grows with the number of nonzero entries, not with d.

    Attributes:
        dim: The number of coordinates d.

    >>> freqs = jl.Frequencies.from_array([[0, 0], [1, -2], [-1, 2]])
    >>> len(freqs), freqs.dim, freqs.symmetric
    (3, 2, True)
    >>> freqs.to_array().tolist()
    [[0, 0], [1, -2], [-1, 2]]
    """

    dim: int = static()
    # Other modules read these through `nonzero_entries` and `mirror_pairs`, which describe them.
    _coordinates: Array
    _entries: Array
    _pairs: Array | None  # None unless the set is symmetric

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise TypeError("build a frequency set with Frequencies.from_array(h) or hyperbolic_cross")

    @classmethod
    def from_array(cls, h: Real[ArrayLike, "m d"] | Convertible) -> "Frequencies":
        """The set of the given frequencies, in their order. It runs on the host.

        Args:
            h: Integers of shape (m, d), with one row for each frequency and no row twice.

        Returns:
            A `Frequencies` of length m.
        """
        rows = to_host(as_integers(h, "h"), "Frequencies.from_array") if np.ndim(h) == 2 else None
        if rows is None or not 1 <= rows.shape[1] <= MAX_DIM:
            raise ValueError(
                f"h must have shape (m, d), with one row for each frequency, not {np.shape(h)}"
            )
        if len(rows) > MAX_FREQUENCIES or np.abs(rows).max(initial=0) > _MAX_ENTRY:
            raise ValueError(f"h may have at most {MAX_FREQUENCIES:,} rows, with |h_j| < 2^31")
        row, coordinate = np.nonzero(rows)
        slot = np.arange(len(row)) - np.searchsorted(row, row)  # counts within each row
        shape = (slot.max(initial=0) + 1, len(rows))
        coordinates = np.zeros(shape, np.int32)
        entries = np.zeros(shape, np.int32)
        coordinates[slot, row] = coordinate
        entries[slot, row] = rows[row, coordinate]
        return from_sparse(rows.shape[1], coordinates, entries)

    @property
    def symmetric(self) -> bool:
        """Whether -h is in the set for every h, so that real values give a real model."""
        return self._pairs is not None

    def to_array(self) -> Int[Array, "{len(self)} {self.dim}"]:
        """The frequencies as the rows of an integer array of shape (m, d)."""
        return _dense(self)

    def __len__(self) -> int:
        return self._entries.shape[-1]

    def __repr__(self) -> str:
        if not hasattr(self._entries, "shape"):  # JAX has put a placeholder in the leaves
            return super().__repr__()
        return f"Frequencies(size={len(self)}, dim={self.dim}, symmetric={self.symmetric})"


class NonzeroEntries(NamedTuple):
    """Frequencies in two arrays of shape (slots, m).

    Frequency i has ``entries[s, i]`` in the coordinate ``coordinates[s, i]``. Spare slots hold 0.
    """

    coordinates: Array
    entries: Array


def nonzero_entries(freqs: Frequencies) -> NonzeroEntries:
    """Return the arrays in which the set is stored."""
    return NonzeroEntries(freqs._coordinates, freqs._entries)


def mirror_pairs(freqs: Frequencies) -> Array:
    """Return the indices of h and of -h in a symmetric set, as the two rows of an array.

    Each pair has one column. The frequency 0 is paired with itself, and comes first.
    """
    assert freqs._pairs is not None, "the set is not symmetric"
    return freqs._pairs


EMPTY_SET_MEND = (
    "Use a larger lattice, or choose the set with hyperbolic_cross(space, size=...) and check it "
    "with is_reconstructing, or use fit_kernel, which needs no set"
)


def require_frequencies(freqs: Frequencies, allow_empty: bool = False) -> None:
    require_type(freqs, Frequencies, "freqs", "a Frequencies (see Frequencies.from_array)")
    if len(freqs) == 0 and not allow_empty:
        raise ValueError(f"freqs is empty. {EMPTY_SET_MEND}")


def fingerprints(coordinates: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Hash each frequency by a fixed random linear form modulo 2^64.

    In practice only equal frequencies share a hash. That of -h is minus that of h.
    """
    result = np.zeros(entries.shape[1], np.int64)
    for coordinate, entry in zip(coordinates, entries, strict=True):
        result += (hash_integers(coordinate + 1) | 1) * entry
    return result


def from_sparse(dim: int, coordinates: np.ndarray, entries: np.ndarray) -> Frequencies:
    """Build a set from host arrays in the layout of `NonzeroEntries`. Duplicates raise."""
    hashes = fingerprints(coordinates, entries)
    order = np.argsort(hashes)
    ordered = hashes[order]
    repeats = np.flatnonzero(ordered[1:] == ordered[:-1])
    if len(repeats):
        start = repeats[0]
        first, second = sorted(order[start : start + 2])
        raise ValueError(
            f"h has duplicate frequencies: rows {first} and {second} are equal. "
            "Remove repeats with np.unique(h, axis=0)"
        )
    is_symmetric = np.array_equal(ordered, -ordered[::-1])
    freqs = Frequencies._unchecked(
        dim=dim,
        _coordinates=coordinates.astype(np.int32),
        _entries=entries.astype(np.int32),
        _pairs=_pair_up(order) if is_symmetric else None,
    )
    return to_device(freqs)


def _pair_up(order: np.ndarray) -> np.ndarray:
    """Build the `mirror_pairs` of a symmetric set from the order of its hashes.

    In that order, h and -h stand equally far from the two ends.
    """
    half = len(order) // 2
    plus = order[half:]
    minus = order[::-1][half:]
    zero_first = np.argsort(np.where(plus == minus, -1, plus))
    return np.stack([plus, minus])[:, zero_first].astype(np.int32)


def leading(freqs: Frequencies) -> Frequencies:
    """Keep the first of each pair h, -h of a symmetric set, and all of any other set."""
    if freqs._pairs is None:
        return freqs
    first = freqs._pairs[0]
    return freqs._replace(
        _coordinates=freqs._coordinates[:, first], _entries=freqs._entries[:, first], _pairs=None
    )


def fold(freqs: Frequencies, coefficients: Array) -> tuple[Array, Array]:
    """Convert the coefficients c of exponentials to those of cosines and sines, a and b.

    With t_h = 2 pi <h, x>, and the right-hand sum over the `leading` frequencies,

        sum_h c_h exp(i t_h) = sum_h a_h cos t_h + b_h sin t_h,
        a_h = c_h + c_(-h),   b_h = i (c_h - c_(-h)).

    Here c_(-h) counts as zero for h = 0, and in a set that is not symmetric.
    """
    if freqs._pairs is None:
        return coefficients, 1j * coefficients
    plus = coefficients[freqs._pairs[0]]
    minus = coefficients[freqs._pairs[1]]
    is_zero_frequency = freqs._pairs[0] == freqs._pairs[1]
    minus = jnp.where(along_rows(is_zero_frequency, minus), 0, minus)
    return plus + minus, 1j * (plus - minus)


def unfold(freqs: Frequencies, cosines: Array, sines: Array) -> Array:
    """Apply the adjoint of `fold`.

    The result is cosines - i sines at each `leading` frequency, and cosines + i sines at its
    negative.
    """
    if freqs._pairs is None:
        return cosines - 1j * sines
    both = jnp.concatenate([cosines + 1j * sines, cosines - 1j * sines])
    zeros = jnp.zeros(len(freqs), np.int32)
    rows = jnp.arange(len(both), dtype=np.int32)
    # The frequency 0 has two rows. The maximum chooses the same one on every device.
    row_of_frequency = zeros.at[freqs._pairs[::-1].ravel()].max(rows)
    return both[row_of_frequency]


def residues(lattice: Lattice, freqs: Frequencies) -> Array:
    """Compute <h, z> mod n for each frequency."""
    n = lattice.n
    products = modular.multiply(freqs._entries % n, lattice.z[freqs._coordinates], n)
    return modular.total(products, n)


def host_residues(n: int, z: ArrayLike, coordinates: ArrayLike, entries: ArrayLike) -> np.ndarray:
    """Compute `residues` in NumPy, as host code would otherwise compile for every size of set."""
    products = np.asarray(entries) * np.asarray(z, np.int64)[np.asarray(coordinates)] % n
    return products.sum(axis=0) % n


def inner_products(freqs: Frequencies, x: Array) -> Array:
    """Compute <h, x>, of shape (m, points), for x of shape (d, points)."""
    if len(freqs._entries) > _MAX_GATHERED_SLOTS:
        return _dense(freqs).astype(x.dtype) @ x
    terms = (
        entry[:, None].astype(x.dtype) * x.at[coordinate].get(mode="promise_in_bounds")
        for coordinate, entry in zip(freqs._coordinates, freqs._entries, strict=True)
    )
    return functools.reduce(operator.add, terms)


@compiled()
def _dense(freqs: Frequencies) -> Array:
    """Write the frequencies out as the rows of an array of shape (m, d)."""
    rows = jnp.arange(len(freqs))
    zeros = jnp.zeros((len(freqs), freqs.dim), default_int())
    return zeros.at[rows, freqs._coordinates].add(freqs._entries.astype(zeros.dtype))
