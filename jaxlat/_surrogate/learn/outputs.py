"""Which outputs can share their terms.

All outputs are first fitted together. They are tried alone if most use few of the shared terms, or
if there are only a few. Trials go on while they pay, and each offers its terms to the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlat._core.tracing.modes import epsilon
from jaxlat._surrogate.learn import constants
from jaxlat._surrogate.learn.search import Setting
from jaxlat._surrogate.learn.select import Candidate, Kernel, Learner, kernel_fit
from jaxlat._surrogate.regression.error_estimate import relative_errors
from jaxlat._surrogate.regression.linear import LinearFit
from jaxlat._surrogate.regression.observations import standardise


class Group(NamedTuple):
    """A kernel, and the fits of the outputs that use it."""

    kernel: Kernel
    residual: float
    members: np.ndarray
    coefficients: np.ndarray  # of shape (terms, members, parts)
    errors: np.ndarray
    spreads: np.ndarray

    def only(self, chosen: np.ndarray) -> "Group":
        parts = self.members[chosen], np.ascontiguousarray(self.coefficients[:, chosen])
        return Group(self.kernel, self.residual, *parts, self.errors[chosen], self.spreads[chosen])

    @property
    def relative(self) -> np.ndarray:
        return relative_errors(self.errors, self.spreads)


def _group(kernel: Kernel, fit: LinearFit, members: np.ndarray) -> Group:
    errors, spreads = (np.hypot.reduce(x.reshape(len(members), -1), axis=1) for x in fit[1:3])
    coefficients = fit.coefficients.reshape(len(kernel.terms), len(members), -1)
    kernel = kernel._replace(ridge=None)  # there may be a group for each output
    return Group(kernel, float(fit.residual), members, coefficients, errors, spreads)


class _Outputs:
    """Right sides of shape (kinds, m, outputs, parts)."""

    def __init__(
        self, setting: Setting, y: np.ndarray, rescale: bool, progress: Callable[[], object]
    ) -> None:
        values = y[0, setting.observations.weights[0] > 0]
        with np.errstate(over="ignore"):
            narrow = np.array_equal(values, values.astype(np.float32))
        precision = epsilon(np.float32 if narrow else np.float64)
        self.setting, self.progress = setting._replace(precision=precision), progress
        limit, sizes = 4 * precision ** (2 / 3), np.abs(values).max(axis=0)
        # What is left when terms cancel is tiny, and has only a few significant bits.
        small = np.nonzero((0 < sizes) & (sizes < limit))
        mantissas = np.frexp(values[:, *small])[0] * 2**10
        cancelled = np.mean(mantissas == np.rint(mantissas), axis=0) > 0.9
        self.y = y.copy() if cancelled.any() else y
        self.y[:, :, *(axis[cancelled] for axis in small)] = 0
        # These may be rounding errors alone, which would drown the others in a search.
        self.faint = (np.abs(values - values[0]).max(axis=0) <= limit * sizes).all(axis=1)
        self.count = int(np.count_nonzero(setting.observations.weights))
        nodes = min(constants.NODES_PER_EQUATION * self.count, constants.ALL_NODES // y.shape[2])
        self.nodes = int(np.clip(nodes, *constants.NODES)) * (rescale and y.shape[3] == 1)

    def columns(self, members: np.ndarray) -> np.ndarray:
        whole = len(members) == self.y.shape[2]
        return (self.y if whole else self.y[:, :, members]).reshape(*self.y.shape[:2], -1)

    def learned(self, leaders: np.ndarray, bend: bool) -> list[Candidate]:
        """From one output as it is, or from random mixtures of several."""
        observations, y = self.setting.observations, self.columns(leaders)
        right = standardise(observations, y, together=len(leaders) == 1)[0]
        if not right.any():
            constant = Kernel(
                np.zeros((1, 1), np.int64), np.ones(1), 1.0, 1.0, self.setting.input_warp
            )
            return [Candidate(constant, kernel_fit(self.setting, constant, y))]
        if len(leaders) > 1:
            right = right[:, right.any(axis=0)]
            if right.shape[1] > constants.SKETCH:
                shape = right.shape[1], constants.SKETCH
                right = right @ np.random.default_rng(0).standard_normal(shape)
            weights = np.where(observations.weights == 0, 1, observations.weights)
            y = right.reshape(*weights.shape, -1) / weights[:, :, None]
        alone = len(leaders) == 1 and not self.faint[leaders[0]]
        return Learner(self.setting, y, bend, self.nodes * alone, self.progress).candidates()

    def fitted(self, kernel: Kernel, members: np.ndarray) -> Group:
        return _group(kernel, kernel_fit(self.setting, kernel, self.columns(members)), members)


def _unlikeness(group: Group, observations: int) -> np.ndarray:
    """The terms that the shared fit resolves, over those that an output needs: 1 if it is alike."""
    errors = np.maximum(group.errors, 1e-300)[:, None]
    sizes = np.linalg.norm(group.coefficients[1:] / errors, axis=2)
    clear = sizes**2 * observations > constants.CLEAR
    typical = np.mean(sizes**2, axis=1) * observations > constants.CLEAR
    return (typical.sum() + 8) / (clear.sum(axis=0) + 8)


def fitted_groups(
    setting: Setting, y: np.ndarray, rescale: bool, progress: Callable[[], object]
) -> list[Group]:
    """Groups that hold each output once. Their kernels all have the same bends."""
    outputs, everyone = _Outputs(setting, y, rescale, progress), np.arange(y.shape[2])
    if len(everyone) == 1:
        return [_group(*outputs.learned(everyone, bend=True)[0], everyone)]
    clear = everyone if outputs.faint.all() else everyone[~outputs.faint]
    kernels = [kernel for kernel, _ in outputs.learned(clear, bend=True)]
    if kernels[0].output_warp is not None:  # it suits only the one output that varies
        kernels = [kernel for kernel, _ in outputs.learned(everyone, bend=True)]
    shared = outputs.fitted(kernels[0], everyone)
    unlikeness = _unlikeness(shared, outputs.count)
    inexact = (shared.relative > 64 * setting.rounding) & ~outputs.faint
    waiting = inexact.copy()
    if np.median(unlikeness[clear]) <= constants.UNLIKE:
        # In a field, an output that needs few terms is no worse off than the rest.
        worse = shared.relative > constants.GAIN * np.median(shared.relative[clear])
        waiting &= worse & (unlikeness > constants.UNLIKE**2)
    if shared.kernel.input_warp is not None and waiting.sum() > len(clear) / 2:
        # Bends that suit a mixture of unlike outputs suit none of them.
        straight = [kernel for kernel in kernels if kernel.input_warp is None]
        shared = outputs.fitted((straight or outputs.learned(everyone, bend=False)[0])[0], everyone)
    outputs.setting = outputs.setting._replace(input_warp=shared.kernel.input_warp)
    few = len(everyone) <= constants.FEW_OUTPUTS
    return _with_trials(outputs, shared, inexact if few else waiting, unlikeness, 1 + few)


def _with_trials(
    outputs: _Outputs, shared: Group, waiting: np.ndarray, unlikeness: np.ndarray, patience: int
) -> list[Group]:
    groups, owners, errors = [shared], np.zeros(len(waiting), int), shared.relative

    def offer(group: Group, margins: np.ndarray | float) -> np.ndarray:
        better = group.relative * margins < errors[group.members]
        owners[group.members[better]] = len(groups)
        errors[group.members[better]] = group.relative[better]
        groups.append(group.only(better))
        return better

    while waiting.any() and patience:
        leader = np.flatnonzero(waiting)[[unlikeness[waiting].argmax()]]
        waiting[leader] = False
        candidates = outputs.learned(leader, bend=False)
        own = _group(*candidates[0], leader)
        gain = shared.relative[leader[0]] / max(own.relative[0], 1e-300)
        patience = min(patience + (1 if gain >= constants.GAIN else -1), constants.PATIENCE)
        offer(own, constants.MARGIN)
        plain = [candidate for candidate in candidates if candidate.kernel.output_warp is None]
        if gain >= constants.GAIN and plain and waiting.any():
            group = outputs.fitted(plain[0].kernel, np.flatnonzero(waiting))
            better = offer(group, constants.MARGIN)
            # An output that these terms serve about as well as the leader needs no search.
            served = group.relative < constants.GAIN * plain[0].error
            waiting[group.members[better & served]] = False
    groups = [group.only(owners[group.members] == number) for number, group in enumerate(groups)]
    return [group for group in groups if len(group.members)]
