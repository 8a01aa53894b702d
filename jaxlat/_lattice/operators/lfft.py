"""The Fourier matrix L = [exp(2 pi i <h, x_k>)] of a design, applied without forming it.

The work is done in the real basis cos(2 pi k m / n), sin(2 pi k m / n) with m = <h, z> mod n, on
real columns, by one FFT a column or by tiles of the matrix, whichever the static sizes favour.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Complex, Num

from jaxlat._core.arguments.checks import as_rows, require_same_dim
from jaxlat._core.arguments.hints import Convertible
from jaxlat._core.numerics import fft, modular
from jaxlat._core.numerics.columns import along_rows, from_columns, to_columns
from jaxlat._core.numerics.trig import cos_sin
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.modes import compiled
from jaxlat._core.tracing.sharding import Layout, function_layout, over_functions
from jaxlat._lattice.designs import frequencies
from jaxlat._lattice.designs.frequencies import Frequencies, require_frequencies
from jaxlat._lattice.designs.lattice import Design, Lattice, indices_of, lattice_of, require_design

# Tiles are used while they have at most `tile_bias` entries for each lattice point and column. At
# this bias they cost as much as an FFT.
NEUTRAL_TILE_BIAS = 2
# The default favours tiles, because under vmap, which hides the batch, they make one product.
_DEFAULT_TILE_BIAS = 32
# Computing an entry of a tile costs as much as multiplying it into this many columns.
_COLUMNS_PER_ENTRY = 32
# The entries of a tile, and the least rows and columns at which its matrix product is efficient.
_TILE_ENTRIES = 4 * loops.TILE
_MIN_TILE_ROWS = 128
_MIN_CHUNK_COLUMNS = 256


def lfft(
    design: Design,
    freqs: Frequencies,
    coefficients: Num[ArrayLike, " {len(freqs)} *out"] | Convertible,
) -> Complex[Array, " {design.size} *out"]:
    """L c: the values sum_h c_h exp(2 pi i <h, x>) at the points x of a design.

    This is the lattice FFT of Section 6.1 of the paper, with the matrix L of Lemma 4.1.

    Args:
        design: A `Lattice` or a `Subsample`.
        freqs: The frequencies h.
        coefficients: Real or complex, of shape (len(freqs), *out).

    Returns:
        A complex array of shape (design.size, *out).

    >>> freqs = jl.Frequencies.from_array([[0], [2]])
    >>> jl.lfft(jl.Lattice(4, [1]), freqs, [3.0, 1.0]).real.round(5).tolist()
    [4.0, 2.0, 4.0, 2.0]
    """
    require_operands(design, freqs)
    coefficients = as_rows(coefficients, len(freqs), "coefficients", "frequency")
    return design_values(design, freqs, coefficients, False, function_layout(coefficients))


def lfft_adjoint(
    design: Design, freqs: Frequencies, values: Num[ArrayLike, " {design.size} *out"] | Convertible
) -> Complex[Array, " {len(freqs)} *out"]:
    """L* y: the sums sum_k y_k exp(-2 pi i <h, x_k>), the adjoint of `lfft` (Section 6.1).

    Args:
        design: A `Lattice` or a `Subsample`, with the points x_k.
        freqs: The frequencies h.
        values: Real or complex, of shape (design.size, *out).

    Returns:
        A complex array of shape (len(freqs), *out), not divided by the number of points.

    >>> freqs = jl.Frequencies.from_array([[0], [2]])
    >>> jl.lfft_adjoint(jl.Lattice(4, [1]), freqs, [4, 2, 4, 2]).real.round(5).tolist()
    [12.0, 4.0]
    """
    require_operands(design, freqs)
    values = as_values(values, design)
    return _adjoint(design, freqs, values, function_layout(values))


def require_operands(design: Design, freqs: Frequencies) -> None:
    """Raise unless these are a design and a non-empty frequency set of the same dimension."""
    require_design(design)
    require_frequencies(freqs)
    require_same_dim(design=design, freqs=freqs)


def as_values(values: object, design: Design) -> Array:
    """Convert to an array with one row for each point of the design."""
    return as_rows(values, design.size, "values", "point of the design")


def basis_tile(k: Array, m: Array, n: int, dtype: DTypeLike) -> tuple[Array, Array]:
    """Compute the cosines and the sines of 2 pi k m / n, each of shape (len(k), len(m))."""
    return cos_sin(modular.product_fraction(m, k[:, None], n, dtype))


def tile_rows(frequency_count: int) -> int:
    """Return the number of rows for a tile of the matrix with this many frequencies."""
    return max(_MIN_TILE_ROWS, _TILE_ENTRIES // frequency_count)


def _prefers_tiles(design: Design, frequency_count: int, columns: int, tile_bias: int) -> bool:
    """Tell whether to multiply by tiles of the matrix, and not by an FFT for each column."""
    if isinstance(design, Lattice):
        return False
    tile_cost = design.size * frequency_count * (1 + columns / _COLUMNS_PER_ENTRY)
    return tile_cost <= tile_bias * design.lattice.n * columns


def synthesise(
    design: Design, m: Array, cosines: Array, sines: Array, tile_bias: int = _DEFAULT_TILE_BIAS
) -> Array:
    """Evaluate a real Fourier series at the indices k of a design, for each column.

    y[k] = sum_i cosines[i] cos(2 pi k m[i] / n) + sines[i] sin(2 pi k m[i] / n).
    """
    n = lattice_of(design).n
    if _prefers_tiles(design, len(m), cosines.shape[1], tile_bias):

        def tile(k: Array) -> Array:
            cos, sin = basis_tile(k, m, n, cosines.dtype)
            return cos @ cosines + sin @ sines

        return loops.map_tiles(tile, indices_of(design), tile_rows(len(m)))

    def transform(weights: Array) -> Array:
        both_signs = jnp.concatenate([m, modular.subtract(jnp.zeros_like(m), m, n)])
        cos_sums, sin_sums = fft.sparse_sums(both_signs, weights, indices_of(design), n)
        return jnp.add(cos_sums, sin_sums)

    # As weights of the Hartley basis cos + sin at m and -m, they need one real transform.
    hartley = jnp.concatenate([cosines + sines, cosines - sines]) / 2
    return loops.map_chunks(transform, hartley, loops.CHUNK // n, axis=1)


def analyse(
    design: Design, m: Array, columns: Array, tile_bias: int = _DEFAULT_TILE_BIAS
) -> tuple[Array, Array]:
    """Apply the transpose of `synthesise` to each column y.

    The results are sum_k y[k] cos(2 pi k m / n) and sum_k y[k] sin(2 pi k m / n).
    """
    n = lattice_of(design).n
    if _prefers_tiles(design, len(m), columns.shape[1], tile_bias):

        def tile(rows: tuple[Array, Array]) -> tuple[Array, Array]:
            k, y = rows
            cos, sin = basis_tile(k, m, n, columns.dtype)
            return y.T @ cos, y.T @ sin

        def by_tiles(y: Array) -> tuple[Array, Array]:
            cosines, sines = loops.sum_tiles(tile, (indices_of(design), y), tile_rows(len(m)))
            return cosines.T, sines.T

        chunk_columns = max(_MIN_CHUNK_COLUMNS, loops.CHUNK // design.size)
        return loops.map_chunks(by_tiles, columns, chunk_columns, axis=1)

    def transform(y: Array) -> tuple[Array, Array]:
        if isinstance(design, Lattice):
            return fft.cos_sin_sums(fft.half_spectrum(y), m, n)
        return fft.sparse_sums(indices_of(design), y, m, n)

    return loops.map_chunks(transform, columns, loops.CHUNK // n, axis=1)


def shift_phases(freqs: Frequencies, coefficients: Array, shift: Array | None, sign: int) -> Array:
    """Compute the coefficients of x -> g(x + sign * shift) from the coefficients c of g.

    They are c_h exp(2 pi i sign <h, shift>).
    """
    if shift is None:
        return coefficients
    shift = (shift - jnp.round(shift)).astype(np.finfo(coefficients.dtype).dtype)
    cos, sin = cos_sin(frequencies.inner_products(freqs, shift[:, None])[:, 0])
    return coefficients * along_rows(cos + sign * 1j * sin, coefficients)


class RealSeries(NamedTuple):
    """A Fourier series as the coefficients of cosines and of sines, in real columns."""

    cosines: Array
    sines: Array
    like: Array  # it has the dtype and the trailing axes that `from_columns` must restore


def real_basis(freqs: Frequencies, coefficients: Array, real: bool) -> RealSeries:
    """Convert a series of exponentials to cosines and sines. `real` keeps only its real part."""
    cosines, sines = frequencies.fold(freqs, coefficients + 0j)
    if real:
        cosines = cosines.real
        sines = sines.real
    return RealSeries(to_columns(cosines), to_columns(sines), like=cosines)


def forward(design: Design, freqs: Frequencies, coefficients: Array, real: bool = False) -> Array:
    """Compute L c, or its real part, without checks and inside a compiled function."""
    lattice = lattice_of(design)
    shifted = shift_phases(freqs, coefficients, lattice.shift, +1)
    series = real_basis(freqs, shifted, real)
    m = frequencies.residues(lattice, frequencies.leading(freqs))
    return from_columns(synthesise(design, m, series.cosines, series.sines), series.like)


def adjoint(design: Design, freqs: Frequencies, values: Array) -> Array:
    """Compute L* y, without checks and inside a compiled function."""
    lattice = lattice_of(design)
    m = frequencies.residues(lattice, frequencies.leading(freqs))
    cosines, sines = analyse(design, m, to_columns(values))
    sums = frequencies.unfold(freqs, from_columns(cosines, values), from_columns(sines, values))
    return shift_phases(freqs, sums, lattice.shift, -1)


@compiled("real", "layout")
def design_values(
    design: Design, freqs: Frequencies, coefficients: Array, real: bool, layout: Layout
) -> Array:
    """Run `forward`, compiled, on each device's shard of the functions."""

    def local(operands: tuple[Design, Frequencies], shard: Array) -> Array:
        return forward(*operands, shard, real)

    return over_functions(local, layout, (design, freqs), coefficients)


@compiled("layout")
def _adjoint(design: Design, freqs: Frequencies, values: Array, layout: Layout) -> Array:
    """Run `adjoint`, compiled, on each device's shard of the functions."""

    def local(operands: tuple[Design, Frequencies], shard: Array) -> Array:
        return adjoint(*operands, shard)

    return over_functions(local, layout, (design, freqs), values)
