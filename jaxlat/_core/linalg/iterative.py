"""What a solve reports, and conjugate gradients with an honest status."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float

from jaxlat._core.arguments.checks import as_count, as_non_negative, warn
from jaxlat._core.numerics.columns import magnitude, safe_divide
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.failure import with_fallback
from jaxlat._core.tracing.modes import epsilon, is_concrete, numerical_settings, to_device
from jaxlat._core.tracing.pytree import Pytree

Operator = Callable[[Array], Array]


class SolveInfo(Pytree):
    """Whether a solve `converged`, and its relative `residual`; the worst over the functions."""

    converged: Bool[Array, ""]
    residual: Float[Array, ""]


def status(converged: Array, residual: Array) -> Array:
    """Both figures of each column in an array of shape (2, columns), where larger is worse."""
    residual = lax.stop_gradient(residual)
    return jnp.stack(jnp.broadcast_arrays((~converged).astype(residual.dtype), residual))


def summarise(statuses: Array) -> SolveInfo:
    residual = jnp.where(jnp.isnan(statuses[1]), jnp.inf, statuses[1]).max()
    return SolveInfo((statuses[0].max() == 0) & jnp.isfinite(residual), residual)


def has_failed(info: SolveInfo) -> bool:
    """Whether a solve is known to have failed; under tracing only ``info`` can tell."""
    return is_concrete(info) and not jax.device_get(info.converged)


def warn_unconverged(info: SolveInfo, solver: str, mend: str) -> None:
    residual = float(jax.device_get(info.residual))
    warn(f"{solver} did not converge: its relative residual is {residual:.1e}. {mend}")


def stopping_rule(
    tol: object, maxiter: Any, dtype: DTypeLike, default_maxiter: int
) -> tuple[Array, Any]:
    """Both as arrays, so that new values compile nothing."""
    tol = as_non_negative(epsilon(dtype) ** (2 / 3) if tol is None else tol, "tol")
    if tol.ndim:
        raise ValueError(f"tol must be one number, but has shape {tol.shape}")
    if is_concrete(maxiter):
        maxiter = default_maxiter if maxiter is None else as_count(maxiter, "maxiter", least=0)
        maxiter = to_device(np.int32(min(maxiter, 2**31 - 1)))
    return tol, maxiter


def norm(x: Array) -> Array:
    return jnp.sqrt(jnp.sum(jnp.real(x * jnp.conj(x))))


def probe_vector(size: int) -> Array:
    """A fixed vector without structure, on which to try an operator."""
    return jnp.cos(jnp.arange(size, dtype=np.float32) ** 1.5)


def within_tolerance(residual: Array, tol: Array | float, rounding: Array | float) -> Array:
    """Whether a relative residual meets `tol`, allowing for `rounding` while that is small."""
    return residual <= 2 * tol + jnp.minimum(rounding, epsilon(residual.dtype) ** 0.25)


def conjugate_gradients(
    matvec: Operator, b: Array, tol: Array, maxiter: Array, preconditioner: Operator | None
) -> Array:
    """CG from zero. Each operator stands in the program once, and so is compiled once."""

    def inner(u: Array, v: Array) -> Array:
        return jnp.sum(jnp.real(jnp.conj(u) * v))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, residual, direction, dual = state
        preconditioned = residual if preconditioner is None else preconditioner(residual)
        # Explicit conjugation (Notay, 2000) tolerates a preconditioner in lower precision.
        direction = preconditioned - inner(preconditioned, dual) * direction
        image = matvec(direction)
        curvature = inner(direction, image)
        length = inner(direction, residual) / curvature
        x, residual = x + length * direction, residual - length * image
        return count + 1, x, residual, direction, image / curvature

    def running(state: tuple[Array, ...]) -> Array:
        return (inner(state[2], state[2]) > goal) & (state[0] < maxiter)

    goal, zero = tol**2 * inner(b, b), jnp.zeros_like(b)
    return loops.while_loop(running, step, (jnp.int32(0), zero, b, zero, zero))[1]


def checked_cg(
    matvec: Operator,
    b: Array,
    stopping: tuple[Array, Array],
    rounding: Array | float,
    preconditioner: Operator | None = None,
) -> tuple[Array, Array]:
    """The solution of a Hermitian system by CG, and its `status`, from the true residual.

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
        # CG squares its vectors, and tangents and cotangents come in any size.
        scale = magnitude(right)
        right = right / scale
        x = conjugate_gradients(matvec, right, tol, maxiter, preconditioner)
        size = norm(right)
        residual = safe_divide(norm(right - matvec(x)), size)
        # CG answers a NaN right-hand side with zeros, and so a NaN matrix too.
        solution = jnp.where(jnp.isfinite(residual), x * scale, jnp.nan)
        converged = within_tolerance(residual, tol, safe_divide(norm(rounding * x), size))
        converged &= jnp.isfinite(solution).all()
        return jnp.where(converged, solution, jnp.nan), (solution, status(converged, residual))

    def solve_transposed(_: Operator, right: Array) -> tuple[Array, tuple[Array, Array]]:
        checked, extras = solve(jnp.conj(right))
        return jnp.conj(checked), extras

    with numerical_settings():
        checked, (solution, figures) = lax.custom_linear_solve(
            matvec,
            b,
            lambda _, right: solve(right),
            solve_transposed,
            symmetric=not jnp.iscomplexobj(b),
            has_aux=True,
        )
    return with_fallback(checked, solution), figures
