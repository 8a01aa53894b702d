"""`fit_surrogate`: the fit on a given basis, as a pure function."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec as Spec
from jax.typing import ArrayLike
from jaxtyping import Num, PyTree, Real

from jaxlat._core import backend
from jaxlat._core.arguments.checks import as_inexact, as_non_negative, warn
from jaxlat._core.arguments.hints import Columns, Convertible, Flag, Scalar
from jaxlat._core.arguments.samples import as_samples
from jaxlat._core.numerics.columns import from_columns, safe_divide, to_columns
from jaxlat._core.tracing.batching import shared_call
from jaxlat._core.tracing.failure import inf_unless, nan_unless
from jaxlat._core.tracing.modes import compiled, default_float, is_concrete, is_readable, to_device
from jaxlat._core.tracing.sharding import Layout, function_layout, per_device
from jaxlat._surrogate.basis.basis import Basis, Terms, require_basis
from jaxlat._surrogate.basis.evaluation import IndexedTerms
from jaxlat._surrogate.basis.interpolation import Interpolation, interpolation_on
from jaxlat._surrogate.basis.terms import MAX_DEGREE
from jaxlat._surrogate.diagnostics.contradiction import report_contradiction
from jaxlat._surrogate.diagnostics.samples import (
    Samples,
    report_meaningless,
    report_missing,
    report_narrowed,
    samples_of,
)
from jaxlat._surrogate.domain.chart import Chart, as_reference, chart_of, require_inside
from jaxlat._surrogate.domain.domains import Domain
from jaxlat._surrogate.learn.adapt import adapted
from jaxlat._surrogate.learn.features import Neighbours, neighbours_of
from jaxlat._surrogate.learn.spacing import spacing_of
from jaxlat._surrogate.model.surrogate import MAX_RESIDUAL, Surrogate
from jaxlat._surrogate.plans.plan import Plan
from jaxlat._surrogate.regression.linear import (
    System,
    default_noise,
    observations_at,
    right_sides,
    standardised,
    variance_unit,
)
from jaxlat._surrogate.regression.warped_fit import fit_on_scale

_LEAST_SAMPLES = 2


def fit_surrogate(
    points: Plan | Real[ArrayLike, "m {basis.dim}"] | Convertible | Columns,
    basis: Basis,
    values: PyTree[Num[ArrayLike, " m *_out"] | Convertible],
    *,
    adapt: Flag = False,
    noise: Scalar | None = None,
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
        points: A `Plan`, or an array (m, d) of points in the domain, which may be traced.
        basis: From `basis`, `Basis.weighted` or `Surrogate.basis`.
        values: Real or complex, of shape (m, *out), or a pytree of such arrays.
        adapt: Whether each output learns its own variances, starting from those of `basis`. They
            are in the result's `basis`. Derivatives hold them fixed.
        noise: The variance of the noise in the values. By default it is learned under `adapt`, and
            is otherwise what `basis` has learned. A basis that has learned nothing interpolates or
            fits by least squares, and smooths a little if terms and samples are about as many.
        gradients: The derivatives at the points, of shape (m, d, *out). A NaN drops only itself.

    Returns:
        A `Surrogate`. It is linear in the values and gradients, except under `adapt` or on a basis
        for which `fit` found a scale.

    >>> box = jl.Box([0, 0], [1, 1])
    >>> plan, basis = jl.plan(box, 64), jl.basis(box, 30)
    >>> x = plan.points()
    >>> def mean(rate):
    ...     return jl.fit_surrogate(plan, basis, jnp.exp(rate * x[:, 0]) + x[:, 1]).mean()
    >>> round(float(jax.jit(jax.grad(mean))(1.0)), 3)  # the mean of x exp(x)
    1.0
    """
    unit, samples = checked_samples(points, basis, values, gradients)
    if not isinstance(adapt, bool | np.bool_):
        raise TypeError(f"adapt must be True or False, and cannot be traced, but is {adapt!r}")
    if noise is not None and (noise := as_non_negative(noise, "noise")).ndim:
        raise ValueError(f"noise must be one number, but has shape {noise.shape}")
    as_non_negative(basis.variances, "the variances of the basis")
    shape = samples.values.shape[1:]
    if basis.variances.shape[1:] not in [(), shape]:
        raise ValueError(
            f"basis has variances for outputs of shape {basis.variances.shape[1:]}, but the "
            f"values' have shape {shape}. Give all the same, as in "
            "basis.weighted(basis.variances.mean(-1))"
        )
    neighbours = to_device(_neighbours(basis._terms)) if adapt else None
    basis = basis._replace(_output_warp=None) if adapt else basis
    shared, given = _parts(unit, basis, neighbours, noise)
    layout = function_layout(samples.values)
    fit = _fit(shared, given, samples.values, samples.gradients, basis.domain, layout)
    if adapt:
        basis = basis._replace(
            variances=fit.given.variances,
            _noise_share=fit.given.noise,
            _optimism=fit.given.optimism,
        )
    surrogate = Surrogate(fit.coefficients, basis, fit.errors, fit.residual, samples.outputs)
    if is_readable(fit):
        _report(fit, unit, basis, samples, values)
    return surrogate


def checked_samples(
    points: Any, basis: Basis, values: PyTree, gradients: PyTree
) -> tuple[Array, Samples]:
    """The points as `Chart.unit` maps them, and the samples."""
    require_basis(basis)
    if len(basis) != len(basis.variances) or basis._noise_share.shape not in [
        (),
        basis.variances.shape[1:],
    ]:
        raise ValueError("this is a batch of bases made by jax.vmap: use it under jax.vmap too")
    if isinstance(points, Plan):
        if points.domain != basis.domain:
            raise ValueError(f"the plan is on {points.domain!r}, but the basis on {basis.domain!r}")
        unit = as_inexact(points._reference, "points")
    else:
        if hasattr(points, "points"):
            raise TypeError(
                f"points must be a Plan or an array: for a {type(points).__name__}, "
                "pass its .points()"
            )
        unit, mapped = as_reference(basis.domain, points, "points")
        if unit.ndim == 2 and is_concrete(points):
            require_inside(
                basis.domain,
                jax.device_get(points) if isinstance(points, Array) else points,
                "points",
            )
        unit = unit if mapped else _reference(basis.domain, unit)
    if unit.ndim != 2 or len(unit) < _LEAST_SAMPLES:
        raise ValueError(
            f"points must have shape (m, d) with m >= 2, not {unit.shape}. "
            "Use jax.vmap for several sets"
        )
    return unit, samples_of(values, gradients, len(unit), basis.dim, as_inexact)


def log_relative_error(unit: Array, basis: Basis, values: Array) -> Array:
    """The mean, over the outputs that vary, of the logarithm of squared error over variance."""
    shared, given = _parts(unit, basis, None, None)
    fit = _fit(shared, given, values, None, basis.domain, function_layout(values))
    varies = fit.spreads != 0
    logarithms = 2 * jnp.log(jnp.where(varies, safe_divide(fit.errors, fit.spreads), 1))
    return safe_divide(logarithms.sum(), varies.sum().astype(logarithms.dtype))


@compiled("domain")
def _reference(domain: Domain, x: Array) -> Array:
    return chart_of(domain).to_reference(x)


@functools.lru_cache(maxsize=4)
def _neighbours(terms: Terms) -> Neighbours:
    return neighbours_of(terms.value)


@functools.lru_cache(maxsize=4)
def _nodes(domain: Domain, terms: Terms, dtype: np.dtype) -> Interpolation:
    high, low, *entries = interpolation_on(chart_of(domain), terms.value)
    return Interpolation(high, low, *(x.astype(dtype) for x in entries))


class _Shared(NamedTuple):
    unit: Array
    indexed: IndexedTerms
    neighbours: Neighbours | None  # None unless the variances are learned
    noise: Array | None
    nodes: Interpolation | None  # None unless there is a scale


class _Given(NamedTuple):
    """The leaves of a `Basis`; or for each of them, its axis in a `vmap` or its sharding."""

    variances: PyTree
    noise: PyTree
    optimism: PyTree
    scale: PyTree = None


_RANKS = 1, 0, 0, 1  # the axes of those leaves that come before the outputs'


def _parts(
    unit: Array, basis: Basis, neighbours: Neighbours | None, noise: Array | None
) -> tuple[_Shared, _Given]:
    terms, scale = basis._terms, basis._output_warp
    nodes = None if scale is None else to_device(_nodes(basis.domain, terms, default_float()))
    shared = _Shared(unit, to_device(terms.indexed), neighbours, noise, nodes)
    return shared, _Given(basis.variances, basis._noise_share, basis._optimism, scale)


class _Fit(NamedTuple):
    coefficients: Array
    errors: Array
    spreads: Array
    residual: Array
    given: PyTree  # what was learned, or else None
    complete: Array | None = None  # whether no sample was left out


def _report(fit: _Fit, unit: Array, basis: Basis, samples: Samples, values: PyTree) -> None:
    residual, complete, errors, spreads, points = jax.device_get(
        (fit.residual, fit.complete, fit.errors, fit.spreads, unit)
    )
    if not complete:
        report_missing(samples, _LEAST_SAMPLES, together=basis.variances.ndim == 1)
    if not np.isfinite(residual):
        raise ValueError(
            f"the fit failed in {errors.dtype}: the values overflow, or its solve did not "
            "converge. Scale the values, pass a larger noise, or use fewer terms"
        )
    if residual > MAX_RESIDUAL:
        warn(
            f"the fit did not converge: its relative residual is {residual:.1e}. "
            "Pass a larger noise, or use fewer terms"
        )
    if errors.dtype == np.float32 and not spreads.all() and backend.on_host(values):
        original = samples_of(values, None, len(unit), basis.dim, as_samples)
        report_narrowed(original, np.ravel(spreads == 0), errors.dtype)
    chart, points = chart_of(basis.domain), points.astype(np.float64)
    if fit.given is not None:
        _report_spacing(chart, points)
    if samples.gradients is not None and report_contradiction(
        chart, points, basis, samples, errors
    ):
        return
    ratios = np.ravel(errors) / np.where(spreads > 0, spreads, np.inf).ravel()
    report_meaningless(
        samples,
        chart.weights(chart.clamped(points).T),
        ratios,
        "the basis lacks terms, or `noise` is too small; ",
    )


def _report_spacing(chart: Chart, unit: np.ndarray) -> None:
    spacing = spacing_of(observations_at(chart, unit, np.isfinite(unit).all(axis=1)[None]))
    if spacing.clustered or (spacing.resolved < MAX_DEGREE).any():
        warn(
            "adapt=True needs scattered points, but these "
            f"{'are repeated or clustered' if spacing.clustered else 'lie on a grid'}, so it may "
            "fit badly between them and not show it in error_estimate. Use jaxlat.fit"
        )


@compiled("domain", "layout")
def _fit(
    shared: _Shared,
    given: _Given,
    values: Array,
    gradients: Array | None,
    domain: Domain,
    layout: Layout,
) -> _Fit:
    chart, apart = chart_of(domain), shared.neighbours is not None or given.variances.ndim > 1
    real = np.finfo(values.dtype).dtype
    # Under the caller's jit these are constants, which XLA would spend seconds folding.
    shared, given = lax.optimization_barrier(
        jax.tree.map(lambda x: x.astype(real) if x.dtype.kind == "f" else x, (shared, given))
    )
    y = right_sides(
        chart, shared.unit, values, None if gradients is None else gradients.astype(values.dtype)
    )
    present = jnp.isfinite(y)
    complete = present.all()
    varying = [x is not None and x.ndim > rank for x, rank in zip(given, _RANKS, strict=True)]
    if not apart:
        present = present.all(axis=tuple(range(2, y.ndim)))

    def local(shared: _Shared, given: _Given, y: Array, present: Array) -> _Fit:
        if not apart:
            fit = _fit_together(chart, shared, given, y, present)
            return fit._replace(residual=jnp.broadcast_to(fit.residual, y.shape[2:]))
        out = y.shape[2:]

        def by_function(x: Array, axes: int) -> Array:
            return jnp.moveaxis(x.reshape(*x.shape[:axes], -1), -1, 0)

        axes = _Given(*(0 if varies else None for varies in varying))
        own = _Given(
            *(
                x if axis is None else by_function(x, rank)
                for x, axis, rank in zip(given, axes, _RANKS, strict=True)
            )
        )
        one = functools.partial(_fit_together, chart, shared)
        fits = jax.vmap(one, (axes, 0, 0), -1)(own, by_function(y, 2), by_function(present, 2))
        return jax.tree.map(lambda x: x.reshape((*x.shape[:-1], *out)), fits)

    def spec(rank: int, varies: bool = True) -> PyTree:
        return Spec(*(None,) * rank, *layout.axes) if varies else Spec()

    own = _Given(*(spec(*pair) for pair in zip(_RANKS, varying, strict=True)))
    learned = None if shared.neighbours is None else _Given(spec(1), spec(0), spec(0))
    outputs: PyTree = _Fit(spec(1), spec(0), spec(0), spec(0), learned)
    fit = per_device(local, layout.mesh, (Spec(), own, spec(2), spec(2, apart)), outputs)(
        shared, given, y, present
    )
    return fit._replace(residual=fit.residual.max(), complete=complete)


def _fit_together(chart: Chart, shared: _Shared, given: _Given, y: Array, present: Array) -> _Fit:
    """For right sides (kinds, m, *out) with one set of variances, and one factorisation."""
    unit, indexed, neighbours, noise, nodes = shared
    present &= jnp.isfinite(unit).all(axis=1)
    like = y[0]
    columns = to_columns(y.reshape(-1, *y.shape[2:])).reshape(*y.shape[:2], -1)
    valid = jnp.isfinite(given.variances).all() & (given.variances >= 0).all()
    valid &= True if noise is None else noise >= 0
    at_once = 1  # of a batch, which bounds the memory of their factorisations

    kept, learned = None, None
    if neighbours is not None:
        costly = lax.stop_gradient((unit, present, columns, given.variances, noise))
        learn = functools.partial(_learn, chart)
        kept, given, noise_unit = shared_call(learn, costly, (indexed, neighbours), at_once)
        noise = None if noise is None else noise * noise_unit
        learned = given._replace(
            variances=jnp.zeros(len(indexed), unit.dtype).at[kept].set(given.variances)
        )
    if noise is None:
        noise = default_noise(given.variances, given.noise, present.size)
    part = indexed if kept is None else indexed.part(kept)
    solve = functools.partial(_solve, chart)
    coefficients, errors, spreads, residual = shared_call(
        solve,
        (unit, present, part, given.variances, noise, valid, given.scale, nodes),
        columns,
        at_once,
    )
    if kept is not None:
        coefficients = (
            jnp.zeros((len(indexed), columns.shape[-1]), unit.dtype).at[kept].set(coefficients)
        )

    def by_output(squares_of: Array) -> Array:
        parts = squares_of.reshape(*like.shape[1:], -1)
        return parts[..., 0] if parts.shape[-1] == 1 else jnp.hypot(parts[..., 0], parts[..., 1])

    errors = inf_unless(jnp.isfinite(errors), errors * given.optimism)
    residual = jnp.where(jnp.isfinite(errors).all() & jnp.isfinite(residual), residual, jnp.inf)
    coefficients = from_columns(coefficients, like)
    return _Fit(coefficients, by_output(errors), by_output(spreads), residual, learned)


def _solve(chart: Chart, copies: int, costly: PyTree, columns: Array) -> tuple[Array, ...]:
    unit, present, indexed, variances, noise, valid, scale, nodes = costly
    valid &= present[0].sum() >= _LEAST_SAMPLES
    valid &= ~(chart.outside(unit).any(axis=1) & present.any(axis=0)).any()
    observations = observations_at(chart, unit, present)
    # This spoils every result and derivative, without one more pass over a large batch.
    observations = observations._replace(weights=nan_unless(valid, observations.weights))
    system = System(observations, indexed, variances, noise, columns.shape[-1], copies)
    if nodes is None:
        return system.fit(columns)
    return fit_on_scale(system, indexed, nodes, scale, columns)


def _learn(
    chart: Chart, _: int, costly: PyTree, tables: tuple[IndexedTerms, Neighbours]
) -> tuple[Array, _Given, Array]:
    """The kept terms, what was learned of them, and the factor that puts a noise in its units."""
    unit, present, columns, variances, noise = costly
    observations = observations_at(chart, unit, present)
    y, spread = standardised(observations, columns, together=True)
    spread = jnp.where(spread > 0, spread, 1)[0]
    (indexed, neighbours), noise = tables, None if noise is None else noise / spread / spread
    found = adapted(observations, indexed, neighbours, variances, noise, y)
    variances = found.variances.at[0].set(0)
    share = found.noise / jnp.maximum(variances.sum(), 1e-20)
    size = variance_unit(spread)
    return (
        found.kept,
        _Given(size * variances.at[0].set(1), share, found.optimism),
        size / spread / spread,
    )
