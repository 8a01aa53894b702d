"""The coefficients c that minimise ||A^T c - y||^2 / noise + sum_t c_t^2 / variances[t].

Variances may span thirty orders of magnitude, which the kernel matrix A^T V A cannot hold. So the
*head*, the terms of largest variance, are unknowns of their own, and only the *tail* and the noise
make a kernel matrix C. With no more terms than equations there is no tail, and C is the identity.
Terms come by falling variance, after the constant, whose prior is flat.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.linalg.dense import MAX_DENSE, lower_inverse, lower_product, safe_cholesky
from jaxlat._core.tracing.modes import epsilon
from jaxlat._surrogate.basis.evaluation import IndexedTerms, Tables
from jaxlat._surrogate.basis.matrix import Observations, Stored, Tiled, over_terms, probes_of

_JUDGED = 1024  # the most points whose leave-one-out errors are computed
_REFINEMENTS = 2
# The host stops refining when the next change would be this share of the squared residual.
_SETTLED = 1e-4
# C may be made in float32 if this share of its trace lies beyond its rank, and so acts as noise.
_ROUGH_FLOOR = 1e-3
_TRACE_DRAWS = 32  # they give the trace of K^-1 to about 1%

_State = tuple[AnyArray, AnyArray, AnyArray]  # the coefficients, the residual and the last change


def has_tail(terms: int, observations: int, on_host: bool) -> bool:
    """The host has float64, and so can wait until a tail is the cheaper route."""
    return observations <= MAX_DENSE and terms > min(
        observations * (0.9 if on_host and observations > 1024 else 0.6), MAX_DENSE
    )


def penalties_of(variances: AnyArray, unit: AnyArray) -> AnyArray:
    xp = backend.namespace(variances, unit)
    penalties = unit / xp.maximum(variances, epsilon(variances.dtype) ** 2 * unit)
    return xp.where(np.arange(len(variances)) == 0, 0, penalties)


def _column_squares(matrix: AnyArray) -> AnyArray:
    if backend.on_host(matrix):
        return np.einsum("ij,ij->j", matrix, matrix)
    return np.ones(len(matrix), matrix.dtype) @ matrix**2  # XLA's sum down a column is far slower


def _until_settled(refine: Callable[[_State], _State], state: _State, count: int) -> _State:
    """Changes fall by a steady factor, so the last two foretell the next, which is returned."""
    state = refine(state)
    following = state[2]
    for _ in range(count):
        before, state = state[2], refine(state)
        following = state[2] * np.minimum(state[2] / np.maximum(before, 1e-300), 1)
        if (following <= _SETTLED * _column_squares(state[1])).all():
            break
    return *state[:2], following


class Solution(NamedTuple):
    coefficients: AnyArray
    weights: AnyArray  # K^-1 y, in units where C has a diagonal of about 1
    correction: AnyArray  # the change in the fit at the last refinement, or one that is still due


class Ridge:
    """A factorised system. The largest variance should be about 1.

    With a tail it must be `probed` to give `error_weights`. `gram` is A A^T, and `tables` has the
    factors' values, if the caller has them already. A `gram` in float32 only preconditions.
    A `rough` system on the host serves for learning, and may round its C to float32.
    """

    def __init__(
        self,
        observations: Observations,
        indexed: IndexedTerms,
        variances: AnyArray,
        noise: AnyArray,
        probed: bool = False,
        gram: AnyArray | None = None,
        tables: Tables | None = None,
        rough: bool = False,
    ) -> None:
        xp = self.xp = backend.namespace(
            observations.reference, observations.weights, indexed, variances, noise
        )
        self.observations, count = observations, observations.count
        self.probes = probes_of(observations) if probed else None
        size = max(1, count // 2) if has_tail(len(indexed), count, xp is np) else len(indexed)
        self.head_terms, self.tail_terms = (
            indexed.part(slice(size)),
            indexed.part(slice(size, None)),
        )
        noise = xp.maximum(noise, epsilon(variances.dtype) ** 2)
        self.unit = backend.stop_gradient(noise + variances[size:].sum())
        self.noise, self.tail_variances = noise / self.unit, variances[size:] / self.unit
        self.penalties = penalties_of(variances[:size], self.unit)
        self.whitening = None
        self.head: Stored | Tiled
        if size < len(indexed):
            self.tables = tables = observations.tables(indexed) if tables is None else tables
            self.head = head = observations.stored(self.head_terms, tables)
            self.tail = observations.matrix(self.tail_terms, tables)
            rough = rough and self.noise + self.tail_variances[count:].sum() > _ROUGH_FLOOR
            kernel, self.crossed, self.at_probes = self._kernel(tables, rough)
            # A dropped equation is cut off from the others.
            diagonal = xp.where(observations.weights.ravel() == 0, 1, self.noise)
            self.whitening = lower_inverse(safe_cholesky(kernel, diagonal))
            self.whitening = self.whitening.astype(variances.dtype, copy=False)
            self.whitened = lower_product(self.whitening, head.values.T).T
            gram = backend.lower_gram(self.whitened)
        else:
            self.head = observations.matrix(self.head_terms, tables)
            gram = self.head.gram() if gram is None else gram
            gram = gram if xp is np else gram / self.noise  # it is 1, but has a derivative
        self.root = lower_inverse(safe_cholesky(gram, self.penalties))

    def _kernel(self, both: Tables, rough: bool) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The tail's kernel among the equations, between them and the probes, and at the probes."""
        at_probes = None if self.probes is None else self.probes.tables(self.tail_terms)

        def part(indexed: IndexedTerms, variances: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
            whole = isinstance(self.tail, Stored) and len(indexed) == len(self.tail_terms)
            values = (self.tail if whole else self.observations.stored(indexed, both)).values  # type: ignore[union-attr]
            if self.xp is np:
                rows = np.empty(values.shape, np.float32 if rough else values.dtype)
                kernel = backend.lower_gram(
                    np.multiply(values, np.sqrt(variances)[:, None], rows).T
                )
            else:  # a square root would have no derivative at zero
                kernel = values.T @ (variances[:, None] * values)
            if self.probes is None:
                return kernel, None, None
            probed = self.probes.stored(indexed, at_probes).values
            scaled = variances[:, None] * probed
            return kernel, backend.matmul(values.T, scaled), (scaled * probed).sum(axis=0)

        if isinstance(self.tail, Stored) and (self.xp is np or self.probes is None):
            return part(self.tail_terms, self.tail_variances)
        return over_terms(part, self.tail_terms, self.tail_variances, self.observations.count)

    def _weights(self, residual: AnyArray) -> AnyArray:
        if self.whitening is None:
            return residual / self.noise
        return lower_product(self.whitening, lower_product(self.whitening, residual), True)

    def solve(self, y: AnyArray, refinements: int = _REFINEMENTS) -> Solution:
        """For weighted values of shape (equations, columns)."""

        def refine(state: _State) -> _State:
            coefficients, residual, _ = state
            right = (
                self.head.analyse(self._weights(residual)) - self.penalties[:, None] * coefficients
            )
            step = lower_product(self.root, lower_product(self.root, right), True)
            change = self.head.synthesise(step)
            return coefficients + step, residual - change, (change**2).sum(axis=0)

        start = (
            self.xp.zeros((len(self.head_terms), y.shape[1]), y.dtype),
            y,
            self.xp.zeros_like(y[0]),
        )
        if self.xp is np and self.whitening is None:
            most = refinements * (1 + (self.root.dtype == np.float32))
            coefficients, residual, change = _until_settled(refine, start, most)
        else:
            coefficients, residual, change = backend.repeat(refine, start, 1 + refinements)
        weights = self._weights(residual)
        if self.whitening is not None:
            tail = self.tail_variances[:, None] * self.tail.analyse(weights)
            coefficients = self.xp.concatenate([coefficients, tail])
        return Solution(coefficients, weights, change)

    def uncertainties(self) -> AnyArray:
        """The posterior variance of each term of the head."""
        return _column_squares(self.root).astype(self.penalties.dtype)

    def precision_sum(self) -> AnyArray:
        """About the sum of `precisions` for a system with a tail, by Hutchinson's estimator."""
        present = self.observations.weights.reshape(-1, 1) != 0
        signs = np.random.default_rng(0).choice([-1, 1], (len(present), _TRACE_DRAWS))
        draws = self.xp.where(present, signs.astype(self.penalties.dtype), 0)
        whitened = lower_product(self.whitening, draws)
        explained = lower_product(self.root, backend.matmul(self.whitened, whitened))
        alone, explained = (self.xp.sum(x**2) / _TRACE_DRAWS for x in (whitened, explained))
        return self.xp.maximum(alone - explained, 8 * epsilon(draws.dtype) * alone)

    def precisions(self) -> AnyArray:
        """The diagonal of K^-1: one over the variance of each equation, given all the others."""
        xp = self.xp
        if self.whitening is None:
            judged = self.observations.values_only(self.stride)
            whole = isinstance(self.head, Stored) and judged.count == self.observations.count
            values = (self.head if whole else judged.stored(self.head_terms)).values  # type: ignore[union-attr]
            alone, pulls = 1 / self.noise, values / self.noise
        else:
            alone = _column_squares(self.whitening)
            pulls = lower_product(self.whitening, self.whitened.T, True).T
        explained = _column_squares(lower_product(self.root, pulls))
        return xp.maximum(alone - explained, 8 * epsilon(pulls.dtype) * alone)

    def values(self) -> np.ndarray:
        """The whole matrix A on the host, if it is small enough to have been stored."""
        parts = [self.head] if self.whitening is None else [self.head, self.tail]
        return np.concatenate([part.values for part in parts if isinstance(part, Stored)])

    def log_determinant(self) -> float:
        """That of the kernel matrix on the host, up to a constant for the flat prior."""
        count = np.count_nonzero(self.observations.weights)
        head = -2 * np.log(np.diagonal(self.root)).sum() - np.log(self.penalties[1:]).sum()
        tail = 0 if self.whitening is None else -2 * np.log(np.diagonal(self.whitening)).sum()
        return head + tail + (count - 1) * np.log(self.unit)

    @property
    def stride(self) -> int:
        return (
            1 if self.whitening is not None else -(-self.observations.reference.shape[1] // _JUDGED)
        )

    def error_weights(self) -> AnyArray:
        """w such that sum_i w_i weights_i^2, over the `judged` rows, is the mean squared error.

        Leave-one-out errors over their predicted variances give the process's amplitude. Its
        predicted variance at the probes then gives the error where the law puts its weight, which
        is not where the samples are.
        """
        xp = self.xp
        features = (self.probes or probes_of(self.observations)).stored(self.head_terms).values
        variance = self.noise
        if self.whitening is not None:
            whitened = lower_product(self.whitening, self.crossed)
            features = features - backend.matmul(self.whitened, whitened)
            variance = variance + xp.maximum(self.at_probes - _column_squares(whitened), 0)
        variance = xp.mean(variance + _column_squares(lower_product(self.root, features)))
        present = self.observations.weights[0, :: self.stride] != 0
        shares = xp.where(present, 1 / self.precisions()[: len(present)], 0)
        return shares * variance / present.sum().astype(shares.dtype)

    def judged(self, weights: AnyArray) -> AnyArray:
        return weights[: self.observations.reference.shape[1] : self.stride]
