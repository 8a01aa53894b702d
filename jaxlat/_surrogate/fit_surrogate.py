"""`fit_surrogate`: its checks of the arguments, and its reports on the result.

The fit itself is in `traced_fit`.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Num, PyTree, Real

from jaxlat._core import backend
from jaxlat._core.arguments.checks import as_inexact, as_non_negative, warn
from jaxlat._core.arguments.hints import Columns, Convertible, Flag, Scalar
from jaxlat._core.arguments.samples import as_samples
from jaxlat._core.numerics.columns import safe_divide
from jaxlat._core.tracing.modes import is_readable
from jaxlat._surrogate.basis.basis import (
    Basis,
    BasisRecord,
    Terms,
    Warps,
    basis_record,
    learned_shapes,
    make_basis,
    pool_outputs,
    require_basis,
)
from jaxlat._surrogate.diagnostics.contradiction import report_contradiction
from jaxlat._surrogate.diagnostics.samples import (
    report_meaningless,
    report_missing,
    report_narrowed,
)
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.domain.density import weigh_values
from jaxlat._surrogate.model.kept_samples import checked_noise, checked_reference
from jaxlat._surrogate.model.samples import LEAST_SAMPLES, Samples, pack_samples
from jaxlat._surrogate.model.surrogate import (
    MAX_RESIDUAL,
    Surrogate,
    SurrogateRecord,
    make_surrogate,
)
from jaxlat._surrogate.plans.plan import Plan
from jaxlat._surrogate.regression.error_estimate import relative_errors
from jaxlat._surrogate.traced_fit import TracedFit, traced_fit

# Points whose reference coordinates agree to so many decimals predict each other in any fit.
_REPEAT_DECIMALS = 6


def fit_surrogate(
    points: Plan | Real[ArrayLike, "m {basis.dim}"] | Convertible | Columns,
    basis: Basis,
    values: PyTree[Num[ArrayLike, " m *_out"] | Convertible],
    *,
    adapt: Flag = False,
    warp: Flag = False,
    noise: Scalar | Real[ArrayLike, " _m"] | Convertible | None = None,
    gradients: PyTree[Num[ArrayLike, "m {basis.dim} *_out"] | Convertible] | None = None,
) -> Surrogate:
    """The surrogate on `basis` for values at points. It composes with `jit`, `vmap` and `grad`.

    Its coefficients c minimise sum_i (g(x_i) - y_i)^2 / noise + sum_t c_t^2 / variances[t], with
    the constant left free: the posterior mean of a Gaussian process (Rasmussen and Williams, 2006,
    section 2.1). There may be fewer or more terms than samples. Under a distribution, samples in
    the tails count for less.

    A NaN sample is left out, for all outputs that share their variances. A plain call warns of
    that, and warns or raises if the fit fails. Under tracing, read ``.info.converged``.

    Args:
        points: A `Plan`, or an array (m, d) of points in the domain, which may be traced. A plan
            keeps its digits in float32 wherever the domain lies.
        basis: From `basis`, `Basis.weighted` or `Surrogate.basis`.
        values: Real or complex, of shape (m, *out), or a pytree of such arrays. The fit follows
            their precision. With given variances, float32 is as accurate as float64 down to errors
            of about 1e-5 of the values' standard deviation.
        adapt: Whether each output learns its own variances, starting from those of `basis`. They
            are in the result's `basis`. Derivatives hold them fixed.
        warp: Whether each output also learns a warp of each range, and one of its values if they
            are real and no `noise` is given. It needs `adapt`. The warps are leaves of the result's
            `basis`, and predictions go through them. Derivatives hold their shapes fixed.
        noise: The variance of the noise in the values: one number, or one for each point. By
            default it is learned under `adapt`, and is otherwise what `basis` has learned. A basis
            that has learned nothing interpolates or fits by least squares, and smooths a little if
            terms and samples are about as many.
        gradients: The derivatives at the points, of shape (m, d, *out). A NaN drops only itself.

    Returns:
        A `Surrogate`. It is linear in the values and gradients, except under `adapt` or on a basis
        that has learned an output warp. Its `method` is that of the fit that learned `basis`, or
        ``"kernel"``. Unlike that of `fit`, its `error_estimate` makes no allowance for grids,
        clusters or parts of the domain that the points leave empty.

    Learned bases:
        If `basis` has its own variances and warps for each output, values of that shape use them.
        Values of another shape get the mean variances, the mean input warp and no output warp.

        An output warp from `fit` is moved to each function's range, and adjusted by one
        Gauss-Newton step, which derivatives follow. The function is also fitted without it, and
        the fit with the smaller leave-one-out error is kept. An output warp from ``warp=True``
        keeps its shape, and is placed between the extremes of the new values.

    Learning:
        A derivative under `adapt` is that of a refit on the result's basis. It differs from a
        finite difference of two calls that each learn, by about the error of the fits. A given
        `noise` is the noise of the fit, but the variances are tuned as without it. Periods and
        distributions get no input warp, and the output warp is linear if a point has a derivative
        but no value. A plain call warns if most points are repeated.

    Failure:
        A plain call raises if fewer than two samples are left, a point is outside the domain, or a
        variance or `noise` is negative. Under tracing, the coefficients and their derivatives are
        then NaN. It also raises if the values overflow, or if conjugate gradients or the tuning
        fail. Under tracing, all of these give an infinite `error_estimate`. An inaccurate
        factorisation draws a warning, and shows in ``.info.residual``. Gradients and constant
        outputs are checked as in `fit`.

    >>> box = jl.Box([0, 0], [1, 1])
    >>> plan, basis = jl.plan(box, 64), jl.basis(box, 30)
    >>> x = plan.points()
    >>> def mean(rate):
    ...     return jl.fit_surrogate(plan, basis, jnp.exp(rate * x[:, 0]) + x[:, 1]).mean()
    >>> round(float(jax.jit(jax.grad(mean))(1.0)), 3)  # the mean of x exp(x)
    1.0
    """
    reference, samples = checked_samples(points, basis, values, gradients)
    _require_flags(adapt, warp)
    known_noise = None if noise is None else checked_noise(noise, samples)
    record = _prior_for(basis, samples.values.shape[1:])
    if adapt:  # the variances are learned anew, for the values as they are or for new warps
        record = record._replace(output_warp=None, warps=record.warps if warp else None)

    packed_values = cast(Array, samples.values)
    packed_gradients = cast("Array | None", samples.gradients)
    fit = traced_fit(
        reference, record, packed_values, packed_gradients, known_noise, bool(adapt), bool(warp)
    )
    basis = make_basis(_record_after(fit, record))
    surrogate = make_surrogate(
        SurrogateRecord(fit.coefficients, basis, fit.errors, fit.residual, samples.outputs)
    )
    if is_readable(fit):
        _report(fit, reference, basis, samples, values)
    return surrogate


def _record_after(fit: TracedFit, record: BasisRecord) -> BasisRecord:
    """Return the basis of a fit's coefficients: the given one, with what the fit has learned."""
    input_warp = None if record.warps is None else record.warps.inputs
    learned = fit.learned
    if learned is not None:
        input_warp = learned.input_warp
        record = record._replace(
            variances=learned.variances,
            noise_fraction=learned.noise_fraction,
            optimism=learned.optimism,
        )
    if input_warp is None:
        return record
    # Each output has its own range, so an input warp that they shared is repeated for each.
    out = fit.errors.shape
    input_warp = jnp.expand_dims(input_warp, range(input_warp.ndim, 2 + len(out)))
    input_warp = jnp.broadcast_to(input_warp, input_warp.shape[:2] + out)
    terms = record.terms if record.terms.input_warp is None else Terms(record.terms.value)
    return record._replace(terms=terms, warps=Warps(input_warp, fit.leaf_warp))


def log_relative_error(reference: Array, basis: Basis, values: Array) -> Array:
    """Return the mean, over the outputs that vary, of log(squared error estimate / variance)."""
    fit = traced_fit(reference, basis_record(basis), values)
    varies = fit.spreads != 0
    ratios = jnp.where(varies, safe_divide(fit.errors, fit.spreads), 1)
    logarithms = 2 * jnp.log(ratios)
    return safe_divide(logarithms.sum(), varies.sum().astype(logarithms.dtype))


def checked_samples(
    points: Any, basis: Basis, values: PyTree, gradients: PyTree
) -> tuple[Array, Samples]:
    """Check the data of a fit, and return the points in reference coordinates and the samples."""
    _require_one_basis(basis)
    reference = checked_reference(points, basis.domain)
    if reference.ndim != 2 or len(reference) < LEAST_SAMPLES:
        raise ValueError(
            f"points must have shape (m, d) with m >= {LEAST_SAMPLES}, not {reference.shape}. "
            "Use jax.vmap for several sets"
        )
    return reference, pack_samples(values, gradients, len(reference), basis.domain, as_inexact)


def _require_one_basis(basis: Basis) -> None:
    require_basis(basis)
    record = basis_record(basis)
    size, *out = record.variances.shape
    if size != len(basis) or record.noise_fraction.shape not in [(), tuple(out)]:
        raise ValueError("this is a batch of bases made by jax.vmap: use it under jax.vmap too")


def _require_flags(adapt: object, warp: object) -> None:
    for name, flag in (("adapt", adapt), ("warp", warp)):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, and cannot be traced, but is {flag!r}")
    if warp and not adapt:
        raise ValueError(
            "warp=True needs adapt=True, since warps are learned together with the variances. "
            "A basis that has learned warps uses them without either"
        )


def _prior_for(basis: Basis, out: tuple[int, ...]) -> BasisRecord:
    """Return the basis for outputs of this shape, pooled if it has learned from another shape."""
    as_non_negative(basis.variances, "the variances of the basis")
    record = basis_record(basis)
    if not learned_shapes(record) <= {(), out}:
        return pool_outputs(record)
    if basis.variances.shape[1:] not in [(), out]:
        raise ValueError(
            f"basis has variances for outputs of shape {basis.variances.shape[1:]}, but the "
            f"values' have shape {out}. Give all the same, as in "
            "basis.weighted(basis.variances.mean(-1))"
        )
    return record


def _report(
    fit: TracedFit, reference: Array, basis: Basis, samples: Samples, values: PyTree
) -> None:
    """Warn of doubtful samples and fits, and raise if the fit failed. `values` are the caller's."""
    residual, complete, errors, sample_errors, spreads, points = jax.device_get(
        (fit.residual, fit.complete, fit.errors, fit.sample_errors, fit.spreads, reference)
    )
    if not complete:
        report_missing(samples, LEAST_SAMPLES, together=basis.variances.ndim == 1)
    _report_convergence(residual, errors.dtype)
    if errors.dtype == np.float32 and not spreads.all() and backend.on_host(values):
        # Rounding to float32 may have made a constant of values that vary.
        unrounded = pack_samples(values, None, len(points), basis.domain, as_samples)
        report_narrowed(unrounded, np.ravel(spreads == 0), errors.dtype)

    chart = chart_of(basis.domain)
    points = points.astype(np.float64)
    if fit.learned is not None:
        _report_repeats(points)
    if samples.gradients is not None:
        if report_contradiction(chart, points, basis, samples, errors):
            return  # that explains a poor fit
    row_weights = np.asarray(weigh_values(chart, chart.clamp(points).T))
    ratios = np.ravel(relative_errors(sample_errors, spreads))
    causes = "the basis lacks terms, or `noise` is too small; "
    report_meaningless(samples, row_weights, ratios, causes)


def _report_convergence(residual: np.ndarray, dtype: np.dtype) -> None:
    if not np.isfinite(residual):
        raise ValueError(
            f"the fit failed in {dtype}: the values overflow, or its solve did not "
            "converge. Scale the values, pass a larger noise, or use fewer terms"
        )
    if residual > MAX_RESIDUAL:
        warn(
            f"the fit did not converge: its relative residual is {residual:.1e}. "
            "Pass a larger noise, or use fewer terms"
        )


def _report_repeats(reference: np.ndarray) -> None:
    """Warn if most points have a twin, as the learner then takes the function to be predictable."""
    _, counts = np.unique(reference.round(_REPEAT_DECIMALS), axis=0, return_counts=True)
    if 2 * np.count_nonzero(counts == 1) < len(reference):
        warn(
            "adapt=True needs scattered points, but most of these are repeated. Unless their "
            "values are noisy, it may fit badly between them and not show it in error_estimate. "
            "Drop the repeats, or use jaxlat.fit"
        )
