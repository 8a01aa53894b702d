"""Weighted hyperbolic crosses {h : r(h) <= radius}.

The support u of a frequency h is the set of coordinates where it is not zero, its order is |u|, and

    r(h) = prod_{j in u} |h_j|^(2 alpha) / gamma_u.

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
# The relative accuracy of S_n for a radius, which needs few digits.
_RADIUS_ACCURACY = 1e-3
# With SPOD weights the look-ahead overestimates, and some supports lead nowhere. The search then
# visits up to this many times the limit on the members.
_SPOD_SLACK = 64
# A trial cross may have 4 size + 64 members, so that a step past `size` is seldom wasted.
_TRIAL_FACTOR = 4
_TRIAL_MARGIN = 64

# These caps keep the arithmetic in range. Each is far beyond any cross that can be listed.
_MAX_GAIN = 1e200
_MAX_LOG_GAIN = 230
_MAX_RADIUS = 1e300
_MAX_BITS = 32  # of a product of magnitudes, and of a number of sign patterns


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
        shells = Crosses(space).up_to_size(size)
        problem = f"more than size = {size} frequencies tie for the least r. Raise size"
    else:
        radius = as_number(radius, "radius")
        if radius < 0:
            raise ValueError(f"radius must not be negative, but is {radius}")
        shells = _list_shells(space, radius, "Lower radius, or pass size instead")
        problem = f"r(h) is above radius = {radius:.3g} for every h. Raise radius to at least 1"
    return _expand_signs(space.dim, shells, f"the hyperbolic cross is empty: {problem}")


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
    return _build_paper_set(space, lattice, 1.0, "classical_set")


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
    return _build_paper_set(space, lattice, 0.5, "reconstructing_set")


def _build_paper_set(space: Korobov, lattice: Lattice, factor: float, name: str) -> Frequencies:
    """Build the cross of radius factor / sqrt(S_n), for the public function called `name`."""
    s_n = host_s_n(space, lattice, name, accuracy=_RADIUS_ACCURACY)
    radius = factor / math.sqrt(s_n)
    remedy = "Use a smaller lattice, or hyperbolic_cross(space, size=...)"
    return _expand_signs(
        space.dim,
        _list_shells(space, radius, remedy),
        f"{name} is empty: n = {lattice.n} is too small for this space, as S_n = {s_n:.3g} "
        f"gives the radius {radius:.3g}, below every r(h). {EMPTY_SET_MEND}",
    )


class Shell(NamedTuple):
    """The m frequencies of one order in a cross, without their signs.

    Attributes:
        coordinates: The support of each, of shape (m, order).
        magnitudes: |h_j| on the support, of the same shape.
        r: r(h), of shape (m,).
        copies: How many members of the cross each stands for, of shape (m,).
    """

    coordinates: np.ndarray
    magnitudes: np.ndarray
    r: np.ndarray
    copies: np.ndarray

    def below(self, radius: float) -> "Shell":
        """Return the frequencies with r(h) < radius."""
        kept = self.r < radius
        return Shell(self.coordinates[kept], self.magnitudes[kept], self.r[kept], self.copies[kept])


def _list_shells(space: Korobov, radius: float, remedy: str) -> list[Shell]:
    """List the cross of this radius, or raise an error that names `remedy` if it is too large."""
    shells = Crosses(space).up_to_radius(radius, MAX_FREQUENCIES)
    if shells is None:
        raise ValueError(
            f"the cross of radius {radius:.3g} is too large: the limit is {MAX_FREQUENCIES:,} "
            f"frequencies. {remedy}"
        )
    return shells


def _count_members(shells: list[Shell]) -> int:
    return sum(int(shell.copies.sum()) for shell in shells)


def _tabulate_lifts(weights: Weights, width: int) -> np.ndarray:
    """Return the matrix by which each unit gamma[j, nu] lifts a state of `width` orders."""
    units = np.eye(weights._degree).reshape(-1, *weights.gamma.shape[1:])
    identity: Any = np.eye(width)  # `_lift` is annotated for JAX, and takes NumPy arrays too
    return np.array([weights._lift(identity, unit) for unit in units])


def _tabulate_gain(weights: Weights, width: int) -> np.ndarray:
    """Return the look-ahead table of `Crosses`, by a recursion from the highest order down.

    With b[i, l, s] the factor by which coordinate i lifts order l to order l + s, it is

        gain[j, l] = max_{i >= j} sum_s b[i, l, s] max(1, gain[i + 1, l + s]).
    """
    bands = weights._bands()
    gamma = np.reshape(weights.gamma, (weights.dim, -1))
    gain = np.zeros((weights.dim, width))
    # Entry (s - 1, i) is max(1, gain[i + 1, order + s]).
    above = np.ones((weights._degree, weights.dim))
    for order in reversed(range(weights._orders)):
        with np.errstate(over="ignore"):
            if_next = np.sum((gamma @ bands[:, 1:, order]).T * above, axis=0)
        best = np.minimum(np.maximum.accumulate(if_next[::-1])[::-1], _MAX_GAIN)
        after = np.maximum(np.append(best[1:], 0), 1)
        above = np.vstack([after, above[:-1]])
        if order < width:
            gain[:, order] = best
    return gain


def _tabulate_product_gain(factors: np.ndarray) -> np.ndarray:
    """Return the look-ahead table for product weights, from falling factors f of shape (d, 1).

    It has the closed form gain[j] = f_j prod_{i > j} max(1, f_i).
    """
    logarithms = np.log(np.maximum(factors[:0:-1], 1))
    later = np.cumsum(logarithms, axis=0)[::-1]
    return factors * np.exp(np.minimum(np.vstack([later, [0]]), _MAX_LOG_GAIN))


class Crosses:
    """The crosses of one space, each as a list with one `Shell` for each order.

    The search numbers the coordinates by falling weight. It holds each support with its state in
    the recursion of `Weights`, whose sum is gamma_u.

    Attributes:
        ranking: The space's own number of each coordinate.
        gamma: The weights of the coordinates, of shape (d, sigma).
        signed: The coordinates in which a magnitude counts twice, by default all.
        offset: With it, r has the factors |h_j| + offset in place of |h_j|.
        lifts: The matrix by which each unit gamma[j, nu] lifts a state.
        gain: The look-ahead table. ``state @ gain[j]`` bounds the weight of every extension of a
            support whose next coordinate is j or later.
    """

    def __init__(self, space: Korobov, signed: np.ndarray | None = None, offset: int = 0) -> None:
        space = to_host(space, "hyperbolic_cross")
        weights = space.weights
        gamma = np.asarray(weights.gamma).reshape(space.dim, -1)
        self.alpha = space.alpha
        self.ranking = np.argsort(-gamma.sum(axis=1), kind="stable")
        self.gamma = gamma[self.ranking]
        self.signed = np.ones(space.dim, bool) if signed is None else signed[self.ranking]
        self.offset = offset
        if weights._orders == 1:
            self.lifts = np.ones((1, 1, 1))
            self.gain = _tabulate_product_gain(self.gamma / (1 + offset) ** (2 * self.alpha))
            return
        width = min(weights._orders, _MAX_ORDER * weights._degree + 1)
        with host_precision():
            ranked = weights._replace(gamma=weights.gamma[self.ranking])
            self.gain = _tabulate_gain(ranked, width)
            self.lifts = _tabulate_lifts(ranked, width)

    def up_to_radius(self, radius: float, limit: int) -> list[Shell] | None:
        """List the cross, or return None as soon as it shows to have more than `limit` members."""
        radius = radius * (1 + _TIE)
        supports = np.zeros((1, 0), np.int32)  # the empty support, of h = 0
        states = np.eye(1, self.gain.shape[1])
        slack = 1 if len(self.lifts) == 1 else _SPOD_SLACK
        shells: list[Shell] = []
        while len(supports):
            remaining = limit - _count_members(shells)
            shell = self._fill_supports(supports, states.sum(axis=1), radius, remaining)
            if shell is None:
                return None
            shells.append(shell)

            # Each support is extended by one of a range of coordinates after its last.
            order = supports.shape[1]
            first = supports[:, -1] + 1 if order else np.zeros(1, np.int64)
            reach = radius / (1 + self.offset) ** (2 * self.alpha * order)
            counts = self._find_range_end(states, first, reach) - first
            least_copies = 2 ** (order + 1) if self.signed.all() else 1
            if int(counts.sum()) * least_copies > slack * limit:
                return None
            parents, steps = expand(counts)
            added = first[parents] + steps
            supports = np.column_stack([supports[parents], added])
            lifted = (states @ self.lifts.transpose(0, 2, 1))[:, parents]
            states = np.einsum("in,nio->io", self.gamma[added], lifted)
        return shells

    def _find_range_end(self, states: np.ndarray, first: np.ndarray, radius: float) -> np.ndarray:
        """Bisect for each state's least j from `first` on with radius * state @ gain[j] < 1."""
        dim = len(self.gain)
        low = first
        high = np.full_like(first, dim)
        for _ in range(dim.bit_length()):
            middle = (low + high) // 2
            gain = self.gain[np.minimum(middle, dim - 1)]
            with np.errstate(over="ignore", invalid="ignore"):
                best = radius * np.einsum("ij,ij->i", states, gain)
            worth_adding = (best >= 1) & (middle < high)
            low = np.where(worth_adding, middle + 1, low)
            high = np.where(worth_adding, high, middle)
        return low

    def _fill_supports(
        self, supports: np.ndarray, weights: np.ndarray, radius: float, limit: int
    ) -> Shell | None:
        """List all magnitudes on supports of one order, or return None if they pass `limit`.

        On a support u with the weight gamma_u, they are those with

            prod_{j in u} (|h_j| + offset) <= (gamma_u radius)^(1 / (2 alpha)).
        """
        order = supports.shape[1]
        with np.errstate(over="ignore"):
            largest_product = (weights * radius) ** (0.5 / self.alpha)
        # Each partial frequency has the index of its support, and room for its remaining factors.
        owners = np.flatnonzero(largest_product >= 1)
        room = np.minimum(largest_product[owners], 2.0**_MAX_BITS).astype(np.int64)
        magnitudes = np.zeros((len(owners), 0), np.int32)
        copies = 2 ** np.minimum(self.signed[supports].sum(axis=1), _MAX_BITS)
        for later_factors in reversed(range(order)):
            choices = np.maximum(room // (1 + self.offset) ** later_factors - self.offset, 0)
            if choices @ copies[owners].astype(np.float64) > limit:
                return None
            parents, steps = expand(choices)
            magnitudes = np.column_stack([magnitudes[parents], (steps + 1).astype(np.int32)])
            owners = owners[parents]
            room = room[parents] // (steps + 1 + self.offset)
        products = (magnitudes + self.offset).prod(axis=1, dtype=np.float64)
        r = products ** (2 * self.alpha) / weights[owners]
        return Shell(self.ranking[supports[owners]], magnitudes, r, copies[owners])

    def up_to_size(self, size: int) -> list[Shell]:
        """List the largest cross with at most `size` members.

        The logarithm of the radius rises in steps until the cross has more, and the excess is then
        cut off. A step that overshoots too far is bisected.
        """
        low = -math.log(max(1.0, self.gain[0, 0])) - 1  # below the least r
        high = math.log(_MAX_RADIUS)
        shells: list[Shell] = []
        step = self.alpha
        while high - low > _TIE and _count_members(shells) <= size:
            trial = min(low + step, (low + high) / 2)
            found = self.up_to_radius(math.exp(trial), _TRIAL_FACTOR * size + _TRIAL_MARGIN)
            if found is None:
                high = trial
                continue
            # The size at least doubles in a step of 2 alpha, once the set has begun to grow.
            has_grown = _count_members(found) != _count_members(shells)
            step = self.alpha if has_grown else 2 * step
            low = trial
            shells = found
        if _count_members(shells) <= size:
            return shells
        return _cut_to_size(shells, size)


def _cut_to_size(shells: list[Shell], size: int) -> list[Shell]:
    """Drop the frequencies of largest r, and all that tie with them, to leave at most `size`."""
    r = np.concatenate([shell.r for shell in shells])
    copies = np.concatenate([shell.copies for shell in shells])
    ranking = np.argsort(r)
    first_excluded = ranking[np.searchsorted(np.cumsum(copies[ranking]), size, side="right")]
    return [shell.below(r[first_excluded] * (1 - _TIE)) for shell in shells]


def _expand_signs(dim: int, shells: list[Shell], if_empty: str) -> Frequencies:
    """Give the magnitudes every pattern of signs, and sort by r. Warn `if_empty` of no members."""
    filled = [shell for shell in shells if len(shell.r)]
    slots = max([1] + [shell.magnitudes.shape[1] for shell in filled])
    count = _count_members(shells)
    coordinates = np.zeros((slots, count), np.int32)
    entries = np.zeros((slots, count), np.int32)
    r = np.empty(count)
    start = 0
    for shell in filled:
        order = shell.magnitudes.shape[1]
        signs = np.array(list(itertools.product([1, -1], repeat=order)), np.int32)
        block = slice(start, start + len(shell.r) * len(signs))
        coordinates[:order, block] = np.repeat(shell.coordinates.T, len(signs), axis=1)
        for slot in range(order):
            entries[slot, block] = np.outer(shell.magnitudes[:, slot], signs[:, slot]).ravel()
        r[block] = np.repeat(shell.r, len(signs))
        start = block.stop
    if not filled:
        warn(if_empty)
    ranking = np.argsort(r, kind="stable")
    return from_sparse(dim, coordinates[:, ranking], entries[:, ranking])
