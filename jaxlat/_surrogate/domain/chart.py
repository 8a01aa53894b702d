"""The coordinates u in which the factors are written, and the weight of a sample there.

u is the fraction of a period, or runs over [-1, 1] on a range, or is a law's standardised variable.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxlat._core import backend
from jaxlat._core.arguments.checks import as_host_array, as_points, require_last_axis, warn
from jaxlat._core.backend import AnyArray
from jaxlat._core.tracing.modes import default_float, is_concrete, to_device
from jaxlat._surrogate.domain import laws
from jaxlat._surrogate.domain.domains import Domain

# Rounding a point by more than this share of its range is worth a warning.
_COARSE = 1e-4
_ROUNDED_END = 4e-3  # the most by which u is taken to miss an end through rounding


class Chart:
    """A domain's numbers as arrays, with one entry a coordinate."""

    def __init__(self, domain: Domain) -> None:
        self.domain, self.periodic = domain, np.array(domain.periodic)
        self.has_law = np.array([law is not None for law in domain._laws])
        self.ranged = ~self.periodic & ~self.has_law
        self.warp = np.full(domain.dim, laws.LINEAR)
        self.origin, self.width = domain.lower.copy(), domain.upper - domain.lower
        self.gain, self.offset = np.where(self.periodic, 1.0, 2.0), np.where(self.periodic, 0, -1.0)
        self.high = np.where(self.periodic, np.inf, 1.0)
        self.low = -self.high
        self.centres, self.couplings = np.ones((2, laws.MAX_DEGREE, self.has_law.sum()))
        for column, (j, law) in enumerate(self._laws()):
            self.warp[j], self.origin[j], self.width[j] = law.warp, law.origin, law.width
            self.gain[j], self.offset[j] = law.gain, law.offset
            self.low[j], self.high[j] = law.nodes[[0, -1]]
            self.centres[:, column], self.couplings[:, column] = law.centres, law.couplings
        # Points are drawn from a law times sum_l shares[l] p_l^2, and weighted back (Cohen and
        # Migliorati, 2017). The more laws, the less each is widened; the rate is from experiment.
        self.shares = (1 + 0.35 * self.has_law.sum()) ** -np.arange(9.0)
        self.shares /= self.shares.sum()

    def _laws(self) -> list[tuple[int, laws.Law]]:
        return [(j, law) for j, law in enumerate(self.domain._laws) if law is not None]

    def points(self, turns: np.ndarray) -> np.ndarray:
        """The domain's own coordinates. Uniform turns give Chebyshev points on a range."""
        fractions = np.where(self.periodic, turns, np.cos(np.pi * turns) ** 2)
        with np.errstate(invalid="ignore"):
            x = np.minimum(self.origin + fractions * self.width, self.domain.upper)
        for j, law in self._laws():
            x[:, j] = law.physical(
                np.interp(np.abs(2 * turns[:, j] - 1), *law.distribution(self.shares))
            )
        return x

    def turns(self, fractions: np.ndarray) -> np.ndarray:
        """The turns that are uniform on each side, or follow the widened law, if these are."""
        return np.where(self.ranged, np.arccos(np.sqrt(fractions)) / np.pi, fractions)

    def turns_at(self, u: np.ndarray) -> np.ndarray:
        """The turns of points (m, d). Where t and -t are one point, they are in [0, 1/2]."""
        turns = np.where(self.periodic, u, np.arccos(np.clip(u, -1, 1)) / (2 * np.pi))
        for j, law in self._laws():
            cumulative, nodes = law.distribution(self.shares)
            turns[:, j] = (1 - np.interp(u[:, j], nodes, cumulative)) / 2
        return turns

    def to_reference(self, x: AnyArray) -> AnyArray:
        """u at points of shape (..., d)."""
        xp = backend.namespace(x)
        # In two words, so that a box far from zero keeps the digits that x has.
        origin = self.origin.astype(x.dtype)
        words = origin, (self.origin - origin).astype(x.dtype)
        words = words if xp is np else lax.optimization_barrier(words)
        y = (x - words[0] - words[1]) / self.width.astype(x.dtype)
        if (self.warp == laws.LOGARITHM).any():
            positive = xp.where(y < 1e-37, 1e-37, y)
            y = xp.where(self.warp == laws.LOGARITHM, xp.log(positive), y)
        if (self.warp == laws.ARCSINH).any():
            y = xp.where(self.warp == laws.ARCSINH, xp.arcsinh(y), y)
        return y * self.gain.astype(x.dtype) + self.offset.astype(x.dtype)

    def clamped(self, u: AnyArray) -> AnyArray:
        """Unlike `clip`, this keeps the whole derivative on the boundary."""
        xp, low, high = backend.namespace(u), self.low.astype(u.dtype), self.high.astype(u.dtype)
        # An end of the box may round to just outside it, the more so the further it is from zero.
        sizes = 4 + 2 * np.abs(self.origin / self.width)
        slack = np.minimum(np.finfo(u.dtype).eps * sizes, _ROUNDED_END).astype(u.dtype)
        inside = backend.stop_gradient(xp.clip(u, low, high))
        near = xp.abs(u - inside) <= slack
        moving = xp.where(near, u, 0)
        return inside + (moving - backend.stop_gradient(moving))

    def wrapped(self, u: np.ndarray) -> np.ndarray:
        return u - np.where(self.periodic, np.floor(u), 0)

    def outside(self, u: AnyArray) -> AnyArray:
        """Which coordinates are beyond an end of the domain by more than rounding."""
        low, high = np.sort(
            self.to_reference(np.array([self.domain.lower, self.domain.upper])), axis=0
        )
        slack = np.where(self.periodic, np.inf, _ROUNDED_END)
        return (u < (low - slack).astype(u.dtype)) | (u > (high + slack).astype(u.dtype))

    def table_rows(self, bits: int) -> int:
        """The numbers held for each point while factors with levels of so many bits are made."""
        return len(self.origin) + int(self.has_law.sum()) * min(2**bits, laws.MAX_DEGREE)

    def jacobian(self, u: AnyArray) -> AnyArray:
        """dx / du."""
        xp = backend.namespace(u)
        warped = (u - self.offset.astype(u.dtype)) / self.gain.astype(u.dtype)
        warped = xp.where(self.warp == laws.LINEAR, 0, warped)
        slope = xp.where(self.warp == laws.LOGARITHM, xp.exp(warped), xp.cosh(warped))
        return slope * (self.width / self.gain).astype(u.dtype)

    def polynomials(self, u: AnyArray, count: int) -> AnyArray:
        """The laws' first orthonormal polynomials, (count, laws, m), at points (d, m)."""
        u = u[np.flatnonzero(self.has_law)]
        xp, real = backend.namespace(u), np.finfo(u.dtype).dtype

        def step(pair: AnyArray, coefficients: AnyArray) -> AnyArray:
            (before, current), (centre, coupling) = pair, coefficients
            return (coupling * current, ((u - centre) * current - before) / coupling), current

        recurrence = tuple(x[:count, :, None].astype(real) for x in (self.centres, self.couplings))
        return backend.scan(step, (xp.zeros_like(u), xp.ones_like(u)), recurrence)

    def weights(self, u: AnyArray) -> AnyArray:
        """The factor on the value at each point (d, m) that makes terms orthonormal on a plan."""
        xp = backend.namespace(u)
        if not self.has_law.any():
            return xp.ones_like(u[0])
        squares = self.polynomials(u, len(self.shares)) ** 2
        density = xp.tensordot(self.shares.astype(u.dtype), squares, 1)
        return xp.exp(-xp.log(density).sum(axis=0) / 2)

    def slope_weights(self, u: AnyArray) -> AnyArray:
        """The same for derivatives by u, of shape (d, m).

        In the angle of a Chebyshev polynomial derivatives are orthogonal too. These weights give
        that of degree 1 half the size of its value, which did best in experiments.
        """
        low, high = (np.where(self.periodic, 1, end)[:, None] for end in (self.low, self.high))
        room = (
            (u - low.astype(u.dtype)) * (high.astype(u.dtype) - u) / (-low * high).astype(u.dtype)
        )
        xp = backend.namespace(u)
        tapered = xp.sqrt(xp.maximum(room, 0) + 0.01) / 2  # a point on the boundary counts too
        return xp.where(self.periodic[:, None], 1 / (4 * math.pi), tapered)

    @functools.cached_property
    def probes(self) -> np.ndarray:
        """Points (d, count) over which a weighted mean square is that under the domain's law."""
        fractions = latin_hypercube(np.random.default_rng(0), 256, self.domain.dim)
        u = np.where(self.periodic, fractions, 2 * fractions - 1)
        for j, law in self._laws():
            u[:, j] = np.interp(fractions[:, j], *law.distribution(self.shares))
        return u.T

    def warn_if_coarse(self, dtype: DTypeLike, mend: str) -> None:
        """Points that arrive in float32 have been rounded before anything could be done."""
        limits = np.finfo(dtype)
        extent = np.abs(self.width) / np.where(self.has_law, self.gain, 1)
        size = np.abs(self.origin) + np.abs(self.width)
        if (wrong := (size > limits.max) | (extent < limits.tiny / limits.eps)).any():
            label = self.domain._labels[np.argmax(wrong)]
            raise ValueError(f"{label} is outside the range of {limits.dtype}: {mend}")
        steps = np.spacing(size.astype(dtype)) / extent
        if limits.bits == 32 and steps.max() > _COARSE:
            warn(
                f"float32 resolves {self.domain._labels[np.argmax(steps)]} only to "
                f"{steps.max():.1g} times its range, as that is far from zero: {mend}"
            )


@functools.lru_cache(maxsize=64)
def chart_of(domain: Domain) -> Chart:
    return Chart(domain)


def latin_hypercube(random: np.random.Generator, count: int, dim: int) -> np.ndarray:
    """Points of the unit cube, one in each of `count` slices of every coordinate."""
    places = random.permuted(np.tile(np.arange(count)[:, None], dim), axis=0)
    return (places + random.random(places.shape)) / count


def as_reference(
    domain: Domain, x: Any, name: str, least: DTypeLike = np.float64
) -> tuple[Array, bool]:
    """A caller's points, and whether they have been mapped to u.

    Those on the host are, in float64, so that they lose no digits. They end in their own dtype
    or in `least`, whichever is wider.
    """
    chart = chart_of(domain)
    if not isinstance(x, Array) and is_concrete(x):
        x = host_points(domain, x, name)
        narrow = np.result_type(x, least) == np.float32
        dtype = np.dtype(np.float32) if narrow else default_float()
        with np.errstate(over="ignore", invalid="ignore"):
            u = chart.wrapped(chart.to_reference(x.astype(np.float64)))
            return to_device(u.astype(dtype)), True
    x = as_points(x, domain.dim, name)
    chart.warn_if_coarse(x.dtype, "enable x64, or shift and scale that input")
    return x, False


def require_inside(domain: Domain, x: object, name: str) -> None:
    """For points (m, d) on the host. An end may be missed by the rounding of float32."""
    x = host_points(domain, x, name).astype(np.float64)
    chart = chart_of(domain)
    slack = np.minimum(2e-7 * np.abs(x), 1e-3 * np.abs(chart.width)) + 1e-12 * np.abs(chart.width)
    outside = ~chart.periodic & ((x < domain.lower - slack) | (x > domain.upper + slack))
    if (wrong := outside | ~np.isfinite(x)).any():
        row, j = np.argwhere(wrong)[0]
        label = f" ({domain._labels[j]!r})" if hasattr(domain, "names") else ""
        cause = (
            f"outside the range [{domain.lower[j]:g}, {domain.upper[j]:g}]. Widen the domain, or"
        )
        raise ValueError(
            f"{name} has {x[row, j]} in row {row}, coordinate {j}{label}, which is "
            f"{cause if np.isfinite(x[row, j]) else 'not a finite number:'} "
            f"drop the {wrong.any(axis=1).sum()} such rows"
        )


def _column_names(x: Any) -> list[Any]:
    """Those of a data frame, an Arrow table, a record array or a dict; and none for an array."""
    if isinstance(x, Mapping):
        return list(x)
    fields = getattr(getattr(x, "dtype", None), "names", None)
    return list(fields or getattr(x, "column_names", getattr(x, "columns", ())))


def host_points(domain: Domain, x: Any, name: str) -> np.ndarray:
    """An array (..., d), or a data frame whose columns are matched to the inputs' names."""
    if hasattr(domain, "names"):
        columns = _column_names(x)
        if any(isinstance(column, str) for column in columns):
            for label in domain.names:
                if columns.count(label) != 1:
                    raise ValueError(
                        f"{name} must have one column named {label!r}, but has {columns}"
                    )
            x = np.column_stack(
                [as_host_array(x[label], f"column {label!r}") for label in domain.names]
            )
    array = as_host_array(x, name)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not complex")
    require_last_axis(array, domain.dim, name)
    return array
