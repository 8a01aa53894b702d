"""The kernel matrix of a lattice: its first column, its eigenvalues and products with it."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat._designs.lattice import Lattice, Subsample, indices_of
from jaxlat._numerics import fft, loops, modular
from jaxlat._numerics.columns import along_rows, magnitude
from jaxlat._numerics.modes import epsilon
from jaxlat._numerics.primes import is_smooth, next_smooth
from jaxlat._spaces.korobov import Korobov, with_needed_orders
from jaxlat._spaces.univariate import omega
from jaxlat._spaces.weights import Weights


def kernel_at(
    alpha: float, weights: Weights, lattice: Lattice, k: Array, shift: Array | None = None
) -> Array:
    """K(k z / n + shift, 0) for a vector of indices k. The lattice's own shift plays no part."""
    n, dtype = lattice.n, weights.gamma.dtype
    table = None
    if shift is None and alpha != int(alpha) and len(k) * lattice.dim > n:
        table = omega(alpha, jnp.arange(n // 2 + 1).astype(dtype) / n)

    def tile(indices: Array) -> Array:
        def factor(coordinate: tuple[Array, Array | None]) -> Array:
            z_j, shift_j = coordinate
            residue = modular.multiply(indices, z_j, n)
            if table is not None:
                return table.at[modular.distance(residue, n)].get(mode="promise_in_bounds")
            t = modular.fraction(residue, n, dtype)
            return omega(alpha, t if shift_j is None else t + shift_j.astype(dtype))

        return weights._subset_sum(factor, (lattice.z, shift), indices.shape)

    return loops.map_tiles(tile, k, max(16, loops.TILE // (2 * weights._orders)))


def half_column(space: Korobov, lattice: Lattice) -> Array:
    """K(k z / n, 0) for k = 0, ..., n // 2. The rest mirrors it."""
    k = jnp.arange(lattice.n // 2 + 1, dtype=np.uint32)
    return with_needed_orders(space, lambda weights: kernel_at(space.alpha, weights, lattice, k))


def column(space: Korobov, lattice: Lattice, shift: Array | None = None) -> Array:
    if shift is None:
        return fft.whole_from_half(half_column(space, lattice), lattice.n)
    k = indices_of(lattice)
    return with_needed_orders(space, lambda w: kernel_at(space.alpha, w, lattice, k, shift))


def rounding_level(entries: Array, count: int) -> Array:
    """The error in the eigenvalues of a kernel matrix of order `count` with such entries."""
    scale = magnitude(entries)
    mean_square = jnp.mean(lax.stop_gradient(entries / scale) ** 2)
    return 4 * epsilon(entries.dtype) * scale * jnp.sqrt(count * mean_square)


def eigenvalues(first_column: Array) -> Array:
    """Those for m = 0, ..., n // 2, kept above the level at which they are only rounding."""
    computed = fft.half_spectrum(first_column).real
    return jnp.maximum(computed, rounding_level(first_column, len(first_column)))


def multiplier(first_column: Array) -> Callable[[Array], Array]:
    """The product with a circulant matrix, zero-padded where n does not suit the FFT."""
    n = size = len(first_column)
    if not is_smooth(n):
        size = 2 * next_smooth(n)
        gap = jnp.zeros(size - 2 * n + 1, first_column.dtype)
        first_column = jnp.concatenate([first_column, gap, first_column[1:]])
    spectrum = jnp.fft.rfft(first_column)

    def multiply(x: Array) -> Array:
        product = along_rows(spectrum, x) * jnp.fft.rfft(x, size, axis=0)
        return jnp.fft.irfft(product, size, axis=0)[:n]

    return multiply


def scattered(design: Subsample, x: Array) -> Array:
    """Rows on a subsample as rows on its whole lattice, with zeros between."""
    zeros = jnp.zeros((design.lattice.n, *x.shape[1:]), x.dtype)
    return zeros.at[indices_of(design).astype(np.int32)].add(x)


def prefers_pairs(design: Subsample, pairs: int) -> bool:
    """Whether the kernel is cheaper on so many pairs of points than on the whole lattice."""
    return pairs <= design.lattice.n // 2


def kernel_matrices(space: Korobov, design: Subsample, pairs: int) -> Callable[[Array], Array]:
    """The map from indices to their kernel matrix, for use on `pairs` entries in all."""
    lattice = design.lattice
    table = None if prefers_pairs(design, pairs) else half_column(space, lattice)

    def matrix(k: Array) -> Array:
        places = modular.distance(modular.subtract(k[:, None], k, lattice.n), lattice.n)
        if table is not None:
            return table.at[places].get(mode="promise_in_bounds")
        flat = places.ravel()
        entries = with_needed_orders(space, lambda w: kernel_at(space.alpha, w, lattice, flat))
        return entries.reshape(places.shape)

    return matrix


def dense_kernel(space: Korobov, design: Subsample) -> Array:
    return kernel_matrices(space, design, design.size**2)(indices_of(design))
