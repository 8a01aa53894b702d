"""S_n(z) = mean_k K(t_k, 0)^2 - sum_u gamma_u^2 (2 zeta(4 alpha))^|u|.

The two terms agree to as many digits as S_n is small, and so do their gradients. Where working
precision leaves too few, both are computed again in double-word arithmetic.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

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


def s_n(space: Korobov, lattice: Lattice) -> Float[Array, ""]:
    """S_n(z), the sum of 1 / (r(h) r(h')) over all pairs h != h' that alias on the lattice.

    Its fourth root is the order of the worst-case error (Theorem 2.1 of the paper). Its relative
    error is under 1e-6 down to about 1e-24 in float64. Where even double-word arithmetic cannot
    resolve it, the result is an upper estimate, for which the bounds still hold (Remark 4.8).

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
    require_space(space)
    require_lattice(lattice)
    require_same_dim(space=space, lattice=lattice)


def host_s_n(space: Korobov, lattice: Lattice, caller: str, accuracy: float = 1e-6) -> float:
    """S_n in float64, to a relative `accuracy`. Only the arithmetic that is needed is compiled."""
    require_pair(space, lattice)
    space, lattice = to_host((space, lattice._replace(shift=None)), caller)

    def needed(tolerance: float) -> Weights:
        return space.weights._truncated(host_orders(space.alpha, space.weights, tolerance))

    with host_precision():
        weights = needed(epsilon(np.float64))
        if lattice.n // 2 * space.dim * weights._orders <= loops.HOST_WORK:
            value, error = _host_single(space.alpha, weights, lattice)
        else:
            value, error = _compiled_single(space.alpha, weights, lattice)
        if value * accuracy < error:
            value = _compiled_double(space.alpha, needed(epsilon(np.float64) ** 2), lattice)[0]
    if not np.isfinite(value):
        raise_overflow("S_n", value.dtype)
    return float(value)


def _rounding(weights: Weights) -> float:
    """The relative error of each of the two terms, in units of the arithmetic's precision."""
    return 16 + 2 * weights.dim


def _difference(alpha: float, weights: Weights, mean_square: Any) -> tuple[Array, Array]:
    """S_n from its first term, and a bound on its error."""
    state = backend.fold(
        lambda state, gamma_j: weights._square_add(state, gamma_j, peak(2 * alpha)),
        weights._square_start(),
        weights.gamma,
    )
    xp = backend.namespace(mean_square, state)
    error = _rounding(weights) * epsilon(mean_square.dtype) * mean_square
    return xp.where(xp.isfinite(mean_square), mean_square - state.sum(), xp.inf), error


def _single(alpha: float, weights: Weights, lattice: Lattice) -> tuple[Array, Array]:
    """S_n in working precision, and a bound on its error."""
    n = lattice.n
    column = kernel_at(alpha, weights, lattice, jnp.arange(n // 2 + 1, dtype=np.uint32))
    mean_square = jnp.sum(column / n * column * fft.multiplicities(n, column.dtype))
    return _difference(alpha, weights, mean_square)


def _host_single(alpha: float, weights: Weights, lattice: Lattice) -> tuple[Array, Array]:
    n = lattice.n
    table = host_omega(alpha, np.arange(n), n)

    def tile(k: np.ndarray) -> Array:
        return weights._subset_sum(lambda z_j: table[k * z_j % n], lattice.z, k.shape)

    tiles = np.array_split(np.arange(n // 2 + 1), 1 + n * weights._orders // (4 * loops.TILE))
    with np.errstate(over="ignore", invalid="ignore"):
        half = np.concatenate([tile(k) for k in tiles])
        column = np.append(half, half[1 : (n + 1) // 2])
        return _difference(alpha, weights, np.sum(column / n * column))


def _padded_like(gradient: Weights, weights: Weights) -> Weights:
    """With zeros for the orders that were dropped."""

    def pad(part: Array, whole: Array) -> Array:
        return jnp.pad(part, [(0, a - b) for a, b in zip(whole.shape, part.shape, strict=True)])

    return jax.tree.map(pad, gradient, weights)


Step = Callable[..., Array]  # of weights, state, gamma_j and factor


def _sweep(
    step: Step, weights: Weights, start: Array, factor: Callable[[PyTree], dw.Double], xs: PyTree
) -> tuple[dw.Double, Callable[[dw.Double], PyTree]]:
    """A weight recursion in double words: its last state, and the pullback to the weights."""
    gamma, shared = dw.widen((weights.gamma, weights._replace(gamma=None)))

    def forward(state: dw.Double, inputs: PyTree) -> tuple[dw.Double, dw.Double]:
        return dw.lifted(step)(shared, state, inputs[0], factor(inputs[1])), state

    last, states = loops.scan(forward, dw.widen(start), (gamma, xs))

    def step_pullback(shared: Weights, state: Array, row: Array, w: Array, *bars: PyTree) -> PyTree:
        state_bar, shared_bar = bars
        more, state_bar, row_bar = jax.vjp(lambda *a: step(*a, w), shared, state, row)[1](state_bar)
        return (state_bar, jax.tree.map(jnp.add, shared_bar, more)), row_bar

    def backward(bars: PyTree, inputs: PyTree) -> PyTree:
        state, gamma_j, x = inputs
        return dw.lifted(step_pullback)(shared, state, gamma_j, factor(x), *bars)

    def pullback(last_bar: dw.Double) -> PyTree:
        bars = last_bar, jax.tree.map(jnp.zeros_like, shared)
        (_, shared_bar), gamma_bar = loops.scan(backward, bars, (states, gamma, xs), reverse=True)
        return shared_bar._replace(gamma=gamma_bar)

    return last, pullback


def _double(
    alpha: float, weights: Weights, lattice: Lattice, gradient: bool = False
) -> tuple[Array, Weights | None]:
    """S_n from double-word arithmetic, and its gradient if that is asked for."""
    n, dtype = lattice.n, weights.gamma.dtype
    k = jnp.arange(n // 2 + 1, dtype=np.int32)
    table = loops.map_tiles(lambda part: double_omega(alpha, part, n, dtype), k, loops.TILE // 4)

    def weighted_square(state: Array, count: Array) -> Array:
        column = state.sum(axis=0)
        return jnp.sum(column * column * count)

    def tile(rows: tuple[Array, Array]) -> PyTree:
        def factor(z_j: Array) -> dw.Double:
            places = modular.distance(modular.multiply(rows[0], z_j, n), n)
            return jax.tree.map(lambda x: x.at[places].get(mode="promise_in_bounds"), table)

        start = weights._start(rows[0].shape)
        state, pullback = _sweep(type(weights)._add, weights, start, factor, lattice.z)
        if not gradient:
            return dw.lifted(weighted_square)(state, dw.widen(rows[1])), None
        value, slope = dw.lifted(jax.value_and_grad(weighted_square))(state, dw.widen(rows[1]))
        return value, pullback(slope)

    size = max(16, loops.TILE // (8 * weights._orders))
    parts = lax.map(tile, loops.as_tiles((k, fft.multiplicities(n, dtype)), size))
    share = dw.constant(Fraction(1, n), dtype)
    first = jax.tree.map(
        lambda x: dw.multiply(share, dw.total(x, [0])), parts, is_leaf=dw.is_double
    )

    constant, start = dw.constant(exact_peak(2 * alpha), dtype), weights._square_start()
    state, pullback = _sweep(type(weights)._square_add, weights, start, lambda _: constant, None)
    slope = pullback(dw.widen(jnp.ones_like(start))) if gradient else None
    subtract = dw.lifted(lambda a, b: jax.tree.map(jnp.subtract, a, b))
    value, slope = dw.narrow(subtract(first, (dw.lifted(jnp.sum)(state), slope)))
    error = 4 * _rounding(weights) * epsilon(dtype) ** 2 * dw.narrow(first[0])
    return jnp.where(value > 1000 * error, value, jnp.maximum(value, 0) + error), slope


_compiled_single = compiled("alpha")(_single)
_compiled_double = compiled("alpha")(_double)


@compiled("gradient")
def _refined(space: Korobov, lattice: Lattice, gradient: bool) -> tuple[Array, Weights | None]:
    """S_n, and its gradient from the same pass, in the arithmetic that they need."""

    def single(kept: Weights) -> tuple[tuple[Array, Array], Weights | None]:
        if not gradient:
            return _single(space.alpha, kept, lattice), None
        figures, slope = jax.value_and_grad(_single, 1, has_aux=True)(space.alpha, kept, lattice)
        return figures, _padded_like(slope, space.weights)

    def double(kept: Weights) -> tuple[Array, Weights | None]:
        value, slope = _double(space.alpha, kept, lattice, gradient)
        return value, None if slope is None else _padded_like(slope, space.weights)

    # Each length of state is a program to compile, and those with two order axes are large.
    choices = 2 if gradient and space.weights._degree > 1 else 3
    eps = epsilon(space.weights.gamma.dtype)

    def run(function: Callable[[Weights], PyTree], tolerance: float, choices: int) -> PyTree:
        return space.weights._with_needed_orders(function, peak(space.alpha), tolerance, choices)

    (value, error), slope = run(single, eps, choices)
    refine = loops.batch_maximum((value * eps**0.4 < error).astype(np.int32)) > 0
    # Double words seldom get by with the shortest state.
    return lax.cond(refine, lambda: run(double, eps**2, choices - 1), lambda: (value, slope))


@jax.custom_jvp
def _s_n(space: Korobov, lattice: Lattice) -> Array:
    return _refined(space, lattice, False)[0]


@_s_n.defjvp
def _s_n_derivative(primals: tuple[Korobov, Lattice], tangents: PyTree) -> tuple[Array, Array]:
    with numerical_settings():
        value, gradient = _refined(*primals, True)
        products = jax.tree.map(lambda g, t: jnp.sum(g * t), gradient, tangents[0].weights)
        return value, jax.tree.reduce(jnp.add, products)


@compiled()
def _compiled_s_n(space: Korobov, lattice: Lattice) -> Array:
    return inf_unless(weights_are_valid(space.weights), _s_n(space, lattice))
