"""A long cyclic sequence laid out as a matrix with coprime sides (Good and Thomas).

Its transform is then two-dimensional with no twiddle factors, and XLA runs that two to three times
faster than one long transform.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# From this lattice size on, a grid twice as large would overflow int32.
MAX_PADDED = 2**29
# The transform down the columns is strided. With 16,000 rows it was three times slower.
_MAX_ROWS = 1024
Places = tuple[Array, Array]


class Grid(NamedTuple):
    """Entry (a, b) stands for the index a * columns + b * rows, modulo the size."""

    rows: int
    columns: int

    @property
    def size(self) -> int:
        return self.rows * self.columns

    def indices(self) -> Array:
        a, b = (jnp.arange(side, dtype=np.uint32) for side in self)
        return ((a[:, None] * self.columns + b * self.rows) % self.size).astype(np.int32)

    def places(self, indices: Array) -> Places:
        """Unsigned products may wrap, which a power of two does not notice."""
        k = indices.astype(np.uint32)
        a = k % self.rows * pow(self.columns, -1, self.rows) % self.rows
        b = k * pow(self.rows, -1, self.columns) % self.columns
        return a.astype(np.int32), b.astype(np.int32)

    def transform(self, places: Places, weights: Array) -> Array:
        """The real transform of each column of `weights`, added up at `places`."""
        zeros = jnp.zeros((weights.shape[-1], *self), weights.dtype)
        return jnp.fft.rfft2(zeros.at[:, *places].add(jnp.moveaxis(weights, -1, 0)))

    def read(self, spectrum: Array, m: Array) -> Array:
        """Frequency m of the sequences, with the columns on the last axis."""
        a, b = m % self.rows, m % self.columns
        mirrored = b > self.columns // 2
        a, b = jnp.where(mirrored, -a % self.rows, a), jnp.where(mirrored, self.columns - b, b)
        entries = spectrum.at[:, a, b].get(mode="promise_in_bounds")
        return jnp.moveaxis(jnp.where(mirrored, entries.conj(), entries), 0, -1)


def grid_from(least: int) -> Grid:
    """The smallest grid of at least this size with smooth sides, neither of them very short."""
    limit = 4 * math.isqrt(least)
    odd = (3**i * 5**j * 7**k for i in range(7) for j in range(5) for k in range(2))
    grids = [
        Grid(rows, 2 ** max(1, (-(-least // rows) - 1).bit_length()))
        for rows in odd
        if min(limit // 24, _MAX_ROWS // 8) <= rows <= min(limit, _MAX_ROWS)
    ]
    return min(grids, key=lambda grid: grid.size)
