"""The component-by-component construction of a generating vector.

With K = U + omega(k z / n) V after the next coordinate, the part of S_n that depends on its
component z is sum_k 2 U V omega + V^2 omega^2: two cyclic correlations over the units modulo n.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxlat._core import backend
from jaxlat._core.arguments.checks import as_count
from jaxlat._core.arguments.hints import Count
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.modes import compiled, epsilon, host_precision, to_host
from jaxlat._lattice.construct.correlation import Correlation
from jaxlat._lattice.construct.unit_group import Orbit, orbits
from jaxlat._lattice.designs.lattice import Lattice
from jaxlat._lattice.spaces.korobov import Korobov, host_orders, raise_overflow, require_space
from jaxlat._lattice.spaces.univariate import host_omega, peak
from jaxlat._lattice.spaces.weights import Weights

MAX_CBC_POINTS = 2**28
MAX_STATE = 2**31  # float64 numbers


def cbc(space: Korobov, n: Count, *, progress: Callable[[int], object] | None = None) -> Lattice:
    """A lattice with a small S_n, from a component-by-component search on the host.

    Coordinates are taken by falling weight, and each z_j minimises S_n of the coordinates so far.
    This rule is simpler than the one for which Theorem 5.1 of the paper is proved. A coordinate
    costs three FFTs of length about n for a prime or a prime power, and for other n up to
    2^(w + 1) times that, where n has w distinct prime factors.

    Args:
        space: The space whose S_n is minimised.
        n: The number of points, from 2 to 2^28.
        progress: Is called with 1 after each coordinate, as ``tqdm(...).update`` expects.

    Returns:
        A `Lattice` without a shift.

    >>> lattice = jl.cbc(jl.Korobov(1, jl.ProductWeights([0.5, 0.5])), 131)
    >>> lattice.z.tolist()
    [1, 50]
    """
    require_space(space)
    n = as_count(n, "n", least=2, most=MAX_CBC_POINTS)
    space = to_host(space, "cbc")
    gamma = np.asarray(space.weights.gamma)
    order = np.argsort(-gamma.reshape(space.dim, -1).sum(axis=1), kind="stable")
    # A zero weight would make every candidate a tie; a tiny one still spreads the points.
    weights = space.weights._replace(gamma=np.maximum(gamma[order], 1e-60))
    z = np.empty(space.dim, np.int64)
    with host_precision():
        z[order] = _components(space.alpha, weights, n, progress or (lambda _: None))
    return Lattice(n, np.minimum(z, n - z))


def _components(
    alpha: float, weights: Weights, n: int, progress: Callable[[int], object]
) -> np.ndarray:
    groups = orbits(n)
    candidates = groups[0].residues
    criterion, tie_break = _Criterion(alpha, weights, n, groups), None
    chosen = [0]
    progress(1)
    while len(chosen) < weights.dim:
        values, noise = criterion.after(chosen)
        best = np.flatnonzero(values <= values.min() + noise)
        # Up to four tie exactly, by symmetry. More are a sign that rounding hides the order.
        if len(best) > 4 and alpha > 1:
            if tie_break is None:
                # By Jensen's inequality the criterion of this rougher space bounds the true one.
                rougher = jax.tree.map(lambda leaf: leaf ** (1 / alpha), weights)
                # Its low orders decide, and the others would double the memory.
                tie_break = _Criterion(1, rougher._truncated(1 + 6 * weights._degree), n, groups)
            values, noise = tie_break.after(chosen)
            best = best[values[best] <= values[best].min() + noise]
        tied = candidates.flat[best]
        chosen.append(int(best[np.argmin(np.minimum(tied, n - tied))]))
        progress(1)
    return candidates.flat[chosen]


class _Criterion:
    """The kernel's state on the orbits, and from it the criterion of every candidate."""

    def __init__(self, alpha: float, weights: Weights, n: int, groups: list[Orbit]) -> None:
        self.weights = weights._truncated(host_orders(alpha, weights, epsilon(np.float64)))
        with np.errstate(over="ignore", invalid="ignore"):
            scale = float(self.weights._subset_sum(lambda _: peak(alpha), None, ()))
        if not np.isfinite(scale):
            raise_overflow("the kernel", np.dtype(np.float64))
        # U and V are linear forms of the state. A common factor keeps their products in range.
        self.unit, self.lifted_sums = scale**-0.5, self.weights._bands().sum(axis=1)
        self.groups, self.added = groups, 0
        residues = np.concatenate([group.residues.ravel() for group in groups])
        if len(residues) * self.weights._orders > MAX_STATE:
            raise ValueError(
                f"cbc with n = {n:,} and {self.weights._orders - 1} significant orders needs more "
                f"than {MAX_STATE * 8 // 2**30} GB: lower n, or pass fewer order_ratios"
            )
        self.ends = np.cumsum([group.residues.size for group in groups])
        table = host_omega(alpha, residues, n)
        self.tables = [
            part.reshape(group.residues.shape)
            for part, group in zip(np.split(table, self.ends[:-1]), groups, strict=True)
        ]
        self.correlations = [Correlation(table) for table in self.tables]
        width = min(len(residues), max(16, loops.TILE // (2 * self.weights._orders)))
        self.factors = np.zeros((-(-len(residues) // width), width))
        small = self.factors.size * self.weights._orders * weights.dim <= loops.HOST_WORK
        self.advance: Callable[..., Any] = _advance_on_host if small else _advance
        self.state, self.products = (_fresh if small else _fresh_on_device)(
            self.weights, *self.factors.shape
        )

    def after(self, chosen: list[int]) -> tuple[np.ndarray, float]:
        """The criteria for the next coordinate, and the difference that rounding can make."""
        shape = self.tables[0].shape
        while self.added < len(chosen):
            shift = [-e for e in np.unravel_index(chosen[self.added], shape)]
            rolled = [np.roll(t, shift, tuple(range(t.ndim))).ravel() for t in self.tables]
            np.concatenate(rolled, out=self.factors.reshape(-1)[: self.ends[-1]])
            lifted = np.ravel(self.weights.gamma[self.added + 1]) @ self.lifted_sums
            forms = self.unit * np.stack([np.ones_like(lifted), lifted])
            self.state, self.products = jax.block_until_ready(
                self.advance(
                    self.weights, self.state, self.products, self.factors, self.added, forms
                )
            )
            self.added += 1
        products = np.asarray(self.products).reshape(2, -1)
        total, variance = None, 0.0
        for group, correlate, end in zip(self.groups, self.correlations, self.ends, strict=True):
            part, spread = correlate(products[:, end - group.residues.size : end])
            variance += (group.copies * spread) ** 2
            part *= group.copies
            if total is None:
                total = np.ascontiguousarray(part)
            else:  # a smaller orbit repeats along each axis
                blocks = np.column_stack([np.floor_divide(shape, part.shape), part.shape]).ravel()
                total.reshape(blocks)[...] += np.expand_dims(part, tuple(range(0, len(blocks), 2)))
        assert total is not None
        # An FFT also leaves echoes of its largest output, which stand far out of the rest.
        echoes = epsilon(np.float64) * max(total.max(), -total.min())
        return total.ravel(), 8 * math.sqrt(variance) + echoes


def _fresh(weights: Weights, tiles: int, width: int) -> tuple[Any, Any]:
    xp = backend.namespace(weights)
    return xp.tile(weights._start((width,)), (tiles, 1, 1)), xp.zeros((2, tiles, width))


_fresh_on_device = compiled("tiles", "width")(_fresh)


def _products(forms: Any, state: Any) -> Any:
    u, v = forms @ state
    return backend.namespace(u).stack([2 * u * v, v * v])


@compiled(donate_argnames=("state", "products"))
def _advance(
    weights: Weights, state: Array, products: Array, factors: Any, j: int, forms: Any
) -> tuple[Array, Array]:
    """Add coordinate j, in place; and 2 U V and V^2 for the next, up to a common factor."""

    def tile(i: Array, arrays: tuple[Array, Array]) -> tuple[Array, Array]:
        updated = arrays[0].at[i].set(weights._add(arrays[0][i], weights.gamma[j], factors[i]))
        # Reading the old state here too would make XLA copy all of it for every tile.
        return updated, arrays[1].at[:, i].set(_products(forms, updated[i]))

    return lax.fori_loop(0, len(state), tile, (state, products))


def _advance_on_host(
    weights: Weights, state: Any, products: Any, factors: Any, j: int, forms: Any
) -> tuple[Any, Any]:
    for i, factor in enumerate(factors):
        state[i] = weights._add(state[i], weights.gamma[j], factor)
        products[:, i] = _products(forms, state[i])
    return state, products
