"""A numerical check of what `Weights` says that a family must satisfy."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlat._core.backend import AnyArray
from jaxlat._core.tracing.modes import host_precision
from jaxlat._lattice.spaces.weights import PODWeights, ProductWeights, SPODWeights, Weights

# The tests check the library's own families.
_passed: set[type] = {ProductWeights, PODWeights, SPODWeights}


def require_known_family(weights: Weights) -> None:
    """`require_contract`, once for each class. A single coordinate shows too little to pass one."""
    if type(weights) not in _passed:
        require_contract(weights)
        if weights.dim > 1:
            _passed.add(type(weights))


def require_contract(weights: Weights) -> None:
    """Raise unless the family keeps the contract on weights of these shapes, with random leaves."""
    random = np.random.default_rng(0)

    def generic(leaf: Any) -> Any:
        is_float = np.issubdtype(jax.dtypes.result_type(leaf), np.floating)
        return random.uniform(0.3, 0.9, np.shape(leaf)) if is_float else leaf

    sample = jax.tree.map(generic, weights)
    sample = sample._replace(gamma=sample.gamma[:3])
    with host_precision():
        broken = _broken_rule(sample, random.uniform(size=sample._orders))
    if broken:
        raise TypeError(
            f"the weight family {type(weights).__name__} would give wrong kernels or values of "
            f"S_n: {broken}. The docstring of its base class, Weights, lists the rules"
        )


def _broken_rule(weights: Weights, state: AnyArray) -> str | None:
    lift, first, last = weights._lift, weights.gamma[0], weights.gamma[-1]
    matrix = np.asarray(lift(np.eye(weights._orders), first))  # type: ignore[arg-type]
    if not _agree(lift(state, first), matrix @ state):
        return "_lift is not linear in the state"
    if not _agree(lift(state, first + 2 * last), lift(state, first) + 2 * lift(state, last)):
        return "_lift is not linear in gamma[j]"
    if not _agree(lift(lift(state, first), last), lift(lift(state, last), first)):
        return "the lifts of two coordinates do not commute"
    if len(matrix) > 1 and (np.triu(matrix).any() or np.tril(matrix, -weights._degree - 1).any()):
        return "_lift does not raise the order by 1 to _degree"
    gamma_u = _by_subset(weights, weights._start(), lift)
    squares = _by_subset(
        weights, weights._square_start(), lambda s, gamma_j: weights._square_add(s, gamma_j, 1) - s
    )
    if not _agree(squares, gamma_u**2):
        return "_square_add does not give gamma_u^2, so the family must override it"
    rooted = jax.tree.map(np.sqrt, weights)
    if (_by_subset(rooted, rooted._start(), rooted._lift) < (1 - 1e-9) * np.sqrt(gamma_u)).any():
        return "the square roots of its leaves give weights below the square root of gamma_u"
    return None


def _by_subset(weights: Weights, start: Array, lift: Callable[[Array, Array], Array]) -> np.ndarray:
    sums = []
    for members in itertools.product([False, True], repeat=weights.dim):
        state = start
        for gamma_j in itertools.compress(weights.gamma, members):
            state = lift(state, gamma_j)
        sums.append(float(state.sum()))
    return np.array(sums)


def _agree(a: ArrayLike, b: ArrayLike) -> bool:
    return bool(np.allclose(a, b, rtol=1e-9, atol=1e-13))
