"""The polynomials in the reference coordinates that are orthonormal under a domain's laws."""

import functools
from typing import NamedTuple

import numpy as np

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._surrogate.domain.chart import CACHED_CHARTS, Chart
from jaxlat._surrogate.domain.laws import MAX_DEGREE

_Pair = tuple[AnyArray, AnyArray]


class _Recurrence(NamedTuple):
    """The coefficients of all the laws side by side, in arrays of shape (MAX_DEGREE, laws)."""

    centres: np.ndarray
    couplings: np.ndarray


@functools.lru_cache(maxsize=CACHED_CHARTS)
def _stack_recurrences(chart: Chart) -> _Recurrence:
    centres = np.empty((MAX_DEGREE, len(chart.laws)))
    couplings = np.empty((MAX_DEGREE, len(chart.laws)))
    for column, law in enumerate(chart.laws.values()):
        centres[:, column] = law.centres
        couplings[:, column] = law.couplings
    return _Recurrence(centres, couplings)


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
    centres = recurrence.centres[:count, :, None].astype(real_dtype)
    couplings = recurrence.couplings[:count, :, None].astype(real_dtype)

    def step(state: _Pair, coefficients: _Pair) -> tuple[_Pair, AnyArray]:
        coupled_previous, current = state  # b_(l-1) p_(l-1), and p_l
        centre, coupling = coefficients
        coupled_current = coupling * current
        following = ((u - centre) * current - coupled_previous) / coupling
        return (coupled_current, following), current

    start = (xp.zeros_like(u), xp.ones_like(u))
    return backend.scan(step, start, (centres, couplings))


def count_table_rows(chart: Chart, bits: int) -> int:
    """Count the numbers held for each point while factors of degrees below 2^bits are evaluated.

    These are the point's coordinates, and every law's polynomials up to that degree.
    """
    return chart.domain.dim + len(chart.laws) * min(2**bits, MAX_DEGREE)
