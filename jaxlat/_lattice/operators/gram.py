"""Gram matrices on a subsample, from one transform of its indicator."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxlat._core.numerics import fft, modular
from jaxlat._core.tracing import loops
from jaxlat._lattice.designs.lattice import Subsample, indices_of
from jaxlat._lattice.operators.lfft import basis_tile, tile_rows

# For each point of the lattice, the transform costs as much as this many terms of the direct sums.
_TRANSFORM_COST = 256
# The two blocks of rows, and of columns, of `real_gram`.
_COS = 0
_SIN = 1


def _prefers_direct_sums(design: Subsample, frequency_count: int) -> bool:
    return design.size * frequency_count**2 <= _TRANSFORM_COST * design.lattice.n


def real_gram(design: Subsample, m: Array, dtype: DTypeLike) -> Array:
    """Compute A^T A, of order 2 len(m), for A = [cos(2 pi k m / n), sin(2 pi k m / n)].

    With C(m) and S(m) the sums of those cosines and sines over the indices k of the design,

        sum_k cos_m cos_m' = (C(m - m') + C(m + m')) / 2,
        sum_k sin_m sin_m' = (C(m - m') - C(m + m')) / 2,
        sum_k sin_m cos_m' = (S(m + m') + S(m - m')) / 2.

    A small matrix is summed directly.
    """
    n = design.lattice.n
    k = indices_of(design)
    if _prefers_direct_sums(design, len(m)):

        def tile(rows: tuple[Array, Array]) -> Array:
            indices, mask = rows  # the mask is zero in the rows that pad a tile
            basis = jnp.concatenate(basis_tile(indices, m, n, dtype), axis=1) * mask[:, None]
            return basis.T @ basis

        return loops.sum_tiles(tile, (k, jnp.ones(len(k), dtype)), tile_rows(len(m)))

    pairs = jnp.stack([modular.subtract(m[:, None], m, n), modular.add(m[:, None], m, n)])
    halves = jnp.full((len(k), 1), 0.5, dtype)
    cosines, sines = fft.sparse_sums(k, halves, pairs, n)
    cosines = cosines[..., 0]
    sines = sines[..., 0]
    cos_minus, cos_plus = cosines
    sin_minus, sin_plus = sines
    return jnp.block(
        [
            [cos_minus + cos_plus, sin_plus - sin_minus],
            [sin_plus + sin_minus, cos_minus - cos_plus],
        ]
    )


def complex_gram(design: Subsample, m: Array, dtype: DTypeLike) -> Array:
    """Compute L* L for L = [exp(2 pi i k m / n)].

    Its entry (m, m') is sum_k exp(2 pi i k (m' - m) / n).
    """
    n = design.lattice.n
    k = indices_of(design)
    size = len(m)
    if _prefers_direct_sums(design, size):
        blocks = real_gram(design, m, dtype).reshape(2, size, 2, size)
        real = blocks[_COS, :, _COS] + blocks[_SIN, :, _SIN]
        imaginary = blocks[_COS, :, _SIN] - blocks[_SIN, :, _COS]
        return lax.complex(real, imaginary)
    differences = modular.subtract(m, m[:, None], n)
    cosines, sines = fft.sparse_sums(k, jnp.ones((len(k), 1), dtype), differences, n)
    return lax.complex(cosines, sines)[..., 0]
