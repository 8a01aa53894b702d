"""From a plan and its samples to the `Problem` that the learners take."""

from collections.abc import Callable

import numpy as np

from jaxlat._core.tracing.modes import default_float, epsilon, host_precision
from jaxlat._core.tracing.sizes import next_power_of_two
from jaxlat._lattice.spaces.korobov import Korobov, inverse_decay
from jaxlat._surrogate.basis.cross import cross, highest_degrees
from jaxlat._surrogate.basis.terms import coordinate_of, degree_of, tie_contrasts
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.domain.domains import Domain
from jaxlat._surrogate.learn.problem import Hint, Problem
from jaxlat._surrogate.learn.spacing import Spacing, spacing_of
from jaxlat._surrogate.model.samples import Samples
from jaxlat._surrogate.plans.plan import PlanRecord
from jaxlat._surrogate.regression.linear import is_faint
from jaxlat._surrogate.regression.observations import observations_at, right_sides

# A caller's prior proposes two terms for each observation, and at most so many.
_MOST_HINTED_TERMS = 16384
# Its variances are kept within this factor of 1, which float32 can hold.
_HINT_RANGE = 1e35
# What is left when terms cancel has at most so many significant bits, in this fraction of the rows.
_CANCELLED_BITS = 10
_CANCELLED_FRACTION = 0.9


def make_problem(
    plan: PlanRecord,
    samples: Samples,
    prior: Korobov | None,
    progress: Callable[[], object],
    noise: np.ndarray | None = None,
) -> Problem:
    """Return the problem whose columns are all outputs, with two for each complex one.

    `noise` has the known variance of the noise at each point.
    """
    chart = chart_of(plan.domain)
    gradients = samples.gradients
    if gradients is not None:
        gradients = gradients.astype(samples.values.dtype)
    with np.errstate(invalid="ignore"):
        y = right_sides(chart, plan.reference, samples.values, gradients)
    blocks, count = y.shape[:2]
    parts = 2 if np.iscomplexobj(y) else 1
    y = np.ascontiguousarray(y).reshape(blocks, count, -1).view(np.float64)

    present = np.isfinite(y).all(axis=2)
    present &= ~_is_exact_repeat(plan.reference, y, present)
    observations = observations_at(chart, plan.reference, present, noise)
    spacing = spacing_of(observations)
    precision = _precision_of(y[0, present[0]])
    hint = None
    if prior is not None:
        hint = _hint_from(prior, plan.domain, min(2 * observations.count, _MOST_HINTED_TERMS))
    return Problem(
        observations=observations,
        y=np.where(_is_cancelled(y[0, present[0]], precision), 0, y),
        spacing=spacing,
        highest_degrees=_highest_degrees(plan, blocks, spacing),
        subsamples=plan.subsamples(),
        hint=hint,
        # The result is rounded to the default dtype, so many more digits than that would be wasted.
        rounding=max(2 * epsilon(np.float64), epsilon(default_float()) / 2),
        precision=precision,
        progress=progress,
        noise=0.0 if noise is None else float(noise.mean()) / parts,
    )


def _is_exact_repeat(points: np.ndarray, y: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Tell which observations repeat an earlier one. They would pass for perfect predictions."""
    _, first, groups = np.unique(points, axis=0, return_index=True, return_inverse=True)
    earliest = first[groups]
    later = np.flatnonzero(earliest != np.arange(len(points)))
    earlier = earliest[later]
    is_repeat = np.zeros_like(present)
    is_repeat[:, later] = (y[:, later] == y[:, earlier]).all(axis=2) & present[:, earlier]
    return is_repeat


def _precision_of(values: np.ndarray) -> float:
    """Return the precision of float32 if all values are numbers of that type, else of float64."""
    with np.errstate(over="ignore"):
        is_narrow = np.array_equal(values, values.astype(np.float32))
    return epsilon(np.float32 if is_narrow else np.float64)


def _is_cancelled(values: np.ndarray, precision: float) -> np.ndarray:
    """Tell which columns are zero up to rounding: they are tiny, and have few significant bits."""
    sizes = np.abs(values).max(axis=0)
    is_tiny = (sizes > 0) & is_faint(sizes, np.ones_like(sizes), precision)
    mantissas, _ = np.frexp(values[:, is_tiny])
    leading_bits = mantissas * 2**_CANCELLED_BITS
    is_cancelled = np.zeros_like(is_tiny)
    is_short = leading_bits == np.rint(leading_bits)
    is_cancelled[is_tiny] = is_short.mean(axis=0) > _CANCELLED_FRACTION
    return is_cancelled


def _highest_degrees(plan: PlanRecord, blocks: int, spacing: Spacing) -> np.ndarray:
    """Return the degrees beyond which terms would alias, and zero for an input with one value."""
    distinct_values = len(plan.indices) * blocks
    if plan.domain.dim > 1 and plan.lattices:
        distinct_values = plan.lattices[0].n
    periodic = chart_of(plan.domain).periodic
    unaliased = np.where(periodic, (distinct_values - 1) // 2, distinct_values - 1)
    highest = np.minimum(unaliased, highest_degrees(plan.domain))
    return np.where(spacing.resolved == 0, 0, highest)


def _hint_from(prior: Korobov, domain: Domain, size: int) -> Hint:
    """Return the `size` strongest terms of a Korobov space, and its log variance of any terms."""

    def log_variance(terms: np.ndarray) -> np.ndarray:
        # Padding to powers of two keeps the number of compilations small.
        padding = [(0, next_power_of_two(length) - length) for length in terms.shape]
        factors = np.pad(tie_contrasts(terms, chart_of(domain).unordered), padding).T
        with host_precision():
            variances = np.asarray(inverse_decay(prior, coordinate_of(factors), degree_of(factors)))
        return np.log(np.clip(variances[: len(terms)], 1 / _HINT_RANGE, _HINT_RANGE))

    terms, _ = cross(domain, size, prior)
    return Hint(terms, log_variance)
