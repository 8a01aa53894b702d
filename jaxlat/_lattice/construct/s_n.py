"""The quality S_n of a lattice with the points t_k, which the paper's bounds are built on.

    S_n(z) = mean_k K(t_k, 0)^2 - sum_u gamma_u^2 (2 zeta(4 alpha))^|u|.

The two terms agree to as many digits as S_n is small, and so do their gradients. Where working
precision leaves too few, both are computed again in double-word arithmetic.
"""

import functools
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxlat._core import backend
from jaxlat._core.arguments.checks import require_same_dim
from jaxlat._core.numerics import double_word as dw
from jaxlat._core.numerics import fft, modular
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.batching import platform_call
from jaxlat._core.tracing.failure import inf_unless
from jaxlat._core.tracing.modes import (
    all_finite,
    compiled,
    epsilon,
    host_precision,
    is_concrete,
    numerical_settings,
    to_host,
)
from jaxlat._lattice.designs.lattice import Lattice, require_lattice
from jaxlat._lattice.operators.circulant import kernel_at
from jaxlat._lattice.spaces.korobov import (
    Korobov,
    host_orders,
    raise_overflow,
    require_space,
)
from jaxlat._lattice.spaces.univariate import double_omega, exact_peak, host_omega, peak
from jaxlat._lattice.spaces.weights import Weights, weights_are_valid

# A traced S_n is computed again in double words if its relative error may be above eps to this
# power, which is 5e-7 in float64.
_ACCURACY_EXPONENT = 0.4
# Double words resolve a value that is this many times their error. Any other is rounded up.
_RESOLVED = 1000
# A double-word operation may err by this many times eps^2.
_DOUBLE_WORD_ROUNDING = 4

# The elements of state in a tile. NumPy has an overhead for each call, and double words have many
# intermediate arrays, which must fit in cache too.
_HOST_TILE = 2 * loops.TILE
_DOUBLE_TILE = loops.TILE // 8
_TABLE_TILE = loops.TILE // 4  # values of omega in double words

# A step of a recursion of `Weights`: the new state from the weights, state, gamma_j and factor.
Step = Callable[..., Array]


class _Evaluation(NamedTuple):
    """S_n, and its gradient by the weights if that was asked for."""

    value: Array
    gradient: Weights | None


def s_n(space: Korobov, lattice: Lattice) -> Float[Array, ""]:
    """S_n(z), the sum of 1 / (r(h) r(h')) over all pairs h != h' that alias on the lattice.

    Its fourth root is the order of the worst-case error (Theorem 2.1 of the paper). Its relative
    error is under 1e-6 for values down to about 1e-24 in float64, and under 1e-3 down to about 1e-8
    in float32. Double-word arithmetic resolves values down to about 4000 (16 + 2d) eps^2 mean(K^2).
    Below that, the result is an upper estimate, for which the bounds still hold (Remark 4.8).

    Args:
        space: Gives r. The result is differentiable by its weights.
        lattice: Its shift plays no part.

    Returns:
        A scalar that is never negative.

    >>> space = jl.Korobov(1, jl.ProductWeights([0.5, 0.5]))
    >>> round(float(jl.s_n(space, jl.Lattice(131, [1, 50]))), 4)
    0.0428
    """
    require_pair(space, lattice)
    value = _compiled_s_n(space, lattice._replace(shift=None))
    if is_concrete(value) and not all_finite(value):
        raise_overflow("S_n", value.dtype)
    return value


def require_pair(space: Korobov, lattice: Lattice) -> None:
    """Raise an error unless these are a space and a lattice of the same dimension."""
    require_space(space)
    require_lattice(lattice)
    require_same_dim(space=space, lattice=lattice)


def host_s_n(space: Korobov, lattice: Lattice, caller: str, accuracy: float = 1e-6) -> float:
    """Compute S_n in float64 to a relative `accuracy`, and compile only what that needs."""
    require_pair(space, lattice)
    space, lattice = to_host((space, lattice._replace(shift=None)), caller)
    eps = epsilon(np.float64)

    def truncate(tolerance: float) -> Weights:
        return space.weights._truncated(host_orders(space.alpha, space.weights, tolerance))

    with host_precision():
        weights = truncate(eps)
        # The one choice of back end: NumPy finishes a small sum before XLA has compiled it.
        if lattice.n // 2 * space.dim * weights._orders <= loops.HOST_WORK:
            value, error = _evaluate_single_on_host(space.alpha, weights, lattice)
        else:
            value, error = _compiled_single(space.alpha, weights, lattice)
        if value * accuracy < error:
            value = _compiled_double(space.alpha, truncate(eps**2), lattice).value
    if not np.isfinite(value):
        raise_overflow("S_n", value.dtype)
    return float(value)


def _rounding_units(weights: Weights) -> float:
    """Bound the relative error of each of the two terms, in units of the arithmetic's precision."""
    return 16 + 2 * weights.dim


def _subtract_second_term(alpha: float, weights: Weights, first_term: Array) -> tuple[Array, Array]:
    """Return S_n from its first term, and a bound on its error."""

    def add_coordinate(state: Array, gamma_j: PyTree) -> Array:
        return weights._square_add(state, gamma_j, peak(2 * alpha))

    state = backend.fold(add_coordinate, weights._square_start(), weights.gamma)
    xp = backend.namespace(first_term, state)
    error = _rounding_units(weights) * epsilon(first_term.dtype) * first_term
    return xp.where(xp.isfinite(first_term), first_term - state.sum(), xp.inf), error


def _evaluate_single(alpha: float, weights: Weights, lattice: Lattice) -> tuple[Array, Array]:
    """Return S_n in working precision, and a bound on its error.

    The kernel is even, so half of the points are enough.
    """
    n = lattice.n
    column = kernel_at(alpha, weights, lattice, jnp.arange(n // 2 + 1, dtype=np.uint32))
    first_term = jnp.sum(column / n * column * fft.multiplicities(n, column.dtype))
    return _subtract_second_term(alpha, weights, first_term)


def _evaluate_single_on_host(
    alpha: float, weights: Weights, lattice: Lattice
) -> tuple[Array, Array]:
    """Do the same as `_evaluate_single` in NumPy, where a table of omega is quicker."""
    n = lattice.n
    table = host_omega(alpha, np.arange(n), n)

    def kernel_on_tile(k: np.ndarray) -> Array:
        return weights._subset_sum(lambda z_j: table[k * z_j % n], lattice.z, k.shape)

    tile_count = 1 + n * weights._orders // (2 * _HOST_TILE)
    tiles = np.array_split(np.arange(n // 2 + 1), tile_count)
    with np.errstate(over="ignore", invalid="ignore"):
        half = np.concatenate([kernel_on_tile(k) for k in tiles])
        column = np.append(half, half[1 : (n + 1) // 2])
        return _subtract_second_term(alpha, weights, np.sum(column / n * column))


def _run_recursion(
    step: Step,
    weights: Weights,
    start: Array,
    factor: Callable[[PyTree], dw.Double],
    xs: PyTree,
    with_gradient: bool,
) -> tuple[dw.Double, Callable[[dw.Double], PyTree]]:
    """Run a recursion of the weights in double words, as ``jax.vjp`` would in working precision.

    For each coordinate j it sets

        state = step(weights, state, gamma[j], factor(xs[j])).

    The reverse pass is written out, so that the cotangents are double words too. A name that ends
    in ``_bar`` is a cotangent, and ``shared`` is the weights without gamma.

    Returns:
        The last state, and the map from its cotangent to that of the weights. That map needs
        every state, and those are kept only `with_gradient`.
    """
    gamma, shared = dw.widen((weights.gamma, weights._replace(gamma=None)))

    def forward(state: dw.Double, inputs: PyTree) -> tuple[dw.Double, dw.Double | None]:
        gamma_j, x = inputs
        return dw.lift(step)(shared, state, gamma_j, factor(x)), state if with_gradient else None

    last, states = loops.scan(forward, dw.widen(start), (gamma, xs))

    def pull_back_step(
        shared: Weights, state: Array, gamma_j: Array, factor_j: Array, cotangents: PyTree
    ) -> PyTree:
        def step_at_factor(shared: Weights, state: Array, gamma_j: Array) -> Array:
            return step(shared, state, gamma_j, factor_j)

        state_bar, shared_bar = cotangents
        _, pull_back = jax.vjp(step_at_factor, shared, state, gamma_j)
        shared_increment, state_bar, gamma_j_bar = pull_back(state_bar)
        shared_bar = jax.tree.map(jnp.add, shared_bar, shared_increment)
        return (state_bar, shared_bar), gamma_j_bar

    def backward(cotangents: PyTree, inputs: PyTree) -> PyTree:
        state, gamma_j, x = inputs
        return dw.lift(pull_back_step)(shared, state, gamma_j, factor(x), cotangents)

    def pull_back(last_bar: dw.Double) -> PyTree:
        cotangents = (last_bar, jax.tree.map(jnp.zeros_like, shared))
        cotangents, gamma_bar = loops.scan(backward, cotangents, (states, gamma, xs), reverse=True)
        _, shared_bar = cotangents
        return shared_bar._replace(gamma=gamma_bar)

    return last, pull_back


def _first_term_double(
    alpha: float, weights: Weights, lattice: Lattice, with_gradient: bool
) -> tuple[dw.Double, PyTree]:
    """Return mean_k K(t_k, 0)^2 in double words, and its gradient or None."""
    n = lattice.n
    dtype = weights.gamma.dtype
    half = jnp.arange(n // 2 + 1, dtype=np.int32)
    table = loops.map_tiles(lambda k: double_omega(alpha, k, n, dtype), half, _TABLE_TILE)

    def sum_squares(state: Array, multiplicities: Array) -> Array:
        column = state.sum(axis=0)
        return jnp.sum(column * column * multiplicities)

    def sum_tile(tile: tuple[Array, Array]) -> PyTree:
        k, multiplicities = tile

        def look_up_omega(z_j: Array) -> dw.Double:
            indices = modular.distance(modular.multiply(k, z_j, n), n)
            return jax.tree.map(lambda word: word.at[indices].get(mode="promise_in_bounds"), table)

        start = weights._start(k.shape)
        step = type(weights)._add
        state, pull_back = _run_recursion(
            step, weights, start, look_up_omega, lattice.z, with_gradient
        )
        counts = dw.widen(multiplicities)
        if not with_gradient:
            return dw.lift(sum_squares)(state, counts), None
        value, state_bar = dw.lift(jax.value_and_grad(sum_squares))(state, counts)
        return value, pull_back(state_bar)

    size = max(loops.VECTOR_WIDTH, _DOUBLE_TILE // weights._orders)
    sums = lax.map(sum_tile, loops.as_tiles((half, fft.multiplicities(n, dtype)), size))
    one_over_n = dw.constant(Fraction(1, n), dtype)

    def average(tile_sums: dw.Double) -> dw.Double:
        return dw.multiply(one_over_n, dw.total(tile_sums, [0]))

    return jax.tree.map(average, sums, is_leaf=dw.is_double)


def _second_term_double(
    alpha: float, weights: Weights, with_gradient: bool
) -> tuple[dw.Double, PyTree]:
    """Return sum_u gamma_u^2 (2 zeta(4 alpha))^|u| in double words, and its gradient or None."""
    factor = dw.constant(exact_peak(2 * alpha), weights.gamma.dtype)
    start = weights._square_start()
    step = type(weights)._square_add
    state, pull_back = _run_recursion(step, weights, start, lambda _: factor, None, with_gradient)
    gradient = pull_back(dw.widen(jnp.ones_like(start))) if with_gradient else None
    return dw.lift(jnp.sum)(state), gradient


def _evaluate_double(
    alpha: float, weights: Weights, lattice: Lattice, with_gradient: bool = False
) -> _Evaluation:
    """Compute S_n in double words. A value that they cannot resolve is raised by its error."""
    first = _first_term_double(alpha, weights, lattice, with_gradient)
    second = _second_term_double(alpha, weights, with_gradient)
    subtract = dw.lift(lambda a, b: jax.tree.map(jnp.subtract, a, b))
    value, gradient = dw.narrow(subtract(first, second))
    first_term, _ = first
    precision = _DOUBLE_WORD_ROUNDING * epsilon(weights.gamma.dtype) ** 2
    error = _rounding_units(weights) * precision * dw.narrow(first_term)
    value = jnp.where(value > _RESOLVED * error, value, jnp.maximum(value, 0) + error)
    return _Evaluation(value, gradient)


_compiled_single = compiled("alpha")(_evaluate_single)
_compiled_double = compiled("alpha")(_evaluate_double)


def _pad_orders(gradient: Weights | None, weights: Weights) -> Weights | None:
    """Pad the gradient by truncated weights with zeros, to the shapes of the whole `weights`."""
    if gradient is None:
        return None

    def pad(part: Array, whole: Array) -> Array:
        return jnp.pad(part, [(0, a - b) for a, b in zip(whole.shape, part.shape, strict=True)])

    return jax.tree.map(pad, gradient, weights)


@compiled("with_gradient")
def _evaluate(space: Korobov, lattice: Lattice, with_gradient: bool) -> _Evaluation:
    """Compute S_n, and its gradient if that is asked for, in the tiles of the platform."""
    evaluate = functools.partial(_evaluate_and_refine, with_gradient=with_gradient)
    return platform_call(evaluate, space, lattice)


def _evaluate_and_refine(space: Korobov, lattice: Lattice, with_gradient: bool) -> _Evaluation:
    """Compute S_n in working precision, and again in double words if too few digits are left."""
    alpha = space.alpha
    weights = space.weights
    eps = epsilon(weights.gamma.dtype)
    # Each length of state is a program to compile, and those with two order axes are large.
    lengths = 2 if with_gradient and weights._degree > 1 else 3

    def in_single(truncated: Weights) -> tuple[tuple[Array, Array], Weights | None]:
        if not with_gradient:
            return _evaluate_single(alpha, truncated, lattice), None
        differentiate = jax.value_and_grad(_evaluate_single, argnums=1, has_aux=True)
        value_and_error, gradient = differentiate(alpha, truncated, lattice)
        return value_and_error, _pad_orders(gradient, weights)

    def in_double(truncated: Weights) -> _Evaluation:
        value, gradient = _evaluate_double(alpha, truncated, lattice, with_gradient)
        return _Evaluation(value, _pad_orders(gradient, weights))

    def refine() -> _Evaluation:
        # Double words seldom get by with the shortest state.
        return weights._with_needed_orders(in_double, peak(alpha), eps**2, lengths - 1)

    (value, error), gradient = weights._with_needed_orders(in_single, peak(alpha), eps, lengths)
    too_coarse = value * eps**_ACCURACY_EXPONENT < error
    any_too_coarse = loops.batch_maximum(too_coarse.astype(np.int32)) > 0
    return lax.cond(any_too_coarse, refine, lambda: _Evaluation(value, gradient))


@jax.custom_jvp
def _s_n(space: Korobov, lattice: Lattice) -> Array:
    return _evaluate(space, lattice, False).value


@_s_n.defjvp
def _s_n_derivative(primals: tuple[Korobov, Lattice], tangents: PyTree) -> tuple[Array, Array]:
    """Return S_n and its tangent, from a gradient that is as accurate as the value."""
    space, lattice = primals
    space_tangent, _ = tangents
    with numerical_settings():
        value, gradient = _evaluate(space, lattice, True)
        products = jax.tree.map(lambda g, t: jnp.sum(g * t), gradient, space_tangent.weights)
        return value, jax.tree.reduce(jnp.add, products)


@compiled()
def _compiled_s_n(space: Korobov, lattice: Lattice) -> Array:
    """Return S_n, or infinity for traced weights that are not valid."""
    return inf_unless(weights_are_valid(space.weights), _s_n(space, lattice))
