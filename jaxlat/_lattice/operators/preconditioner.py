"""Approximate inverses of the kernel matrix of a subsample.

The matrix is K = A D A^T + R. D holds the largest eigenvalues of the lattice's kernel matrix over
n, A their cosines and sines on the subsample, and R comes from the tail of the spectrum. The first
level takes R for a multiple of the identity. The second also treats its entries between neighbours.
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
from jaxlat._lattice.operators.lfft import analyse, basis_tile, synthesise
from jaxlat._lattice.operators.neighbours import sparse_inverse

_MAX_MODES = MAX_DENSE // 2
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
    """A multiple of an approximate inverse of K + diagonal I."""
    n, dtype = design.lattice.n, first_column.dtype
    wanted = max(1, min(design.size // 8, n // 2 + 1))
    eigenvalues = circulant.eigenvalues(first_column) / n
    ranked = (eigenvalues / eigenvalues.max()).astype(np.float32)
    m = lax.top_k(ranked, min(wanted, _MAX_MODES))[1]
    shares = eigenvalues * fft.multiplicities(n, dtype)
    tail = shares.at[m].set(0).sum()
    # The first level subtracts, and stays positive definite only above the rounding of that.
    rest = jnp.maximum(tail + diagonal, 16 * epsilon(dtype) * design.size * shares.max())
    if design.size <= _MAX_STORED:
        waves = jnp.concatenate(basis_tile(indices_of(design), m, n, dtype), axis=1)
        b = waves * jnp.tile(jnp.sqrt(shares[m] / rest), 2)
        factor = cholesky(b.T @ b + jnp.eye(b.shape[1], dtype=dtype))
        return lambda x: x - b @ cholesky_solve(factor, x @ b)
    if wanted <= _MAX_MODES:
        modes = _Modes(design, m, shares[m] / rest, _FLOAT32_RANGE)
        return lambda x: x - modes.series(modes.solve(modes.sums(x)))

    # Memory caps the rank, and the tail would cost ever more iterations. Its spectrum is levelled
    # where the modes were: a hole there would make the neighbours' blocks nearly singular.
    levelled = jnp.minimum(eigenvalues, eigenvalues[m[-1]]) * (n / rest)
    column = fft.from_half_spectrum(lax.complex(levelled, 0 * levelled), n)
    second = sparse_inverse(design, column, 1 - tail / rest)
    modes = _Modes(design, m, shares[m] / rest, _TWO_LEVEL_RANGE)

    def both(x: Array) -> Array:
        # W S W + B C^2 B^T, which is positive definite, and is W if S is the identity.
        coarse = modes.solve(modes.sums(x))
        fine = second(x - modes.series(coarse))
        return fine - modes.series(modes.solve(modes.sums(fine) - coarse))

    return both


class _Modes:
    """The parts of W = (I + B B^T)^-1 = I - B C B^T, for B = A diag(shares)^(1/2).

    B is never stored, and C is the inverse of I + B^T B.
    """

    def __init__(self, design: Subsample, m: Array, shares: Array, transform_range: float) -> None:
        self.design, self.m, self.range = design, m, transform_range
        self.root, self.trace = jnp.tile(jnp.sqrt(shares), 2)[:, None], design.size * shares.sum()

        def factorise(root: Array) -> Array:
            gram = root * real_gram(design, m, root.dtype) * root.T
            return cholesky(gram + jnp.eye(len(root), dtype=root.dtype))

        self.factor = self._in_least_precision(factorise, self.root, _FLOAT32_RANGE)

    def sums(self, x: Array) -> Array:
        """B^T x."""

        def transform(x: Array) -> Array:
            return jnp.concatenate(analyse(self.design, self.m, x[:, None], lean=2))

        return self.root * self._in_least_precision(transform, x, self.range)

    def solve(self, sums: Array) -> Array:
        return cholesky_solve(self.factor, sums)

    def series(self, coefficients: Array) -> Array:
        """B coefficients."""

        def transform(both: Array) -> Array:
            cosines, sines = jnp.split(both, 2)
            return synthesise(self.design, self.m, cosines, sines, lean=2)[:, 0]

        return self._in_least_precision(transform, self.root * coefficients, self.range)

    def _in_least_precision(self, work: Operator, x: Array, limit: float) -> Array:
        """CG scales its right-hand side to 1, so no vector here leaves the range of float32."""
        if x.dtype != np.float64 or self.design.size < _MIXED_FROM:
            return work(x)
        wide = loops.batch_maximum((~(self.trace <= limit)).astype(np.int32)) > 0
        return lax.cond(wide, work, lambda x: work(x.astype(np.float32)).astype(x.dtype), x)
