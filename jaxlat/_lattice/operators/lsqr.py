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
    matvec, rmatvec = as_argument(matvec), as_argument(rmatvec)
    unknown, image = jax.eval_shape(_shapes, matvec, rmatvec, b)
    if image.shape != b.shape:
        raise ValueError(f"b has shape {b.shape}, but matvec returns shape {image.shape}")
    stopping = stopping_rule(tol, maxiter, image.dtype, 10 * unknown.size + 100)
    x, info = solve_lsqr(matvec, rmatvec, b.astype(image.dtype), *stopping)
    if has_failed(info):
        if not np.isfinite(jax.device_get(b)).all():
            raise ValueError("b must be finite, but holds NaN or infinite entries")
        warn_unconverged(info, "LSQR", "Raise maxiter or tol, and check that rmatvec is A*")
    return x, info


@compiled()
def _shapes(matvec: Operator, rmatvec: Operator, b: Array) -> tuple[Array, Array]:
    x = rmatvec(b)
    return x, matvec(x)


class _State(NamedTuple):
    """In the notation of Paige and Saunders."""

    iterations: Array
    x: Array
    u: Array
    v: Array
    w: Array
    alpha: Array
    rho_bar: Array
    phi_bar: Array
    matrix_norm: Array


def _normalise(x: Array) -> tuple[Array, Array]:
    scale = magnitude(x)
    size = scale * norm(x / scale)
    return safe_divide(x, size), size


def _iterate(
    matvec: Operator, rmatvec: Operator, b: Array, tol: Array, maxiter: Array
) -> tuple[_State, Array]:
    u, b_norm = _normalise(b)
    v, alpha = _normalise(rmatvec(u))

    def finished(s: _State) -> Array:
        # ||r|| is phi_bar, and ||A* r|| is phi_bar |rho_bar|.
        return (s.phi_bar <= tol * b_norm) | (jnp.abs(s.rho_bar) <= tol * s.matrix_norm)

    def step(s: _State) -> _State:
        u, beta = _normalise(matvec(s.v) - s.alpha * s.u)
        v, alpha = _normalise(rmatvec(u) - beta * s.v)
        rho = jnp.hypot(s.rho_bar, beta)
        cosine, sine = s.rho_bar / rho, beta / rho
        return _State(
            iterations=s.iterations + 1,
            x=s.x + (cosine * s.phi_bar / rho) * s.w,
            u=u,
            v=v,
            w=v - (sine * alpha / rho) * s.w,
            alpha=alpha,
            rho_bar=-cosine * alpha,
            phi_bar=sine * s.phi_bar,
            matrix_norm=jnp.maximum(s.matrix_norm, jnp.hypot(s.alpha, beta)),
        )

    def running(s: _State) -> Array:
        return ~finished(s) & (s.iterations < maxiter) & jnp.isfinite(s.rho_bar)

    start = _State(jnp.int32(0), jnp.zeros_like(v), u, v, v, alpha, alpha, b_norm, alpha)
    end = loops.while_loop(running, step, start)
    return end, finished(end)


@compiled()
def solve_lsqr(
    matvec: Operator, rmatvec: Operator, b: Array, tol: Array, maxiter: Array
) -> tuple[Array, LsqrInfo]:
    scale, eps = magnitude(b), epsilon(b.dtype)
    unit = lax.stop_gradient(b) / scale
    tol = jnp.maximum(lax.stop_gradient(tol), eps).astype(np.finfo(b.dtype).dtype)

    def forward(v: Array) -> Array:
        return lax.stop_gradient(matvec(v))

    def backward(u: Array) -> Array:
        return lax.stop_gradient(rmatvec(u))

    end, finished = _iterate(forward, backward, unit, tol, maxiter)
    b_norm = norm(unit)
    defect_norm = _normalise(backward(unit - forward(end.x)))[1]
    residual = safe_divide(defect_norm, end.matrix_norm * b_norm)
    rounding = 100 * eps * (1 + safe_divide(end.matrix_norm * _normalise(end.x)[1], b_norm))
    x = jnp.where(jnp.isfinite(b_norm), end.x * scale, jnp.nan)
    converged = finished & within_tolerance(residual, tol, rounding) & jnp.isfinite(x).all()

    # A right-hand side of zero shows LSQR nothing of the matrix.
    probe = _normalise(probe_vector(x.size).astype(x.dtype).reshape(x.shape))[0]
    matrix_norm = jnp.maximum(end.matrix_norm, _normalise(forward(probe))[1])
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
    """A step of length zero from the solution x: it costs no iteration, and has its derivatives."""

    def pulled_back(u: Array) -> Array:
        # The square of the norm may not fit the dtype.
        return rmatvec(u / matrix_norm) / matrix_norm

    defect = pulled_back(b - matvec(x))
    right = defect - lax.stop_gradient(defect)
    return checked_cg(lambda v: pulled_back(matvec(v)), right, stopping, 100 * epsilon(b.dtype))[0]
