"""A numerical check of what `Weights` says that a family must satisfy."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlat._core.tracing.modes import host_precision
from jaxlat._lattice.spaces.weights import PODWeights, ProductWeights, SPODWeights, Weights

# The tests check the library's own families.
_passed: set[type] = {ProductWeights, PODWeights, SPODWeights}

# The check sums over every subset of the coordinates, so it keeps only this many.
_CHECKED_COORDINATES = 3
# Random leaves come from this range. At 0 or 1 a leaf would equal its square, and hide a fault.
_LEAF_RANGE = (0.3, 0.9)
# The check runs in float64, and these leave room for its rounding.
_RELATIVE_TOLERANCE = 1e-9
_ABSOLUTE_TOLERANCE = 1e-13


def require_known_family(weights: Weights) -> None:
    """Run `require_contract` once for each class. One coordinate shows too little to pass it."""
    if type(weights) not in _passed:
        require_contract(weights)
        if weights.dim > 1:
            _passed.add(type(weights))


def require_contract(weights: Weights) -> None:
    """Raise unless the family keeps the contract on weights of these shapes, with random leaves."""
    random = np.random.default_rng(0)

    def randomise(leaf: Any) -> Any:
        is_float = np.issubdtype(jax.dtypes.result_type(leaf), np.floating)
        return random.uniform(*_LEAF_RANGE, np.shape(leaf)) if is_float else leaf

    sample = jax.tree.map(randomise, weights)
    sample = sample._replace(gamma=sample.gamma[:_CHECKED_COORDINATES])
    with host_precision():
        broken = _find_broken_rule(sample, random.uniform(size=sample._orders))
    if broken:
        raise TypeError(
            f"the weight family {type(weights).__name__} would give wrong kernels or values of "
            f"S_n: {broken}. The docstring of its base class, Weights, lists the rules"
        )


def _find_broken_rule(weights: Weights, state: np.ndarray) -> str | None:
    """Describe the first rule of `Weights` that fails at this state, or return None."""
    lift: Callable[..., Any] = weights._lift  # on the host it takes and returns NumPy arrays
    first = weights.gamma[0]
    last = weights.gamma[-1]
    matrix = np.asarray(lift(np.eye(weights._orders), first))

    # Rule 1.
    if not _agree(lift(state, first), matrix @ state):
        return "_lift is not linear in the state"
    if not _agree(lift(state, first + 2 * last), lift(state, first) + 2 * lift(state, last)):
        return "_lift is not linear in gamma[j]"
    if not _agree(lift(lift(state, first), last), lift(lift(state, last), first)):
        return "the lifts of two coordinates do not commute"

    # Rule 2: the matrix of a lift is zero but for the first `_degree` bands below its diagonal.
    raises_too_little = np.triu(matrix).any()
    raises_too_much = np.tril(matrix, -weights._degree - 1).any()
    if len(matrix) > 1 and (raises_too_little or raises_too_much):
        return "_lift does not raise the order by 1 to _degree"

    # Rule 3.
    def square_lift(state: Array, gamma_j: Array) -> Array:
        return weights._square_add(state, gamma_j, 1) - state

    gamma_u = _tabulate_subsets(weights, weights._start(), lift)
    squares = _tabulate_subsets(weights, weights._square_start(), square_lift)
    if not _agree(squares, gamma_u**2):
        return "_square_add does not give gamma_u^2, so the family must override it"

    # Rule 4, for p = 1/2.
    rooted = jax.tree.map(np.sqrt, weights)
    rooted_gamma_u = _tabulate_subsets(rooted, rooted._start(), rooted._lift)
    if (rooted_gamma_u < (1 - _RELATIVE_TOLERANCE) * np.sqrt(gamma_u)).any():
        return "the square roots of its leaves give weights below the square root of gamma_u"
    return None


def _tabulate_subsets(
    weights: Weights, start: Array, lift: Callable[[Array, Array], Array]
) -> np.ndarray:
    """For every subset u, sum the state after one lift for each j in u."""
    sums = []
    for members in itertools.product([False, True], repeat=weights.dim):
        state = start
        for gamma_j in itertools.compress(weights.gamma, members):
            state = lift(state, gamma_j)
        sums.append(float(state.sum()))
    return np.array(sums)


def _agree(a: ArrayLike, b: ArrayLike) -> bool:
    return bool(np.allclose(a, b, rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE))
