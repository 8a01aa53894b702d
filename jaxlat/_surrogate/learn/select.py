"""The kernels that are tried for some outputs: a sparse one, and a smooth one in bent variables.

Both are first learned from a few of the samples. One that is far behind there goes no further.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlat._surrogate.basis.evaluation import index_terms
from jaxlat._surrogate.basis.input_warp import MAX_WARPED_DEGREE
from jaxlat._surrogate.basis.interpolation import build_interpolation
from jaxlat._surrogate.basis.output_warp import OutputWarp, spanning_warp, warp_values
from jaxlat._surrogate.basis.terms import trim_terms
from jaxlat._surrogate.learn import constants
from jaxlat._surrogate.learn.likelihood import Likelihood, strongest_for
from jaxlat._surrogate.learn.nodes import node_terms, placed
from jaxlat._surrogate.learn.rounds import capacity_for
from jaxlat._surrogate.learn.search import Setting, Start, TermSearch, best_round
from jaxlat._surrogate.learn.smooth import Smooth, first_guess, tuned
from jaxlat._surrogate.learn.spectra import Spectra
from jaxlat._surrogate.regression import error_estimate
from jaxlat._surrogate.regression.linear import LinearFit, System
from jaxlat._surrogate.regression.observations import standardise
from jaxlat._surrogate.regression.ridge import RidgeSolver, has_tail
from jaxlat._surrogate.regression.warped_fit import fold_warp, judge_in_values

_FAILED = 1e100  # the error of a failed fit, which is finite so that errors have ratios


class Kernel(NamedTuple):
    """Terms, the constant first, with what was learned of them for values of variance 1.

    With an `output_warp` the variances are those of the warped values, and the terms are downward
    closed. `ridge` is its factorised system, where that was costly to make.
    """

    terms: np.ndarray
    variances: np.ndarray
    noise: float
    optimism: float
    input_warp: np.ndarray | None
    output_warp: OutputWarp | None = None
    ridge: RidgeSolver | None = None


class Candidate(NamedTuple):
    """A kernel with its fit of the columns that it was learned from."""

    kernel: Kernel
    fit: LinearFit

    @property
    def error(self) -> float:
        ratios = error_estimate.relative_errors(self.fit.errors, self.fit.spreads)
        error = float(np.hypot.reduce(ratios))
        return _FAILED if np.isnan(error) else min(max(error, 1 / _FAILED), _FAILED)


def kernel_fit(setting: Setting, kernel: Kernel, y: np.ndarray) -> LinearFit:
    """For right sides y (kinds, m, columns). On a scale it has the coefficients of z."""
    observations = setting.observations
    warp = kernel.output_warp
    indexed = index_terms(kernel.terms, kernel.input_warp)
    system = System(
        observations, indexed, kernel.variances, kernel.noise, y.shape[-1], solver=kernel.ridge
    )
    z = y if warp is None else warp_values(y, observations.weights != 0, warp).right_sides
    fit = system.fit(z, setting.precision, keep_residuals=warp is not None)
    unseen = error_estimate.grid_error(kernel.terms, fit.coefficients, setting.spacing.resolved)
    unseen /= np.where(fit.spreads > 0, fit.spreads, np.inf)
    if warp is not None:
        fit = judge_in_values(system, fit, z, warp)
    spreads = fit.spreads
    unseen *= spreads
    errors = error_estimate.apply_optimism(fit.errors, kernel.optimism)
    return fit._replace(errors=error_estimate.add_independent(errors, unseen), spreads=spreads)


def _pruned(kernel: Kernel, square_error: float) -> Kernel:
    """By falling variance, and without the terms that are lost in the error."""
    ranking = np.append(0, 1 + np.argsort(-kernel.variances[1:], kind="stable"))
    variances = np.append(1, kernel.variances[ranking[1:]])
    kept = np.cumsum(variances[::-1])[::-1] > constants.NEGLIGIBLE * square_error
    kept[0] = True
    return kernel._replace(
        terms=trim_terms(kernel.terms[ranking[kept]]),
        variances=variances[kept],
        noise=kernel.noise + variances[~kept].sum(),
    )


def _left_out(candidate: Candidate, count: int) -> float:
    """The relative size of all but its `count` largest terms, which no fit of so many can beat."""
    coefficients, spreads = candidate.fit.coefficients, candidate.fit.spreads
    return float(np.linalg.norm(np.sort(np.abs(coefficients[:, 0] / spreads[0]))[:-count]))


class Learner:
    """For right sides y (kinds, m, columns). `nodes` is the most terms that a scale may have."""

    def __init__(
        self,
        setting: Setting,
        y: np.ndarray,
        bend: bool,
        nodes: int,
        progress: Callable[[], object],
    ) -> None:
        self.setting, self.y, self.bend, self.nodes = setting, y, bend, nodes
        self.progress, self.spectra = progress, Spectra(setting.candidates)
        self.count = int(np.count_nonzero(setting.observations.weights))
        self.start: Start | None = None  # what a sparse search has found, perhaps on fewer samples

    def subset(self, observations: int) -> "Learner":
        """On random points with about so many equations, or on all if those are not many more."""
        present = np.flatnonzero(self.setting.observations.weights[0])
        rows = np.random.default_rng(0).permutation(present)
        points = max(constants.PILOT_POINTS, observations * len(rows) // self.count)
        if len(rows) <= 1.5 * points:
            return self
        if self.setting.spacing.clustered:
            rows = rows[np.argsort(self.setting.spacing.crowded[rows], kind="stable")]
        # With the extremes, a scale means the same on both.
        ends = [extreme(self.y[0, rows, 0]) for extreme in (np.argmin, np.argmax)]
        return self._on(rows[np.union1d(np.arange(points), ends)])

    def _on(self, rows: np.ndarray) -> "Learner":
        whole, spacing = self.setting.observations, self.setting.spacing.only(rows)
        part = whole._replace(
            reference=whole.reference[:, rows].copy(), weights=whole.weights[:, rows].copy()
        )
        setting = self.setting._replace(observations=part, subsamples=[], spacing=spacing)
        return Learner(setting, self.y[:, rows], self.bend, self.nodes, self.progress)

    def _output_warp(self, shape: np.ndarray) -> OutputWarp | None:
        present = self.setting.observations.weights != 0
        if not shape.any():
            return None
        return OutputWarp.from_array(spanning_warp(self.y, present, *shape).to_array()[:, 0])

    def _candidate(self, kernel: Kernel) -> Candidate:
        return Candidate(kernel, kernel_fit(self.setting, kernel, self.y))

    def sparse(self, rival: float) -> Candidate:
        """It gives up when it cannot reach the error `rival`."""
        setting = self.setting
        if setting.spacing.clustered:
            return self._sparse_among_clusters(rival)
        candidates = setting.candidates.up_to(setting.spacing.resolved)
        if setting.input_warp is not None:
            candidates = candidates.up_to(MAX_WARPED_DEGREE)
        setting = setting._replace(candidates=candidates)
        right = standardise(setting.observations, self.y, together=True)[0]
        search = TermSearch(setting, right, self.start)
        terms, model, outcome, ridge = best_round(search, rival, self.progress)
        self.start = Start(terms, model, search.keys, search.beliefs)
        variances = np.append(1, model.variances[1:])
        kernel = Kernel(terms, variances, model.noise, float(outcome.optimism), setting.input_warp)
        pruned = _pruned(kernel, outcome.level * self.count)
        # A factorisation is worth keeping a few terms that could be pruned.
        needs_sorting = has_tail(len(terms), setting.observations.count, on_host=True)
        if not needs_sorting and len(pruned.terms) > max(constants.COSTLY, 0.9 * len(terms)):
            reused = self._candidate(kernel._replace(ridge=ridge))
            if 100 * reused.fit.residual < reused.error:  # or else float32 was too coarse
                return reused
        return self._candidate(pruned)

    def _sparse_among_clusters(self, rival: float) -> Candidate:
        """Scores take the points to be independent, so one of each cluster picks and judges."""
        apart = self._on(np.flatnonzero(self.setting.spacing.apart)).sparse(rival)
        kernel, fit = whole = self._candidate(apart.kernel._replace(ridge=None))
        factor = error_estimate.optimism_of_clusters(apart.error, whole.error)
        return Candidate(
            kernel._replace(optimism=kernel.optimism * factor),
            fit._replace(errors=error_estimate.apply_optimism(fit.errors, factor)),
        )

    def tuned(self, last: Smooth | None, rescale: bool, steps: int) -> Smooth | None:
        setting = self.setting
        bend = self.bend & (setting.spacing.resolved >= constants.BENT_FROM)
        rough = setting.spacing.crowding < constants.ROUGH_CROWDING
        likelihood = Likelihood(
            setting.observations, self.spectra, self.y, setting.rounding, bend, rescale, rough
        )
        start, centre = first_guess(self.spectra, setting.input_warp), None
        if last is not None:
            start = last.parameters._replace(shape=last.parameters.shape * rescale)
            centre = last.centre._replace(shape=last.centre.shape * rescale)
        try:
            return tuned(likelihood, start, centre, steps, self.progress)
        except np.linalg.LinAlgError:  # the sparse kernel then stands alone
            return None

    def first_tuned(self, rescale: bool) -> Smooth | None:
        """From scratch, and without a scale that gains little. None if it costs too much."""
        if self.spectra.dim > constants.SMOOTH_DIM or self.count > constants.SMOOTH_EQUATIONS:
            return None
        first, later = constants.SMOOTH_STEPS
        found = self.tuned(None, rescale, first)
        if found is not None and found.parameters.shape.any() and not found.scale_matters:
            return self.tuned(found, False, later)
        return found

    def smooth(self, found: Smooth) -> Candidate:
        noise, scale = (
            float(np.exp(found.parameters.noise)),
            self._output_warp(found.parameters.shape),
        )
        terms, variances, share = found.terms, found.variances, found.observations / self.count
        if share < 1:  # more samples resolve more terms, which were part of the noise
            terms, logarithms = strongest_for(
                self.setting.observations, self.spectra, found.parameters
            )
            variances = np.exp(np.append(0, logarithms[1:]))
            noise = max(noise - variances[len(found.terms) :].sum(), noise * share**3)
        optimism = error_estimate.dilute_optimism(found.optimism, share)
        kernel = Kernel(terms, variances, noise, optimism, found.input_warp, scale)
        return self._candidate(_pruned(kernel, found.square_error * share**4))

    def interpolated(self, candidate: Candidate, plain: float) -> Candidate:
        """A fit on a scale as a sum of terms again. `plain` is about the error without a scale."""
        (kernel, fit), observations = candidate, self.setting.observations
        if kernel.output_warp is None or candidate.error == _FAILED:
            return candidate
        error = max(fit.errors[0], self.setting.rounding * fit.spreads[0])
        aims = constants.NODE_ERROR * error, plain * fit.spreads[0] / constants.AMPLE_GAIN
        found = kernel.terms, fit.coefficients, kernel.output_warp
        terms = node_terms(observations.chart, *found, aims, self.nodes)
        variances = placed(kernel.terms, kernel.variances, terms)
        if np.count_nonzero(variances) < len(kernel.terms):  # some had no room
            lost = max(kernel.variances.sum() - variances.sum(), 0)
            kernel = Kernel(
                terms[variances > 0], variances[variances > 0], kernel.noise + lost, *kernel[3:]
            )
            fit = kernel_fit(self.setting, kernel, self.y)
        indexed, nodes = (
            index_terms(terms, kernel.input_warp),
            build_interpolation(observations.chart, terms),
        )
        fit = fit._replace(coefficients=placed(kernel.terms, fit.coefficients, terms))
        fit = fold_warp(observations, indexed, nodes, fit, kernel.output_warp)
        coefficients, errors = fit.coefficients, fit.errors
        # Other values may lack the structure that the scale brought out. For their sake every term
        # gets a variance, too small to matter here, in proportion to its part in this function.
        shares = (coefficients[:, 0] / np.abs(coefficients[1:]).max()).clip(-1, 1) ** 2
        variances += (
            shares / shares.sum() * (constants.NODE_ERROR * errors[0] / fit.spreads[0]) ** 2
        )
        kernel = kernel._replace(terms=terms, variances=variances)
        return Candidate(kernel, fit._replace(coefficients=coefficients, errors=errors))

    def grown(self, found: Smooth, error: float) -> Candidate:
        """The smooth fit of all samples, from parameters that are tuned on twice as many at a time.

        They had this `error`. The last doubling is the dearest, and is tuned only if the error
        still falls steeply.
        """
        exact = max(constants.EXACT, constants.NEAR_ROUNDING * self.setting.rounding)
        if error < exact:
            untuned = self.smooth(found._replace(observations=self.count))
            if untuned.error < exact:  # or else the other samples show something new
                return untuned
        rescale, size = bool(found.parameters.shape.any()), found.observations
        while size < min(self.count, constants.SMOOTH_EQUATIONS * 2 // 3):
            part, before = self.subset(2 * size), found.square_error
            found, size = part.tuned(found, rescale, constants.SMOOTH_STEPS[1]) or found, part.count
            steep = found.square_error < before / constants.STEEP**2
            if not steep and (self.count <= 3 * size or self.count > constants.SMOOTH_EQUATIONS):
                break
        return self.smooth(found)

    def candidates(self) -> list[Candidate]:
        """The fits that were completed, the best first."""
        found, spacing = self._contest(np.inf), self.setting.spacing
        if (spacing.stable() == spacing.resolved).all() or found[0].error < constants.EXACT:
            return found
        lower = self.setting._replace(candidates=self.setting.candidates.up_to(spacing.stable()))
        found += Learner(lower, self.y, self.bend, self.nodes, self.progress)._contest(np.inf)
        return sorted(found, key=lambda candidate: candidate.error)

    def _contest(self, rival: float) -> list[Candidate]:
        """Between the two kernels. `rival` is an error that has been reached already."""
        pilot = self.subset(constants.PILOT_EQUATIONS)
        if (found := pilot.first_tuned(self.nodes > 0)) is None:
            return [self.sparse(rival)]
        smooth = pilot.smooth(found)
        sparse = pilot.sparse(np.inf if pilot is self else smooth.error)
        others, clear, self.start = [sparse], constants.CLEAR_LEAD, pilot.start
        if smooth.kernel.output_warp is not None and constants.DOUBT * smooth.error > sparse.error:
            # The likelihood may favour a scale that does f no good, as where many values are equal.
            if (other := pilot.first_tuned(False)) and pilot.smooth(other).error < smooth.error:
                found, smooth = other, pilot.smooth(other)
        plain = usual = sparse.error * (pilot.count / self.count) ** constants.SPARSE_RATE
        large = self.count > constants.SMOOTH_EQUATIONS
        if pilot is not self:
            # With many samples a sparse fit catches up, unless the smooth one is far ahead.
            if smooth.error > clear * (clear**2 * plain if large else sparse.error):
                return [self.sparse(rival)]
            before, smooth = smooth.error, self.grown(found, smooth.error)
            # Where the error falls steeply, that of a sparse fit falls more steeply still.
            plain = min(plain, sparse.error * (smooth.error / before) ** constants.SPARSE_POWER)
            others = [] if clear * smooth.error < plain else [self.sparse(min(rival, smooth.error))]

        plain = others[0].error if others else plain
        if others and not smooth.error < constants.DOUBT * plain:
            return others + [smooth] * (smooth.kernel.output_warp is None)
        whole = self.interpolated(smooth, usual)
        if not whole.error < constants.LOST * smooth.error:
            # The terms cannot hold what the scale gained, so fits without it may be better.
            if large and not others:
                if _left_out(whole, capacity_for(self.count)) < whole.error:
                    others = [self.sparse(whole.error)]
            elif not constants.CLEAR_LEAD**2 * whole.error < plain:
                unscaled = Learner(self.setting, self.y, self.bend, 0, self.progress)
                return sorted([whole, *unscaled._contest(whole.error)], key=lambda c: c.error)
        ahead = not others or whole.error < constants.DOUBT * others[0].error
        return [whole, *others] if ahead else [*others, whole]
