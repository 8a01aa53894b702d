"""The Gram matrix A A^T of a set of terms that changes a little from round to round."""

import numpy as np

from jaxlat._core.numerics.hashing import Index
from jaxlat._surrogate.basis.evaluation import index_terms
from jaxlat._surrogate.basis.matrix import Observations
from jaxlat._surrogate.basis.terms import keys_of
from jaxlat._surrogate.basis.tiled import HostTiled


class GramCache:
    """The last Gram matrix, which is kept so that only the rows of new terms are computed.

    Without it, a search on 4096 samples takes 1.25 times as long.
    """

    def __init__(self, observations: Observations) -> None:
        self._observations = observations
        self._keys = np.zeros(0, np.int64)
        self._matrix: np.ndarray = np.zeros((0, 0))

    def update(self, terms: np.ndarray, dtype: type) -> tuple[np.ndarray, np.ndarray]:
        """Return an order of the terms, and the lower triangle of their Gram matrix in that order.

        The known terms come first, in their old order. So the constant stays the first of all.
        """
        if dtype != self._matrix.dtype:
            self._keys = self._keys[:0]
        keys = keys_of(terms)
        old_rows = Index(self._keys).find(keys)
        order = np.argsort(np.where(old_rows < 0, len(self._keys), old_rows), kind="stable")
        known = np.sort(old_rows[old_rows >= 0])

        matrix: np.ndarray = np.zeros((len(terms), len(terms)), dtype)
        for row, old_row in enumerate(known):  # row by row, which copies only the triangle
            matrix[row, : row + 1] = self._matrix[old_row].take(known[: row + 1])
        self._keys = keys[order]
        self._matrix = matrix
        if len(known) < len(terms):
            design = HostTiled(self._observations, index_terms(terms[order]), dtype)
            matrix[len(known) :] = design.gram(first=len(known))
        return order, matrix
