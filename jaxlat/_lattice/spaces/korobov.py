"""Weighted Korobov spaces and their reproducing kernels."""

import functools
from collections.abc import Callable
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, Real

from jaxlat._core.arguments.checks import as_number, as_points, require_type
from jaxlat._core.arguments.hints import Convertible, Scalar
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics.hashing import Frozen
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.failure import nan_unless
from jaxlat._core.tracing.modes import (
    Tree,
    all_finite,
    compiled,
    default_float,
    epsilon,
    host_precision,
    is_concrete,
    to_host,
)
from jaxlat._core.tracing.pytree import Pytree, static
from jaxlat._core.tracing.sizes import round_up
from jaxlat._lattice.spaces.contract import require_known_family
from jaxlat._lattice.spaces.univariate import omega, peak
from jaxlat._lattice.spaces.weights import Weights, require_valid_weights, weights_are_valid

MAX_ALPHA = 32
# Beyond this the host's loop over the coordinates costs more than it saves.
_MAX_TRIMMED_DIM = 2048
# The needed orders are rounded up to a multiple of this many coordinates' worth, so that similar
# weights share a compiled program.
_ORDER_STEP = 4
# The most coordinates of differences x - y that a tile of the kernel holds.
_DIFFERENCES_PER_TILE = 16 * loops.TILE


class Korobov(Pytree):
    """Periodic functions on [0, 1)^d with the norm ||f||^2 = sum_h r(h) |f_h|^2.

    This is the weighted Korobov space of Section 5 of the paper.

    Args:
        alpha: The smoothness, above 1/2 and at most 32. An integer counts square-integrable
            derivatives in each coordinate. It is static, so a new value compiles anew.
        weights: `ProductWeights`, `PODWeights` or `SPODWeights`. Their arrays are the leaves.

    >>> space = jl.Korobov(1, jl.ProductWeights([0.5, 0.5]))
    >>> float(space.r(jnp.array([3, -1])))
    36.0
    >>> round(float(space.kernel(jnp.zeros(2), jnp.zeros(2))), 4)  # (1 + pi^2 / 6)^2
    6.9957
    """

    alpha: int | float = static()
    weights: Weights

    def __init__(self, alpha: Scalar, weights: Weights) -> None:
        number = as_number(alpha, "alpha")
        if not 0.5 < number <= MAX_ALPHA:
            raise ValueError(
                f"alpha must be above 1/2, where point values exist, and at most {MAX_ALPHA}, "
                f"but is {alpha}. Try alpha=1 for rough functions or alpha=2 for smooth ones"
            )
        require_type(weights, Weights, "weights", "ProductWeights, PODWeights or SPODWeights")
        require_valid_weights(weights)
        require_known_family(weights)
        self.alpha = int(number) if number.is_integer() else number
        self.weights = weights

    @property
    def dim(self) -> int:
        """The number of coordinates d."""
        return self.weights.dim

    def r(self, h: Real[ArrayLike, "*batch {self.dim}"] | Convertible) -> Float[Array, "*batch"]:
        """r(h) = prod_{j in u} |h_j|^(2 alpha) / gamma_u, where u is the support of h.

        Args:
            h: Frequencies, of shape (..., d).

        Returns:
            An array of shape (...), which is infinite where gamma_u is zero.
        """
        require_space(self)
        return _decay(self, as_points(h, self.dim, "h"))

    def kernel(
        self,
        x: Real[ArrayLike, "*#batch {self.dim}"] | Convertible,
        y: Real[ArrayLike, "*#batch {self.dim}"] | Convertible,
    ) -> Float[Array, "*batch"]:
        """The reproducing kernel K(x, y) = sum_h exp(2 pi i <h, x - y>) / r(h) (Section 6.2).

        Where x and y share a coordinate, it has derivatives of order below 2 alpha - 1. For an
        alpha that is no integer, the first derivative there is always zero, and an even one that
        does not exist is not finite.

        Args:
            x: Points, of shape (..., d).
            y: Points whose leading axes broadcast with those of `x`.

        Returns:
            A real array with the broadcast leading axes.
        """
        require_space(self)
        x = as_points(x, self.dim, "x")
        y = as_points(y, self.dim, "y")
        try:
            np.broadcast_shapes(x.shape, y.shape)
        except ValueError:
            raise ValueError(
                f"x and y do not broadcast: their shapes are {x.shape} and {y.shape}. "
                "For the matrix of all pairs, pass x[:, None] and y[None]"
            ) from None
        values = _kernel(trim_orders(self), x, y)
        if is_concrete(values) and not all_finite(values):
            if not all_finite(x, y):
                raise ValueError("x and y must be finite, but hold NaN or infinite coordinates")
            raise_overflow("the kernel", values.dtype)
        return values


def require_space(space: Korobov) -> None:
    """Raise unless this is a Korobov space whose concrete weights are valid."""
    require_type(space, Korobov, "space", "a Korobov space")
    require_valid_weights(space.weights)


def raise_overflow(what: str, dtype: DTypeLike) -> NoReturn:
    """Raise the error for a result, named by `what`, that is not finite in this dtype."""
    wider = ", or enable x64" if dtype == np.float32 else ""
    raise ValueError(
        f"{what} overflows {dtype} or the weights are not finite: use weights that are smaller "
        f"or decay faster{wider}"
    )


def promote_space(space: Korobov, *arrays: Array) -> Korobov:
    """Convert the space to the widest real dtype among its own and the arrays'.

    Invalid weights all become NaN, so that whatever is computed from them shows the failure.
    """
    dtype = np.finfo(jnp.result_type(space.weights.gamma, *arrays)).dtype
    valid = weights_are_valid(space.weights)
    return jax.tree.map(lambda leaf: nan_unless(valid, leaf.astype(dtype)), space)


class _Trimmed(Korobov):
    """A space whose needed `orders` are known before it is traced. No user is handed one."""

    orders: int = static()


def trim_orders(space: Korobov) -> Korobov:
    """Work out on the host how many orders concrete weights need, before a compiled call.

    The compiled function then holds one length of state, and not the three among which traced
    weights must choose. A space that would gain nothing is returned as it is.
    """
    weights = space.weights
    if weights._is_short or not is_concrete(weights) or space.dim > _MAX_TRIMMED_DIM:
        return space
    orders = _needed_orders(space.alpha, Frozen(to_host(weights)), epsilon(default_float()))
    return _Trimmed._unchecked(alpha=space.alpha, weights=weights, orders=orders)


@functools.lru_cache(maxsize=16)
def _needed_orders(alpha: float, frozen_weights: Frozen, tolerance: float) -> int:
    """Round `host_orders` up, not counting the order zero."""
    weights = frozen_weights.value
    highest_order = host_orders(alpha, weights, tolerance) - 1
    return 1 + round_up(highest_order, _ORDER_STEP * weights._degree)


def host_orders(alpha: float, weights: Weights, tolerance: float) -> int:
    """Compute the length of state that the kernel needs, for weights on the host."""
    with host_precision(), np.errstate(over="ignore", invalid="ignore"):
        return int(weights._orders_needed(peak(alpha), tolerance))


def needed_orders(space: Korobov) -> int:
    """Return the longest state that `with_needed_orders` may use."""
    most = space.weights._orders
    return min(space.orders, most) if isinstance(space, _Trimmed) else most


def with_needed_orders(space: Korobov, function: Callable[[Weights], Tree]) -> Tree:
    """Compute ``function(weights)`` without the orders that add only rounding to the kernel."""
    if isinstance(space, _Trimmed):
        return function(space.weights._truncated(space.orders))
    tolerance = epsilon(space.weights.gamma.dtype)
    return space.weights._with_needed_orders(function, peak(space.alpha), tolerance)


@compiled()
def kernel_diagonal(space: Korobov) -> Array:
    """Compute K(x, x) = sum_u gamma_u omega(0)^|u|, which is the same for every x."""
    return space.weights._subset_sum(lambda _: peak(space.alpha), None, ())


def kernel_block(alpha: float, weights: Weights, x: Array, y: Array) -> Array:
    """Compute the kernel matrix of x (p, d) and y (q, d), a few rows at a time."""

    def factor(coordinate: tuple[Array, Array]) -> Array:
        x_j, y_j = coordinate
        return omega(alpha, x_j[:, None] - y_j)

    def rows(tile: Array) -> Array:
        return weights._streamed_sum(factor, (tile.T, y.T), (len(tile), len(y)))

    # With one order the factors are not stored, so the dimension does not limit the tile.
    entries_per_tile = weights._tile if weights._orders > 1 else loops.TILE
    return loops.map_tiles(rows, x, entries_per_tile // len(y))


@compiled()
def _decay(space: Korobov, h: Array) -> Array:
    """Compute r(h), as `Korobov.r` defines it, for frequencies of shape (..., d)."""
    weights = space.weights

    def tile(rows: Array) -> Array:
        size = jnp.abs(rows.T).astype(weights.gamma.dtype)
        # A mask carries the support, as |h|^(-2 alpha) may underflow.
        powers = jnp.prod(jnp.where(size == 0, 1, size) ** (2 * space.alpha), axis=0)
        gamma_u = weights._of_support((size != 0).astype(size.dtype))
        return jnp.where(gamma_u == 0, jnp.inf, powers / jnp.where(gamma_u == 0, 1, gamma_u))

    flat = h.reshape(-1, space.dim)
    decay = loops.map_tiles(tile, flat, weights._tile).reshape(h.shape[:-1])
    return nan_unless(weights_are_valid(weights), decay)


@compiled()
def inverse_decay(space: Korobov, coordinates: AnyArray, entries: AnyArray) -> Array:
    """Compute 1 / r(h) = gamma_u prod_{j in u} |h_j|^(-2 alpha), where u is the support of h.

    The frequencies are given by their nonzero entries, in two arrays of shape (slots, m).
    """

    def of_frequency(support: AnyArray, h: AnyArray) -> Array:
        size = jnp.abs(h).astype(space.weights.gamma.dtype)
        restricted = space.weights._replace(gamma=space.weights.gamma[support])
        gamma_u = restricted._of_support(jnp.sign(size)[:, None])[0]
        return gamma_u * jnp.prod(jnp.maximum(size, 1) ** (-2 * space.alpha))

    return jax.vmap(of_frequency, in_axes=1)(coordinates, entries)


@compiled()
def _kernel(space: Korobov, x: Array, y: Array) -> Array:
    """Compute the kernel for points that broadcast, a tile of pairs at a time.

        K(x, y) = sum_u gamma_u prod_{j in u} omega(x_j - y_j).

    The tiles hold the row numbers of the pairs, so the points themselves are never broadcast.
    """
    space = promote_space(space, x, y)
    shape = jnp.broadcast_shapes(x.shape[:-1], y.shape[:-1])

    def row_numbers(points: Array) -> Array:
        numbers = jnp.arange(points[..., 0].size, dtype=np.int32).reshape(points.shape[:-1])
        return jnp.broadcast_to(numbers, shape).ravel()

    def evaluate(weights: Weights) -> Array:
        def tile(pairs: tuple[Array, Array]) -> Array:
            x_rows, y_rows = pairs
            difference = x.reshape(-1, space.dim)[x_rows] - y.reshape(-1, space.dim)[y_rows]
            return weights._subset_sum(
                lambda t: omega(space.alpha, t),
                difference.T.astype(weights.gamma.dtype),
                x_rows.shape,
            )

        size = min(weights._tile, _DIFFERENCES_PER_TILE // space.dim)
        return loops.map_tiles(tile, (row_numbers(x), row_numbers(y)), size)

    return with_needed_orders(space, evaluate).reshape(shape)
