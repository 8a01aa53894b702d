"""Objectives for choosing weights from samples.

Both read the values as a Gaussian process with the space's kernel, an unknown mean and an unknown
amplitude for each function. With Q the inverse kernel matrix restricted to vectors of mean zero,
the leave-one-out residuals are (Q y)_k / Q_kk, and the restricted likelihood needs y* Q y and
det Q (Rasmussen and Williams, 2006, sections 2.7 and 5.4).
"""

import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Num, PyTree

from jaxlat._core.arguments.checks import require_finite
from jaxlat._core.arguments.hints import Convertible, Scalar
from jaxlat._core.numerics import fft
from jaxlat._core.numerics.columns import magnitude, safe_divide, to_columns
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.failure import inf_unless
from jaxlat._core.tracing.modes import all_finite, compiled, is_concrete
from jaxlat._core.tracing.sharding import Layout, function_layout, over_functions
from jaxlat._lattice.designs.lattice import Design, Lattice, Subsample, indices_of, merge_repeats
from jaxlat._lattice.fit.kernel import check_samples
from jaxlat._lattice.operators import circulant
from jaxlat._lattice.operators.kernel_system import noise_is_valid
from jaxlat._lattice.spaces.korobov import Korobov, promote_space, raise_overflow
from jaxlat._lattice.spaces.weights import weights_are_valid
from jaxlat._tuning.dense import solve_dense

# A subsample of more points is dealt into blocks, as its dense solve would take too long.
MAX_EXACT = 4096
BLOCK = 1024
# A kernel matrix gets this many times its rounding level on the diagonal, so that it factorises.
_JITTER = 4

Kind = Literal["loo", "likelihood"]


def loo_loss(
    space: Korobov,
    design: Design,
    values: Num[ArrayLike, " {design.size} *out"] | Convertible,
    *,
    noise: Scalar = 0.0,
) -> Float[Array, ""]:
    """The logarithm of the kernel fit's mean squared leave-one-out error over the values' variance.

    With Q the inverse of K + noise I on vectors of mean zero, it is

        log(mean_k |(Q y)_k / Q_kk|^2 / var(y))

    (Rasmussen and Williams, 2006, section 5.4.2). The mean is fitted too, so neither the scale nor
    the offset of the values matters. It ranks weights, and ``exp(loss / 2)`` is no estimate of the
    error between the points: samples cannot show aliasing, and on a full lattice the true error
    can be hundreds of times larger.

    Args:
        space: The space whose kernel gives K.
        design: A `Lattice`, which takes two FFTs, or a `Subsample`, which is exact up to 4096
            points. A larger one is dealt into blocks of at most 1024 points, each predicted from
            itself alone. That ranks weights at a linear cost, but overstates the error.
        values: The samples y, of shape (design.size, *out).
        noise: What is added to the diagonal of K, as in `fit_kernel`.

    Returns:
        A scalar: the mean over the outputs that are not constant.

    >>> lattice = jl.Lattice(987, [1, 610])
    >>> values = jl.testfunctions.reciprocal(lattice.points(), q=6)
    >>> spaces = [jl.Korobov(1, jl.ProductWeights(g)) for g in ([1, 1e-3], [1e-3, 1])]
    >>> right, wrong = (jl.loo_loss(space, lattice, values) for space in spaces)
    >>> bool(right < wrong)
    True
    """
    return _check_and_compute(space, design, values, noise, "loo")


def likelihood_loss(
    space: Korobov,
    design: Design,
    values: Num[ArrayLike, " {design.size} *out"] | Convertible,
    *,
    noise: Scalar = 0.0,
) -> Float[Array, ""]:
    """Twice the negative restricted log-likelihood a sample, with the amplitude profiled out.

    With m points, and Q the inverse of K + noise I on vectors of mean zero, it is

        log(y* Q y / |y - mean(y)|^2) - log(det Q) / (m - 1),

    which is zero for a kernel that treats the values as white noise (Rasmussen and Williams, 2006,
    sections 2.7 and 5.4.1). Neither the scale nor the offset of the values matters.

    Args:
        space: The space whose kernel gives K.
        design: A `Lattice` or a `Subsample`. Above 4096 points a subsample is dealt into blocks, as
            in `loo_loss`, which gives a composite likelihood.
        values: The samples y, of shape (design.size, *out).
        noise: What is added to the diagonal of K, as in `fit_kernel`.

    Returns:
        A scalar: the mean over the outputs that are not constant.

    >>> lattice = jl.Lattice(987, [1, 610])
    >>> space = jl.Korobov(1, jl.ProductWeights([0.5, 0.5]))
    >>> values = jl.testfunctions.kink(lattice.points())
    >>> losses = [jl.likelihood_loss(space, lattice, y) for y in (values, 5 - 3 * values)]
    >>> bool(jnp.isclose(*losses, atol=1e-4))
    True
    """
    return _check_and_compute(space, design, values, noise, "likelihood")


def _check_and_compute(
    space: Korobov, design: Design, values: object, noise: object, kind: Kind
) -> Array:
    """Check the arguments and compute a loss. A plain call raises an error if it is not finite."""
    values, noise = check_samples(space, design, values, noise)
    if design.size < 2:
        raise ValueError("design must have at least 2 points to leave one out")
    loss = _compute_loss(space, design, values, noise, kind, function_layout(values))
    if is_concrete(loss) and not all_finite(loss):
        require_finite(values)
        raise_overflow("the kernel", loss.dtype)
    return loss


class _Sums(NamedTuple):
    """What both losses are made of. The first three have an entry for each column y.

    Scaling the kernel changes neither loss, so Q may belong to any multiple of it.

    Attributes:
        squared_deviations: |y - mean(y)|^2.
        squared_residuals: The sum of the squared leave-one-out residuals.
        data_fit: y* Q y.
        log_determinant: -log det Q, on the vectors of mean zero.
        degrees_of_freedom: The dimension of those vectors.
    """

    squared_deviations: Array
    squared_residuals: Array
    data_fit: Array
    log_determinant: Array
    degrees_of_freedom: Array


class _Rows(NamedTuple):
    """The points of a subsample, or of one block of it.

    Attributes:
        indices: Their lattice indices.
        columns: Their values, averaged over repeats.
        present: 0 for a point that is a repeat or padding, and 1 for any other.
        noise: The variance of the noise in each averaged value.
    """

    indices: Array
    columns: Array
    present: Array
    noise: Array


@compiled("kind", "layout")
def _compute_loss(
    space: Korobov, design: Design, values: Array, noise: Array, kind: Kind, layout: Layout
) -> Array:
    """Return the mean loss of the functions that vary, or infinity for invalid weights or noise."""

    def on_shard(shared: PyTree, values: Array) -> Array:
        space, design, noise = shared
        dtype = space.weights.gamma.dtype
        values = values - values[0]  # exactly zero for a constant function
        columns = to_columns(values / magnitude(values, axis=0)).astype(dtype)
        if isinstance(design, Lattice):
            sums = _sum_on_lattice(space, design, columns, noise.astype(dtype))
        else:
            sums = _sum_on_subsample(space, design, columns, noise.astype(dtype))

        def add_parts(column_sums: Array) -> Array:  # a complex function has two columns
            return column_sums.reshape(*values.shape[1:], -1).sum(axis=-1)

        deviations = add_parts(sums.squared_deviations)
        varies = deviations != 0
        misfit = add_parts(sums.squared_residuals if kind == "loo" else sums.data_fit)
        loss = jnp.log(jnp.where(varies, safe_divide(misfit, deviations), 1))
        if kind == "likelihood":
            complexity = safe_divide(sums.log_determinant, sums.degrees_of_freedom)
            loss += jnp.where(varies, complexity, 0)
        return jnp.stack([loss, varies.astype(dtype)])

    shared = (promote_space(space, values), design, noise)
    losses, counts = over_functions(on_shard, layout, shared, values)
    valid = weights_are_valid(space.weights) & noise_is_valid(noise)
    return inf_unless(valid, safe_divide(losses.sum(), counts.sum()))


def _sum_on_lattice(space: Korobov, lattice: Lattice, columns: Array, noise: Array) -> _Sums:
    """Compute the sums on a full lattice, where the FFT diagonalises Q.

    With the eigenvalues l_m of K + noise I, the power p_m = |FFT(y)_m|^2 / n, and 0 < m < n,

        |y - mean(y)|^2 = sum_m p_m,
        y* Q y = sum_m p_m / l_m,
        Q_kk = sum_m 1 / (n l_m),
        sum_k |(Q y)_k / Q_kk|^2 = sum_m p_m / (l_m Q_kk)^2.

    The terms of m and n - m are equal, so half of them are computed, each with its multiplicity.
    """
    n = lattice.n
    eigenvalues = circulant.eigenvalues(circulant.column(space, lattice))[1:] + noise
    eigenvalues = eigenvalues / lax.stop_gradient(eigenvalues.min())
    counts = fft.multiplicities(n, columns.dtype)[1:]
    residual_factors = counts * (n / eigenvalues / (counts @ (1 / eigenvalues))) ** 2
    # There is one row of factors on p_m for each of the three sums.
    factors = jnp.stack([counts, residual_factors])
    factors = jnp.concatenate([factors, (counts / eigenvalues)[None]])

    def sum_chunk(y: Array) -> Array:
        spectrum = fft.half_spectrum(y)[1:]
        return factors @ (spectrum.real**2 + spectrum.imag**2) / n

    deviations, residuals, data_fit = loops.map_chunks(sum_chunk, columns, loops.CHUNK // n, axis=1)
    return _Sums(
        squared_deviations=deviations,
        squared_residuals=residuals,
        data_fit=data_fit,
        log_determinant=counts @ jnp.log(eigenvalues),
        degrees_of_freedom=counts.sum(),
    )


def _sum_on_subsample(space: Korobov, design: Subsample, columns: Array, noise: Array) -> _Sums:
    """Compute the sums by one dense solve, or add up those of blocks if the subsample is large."""
    columns, repeats, is_first = merge_repeats(design, columns)
    rows = _Rows(indices_of(design), columns, is_first.astype(columns.dtype), noise / repeats)
    if design.size <= MAX_EXACT:
        return _sum_on_block(circulant.dense_kernel(space, design), rows)

    count = math.ceil(design.size / BLOCK)

    def deal(leaf: Array) -> Array:  # row i goes to block i mod count
        padding = [(0, -len(leaf) % count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding).reshape(-1, count, *leaf.shape[1:]).swapaxes(0, 1)

    matrix_of = circulant.kernel_matrices(space, design, design.size * BLOCK)

    @jax.checkpoint
    def sum_block(block: _Rows) -> _Sums:
        return _sum_on_block(matrix_of(block.indices), block)

    block_sums = lax.map(sum_block, jax.tree.map(deal, rows))
    return jax.tree.map(lambda sums: sums.sum(axis=0), block_sums)


def _sum_on_block(matrix: Array, rows: _Rows) -> _Sums:
    """Compute the sums from the dense kernel matrix of m points.

    With C = K + noise I, the vector of ones e, and v = C^-1 e,

        Q = C^-1 - v v^T / (e^T v),    -log det Q = log det C + log(e^T v / m).

    A row that is not present becomes one of the identity, which cuts it off from the rest.
    """
    present = rows.present
    size = jnp.maximum(present.sum(), 1)
    columns = present[:, None] * (rows.columns - present @ rows.columns / size)
    scale = lax.stop_gradient(matrix[0, 0])
    diagonal = (rows.noise + _JITTER * circulant.rounding_level(matrix, len(matrix))) / scale
    matrix = jnp.outer(present, present) * matrix / scale
    matrix = matrix + jnp.diag(jnp.where(present > 0, diagonal, 1))
    solve = solve_dense(matrix, jnp.column_stack([present, columns]))

    v = solve.solution[:, 0]
    solved = solve.solution[:, 1:]
    mean_precision = present @ v
    dual_coefficients = solved - jnp.outer(v, safe_divide(present @ solved, mean_precision))  # Q y
    precisions = solve.precisions - safe_divide(v**2, mean_precision)  # Q_kk
    residuals = safe_divide(dual_coefficients, precisions[:, None])
    squared_deviations = jnp.sum(columns**2, axis=0)
    squared_residuals = jnp.sum(residuals**2, axis=0)
    data_fit = jnp.sum(columns * dual_coefficients, axis=0)
    mean_term = jnp.log(jnp.where(mean_precision > 0, mean_precision / size, 1))
    log_determinant = solve.log_determinant + mean_term
    return _Sums(squared_deviations, squared_residuals, data_fit, log_determinant, size - 1)
