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
# A trial on a quadratic finds those optimisers. It has several steps, as a schedule may start at
# zero, and an optimiser stalls at zero if it goes this many times further from the other start.
_TRIAL_STEPS = 4
_STALL_RATIO = 100
# The code of these libraries is trusted to read no global variable that changes.
_LIBRARIES = ("builtins", "jax", "numpy", "optax")


class Descent(NamedTuple):
    """A minimisation under way. The optimiser sees ``origin + x`` where the objective sees x.

    Attributes:
        origin: A scalar at which every parameter starts.
        parameters: The present iterate, as the optimiser sees it.
        state: The optimiser's own state.
        best: The iterate of least objective so far, as the optimiser sees it.
        best_value: The objective there.
        step: The number of steps taken.
        history: The objective before each step, and infinity for the steps to come.
    """

    origin: Array
    parameters: PyTree
    state: PyTree
    best: PyTree
    best_value: Array
    step: Array
    history: Array

    def result(self) -> PyTree:
        """Return the x of least objective."""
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
            self._identity: object = _describe(transformation)
        except (_Opaque, RecursionError):
            self._identity = id(transformation)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Optimizer) and self._identity == other._identity

    def start(self, like: PyTree, steps: int) -> Descent:
        """Start a descent at zeros shaped like `like`, with room for a history of `steps`."""
        zero = jax.tree.map(jnp.zeros_like, like)
        return _start_descent(self.transformation, zero, self._choose_origin(zero), steps)

    def advance(
        self, objective: Objective, descent: Descent, steps: int, wanted: Array | None = None
    ) -> Descent:
        """Take `steps` more steps, or `wanted` if that traced number is smaller."""
        step = functools.partial(_take_step, self.transformation, objective)

        def step_if_wanted(descent: Descent, number: Array) -> Descent:
            if wanted is None:
                return step(descent)
            # A loop of traced length would have no reverse derivative.
            return jax.lax.cond(number < wanted, step, lambda same: same, descent)

        return loops.fold(step_if_wanted, descent, jnp.arange(steps, dtype=np.int32))

    def _choose_origin(self, zero: PyTree) -> Array:
        """Choose where the parameters start: at zero, unless the optimiser stalls there.

        With zero, weight decay pulls towards the start.
        """

        def quadratic(x: PyTree) -> Array:
            return jnp.asarray(sum(jnp.sum((leaf + 1) ** 2) for leaf in jax.tree.leaves(x)))

        def measure_progress(origin: Array) -> Array:
            descent = _start_descent(self.transformation, zero, origin, _TRIAL_STEPS)
            best = self.advance(quadratic, descent, _TRIAL_STEPS).result()
            return jnp.abs(jax.tree.leaves(best)[0]).max()

        origins = jnp.array([0, _AWAY_FROM_ZERO], jax.tree.leaves(zero)[0].dtype)
        if self.moves_at_zero:
            return origins[0]
        from_zero, from_away = jax.lax.map(measure_progress, origins)
        stalls = from_away > _STALL_RATIO * from_zero
        return jnp.where(stalls, origins[1], origins[0])


def _start_descent(
    transformation: GradientTransformation, zero: PyTree, origin: Array, steps: int
) -> Descent:
    """Return the descent before its first step, with every parameter at `origin`."""
    import optax

    start = jax.tree.map(lambda leaf: leaf + origin, zero)
    if _looks_ahead(transformation, start):
        start = optax.LookaheadParams.init_synced(start)
    history = jnp.full(steps, jnp.inf, origin.dtype)
    # Weak types would not survive a step, and the next call would then compile again.
    state = jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), transformation.init(start))
    return Descent(
        origin=origin,
        parameters=start,
        state=state,
        best=start,
        best_value=history[0],
        step=jnp.int32(0),
        history=history,
    )


def _take_step(
    transformation: GradientTransformation, objective: Objective, descent: Descent
) -> Descent:
    """Evaluate the objective, keep the best iterate, and move by the optimiser's update."""
    import optax

    def function(parameters: PyTree) -> Array:
        return objective(jax.tree.map(lambda leaf: leaf - descent.origin, parameters))

    parameters = descent.parameters
    point = parameters.fast if isinstance(parameters, optax.LookaheadParams) else parameters
    value, gradient = jax.value_and_grad(function)(point)
    improved = value < descent.best_value
    best, best_value = _select(improved, (parameters, value), (descent.best, descent.best_value))

    updates, new_state = _propose_update(transformation, function, descent, value, gradient)
    moved = optax.apply_updates(parameters, updates)
    # After a step into overflow, go half-way back to the best iterate.
    retreat = jax.tree.map(lambda a, b: (a + b) / 2, parameters, best)
    finite = jnp.isfinite(value + sum(leaf.sum() for leaf in jax.tree.leaves(moved)))
    parameters, state = _select(finite, (moved, new_state), (retreat, descent.state))

    value = jnp.where(jnp.isnan(value), jnp.inf, value)
    history = jax.lax.dynamic_update_index_in_dim(descent.history, value, descent.step, 0)
    return descent._replace(
        parameters=parameters,
        state=state,
        best=best,
        best_value=best_value,
        step=descent.step + 1,
        history=history,
    )


def _propose_update(
    transformation: GradientTransformation,
    function: Objective,
    descent: Descent,
    value: Array,
    gradient: PyTree,
) -> tuple[PyTree, PyTree]:
    """Return the optimiser's updates and new state, trying each set of extra arguments in turn."""
    import optax

    optimizer = optax.with_extra_args_support(transformation)
    usual = {"value": value, "grad": gradient, "value_fn": function}
    # Sophia asks for more than is usual, and the two forms of SAM accept less.
    with_objective = usual | {"obj_fn": function}
    only_gradient = {"grad_fn": lambda point, _: jax.grad(function)(point)}
    errors = []
    for extras in (usual, with_objective, only_gradient, {}):
        try:
            return optimizer.update(gradient, descent.state, descent.parameters, **extras)
        except (TypeError, ValueError) as error:
            errors.append(error)
    errors[0].add_note(
        "tune_weights gives an optimizer one gradient a step, with value, grad, value_fn, "
        "obj_fn or grad_fn. optax.lookahead passes none of these on."
    )
    raise errors[0]


def _select(condition: Array, this: PyTree, other: PyTree) -> PyTree:
    """Return one of two trees, in the dtypes of `other`, which a loop's carry must keep."""
    return jax.tree.map(
        lambda a, b: jnp.where(condition, a, b).astype(jnp.asarray(b).dtype), this, other
    )


def _looks_ahead(transformation: GradientTransformation, parameters: PyTree) -> bool:
    """Tell whether the optimiser works on a pair of fast and slow parameters."""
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


def _describe(value: Any) -> tuple[object, ...]:
    """Return a hashable description that is equal only for values that behave alike.

    That covers optax's own code, closed over equal constants. Any other value raises `_Opaque`.
    """
    if value is None or isinstance(value, bool | int | float | str | np.dtype | np.generic):
        return type(value), repr(value)
    if isinstance(value, tuple | list):
        return type(value), tuple(map(_describe, value))
    if isinstance(value, dict):
        return type(value), tuple(map(_describe, value.items()))
    if isinstance(value, functools.partial):
        return type(value), _describe((value.func, value.args, value.keywords))
    if isinstance(value, np.ndarray | Array) and not isinstance(value, jax.core.Tracer):
        return _describe_array(value)
    if isinstance(value, types.FunctionType):
        return _describe_function(value)
    if isinstance(value, type) and _is_trusted(value.__module__):
        return (value,)
    raise _Opaque


def _describe_array(array: np.ndarray | Array) -> tuple[object, ...]:
    """Describe a concrete array, or a random key, by its type and its bytes."""
    data = array
    if isinstance(array, Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        data = jax.random.key_data(array)
    return type(array), jax.typeof(array), array.dtype, jax.device_get(data).tobytes()


def _describe_function(function: types.FunctionType) -> tuple[object, ...]:
    """Describe a trusted library's function by its code, its closure and its defaults.

    Other functions are opaque, because they may read a global variable that has changed since.
    """
    # `__module__` would not do: functools.wraps copies it.
    if not _is_trusted(function.__globals__.get("__name__", "")):
        raise _Opaque
    try:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:  # a variable that was never assigned
        raise _Opaque from None
    return function.__code__, _describe((cells, function.__defaults__, function.__kwdefaults__))


def _is_trusted(module: str) -> bool:
    package, _, _ = module.partition(".")
    return package in _LIBRARIES
