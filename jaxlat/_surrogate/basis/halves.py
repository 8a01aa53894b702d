"""Terms as products of two halves, which makes predictions quicker.

A term's *lower half* is the product of its factors in the coordinates below a cut, and its *upper
half* that of the others. Many terms share few halves: in 6 dimensions, 1300 terms have 150. So

    half[h] = prod_s table[factor_indices[s, h]],    term[i] = half[pairs[0, i]] half[pairs[1, i]]

takes two gathers for each term, and a reverse derivative two scatters, whatever the term's order.
For those 1300 terms, that makes a value and its gradient at one point nearly three times quicker.
"""

from typing import NamedTuple, cast

import numpy as np
from jax import Array

from jaxlat._surrogate.basis.evaluation import IndexedTerms, products
from jaxlat._surrogate.basis.terms import coordinate_of, keys_of, sort_factors, trim_terms


class Halves(NamedTuple):
    """The distinct halves of some terms, and each term's two.

    Attributes:
        indexed: The halves, as terms of their own.
        pairs: Indices into those, of shape (2, terms). It is None where halving would save nothing,
            and `indexed` then holds the terms themselves.
    """

    indexed: IndexedTerms
    pairs: np.ndarray | Array | None

    def with_warp(self, input_warp: np.ndarray | Array | None) -> "Halves":
        """Return the same terms under another input warp."""
        return self._replace(indexed=self.indexed.with_warp(input_warp))

    def evaluate(self, table: Array) -> Array:
        """Multiply a `factor_table` of `indexed` out into the terms' values, (terms, m)."""
        values = products(table, self.indexed.factor_indices)
        if self.pairs is not None:
            values = products(values, self.pairs)
        return cast(Array, values)


def halve_terms(indexed: IndexedTerms) -> Halves:
    """Cut terms where half of all their factors lie on either side, if that saves gathers."""
    factors = np.asarray(indexed.factors)
    indices = np.asarray(indexed.factor_indices).T
    if not indices.any():
        return Halves(indexed, None)
    coordinates = coordinate_of(factors)[indices]
    factors_up_to = np.cumsum(np.bincount(coordinates[indices != 0]))
    last_lower = np.abs(factors_up_to - factors_up_to[-1] / 2).argmin()
    is_lower = coordinates <= last_lower
    both = np.concatenate([np.where(is_lower, indices, 0), np.where(is_lower, 0, indices)])
    _, distinct, pairs = np.unique(keys_of(both), return_index=True, return_inverse=True)
    halves = trim_terms(sort_factors(both[distinct]))
    if halves.size + pairs.size >= indices.size:
        return Halves(indexed, None)
    return Halves(indexed.with_indices(halves.T.copy()), pairs.reshape(2, -1).astype(np.int32))
