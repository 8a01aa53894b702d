"""Keeping a sharded batch on its devices. Left to itself, XLA gathers the batch of an FFT."""

from collections.abc import Callable, Sequence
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
    """Read the layout of the `batch` axes off a concrete array, or one traced on explicit axes."""
    is_traced = isinstance(array, jax.core.Tracer)
    described = jax.typeof(array) if is_traced else array
    sharding = getattr(described, "sharding", None)  # a NumPy array has none
    unsplit = (None,) * array.ndim
    if isinstance(sharding, NamedSharding):
        # A spec may leave out its trailing axes.
        all_axes = (tuple(sharding.spec) + unsplit)[: array.ndim]
        if any(all_axes[batch]):
            return Layout(sharding.mesh, all_axes[batch])
    return Layout(None, unsplit[batch])


def function_layout(values: Array) -> Layout:
    """Return the layout of the axes `out` of values of shape (m, *out)."""
    return layout_of(values, slice(1, None))


def point_layout(points: Array) -> Layout:
    """Return the layout of the axes `batch` of points of shape (*batch, d)."""
    return layout_of(points, slice(None, -1))


def per_device(
    function: Callable[..., PyTree], mesh: Mesh | AbstractMesh | None, inputs: PyTree, outputs: Spec
) -> Callable[..., PyTree]:
    """Make `function` run on each device's shard. Without a mesh it stays as it is."""
    if mesh is None:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)


def over_functions(
    function: Callable[..., PyTree], layout: Layout, shared: PyTree, values: Array
) -> PyTree:
    """Compute ``function(shared, values)`` on each shard of the trailing axes of `values`.

    All results must have those trailing axes. Every device gets the whole of `shared`.
    """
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
    """Compute ``function(shared, x, rows)`` on each shard of the points and of the functions.

    The shapes are (*batch, d) for x, (m, *out) for rows, and (*batch, *out) for the result.
    """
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
    outputs = Spec(*points.axes, *functions.axes)
    return per_device(function, mesh, inputs, outputs)(shared, x, rows)


def replace_at(items: Sequence[Any], indices: Sequence[int], values: Sequence[Any]) -> list[Any]:
    """Return a copy of `items` with these values at these indices."""
    result = list(items)
    for index, value in zip(indices, values, strict=True):
        result[index] = value
    return result


def _batch_layout(leaf: object) -> Layout | None:
    """Return the layout of the innermost ``vmap``'s axis, if it splits a value over explicit axes.

    JAX has no public way to ask, so this reads two attributes of its tracer. Should they go, the
    answer is None, and a sharded ``vmap`` needs the caller's ``shard_map``, as under ``jit``.
    """
    if not isinstance(leaf, jax.core.Tracer):
        return None
    batch_dim = getattr(leaf, "batch_dim", None)
    whole = getattr(leaf, "val", None)
    if batch_dim is None or whole is None:
        return None
    sharding = jax.typeof(whole).sharding
    axes = sharding.spec[batch_dim]
    return Layout(sharding.mesh, (axes,)) if axes else None


def call_on_shards(
    function: Callable[..., PyTree], args: tuple[object, ...], kwargs: dict[str, object]
) -> PyTree:
    """Call `function`. Under ``vmap`` over a sharded axis, each device maps over its own shard."""
    leaves, structure = jax.tree.flatten((args, kwargs))
    layout = next(filter(None, map(_batch_layout, leaves)), None)
    if layout is None:
        return function(*args, **kwargs)
    mesh, (axes,) = layout
    traced = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]

    def call_with(*tracers: Array) -> PyTree:
        args, kwargs = jax.tree.unflatten(structure, replace_at(leaves, traced, tracers))
        return function(*args, **kwargs)

    def vmap_rule(size: int, batched: list[bool], *tracers: Array) -> tuple[PyTree, PyTree]:
        in_axes = tuple(0 if is_batched else None for is_batched in batched)
        inputs = tuple(Spec(axes) if is_batched else Spec() for is_batched in batched)
        results = per_device(jax.vmap(call_with, in_axes), mesh, inputs, Spec(axes))(*tracers)
        return results, jax.tree.map(lambda _: True, results)

    sharded_call = jax.custom_batching.custom_vmap(call_with)
    sharded_call.def_vmap(vmap_rule)
    return sharded_call(*[leaves[i] for i in traced])
