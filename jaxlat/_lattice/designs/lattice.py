"""Rank-1 lattices and their subsamples."""

import math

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
        if z.dtype.itemsize < 4:
            z = z.astype(np.int32)
        self.z = _stored(z % self.n)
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
        return self._replace(shift=delta if self.shift is None else _sum(self.shift, delta))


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
        self.indices = _stored(indices)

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
        indices = to_device(_draw(np.array(host_seed(key), np.uint32), n, size, bool(replace)))
    else:
        indices = _compiled_draw(key, n, size, bool(replace))
    return Subsample._unchecked(lattice=lattice, indices=indices)


def _draw(key: AnyArray, n: int, size: int, replace: bool) -> AnyArray:
    xp = backend.namespace(key)
    if not replace and 2 * size > n:
        order = xp.argsort(random_words(key, n), stable=True)
        return xp.sort(order[:size]).astype(default_int())

    def redraw(state: tuple[AnyArray, AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray, AnyArray]:
        attempt, indices, rejected = state
        words = random_words(key, size, attempt)
        indices = xp.where(rejected, words & np.uint32(2 ** (n - 1).bit_length() - 1), indices)
        if replace:
            return attempt + 1, indices, indices >= n
        indices = xp.sort(indices)
        return attempt + 1, indices, (indices >= n) | ~starts_run(indices)

    start = xp.uint32(0), xp.zeros(size, np.uint32), xp.ones(size, bool)
    return backend.while_loop(lambda state: state[2].any(), redraw, start)[1].astype(default_int())


_compiled_draw = compiled("n", "size", "replace")(_draw)


def starts_run(ordered: AnyArray) -> AnyArray:
    """Which entries of a sorted vector differ from the one before."""
    return backend.namespace(ordered).append(True, ordered[1:] != ordered[:-1])


def count_distinct(integers: AnyArray) -> int:
    """For a concrete vector."""
    return int(starts_run(np.sort(jax.device_get(integers))).sum())


def may_repeat(design: Design) -> bool:
    """False if the design's points are known to be distinct."""
    if isinstance(design, Lattice):
        return False
    if not is_concrete(design.indices):
        return True
    return count_distinct(jax.device_get(design.indices) % design.lattice.n) < design.size


def _stored(integers: AnyArray) -> Array:
    integers = integers.astype(default_int())
    return to_device(integers) if is_concrete(integers) else integers


def as_shift(shift: object, dim: int) -> Array:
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
    if isinstance(design, Lattice):
        return jnp.arange(design.n, dtype=np.uint32)
    # Traced indices could not be checked; modulo n they still name a point of the lattice.
    return (design.indices % design.lattice.n).astype(np.uint32)


def points_at(lattice: Lattice, k: Array, dtype: DTypeLike) -> Array:
    residues = modular.multiply(k[:, None], lattice.z, lattice.n).astype(np.int32)
    points = residues.astype(dtype) / lattice.n
    if lattice.shift is not None:
        shift = lattice.shift.astype(dtype)
        points = points + (shift - jnp.floor(shift))
    return points - jnp.floor(points)


def merge_repeats(design: Subsample, columns: Array) -> tuple[Array, Array, Array]:
    """Each row replaced by the mean over its index; the size of its group; whether it is first."""
    k = indices_of(design)
    order = jnp.argsort(k)
    first = starts_run(k[order])
    group = jnp.searchsorted(k[order], k)  # a cumulative sum would lower with a 64-bit counter
    counts = jnp.zeros(len(k), columns.dtype).at[group].add(1)[group]
    means = jnp.zeros_like(columns).at[group].add(columns)[group] / counts[:, None]
    return means, counts, jnp.zeros(len(k), bool).at[order].set(first)


@compiled()
def _points(design: Design) -> Array:
    return points_at(lattice_of(design), indices_of(design), default_float())


@compiled()
def _sum(first: Array, second: Array) -> Array:
    return first + second
