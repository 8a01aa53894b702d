"""From samples to a smooth kernel: where the tuning starts, and how it goes on with more."""

from typing import NamedTuple

import numpy as np

from jaxlat._surrogate.basis.input_warp import logarithmic
from jaxlat._surrogate.basis.output_warp import spanning_warp, value_range
from jaxlat._surrogate.learn.problem import Kernel, Problem
from jaxlat._surrogate.learn.smooth.hyperparameters import Hyperparameters, first_guess
from jaxlat._surrogate.learn.smooth.objective import Evaluation, Objective, terms_that_matter
from jaxlat._surrogate.learn.smooth.optimise import LEAST_GAIN, maximise
from jaxlat._surrogate.learn.smooth.spectrum import SpectrumFamily
from jaxlat._surrogate.regression import error_estimate

# A step costs the cube of the observations, and the cube of the hyperparameters.
MAX_DIM = 128
MAX_OBSERVATIONS = 1536
# Once tuned on fewer samples, a step must also promise this gain for each observation, which is
# about 4% of the error. That saves the dearest steps.
_LATER_GAIN = 0.04
# With more samples than were tuned on, the noise falls at most by this power of their ratio.
_NOISE_RATE = 3


class Tuning(NamedTuple):
    """Hyperparameters that were tuned on `size` observations, from which tuning can go on."""

    hyperparameters: Hyperparameters
    prior_mean: Hyperparameters
    optimism: float
    size: int
    warps_values: bool


def tune_smooth(problem: Problem, warps_values: bool, start: Tuning | None = None) -> Tuning | None:
    """Tune the hyperparameters on a problem's samples.

    Args:
        problem: The samples.
        warps_values: Whether to tune an output warp too. That needs one column of values.
        start: The result for fewer of the samples, if there is one.

    Returns:
        None if the problem is too large, or if the samples show nothing.
    """
    if problem.observations.chart.domain.dim > MAX_DIM or problem.size > MAX_OBSERVATIONS:
        return None
    objective = Objective(problem, _family_of(problem), warps_values)
    if start is None:
        prior_mean = first_guess(objective.family)
        if problem.input_warp is not None:
            prior_mean = prior_mean._replace(input_warp=problem.input_warp)
        point = prior_mean
        if problem.least_noise > np.exp(point.log_noise):
            point = point._replace(log_noise=np.array(np.log(problem.least_noise)))
        least_gain = LEAST_GAIN
    else:
        point = start.hyperparameters
        prior_mean = start.prior_mean
        least_gain = LEAST_GAIN + _LATER_GAIN * problem.size
    try:
        first = objective.evaluate(point, prior_mean)
        if first is None:
            return None
        if start is None:
            first, prior_mean = _try_logarithms(objective, first, prior_mean)
        optimum = maximise(objective, first, prior_mean, least_gain)
    except np.linalg.LinAlgError:  # the other learners then stand alone
        return None
    return Tuning(optimum.hyperparameters, prior_mean, optimum.optimism, problem.size, warps_values)


def _family_of(problem: Problem) -> SpectrumFamily:
    chart = problem.observations.chart
    return SpectrumFamily(chart.periodic, problem.highest_degrees, chart.unordered)


def _try_logarithms(
    objective: Objective, best: Evaluation, prior_mean: Hyperparameters
) -> tuple[Evaluation, Hyperparameters]:
    """Try the logarithms of the inputs, of the values, and of both, where they have one sign.

    Return the best point, with a prior that is centred on its warps. Power laws lie too far away
    for steps to find them: without this, errors on engineering formulas are 1.3 times larger.
    """
    problem = objective.problem
    domain = problem.observations.chart.domain
    point = best.hyperparameters
    guesses = []
    if objective.warps_values:
        of_values = logarithmic(*np.asarray(value_range(problem.y, problem.present))).ravel()
        if of_values.any():
            guesses.append(point._replace(output_warp=of_values))
    of_inputs = np.where(objective.warpable, logarithmic(domain.lower, domain.upper), 0)
    if of_inputs.any():
        guesses += [guess._replace(input_warp=of_inputs) for guess in [point, *guesses]]
    for guess in guesses:
        centred = prior_mean._replace(input_warp=guess.input_warp, output_warp=guess.output_warp)
        trial = objective.evaluate(guess, centred)
        if trial is not None and trial.value > best.value:
            best = trial
            prior_mean = centred
    return best, prior_mean


def smooth_kernel(problem: Problem, tuning: Tuning) -> Kernel:
    """Return the kernel for all of a problem's samples, of which a part may have been tuned on."""
    point = tuning.hyperparameters
    family = _family_of(problem)
    terms, log_variances = terms_that_matter(problem, family, point)
    variances = np.exp(np.append(0, log_variances[1:]))
    noise = float(np.exp(point.log_noise))
    fraction = tuning.size / problem.size
    if fraction < 1:
        # More samples resolve more terms, which the tuning took for noise.
        tuned_terms, _ = terms_that_matter(problem.subset(tuning.size), family, point)
        resolved = variances[len(tuned_terms) :].sum()
        noise = max(noise - resolved, noise * fraction**_NOISE_RATE)
    optimism = error_estimate.dilute_optimism(tuning.optimism, fraction)

    input_warp = point.input_warp if point.input_warp.any() else None
    output_warp = None
    if point.output_warp.any():
        spanning = spanning_warp(problem.y, problem.present, *point.output_warp)
        output_warp = np.ravel(spanning)
    return Kernel(terms, variances, noise, optimism, "kernel", input_warp, output_warp)
