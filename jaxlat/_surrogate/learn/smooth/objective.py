"""The log posterior of the hyperparameters of a smooth kernel.

The n observations are warped and standardised to z, with the Jacobian J. They follow a Gaussian
process with a free constant and the kernel matrix a K, where

    K = A^T V A + noise I.

The matrix A holds the terms at the warped points, and V their variances under the spectrum. For a
prior with the mean theta_0 and the precision P, the log posterior is, up to a constant,

    (1 - 1/n) log J - (data fit + complexity + Laplace correction + prior term) / 2,

    data fit            = z^T K^-1 z / a,
    complexity          = (n - 1) log a + log |K|,
    Laplace correction  = log |I + P_w^-1 D^T K^-1 D / a|,
    prior term          = (theta - theta_0)^T P (theta - theta_0).

See Rasmussen and Williams (2006), section 5.4.1, and Snelson, Rasmussen and Ghahramani (2004). The
amplitude a is set to its likeliest value. With several columns of values the data fit is their
mean, so that many like columns are no surer of the kernel than one.

Warps can absorb a residual just as terms can. The Laplace correction integrates them out, as
restricted maximum likelihood does for a linear mean. D is their Jacobian (see `warp_jacobian`), and
P_w their block of P. Without the correction, warps overfit few samples of many inputs, and the
error estimate was seen to be 12 times too small.
"""

from typing import NamedTuple

import numpy as np

from jaxlat._core import backend
from jaxlat._surrogate.basis.evaluation import IndexedTerms, index_terms
from jaxlat._surrogate.basis.matrix import MAX_STORED
from jaxlat._surrogate.basis.output_warp import spanning_warp, warp_values
from jaxlat._surrogate.learn.problem import Problem
from jaxlat._surrogate.learn.smooth.hyperparameters import Hyperparameters, prior_precision
from jaxlat._surrogate.learn.smooth.spectrum import RankedTerms, SpectrumFamily
from jaxlat._surrogate.learn.smooth.warp_jacobian import (
    InputJacobian,
    OutputJacobian,
    differentiate_input_warp,
    differentiate_output_warp,
)
from jaxlat._surrogate.regression.observations import standardise
from jaxlat._surrogate.regression.ridge import RidgeSolver, Solution, factorise

# The weaker terms count as noise. Nearly twice as many terms gain nothing, and cost a fifth more.
_TERMS_PER_OBSERVATION = 4
_LEAST_TERMS = 512
# A term is left out below this fraction of the noise in its estimate. Ten times this fraction makes
# the errors on engineering formulas 1.2 times larger.
_FAINTEST = 1 / 400
# Beyond this ratio of the largest variance to the noise, as a logarithm, their squares overflow.
_MAX_LOG_RATIO = 200
# The amplitude is the fixed point of an iteration, which settles in so many steps.
_AMPLITUDE_STEPS = 4


class Model(NamedTuple):
    """The factorised kernel matrix K of some hyperparameters.

    Attributes:
        terms: The terms that matter, by falling variance.
        variances: The diagonal of V, whose largest entry is 1.
        matrix: A.
        solver: The factorisation.
    """

    terms: np.ndarray
    variances: np.ndarray
    matrix: np.ndarray
    solver: RidgeSolver

    def whiten(self, solution: Solution) -> np.ndarray:
        """Return W with W^T W = Y^T K^-1 Y, from the solution for right sides Y.

        Y^T K^-1 Y = c^T V^-1 c + noise alpha^T alpha is a sum of squares, so nothing cancels.
        """
        signal = solution.coefficients[1:] / np.sqrt(self.variances[1:, None])
        noise = solution.dual_coefficients * np.sqrt(self.solver.noise / self.solver.variance_scale)
        return np.vstack([signal, noise])

    def gram(self, solution: Solution) -> np.ndarray:
        """Return Y^T K^-1 Y, from the solution for right sides Y."""
        whitened = self.whiten(solution)
        return np.asarray(backend.matmul(whitened.T, whitened))


class LinearisedWarps(NamedTuple):
    """The warps' Jacobians, the `solution` for the right sides D, and D^T K^-1 D."""

    of_inputs: InputJacobian
    of_values: OutputJacobian
    solution: Solution
    information: np.ndarray


class Evaluation(NamedTuple):
    """The objective at one point, with what its derivatives need.

    Attributes:
        value: The log posterior.
        hyperparameters: The point, within its limits and with the likeliest amplitude.
        amplitude: a.
        model: K.
        solution: The fit of z.
        warps: What the warps do to the fit of the first column.
    """

    value: float
    hyperparameters: Hyperparameters
    amplitude: float
    model: Model
    solution: Solution
    warps: LinearisedWarps


def terms_that_matter(
    problem: Problem, family: SpectrumFamily, hyperparameters: Hyperparameters
) -> RankedTerms:
    """Return the terms of a spectrum that the problem's observations could tell from noise."""
    count = problem.observations.count
    size = max(_TERMS_PER_OBSERVATION * count, _LEAST_TERMS)
    size = min(size, MAX_STORED // count - 1)
    floor = hyperparameters.log_noise + np.log(_FAINTEST / count)
    return family.strongest_terms(hyperparameters.spectrum, int(size), float(floor))


class Objective:
    """The log posterior for a problem's samples.

    Attributes:
        warpable: Which coordinates may have an input warp.
        warps_values: Whether there may be an output warp.
        precision: The prior precision P.
    """

    def __init__(self, problem: Problem, family: SpectrumFamily, warps_values: bool) -> None:
        self.problem = problem
        self.family = family
        self.warpable = problem.observations.chart.ranged & problem.spacing.shows_shape
        if problem.input_warp is not None:
            self.warpable = np.zeros_like(self.warpable)
        self.warps_values = warps_values
        self.precision = prior_precision(family, self.warpable)

    def warped_values(self, output_warp: np.ndarray) -> tuple[np.ndarray, float]:
        """Return z and log J for the skew and the stretch of an output warp."""
        problem = self.problem
        if not self.warps_values:
            z, _ = standardise(problem.observations, problem.y, together=True)
            return np.asarray(z), 0.0
        warp = spanning_warp(problem.y, problem.present, *output_warp)
        warped = warp_values(problem.y, problem.present, warp)
        z, spread = standardise(problem.observations, warped.right_sides)
        by_point = np.log(warped.jacobian / spread).ravel()
        # The free constant takes one of the n observations.
        return np.asarray(z), problem.present.sum(axis=0) @ by_point * (1 - 1 / problem.size)

    def evaluate(self, point: Hyperparameters, prior_mean: Hyperparameters) -> Evaluation | None:
        """Evaluate the log posterior, or return None where the model is degenerate."""
        problem = self.problem
        point = point.within_limits(least_log_noise=2 * np.log(problem.rounding))
        terms, log_variances = terms_that_matter(problem, self.family, point)
        if len(terms) < 2:
            return None
        log_largest = log_variances[1]
        if not abs(log_largest - point.log_noise) < _MAX_LOG_RATIO:
            return None

        variances = np.exp(np.minimum(log_variances - log_largest, 0))
        noise = np.exp(point.log_noise - log_largest)
        indexed = index_terms(terms, point.input_warp)
        solver = factorise(problem.observations, indexed, variances, noise)
        z, log_jacobian = self.warped_values(point.output_warp)
        solution = solver.solve(z, refinements=1)
        model = Model(terms, variances, solver.design_matrix(), solver)
        misfit = np.mean(np.sum(model.whiten(solution) ** 2, axis=0))
        if not 0 < misfit < np.inf:
            return None

        warps = self._linearise_warps(point, indexed, model, solution)
        size = point.kernel_size
        root = np.linalg.inv(np.linalg.cholesky(self.precision[size:, size:]))
        eigenvalues = np.maximum(np.linalg.eigvalsh(root @ warps.information @ root.T), 0)
        amplitude = _likeliest_amplitude(misfit, eigenvalues, problem.size - 1)
        point = _with_amplitude(point, np.log(amplitude) - log_largest)
        offset = point.flat() - prior_mean.flat()

        data_fit = misfit / amplitude
        complexity = (problem.size - 1) * np.log(amplitude) + solver.log_determinant()
        laplace_correction = np.log1p(eigenvalues / amplitude).sum()
        prior_term = offset @ self.precision @ offset
        value = log_jacobian - (data_fit + complexity + laplace_correction + prior_term) / 2
        return Evaluation(value, point, amplitude, model, solution, warps)

    def _linearise_warps(
        self, point: Hyperparameters, indexed: IndexedTerms, model: Model, solution: Solution
    ) -> LinearisedWarps:
        observations = self.problem.observations
        of_inputs = differentiate_input_warp(observations, indexed, self.warpable)
        of_values = OutputJacobian(np.zeros((2, observations.count)), np.zeros(2))
        if self.warps_values:
            of_values = differentiate_output_warp(self.warped_values, point.output_warp)
        by_inputs = of_inputs.contract(np.asarray(solution.coefficients[:, 0]), model.matrix)
        jacobian = np.vstack([by_inputs, -of_values.values]).T.copy()
        absorbed = model.solver.solve(jacobian, refinements=0)
        return LinearisedWarps(of_inputs, of_values, absorbed, model.gram(absorbed))


def _likeliest_amplitude(misfit: float, eigenvalues: np.ndarray, count: int) -> float:
    """Solve a = misfit / (count - sum_i e_i / (a + e_i)), where the objective is stationary in a.

    The sum is the number of the warps' parameters that the samples determine.
    """
    amplitude = misfit / count
    for _ in range(_AMPLITUDE_STEPS):
        determined = np.sum(eigenvalues / (amplitude + eigenvalues))
        amplitude = misfit / max(count - determined, 1)
    return amplitude


def _with_amplitude(point: Hyperparameters, log_factor: float) -> Hyperparameters:
    """Multiply all variances and the noise by one factor."""
    spectrum = point.spectrum.copy()
    spectrum[-1] += log_factor
    return point._replace(spectrum=spectrum, log_noise=point.log_noise + log_factor)
