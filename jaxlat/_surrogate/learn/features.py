"""What foretells a term's size: the energies of simpler terms.

An *energy* is the logarithm of an expected squared coefficient. Which terms are a term's neighbours
is worked out on the host, once for a set of terms. Reading their energies is then a gather.
"""

from typing import NamedTuple

import numpy as np

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics.hashing import Index, hash_integers
from jaxlat._surrogate.basis.terms import (
    coordinate_of,
    degree_of,
    factor,
    is_sine,
    keys_of,
    order_of,
)


class Axes(NamedTuple):
    """For terms of one factor: the places of lower levels in four bands, of shape (4, 4, terms)."""

    bands: AnyArray
    levels: AnyArray


class Products(NamedTuple):
    """For terms of several factors, of shape (..., slots, terms).

    `changed` has the places of the term without a factor, and with it lowered by one level (in
    both phases) and by two. `alone` has those of the factor itself, and lowered by one level.
    """

    changed: AnyArray
    alone: AnyArray
    levels: AnyArray


class Neighbours(NamedTuple):
    """For terms that are sorted by order. The place past the last term stands for a missing one."""

    axes: Axes
    products: Products


def _lowered(factors: np.ndarray, step: np.ndarray | int, flip: int = 0) -> np.ndarray:
    return hash_integers(
        factor(coordinate_of(factors), degree_of(factors) - step, is_sine(factors) ^ flip)
    )


def neighbours_of(terms: np.ndarray) -> Neighbours:
    keys, orders = keys_of(terms), order_of(terms)
    index = Index(keys)

    def places(wanted: np.ndarray) -> np.ndarray:
        found = index.find(wanted)
        return np.where(found < 0, len(terms), found).astype(np.int32)

    singles = terms[orders == 1, 0]
    levels = degree_of(singles)
    bands = [
        [
            places(_lowered(singles, np.minimum(step + s, levels - 1), flip))
            for flip in (0, 1)
            for s in (1, 2)
        ]
        for step in (0, 2, levels // 4, levels // 2)
    ]

    several = terms[orders > 1].T
    slots, rows = np.nonzero(several)
    factors, which = np.unique(several[slots, rows], return_inverse=True)
    own = hash_integers(factors)
    rest = keys[orders > 1][rows] - own[which]
    moves = [0 * own, _lowered(factors, 1), _lowered(factors, 1, 1), _lowered(factors, 2)]
    changed = np.zeros((4, *several.shape), np.int32)
    alone = np.zeros((3, *several.shape), np.int32)
    for table, move in zip(changed, moves, strict=True):
        table[slots, rows] = places(rest + move[which])
    for table, move in zip(alone, [own, *moves[1:3]], strict=True):
        table[slots, rows] = places(move)[which]
    return Neighbours(
        Axes(np.array(bands), levels.astype(np.int32)),
        Products(changed, alone, degree_of(several).astype(np.int32)),
    )


def axis_features(axes: Axes, energies: AnyArray) -> AnyArray:
    """Of shape (features, terms). `energies` has 0 for the constant, and one for missing terms."""
    xp, levels = backend.namespace(axes, energies), axes.levels
    below = backend.take(energies, axes.bands)
    bands = xp.log(backend.sum_rows(xp.exp(below.swapaxes(0, 1))))
    same = xp.where(levels > 2, below[0, 1] - bands[0], 0)
    learned = xp.where(levels == 1, 0, xp.stack([*bands, same, below[0, 0] - bands[0]]))
    fixed = [levels != 1, levels == 1, levels == 2, 1 / levels.astype(energies.dtype)]
    return xp.concatenate([xp.stack([row.astype(energies.dtype) for row in fixed]), learned])


# Slopes that suit most functions, from experiment: a level is a little weaker than those below it.
AXIS_SLOPES = np.array([-2.0, -6.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.3, 0.0])


def product_features(products: Products, energies: AnyArray) -> AnyArray:
    """The same for terms of several factors, which may be dropped or lowered one at a time."""
    xp, present = backend.namespace(products, energies), products.levels > 0
    levels, flags = products.levels.astype(energies.dtype), present.astype(energies.dtype)
    orders, degrees = backend.sum_rows(flags), backend.sum_rows(levels)

    def mean(x: AnyArray) -> AnyArray:
        return backend.sum_rows(flags * x) / orders

    def spread(x: AnyArray) -> list[AnyArray]:
        filled = xp.where(present, x, x[0])
        return [
            mean(x),
            backend.reduce_rows("minimum", filled),
            backend.reduce_rows("maximum", filled),
        ]

    dropped, twice = (backend.take(energies, products.changed[i]) for i in (0, 3))
    alone, powers = backend.take(energies, products.alone[0]), xp.exp(energies)
    down = xp.log(backend.sum_rows(backend.take(powers, products.changed[1:3])))
    down_alone = xp.log(backend.sum_rows(backend.take(powers, products.alone[1:])))
    rows = [
        xp.ones_like(orders),
        *spread(dropped + alone),
        *spread(down + alone - down_alone),
        *spread(down),
        *spread(twice),
        *spread(alone)[:2],
        *(backend.sum_rows(levels * x) / degrees for x in (down, twice, alone)),
        mean(dropped),
        orders * mean(alone),
        orders,
        (orders == 2).astype(orders.dtype),
        mean((levels == 1).astype(orders.dtype)),
        xp.log(degrees),
    ]
    return xp.stack(rows)


# A product of functions of one variable has exactly the energies of features 1 and 4.
PRODUCT_SLOPES = np.array([-1.0, 0.5, 0, 0, 0.5, *[0] * 19])
