"""The points as f gets them, which matters if f rounds them to float32.

A plan crowds towards the ends of a side, and float32 rounds its outermost points onto an end, where
log(1 - x) is infinite. Only f's results tell its precision, so such points wait for the first one.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxlat._core.arguments.checks import warn
from jaxlat._surrogate.domain.domains import Domain

_MIN_STEPS = 1000  # of float32 along a side; with fewer, rounding alone is an error of 0.1%
_MEND = 'Call jax.config.update("jax_enable_x64", True) and keep f in float64'


def _has_narrow_dtype(result: object) -> bool:
    dtypes = {getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(result)}
    inexact = [t for t in dtypes if isinstance(t, np.dtype) and jnp.issubdtype(t, jnp.inexact)]
    return any(jnp.finfo(dtype).bits <= 32 for dtype in inexact)


def _has_narrow_digits(values: np.ndarray) -> bool:
    """Whether the values were float32 before a conversion. Round numbers do not tell."""
    finite = values.real[np.isfinite(values)]
    mantissas = np.frexp(finite[finite != np.round(finite)])[0]
    return bool((mantissas * 2**12 % 1).any() and not (mantissas * 2**24 % 1).any())


def _bulk(domain: Domain) -> np.ndarray:
    """The ends of each range, or the middle 95% of each law, of shape (2, d)."""
    bulk = np.array([domain.lower, domain.upper])
    for j, law in enumerate(domain._laws):
        if law is not None:
            bulk[:, j] = law.at_scores(np.array([-2.0, 2.0]))
    return bulk


class Points:
    """The rows of a plan, moved one step of float32 off an end once f is seen to need that."""

    def __init__(self, domain: Domain) -> None:
        self._domain, self._bulk = domain, _bulk(domain)
        tiny = np.finfo(np.float32).tiny  # XLA takes anything smaller for zero
        with np.errstate(over="ignore", invalid="ignore"):
            step = np.spacing(np.abs(self._bulk.astype(np.float32)).max(axis=0)).astype(np.float64)
            self._coarse = ~(_MIN_STEPS * step <= self._bulk[1] - self._bulk[0])
            lower, upper = domain.lower.astype(np.float32), domain.upper.astype(np.float32)
            self._inner = (
                np.maximum(np.nextafter(lower, upper), lower + tiny),
                np.minimum(np.nextafter(upper, lower), upper - tiny),
            )
        self._unmoved = np.zeros(0, bool)
        self.precision_known = self._narrow = self._warned = False

    def grow_to(self, points: np.ndarray) -> None:
        """Take the points of a plan that starts with the earlier ones."""
        self._points, self.at_an_end = points, np.asarray(self._ends(points).any(axis=1))
        self._matters = self.at_an_end.any() or self._coarse.any()
        self._unmoved = np.pad(self._unmoved, (0, len(points) - len(self._unmoved)))

    def _ends(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            rounded = points.astype(np.float32)
        return ((rounded < self._inner[0]) | (rounded > self._inner[1])) & ~self._coarse

    def take(self, rows: np.ndarray) -> np.ndarray:
        points = self._points[rows]
        self._unmoved[rows] = self.at_an_end[rows] & (not self._narrow)
        if self._narrow and self.at_an_end[rows].any():
            return np.where(self._ends(points), np.clip(points, *self._inner), points)
        return points

    def learn_precision(self, values: np.ndarray, result: object = None) -> None:
        """From values of f, and from the `result` that they were converted from."""
        if self._warned:
            return
        narrow = _has_narrow_dtype(result)  # which a plan that grows may need later
        self._narrow = self._narrow or narrow or (self._matters and _has_narrow_digits(values))
        self.precision_known = self.precision_known or narrow or bool(np.isfinite(values).any())
        if narrow and self._coarse.any():
            self._warned, j = True, int(np.argmax(self._coarse))
            name = f" ({self._domain._labels[j]!r})" if hasattr(self._domain, "names") else ""
            warn(
                f"f gives float32 values, and float32 cannot resolve coordinate {j}{name}, from "
                f"{self._bulk[0, j]} to {self._bulk[1, j]}: if f rounds its points too, "
                f"it sees few distinct ones, some on the ends. {_MEND}, or let that coordinate "
                "be an offset from its lower end"
            )

    def warn_of_ends(self, values: np.ndarray) -> None:
        """Name the points that reached f unmoved, if f may have taken them for an end."""
        rows = np.flatnonzero(self._unmoved)
        if not self._narrow:
            rows = np.array([row for row in rows if not np.isfinite(values[row]).all()])
        if len(rows):
            warn(
                f"{len(rows)} of the points, first row {rows[0]}, lie on an end of the box once "
                f"rounded to float32, and f may have failed there for that reason. {_MEND}"
            )
