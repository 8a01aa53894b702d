"""Ridge regression by a Cholesky factorisation: two solvers, and `factorise`, which chooses.

The matrix A has a row for each term and a column for each weighted observation. For right sides y,
the coefficients c minimise

    ||A^T c - y||^2 / noise + sum_t c_t^2 / variances[t],

where the first term, the constant, has a flat prior and so no penalty. This is the posterior mean
of a Gaussian process with the kernel matrix K = A^T V A + noise I, for V = diag(variances)
(Rasmussen and Williams, 2006, sections 2.1 and 2.7).

Variances may span thirty orders of magnitude, which K cannot hold. So the *head*, the terms of
largest variance, are unknowns of their own. Only the *tail*, which may be empty, joins the noise in
a covariance matrix C. With P for the head's penalties 1 / variances, both solvers use

    C = A_t^T V_t A_t + noise I,
    H = A_h C^-1 A_h^T + P,                            the posterior precision of the head,
    K^-1 = C^-1 - C^-1 A_h^T H^-1 A_h C^-1,            by Woodbury's identity.

Within a solver every variance, and so K too, is divided by `variance_scale`. That gives C a
diagonal of about 1.
"""

import abc
import dataclasses
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.linalg.dense import MAX_DENSE, lower_product, safe_inverse_factor
from jaxlat._core.tracing.modes import epsilon
from jaxlat._core.tracing.sizes import ceil_divide
from jaxlat._surrogate.basis.evaluation import IndexedTerms, Tables
from jaxlat._surrogate.basis.matrix import Observations, probes_of, sum_over_terms
from jaxlat._surrogate.basis.stored import Stored
from jaxlat._surrogate.basis.tiled import Tiled

# A tail is used from this many terms for each observation, before H gets ill-conditioned.
_TAIL_FROM = 0.6
# The host has float64. So beyond this many observations it waits until a tail is the cheaper route.
_MANY_OBSERVATIONS = 1024
_TAIL_FROM_ON_HOST = 0.9
# The most points at which the weight-space solver validates a fit.
_VALIDATION_POINTS = 1024
# Steps of iterative refinement, which undo the jitter and the rounding in the factor of H.
_REFINEMENTS = 2
# The host stops refining when the next change would be this fraction of the squared residual.
_SETTLED = 1e-4
# C may be made in float32 if this fraction of its trace lies beyond its rank, and so acts as noise.
_MIXED_PRECISION_FLOOR = 1e-3
# So many random vectors give the trace of K^-1 to about 1%.
_TRACE_DRAWS = 32
# A difference is taken to be at least this many rounding errors of what it was subtracted from.
_CANCELLATION = 8
# Floors that keep quotients finite where a fit interpolates.
_LEAST_DETERMINED = 1e-6
_LEAST_DEGREES_OF_FREEDOM = 1e-3
_TINY = 1e-300


class Solution(NamedTuple):
    """The fit of some columns of right sides y.

    Attributes:
        coefficients: c, of shape (terms, columns).
        dual_coefficients: K^-1 y in the solver's units, of shape (observations, columns).
        correction: For each column, the squared change in A^T c at the last refinement, or that
            which the next one would make.
    """

    coefficients: AnyArray
    dual_coefficients: AnyArray
    correction: AnyArray


class _Iterate(NamedTuple):
    """The head's coefficients, the residual y - A_h^T c_h, and its last squared change."""

    coefficients: AnyArray
    residual: AnyArray
    change: AnyArray


@dataclasses.dataclass(frozen=True, eq=False)
class RidgeSolver(abc.ABC):
    """A factorised system, on the host or in JAX. Get one from `factorise`.

    Attributes:
        observations: The points and row weights.
        head_terms: The terms that are unknowns of their own.
        tail_terms: The other terms, if there are any.
        tables: The factors' values at the points, which are kept if there is a tail.
        variance_scale: The noise plus the tail's variances, as the caller gave them.
        noise: The variance of the noise, over `variance_scale`.
        tail_variances: The diagonal of V_t, over `variance_scale`.
        penalties: The diagonal of P, times `variance_scale`.
        inverse_factor: The inverse R of the Cholesky factor of H, so that H^-1 = R^T R.
        head: A_h.
    """

    observations: Observations
    head_terms: IndexedTerms
    tail_terms: IndexedTerms
    tables: Tables | None
    variance_scale: AnyArray
    noise: AnyArray
    tail_variances: AnyArray
    penalties: AnyArray
    inverse_factor: AnyArray
    head: Stored | Tiled

    @abc.abstractmethod
    def solve(self, y: AnyArray, refinements: int = _REFINEMENTS) -> Solution:
        """Fit weighted right sides of shape (observations, columns)."""

    @abc.abstractmethod
    def leave_one_out_precisions(self, points: slice) -> AnyArray:
        """Return the diagonal of K^-1 for the values at these points.

        Each entry is one over the variance of that value, given all other observations.
        """

    @abc.abstractmethod
    def precision_trace(self) -> AnyArray:
        """Return the trace of K^-1. Times the noise, it is the residual degrees of freedom."""

    @abc.abstractmethod
    def probe_variances(self) -> AnyArray:
        """Return the predictive variance of a weighted value, noise included, at each probe."""

    @abc.abstractmethod
    def design_matrix(self) -> np.ndarray:
        """Return the whole of A on the host. It must be small enough to have been stored."""

    @property
    @abc.abstractmethod
    def validation_stride(self) -> int:
        """The step between the points whose leave-one-out precisions are cheap enough to get."""

    @abc.abstractmethod
    def _solve_covariance(self, residual: AnyArray) -> AnyArray:
        """Return C^-1 times a residual."""

    @abc.abstractmethod
    def _covariance_log_determinant(self) -> float:
        """Return log |C| on the host."""

    @property
    def xp(self) -> ModuleType:
        """The back end that holds the factor."""
        return backend.namespace(self.inverse_factor)

    def all_leave_one_out_precisions(self) -> AnyArray:
        """Return the diagonal of K^-1 for all values, in bounded memory."""
        count = self.observations.reference.shape[1]
        chunks = [slice(first, first + MAX_DENSE) for first in range(0, count, MAX_DENSE)]
        return self.xp.concatenate([self.leave_one_out_precisions(chunk) for chunk in chunks])

    def posterior_variances(self) -> AnyArray:
        """Return the diagonal of H^-1: the posterior variance of each coefficient of the head."""
        return backend.column_squares(self.inverse_factor).astype(self.penalties.dtype)

    def determined_fractions(self) -> AnyArray:
        """Return how far the samples determine each coefficient of the head, from 0 to 1.

        This is gamma_t = 1 - P_tt (H^-1)_tt of MacKay (1992).
        """
        return self.xp.maximum(1 - self.penalties * self.posterior_variances(), _LEAST_DETERMINED)

    def log_determinant(self) -> float:
        """Return log |K| on the host, in the caller's units, less the constant's log variance.

        By the matrix determinant lemma, log |K| = log |H| - log |P| + log |C|.
        """
        count = np.count_nonzero(self.observations.weights)
        head = _log_determinant_from(self.inverse_factor) - np.log(self.penalties[1:]).sum()
        units = (count - 1) * np.log(self.variance_scale)
        return head + self._covariance_log_determinant() + units

    def _first_iterate(self, y: AnyArray) -> _Iterate:
        coefficients = self.xp.zeros((len(self.head_terms), y.shape[1]), y.dtype)
        return _Iterate(coefficients, y, self.xp.zeros_like(y[0]))

    def _refine(self, iterate: _Iterate) -> _Iterate:
        """Add H^-1 (A_h C^-1 (y - A_h^T c_h) - P c_h) to c_h. From zero, that solves the system."""
        data_term = self.head.analyse(self._solve_covariance(iterate.residual))
        prior_term = self.penalties[:, None] * iterate.coefficients
        step = _apply_inverse(self.inverse_factor, data_term - prior_term)
        change = self.head.synthesise(step)
        return _Iterate(
            coefficients=iterate.coefficients + step,
            residual=iterate.residual - change,
            change=(change**2).sum(axis=0),
        )

    def _head_variances(self, columns: AnyArray) -> AnyArray:
        """Return b^T H^-1 b for each column b."""
        return backend.column_squares(lower_product(self.inverse_factor, columns))


@dataclasses.dataclass(frozen=True, eq=False)
class WeightSpaceSolver(RidgeSolver):
    """The solver for fewer terms than observations. All terms are in the head, and C = noise I.

    It solves the normal equations

        (A A^T / noise + P) c = A y / noise,        K^-1 y = (y - A^T c) / noise.

    A is made in tiles if it is large, so the memory grows only with the square of the terms.
    """

    def solve(self, y: AnyArray, refinements: int = _REFINEMENTS) -> Solution:
        iterate = self._first_iterate(y)
        if self.xp is np:
            iterate = self._refine_until_settled(iterate, refinements)
        else:
            iterate = backend.repeat(self._refine, iterate, 1 + refinements)
        dual_coefficients = self._solve_covariance(iterate.residual)
        return Solution(iterate.coefficients, dual_coefficients, iterate.change)

    def leave_one_out_precisions(self, points: slice) -> AnyArray:
        whole = self.observations
        chosen = Observations(whole.chart, whole.reference[:, points], whole.weights[:1, points])
        if isinstance(self.head, Stored) and chosen.count == whole.count:
            matrix = self.head.values
        else:
            matrix = chosen.stored(self.head_terms).values
        return _subtract_safely(1 / self.noise, self._head_variances(matrix / self.noise))

    def precision_trace(self) -> AnyArray:
        count = (self.observations.weights != 0).astype(self.penalties.dtype).sum()
        degrees_of_freedom = count - self.determined_fractions().sum()
        return self.xp.maximum(degrees_of_freedom, _LEAST_DEGREES_OF_FREEDOM) / self.noise

    def probe_variances(self) -> AnyArray:
        at_probes = probes_of(self.observations).stored(self.head_terms).values
        return self.noise + self._head_variances(at_probes)

    def design_matrix(self) -> np.ndarray:
        return _stack_stored(self.head)

    @property
    def validation_stride(self) -> int:
        return ceil_divide(self.observations.reference.shape[1], _VALIDATION_POINTS)

    def _solve_covariance(self, residual: AnyArray) -> AnyArray:
        return residual / self.noise

    def _covariance_log_determinant(self) -> float:
        return 0.0  # the noise is 1 in the solver's units

    def _refine_until_settled(self, iterate: _Iterate, refinements: int) -> _Iterate:
        """Refine on the host, which can stop early, and return the change that is still due.

        The changes fall by a steady factor, so the last two foretell the next.
        """
        if self.inverse_factor.dtype == np.float32:
            refinements *= 2  # each step gains half as many digits
        iterate = self._refine(iterate)
        next_change = iterate.change
        for _ in range(refinements):
            previous_change = iterate.change
            iterate = self._refine(iterate)
            rate = np.minimum(iterate.change / np.maximum(previous_change, _TINY), 1)
            next_change = iterate.change * rate
            if (next_change <= _SETTLED * backend.column_squares(iterate.residual)).all():
                break
        return iterate._replace(change=next_change)


class _TailKernel(NamedTuple):
    """The tail's kernel among the observations, from them to the probes, and at each probe."""

    among_observations: AnyArray
    to_probes: AnyArray | None = None
    at_probes: AnyArray | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class HeadTailSolver(RidgeSolver):
    """The solver for about as many terms as observations, or more.

    The head has half as many terms as there are observations. With the dual coefficients
    a = K^-1 y, it solves the block system

        [ C     A_h^T ] [ a   ]   [ y ]
        [ A_h   -P    ] [ c_h ] = [ 0 ]

    by elimination:

        H c_h = A_h C^-1 y,        a = C^-1 (y - A_h^T c_h),        c_t = V_t A_t a.

    Attributes:
        tail: A_t, which is made in tiles if it is large.
        whitening: The inverse W of the Cholesky factor of C, so that C^-1 = W^T W.
        whitened_head: A_h W^T.
        probes: The probes, if the system was factorised `with_probes`.
        kernel_to_probes: The tail's kernel between the observations and the probes.
        kernel_at_probes: The tail's prior variance at each probe.
    """

    tail: Stored | Tiled
    whitening: AnyArray
    whitened_head: AnyArray
    probes: Observations | None
    kernel_to_probes: AnyArray | None
    kernel_at_probes: AnyArray | None

    def solve(self, y: AnyArray, refinements: int = _REFINEMENTS) -> Solution:
        iterate = self._first_iterate(y)
        # With a traced loop in its place, tuning on a box has 14% more kernels to compile.
        for _ in range(1 + refinements):
            iterate = self._refine(iterate)
        dual_coefficients = self._solve_covariance(iterate.residual)
        tail_coefficients = self.tail_variances[:, None] * self.tail.analyse(dual_coefficients)
        coefficients = self.xp.concatenate([iterate.coefficients, tail_coefficients])
        return Solution(coefficients, dual_coefficients, iterate.change)

    def leave_one_out_precisions(self, points: slice) -> AnyArray:
        without_head = backend.column_squares(self.whitening)
        solved_head = lower_product(self.whitening, self.whitened_head.T, transposed=True).T
        precisions = _subtract_safely(without_head, self._head_variances(solved_head))
        of_values = precisions[: self.observations.reference.shape[1]]
        return of_values[points]

    def precision_trace(self) -> AnyArray:
        """Estimate the trace as the mean of s^T K^-1 s over random signs s (Hutchinson, 1989)."""
        xp = self.xp
        present = self.observations.weights.reshape(-1, 1) != 0
        signs = np.random.default_rng(0).choice([-1, 1], (len(present), _TRACE_DRAWS))
        draws = xp.where(present, signs.astype(self.penalties.dtype), 0)
        whitened = lower_product(self.whitening, draws)
        explained = lower_product(self.inverse_factor, backend.matmul(self.whitened_head, whitened))
        without_head = xp.sum(whitened**2) / _TRACE_DRAWS
        return _subtract_safely(without_head, xp.sum(explained**2) / _TRACE_DRAWS)

    def probe_variances(self) -> AnyArray:
        if self.probes is None or self.kernel_to_probes is None or self.kernel_at_probes is None:
            raise ValueError("variances at the probes need a system factorised with_probes")
        of_tail, unexplained = condition_on_tail(
            self.whitening,
            self.whitened_head,
            head_at_points=self.probes.stored(self.head_terms).values,
            kernel_to_points=self.kernel_to_probes,
            kernel_at_points=self.kernel_at_probes,
        )
        return self.noise + of_tail + self._head_variances(unexplained)

    def design_matrix(self) -> np.ndarray:
        return _stack_stored(self.head, self.tail)

    @property
    def validation_stride(self) -> int:
        return 1

    def _solve_covariance(self, residual: AnyArray) -> AnyArray:
        return _apply_inverse(self.whitening, residual)

    def _covariance_log_determinant(self) -> float:
        return _log_determinant_from(self.whitening)


def condition_on_tail(
    whitening: AnyArray,
    whitened_head: AnyArray,
    head_at_points: AnyArray,
    kernel_to_points: AnyArray,
    kernel_at_points: AnyArray,
) -> tuple[AnyArray, AnyArray]:
    """Return the first summand of the posterior variance at some points, and b for the second.

        variance = (k** - k*^T C^-1 k*) + b^T H^-1 b,        b = a* - A_h C^-1 k*.

    Here k is the tail's kernel, and a* is the head at a point. See equation 2.42 of Rasmussen and
    Williams (2006). The first two arguments are the fields of a `HeadTailSolver`.
    """
    xp = backend.namespace(whitening, head_at_points)
    whitened = lower_product(whitening, kernel_to_points)
    of_tail = xp.maximum(kernel_at_points - backend.column_squares(whitened), 0)
    return of_tail, head_at_points - backend.matmul(whitened_head, whitened)


def has_tail(terms: int, observations: int, on_host: bool) -> bool:
    """Return whether `factorise` splits so many terms into a head and a tail."""
    if observations > MAX_DENSE:
        return False
    if on_host and observations > _MANY_OBSERVATIONS:
        return terms > _TAIL_FROM_ON_HOST * observations
    return terms > _TAIL_FROM * observations


def penalties_of(variances: AnyArray, variance_scale: AnyArray) -> AnyArray:
    """Return variance_scale / variances, kept finite, and zero for the constant."""
    xp = backend.namespace(variances, variance_scale)
    least_variance = epsilon(variances.dtype) ** 2 * variance_scale
    penalties = variance_scale / xp.maximum(variances, least_variance)
    return xp.where(np.arange(len(variances)) == 0, 0, penalties)


def factorise(
    observations: Observations,
    indexed: IndexedTerms,
    variances: AnyArray,
    noise: AnyArray,
    *,
    with_probes: bool = False,
    gram: AnyArray | None = None,
    mixed_precision: bool = False,
) -> RidgeSolver:
    """Return a `HeadTailSolver` if the system `has_tail`, and a `WeightSpaceSolver` otherwise.

    Args:
        observations: The points and row weights.
        indexed: The terms. The constant is first. With a tail, the rest come by falling variance.
        variances: Those of the terms. The largest should be about 1.
        noise: The variance of the noise.
        with_probes: Whether `probe_variances` will be needed.
        gram: A A^T for a system without a tail, if the caller has it. In float32 it only
            preconditions, and the solution still has the accuracy of float64.
        mixed_precision: Whether the host may round C to float32, which is enough for learning.
    """
    xp = backend.namespace(observations.reference, observations.weights, indexed, variances, noise)
    split = has_tail(len(indexed), observations.count, on_host=xp is np)
    head_size = max(1, observations.count // 2) if split else len(indexed)
    noise = xp.maximum(noise, epsilon(variances.dtype) ** 2)
    variance_scale = backend.stop_gradient(noise + variances[head_size:].sum())
    prior = _SplitPrior(
        head_terms=indexed.part(slice(head_size)),
        tail_terms=indexed.part(slice(head_size, None)),
        variance_scale=variance_scale,
        noise=noise / variance_scale,
        tail_variances=variances[head_size:] / variance_scale,
        penalties=penalties_of(variances[:head_size], variance_scale),
    )
    if head_size == len(indexed):
        return _factorise_weight_space(observations, prior, gram)
    tables = observations.tables(indexed)
    return _factorise_head_tail(observations, prior, tables, with_probes, mixed_precision)


class _SplitPrior(NamedTuple):
    """The fields of a `RidgeSolver` that do not depend on the points."""

    head_terms: IndexedTerms
    tail_terms: IndexedTerms
    variance_scale: AnyArray
    noise: AnyArray
    tail_variances: AnyArray
    penalties: AnyArray


def _factorise_weight_space(
    observations: Observations, prior: _SplitPrior, gram: AnyArray | None
) -> WeightSpaceSolver:
    """Factorise H = A A^T / noise + P. `gram` is A A^T, if the caller has it."""
    head = observations.matrix(prior.head_terms)
    if gram is None:
        gram = head.gram()
    if not backend.on_host(gram, prior.noise):
        gram = gram / prior.noise  # it is 1, but has a derivative
    return WeightSpaceSolver(
        **prior._asdict(),
        observations=observations,
        tables=None,
        head=head,
        inverse_factor=safe_inverse_factor(gram, prior.penalties),
    )


def _factorise_head_tail(
    observations: Observations,
    prior: _SplitPrior,
    tables: Tables,
    with_probes: bool,
    mixed_precision: bool,
) -> HeadTailSolver:
    """Factorise C = A_t^T V_t A_t + noise I, and then H = A_h C^-1 A_h^T + P."""
    xp = backend.namespace(observations.weights, prior.noise)
    dtype = prior.penalties.dtype
    probes = probes_of(observations) if with_probes else None
    head = observations.stored(prior.head_terms, tables)
    tail = observations.matrix(prior.tail_terms, tables)

    kernel_dtype = head.values.dtype
    if mixed_precision:
        beyond_rank = prior.noise + prior.tail_variances[observations.count :].sum()
        if beyond_rank > _MIXED_PRECISION_FLOOR:
            kernel_dtype = np.dtype(np.float32)
    kernel = _tail_kernel(observations, probes, prior, tables, tail, kernel_dtype)
    # A dropped observation has no entry in the kernel, and a 1 keeps it apart from the others.
    diagonal = xp.where(observations.weights.ravel() == 0, 1, prior.noise)
    whitening = safe_inverse_factor(kernel.among_observations, diagonal).astype(dtype, copy=False)
    whitened_head = lower_product(whitening, head.values.T).T
    return HeadTailSolver(
        **prior._asdict(),
        observations=observations,
        tables=tables,
        head=head,
        inverse_factor=safe_inverse_factor(backend.lower_gram(whitened_head), prior.penalties),
        tail=tail,
        whitening=whitening,
        whitened_head=whitened_head,
        probes=probes,
        kernel_to_probes=kernel.to_probes,
        kernel_at_probes=kernel.at_probes,
    )


def _tail_kernel(
    observations: Observations,
    probes: Observations | None,
    prior: _SplitPrior,
    tables: Tables,
    tail: Stored | Tiled,
    host_dtype: np.dtype,
) -> _TailKernel:
    """Sum the kernel over the tail's terms, in parts if they are many."""
    probe_tables = None if probes is None else probes.tables(prior.tail_terms)

    def kernel_of(terms: IndexedTerms, variances: AnyArray) -> _TailKernel:
        if isinstance(tail, Stored) and len(terms) == len(prior.tail_terms):
            matrix = tail.values
        else:
            matrix = observations.stored(terms, tables).values
        among_observations = backend.lower_weighted_gram(matrix, variances, host_dtype)
        if probes is None:
            return _TailKernel(among_observations)
        at_probes = probes.stored(terms, probe_tables).values
        weighted = variances[:, None] * at_probes
        to_probes = backend.matmul(matrix.T, weighted)
        return _TailKernel(among_observations, to_probes, (weighted * at_probes).sum(axis=0))

    # A traced final fit goes by parts even so, since that skips those whose variances are all zero.
    on_host = backend.on_host(observations.weights, prior.noise)
    if isinstance(tail, Stored) and (on_host or probes is None):
        return kernel_of(prior.tail_terms, prior.tail_variances)
    return sum_over_terms(kernel_of, prior.tail_terms, prior.tail_variances, observations.count)


def _apply_inverse(inverse_factor: AnyArray, b: AnyArray) -> AnyArray:
    """Return M^-1 b, from the inverse of the Cholesky factor of M."""
    return lower_product(inverse_factor, lower_product(inverse_factor, b), transposed=True)


def _log_determinant_from(inverse_factor: AnyArray) -> float:
    """Return log |M| on the host, from the inverse of the Cholesky factor of M."""
    return -2 * np.log(np.diagonal(inverse_factor)).sum()


def _subtract_safely(whole: AnyArray, part: AnyArray) -> AnyArray:
    """Return a difference that is positive in exact arithmetic, and keep it so under rounding."""
    xp = backend.namespace(whole, part)
    return xp.maximum(whole - part, _CANCELLATION * epsilon(part.dtype) * whole)


def _stack_stored(*parts: Stored | Tiled) -> np.ndarray:
    stored = [part.values for part in parts if isinstance(part, Stored)]
    if len(stored) < len(parts):
        raise ValueError("the design matrix is too large to have been stored")
    return np.concatenate(stored)
