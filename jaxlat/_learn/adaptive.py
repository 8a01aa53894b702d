"""Learning from samples which terms matter, and how much.

Each round fits the current terms, scores many candidates by one FFT of the residual, and refits the
prior of `spectrum` to those scores. The terms of greatest variance make the next fit: a kernel fit
whose kernel has those variances as its Fourier coefficients.
"""

import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlat._learn import ridge, spectrum
from jaxlat._learn.candidates import Candidates
from jaxlat._learn.samples import LatticePoints
from jaxlat._learn.spectrum import Energies, Posterior, Prior, Scores
from jaxlat._learn.terms import find, keys_of, order_of, union

MAX_ROUNDS = 40
_ROUNDING = 4e-16
def E(name, default): return float(os.environ.get(name, default))


class Choice(NamedTuple):
    """Terms with their ridge penalties, and the mean squared error on the held-out samples."""

    terms: np.ndarray
    penalties: np.ndarray
    error: float
    method: str


class Hint(NamedTuple):
    """Terms to try first, and a map from terms to the logarithm of their expected variance."""

    terms: np.ndarray
    log_variance: Callable[[np.ndarray], np.ndarray]


class Search:
    """The columns have mean zero and a variance of about one."""

    def __init__(
        self, points: LatticePoints, columns: np.ndarray, candidates: Candidates, hint: Hint | None
    ) -> None:
        self.points, self.columns, self.candidates, self.hint = points, columns, candidates, hint
        count = len(columns)
        self.capacity = min(3 * count, max(4000, min(count // 2, 8192)))
        self.breadth = max(1024, int(E("BR",6)) * self.capacity)
        self.simple = candidates.simplest(max(2048, min(24 * count, 24_000)))
        if hint is not None:
            self.simple = union(self.simple, candidates.allowed(hint.terms))
        self.gram, self.data_spectrum = ridge.Gram(points.turns()), points.spectrum(columns)
        self.priors = Prior(), Prior()
        self.known = Energies(np.zeros(1, np.int64), np.zeros(1), -10.0)
        self.variances, self.excess, self.noise = np.full(1, np.inf), 0.0, 1.0
        self.log_priors = np.zeros(1)

    def fit(self) -> None:
        """Fit the current terms, and score each as if it had been left out of the fit."""
        terms, count = self.gram.terms, len(self.columns)
        system = ridge.factorise(self.gram.matrix, self.noise / self.variances)
        self.penalties = system.penalties
        self.coefficients = system.solve(self.points.correlate(terms, self.data_spectrum))
        residual = self.columns - self.points.synthesise(terms, self.coefficients)
        self.residual_spectrum = self.points.spectrum(residual)
        spread = system.inverse_diagonal()
        self.determined = np.maximum(1 - self.penalties * spread, 1e-9)
        spare = max(count - self.determined.sum(), 1e-3)
        # Choosing the variances from these samples took freedom too, which the residual hides.
        self.inflation = spare / max(spare - E("EX",1) * self.excess, spare / E("MI",2))
        self.spare = spare / self.inflation
        self.noise = max(np.mean(residual**2) * count / spare, _ROUNDING**2)
        self.level = self.noise * self.inflation**2 / spare
        gain = 1 + self.inflation * (1 / self.determined - 1)
        self.scores = Scores(
            np.mean(self.coefficients**2, axis=1) * gain**2,
            self.noise * self.inflation**2 * spread / self.determined,
        )

    def choose_terms(self) -> None:
        pool = self._pool()
        keys = keys_of(pool)
        sums = self.points.correlate(pool, self.residual_spectrum)
        scores = Scores(np.mean(sums**2, axis=1) / self.spare**2, np.full(len(pool), self.level))
        active = find(keys, keys_of(self.gram.terms))
        scores.squares[active], scores.noise[active] = self.scores

        orders = order_of(pool)
        log_priors = np.zeros(len(pool))
        result = Posterior(np.zeros(len(pool)), np.full(len(pool), np.inf), np.zeros(len(pool)))
        for prior, rows in zip(self.priors, (orders == 1, orders > 1), strict=True):
            if rows.any():
                part = Scores(scores.squares[rows], scores.noise[rows])
                log_priors[rows] = prior.fit(*self._features(pool[rows]), part)
                found = spectrum.posterior(log_priors[rows], prior.shares, part)
                for whole, piece in zip(result, found, strict=True):
                    whole[rows] = piece
                self.known = self._updated(keys[rows], found.energy)
        self.known = Energies(keys, result.energy, self.known.floor)

        ranking = np.argsort(-result.variance)
        worthwhile = np.count_nonzero(result.variance > self.level / E("TH",20))
        size = min(worthwhile, self.capacity, 2 * len(active) + max(32, self.capacity // 16))
        chosen = ranking[:size]
        chosen = chosen[self.gram.change_to(pool[chosen])]
        self.variances, self.log_priors = result.variance[chosen], log_priors[chosen]
        self.excess = result.excess[chosen].sum()
        self.pool_size = len(pool)
        # What the new terms will explain is no longer noise.
        left_out = np.exp(result.energy[ranking[size:]]).sum()
        new = ~np.isin(chosen, active)
        explained = np.sum(scores.squares[chosen[new]] / (1 + self.level / self.variances[new]) ** 2)
        self.noise = max(self.noise * self.inflation - E("XP",0) * explained, self.noise / 4)

    def _updated(self, keys: np.ndarray, energies: np.ndarray) -> Energies:
        keys, first = np.unique(np.append(keys, self.known.keys), return_index=True)
        floor = np.log(self.level) - E("FL",6)
        return Energies(keys, np.append(energies, self.known.values)[first], floor)

    def _pool(self) -> np.ndarray:
        terms = self.gram.terms
        single = order_of(terms) == 1
        energies = np.where(
            single,
            *(spectrum.posterior(self.log_priors, p.shares, self.scores).energy for p in self.priors),
        )
        self.known = self._updated(keys_of(terms), energies)
        ranking = np.argsort(-energies)
        breadth = min(self.breadth, 1024 + 32 * len(terms))
        return union(terms, self.simple, self.candidates.around(terms[ranking], energies[ranking], breadth))

    def _features(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if order_of(terms[:1]) == 1:
            features, slopes = spectrum.axis_features(terms[:, 0], self.known)
        else:
            features, slopes = spectrum.product_features(terms, self.known)
        if self.hint is None:
            return features, slopes
        expected = np.clip(self.hint.log_variance(terms), -80, 80)
        return np.column_stack([features, expected]), np.append(slopes, 0.3) * np.append(np.full(len(slopes), 0.7), 1)


def choose(search: Search, held_turns: np.ndarray, held: np.ndarray, progress: Callable[[], object]) -> Choice:
    """The best of the rounds' kernel fits and of plain least squares on their clearest terms."""

    def error(terms: np.ndarray, coefficients: np.ndarray) -> float:
        return float(ridge.mean_square_error(terms, coefficients, held_turns, held).mean())

    best, clear, levels = None, None, []
    import time; t0=time.time()
    for _ in range(MAX_ROUNDS):
        search.fit()
        terms = search.gram.terms
        choice = Choice(terms, search.penalties, error(terms, search.coefficients), "kernel")
        if E("V",0): print(len(terms), getattr(search,"pool_size",0), "dof %.0f ex %.0f pred %.2e held %.2e t %.1f" % (search.determined.sum(), search.excess, (search.level*len(search.columns))**.5, choice.error**.5, time.time()-t0), flush=True)
        if best is None or choice.error < 1.2 * best.error:
            best, clear = choice, terms[search.determined > 0.8]
            globals()["PRED"]=(search.level*len(search.columns))**.5
        progress()
        levels.append(min(search.level, min(levels, default=np.inf)))
        stalled = len(levels) > 5 and levels[-1] > 0.8 * levels[-4]
        if stalled or search.noise <= _ROUNDING**2:
            break
        search.choose_terms()

    assert best is not None and clear is not None
    search.gram.change_to(clear)
    terms, penalties = search.gram.terms, np.zeros(len(clear))
    right = search.points.correlate(terms, search.data_spectrum)
    sparse = error(terms, ridge.factorise(search.gram.matrix, penalties).solve(right))
    return Choice(terms, penalties, sparse, "sparse") if sparse * (1 + 4 / len(held)) <= best.error else best
