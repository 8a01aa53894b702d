"""Main effects: E[g | x_j] - E[g], the part of a surrogate that one input causes alone."""

import numpy as np

from jaxlat._surrogate.basis.basis import Basis, Terms
from jaxlat._surrogate.basis.evaluation import factor_table
from jaxlat._surrogate.basis.terms import coordinate_of, order_of
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.domain.domains import Domain
from jaxlat._surrogate.model.statistics import expansion

_TAIL = 0.005  # of a distribution, left out at each end


def quantile_grid(domain: Domain, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced probabilities and each input's quantiles there, both of shape (count, d)."""
    from scipy.special import ndtri

    chart = chart_of(domain)
    levels = np.linspace(_TAIL * chart.has_law, 1 - _TAIL * chart.has_law, count)
    x = chart.origin + levels * chart.width
    for j, law in enumerate(domain._laws):
        if law is not None:
            x[:, j] = law.at_scores(ndtri(levels[:, j]))
    return levels, x


def main_effects(basis: Basis, coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Entry (i, j) is the effect of input j at x[i, j], for the coefficients of one output.

    The inputs are independent, so a term's other factors are replaced by their means.
    """
    chart, indexed = chart_of(basis.domain), basis._terms.indexed
    alone = Terms(np.asarray(indexed.factors)[:, None], basis._terms.input_warp)
    terms, targets, sources, weights = expansion(basis.domain, alone)
    means = np.bincount(sources, weights * (order_of(terms)[targets] == 0), len(indexed.factors))
    multiples = np.zeros(len(means), coefficients.dtype)
    for slot, places in enumerate(indexed.factor_indices):
        others = np.delete(means[indexed.factor_indices], slot, axis=0).prod(axis=0)
        np.add.at(multiples, places, coefficients * others)
    centred = factor_table(chart, indexed, chart.clamped(chart.to_reference(x)).T) - means[:, None]
    effects = np.zeros(x.shape[::-1], coefficients.dtype)
    np.add.at(effects, coordinate_of(indexed.factors), multiples[:, None] * centred)
    return effects.T
