"""The Fourier matrix L = [exp(2 pi i <h, x_k>)] of a design, applied without forming it.

The work is done in the real basis cos(2 pi k m / n), sin(2 pi k m / n) with m = <h, z> mod n, on
real columns, by one FFT a column or by tiles of the matrix, whichever the static sizes favour.
"""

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
    require_design(design)
    require_frequencies(freqs)
    require_same_dim(design=design, freqs=freqs)


def as_values(values: object, design: Design) -> Array:
    return as_rows(values, design.size, "values", "point of the design")


def basis_tile(k: Array, m: Array, n: int, dtype: DTypeLike) -> tuple[Array, Array]:
    """The cosines and sines of 2 pi k m / n, of shape (len(k), len(m))."""
    return cos_sin(modular.product_fraction(m, k[:, None], n, dtype))


def tile_rows(frequency_count: int) -> int:
    return max(128, 4 * loops.TILE // frequency_count)


def _prefers_tiles(design: Design, frequency_count: int, columns: int, lean: int) -> bool:
    """Tiles cost as much as an FFT at `lean` = 2. The default favours them, because under vmap,
    where the batch is hidden, they make one matrix product."""
    if isinstance(design, Lattice):
        return False
    return design.size * frequency_count * (1 + columns / 32) <= lean * design.lattice.n * columns


def synthesise(design: Design, m: Array, cosines: Array, sines: Array, lean: int = 32) -> Array:
    """sum_m cosines[m] cos(2 pi k m / n) + sines[m] sin(2 pi k m / n) at a design's indices k."""
    n = lattice_of(design).n
    if _prefers_tiles(design, len(m), cosines.shape[1], lean):

        def tile(k: Array) -> Array:
            cos, sin = basis_tile(k, m, n, cosines.dtype)
            return cos @ cosines + sin @ sines

        return loops.map_tiles(tile, indices_of(design), tile_rows(len(m)))

    def transform(weights: Array) -> Array:
        places = jnp.concatenate([m, modular.subtract(jnp.zeros_like(m), m, n)])
        return jnp.add(*fft.sparse_sums(places, weights, indices_of(design), n))

    # As weights of the Hartley basis cos + sin at m and -m, they need one real transform.
    hartley = jnp.concatenate([cosines + sines, cosines - sines]) / 2
    return loops.map_chunks(transform, hartley, loops.CHUNK // n, axis=1)


def analyse(design: Design, m: Array, columns: Array, lean: int = 32) -> tuple[Array, Array]:
    """The transpose of `synthesise`."""
    n = lattice_of(design).n
    if _prefers_tiles(design, len(m), columns.shape[1], lean):

        def tile(rows: tuple[Array, Array]) -> tuple[Array, Array]:
            cos, sin = basis_tile(rows[0], m, n, columns.dtype)
            return rows[1].T @ cos, rows[1].T @ sin

        def by_tiles(y: Array) -> tuple[Array, Array]:
            cosines, sines = loops.sum_tiles(tile, (indices_of(design), y), tile_rows(len(m)))
            return cosines.T, sines.T

        return loops.map_chunks(by_tiles, columns, max(256, loops.CHUNK // design.size), axis=1)

    def transform(y: Array) -> tuple[Array, Array]:
        if isinstance(design, Lattice):
            return fft.cos_sin_sums(fft.half_spectrum(y), m, n)
        return fft.sparse_sums(indices_of(design), y, m, n)

    return loops.map_chunks(transform, columns, loops.CHUNK // n, axis=1)


def phase_shifted(freqs: Frequencies, coefficients: Array, shift: Array | None, sign: int) -> Array:
    """The coefficients of x -> g(x + sign * shift), given those of g."""
    if shift is None:
        return coefficients
    shift = (shift - jnp.round(shift)).astype(np.finfo(coefficients.dtype).dtype)
    cos, sin = cos_sin(frequencies.inner_products(freqs, shift[:, None])[:, 0])
    return coefficients * along_rows(cos + sign * 1j * sin, coefficients)


def real_basis(freqs: Frequencies, coefficients: Array, real: bool) -> tuple[Array, Array, Array]:
    """Cosine and sine coefficients as real columns, and an array that `from_columns` can match."""
    cosines, sines = frequencies.fold(freqs, coefficients + 0j)
    if real:
        cosines, sines = cosines.real, sines.real
    return to_columns(cosines), to_columns(sines), cosines


def forward(design: Design, freqs: Frequencies, coefficients: Array, real: bool = False) -> Array:
    lattice = lattice_of(design)
    shifted = phase_shifted(freqs, coefficients, lattice.shift, +1)
    cosines, sines, like = real_basis(freqs, shifted, real)
    m = frequencies.residues(lattice, frequencies.leading(freqs))
    return from_columns(synthesise(design, m, cosines, sines), like)


def adjoint(design: Design, freqs: Frequencies, values: Array) -> Array:
    lattice = lattice_of(design)
    m = frequencies.residues(lattice, frequencies.leading(freqs))
    cosines, sines = analyse(design, m, to_columns(values))
    sums = frequencies.unfold(freqs, from_columns(cosines, values), from_columns(sines, values))
    return phase_shifted(freqs, sums, lattice.shift, -1)


@compiled("real", "layout")
def design_values(
    design: Design, freqs: Frequencies, coefficients: Array, real: bool, layout: Layout
) -> Array:
    def local(operands: tuple[Design, Frequencies], share: Array) -> Array:
        return forward(*operands, share, real)

    return over_functions(local, layout, (design, freqs), coefficients)


@compiled("layout")
def _adjoint(design: Design, freqs: Frequencies, values: Array, layout: Layout) -> Array:
    def local(operands: tuple[Design, Frequencies], share: Array) -> Array:
        return adjoint(*operands, share)

    return over_functions(local, layout, (design, freqs), values)
