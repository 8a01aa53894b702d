"""Main effects: E[g | x_j] - E[g], the part of a surrogate g that one input causes alone."""

from typing import NamedTuple

import numpy as np

from jaxlat._core.tracing.modes import host_precision
from jaxlat._surrogate.basis.evaluation import (
    IndexedTerms,
    factor_table,
    index_terms,
    multipliers,
    products,
)
from jaxlat._surrogate.basis.output_warp import OutputWarp, unwarp_values
from jaxlat._surrogate.basis.terms import coordinate_of
from jaxlat._surrogate.domain.chart import Chart, chart_of
from jaxlat._surrogate.domain.domains import Domain, input_laws
from jaxlat._surrogate.model.cubature import build_rule, place_points
from jaxlat._surrogate.model.orthonormal import expand_terms

_TAIL = 0.005  # the probability that is left out at each end of a distribution
_RULE_TILES = 64  # enough of the cubature rule for a picture


class OneOutput(NamedTuple):
    """One real output of a surrogate, on the host.

    Attributes:
        terms: Rows of packed factors.
        coefficients: One for each term.
        input_warp: Of shape (2, d), or None.
        output_warp: The warp that the sum of the terms goes back through, or None.
    """

    terms: np.ndarray
    coefficients: np.ndarray
    input_warp: np.ndarray | None
    output_warp: OutputWarp | None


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


def main_effects(domain: Domain, output: OneOutput, x: np.ndarray) -> np.ndarray:
    """Return the main effect of input j at x[i, j] in entry (i, j).

    The inputs are independent, so conditioning on x_j replaces every other factor by its mean:

        E[g | x_j] - E[g] = sum over the factors f in x_j of b_f (f(x_j) - E f),

    where b_f are the `multipliers` at those means. After an output warp, a rule takes the means.
    """
    chart = chart_of(domain)
    is_used = output.coefficients != 0
    is_used[0] = True
    coefficients = output.coefficients[is_used]
    indexed = index_terms(output.terms[is_used], output.input_warp)
    table = np.asarray(factor_table(chart, indexed, chart.clamp(chart.to_reference(x)).T))
    if output.output_warp is not None:
        return _integrate_effects(chart, indexed, coefficients, output.output_warp, table)

    factors = np.asarray(indexed.factors)
    expansion = expand_terms(domain, factors[:, None], is_warped=output.input_warp is not None)
    factor_means = expansion.means(expansion.entries(output.input_warp))[:, None]
    by_factor = multipliers(factor_means, indexed.factor_indices, coefficients)
    effects = np.zeros(x.T.shape)
    np.add.at(effects, coordinate_of(factors), by_factor * (table - factor_means))
    return effects.T


def _integrate_effects(
    chart: Chart,
    indexed: IndexedTerms,
    coefficients: np.ndarray,
    warp: OutputWarp,
    table: np.ndarray,
) -> np.ndarray:
    """Average the change in g as one input of the rule's points moves to a point of `table`."""
    dim = chart.domain.dim
    rule = build_rule(dim)
    integers = rule.starts[:_RULE_TILES, None, 0] ^ rule.offsets[:, 0]
    with host_precision():
        u, weights = map(np.asarray, place_points(chart, integers.reshape(-1, dim), np.float64))

    coordinates = coordinate_of(indexed.factors)
    effects = np.zeros((table.shape[1], dim))
    tiles = zip(np.hsplit(u, _RULE_TILES), np.split(weights, _RULE_TILES), strict=True)
    for tile, tile_weights in tiles:
        at_rule = factor_table(chart, indexed, tile)
        z = coefficients @ products(at_rule, indexed.factor_indices)
        y = unwarp_values(z, warp)
        by_factor = multipliers(at_rule, indexed.factor_indices, coefficients)
        for j in np.unique(coordinates[1:]):
            own = (coordinates == j) & (indexed.factors != 0)
            without = z - np.sum(by_factor[own] * at_rule[own], axis=0)
            moved = unwarp_values(without + table[own].T @ by_factor[own], warp)
            effects[:, j] += (moved - y) @ tile_weights
    return effects / weights.sum()
