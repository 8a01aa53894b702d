"""What a learner on the host is given, and the kernel that it returns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlat._lattice.designs.lattice import Subsample
from jaxlat._surrogate.basis.matrix import Observations
from jaxlat._surrogate.basis.terms import trim_terms
from jaxlat._surrogate.learn.spacing import Spacing
from jaxlat._surrogate.regression.observations import standardise

# A subset has at least this many points, however many derivatives each of them brings.
_LEAST_POINTS = 24
# A subset is not worth making unless all the points are this many times as many.
_LEAST_SAVING = 1.5


class Hint(NamedTuple):
    """A caller's `prior`: terms to try first, and a map from terms to their log variances."""

    terms: np.ndarray
    log_variance: Callable[[np.ndarray], np.ndarray]


class Problem(NamedTuple):
    """The samples from which one kernel is learned.

    Attributes:
        observations: The points and their row weights.
        y: The right sides, of shape (blocks, m, columns). The columns share the kernel.
        spacing: Which points crowd together, and which inputs take few values.
        highest_degrees: For each coordinate, the highest degree that a term may have.
        subsamples: For each lattice of the plan, the rows that lie on it and their design.
        hint: What the caller expects of the terms, if anything.
        rounding: The least relative error that is worth reaching.
        precision: The relative precision of the values.
        progress: It is called after each costly step.
        noise: The known variance of the noise in a weighted value, in the units of y, or zero.
        input_warp: The input warp (2, d) that a kernel must have, or None to learn one.
    """

    observations: Observations
    y: np.ndarray
    spacing: Spacing
    highest_degrees: np.ndarray
    subsamples: list[tuple[np.ndarray, Subsample]]
    hint: Hint | None
    rounding: float
    precision: float
    progress: Callable[[], object]
    noise: float = 0.0
    input_warp: np.ndarray | None = None

    @property
    def least_noise(self) -> float:
        """The known noise in a kernel's unit, the variance of the values of the widest column."""
        if not self.noise:
            return 0.0
        _, spreads = standardise(self.observations, self.y, together=True)
        spread = spreads[0]
        return float((np.sqrt(self.noise) / spread) ** 2) if spread > 0 else 0.0

    @property
    def present(self) -> np.ndarray:
        """Which values and derivatives there are, in shape (blocks, m)."""
        return np.asarray(self.observations.weights) != 0

    @property
    def size(self) -> int:
        """The number of observations that are present."""
        return int(self.present.sum())

    def on_rows(self, rows: np.ndarray) -> "Problem":
        """Return the problem with only these points."""
        whole = self.observations
        part = Observations(
            whole.chart, whole.reference[:, rows].copy(), whole.weights[:, rows].copy()
        )
        return self._replace(
            observations=part, y=self.y[:, rows], spacing=self.spacing.only(rows), subsamples=[]
        )

    def subset(self, size: int) -> "Problem":
        """Return the problem on random points that have about `size` observations.

        It is this very problem if that would save little. A larger subset holds a smaller one.
        """
        rows = np.random.default_rng(0).permutation(np.flatnonzero(self.present[0]))
        count = max(_LEAST_POINTS, size * len(rows) // self.size)
        if len(rows) <= _LEAST_SAVING * count:
            return self
        if self.spacing.clustered:  # one point of each cluster comes first
            rows = rows[np.argsort(self.spacing.crowded[rows], kind="stable")]
        # An output warp spans the range of the values, so it needs both extremes to carry over.
        values = self.y[0, rows, 0]
        chosen = np.union1d(np.arange(count), [values.argmin(), values.argmax()])
        return self.on_rows(rows[chosen])


class Kernel(NamedTuple):
    """The prior K(x, x') = sum_t variances[t] t(x) t(x'), for values of variance 1.

    Attributes:
        terms: The terms, the constant first.
        variances: Their prior variances. The constant's is 1, and is not used.
        noise: The variance of all that the terms leave out.
        optimism: The factor by which learning has made the leave-one-out errors too small.
        method: ``"sparse"`` from the sparse learner, and ``"kernel"`` from the smooth one.
        input_warp: The skew and the stretch of each range, in shape (2, d), if any is warped.
        output_warp: The four fields of an `OutputWarp`, if the prior is that of warped values.
        node_terms: Once that warp is folded into the terms, those on which it was interpolated.
    """

    terms: np.ndarray
    variances: np.ndarray
    noise: float
    optimism: float
    method: str
    input_warp: np.ndarray | None = None
    output_warp: np.ndarray | None = None
    node_terms: np.ndarray | None = None

    def only(self, kept: np.ndarray) -> "Kernel":
        """Return the kernel with the terms at these indices. The others' variances become noise."""
        dropped = np.delete(self.variances, kept).sum()
        terms = trim_terms(self.terms[kept])
        return self._replace(
            terms=terms, variances=self.variances[kept], noise=self.noise + dropped
        )
