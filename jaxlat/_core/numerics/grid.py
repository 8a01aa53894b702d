"""A long cyclic sequence laid out as a matrix with coprime sides (Good and Thomas).

Its transform is then two-dimensional with no twiddle factors, and XLA runs that two to three times
faster than one long transform.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlat._core.tracing.sizes import ceil_divide, next_power_of_two

# From this lattice size on, a grid twice as large would overflow int32.
MAX_PADDED = 2**29
# The transform down the columns is strided. With 16,000 rows it was three times slower.
_MAX_ROWS = 1024
# The odd smooth numbers that may be the number of rows. The columns are a power of two.
_ODD_SIDES = tuple(3**i * 5**j * 7**k for i in range(7) for j in range(5) for k in range(2))
# The rows are at most this multiple of the side of a square grid.
_MAX_ASPECT = 4
# They may fall short of that limit, and of _MAX_ROWS, by these factors. That leaves enough
# candidates for one of them to waste little padding.
_ASPECT_RANGE = 24
_ROWS_RANGE = 8


class Cells(NamedTuple):
    """The row and the column in a `Grid` of each of some indices."""

    row: Array
    column: Array


class Grid(NamedTuple):
    """Entry (a, b) stands for the index a * columns + b * rows, modulo the size."""

    rows: int
    columns: int

    @property
    def size(self) -> int:
        return self.rows * self.columns

    def indices(self) -> Array:
        """Return the index that each entry stands for, of shape (rows, columns)."""
        a = jnp.arange(self.rows, dtype=np.uint32)
        b = jnp.arange(self.columns, dtype=np.uint32)
        return ((a[:, None] * self.columns + b * self.rows) % self.size).astype(np.int32)

    def locate(self, indices: Array) -> Cells:
        """Find the cell of each index k, by the Chinese remainder theorem.

        The row is k / columns modulo rows, and the column is k / rows modulo columns.
        """
        k = indices.astype(np.uint32)
        row = k % self.rows * pow(self.columns, -1, self.rows) % self.rows
        # This product may wrap, which changes nothing modulo a power of two.
        column = k * pow(self.rows, -1, self.columns) % self.columns
        return Cells(row.astype(np.int32), column.astype(np.int32))

    def transform(self, cells: Cells, weights: Array) -> Array:
        """Add up `weights` at `cells`, and take the real two-dimensional transform.

        The last axis of `weights` counts the sequences, and becomes the first of the result.
        """
        zeros = jnp.zeros((weights.shape[-1], self.rows, self.columns), weights.dtype)
        sequences = zeros.at[:, cells.row, cells.column].add(jnp.moveaxis(weights, -1, 0))
        return jnp.fft.rfft2(sequences)

    def read(self, spectrum: Array, m: Array) -> Array:
        """Read frequency m off a `transform`, with the sequences on the last axis again."""
        row = m % self.rows
        column = m % self.columns
        # A real transform stores half of the columns. The others are conjugates of those at -m.
        mirrored = column > self.columns // 2
        row = jnp.where(mirrored, -row % self.rows, row)
        column = jnp.where(mirrored, self.columns - column, column)
        entries = spectrum.at[:, row, column].get(mode="promise_in_bounds")
        return jnp.moveaxis(jnp.where(mirrored, entries.conj(), entries), 0, -1)


def grid_from(least: int) -> Grid:
    """Find the smallest grid of at least this size with smooth sides, neither very short."""
    aspect_limit = _MAX_ASPECT * math.isqrt(least)
    most_rows = min(aspect_limit, _MAX_ROWS)
    fewest_rows = min(aspect_limit // _ASPECT_RANGE, _MAX_ROWS // _ROWS_RANGE)
    grids = []
    for rows in _ODD_SIDES:
        if fewest_rows <= rows <= most_rows:
            columns = max(2, next_power_of_two(ceil_divide(least, rows)))
            grids.append(Grid(rows, columns))
    return min(grids, key=lambda grid: grid.size)
