"""The Levenberg-Marquardt iteration that maximises the log posterior.

For the gradient g and the curvature H of the log posterior, a step s solves

    (H + damping M) s = g.

The metric M measures a step by the mean square change in the log variances of the terms. A step
that raises the objective is taken, and the damping falls. Otherwise the damping rises.
"""

from typing import NamedTuple

import numpy as np

from jaxlat._core import backend
from jaxlat._surrogate.learn.smooth.derivatives import Derivatives, differentiate
from jaxlat._surrogate.learn.smooth.hyperparameters import Hyperparameters
from jaxlat._surrogate.learn.smooth.objective import Evaluation, Objective
from jaxlat._surrogate.regression import error_estimate

_MOST_STEPS = 20
# The longest step, in the metric. Far from the optimum the likelihood is flat, and steps run away.
_LONGEST_STEP = 2.5
# The damping changes by this factor.
_DAMPING_FACTOR = 4
# The least gain that a step must promise. Below it, the noise of the draws drives the steps.
LEAST_GAIN = 2.5
# The weight in the metric of the terms far beyond those kept. Without them, errors on smooth
# functions are 1.4 times larger in the geometric mean, and some fits lose three digits.
_FAR_WEIGHT = 4
# The weight of the log noise, which may so move twice as far as the log variances.
_NOISE_WEIGHT = 1 / 4
# Every direction has at least this weight in the metric, which makes it definite.
_METRIC_FLOOR = 1 / 20
# The warps are taken to leave at least this fraction of the residual degrees of freedom.
_LEAST_LEFT = 0.2


class Optimum(NamedTuple):
    """The best hyperparameters found, and the optimism that tuning them gave to the errors."""

    hyperparameters: Hyperparameters
    optimism: float


class _LocalModel(NamedTuple):
    """The quadratic model of the log posterior in the free parameters, with the metric.

    Attributes:
        free: A `flat` mask of the hyperparameters that may move.
        gradient: g.
        curvature: H.
        metric: M.
        room: How far the output warp's stretch, which is then the last parameter, may rise. It is
            infinite without an output warp.
        optimism: The optimism of the errors, should the tuning end here.
    """

    free: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    metric: np.ndarray
    room: float
    optimism: float


def maximise(
    objective: Objective,
    start: Evaluation,
    prior_mean: Hyperparameters,
    least_gain: float,
) -> Optimum:
    """Take steps from `start` while they promise to raise the log posterior by `least_gain`."""
    random = np.random.default_rng(0)
    best = start
    local = _local_model(objective, best, prior_mean, random)
    damping = 1.0
    for _ in range(_MOST_STEPS):
        step, damping = _propose(local, damping)
        if not local.gradient @ step > least_gain:
            break
        whole_step = np.zeros(len(local.free))
        whole_step[local.free] = step
        trial = objective.evaluate(best.hyperparameters.moved(whole_step), prior_mean)
        objective.problem.progress()
        if trial is not None and trial.value > best.value:
            best = trial
            local = _local_model(objective, best, prior_mean, random)
            damping /= _DAMPING_FACTOR
        else:
            damping = _DAMPING_FACTOR * max(2 * damping, 1)
    return Optimum(best.hyperparameters, local.optimism)


def _propose(local: _LocalModel, damping: float) -> tuple[np.ndarray, float]:
    """Return a step that is not too long, and the damping that it took, at least the given one."""
    while True:
        step = _solve_step(local, damping)
        if not step @ local.metric @ step > _LONGEST_STEP**2:
            return step, damping
        damping *= 2


def _solve_step(local: _LocalModel, damping: float) -> np.ndarray:
    """Solve (H + damping M) s = g, with the last entry of s at most `room`.

    A step beyond that bound is moved along the last column of the inverse until it meets the bound.
    That is the optimum of the quadratic model there.
    """
    identity = np.eye(len(local.gradient))
    matrix = local.curvature + damping * (local.metric + _METRIC_FLOOR * identity)
    step, direction = np.linalg.solve(matrix, np.column_stack([local.gradient, identity[-1]])).T
    if step[-1] <= local.room:
        return step
    return step + direction * (local.room - step[-1]) / direction[-1]


def _local_model(
    objective: Objective,
    evaluation: Evaluation,
    prior_mean: Hyperparameters,
    random: np.random.Generator,
) -> _LocalModel:
    """Differentiate the objective, add the prior, and restrict all to the free parameters."""
    point = evaluation.hyperparameters
    derivatives = differentiate(objective, evaluation, random)
    free = Hyperparameters(
        spectrum=np.ones(len(point.spectrum), bool),
        log_noise=np.array(True),
        input_warp=np.tile(objective.warpable, (2, 1)),
        output_warp=np.full(2, objective.warps_values),
    ).flat()
    block = np.ix_(free, free)
    gradient = derivatives.gradient - objective.precision @ (point.flat() - prior_mean.flat())
    curvature = (derivatives.curvature + objective.precision)[block]
    metric = _metric(objective, evaluation, derivatives)[block]

    # How far the samples determine each parameter, from 0 to 1 (MacKay, 1992).
    regularised = curvature + _METRIC_FLOOR * metric
    determined = np.diagonal(np.linalg.solve(regularised, derivatives.curvature[block]))
    effective_parameters = determined[: point.kernel_size].sum()
    of_kernel = error_estimate.optimism_of_tuning(effective_parameters, objective.problem.size)
    of_warps = error_estimate.optimism_of_fitting(derivatives.absorbed, 1, _LEAST_LEFT)

    _, stretch = point.output_warp
    room = -stretch if objective.warps_values else np.inf
    return _LocalModel(free, gradient[free], curvature, metric, room, float(of_kernel * of_warps))


def _metric(objective: Objective, evaluation: Evaluation, derivatives: Derivatives) -> np.ndarray:
    """Return M. A term counts as far as the samples determine it.

    The samples say nothing of terms far beyond those kept, which a step must not raise into view.
    So some of them count too, the more the nearer they are to the weakest term kept.
    """
    from scipy.linalg import block_diag

    spectrum = evaluation.hyperparameters.spectrum
    features = derivatives.features
    near = features * np.sqrt(derivatives.determined / derivatives.determined.sum())
    far = objective.family.far_features(evaluation.model.terms)
    depths = np.maximum(spectrum @ features[:, -1] - spectrum @ far, 0)
    far = far * np.sqrt(_FAR_WEIGHT / len(depths)) / (1 + depths / _LONGEST_STEP)
    rows = np.hstack([near, far])

    point = evaluation.hyperparameters
    warps = point.flat().size - point.kernel_size  # they have only the floor
    return block_diag(backend.matmul(rows, rows.T), _NOISE_WEIGHT, np.zeros((warps, warps)))
