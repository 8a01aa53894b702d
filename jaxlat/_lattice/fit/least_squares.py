"""The classical lattice algorithm and least squares.

L is the matrix with the entries exp(2 pi i <h, x_k>), for the points x_k and the frequencies h.
The coefficients for the values y come by one of five routes.

    route          coefficients                       used for
    classical      L* y / n                           `fit_classical`
    closed form    the same, as L* L = n I            a full lattice without aliasing
    gram           (L* L)^-1 L* y, by Cholesky        a subsample, up to MAX_DENSE frequencies
    cg             the same, by conjugate gradients   more frequencies, or on request
    lsqr           the same, by LSQR on L itself      on request
"""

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
from jaxlat._lattice.designs.frequencies import (
    Frequencies,
    host_residues,
    mirror_pairs,
    nonzero_entries,
)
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
    require_operands,
    shift_phases,
)
from jaxlat._lattice.operators.lsqr import solve_lsqr

Route = Literal["classical", "closed form", "gram", "cg", "lsqr"]

# A Cholesky solve counts as failed if its relative error may be above eps to this power.
_ACCURACY_EXPONENT = 0.4
# The rounding error of a product with L* L, in units of eps times the number of points.
_PRODUCT_ROUNDING = 16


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
    default_maxiter = min(10 * len(freqs) + 100, 10_000)
    stopping = stopping_rule(tol, maxiter, values.dtype, default_maxiter)
    _require_unique_solution(design, freqs)
    route = _choose_route(design, freqs) if solver == "auto" else solver
    return _fit(design, freqs, values, route, stopping)


def _choose_route(design: Design, freqs: Frequencies) -> Route:
    """Choose the route of ``solver="auto"``."""
    if isinstance(design, Lattice):
        return "closed form"
    return "gram" if len(freqs) <= MAX_DENSE else "cg"


def _require_unique_solution(design: Design, freqs: Frequencies) -> None:
    """Raise an error for aliasing or for too few distinct points, as far as they are not traced."""
    lattice = lattice_of(design)
    distinct = design.size
    if isinstance(design, Subsample) and is_concrete(design.indices):
        distinct = count_distinct(design.indices)
    if is_concrete(lattice.z, freqs):
        z, coordinates, entries = jax.device_get((lattice.z, *nonzero_entries(freqs)))
        classes = count_distinct(host_residues(lattice.n, z, coordinates, entries))
        if classes < len(freqs):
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
    route: Route,
    stopping: tuple[Array, Array] | None,
) -> FourierModel:
    """Fit a model to checked arguments, and report a solve that is known to have failed."""
    # The host has checked a concrete design and set, and the classical algorithm needs no check.
    check = route != "classical" and not is_concrete(design, freqs)
    layout = function_layout(values)
    coefficients, info = _solve(design, freqs, values, stopping, route, check, layout)
    if has_failed(info):
        _report_failure(design, values, route, info)
    real = freqs.symmetric and not jnp.iscomplexobj(values)
    return FourierModel(lattice_of(design), freqs, coefficients, info, real)


def _report_failure(design: Design, values: Array, route: Route, info: SolveInfo) -> None:
    """Raise an error if bad input or an overflow made the solve fail, and warn otherwise."""
    require_finite(values)
    shift = lattice_of(design).shift
    if shift is not None:
        as_shift(shift, design.dim)  # raises an error if it is not finite
    if route in ("cg", "lsqr"):
        warn_unconverged(info, route.upper(), "Raise maxiter or tol, or use more points")
    elif route == "gram":
        warn(
            "the least-squares solve did not converge, as its Gram matrix is nearly singular. "
            'Use more points or fewer frequencies, or solver="lsqr"'
        )
    else:
        raise ValueError(f"the sums of values overflow {values.dtype}: scale values down")


@compiled("route", "check", "layout")
def _solve(
    design: Design,
    freqs: Frequencies,
    values: Array,
    stopping: tuple[Array, Array] | None,
    route: Route,
    check: bool,
    layout: Layout,
) -> tuple[Array, SolveInfo]:
    """Return the coefficients and how the solve went. With `check`, it must be unique too."""

    def on_shard(shared: PyTree, values: Array) -> tuple[Array, Array]:
        design, freqs, stopping = shared
        if route == "gram":
            return _solve_by_gram_matrix(design, freqs, values)
        if route in ("cg", "lsqr"):
            return _solve_by_iteration(design, freqs, values, stopping, route)
        sums = adjoint(design, freqs, values)
        finite = jnp.isfinite(sums).all(axis=0)
        return sums / design.size, status(finite, jnp.where(finite, 0, jnp.inf))

    coefficients, statuses = over_functions(on_shard, layout, (design, freqs, stopping), values)
    info = summarise(statuses.astype(np.finfo(values.dtype).dtype))
    shift = lattice_of(design).shift
    if shift is not None:
        info = info._replace(converged=info.converged & jnp.isfinite(shift).all())
    if check:
        determined = _is_determined(design, freqs, route)
        info = info._replace(converged=info.converged & determined)
        coefficients = nan_derivatives_unless(determined, coefficients)
    return coefficients, info


def _is_determined(design: Design, freqs: Frequencies, route: Route) -> Array:
    """Make the checks of `_require_unique_solution` on a traced design or set."""
    residues = frequencies.residues(lattice_of(design), freqs)
    no_aliasing = jnp.all(starts_run(jnp.sort(residues)))
    if isinstance(design, Lattice) or route == "gram":  # the factorisation sees too few points
        return no_aliasing
    distinct_points = starts_run(jnp.sort(indices_of(design))).sum()
    return no_aliasing & (distinct_points >= len(freqs))


def _solve_by_gram_matrix(
    design: Subsample, freqs: Frequencies, values: Array
) -> tuple[Array, Array]:
    """Solve L* L c = L* y by Cholesky, and return c with the status of each function.

    The solve leaves out the lattice's shift, which only turns the phase of each coefficient.
    """
    residues = frequencies.residues(design.lattice, frequencies.leading(freqs))
    solve = _solve_real_gram if freqs.symmetric else _solve_complex_gram
    coefficients, statuses = solve(design, freqs, residues, values)
    return shift_phases(freqs, coefficients, design.lattice.shift, -1), statuses


def _solve_complex_gram(
    design: Subsample, freqs: Frequencies, residues: Array, values: Array
) -> tuple[Array, Array]:
    """Solve the normal equations of any set, whose `residues` are <h, z> mod n."""
    unshifted = design._replace(lattice=design.lattice._replace(shift=None))
    right = adjoint(unshifted, freqs, values)
    matrix = gram.complex_gram(design, residues, np.finfo(values.dtype).dtype)
    solution, statuses = _solve_normal_equations(matrix, right.reshape(len(residues), -1))
    return solution.reshape(right.shape), statuses.reshape(len(statuses), *right.shape[1:])


def _solve_real_gram(
    design: Subsample, freqs: Frequencies, residues: Array, values: Array
) -> tuple[Array, Array]:
    """Solve the normal equations of a symmetric set in real arithmetic.

    `residues` has one entry for each pair +-h. The unknowns are the coefficients a_h of the cosines
    and then b_h of the sines, from which

        c_0 = a_0,    c_{+-h} = (a_h -+ i b_h) / 2.
    """
    dtype = np.finfo(values.dtype).dtype
    matrix = gram.real_gram(design, residues, dtype)
    has_zero = len(freqs) % 2 == 1
    if has_zero:  # h = 0 has no sine: give that unknown the equation 1 x = 0
        first_sine = len(residues)
        matrix = matrix.at[first_sine, first_sine].set(design.size)
    right = jnp.concatenate(analyse(design, residues, to_columns(values)))
    solution, statuses = _solve_normal_equations(matrix, right)
    cosine_columns, sine_columns = jnp.split(solution, 2)
    cosines = from_columns(cosine_columns, values)
    sines = from_columns(sine_columns, values)
    pairs = mirror_pairs(freqs)
    is_zero = pairs[0] == pairs[1]
    factors = jnp.where(is_zero, 1, 0.5).astype(dtype)
    coefficients = frequencies.unfold(freqs, along_rows(factors, cosines) * cosines, sines / 2)
    return coefficients, largest_per_function(statuses, values)


def _solve_normal_equations(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Solve G x = right by Cholesky, and return x with the status of each column.

    A small residual does not show the error that the conditioning causes. So the condition number
    is estimated from a fixed probe p, as

        G[0, 0] |G^-1 p| / |p|.
    """
    eps = epsilon(matrix.dtype)
    factor = cholesky(matrix)
    probe = probe_vector(len(matrix)).astype(matrix.dtype)
    amplified = cholesky_solve(factor, probe)
    condition = jnp.abs(matrix[0, 0]) * jnp.linalg.norm(amplified) / jnp.linalg.norm(probe)
    reliable = condition * eps < eps**_ACCURACY_EXPONENT

    def solve_chunk(b: Array) -> tuple[Array, Array]:
        x = jnp.asarray(cholesky_solve(factor, b))
        scale = magnitude(b, axis=0)  # so that the squares in the norms stay in range
        misfit = jnp.linalg.norm((matrix @ x - b) / scale, axis=0)
        residual = safe_divide(misfit, jnp.linalg.norm(b / scale, axis=0))
        converged = reliable & within_tolerance(residual, tol=0.0, rounding=1.0)
        return nan_derivatives_unless(reliable, x), status(converged, residual)

    return loops.map_chunks(solve_chunk, right, loops.CHUNK // len(matrix), axis=1)


def _solve_by_iteration(
    design: Design, freqs: Frequencies, values: Array, stopping: tuple[Array, Array], route: Route
) -> tuple[Array, Array]:
    """Minimise |L c - y| by CG or LSQR, and return c with the status of each function."""
    # Real values on a symmetric set keep every iterate Hermitian, which halves the work.
    real = freqs.symmetric and not jnp.iscomplexobj(values)
    matvec = jax.tree_util.Partial(functools.partial(forward, real=real), design, freqs)
    rmatvec = jax.tree_util.Partial(adjoint, design, freqs)
    tol, maxiter = stopping

    def solve_column(y: Array) -> tuple[Array, Array]:
        if route == "lsqr":
            x, info = solve_lsqr(matvec, rmatvec, y if real else y + 0j, tol, maxiter)
            outcome = status(info.converged, info.residual)
        else:
            rounding = _PRODUCT_ROUNDING * epsilon(y.dtype) * design.size
            x, outcome = checked_cg(lambda c: rmatvec(matvec(c)), rmatvec(y), stopping, rounding)
        # The real operator is singular on what is not Hermitian, so cotangents must lose that part.
        if real:
            x = _take_hermitian_part(freqs, x)
        return x, outcome

    results = loops.map_chunks(
        functools.partial(by_column, solve_column),
        values.reshape(design.size, -1),
        loops.CHUNK // lattice_of(design).n,
        axis=1,
    )
    return jax.tree.map(lambda part: part.reshape(len(part), *values.shape[1:]), results)


def _take_hermitian_part(freqs: Frequencies, coefficients: Array) -> Array:
    """Return (c_h + conj(c_{-h})) / 2, the coefficients of the polynomial's real part."""
    pairs = mirror_pairs(freqs)
    negatives = jnp.zeros(len(freqs), pairs.dtype).at[pairs.ravel()].set(pairs[::-1].ravel())
    return (coefficients + jnp.conj(coefficients[negatives])) / 2
