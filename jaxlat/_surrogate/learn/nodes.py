"""The terms on which a function that was fitted on a scale is interpolated.

A function of a sum of terms has their products. So the set grows by the products of its strongest
terms, until the new ones add too little to matter.
"""

import numpy as np

from jaxlat._core.numerics.hashing import Index, hash_integers
from jaxlat._core.numerics.ragged import expand
from jaxlat._surrogate.basis.interpolation import build_interpolation
from jaxlat._surrogate.basis.output_warp import OutputWarp, unwarp_values
from jaxlat._surrogate.basis.ranks import downward_closure, from_ranks, rank_table
from jaxlat._surrogate.basis.terms import MAX_ORDER, keys_of, stack_terms
from jaxlat._surrogate.domain.chart import Chart
from jaxlat._surrogate.learn import constants


def placed(terms: np.ndarray, values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The rows of `values` that belong to the `others`, and zero for those not among `terms`."""
    padded = np.concatenate([values, 0 * values[:1]])
    return padded[Index(keys_of(terms)).find(keys_of(others))]


def _products(chart: Chart, ranked: np.ndarray, sizes: np.ndarray, count: int) -> np.ndarray:
    """New terms at the summed ranks of two, by the falling product of those two's sizes."""
    ranks, numbers = rank_table(chart, ranked), np.arange(1, len(ranked) + 1)
    keys = ranks @ hash_integers(np.arange(1, ranks.shape[1] + 1))
    first, second = expand(np.minimum(numbers, constants.NODE_PAIRS * len(ranked) // numbers))
    sums = keys[first] + keys[second]
    new = np.flatnonzero(Index(keys).find(sums) < 0)
    new = new[np.argsort(-(sizes[first[new]] * sizes[second[new]]))[: 8 * count]]
    new = new[np.sort(np.unique(sums[new], return_index=True)[1])[:count]]
    ranks = ranks[first[new]] + ranks[second[new]]
    return from_ranks(chart, ranks[np.count_nonzero(ranks, axis=1) <= MAX_ORDER])


def node_terms(
    chart: Chart,
    terms: np.ndarray,
    coefficients: np.ndarray,
    warp: OutputWarp,
    aims: tuple[float, float],
    size: int,
) -> np.ndarray:
    """A closed set of at most `size`, for the function that has these ranked terms on the scale.

    It aims at the first of two errors, but grows beyond a modest size only to reach the second.
    """
    # Terms that hold only rounding errors would crowd out the products.
    real = np.abs(coefficients[:, 0]) > 64 * np.finfo(np.float64).eps
    pool = base = downward_closure(chart, terms[real | (np.arange(len(terms)) < 2)], 3 * size // 4)
    while True:
        nodes = build_interpolation(chart, pool)
        found = nodes.coefficients(
            unwarp_values(nodes.values(placed(terms, coefficients, pool)), warp)
        )
        sizes = np.abs(found[:, 0]) / (warp.high - warp.low)
        ranking = 1 + np.argsort(-sizes[1:])
        tails = np.sqrt(np.cumsum(sizes[ranking[::-1]] ** 2))[::-1] * (warp.high - warp.low)
        modest, ample = (np.count_nonzero(tails > aim) for aim in (aims[0], max(aims)))
        wanted = ranking[: max(min(modest, constants.NODES[0]), ample)]
        needed = downward_closure(chart, stack_terms(base, pool[wanted]), size)
        # It has settled when a good part of the pool is not needed.
        if len(pool) >= 1.25 * len(needed) + 32 or not len(ranking):
            break
        new = _products(chart, pool[ranking], sizes[ranking], 128 + 3 * len(pool) // 4)
        grown = downward_closure(
            chart, stack_terms(pool, new), min(2 * len(pool) + 256, 3 * size // 2)
        )
        if len(grown) < 1.05 * len(pool):
            break
        pool = grown
    # The statistics expand each term into all that lie below it.
    ranked = stack_terms(base, needed[np.argsort(-placed(pool, sizes, needed))])
    work = np.cumsum(np.prod(rank_table(chart, ranked) + 1.0, axis=1)[len(base) :])
    return downward_closure(
        chart, ranked[: len(base) + np.searchsorted(work, constants.NODE_WORK)], size
    )
