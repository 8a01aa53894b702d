"""Discrete Fourier transforms of real columns that stay quick at prime lengths.

A *half spectrum* holds F[m] = sum_k y[k] exp(-2 pi i k m / n) for m = 0, ..., n // 2.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics import modular
from jaxlat._core.numerics.grid import MAX_PADDED, grid_from
from jaxlat._core.numerics.primes import is_smooth


def half_spectrum(y: AnyArray) -> AnyArray:
    if backend.on_host(y):
        import scipy.fft

        return scipy.fft.rfft(y, axis=0, workers=-1)
    # At other lengths XLA's real transform is slower than its complex one.
    if is_smooth(len(y)):
        return jnp.fft.rfft(y, axis=0)
    return jnp.fft.fft(y, axis=0)[: len(y) // 2 + 1]


def from_half_spectrum(spectrum: Array, n: int) -> Array:
    if is_smooth(n):
        return jnp.fft.irfft(spectrum, n, axis=0)
    return jnp.fft.ifft(whole_from_half(spectrum, n), axis=0).real


def whole_from_half(half: Array, n: int) -> Array:
    """All n entries of an even or Hermitian sequence."""
    return jnp.concatenate([half, jnp.conj(half[1 : (n + 1) // 2][::-1])])


def multiplicities(n: int, dtype: DTypeLike) -> Array:
    """How often each entry of a half sequence stands in the whole one."""
    m = jnp.arange(n // 2 + 1)
    return jnp.where((m == 0) | (2 * m == n), 1, 2).astype(dtype)


def cos_sin_sums(spectrum: Array, m: Array, n: int) -> tuple[Array, Array]:
    """sum_k y[k] cos(2 pi k m / n) and the same with the sine, for any 0 <= m < n."""
    return _signed(spectrum.at[modular.distance(m, n)].get(mode="promise_in_bounds"), m, n)


def _signed(entries: Array, m: Array, n: int) -> tuple[Array, Array]:
    mirrored = (m > n // 2)[..., None]
    return entries.real, jnp.where(mirrored, entries.imag, -entries.imag)


def scattered(positions: Array, rows: Array, n: int) -> Array:
    """Columns of length n that are zero but for `rows` at `positions`. Repeats add up."""
    return jnp.zeros((n, rows.shape[1]), rows.dtype).at[positions.astype(np.int32)].add(rows)


def sparse_sums(positions: Array, weights: Array, m: Array, n: int) -> tuple[Array, Array]:
    """`cos_sin_sums` for columns that are given by their nonzero rows. Repeats add up."""
    if is_smooth(n) or not 32 * len(positions) < n < MAX_PADDED:
        return cos_sin_sums(half_spectrum(scattered(positions, weights, n)), m, n)
    entries_at = _non_uniform_transform(positions, weights, n)
    if m.size > n:
        return cos_sin_sums(entries_at(jnp.arange(n // 2 + 1, dtype=np.int32)), m, n)
    return _signed(entries_at(modular.distance(m, n)), m, n)


def _non_uniform_transform(positions: Array, weights: Array, n: int) -> Callable[[Array], Array]:
    """Entries of the half spectrum, to rounding, from one real transform on a grid of about 2n.

    Each weight is spread over the grid with the window sinh(b s) / s, s = sqrt(1 - x^2), whose
    transform pi I_0(sqrt(b^2 - w^2)) is then divided out. Both carry a factor exp(-b).
    """
    dtype, grid = weights.dtype, grid_from(2 * n)
    reach = 9 if dtype == np.float64 else 5
    b = 1.5 * math.pi * reach
    cell, remainder = modular.scaled_divmod(positions, grid.size, n)
    offsets = jnp.arange(1 - reach, reach + 1, dtype=np.int32)
    x = (offsets.astype(dtype) - (remainder.astype(dtype) / n)[:, None]) / reach
    s = jnp.sqrt(jnp.maximum(1 - x * x, 1e-2))  # the window is below rounding out there
    window = jnp.exp(-b * x * x / (1 + s)) / (2 * s)
    cells = (cell.astype(np.int32)[:, None] + offsets) % grid.size
    spectrum = grid.transform(grid.places(cells), window[..., None] * weights[:, None])

    def entries_at(m: Array) -> Array:
        w = m[..., None].astype(dtype) * (math.tau * reach / grid.size)
        root = jnp.sqrt(b * b - w * w)
        correction = jnp.exp(w * w / (b + root)) / (math.pi * reach * _scaled_bessel(root))
        entries = grid.read(spectrum, m)
        return lax.complex(entries.real * correction, entries.imag * correction)

    return entries_at


def _scaled_bessel(x: Array) -> Array:
    """exp(-x) I_0(x) by its asymptotic series, which reaches rounding at the arguments above."""
    series: Any = 1.0
    inverse = 1 / x
    for k in range(14 if x.dtype == np.float64 else 6, 0, -1):
        series = 1 + series * inverse * ((2 * k - 1) ** 2 / (8 * k))
    return series * jnp.sqrt(inverse / math.tau)
