"""L-BFGS with one evaluation of the objective in each step.

Optax gives the directions. Its line searches would trace and compile the objective a second time,
so a step that gains nothing is simply tried again, shorter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxlat._core import backend
from jaxlat._core.tracing import loops

_LONGEST_STEP = 4.0
# The factors on a step that was refused, and on one that met no upward curvature.
_SHORTER = 0.3
_LONGER = 2.0
# A step that promises less than this, and loses, has met a jump of the objective. It is taken, as
# shorter ones would only creep up to the jump.
_SHORT_STEP_GAIN = 1.0
# A step that promises less than this ends the search.
_LEAST_GAIN = 0.01


class Search(NamedTuple):
    """The current point with its value and gradient, the next step, and the state of L-BFGS."""

    x: Array
    value: Array
    gradient: Array
    step: Array
    memory: PyTree
    evaluations: Array

    @property
    def promised_gain(self) -> Array:
        """How far the next step would lower a linear objective."""
        return -self.gradient @ self.step


def minimise(objective: Callable[[Array], Array], start: Array, evaluations: int) -> Search:
    """Descend from `start`, with at most so many evaluations of the objective and its gradient.

    The objective has the units of a log likelihood, and x is scaled so that its Hessian is roughly
    the identity. Points where it or its gradient is not finite are refused. If `start` is such a
    point, the result has an infinite value.
    """
    import optax

    lbfgs = optax.scale_by_lbfgs(memory_size=evaluations)

    def accept(search: Search, x: Array, value: Array, gradient: Array) -> Search:
        direction, memory = lbfgs.update(gradient, search.memory, x)
        # A change of gradient with negative curvature would spoil the inverse Hessian.
        is_concave = (gradient - search.gradient) @ search.step < 0
        unchanged = search.memory._replace(params=x, updates=gradient)
        memory = backend.select(is_concave, unchanged, memory)
        step = jnp.where(is_concave, _LONGER * search.step, -direction)
        step *= jnp.minimum(1, _LONGEST_STEP / jnp.linalg.norm(step))
        return Search(x, value, gradient, step, memory, search.evaluations)

    def advance(search: Search) -> Search:
        search = search._replace(evaluations=search.evaluations + 1)
        x = search.x + search.step
        value, gradient = jax.value_and_grad(objective)(x)
        is_finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        is_better = (value < search.value) | (search.promised_gain < _SHORT_STEP_GAIN)
        refused = search._replace(step=_SHORTER * search.step)
        return backend.select(is_finite & is_better, accept(search, x, value, gradient), refused)

    def is_running(search: Search) -> Array:
        is_promising = (search.evaluations == 0) | (search.promised_gain > _LEAST_GAIN)
        return is_promising & (search.evaluations < evaluations)

    zero = jnp.zeros_like(start)
    worst = jnp.array(np.inf, start.dtype)
    first = Search(start, worst, zero, zero, lbfgs.init(start), jnp.int32(0))
    return loops.while_loop(is_running, advance, first)
