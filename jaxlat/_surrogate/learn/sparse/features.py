"""What foretells the size of a term's coefficient: the sizes of those of simpler terms.

The *log moment* L(t) is the log of a term's expected squared coefficient. The prior predicts a
term's log variance as a linear function of features, most of which are log moments of its
neighbours. There is one table of features for terms of one factor, and one for products of several.
"""

from typing import NamedTuple

import numpy as np

from jaxlat._core.numerics.hashing import Index, hash_integers
from jaxlat._surrogate.basis.terms import coordinate_of, degree_of, factor, is_sine, keys_of


class Feature(NamedTuple):
    """The starting value of a feature's hyperparameter, and the feature's value for each term."""

    start: float
    values: np.ndarray


class LogMoments(NamedTuple):
    """The log moments of the terms in an index. No term's is below `floor`, known or not."""

    index: Index  # type: ignore[assignment]
    values: np.ndarray
    floor: float

    def at(self, keys: np.ndarray) -> np.ndarray:
        """Return the log moments of the terms with these keys."""
        found = self.index.find(keys)
        return np.where(found < 0, self.floor, np.maximum(self.values[found], self.floor))


def _lowered_keys(factors: np.ndarray, steps: np.ndarray | int, flip: int = 0) -> np.ndarray:
    """Return the keys of factors of lower degree. With `flip`, cosine and sine change places."""
    lowered = factor(coordinate_of(factors), degree_of(factors) - steps, is_sine(factors) ^ flip)
    return hash_integers(lowered)


def _add_logs(logs: list[np.ndarray]) -> np.ndarray:
    """Return log sum exp. Log moments are too small to overflow, and this is quicker."""
    return np.log(np.exp(logs).sum(axis=0))


def axis_features(terms: np.ndarray, moments: LogMoments) -> dict[str, Feature]:
    """Return the features of terms of one factor, whose degree is l.

    Let L(k) be the log moment at the degree k in the same coordinate and phase. A *band* B(k) is
    the log of the sum of the moments at the degrees k and k - 1, in both phases, so no symmetry
    makes it vanish. Degrees below 1 are read as 1, and degree 1 has no neighbours.
    """
    factors = terms[:, 0]
    degrees = degree_of(factors)

    def below(steps: np.ndarray | int, flip: int = 0) -> np.ndarray:
        keys = _lowered_keys(factors, np.minimum(steps, degrees - 1), flip)
        return np.where(degrees > 1, moments.at(keys), 0)

    def band_below(steps: np.ndarray | int) -> np.ndarray:
        parts = [below(steps + further, flip) for further in (0, 1) for flip in (0, 1)]
        return np.where(degrees > 1, _add_logs(parts), 0)

    nearest = band_below(1)
    # The start says that a degree is a little weaker than those just below it.
    return {
        "l = 1": Feature(-6.0, degrees == 1),
        "l > 1": Feature(-2.0, degrees > 1),
        "B(l - 1)": Feature(1.0, nearest),
        # These show an algebraic decay. With neither, kinks have about 1.2 times the error.
        "B(l / 2)": Feature(0.0, band_below(degrees // 2 + 1)),
        "1 / l": Feature(0.0, 1 / degrees),
        # These show an even or an odd function.
        "L(l - 1) - B(l - 1)": Feature(0.0, below(1) - nearest),
        "L(l - 2) - B(l - 1)": Feature(0.3, np.where(degrees > 2, below(2) - nearest, 0)),
    }


def product_features(terms: np.ndarray, moments: LogMoments) -> dict[str, Feature]:
    """Return the features of terms of several factors.

    Write a term as f r, for one of its factors f and the rest r. Let f' be f with its degree
    lowered by one, where the moments of both phases are added, and f'' be f lowered by two. Then

        alone = L(f),        lowered = L(f' r),        lowered twice = L(f'' r),
        split = L(f) + L(r),        stepped = L(f' r) + L(f) - L(f').

    Up to a constant, the last two equal L(f r) for a product of functions of one variable. Each
    feature reduces one of these over the factors: to its mean, its mean weighted by degree, or its
    greatest value.
    """
    # These arrays have an entry for each factor of each term. Those of one term are adjacent.
    rows, slots = np.nonzero(terms)
    distinct, which = np.unique(terms[rows, slots], return_inverse=True)
    degrees = degree_of(distinct)[which]
    factor_keys = hash_integers(distinct)
    rest_keys = keys_of(terms)[rows] - factor_keys[which]
    lowered_keys = [_lowered_keys(distinct, 1, flip) for flip in (0, 1)]

    alone = moments.at(factor_keys)[which]
    alone_lowered = _add_logs([moments.at(keys) for keys in lowered_keys])[which]
    lowered = _add_logs([moments.at(rest_keys + keys[which]) for keys in lowered_keys])
    lowered_twice = moments.at(rest_keys + _lowered_keys(distinct, 2)[which])
    split = alone + moments.at(rest_keys)
    stepped = lowered + alone - alone_lowered

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(rows, values) / np.bincount(rows)

    def mean_by_degree(values: np.ndarray) -> np.ndarray:
        return np.bincount(rows, degrees * values) / np.bincount(rows, degrees)

    first_entries = np.flatnonzero(slots == 0)

    def greatest(values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values, first_entries)

    # The start is a product of functions of one variable.
    return {
        "intercept": Feature(-1.0, np.ones(len(terms))),
        "mean split": Feature(0.5, mean(split)),
        "mean stepped": Feature(0.5, mean(stepped)),
        # Without these three, functions with few active inputs have 1.5 times the error.
        "alone by degree": Feature(0.0, mean_by_degree(alone)),
        "lowered by degree": Feature(0.0, mean_by_degree(lowered)),
        "lowered twice by degree": Feature(0.0, mean_by_degree(lowered_twice)),
        # One strong neighbour may be enough. Without these three, that factor is 1.3.
        "greatest stepped": Feature(0.0, greatest(stepped)),
        "greatest lowered": Feature(0.0, greatest(lowered)),
        "greatest lowered twice": Feature(0.0, greatest(lowered_twice)),
    }
