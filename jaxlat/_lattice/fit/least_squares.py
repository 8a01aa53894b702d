"""The classical lattice algorithm and least squares."""

import functools
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Num, PyTree

from jaxlat._core.arguments.checks import require_finite, warn
from jaxlat._core.arguments.hints import Convertible, Count, Scalar
from jaxlat._core.linalg.dense import MAX_DENSE, cholesky, cholesky_solve
from jaxlat._core.linalg.iterative import (
    SolveInfo,
    checked_cg,
    has_failed,
    probe_vector,
    status,
    stopping_rule,
    summarise,
    warn_unconverged,
    within_tolerance,
)
from jaxlat._core.numerics.columns import (
    along_rows,
    by_column,
    from_columns,
    largest_per_function,
    magnitude,
    safe_divide,
    to_columns,
)
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.failure import nan_derivatives_unless
from jaxlat._core.tracing.modes import compiled, epsilon, is_concrete
from jaxlat._core.tracing.sharding import Layout, function_layout, over_functions
from jaxlat._lattice.designs import frequencies
from jaxlat._lattice.designs.frequencies import Frequencies, host_residues
from jaxlat._lattice.designs.lattice import (
    Design,
    Lattice,
    Subsample,
    as_shift,
    count_distinct,
    indices_of,
    lattice_of,
    require_lattice,
    starts_run,
)
from jaxlat._lattice.fit.fourier_model import FourierModel
from jaxlat._lattice.operators import gram
from jaxlat._lattice.operators.lfft import (
    adjoint,
    analyse,
    as_values,
    forward,
    phase_shifted,
    require_operands,
)
from jaxlat._lattice.operators.lsqr import solve_lsqr


def fit_classical(
    lattice: Lattice, freqs: Frequencies, values: Num[ArrayLike, " {lattice.n} *out"] | Convertible
) -> FourierModel:
    """The classical lattice algorithm, with the coefficients mean_k y_k exp(-2 pi i <h, x_k>).

    Theorem 2.1 of the paper bounds its error. Without aliasing it is a projection (Theorem 3.2).

    Args:
        lattice: A full lattice.
        freqs: The frequencies h, such as `classical_set`. They may alias.
        values: Real or complex, of shape (n, *out).

    Returns:
        A `FourierModel`.

    >>> space = jl.Korobov(1, jl.ProductWeights([0.5, 0.5]))
    >>> lattice = jl.cbc(space, 4099)
    >>> values = jl.testfunctions.kink(lattice.points())
    >>> jl.fit_classical(lattice, jl.classical_set(space, lattice), values).coefficients.shape
    (69,)
    """
    require_lattice(lattice)
    require_operands(lattice, freqs)
    return _fit(lattice, freqs, as_values(values, lattice), "classical", None)


def fit_least_squares(
    design: Design,
    freqs: Frequencies,
    values: Num[ArrayLike, " {design.size} *out"] | Convertible,
    *,
    solver: Literal["auto", "lsqr", "cg"] = "auto",
    tol: Scalar | None = None,
    maxiter: Count | None = None,
) -> FourierModel:
    """The trigonometric polynomial on `freqs` that is nearest to the values at a design's points.

    Its coefficients are (L* L)^-1 L* values (Lemma 4.1 of the paper), and it is a projection
    (Lemma 4.2). Theorems 4.3, 4.7 and 5.3 bound its error: see `jaxlat.bounds`.

    Args:
        design: A `Lattice` or a `Subsample`, with no fewer distinct points than frequencies.
        freqs: Frequencies that the lattice does not alias, such as `reconstructing_set`.
        values: Real or complex, of shape (design.size, *out).
        solver: ``"auto"`` is one FFT on a full lattice. On a subsample it factorises the Gram
            matrix, or runs CG above 8192 frequencies. ``"cg"`` and ``"lsqr"`` store no matrix.
            LSQR is the most accurate when the points are barely enough.
        tol: The relative residual at which CG and LSQR stop, by default eps^(2/3).
        maxiter: Their most iterations, by default 10 len(freqs) + 100, up to 10,000.

    Returns:
        A `FourierModel`. A plain call warns of a failed solve; under tracing, read
        ``.info.converged``.

    >>> space = jl.Korobov(1, jl.ProductWeights([0.5, 0.5]))
    >>> lattice = jl.cbc(space, 4099)
    >>> design = jl.subsample(jax.random.key(0), lattice)
    >>> values = jl.testfunctions.kink(design.points())
    >>> model = jl.fit_least_squares(design, jl.reconstructing_set(space, lattice), values)
    >>> bool(model.info.converged)
    True
    """
    require_operands(design, freqs)
    if solver not in ("auto", "lsqr", "cg"):
        raise ValueError(f'solver must be "auto", "lsqr" or "cg", not {solver!r}')
    values = as_values(values, design)
    stopping = stopping_rule(tol, maxiter, values.dtype, min(10 * len(freqs) + 100, 10_000))
    _require_unique_solution(design, freqs)
    route: str = solver
    if solver == "auto":
        dense = len(freqs) <= MAX_DENSE
        route = "closed form" if isinstance(design, Lattice) else "gram" if dense else "cg"
    return _fit(design, freqs, values, route, stopping)


def _require_unique_solution(design: Design, freqs: Frequencies) -> None:
    lattice = lattice_of(design)
    distinct = design.size
    if isinstance(design, Subsample) and is_concrete(design.indices):
        distinct = count_distinct(design.indices)
    if is_concrete(lattice.z, freqs):
        m = host_residues(
            lattice.n, *jax.device_get((lattice.z, freqs._coordinates, freqs._entries))
        )
        if (classes := count_distinct(m)) < len(freqs):
            raise ValueError(
                f"freqs alias on this lattice: its {len(freqs)} frequencies give only {classes} "
                "distinct values of <h, z> mod n. Use reconstructing_set(space, lattice), or "
                "reconstructing_lattice(freqs), or fewer frequencies"
            )
    if distinct < len(freqs):
        raise ValueError(
            f"design has {distinct} distinct points, fewer than the {len(freqs)} frequencies. "
            "Use more points (twice as many as frequencies is a good start) or fewer frequencies"
        )


def _fit(
    design: Design,
    freqs: Frequencies,
    values: Array,
    route: str,
    stopping: tuple[Array, Array] | None,
) -> FourierModel:
    # The host has checked a concrete design and set, and the classical algorithm needs no check.
    check = route != "classical" and not is_concrete(design, freqs)
    layout = function_layout(values)
    coefficients, info = _solve(design, freqs, values, stopping, route, check, layout)
    if has_failed(info):
        require_finite(values)
        if (shift := lattice_of(design).shift) is not None:
            as_shift(shift, design.dim)
        if route in ("cg", "lsqr"):
            warn_unconverged(info, route.upper(), "Raise maxiter or tol, or use more points")
        elif route == "gram":
            warn(
                "the least-squares solve did not converge, as its Gram matrix is nearly singular. "
                'Use more points or fewer frequencies, or solver="lsqr"'
            )
        else:
            raise ValueError(f"the sums of values overflow {values.dtype}: scale values down")
    real = freqs.symmetric and not jnp.iscomplexobj(values)
    return FourierModel(lattice_of(design), freqs, coefficients, info, real)


@compiled("route", "check", "layout")
def _solve(
    design: Design,
    freqs: Frequencies,
    values: Array,
    stopping: tuple[Array, Array] | None,
    route: str,
    check: bool,
    layout: Layout,
) -> tuple[Array, SolveInfo]:
    def local(shared: PyTree, share: Array) -> tuple[Array, Array]:
        design, freqs, stopping = shared
        if route == "gram":
            return _by_gram_matrix(design, freqs, share)
        if route in ("cg", "lsqr"):
            return _by_iteration(design, freqs, share, stopping, route)
        sums = adjoint(design, freqs, share)
        finite = jnp.isfinite(sums).all(axis=0)
        return sums / design.size, status(finite, jnp.where(finite, 0, jnp.inf))

    coefficients, statuses = over_functions(local, layout, (design, freqs, stopping), values)
    info = summarise(statuses.astype(np.finfo(values.dtype).dtype))
    if (shift := lattice_of(design).shift) is not None:
        info = info._replace(converged=info.converged & jnp.isfinite(shift).all())
    if check:
        determined = _is_determined(design, freqs, route)
        info = info._replace(converged=info.converged & determined)
        coefficients = nan_derivatives_unless(determined, coefficients)
    return coefficients, info


def _is_determined(design: Design, freqs: Frequencies, route: str) -> Array:
    """The checks of `_require_unique_solution`, for traced designs and sets."""
    determined = starts_run(jnp.sort(frequencies.residues(lattice_of(design), freqs))).all()
    if isinstance(design, Lattice) or route == "gram":  # the factorisation sees too few points
        return determined
    return determined & (starts_run(jnp.sort(indices_of(design))).sum() >= len(freqs))


def _by_gram_matrix(design: Subsample, freqs: Frequencies, values: Array) -> tuple[Array, Array]:
    dtype = np.finfo(values.dtype).dtype
    m = frequencies.residues(design.lattice, frequencies.leading(freqs))
    if not freqs.symmetric:
        right = adjoint(design._replace(lattice=design.lattice._replace(shift=None)), freqs, values)
        solution, figures = _solve_normal_equations(
            gram.complex_gram(design, m, dtype), right.reshape(len(m), -1)
        )
        coefficients, figures = solution.reshape(right.shape), figures.reshape(2, *right.shape[1:])
    else:
        matrix = gram.real_gram(design, m, dtype)
        if len(freqs) % 2:  # h = 0 has no sine: give that unknown the equation 1 x = 0
            matrix = matrix.at[len(m), len(m)].set(design.size)
        solution, figures = _solve_normal_equations(
            matrix, jnp.concatenate(analyse(design, m, to_columns(values)))
        )
        cosines, sines = (from_columns(part, values) for part in jnp.split(solution, 2))
        shares = jnp.where(freqs._pairs[0] == freqs._pairs[1], 1, 0.5).astype(dtype)  # type: ignore[index]
        coefficients = frequencies.unfold(freqs, along_rows(shares, cosines) * cosines, sines / 2)
        figures = largest_per_function(figures, values)
    return phase_shifted(freqs, coefficients, design.lattice.shift, -1), figures


def _solve_normal_equations(matrix: Array, right: Array) -> tuple[Array, Array]:
    """By Cholesky. A probe column shows the error that the conditioning causes."""
    factor = cholesky(matrix)
    probe = probe_vector(len(matrix)).astype(matrix.dtype)
    recovered = cholesky_solve(factor, probe)
    condition = jnp.abs(matrix[0, 0]) * jnp.linalg.norm(recovered) / jnp.linalg.norm(probe)
    reliable = condition * epsilon(matrix.dtype) < epsilon(matrix.dtype) ** 0.4

    def solve(b: Array) -> tuple[Array, Array]:
        x = cholesky_solve(factor, b)
        size = functools.partial(jnp.linalg.norm, axis=0)
        scale = magnitude(b, axis=0)
        residual = safe_divide(size((matrix @ x - b) / scale), size(b / scale))
        converged = reliable & within_tolerance(residual, 0.0, 1.0)
        return nan_derivatives_unless(reliable, x), status(converged, residual)

    return loops.map_chunks(solve, right, loops.CHUNK // len(matrix), axis=1)


def _by_iteration(
    design: Design, freqs: Frequencies, values: Array, stopping: tuple[Array, Array], route: str
) -> tuple[Array, Array]:
    # Real values on a symmetric set keep every iterate Hermitian, which halves the work.
    real = freqs.symmetric and not jnp.iscomplexobj(values)
    matvec = jax.tree_util.Partial(functools.partial(forward, real=real), design, freqs)
    rmatvec = jax.tree_util.Partial(adjoint, design, freqs)

    def solve_one(y: Array) -> tuple[Array, Array]:
        if route == "lsqr":
            x, info = solve_lsqr(matvec, rmatvec, y if real else y + 0j, *stopping)
            figures = status(info.converged, info.residual)
        else:
            rounding = 16 * epsilon(y.dtype) * design.size
            x, figures = checked_cg(lambda c: rmatvec(matvec(c)), rmatvec(y), stopping, rounding)
        # The real operator is singular on what is not Hermitian, so cotangents must lose that part.
        return _hermitian_part(freqs, x) if real else x, figures

    results = loops.map_chunks(
        functools.partial(by_column, solve_one),
        values.reshape(design.size, -1),
        loops.CHUNK // lattice_of(design).n,
        axis=1,
    )
    return jax.tree.map(lambda part: part.reshape(len(part), *values.shape[1:]), results)


def _hermitian_part(freqs: Frequencies, coefficients: Array) -> Array:
    pairs = freqs._pairs
    assert pairs is not None
    negatives = jnp.zeros(len(freqs), pairs.dtype).at[pairs.ravel()].set(pairs[::-1].ravel())
    return (coefficients + jnp.conj(coefficients[negatives])) / 2
