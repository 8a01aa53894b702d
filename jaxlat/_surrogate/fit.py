"""From a plan's samples to a surrogate, with terms and variances learned on the host."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Num, PyTree

from jaxlat._core.arguments.checks import require_same_dim, require_type, warn
from jaxlat._core.arguments.hints import Convertible, Flag
from jaxlat._core.arguments.samples import as_samples
from jaxlat._core.numerics.hashing import Index
from jaxlat._core.progress import progress_bar
from jaxlat._core.tracing.modes import default_float, epsilon, host_precision, to_device, to_host
from jaxlat._lattice.spaces.korobov import Korobov, inverse_decay, require_space
from jaxlat._surrogate.basis.basis import BasisRecord, Terms, cross, make_basis
from jaxlat._surrogate.basis.terms import coordinate_of, degree_of, keys_of, union
from jaxlat._surrogate.diagnostics.contradiction import report_contradiction
from jaxlat._surrogate.diagnostics.samples import report_meaningless, report_missing
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.domain.domains import Domain, input_labels
from jaxlat._surrogate.learn.candidates import Candidates
from jaxlat._surrogate.learn.outputs import Group, fitted_groups
from jaxlat._surrogate.learn.search import Hint, Setting
from jaxlat._surrogate.learn.spacing import spacing_of
from jaxlat._surrogate.model.samples import Samples, pack_samples
from jaxlat._surrogate.model.surrogate import (
    Surrogate,
    SurrogateRecord,
    make_surrogate,
    surrogate_record,
)
from jaxlat._surrogate.plans.plan import Plan, plan_record
from jaxlat._surrogate.regression.error_estimate import add_storage_error, relative_errors
from jaxlat._surrogate.regression.observations import observations_at, right_sides, variance_unit

_LEAST_SAMPLES = 6


def fit(
    plan: Plan,
    values: PyTree[Num[ArrayLike, " {plan.budget} *_out"] | Convertible],
    *,
    prior: Korobov | None = None,
    gradients: PyTree[Num[ArrayLike, "{plan.budget} {plan.domain.dim} *_out"] | Convertible]
    | None = None,
    rescale: Flag = True,
) -> Surrogate:
    """The surrogate for values at a plan's points. It searches for the terms, on the host.

    Two kernels compete. One is sparse, and learns each term's variance from those of simpler terms.
    The other has a smooth spectrum, and is tuned by its marginal likelihood together with a bend of
    each range and a scale for the values. The one with the smaller error estimate is kept.

    Outputs of like structure share their terms and one factorisation. Those that differ get terms
    and variances of their own. A fit that explains next to nothing draws a warning.

    Args:
        plan: From `plan` or `Plan.from_points`.
        values: Of shape (budget, *out), in the order of ``plan.points()``, or a pytree of such
            arrays. A point with a NaN, an infinity, a None or a masked entry is left out, with a
            warning.
        prior: A `Korobov` space that says which degrees to expect. It is followed as far as the
            samples agree.
        gradients: The derivatives at the points, of shape (budget, d, *out). A NaN drops only
            itself. Gradients that contradict the values draw a warning.
        rescale: Whether the values may be fitted on a scale, such as their logarithm. Without one,
            `fit_surrogate` on the result's basis is linear in the values, and quicker.

    Returns:
        A `Surrogate`. `fit_surrogate` on its `basis` reproduces it.

    >>> plan = jl.plan(jl.Box(0.0, 2.0), 32)
    >>> s = jl.fit(plan, jnp.exp(plan.points()[:, 0]))
    >>> round(float(s(jnp.array([1.0]))), 4)
    2.7183
    """
    require_type(plan, Plan, "plan", "a Plan from jaxlat.plan or Plan.from_points")
    plan = to_host(plan, "fit")
    record = plan_record(plan)
    prior, chart = checked_prior(prior, plan.domain), chart_of(plan.domain)
    samples = pack_samples(values, gradients, plan.budget, plan.domain.dim, as_samples)
    report_missing(samples, _LEAST_SAMPLES, together=True)
    slopes = None if samples.gradients is None else samples.gradients.astype(samples.values.dtype)
    with np.errstate(invalid="ignore"):
        y = right_sides(chart, record.reference, samples.values, slopes)
    # Shape (kinds, m, outputs, 1), or 2 for the parts of complex values.
    y = np.ascontiguousarray(y.reshape(*y.shape[:2], -1, 1)).view(np.float64)
    observations = observations_at(chart, record.reference, _usable(record.reference, y))

    resolved = (
        record.lattices[0].n if plan.domain.dim > 1 and record.lattices else plan.budget * len(y)
    )
    hint = None if prior is None else _hint(prior, plan.domain, min(2 * observations.count, 16384))
    # The result is rounded to the default dtype, so more digits than that would be wasted.
    rounding = max(2 * epsilon(np.float64), epsilon(default_float()) / 8)
    candidates, spacing = Candidates(plan.domain, resolved), spacing_of(observations)
    if (fixed := spacing.resolved == 0).any():
        warn(
            f"the points vary too little in {input_labels(plan.domain)[fixed.argmax()]} to show "
            "what it does, so the surrogate ignores it. Leave it out of the domain, or add points "
            "with plan.extended"
        )
        candidates = candidates.up_to(np.where(fixed, 0, candidates.highest))
    setting = Setting(observations, record.subsamples(), candidates, hint, rounding, spacing)
    # A trial that overflows loses to the others, and what is kept is checked.
    with progress_bar("fitting", unit="round") as bar, np.errstate(all="ignore"):
        groups = fitted_groups(setting, y, bool(rescale), bar.update)
    surrogate, ratios = _assembled(
        plan.domain, groups, samples, int(np.count_nonzero(observations.weights))
    )
    if slopes is None or not report_contradiction(
        chart, record.reference, surrogate.basis, samples, surrogate_record(surrogate).error
    ):
        report_meaningless(samples, observations.weights[0], ratios)
    return surrogate


def _usable(unit: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Which equations are finite and new. An exact repeat would pass for a perfect prediction."""
    present = np.isfinite(y).all(axis=(2, 3))
    _, first, kinds = np.unique(unit @ np.cos(np.arange(unit.shape[1])), True, True)
    rows = np.flatnonzero(first[kinds] != np.arange(len(unit)))
    earlier = first[kinds[rows]]
    same = (y[:, rows] == y[:, earlier]).all(axis=(2, 3)) & (unit[rows] == unit[earlier]).all(
        axis=1
    )
    present[:, rows] &= ~(same & present[:, earlier])
    return present


def checked_prior(prior: Any, domain: Domain) -> Korobov | None:
    if prior is None:
        return None
    require_space(prior)
    require_same_dim(prior=prior, domain=domain)
    return to_host(prior, "fit")


def _hint(prior: Korobov, domain: Domain, size: int) -> Hint:
    def log_variance(terms: np.ndarray) -> np.ndarray:
        # Padding to powers of two keeps the number of compilations small.
        padded = np.pad(terms, [(0, 2 ** (size - 1).bit_length() - size) for size in terms.shape]).T
        with host_precision():
            weights = np.asarray(inverse_decay(prior, coordinate_of(padded), degree_of(padded)))
        return np.log(np.clip(weights[: len(terms)], 1e-35, 1e35))

    return Hint(cross(domain, size, prior)[0], log_variance)


def _assembled(
    domain: Domain, groups: list[Group], samples: Samples, observations: int
) -> tuple[Surrogate, np.ndarray]:
    """The surrogate on the terms of all groups, and each output's error over its spread."""
    kernels, shape, real = (
        [group.kernel for group in groups],
        samples.values.shape[1:],
        default_float(),
    )
    terms, count, apart = (
        union(*(kernel.terms for kernel in kernels)),
        samples.values[0].size,
        len(groups) > 1,
    )
    index, sets = Index(keys_of(terms)), count if apart else 1
    coefficients, variances = (
        np.zeros((len(terms), count), samples.values.dtype),
        np.zeros((len(terms), sets)),
    )
    (errors, spreads), (noise, optimism), scale = (
        np.zeros((2, count)),
        np.zeros((2, sets)),
        np.zeros((4, sets)),
    )
    for group, kernel in zip(groups, kernels, strict=True):
        rows, own = index.find(keys_of(kernel.terms)), group.members if apart else np.zeros(1, int)
        coefficients[np.ix_(rows, group.members)] = group.coefficients.view(coefficients.dtype)[
            ..., 0
        ]
        errors[group.members], spreads[group.members] = group.errors, group.spreads
        units = variance_unit(group.spreads if apart else group.spreads.mean(keepdims=True), real)
        variances[np.ix_(rows, own)] = np.outer(kernel.variances, units)
        noise[own] = kernel.noise / max(kernel.variances[1:].sum(), 1e-20)
        optimism[own], scale[:, own] = (
            kernel.optimism,
            0 if kernel.output_warp is None else kernel.output_warp.to_array()[:, None],
        )

    if not (np.isfinite(coefficients).all() and np.isfinite(errors).all()):
        raise ValueError("the fit failed, most likely as the values overflow float64: scale them")
    sizes, limits = np.abs(coefficients).max(axis=0), np.finfo(real)
    if (
        wrong := (sizes > limits.max / len(terms))
        | ((0 < sizes) & (sizes < limits.tiny / limits.eps))
    ).any():
        mend = ", or enable x64" if limits.bits == 32 else ""
        raise ValueError(
            f"the values of {samples.name(int(wrong.argmax()))} are outside the range of {real}: "
            f"scale them{mend}"
        )

    def stored(array: np.ndarray, out: tuple[int, ...] = shape) -> Any:
        dtype = np.result_type(real, np.complex64) if array.dtype.kind == "c" else real
        return to_device(array.reshape((*array.shape[:-1], *out)).astype(dtype))

    out, sparse = shape if apart else (), 2 * max(len(k.terms) for k in kernels) <= observations
    basis = BasisRecord(
        domain=domain,
        variances=stored(variances, out),
        noise_fraction=stored(noise, out),
        optimism=stored(optimism, out),
        output_warp=stored(scale, out) if scale.any() else None,
        terms=Terms(terms, kernels[0].input_warp),
        method="sparse" if sparse else "kernel",
    )
    residual = stored(np.array([max(group.residual for group in groups)]), ())
    record = SurrogateRecord(
        stored(coefficients),
        make_basis(basis),
        stored(add_storage_error(errors, coefficients, real)),
        residual,
        samples.outputs,
    )
    return make_surrogate(record), relative_errors(errors, spreads)
