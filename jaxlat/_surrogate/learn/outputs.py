"""Which outputs share a kernel, and which get their own.

All outputs are first fitted with one kernel, which is learned from random mixtures of them. Then
outputs are tried alone, the least like the others first, for as long as that pays. Of many outputs,
only those are tried that the shared kernel does not suit.

Outputs with their own input warps cannot be evaluated together, which makes 50 of them about 30
times slower. So more than a few outputs agree on one input warp first, unless that clearly loses.
"""

from typing import NamedTuple

import numpy as np

from jaxlat._surrogate.learn.fitted import FittedKernel, fit_kernel
from jaxlat._surrogate.learn.problem import Kernel, Problem
from jaxlat._surrogate.learn.select import select_kernel
from jaxlat._surrogate.regression.error_estimate import relative_errors
from jaxlat._surrogate.regression.linear import is_faint
from jaxlat._surrogate.regression.observations import standardise

# The shared kernel is learned from so many mixtures.
_MIXTURES = 4
# An output moves to another kernel only if that cuts its error by this factor.
_LEAST_GAIN = 1.15
# Trials stop when the last so many have gained less than that, in their geometric mean.
_RECENT_TRIALS = 4
# Up to so many outputs, any may be tried alone, which takes as long as a fit of each.
FEW_OUTPUTS = 64
# Up to so many outputs may each have their own input warp, however little that gains.
_FEW_INPUT_WARPS = 8
# Whether more outputs agree on one is judged on so many of them.
_WARP_TRIALS = 4
# A coefficient is clear if its square is this many times the variance of its estimate.
_CLEAR = 8
# Many outputs are unlike if the shared fit has this many times the clear terms that most use.
_UNLIKE = 1.4
# Among many outputs, an error counts as different from another only beyond this factor.
_CLEARLY = 2
# An error within this factor of rounding cannot be improved.
_EXACT = 64

_CONSTANT_KERNEL = Kernel(
    terms=np.zeros((1, 1), np.int64), variances=np.ones(1), noise=1.0, optimism=1.0, method="sparse"
)


class Group(NamedTuple):
    """A kernel, and the fits of the outputs that use it.

    Attributes:
        kernel: What was learned.
        residual: The solver's relative residual.
        members: The numbers of the outputs.
        coefficients: Of shape (terms, members, parts). A complex output has two parts.
        errors: Each member's error estimate.
        spreads: The standard deviation of its values.
        scores: Its judged error over that spread.
    """

    kernel: Kernel
    residual: float
    members: np.ndarray
    coefficients: np.ndarray
    errors: np.ndarray
    spreads: np.ndarray
    scores: np.ndarray

    @property
    def least_relative_errors(self) -> np.ndarray:
        """The lesser of each member's errors at the samples and under the law, over its spread."""
        return np.minimum(self.scores, relative_errors(self.errors, self.spreads))

    def only(self, chosen: np.ndarray) -> "Group":
        """Return the group with some of its members."""
        return self._replace(
            members=self.members[chosen],
            coefficients=np.ascontiguousarray(self.coefficients[:, chosen]),
            errors=self.errors[chosen],
            spreads=self.spreads[chosen],
            scores=self.scores[chosen],
        )


class _Outputs:
    """A problem whose columns belong to outputs, so many `parts` to each.

    Attributes:
        y: The right sides, of shape (blocks, m, outputs, parts).
        faint: Which outputs vary so little that they may hold rounding errors alone.
    """

    def __init__(self, problem: Problem, parts: int, warps_values: bool) -> None:
        self.problem = problem
        self.y = problem.y.reshape(*problem.present.shape, -1, parts)
        # A known noise is that of the values, and would not be that of warped values.
        self.warps_values = warps_values and parts == 1 and not problem.noise
        values = self.y[0, problem.present[0]]
        ranges = np.abs(values - values[0]).max(axis=0)
        faint_parts = is_faint(ranges, np.abs(values).max(axis=0), problem.precision)
        self.faint = np.asarray(faint_parts.all(axis=1))

    def problem_for(self, members: np.ndarray) -> Problem:
        """Return the problem whose columns are the parts of these outputs."""
        blocks, count, outputs, _ = self.y.shape
        chosen = self.y if len(members) == outputs else self.y[:, :, members]
        return self.problem._replace(y=chosen.reshape(blocks, count, -1))

    def with_input_warp(self, input_warp: np.ndarray) -> "_Outputs":
        """Return the same outputs, all of whose kernels must have this input warp."""
        problem = self.problem._replace(input_warp=input_warp)
        return _Outputs(problem, self.y.shape[-1], self.warps_values)

    def fit_with(self, kernel: Kernel, members: np.ndarray) -> Group:
        """Fit outputs with a kernel that has no output warp."""
        return _group_of(fit_kernel(self.problem_for(members), kernel), members)

    def fit_alone(self, output: int, warps_values: bool = True) -> Group:
        """Learn a kernel for one output, and fit it."""
        members = np.array([output])
        problem = self.problem_for(members)
        standardised, _ = standardise(problem.observations, problem.y)
        if not standardised.any():
            return self.fit_with(_CONSTANT_KERNEL, members)
        warps_values = warps_values and self.warps_values and not self.faint[output]
        return _group_of(select_kernel(problem, warps_values), members)

    def fit_together(self) -> Group:
        """Learn one kernel from mixtures of the outputs, and fit them all with it."""
        everyone = np.arange(len(self.faint))
        # Rounding errors would drown the other outputs, as each counts relative to its spread.
        problem = self.problem_for(everyone if self.faint.all() else everyone[~self.faint])
        standardised, _ = standardise(problem.observations, problem.y)
        mixtures = np.asarray(standardised)[:, standardised.any(axis=0)]
        if mixtures.size == 0:
            return self.fit_with(_CONSTANT_KERNEL, everyone)
        if mixtures.shape[1] > _MIXTURES:
            mixtures = mixtures @ np.random.default_rng(0).normal(
                size=(mixtures.shape[1], _MIXTURES)
            )
        row_weights = np.where(problem.present, problem.observations.weights, 1)
        y = mixtures.reshape(*row_weights.shape, -1) / row_weights[:, :, None]
        learned = select_kernel(problem._replace(y=y, noise=0.0), warps_values=False)
        return self.fit_with(learned.kernel, everyone)


def _group_of(fitted: FittedKernel, members: np.ndarray) -> Group:
    """Turn the fit of these outputs' columns into a group, joining a complex output's parts."""

    def join_parts(by_column: object) -> np.ndarray:
        return np.hypot.reduce(np.asarray(by_column).reshape(len(members), -1), axis=1)

    fit = fitted.fit
    spreads = join_parts(fit.spreads)
    return Group(
        kernel=fitted.kernel,
        residual=float(fit.residual),
        members=members,
        coefficients=np.asarray(fit.coefficients).reshape(len(fit.coefficients), len(members), -1),
        errors=join_parts(fit.errors),
        spreads=spreads,
        scores=relative_errors(join_parts(fitted.judged_errors), spreads),
    )


def fit_outputs(problem: Problem, parts: int, warps_values: bool, share: bool) -> list[Group]:
    """Fit all outputs, and return groups that hold each output once.

    Args:
        problem: The samples of all outputs.
        parts: The number of columns of each output: 2 if they are complex, and else 1.
        warps_values: Whether an output that is fitted alone may have an output warp.
        share: Whether all outputs must share one kernel.
    """
    outputs = _Outputs(problem, parts, warps_values)
    if len(outputs.faint) == 1:
        return [outputs.fit_alone(0)]
    if problem.noise and not share and len(outputs.faint) <= FEW_OUTPUTS:
        # A shared kernel has one ratio of noise to signal, and a known noise gives each its own.
        return [outputs.fit_alone(output) for output in range(len(outputs.faint))]
    shared = outputs.fit_together()
    if share:
        return [shared]
    unlikeness = _unlikeness(shared, problem.size)
    waiting = (shared.scores > _EXACT * problem.rounding) & ~outputs.faint
    if len(waiting) > FEW_OUTPUTS and waiting.any():
        waiting &= _is_ill_served(shared.scores, unlikeness, typical=~outputs.faint)
    queue = np.flatnonzero(waiting)[np.argsort(-unlikeness[waiting], kind="stable")]
    has_ranges = problem.observations.chart.ranged.any()  # only they are warped
    if has_ranges and len(queue) and len(waiting) > _FEW_INPUT_WARPS:
        outputs, shared = _agree_on_input_warp(outputs, shared)
    return _try_alone(outputs, shared, queue)


def refit_outputs(problem: Problem, parts: int, kernel: Kernel, members: np.ndarray) -> Group:
    """Fit some of a problem's outputs with a kernel that has no output warp."""
    return _Outputs(problem, parts, warps_values=False).fit_with(kernel, members)


def _unlikeness(shared: Group, observations: int) -> np.ndarray:
    """Return the number of clear terms in the whole group, over that in each output.

    It is about 1 for an output like the others. One that needs far fewer terms would gain from a
    kernel of its own.
    """
    errors = np.maximum(shared.scores * shared.spreads, np.finfo(np.float64).tiny)
    sizes = np.linalg.norm(shared.coefficients[1:] / errors[:, None], axis=2)
    signal_to_noise = sizes**2 * observations
    in_group = np.count_nonzero(signal_to_noise.mean(axis=1) > _CLEAR)
    in_output = np.count_nonzero(signal_to_noise > _CLEAR, axis=0)
    # The addition keeps the ratio near 1 where both counts are small.
    return (in_group + _CLEAR) / (in_output + _CLEAR)


def _is_ill_served(scores: np.ndarray, unlikeness: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Tell which of many outputs to try alone: all if most are unlike, and else the odd ones."""
    if np.median(unlikeness[typical]) > _UNLIKE:
        return np.ones(len(scores), bool)
    # In a field, an output that needs few terms is no worse off than the rest.
    return (scores > _CLEARLY * np.median(scores[typical])) & (unlikeness > _CLEARLY)


def _agree_on_input_warp(outputs: _Outputs, shared: Group) -> tuple[_Outputs, Group]:
    """Prescribe one input warp for all outputs if a few evenly spaced ones do well with it.

    Gains and losses are geometric means over those few.

    | Fitted alone, they                                  | The input warp of all      |
    |-----------------------------------------------------|----------------------------|
    | gain less than `_LEAST_GAIN` over the shared kernel | that of the shared kernel  |
    | lose less than `_CLEARLY` by the mean of their own  | that mean                  |
    | lose more                                           | none: each learns its own  |

    On histories of ODEs, the mean loses 1.1 times in the median, and the shared kernel's warp 1.4.

    Returns:
        The outputs, and their shared group with the same input warp.
    """

    def input_warp_of(group: Group) -> np.ndarray:
        if group.kernel.input_warp is None:
            return np.zeros((2, outputs.problem.observations.chart.domain.dim))
        return group.kernel.input_warp

    def geometric_mean(scores: list[np.ndarray]) -> float:
        return np.exp(np.log(np.maximum(np.hstack(scores), outputs.problem.rounding)).mean())

    varying = np.flatnonzero(~outputs.faint)
    middles = (np.arange(_WARP_TRIALS) + 0.5) / _WARP_TRIALS
    trials = np.unique(varying[(middles * len(varying)).astype(int)])
    own = [outputs.fit_alone(output) for output in trials]
    own_score = geometric_mean([group.scores for group in own])
    if geometric_mean([shared.scores[trials]]) < _LEAST_GAIN * own_score:
        return outputs.with_input_warp(input_warp_of(shared)), shared
    agreed = outputs.with_input_warp(np.mean([input_warp_of(group) for group in own], axis=0))
    agreed_score = geometric_mean([agreed.fit_alone(output).scores for output in trials])
    if agreed_score < _CLEARLY * own_score:
        return agreed, agreed.fit_together()
    return outputs, shared


def _try_alone(outputs: _Outputs, shared: Group, queue: np.ndarray) -> list[Group]:
    """Fit the outputs of the queue alone while that pays, and give each output its best group."""
    groups = [shared]
    owners = np.zeros(len(shared.members), int)
    scores = shared.scores.copy()

    def offer(group: Group) -> np.ndarray:
        """Let the members that gain by it move to this group, and tell which did."""
        gains = _LEAST_GAIN * group.scores < scores[group.members]
        owners[group.members[gains]] = len(groups)
        scores[group.members[gains]] = group.scores[gains]
        groups.append(group.only(gains))
        return gains

    log_gains: list[float] = []
    while len(queue):
        output = queue[0]
        queue = queue[1:]
        own = outputs.fit_alone(output)
        offer(own)
        log_gains.append(np.log(shared.scores[output] / own.scores.item()))
        recent = log_gains[-_RECENT_TRIALS:]
        if len(recent) == _RECENT_TRIALS and not np.mean(recent) > np.log(_LEAST_GAIN):
            break
        if len(scores) > FEW_OUTPUTS and len(queue) and log_gains[-1] > np.log(_CLEARLY):
            # Many outputs may be a few fields, each of which one kernel serves.
            if own.kernel.output_warp is not None:
                own = outputs.fit_alone(output, warps_values=False)
            others = outputs.fit_with(own.kernel, np.sort(queue))
            is_served = offer(others) & (others.scores < _CLEARLY * own.scores.item())
            queue = queue[~np.isin(queue, others.members[is_served])]
    kept = [group.only(owners[group.members] == number) for number, group in enumerate(groups)]
    return [group for group in kept if len(group.members)]
