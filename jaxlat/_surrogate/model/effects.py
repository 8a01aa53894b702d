"""Main effects: E[g | x_j] - E[g], the part of a surrogate g that one input causes alone."""

import numpy as np

from jaxlat._surrogate.basis.basis import Basis, Terms, basis_record
from jaxlat._surrogate.basis.evaluation import factor_table
from jaxlat._surrogate.basis.terms import coordinate_of
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.domain.domains import Domain, input_laws
from jaxlat._surrogate.model.orthonormal import expand_terms

_TAIL = 0.005  # the probability that is left out at each end of a distribution


def quantile_grid(domain: Domain, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return evenly spaced probabilities and each input's quantiles there, both (count, d)."""
    from scipy.special import ndtri

    chart = chart_of(domain)
    tails = np.where(chart.has_law, _TAIL, 0)
    probabilities = np.linspace(tails, 1 - tails, count)
    quantiles = chart.origin + probabilities * chart.width
    for j, law in enumerate(input_laws(domain)):
        if law is not None:
            quantiles[:, j] = law.at_scores(ndtri(probabilities[:, j]))
    return probabilities, quantiles


def main_effects(basis: Basis, coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the main effect of input j at x[i, j] in entry (i, j), for one output's coefficients.

    The inputs are independent, so conditioning on x_j replaces every other factor by its mean:

        E[g | x_j] - E[g] = sum over the factors f in x_j of b_f (f(x_j) - E f),
        b_f = sum over the terms t that have f of c_t prod_(other factors e of t) E e.
    """
    chart = chart_of(basis.domain)
    terms = basis_record(basis).terms
    indexed = terms.indexed
    factors = np.asarray(indexed.factors)
    factors_as_terms = Terms(factors[:, None], terms.input_warp)
    factor_means = expand_terms(basis.domain, factors_as_terms).means(len(factors))

    multipliers = np.zeros(len(factors), coefficients.dtype)  # b_f
    means_by_slot = factor_means[indexed.factor_indices]
    for slot, indices in enumerate(indexed.factor_indices):
        mean_of_others = np.delete(means_by_slot, slot, axis=0).prod(axis=0)
        np.add.at(multipliers, indices, coefficients * mean_of_others)

    reference = chart.clamp(chart.to_reference(x))
    centred = factor_table(chart, indexed, reference.T) - factor_means[:, None]
    effects = np.zeros(x.T.shape, coefficients.dtype)
    np.add.at(effects, coordinate_of(factors), multipliers[:, None] * centred)
    return effects.T
