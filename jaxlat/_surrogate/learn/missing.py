"""Outputs that are missing at different points, each of which keeps all the points that it has.

Outputs that are missing at the same points form a *cohort*, and are fitted as a problem of their
own. Few outputs learn their kernels within their cohorts. Many outputs, such as histories that end
at different times, could form too many cohorts for that. So they learn their kernels together, at
the points that all have, and each cohort is then fitted with those.
"""

from collections.abc import Callable, Iterator

import numpy as np

from jaxlat._surrogate.learn.outputs import FEW_OUTPUTS, Group, fit_outputs, refit_outputs
from jaxlat._surrogate.learn.problem import Problem
from jaxlat._surrogate.model.samples import Samples


def fit_cohorts(
    samples: Samples, make_problem: Callable[[Samples], Problem], warps_values: bool, share: bool
) -> Iterator[tuple[Problem, list[Group]]]:
    """Yield each cohort's problem and its groups, whose members are numbered among all outputs.

    If the outputs must `share` one prior, they are one cohort with only the points that all have.
    """
    parts = 2 if np.iscomplexobj(samples.values) else 1
    is_known = np.isfinite(samples.values).reshape(len(samples.values), -1)
    is_complete = is_known.all(axis=1)
    if share or (is_complete == is_known.any(axis=1)).all():
        problem = make_problem(samples)
        yield problem, fit_outputs(problem, parts, warps_values, share)
        return

    # Kernels are learned together only if that leaves them most of the points.
    learned = None
    if is_known.shape[1] > FEW_OUTPUTS and 2 * is_complete.sum() > is_known.any(axis=1).sum():
        learned = fit_outputs(make_problem(samples), parts, warps_values=False, share=False)
    patterns, cohort_numbers = np.unique(is_known, axis=1, return_inverse=True)
    for number in range(patterns.shape[1]):
        members = np.flatnonzero(cohort_numbers.ravel() == number)
        problem = make_problem(_select_outputs(samples, members))
        if learned is None:
            groups = fit_outputs(problem, parts, warps_values, share=False)
        else:
            own = [(group.kernel, np.isin(members, group.members)) for group in learned]
            groups = [
                refit_outputs(problem, parts, kernel, np.flatnonzero(uses_kernel))
                for kernel, uses_kernel in own
                if uses_kernel.any()
            ]
        yield problem, [group._replace(members=members[group.members]) for group in groups]


def _select_outputs(samples: Samples, members: np.ndarray) -> Samples:
    """Return the samples of some of the flattened outputs."""
    values = samples.values.reshape(len(samples.values), -1)[:, members]
    gradients = samples.gradients
    if gradients is not None:
        gradients = gradients.reshape(*gradients.shape[:2], -1)[:, :, members]
    return Samples(values, gradients, None)
