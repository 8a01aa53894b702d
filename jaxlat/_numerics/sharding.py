"""Keeping a sharded batch on its devices. Left to itself, XLA gathers the batch of an FFT."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as Spec


class Layout(NamedTuple):
    """The mesh axes over which each batch axis of an array is split. No mesh means no split."""

    mesh: Any
    axes: tuple[Any, ...]


def layout_of(array: Array, batch: slice) -> Layout:
    """Read off a concrete array, or a traced one on a mesh with explicit axes."""
    sharding = jax.typeof(array).sharding if isinstance(array, jax.core.Tracer) else array.sharding
    if isinstance(sharding, NamedSharding):
        axes = (*sharding.spec, *(None,) * array.ndim)[: array.ndim][batch]
        if any(axes):
            return Layout(sharding.mesh, axes)
    return Layout(None, (None,) * len(range(array.ndim)[batch]))


def function_layout(values: Array) -> Layout:
    return layout_of(values, slice(1, None))


def point_layout(points: Array) -> Layout:
    return layout_of(points, slice(None, -1))


def per_device(function: Callable[..., Any], mesh: Any, inputs: Any, outputs: Spec) -> Any:
    """`function` run on each device's share, or as it is without a mesh."""
    if mesh is None:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)


def over_functions(function: Callable[..., Any], layout: Layout, shared: Any, values: Array) -> Any:
    """``function(shared, values)``, whose results all have the trailing axes of `values`."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        # In the caller's shard_map, JAX cannot batch a solve whose operator varies less than b.
        shared = jax.tree.map(lambda x: x + jnp.zeros_like(values, x.dtype, shape=()), shared)
    spec = Spec(None, *layout.axes)
    return per_device(function, layout.mesh, (Spec(), spec), spec)(shared, values)


def over_points_and_functions(
    function: Callable[..., Any], layouts: tuple[Layout, Layout], shared: Any, x: Array, rows: Array
) -> Any:
    """``function(shared, x, rows)`` for x of shape (..., d) and rows of shape (m, *out)."""
    points, functions = layouts
    if points.mesh is not None and functions.mesh is not None:
        used = set(jax.tree.leaves(points.axes)) & set(jax.tree.leaves(functions.axes))
        if used:
            raise ValueError(
                f"the points and the model's functions are both sharded over {sorted(used)}: "
                "replicate one of them, or give each its own mesh axis"
            )
    inputs = Spec(), Spec(*points.axes, None), Spec(None, *functions.axes)
    mesh = functions.mesh if points.mesh is None else points.mesh
    return per_device(function, mesh, inputs, Spec(*points.axes, *functions.axes))(shared, x, rows)
