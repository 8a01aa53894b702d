"""Finite sets of integer frequencies, stored by their nonzero entries."""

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
    # Shape (slots, m): h_i has _entries[s, i] in coordinate _coordinates[s, i]. Spare slots are 0.
    _coordinates: Array
    _entries: Array
    # Shape (2, pairs): the places of h and -h, with h = 0 first. None unless the set is symmetric.
    _pairs: Array | None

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
        if len(rows) > MAX_FREQUENCIES or np.abs(rows).max(initial=0) >= 2**31:
            raise ValueError(f"h may have at most {MAX_FREQUENCIES:,} rows, with |h_j| < 2^31")
        row, coordinate = np.nonzero(rows)
        slot = np.arange(len(row)) - np.searchsorted(row, row)
        coordinates, entries = np.zeros((2, slot.max(initial=0) + 1, len(rows)), np.int32)
        coordinates[slot, row], entries[slot, row] = coordinate, rows[row, coordinate]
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
        if not hasattr(self._entries, "shape"):
            return super().__repr__()
        return f"Frequencies(size={len(self)}, dim={self.dim}, symmetric={self.symmetric})"


EMPTY_SET_MEND = (
    "Use a larger lattice, or choose the set with hyperbolic_cross(space, size=...) and check it "
    "with is_reconstructing, or use fit_kernel, which needs no set"
)


def require_frequencies(freqs: Frequencies, allow_empty: bool = False) -> None:
    require_type(freqs, Frequencies, "freqs", "a Frequencies (see Frequencies.from_array)")
    if len(freqs) == 0 and not allow_empty:
        raise ValueError(f"freqs is empty. {EMPTY_SET_MEND}")


def fingerprints(coordinates: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """A random linear form of each frequency modulo 2^64: equal only for equal frequencies."""
    result = np.zeros(entries.shape[1], np.int64)
    for coordinate, entry in zip(coordinates, entries, strict=True):
        result += (hash_integers(coordinate + 1) | 1) * entry
    return result


def from_sparse(dim: int, coordinates: np.ndarray, entries: np.ndarray) -> Frequencies:
    prints = fingerprints(coordinates, entries)
    order = np.argsort(prints)
    ordered = prints[order]
    repeats = np.flatnonzero(ordered[1:] == ordered[:-1])
    if len(repeats):
        first, second = sorted(order[repeats[0] : repeats[0] + 2])
        raise ValueError(
            f"h has duplicate frequencies: rows {first} and {second} are equal. "
            "Remove repeats with np.unique(h, axis=0)"
        )
    pairs = None
    if np.array_equal(ordered, -ordered[::-1]):
        half = len(order) // 2
        pairs = np.stack([order[half:], order[::-1][half:]])
        pairs = pairs[:, np.argsort(np.where(pairs[0] == pairs[1], -1, pairs[0]))].astype(np.int32)
    return to_device(
        Frequencies._unchecked(
            dim=dim,
            _coordinates=coordinates.astype(np.int32),
            _entries=entries.astype(np.int32),
            _pairs=pairs,
        )
    )


def leading(freqs: Frequencies) -> Frequencies:
    """One of each pair h, -h in a symmetric set, and all of any other set."""
    if freqs._pairs is None:
        return freqs
    first = freqs._pairs[0]
    return freqs._replace(
        _coordinates=freqs._coordinates[:, first], _entries=freqs._entries[:, first], _pairs=None
    )


def fold(freqs: Frequencies, coefficients: Array) -> tuple[Array, Array]:
    """a, b with sum_h c_h exp(i t_h) = sum a cos t + b sin t over the `leading` frequencies."""
    if freqs._pairs is None:
        return coefficients, 1j * coefficients
    plus, minus = coefficients[freqs._pairs[0]], coefficients[freqs._pairs[1]]
    minus = jnp.where(along_rows(freqs._pairs[0] == freqs._pairs[1], minus), 0, minus)
    return plus + minus, 1j * (plus - minus)


def unfold(freqs: Frequencies, cosines: Array, sines: Array) -> Array:
    """cosines - i sines at each `leading` frequency, and cosines + i sines at its negative."""
    if freqs._pairs is None:
        return cosines - 1j * sines
    both = jnp.concatenate([cosines + 1j * sines, cosines - 1j * sines])
    source = jnp.zeros(len(freqs), np.int32)
    places = jnp.arange(len(both), dtype=np.int32)
    return both[source.at[freqs._pairs[::-1].ravel()].max(places)]


def residues(lattice: Lattice, freqs: Frequencies) -> Array:
    """<h, z> mod n."""
    n = lattice.n
    return modular.total(modular.multiply(freqs._entries % n, lattice.z[freqs._coordinates], n), n)


def host_residues(n: int, z: ArrayLike, coordinates: ArrayLike, entries: ArrayLike) -> np.ndarray:
    """`residues` for host code, which would otherwise compile once for every size of set."""
    return (np.asarray(entries) * np.asarray(z, np.int64)[np.asarray(coordinates)] % n).sum(0) % n


def inner_products(freqs: Frequencies, x: Array) -> Array:
    """<h, x> of shape (m, points) for x of shape (d, points)."""
    if len(freqs._entries) > 8:
        return _dense(freqs).astype(x.dtype) @ x
    terms = (
        entry[:, None].astype(x.dtype) * x.at[coordinate].get(mode="promise_in_bounds")
        for coordinate, entry in zip(freqs._coordinates, freqs._entries, strict=True)
    )
    return sum(terms, start=next(terms))


@compiled()
def _dense(freqs: Frequencies) -> Array:
    rows = jnp.arange(len(freqs))
    zeros = jnp.zeros((len(freqs), freqs.dim), default_int())
    return zeros.at[rows, freqs._coordinates].add(freqs._entries.astype(zeros.dtype))
