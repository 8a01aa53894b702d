"""Loops that bound memory, and that hold up under ``vmap`` and ``shard_map``.

Callers give the sizes of tiles and chunks for a CPU. On an accelerator, `platform` enlarges them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxlat._core.tracing import platform
from jaxlat._core.tracing.sizes import ceil_divide, round_up

# Elements in the working array of a tile (fits in cache) and of a chunk (fits in memory).
TILE = platform.TILE
CHUNK = platform.CHUNK
# Updates of an element that NumPy finishes before XLA would have compiled the loop, by experiment.
HOST_WORK = 2**25
# Tiles have a multiple of this many rows where they can, so that they fill whole SIMD vectors.
VECTOR_WIDTH = 16


def _match_varying_axes(step: Callable[[PyTree], PyTree], carry: PyTree) -> PyTree:
    """Make a carry vary over the mesh axes that `step` will make it vary over.

    Inside ``shard_map`` a loop's carry must start with the type that it ends with. Adding zeros of
    the result's type changes no value. The second pass reaches leaves that depend on other leaves.
    """
    if jax.sharding.get_abstract_mesh().manual_axes:
        for _ in range(2):
            carry = jax.tree.map(lambda old, new: old + jnp.zeros_like(new), carry, step(carry))
    return carry


def scan(
    body: Callable[[PyTree, PyTree], PyTree], carry: PyTree, xs: PyTree, **options: Any
) -> PyTree:
    """Run ``lax.scan``, in a way that also works inside ``shard_map``."""

    def first_step(state: PyTree) -> PyTree:
        state, _ = body(state, jax.tree.map(lambda x: x[0], xs))
        return state

    return lax.scan(body, _match_varying_axes(first_step, carry), xs, **options)


def fold(
    step: Callable[[PyTree, PyTree], PyTree], carry: PyTree, xs: PyTree, **options: Any
) -> PyTree:
    """Apply ``carry = step(carry, x)`` for each x along `xs`, and return the last carry."""
    last, _ = scan(lambda state, x: (step(state, x), None), carry, xs, **options)
    return last


def while_loop(
    condition: Callable[[PyTree], PyTree], body: Callable[[PyTree], PyTree], carry: PyTree
) -> PyTree:
    """Run ``lax.while_loop``, in a way that also works inside ``shard_map``."""
    return lax.while_loop(condition, body, _match_varying_axes(body, carry))


@jax.custom_batching.custom_vmap
def batch_maximum(index: Array) -> Array:
    """Return `index` itself, but under ``vmap`` its maximum over the batch.

    A branch chosen by it stays a branch. A batched index would run every branch.
    """
    return index


@batch_maximum.def_vmap
def _batch_maximum_rule(size: int, batched: list[bool], index: Array) -> tuple[Array, bool]:
    (is_batched,) = batched
    if is_batched:
        index = jnp.max(index, axis=0)
    return batch_maximum(index), False  # called again for the sake of an outer vmap


def even_size(count: int, limit: int) -> int:
    """Return the size of the fewest equal pieces, of at most `limit`, that cover `count`."""
    pieces = max(1, ceil_divide(count, max(limit, 1)))
    return max(1, ceil_divide(count, pieces))


def as_tiles(rows: PyTree, size: int) -> PyTree:
    """Pad each leaf with zero rows, and reshape it from (m, ...) to (tiles, at most size, ...)."""
    size = platform.tile_size(size)

    def split(leaf: Array) -> Array:
        count = len(leaf)
        width = even_size(count, size)
        if count > size:
            width = min(size, round_up(width, VECTOR_WIDTH))
        tiles = ceil_divide(count, width)
        padding = [(0, tiles * width - count)] + [(0, 0)] * (leaf.ndim - 1)
        if count > TILE and jnp.issubdtype(leaf.dtype, jnp.integer):
            leaf = lax.optimization_barrier(leaf)  # or XLA spends seconds folding a padded arange
        return jnp.pad(leaf, padding).reshape(tiles, width, *leaf.shape[1:])

    return jax.tree.map(split, rows)


def _is_one_tile(count: int, size: int) -> bool:
    return count <= platform.tile_size(size)


def map_tiles(function: Callable[[PyTree], PyTree], rows: PyTree, size: int) -> PyTree:
    """Apply a row-wise function to `size` rows at a time. Gradients recompute each tile."""
    count = len(jax.tree.leaves(rows)[0])
    if _is_one_tile(count, size):
        return function(rows)
    results = lax.map(jax.checkpoint(function, prevent_cse=False), as_tiles(rows, size))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def sum_tiles(function: Callable[[PyTree], PyTree], rows: PyTree, size: int) -> PyTree:
    """Sum a function over tiles of rows. It must give zero for the zero rows that pad them."""
    if _is_one_tile(len(jax.tree.leaves(rows)[0]), size):
        return function(rows)
    tiles = as_tiles(rows, size)
    function = jax.checkpoint(function, prevent_cse=False)
    shapes = jax.eval_shape(function, jax.tree.map(lambda leaf: leaf[0], tiles))
    zero = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def add_tile(total: PyTree, tile: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, total, function(tile))

    return fold(add_tile, zero, tiles)


def map_chunks(function: Callable[[PyTree], PyTree], x: PyTree, size: int, axis: int) -> PyTree:
    """Apply a function that acts on each slice along `axis` alone, to `size` slices at a time.

    Unlike `map_tiles` it copies neither input nor output: the last chunk overlaps its neighbour.
    """
    return map_slices(function, x, platform.chunk_size(size), axis)


def map_slices(function: Callable[[PyTree], PyTree], x: PyTree, size: int, axis: int) -> PyTree:
    """Do as `map_chunks` does, with a `size` that is already that of the platform."""
    count = jax.tree.leaves(x)[0].shape[axis]
    if count <= max(size, 1):
        return function(x)
    size = even_size(count, size)

    @jax.checkpoint
    def chunk(start: Array) -> PyTree:
        return function(jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size, axis), x))

    def allocate_whole(leaf: jax.ShapeDtypeStruct) -> Array:
        shape = list(leaf.shape)
        shape[axis] = count
        return jnp.zeros(shape, leaf.dtype)

    def write(results: PyTree, start: Array) -> PyTree:
        return jax.tree.map(
            lambda full, part: lax.dynamic_update_slice_in_dim(full, part, start, axis),
            results,
            chunk(start),
        )

    starts = jnp.minimum(jnp.arange(0, count, size), count - size)
    chunk_shapes = jax.eval_shape(chunk, starts[0])
    return fold(write, jax.tree.map(allocate_whole, chunk_shapes), starts)
