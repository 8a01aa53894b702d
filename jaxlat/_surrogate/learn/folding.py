"""Folding an output warp into the terms, so that a surrogate is a plain sum again.

The fit of warped values gives z(x) = sum_t c_t t(x), and so y(x) = g(z(x)) for the inverse warp g.
That function is interpolated on a downward closed set of *node terms*. A function of a sum of terms
holds their products. So the set grows by the products of its strongest terms, until the interpolant
has settled. Its terms that are lost in the error are then dropped.
"""

from typing import NamedTuple

import numpy as np

from jaxlat._core.numerics.hashing import Index, hash_integers
from jaxlat._core.numerics.ragged import expand
from jaxlat._core.tracing.modes import default_float, epsilon
from jaxlat._surrogate.basis.evaluation import index_terms
from jaxlat._surrogate.basis.output_warp import OutputWarp
from jaxlat._surrogate.basis.ranks import downward_closure, from_ranks, rank_table
from jaxlat._surrogate.basis.terms import MAX_ORDER, keys_of, stack_terms, union
from jaxlat._surrogate.domain.chart import Chart
from jaxlat._surrogate.learn.fitted import FittedKernel, fit_kernel
from jaxlat._surrogate.learn.problem import Problem
from jaxlat._surrogate.regression.warped_fit import build_folding, fold_warp, interpolate_unwarped

# The most node terms. Where the warped fit is exact they set the error, and they set the time.
_NODES_PER_OBSERVATION = 48
_LEAST_NODES = 4096
_MOST_NODES = 24576
# The most pairs of a term and one below it. This bounds the memory of the statistics.
_MOST_PAIRS = 2**22
# The terms that are dropped may have this fraction of the fit's error.
_NEGLIGIBLE = 0.1
# The weakest term is multiplied by this many of the strongest.
_PARTNERS = 16
# The interpolant has settled when doubling the nodes changes it by this fraction of the error.
_SETTLED = 0.5
# Doubling a set of nodes adds so many more, which lets a very small one grow quickly.
_EXTRA_NODES = 128
# A full set is halved and doubled again so many times. That gains 8 times in 100 dimensions.
_RENEWALS = 2
# So many pairs are ranked for each product that is wanted, since many give the same one.
_PAIRS_PER_PRODUCT = 8


class _Interpolant(NamedTuple):
    """Node terms, with the coefficients of y on them over the spread of the values."""

    terms: np.ndarray
    coefficients: np.ndarray

    @property
    def ranking(self) -> np.ndarray:
        """The terms after the constant, by falling size."""
        return 1 + np.argsort(-np.abs(self.coefficients[1:]))

    def on(self, terms: np.ndarray) -> "_Interpolant":
        """Return the same coefficients on other terms, with zeros for those that are new."""
        return _Interpolant(terms, _carry_over(self.coefficients, self.terms, terms))


def fold_output_warp(problem: Problem, fitted: FittedKernel) -> FittedKernel:
    """Return the fit of one column of warped values as a plain sum of terms."""
    if fitted.kernel.output_warp is None:
        return fitted
    chart = problem.observations.chart
    most = int(np.clip(_NODES_PER_OBSERVATION * problem.size, _LEAST_NODES, _MOST_NODES))
    first_nodes = downward_closure(chart, fitted.kernel.terms, 3 * most // 4)  # leaves room to grow
    fitted = _restrict(problem, fitted, first_nodes)
    interpolant = _grow_nodes(chart, fitted, first_nodes, max(fitted.score, problem.rounding), most)

    on_all_nodes = _fold_onto(problem, fitted, interpolant.terms, interpolant.terms)
    negligible = _NEGLIGIBLE * max(on_all_nodes.score, problem.rounding)
    ranking = interpolant.ranking
    sizes = np.abs(interpolant.coefficients[ranking])
    tails = np.sqrt(np.cumsum(sizes[::-1] ** 2))[::-1]
    # A prediction adds the terms up in the default dtype, where a far smaller one rounds away.
    registers = sizes > epsilon(default_float()) * sizes.max(initial=0)
    strong = interpolant.terms[ranking[(tails > negligible) & registers]]
    pairs = np.cumsum(np.prod(rank_table(chart, strong) + 1.0, axis=1))
    terms = union(fitted.kernel.terms, strong[pairs < _MOST_PAIRS])
    return _fold_onto(problem, fitted, terms, interpolant.terms)


def _restrict(problem: Problem, fitted: FittedKernel, node_terms: np.ndarray) -> FittedKernel:
    """Refit without the terms that have no room among the nodes, if there are any."""
    kernel = fitted.kernel
    has_room = Index(keys_of(node_terms)).find(keys_of(kernel.terms)) >= 0
    if has_room.all():
        return fitted
    return fit_kernel(problem, kernel.only(np.flatnonzero(has_room)))


def _grow_nodes(
    chart: Chart, fitted: FittedKernel, node_terms: np.ndarray, error: float, most: int
) -> _Interpolant:
    """Double the node terms until that changes the interpolant by less than the fit's error.

    Where twice as many would be more than `most`, the weaker ones first make room.
    """
    warp = OutputWarp.from_array(np.asarray(fitted.kernel.output_warp))

    def interpolate_on(terms: np.ndarray) -> _Interpolant:
        of_z = _carry_over(np.asarray(fitted.fit.coefficients), fitted.kernel.terms, terms)
        of_y = interpolate_unwarped(build_folding(chart, terms), of_z, warp)
        return _Interpolant(terms, np.ravel(of_y / fitted.fit.spreads))

    current = interpolate_on(node_terms)
    renewals = 0
    while len(current.terms) > 1 and renewals < _RENEWALS:
        parents = current
        if 2 * len(current.terms) > most:
            renewals += 1
            by_size = stack_terms(fitted.kernel.terms, current.terms[current.ranking])
            stronger = downward_closure(chart, by_size, max(most // 2, len(node_terms)))
            parents = current.on(stronger)
        count = len(parents.terms) + _EXTRA_NODES
        candidates = stack_terms(parents.terms, _strongest_products(chart, parents, count))
        previous = current.on(downward_closure(chart, candidates, min(2 * count, most)))
        current = interpolate_on(previous.terms)
        if not np.linalg.norm(current.coefficients - previous.coefficients) > _SETTLED * error:
            break
    return current


def _fold_onto(
    problem: Problem, fitted: FittedKernel, terms: np.ndarray, node_terms: np.ndarray
) -> FittedKernel:
    """Interpolate on the node terms, and keep `terms`, which include the kernel's own."""
    kernel = fitted.kernel
    of_z = _carry_over(np.asarray(fitted.fit.coefficients), kernel.terms, terms)
    fit = fold_warp(
        problem.observations,
        index_terms(terms, kernel.input_warp),
        build_folding(problem.observations.chart, terms, node_terms),
        fitted.fit._replace(coefficients=of_z),
        OutputWarp.from_array(np.asarray(kernel.output_warp)),
    )
    folded = fitted._replace(fit=fit)

    # Other values may lack the structure that the warp brought out. For their sake every term gets
    # a variance, too small to matter here, in proportion to its part in this function.
    squares = np.append(0, (fit.coefficients[1:, 0] / fit.spreads) ** 2)
    spare = squares / squares.sum() * (_NEGLIGIBLE * folded.score) ** 2
    variances = _carry_over(kernel.variances, kernel.terms, terms) + spare
    kernel = kernel._replace(terms=terms, variances=variances, node_terms=node_terms)
    return folded._replace(kernel=kernel)


def _carry_over(rows: np.ndarray, terms: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Reorder rows that belong to `terms` for the `others`, with zeros for those that are new."""
    with_zero = np.concatenate([rows, np.zeros_like(rows[:1])])
    return with_zero[Index(keys_of(terms)).find(keys_of(others))]


def _strongest_products(chart: Chart, interpolant: _Interpolant, count: int) -> np.ndarray:
    """Return new terms at the summed ranks of two, by the falling product of those two's sizes."""
    ranking = interpolant.ranking
    ranks = rank_table(chart, interpolant.terms[ranking])
    sizes = np.abs(interpolant.coefficients[ranking])
    # These keys are linear in the ranks, so the key of a product is the sum of two keys.
    keys = ranks @ hash_integers(np.arange(1, ranks.shape[1] + 1))
    positions = np.arange(1, len(ranks) + 1)
    first, second = expand(np.minimum(positions, _PARTNERS * len(ranks) // positions))
    product_keys = keys[first] + keys[second]
    pairs = np.flatnonzero(Index(keys).find(product_keys) < 0)
    pairs = pairs[
        np.argsort(-sizes[first[pairs]] * sizes[second[pairs]])[: _PAIRS_PER_PRODUCT * count]
    ]
    _, distinct = np.unique(product_keys[pairs], return_index=True)
    pairs = pairs[np.sort(distinct)[:count]]
    summed = ranks[first[pairs]] + ranks[second[pairs]]
    return from_ranks(chart, summed[np.count_nonzero(summed, axis=1) <= MAX_ORDER])
