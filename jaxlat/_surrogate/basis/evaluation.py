"""The values of terms at points. Fits and predictions, traced or on the host, all get them here.

Many terms share few factors, so there are two steps. `factor_table` evaluates each distinct factor
at each point, and `products` multiplies rows of that table:

    term_i(u) = prod_s table[factor_indices[s, i]](u).

`terms.py` defines the factors and how they are packed.
"""

import math
from types import ModuleType
from typing import NamedTuple, cast

import numpy as np

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.tracing.pytree import Pytree, static
from jaxlat._surrogate.basis import univariate
from jaxlat._surrogate.basis.input_warp import warp_inputs
from jaxlat._surrogate.basis.terms import coordinate_of, degree_of, is_sine
from jaxlat._surrogate.domain import laws
from jaxlat._surrogate.domain.chart import Chart
from jaxlat._surrogate.domain.polynomials import evaluate_law_polynomials

# The host multiplies so many entries at a time, which stay in cache, but at least so many rows.
_CACHED_ENTRIES = 2**15
_LEAST_CACHED_ROWS = 8


class IndexedTerms(Pytree):
    """Terms as indices into a list of their distinct factors.

    Attributes:
        factors: The distinct packed factors, in rising order. The first is the constant.
        factor_indices: Of shape (slots, terms). Term i is the product over the slots s of
            ``factors[factor_indices[s, i]]``.
        input_warp: The skews and the stretches of the ranges, of shape (2, d), or None.
        bits: All degrees are below 2^bits.
    """

    factors: AnyArray
    factor_indices: AnyArray
    input_warp: AnyArray | None
    bits: int = static()

    def __len__(self) -> int:
        return self.factor_indices.shape[1]

    def part(self, members: AnyArray | slice) -> "IndexedTerms":
        """Select some of the terms. All factors stay, so a table of the whole serves the part."""
        return self.with_indices(self.factor_indices[:, members])

    def with_indices(self, factor_indices: AnyArray) -> "IndexedTerms":
        """Return other terms that are made of the same factors."""
        return self._replace(factor_indices=factor_indices)

    def with_warp(self, input_warp: AnyArray | None) -> "IndexedTerms":
        """Return the same terms under another input warp, of shape (2, d), which may be traced."""
        return self._replace(input_warp=input_warp)


def index_terms(terms: np.ndarray, input_warp: np.ndarray | None = None) -> IndexedTerms:
    """List the distinct factors of these terms, and write each term as indices into that list."""
    factors = np.unique(np.append(terms, 0))
    factor_indices = np.searchsorted(factors, terms.T).astype(np.int32)
    bits = int(degree_of(factors).max()).bit_length()
    return IndexedTerms(factors.astype(np.int32), factor_indices, input_warp, bits)


class Tables(NamedTuple):
    """Each factor at each point, in arrays of shape (factors, m).

    Attributes:
        values: The factors' values.
        derivatives: Each factor's derivative in its own reference coordinate, if that is needed.
    """

    values: AnyArray
    derivatives: AnyArray | None


class _Unpacked(NamedTuple):
    """The coordinates (f,) and the degrees (f, 1) of f factors, and the module that computes."""

    coordinates: AnyArray
    degrees: AnyArray
    xp: ModuleType


def factor_table(chart: Chart, indexed: IndexedTerms, u: AnyArray) -> AnyArray:
    """Evaluate every factor at clamped reference coordinates (d, m), in a table (factors, m).

    The factors may be traced. So each family that the domain has (waves, Chebyshev polynomials,
    the laws' polynomials) is evaluated for all factors, and each row then picks its own.
    """
    xp = backend.namespace(indexed, u)
    factors = _Unpacked(coordinate_of(indexed.factors), degree_of(indexed.factors)[:, None], xp)
    families = [
        (chart.periodic, _evaluate_on_periods),
        (chart.ranged, _evaluate_on_ranges),
        (chart.has_law, _evaluate_under_laws),
    ]
    table = None
    for in_family, evaluate in families:
        if not in_family.any():
            continue
        values = evaluate(chart, indexed, factors, u)
        if table is None:
            table = values
        else:
            table = xp.where(backend.take(in_family, factors.coordinates)[:, None], values, table)
    assert table is not None
    # Row 0 is the constant. XLA ends a fusion at an update, but after a `where` it would compute a
    # factor again for every term that has it.
    return backend.put(table, 0, 1)


def _evaluate_on_periods(
    chart: Chart, indexed: IndexedTerms, factors: _Unpacked, u: AnyArray
) -> AnyArray:
    """Evaluate each factor as sqrt(2) cos(2 pi l u), or as the sine."""
    waves = univariate.waves_in_numpy if factors.xp is np else univariate.waves_in_jax
    sines = is_sine(indexed.factors)[:, None]
    return math.sqrt(2) * waves(factors.degrees, factors.coordinates, sines, u)


def _evaluate_on_ranges(
    chart: Chart, indexed: IndexedTerms, factors: _Unpacked, u: AnyArray
) -> AnyArray:
    """Evaluate each factor as sqrt(2) T_l(v), where v is u after the input warp."""
    coordinates, degrees, xp = factors
    if not chart.ranged.all():
        # Another coordinate's u may be large, and its overflow would reach the derivative.
        u = xp.where(chart.ranged[:, None], u, 0)
    if indexed.input_warp is not None:
        real_dtype = np.finfo(u.dtype).dtype
        skew, stretch = indexed.input_warp.astype(real_dtype)[:, :, None]
        u = warp_inputs(u, skew, stretch)
    if xp is np:
        # The work grows with the highest degree, so those of other families are left out.
        own_degrees = np.where(chart.ranged[coordinates, None], degrees, 0)
        return math.sqrt(2) * univariate.chebyshev_by_recurrence(
            own_degrees, np.asarray(coordinates), np.asarray(u)
        )
    return math.sqrt(2) * univariate.chebyshev_by_doubling(degrees, coordinates, u, indexed.bits)


def _evaluate_under_laws(
    chart: Chart, indexed: IndexedTerms, factors: _Unpacked, u: AnyArray
) -> AnyArray:
    """Evaluate each factor as p_l(u), the orthonormal polynomial of its coordinate's law."""
    count = min(2**indexed.bits, laws.MAX_POLYNOMIALS)
    polynomials = evaluate_law_polynomials(chart, u, count)  # of shape (count, laws, m)
    law_of_coordinate = np.maximum(np.cumsum(chart.has_law, dtype=np.int32) - 1, 0)
    degrees = factors.xp.minimum(factors.degrees[:, 0], count - 1)
    law_numbers = backend.take(law_of_coordinate, factors.coordinates)
    # The type of `take` names only one array of indices, but it takes a tuple as NumPy does.
    return backend.take(polynomials, cast(AnyArray, (degrees, law_numbers)))


def tables(chart: Chart, indexed: IndexedTerms, u: AnyArray, with_derivatives: bool) -> Tables:
    """Evaluate every factor as `factor_table` does, and its derivative if that is asked for."""

    def table_at(points: AnyArray) -> AnyArray:
        return factor_table(chart, indexed, points)

    values = table_at(u)
    if not with_derivatives:
        return Tables(values, None)
    # A factor depends on one coordinate, so one derivative along all of them serves every factor.
    return Tables(values, backend.derivative(table_at, u))


def products(table: AnyArray, factor_indices: AnyArray) -> AnyArray:
    """Multiply the rows of a table (factors, ...) into those of the terms, (terms, ...).

    result[i] = prod_s table[factor_indices[s, i]]
    """
    if table.ndim > 1 and backend.on_host(table, factor_indices):
        return products_in_cache(np.asarray(table), np.asarray(factor_indices))
    return products_by_slot(table, factor_indices)


def products_by_slot(table: AnyArray, factor_indices: AnyArray) -> AnyArray:
    """Compute `products` from one whole gather for each slot, which XLA fuses into one loop."""
    gathered = [backend.take(table, slot) for slot in factor_indices]
    result = gathered[0]
    for factors in gathered[1:]:
        result = result * factors
    return result


def products_in_cache(table: np.ndarray, factor_indices: np.ndarray) -> np.ndarray:
    """Compute `products` on the host, in place and a few terms at a time.

    A slot in which those terms have only the constant is skipped, so row 0 of the table must be 1.
    """
    term_count = factor_indices.shape[1]
    point_count = table.shape[1]
    values = np.empty((term_count, point_count), table.dtype)
    step = max(_LEAST_CACHED_ROWS, _CACHED_ENTRIES // point_count)
    for start in range(0, term_count, step):
        rows = values[start : start + step]
        slots = factor_indices[:, start : start + step]
        np.take(table, slots[0], axis=0, out=rows, mode="clip")  # "raise" would buffer the output
        later_slots = slots[1:]
        for slot in later_slots[later_slots.any(axis=1)]:
            rows *= table[slot]
    return values


def multipliers(table: AnyArray, factor_indices: AnyArray, coefficients: AnyArray) -> AnyArray:
    """Return what multiplies each factor f in g = sum_t c_t t, from a table (factors, m).

        b_f = sum over the terms t that have f of c_t prod_(other factors e of t) table[e].

    A term has at most one factor in a coordinate. So if only that coordinate moves, g changes by
    the sum of b_f times the change in f, over its factors.
    """
    xp = backend.namespace(table, factor_indices, coefficients)
    gathered = [backend.take(table, indices) for indices in factor_indices]
    sums = xp.zeros_like(table)
    for slot, indices in enumerate(factor_indices):
        others = gathered[:slot] + gathered[slot + 1 :]
        parts = math.prod(others, start=coefficients[:, None])
        sums = backend.add_in_place(sums, indices, parts)
    return sums


def derivative_table(
    indexed: IndexedTerms, factor_tables: Tables, coordinate: AnyArray | int
) -> tuple[AnyArray, AnyArray]:
    """Prepare the terms' derivatives in one coordinate j.

    A term has at most one factor f in u_j, so its derivative is the same product with f' for f.

    Returns:
        The table with f' for each factor f in u_j, and whether each term has such a factor. The
        table's `products` are the derivatives of those terms. The other terms' are zero.
    """
    xp = backend.namespace(indexed, factor_tables, coordinate)
    in_coordinate = (coordinate_of(indexed.factors) == coordinate) & (indexed.factors != 0)
    table = xp.where(in_coordinate[:, None], factor_tables.derivatives, factor_tables.values)
    depends = xp.any(backend.take(in_coordinate, indexed.factor_indices), axis=0)
    return table, depends
