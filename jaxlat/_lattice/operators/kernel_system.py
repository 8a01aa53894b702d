"""Solving with the kernel matrix of a design, plus noise on its diagonal."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxlat._core.linalg.dense import MAX_DENSE, cholesky, cholesky_solve
from jaxlat._core.linalg.iterative import Operator, checked_cg, status
from jaxlat._core.numerics import fft
from jaxlat._core.numerics.columns import by_column, magnitude, safe_divide
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.failure import nan_unless
from jaxlat._lattice.designs.lattice import Design, Lattice, Subsample, merge_repeats
from jaxlat._lattice.operators import circulant
from jaxlat._lattice.operators.preconditioner import spectral_preconditioner
from jaxlat._lattice.spaces.korobov import Korobov

# Maps real columns to the solutions and their `status`.
Solver = Callable[[Array], tuple[Array, Array]]

# Raising eigenvalues to rounding smooths a fit. Past this misfit it no longer interpolates.
_MAX_SMOOTHING = 1e-2


def noise_is_valid(noise: Array) -> Array:
    return jnp.isfinite(noise) & (noise >= 0)


def kernel_solver(
    space: Korobov,
    design: Design,
    noise: Array,
    stopping: tuple[Array, Array],
    precondition: bool,
    columns: int,
    repeats: bool,
) -> Solver:
    """Do the work that `columns` right-hand sides share. `repeats` allows repeated indices."""
    noise = nan_unless(noise_is_valid(noise), noise)
    if isinstance(design, Lattice):
        return _diagonalised(space, design, noise)
    size, n = design.size, design.lattice.n
    # A Cholesky factor costs size^3 / 3; the FFTs of CG cost about 10^5 n for each column.
    if size <= MAX_DENSE and (
        circulant.prefers_pairs(design, size**2) or (columns >= 8 and size**3 <= 2e5 * n * columns)
    ):
        matvec, jitter, preconditioner = _dense_system(space, design, noise)
        length = size
    else:
        matvec, jitter, preconditioner = _embedded_system(space, design, noise)
        length = 4 * n

    def solve_one(b: Array) -> tuple[Array, Array]:
        return checked_cg(matvec, b, stopping, jitter, preconditioner if precondition else None)

    def merged(y: Array) -> Array:
        return merge_repeats(design, y)[0] if repeats else y

    def solve(y: Array) -> tuple[Array, Array]:
        # With equal values at equal points, CG never leaves the range of the singular matrix.
        x, figures = by_column(solve_one, merged(y))
        # Reverse mode enters from this side, and needs the same.
        return merged(x), figures

    return lambda y: loops.map_chunks(solve, y, loops.CHUNK // length, axis=1)


def _diagonalised(space: Korobov, lattice: Lattice, noise: Array) -> Solver:
    first_column = circulant.column(space, lattice)
    floor = circulant.rounding_level(first_column, lattice.n)
    computed = fft.half_spectrum(first_column).real[:, None]
    eigenvalues = jnp.maximum(computed, floor) + noise
    misfit = (1 - (computed + noise) / eigenvalues) ** 2

    def solve(y: Array) -> tuple[Array, Array]:
        spectrum = fft.half_spectrum(y)
        solution = fft.from_half_spectrum(spectrum / eigenvalues, lattice.n)
        scaled = lax.stop_gradient(spectrum / magnitude(y, axis=0))
        energy = fft.multiplicities(lattice.n, y.dtype)[:, None] * (scaled.real**2 + scaled.imag**2)
        residual = jnp.sqrt(safe_divide((misfit * energy).sum(axis=0), energy.sum(axis=0)))
        converged = jnp.isfinite(solution).all(axis=0) & (residual <= _MAX_SMOOTHING)
        return solution, status(converged, residual)

    return lambda y: loops.map_chunks(solve, y, loops.CHUNK // lattice.n, axis=1)


def _dense_system(
    space: Korobov, design: Subsample, noise: Array
) -> tuple[Operator, Array, Operator]:
    matrix = circulant.dense_kernel(space, design)
    jitter = circulant.rounding_level(matrix, design.size)
    safe_diagonal = lax.stop_gradient(noise) + 4 * jitter
    factor = cholesky(
        lax.stop_gradient(matrix) + safe_diagonal * jnp.eye(design.size, dtype=matrix.dtype)
    )
    return lambda x: matrix @ x + (noise + jitter) * x, jitter, lambda x: cholesky_solve(factor, x)


def _embedded_system(
    space: Korobov, design: Subsample, noise: Array
) -> tuple[Operator, Array, Operator]:
    first_column = circulant.column(space, design.lattice)
    multiply = circulant.multiplier(first_column, design, design)
    # CG diverges unless the matrix stays definite under the rounding of its FFTs too.
    jitter = 8 * circulant.rounding_level(first_column, design.size)

    def matvec(x: Array) -> Array:
        return multiply(x[:, None])[:, 0] + (noise + jitter) * x

    constants = lax.stop_gradient((first_column, noise + jitter))
    return matvec, jitter, spectral_preconditioner(design, *constants)
