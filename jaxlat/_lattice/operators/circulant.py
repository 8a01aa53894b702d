"""The kernel matrix of a lattice: its first column, its eigenvalues and products with it.

The difference of two points of a lattice is a point of the unshifted lattice, so the matrix is
circulant. With the first column c,

    K[k, k'] = c[(k - k') mod n],      c[k] = K(k z / n, 0),

and its eigenvalues are the discrete Fourier transform of c (Section 6.2 of the paper).
"""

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

# The most factors, over all coordinates, that a tile of the kernel stores.
_FACTORS_PER_TILE = 8 * loops.TILE
# The units of rounding that `rounding_level` allows for each entry.
_ROUNDING_UNITS = 4


def kernel_at(
    alpha: float, weights: Weights, lattice: Lattice, k: Array, shift: Array | None = None
) -> Array:
    """Compute K(k z / n + shift, 0) for a vector of indices k. The lattice's shift is ignored."""
    n = lattice.n
    dtype = weights.gamma.dtype
    # For a fractional alpha omega is costly, so it is tabulated if its arguments must repeat.
    table = None
    if shift is None and alpha != int(alpha) and len(k) * lattice.dim > n:
        table = omega(alpha, jnp.arange(n // 2 + 1).astype(dtype) / n)

    def tile(indices: Array) -> Array:
        def factor(coordinate: tuple[Array, Array | None]) -> Array:
            z_j, shift_j = coordinate
            if table is not None:
                lags = modular.distance(modular.multiply(indices, z_j, n), n)
                return table.at[lags].get(mode="promise_in_bounds")
            t = modular.product_fraction(indices, z_j, n, dtype)
            if shift_j is not None:
                t = t + shift_j.astype(dtype)
            return omega(alpha, t)

        return weights._subset_sum(factor, (lattice.z, shift), indices.shape)

    size = min(weights._tile // 2, _FACTORS_PER_TILE // lattice.dim)
    return loops.map_tiles(tile, k, max(loops.VECTOR_WIDTH, size))


def half_column(space: Korobov, lattice: Lattice) -> Array:
    """Compute K(k z / n, 0) for k = 0, ..., n // 2. The rest of the column mirrors it."""
    k = jnp.arange(lattice.n // 2 + 1, dtype=np.uint32)
    return with_needed_orders(space, lambda weights: kernel_at(space.alpha, weights, lattice, k))


def column(space: Korobov, lattice: Lattice, shift: Array | None = None) -> Array:
    """Compute K(k z / n + shift, 0) for k = 0, ..., n - 1."""
    if shift is None:
        return fft.whole_from_half(half_column(space, lattice), lattice.n)
    k = indices_of(lattice)
    return with_needed_orders(space, lambda w: kernel_at(space.alpha, w, lattice, k, shift))


def rounding_level(entries: Array, count: int) -> Array:
    """Estimate the rounding error in the eigenvalues of a kernel matrix of order `count`.

    The errors of its `entries` add up as independent ones do, which gives

        4 eps sqrt(count mean(entries^2)).
    """
    scale = magnitude(entries)
    mean_square = jnp.mean(lax.stop_gradient(entries / scale) ** 2)
    return _ROUNDING_UNITS * epsilon(entries.dtype) * scale * jnp.sqrt(count * mean_square)


def eigenvalues(first_column: Array) -> Array:
    """Compute the eigenvalues for m = 0, ..., n // 2, raised to their `rounding_level` if below."""
    computed = fft.half_spectrum(first_column).real
    return jnp.maximum(computed, rounding_level(first_column, len(first_column)))


def multiplier(first_column: Array, source: Design, target: Design) -> Callable[[Array], Array]:
    """Return the product with a circulant matrix, from rows on one design to rows on another."""
    n = len(first_column)
    if is_smooth(n) or n >= MAX_PADDED:
        return _direct_multiplier(first_column, source, target)
    return _padded_multiplier(first_column, source, target)


def _direct_multiplier(
    first_column: Array, source: Design, target: Design
) -> Callable[[Array], Array]:
    """Return a product that convolves by transforms of length n."""
    n = len(first_column)
    spectrum = fft.half_spectrum(first_column)[:, None]

    def multiply(x: Array) -> Array:
        if isinstance(source, Subsample):
            x = fft.scatter_rows(indices_of(source), x, n)
        product = fft.from_half_spectrum(spectrum * fft.half_spectrum(x), n)
        if isinstance(target, Subsample):
            return product[indices_of(target)]
        return product

    return multiply


def _padded_multiplier(
    first_column: Array, source: Design, target: Design
) -> Callable[[Array], Array]:
    """Return a product that embeds the matrix in a circulant of a smooth order of at least 2 n."""
    n = len(first_column)
    grid = grid_from(2 * n)
    lags = grid.indices()
    # Negative lags wrap round to the end of the larger circulant's column.
    embedded_column = first_column[jnp.where(lags < n, lags, (lags - grid.size) % n)]
    spectrum = jnp.fft.rfft2(embedded_column)
    sources = grid.locate(indices_of(source))
    targets = grid.locate(indices_of(target))

    def multiply(x: Array) -> Array:
        product = jnp.fft.irfft2(spectrum * grid.transform(sources, x), (grid.rows, grid.columns))
        return product[:, targets.row, targets.column].T

    return multiply


def prefers_pairs(design: Subsample, pairs: int) -> bool:
    """Tell whether the kernel is cheaper on so many pairs of points than on the whole lattice."""
    return pairs <= design.lattice.n // 2


def kernel_matrices(space: Korobov, design: Subsample, pairs: int) -> Callable[[Array], Array]:
    """Return the map from indices to their kernel matrix, for use on `pairs` entries in all."""
    lattice = design.lattice
    table = None if prefers_pairs(design, pairs) else half_column(space, lattice)

    def matrix(k: Array) -> Array:
        lags = modular.distance(modular.subtract(k[:, None], k, lattice.n), lattice.n)
        if table is not None:
            return table.at[lags].get(mode="promise_in_bounds")
        flat = lags.ravel()
        entries = with_needed_orders(space, lambda w: kernel_at(space.alpha, w, lattice, flat))
        return entries.reshape(lags.shape)

    return matrix


def dense_kernel(space: Korobov, design: Subsample) -> Array:
    """Compute the whole kernel matrix of a subsample."""
    return kernel_matrices(space, design, design.size**2)(indices_of(design))
