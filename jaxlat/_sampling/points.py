"""The points as f gets them, which matters if f rounds them to float32.

A plan crowds towards the ends of a side, and float32 rounds its outermost points onto an end, where
log(1 - x) is infinite. Only f's results tell its precision, so such points wait for the first one.
An f that works in float32, or in less, is called *narrow*.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxlat._core.arguments.checks import warn
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.domain.domains import Domain, describe_coordinate, input_laws

# A side with fewer steps of float32 is coarse: rounding alone is then an error of 0.1%.
_MIN_STEPS = 1000
# The bulk of a law, its middle 95%, lies between these normal scores.
_BULK_SCORES = np.array([-2.0, 2.0])
_FLOAT32_MANTISSA_BITS = 24
# A number with no more significant bits than this, such as 0.375, is exact in any precision.
_ROUND_MANTISSA_BITS = 12
_REMEDY = 'Call jax.config.update("jax_enable_x64", True) and keep f in float64'


class Points:
    """The rows of a plan, moved one step of float32 off an end once f is seen to need that.

    Attributes:
        at_an_end: A mask of the rows that float32 would round onto an end.
        precision_known: Whether f has given a result that could show its precision.
    """

    at_an_end: np.ndarray

    def __init__(self, domain: Domain) -> None:
        self.precision_known = False
        self._domain = domain
        self._is_narrow = False
        self._warned_of_coarse_side = False
        self._sent_unmoved = np.zeros(0, bool)  # the rows at an end that f got as they are
        self._bulk_lower, self._bulk_upper = _find_bulk(domain)
        with np.errstate(over="ignore", invalid="ignore"):
            self._coarse = _find_coarse_sides(self._bulk_lower, self._bulk_upper)
            self._inner_lower, self._inner_upper = _find_inner_bounds(domain)
        # The ends of a discrete law are values like any other, and its bulk may be a single one.
        self._discrete = chart_of(domain).discrete
        self._coarse &= ~self._discrete

    def grow_to(self, points: np.ndarray) -> None:
        """Take the points of a plan that starts with the earlier ones."""
        self._points = points
        self.at_an_end = np.asarray(self._find_ends(points).any(axis=1))
        self._precision_matters = self.at_an_end.any() or self._coarse.any()
        self._sent_unmoved = np.pad(self._sent_unmoved, (0, len(points) - len(self._sent_unmoved)))

    def take(self, rows: np.ndarray) -> np.ndarray:
        """Return the points of these rows for f, and note any that it gets at an end."""
        points = self._points[rows]
        if not self._is_narrow:
            self._sent_unmoved[rows] = self.at_an_end[rows]
            return points
        self._sent_unmoved[rows] = False
        if not self.at_an_end[rows].any():
            return points
        moved = np.clip(points, self._inner_lower, self._inner_upper)
        return np.where(self._find_ends(points), moved, points)

    def learn_precision(self, values: np.ndarray, result: object = None) -> None:
        """Look for float32 in values of f, and in the `result` that they were converted from."""
        if self._warned_of_coarse_side:
            return
        # The dtype is noted even if it does not matter yet, as a plan that grows may need it.
        narrow_dtype = _has_narrow_dtype(result)
        if narrow_dtype:
            self._is_narrow = True
        elif self._precision_matters and not self._is_narrow:
            self._is_narrow = _has_narrow_digits(values)
        if not self.precision_known:
            self.precision_known = narrow_dtype or bool(np.isfinite(values).any())
        if narrow_dtype and self._coarse.any():
            self._warn_of_coarse_side()

    def warn_of_ends(self, values: np.ndarray) -> None:
        """Name the points that reached f unmoved, if f may have taken them for an end."""
        rows = np.flatnonzero(self._sent_unmoved)
        if not self._is_narrow:  # then only a failure is a sign of float32
            rows = np.array([row for row in rows if not np.isfinite(values[row]).all()])
        if len(rows):
            warn(
                f"{len(rows)} of the points, first row {rows[0]}, lie on an end of the box once "
                f"rounded to float32, and f may have failed there for that reason. {_REMEDY}"
            )

    def _warn_of_coarse_side(self) -> None:
        self._warned_of_coarse_side = True
        j = int(np.argmax(self._coarse))
        warn(
            "f gives float32 values, and float32 cannot resolve "
            f"{describe_coordinate(self._domain, j)}, from {self._bulk_lower[j]} to "
            f"{self._bulk_upper[j]}: if f rounds its points too, it sees few distinct ones, some "
            f"on the ends. {_REMEDY}, or let that coordinate be an offset from its lower end"
        )

    def _find_ends(self, points: np.ndarray) -> np.ndarray:
        """Mask the coordinates that float32 rounds onto an end, where moving them would help."""
        with np.errstate(over="ignore"):
            rounded = points.astype(np.float32)
        on_an_end = (rounded < self._inner_lower) | (rounded > self._inner_upper)
        return on_an_end & ~self._coarse & ~self._discrete


def _find_bulk(domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper ends of each range, or of the bulk of each law."""
    lower = np.array(domain.lower)
    upper = np.array(domain.upper)
    for j, law in enumerate(input_laws(domain)):
        if law is not None:
            lower[j], upper[j] = law.at_scores(_BULK_SCORES)
    return lower, upper


def _find_coarse_sides(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Mask the sides that span fewer than _MIN_STEPS steps of float32."""
    magnitude = np.maximum(np.abs(lower), np.abs(upper)).astype(np.float32)
    step = np.spacing(magnitude).astype(np.float64)
    resolved = _MIN_STEPS * step <= upper - lower
    return ~resolved  # a side that overflows has a step of NaN, and is coarse too


def _find_inner_bounds(domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest float32 numbers strictly inside each side."""
    tiny = np.finfo(np.float32).tiny  # XLA takes anything smaller for zero
    lower = domain.lower.astype(np.float32)
    upper = domain.upper.astype(np.float32)
    inner_lower = np.maximum(np.nextafter(lower, upper), lower + tiny)
    inner_upper = np.minimum(np.nextafter(upper, lower), upper - tiny)
    return inner_lower, inner_upper


def _has_narrow_dtype(result: object) -> bool:
    """Tell whether any array of the result has floats of 32 bits or fewer."""
    dtypes = {getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(result)}
    for dtype in dtypes:
        is_inexact = isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jnp.inexact)
        if is_inexact and jnp.finfo(dtype).bits <= np.finfo(np.float32).bits:
            return True
    return False


def _has_narrow_digits(values: np.ndarray) -> bool:
    """Tell whether the values were float32 before a conversion. Round numbers do not show it."""
    finite = values.real[np.isfinite(values)]
    mantissas, _ = np.frexp(finite[finite != np.round(finite)])

    def all_fit_in(bits: int) -> bool:
        return not (mantissas * 2**bits % 1).any()

    return not all_fit_in(_ROUND_MANTISSA_BITS) and all_fit_in(_FLOAT32_MANTISSA_BITS)
