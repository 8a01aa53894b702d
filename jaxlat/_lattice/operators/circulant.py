"""The kernel matrix of a lattice: its first column, its eigenvalues and products with it."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat._core.numerics import fft, modular
from jaxlat._core.numerics.columns import magnitude
from jaxlat._core.numerics.grid import MAX_PADDED, grid_from
from jaxlat._core.numerics.primes import is_smooth
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.modes import epsilon
from jaxlat._lattice.designs.lattice import Design, Lattice, Subsample, indices_of
from jaxlat._lattice.spaces.korobov import Korobov, with_needed_orders
from jaxlat._lattice.spaces.univariate import omega
from jaxlat._lattice.spaces.weights import Weights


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
            if table is not None:
                places = modular.distance(modular.multiply(indices, z_j, n), n)
                return table.at[places].get(mode="promise_in_bounds")
            t = modular.product_fraction(indices, z_j, n, dtype)
            return omega(alpha, t if shift_j is None else t + shift_j.astype(dtype))

        return weights._subset_sum(factor, (lattice.z, shift), indices.shape)

    return loops.map_tiles(tile, k, max(16, min(weights._tile // 2, 8 * loops.TILE // lattice.dim)))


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


def multiplier(first_column: Array, source: Design, target: Design) -> Callable[[Array], Array]:
    """The product with a circulant matrix, from rows on one design to rows on another."""
    n = len(first_column)
    if is_smooth(n) or n >= MAX_PADDED:
        eigenvalues = fft.half_spectrum(first_column)[:, None]

        def multiply(x: Array) -> Array:
            if isinstance(source, Subsample):
                x = fft.scattered(indices_of(source), x, n)
            product = fft.from_half_spectrum(eigenvalues * fft.half_spectrum(x), n)
            return product[indices_of(target)] if isinstance(target, Subsample) else product

        return multiply

    grid = grid_from(2 * n)
    lags = grid.indices()
    spectrum = jnp.fft.rfft2(first_column[jnp.where(lags < n, lags, (lags - grid.size) % n)])
    sources, targets = grid.places(indices_of(source)), grid.places(indices_of(target))

    def multiply_padded(x: Array) -> Array:
        return jnp.fft.irfft2(spectrum * grid.transform(sources, x), grid)[:, *targets].T

    return multiply_padded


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
