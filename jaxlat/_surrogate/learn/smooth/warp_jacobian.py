"""How the warps' parameters change the design matrix, the values, and so the residual of a fit.

The parameters are the skews of the d ranges, their stretches, and the skew and the stretch of the
values, in that order. The matrix D has a column for each: the derivative of A^T c - z, for the
coefficients c that are at hand.

A range's warp changes only its own factor f of each term, so dA[t, i] = A[t, i] d log f(x_i).
The derivatives of the factors and of z come from central differences.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlat._core import backend
from jaxlat._surrogate.basis.evaluation import IndexedTerms, derivative_table
from jaxlat._surrogate.basis.matrix import Observations
from jaxlat._surrogate.basis.terms import coordinate_of

_STEP = 1e-5  # it balances rounding and truncation


class InputJacobian(NamedTuple):
    """The derivatives of log A in the input warps.

    Attributes:
        indexed: The terms.
        rates: d log f for each factor and observation: first in its skew, then in its stretch.
        ownership: Of shape (d, factors). It is 1 for the factors of a range that may be warped.
    """

    indexed: IndexedTerms
    rates: list[np.ndarray]
    ownership: np.ndarray

    def contract(self, weights: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Return sum_t weights[t] entries[t, i] d log A[t, i], with a row for each parameter."""
        if not self.rates:
            return np.zeros((2 * len(self.ownership), entries.shape[1]))
        by_factor = _sum_by_factor(self.indexed, weights, entries)
        return np.vstack([backend.matmul(self.ownership, rate * by_factor) for rate in self.rates])


class OutputJacobian(NamedTuple):
    """The derivatives of z, in shape (2, observations), and those of log J, in the output warp."""

    values: np.ndarray
    log_jacobian: np.ndarray


def differentiate_input_warp(
    observations: Observations, indexed: IndexedTerms, warpable: np.ndarray
) -> InputJacobian:
    """Differentiate the factors of the `warpable` ranges."""
    is_own = coordinate_of(np.asarray(indexed.factors)) == np.arange(len(warpable))[:, None]
    ownership = (is_own & warpable[:, None]).astype(float)
    if not warpable.any():
        return InputJacobian(indexed, [], ownership)

    def factors_after(step: np.ndarray) -> np.ndarray:
        moved = indexed.with_warp(np.asarray(indexed.input_warp) + step[:, None])
        tables = observations.tables(moved)
        blocks = [tables.values]
        for j in range(len(observations.weights) - 1):
            table, _ = derivative_table(indexed, tables, j)
            blocks.append(table)
        return np.hstack(blocks)

    factors = factors_after(np.zeros(2))
    divisor = 2 * _STEP * np.where(factors == 0, 1, factors)
    rates = [(factors_after(step) - factors_after(-step)) / divisor for step in _STEP * np.eye(2)]
    return InputJacobian(indexed, rates, ownership)


def differentiate_output_warp(
    warp_values: Callable[[np.ndarray], tuple[np.ndarray, float]], output_warp: np.ndarray
) -> OutputJacobian:
    """Differentiate a function from a skew and a stretch to one column z and its log J."""
    centre = output_warp - [0, _STEP]  # the stretch may not pass zero
    values = []
    log_jacobian = []
    for step in _STEP * np.eye(2):
        z_above, log_jacobian_above = warp_values(centre + step)
        z_below, log_jacobian_below = warp_values(centre - step)
        values.append(np.ravel(z_above - z_below) / (2 * _STEP))
        log_jacobian.append((log_jacobian_above - log_jacobian_below) / (2 * _STEP))
    return OutputJacobian(np.array(values), np.array(log_jacobian))


def _sum_by_factor(indexed: IndexedTerms, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return, for each factor, the sum of weights[t] rows[t] over the terms t that have it."""
    from scipy import sparse

    factor_indices = np.asarray(indexed.factor_indices)
    terms, slots = np.nonzero(factor_indices.T)
    starts = np.searchsorted(terms, np.arange(len(indexed) + 1))
    entries = (weights[terms], factor_indices[slots, terms], starts)
    return sparse.csc_array(entries, (len(indexed.factors), len(indexed))) @ rows
