"""The component-by-component construction of a generating vector.

With one more coordinate, whose component is z, the kernel at the lattice point k is

    K(t_k, 0) = U_k + omega(k z / n) V_k,

where omega is the kernel of one coordinate, and U and V depend only on the earlier components. The
part of S_n that depends on z is therefore a multiple of the criterion

    sum_k 2 U_k V_k omega(k z / n) + V_k^2 omega(k z / n)^2.

With the residues k in the order of `unit_group`, these are two cyclic correlations, so FFTs give
the criterion of every z at once. That is the fast CBC construction of Nuyens and Cools (2006).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxlat._core import backend
from jaxlat._core.arguments.checks import as_count
from jaxlat._core.arguments.hints import Count
from jaxlat._core.backend import AnyArray
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.modes import compiled, epsilon, host_precision, to_host
from jaxlat._lattice.construct.correlation import Correlation
from jaxlat._lattice.construct.unit_group import Orbit, list_orbits
from jaxlat._lattice.designs.lattice import Lattice
from jaxlat._lattice.spaces.korobov import Korobov, host_orders, raise_overflow, require_space
from jaxlat._lattice.spaces.univariate import host_omega, peak
from jaxlat._lattice.spaces.weights import Weights

MAX_CBC_POINTS = 2**28
MAX_STATE = 2**31  # float64 numbers

# A zero weight would make every candidate a tie; a tiny one still spreads the points.
_LEAST_WEIGHT = 1e-60
# So many candidates can tie exactly, by symmetry. More are a sign that rounding hides the order.
_SYMMETRIC_TIES = 4
# The low orders decide a tie, and the others would double the memory.
_TIE_BREAK_ORDER = 6
# Criteria count as equal within so many standard deviations of their rounding error.
_ROUNDING_DEVIATIONS = 8


def cbc(space: Korobov, n: Count, *, progress: Callable[[int], object] | None = None) -> Lattice:
    """A lattice with a small S_n, from a component-by-component search on the host.

    Coordinates are taken by falling weight, and each z_j minimises S_n of the coordinates so far.
    This rule is simpler than the one for which Theorem 5.1 of the paper is proved. A coordinate
    costs three FFTs of length about n for a prime or a prime power, and for other n up to
    2^(w + 1) times that, where n has w distinct prime factors.

    Once S_n is below about 1e-16, rounding hides which candidate is best. Among those that seem
    equal, it then decides by the criterion for alpha = 1 and the weights gamma^(1/alpha), which
    bounds the true one.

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
    weights = space.weights._replace(gamma=np.maximum(gamma[order], _LEAST_WEIGHT))
    z = np.empty(space.dim, np.int64)
    with host_precision():
        z[order] = _choose_components(space.alpha, weights, n, progress or (lambda _: None))
    return Lattice(n, np.minimum(z, n - z))


def _choose_components(
    alpha: float, weights: Weights, n: int, progress: Callable[[int], object]
) -> np.ndarray:
    """Choose each z_j in turn. Of candidates that tie, the one nearest to 0 modulo n wins."""
    orbits = list_orbits(n)
    candidates = orbits[0].residues
    criterion = _Criterion(alpha, weights, n, orbits)
    tie_break = None
    chosen = [0]  # flat indices into the candidates, of which the first is z = 1
    progress(1)
    while len(chosen) < weights.dim:
        values, rounding = criterion.evaluate(chosen)
        best = np.flatnonzero(values <= values.min() + rounding)
        if len(best) > _SYMMETRIC_TIES and alpha > 1:
            if tie_break is None:
                tie_break = _build_tie_break(alpha, weights, n, orbits)
            values, rounding = tie_break.evaluate(chosen)
            best = best[values[best] <= values[best].min() + rounding]
        tied = candidates.flat[best]
        chosen.append(int(best[np.argmin(np.minimum(tied, n - tied))]))
        progress(1)
    return candidates.flat[chosen]


def _build_tie_break(alpha: float, weights: Weights, n: int, orbits: list[Orbit]) -> "_Criterion":
    """Build the criterion of the space with smoothness 1 and the weights gamma^(1 / alpha).

    By Jensen's inequality it bounds the true criterion, and rounding hides less of it.
    """
    rougher = jax.tree.map(lambda leaf: leaf ** (1 / alpha), weights)
    return _Criterion(1, rougher._truncated(1 + _TIE_BREAK_ORDER * weights._degree), n, orbits)


class _Recursion(NamedTuple):
    """The recursion of the weights at every residue k, cut into tiles that fit in cache.

    Both arrays are NumPy's or both are JAX's, and each step overwrites them.

    Attributes:
        state: The kernel of the coordinates so far by order, of shape (tiles, orders, width).
        products: 2 U V and V^2 up to a common factor, of shape (2, tiles, width).
    """

    state: Any
    products: Any


class _Criterion:
    """The criterion of every candidate, as components are added one by one.

    Attributes:
        weights: The weights, without the orders that are below rounding.
        scale: A common factor of U and V, which keeps their products in range.
        lifted_sums: Entry (nu, l) is the sum of what a unit gamma[j, nu] lifts from order l.
        orbits: The residues k. Flat arrays hold one orbit after the other.
        ends: Where each orbit ends in a flat array.
        tables: omega(k / n) on each orbit.
        correlations: The correlation with each table.
        factors: A buffer for omega(k z_j / n), of shape (tiles, width).
        added: How many coordinates `recursion` holds.
    """

    def __init__(self, alpha: float, weights: Weights, n: int, orbits: list[Orbit]) -> None:
        self.weights = weights._truncated(host_orders(alpha, weights, epsilon(np.float64)))
        orders = self.weights._orders
        with np.errstate(over="ignore", invalid="ignore"):
            diagonal = float(self.weights._subset_sum(lambda _: peak(alpha), None, ()))
        if not np.isfinite(diagonal):
            raise_overflow("the kernel", np.dtype(np.float64))
        self.scale = diagonal**-0.5
        self.lifted_sums = self.weights._bands().sum(axis=1)

        residues = np.concatenate([orbit.residues.ravel() for orbit in orbits])
        if len(residues) * orders > MAX_STATE:
            gigabytes = MAX_STATE * np.dtype(np.float64).itemsize // 2**30
            raise ValueError(
                f"cbc with n = {n:,} and {orders - 1} significant orders needs more "
                f"than {gigabytes} GB: lower n, or pass fewer order_ratios"
            )
        self.orbits = orbits
        self.ends = np.cumsum([orbit.residues.size for orbit in orbits])
        omega = host_omega(alpha, residues, n)
        self.tables = [
            part.reshape(orbit.residues.shape)
            for part, orbit in zip(np.split(omega, self.ends[:-1]), orbits, strict=True)
        ]
        self.correlations = [Correlation(table) for table in self.tables]

        width = min(len(residues), max(loops.VECTOR_WIDTH, loops.TILE // (2 * orders)))
        tiles = math.ceil(len(residues) / width)
        self.factors = np.zeros((tiles, width))
        self.added = 0
        # The one choice of back end: NumPy finishes a small search before XLA has compiled it.
        self.advance: Callable[..., _Recursion]
        if self.factors.size * orders * weights.dim <= loops.HOST_WORK:
            self.advance = _advance_on_host
            self.recursion = _start_recursion(self.weights, tiles, width)
        else:
            self.advance = _advance_on_device
            self.recursion = _start_on_device(self.weights, tiles, width)

    def evaluate(self, chosen: list[int]) -> tuple[np.ndarray, float]:
        """Return the criteria for the coordinate after `chosen`, and a bound on their rounding."""
        while self.added < len(chosen):
            self._add_coordinate(chosen[self.added])
        products = np.asarray(self.recursion.products).reshape(2, -1)
        total = None
        variance = 0.0
        for orbit, correlate, end in zip(self.orbits, self.correlations, self.ends, strict=True):
            part, deviation = correlate(products[:, end - orbit.residues.size : end])
            variance += (orbit.copies * deviation) ** 2
            part *= orbit.copies
            if total is None:
                total = np.ascontiguousarray(part)
            else:
                _add_periodically(total, part)
        assert total is not None
        # An FFT also leaves echoes of its largest output, which stand far out of the rest.
        echoes = epsilon(np.float64) * max(total.max(), -total.min())
        return total.ravel(), _ROUNDING_DEVIATIONS * math.sqrt(variance) + echoes

    def _add_coordinate(self, candidate: int) -> None:
        """Advance the recursion by one coordinate, whose component has this flat index."""
        # Multiplying k by the component shifts each table by the component's exponents.
        shift = [-exponent for exponent in np.unravel_index(candidate, self.tables[0].shape)]
        rolled = [np.roll(table, shift, tuple(range(table.ndim))).ravel() for table in self.tables]
        np.concatenate(rolled, out=self.factors.reshape(-1)[: self.ends[-1]])
        # U is the sum of the state, and V its sum after a lift by the next coordinate's weight.
        lifted = np.ravel(self.weights.gamma[self.added + 1]) @ self.lifted_sums
        forms = self.scale * np.stack([np.ones_like(lifted), lifted])
        advanced = self.advance(self.weights, self.recursion, self.factors, self.added, forms)
        # The next step overwrites the factors, which a device may still be reading.
        self.recursion = jax.block_until_ready(advanced)
        self.added += 1


def _add_periodically(total: np.ndarray, part: np.ndarray) -> None:
    """Add `part` to `total` in place, repeating it along each axis."""
    repeats = np.floor_divide(total.shape, part.shape)
    blocks = np.column_stack([repeats, part.shape]).ravel()
    repeat_axes = tuple(range(0, len(blocks), 2))
    total.reshape(blocks)[...] += np.expand_dims(part, repeat_axes)


def _start_recursion(weights: Weights, tiles: int, width: int) -> _Recursion:
    """Return the recursion before the first coordinate."""
    xp = backend.namespace(weights)
    state = xp.tile(weights._start((width,)), (tiles, 1, 1))
    return _Recursion(state, xp.zeros((2, tiles, width)))


_start_on_device = compiled("tiles", "width")(_start_recursion)


def _multiply_forms(forms: AnyArray, state: AnyArray) -> AnyArray:
    """Return 2 U V and V^2 on one tile, where the rows of `forms` map its state to U and V."""
    u, v = forms @ state
    return backend.namespace(u).stack([2 * u * v, v * v])


@compiled(donate_argnames=("recursion",))
def _advance_on_device(
    weights: Weights, recursion: _Recursion, factors: Array, j: int, forms: Array
) -> _Recursion:
    """Add coordinate j to the state in place, and compute the products for the next one."""

    def advance_tile(i: Array, old: _Recursion) -> _Recursion:
        state = old.state.at[i].set(weights._add(old.state[i], weights.gamma[j], factors[i]))
        # Reading the old state here too would make XLA copy all of it for every tile.
        products = old.products.at[:, i].set(_multiply_forms(forms, state[i]))
        return _Recursion(state, products)

    return lax.fori_loop(0, len(recursion.state), advance_tile, recursion)


def _advance_on_host(
    weights: Weights, recursion: _Recursion, factors: np.ndarray, j: int, forms: np.ndarray
) -> _Recursion:
    """Do the same as `_advance_on_device`, in NumPy."""
    state, products = recursion
    for i, factor in enumerate(factors):
        state[i] = weights._add(state[i], weights.gamma[j], factor)
        products[:, i] = _multiply_forms(forms, state[i])
    return recursion
