"""A call that `vmap` runs in bounded memory, and that shares what the batch has in common.

Plain `vmap` would hold one factorisation for every member of a batch at once, and would make one
for each even where all have the same samples missing. `jax.custom_batching` can say otherwise, but
has no reverse derivative, so this is a primitive whose rules wrap the function that it calls.

The function is still Python when the primitive is lowered. For an accelerator it is then traced
again, with the larger tiles, chunks and groups of members that `platform` allows.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from jaxlat._core.tracing import loops, platform
from jaxlat._core.tracing.jaxprs import temporary_bytes
from jaxlat._core.tracing.modes import numerical_settings
from jaxlat._core.tracing.sharding import layout_of, replace_at

# A function ``(copies, *arrays) -> arrays``. The static `copies` is the number of members of a
# batch that share the costly arguments.
Flat = Callable[..., Sequence[Array]]


class _Call(NamedTuple):
    """The static parameter of the primitive. `shared_call` explains the fields."""

    function: Flat
    costly: tuple[bool, ...]  # a flag for each flat argument
    at_once: int
    columnwise: bool
    growth: int | None  # that of an enclosing call, which has counted this one's memory too

    def run(self, *arguments: Array) -> Sequence[Array]:
        """Call the function, in pieces of this call's growth."""
        with platform.grown_by(self.growth):
            return self.function(1, *arguments)

    def to_jaxpr(self, avals: Sequence[Any]) -> Any:
        """Trace the function, in pieces of this call's growth."""
        with platform.grown_by(self.growth):
            return jax.make_jaxpr(self.function, static_argnums=0)(1, *avals)


def shared_call(
    function: Callable[..., PyTree],
    costly: PyTree,
    cheap: PyTree,
    at_once: int,
    columnwise: bool = False,
) -> PyTree:
    """Compute ``function(copies, costly, cheap)``, with the rules below for ``vmap``.

    A batch of `cheap` alone is vectorised, and `copies` is its size. A batch of `costly` runs
    `at_once` members at a time, unless only masks are batched and turn out to be all alike. An
    accelerator runs as many more as its memory allows.

    A function is `columnwise` if it treats each index on the last axis of `costly`, one array, and
    of its results alone. Members then join that axis, which is quicker than an axis of their own.

    The function must close over no traced value.
    """
    leaves, structure = jax.tree.flatten((costly, cheap))
    result_structures = []  # filled when the function is traced

    def flat(copies: int, *arguments: Array) -> list[Array]:
        with numerical_settings():
            result = function(copies, *jax.tree.unflatten(structure, arguments))
        result_structures.append(jax.tree.structure(result))
        return jax.tree.leaves(result)

    costly_count = len(jax.tree.leaves(costly))
    is_costly = [i < costly_count for i in range(len(leaves))]
    arguments = [jnp.asarray(leaf) for leaf in leaves]
    outputs = _bind(flat, is_costly, at_once, platform.growth(), arguments, columnwise)
    return jax.tree.unflatten(result_structures[0], outputs)


def platform_call(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Compute ``function(*arguments)`` in pieces that suit the platform it is lowered for.

    A derivative computes the function again. The function must close over no traced value.
    """
    jitted = jax.jit(function)  # so that a vmap does not trace it again
    return shared_call(lambda _, __, given: jitted(*given), (), arguments, at_once=1)


def call_at_points(
    function: Callable[[PyTree, Array, PyTree], PyTree],
    entries_per_point: int,
    shared: PyTree,
    x: Array,
    rows: PyTree,
) -> PyTree:
    """Compute ``function(shared, x, rows)`` like `platform_call`, for points x of shape (..., d).

    A ``vmap`` over x, of the function or of a derivative, runs a chunk of points at a time.
    `entries_per_point` is the size of the working array for one point.
    """
    jitted = jax.jit(function)

    def evaluate(_: int, points: Array, model: tuple[PyTree, PyTree]) -> PyTree:
        shared, rows = model
        return jitted(shared, points, rows)

    entries = max(1, entries_per_point * (x.size // x.shape[-1]))
    # Groups of one are for what must never be vectorised.
    return shared_call(evaluate, x, (shared, rows), at_once=max(2, loops.CHUNK // entries))


def _bind(
    function: Flat,
    costly: Sequence[bool],
    at_once: int,
    growth: int | None,
    arguments: Sequence[Array],
    columnwise: bool = False,
) -> Sequence[Array]:
    """Apply the primitive to a flat function and its arguments."""
    # Under jit the function is traced once for its shapes, its rules and its lowering.
    jitted = jax.jit(function, static_argnums=0)
    call = _Call(jitted, tuple(costly), at_once, columnwise, growth)
    return _primitive.bind(*arguments, call=call)


def _run(*arguments: Array, call: _Call) -> Sequence[Array]:
    return call.run(*arguments)


def _lower_for_accelerator(context: Any, *arguments: Any, call: _Call) -> Any:
    """Lower the function with the largest pieces that keep to the bound on memory."""

    def memory_at(growth: int) -> int:
        return temporary_bytes(call._replace(growth=growth).to_jaxpr(context.avals_in))

    growth = call.growth or platform.choose_growth(memory_at)
    return _lower(context, *arguments, call=call._replace(growth=growth))


def _lower_for_cpu(context: Any, *arguments: Any, call: _Call) -> Any:
    lower = _lower_for_accelerator if platform.is_rehearsal() else _lower
    return lower(context, *arguments, call=call)


def _abstract_eval(*avals: Any, call: _Call) -> Any:
    return call.to_jaxpr(avals).out_avals


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, call: _Call) -> Any:
    """Differentiate forwards. The tangents come from a second shared call, of the linearisation."""
    moving = [i for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    outputs = _primitive.bind(*primals, call=call)
    inexact = [i for i, output in enumerate(outputs) if jnp.issubdtype(output.dtype, jnp.inexact)]

    def linear(copies: int, *arguments: Array) -> list[Array]:
        point = arguments[: len(primals)]
        direction = arguments[len(primals) :]

        def function(*moved: Array) -> list[Array]:
            results = call.function(copies, *replace_at(point, moving, moved))
            return [results[i] for i in inexact]

        _, derivatives = jax.jvp(function, tuple(point[i] for i in moving), direction)
        return derivatives

    # A tangent is as costly as its primal.
    costly = list(call.costly) + [call.costly[i] for i in moving]
    inputs = list(primals) + [tangents[i] for i in moving]
    output_tangents = _bind(linear, costly, call.at_once, call.growth, inputs)
    zeros = [ad.Zero(jax.typeof(output).to_tangent_aval()) for output in outputs]
    return outputs, replace_at(zeros, inexact, output_tangents)


def _transpose(cotangents: Sequence[Any], *arguments: Any, call: _Call) -> list[Array | None]:
    """Transpose a call that is linear in its undefined arguments, as another shared call."""
    linear = [i for i, argument in enumerate(arguments) if ad.is_undefined_primal(argument)]
    known = [i for i in range(len(arguments)) if i not in linear]
    given = [i for i, cotangent in enumerate(cotangents) if type(cotangent) is not ad.Zero]
    zeros = [ad.Zero(arguments[i].aval) for i in linear]
    blank: list[Any] = [None] * len(arguments)

    def transposed(copies: int, *inputs: Array) -> list[Array]:
        point = replace_at(blank, known, inputs[: len(known)])
        given_cotangents = list(inputs[len(known) :])

        def function(*direction: Array) -> list[Array]:
            results = call.function(copies, *replace_at(point, linear, direction))
            return [results[i] for i in given]

        _, pullback = jax.vjp(function, *map(ad.instantiate_zeros, zeros))
        return list(pullback(given_cotangents))

    cotangents_are_costly = any(call.costly[i] for i in linear)
    costly = [call.costly[i] for i in known] + [cotangents_are_costly] * len(given)
    inputs = [arguments[i] for i in known] + [cotangents[i] for i in given]
    return replace_at(blank, linear, _bind(transposed, costly, call.at_once, call.growth, inputs))


def _batch(
    _: object, arguments: Sequence[Array], axes: Sequence[int | None], *, call: _Call
) -> tuple[Sequence[Array], Sequence[int | None]]:
    """Batch a call, as another shared call whose function chooses how to run the members.

    | What is batched                          | How the members run                        |
    |------------------------------------------|--------------------------------------------|
    | only cheap arguments                     | `together`                                 |
    | only the costly array, if `columnwise`   | `side_by_side`                             |
    | of the costly arguments, only masks      | `together` if all are equal, or `in_turn`  |
    | anything else                            | `in_turn`                                  |
    """
    batched = [i for i, axis in enumerate(axes) if axis is not None]
    if not batched:
        outputs = _primitive.bind(*arguments, call=call)
        return outputs, [None] * len(outputs)
    arguments = [
        argument if axis is None else jnp.moveaxis(argument, axis, 0)
        for argument, axis in zip(arguments, axes, strict=True)
    ]
    size = len(arguments[batched[0]])
    costly = [i for i in batched if call.costly[i]]
    cheap = [i for i in batched if not call.costly[i]]
    is_sharded = any(layout_of(arguments[i], slice(1)).mesh is not None for i in batched)

    def function(copies: int, *inputs: Array) -> Sequence[Array]:
        group = loops.even_size(size, platform.tile_size(call.at_once))
        if is_sharded and call.at_once > 1:  # a loop cannot slice an axis that devices share
            group = size

        def together() -> Sequence[Array]:
            """Vectorise over the cheap arguments, with the costly ones of the first member."""
            shared = replace_at(inputs, costly, [inputs[i][0] for i in costly])

            def run_member(own: Sequence[Array]) -> Sequence[Array]:
                return call.function(copies * size, *replace_at(shared, cheap, own))

            return jax.vmap(run_member, axis_size=size)([inputs[i] for i in cheap])

        def side_by_side(members: Array) -> list[Array]:
            """Run a group of members as the columns of one call."""
            count, *rows, _ = members.shape
            # The barrier keeps XLA from folding this transposition into the products that follow.
            joined = lax.optimization_barrier(jnp.moveaxis(members, 0, -2))
            results = call.function(copies, joined.reshape(*rows, -1), *inputs[1:])
            return [jnp.moveaxis(x.reshape(*x.shape[:-1], count, -1), -2, 0) for x in results]

        def in_turn() -> Sequence[Array]:
            """Loop over the members, a group at a time."""

            def run_member(own: Sequence[Array]) -> Sequence[Array]:
                return call.function(copies, *replace_at(inputs, batched, own))

            batches = [inputs[i] for i in batched]
            if group > 1:
                return loops.map_slices(jax.vmap(run_member), batches, group, axis=0)
            if size == 1:
                results = run_member([batch[0] for batch in batches])
                return [result[None] for result in results]
            return lax.map(jax.checkpoint(run_member), batches)

        if not costly:
            return together()
        if size and call.columnwise and not cheap:
            return loops.map_slices(side_by_side, inputs[0], group, axis=0)
        if size == 0 or any(inputs[i].dtype != bool for i in costly):
            return in_turn()
        alike = jnp.stack([(inputs[i] == inputs[i][:1]).all() for i in costly]).all()
        return lax.cond(alike, together, in_turn)

    # An outer vmap gets what this one has left of the memory.
    held = loops.even_size(size, call.at_once) if costly else max(size, 1)
    outputs = _bind(function, call.costly, call.at_once // held, call.growth, arguments)
    return outputs, [0] * len(outputs)


_primitive = Primitive("jaxlat_shared_call")
_primitive.multiple_results = True
_primitive.def_impl(_run)
_primitive.def_abstract_eval(_abstract_eval)
_lower = mlir.lower_fun(_run, multiple_results=True)
mlir.register_lowering(_primitive, _lower_for_accelerator)
mlir.register_lowering(_primitive, _lower_for_cpu, platform="cpu")
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batch
