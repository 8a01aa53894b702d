"""Keeping a sharded batch on its devices. Left to itself, XLA gathers the batch of an FFT."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec
from jaxtyping import PyTree


class Layout(NamedTuple):
    """The mesh axes over which each batch axis of an array is split. No mesh means no split."""

    mesh: Mesh | AbstractMesh | None
    axes: tuple[Any, ...]


def layout_of(array: Array, batch: slice) -> Layout:
    """Read off a concrete array, or a traced one on a mesh with explicit axes."""
    traced = isinstance(array, jax.core.Tracer)
    sharding = getattr(jax.typeof(array) if traced else array, "sharding", None)  # NumPy has none
    if isinstance(sharding, NamedSharding):
        axes = (*sharding.spec, *(None,) * array.ndim)[: array.ndim][batch]
        if any(axes):
            return Layout(sharding.mesh, axes)
    return Layout(None, (None,) * len(range(array.ndim)[batch]))


def function_layout(values: Array) -> Layout:
    return layout_of(values, slice(1, None))


def point_layout(points: Array) -> Layout:
    return layout_of(points, slice(None, -1))


def per_device(
    function: Callable[..., PyTree], mesh: Mesh | AbstractMesh | None, inputs: PyTree, outputs: Spec
) -> Callable[..., PyTree]:
    """`function` run on each device's share, or as it is without a mesh."""
    if mesh is None:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)


def over_functions(
    function: Callable[..., PyTree], layout: Layout, shared: PyTree, values: Array
) -> PyTree:
    """``function(shared, values)``, whose results all have the trailing axes of `values`."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        # In the caller's shard_map, JAX cannot batch a solve whose operator varies less than b.
        shared = jax.tree.map(lambda x: x + jnp.zeros_like(values, x.dtype, shape=()), shared)
    spec = Spec(None, *layout.axes)
    return per_device(function, layout.mesh, (Spec(), spec), spec)(shared, values)


def over_points_and_functions(
    function: Callable[..., PyTree],
    layouts: tuple[Layout, Layout],
    shared: PyTree,
    x: Array,
    rows: Array,
) -> PyTree:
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


def _batch_axes(leaf: Any) -> Any:
    """The explicit mesh axes, if any, over which the innermost ``vmap`` splits this value."""
    batch_dim = getattr(leaf, "batch_dim", None) if isinstance(leaf, jax.core.Tracer) else None
    return None if batch_dim is None else jax.typeof(leaf.val).sharding.spec[batch_dim]


def call_on_shares(
    function: Callable[..., PyTree], args: tuple[object, ...], kwargs: dict[str, object]
) -> PyTree:
    """The call; but under ``vmap`` over a sharded axis, each device maps over its own share."""
    leaves, structure = jax.tree.flatten((args, kwargs))
    axes = next(filter(None, map(_batch_axes, leaves)), None)
    if axes is None:
        return function(*args, **kwargs)
    mesh = jax.typeof(next(filter(_batch_axes, leaves)).val).sharding.mesh
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]

    def of_tracers(*tracers: Array) -> PyTree:
        given = dict(enumerate(leaves)) | dict(zip(places, tracers, strict=True))
        args, kwargs = jax.tree.unflatten(structure, list(given.values()))
        return function(*args, **kwargs)

    def rule(size: int, batched: list[bool], *tracers: Array) -> tuple[PyTree, PyTree]:
        mapped = jax.vmap(of_tracers, tuple(0 if flag else None for flag in batched))
        inputs = tuple(Spec(axes) if flag else Spec() for flag in batched)
        results = per_device(mapped, mesh, inputs, Spec(axes))(*tracers)
        return results, jax.tree.map(lambda _: True, results)

    sharded = jax.custom_batching.custom_vmap(of_tracers)
    sharded.def_vmap(rule)
    return sharded(*(leaves[i] for i in places))
