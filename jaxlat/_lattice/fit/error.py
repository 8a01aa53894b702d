"""The L2 error of a model, estimated on random shifts of its lattice."""

import itertools
import math
from collections.abc import Callable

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
    fetched,
    require_batch_result,
    require_function,
    require_type,
)
from jaxlat._core.arguments.hints import BatchFunction, Convertible, Count, RandomKey
from jaxlat._core.arguments.samples import as_samples
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics.columns import magnitude, safe_divide, safe_sqrt
from jaxlat._core.numerics.random import as_key, random_points
from jaxlat._core.tracing import loops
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
from jaxlat._lattice.spaces.korobov import require_space, trimmed

Model = FourierModel | KernelModel
Target = Callable[[AnyArray], object]


class ErrorEstimate(Pytree):
    """The L2 error of each function as `value`, and its `standard_error` over the shifts."""

    value: Float[Array, "*out"]
    standard_error: Float[Array, "*out"]


def l2_error(
    key: RandomKey,
    model: Model,
    f: BatchFunction,
    *,
    shifts: Count | Real[ArrayLike, "count d"] | Convertible = 50,
) -> ErrorEstimate:
    """The L2 distance between a model and f, estimated as in Section 7 of the paper.

    It is the root mean square of their difference over random shifts of the model's whole lattice.
    That evaluates f at ``shifts * n`` points, in bounded memory.

    Args:
        key: A JAX random key, for the shifts.
        model: A `FourierModel` or a `KernelModel`.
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
    require_type(model, Model, "model", "a FourierModel or a KernelModel")
    require_single(model.lattice)
    if isinstance(model, KernelModel):
        require_space(model.space)
        model = model._replace(space=trimmed(model.space))
    require_function(f)
    if np.ndim(shifts) == 0:  # type: ignore[arg-type]
        shifts = _draw_shifts(key, as_count(shifts, "shifts"), model.lattice.dim)
    shifts = as_points(shifts, model.lattice.dim, "shifts")
    if shifts.ndim != 2 or len(shifts) == 0:
        raise ValueError(f"shifts must be a count or have shape (count, d), not {shifts.shape}")

    if _is_traceable(f, model):
        functions = function_layout(model.coefficients)
        errors = _traced_errors(model, as_argument(f), shifts, point_layout(shifts), functions)
    else:
        errors = _host_errors(model, f, shifts)
    estimate, finite = _combine(errors)
    if is_concrete(finite) and not jax.device_get(finite):
        raise ValueError(
            "the error is not finite: f or the model gave NaN or infinite values. "
            "Check f on [0, 1)^d, and model.info"
        )
    return estimate


@compiled("count", "dim")
def _draw_shifts(key: Array, count: int, dim: int) -> Array:
    return random_points(key, count, dim, default_float())


def _is_traceable(f: Target, model: Model) -> bool:
    """Also checks f's shapes."""
    count = next(m for m in itertools.count(2) if _is_telling(m, model))
    points = np.zeros((count, model.lattice.dim), default_float())
    try:
        result = _call.eval_shape(as_argument(f), points)  # type: ignore[attr-defined]
    except Exception as error:  # NumPy code meets a tracer in many ways; the host route retries
        if not is_concrete(model):
            raise TypeError(
                "f cannot be traced: write it with jax.numpy, or call l2_error outside jit, vmap "
                f"and grad. {BATCH_HINT}"
            ) from error
        return False
    _require_shape(result.shape, count, model)
    return True


def _is_telling(count: int, model: Model) -> bool:
    """Whether a batch of this size shows up an f that takes one point, or gives (outputs, m)."""
    return count not in (model.lattice.dim, *model.coefficients.shape[1:])


def _traced_values(f: Target, x: Array) -> Array:
    result = f(x)
    return jnp.asarray(_host_values(result) if is_concrete(result) else result)


_call = jax.jit(_traced_values)


def _host_values(result: object) -> np.ndarray:
    if result is None:
        raise TypeError("the result of f must be an array of numbers, not None: return the values")
    return as_samples(fetched(result), "the result of f")


def _require_shape(shape: tuple[int, ...], count: int, model: Model) -> None:
    require_batch_result(shape, count)
    if shape[1:] != model.coefficients.shape[1:]:
        raise ValueError(
            f"f gives values with the trailing shape {shape[1:]}, but the model was fitted to "
            f"values with the trailing shape {model.coefficients.shape[1:]}"
        )


def _tile_size(model: Model) -> int:
    width = max(model.lattice.dim, math.prod(model.coefficients.shape[1:]))
    return max(16, 4 * loops.TILE // width)


def _root_mean_square(x: Array) -> Array:
    scale = magnitude(x, axis=0)
    x = x / scale
    return scale * safe_sqrt(jnp.mean(jnp.real(x * jnp.conj(x)), axis=0))


@compiled("layout", "functions")
def _traced_errors(
    model: Model, f: Target, shifts: Array, layout: Layout, functions: Layout
) -> Array:
    def local(shared: tuple[Model, Target], share: Array) -> Array:
        model, f = shared

        @jax.checkpoint
        def error(shift: Array) -> Array:
            lattice = model.lattice.shifted(shift)

            def tile(k: Array) -> Array:
                values = _traced_values(f, points_at(lattice, k, default_float()))
                _require_shape(values.shape, len(k), model)
                return values

            exact = loops.map_tiles(tile, indices_of(lattice), _tile_size(model))
            return _root_mean_square(exact - _on_lattice(model, shift, functions))

        chunk = max(1, _tile_size(model) // model.lattice.n)
        if chunk == 1 or functions.mesh is not None:
            return lax.map(error, share)
        return loops.map_tiles(jax.vmap(error), share, chunk)

    inputs = Spec(), Spec(*layout.axes, None)
    if functions.mesh is not None:
        return local((model, f), shifts)
    return per_device(local, layout.mesh, inputs, Spec(*layout.axes))((model, f), shifts)


def _on_lattice(model: Model, shift: Array, functions: Layout) -> Array:
    """Under ``jit`` the model cannot see that its functions are sharded, so it is told."""

    def local(shared: tuple[Model, Array], share: Array) -> Array:
        return shared[0]._replace(coefficients=share).on_lattice(shared[1])

    bare = model._replace(coefficients=None)
    if isinstance(bare, KernelModel):
        bare = bare._replace(amplitude=None)
    return over_functions(local, functions, (bare, shift), model.coefficients)


@compiled("size")
def _point_block(model: Model, shift: Array, start: Array, size: int) -> Array:
    k = jnp.minimum(start + jnp.arange(size, dtype=np.uint32), model.lattice.n - 1)
    return points_at(model.lattice.shifted(shift), k, default_float())


def _host_errors(model: Model, f: Target, shifts: Array) -> Array:
    n, size = model.lattice.n, min(model.lattice.n, 16 * _tile_size(model))
    while size > 1 and not _is_telling(size, model):
        size -= 1

    def block(shift: Array, start: int) -> np.ndarray:
        points = jax.device_get(_point_block(model, shift, to_device(np.uint32(start)), size))
        points = points[: n - start]
        try:
            result = f(points.copy())
        except (TypeError, ValueError, IndexError) as error:
            error.add_note(f"f was given a batch of shape {points.shape}. {BATCH_HINT}")
            raise
        values = _host_values(result)
        require_batch_result(values.shape, len(points))
        failed = ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
        if failed.any():
            raise ValueError(
                f"f is masked, None or not finite at {failed.sum()} of a batch of {len(points)} "
                f"points, such as {np.array2string(points[failed][0], threshold=10)}. The L2 "
                "error needs its value at every point"
            )
        _require_shape(values.shape, len(points), model)
        return values

    def error(shift: Array) -> Array:
        exact = np.concatenate([block(shift, start) for start in range(0, n, size)])
        return jax.device_get(_distance(to_device(exact), model.on_lattice(shift)))

    return to_device(np.stack([error(to_device(shift)) for shift in jax.device_get(shifts)]))


@compiled()
def _distance(exact: Array, predicted: Array) -> Array:
    return _root_mean_square(exact - predicted)


@compiled()
def _combine(errors: Array) -> tuple[ErrorEstimate, Array]:
    value, count = _root_mean_square(errors), len(errors)
    scale = magnitude(errors, axis=0)  # the derivative of a quotient squares its denominator
    squares = safe_divide(errors / scale, value / scale) ** 2
    # One shift says nothing of the spread.
    spread = safe_sqrt(squares.var(axis=0) / (count - 1)) if count > 1 else None
    standard_error = jnp.full_like(value, jnp.inf) if spread is None else value * spread / 2
    return ErrorEstimate(value, standard_error), jnp.isfinite(value).all()
