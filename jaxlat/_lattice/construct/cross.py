"""Weighted hyperbolic crosses {h : r(h) <= radius}.

Supports are grown a coordinate at a time. A support may be too light while a larger one is not, so
the search looks ahead: a table bounds the weight of the best extension. For product and POD weights
the bound is exact, and every support visited leads to output.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxlat._core.arguments.checks import MAX_FREQUENCIES, as_count, as_number, warn
from jaxlat._core.arguments.hints import Count, Scalar
from jaxlat._core.numerics.ragged import expand
from jaxlat._core.tracing.modes import host_precision, to_host
from jaxlat._lattice.construct.s_n import host_s_n
from jaxlat._lattice.designs.frequencies import EMPTY_SET_MEND, Frequencies, from_sparse
from jaxlat._lattice.designs.lattice import Lattice
from jaxlat._lattice.spaces.korobov import Korobov, require_space
from jaxlat._lattice.spaces.weights import Weights

# Values of r that are this close count as equal, so that rounding splits no tie.
_TIE = 1e-12
# One support of a higher order has more sign patterns than a set may have frequencies.
_MAX_ORDER = MAX_FREQUENCIES.bit_length() - 1


def hyperbolic_cross(
    space: Korobov, *, radius: Scalar | None = None, size: Count | None = None
) -> Frequencies:
    """The set {h : r(h) <= radius}, whose size Lemma 5.2 of the paper bounds.

    It runs on the host, in a time near the size of the result.

    Args:
        space: Gives r.
        radius: The largest r. Pass exactly one of `radius` and `size`.
        size: Asks for the largest such set with at most this many frequencies.

    Returns:
        A symmetric `Frequencies`, sorted by r.

    >>> space = jl.Korobov(1, jl.ProductWeights([0.5, 0.5]))
    >>> len(jl.hyperbolic_cross(space, radius=8)), len(jl.hyperbolic_cross(space, size=100))
    (13, 93)
    """
    require_space(space)
    if (radius is None) == (size is None):
        raise ValueError("hyperbolic_cross takes exactly one of radius and size")
    if size is not None:
        size = as_count(size, "size", most=MAX_FREQUENCIES)
        shells = Crosses(space).smallest(size)
        problem = f"more than size = {size} frequencies tie for the least r. Raise size"
    else:
        radius = as_number(radius, "radius")
        if radius < 0:
            raise ValueError(f"radius must not be negative, but is {radius}")
        shells = _within(space, radius, "Lower radius, or pass size instead")
        problem = f"r(h) is above radius = {radius:.3g} for every h. Raise radius to at least 1"
    return _signed(space.dim, shells, f"the hyperbolic cross is empty: {problem}")


def classical_set(space: Korobov, lattice: Lattice) -> Frequencies:
    """The set A = {h : r(h) <= 1 / sqrt(S_n)} of Theorem 2.1 of the paper, for `fit_classical`.

    Args:
        space: Gives r.
        lattice: Gives S_n. It may alias the set.

    Returns:
        A symmetric `Frequencies`, sorted by r.

    >>> space = jl.Korobov(1, jl.ProductWeights([0.5, 0.5]))
    >>> len(jl.classical_set(space, jl.Lattice(4099, [1, 1588])))
    69
    """
    return _paper_set(space, lattice, 1.0, "classical_set")


def reconstructing_set(space: Korobov, lattice: Lattice) -> Frequencies:
    """The set B = {h : r(h) <= 1 / (2 sqrt(S_n))}, for `fit_least_squares`.

    The lattice never aliases it (Corollary 3.4 of the paper).

    Args:
        space: Gives r.
        lattice: Gives S_n.

    Returns:
        A symmetric `Frequencies`, sorted by r. It is empty, with a warning, when the lattice is too
        small for the space.

    >>> space = jl.Korobov(1, jl.ProductWeights([0.5, 0.5]))
    >>> len(jl.reconstructing_set(space, jl.Lattice(4099, [1, 1588])))
    41
    """
    return _paper_set(space, lattice, 0.5, "reconstructing_set")


def _paper_set(space: Korobov, lattice: Lattice, factor: float, name: str) -> Frequencies:
    value = host_s_n(space, lattice, name, accuracy=1e-3)  # a radius needs few digits
    radius = factor / math.sqrt(value)
    return _signed(
        space.dim,
        _within(space, radius, "Use a smaller lattice, or hyperbolic_cross(space, size=...)"),
        f"{name} is empty: n = {lattice.n} is too small for this space, as S_n = {value:.3g} "
        f"gives the radius {radius:.3g}, below every r(h). {EMPTY_SET_MEND}",
    )


class Shell(NamedTuple):
    """The frequencies of one order, without their signs: arrays of shape (m, order), and r.

    Each stands for `copies` members of the cross.
    """

    coordinates: np.ndarray
    magnitudes: np.ndarray
    r: np.ndarray
    copies: np.ndarray


def _within(space: Korobov, radius: float, mend: str) -> list[Shell]:
    shells = Crosses(space).within(radius, MAX_FREQUENCIES)
    if shells is None:
        raise ValueError(
            f"the cross of radius {radius:.3g} is too large: the limit is {MAX_FREQUENCIES:,} "
            f"frequencies. {mend}"
        )
    return shells


def _count(shells: list[Shell]) -> int:
    return sum(int(shell.copies.sum()) for shell in shells)


def _look_ahead(weights: Weights, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The lift of each degree as a matrix; and `gain`, such that ``state @ gain[j]`` bounds the
    weight of every extension whose next coordinate is j or later."""
    bands, gamma = weights._bands(), np.reshape(weights.gamma, (weights.dim, -1))
    gain = np.zeros((weights.dim, width))
    # Row s - 1 is for the order s above the present one: the gain after coordinate j, or 1.
    above = np.ones((weights._degree, weights.dim))
    for order in reversed(range(weights._orders)):
        with np.errstate(over="ignore"):
            taken = np.sum((gamma @ bands[:, 1:, order]).T * above, axis=0)
        best = np.minimum(np.maximum.accumulate(taken[::-1])[::-1], 1e200)
        above = np.vstack([np.maximum(np.append(best[1:], 0), 1), above[:-1]])
        if order < width:
            gain[:, order] = best
    units = np.eye(weights._degree).reshape(-1, *weights.gamma.shape[1:])
    identity: Any = np.eye(width)
    return np.array([weights._lift(identity, unit) for unit in units]), gain


class Crosses:
    """The crosses of one space.

    A magnitude counts twice in the `signed` coordinates, by default all. With an `offset`, r has
    the factors |h_j| + offset in place of |h_j|.
    """

    def __init__(self, space: Korobov, signed: np.ndarray | None = None, offset: int = 0) -> None:
        space = to_host(space, "hyperbolic_cross")
        weights, self.alpha = space.weights, space.alpha
        table = np.asarray(weights.gamma).reshape(space.dim, -1)
        self.order = np.argsort(-table.sum(axis=1), kind="stable")
        self.gamma = table[self.order]
        self.signed = np.ones(space.dim, bool) if signed is None else signed[self.order]
        self.offset = offset
        if weights._orders == 1:  # the same table in closed form
            first = self.gamma / (1 + offset) ** (2 * self.alpha)
            later = np.cumsum(np.log(np.maximum(first[:0:-1], 1)), axis=0)[::-1]
            self.lifts = np.ones((1, 1, 1))
            self.gain = first * np.exp(np.minimum(np.vstack([later, [0]]), 230))
            return
        width = min(weights._orders, _MAX_ORDER * weights._degree + 1)
        with host_precision():
            ordered = weights._replace(gamma=weights.gamma[self.order])
            self.lifts, self.gain = _look_ahead(ordered, width)

    def within(self, radius: float, limit: int) -> list[Shell] | None:
        """The cross by order, or None as soon as it shows to have more than `limit` members."""
        radius = radius * (1 + _TIE)
        supports, states = np.zeros((1, 0), np.int32), np.eye(1, self.gain.shape[1])
        # With several degrees the look-ahead overestimates, and some supports lead nowhere.
        slack = 1 if len(self.lifts) == 1 else 64
        shells: list[Shell] = []
        while len(supports):
            shell = self._magnitudes(supports, states.sum(axis=1), radius, limit - _count(shells))
            if shell is None:
                return None
            shells.append(shell)
            first = supports[:, -1] + 1 if supports.shape[1] else np.zeros(1, np.int64)
            reach = radius / (1 + self.offset) ** (2 * self.alpha * supports.shape[1])
            counts = self._last_extension(states, first, reach) - first
            if int(counts.sum()) << (len(shells) * int(self.signed.all())) > slack * limit:
                return None
            parents, steps = expand(counts)
            added = first[parents] + steps
            supports = np.column_stack([supports[parents], added])
            lifted = (states @ self.lifts.transpose(0, 2, 1))[:, parents]
            states = np.einsum("in,nio->io", self.gamma[added], lifted)
        return shells

    def _last_extension(self, states: np.ndarray, first: np.ndarray, radius: float) -> np.ndarray:
        """By bisection, the end of the range of coordinates that are worth adding."""
        dim = len(self.gain)
        low, high = first, np.full_like(first, dim)
        for _ in range(dim.bit_length()):
            middle = (low + high) // 2
            with np.errstate(over="ignore", invalid="ignore"):
                best = radius * np.einsum(
                    "ij,ij->i", states, self.gain[np.minimum(middle, dim - 1)]
                )
            worth = (best >= 1) & (middle < high)
            low, high = np.where(worth, middle + 1, low), np.where(worth, high, middle)
        return low

    def _magnitudes(
        self, supports: np.ndarray, weights: np.ndarray, radius: float, limit: int
    ) -> Shell | None:
        order = supports.shape[1]
        with np.errstate(over="ignore"):
            largest_product = (weights * radius) ** (0.5 / self.alpha)
        owners = np.flatnonzero(largest_product >= 1)
        room = np.minimum(largest_product[owners], 2.0**32).astype(np.int64)
        magnitudes = np.zeros((len(owners), 0), np.int32)
        copies = 2 ** np.minimum(self.signed[supports].sum(axis=1), 32)
        for later in reversed(range(order)):
            choices = np.maximum(room // (1 + self.offset) ** later - self.offset, 0)
            if choices @ copies[owners].astype(np.float64) > limit:
                return None
            parents, steps = expand(choices)
            magnitudes = np.column_stack([magnitudes[parents], (steps + 1).astype(np.int32)])
            owners, room = owners[parents], room[parents] // (steps + 1 + self.offset)
        products = (magnitudes + self.offset).prod(axis=1, dtype=np.float64)
        r = products ** (2 * self.alpha) / weights[owners]
        return Shell(self.order[supports[owners]], magnitudes, r, copies[owners])

    def smallest(self, size: int) -> list[Shell]:
        """The largest cross with at most `size` members."""
        low, high = -math.log(max(1.0, self.gain[0, 0])) - 1, math.log(1e300)
        shells: list[Shell] = []
        step = self.alpha
        while high - low > _TIE and _count(shells) <= size:
            trial = min(low + step, (low + high) / 2)
            found = self.within(math.exp(trial), 4 * size + 64)
            if found is None:
                high = trial
            else:  # the size at least doubles in a step of 2 alpha, once the set has begun to grow
                step = 2 * step if _count(found) == _count(shells) else self.alpha
                low, shells = trial, found
        if _count(shells) <= size:
            return shells
        r = np.concatenate([shell.r for shell in shells])
        signs = np.concatenate([shell.copies for shell in shells])
        ranking = np.argsort(r)
        excluded = r[ranking[np.searchsorted(np.cumsum(signs[ranking]), size, side="right")]]
        return [Shell(*(part[s.r < excluded * (1 - _TIE)] for part in s)) for s in shells]


def _signed(dim: int, shells: list[Shell], if_empty: str) -> Frequencies:
    filled = [shell for shell in shells if len(shell.r)]
    slots = max([1] + [shell.magnitudes.shape[1] for shell in filled])
    coordinates, entries = np.zeros((2, slots, _count(shells)), np.int32)
    r, start = np.empty(_count(shells)), 0
    for shell in filled:
        order = shell.magnitudes.shape[1]
        signs = np.array(list(itertools.product([1, -1], repeat=order)), np.int32)
        block = slice(start, start + len(shell.r) * len(signs))
        coordinates[:order, block] = np.repeat(shell.coordinates.T, len(signs), axis=1)
        for slot in range(order):
            entries[slot, block] = np.outer(shell.magnitudes[:, slot], signs[:, slot]).ravel()
        r[block], start = np.repeat(shell.r, len(signs)), block.stop
    if not filled:
        warn(if_empty)
    ranking = np.argsort(r, kind="stable")
    return from_sparse(dim, coordinates[:, ranking], entries[:, ranking])
