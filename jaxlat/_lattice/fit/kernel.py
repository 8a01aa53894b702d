"""The kernel method and its model."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact, Num, PyTree, Real

from jaxlat._core.arguments.checks import (
    as_non_negative,
    as_points,
    require_finite,
    require_same_dim,
)
from jaxlat._core.arguments.hints import Convertible, Count, Flag, Scalar
from jaxlat._core.linalg.iterative import (
    SolveInfo,
    has_failed,
    stopping_rule,
    summarise,
    warn_unconverged,
)
from jaxlat._core.numerics.columns import from_columns, largest_per_function, to_columns
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.batching import call_at_points
from jaxlat._core.tracing.failure import nan_unless
from jaxlat._core.tracing.modes import all_finite, compiled, epsilon
from jaxlat._core.tracing.pytree import Pytree
from jaxlat._core.tracing.sharding import (
    Layout,
    function_layout,
    over_functions,
    over_points_and_functions,
    point_layout,
)
from jaxlat._lattice.designs.lattice import (
    Design,
    Lattice,
    as_shift,
    indices_of,
    lattice_of,
    may_repeat,
    merge_repeats,
    points_at,
    require_design,
)
from jaxlat._lattice.fit.fourier_model import require_single
from jaxlat._lattice.operators import circulant
from jaxlat._lattice.operators.kernel_system import kernel_solver
from jaxlat._lattice.operators.lfft import as_values
from jaxlat._lattice.spaces.korobov import (
    Korobov,
    kernel_block,
    kernel_diagonal,
    needed_orders,
    promote_space,
    raise_overflow,
    require_space,
    trim_orders,
    with_needed_orders,
)
from jaxlat._lattice.spaces.weights import Weights

# The kernel is computed in blocks of bounded size. A prediction takes so many centres and points
# at once, and a variance so many centres.
_PREDICTION_CENTRES = 256
_PREDICTION_POINTS = 1024
_VARIANCE_CENTRES = 1024
# The solver is chosen by the number of right-hand sides. A variance counts as at least this many.
_LEAST_VARIANCE_COLUMNS = 8


class KernelModel(Pytree):
    """g(x) = sum_k coefficients[k] K(x, x_k), as `fit_kernel` returns it.

    Attributes:
        space: Gives the kernel K.
        design: Gives the points x_k.
        coefficients: Of shape (design.size, *out).
        noise: What the fit added to the diagonal of the kernel matrix.
        amplitude: Of shape `out`. It is the maximum-likelihood factor on the kernel when the values
            are read as a Gaussian process with covariance amplitude * (K + noise I).
        info: Whether the solve ``converged``, and its relative ``residual``.

    >>> lattice = jl.Lattice(89, [1, 55])
    >>> space = jl.Korobov(1, jl.ProductWeights([0.5, 0.5]))
    >>> model = jl.fit_kernel(space, lattice, jl.testfunctions.kink(lattice.points()))
    >>> x = jnp.array([[0.3, 0.6]])
    >>> error = abs(model(x) - jl.testfunctions.kink(x))
    >>> bool(error[0] < 2 * jnp.sqrt(model.predictive_variance(x)[0]))
    True
    """

    space: Korobov
    design: Design
    coefficients: Inexact[Array, " m *out"]
    noise: Float[Array, ""]
    amplitude: Float[Array, "*out"]
    info: SolveInfo

    @property
    def lattice(self) -> Lattice:
        """The whole lattice of the design."""
        return lattice_of(self.design)

    def _require_usable(self) -> None:
        require_single(self.lattice)
        require_space(self.space)

    def __call__(
        self, x: Real[ArrayLike, "*batch {self.lattice.dim}"] | Convertible
    ) -> Inexact[Array, "*batch_and_out"]:
        """The model's values g(x), computed in bounded memory.

        Args:
            x: Points, of shape (..., d).

        Returns:
            An array of shape (..., *out).
        """
        self._require_usable()
        x = as_points(x, self.space.dim)
        layouts = (point_layout(x), function_layout(self.coefficients))
        return _evaluate(trim_orders(self.space), self.design, self.coefficients, x, layouts)

    def on_lattice(
        self, shift: Real[ArrayLike, " {self.lattice.dim}"] | Convertible | None = None
    ) -> Inexact[Array, " {self.lattice.n} *out"]:
        """The values on the model's whole lattice, by FFT.

        Args:
            shift: A vector of shape (d,) by which to move the lattice first.

        Returns:
            The values at ``lattice.shifted(shift).points()``, of shape (n, *out).
        """
        self._require_usable()
        shift = None if shift is None else as_shift(shift, self.space.dim)
        layout = function_layout(self.coefficients)
        space = trim_orders(self.space)
        return _evaluate_on_lattice(space, self.design, self.coefficients, shift, layout)

    def mean(self) -> Inexact[Array, "*out"]:
        """The integral of g over the torus. Each K(., x_k) has the integral 1.

        >>> lattice = jl.Lattice(89, [1, 55])
        >>> space = jl.Korobov(1, jl.ProductWeights([0.5, 0.5]))
        >>> values = 3 + jnp.cos(2 * jnp.pi * lattice.points()[:, 0])
        >>> round(float(jl.fit_kernel(space, lattice, values).mean()), 1)
        3.0
        """
        self._require_usable()
        return _sum_coefficients(self.coefficients)

    def predictive_variance(
        self, x: Real[ArrayLike, "*batch {self.lattice.dim}"] | Convertible, *, scaled: Flag = True
    ) -> Float[Array, "*batch_and_out"]:
        """The Gaussian-process variance of f(x), without the noise.

        It is `amplitude` times P(x)^2 = K(x, x) - k(x)* (K + noise I)^-1 k(x) (Rasmussen and
        Williams, 2006, section 2.2). Each point costs one solve, and values below eps K(x, x) are
        rounding.

        Args:
            x: Points, of shape (..., d).
            scaled: False gives P(x)^2 itself. Without noise, |f(x) - g(x)| <= P(x) ||f||.

        Returns:
            An array of shape (..., *out), or (...) if it is not scaled. Under tracing a failed
            solve gives NaN.
        """
        self._require_usable()
        x = as_points(x, self.space.dim)
        noise = as_non_negative(self.noise, "the model's noise")
        repeats = may_repeat(self.design)
        variance, info = _compute_variance(
            trim_orders(self.space), self.design, noise, self.amplitude, x, bool(scaled), repeats
        )
        if has_failed(info):
            if scaled and (jax.device_get(self.amplitude) < 0).any():
                raise ValueError("the model's amplitude must not be negative: fit the model again")
            warn_unconverged(info, "CG for the predictive variance", "Fit with some noise")
        return variance


def fit_kernel(
    space: Korobov,
    design: Design,
    values: Num[ArrayLike, " {design.size} *out"] | Convertible,
    *,
    noise: Scalar = 0.0,
    precondition: Flag = True,
    tol: Scalar | None = None,
    maxiter: Count | None = None,
) -> KernelModel:
    """The kernel method, with the coefficients (K + noise I)^-1 values (Sections 2 and 6.2).

    Without noise it interpolates, and no method on the same points has a smaller worst-case error
    over the space. So the paper's bounds for the other fits hold for it too. A full lattice takes
    three FFTs, and a subsample takes CG. Eigenvalues of K below rounding are raised to it; on a
    full lattice, a misfit above 1% from that counts as a failure. That happens to noisy values
    when alpha is large and `noise` is zero.

    CG is preconditioned by the kernel's leading Fourier modes, and above about 32,000 points also
    by each point's nearest neighbours. A subsample of at most 8192 points gets a Cholesky factor
    instead, if it is small beside its lattice or has many functions. CG counts as converged at a
    relative residual of twice `tol`, plus an allowance for rounding of at most eps^(1/4).

    Args:
        space: Gives the kernel.
        design: A `Lattice` or a `Subsample`.
        values: Real or complex, of shape (design.size, *out). Those at a repeated index are
            averaged.
        noise: A number to add to the diagonal of K, which smooths the fit.
        precondition: False gives the paper's plain CG.
        tol: The relative residual at which CG stops, by default eps^(2/3).
        maxiter: Its most iterations, by default 20 design.size + 100, up to 20,000.

    Returns:
        A `KernelModel`. A plain call warns of a failed solve; under tracing, read
        ``.info.converged``.

    >>> space = jl.Korobov(1, jl.ProductWeights([0.5, 0.5]))
    >>> design = jl.subsample(jax.random.key(0), jl.cbc(space, 4099))
    >>> values = jl.testfunctions.kink(design.points())
    >>> model = jl.fit_kernel(space, design, values)
    >>> bool(jnp.allclose(model(design.points()), values, atol=1e-3))
    True
    """
    values, noise = check_samples(space, design, values, noise)
    dtype = np.promote_types(values.dtype, space.weights.gamma.dtype)
    stopping = stopping_rule(tol, maxiter, dtype, _default_maxiter(design))
    layout = function_layout(values)
    coefficients, amplitude, info = _solve(
        trim_orders(space),
        design,
        values,
        noise,
        stopping,
        bool(precondition),
        may_repeat(design),
        layout,
    )
    model = KernelModel(space, design, coefficients, noise, amplitude, info)
    if has_failed(info):
        _report_failure(model, values)
    return model


def check_samples(
    space: Korobov, design: Design, values: object, noise: object
) -> tuple[Array, Array]:
    """Check the arguments of a kernel fit, and return the values and the noise as arrays."""
    require_space(space)
    require_design(design)
    require_same_dim(space=space, design=design)
    noise = as_non_negative(noise, "noise")
    if noise.ndim:
        raise ValueError(f"noise must be one number, but has shape {noise.shape}")
    return as_values(values, design), noise


def _report_failure(model: KernelModel, values: Array) -> None:
    """Raise an error if bad values or an overflow made the solve fail, and warn otherwise."""
    info = model.info
    on_full_lattice = isinstance(model.design, Lattice)
    require_finite(values)
    if not all_finite(kernel_diagonal(model.space)):
        raise_overflow("the kernel fit", info.residual.dtype)
    if not on_full_lattice:
        warn_unconverged(info, "CG", "Raise maxiter or tol, add noise, or lower alpha")
        return
    if not all_finite(model.coefficients, info.residual):
        raise_overflow("the kernel fit", info.residual.dtype)
    warn_unconverged(
        info,
        "the kernel fit",
        "The values vary where the kernel's eigenvalues are below rounding: add noise, "
        "lower alpha, or raise the weights",
    )


def _default_maxiter(design: Design) -> int:
    """Return the limit on the iterations of CG that `fit_kernel` documents."""
    return min(20 * design.size + 100, 20_000)


@compiled("precondition", "repeats", "layout")
def _solve(
    space: Korobov,
    design: Design,
    values: Array,
    noise: Array,
    stopping: tuple[Array, Array],
    precondition: bool,
    repeats: bool,
    layout: Layout,
) -> tuple[Array, Array, SolveInfo]:
    """Return the dual coefficients c, the maximum-likelihood amplitude, and how the solve went.

    For the values y at m distinct points they are

        c = (K + noise I)^-1 y,    amplitude = y* c / m

    (Rasmussen and Williams, 2006, sections 2.2 and 5.4.1). `repeats` says whether the design may
    hold a point twice.
    """

    def on_shard(shared: PyTree, values: Array) -> tuple[Array, Array, Array]:
        space, design, noise, stopping = shared
        dtype = space.weights.gamma.dtype
        columns = to_columns(values).astype(dtype)
        solve = kernel_solver(
            space, design, noise.astype(dtype), stopping, precondition, columns.shape[1], repeats
        )
        solution, statuses = solve(columns)
        coefficients = from_columns(solution, values)
        distinct: Array | int = design.size
        if repeats:
            _, _, is_first = merge_repeats(design, columns[:, :1])
            distinct = is_first.sum().astype(dtype)
        # Each result of a shard has one axis before those of the functions.
        data_fit = jnp.sum(jnp.real(jnp.conj(values) * coefficients), axis=0, keepdims=True)
        return coefficients, data_fit / distinct, largest_per_function(statuses, values)

    shared = (promote_space(space, values), design, noise, stopping)
    coefficients, amplitude, statuses = over_functions(on_shard, layout, shared, values)
    return coefficients, amplitude[0], summarise(statuses)


def _sum_kernels(space: Korobov, design: Design, coefficients: Array, x: Array) -> Array:
    """Evaluate g(x) = sum_k coefficients[k] K(x, x_k), one block of the kernel at a time."""
    dtype = space.weights.gamma.dtype
    indices = indices_of(design)
    columns = to_columns(coefficients).astype(dtype)
    chunk_size = min(_PREDICTION_POINTS, loops.CHUNK // max(space.dim, columns.shape[1]))

    def evaluate_chunk(weights: Weights, points: Array) -> Array:
        def sum_tile(tile: tuple[Array, Array]) -> Array:
            k, tile_columns = tile
            centres = points_at(lattice_of(design), k, dtype)
            return kernel_block(space.alpha, weights, points.astype(dtype), centres) @ tile_columns

        sums = loops.sum_tiles(sum_tile, (indices, columns), _PREDICTION_CENTRES)
        return from_columns(sums, coefficients)

    def evaluate_with(weights: Weights) -> Array:
        evaluate = functools.partial(evaluate_chunk, weights)
        return loops.map_chunks(evaluate, x.reshape(-1, space.dim), chunk_size, axis=0)

    values = with_needed_orders(space, evaluate_with)
    return values.reshape(x.shape[:-1] + coefficients.shape[1:])


@compiled()
def _sum_coefficients(coefficients: Array) -> Array:
    return coefficients.sum(axis=0)


@compiled("layouts")
def _evaluate(
    space: Korobov, design: Design, coefficients: Array, x: Array, layouts: tuple[Layout, Layout]
) -> Array:
    """Evaluate the model on each device's shard of the points and of the functions."""

    def on_shard(shared: tuple[Korobov, Design], points: Array, coefficients: Array) -> Array:
        space, design = shared
        return _sum_kernels(space, design, coefficients, points)

    shared = (promote_space(space, x, coefficients), design)
    # A gradient keeps the state of every coordinate, for one tile of centres.
    states = min(design.size, _PREDICTION_CENTRES) * space.dim * needed_orders(space)
    outputs = math.prod(coefficients.shape[1:])
    evaluate = functools.partial(call_at_points, on_shard, states + outputs)
    return over_points_and_functions(evaluate, layouts, shared, x, coefficients)


@compiled("layout")
def _evaluate_on_lattice(
    space: Korobov, design: Design, coefficients: Array, shift: Array | None, layout: Layout
) -> Array:
    """Evaluate the model on its shifted lattice, where the kernel matrix is circulant."""

    def on_shard(shared: PyTree, coefficients: Array) -> Array:
        space, design, shift = shared
        lattice = lattice_of(design)
        multiply = circulant.multiplier(circulant.column(space, lattice, shift), design, lattice)
        chunk_size = loops.CHUNK // lattice.n
        values = loops.map_chunks(multiply, to_columns(coefficients), chunk_size, axis=1)
        return from_columns(values, coefficients)

    shared = (promote_space(space, coefficients), design, shift)
    return over_functions(on_shard, layout, shared, coefficients)


def _compute_cross_kernel(space: Korobov, design: Design, x: Array) -> Array:
    """Return the matrix K(x_k, x), with a row for each point x_k of the design."""

    def compute_with(weights: Weights) -> Array:
        def compute_tile(k: Array) -> Array:
            centres = points_at(lattice_of(design), k, space.weights.gamma.dtype)
            return kernel_block(space.alpha, weights, centres, x)

        return loops.map_tiles(compute_tile, indices_of(design), _VARIANCE_CENTRES)

    return with_needed_orders(space, compute_with)


@compiled("scaled", "repeats")
def _compute_variance(
    space: Korobov,
    design: Design,
    noise: Array,
    amplitude: Array,
    x: Array,
    scaled: bool,
    repeats: bool,
) -> tuple[Array, SolveInfo]:
    """Return the predictive variance, which is NaN where a solve failed, and how the solves went.

    With k(x) the kernel between the design and x, it is

        amplitude (K(x, x) - k(x)* (K + noise I)^-1 k(x))

    (Rasmussen and Williams, 2006, section 2.2).
    """
    if not scaled:
        amplitude = jnp.ones((), amplitude.dtype)
    space = promote_space(space, x, amplitude)
    dtype = space.weights.gamma.dtype
    points = x.reshape(-1, space.dim).astype(dtype)
    tol = jnp.asarray(epsilon(dtype) ** (2 / 3))  # the default of `fit_kernel`
    stopping = (tol, jnp.asarray(_default_maxiter(design)))
    columns = max(_LEAST_VARIANCE_COLUMNS, len(points))
    solve = kernel_solver(space, design, noise.astype(dtype), stopping, True, columns, repeats)

    def explain_chunk(points: Array) -> tuple[Array, Array]:
        cross_kernel = _compute_cross_kernel(space, design, points)
        solution, statuses = solve(cross_kernel)
        explained = jnp.sum(cross_kernel * solution, axis=0)
        failures = statuses[0]
        return nan_unless(failures == 0, explained), statuses.T

    chunk_size = loops.CHUNK // design.size
    explained, statuses = loops.map_chunks(explain_chunk, points, chunk_size, axis=0)
    unscaled = jnp.maximum(kernel_diagonal(space) - explained, 0).reshape(x.shape[:-1])
    info = summarise(statuses.T)
    valid = ~(amplitude < 0)
    variance = jnp.tensordot(unscaled, nan_unless(valid, amplitude), axes=0)
    return variance, info._replace(converged=info.converged & valid.all())
