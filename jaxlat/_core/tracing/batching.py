"""A call that `vmap` runs in bounded memory, and that shares what the batch has in common.

Plain `vmap` would hold one factorisation for every member of a batch at once, and would make one
for each even where all have the same samples missing. `jax.custom_batching` can say otherwise, but
has no reverse derivative, so this is a primitive whose rules wrap the function that it calls.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from jaxlat._core.tracing import loops
from jaxlat._core.tracing.modes import numerical_settings

# Of the number of calls that share their costly arguments, and of flat arguments.
Flat = Callable[..., Sequence[Array]]


class _Call(NamedTuple):
    function: Flat
    costly: tuple[bool, ...]
    at_once: int
    columnwise: bool = False


def shared_call(
    function: Callable[..., PyTree],
    costly: PyTree,
    cheap: PyTree,
    at_once: int,
    columnwise: bool = False,
) -> PyTree:
    """``function(copies, costly, cheap)``, where it closes over no traced value.

    A batch of `cheap` alone is vectorised, and `copies` is its size. A batch of `costly` runs
    `at_once` members at a time, unless only masks are batched and turn out to be all alike.
    A function is `columnwise` if it treats each place on the last axis of `costly`, one array, and
    of its results alone. Members then join that axis, which is quicker than an axis of their own.
    """
    leaves, structure = jax.tree.flatten((costly, cheap))
    results = []

    def flat(copies: int, *arguments: Array) -> list[Array]:
        with numerical_settings():
            result = function(copies, *jax.tree.unflatten(structure, arguments))
        results.append(jax.tree.structure(result))
        return jax.tree.leaves(result)

    count = len(jax.tree.leaves(costly))
    flags = (True,) * count + (False,) * (len(leaves) - count)
    outputs = _bind(flat, flags, at_once, [jnp.asarray(leaf) for leaf in leaves], columnwise)
    return jax.tree.unflatten(results[0], outputs)


def _bind(
    function: Flat,
    costly: Sequence[bool],
    at_once: int,
    arguments: Sequence[Array],
    columnwise: bool = False,
) -> Sequence[Array]:
    # Under jit the function is traced once for its shapes, its rules and its lowering.
    jitted = jax.jit(function, static_argnums=0)
    return _primitive.bind(*arguments, call=_Call(jitted, tuple(costly), at_once, columnwise))


def _run(*arguments: Array, call: _Call) -> Sequence[Array]:
    return call.function(1, *arguments)


def _shapes(*avals: Any, call: _Call) -> Any:
    return jax.make_jaxpr(call.function, static_argnums=0)(1, *avals).out_avals


def _with(arguments: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> list[Any]:
    changed = dict(enumerate(arguments)) | dict(zip(places, others, strict=True))
    return list(changed.values())


def _derivative(primals: Sequence[Array], tangents: Sequence[Any], *, call: _Call) -> Any:
    moving = [i for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    outputs = _primitive.bind(*primals, call=call)
    inexact = [i for i, output in enumerate(outputs) if jnp.issubdtype(output.dtype, jnp.inexact)]

    def linear(copies: int, *arguments: Array) -> list[Array]:
        point, direction = arguments[: len(primals)], arguments[len(primals) :]

        def function(*moved: Array) -> list[Array]:
            results = call.function(copies, *_with(point, moving, moved))
            return [results[i] for i in inexact]

        return jax.jvp(function, tuple(point[i] for i in moving), direction)[1]

    costly = [*call.costly, *(call.costly[i] for i in moving)]
    slopes = _bind(linear, costly, call.at_once, [*primals, *(tangents[i] for i in moving)])
    zeros = [ad.Zero(jax.typeof(output).to_tangent_aval()) for output in outputs]
    return outputs, _with(zeros, inexact, slopes)


def _transpose(cotangents: Sequence[Any], *arguments: Any, call: _Call) -> list[Array | None]:
    linear = [i for i, argument in enumerate(arguments) if ad.is_undefined_primal(argument)]
    known = [i for i in range(len(arguments)) if i not in linear]
    given = [i for i, cotangent in enumerate(cotangents) if type(cotangent) is not ad.Zero]
    zeros = [ad.Zero(arguments[i].aval) for i in linear]
    blank: list[Any] = [None] * len(arguments)

    def transposed(copies: int, *inputs: Array) -> list[Array]:
        point = _with(blank, known, inputs[: len(known)])

        def function(*direction: Array) -> list[Array]:
            results = call.function(copies, *_with(point, linear, direction))
            return [results[i] for i in given]

        pullback = jax.vjp(function, *map(ad.instantiate_zeros, zeros))[1]
        return list(pullback(list(inputs[len(known) :])))

    costly = [call.costly[i] for i in known] + [any(call.costly[i] for i in linear)] * len(given)
    inputs = [arguments[i] for i in known] + [cotangents[i] for i in given]
    return _with(blank, linear, _bind(transposed, costly, call.at_once, inputs))


def _batch(
    _: object, arguments: Sequence[Array], axes: Sequence[int | None], *, call: _Call
) -> tuple[Sequence[Array], Sequence[int | None]]:
    batched = [i for i, axis in enumerate(axes) if axis is not None]
    if not batched:
        outputs = _primitive.bind(*arguments, call=call)
        return outputs, [None] * len(outputs)
    arguments = [
        x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(arguments, axes, strict=True)
    ]
    size = len(arguments[batched[0]])
    costly = [i for i in batched if call.costly[i]]
    cheap = [i for i in batched if not call.costly[i]]
    group = loops.even_size(size, call.at_once)

    def function(copies: int, *inputs: Array) -> Sequence[Array]:
        def member(count: int, point: Sequence[Array], places: list[int]) -> Flat:
            return lambda share: call.function(count, *_with(point, places, share))

        def together() -> Sequence[Array]:
            point = _with(inputs, costly, [inputs[i][0] for i in costly])
            mapped = jax.vmap(member(copies * size, point, cheap), axis_size=size)
            return mapped([inputs[i] for i in cheap])

        def side_by_side(members: Array) -> list[Array]:
            count, *rows, _ = members.shape
            # Without the barrier, XLA would transpose again for each use.
            joined = lax.optimization_barrier(jnp.moveaxis(members, 0, -2))
            results = call.function(copies, joined.reshape(*rows, -1), *inputs[1:])
            return [jnp.moveaxis(x.reshape(*x.shape[:-1], count, -1), -2, 0) for x in results]

        def in_turn() -> Sequence[Array]:
            one, shares = member(copies, inputs, batched), [inputs[i] for i in batched]
            if group > 1:
                return loops.map_chunks(jax.vmap(one), shares, group, axis=0)
            if size == 1:
                return [result[None] for result in one([share[0] for share in shares])]
            return lax.map(jax.checkpoint(one), shares)

        if not costly:
            return together()
        if size and call.columnwise and not cheap:
            return loops.map_chunks(side_by_side, inputs[0], group, axis=0)
        if size == 0 or any(inputs[i].dtype != bool for i in costly):
            return in_turn()
        alike = jnp.stack([(inputs[i] == inputs[i][:1]).all() for i in costly]).all()
        return lax.cond(alike, together, in_turn)

    outputs = _bind(function, call.costly, call.at_once // group if costly else 1, arguments)
    return outputs, [0] * len(outputs)


_primitive = Primitive("jaxlat_shared_call")
_primitive.multiple_results = True
_primitive.def_impl(_run)
_primitive.def_abstract_eval(_shapes)
mlir.register_lowering(_primitive, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_primitive] = _derivative
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batch
