"""The L2 error of a model, estimated on random shifts of its lattice.

For a model g, a function f, the lattice points t_k and each shift s, it computes

    e_s^2 = mean_k |f(t_k + s) - g(t_k + s)|^2,

and estimates the error as sqrt(mean_s e_s^2) (Section 7 of the paper). A function that JAX can
trace is compiled with this, and any other is called from a loop on the host.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec as Spec
from jax.typing import ArrayLike
from jaxtyping import Float, Real

from jaxlat._core.arguments.checks import (
    BATCH_HINT,
    as_count,
    as_points,
    fetch_arrays,
    require_batch_result,
    require_function,
    require_type,
)
from jaxlat._core.arguments.hints import BatchFunction, Convertible, Count, RandomKey
from jaxlat._core.arguments.samples import as_samples
from jaxlat._core.numerics.columns import magnitude, safe_divide, safe_sqrt
from jaxlat._core.numerics.random import as_key, random_points
from jaxlat._core.tracing import loops, platform
from jaxlat._core.tracing.batching import platform_call
from jaxlat._core.tracing.modes import as_argument, compiled, default_float, is_concrete, to_device
from jaxlat._core.tracing.pytree import Pytree
from jaxlat._core.tracing.sharding import (
    Layout,
    function_layout,
    over_functions,
    per_device,
    point_layout,
)
from jaxlat._lattice.designs.lattice import indices_of, points_at
from jaxlat._lattice.fit.fourier_model import FourierModel, require_single
from jaxlat._lattice.fit.kernel import KernelModel
from jaxlat._lattice.fit.sampled_model import SampledModel, SurrogateLike, as_sampled_model
from jaxlat._lattice.spaces.korobov import require_space, trim_orders

Model = FourierModel | KernelModel | SampledModel
# The user's f, which takes a NumPy or a JAX array: `_is_traceable` finds out which.
Target = Callable[[Any], object]

_TILES_A_HOST_CALL = 16  # a call on the host has an overhead, so it gets more points
_SHOWN_COORDINATES = 10  # of a point in an error message


class ErrorEstimate(Pytree):
    """The L2 error of each function as `value`, and its `standard_error` over the shifts."""

    value: Float[Array, "*out"]
    standard_error: Float[Array, "*out"]


def l2_error(
    key: RandomKey,
    model: FourierModel | KernelModel | SurrogateLike,
    f: BatchFunction,
    *,
    shifts: Count | Real[ArrayLike, "count d"] | Convertible = 50,
) -> ErrorEstimate:
    """The L2 distance between a model and f, estimated as in Section 7 of the paper.

    It is the root mean square of their difference over random shifts of the model's whole lattice.
    That evaluates f at ``shifts * n`` points, in bounded memory.

    Args:
        key: A JAX random key, for the shifts.
        model: A `FourierModel`, a `KernelModel`, or a `Surrogate` on a `Torus`. A surrogate is
            measured on a fixed lattice with n = 4093.
        f: Maps points (m, d) to values (m, *out). A masked, None or NaN value is an error. A JAX
            function is compiled with the estimate, once for each function object, so it must not
            read variables that change. Any other is called on NumPy arrays, and cannot be traced.
        shifts: A count, or an array of shape (count, d) that may be sharded.

    Returns:
        An object with the error as ``value``, and its ``standard_error``, both of shape `out`.

    >>> lattice = jl.Lattice(987, [1, 610])
    >>> space, kink = jl.Korobov(1, jl.ProductWeights([0.5, 0.5])), jl.testfunctions.kink
    >>> model = jl.fit_kernel(space, lattice, kink(lattice.points()))
    >>> round(float(jl.l2_error(jax.random.key(0), model, kink).value), 3)
    0.002
    """
    key = as_key(key)
    return _estimate_error(key, _as_model(model), f, shifts)


def _as_model(model: Any) -> Model:
    """Check the user's model, and prepare it to be evaluated on shifts of a lattice."""
    if isinstance(model, SurrogateLike):
        return as_sampled_model(model)
    require_type(model, Model, "model", "a FourierModel or a KernelModel, or a Surrogate")
    require_single(model.lattice)
    if isinstance(model, KernelModel):
        require_space(model.space)
        return model._replace(space=trim_orders(model.space))
    return model


def _estimate_error(key: Array, model: Model, f: Target, shifts: Any) -> ErrorEstimate:
    """Compute `l2_error` for a checked model."""
    require_function(f)
    if np.ndim(shifts) == 0:
        shifts = _draw_shifts(key, as_count(shifts, "shifts"), model.lattice.dim)
    shifts = as_points(shifts, model.lattice.dim, "shifts")
    if shifts.ndim != 2 or len(shifts) == 0:
        raise ValueError(f"shifts must be a count or have shape (count, d), not {shifts.shape}")

    if _is_traceable(f, model):
        functions = function_layout(model.coefficients)
        errors = _measure_traced(model, as_argument(f), shifts, point_layout(shifts), functions)
    else:
        errors = _measure_on_host(model, f, shifts)
    estimate, finite = _combine_shifts(errors)
    if is_concrete(finite) and not jax.device_get(finite):
        raise ValueError(
            "the error is not finite: f or the model gave NaN or infinite values. "
            "Check f on [0, 1)^d, and model.info"
        )
    return estimate


@compiled("count", "dim")
def _draw_shifts(key: Array, count: int, dim: int) -> Array:
    return random_points(key, count, dim, default_float())


def _trial_points(model: Model) -> np.ndarray:
    """Return a small batch of points on which to trace f."""
    count = 2
    while _is_ambiguous(count, model):
        count += 1
    return np.zeros((count, model.lattice.dim), default_float())


def _is_traceable(f: Target, model: Model) -> bool:
    """Tell whether JAX can trace f. If it can, check the shape of the result too."""
    points = _trial_points(model)
    try:
        result = _jitted_call.eval_shape(as_argument(f), points)  # type: ignore[attr-defined]
    except Exception as error:  # NumPy code meets a tracer in many ways; the host route retries
        if not is_concrete(model):
            raise TypeError(
                "f cannot be traced: write it with jax.numpy, or call l2_error outside jit, vmap "
                f"and grad. {BATCH_HINT}"
            ) from error
        return False
    _require_shape(result.shape, len(points), model)
    return True


def _is_ambiguous(count: int, model: Model) -> bool:
    """Tell whether a batch of this size hides an f that takes one point, or gives (outputs, m)."""
    return count == model.lattice.dim or count in model.coefficients.shape[1:]


def _call_traced(f: Target, x: Array) -> Array:
    """Call f on traced points. A result that does not depend on them is checked as on the host."""
    result = f(x)
    return jnp.asarray(_as_host_values(result) if is_concrete(result) else result)


_jitted_call = jax.jit(_call_traced)


def _as_host_values(result: object) -> np.ndarray:
    """Convert a result of f to a NumPy array, with NaN for its missing entries."""
    if result is None:
        raise TypeError("the result of f must be an array of numbers, not None: return the values")
    return as_samples(fetch_arrays(result), "the result of f")


def _require_shape(shape: tuple[int, ...], count: int, model: Model) -> None:
    """Raise an error unless this is the shape of the model's values at `count` points."""
    require_batch_result(shape, count)
    if shape[1:] != model.coefficients.shape[1:]:
        raise ValueError(
            f"f gives values with the trailing shape {shape[1:]}, but the model was fitted to "
            f"values with the trailing shape {model.coefficients.shape[1:]}"
        )


def _tile_size(model: Model) -> int:
    """Return how many points, or their values, fit in cache."""
    width = max(model.lattice.dim, math.prod(model.coefficients.shape[1:]))
    return max(loops.VECTOR_WIDTH, 4 * loops.TILE // width)


def _root_mean_square(x: Array) -> Array:
    """Return sqrt(mean |x|^2) along the first axis, without overflow in the squares."""
    scale = magnitude(x, axis=0)
    x = x / scale
    return scale * safe_sqrt(jnp.mean(jnp.real(x * jnp.conj(x)), axis=0))


@compiled("shift_layout", "functions")
def _measure_traced(
    model: Model, f: Target, shifts: Array, shift_layout: Layout, functions: Layout
) -> Array:
    """Return e_s for each shift. Either the shifts or the model's functions may be sharded."""

    def measure(shared: tuple[Model, Target], shifts: Array) -> Array:
        model, f = shared

        @jax.checkpoint
        def measure_shift(shift: Array) -> Array:
            lattice = model.lattice.shifted(shift)

            def call_on_tile(k: Array) -> Array:
                values = _call_traced(f, points_at(lattice, k, default_float()))
                _require_shape(values.shape, len(k), model)
                return values

            exact = loops.map_tiles(call_on_tile, indices_of(lattice), _tile_size(model))
            return _root_mean_square(exact - _predict_on_lattice(model, shift, functions))

        shifts_at_once = max(1, _tile_size(model) // model.lattice.n)
        if platform.tile_size(shifts_at_once) == 1 or functions.mesh is not None:
            return lax.map(measure_shift, shifts)
        return loops.map_tiles(jax.vmap(measure_shift), shifts, shifts_at_once)

    if functions.mesh is not None:
        return measure((model, f), shifts)
    on_shard: Callable[..., Array] = measure
    trial = jax.make_jaxpr(_jitted_call)(f, _trial_points(model))
    if is_concrete(trial.consts) and not trial.effects:  # only then can f be traced again later
        on_shard = functools.partial(platform_call, measure)
    input_specs = (Spec(), Spec(*shift_layout.axes, None))
    output_spec = Spec(*shift_layout.axes)
    return per_device(on_shard, shift_layout.mesh, input_specs, output_spec)((model, f), shifts)


def _predict_on_lattice(model: Model, shift: Array, functions: Layout) -> Array:
    """Call ``model.on_lattice`` on each shard of the functions.

    Under ``jit`` the model cannot see for itself that they are sharded.
    """
    if isinstance(model, SampledModel):  # it takes no FFT, so XLA keeps its shards apart
        return model.on_lattice(shift)

    def on_shard(shared: tuple[Model, Array], coefficients: Array) -> Array:
        bare, shift = shared
        return bare._replace(coefficients=coefficients).on_lattice(shift)

    bare = model._replace(coefficients=None)
    if isinstance(bare, KernelModel):
        bare = bare._replace(amplitude=None)
    return over_functions(on_shard, functions, (bare, shift), model.coefficients)


@compiled("size")
def _compute_point_batch(model: Model, shift: Array, start: Array, size: int) -> Array:
    """Return `size` points of the shifted lattice from `start` on. The last one pads the batch."""
    k = jnp.minimum(start + jnp.arange(size, dtype=np.uint32), model.lattice.n - 1)
    return points_at(model.lattice.shifted(shift), k, default_float())


def _call_on_host(f: Target, points: np.ndarray, model: Model) -> np.ndarray:
    """Call f on NumPy points, and check that it gives finite values of the right shape."""
    try:
        result = f(points.copy())
    except (TypeError, ValueError, IndexError) as error:
        error.add_note(f"f was given a batch of shape {points.shape}. {BATCH_HINT}")
        raise
    values = _as_host_values(result)
    require_batch_result(values.shape, len(points))
    failed = ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    if failed.any():
        example = np.array2string(points[failed][0], threshold=_SHOWN_COORDINATES)
        raise ValueError(
            f"f is masked, None or not finite at {failed.sum()} of a batch of {len(points)} "
            f"points, such as {example}. The L2 error needs its value at every point"
        )
    _require_shape(values.shape, len(points), model)
    return values


def _measure_on_host(model: Model, f: Target, shifts: Array) -> Array:
    """Return e_s for each shift, for an f that takes batches of NumPy points."""
    n = model.lattice.n
    size = min(n, _TILES_A_HOST_CALL * _tile_size(model))
    while size > 1 and _is_ambiguous(size, model):
        size -= 1

    def call_on_batch(shift: Array, start: int) -> np.ndarray:
        padded = _compute_point_batch(model, shift, to_device(np.uint32(start)), size)
        return _call_on_host(f, jax.device_get(padded)[: n - start], model)

    def measure_shift(shift: Array) -> Array:
        exact = np.concatenate([call_on_batch(shift, start) for start in range(0, n, size)])
        return jax.device_get(_measure_distance(to_device(exact), model.on_lattice(shift)))

    errors = [measure_shift(to_device(shift)) for shift in jax.device_get(shifts)]
    return to_device(np.stack(errors))


@compiled()
def _measure_distance(exact: Array, predicted: Array) -> Array:
    return _root_mean_square(exact - predicted)


@compiled()
def _combine_shifts(errors: Array) -> tuple[ErrorEstimate, Array]:
    """Return the estimate from the errors e_s of S shifts, and whether it is finite.

    By the delta method, the standard error of e = sqrt(mean_s e_s^2) is

        (e / 2) sqrt(var_s(e_s^2 / e^2) / (S - 1)).
    """
    count = len(errors)
    value = _root_mean_square(errors)
    scale = magnitude(errors, axis=0)  # the derivative of a quotient squares its denominator
    relative_squares = safe_divide(errors / scale, value / scale) ** 2
    if count > 1:
        standard_error = value * safe_sqrt(relative_squares.var(axis=0) / (count - 1)) / 2
    else:  # one shift says nothing of the spread
        standard_error = jnp.full_like(value, jnp.inf)
    return ErrorEstimate(value, standard_error), jnp.isfinite(value).all()
