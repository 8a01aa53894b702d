"""The design matrix in bounded memory: each product computes its entries again, a tile at a time.

`matrix.py` defines the matrix A, and `Observations.tiled` chooses between the two classes here.
A *tile* is a range of points. The factors are tabulated once for each tile, and serve all of its
blocks: the values, and each derivative.
"""

import abc
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.tracing import loops
from jaxlat._surrogate.basis.evaluation import IndexedTerms, derivative_table, products, tables

if TYPE_CHECKING:
    from jaxlat._surrogate.basis.matrix import Observations

# A tile has as many points as keep its table of factors within a chunk, between these bounds.
_LEAST_POINTS = 16
_MOST_POINTS = 1024
# The host multiplies by the entries of so many terms at a time, while they are still in cache.
_HOST_TERMS = 256


class Tiled(abc.ABC):
    """A design matrix A that is never held whole.

    Attributes:
        observations: The points and their row weights.
        indexed: The terms.
        width: The most points in a tile.
    """

    def __init__(self, observations: "Observations", indexed: IndexedTerms) -> None:
        self.observations = observations
        self.indexed = indexed
        self.width = max(_LEAST_POINTS, min(_MOST_POINTS, loops.CHUNK // len(indexed.factors)))

    @abc.abstractmethod
    def analyse(self, y: AnyArray) -> AnyArray:
        """Return A y."""

    @abc.abstractmethod
    def synthesise(self, coefficients: AnyArray) -> AnyArray:
        """Return A^T c."""

    @abc.abstractmethod
    def gram(self) -> AnyArray:
        """Return A A^T, of which the host fills only the lower triangle."""


# It takes factor indices (slots, terms), and gives those terms' entries in one block of one tile.
_Entries = Callable[[AnyArray], AnyArray]


class JaxTiled(Tiled):
    """The tiled matrix as loops of fixed shape, which can be traced and differentiated.

    The last tile is padded with points of weight zero. Reverse-mode derivatives compute each tile
    again, so their memory is bounded too.

    Attributes:
        entries_at_once: The most entries of A that `analyse` and `synthesise` hold.
    """

    def __init__(
        self, observations: "Observations", indexed: IndexedTerms, entries_at_once: int
    ) -> None:
        super().__init__(observations, indexed)
        self.entries_at_once = entries_at_once

    def analyse(self, y: AnyArray) -> AnyArray:
        def multiply(entries_of: _Entries, own_y: Array) -> AnyArray:
            return loops.map_tiles(
                lambda indices: entries_of(indices.T) @ own_y,
                self.indexed.factor_indices.T,
                self.entries_at_once // len(own_y),
            )

        zeros = jnp.zeros((len(self.indexed), y.shape[1]), y.dtype)
        total, _ = self._scan_blocks(multiply, y, zeros)
        return total

    def synthesise(self, coefficients: AnyArray) -> AnyArray:
        def multiply(entries_of: _Entries, own_y: Array) -> AnyArray:
            def over_some_terms(part: tuple[Array, Array]) -> Array:
                indices, own_coefficients = part
                return (own_coefficients.T @ entries_of(indices.T)).T

            return loops.sum_tiles(
                over_some_terms,
                (self.indexed.factor_indices.T, coefficients),
                self.entries_at_once // len(own_y),
            )

        _, results = self._scan_blocks(multiply, None, None)
        block_count, point_count = self.observations.weights.shape
        padded = results.swapaxes(0, 1).reshape(block_count, -1, results.shape[-1])
        return padded[:, :point_count].reshape(block_count * point_count, -1)

    def gram(self) -> AnyArray:
        def multiply(entries_of: _Entries, own_y: Array) -> AnyArray:
            return backend.lower_gram(entries_of(self.indexed.factor_indices))

        size = len(self.indexed)
        zeros = jnp.zeros((size, size), self.observations.reference.dtype)
        total, _ = self._scan_blocks(multiply, None, zeros)
        return total

    def _scan_blocks(
        self, visit: Callable[[_Entries, Array], AnyArray], y: AnyArray | None, total: Array | None
    ) -> tuple[Array, Array]:
        """Call ``visit(entries_of, own_y)`` for each block of each tile.

        Args:
            visit: It gets the function that computes the block's entries, and its rows of `y`.
            y: Of shape (observations, columns). None stands for no columns.
            total: The array onto which the results are summed, or None to keep them all.

        Returns:
            The sum and None; or None and the results, of shape (tiles, blocks, ...).
        """
        chart, reference, row_weights = self.observations
        block_count, point_count = row_weights.shape
        has_derivatives = block_count > 1
        if y is None:
            y = jnp.zeros((block_count * point_count, 0), reference.dtype)
        y = y.reshape(block_count, point_count, y.shape[1])

        def visit_tile(total: Array | None, tile: tuple[Array, Array, Array]) -> tuple:
            tile_reference, tile_weights, tile_y = tile
            factor_tables = tables(chart, self.indexed, tile_reference, has_derivatives)

            @jax.checkpoint
            def visit_block(block: Array, weights: Array, own_y: Array) -> AnyArray:
                def entries_of(factor_indices: AnyArray) -> AnyArray:
                    if not has_derivatives:
                        return products(factor_tables.values, factor_indices) * weights
                    # Block 0 asks for the coordinate -1, which leaves the table of values as it is.
                    terms = self.indexed.with_indices(factor_indices)
                    table, depends = derivative_table(terms, factor_tables, block - 1)
                    entries = products(table, factor_indices) * weights
                    return jnp.where((depends | (block == 0))[:, None], entries, 0)

                return visit(entries_of, own_y)

            def step(total: Array | None, inputs: tuple[Array, Array, Array]) -> tuple:
                result = visit_block(*inputs)
                if total is None:
                    return None, result
                return total + result, None

            blocks = jnp.arange(block_count, dtype=np.int32)
            return loops.scan(step, total, (blocks, tile_weights, tile_y))

        tiles = tuple(_split_points(x, self.width) for x in (reference, row_weights, y))
        return loops.scan(jax.checkpoint(visit_tile), total, tiles)


def _split_points(x: AnyArray, width: int) -> Array:
    """Reshape (n, m, ...) to (tiles, n, at most `width`, ...), padding the m points with zeros."""
    tiles = loops.as_tiles(jnp.moveaxis(jnp.asarray(x), 1, 0), width)
    return jnp.moveaxis(tiles, 1, 2)


class _Submatrix(NamedTuple):
    """The `entries` of A for the rising indices `terms` and a range of `observations`."""

    terms: np.ndarray
    observations: slice
    entries: AnyArray


class HostTiled(Tiled):
    """The tiled matrix in NumPy, where a derivative's block has only the terms that depend on it.

    Attributes:
        dtype: The entries are rounded to it. float32 halves the time where few digits are needed.
    """

    def __init__(
        self, observations: "Observations", indexed: IndexedTerms, dtype: DTypeLike = np.float64
    ) -> None:
        super().__init__(observations, indexed)
        self.dtype = dtype

    def analyse(self, y: AnyArray) -> np.ndarray:
        sums = np.zeros((len(self.indexed), y.shape[1]))
        y = y.astype(self.dtype, copy=False)
        for part in self._submatrices(_HOST_TERMS):
            sums[part.terms] += backend.matmul(part.entries, y[part.observations])
        return sums

    def synthesise(self, coefficients: AnyArray) -> np.ndarray:
        y = np.zeros((self.observations.count, coefficients.shape[1]))
        for part in self._submatrices(_HOST_TERMS):
            y[part.observations] += backend.matmul(part.entries.T, coefficients[part.terms])
        return y

    def gram(self, first: int = 0) -> np.ndarray:
        """Return the lower triangle of A A^T, from row `first` on.

        A caller that has the Gram matrix of the `first` old terms so extends it to the new ones.
        """
        size = len(self.indexed)
        gram: np.ndarray = np.zeros((size - first, size), self.dtype)
        for part in self._submatrices(size):
            old_count = np.searchsorted(part.terms, first)
            if old_count == len(part.terms):
                continue
            old_entries = part.entries[:old_count]
            new_entries = part.entries[old_count:]
            new_by_old: tuple
            new_by_new: tuple
            if len(part.terms) == size:  # slices are far quicker than indices
                new_by_old = np.s_[:, :first]
                new_by_new = np.s_[:, first:]
            else:
                new_terms = part.terms[old_count:]
                new_by_old = np.ix_(new_terms - first, part.terms[:old_count])
                new_by_new = np.ix_(new_terms - first, new_terms)
            if old_count:
                gram[new_by_old] += backend.matmul(new_entries, old_entries.T)
            gram[new_by_new] += backend.lower_gram(new_entries)
        return gram

    def _submatrices(self, most_terms: int) -> Iterator[_Submatrix]:
        """Yield submatrices of at most `most_terms` terms that cover all nonzero entries of A."""
        chart, reference, row_weights = self.observations
        block_count, point_count = row_weights.shape
        for start in range(0, point_count, self.width):
            stop = min(start + self.width, point_count)
            factor_tables = tables(chart, self.indexed, reference[:, start:stop], block_count > 1)
            for block in range(block_count):
                if block == 0:
                    table = factor_tables.values
                    members = np.arange(len(self.indexed))
                else:
                    table, depends = derivative_table(self.indexed, factor_tables, block - 1)
                    members = np.flatnonzero(depends)
                table = table.astype(self.dtype)
                weights = row_weights[block, start:stop].astype(self.dtype)
                observations = slice(block * point_count + start, block * point_count + stop)
                for first in range(0, len(members), most_terms):
                    terms = members[first : first + most_terms]
                    entries = products(table, self.indexed.factor_indices[:, terms])
                    entries *= weights
                    yield _Submatrix(terms, observations, entries)
