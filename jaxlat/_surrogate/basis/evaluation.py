"""The values of terms at points. Fits and predictions, traced or on the host, all get them here."""

import math
from typing import NamedTuple

import numpy as np

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics.trig import centred, cos_sin
from jaxlat._core.tracing.pytree import Pytree, static
from jaxlat._surrogate.basis.input_warp import warp_inputs
from jaxlat._surrogate.basis.terms import coordinate_of, degree_of, is_sine
from jaxlat._surrogate.domain import laws
from jaxlat._surrogate.domain.chart import Chart


class IndexedTerms(Pytree):
    """Term i is the product over s of ``factors[places[s, i]]``. Levels are below 2^bits.

    `bends` is None, or has the skew and the swell of each range's argument, in shape (2, d).
    """

    factors: AnyArray
    factor_indices: AnyArray
    input_warp: AnyArray | None
    bits: int = static()

    def __len__(self) -> int:
        return self.factor_indices.shape[1]

    def part(self, members: AnyArray) -> "IndexedTerms":
        return self._replace(factor_indices=self.factor_indices[:, members])


def index_terms(terms: np.ndarray, input_warp: np.ndarray | None = None) -> IndexedTerms:
    """Its first factor is the constant."""
    factors = np.unique(np.append(terms, 0))
    factor_indices = np.searchsorted(factors, terms.T).astype(np.int32)
    bits = int(degree_of(factors).max()).bit_length()
    return IndexedTerms(factors.astype(np.int32), factor_indices, input_warp, bits)


class Tables(NamedTuple):
    """Each factor at each point, and its derivative if that is needed."""

    values: AnyArray
    slopes: AnyArray | None


def _chebyshev(levels: AnyArray, u: AnyArray, bits: int) -> AnyArray:
    """T_l(u), by doubling a pair T_k, T_(k+1). Unlike cos(l arccos u) it is smooth at +-1."""
    xp = backend.namespace(levels, u)
    low, high = xp.ones_like(u), u
    for bit in reversed(range(bits)):
        odd = (levels >> bit) & 1 == 1
        mixed, squared = 2 * low * high - u, 2 * xp.where(odd, high, low) ** 2 - 1
        low, high = xp.where(odd, mixed, squared), xp.where(odd, squared, mixed)
    return low


def _host_chebyshev(levels: np.ndarray, coordinates: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The same for points (d, m). Low levels come from the recurrence, as a cosine is slow."""
    count = min(levels.max() + 1, 128, 2 + 8 * len(levels) // len(u))
    low, twice = np.ones((max(count, 2), *u.shape), u.dtype), 2 * u
    low[1] = u
    for level in range(2, count):
        np.multiply(twice, low[level - 1], out=low[level])
        low[level] -= low[level - 2]
    table, high = low[np.minimum(levels, count - 1), coordinates], np.flatnonzero(levels >= count)
    if u.dtype.kind == "c":
        table[high] = _chebyshev(
            levels[high, None], u[coordinates[high]], int(levels.max()).bit_length()
        )
    elif len(high):
        table[high] = np.cos(levels[high, None] * np.arccos(np.clip(u, -1, 1))[coordinates[high]])
    return table


def _wave(levels: AnyArray, u: AnyArray, quarter: AnyArray) -> AnyArray:
    if not backend.on_host(levels, u):
        return cos_sin(levels.astype(u.dtype) * centred(u) - quarter.astype(u.dtype) / 4)[0]
    turns = levels * u
    return np.cos(2 * np.pi * (turns - np.rint(turns.real) - quarter / 4))


def factor_table(chart: Chart, indexed: IndexedTerms, u: AnyArray) -> AnyArray:
    """Of shape (factors, m), for points of shape (d, m) that are already clamped."""
    xp, factors = backend.namespace(indexed, u), indexed.factors
    coordinates, levels = coordinate_of(factors), degree_of(factors)[:, None]
    table = None

    def include(kind: np.ndarray, values: AnyArray) -> AnyArray:
        return values if table is None else xp.where(applies(kind), values, table)

    def applies(kind: np.ndarray) -> AnyArray:
        return backend.take(kind, coordinates)[:, None]

    if chart.periodic.any():
        table = math.sqrt(2) * _wave(
            levels, backend.take(u, coordinates), is_sine(factors)[:, None]
        )
    if chart.ranged.any():
        # Another coordinate's u may be large, and its overflow would reach the derivative.
        inside = u if chart.ranged.all() else xp.where(chart.ranged[:, None], u, 0)
        if indexed.input_warp is not None:
            inside = warp_inputs(
                inside, *indexed.input_warp.astype(np.finfo(u.dtype).dtype)[:, :, None]
            )
        if xp is np:
            values = _host_chebyshev(levels[:, 0] * chart.ranged[coordinates], coordinates, inside)
        else:
            values = _chebyshev(levels, backend.take(inside, coordinates), indexed.bits)
        table = include(chart.ranged, math.sqrt(2) * values)
    if chart.has_law.any():
        count = min(2**indexed.bits, laws.MAX_DEGREE)
        polynomials = chart.polynomials(u, count)
        columns = np.maximum(np.cumsum(chart.has_law, dtype=np.int32) - 1, 0)
        factor_indices = xp.minimum(levels[:, 0], count - 1), backend.take(columns, coordinates)
        table = include(chart.has_law, backend.take(polynomials, factor_indices))
    return xp.where(levels == 0, 1, table)


def tables(chart: Chart, indexed: IndexedTerms, u: AnyArray, with_slopes: bool) -> Tables:
    def table(points: AnyArray) -> AnyArray:
        return factor_table(chart, indexed, points)

    return Tables(table(u), backend.derivative(table, u) if with_slopes else None)


def products(table: AnyArray, factor_indices: AnyArray) -> AnyArray:
    """The terms' values, of shape (terms, ...), from those of the factors."""
    if table.ndim == 1 or not backend.on_host(table, factor_indices):
        parts = [backend.take(table, slot) for slot in factor_indices]
        return math.prod(parts[1:], start=parts[0])
    values = np.empty((factor_indices.shape[1], table.shape[1]), table.dtype)
    size = max(8, 2**15 // table.shape[1])  # a few rows at a time stay in cache
    for first in range(0, len(values), size):
        block, part = values[first : first + size], factor_indices[:, first : first + size]
        np.take(table, part[0], axis=0, out=block, mode="clip")
        for slot in part[1:][part[1:].any(axis=1)]:
            block *= table[slot]
    return values


def derivative_table(
    indexed: IndexedTerms, both: Tables, coordinate: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The table whose products are derivatives in one coordinate, and the terms that have any."""
    xp = backend.namespace(indexed, both, coordinate)
    own = (coordinate_of(indexed.factors) == coordinate) & (indexed.factors != 0)
    return xp.where(own[:, None], both.slopes, both.values), backend.take(
        own, indexed.factor_indices
    ).any(axis=0)
