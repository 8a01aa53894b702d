"""From a plan's samples to a surrogate, with terms and variances learned on the host."""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Num, PyTree, Real

from jaxlat._core.arguments.checks import require_same_dim, require_type
from jaxlat._core.arguments.hints import Convertible, Flag, Scalar
from jaxlat._core.arguments.samples import as_samples
from jaxlat._core.progress import progress_bar
from jaxlat._core.tracing.modes import host_precision, to_host
from jaxlat._lattice.spaces.korobov import Korobov, require_space
from jaxlat._surrogate.diagnostics.contradiction import report_contradiction
from jaxlat._surrogate.diagnostics.coverage import (
    add_unseen_errors,
    find_undetermined,
    report_undetermined,
)
from jaxlat._surrogate.diagnostics.samples import report_meaningless, report_missing
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.domain.domains import Domain
from jaxlat._surrogate.learn.assemble import assemble_surrogate, in_output_order
from jaxlat._surrogate.learn.missing import fit_cohorts
from jaxlat._surrogate.learn.prepare import make_problem
from jaxlat._surrogate.learn.problem import Problem
from jaxlat._surrogate.model.kept_samples import KeptSamples, checked_noise, noise_by_value
from jaxlat._surrogate.model.samples import Samples, pack_samples
from jaxlat._surrogate.model.surrogate import Surrogate, surrogate_record
from jaxlat._surrogate.plans.plan import Plan, plan_record

_LEAST_SAMPLES = 6


def fit(
    plan: Plan,
    values: PyTree[Num[ArrayLike, " {plan.budget} *_out"] | Convertible],
    *,
    prior: Korobov | None = None,
    gradients: PyTree[Num[ArrayLike, "{plan.budget} {plan.domain.dim} *_out"] | Convertible]
    | None = None,
    rescale: Flag = True,
    share: Flag = False,
    noise: Scalar | Real[ArrayLike, " _m"] | Convertible | None = None,
) -> Surrogate:
    """Fit a surrogate to values at a plan's points. It learns the terms, on the host.

    Two learners compete. The sparse one learns each term's variance from those of simpler terms.
    The smooth one tunes a spectrum by its marginal likelihood, together with a warp of each range
    and of the values. The fit with the smaller leave-one-out error is kept. A fit that explains
    next to nothing draws a warning. So do points that cannot determine the statistics under the
    domain's law, such as those of inputs that depend on each other.

    Up to 64 outputs get their own variances and warps if they gain by that, which takes as long as
    a fit of each. Of more outputs, only those do that are unlike the rest.

    Args:
        plan: From `plan` or `Plan.from_points`.
        values: Of shape (budget, *out), in the order of ``plan.points()``, or a pytree of such
            arrays. A NaN, an infinity, a None or a masked entry is left out, with a warning. The
            other outputs keep that point, unless `share` is set.
        prior: A `Korobov` space that says which degrees to expect. It is followed as far as the
            samples agree.
        gradients: The derivatives at the points, of shape (budget, d, *out). A NaN drops only
            itself. Gradients that contradict the values draw a warning. On `Inputs`, the columns
            of a data frame are matched to the names.
        rescale: Whether the values may be warped, as by a logarithm. Without an output warp,
            `fit_surrogate` on the result's basis is linear in the values, and quicker. Complex
            values, and outputs that share their terms, never get one.
        share: Whether all outputs must share their terms, variances and input warp. That is far
            quicker to fit and to evaluate, and may be less accurate.
        noise: The known variance of the noise in the values: one number, or one for each point.
            It holds for every output. Noisier points count for less, and the fit assumes at least
            this noise, or more if the samples show more. The values are then not warped.
            Give the same `noise` to `fit_surrogate` on the result's basis.

    Returns:
        A `Surrogate`. `fit_surrogate` on its `basis` reproduces it.

    Known noise:
        A variance counts as at least 1e-4 of the mean variance, and may be NaN for a failed run.
        Up to 64 outputs are fitted one by one, unless `share` is set. The result's basis holds
        only the noise beyond the known one.

    Your own points:
        An exact repeat counts once. The sparse learner is run and judged on one point of each
        cluster, and the fit then uses all. On a grid, it keeps to the degrees that the grid's
        values determine stably. An input with only one value is ignored, with a warning.

    Errors that no residual shows:
        `error_estimate` is raised for the space between a grid's values, and for inputs that the
        points do not determine. That test looks only at the points, so it is cautious even for a
        function that the fit extrapolates well. Where the fit is more than twice as steep between
        two samples as beside them, the estimate also allows for a jump anywhere in that gap.

    Gradients that contradict the values:
        They are compared with the derivatives of a fit of the values alone, at up to 256 points
        and for the 8 outputs that fit worst. Very few points reveal a wrong sign or scale. One
        wrong coordinate, or exchanged columns, show only if the values resolve those coordinates.

    Constant outputs:
        An output is taken for a constant with rounding errors if it varies by less than
        4 eps^(2/3) of its size, and either cannot be fitted or takes only a few levels. That is
        1e-4 in float32, and 1.5e-10 in float64. Its variance and Sobol indices are then zero.

    >>> plan = jl.plan(jl.Box(0.0, 2.0), 32)
    >>> s = jl.fit(plan, jnp.exp(plan.points()[:, 0]))
    >>> round(float(s(jnp.array([1.0]))), 4)
    2.7183
    """
    require_type(plan, Plan, "plan", "a Plan from jaxlat.plan or Plan.from_points")
    record = plan_record(to_host(plan, "fit"))
    domain = record.domain
    prior = checked_prior(prior, domain)
    samples = pack_samples(values, gradients, plan.budget, domain, as_samples)
    report_missing(samples, _LEAST_SAMPLES, together=bool(share))
    variances = _noise_on_host(noise, samples)

    groups = []
    with_unseen = []
    is_undetermined = np.zeros(domain.dim, bool)
    is_fixed = np.zeros(domain.dim, bool)
    row_weights = np.zeros(plan.budget)
    # A trial that overflows loses to the others, and what is kept is checked.
    with progress_bar("fitting", unit="round") as bar, np.errstate(all="ignore"):

        def problem_of(cohort: Samples) -> Problem:
            return make_problem(record, cohort, prior, bar.update, variances)

        for problem, own_groups in fit_cohorts(samples, problem_of, bool(rescale), bool(share)):
            undetermined = find_undetermined(problem)
            is_undetermined[undetermined.inputs] = True
            is_fixed |= problem.spacing.resolved == 0
            row_weights = np.maximum(row_weights, problem.observations.weights[0])
            groups += own_groups
            with_unseen += [add_unseen_errors(problem, group, undetermined) for group in own_groups]
    report_undetermined(domain, np.flatnonzero(is_undetermined), np.flatnonzero(is_fixed))
    kept = _keep(record.reference, samples, variances)
    surrogate = assemble_surrogate(domain, with_unseen, samples, kept)

    if samples.gradients is not None:
        chart = chart_of(domain)
        errors = surrogate_record(surrogate).error
        if report_contradiction(chart, record.reference, surrogate.basis, samples, errors):
            return surrogate  # that explains a poor fit
    ratios = in_output_order(groups, [group.least_relative_errors for group in groups])
    report_meaningless(samples, row_weights, ratios)
    return surrogate


def checked_prior(prior: Any, domain: Domain) -> Korobov | None:
    """Check a caller's `prior`, and return it on the host."""
    if prior is None:
        return None
    require_space(prior)
    require_same_dim(prior=prior, domain=domain)
    return to_host(prior, "fit")


def _noise_on_host(noise: Any, samples: Samples) -> np.ndarray | None:
    """Return the variance of the noise at each point, in float64, if the caller gave any."""
    if noise is None:
        return None
    count = len(samples.values)
    with host_precision():
        variances = np.array(checked_noise(to_host(noise, "fit"), samples), np.float64)
    return np.broadcast_to(variances, count)


def _keep(reference: np.ndarray, samples: Samples, noise: np.ndarray | None) -> KeptSamples:
    """Return copies of the samples, since the caller may go on to change the arrays."""
    if noise is not None:
        noise = np.asarray(noise_by_value(noise, samples.values.shape))
    return jax.tree.map(np.array, KeptSamples(reference, samples.values, samples.gradients, noise))
