"""Objectives for choosing weights from samples.

Both read the values as a Gaussian process with the space's kernel, an unknown mean and an unknown
amplitude for each function. With Q the inverse kernel matrix restricted to vectors of mean zero,
the leave-one-out errors are (Q y)_k / Q_kk, and the restricted likelihood needs y* Q y and det Q.
"""

from typing import NamedTuple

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
from jaxlat._lattice.fit.kernel import checked_samples
from jaxlat._lattice.operators import circulant
from jaxlat._lattice.operators.kernel_system import noise_is_valid
from jaxlat._lattice.spaces.korobov import Korobov, promoted, raise_overflow
from jaxlat._lattice.spaces.weights import weights_are_valid
from jaxlat._tuning.dense import solve_dense

MAX_EXACT = 4096
BLOCK = 1024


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
    return _checked_loss(space, design, values, noise, "loo")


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
    return _checked_loss(space, design, values, noise, "likelihood")


def _checked_loss(
    space: Korobov, design: Design, values: object, noise: object, kind: str
) -> Array:
    values, noise = checked_samples(space, design, values, noise)
    if design.size < 2:
        raise ValueError("design must have at least 2 points to leave one out")
    loss = _loss(space, design, values, noise, kind, function_layout(values))
    if is_concrete(loss) and not all_finite(loss):
        require_finite(values)
        raise_overflow("the kernel", loss.dtype)
    return loss


class _Sums(NamedTuple):
    """For each column: its squared deviations, its squared leave-one-out errors, and y* Q y."""

    spread: Array
    left_out: Array
    energy: Array
    log_determinant: Array
    freedom: Array


@compiled("kind", "layout")
def _loss(
    space: Korobov, design: Design, values: Array, noise: Array, kind: str, layout: Layout
) -> Array:
    def local(shared: PyTree, share: Array) -> Array:
        space, design, noise = shared
        dtype = space.weights.gamma.dtype
        share = share - share[0]  # exactly zero for a constant function
        columns = to_columns(share / magnitude(share, axis=0)).astype(dtype)
        route = _lattice_sums if isinstance(design, Lattice) else _subsample_sums
        sums = route(space, design, columns, noise.astype(dtype))

        def per_function(column_sums: Array) -> Array:
            return column_sums.reshape(*share.shape[1:], -1).sum(axis=-1)

        spread = per_function(sums.spread)
        varies = spread != 0
        misfit = per_function(sums.left_out if kind == "loo" else sums.energy)
        loss = jnp.log(jnp.where(varies, safe_divide(misfit, spread), 1))
        if kind == "likelihood":
            loss += jnp.where(varies, safe_divide(sums.log_determinant, sums.freedom), 0)
        return jnp.stack([loss, varies.astype(dtype)])

    losses, varies = over_functions(local, layout, (promoted(space, values), design, noise), values)
    valid = weights_are_valid(space.weights) & noise_is_valid(noise)
    return inf_unless(valid, safe_divide(losses.sum(), varies.sum()))


def _lattice_sums(space: Korobov, lattice: Lattice, columns: Array, noise: Array) -> _Sums:
    n = lattice.n
    eigenvalues = circulant.eigenvalues(circulant.column(space, lattice))[1:] + noise
    eigenvalues = eigenvalues / lax.stop_gradient(eigenvalues.min())
    counts = fft.multiplicities(n, columns.dtype)[1:]
    gains = jnp.stack([counts, counts * (n / eigenvalues / (counts @ (1 / eigenvalues))) ** 2])
    gains = jnp.concatenate([gains, (counts / eigenvalues)[None]])

    def chunk(y: Array) -> Array:
        spectrum = fft.half_spectrum(y)[1:]
        return gains @ (spectrum.real**2 + spectrum.imag**2) / n

    spread, left_out, energy = loops.map_chunks(chunk, columns, loops.CHUNK // n, axis=1)
    return _Sums(spread, left_out, energy, counts @ jnp.log(eigenvalues), counts.sum())


def _subsample_sums(space: Korobov, design: Subsample, columns: Array, noise: Array) -> _Sums:
    columns, repeats, first = merge_repeats(design, columns)
    rows = indices_of(design), columns, first.astype(columns.dtype), noise / repeats
    if design.size <= MAX_EXACT:
        return _block_sums(circulant.dense_kernel(space, design), *rows[1:])

    count = -(-design.size // BLOCK)

    def deal(leaf: Array) -> Array:
        padding = [(0, -len(leaf) % count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding).reshape(-1, count, *leaf.shape[1:]).swapaxes(0, 1)

    matrix_of = circulant.kernel_matrices(space, design, design.size * BLOCK)

    @jax.checkpoint
    def block(part: tuple[Array, ...]) -> _Sums:
        return _block_sums(matrix_of(part[0]), *part[1:])

    return jax.tree.map(lambda x: x.sum(axis=0), lax.map(block, jax.tree.map(deal, rows)))


def _block_sums(matrix: Array, columns: Array, present: Array, noise: Array) -> _Sums:
    """Rows where `present` is 0, being repeats or padding, are cut off from the rest."""
    size = jnp.maximum(present.sum(), 1)
    columns = present[:, None] * (columns - present @ columns / size)
    scale = lax.stop_gradient(matrix[0, 0])
    diagonal = (noise + 4 * circulant.rounding_level(matrix, len(matrix))) / scale
    matrix = jnp.outer(present, present) * matrix / scale
    matrix = matrix + jnp.diag(jnp.where(present > 0, diagonal, 1))
    solved, precisions, log_determinant = solve_dense(matrix, jnp.column_stack([present, columns]))

    level, solved = solved[:, 0], solved[:, 1:]
    total = present @ level
    solved = solved - jnp.outer(level, safe_divide(present @ solved, total))
    errors = safe_divide(solved, (precisions - safe_divide(level**2, total))[:, None])
    return _Sums(
        spread=jnp.sum(columns**2, axis=0),
        left_out=jnp.sum(errors**2, axis=0),
        energy=jnp.sum(columns * solved, axis=0),
        log_determinant=log_determinant + jnp.log(jnp.where(total > 0, total / size, 1)),
        freedom=size - 1,
    )
