"""Tuning the weights of a space with optax."""

import functools
import time
from collections.abc import Callable
from typing import NamedTuple, cast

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
from jaxlat._lattice.fit.kernel import check_samples
from jaxlat._lattice.spaces.korobov import Korobov, promote_space, require_space
from jaxlat._surrogate import fit_surrogate as engine
from jaxlat._surrogate.basis.basis import Basis
from jaxlat._surrogate.diagnostics.samples import report_missing
from jaxlat._surrogate.model.samples import LEAST_SAMPLES
from jaxlat._surrogate.plans.plan import Plan
from jaxlat._tuning.losses import likelihood_loss, loo_loss
from jaxlat._tuning.optimizers import Descent, Optimizer

Loss = Callable[[Korobov, Design, Inexact[Array, " m *out"]], Float[Array, ""]]

# A plain call comes back to show its progress after so many steps or seconds, if not sooner.
_MOST_STEPS = 64
_SECONDS = 0.25
_LEAST_SECONDS = 1e-6  # for a clock that has not moved


class Tuning(Pytree):
    """The best `space` that was met, and the loss at each step as `history`."""

    space: Korobov
    history: Float[Array, " steps"]


class _Problem(NamedTuple):
    """What is minimised: ``loss(space, design, values)``, starting from this `space`.

    With a basis, `design` is a `_BasisDesign`. The loss is wrapped to be an argument of ``jit``.
    """

    space: Korobov
    design: PyTree
    values: Array
    loss: Loss


class _BasisDesign(NamedTuple):
    """The points of a surrogate's samples, in reference coordinates, and its terms."""

    reference: Array
    basis: Basis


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
            values' variance, averaged over the outputs. NaN samples are left out. If its outputs
            have learned their own input warps, their mean is used.
        loss: A function of `space`, `design` and `values`, for use without a `basis`. The default
            is `likelihood_loss` on a full lattice, and `loo_loss` on a subsample.
        optimizer: An optax optimiser, ``optax.lbfgs()`` included. The default is Adam with a rate
            that decays over the steps.
        steps: The number of steps of the optimiser.

    Returns:
        A pytree whose `space` is the iterate of least loss, and whose `history`, of shape
        (steps,), is the loss before each step.

    Optimisers:
        The optimiser sees x, so weight decay pulls towards the starting weights. ``fromage`` and
        ``adafactor`` would stall at zero, so a short trial detects such optimisers and starts their
        parameters at -5. Line searches, ``lookahead``, ``sophia`` and ``sam`` get the arguments
        that they need. These are the exceptions:

        - ``polyak_sgd``, ``momo`` and ``momo_adam`` take the least loss to be 0, but the losses
          are negative. Pass a lower ``f_min`` or ``lower_bound``.
        - ``adadelta`` needs a ``learning_rate``, or its updates point uphill.
        - ``lookahead`` does not pass the loss on, so it raises around ``lbfgs`` or ``sophia``.
        - ``dpsgd`` expects a gradient for each example, and misreads the single one that it gets.

        An optimiser that optax builds from numbers and arrays compiles once, even if each call
        builds it anew. One that holds a function or object of your own, such as a schedule or an
        ``optax.MultiSteps``, compiles once for each object, so build it once and keep it.

    >>> lattice = jl.Lattice(987, [1, 610])
    >>> values = jl.testfunctions.reciprocal(lattice.points(), q=6)
    >>> tuned = jl.tune_weights(jl.Korobov(1, jl.ProductWeights([0.1, 0.1])), lattice, values)
    >>> first, second = tuned.space.weights.gamma
    >>> bool(first > 10 * second), tuned.history.shape
    (True, (100,))
    """
    if basis is None:
        problem = _pose_on_lattice(space, design, values, loss)
    elif loss is None:
        problem = _pose_on_basis(space, design, values, basis)
    else:
        raise TypeError("with a basis the loss is the fit's error estimate: leave loss out")
    steps = as_count(steps, "steps")
    if not callable(problem.loss):
        raise TypeError(f"loss must be a function such as jaxlat.loo_loss, not {loss!r}")
    stepper = _build_default_optimizer(steps) if optimizer is None else Optimizer(optimizer)
    problem = problem._replace(loss=as_argument(problem.loss))
    descent = _start(space, problem.values, stepper, steps)
    if is_concrete(descent, problem):
        return _tune_with_progress(problem, descent, stepper, steps)
    _, tuning = _tune(problem, descent, None, stepper, steps)
    return tuning


def _pose_on_lattice(space: Korobov, design: object, values: PyTree, loss: Loss | None) -> _Problem:
    """Check the samples on a lattice or a subsample, and choose the loss if none is given."""
    if isinstance(design, Plan):
        raise TypeError("tuning on a Plan needs terms: pass basis=jaxlat.basis(plan.domain, size)")
    values, _ = check_samples(space, cast(Design, design), values, noise=0.0)
    if loss is None:  # the better one for each design in the benchmark of tuning
        loss = likelihood_loss if isinstance(design, Lattice) else loo_loss
    return _Problem(space, design, values, loss)


def _pose_on_basis(space: Korobov, design: PyTree, values: PyTree, basis: Basis) -> _Problem:
    """Check the samples of a surrogate, whose error estimate is then the loss."""
    require_space(space)
    reference, samples = engine.checked_samples(design, basis, values, None)
    basis_design = _BasisDesign(reference, basis.weighted(space))
    if is_concrete(samples.values):
        report_missing(samples, LEAST_SAMPLES, together=True)
    return _Problem(space, basis_design, cast(Array, samples.values), _estimate_loss)


def _estimate_loss(space: Korobov, design: PyTree, values: Array) -> Array:
    """Return the loss on a `_BasisDesign`, as `tune_weights` defines it."""
    return engine.log_relative_error(design.reference, design.basis.weighted(space), values)


def _tune_with_progress(
    problem: _Problem, descent: Descent, optimizer: Optimizer, steps: int
) -> Tuning:
    """Take all steps in short runs of one compiled program, and show the progress between them."""
    done = 0
    count = 1
    with progress_bar("tuning", total=steps, unit="step") as bar:
        while done < steps:
            count = min(count, steps - done)
            began = time.perf_counter()
            wanted = to_device(np.int32(count))
            descent, tuning = _tune(problem, descent, wanted, optimizer, _MOST_STEPS)
            if is_concrete(tuning):  # or else the loss holds a traced value
                history = jax.device_get(tuning.history)
                _require_finite_start(problem, history[0])
                bar.set_postfix_str(f"loss {history.min():.3f}", refresh=False)
            bar.update(count)
            done += count
            steps_a_second = count / max(time.perf_counter() - began, _LEAST_SECONDS)
            count = int(np.clip(steps_a_second * _SECONDS, 1, _MOST_STEPS))
    return tuning


def _require_finite_start(problem: _Problem, first_loss: float) -> None:
    """Raise an error that names the cause if the loss is not finite at the starting weights."""
    if np.isfinite(first_loss):
        return
    if not isinstance(problem.design, _BasisDesign):  # a surrogate leaves NaN samples out
        require_finite(problem.values)
    raise ValueError("the loss is not finite at the given weights: start from smaller ones")


@functools.cache
def _build_default_optimizer(steps: int) -> Optimizer:
    """Build Adam with a learning rate that decays over the steps."""
    import optax

    rate = optax.cosine_decay_schedule(init_value=0.5, decay_steps=steps, alpha=0.02)
    # It has a short memory, as gradients shrink by orders of magnitude on the way.
    adam = optax.adam(rate, b1=0.8, b2=0.95, eps_root=1e-16)
    return Optimizer(adam, moves_at_zero=True)


@compiled("optimizer", "steps")
def _start(space: Korobov, values: Array, optimizer: Optimizer, steps: int) -> Descent:
    """Start a descent with one exponent for each weight of the space."""
    return optimizer.start(promote_space(space, values), steps)


def _scale_weights(space: Korobov, exponents: Korobov) -> Korobov:
    """Return the space with each weight w replaced by w exp(x), for its exponent x.

    A positive weight stays positive, and exp(x) stays below the root of the largest float.
    """
    limit = np.log(np.finfo(space.weights.gamma.dtype).max ** 0.5)

    def scale(start: Array, exponent: Array) -> Array:
        moved = start * jnp.exp(jnp.clip(exponent, -limit, limit))
        # Zeros stay, and so does the NaN that stands for invalid weights.
        return jnp.where(start > 0, jnp.maximum(moved, np.finfo(start.dtype).tiny), 0 * start)

    return jax.tree.map(scale, space, exponents)


@compiled("optimizer", "steps")
def _tune(
    problem: _Problem, descent: Descent, wanted: Array | None, optimizer: Optimizer, steps: int
) -> tuple[Descent, Tuning]:
    """Take `steps` more steps, or `wanted` if that is fewer. Also return the result so far."""
    space = promote_space(problem.space, problem.values)

    def objective(exponents: Korobov) -> Array:
        loss = problem.loss(_scale_weights(space, exponents), problem.design, problem.values)
        return loss.astype(space.weights.gamma.dtype)

    descent = optimizer.advance(objective, descent, steps, wanted)
    return descent, Tuning(_scale_weights(space, descent.result()), descent.history)
