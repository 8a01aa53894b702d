"""Gaussian processes of variance 1 on a lattice, given the points that were chosen so far."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from jaxlat._core.numerics.hashing import hash_integers
from jaxlat._core.tracing.modes import compiled, epsilon, host_precision
from jaxlat._lattice.construct.greedy.rows import Rows
from jaxlat._lattice.designs.lattice import Lattice
from jaxlat._lattice.operators import circulant
from jaxlat._lattice.spaces.korobov import Korobov, raise_overflow

# By experiment the kernel fit gains nothing from more, not even from the whole lattice.
_CANDIDATES_A_POINT = 32
_TILE = 2**17  # kernel entries that are looked up at once
# The noise is this many times the rounding error in the eigenvalues of the kernel matrix.
_ROUNDING_MARGIN = 16

_half_column = compiled()(circulant.half_column)


class Process(Protocol):
    """What the greedy choice needs of a Gaussian process that is observed at more and more points.

    Attributes:
        candidates: The lattice indices from which to choose.
        noise: The variance of the error in each observation.
        dtype: That of the covariances, real or complex.
    """

    candidates: np.ndarray
    noise: float
    dtype: type

    def variances(self) -> np.ndarray:
        """Return the posterior variance of every candidate."""

    def covariances(self, k: np.ndarray) -> Callable[[int], np.ndarray]:
        """Return the map from p to the posterior covariances of the points k with k[p]."""

    def observe(self, k: np.ndarray, factor: np.ndarray) -> None:
        """Condition on the points k, whose covariance with noise has this Cholesky factor."""


class FourierProcess:
    """A trigonometric polynomial with independent coefficients, whose covariance C it holds.

    The variance at a point with the row a is a C a*. Observing the rows A updates C to

        C - C A* (A C A* + noise I)^-1 A C.
    """

    # Past the rank, variances are this times the leverage. It is far from both rounding and 1.
    noise = 1e-6

    def __init__(self, rows: Rows) -> None:
        self.candidates = np.arange(rows.n)
        self.dtype: type = float if rows.real else complex
        self._rows = rows
        self._covariance = np.eye(rows.width, dtype=self.dtype) / rows.width

    def variances(self) -> np.ndarray:
        return self._rows.quadratic_forms(self._covariance)

    def covariances(self, k: np.ndarray) -> Callable[[int], np.ndarray]:
        rows = self._rows.at(k)
        return lambda p: rows @ (self._covariance @ rows[p].conj())

    def observe(self, k: np.ndarray, factor: np.ndarray) -> None:
        gains = np.linalg.solve(factor, self._rows.at(k) @ self._covariance)
        self._covariance -= gains.conj().T @ gains


class KernelProcess:
    """The process of a space's kernel, which holds a Cholesky factor for the chosen points J.

    With F F^T = K(J, J) + noise I, the posterior covariance is

        K(x, y) - (F^-1 K(J, x))^T (F^-1 K(J, y)).

    Each column of the kernel matrix is a rotation of the first, so entries are looked up as they
    are needed, at a cost that does not depend on the dimension. Of a candidate only its variance
    is kept.
    """

    dtype: type = float

    def __init__(self, lattice: Lattice, space: Korobov, size: int) -> None:
        n = lattice.n
        with host_precision():
            half = np.asarray(_half_column(space, lattice))
        if not np.isfinite(half).all():
            raise_overflow("the kernel", half.dtype)
        self._column = np.concatenate([half, half[1 : (n + 1) // 2][::-1]]) / half[0]
        self.noise = _ROUNDING_MARGIN * epsilon(np.float64) * size**0.5
        # One from each run of indices. Equal steps would form a small lattice, which aliases.
        count = min(n, _CANDIDATES_A_POINT * size)
        starts = np.arange(count + 1) * n // count
        self.candidates = starts[:-1] + hash_integers(np.arange(count)) % np.diff(starts)
        self._variances = np.ones(count)
        self._chosen = np.zeros(0, np.int64)
        self._factor = np.zeros((0, 0))

    def _kernel(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Look up the kernel matrix between two arrays of lattice indices."""
        return self._column.take(np.abs(rows[:, None] - columns))

    def _solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return F^-1 right, or F^-T right."""
        from scipy.linalg import solve_triangular

        if not len(right):
            return right
        trans = "T" if transposed else "N"
        return solve_triangular(self._factor, right, trans=trans, lower=True, check_finite=False)

    def variances(self) -> np.ndarray:
        return self._variances

    def covariances(self, k: np.ndarray) -> Callable[[int], np.ndarray]:
        explained = self._solve(self._kernel(k, self._chosen).T)
        return lambda p: self._kernel(k, k[p])[:, 0] - explained[:, p] @ explained

    def observe(self, k: np.ndarray, factor: np.ndarray) -> None:
        explained = self._solve(self._kernel(k, self._chosen).T)
        self._factor = np.block([[self._factor, np.zeros_like(explained)], [explained.T, factor]])
        self._chosen = np.append(self._chosen, k)
        count = len(self._chosen)
        # On the candidates, the factor's new columns are K(candidates, J) times those of F^-T.
        inverse_columns = self._solve(np.eye(count, len(k), len(k) - count), transposed=True)
        height = max(1, _TILE // count)
        for first in range(0, len(self.candidates), height):
            tile = slice(first, first + height)
            columns = self._kernel(self.candidates[tile], self._chosen) @ inverse_columns
            self._variances[tile] -= np.einsum("ij,ij->i", columns, columns)
