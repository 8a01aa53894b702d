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


def _add_logs(*logs: np.ndarray) -> np.ndarray:
    """Return log sum exp. Log moments are too small to overflow, and this is quicker."""
    return np.log(np.exp(logs).sum(axis=0))


def axis_features(terms: np.ndarray, moments: LogMoments) -> dict[str, Feature]:
    """Return the features of terms of one factor."""
    factors = terms[:, 0]
    degrees = degree_of(factors)

    def below(steps: np.ndarray | int, flip: int = 0) -> np.ndarray:
        keys = _lowered_keys(factors, np.minimum(steps, degrees - 1), flip)
        return np.where(degrees > 1, moments.at(keys), 0)

    def band(gap: np.ndarray | int) -> np.ndarray:
        """Sum the moments of two degrees, in both phases, that lie `gap` below the next lower."""
        parts = [below(gap + steps, flip) for steps in (1, 2) for flip in (0, 1)]
        return np.where(degrees > 1, _add_logs(*parts), 0)

    nearest = band(0)
    return {
        "degree above 1": Feature(-2.0, degrees > 1),
        "degree 1": Feature(-6.0, degrees == 1),
        "degree 2": Feature(0.0, degrees == 2),
        "1 / degree": Feature(0.0, 1 / degrees),
        "nearest band": Feature(1.0, nearest),
        "next band": Feature(0.0, band(2)),
        "band at 3/4": Feature(0.0, band(degrees // 4)),
        "band at 1/2": Feature(0.0, band(degrees // 2)),
        "same parity": Feature(0.3, np.where(degrees > 2, below(2) - nearest, 0)),
        "other parity": Feature(0.0, below(1) - nearest),
    }


def product_features(terms: np.ndarray, moments: LogMoments) -> dict[str, Feature]:
    """Return the features of terms of several factors."""
    # Each array has an entry for each factor of each term. Those of one term are adjacent.
    rows, slots = np.nonzero(terms)
    starts = np.flatnonzero(np.diff(rows, prepend=-1))
    distinct, which = np.unique(terms[rows, slots], return_inverse=True)
    degrees = degree_of(distinct)[which]
    own_keys = hash_integers(distinct)
    rest_keys = keys_of(terms)[rows] - own_keys[which]

    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts)

    orders = np.diff(starts, append=len(rows))
    total_degrees = total(degrees)

    def mean(values: np.ndarray) -> np.ndarray:
        return total(values) / orders

    def least(values: np.ndarray) -> np.ndarray:
        return np.minimum.reduceat(values, starts)

    def greatest(values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values, starts)

    def by_degree(values: np.ndarray) -> np.ndarray:
        return total(degrees * values) / total_degrees

    one_down = [_lowered_keys(distinct, 1, flip) for flip in (0, 1)]
    alone = moments.at(own_keys)[which]
    alone_lowered = _add_logs(*(moments.at(keys) for keys in one_down))[which]
    dropped = moments.at(rest_keys)
    lowered = _add_logs(*(moments.at(rest_keys + keys[which]) for keys in one_down))
    lowered_twice = moments.at(rest_keys + _lowered_keys(distinct, 2)[which])
    split = dropped + alone
    stepped = lowered + alone - alone_lowered
    return {
        "intercept": Feature(-1.0, np.ones(len(terms))),
        "mean split": Feature(0.5, mean(split)),
        "least split": Feature(0.0, least(split)),
        "greatest split": Feature(0.0, greatest(split)),
        "mean stepped": Feature(0.5, mean(stepped)),
        "least stepped": Feature(0.0, least(stepped)),
        "greatest stepped": Feature(0.0, greatest(stepped)),
        "mean lowered": Feature(0.0, mean(lowered)),
        "least lowered": Feature(0.0, least(lowered)),
        "greatest lowered": Feature(0.0, greatest(lowered)),
        "mean lowered twice": Feature(0.0, mean(lowered_twice)),
        "least lowered twice": Feature(0.0, least(lowered_twice)),
        "greatest lowered twice": Feature(0.0, greatest(lowered_twice)),
        "mean alone": Feature(0.0, mean(alone)),
        "least alone": Feature(0.0, least(alone)),
        "lowered by degree": Feature(0.0, by_degree(lowered)),
        "lowered twice by degree": Feature(0.0, by_degree(lowered_twice)),
        "alone by degree": Feature(0.0, by_degree(alone)),
        "mean dropped": Feature(0.0, mean(dropped)),
        "total alone": Feature(0.0, total(alone)),
        "order": Feature(0.0, orders),
        "order 2": Feature(0.0, orders == 2),
        "linear factors": Feature(0.0, mean(np.where(degrees == 1, 1.0, 0.0))),
        "log total degree": Feature(0.0, np.log(total_degrees)),
    }
