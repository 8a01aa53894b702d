"""Gram matrices on a subsample, from one transform of its indicator."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxlat._core.numerics import fft, modular
from jaxlat._core.tracing import loops
from jaxlat._lattice.designs.lattice import Subsample, indices_of
from jaxlat._lattice.operators.lfft import basis_tile, tile_rows


def real_gram(design: Subsample, m: Array, dtype: DTypeLike) -> Array:
    """A^T A for A = [cos(2 pi k m / n), sin(2 pi k m / n)], of order 2 len(m)."""
    n, k = design.lattice.n, indices_of(design)
    if design.size * len(m) ** 2 <= 256 * n:

        def tile(rows: tuple[Array, Array]) -> Array:
            basis = jnp.concatenate(basis_tile(rows[0], m, n, dtype), axis=1) * rows[1][:, None]
            return basis.T @ basis

        return loops.sum_tiles(tile, (k, jnp.ones(len(k), dtype)), tile_rows(len(m)))

    pairs = jnp.stack([modular.subtract(m[:, None], m, n), modular.add(m[:, None], m, n)])
    cosines, sines = fft.sparse_sums(k, jnp.full((len(k), 1), 0.5, dtype), pairs, n)
    (cos_minus, cos_plus), (sin_minus, sin_plus) = cosines[..., 0], sines[..., 0]
    return jnp.block(
        [
            [cos_minus + cos_plus, sin_plus - sin_minus],
            [sin_plus + sin_minus, cos_minus - cos_plus],
        ]
    )


def complex_gram(design: Subsample, m: Array, dtype: DTypeLike) -> Array:
    """L* L for L = [exp(2 pi i k m / n)]."""
    n, k, size = design.lattice.n, indices_of(design), len(m)
    if design.size * size**2 <= 256 * n:
        gram = real_gram(design, m, dtype).reshape(2, size, 2, size)
        return lax.complex(gram[0, :, 0] + gram[1, :, 1], gram[0, :, 1] - gram[1, :, 0])
    pairs = modular.subtract(m, m[:, None], n)
    return lax.complex(*fft.sparse_sums(k, jnp.ones((len(k), 1), dtype), pairs, n))[..., 0]
