"""Solving with the kernel matrix of a design, plus noise on its diagonal."""

from collections.abc import Callable
from typing import NamedTuple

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
# A Cholesky factor costs size^3 / 3, and the FFTs of CG about 10^5 n for each column. So from this
# many columns on, the factor wins while size^3 is at most this multiple of n times the columns.
_MANY_COLUMNS = 8
_CG_COST = 2e5
# CG on the whole lattice works with about this many floats for each lattice point and column.
_FFT_MEMORY = 4
# Multiples of the rounding level on the diagonal. The first lets a Cholesky factorisation succeed.
# The second keeps the matrix definite under the rounding of its FFTs too, or CG would diverge.
_CHOLESKY_JITTER = 4
_FFT_JITTER = 8


class _System(NamedTuple):
    """The matrix K + (noise + jitter) I of a subsample, as conjugate gradients need it."""

    matvec: Operator
    jitter: Array  # it is also the rounding error of `matvec`, relative to the norm of x
    preconditioner: Operator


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
    """Return a solver of (K + noise I) x = y, after the work that `columns` right-hand sides share.

    | Design                              | Method                                               |
    |-------------------------------------|------------------------------------------------------|
    | a lattice                           | division by the eigenvalues, between two FFTs        |
    | a subsample that `_prefers_dense`   | CG on the stored matrix, with its Cholesky factor    |
    | any other subsample                 | CG by FFTs on the lattice, with a low-rank inverse   |

    `repeats` allows the design to have repeated indices.
    """
    noise = nan_unless(noise_is_valid(noise), noise)
    if isinstance(design, Lattice):
        return _lattice_solver(space, design, noise)
    if _prefers_dense(design, columns):
        system = _dense_system(space, design, noise)
        floats_per_column = design.size
    else:
        system = _embedded_system(space, design, noise)
        floats_per_column = _FFT_MEMORY * design.lattice.n
    preconditioner = system.preconditioner if precondition else None

    def solve_one(b: Array) -> tuple[Array, Array]:
        return checked_cg(system.matvec, b, stopping, system.jitter, preconditioner)

    def average_repeats(y: Array) -> Array:
        return merge_repeats(design, y).means if repeats else y

    def solve(y: Array) -> tuple[Array, Array]:
        # With equal values at equal points, CG never leaves the range of the singular matrix.
        x, statuses = by_column(solve_one, average_repeats(y))
        # Reverse mode enters from this side, and needs the same.
        return average_repeats(x), statuses

    return lambda y: loops.map_chunks(solve, y, loops.CHUNK // floats_per_column, axis=1)


def _prefers_dense(design: Subsample, columns: int) -> bool:
    """Tell whether storing and factorising the matrix is cheaper than FFTs on the lattice."""
    if design.size > MAX_DENSE:
        return False
    if circulant.prefers_pairs(design, design.size**2):
        return True
    return columns >= _MANY_COLUMNS and design.size**3 <= _CG_COST * design.lattice.n * columns


def _lattice_solver(space: Korobov, lattice: Lattice, noise: Array) -> Solver:
    """Return the solver for a whole lattice, whose kernel matrix the FFT diagonalises.

    With the eigenvalues l_m, the `floor` of their rounding, and the transforms X and Y of x and y,

        X_m = Y_m / (max(l_m, floor) + noise).

    The residual is the misfit that the floor causes. By Parseval's identity, its square is

        sum_m (1 - (l_m + noise) / (max(l_m, floor) + noise))^2 |Y_m|^2 / sum_m |Y_m|^2.
    """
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


def _dense_system(space: Korobov, design: Subsample, noise: Array) -> _System:
    """Store the matrix, and precondition by a Cholesky factor that takes no derivatives."""
    matrix = circulant.dense_kernel(space, design)
    jitter = circulant.rounding_level(matrix, design.size)
    safe_diagonal = lax.stop_gradient(noise) + _CHOLESKY_JITTER * jitter
    factor = cholesky(
        lax.stop_gradient(matrix) + safe_diagonal * jnp.eye(design.size, dtype=matrix.dtype)
    )

    def matvec(x: Array) -> Array:
        return matrix @ x + (noise + jitter) * x

    def precondition(x: Array) -> Array:
        return jnp.asarray(cholesky_solve(factor, x))

    return _System(matvec, jitter, precondition)


def _embedded_system(space: Korobov, design: Subsample, noise: Array) -> _System:
    """Apply the matrix as a part of the lattice's circulant one, by FFTs."""
    first_column = circulant.column(space, design.lattice)
    multiply = circulant.multiplier(first_column, design, design)
    jitter = _FFT_JITTER * circulant.rounding_level(first_column, design.size)

    def matvec(x: Array) -> Array:
        return multiply(x[:, None])[:, 0] + (noise + jitter) * x

    constant_column, diagonal = lax.stop_gradient((first_column, noise + jitter))
    return _System(matvec, jitter, spectral_preconditioner(design, constant_column, diagonal))
