"""Weight families, each given by its recursion for sums over subsets of coordinates.

To sum gamma_u prod_{j in u} w_j over all u, keep a *state* with one partial sum an order on its
first axis. Coordinate j turns it into ``state + w_j * lift(state, gamma[j])``, and the answer is
its sum. Only ratios of the order factors appear, so Gamma_l = l! does not overflow.
"""

import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree, Real

from jaxlat._core import backend
from jaxlat._core.arguments.checks import MAX_DIM, as_non_negative
from jaxlat._core.arguments.hints import Convertible
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics.columns import along_rows
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.modes import Tree, is_concrete, numerical_settings
from jaxlat._core.tracing.pytree import Pytree

# From here on the loop over coordinates takes most of a kernel's time. Chosen by experiment.
_MANY_COORDINATES = 16

# The factors w_j of one coordinate, from its slice of some data.
Factor = Callable[[PyTree], AnyArray]


class Weights(Pytree):
    """What the kernel, S_n, the CBC construction and the bounds need of a family.

    A family supplies `gamma`, of shape (d,) or (d, `_degree`), the length `_orders` of its state,
    and `_lift`. The weight gamma_u is the sum of the state after one lift for each j in u. The
    rest of the library assumes the following, which `contract.require_contract` checks.

    1. `_lift` is linear in the state and linear in gamma[j], and lifts commute. CBC and the
       crosses tabulate it, and reorder the coordinates.
    2. A state of several orders moves up by 1 to `_degree` places in a lift.
    3. `_square_add` is the recursion of gamma_u^2, as the second term of S_n needs. By default it
       squares every leaf, which is right only if gamma_u is a plain product of leaves. Any other
       family must override it, as `SPODWeights` does.
    4. Raising every leaf to a power p < 1 gives weights of at least gamma_u^p, for `c_lambda`.

    `_lift` may only add, multiply and rearrange, so that it also runs in double words. It is given
    NumPy arrays on the host, and JAX arrays elsewhere.
    """

    gamma: Float[Array, " d *sigma"]

    @property
    def dim(self) -> int:
        """The number of coordinates d."""
        return len(self.gamma)

    @property
    def _degree(self) -> int:
        """The most by which one coordinate raises the order."""
        return 1

    @property
    def _orders(self) -> int:
        """The length of the state."""
        raise NotImplementedError

    @property
    def _tile(self) -> int:
        """How many sums to run at once."""
        return max(1, min(loops.TILE // self._orders, loops.CHUNK // 4 // self.dim))

    def _lift(self, state: Array, gamma_j: Array) -> Array:
        raise NotImplementedError

    def _truncated(self, orders: int) -> Self:
        return self

    def _orders_needed(self, largest_factor: float, tolerance: float) -> Array:
        """The length of state past which all is below `tolerance` times the largest sum."""
        return backend.namespace(self).asarray(1)

    def _start(self, shape: tuple[int, ...] = ()) -> Array:
        xp = backend.namespace(self)
        first = (xp.arange(self._orders) == 0).astype(self.gamma.dtype)
        return xp.broadcast_to(first.reshape(-1, *(1,) * len(shape)), (self._orders, *shape))

    def _add(self, state: Array, gamma_j: Array, factor: Array | float) -> Array:
        return state + factor * self._lift(state, gamma_j)

    def _square_start(self) -> Array:
        return self._start()

    def _square_add(self, state: Array, gamma_j: Array, factor: Array | float) -> Array:
        """As `_add`, for the weights gamma_u^2."""
        return jax.tree.map(lambda x: x * x, self)._add(state, gamma_j * gamma_j, factor)

    def _by_order(self, factor: Factor, xs: PyTree, shape: tuple[int, ...]) -> Array:
        """The last state, where coordinate j has the factors ``factor(xs[j])`` of `shape`."""
        if xs is None or backend.on_host(self, xs):
            return self._fold(factor, xs, shape, unroll=1)
        # Inside the loop, XLA would compute each factor again for every order and derivative.
        factors = jax.vmap(factor)(xs)
        if self._orders > 1 and self.dim >= _MANY_COORDINATES:
            return _alternating_fold(self, factors)
        return _plain_fold(self, factors)

    def _fold(self, factor: Factor, xs: PyTree, shape: tuple[int, ...], unroll: int) -> Array:
        def step(state: Array, inputs: tuple[Array, PyTree]) -> Array:
            return self._add(state, inputs[0], factor(inputs[1]))

        return backend.fold(step, self._start(shape), (self.gamma, xs), unroll=unroll)

    def _subset_sum(self, factor: Factor, xs: PyTree, shape: tuple[int, ...]) -> Array:
        return self._by_order(factor, xs, shape).sum(axis=0)

    def _streamed_sum(self, factor: Factor, xs: PyTree, shape: tuple[int, ...]) -> Array:
        """`_subset_sum`, quicker for values and slower for derivatives where there is one order."""
        if self._orders > 1:
            return self._subset_sum(factor, xs, shape)
        return self._fold(factor, xs, shape, unroll=5)[0]

    def _of_support(self, factors: Array) -> Array:
        """gamma_u prod_{j in u} factors[j], where u is where `factors` (d, m) is not zero."""

        def step(state: Array, inputs: tuple[Array, Array]) -> Array:
            gamma_j, factor = inputs
            return jnp.where(factor != 0, factor * self._lift(state, gamma_j), state)

        return loops.fold(step, self._start(factors.shape[1:]), (self.gamma, factors)).sum(axis=0)

    @property
    def _is_short(self) -> bool:
        return self._orders <= max(7, min(self.dim * self._degree, 13))

    def _bands(self) -> np.ndarray:
        """On the host: entry (nu, s, l) is what a unit gamma[j, nu] lifts from order l to l + s."""
        period, orders = self._degree + 1, np.arange(self._orders)
        combs = (orders[:, None] % period == np.arange(period)).astype(np.float64)
        units = np.eye(self._degree).reshape(-1, *self.gamma.shape[1:])
        lifted = np.pad([self._lift(combs, unit) for unit in units], [(0, 0), (0, period), (0, 0)])
        return lifted[:, orders + np.arange(period)[:, None], orders % period]

    def _with_needed_orders(
        self,
        function: Callable[[Self], Tree],
        largest_factor: float,
        tolerance: float,
        choices: int = 3,
    ) -> Tree:
        """``function(self)`` without the orders that a bound puts below `tolerance`.

        The weights may be traced, so the choice is among a few lengths compiled beforehand.
        Weights that are already cut to a few orders skip that, and compile faster.
        """
        if self._is_short or choices == 1:
            return function(self)
        lengths = [
            min(-(-self._orders // 3), 12 * self._degree),
            min(2 * self._orders // 3 + 1, 26 * self._degree),
            self._orders,
        ][-choices:]
        needed = lax.stop_gradient(self)._orders_needed(largest_factor, tolerance)
        choice = loops.batch_maximum(jnp.sum(needed > jnp.array(lengths[:-1]), dtype=np.int32))

        def branch(length: int) -> Tree:
            return function(self._truncated(length))

        return lax.switch(choice, [functools.partial(branch, length) for length in lengths])


def _plain_fold(weights: Weights, factors: Array) -> Array:
    return weights._fold(lambda computed: computed, factors, factors.shape[1:], unroll=1)


@jax.custom_jvp
def _alternating_fold(weights: Weights, factors: Array) -> Array:
    """`_plain_fold` between two buffers, which spares XLA a copy of the state at every step."""

    def step(states: tuple[Array, Array], pair: tuple[Array, Array]) -> tuple[Array, Array]:
        for gamma_j, factor in zip(*pair, strict=True):
            raised = weights._add(states[0], gamma_j, factor)[1:]
            states = lax.dynamic_update_slice_in_dim(states[1], raised, 1, 0), states[0]
        return states

    def in_pairs(rows: Array) -> Array:
        padding = [(0, len(rows) % 2)] + [(0, 0)] * (rows.ndim - 1)
        return jnp.pad(rows, padding).reshape(-1, 2, *rows.shape[1:])

    start = weights._start(factors.shape[1:])
    return loops.fold(step, (start, start), (in_pairs(weights.gamma), in_pairs(factors)))[0]


@_alternating_fold.defjvp
def _fold_derivative(
    primals: tuple[Weights, Array], tangents: tuple[Weights, Array]
) -> tuple[Array, Array]:
    with numerical_settings():
        return jax.jvp(_plain_fold, primals, tangents)


def _arrays(weights: Weights) -> dict[str, Array]:
    """A subclass may add leaves of its own, which can have any sign."""
    return {
        name: vars(weights)[name] for name in ("gamma", "order_ratios") if name in vars(weights)
    }


def require_valid_weights(weights: Weights) -> None:
    """Raise for a concrete weight that is negative or not finite. Traced ones pass.

    The constructors check too, but an optimiser or ``jax.tree.map`` goes round them.
    """
    for name, array in _arrays(weights).items():
        if is_concrete(array):
            host = np.asarray(jax.device_get(array))
            wrong = ~(np.isfinite(host) & (host >= 0))
            if wrong.any():
                raise ValueError(
                    f"the weights must be finite and not negative, but "
                    f"{name}{np.argwhere(wrong)[0].tolist()} is {host[wrong][0]:.3g}. If an "
                    "optimiser changed them, let it work on their logarithms, as tune_weights does"
                )


def weights_are_valid(weights: Weights) -> Array:
    """The check of `require_valid_weights` as a boolean scalar, for traced weights."""
    flags = [(jnp.isfinite(array) & (array >= 0)).all() for array in _arrays(weights).values()]
    return functools.reduce(jnp.logical_and, flags)


def _checked_gamma(gamma: object, ndim: int, shape: str) -> Array:
    array = as_non_negative(gamma, "the weights gamma")
    if array.ndim != ndim or array.size == 0:
        raise ValueError(f"gamma must have shape {shape} with d >= 1, but has shape {array.shape}")
    if len(array) > MAX_DIM:
        raise ValueError(f"gamma has {len(array):,} coordinates; the limit is {MAX_DIM:,}")
    return array


class ProductWeights(Weights):
    """Weights gamma_u = prod_{j in u} gamma[j] (Section 5 of the paper).

    Args:
        gamma: Numbers that are not negative, of shape (d,). Ones give the unweighted space.

    >>> jl.ProductWeights([1.0, 0.5, 0.25]).dim
    3
    """

    def __init__(self, gamma: Real[ArrayLike, " d"] | Convertible) -> None:
        self.gamma = _checked_gamma(gamma, 1, "(d,)")

    @property
    def _orders(self) -> int:
        return 1

    def _lift(self, state: Array, gamma_j: Array) -> Array:
        return gamma_j * state


class _OrderWeights(Weights):
    """Families with a factor Gamma_l that depends on the order l."""

    order_ratios: Float[Array, " orders"]

    def _set(self, gamma: Array, order_ratios: object) -> None:
        ratios = as_non_negative(order_ratios, "the weights' order_ratios")
        if ratios.ndim != 1 or ratios.size == 0:
            raise ValueError(
                "order_ratios must be a vector Gamma_1/Gamma_0, Gamma_2/Gamma_1, ... with at "
                f"least one entry, but has shape {ratios.shape}"
            )
        dtype = np.promote_types(gamma.dtype, ratios.dtype)
        self.gamma, self.order_ratios = gamma.astype(dtype), ratios.astype(dtype)

    @property
    def _orders(self) -> int:
        return min(len(self.order_ratios), self.dim * self._degree) + 1

    def _raise_order(self, state: AnyArray) -> AnyArray:
        raised = along_rows(self.order_ratios[: len(state) - 1], state) * state[:-1]
        if isinstance(raised, np.ndarray):
            return np.concatenate([np.zeros_like(state[:1]), raised])
        padding = [(1, 0, 0)] + [(0, 0, 0)] * (state.ndim - 1)
        return lax.pad(raised, np.zeros((), raised.dtype), padding)

    def _truncated(self, orders: int) -> Self:
        return self._replace(order_ratios=self.order_ratios[: orders - 1])

    def _orders_needed(self, largest_factor: float, tolerance: float) -> Array:
        xp = backend.namespace(self)
        # Derivatives reach past a zero ratio, and one coordinate further than values do.
        opened = self._replace(order_ratios=xp.where(self.order_ratios > 0, self.order_ratios, 1))
        bounds = opened._by_order(lambda _: largest_factor, None, ())
        first_zero = xp.argmin(xp.append(self.order_ratios > 0, False))
        reached = xp.arange(self._orders) <= first_zero
        total = xp.sum(xp.where(reached, bounds, 0))
        matters = ~(bounds <= tolerance * total / 4) | ~xp.isfinite(total)
        return xp.max(xp.where(matters, xp.arange(self._orders), 0)) + 1 + self._degree


class PODWeights(_OrderWeights):
    """Product and order-dependent weights gamma_u = Gamma_|u| prod_{j in u} gamma[j] (Section 5).

    Args:
        gamma: Numbers that are not negative, of shape (d,). Ones give order-dependent weights.
        order_ratios: Entry l - 1 is Gamma_l / Gamma_(l-1), so ``1, 2, 3, ...`` gives Gamma_l = l!.
            Gamma is zero past the end.

    >>> pairs_only = jl.PODWeights(jnp.ones(10), order_ratios=[0.5, 0.25])
    >>> h = jnp.array([[1, 1, 0] + [0] * 7, [1, 1, 1] + [0] * 7])
    >>> jl.Korobov(1, pairs_only).r(h).tolist()
    [8.0, inf]
    """

    def __init__(
        self,
        gamma: Real[ArrayLike, " d"] | Convertible,
        order_ratios: Real[ArrayLike, " orders"] | Convertible,
    ) -> None:
        self._set(_checked_gamma(gamma, 1, "(d,)"), order_ratios)

    def _lift(self, state: Array, gamma_j: Array) -> Array:
        return gamma_j * self._raise_order(state)


class SPODWeights(_OrderWeights):
    """Smoothness-driven product and order-dependent weights (Section 5 of the paper).

    gamma_u is the sum over nu in {1, ..., sigma}^u of Gamma_|nu| prod_{j in u} gamma[j, nu_j - 1].

    Args:
        gamma: Numbers that are not negative, of shape (d, sigma).
        order_ratios: As for `PODWeights`. Up to d sigma of its entries are used.

    >>> weights = jl.SPODWeights([[0.5, 0.25]], order_ratios=[1, 2])
    >>> float(jl.Korobov(1, weights).r(jnp.array([1])))  # 1 / (1! * 0.5 + 2! * 0.25)
    1.0
    """

    def __init__(
        self,
        gamma: Real[ArrayLike, "d sigma"] | Convertible,
        order_ratios: Real[ArrayLike, " orders"] | Convertible,
    ) -> None:
        self._set(_checked_gamma(gamma, 2, "(d, sigma)"), order_ratios)

    @property
    def _degree(self) -> int:
        return self.gamma.shape[1]

    def _lift(self, state: Array, gamma_j: Array) -> Array:
        result = self._raise_order(gamma_j[-1] * state)
        for nu in reversed(range(len(gamma_j) - 1)):
            result = self._raise_order(gamma_j[nu] * state + result)
        return result

    def _square_start(self) -> Array:
        return backend.namespace(self).outer(self._start(), self._start())

    def _square_add(self, state: Array, gamma_j: Array, factor: Array | float) -> Array:
        # The square of a sum over nu is a double sum, so the state has two order axes.
        return state + factor * self._lift(self._lift(state, gamma_j).T, gamma_j)
