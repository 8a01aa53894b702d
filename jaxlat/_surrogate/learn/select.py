"""Choosing a kernel for some columns of values: a pilot, and then a driver that follows `decision`.

There are three *contestants*: the sparse learner, and the smooth learner without and with an output
warp. The pilot runs each on a few of the samples. The driver then takes them to all samples in the
order that `next_contestant` gives, and keeps the best.
"""

from typing import NamedTuple

import numpy as np

from jaxlat._surrogate.learn.decision import Contestant, Standings, leader, next_contestant
from jaxlat._surrogate.learn.fitted import FAILED, FittedKernel, fit_kernel, prune
from jaxlat._surrogate.learn.folding import fold_output_warp
from jaxlat._surrogate.learn.problem import Problem
from jaxlat._surrogate.learn.smooth.learn import Tuning, smooth_kernel, tune_smooth
from jaxlat._surrogate.learn.sparse.search import WarmStart, learn_sparse
from jaxlat._surrogate.regression.error_estimate import optimism_of_clusters

# A pilot of this size takes about a second, and ranks the learners much as all samples would.
PILOT_OBSERVATIONS = 256
# A solve is accurate if its residual is below this fraction of the error.
_ACCURATE_SOLVE = 0.01
# A score within this factor of rounding cannot be told from an exact fit.
_EXACT = 16


class Run(NamedTuple):
    """A learner's fit, and the state from which it can go on with more samples."""

    fitted: FittedKernel
    state: Tuning | WarmStart


def select_kernel(problem: Problem, warps_values: bool) -> FittedKernel:
    """Learn the best kernel for the problem's columns, and return its fit as a plain sum."""
    sample = problem.subset(PILOT_OBSERVATIONS)
    pilot = run_pilot(sample, warps_values)
    pilot_scores = {contestant: run.fitted.score for contestant, run in pilot.items()}
    standings = Standings(pilot_scores, final={}, gain=1.0, pilot_is_whole=sample is problem)
    finished: dict[Contestant, FittedKernel] = {}
    best_score = np.inf
    while best_score > _EXACT * problem.rounding:
        contestant = next_contestant(standings)
        if contestant is None:
            break
        fitted = pilot[contestant].fitted
        if sample is not problem:
            fitted = _go_on(problem, pilot[contestant], rival=best_score)
        if not finished:
            standings = standings._replace(gain=max(pilot_scores[contestant] / fitted.score, 1))
        finished[contestant] = _finish(problem, fitted)
        standings.final[contestant] = finished[contestant].score
        best_score = min(standings.final.values())
    return finished[leader(standings.final)]


def run_pilot(problem: Problem, warps_values: bool) -> dict[Contestant, Run]:
    """Run every learner that applies, from scratch.

    The sparse one gives each contrast of categories its own variance, so its fit depends on the
    order of three labels or more. It then runs only if no other can, or to follow a caller's prior.
    The same holds if an input warp is prescribed, as it knows none.
    """
    runs = {}
    plain = tune_smooth(problem, warps_values=False)
    if plain is not None:
        runs[Contestant.SMOOTH] = Run(fit_kernel(problem, smooth_kernel(problem, plain)), plain)
    if plain is not None and warps_values:
        warped = tune_smooth(problem, warps_values=True)
        if warped is not None and warped.hyperparameters.output_warp.any():
            runs[Contestant.WARPED] = Run(
                fit_kernel(problem, smooth_kernel(problem, warped)), warped
            )
    chart = problem.observations.chart
    depends_on_order = (chart.polynomial_counts[chart.unordered] > 2).any()
    needs_warp = problem.input_warp is not None and problem.input_warp.any()
    suits_sparse = not (depends_on_order or needs_warp)
    if suits_sparse or not runs or problem.hint is not None:
        runs[Contestant.SPARSE] = _run_sparse(problem, None, rival=np.inf)
    return runs


def _go_on(problem: Problem, run: Run, rival: float) -> FittedKernel:
    """Take a learner from the pilot to all samples. `rival` is a score that is already reached."""
    if not isinstance(run.state, Tuning):
        return _run_sparse(problem, run.state, rival).fitted
    tuning = run.state
    while tuning.size < problem.size:
        # The cost is cubic in the samples, so most steps are taken on fewer of them.
        further = tune_smooth(problem.subset(2 * tuning.size), tuning.warps_values, tuning)
        if further is None:
            break
        tuning = further
    return fit_kernel(problem, smooth_kernel(problem, tuning))


def _run_sparse(problem: Problem, start: WarmStart | None, rival: float) -> Run:
    """Run the sparse learner, which takes the points to be scattered, on what is so of them.

    On a grid it gets only the stable degrees. Among clusters it sees one point of each, and the
    error on those is the least that the fit of all may claim.
    """
    highest_degrees = np.minimum(problem.highest_degrees, problem.spacing.stable_degrees)
    scattered = problem._replace(highest_degrees=highest_degrees)
    if problem.spacing.clustered:
        scattered = scattered.on_rows(np.flatnonzero(problem.spacing.apart))
    result = learn_sparse(scattered, start, rival)
    fitted = fit_kernel(scattered, result.kernel, result.solver)
    if result.solver is not None and fitted.fit.residual > _ACCURATE_SOLVE * fitted.score:
        fitted = fit_kernel(scattered, result.kernel)  # its float32 factor was too coarse
    if problem.spacing.clustered:
        of_all = fit_kernel(problem, result.kernel)
        fitted = of_all.with_optimism(optimism_of_clusters(fitted.score, of_all.score))
    return Run(fitted, result.start)


def _finish(problem: Problem, fitted: FittedKernel) -> FittedKernel:
    """Drop the terms that do not matter, and fold an output warp into the rest."""
    if fitted.score == FAILED:
        return fitted
    return fold_output_warp(problem, prune(problem, fitted))
