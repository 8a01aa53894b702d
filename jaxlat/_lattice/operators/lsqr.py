"""LSQR (Paige and Saunders, 1982) with implicit derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Inexact, Int, Num

from jaxlat._core.arguments.checks import as_inexact
from jaxlat._core.arguments.hints import Convertible, Count, Scalar
from jaxlat._core.linalg.iterative import (
    Operator,
    SolveInfo,
    checked_cg,
    has_failed,
    norm,
    probe_vector,
    stopping_rule,
    warn_unconverged,
    within_tolerance,
)
from jaxlat._core.numerics.columns import magnitude, safe_divide
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.failure import nan_unless, with_fallback
from jaxlat._core.tracing.modes import as_argument, compiled, epsilon

# Without rounding, LSQR ends after as many iterations as x has entries. The default allows more.
_ITERATIONS_PER_UNKNOWN = 10
_EXTRA_ITERATIONS = 100
# The units of rounding allowed for one product with A or A*.
_ROUNDING_UNITS = 100


class LsqrInfo(SolveInfo):
    """A `SolveInfo` with the number of `iterations`."""

    iterations: Int[Array, ""]


def lsqr(
    matvec: Callable[[Inexact[Array, "*columns"]], Inexact[Array, "*rows"]],
    rmatvec: Callable[[Inexact[Array, "*rows"]], Inexact[Array, "*columns"]],
    b: Num[ArrayLike, "*rows"] | Convertible,
    *,
    tol: Scalar | None = None,
    maxiter: Count | None = None,
) -> tuple[Inexact[Array, "*columns"], LsqrInfo]:
    """Minimise ||A x - b|| by LSQR (Paige and Saunders, 1982), as in Section 6 of the paper.

    Derivatives, by `b` or by what the operators close over, solve the normal equations and store
    no iterates. They assume that A has full column rank. That solve has the same `tol` and
    `maxiter`, and if it or the first one fails, the derivative is NaN. As with ``jax.jit``, a pair
    of operators is traced once, so they must not read variables that change.

    Args:
        matvec: The product with A.
        rmatvec: The product with its conjugate transpose A*.
        b: The right-hand side, real or complex.
        tol: It stops when ||r|| <= tol ||b|| or ||A* r|| <= tol ||A|| ||r||, for r = b - A x. The
            default is eps^(2/3).
        maxiter: By default ten times the size of x, plus 100.

    Returns:
        x, and an object with ``converged``, ``iterations`` and ``residual``, which is
        ||A* r|| / (||A|| ||b||).

    >>> a = jnp.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
    >>> x, info = jl.lsqr(lambda v: a @ v, lambda u: a.T @ u, jnp.array([1.0, 3.0, 5.0]))
    >>> x.round(4).tolist(), bool(info.converged)
    ([1.0, 2.0], True)
    """
    if not (callable(matvec) and callable(rmatvec)):
        raise TypeError("matvec and rmatvec must be functions, such as lambda v: a @ v")
    b = as_inexact(b, "b")
    matvec = as_argument(matvec)
    rmatvec = as_argument(rmatvec)
    unknown, image = jax.eval_shape(_apply_both, matvec, rmatvec, b)
    if image.shape != b.shape:
        raise ValueError(f"b has shape {b.shape}, but matvec returns shape {image.shape}")
    default_maxiter = _ITERATIONS_PER_UNKNOWN * unknown.size + _EXTRA_ITERATIONS
    stopping = stopping_rule(tol, maxiter, image.dtype, default_maxiter)
    x, info = solve_lsqr(matvec, rmatvec, b.astype(image.dtype), *stopping)
    if has_failed(info):
        if not np.isfinite(jax.device_get(b)).all():
            raise ValueError("b must be finite, but holds NaN or infinite entries")
        warn_unconverged(info, "LSQR", "Raise maxiter or tol, and check that rmatvec is A*")
    return x, info


@compiled()
def _apply_both(matvec: Operator, rmatvec: Operator, b: Array) -> tuple[Array, Array]:
    """Compute A* b and A A* b, for their shapes. It is compiled so that the trace is cached."""
    x = rmatvec(b)
    return x, matvec(x)


class _State(NamedTuple):
    """The state of `_iterate`, in the notation of Paige and Saunders."""

    iterations: Array
    x: Array
    u: Array  # the last left vector of the bidiagonalisation
    v: Array  # the last right vector
    w: Array  # the next search direction
    alpha: Array  # the last diagonal entry of the bidiagonal matrix
    rho_bar: Array  # that entry after the last rotation
    phi_bar: Array  # ||b - A x||
    matrix_norm: Array  # the largest norm of a column of the bidiagonal matrix, at most ||A||


def _normalise(x: Array) -> tuple[Array, Array]:
    """Return x / ||x|| and ||x||, without overflow or underflow in the squares."""
    scale = magnitude(x)
    size = scale * norm(x / scale)
    return safe_divide(x, size), size


def _iterate(
    matvec: Operator, rmatvec: Operator, b: Array, tol: Array, maxiter: Array
) -> tuple[_State, Array]:
    """Run LSQR from x = 0. Return its last state, and whether that met the tolerance.

    Each step extends the Golub-Kahan bidiagonalisation,

        beta u <- A v - alpha u,      alpha v <- A* u - beta v,

    removes beta by a plane rotation with rho = hypot(rho_bar, beta), c = rho_bar / rho and
    s = beta / rho, and updates

        x <- x + (c phi_bar / rho) w,      w <- v - (s alpha / rho) w,
        rho_bar <- -c alpha,               phi_bar <- s phi_bar.
    """
    u, b_norm = _normalise(b)
    v, alpha = _normalise(rmatvec(u))

    def is_finished(state: _State) -> Array:
        # ||r|| is phi_bar, and ||A* r|| is phi_bar |rho_bar|.
        solves_system = state.phi_bar <= tol * b_norm
        solves_normal_equations = jnp.abs(state.rho_bar) <= tol * state.matrix_norm
        return solves_system | solves_normal_equations

    def step(state: _State) -> _State:
        u, beta = _normalise(matvec(state.v) - state.alpha * state.u)
        v, alpha = _normalise(rmatvec(u) - beta * state.v)
        rho = jnp.hypot(state.rho_bar, beta)
        cosine = state.rho_bar / rho
        sine = beta / rho
        return _State(
            iterations=state.iterations + 1,
            x=state.x + (cosine * state.phi_bar / rho) * state.w,
            u=u,
            v=v,
            w=v - (sine * alpha / rho) * state.w,
            alpha=alpha,
            rho_bar=-cosine * alpha,
            phi_bar=sine * state.phi_bar,
            matrix_norm=jnp.maximum(state.matrix_norm, jnp.hypot(state.alpha, beta)),
        )

    def is_running(state: _State) -> Array:
        return ~is_finished(state) & (state.iterations < maxiter) & jnp.isfinite(state.rho_bar)

    start = _State(
        iterations=jnp.int32(0),
        x=jnp.zeros_like(v),
        u=u,
        v=v,
        w=v,
        alpha=alpha,
        rho_bar=alpha,
        phi_bar=b_norm,
        matrix_norm=alpha,
    )
    end = loops.while_loop(is_running, step, start)
    return end, is_finished(end)


@compiled()
def solve_lsqr(
    matvec: Operator, rmatvec: Operator, b: Array, tol: Array, maxiter: Array
) -> tuple[Array, LsqrInfo]:
    """Run `lsqr` on checked arguments.

    The iteration takes no derivatives, and works on b scaled to entries of at most 1. Its result is
    checked against the true residual, and gets its derivatives from `_newton_step`.
    """
    scale = magnitude(b)
    eps = epsilon(b.dtype)
    scaled_b = lax.stop_gradient(b) / scale
    tol = jnp.maximum(lax.stop_gradient(tol), eps).astype(np.finfo(b.dtype).dtype)

    def forward(v: Array) -> Array:
        return lax.stop_gradient(matvec(v))

    def backward(u: Array) -> Array:
        return lax.stop_gradient(rmatvec(u))

    end, finished = _iterate(forward, backward, scaled_b, tol, maxiter)
    b_norm = norm(scaled_b)
    _, defect_norm = _normalise(backward(scaled_b - forward(end.x)))
    residual = safe_divide(defect_norm, end.matrix_norm * b_norm)
    _, x_norm = _normalise(end.x)
    rounding = _ROUNDING_UNITS * eps * (1 + safe_divide(end.matrix_norm * x_norm, b_norm))
    x = jnp.where(jnp.isfinite(b_norm), end.x * scale, jnp.nan)
    converged = finished & within_tolerance(residual, tol, rounding) & jnp.isfinite(x).all()

    # A right-hand side of zero shows LSQR nothing of the matrix.
    probe, _ = _normalise(probe_vector(x.size).astype(x.dtype).reshape(x.shape))
    _, probed_norm = _normalise(forward(probe))
    matrix_norm = jnp.maximum(end.matrix_norm, probed_norm)
    step = _newton_step(matvec, rmatvec, b, x, magnitude(matrix_norm), (tol, maxiter))
    x = with_fallback(nan_unless(converged, x + step), x)
    return x, LsqrInfo(converged, residual, end.iterations)


def _newton_step(
    matvec: Operator,
    rmatvec: Operator,
    b: Array,
    x: Array,
    matrix_norm: Array,
    stopping: tuple[Array, Array],
) -> Array:
    """Return a step of length zero from the solution x, which carries the derivatives of x.

    It solves the normal equations

        A* A step = g - stop_gradient(g),      g = A* (b - A x).

    The right-hand side is zero, so this costs no iteration. Its derivatives are those that the
    implicit function theorem gives for x.
    """

    def scaled_adjoint(u: Array) -> Array:
        # The square of the norm may not fit the dtype.
        return rmatvec(u / matrix_norm) / matrix_norm

    def normal_matvec(v: Array) -> Array:
        return scaled_adjoint(matvec(v))

    defect = scaled_adjoint(b - matvec(x))
    right = defect - lax.stop_gradient(defect)
    step, _ = checked_cg(normal_matvec, right, stopping, _ROUNDING_UNITS * epsilon(b.dtype))
    return step
