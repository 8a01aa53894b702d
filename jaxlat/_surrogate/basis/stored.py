"""The design matrix as one array. `matrix.py` defines the matrix and its interface."""

from typing import NamedTuple

import numpy as np

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._surrogate.basis.evaluation import IndexedTerms, Tables, derivative_table, products


class Stored(NamedTuple):
    """A design matrix A whose entries are held in `values`, of shape (terms, observations)."""

    values: AnyArray

    def analyse(self, y: AnyArray) -> AnyArray:
        """Return A y."""
        return backend.matmul(self.values, y)

    def synthesise(self, coefficients: AnyArray) -> AnyArray:
        """Return A^T c."""
        return backend.matmul(self.values.T, coefficients)

    def gram(self) -> AnyArray:
        """Return A A^T, of which the host fills only the lower triangle."""
        return backend.lower_gram(self.values)


def store_matrix(indexed: IndexedTerms, factor_tables: Tables, row_weights: AnyArray) -> Stored:
    """Compute every entry of the design matrix, for row weights of shape (blocks, m)."""
    xp = backend.namespace(indexed, factor_tables)
    value_block = products(factor_tables.values, indexed.factor_indices)
    value_block *= row_weights[0]
    if len(row_weights) == 1:
        return Stored(value_block)

    def derivative_block(_: None, inputs: tuple[AnyArray, AnyArray]) -> tuple[None, AnyArray]:
        coordinate, weights = inputs
        table, depends = derivative_table(indexed, factor_tables, coordinate)
        weighted = products(table, indexed.factor_indices) * weights
        return None, xp.where(depends[:, None], weighted, 0)

    derivative_weights = row_weights[1:]
    coordinates = xp.arange(len(derivative_weights), dtype=np.int32)
    derivative_blocks = backend.scan(derivative_block, None, (coordinates, derivative_weights))
    blocks = xp.concatenate([value_block[None], derivative_blocks])  # (blocks, terms, m)
    return Stored(blocks.swapaxes(0, 1).reshape(len(indexed), -1))
