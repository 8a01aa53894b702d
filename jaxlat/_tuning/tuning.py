"""Tuning the weights of a space with optax."""

import functools
import time
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact, Num, PyTree, Real

from jaxlat._core.arguments.checks import as_count, require_finite
from jaxlat._core.arguments.hints import Columns, Convertible, Count, GradientTransformation
from jaxlat._core.progress import progress_bar
from jaxlat._core.tracing.modes import as_argument, compiled, is_concrete, to_device
from jaxlat._core.tracing.pytree import Pytree
from jaxlat._lattice.designs.lattice import Design, Lattice
from jaxlat._lattice.fit.kernel import checked_samples
from jaxlat._lattice.spaces.korobov import Korobov, promoted, require_space
from jaxlat._surrogate import fit_surrogate as engine
from jaxlat._surrogate.basis.basis import Basis
from jaxlat._surrogate.diagnostics.samples import report_missing
from jaxlat._surrogate.plans.plan import Plan
from jaxlat._tuning.losses import likelihood_loss, loo_loss
from jaxlat._tuning.optimizers import Descent, Optimizer

Loss = Callable[[Korobov, Design, Inexact[Array, " m *out"]], Float[Array, ""]]

# A plain call comes back to show its progress after so many steps or seconds, if not sooner.
_MOST_STEPS = 64
_SECONDS = 0.25


class Tuning(Pytree):
    """The best `space` that was met, and the loss at each step as `history`."""

    space: Korobov
    history: Float[Array, " steps"]


def tune_weights(
    space: Korobov,
    design: Design | Plan | Real[ArrayLike, "m {space.dim}"] | Convertible | Columns,
    values: PyTree[Num[ArrayLike, " m *_out"] | Convertible],
    *,
    basis: Basis | None = None,
    loss: Loss | None = None,
    optimizer: GradientTransformation | None = None,
    steps: Count = 100,
) -> Tuning:
    """The weights that minimise a loss on the samples. It composes with `jit`, `vmap` and `grad`.

    It minimises ``loss(space(w exp(x)), design, values)`` over x, starting at x = 0, where w are
    the `gamma` and `order_ratios` of `space`. So positive entries stay positive, and zeros stay
    zero. This is the model selection of Rasmussen and Williams (2006, section 5.4). A plain call
    that takes over a second shows a progress bar on a terminal or in a notebook.

    Args:
        space: The starting weights. Their family and `alpha` are kept.
        design: A `Lattice` or a `Subsample`. With a `basis`, a `Plan` or an array (m, d) of points.
        values: The samples, of shape (m, *out). All outputs share the weights.
        basis: Terms on any domain, from `basis`. The loss is then the logarithm of the squared
            `error_estimate` of ``fit_surrogate(design, basis.weighted(space), values)`` over the
            values' variance, averaged over the outputs. NaN samples are left out.
        loss: A function of `space`, `design` and `values`, for use without a `basis`. The default
            is `likelihood_loss` on a full lattice, and `loo_loss` on a subsample.
        optimizer: An optax optimiser, ``optax.lbfgs()`` included. The default is Adam with a rate
            that decays over the steps. The losses fall below zero, so ``polyak_sgd`` and ``momo``
            need a lower bound. Those that need a gradient for each example do not apply.
        steps: The number of steps of the optimiser.

    Returns:
        A pytree whose `space` is the iterate of least loss, and whose `history`, of shape
        (steps,), is the loss before each step.

    >>> lattice = jl.Lattice(987, [1, 610])
    >>> values = jl.testfunctions.reciprocal(lattice.points(), q=6)
    >>> tuned = jl.tune_weights(jl.Korobov(1, jl.ProductWeights([0.1, 0.1])), lattice, values)
    >>> first, second = tuned.space.weights.gamma
    >>> bool(first > 10 * second), tuned.history.shape
    (True, (100,))
    """
    if basis is not None:
        if loss is not None:
            raise TypeError("with a basis the loss is the fit's error estimate: leave loss out")
        require_space(space)
        unit, samples = engine.checked_samples(design, basis, values, None)
        design, values, loss = (unit, basis.weighted(space)), samples.values, _estimate_loss  # type: ignore[assignment]
        if is_concrete(values):
            report_missing(samples, 2, together=True)
    elif isinstance(design, Plan):
        raise TypeError("tuning on a Plan needs terms: pass basis=jaxlat.basis(plan.domain, size)")
    else:
        values, _ = checked_samples(space, cast(Design, design), values, 0.0)
        if loss is None:  # as benchmarks/tuning.py compares them
            loss = likelihood_loss if isinstance(design, Lattice) else loo_loss
    steps = as_count(steps, "steps")
    if not callable(loss):
        raise TypeError(f"loss must be a function such as jaxlat.loo_loss, not {loss!r}")
    stepper = _default_optimizer(steps) if optimizer is None else Optimizer(optimizer)
    problem = space, design, values, as_argument(loss)
    descent = _start(space, values, stepper, steps)
    if not is_concrete(descent, problem):
        return _tune(*problem, descent, None, stepper, steps)[1]

    done, count = 0, 1
    with progress_bar("tuning", total=steps, unit="step") as bar:
        while done < steps:
            count, began = min(count, steps - done), time.perf_counter()
            wanted = to_device(np.int32(count))
            descent, tuning = _tune(*problem, descent, wanted, stepper, _MOST_STEPS)
            if is_concrete(tuning):  # or else the loss holds a traced value
                history = jax.device_get(tuning.history)
                if not np.isfinite(history[0]):
                    if basis is None:
                        require_finite(values)
                    raise ValueError(
                        "the loss is not finite at the given weights: start from smaller ones"
                    )
                bar.set_postfix_str(f"loss {history.min():.3f}", refresh=False)
            bar.update(count)
            done += count
            pace = count / max(time.perf_counter() - began, 1e-6)
            count = int(np.clip(pace * _SECONDS, 1, _MOST_STEPS))
    return tuning


def _estimate_loss(space: Korobov, design: tuple[Array, Basis], values: Array) -> Array:
    unit, basis = design
    return engine.log_relative_error(unit, basis.weighted(space), values)


@functools.cache
def _default_optimizer(steps: int) -> Optimizer:
    import optax

    # A short memory, as gradients shrink by orders of magnitude on the way.
    rate = optax.cosine_decay_schedule(0.5, steps, alpha=0.02)
    return Optimizer(optax.adam(rate, b1=0.8, b2=0.95, eps_root=1e-16), moves_at_zero=True)


@compiled("optimizer", "steps")
def _start(space: Korobov, values: Array, optimizer: Optimizer, steps: int) -> Descent:
    return optimizer.start(promoted(space, values), steps)


@compiled("optimizer", "steps")
def _tune(
    space: Korobov,
    design: PyTree,
    values: Array,
    loss: Loss,
    descent: Descent,
    wanted: Array | None,
    optimizer: Optimizer,
    steps: int,
) -> tuple[Descent, Tuning]:
    space = promoted(space, values)
    limit = np.finfo(space.weights.gamma.dtype).max ** 0.5

    def scaled(exponents: Korobov) -> Korobov:
        def leaf(start: Array, exponent: Array) -> Array:
            moved = start * jnp.exp(jnp.clip(exponent, -np.log(limit), np.log(limit)))
            # Zeros stay, and so does the NaN that stands for invalid weights.
            return jnp.where(start > 0, jnp.maximum(moved, np.finfo(start.dtype).tiny), 0 * start)

        return jax.tree.map(leaf, space, exponents)

    def objective(exponents: Korobov) -> Array:
        return loss(scaled(exponents), design, values).astype(space.weights.gamma.dtype)

    descent = optimizer.advance(objective, descent, steps, wanted)
    return descent, Tuning(scaled(descent.result()), descent.history)
