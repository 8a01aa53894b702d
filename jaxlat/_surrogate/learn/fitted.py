"""A learned kernel with its fit of a problem's samples, and the score by which fits compete."""

from typing import NamedTuple

import numpy as np

from jaxlat._surrogate.basis.evaluation import index_terms
from jaxlat._surrogate.basis.output_warp import OutputWarp, warp_values
from jaxlat._surrogate.learn.problem import Kernel, Problem
from jaxlat._surrogate.regression import error_estimate
from jaxlat._surrogate.regression.linear import LinearFit, System
from jaxlat._surrogate.regression.ridge import RidgeSolver
from jaxlat._surrogate.regression.warped_fit import judge_in_values

# The score of a failed fit. It is finite, so that scores have ratios.
FAILED = 1e100
# Dropped terms may hold this fraction of the squared error. Making their variances noise costs more
# than that: about 2% of the error, for a third to a fifth of the terms.
_NEGLIGIBLE = 0.001
# Pruning costs another factorisation, so it must drop at least this fraction of the terms.
_LEAST_PRUNED = 0.1
# It is undone if it raises the error by this factor, as it does for some nearly exact fits.
_MOST_LOSS = 1.2


class FittedKernel(NamedTuple):
    """A kernel and its fit.

    Attributes:
        kernel: What was learned.
        fit: The fit of the problem's columns. Its errors include the optimism, and are those of
            the values. With an output warp that is not yet folded, its coefficients are those of z.
        on_full_grid: Whether the samples lie on a full grid.
    """

    kernel: Kernel
    fit: LinearFit
    on_full_grid: bool

    @property
    def judged_errors(self) -> np.ndarray:
        """Each column's error by which the fit is judged.

        That is the leave-one-out error, since a caller's own points leave much of their box empty.
        On a plan's points it chooses as well as the error under the law. But on a full grid it
        cannot show a fit that swings between the values, which costs a kink a factor of 6.
        """
        return np.asarray(self.fit.errors if self.on_full_grid else self.fit.sample_errors)

    @property
    def score(self) -> float:
        """The norm, over the columns, of the judged error over the spread. Less is better."""
        ratios = error_estimate.relative_errors(self.judged_errors, np.asarray(self.fit.spreads))
        score = float(np.hypot.reduce(ratios))
        return FAILED if np.isnan(score) else float(np.clip(score, 1 / FAILED, FAILED))

    def with_optimism(self, factor: float) -> "FittedKernel":
        """Return the same fit with its errors, and the kernel's optimism, raised by a factor."""
        kernel = self.kernel._replace(optimism=self.kernel.optimism * factor)
        return self._replace(kernel=kernel, fit=_raise_errors(self.fit, factor))


def fit_kernel(problem: Problem, kernel: Kernel, solver: RidgeSolver | None = None) -> FittedKernel:
    """Fit the problem's samples with a kernel. `solver` is its factorisation, if at hand."""
    if kernel.noise < problem.least_noise:
        kernel = kernel._replace(noise=problem.least_noise)
        solver = None
    indexed = index_terms(kernel.terms, kernel.input_warp)
    system = System(
        problem.observations,
        indexed,
        kernel.variances,
        np.array(kernel.noise),
        columns=problem.y.shape[-1],
        solver=solver,
    )
    if kernel.output_warp is None:
        fit = system.fit(problem.y, problem.precision)
        spreads_of_fitted = fit.spreads
    else:
        warp = OutputWarp.from_array(kernel.output_warp)
        z = warp_values(problem.y, problem.present, warp).right_sides
        fit = system.fit(z, problem.precision, keep_residuals=True)
        spreads_of_fitted = fit.spreads
        fit = judge_in_values(system, fit, z, warp)
    fit = _raise_errors(fit, kernel.optimism)
    between = error_estimate.grid_error(
        kernel.terms, np.asarray(fit.coefficients), problem.spacing.resolved
    )
    between = error_estimate.relative_errors(between, np.asarray(spreads_of_fitted)) * fit.spreads
    fit = fit._replace(errors=error_estimate.add_independent(fit.errors, between))
    return FittedKernel(kernel, fit, problem.spacing.is_full_grid)


def _raise_errors(fit: LinearFit, optimism: float) -> LinearFit:
    return fit._replace(
        errors=error_estimate.apply_optimism(fit.errors, optimism),
        sample_errors=error_estimate.apply_optimism(fit.sample_errors, optimism),
    )


def prune(problem: Problem, fitted: FittedKernel) -> FittedKernel:
    """Drop the terms of least variance while their coefficients are lost in the error, and refit.

    The variances of the dropped terms join the noise. The order is that of the prior and not of the
    coefficients, so the samples choose only one number, and leave-one-out errors stay fair.
    """
    kernel = fitted.kernel
    ranking = np.append(0, 1 + np.argsort(-kernel.variances[1:], kind="stable"))
    coefficients = np.asarray(fitted.fit.coefficients)[ranking[1:]]
    if kernel.output_warp is None:
        sizes = np.where(fitted.fit.spreads > 0, fitted.fit.spreads, np.inf)
    else:
        sizes = np.maximum(np.linalg.norm(coefficients, axis=0), np.finfo(np.float64).tiny)
    squares = np.sum((coefficients / sizes) ** 2, axis=1)
    tails = np.cumsum(squares[::-1])[::-1]
    size = 1 + np.count_nonzero(tails > _NEGLIGIBLE * fitted.score**2)
    if problem.observations.chart.unordered.any():  # the contrasts of a term stay together
        size = 1 + np.count_nonzero(kernel.variances[1:] >= kernel.variances[ranking[size - 1]])
    if size > (1 - _LEAST_PRUNED) * len(ranking):
        return fitted
    pruned = fit_kernel(problem, kernel.only(ranking[:size]))
    return pruned if pruned.score < _MOST_LOSS * fitted.score else fitted
