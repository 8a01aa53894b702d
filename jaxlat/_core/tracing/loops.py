"""Loops that bound memory, and that hold up under ``vmap`` and ``shard_map``."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

# Elements in the working array of a tile (fits in cache) and of a chunk (fits in memory).
TILE = 2**14
CHUNK = 2**22
# Updates of an element that NumPy finishes before XLA would have compiled the loop, by experiment.
HOST_WORK = 2**25


def _typed_like_result(step: Callable[[PyTree], PyTree], carry: PyTree) -> PyTree:
    """Inside ``shard_map`` a carry must start out varying over the axes that it ends up on."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        for _ in range(2):
            carry = jax.tree.map(lambda old, new: old + jnp.zeros_like(new), carry, step(carry))
    return carry


def scan(
    body: Callable[[PyTree, PyTree], PyTree], carry: PyTree, xs: PyTree, **options: Any
) -> PyTree:
    def first_step(state: PyTree) -> PyTree:
        return body(state, jax.tree.map(lambda x: x[0], xs))[0]

    return lax.scan(body, _typed_like_result(first_step, carry), xs, **options)


def fold(
    step: Callable[[PyTree, PyTree], PyTree], carry: PyTree, xs: PyTree, **options: Any
) -> PyTree:
    return scan(lambda state, x: (step(state, x), None), carry, xs, **options)[0]


def while_loop(
    condition: Callable[[PyTree], PyTree], body: Callable[[PyTree], PyTree], carry: PyTree
) -> PyTree:
    return lax.while_loop(condition, body, _typed_like_result(body, carry))


@jax.custom_batching.custom_vmap
def batch_maximum(index: Array) -> Array:
    """The identity, but under ``vmap`` the maximum over the batch.

    A branch chosen by it stays a branch. A batched index would run every branch.
    """
    return index


@batch_maximum.def_vmap
def _batch_maximum_rule(size: int, batched: list[bool], index: Array) -> tuple[Array, bool]:
    return batch_maximum(jnp.max(index, axis=0) if batched[0] else index), False


def even_size(count: int, limit: int) -> int:
    """The size of the fewest equal pieces, of at most `limit`, that cover `count`."""
    pieces = max(1, -(-count // max(limit, 1)))
    return max(1, -(-count // pieces))


def as_tiles(rows: PyTree, size: int) -> PyTree:
    """Each leaf padded and reshaped from (m, ...) to (tiles, at most `size`, ...)."""

    def split(leaf: Array) -> Array:
        width = even_size(len(leaf), size)
        width = min(size, -(-width // 16) * 16) if len(leaf) > size else width  # whole vectors
        padding = [(0, -len(leaf) % width)] + [(0, 0)] * (leaf.ndim - 1)
        if len(leaf) > TILE and jnp.issubdtype(leaf.dtype, jnp.integer):
            leaf = lax.optimization_barrier(leaf)  # or XLA spends seconds folding a padded arange
        return jnp.pad(leaf, padding).reshape(-(-len(leaf) // width), width, *leaf.shape[1:])

    size = max(size, 1)
    return jax.tree.map(split, rows)


def map_tiles(function: Callable[[PyTree], PyTree], rows: PyTree, size: int) -> PyTree:
    """A row-wise function, a tile at a time. Gradients recompute each tile."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= size:
        return function(rows)
    results = lax.map(jax.checkpoint(function, prevent_cse=False), as_tiles(rows, size))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def sum_tiles(function: Callable[[PyTree], PyTree], rows: PyTree, size: int) -> PyTree:
    """The sum of a function over tiles. It must give zero for the zero rows that pad them."""
    if len(jax.tree.leaves(rows)[0]) <= size:
        return function(rows)
    tiles = as_tiles(rows, size)
    function = jax.checkpoint(function, prevent_cse=False)
    shapes = jax.eval_shape(function, jax.tree.map(lambda leaf: leaf[0], tiles))
    zero = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return fold(lambda total, tile: jax.tree.map(jnp.add, total, function(tile)), zero, tiles)


def map_chunks(function: Callable[[PyTree], PyTree], x: PyTree, size: int, axis: int) -> PyTree:
    """A function that acts on each slice along `axis` alone, a large chunk at a time.

    Unlike `map_tiles` it copies neither input nor output: the last chunk overlaps its neighbour.
    """
    count = jax.tree.leaves(x)[0].shape[axis]
    if count <= max(size, 1):
        return function(x)
    size = even_size(count, size)

    @jax.checkpoint
    def chunk(start: Array) -> PyTree:
        return function(jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size, axis), x))

    def whole(leaf: jax.ShapeDtypeStruct) -> Array:
        return jnp.zeros((*leaf.shape[:axis], count, *leaf.shape[axis + 1 :]), leaf.dtype)

    def write(results: PyTree, start: Array) -> PyTree:
        return jax.tree.map(
            lambda full, part: lax.dynamic_update_slice_in_dim(full, part, start, axis),
            results,
            chunk(start),
        )

    starts = jnp.minimum(jnp.arange(0, count, size), count - size)
    return fold(write, jax.tree.map(whole, jax.eval_shape(chunk, starts[0])), starts)
