"""Tuning a smooth spectrum, the bends of the ranges and a scale for the values.

A bump or a ridge has a dense spectrum: few samples resolve few of its terms, but they do show how
fast the terms fall, and in which variables. The parameters take damped Newton steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlat._core import backend
from jaxlat._surrogate.basis.input_warp import logarithmic
from jaxlat._surrogate.basis.output_warp import value_range
from jaxlat._surrogate.learn import constants
from jaxlat._surrogate.learn.likelihood import Likelihood, Parameters
from jaxlat._surrogate.learn.spectra import Spectra
from jaxlat._surrogate.regression.error_estimate import optimism_of_tuning


class Smooth(NamedTuple):
    """The likeliest parameters and their prior's mean, and the kernel that they suggest."""

    parameters: Parameters
    centre: Parameters
    terms: np.ndarray
    variances: np.ndarray
    optimism: float
    square_error: float
    scale_matters: bool
    observations: int  # how many it was tuned on

    @property
    def input_warp(self) -> np.ndarray | None:
        return self.parameters.input_warp if self.parameters.input_warp.any() else None


def first_guess(spectra: Spectra, input_warp: np.ndarray | None) -> Parameters:
    input_warp = np.zeros((2, spectra.dim)) if input_warp is None else input_warp
    return Parameters(spectra.centre, np.array(-10.0), input_warp, np.zeros(2))


def _logarithmic_guesses(likelihood: Likelihood, parameters: Parameters) -> list[Parameters]:
    """With logarithms of the ranges, of the values and of both, where they have one sign."""
    domain, input_warp = likelihood.observations.chart.domain, parameters.input_warp
    input_warp = np.where(likelihood.bendable, logarithmic(domain.lower, domain.upper), input_warp)
    low, high = value_range(likelihood.y, likelihood.present)
    shape = logarithmic(low[0], high[0]) * likelihood.rescale
    guesses = [parameters._replace(shape=shape)] * bool(shape.any())
    if (input_warp != parameters.input_warp).any():
        guesses += [guess._replace(input_warp=input_warp) for guess in [parameters, *guesses]]
    return guesses


def _newton_step(
    curvature: np.ndarray, gradient: np.ndarray, free: np.ndarray, room: float
) -> np.ndarray:
    """In the `free` parameters, of which the last, the scale's swell, may rise only by `room`."""
    step, towards = np.zeros((2, len(free)))
    sides = np.column_stack([gradient, np.arange(len(free)) == len(free) - 1])
    step[free], towards[free] = np.linalg.solve(curvature[np.ix_(free, free)], sides[free]).T
    return step + towards * (room - step[-1]) / towards[-1] if step[-1] > room else step


def tuned(
    likelihood: Likelihood,
    start: Parameters,
    centre: Parameters | None,
    steps: int,
    progress: Callable[[], object],
) -> Smooth | None:
    """At most so many steps from `start`, or None if the samples show nothing.

    With no `centre` yet, the spectrum is tuned alone at first, and then logarithms are tried.
    """
    alone, centre = (constants.SPECTRUM_STEPS, start) if centre is None else (-1, centre)
    if (best := likelihood.tried(start, centre)) is None:
        return None
    least = constants.LEAST_GAIN + (alone < 0) * constants.LATER_GAIN * likelihood.count
    damping, caution, found, stiffness = 1.0, 0.0, None, likelihood.stiffness
    for number in range(steps):
        for guess in _logarithmic_guesses(likelihood, best.parameters) if number == alone else ():
            middle = centre._replace(input_warp=guess.input_warp, shape=guess.shape)
            if (trial := likelihood.tried(guess, middle)) and trial.value > best.value:
                best, centre, found = trial, middle, None
        gradient, curvature, metric, optimism, square_error = found = (
            found or likelihood.derivatives(best)
        )
        gradient = gradient - stiffness @ (best.parameters.flat() - centre.flat())
        free = likelihood.free.copy()
        free[likelihood.of_maps] &= number >= alone
        block, room = np.ix_(free, free), -best.parameters.shape[1]
        # An accurate fit is so sharp in the maps that only their own curvature can brake them.
        sharp, maps = curvature * caution / 4, likelihood.of_maps
        sharp[maps, maps] *= 4
        while True:
            brake = sharp + damping * (metric + np.eye(len(free)) / 20)
            step = _newton_step(curvature + stiffness + brake, gradient, free, room)
            if not step @ metric @ step > constants.LONGEST_MOVE**2:
                break
            damping *= 2
        # The draws alone promise a gain of about one for each of `DRAWS` parameters.
        covariance = np.linalg.inv((curvature + stiffness + metric / 20)[block])
        spent, promised = np.sum(covariance * curvature[block], axis=1), gradient @ step
        if not promised > least + spent.sum() / constants.DRAWS:
            if number < alone:
                continue
            break
        trial = likelihood.tried(best.parameters.moved(step), centre)
        progress()
        if trial and trial.value > best.value:
            best, damping, caution, found = trial, damping / 4, caution / 2, None
        else:
            damping, caution = max(6 * damping, 4), max(4 * caution, 3)

    # The mean of a variance over the uncertain slopes is above its likeliest value.
    features = likelihood.spectra.features(best.terms)
    doubts = backend.matmul(covariance[: len(features), : len(features)], features) * features
    widened = np.exp(np.minimum(doubts.sum(axis=0), constants.MOST_DOUBT) / 2)
    variances = best.variances * best.amplitude * widened
    # The slopes took freedom too, as in Akaike's final prediction error.
    optimism *= optimism_of_tuning(spent[: len(features)].sum(), likelihood.count)
    matters = likelihood.rescale and _scale_matters(
        best.parameters.shape, curvature + stiffness, likelihood
    )
    return Smooth(
        best.parameters,
        centre,
        best.terms,
        variances,
        optimism,
        square_error,
        matters,
        likelihood.count,
    )


def _scale_matters(shape: np.ndarray, curvature: np.ndarray, likelihood: Likelihood) -> bool:
    """Whether the error would grow without it, by Wald's estimate of the likelihood lost."""
    maps = likelihood.of_maps
    loss = shape @ np.linalg.solve(np.linalg.inv(curvature[maps, maps])[-2:, -2:], shape) / 2
    return bool(loss > constants.SCALE_GAIN * likelihood.count)
