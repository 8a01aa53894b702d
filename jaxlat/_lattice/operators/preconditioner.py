"""Approximate inverses of the kernel matrix of a subsample.

The matrix is K = A D A^T + R. D holds the largest eigenvalues of the lattice's kernel matrix over
n, A their cosines and sines on the subsample, and R comes from the tail of the spectrum. The first
level takes R for a multiple of the identity. The second also treats its entries between neighbours.

With r the diagonal of R and B = A (D / r)^(1/2), the first level is Woodbury's identity,

    W = (I + B B^T)^-1 = I - B C B^T,      C = (I + B^T B)^-1.

With a sparse approximate inverse S of R / r, the two levels together are

    W S W + B C^2 B^T,

which is positive definite, and is W if S is the identity.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat._core.linalg.dense import MAX_DENSE, cholesky, cholesky_solve
from jaxlat._core.linalg.iterative import Operator
from jaxlat._core.numerics import fft
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.modes import epsilon
from jaxlat._lattice.designs.lattice import Subsample, indices_of
from jaxlat._lattice.operators import circulant
from jaxlat._lattice.operators.gram import real_gram
from jaxlat._lattice.operators.lfft import NEUTRAL_TILE_BIAS, analyse, basis_tile, synthesise
from jaxlat._lattice.operators.neighbours import sparse_inverse

# A mode is a frequency m of the lattice, and has two columns in A: a cosine and a sine.
_MAX_MODES = MAX_DENSE // 2
# The first level has one mode for this many points, as far as _MAX_MODES allows.
_POINTS_PER_MODE = 8
# The first level subtracts, and stays positive definite only if r is above the rounding of that.
_ROUNDING_UNITS = 16
# Up to this many points, products with a stored A are as quick as FFTs, and compile much sooner.
_MAX_STORED = 2048
# From this many points on, float32 saves enough time to be worth compiling beside float64.
_MIXED_FROM = 4096
# The largest ratio of K's trace to R's diagonal for float32. The trace bounds K's eigenvalues on
# any subsample, so rounding then stays well below the identity, and costs few iterations.
_FLOAT32_RANGE = 1e6
# The same for the transforms of two levels, which damp their own rounding. Chosen by experiment.
_TWO_LEVEL_RANGE = 3e7


def spectral_preconditioner(design: Subsample, first_column: Array, diagonal: Array) -> Operator:
    """Return the product with a multiple of an approximate inverse of K + diagonal I.

    | Subsample                              | Preconditioner                  |
    |----------------------------------------|---------------------------------|
    | up to _MAX_STORED points               | W, with B stored                |
    | larger, with all the modes it wants    | W, with B applied by transforms |
    | larger still                           | both levels                     |
    """
    n = design.lattice.n
    dtype = first_column.dtype
    wanted_modes = max(1, min(design.size // _POINTS_PER_MODE, n // 2 + 1))
    eigenvalues = circulant.eigenvalues(first_column) / n
    relative_eigenvalues = (eigenvalues / eigenvalues.max()).astype(np.float32)
    _, m = lax.top_k(relative_eigenvalues, min(wanted_modes, _MAX_MODES))
    # What each mode adds to the diagonal of K. Those at m make up D, and the others make up r.
    variances = eigenvalues * fft.multiplicities(n, dtype)
    tail = variances.at[m].set(0).sum()
    rounding_factor = _ROUNDING_UNITS * epsilon(dtype) * design.size
    r = jnp.maximum(tail + diagonal, rounding_factor * variances.max())

    if design.size <= _MAX_STORED:
        a = jnp.concatenate(basis_tile(indices_of(design), m, n, dtype), axis=1)
        b = a * jnp.tile(jnp.sqrt(variances[m] / r), 2)
        factor = cholesky(b.T @ b + jnp.eye(b.shape[1], dtype=dtype))
        return lambda x: x - b @ cholesky_solve(factor, x @ b)
    if wanted_modes <= _MAX_MODES:
        modes = _Modes(design, m, variances[m] / r, _FLOAT32_RANGE)
        return lambda x: x - modes.synthesise(modes.solve(modes.analyse(x)))

    # Memory caps the rank, and the tail would cost ever more iterations. Its spectrum is levelled
    # where the modes were: a hole there would make the neighbours' blocks nearly singular.
    levelled = jnp.minimum(eigenvalues, eigenvalues[m[-1]]) * (n / r)
    tail_column = fft.from_half_spectrum(lax.complex(levelled, 0 * levelled), n)
    second_level = sparse_inverse(design, tail_column, 1 - tail / r)
    modes = _Modes(design, m, variances[m] / r, _TWO_LEVEL_RANGE)

    def apply_both_levels(x: Array) -> Array:
        coarse = modes.solve(modes.analyse(x))  # C B^T x
        fine = second_level(x - modes.synthesise(coarse))  # S W x
        return fine - modes.synthesise(modes.solve(modes.analyse(fine) - coarse))

    return apply_both_levels


class _Modes:
    """The products with B, B^T and C, for B = A diag(variances)^(1/2), which is never stored.

    The transforms run in float32 while the trace of B B^T is at most `transform_range`.
    """

    def __init__(
        self, design: Subsample, m: Array, variances: Array, transform_range: float
    ) -> None:
        self.design = design
        self.m = m
        self.transform_range = transform_range
        self.deviations = jnp.tile(jnp.sqrt(variances), 2)[:, None]  # for cosines and for sines
        self.trace = design.size * variances.sum()

        def factorise(deviations: Array) -> Array:
            gram = deviations * real_gram(design, m, deviations.dtype) * deviations.T
            return jnp.asarray(cholesky(gram + jnp.eye(len(deviations), dtype=deviations.dtype)))

        self.factor = self._run_in_least_precision(factorise, self.deviations, _FLOAT32_RANGE)

    def analyse(self, x: Array) -> Array:
        """Compute B^T x, as one column."""

        def transform(x: Array) -> Array:
            return jnp.concatenate(analyse(self.design, self.m, x[:, None], NEUTRAL_TILE_BIAS))

        return self.deviations * self._run_in_least_precision(transform, x, self.transform_range)

    def solve(self, column: Array) -> Array:
        """Multiply a column by C."""
        return jnp.asarray(cholesky_solve(self.factor, column))

    def synthesise(self, column: Array) -> Array:
        """Multiply a column by B, and return a vector."""

        def transform(coefficients: Array) -> Array:
            cosines, sines = jnp.split(coefficients, 2)
            return synthesise(self.design, self.m, cosines, sines, NEUTRAL_TILE_BIAS)[:, 0]

        coefficients = self.deviations * column
        return self._run_in_least_precision(transform, coefficients, self.transform_range)

    def _run_in_least_precision(self, work: Operator, x: Array, max_trace: float) -> Array:
        """Compute ``work(x)``, in float32 if the subsample is large and the trace allows it.

        CG scales its right-hand side to 1, so no vector here leaves the range of float32.
        """
        if x.dtype != np.float64 or self.design.size < _MIXED_FROM:
            return work(x)

        def work_in_float32(x: Array) -> Array:
            return work(x.astype(np.float32)).astype(x.dtype)

        float32_suffices = self.trace <= max_trace  # false for a NaN too
        any_needs_float64 = loops.batch_maximum((~float32_suffices).astype(np.int32)) > 0
        return lax.cond(any_needs_float64, work, work_in_float32, x)
