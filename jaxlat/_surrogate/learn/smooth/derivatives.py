"""The gradient and the curvature of the log likelihood in `objective`.

With the dual coefficients alpha = K^-1 z, the derivative in a parameter of K is

    alpha^T dK alpha / 2 - trace(K^-1 dK) / 2.

The trace is the mean of the first summand over functions that are drawn from the prior. A few such
draws cost far less than a factorisation. With c = V A alpha for the coefficients, that summand is

    for the log variance of term t:    c_t^2 / (2 v_t),
    for the log noise:                 noise |alpha|^2 / 2.

With D held fixed, the Laplace correction has the same derivative as the data fit of further columns
of values: those of D R^-T, where R R^T = P_w + D^T K^-1 D. So they join the samples in both sums.

The warps take Gauss-Newton steps on the data fit and log J alone, with the gradient

    d log J - alpha^T (dA^T c - dz).

That leaves out what they do to log |K|, which costs time and gains no accuracy. The objective still
decides whether a step is taken.

The curvature is (dK alpha)^T K^-1 (dK alpha) / 2 for the spectrum and the noise, which is the
average information matrix (Gilmour, Thompson and Cullis, 1995). For the warps it is D^T K^-1 D, as
in the Gauss-Newton method.
"""

from typing import NamedTuple

import numpy as np

from jaxlat._core import backend
from jaxlat._surrogate.learn.smooth.objective import Evaluation, Model, Objective
from jaxlat._surrogate.regression.ridge import Solution

# So many draws add about a sixth to the noise that the samples give the gradient.
DRAWS = 32


class Derivatives(NamedTuple):
    """The local model of the log likelihood, in the order of `Hyperparameters.flat`.

    Attributes:
        gradient: Its gradient, up to the noise of the draws.
        curvature: A positive semidefinite approximation to minus its Hessian.
        features: The spectrum's features of the terms, with zeros for the constant.
        determined: How far the samples determine each term's coefficient, from 0 to 1.
        absorbed: The fraction of the residual degrees of freedom that the warps take.
    """

    gradient: np.ndarray
    curvature: np.ndarray
    features: np.ndarray
    determined: np.ndarray
    absorbed: float


class _Columns(NamedTuple):
    """The coefficients and the dual coefficients of columns whose squares are to be summed."""

    coefficients: np.ndarray
    duals: np.ndarray

    @classmethod
    def of(cls, solution: Solution, mixing: np.ndarray) -> "_Columns":
        """Combine the columns of a solution by a matrix."""
        coefficients = backend.matmul(solution.coefficients, mixing)
        duals = backend.matmul(solution.dual_coefficients, mixing)
        return cls(np.asarray(coefficients), np.asarray(duals))


def differentiate(
    objective: Objective, evaluation: Evaluation, random: np.random.Generator
) -> Derivatives:
    """Return the gradient and the curvature of the log likelihood, without the prior's part."""
    from scipy.linalg import block_diag

    model = evaluation.model
    solver = model.solver
    warps = evaluation.warps
    features = objective.family.features(model.terms)
    features[:, 0] = 0
    warp_curvature = warps.information / evaluation.amplitude

    # The samples and D are divided by sqrt(a), so that they have the covariance K of the draws.
    columns = evaluation.solution.coefficients.shape[1]
    mean_of_columns = np.eye(columns) / np.sqrt(columns * evaluation.amplitude)
    samples = _Columns.of(evaluation.solution, mean_of_columns)
    size = evaluation.hyperparameters.kernel_size
    root = np.linalg.cholesky(warp_curvature + objective.precision[size:, size:])
    laplace = _Columns.of(warps.solution, np.linalg.inv(root).T / np.sqrt(evaluation.amplitude))
    has_categories = objective.family.unordered.any()
    draw = _draw_by_observation if has_categories else _draw_values
    drawn = solver.solve(draw(model, objective.problem.present, random), refinements=1)
    draws = _Columns.of(drawn, np.eye(DRAWS) / np.sqrt(DRAWS))
    coefficients = np.hstack([samples.coefficients, laplace.coefficients])
    duals = np.hstack([samples.duals, laplace.duals])

    determined = np.sum(draws.coefficients**2, axis=1) / model.variances
    if not has_categories:  # the head may hold only some of the contrasts of a term
        determined[: len(solver.head_terms)] = solver.determined_fractions()  # these are exact
    by_spectrum = features @ (np.sum(coefficients**2, axis=1) / model.variances - determined) / 2
    by_noise = solver.noise * (np.sum(duals**2) - np.sum(draws.duals**2)) / 2

    by_inputs = sum(
        warps.of_inputs.contract(column, model.matrix) @ dual
        for column, dual in zip(samples.coefficients.T, samples.duals.T, strict=True)
    )
    by_values = -warps.of_values.values @ samples.duals[:, 0] / np.sqrt(evaluation.amplitude)
    # The solver's dual coefficients are those of K over its `variance_scale`.
    gradient = np.hstack([by_noise, by_inputs, by_values]) / solver.variance_scale
    gradient = np.append(by_spectrum, gradient)
    gradient[-2:] += warps.of_values.log_jacobian

    # The warps act on the mean and the rest on the variance, so the two are not coupled.
    curvature = block_diag(_kernel_curvature(evaluation, features), warp_curvature)
    absorbed = np.sum(laplace.duals**2) / np.sum(draws.duals**2)
    return Derivatives(gradient, curvature, features, determined, absorbed)


def _draw_values(model: Model, present: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return columns with the covariance K. Random signs vary less than normal numbers would."""
    term_signs = random.choice([-1.0, 1.0], (len(model.terms), DRAWS))
    noise_signs = random.choice([-1.0, 1.0], (present.size, DRAWS))
    signal = backend.matmul(model.matrix.T, np.sqrt(model.variances)[:, None] * term_signs)
    noise = model.solver.noise * model.solver.variance_scale
    return np.asarray(signal + np.sqrt(noise) * noise_signs * present.reshape(-1, 1))


def _draw_by_observation(
    model: Model, present: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Return such columns as R^T s, for the Cholesky factor R of K and random signs s.

    That costs more, but depends on K alone. Signs for the terms would depend on the contrasts of
    categories, and the order of the labels would then move a fit by a few percent of its error.
    R comes from a QR factorisation, as K itself may be singular in float64.
    """
    rows = np.flatnonzero(present)
    noise = model.solver.noise * model.solver.variance_scale
    signal_root = np.sqrt(model.variances)[:, None] * model.matrix[:, rows]
    stacked = np.vstack([signal_root, np.sqrt(noise) * np.eye(len(rows))])
    root = np.asarray(np.linalg.qr(stacked, mode="r"))
    signs = random.choice([-1.0, 1.0], (len(rows), DRAWS))
    columns = np.zeros((present.size, DRAWS))
    columns[rows] = (root.T * np.sign(np.diagonal(root))) @ signs
    return columns


def _kernel_curvature(evaluation: Evaluation, features: np.ndarray) -> np.ndarray:
    """Return the average information of the spectrum and the noise, from the first column."""
    model = evaluation.model
    coefficients = evaluation.solution.coefficients[:, 0]
    by_spectrum = backend.matmul(model.matrix.T, (features * coefficients).T)
    by_noise = model.solver.noise * evaluation.solution.dual_coefficients[:, 0]
    changes = np.column_stack([by_spectrum, by_noise])  # dK alpha
    return model.gram(model.solver.solve(changes, refinements=0)) / (2 * evaluation.amplitude)
