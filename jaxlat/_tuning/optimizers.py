"""Optax optimisers behind one calling convention, and equal when they are built alike."""

import functools
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxlat._core.arguments.hints import GradientTransformation
from jaxlat._core.tracing import loops

Objective = Callable[[PyTree], Array]

# Where the parameters start for optimisers whose steps are proportional to them. By experiment,
# their usual learning rates then do well. It is negative since most weights fall.
_AWAY_FROM_ZERO = -5.0
_LIBRARIES = ("builtins", "jax", "numpy", "optax")


class Descent(NamedTuple):
    """A minimisation under way. The optimiser sees ``origin + x`` where the objective sees x."""

    origin: Array
    parameters: PyTree
    state: PyTree
    best: PyTree
    least: Array
    step: Array
    history: Array  # the objective at each step so far

    def result(self) -> PyTree:
        """The x of least objective."""
        import optax

        best = self.best.fast if isinstance(self.best, optax.LookaheadParams) else self.best
        return jax.tree.map(lambda leaf: leaf - self.origin, best)


class Optimizer:
    """An optax optimiser as a static argument, which a second ``optax.lbfgs()`` equals."""

    def __init__(self, transformation: GradientTransformation, moves_at_zero: bool = False) -> None:
        if not (hasattr(transformation, "init") and hasattr(transformation, "update")):
            raise TypeError(
                "optimizer must be an optax optimiser such as optax.adam(0.1), "
                f"not {transformation!r}"
            )
        self.transformation = transformation
        self.moves_at_zero = moves_at_zero  # if that is known, no trial is compiled
        try:
            self._identity: object = _recipe(transformation)
        except (_Opaque, RecursionError):
            self._identity = id(transformation)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Optimizer) and self._identity == other._identity

    def start(self, like: PyTree, steps: int) -> Descent:
        """At zeros like `like`, with room for so many steps."""
        zero = jax.tree.map(jnp.zeros_like, like)
        return _start(self.transformation, zero, self._origin(zero), steps)

    def advance(
        self, objective: Objective, descent: Descent, steps: int, wanted: Array | None = None
    ) -> Descent:
        """After `steps` more steps, or after `wanted` if that is fewer."""
        step = functools.partial(_step, self.transformation, objective)

        def body(descent: Descent, number: Array) -> Descent:
            if wanted is None:
                return step(descent)
            # A loop of traced length would have no reverse derivative.
            return jax.lax.cond(number < wanted, step, lambda same: same, descent)

        return loops.fold(body, descent, jnp.arange(steps, dtype=np.int32))

    def _origin(self, zero: PyTree) -> Array:
        """Zero, so that weight decay pulls towards the start, unless the optimiser stalls there."""

        def bowl(x: PyTree) -> Array:
            return sum(jnp.sum((leaf + 1) ** 2) for leaf in jax.tree.leaves(x))  # type: ignore[return-value]

        def distance(origin: Array) -> Array:
            # Several steps, as a schedule may start at zero.
            best = self.advance(bowl, _start(self.transformation, zero, origin, 4), 4).result()
            return jnp.abs(jax.tree.leaves(best)[0]).max()

        origins = jnp.array([0, _AWAY_FROM_ZERO], jax.tree.leaves(zero)[0].dtype)
        if self.moves_at_zero:
            return origins[0]
        at_zero, away = jax.lax.map(distance, origins)
        return jnp.where(away > 100 * at_zero, origins[1], origins[0])


def _start(
    transformation: GradientTransformation, zero: PyTree, origin: Array, steps: int
) -> Descent:
    import optax

    start = jax.tree.map(lambda leaf: leaf + origin, zero)
    if _looks_ahead(transformation, start):
        start = optax.LookaheadParams.init_synced(start)
    history = jnp.full(steps, jnp.inf, origin.dtype)
    # Weak types would not survive a step, and the next call would then compile again.
    state = jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), transformation.init(start))
    return Descent(origin, start, state, start, history[0], jnp.int32(0), history)


def _step(
    transformation: GradientTransformation, objective: Objective, descent: Descent
) -> Descent:
    import optax

    origin, parameters, state, best, least, number, history = descent
    optimizer = optax.with_extra_args_support(transformation)

    def function(parameters: PyTree) -> Array:
        return objective(jax.tree.map(lambda leaf: leaf - origin, parameters))

    def update(gradient: PyTree, state: PyTree, parameters: PyTree, value: Array) -> PyTree:
        usual = {"value": value, "grad": gradient, "value_fn": function}
        gradients = {"grad_fn": lambda point, _: jax.grad(function)(point)}
        errors = []
        # Sophia asks for more than is usual, and the two forms of SAM accept less.
        for extras in (usual, usual | {"obj_fn": function}, gradients, {}):
            try:
                return optimizer.update(gradient, state, parameters, **extras)
            except (TypeError, ValueError) as error:
                errors.append(error)
        errors[0].add_note(
            "tune_weights gives an optimizer one gradient a step, with value, grad, value_fn, "
            "obj_fn or grad_fn. optax.lookahead passes none of these on."
        )
        raise errors[0]

    def choose(condition: Array, this: PyTree, other: PyTree) -> PyTree:
        return jax.tree.map(
            lambda a, b: jnp.where(condition, a, b).astype(jnp.asarray(b).dtype), this, other
        )

    paired = isinstance(parameters, optax.LookaheadParams)
    value, gradient = jax.value_and_grad(function)(parameters.fast if paired else parameters)
    best, least = choose(value < least, (parameters, value), (best, least))
    updates, new_state = update(gradient, state, parameters, value)
    moved = optax.apply_updates(parameters, updates)
    # After a step into overflow, go half-way back to the best iterate.
    retreat = jax.tree.map(lambda a, b: (a + b) / 2, parameters, best)
    finite = jnp.isfinite(value + sum(leaf.sum() for leaf in jax.tree.leaves(moved)))
    parameters, state = choose(finite, (moved, new_state), (retreat, state))
    value = jnp.where(jnp.isnan(value), jnp.inf, value)
    history = jax.lax.dynamic_update_index_in_dim(history, value, number, 0)
    return Descent(origin, parameters, state, best, least, number + 1, history)


def _looks_ahead(transformation: GradientTransformation, parameters: PyTree) -> bool:
    """Whether the optimiser works on a pair of fast and slow parameters."""
    import optax

    def is_lookahead(node: object) -> bool:
        return isinstance(node, optax.LookaheadState)

    try:
        state = jax.eval_shape(transformation.init, optax.LookaheadParams.init_synced(parameters))
    except (TypeError, ValueError, AttributeError):  # masks and labels fit only the plain tree
        return False
    return any(map(is_lookahead, jax.tree.leaves(state, is_leaf=is_lookahead)))


class _Opaque(Exception):
    """Raised for a value whose behaviour cannot be read off it."""


def _recipe(value: Any) -> tuple[object, ...]:
    """Equal only for values that behave alike: optax's own code, closed over equal constants.

    Other functions are opaque, because they may read a global variable that has changed since.
    """
    if value is None or isinstance(value, bool | int | float | str | np.dtype | np.generic):
        return type(value), repr(value)
    if isinstance(value, tuple | list):
        return type(value), *map(_recipe, value)
    if isinstance(value, dict):
        return type(value), *map(_recipe, value.items())
    if isinstance(value, functools.partial):
        return type(value), _recipe((value.func, value.args, value.keywords))
    if isinstance(value, np.ndarray | Array) and not isinstance(value, jax.core.Tracer):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        data = jax.device_get(jax.random.key_data(value) if is_key else value)  # type: ignore[arg-type]
        return type(value), jax.typeof(value), value.dtype, data.tobytes()
    if isinstance(value, types.FunctionType):
        # `__module__` would not do: functools.wraps copies it.
        if value.__globals__.get("__name__", "").partition(".")[0] in _LIBRARIES:
            try:
                cells = [cell.cell_contents for cell in value.__closure__ or ()]
            except ValueError:  # a variable that was never assigned
                raise _Opaque from None
            return value.__code__, _recipe((cells, value.__defaults__, value.__kwdefaults__))
    elif isinstance(value, type) and value.__module__.partition(".")[0] in _LIBRARIES:
        return (value,)
    raise _Opaque
