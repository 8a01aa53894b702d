"""What a solve reports, and conjugate gradients with an honest status."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, PyTree

from jaxlat._core.arguments.checks import as_count, as_non_negative, warn
from jaxlat._core.numerics.columns import magnitude, safe_divide
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.failure import with_fallback
from jaxlat._core.tracing.modes import epsilon, is_concrete, numerical_settings, to_device
from jaxlat._core.tracing.pytree import Pytree

Operator = Callable[[Array], Array]

# The default tolerance is this power of the machine epsilon: two thirds of the digits.
DEFAULT_TOLERANCE_POWER = 2 / 3
# Rounding excuses a residual only up to this power of it: a quarter of the digits must be right.
_MAX_ROUNDING_POWER = 0.25
# The rows of a `status`.
_FAILED_ROW = 0
_RESIDUAL_ROW = 1


class SolveInfo(Pytree):
    """Whether a solve `converged`, and its relative `residual`; the worst over the functions."""

    converged: Bool[Array, ""]
    residual: Float[Array, ""]


def status(converged: Array, residual: Array) -> Array:
    """Stack whether each column's solve has failed (0 or 1) on its relative residual.

    The result has shape (2, columns), so it passes through the same maps over columns as the
    solutions do. In both rows, larger is worse.
    """
    residual = lax.stop_gradient(residual)
    failed = (~converged).astype(residual.dtype)
    return jnp.stack(jnp.broadcast_arrays(failed, residual))


def summarise(statuses: Array) -> SolveInfo:
    """Reduce a `status` to that of its worst column. A NaN residual counts as infinite."""
    is_nan = jnp.isnan(statuses[_RESIDUAL_ROW])
    residual = jnp.where(is_nan, jnp.inf, statuses[_RESIDUAL_ROW]).max()
    none_failed = statuses[_FAILED_ROW].max() == 0
    return SolveInfo(none_failed & jnp.isfinite(residual), residual)


def has_failed(info: SolveInfo) -> bool:
    """Tell whether a solve is known to have failed. Under tracing, only `info` itself can tell."""
    return is_concrete(info) and not jax.device_get(info.converged)


def warn_unconverged(info: SolveInfo, solver: str, mend: str) -> None:
    """Warn that `solver` did not converge. `mend` tells the user what to do about it."""
    residual = float(jax.device_get(info.residual))
    warn(f"{solver} did not converge: its relative residual is {residual:.1e}. {mend}")


def stopping_rule(
    tol: object, maxiter: Any, dtype: DTypeLike, default_maxiter: int
) -> tuple[Array, Any]:
    """Check `tol` and `maxiter`, and return both as arrays, so that new values compile nothing."""
    if tol is None:
        tol = epsilon(dtype) ** DEFAULT_TOLERANCE_POWER
    tol = as_non_negative(tol, "tol")
    if tol.ndim:
        raise ValueError(f"tol must be one number, but has shape {tol.shape}")
    if is_concrete(maxiter):
        maxiter = default_maxiter if maxiter is None else as_count(maxiter, "maxiter", least=0)
        maxiter = to_device(np.int32(min(maxiter, np.iinfo(np.int32).max)))
    return tol, maxiter


def norm(x: Array) -> Array:
    """Return the Euclidean norm of all the entries of a real or complex array."""
    return jnp.sqrt(jnp.sum(jnp.real(x * jnp.conj(x))))


def probe_vector(size: int) -> Array:
    """Return the chirp cos(k^1.5): a fixed vector without structure, to try an operator on."""
    return jnp.cos(jnp.arange(size, dtype=np.float32) ** 1.5)


def within_tolerance(residual: Array, tol: Array | float, rounding: Array | float) -> Array:
    """Tell whether a relative residual meets `tol`, allowing for `rounding` while that is small.

    The tolerance is doubled, as a solver stops on a recurrence that drifts from the true residual.
    """
    most_rounding = epsilon(residual.dtype) ** _MAX_ROUNDING_POWER
    return residual <= 2 * tol + jnp.minimum(rounding, most_rounding)


class _CgState(NamedTuple):
    """The state of `conjugate_gradients`, in the notation of its docstring."""

    iterations: Array
    x: Array
    residual: Array  # r
    direction: Array  # p
    scaled_image: Array  # A p / <p, A p>


def _inner(u: Array, v: Array) -> Array:
    return jnp.sum(jnp.real(jnp.conj(u) * v))


def conjugate_gradients(
    matvec: Operator, b: Array, tol: Array, maxiter: Array, preconditioner: Operator | None
) -> Array:
    """Solve A x = b by flexible conjugate gradients (Notay, 2000), starting from x = 0.

    With the preconditioner M and the residual r = b - A x, each step is

        p <- M r - (<M r, A p> / <p, A p>) p,
        x <- x + (<p, r> / <p, A p>) p,

    until ||r|| <= tol ||b||. Conjugating each direction explicitly against the last tolerates a
    preconditioner in lower precision. A and M each stand in the program once, and so are compiled
    once.
    """
    squared_goal = tol**2 * _inner(b, b)

    def step(state: _CgState) -> _CgState:
        preconditioned = state.residual
        if preconditioner is not None:
            preconditioned = preconditioner(state.residual)
        direction = preconditioned - _inner(preconditioned, state.scaled_image) * state.direction
        image = matvec(direction)
        curvature = _inner(direction, image)
        step_length = _inner(direction, state.residual) / curvature
        x = state.x + step_length * direction
        residual = state.residual - step_length * image
        return _CgState(state.iterations + 1, x, residual, direction, image / curvature)

    def is_running(state: _CgState) -> Array:
        above_goal = _inner(state.residual, state.residual) > squared_goal
        return above_goal & (state.iterations < maxiter)

    zero = jnp.zeros_like(b)
    start = _CgState(jnp.int32(0), x=zero, residual=b, direction=zero, scaled_image=zero)
    return loops.while_loop(is_running, step, start).x


def checked_cg(
    matvec: Operator,
    b: Array,
    stopping: tuple[Array, Array],
    rounding: Array | float,
    preconditioner: Operator | None = None,
) -> tuple[Array, Array]:
    """Solve a Hermitian system by CG. Return x, and its `status` from the true residual.

    `rounding` times the norm of x is the error in computing ``matvec(x)``, below which no residual
    can be asked for. A failed solve gives its last iterate. Derivatives are implicit: each is one
    more solve, scaled and checked like the first, and is NaN if a solve that it needs has failed.
    """
    tol, maxiter = stopping
    tol = lax.stop_gradient(tol).astype(np.finfo(b.dtype).dtype)
    # Past rounding the recurrence underflows and then divides zero by zero.
    tol = jnp.maximum(tol, epsilon(b.dtype) / 4)

    @jax.jit  # so that both directions share one trace
    def solve(right: Array) -> tuple[Array, tuple[Array, Array]]:
        """Return the solution or NaN if it failed; and beside that the last iterate and status."""
        # CG squares its vectors, and tangents and cotangents come in any size.
        scale = magnitude(right)
        right = right / scale
        x = conjugate_gradients(matvec, right, tol, maxiter, preconditioner)
        right_norm = norm(right)
        residual = safe_divide(norm(right - matvec(x)), right_norm)
        # CG answers a NaN right-hand side with zeros, and so a NaN matrix too.
        solution = jnp.where(jnp.isfinite(residual), x * scale, jnp.nan)
        relative_rounding = safe_divide(norm(rounding * x), right_norm)
        converged = within_tolerance(residual, tol, relative_rounding)
        converged &= jnp.isfinite(solution).all()
        checked = jnp.where(converged, solution, jnp.nan)
        return checked, (solution, status(converged, residual))

    def solve_transposed(_: Operator, right: Array) -> tuple[Array, tuple[Array, Array]]:
        checked, extras = solve(jnp.conj(right))
        return jnp.conj(checked), extras

    with numerical_settings():
        checked, extras = lax.custom_linear_solve(
            matvec,
            b,
            lambda _, right: solve(right),
            solve_transposed,
            symmetric=not jnp.iscomplexobj(b),
            has_aux=True,
        )
    solution, solve_status = _batched_like(*lax.stop_gradient((checked, extras)))
    return with_fallback(checked, solution), solve_status


@jax.custom_batching.custom_vmap
def _batched_like(solution: Array, extras: PyTree) -> PyTree:
    """Return the extra results of a solve, which ``vmap`` then batches only if the solution is.

    JAX batches the auxiliary results of ``custom_linear_solve`` even if no argument is batched.
    ``jacfwd`` maps over tangents alone, and raises an error if a value comes out batched.
    """
    return extras


@_batched_like.def_vmap
def _batched_like_rule(
    size: int, batched: list[PyTree], solution: Array, extras: PyTree
) -> tuple[PyTree, PyTree]:
    """Keep only the first member of the extras, if the solution is not batched."""
    is_solution_batched, are_batched = batched

    def first_member(x: Array, is_batched: bool) -> Array:
        if not is_batched:
            return x
        return x[0] if size else x.sum(axis=0)

    if not is_solution_batched:
        extras = jax.tree.map(first_member, extras, are_batched)
        are_batched = jax.tree.map(lambda _: False, are_batched)
    return _batched_like(solution, extras), are_batched  # called again for an outer vmap
