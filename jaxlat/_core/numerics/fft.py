"""Discrete Fourier transforms of real columns that stay quick at prime lengths.

A *half spectrum* holds F[m] = sum_k y[k] exp(-2 pi i k m / n) for m = 0, ..., n // 2.
"""

import math
from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxlat._core import backend
from jaxlat._core.numerics import accurate, modular
from jaxlat._core.numerics.columns import SameArray
from jaxlat._core.numerics.grid import MAX_PADDED, grid_from
from jaxlat._core.numerics.primes import is_smooth

# The non-uniform transform is used if fewer than one row in this many is nonzero.
_MIN_SPARSITY = 32
# The half width of its window in grid cells, at which the error falls to rounding.
_REACH_FLOAT64 = 9
_REACH_FLOAT32 = 5
# The window's shape parameter for each cell of reach: pi (2 - 1 / s), on a grid s = 2 times finer.
_SHAPE_PER_CELL = 1.5 * math.pi
# A floor on 1 - x^2 in the window, which is below rounding that close to its edge.
_EDGE_FLOOR = 1e-2
# The terms of the Bessel series that reach rounding at the arguments that these windows give.
_BESSEL_TERMS_FLOAT64 = 14
_BESSEL_TERMS_FLOAT32 = 6


def half_spectrum(y: SameArray) -> SameArray:
    """Transform each real column to its half spectrum. A NumPy array stays on the host."""
    if backend.on_host(y):
        import scipy.fft

        return scipy.fft.rfft(y, axis=0, workers=-1)
    if is_smooth(len(y)):
        spectrum = jnp.fft.rfft(y, axis=0)
    else:  # at such lengths XLA's real transform is slower than its complex one
        spectrum = jnp.fft.fft(y, axis=0)[: len(y) // 2 + 1]
    return cast(SameArray, spectrum)


def from_half_spectrum(spectrum: Array, n: int) -> Array:
    """Invert `half_spectrum`, for columns of length n."""
    if is_smooth(n):
        return jnp.fft.irfft(spectrum, n, axis=0)
    return jnp.fft.ifft(whole_from_half(spectrum, n), axis=0).real


def whole_from_half(half: Array, n: int) -> Array:
    """Extend entries 0, ..., n // 2 of an even or Hermitian sequence to all n of them."""
    return jnp.concatenate([half, jnp.conj(half[1 : (n + 1) // 2][::-1])])


def multiplicities(n: int, dtype: DTypeLike) -> Array:
    """Count how often each entry of a half sequence stands in the whole one: once or twice."""
    m = jnp.arange(n // 2 + 1)
    return jnp.where((m == 0) | (2 * m == n), 1, 2).astype(dtype)


def cos_sin_sums(spectrum: Array, m: Array, n: int) -> tuple[Array, Array]:
    """Read these two sums off the half spectrum of y, for any 0 <= m < n.

    They are sum_k y[k] cos(2 pi k m / n) and sum_k y[k] sin(2 pi k m / n).
    """
    entries = spectrum.at[modular.distance(m, n)].get(mode="promise_in_bounds")
    return _split_cos_sin(entries, m, n)


def _split_cos_sin(entries: Array, m: Array, n: int) -> tuple[Array, Array]:
    """Split F[min(m, n - m)] into the cosine and sine sums at m. Mirroring flips the sine."""
    mirrored = (m > n // 2)[..., None]
    return entries.real, jnp.where(mirrored, entries.imag, -entries.imag)


def scatter_rows(positions: Array, rows: Array, n: int) -> Array:
    """Build columns of length n that are zero but for `rows` at `positions`. Repeats add up."""
    zeros = jnp.zeros((n, rows.shape[1]), rows.dtype)
    return zeros.at[positions.astype(np.int32)].add(rows)


def sparse_sums(positions: Array, weights: Array, m: Array, n: int) -> tuple[Array, Array]:
    """Compute `cos_sin_sums` for columns that are given by their nonzero rows. Repeats add up."""
    is_sparse = _MIN_SPARSITY * len(positions) < n
    if is_smooth(n) or not is_sparse or n >= MAX_PADDED:
        spectrum = half_spectrum(scatter_rows(positions, weights, n))
        return cos_sin_sums(spectrum, m, n)

    entries_at = _non_uniform_transform(positions, weights, n)
    if m.size > n:  # the frequencies repeat, so each is computed once and then looked up
        spectrum = entries_at(jnp.arange(n // 2 + 1, dtype=np.int32))
        return cos_sin_sums(spectrum, m, n)
    return _split_cos_sin(entries_at(modular.distance(m, n)), m, n)


def _non_uniform_transform(positions: Array, weights: Array, n: int) -> Callable[[Array], Array]:
    """Return a function from m to F[m], exact to rounding, from one transform of length about 2 n.

    This is the non-uniform FFT with the Kaiser-Bessel window. Each weight is spread over the cells
    of a grid within `reach` of its position, and the window's transform is then divided out:

        window(x) = sinh(b s) / s,    s = sqrt(1 - x^2),  x = (distance in cells) / reach,
        transform(w) = pi I_0(sqrt(b^2 - w^2)),           w = 2 pi m reach / (grid size).

    Both are computed with a factor exp(-b), which cancels and keeps them in range.
    """
    dtype = weights.dtype
    grid = grid_from(2 * n)
    reach = _REACH_FLOAT64 if dtype == np.float64 else _REACH_FLOAT32
    b = _SHAPE_PER_CELL * reach

    # Position k lies at cell + remainder / n on the grid.
    cell, remainder = modular.scaled_divmod(positions, grid.size, n)
    offsets = jnp.arange(1 - reach, reach + 1, dtype=np.int32)
    x = (offsets.astype(dtype) - (remainder.astype(dtype) / n)[:, None]) / reach
    s = jnp.sqrt(jnp.maximum(1 - x * x, _EDGE_FLOOR))
    window = accurate.exp(-b * x * x / (1 + s)) / (2 * s)  # the exponent is b (s - 1)
    cells = (cell.astype(np.int32)[:, None] + offsets) % grid.size
    spectrum = grid.transform(grid.locate(cells), window[..., None] * weights[:, None])

    def entries_at(m: Array) -> Array:
        w = m[..., None].astype(dtype) * (math.tau * reach / grid.size)
        root = jnp.sqrt(b * b - w * w)
        growth = accurate.exp(w * w / (b + root))  # the exponent is b - root
        correction = growth / (math.pi * reach * _scaled_bessel(root))
        entries = grid.read(spectrum, m)
        return lax.complex(entries.real * correction, entries.imag * correction)

    return entries_at


def _scaled_bessel(x: Array) -> Array:
    """Compute exp(-x) I_0(x) for large x, by its asymptotic series (DLMF 10.40.1).

    That is (2 pi x)^(-1/2) sum_k prod_{j = 1..k} (2 j - 1)^2 / (8 j x).
    """
    terms = _BESSEL_TERMS_FLOAT64 if x.dtype == np.float64 else _BESSEL_TERMS_FLOAT32
    series: Array | float = 1.0
    inverse = 1 / x
    for j in range(terms, 0, -1):
        series = 1 + series * inverse * ((2 * j - 1) ** 2 / (8 * j))
    return series * jnp.sqrt(inverse / math.tau)
