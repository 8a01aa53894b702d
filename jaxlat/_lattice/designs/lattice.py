"""Rank-1 lattices and their subsamples."""

import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, Int, Real

from jaxlat._core import backend
from jaxlat._core.arguments.checks import (
    MAX_DIM,
    MAX_POINTS,
    as_count,
    as_integers,
    as_real,
    require_type,
)
from jaxlat._core.arguments.hints import Convertible, Count, Flag, RandomKey
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics import modular
from jaxlat._core.numerics.columns import SameArray
from jaxlat._core.numerics.random import as_key, host_seed, random_words
from jaxlat._core.tracing.modes import (
    all_finite,
    compiled,
    default_float,
    default_int,
    is_concrete,
    to_device,
)
from jaxlat._core.tracing.pytree import Pytree, static
from jaxlat._core.tracing.sizes import next_power_of_two

# NumPy draws this many indices in less time than XLA takes to compile the loop.
_MAX_HOST_DRAWS = 2**17


class Lattice(Pytree):
    """The n points (k z / n + shift) mod 1, for k = 0, ..., n - 1 (Section 2 of the paper).

    Args:
        n: The number of points, below 2^31. It is static, so a new value compiles anew.
        z: The generating vector, of shape (d,). It may hold any integers, and is stored modulo n.
        shift: A vector of shape (d,), or None for no shift.

    >>> jl.Lattice(4, [1, -1]).points().tolist()
    [[0.0, 0.0], [0.25, 0.75], [0.5, 0.5], [0.75, 0.25]]
    """

    n: int = static()
    z: Int[Array, " d"]
    shift: Float[Array, " d"] | None

    def __init__(
        self,
        n: Count,
        z: Real[ArrayLike, " d"] | Convertible,
        shift: Real[ArrayLike, " d"] | Convertible | None = None,
    ) -> None:
        self.n = as_count(n, "n", most=MAX_POINTS)
        z = as_integers(z, "z")
        if z.ndim != 1 or not 1 <= len(z) <= MAX_DIM:
            raise ValueError(
                f"z must be a vector of 1 to {MAX_DIM:,} integers, but has shape {z.shape}"
            )
        if z.dtype.itemsize < np.dtype(np.int32).itemsize:  # n may not fit such a dtype
            z = z.astype(np.int32)
        self.z = _store_integers(z % self.n)
        self.shift = None if shift is None else as_shift(shift, len(z))

    @property
    def dim(self) -> int:
        """The number of coordinates d."""
        return self.z.shape[-1]

    @property
    def size(self) -> int:
        """The number of points."""
        return self.n

    def points(self) -> Float[Array, "{self.n} {self.dim}"]:
        """The points, of shape (n, d), in the order of k."""
        return _points(self)

    def shifted(self, delta: Real[ArrayLike, " {self.dim}"] | Convertible) -> "Lattice":
        """The lattice moved by `delta`, on top of any shift that it has.

        Args:
            delta: A vector of shape (d,).

        Returns:
            A `Lattice` with the points (x + delta) mod 1, in the same order.
        """
        delta = as_shift(delta, self.dim)
        shift = delta if self.shift is None else _add_shifts(self.shift, delta)
        return self._replace(shift=shift)


class Subsample(Pytree):
    """Some of the points of a lattice: the set X_J of Section 4 of the paper.

    Args:
        lattice: The full lattice.
        indices: The multiset J of indices k, from 0 to n - 1. Points keep this order.

    >>> jl.Subsample(jl.Lattice(4, [1, 3]), [2, 1]).points().tolist()
    [[0.5, 0.5], [0.25, 0.75]]
    """

    lattice: Lattice
    indices: Int[Array, " m"]

    def __init__(self, lattice: Lattice, indices: Real[ArrayLike, " m"] | Convertible) -> None:
        require_lattice(lattice)
        indices = as_integers(indices, "indices")
        if indices.ndim != 1 or indices.size == 0:
            raise ValueError(f"indices must be a non-empty vector, but has shape {indices.shape}")
        if is_concrete(indices):
            outside = (indices < 0) | (indices >= lattice.n)
            if outside.any():
                raise ValueError(
                    f"indices must lie in the range 0 to n - 1 = {lattice.n - 1}, "
                    f"but one is {indices[outside][0]}"
                )
        self.lattice = lattice
        self.indices = _store_integers(indices)

    @property
    def dim(self) -> int:
        """The number of coordinates d."""
        return self.lattice.dim

    @property
    def size(self) -> int:
        """The number of points, repeats included."""
        return self.indices.shape[-1]

    def points(self) -> Float[Array, "{self.size} {self.dim}"]:
        """The points, of shape (size, d)."""
        return _points(self)


Design = Lattice | Subsample


def subsample(
    key: RandomKey, lattice: Lattice, size: Count | None = None, *, replace: Flag = False
) -> Subsample:
    """Uniformly random points of a lattice. Time and memory depend on `size`, not on n.

    The defaults are those of the paper's experiments (Section 7). Its theory (Lemma 4.4 and what
    rests on it) needs ``size=bounds.subsample_size(freqs)`` and ``replace=True``.

    Args:
        key: A JAX random key.
        lattice: The lattice to draw from.
        size: The number of points, by default ceil(sqrt(n) ln n).
        replace: Whether the draws are independent, so that points may repeat. Otherwise they are
            distinct and sorted by index.

    Returns:
        A `Subsample`.

    >>> jl.subsample(jax.random.key(0), jl.Lattice(4099, [1, 1588])).size
    533
    """
    key = as_key(key)
    require_lattice(lattice)
    n = lattice.n
    if size is None:
        size = max(1, math.ceil(math.sqrt(n) * math.log(n)))
    size = as_count(size, "size", most=MAX_POINTS)
    if size > n and not replace:
        raise ValueError(
            f"size = {size} is more than the lattice's {n} points: lower it or pass replace=True"
        )
    if is_concrete(key) and size <= _MAX_HOST_DRAWS:
        key_words = np.array(host_seed(key), np.uint32)
        indices = to_device(_draw(key_words, n, size, bool(replace)))
    else:
        indices = _compiled_draw(key, n, size, bool(replace))
    return Subsample._unchecked(lattice=lattice, indices=indices)


class _DrawState(NamedTuple):
    """The state of the rejection loop of `_draw`."""

    attempt: AnyArray  # it selects the stream of random words
    indices: AnyArray
    rejected: AnyArray  # which indices must be drawn again


def _draw(key: AnyArray, n: int, size: int, replace: bool) -> AnyArray:
    """Draw `size` uniform indices below n. NumPy and JAX keys with equal words give equal indices.

    Each index is drawn below the next power of two, and again while it is n or more or, without
    replacement, equal to another. More than half of all indices come from a random permutation, as
    too many of those draws would be rejected.
    """
    xp = backend.namespace(key)
    if not replace and 2 * size > n:
        permutation = xp.argsort(random_words(key, n), stable=True)
        return xp.sort(permutation[:size]).astype(default_int())
    mask = np.uint32(next_power_of_two(n) - 1)

    def redraw(state: _DrawState) -> _DrawState:
        words = random_words(key, size, state.attempt)
        indices = xp.where(state.rejected, words & mask, state.indices)
        if replace:
            return _DrawState(state.attempt + 1, indices, rejected=indices >= n)
        indices = xp.sort(indices)
        return _DrawState(
            state.attempt + 1, indices, rejected=(indices >= n) | ~starts_run(indices)
        )

    def any_rejected(state: _DrawState) -> AnyArray:
        return xp.any(state.rejected)

    start = _DrawState(xp.uint32(0), xp.zeros(size, np.uint32), xp.ones(size, bool))
    return backend.while_loop(any_rejected, redraw, start).indices.astype(default_int())


_compiled_draw = compiled("n", "size", "replace")(_draw)


def starts_run(ordered: SameArray) -> SameArray:
    """Tell which entries of a sorted vector differ from the one before. The first does."""
    return backend.namespace(ordered).append(True, ordered[1:] != ordered[:-1])


def count_distinct(integers: AnyArray) -> int:
    """Count the distinct entries of a concrete vector."""
    return int(starts_run(np.sort(jax.device_get(integers))).sum())


def may_repeat(design: Design) -> bool:
    """Tell whether the design may hold a point twice. Traced indices always may."""
    if isinstance(design, Lattice):
        return False
    if not is_concrete(design.indices):
        return True
    return count_distinct(jax.device_get(design.indices) % design.lattice.n) < design.size


def _store_integers(integers: AnyArray) -> Array:
    """Convert to a JAX array of the default integer dtype, which is concrete if the input is."""
    integers = integers.astype(default_int())
    if is_concrete(integers):
        return to_device(integers)
    return cast(Array, integers)


def as_shift(shift: object, dim: int) -> Array:
    """Convert to a real vector of length `dim`, and raise if it is concrete and not finite."""
    array = as_real(shift, "shift")
    if array.shape != (dim,):
        raise ValueError(
            f"shift must have shape ({dim},), but has shape {array.shape}. Use jax.vmap for several"
        )
    if is_concrete(array) and not all_finite(array):
        raise ValueError("shift must be finite, but holds NaN or infinite entries")
    return array


def require_lattice(lattice: object) -> None:
    require_type(lattice, Lattice, "lattice", "a full Lattice")


def require_design(design: object) -> None:
    require_type(design, Design, "design", "a Lattice or a Subsample")


def lattice_of(design: Design) -> Lattice:
    return design if isinstance(design, Lattice) else design.lattice


def indices_of(design: Design) -> Array:
    """Return the index k of each point of a design in its lattice, as uint32."""
    if isinstance(design, Lattice):
        return jnp.arange(design.n, dtype=np.uint32)
    # Traced indices could not be checked; modulo n they still name a point of the lattice.
    return (design.indices % design.lattice.n).astype(np.uint32)


def points_at(lattice: Lattice, k: Array, dtype: DTypeLike) -> Array:
    """Compute the points (k z / n + shift) mod 1 for a vector of indices k.

    The product k z is reduced modulo n in integers, so that a large k costs no accuracy.
    """
    residues = modular.multiply(k[:, None], lattice.z, lattice.n).astype(np.int32)
    points = residues.astype(dtype) / lattice.n
    if lattice.shift is not None:
        shift = lattice.shift.astype(dtype)
        points = points + (shift - jnp.floor(shift))
    return points - jnp.floor(points)


class MergedRows(NamedTuple):
    """Values on a subsample, merged at equal indices. Each field has a row for each point."""

    means: Array  # the mean of the rows that have this index
    counts: Array  # how many rows have it
    is_first: Array  # whether this is the first of them


def merge_repeats(design: Subsample, columns: Array) -> MergedRows:
    """Replace each row of `columns` by the mean of all the rows that have the same index."""
    k = indices_of(design)
    order = jnp.argsort(k)
    first_in_order = starts_run(k[order])
    group = jnp.searchsorted(k[order], k)  # a cumulative sum would lower with a 64-bit counter
    counts = jnp.zeros(len(k), columns.dtype).at[group].add(1)[group]
    sums = jnp.zeros_like(columns).at[group].add(columns)[group]
    means = sums / counts[:, None]
    is_first = jnp.zeros(len(k), bool).at[order].set(first_in_order)
    return MergedRows(means, counts, is_first)


@compiled()
def _points(design: Design) -> Array:
    return points_at(lattice_of(design), indices_of(design), default_float())


@compiled()
def _add_shifts(first: Array, second: Array) -> Array:
    """Add under the library's settings, as the caller's may forbid mixing two precisions."""
    return first + second
