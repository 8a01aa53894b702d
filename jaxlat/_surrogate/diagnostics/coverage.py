"""What the points cannot show: the errors that no residual at the samples reveals.

A learned prior may give next to no variance to terms that the points cannot tell from others, and
its posterior is then sure of a guess. So the points are judged under a plain prior that has learned
nothing (`find_undetermined`). A learned input warp can likewise hide a jump in the gap between two
samples, where it fits them all (`jump_errors`).
"""

from typing import NamedTuple

import numpy as np

from jaxlat._core.arguments.checks import warn
from jaxlat._surrogate.basis.cross import cross
from jaxlat._surrogate.basis.evaluation import index_terms
from jaxlat._surrogate.basis.matrix import Observations
from jaxlat._surrogate.basis.terms import coordinate_of, degree_of, tie_contrasts
from jaxlat._surrogate.domain.chart import Chart
from jaxlat._surrogate.domain.domains import Domain, input_labels
from jaxlat._surrogate.learn.outputs import Group
from jaxlat._surrogate.learn.problem import Problem
from jaxlat._surrogate.regression.ridge import factorise

# The plain prior has a term for every two points, which scattered points determine well. These
# limits bound the cost.
_MOST_TERMS = 512
_MOST_OBSERVATIONS = 4096
# A cross has all the terms of one variance or none, so a larger one is made and then cut.
_SPARE_TERMS = 8
# Under a law, each further degree lies further out in the tails, and has this factor on its
# variance. Without it, a random sample of an exponential law would count as a bad plan.
_LAW_DECAY = 0.25
# The prior's noise, relative to the variance of a linear term.
_NOISE = 1e-4
# An input is undetermined above this fraction of its variance. Scattered points seldom leave a
# tenth of that. An unseen interaction of two inputs leaves 1/64.
_UNDETERMINED = 0.01
# Below this fraction of the worst input's, it is not named: it only interacts with that one.
_OF_WORST = 0.1
_MOST_NAMED = 8

# A gap holds a jump if the fit is this many times steeper there than in both gaps beside it. A wave
# would need fewer than six samples to a period for that.
_STEEPER = 2
# Jumps are sought along so many inputs, those with the strongest warps.
_MOST_WARPED_INPUTS = 4


class Undetermined(NamedTuple):
    """The inputs whose effects the points do not determine, and the error over the spread."""

    inputs: np.ndarray
    relative_error: float


def find_undetermined(problem: Problem) -> Undetermined:
    """Find the inputs of whose variance, under a plain prior, the points leave a part unexplained.

    For the prior variances v_t of the simplest terms, and their posterior variances p_t, that is

        unexplained_j = sum_(t with input j) p_t / sum_(t with input j) v_t.

    The relative error is sqrt(sum_t p_t / sum_t v_t) if any input is undetermined, and else zero.
    Inputs that take only one value are left out.
    """
    observations = problem.subset(_MOST_OBSERVATIONS).observations
    domain = observations.chart.domain
    size = min(int(np.count_nonzero(observations.weights[0])) // 2, _MOST_TERMS)
    terms, variances = _plain_prior(observations.chart, size)
    has_input = np.zeros((len(terms), domain.dim), bool)
    rows, columns = np.nonzero(degree_of(terms))
    has_input[rows, coordinate_of(terms[rows, columns])] = True
    kept = ~has_input[:, problem.spacing.resolved == 0].any(axis=1)
    if np.count_nonzero(kept) < 2:
        return Undetermined(np.zeros(0, int), 0.0)

    has_input = has_input[kept][1:]
    prior = variances[kept][1:] / variances[kept][1:].max()
    solver = factorise(
        observations, index_terms(terms[kept]), np.append(1, prior), np.array(_NOISE)
    )
    posterior = np.asarray(solver.posterior_variances() * solver.variance_scale)[1:]
    unexplained = posterior @ has_input / np.maximum(prior @ has_input, np.finfo(np.float64).tiny)
    inputs = np.flatnonzero(unexplained > max(_UNDETERMINED, _OF_WORST * unexplained.max()))
    relative_error = np.sqrt(posterior.sum() / prior.sum()) if len(inputs) else 0.0
    return Undetermined(inputs, float(relative_error))


def _plain_prior(chart: Chart, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the `size` simplest terms, the constant first, and their variances."""
    terms, variances = cross(chart.domain, _SPARE_TERMS * size)
    has_law = np.isin(coordinate_of(terms), list(chart.laws))
    degrees = degree_of(tie_contrasts(terms, chart.unordered))
    higher_degrees = np.sum(has_law * np.maximum(degrees - 1, 0), axis=1)
    simplest = np.sort(np.argsort(-variances, kind="stable")[:size])
    if chart.unordered.any() and len(terms) > size:  # the contrasts of a term stay together
        simplest = simplest[variances[simplest] > np.delete(variances, simplest).max()]
    return terms[simplest], (variances * _LAW_DECAY**higher_degrees)[simplest]


def report_undetermined(domain: Domain, undetermined: np.ndarray, fixed: np.ndarray) -> None:
    """Warn once of the inputs that are undetermined, and of those that take only one value."""
    sentences = []
    if len(fixed):
        sentences.append(
            f"the points vary too little in {_list_inputs(domain, fixed)} to show what it does, "
            "so the surrogate ignores it. Check its units, leave it out of the domain, or add "
            "points with plan.extended"
        )
    if len(undetermined):
        sentences.append(
            f"the points do not determine the effects of {_list_inputs(domain, undetermined)} over "
            "the whole domain, as when inputs depend on each other, change one at a time, cover a "
            "part of their range or are in other units than the domain. The mean, the variance and "
            "the Sobol indices may be far off, and error_estimate allows for that. For predictions "
            "at points like these, see the leave-one-out error, from posterior().leave_one_out(). "
            "plan.extended fills the gaps"
        )
    if sentences:
        warn(". Also, ".join(sentences))


def _list_inputs(domain: Domain, inputs: np.ndarray) -> str:
    labels = input_labels(domain)
    named = ", ".join(labels[j] for j in inputs[:_MOST_NAMED])
    return named if len(inputs) <= _MOST_NAMED else f"{named} and {len(inputs) - _MOST_NAMED} more"


def jump_errors(problem: Problem, group: Group) -> np.ndarray:
    """Return each member's error from jumps that lie between successive values of an input.

    The samples do not say where in its gap a jump is. If it is anywhere with equal probability, a
    jump of height h in a gap of probability p adds p h^2 / 6 to the mean squared error.
    """
    errors = np.zeros(len(group.members))
    warp = group.kernel.input_warp
    if warp is None:
        return errors
    observations = problem.subset(_MOST_OBSERVATIONS).observations
    points = np.asarray(observations.reference)[:, observations.weights[0] != 0]
    indexed = index_terms(group.kernel.terms, warp)
    coefficients = group.coefficients.reshape(len(indexed), -1)
    strengths = np.abs(warp).sum(axis=0)
    for j in np.argsort(-strengths)[: min(_MOST_WARPED_INPUTS, np.count_nonzero(strengths))]:
        values, rows = np.unique(points[j], return_index=True)
        if len(values) < 4:
            continue
        # Each gap and the two beside it are crossed on a line through the sample at its start.
        ends = np.lib.stride_tricks.sliding_window_view(values, 4).T
        lines = np.tile(points[:, rows[1:-2]], 4)
        lines[j] = ends.ravel()
        on_lines = Observations(observations.chart, lines, np.ones((1, ends.size)))
        fitted = np.asarray(on_lines.tiled(indexed).synthesise(coefficients))
        changes = np.diff(fitted.reshape(*ends.shape, len(errors), -1), axis=0)
        widths = np.diff(ends, axis=0)[..., None]
        before, within, after = np.hypot.reduce(changes, axis=-1, initial=0) / widths
        beside = np.maximum(before, after)
        heights = np.where(within > _STEEPER * beside, widths[1] * (within - beside), 0)
        probabilities = widths[1] / 2  # a range is [-1, 1] in reference coordinates
        errors = np.hypot(errors, np.hypot.reduce(heights * np.sqrt(probabilities / 6), axis=0))
    return errors


def add_unseen_errors(problem: Problem, group: Group, undetermined: Undetermined) -> Group:
    """Return the group with error estimates that include what the points cannot show."""
    unseen = np.hypot(undetermined.relative_error * group.spreads, jump_errors(problem, group))
    return group._replace(errors=np.hypot(group.errors, unseen))
