"""The fit through an output warp.

The terms are fitted to the warped values z. The function that this gives in y is then interpolated
on the same terms. So a surrogate is always a plain sum of terms, and its statistics are exact.

A basis holds the warp of the values that it was learned from, and other values may need another.
So `fit_through_warp` does this for each column:

1. It tries three variants of the basis's warp, and takes the one with the least validation error.
2. It improves that one's skew and stretch by one damped Gauss-Newton step.
3. It fits through the warp after that step and before it, and interpolates the better fit.
4. It keeps the result if that beats the fit without a warp.

All trials share one factorisation. They stand side by side as further columns, so that variant v of
column j is column v * count + j.
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlat._core import backend
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics.hashing import Index
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.modes import cast_floats, epsilon
from jaxlat._core.tracing.sizes import ceil_divide
from jaxlat._surrogate.basis.basis import Terms
from jaxlat._surrogate.basis.evaluation import IndexedTerms
from jaxlat._surrogate.basis.interpolation import Interpolation, build_interpolation
from jaxlat._surrogate.basis.matrix import Observations, probes_of
from jaxlat._surrogate.basis.output_warp import (
    OutputWarp,
    spanning_warp,
    unwarp_values,
    warp_values,
)
from jaxlat._surrogate.basis.terms import keys_of, union
from jaxlat._surrogate.domain.chart import Chart, chart_of
from jaxlat._surrogate.domain.domains import Domain
from jaxlat._surrogate.regression import error_estimate
from jaxlat._surrogate.regression.linear import LinearFit, System
from jaxlat._surrogate.regression.observations import centre

# On the values that a warp was learned from its variants tie, and the first should then win. So the
# errors of the others count this many times.
_HANDICAP = 2
# From experiment: a unit step in a warp counts as this many times the squared error.
_DAMPING = 4
# The damping is at least so many rounding errors of the curvature, plus a floor for a constant.
_ROUNDING_DAMPING = 16
_LEAST_DAMPING = 1e-12
# The interpolation of a chunk of columns has about so many working arrays.
_WORKING_ARRAYS = 8

# The points of the central differences, as steps in the skew and in the logarithm of the stretch.
_STENCIL = np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
_CENTRE = 0
_FORWARD = slice(1, 3)
_BACKWARD = slice(3, 5)


class Folding(NamedTuple):
    """An interpolation on a set of node terms, and where the basis's terms lie among those.

    An interpolant on few terms errs far more than its truncation to them from many. So the node
    terms are usually several times as many as the basis keeps.
    """

    interpolation: Interpolation
    kept: AnyArray


def build_folding(chart: Chart, terms: np.ndarray, node_terms: np.ndarray | None = None) -> Folding:
    """Prepare to interpolate on the node terms and the terms together, and to keep the terms."""
    every = terms if node_terms is None else union(terms, node_terms)
    kept = Index(keys_of(every)).find(keys_of(terms)).astype(np.int32)
    return Folding(build_interpolation(chart, every), kept)


@functools.lru_cache(maxsize=4)
def prepare_folding(domain: Domain, terms: Terms, dtype: np.dtype) -> Folding:
    """Return the folding of a basis's terms in this dtype, on the host. It is cached."""
    return cast_floats(build_folding(chart_of(domain), terms.value, terms.node_terms), dtype)


class _Linearisation(NamedTuple):
    """The validation errors of some warps, and how they change with the warps' parameters.

    Attributes:
        vectors: Of shape (validation rows, 3, columns): a vector whose norm is proportional to the
            error, and its derivatives in the skew and in the logarithm of the stretch. They are
            zero if a warp nearby is not valid.
        errors: Each column's validation error.
        valid: Whether each column's warp can be used.
    """

    vectors: Array
    errors: Array
    valid: Array


def fit_through_warp(
    system: System, indexed: IndexedTerms, nodes: Folding, warp: OutputWarp, y: Array
) -> LinearFit:
    """Fit right sides y (blocks, m, columns) through variants of one warp, where that pays."""
    observations = system.observations
    present = observations.weights != 0
    count = y.shape[-1]

    # One call fits the columns through both of their warps, and then as they are.
    warps = _side_by_side(*_adjust_warp(system, y, warp))
    warped = warp_values(jnp.tile(y, 2), present, warps)
    fits = system.fit(jnp.concatenate([warped.right_sides, y], axis=-1), keep_residuals=True)
    plain = _select_columns(fits, slice(-count, None))
    fits = _select_columns(fits, slice(None, -count))
    fits = judge_in_values(system, fits, warped.right_sides, warps)

    valid = warped.valid & warp.exists & jnp.isfinite(fits.errors)
    best = _best_variants(fits.errors, valid, count)
    folded = _fold_in_chunks(
        observations, indexed, nodes, _select_columns(fits, best), _select_warps(warps, best)
    )
    pays = valid[best] & (folded.sample_errors < plain.sample_errors) & (plain.spreads > 0)
    return plain._replace(
        coefficients=jnp.where(pays, folded.coefficients, plain.coefficients),
        errors=jnp.where(pays, folded.errors, plain.errors),
        sample_errors=jnp.where(pays, folded.sample_errors, plain.sample_errors),
        validation_residuals=None,
    )


def judge_in_values(system: System, fit: LinearFit, z: AnyArray, warp: OutputWarp) -> LinearFit:
    """Replace the errors and the spreads of a fit of warped values by those of the values.

    Args:
        system: What made the fit.
        fit: The fit of z, with its validation residuals. Its coefficients stay those of z.
        z: The warped right sides, of shape (blocks, m, columns).
        warp: The warp of each column, or one for all. A column without a warp is left as it is.
    """
    if fit.validation_residuals is None:
        raise ValueError("a fit is judged in the values only if it kept its residuals")
    xp = backend.namespace(fit.errors, z, warp)
    observations = system.observations
    row_weights = observations.weights[0]
    values = xp.where(row_weights[:, None] != 0, z[0], 0)
    is_replaced = warp.exists & xp.isfinite(fit.errors)

    def in_values(weights: AnyArray, errors: AnyArray) -> AnyArray:
        vectors = error_estimate.validation_vectors(weights, cast(Array, fit.validation_residuals))
        unwarped = error_estimate.unwarped_errors(vectors, row_weights, values, warp)
        return xp.where(is_replaced, unwarped, errors)

    fractions = backend.stop_gradient(unwarp_values(values, warp) / warp.width)
    _, spreads = centre(observations, row_weights[:, None] * fractions)
    return fit._replace(
        errors=in_values(system.route.weights.law, fit.errors),
        sample_errors=in_values(system.route.weights.samples, fit.sample_errors),
        spreads=xp.where(is_replaced, backend.stop_gradient(spreads * warp.width), fit.spreads),
        validation_residuals=None,
    )


def interpolate_unwarped(
    nodes: Folding, warped_coefficients: AnyArray, warp: OutputWarp
) -> AnyArray:
    """Turn the coefficients of z into those of the interpolant of y."""
    xp = backend.namespace(warped_coefficients, warp)
    interpolation = nodes.interpolation
    shape = (len(interpolation.diagonal), warped_coefficients.shape[1])
    of_z = backend.put(xp.zeros(shape, warped_coefficients.dtype), nodes.kept, warped_coefficients)
    above_low = unwarp_values(interpolation.values(of_z), warp)
    coefficients = backend.take(interpolation.coefficients(above_low), nodes.kept)
    is_constant = np.arange(len(coefficients))[:, None] == 0
    return coefficients + xp.where(is_constant, warp.low, 0)


def fold_warp(
    observations: Observations,
    indexed: IndexedTerms,
    nodes: Folding,
    fit: LinearFit,
    warp: OutputWarp,
) -> LinearFit:
    """Turn a fit of warped values into a plain sum of terms, and add the errors of that step."""
    coefficients = interpolate_unwarped(nodes, fit.coefficients, warp)

    def add_error_at(points: Observations, errors: AnyArray) -> AnyArray:
        lost = error_estimate.interpolation_error(
            points, indexed, warp, fit.coefficients, coefficients
        )
        return error_estimate.add_independent(errors, lost)

    probes = probes_of(observations)
    stride = ceil_divide(observations.reference.shape[1], probes.count)
    return fit._replace(
        coefficients=coefficients,
        errors=add_error_at(probes, fit.errors),
        sample_errors=add_error_at(observations.values_only(stride), fit.sample_errors),
    )


def _fold_in_chunks(
    observations: Observations,
    indexed: IndexedTerms,
    nodes: Folding,
    fit: LinearFit,
    warps: OutputWarp,
) -> LinearFit:
    """Run `fold_warp` in bounded memory. Every array of a chunk has its columns on axis 1."""

    def fold(chunk: tuple[Array, Array, Array]) -> tuple[AnyArray, Array]:
        coefficients, (errors, sample_errors), parameters = chunk
        part = fit._replace(coefficients=coefficients, errors=errors, sample_errors=sample_errors)
        folded = fold_warp(observations, indexed, nodes, part, OutputWarp.from_array(parameters))
        return folded.coefficients, jnp.stack([folded.errors, folded.sample_errors])

    size = max(1, loops.CHUNK // _WORKING_ARRAYS // len(nodes.interpolation.diagonal))
    columns = (fit.coefficients, jnp.stack([fit.errors, fit.sample_errors]), warps.to_array())
    coefficients, (errors, sample_errors) = loops.map_chunks(fold, columns, size, axis=1)
    return fit._replace(coefficients=coefficients, errors=errors, sample_errors=sample_errors)


def _adjust_warp(system: System, y: Array, warp: OutputWarp) -> tuple[OutputWarp, OutputWarp]:
    """Return each column's best variant of the warp after a Gauss-Newton step, and before it.

    Without the step, a warp would stay put while the values move, and derivatives would be those
    of a function that it no longer suits.
    """
    variants = _variants_of(warp, y, system.observations.weights != 0)
    warps = _side_by_side(*variants)
    linearisation = _linearise(system, jnp.tile(y, len(variants)), warps)
    best = _best_variants(linearisation.errors, linearisation.valid, y.shape[-1])
    start = _select_warps(warps, best)
    step = _gauss_newton_step(linearisation.vectors[..., best])
    return _move(start, step), start


def _variants_of(warp: OutputWarp, y: Array, present: AnyArray) -> list[OutputWarp]:
    """Return, for each column, the warp as it is, scaled about zero, and between its extremes.

    The second suits a multiple of the first values, and the third suits a shift too.
    """
    spanning = spanning_warp(y, present, warp.skew, warp.stretch)
    unchanged = jax.tree.map(lambda field: jnp.broadcast_to(field, y.shape[-1:]), warp)
    old_size = jnp.maximum(jnp.abs(warp.low), jnp.abs(warp.high))
    new_size = jnp.maximum(jnp.abs(spanning.low), jnp.abs(spanning.high))
    ratio = new_size / jnp.where(old_size > 0, old_size, 1)
    scaled = unchanged._replace(low=unchanged.low * ratio, high=unchanged.high * ratio)
    return [unchanged, scaled, spanning]


def _linearise(system: System, y: Array, warps: OutputWarp) -> _Linearisation:
    """Validate each column through its warp, and differentiate that in the warp's parameters.

    The validation vector is linear in z. So its derivatives are the validation vectors of the
    derivatives of z, and those come from central differences.
    """
    present = system.observations.weights != 0
    spacing = epsilon(y.dtype) ** (1 / 3)  # it balances rounding and truncation
    steps = spacing * _STENCIL.astype(y.dtype)
    warped = jax.vmap(lambda step: warp_values(y, present, _move(warps, step)))(steps)
    z = warped.right_sides
    by_skew, by_stretch = (z[_FORWARD] - z[_BACKWARD]) / (2 * spacing)
    parts = [z[_CENTRE], by_skew, by_stretch]

    # To first order, a residual of z times dy / dz is one of y.
    factors = jnp.where(present[0, :, None], 1 / warped.jacobian[_CENTRE], 0)
    largest = backend.stop_gradient(factors.max(axis=0))  # so that squares cannot overflow
    vectors = system.validation_vectors(jnp.concatenate(parts, axis=-1))
    at_rows = error_estimate.at_validation_rows(factors / largest, len(vectors))
    vectors = vectors * jnp.tile(at_rows, len(parts))
    vectors = vectors.reshape(-1, len(parts), y.shape[-1])
    errors = jnp.linalg.norm(lax.stop_gradient(vectors[:, 0]), axis=0) * largest
    return _Linearisation(
        vectors=jnp.where(warped.valid.all(axis=0), vectors, 0),
        errors=errors,
        valid=jnp.isfinite(errors) & warped.valid[_CENTRE],
    )


def _gauss_newton_step(vectors: Array) -> Array:
    """Return the damped step (2, columns) for the `vectors` of a `_Linearisation`.

    For the validation vector r and its two derivatives J, the step s solves

        (J^T J + damping I) s = -J^T r,

    as in the method of Levenberg and Marquardt. Here the damping is a multiple of r^T r.
    """
    largest = lax.stop_gradient(jnp.abs(vectors).max(axis=(0, 1), keepdims=True))
    vectors = vectors / jnp.where(largest > 0, largest, 1)
    products = jnp.sum(vectors[:, :, None] * vectors[:, None], axis=0)
    residual, skew, stretch = range(3)  # the rows and columns of the products

    trace = products[skew, skew] + products[stretch, stretch]
    rounding = _ROUNDING_DAMPING * epsilon(vectors.dtype) * trace
    damping = _DAMPING * products[residual, residual] + rounding + _LEAST_DAMPING
    skew_curvature = products[skew, skew] + damping
    stretch_curvature = products[stretch, stretch] + damping
    coupling = products[skew, stretch]
    skew_gradient = products[residual, skew]
    stretch_gradient = products[residual, stretch]

    # Cramer's rule solves all columns at once, and needs no call of LAPACK.
    determinant = skew_curvature * stretch_curvature - coupling**2
    skew_step = coupling * stretch_gradient - stretch_curvature * skew_gradient
    stretch_step = coupling * skew_gradient - skew_curvature * stretch_gradient
    return jnp.stack([skew_step, stretch_step]) / determinant


def _move(warp: OutputWarp, step: Array) -> OutputWarp:
    """Take a step in the skew and in the logarithm of the stretch, which so keeps its sign."""
    skew_step, stretch_step = step
    return warp._replace(skew=warp.skew + skew_step, stretch=warp.stretch * jnp.exp(stretch_step))


def _best_variants(errors: AnyArray, valid: AnyArray, count: int) -> Array:
    """Return the index of the best variant of each of `count` columns."""
    by_variant = jnp.where(valid, errors, np.inf).reshape(-1, count)
    handicaps = np.where(np.arange(len(by_variant)) == 0, 1, _HANDICAP).astype(errors.dtype)
    best = (by_variant * handicaps[:, None]).argmin(axis=0)
    return count * best + jnp.arange(count)


def _side_by_side(*warps: OutputWarp) -> OutputWarp:
    return jax.tree.map(lambda *fields: jnp.concatenate(fields), *warps)


def _select_warps(warps: OutputWarp, columns: Array) -> OutputWarp:
    return OutputWarp.from_array(warps.to_array()[:, columns])


def _select_columns(fit: LinearFit, columns: Array | slice) -> LinearFit:
    by_column = fit._replace(residual=cast(Array, None))
    chosen = jax.tree.map(lambda array: array[..., columns], by_column)
    return chosen._replace(residual=fit.residual)
