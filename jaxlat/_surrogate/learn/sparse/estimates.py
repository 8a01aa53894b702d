"""A fit of the active terms, and what it says of the coefficient of any term.

Let a_t hold a term's values at the N observations, and let K_t be the kernel matrix without that
term. The *leave-one-out estimate* of its coefficient, and the variance of its noise, are

    z_t = a_t^T K_t^-1 y / s_t,        n_t = 1 / s_t,        where s_t = a_t^T K_t^-1 a_t.

So z_t is the true coefficient plus noise, whatever the term's own prior variance. These are the
q / s and 1 / s of Tipping and Faul (2003).

An active term has the posterior mean c_t and variance h_t, and the samples determine the fraction
g_t of it. Then z_t = c_t / g_t and n_t = h_t / g_t. For other terms s_t would cost a solve, so it
is taken to be |a_t|^2 tr(K^-1) / N, as for a random vector. That gives

    z_t = a_t^T r / |a_t|^2,        n_t = sum_i a_ti^2 E[r_i^2] / |a_t|^4,

where r = K^-1 y N / tr(K^-1) are the residuals of generalised cross-validation.

The variances were chosen on the same samples, so those residuals are too small. They are multiplied
by the *optimism*, and so is the part z_t - c_t of an active term's estimate.
"""

from typing import NamedTuple

import numpy as np

from jaxlat._core.numerics.hashing import Index
from jaxlat._surrogate.basis.evaluation import IndexedTerms, index_terms
from jaxlat._surrogate.basis.lattice_sums import lattice_sums
from jaxlat._surrogate.basis.matrix import Observations
from jaxlat._surrogate.basis.terms import keys_of
from jaxlat._surrogate.basis.tiled import HostTiled
from jaxlat._surrogate.learn.problem import Problem
from jaxlat._surrogate.regression.error_estimate import optimism_of_fitting
from jaxlat._surrogate.regression.ridge import RidgeSolver

# The choice of variances is taken to leave at least this fraction of the degrees of freedom, which
# bounds the optimism. If the estimates ignore the optimism, the search fits noise in real tables,
# and understates its error up to 9 times. With 1 / 2, a third fewer polynomials come out exact.
_LEAST_FREEDOM_LEFT = 2 / 3
# An FFT costs about as much for each point of a lattice as so many entries of a direct sum.
# Without the FFT, a search on 4096 samples takes 1.4 times as long.
_FFT_COST = 8
# It keeps a quotient finite for a term of which the samples say nothing.
_LEAST_SIGNAL = 1e-12


class ActiveSet(NamedTuple):
    """The terms of one fit, for values of variance 1.

    Attributes:
        terms: The terms, the constant first.
        variances: Their prior variances.
        noise: The variance of all that they leave out.
        search_freedom: The degrees of freedom that were spent on choosing the variances.
    """

    terms: np.ndarray
    variances: np.ndarray
    noise: float
    search_freedom: float


class Estimates(NamedTuple):
    """For each term, z_t^2 as a mean over the columns, and the variance n_t of its noise."""

    squares: np.ndarray
    noise: np.ndarray

    def part(self, members: np.ndarray | slice) -> "Estimates":
        return Estimates(self.squares[members], self.noise[members])


class ActiveFit(NamedTuple):
    """What the fit of an active set showed.

    Attributes:
        active: The active set.
        estimates: Those of its terms.
        residuals: r times the optimism, of shape (observations, columns).
        block_errors: Their mean square in each block of observations.
        square_error: Their mean square over all observations.
        noise: The variance of the noise that they suggest.
        optimism: The factor by which r is too small.
    """

    active: ActiveSet
    estimates: Estimates
    residuals: np.ndarray
    block_errors: np.ndarray
    square_error: float
    noise: float
    optimism: float


def fit_active(
    problem: Problem, y: np.ndarray, active: ActiveSet, solver: RidgeSolver
) -> ActiveFit:
    """Fit standardised right sides y with the solver of an active set."""
    solution = solver.solve(y)
    trace = solver.precision_trace()
    residual_freedom = trace * solver.noise
    search_freedom = np.asarray(active.search_freedom)
    optimism = optimism_of_fitting(search_freedom, residual_freedom, _LEAST_FREEDOM_LEFT)
    mean_precision = trace / problem.size
    residuals = np.asarray(solution.dual_coefficients * (optimism / mean_precision))

    block_sizes = problem.present.sum(axis=1)
    block_sums = np.mean(residuals**2, axis=1).reshape(len(block_sizes), -1).sum(axis=1)
    block_errors = np.maximum(block_sums / np.maximum(block_sizes, 1), problem.rounding**2)
    square_error = block_errors @ block_sizes / problem.size
    # The solver's variances are relative. This factor makes them agree with the residuals.
    amplitude = square_error * mean_precision / optimism

    # The odds (1 - g_t) / g_t are the noise of an estimate over the term's prior variance.
    determined = solver.determined_fractions()
    odds = 1 / determined - 1
    noise = optimism * amplitude * solver.posterior_variances() / determined
    if len(solver.tail_terms):  # the solver has no h_t for these, so s_t is approximated too
        norms, weighted = problem.observations.sizes(solver.tail_terms, block_errors, solver.tables)
        signal = np.maximum(solver.tail_variances * norms * mean_precision, _LEAST_SIGNAL)
        odds = np.concatenate([odds, 1 / signal])
        noise = np.concatenate([noise, weighted / norms**2])
    squares = np.mean(solution.coefficients**2, axis=1) * (1 + optimism * odds) ** 2
    return ActiveFit(
        active=active,
        estimates=Estimates(squares, noise),
        residuals=residuals,
        block_errors=block_errors,
        square_error=float(square_error),
        noise=float(max(amplitude * solver.noise, problem.rounding**2)),
        optimism=float(optimism),
    )


def estimate_candidates(problem: Problem, fit: ActiveFit, candidates: np.ndarray) -> Estimates:
    """Estimate the coefficients of candidates, among which are all the active terms."""
    indexed = index_terms(candidates)
    norms, weighted = problem.observations.sizes(indexed, fit.block_errors)
    sums = _correlate(problem, indexed, fit.residuals)
    squares = np.mean((sums / norms[:, None]) ** 2, axis=1)
    noise = np.asarray(weighted / norms**2)

    active = Index(keys_of(candidates)).find(keys_of(fit.active.terms))
    squares[active] = fit.estimates.squares
    noise[active] = fit.estimates.noise
    return Estimates(squares, noise)


def _correlate(problem: Problem, indexed: IndexedTerms, residuals: np.ndarray) -> np.ndarray:
    """Return a_t^T r for each term: by an FFT on lattices, and by direct sums elsewhere."""
    chart, reference, weights = problem.observations
    if len(weights) > 1 or chart.has_law.any():  # only the values of waves are sums of waves
        return HostTiled(problem.observations, indexed, np.float32).analyse(residuals)

    sums = np.zeros((len(indexed), residuals.shape[1]))
    is_left = np.ones(len(residuals), bool)
    for rows, design in problem.subsamples:
        if len(rows) * len(indexed) > _FFT_COST * design.lattice.n:
            sums += lattice_sums(design, indexed, residuals[rows] * weights[0, rows, None])
            is_left[rows] = False
    if is_left.any():
        rest = Observations(chart, reference[:, is_left], weights[:, is_left])
        sums += HostTiled(rest, indexed, np.float32).analyse(residuals[is_left])
    return sums
