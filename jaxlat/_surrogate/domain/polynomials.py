"""The polynomials in the reference coordinates that are orthonormal under a domain's laws.

Categories have *contrasts* in their place: K - 1 functions of the K labels, which are orthonormal
and have the mean zero. With the labels' probabilities p, any such functions satisfy

    sum_l c_l(a) c_l(b) = [a = b] / p_a - 1.

So a prior that gives them all one variance treats the labels alike, whatever their order.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._surrogate.domain.chart import CACHED_CHARTS, Chart
from jaxlat._surrogate.domain.laws import MAX_POLYNOMIALS, Law

_Pair = tuple[AnyArray, AnyArray]


class _Recurrence(NamedTuple):
    """The coefficients of all the laws side by side, in arrays of shape (MAX_POLYNOMIALS, laws).

    The divisors are the couplings, but infinite from a law's last polynomial on. So any further
    ones are zero.
    """

    centres: np.ndarray
    couplings: np.ndarray
    divisors: np.ndarray


@functools.lru_cache(maxsize=CACHED_CHARTS)
def _stack_recurrences(chart: Chart) -> _Recurrence:
    centres = np.zeros((MAX_POLYNOMIALS, len(chart.laws)))
    couplings = np.zeros_like(centres)
    divisors = np.full_like(centres, np.inf)
    for column, law in enumerate(chart.laws.values()):
        count = len(law.centres)
        centres[:count, column] = law.centres
        couplings[:count, column] = law.couplings
        if law.labels is None:
            divisors[: count - 1, column] = law.couplings[:-1]
    return _Recurrence(centres, couplings, divisors)


def evaluate_law_polynomials(chart: Chart, u: AnyArray, count: int) -> AnyArray:
    """Evaluate the first `count` polynomials of each law at points u of shape (d, m).

    The result has the shape (count, laws, m). It comes from the three-term recurrence (Gautschi,
    Orthogonal Polynomials, 2004, section 1.3), with the law's centres a and couplings b:

        p_(l+1) = ((u - a_l) p_l - b_(l-1) p_(l-1)) / b_l,    p_0 = 1,    p_(-1) = 0.
    """
    u = u[np.flatnonzero(chart.has_law)]
    xp = backend.namespace(u)
    real_dtype = np.finfo(u.dtype).dtype  # u is complex when the host takes a derivative
    recurrence = _stack_recurrences(chart)
    by_degree = tuple(array[:count, :, None].astype(real_dtype) for array in recurrence)

    def step(state: _Pair, coefficients: tuple[AnyArray, ...]) -> tuple[_Pair, AnyArray]:
        coupled_previous, current = state  # b_(l-1) p_(l-1), and p_l
        centre, coupling, divisor = coefficients
        coupled_current = coupling * current
        following = ((u - centre) * current - coupled_previous) / divisor
        return (coupled_current, following), current

    start = (xp.zeros_like(u), xp.ones_like(u))
    polynomials = backend.scan(step, start, by_degree)
    if not chart.unordered.any():
        return polynomials
    is_unordered = chart.unordered[chart.has_law][None, :, None]
    return xp.where(is_unordered, _look_up_contrasts(chart, u, count), polynomials)


def _build_contrasts(law: Law) -> np.ndarray:
    """Return the constant and the contrasts of categories, in a table (degrees, labels).

    They are the rows of the reflection that swaps e_0 and sqrt(p), divided by sqrt(p).
    """
    roots = np.sqrt(law.rule.masses)
    identity = np.eye(len(roots))
    normal = roots + identity[0]
    return (np.outer(normal, normal) / normal[0] - identity) / roots


@functools.lru_cache(maxsize=CACHED_CHARTS)
def _stack_contrasts(chart: Chart) -> np.ndarray:
    """Return the tables of all laws in shape (laws, labels, MAX_POLYNOMIALS), padded with zeros."""
    most_labels = chart.polynomial_counts[chart.unordered].max()
    tables = np.zeros((len(chart.laws), most_labels, MAX_POLYNOMIALS))
    for table, law in zip(tables, chart.laws.values(), strict=True):
        if law.labels is not None:
            table[: len(law.labels), : len(law.labels)] = _build_contrasts(law).T
    return tables


def _look_up_contrasts(chart: Chart, u: AnyArray, count: int) -> AnyArray:
    """Evaluate the first `count` contrasts at the labels nearest to u, of shape (laws, m)."""
    xp = backend.namespace(u)
    real_dtype = np.finfo(u.dtype).dtype
    tables = _stack_contrasts(chart)[:, :, :count].astype(real_dtype)
    law_count, most_labels, _ = tables.shape
    spacing = chart.gain[chart.has_law, None].astype(real_dtype)
    first = chart.low[chart.has_law, None].astype(real_dtype)
    positions = xp.nan_to_num(xp.rint((u.real - first) / spacing))
    indices = xp.clip(positions, 0, most_labels - 1).astype(np.int32)
    rows = indices + most_labels * np.arange(law_count, dtype=np.int32)[:, None]
    contrasts = backend.take(tables.reshape(-1, count), rows)
    return xp.moveaxis(contrasts, -1, 0) + 0 * u[None]  # which passes a NaN on


def count_table_rows(chart: Chart, bits: int) -> int:
    """Count the numbers held for each point while factors of degrees below 2^bits are evaluated.

    These are the point's coordinates, and every law's polynomials up to that degree.
    """
    return chart.domain.dim + len(chart.laws) * min(2**bits, MAX_POLYNOMIALS)
