"""Which terms to try next: the part of learning whose shapes change, and so runs on the host.

Each round scores a pool of the simplest terms and of the neighbours of those that matter. The fit
and the prior are those of `rounds`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlat._core.numerics.hashing import Index
from jaxlat._lattice.designs.lattice import Subsample
from jaxlat._surrogate.basis.evaluation import IndexedTerms, index_terms
from jaxlat._surrogate.basis.lattice_sums import lattice_sums
from jaxlat._surrogate.basis.matrix import Observations
from jaxlat._surrogate.basis.terms import keys_of, trim_terms, union
from jaxlat._surrogate.basis.tiled import HostTiled
from jaxlat._surrogate.learn import constants, prior, rounds
from jaxlat._surrogate.learn.candidates import Candidates
from jaxlat._surrogate.learn.features import neighbours_of
from jaxlat._surrogate.learn.rounds import Beliefs, Model, Outcome
from jaxlat._surrogate.learn.spacing import Spacing
from jaxlat._surrogate.regression.ridge import RidgeSolver, factorise, has_tail


class Hint(NamedTuple):
    """Terms to try first, and a map from terms to the logarithm of their expected variance."""

    terms: np.ndarray
    log_variance: Callable[[np.ndarray], np.ndarray]


class Setting(NamedTuple):
    """What the searches for all outputs share.

    `rounding` is the least error worth reaching, and `precision` is that of the values.
    """

    observations: Observations
    subsamples: list[tuple[np.ndarray, Subsample]]
    candidates: Candidates
    hint: Hint | None
    rounding: float
    spacing: Spacing
    precision: float | None = None
    input_warp: np.ndarray | None = None


class Round(NamedTuple):
    terms: np.ndarray
    model: Model
    outcome: Outcome
    ridge: RidgeSolver


class Start(NamedTuple):
    """The terms of a first round, and the beliefs about the terms with these `keys`."""

    terms: np.ndarray
    model: Model
    keys: np.ndarray
    beliefs: Beliefs


class _Gram:
    """The Gram matrix of a changing set of terms. Only the rows of new terms are computed."""

    def __init__(self, observations: Observations) -> None:
        self.observations, self.keys, self.matrix = (
            observations,
            np.zeros(0, np.int64),
            np.zeros((0, 0)),
        )

    def arrangement(self, terms: np.ndarray, dtype: type) -> np.ndarray:
        """The order in which `of` needs the terms: those that it holds come first."""
        if dtype != self.matrix.dtype:
            self.keys, self.matrix = self.keys[:0], np.zeros((0, 0), dtype)
        places = Index(self.keys).find(keys_of(terms))
        return np.argsort(np.where(places < 0, len(self.keys), places), kind="stable")

    def of(self, terms: np.ndarray, indexed: IndexedTerms) -> np.ndarray:
        """Its lower triangle."""
        keys = keys_of(terms)
        places = Index(self.keys).find(keys)
        old = places[places >= 0]
        matrix = np.zeros((len(terms), len(terms)), self.matrix.dtype)
        for i, source in enumerate(old):
            np.take(self.matrix[source], old[: i + 1], out=matrix[i, : i + 1], mode="clip")
        self.keys, self.matrix = keys, matrix
        if len(old) < len(terms):
            matrix[len(old) :] = HostTiled(self.observations, indexed, matrix.dtype.type).gram(
                len(old)
            )
        return matrix


class TermSearch:
    """The state between rounds, for standardised right sides y."""

    def __init__(self, setting: Setting, y: np.ndarray, start: Start | None) -> None:
        self.setting, self.observations, self.y = setting, setting.observations, y
        self.count = int(np.count_nonzero(self.observations.weights))
        self.capacity = rounds.capacity_for(self.count)
        simple = constants.SIMPLE_PER_EQUATION * self.count
        self.simple = setting.candidates.simplest(
            int(np.clip(simple, constants.LEAST_SIMPLE, constants.MOST_SIMPLE))
        )
        if setting.hint is not None:
            self.simple = union(self.simple, setting.candidates.allowed(setting.hint.terms))
        self.trust = 0.0 if setting.hint is None else constants.HINT_TRUST
        self.gram, self.level = _Gram(self.observations), np.inf
        self.warm = start is not None
        self.terms, self.model, self.keys, self.beliefs = start or Start(
            np.zeros((1, 1), np.int64),
            Model(np.ones(1), 1.0, 0.0),
            np.zeros(1, np.int64),
            Beliefs(rounds.first_priors(self.trust, y.dtype), np.zeros(1)),
        )

    def fit(self) -> Round:
        terms, model, gram = self.terms, self.model, None
        if tailless := not has_tail(len(terms), self.observations.count, on_host=True):
            rough = (
                len(terms) < constants.ROUGH_SHARE * self.count
                and model.noise > constants.ROUGH_NOISE
            )
            order = self.gram.arrangement(terms, np.float32 if rough else np.float64)
            terms, model = terms[order], model._replace(variances=model.variances[order])
        indexed = index_terms(terms, self.setting.input_warp)
        if tailless:
            gram = self.gram.of(terms, indexed)
        noise = np.float64(model.noise)
        ridge = factorise(
            self.observations, indexed, model.variances, noise, gram=gram, mixed_precision=True
        )
        outcome = rounds.outcome_of(ridge, indexed, model, self.y, self.setting.rounding)
        return Round(terms, model, outcome, ridge)

    def choose_terms(self, last: Round) -> None:
        pool = self._pool(last)
        keys, indexed, outcome = (
            keys_of(pool),
            index_terms(pool, self.setting.input_warp),
            last.outcome,
        )
        scores = rounds.pool_scores(
            self.observations, indexed, self._sums(indexed, outcome.residual), outcome
        )
        scores = rounds.with_kept(
            scores, Index(keys).find(keys_of(last.terms)), last.model, outcome
        )
        hint = self.setting.hint
        hinted = np.zeros(len(pool)) if hint is None else hint.log_variance(pool)
        beliefs = self.beliefs._replace(log_variances=self._log_variances(keys))
        steps = constants.PRIOR_STEPS[self.warm]
        self.beliefs, found = rounds.learned(
            beliefs, neighbours_of(pool), scores, outcome.level, hinted, self.trust, steps
        )
        self.keys = keys
        size = min(self.capacity, 2 * len(last.terms) + max(32, self.capacity // 16))
        kept, model = rounds.next_model(
            found, scores, outcome, self.level, size, constants.WORTHWHILE
        )
        self.level = min(self.level, outcome.level)
        worthwhile = model.variances > 0
        self.terms = trim_terms(pool[kept[worthwhile]])
        self.model = model._replace(variances=model.variances[worthwhile])

    def _log_variances(self, keys: np.ndarray) -> np.ndarray:
        """Under the last prior, which expects nothing of a term that it has not met."""
        return np.append(self.beliefs.log_variances, -np.inf)[Index(self.keys).find(keys)]

    def _pool(self, last: Round) -> np.ndarray:
        log_variances = self._log_variances(keys_of(last.terms))
        energies = prior.posterior(
            log_variances, self.beliefs.priors[1].shares, last.outcome.scores
        ).energy
        energies[0] = 0
        ranking = np.argsort(-energies)
        breadth = 1024 + min(constants.NEIGHBOURS_PER_TERM * self.capacity, 64 * len(last.terms))
        near = self.setting.candidates.around(last.terms[ranking], energies[ranking], breadth)
        return union(last.terms, self.simple, near)

    def _sums(self, indexed: IndexedTerms, residual: np.ndarray) -> np.ndarray:
        """Of each term times the residual: by FFT on lattices, and term by term elsewhere."""
        chart, unit, weights = self.observations
        if len(weights) > 1 or chart.has_law.any() or indexed.input_warp is not None:
            return HostTiled(self.observations, indexed, np.float32).analyse(residual)
        sums, loose = np.zeros((len(indexed), residual.shape[1])), np.ones(len(residual), bool)
        for rows, design in self.setting.subsamples:
            if len(rows) * len(indexed) > 8 * design.lattice.n:  # or else the FFT costs more
                sums += lattice_sums(design, indexed, residual[rows] * weights[0, rows, None])
                loose[rows] = False
        if loose.any():
            rest = Observations(chart, unit[:, loose], weights[:, loose])
            sums += HostTiled(rest, indexed, np.float32).analyse(residual[loose])
        return sums


def best_round(search: TermSearch, rival: float, progress: Callable[[], object]) -> Round:
    """The round with the least expected error. `rival` is an error that is known to be in reach."""
    best = last = search.fit()
    errors, work = [best.outcome.level * search.count], 0.0  # the least squared error so far
    while len(errors) < constants.MOST_ROUNDS and work <= constants.MOST_WORK:
        if _finished(errors, search.setting.rounding, rival, search.warm):
            break
        search.choose_terms(last)
        last = search.fit()
        progress()
        best = last if last.outcome.level < best.outcome.level else best
        errors.append(best.outcome.level * search.count)
        cost = (len(last.terms) / constants.AMPLE_TERMS) ** 3
        if (work := work + min(cost, 1)) > 2 and errors[-1] > constants.STALLED * errors[-2]:
            break  # a costly round must pay at once
    return best


def _finished(errors: list[float], rounding: float, rival: float, warm: bool) -> bool:
    if errors[-1] <= 2 * rounding**2 or errors[-2:][0] <= (constants.NEAR_ROUNDING * rounding) ** 2:
        return True
    if len(errors) <= (3 if warm else 5):
        return False
    hoped = errors[-1] * (errors[-1] / errors[-3]) ** constants.HOPE
    return errors[-1] > constants.STALLED * errors[-3 if warm else -4] or hoped > rival**2
