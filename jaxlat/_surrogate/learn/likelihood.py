"""The marginal likelihood of a smooth spectrum, the bends of the ranges and a scale for the values.

Bends and scale can absorb a residual just as terms can. So they are integrated out, in Laplace's
approximation, as in restricted maximum likelihood. The curvature is the average information matrix
(Gilmour, Thompson and Cullis, 1995). The traces in the gradient come from fits of functions
drawn from the prior, which costs far less than a factorisation.
"""

from typing import NamedTuple

import numpy as np

from jaxlat._core import backend
from jaxlat._surrogate.basis.evaluation import IndexedTerms, derivative_table, index_terms
from jaxlat._surrogate.basis.input_warp import MAX_INPUT_WARP
from jaxlat._surrogate.basis.matrix import MAX_STORED, Observations
from jaxlat._surrogate.basis.output_warp import spanning_warp, warp_values
from jaxlat._surrogate.basis.terms import coordinate_of
from jaxlat._surrogate.learn import constants
from jaxlat._surrogate.learn.spectra import Spectra
from jaxlat._surrogate.regression.error_estimate import optimism_of_fitting
from jaxlat._surrogate.regression.observations import standardise
from jaxlat._surrogate.regression.ridge import RidgeSolver, Solution, factorise

_STEP = 1e-5  # of the central differences in bends and scales


class Parameters(NamedTuple):
    """Variances are relative to that of the values on their scale, and `noise` is a logarithm."""

    slopes: np.ndarray
    noise: np.ndarray
    input_warp: np.ndarray  # of shape (2, d)
    shape: np.ndarray  # the skew and the swell of the scale

    def flat(self) -> np.ndarray:
        return np.concatenate([part.ravel() for part in self])

    def moved(self, step: np.ndarray) -> "Parameters":
        steps = np.split(step, np.cumsum([part.size for part in self])[:-1])
        return Parameters(*(x + s.reshape(x.shape) for x, s in zip(self, steps, strict=True)))


class _Maps(NamedTuple):
    """What bends and scale do to the logarithm of each factor, to the fit and to the Jacobian."""

    rates: list[np.ndarray]
    changes: np.ndarray  # of shape (2 d + 2, equations, columns)
    jacobian: np.ndarray


class Trial(NamedTuple):
    """`value` is the log posterior. The ridge's variances times `amplitude` are the true ones."""

    value: float
    parameters: Parameters
    terms: np.ndarray
    indexed: IndexedTerms
    variances: np.ndarray
    amplitude: float
    ridge: RidgeSolver
    matrix: np.ndarray
    solution: Solution
    maps: _Maps
    absorbed: Solution  # the fits of the maps' changes to the first column
    sharpness: np.ndarray  # and the products of those changes under the inverse kernel matrix


class Derivatives(NamedTuple):
    """`metric` limits the steps. The maps make leave-one-out errors too small by `optimism`.

    `square_error` is about the mean square of those errors.
    """

    gradient: np.ndarray
    curvature: np.ndarray
    metric: np.ndarray
    optimism: float
    square_error: float


def strongest_for(
    observations: Observations, spectra: Spectra, parameters: Parameters
) -> tuple[np.ndarray, ...]:
    """The terms of a spectrum that matter to these equations, and their log variances."""
    size = np.clip(constants.SMOOTH_PER_EQUATION * observations.count, *constants.SMOOTH_TERMS)
    size = min(size, MAX_STORED // observations.count - 1)
    floor = parameters.noise + np.log(constants.FAINTEST / observations.count)
    return spectra.strongest(parameters.slopes, int(size), float(floor))


class Likelihood:
    """For right sides y (kinds, m, columns). The flags say whether bends and the scale may move."""

    def __init__(
        self,
        observations: Observations,
        spectra: Spectra,
        y: np.ndarray,
        rounding: float,
        bend: np.ndarray | bool,
        rescale: bool,
        rough: bool = False,
    ) -> None:
        self.observations, self.spectra, self.y, self.rounding = observations, spectra, y, rounding
        self.present, self.rescale, self.rough = observations.weights != 0, rescale, rough
        self.count = int(self.present.sum())
        self.bendable = observations.chart.ranged & bend
        self.draws = np.random.default_rng(0)

        dim, first = spectra.dim, len(spectra.widths) + 1
        widths = spectra.widths, [np.inf], np.repeat(constants.BEND_WIDTHS, dim)
        self.stiffness = np.diag(np.concatenate([*widths, constants.SCALE_WIDTHS]) ** -2.0)
        # The swells share a part, as a bump or a wave wants one in every coordinate.
        swells = first + dim + np.flatnonzero(self.bendable)
        own, shared = constants.BEND_WIDTHS[1] ** 2, constants.SHARED_SWELL**2
        self.stiffness[np.ix_(swells, swells)] -= shared / own / (own + len(swells) * shared)
        self.of_maps = slice(first, None)
        self.free = np.concatenate([[True] * first, self.bendable, self.bendable, [rescale] * 2])

    def _right_sides(self, shape: np.ndarray) -> tuple[np.ndarray, float]:
        """Standardised, with the logarithm of the Jacobian that makes scales comparable."""
        if not self.rescale:
            return standardise(self.observations, self.y, together=True)[0], 0.0
        z, slopes, _ = warp_values(
            self.y, self.present, spanning_warp(self.y, self.present, *shape)
        )
        right, spread = standardise(self.observations, z)
        logarithms = np.log(slopes[:, 0] / spread)
        return right, self.present.sum(axis=0) @ logarithms * (1 - 1 / self.count)

    def tried(self, parameters: Parameters, centre: Parameters) -> Trial | None:
        """With the likeliest amplitude, and the parameters within their limits."""
        slopes, noise, input_warp, shape = parameters
        noise, input_warp = (
            max(noise, 2 * np.log(self.rounding)),
            np.clip(input_warp, -MAX_INPUT_WARP, MAX_INPUT_WARP),
        )
        shape = np.clip(shape, -constants.MOST_SCALE, [constants.MOST_SCALE, 0])
        terms, logarithms = strongest_for(
            self.observations, self.spectra, parameters._replace(noise=noise)
        )
        if len(terms) < 2 or not abs(logarithms[1] - noise) < 200:
            return None
        y, jacobian = self._right_sides(shape)
        top, indexed = logarithms[1], index_terms(terms, input_warp)
        variances = np.exp(np.minimum(logarithms - top, 0))
        ridge = factorise(
            self.observations, indexed, variances, np.exp(noise - top), mixed_precision=self.rough
        )
        solution, matrix = ridge.solve(y, 1), ridge.design_matrix()
        misfit = np.mean(_whitened(ridge, variances, solution) ** 2, axis=1).sum()
        if not 0 < misfit < np.inf:
            return None

        maps = self._maps(indexed, matrix, solution.coefficients, shape)
        absorbed = ridge.solve(np.ascontiguousarray(maps.changes[..., 0].T), 0)
        whitened = _whitened(ridge, variances, absorbed)
        root = np.linalg.inv(np.linalg.cholesky(self.stiffness[self.of_maps, self.of_maps]))
        sharpness = backend.matmul(whitened.T, whitened)
        gains = np.maximum(np.linalg.eigvalsh(root @ sharpness @ root.T), 0)
        amplitude = misfit / self.count
        for _ in range(4):
            spent = gains / amplitude
            amplitude = misfit / max(self.count - 1 - np.sum(spent / (1 + spent)), 1)

        shift = np.log(amplitude) - top
        slopes = np.append(slopes[:-1], slopes[-1] + shift)
        parameters = Parameters(slopes, np.array(noise + shift), input_warp, shape)
        away = parameters.flat() - centre.flat()
        volume = (self.count - 1) * np.log(amplitude) + ridge.log_determinant()
        volume += np.log1p(spent).sum()
        value = jacobian - (misfit / amplitude + volume + away @ self.stiffness @ away) / 2
        fit = terms, indexed, variances, amplitude, ridge, matrix, solution
        return Trial(value, parameters, *fit, maps, absorbed, sharpness)

    def _maps(
        self, indexed: IndexedTerms, matrix: np.ndarray, coefficients: np.ndarray, shape: np.ndarray
    ) -> _Maps:
        """A bend multiplies an entry of the matrix by what it does to one of its factors."""
        changes = np.zeros(
            (2 * self.spectra.dim + 2, self.observations.count, coefficients.shape[1])
        )
        rates, jacobian = [], np.zeros(2)

        def table(step: np.ndarray | int) -> np.ndarray:
            both = self.observations.tables(
                indexed._replace(input_warp=np.asarray(indexed.input_warp) + step)
            )
            kinds = range(len(self.present) - 1)
            return np.hstack([both.values, *(derivative_table(indexed, both, j)[0] for j in kinds)])

        if self.bendable.any():
            here, steps = table(0), _STEP * np.eye(2)[:, :, None]
            here = 2 * _STEP * np.where(here == 0, 1, here)
            rates = [(table(step) - table(-step)) / here for step in steps]
            for i, column in enumerate(coefficients.T):
                parts = _by_factor(indexed, column, matrix)
                changes[:-2, :, i] = self._by_bend(indexed, [rate * parts for rate in rates])
        for i, step in enumerate(_STEP * np.eye(2) if self.rescale else ()):
            middle = shape - [0, _STEP]  # the swell may not pass zero
            (up, more), (down, less) = (self._right_sides(middle + s) for s in (step, -step))
            changes[i - 2], jacobian[i] = (down - up) / (2 * _STEP), (more - less) / (2 * _STEP)
        return _Maps(rates, changes, jacobian)

    def _by_bend(self, indexed: IndexedTerms, tables: list[np.ndarray]) -> np.ndarray:
        """Sums over the factors of each range, for the skew and then for the swell."""
        own = coordinate_of(indexed.factors) == np.arange(self.spectra.dim)[:, None]
        return np.vstack([backend.matmul(own * self.bendable[:, None] * 1.0, x) for x in tables])

    def derivatives(self, trial: Trial) -> Derivatives:
        ridge, variances, matrix, maps = trial.ridge, trial.variances, trial.matrix, trial.maps
        size, columns, of_maps = np.sqrt(trial.amplitude), self.y.shape[-1], self.of_maps
        own = Solution(*(x / size for x in trial.solution))
        features = self.spectra.features(trial.terms)
        features[:, 0] = 0

        # The curvature follows from how each parameter changes the fit of the first column.
        changes = backend.matmul(matrix.T, (features * own.coefficients[:, 0]).T)
        changes = np.column_stack([changes, ridge.noise * own.dual_coefficients[:, 0]]) / 2**0.5
        whitened, first = _whitened(ridge, variances, ridge.solve(changes, 0)), of_maps.start
        # The maps act on the mean and the spectrum on the variance, so they are not coupled.
        curvature = np.zeros_like(self.stiffness)
        curvature[:first, :first] = backend.matmul(whitened.T, whitened)
        curvature[of_maps, of_maps] = trial.sharpness / trial.amplitude

        # The gradient is a quadratic form in the samples, less its mean over the functions drawn.
        signals, noises = (self._signs(count) for count in matrix.shape)
        y = backend.matmul(matrix.T, np.sqrt(variances)[:, None] * signals)
        y += np.sqrt(ridge.noise * ridge.variance_scale) * noises * self.present.reshape(-1, 1)
        drawn = ridge.solve(y, 1)
        # These are the parts of a fit that the maps take over, in the mean of their squares.
        root = np.linalg.cholesky((curvature + self.stiffness)[of_maps, of_maps])
        taken = [backend.matmul(x, np.linalg.inv(root).T / size) for x in trial.absorbed[:2]]
        determined = np.mean(drawn.coefficients**2, axis=1) / variances
        determined[: len(ridge.head_terms)] = 1 - ridge.penalties * ridge.posterior_variances()
        determined[0] = 0
        energies = np.mean(own.coefficients**2, axis=1) + np.sum(taken[0] ** 2, axis=1)
        spare, lost = np.mean(drawn.dual_coefficients**2, axis=1).sum(), np.sum(taken[1] ** 2)
        left = np.mean(own.dual_coefficients**2, axis=1).sum()
        gradient = np.zeros(len(self.free))
        gradient[: len(features)] = features @ (energies / variances - determined) / 2
        gradient[len(features)] = (left + lost - spare) * ridge.noise / ridge.variance_scale / 2
        gradient[of_maps] = np.tensordot(maps.changes, own.dual_coefficients) / (
            size * ridge.variance_scale * columns
        )
        gradient[-2:] += maps.jacobian
        if maps.rates:
            parts = [drawn[i] / constants.DRAWS**0.5 for i in (0, 1)]
            forms = backend.matmul(
                np.hstack([parts[0], -taken[0]]), np.hstack([parts[1], taken[1]]).T
            )
            forms *= matrix
            forms = _by_factor(trial.indexed, np.ones(len(matrix)), forms) / ridge.variance_scale
            traces = [(rate * forms).sum(axis=1, keepdims=True) for rate in maps.rates]
            gradient[first:-2] -= self._by_bend(trial.indexed, traces)[:, 0]

        shares = np.maximum(determined, 1e-9) / np.maximum(determined, 1e-9).sum()
        sizes = [1 / 4, *[8 / self.spectra.dim] * 2 * self.spectra.dim, 1, 1]
        metric = np.diag(np.append(np.zeros(len(features)), sizes))
        # The samples say nothing of terms far beyond these, which a step must not raise into view.
        far, slopes = self.spectra.beyond(trial.terms), trial.parameters.slopes
        depths = np.maximum(slopes @ features[:, -1] - slopes @ far, 0) / constants.LONGEST_MOVE
        rows = np.hstack(
            [
                features * np.sqrt(shares),
                far / (1 + depths) / np.sqrt(len(depths) / constants.BARRIER),
            ]
        )
        metric[: len(features), : len(features)] = backend.matmul(rows, rows.T)
        optimism = optimism_of_fitting(lost, spare, constants.LEAST_SPARE)
        square_error = trial.amplitude * self.count * ridge.variance_scale**2 / spare
        return Derivatives(gradient, curvature, metric, optimism, square_error)

    def _signs(self, count: int) -> np.ndarray:
        return self.draws.integers(0, 2, (count, constants.DRAWS), np.int8) * 2.0 - 1


def _by_factor(indexed: IndexedTerms, shares: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each factor, the sum of share times row over the terms that have it."""
    from scipy import sparse

    terms, slots = np.nonzero(indexed.factor_indices.T)
    starts = np.searchsorted(terms, np.arange(len(indexed) + 1))
    entries = shares[terms], indexed.factor_indices[slots, terms], starts
    return sparse.csc_array(entries, (len(indexed.factors), len(indexed))) @ rows


def _whitened(ridge: RidgeSolver, variances: np.ndarray, solution: Solution) -> np.ndarray:
    """Columns whose products are those of the right sides under the inverse kernel matrix."""
    signal = solution.coefficients[1:] / np.sqrt(variances[1:, None])
    return np.vstack(
        [signal, solution.dual_coefficients * np.sqrt(ridge.noise / ridge.variance_scale)]
    )
