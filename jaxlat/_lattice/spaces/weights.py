"""Weight families, each given by its recursion for sums over subsets of coordinates.

The kernel and S_n are sums of the form

    sum_u gamma_u prod_{j in u} w_j

over all subsets u of the coordinates, for some *factors* w_j. To compute one, keep a *state* whose
first axis holds a partial sum for each order. It starts as (1, 0, 0, ...), coordinate j makes it

    state + w_j lift(state, gamma[j]),

and the answer is the sum of the last state. Only ratios of the order factors appear, so
Gamma_l = l! does not overflow.
"""

import functools
from collections.abc import Callable
from typing import Self, cast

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
from jaxlat._core.tracing import loops, platform
from jaxlat._core.tracing.modes import Tree, is_concrete, is_readable, numerical_settings
from jaxlat._core.tracing.pytree import Pytree
from jaxlat._core.tracing.sizes import ceil_divide

# From here on the loop over coordinates takes most of a kernel's time. Chosen by experiment.
_MANY_COORDINATES = 16
# The most factors, over all coordinates, that a tile of sums stores.
_FACTORS_PER_TILE = loops.CHUNK // 4
# Coordinates in one step of the loop of `_streamed_sum`, which XLA fuses into one pass.
_STREAMED_UNROLL = 5
# Trimming does not repay its compilation for a state up to the first length, nor up to the second
# if the state is already cut below the length that its dimension allows.
_SHORT_STATE = 7
_SHORT_CUT_STATE = 13
# Traced weights choose among a third, two thirds and all of their orders. The first two lengths
# are also capped, at this many coordinates' worth of orders.
_SHORT_BRANCH_CAP = 12
_MIDDLE_BRANCH_CAP = 26
# An order is dropped if it is below the tolerance by this factor, as the dropped ones add up.
_TRUNCATION_MARGIN = 4
# A repr lists so many weights in full, and of more only those at both ends.
_SHOWN_WEIGHTS = 24
_SHOWN_AT_ENDS = 6

# The factors w_j of one coordinate, from its slice of some data.
Factor = Callable[[PyTree], AnyArray | float]


class Weights(Pytree):
    """What the kernel, S_n, the CBC construction and the bounds need of a family.

    A family supplies `gamma`, of shape (d,) or (d, `_degree`), the length `_orders` of its state,
    and `_lift`. The weight gamma_u is the sum of the state after one lift for each j in u. The
    rest of the library assumes the following, which `contract.require_contract` checks.

    1. `_lift` is linear in the state and linear in gamma[j], and lifts commute. CBC and the
       crosses tabulate it, and reorder the coordinates.
    2. A state of several orders moves up by 1 to `_degree` orders in a lift.
    3. `_square_add` is the recursion of gamma_u^2, as the second term of S_n needs. By default it
       squares every leaf, which is right only if gamma_u is a plain product of leaves. Any other
       family must override it, as `SPODWeights` does.
    4. Raising every leaf to a power p < 1 gives weights of at least gamma_u^p, for `c_lambda`.

    `_lift` may only add, multiply and rearrange, so that it also runs in double words. It is given
    NumPy arrays on the host, and JAX arrays elsewhere.

    The underscores keep this protocol out of a user's way. Any module of the package may use it.
    """

    gamma: Float[Array, " d *sigma"]

    @property
    def dim(self) -> int:
        """The number of coordinates d."""
        return len(self.gamma)

    def __repr__(self) -> str:
        leaves = vars(self)
        if not (is_readable(self) and all(hasattr(leaf, "dtype") for leaf in leaves.values())):
            return super().__repr__()  # JAX has put tracers or placeholders in the leaves
        fields = ", ".join(f"{name}={_list_entries(leaf)}" for name, leaf in leaves.items())
        return f"{type(self).__name__}({fields})"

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
        return max(1, min(loops.TILE // self._orders, _FACTORS_PER_TILE // self.dim))

    def _lift(self, state: Array, gamma_j: Array) -> Array:
        """Add a coordinate with the weights `gamma_j` to every subset that the state sums over."""
        raise NotImplementedError

    def _truncated(self, orders: int) -> Self:
        """Return the weights without the subsets past a state of this length."""
        return self

    def _orders_needed(self, largest_factor: float, tolerance: float) -> Array:
        """Find the length of state past which all is below `tolerance` times the largest sum."""
        return backend.namespace(self).asarray(1)

    def _start(self, shape: tuple[int, ...] = ()) -> Array:
        """Return the state of the empty set alone, for sums of this shape."""
        xp = backend.namespace(self)
        first = (xp.arange(self._orders) == 0).astype(self.gamma.dtype)
        column = first.reshape((-1,) + (1,) * len(shape))
        return xp.broadcast_to(column, (self._orders, *shape))

    def _add(self, state: Array, gamma_j: Array, factor: AnyArray | float) -> Array:
        """Advance the state by one coordinate, whose factor w_j is `factor`."""
        return state + factor * self._lift(state, gamma_j)

    def _square_start(self) -> Array:
        """Do as `_start` does, for the weights gamma_u^2."""
        return self._start()

    def _square_add(self, state: Array, gamma_j: Array, factor: AnyArray | float) -> Array:
        """Do as `_add` does, for the weights gamma_u^2."""
        squared = jax.tree.map(lambda leaf: leaf * leaf, self)
        return squared._add(state, gamma_j * gamma_j, factor)

    def _by_order(self, factor: Factor, xs: PyTree, shape: tuple[int, ...]) -> Array:
        """Compute the last state. Coordinate j has the factors ``factor(xs[j])``, of `shape`."""
        # NumPy has no vmap, and computes each factor once in any case.
        if xs is None or backend.on_host(self, xs):
            return self._fold(factor, xs, shape, unroll=1)
        if platform.growth() is not None:  # stored factors would take the room of more sums
            return self._fold(factor, xs, shape, unroll=_STREAMED_UNROLL)
        # Inside the loop, XLA would compute each factor again for every order and derivative.
        factors = cast(Array, jax.vmap(factor)(xs))
        if self._orders > 1 and self.dim >= _MANY_COORDINATES:
            return _alternating_fold(self, factors)
        return _plain_fold(self, factors)

    def _fold(self, factor: Factor, xs: PyTree, shape: tuple[int, ...], unroll: int) -> Array:
        """Compute the last state by a loop that computes each factor as it goes."""

        def step(state: Array, coordinate: PyTree) -> Array:
            gamma_j, x_j = coordinate
            return self._add(state, gamma_j, factor(x_j))

        coordinates: PyTree = (self.gamma, xs)
        return backend.fold(step, self._start(shape), coordinates, unroll=unroll)

    def _subset_sum(self, factor: Factor, xs: PyTree, shape: tuple[int, ...]) -> Array:
        """Compute sum_u gamma_u prod_{j in u} w_j, for the factors ``w_j = factor(xs[j])``."""
        return self._by_order(factor, xs, shape).sum(axis=0)

    def _streamed_sum(self, factor: Factor, xs: PyTree, shape: tuple[int, ...]) -> Array:
        """Compute `_subset_sum`, without storing the factors if the state has one order.

        That is quicker for values and slower for derivatives.
        """
        if self._orders > 1:
            return self._subset_sum(factor, xs, shape)
        return self._fold(factor, xs, shape, unroll=_STREAMED_UNROLL)[0]

    def _of_support(self, factors: Array) -> Array:
        """Compute gamma_u prod_{j in u} factors[j], where u is the support of `factors` (d, m)."""

        def step(state: Array, inputs: tuple[Array, Array]) -> Array:
            gamma_j, factor = inputs
            return jnp.where(factor != 0, factor * self._lift(state, gamma_j), state)

        last = loops.fold(step, self._start(factors.shape[1:]), (self.gamma, factors))
        return last.sum(axis=0)

    @property
    def _is_short(self) -> bool:
        """Whether the state is too short to be worth trimming."""
        is_cut = self._orders <= self.dim * self._degree
        return self._orders <= (_SHORT_CUT_STATE if is_cut else _SHORT_STATE)

    def _bands(self) -> np.ndarray:
        """Tabulate `_lift` on the host, as the bands of its matrices.

        Entry (nu, s, l) is what a unit gamma[j, nu] lifts from order l to l + s. A lift moves an
        order by less than `period`, so orders that far apart never meet, and can be probed at once.
        """
        period = self._degree + 1
        orders = np.arange(self._orders)
        combs = (orders[:, None] % period == np.arange(period)).astype(np.float64)
        units = np.eye(self._degree).reshape(-1, *self.gamma.shape[1:])
        lifted_combs = [self._lift(combs, unit) for unit in units]
        # The padding stands for the orders past the end of the state.
        padded = np.pad(lifted_combs, [(0, 0), (0, period), (0, 0)])
        shifts = np.arange(period)[:, None]
        return padded[:, orders + shifts, orders % period]

    def _with_needed_orders(
        self,
        function: Callable[[Self], Tree],
        largest_factor: float,
        tolerance: float,
        choices: int = 3,
    ) -> Tree:
        """Compute ``function(self)`` without the orders that a bound puts below `tolerance`.

        The weights may be traced, so the choice is among `choices` lengths compiled beforehand.
        Weights that are already cut to a few orders skip that, and compile faster.
        """
        if self._is_short or choices == 1:
            return function(self)
        short = min(ceil_divide(self._orders, 3), _SHORT_BRANCH_CAP * self._degree)
        middle = min(2 * self._orders // 3 + 1, _MIDDLE_BRANCH_CAP * self._degree)
        lengths = [short, middle, self._orders][-choices:]
        needed = lax.stop_gradient(self)._orders_needed(largest_factor, tolerance)
        too_short = needed > jnp.array(lengths[:-1])
        choice = loops.batch_maximum(jnp.sum(too_short, dtype=np.int32))

        def branch(length: int) -> Tree:
            return function(self._truncated(length))

        return lax.switch(choice, [functools.partial(branch, length) for length in lengths])


def _list_entries(array: AnyArray) -> str:
    """Write an array of weights on one line, to three digits."""
    text = np.array2string(
        np.asarray(jax.device_get(array)),
        separator=", ",
        formatter={"float_kind": "{:.3g}".format},
        threshold=_SHOWN_WEIGHTS,
        edgeitems=_SHOWN_AT_ENDS,
    )
    return " ".join(text.split())


def _plain_fold(weights: Weights, factors: Array) -> Array:
    """Compute the last state from stored factors, of shape (d, ...)."""
    return weights._fold(lambda computed: computed, factors, factors.shape[1:], unroll=1)


@jax.custom_jvp
def _alternating_fold(weights: Weights, factors: Array) -> Array:
    """Compute `_plain_fold` between two buffers, which spares XLA a copy of the state a step.

    Each step takes two coordinates, so that the buffers end it where they began.
    """

    def step(buffers: tuple[Array, Array], pair: tuple[Array, Array]) -> tuple[Array, Array]:
        current, spare = buffers
        gammas, pair_factors = pair
        for gamma_j, factor in zip(gammas, pair_factors, strict=True):
            # The order zero never changes, so both buffers hold it already.
            higher_orders = weights._add(current, gamma_j, factor)[1:]
            updated = lax.dynamic_update_slice_in_dim(spare, higher_orders, 1, 0)
            spare = current
            current = updated
        return current, spare

    def in_pairs(rows: Array) -> Array:
        # A coordinate of zeros, which pads an odd dimension, leaves the state as it is.
        padding = [(0, len(rows) % 2)] + [(0, 0)] * (rows.ndim - 1)
        return jnp.pad(rows, padding).reshape(-1, 2, *rows.shape[1:])

    start = weights._start(factors.shape[1:])
    last, _ = loops.fold(step, (start, start), (in_pairs(weights.gamma), in_pairs(factors)))
    return last


@_alternating_fold.defjvp
def _fold_derivative(
    primals: tuple[Weights, Array], tangents: tuple[Weights, Array]
) -> tuple[Array, Array]:
    with numerical_settings():
        return jax.jvp(_plain_fold, primals, tangents)


def _non_negative_leaves(weights: Weights) -> dict[str, Array]:
    """Return the leaves that may not be negative. Those that a subclass adds can have any sign."""
    return {
        name: vars(weights)[name] for name in ("gamma", "order_ratios") if name in vars(weights)
    }


def require_valid_weights(weights: Weights) -> None:
    """Raise for a concrete weight that is negative or not finite. Traced ones pass.

    The constructors check too, but an optimiser or ``jax.tree.map`` goes round them.
    """
    for name, array in _non_negative_leaves(weights).items():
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
    """Make the check of `require_valid_weights` as a boolean scalar, for traced weights."""
    flags = [
        (jnp.isfinite(array) & (array >= 0)).all()
        for array in _non_negative_leaves(weights).values()
    ]
    return functools.reduce(jnp.logical_and, flags)


def _as_gamma(gamma: object, ndim: int, shape: str) -> Array:
    """Convert and check a constructor's `gamma`. The message describes `ndim` by `shape`."""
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
        self.gamma = _as_gamma(gamma, 1, "(d,)")

    @property
    def _orders(self) -> int:
        return 1

    def _lift(self, state: Array, gamma_j: Array) -> Array:
        return gamma_j * state


class _OrderWeights(Weights):
    """Families with a factor Gamma_l that depends on the order l."""

    order_ratios: Float[Array, " orders"]

    def _set(self, gamma: Array, order_ratios: object) -> None:
        """Check the ratios, and store both arrays in a common dtype."""
        ratios = as_non_negative(order_ratios, "the weights' order_ratios")
        if ratios.ndim != 1 or ratios.size == 0:
            raise ValueError(
                "order_ratios must be a vector Gamma_1/Gamma_0, Gamma_2/Gamma_1, ... with at "
                f"least one entry, but has shape {ratios.shape}"
            )
        dtype = np.promote_types(gamma.dtype, ratios.dtype)
        self.gamma = gamma.astype(dtype)
        self.order_ratios = ratios.astype(dtype)

    @property
    def _orders(self) -> int:
        return min(len(self.order_ratios), self.dim * self._degree) + 1

    def _raise_order(self, state: Array) -> Array:
        """Move each order l - 1 up to l, times Gamma_l / Gamma_(l-1). The highest drops out."""
        raised = along_rows(self.order_ratios[: len(state) - 1], state) * state[:-1]
        # This is the innermost step of every sum, so each back end shifts in its own quickest way.
        if isinstance(raised, np.ndarray):
            return np.concatenate([np.zeros_like(state[:1]), raised])
        padding = [(1, 0, 0)] + [(0, 0, 0)] * (state.ndim - 1)
        return lax.pad(raised, np.zeros((), raised.dtype), padding)

    def _truncated(self, orders: int) -> Self:
        return self._replace(order_ratios=self.order_ratios[: orders - 1])

    def _orders_needed(self, largest_factor: float, tolerance: float) -> Array:
        xp = backend.namespace(self)
        # Derivatives reach past a zero ratio, and one coordinate further than values do.
        nonzero_ratios = xp.where(self.order_ratios > 0, self.order_ratios, 1)
        without_zeros = self._replace(order_ratios=nonzero_ratios)
        bounds = without_zeros._by_order(lambda _: largest_factor, None, ())
        first_zero = xp.argmin(xp.append(self.order_ratios > 0, False))
        reached = xp.arange(self._orders) <= first_zero
        total = xp.sum(xp.where(reached, bounds, 0))
        negligible = bounds <= tolerance * total / _TRUNCATION_MARGIN
        matters = ~negligible | ~xp.isfinite(total)
        highest_order = xp.max(xp.where(matters, xp.arange(self._orders), 0))
        return highest_order + 1 + self._degree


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
        self._set(_as_gamma(gamma, 1, "(d,)"), order_ratios)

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
        self._set(_as_gamma(gamma, 2, "(d, sigma)"), order_ratios)

    @property
    def _degree(self) -> int:
        return self.gamma.shape[1]

    def _lift(self, state: Array, gamma_j: Array) -> Array:
        # This is sum_nu gamma_j[nu - 1] R^nu state by Horner's rule, where R raises the order.
        result = self._raise_order(gamma_j[-1] * state)
        for nu in reversed(range(len(gamma_j) - 1)):
            result = self._raise_order(gamma_j[nu] * state + result)
        return result

    def _square_start(self) -> Array:
        return backend.namespace(self).outer(self._start(), self._start())

    def _square_add(self, state: Array, gamma_j: Array, factor: AnyArray | float) -> Array:
        # The square of a sum over nu is a double sum, so the state has two order axes.
        return state + factor * self._lift(self._lift(state, gamma_j).T, gamma_j)
