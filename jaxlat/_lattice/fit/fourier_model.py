"""Trigonometric polynomials."""

import functools
import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Complex, Float, Inexact, Real

from jaxlat._core.arguments.checks import as_points
from jaxlat._core.arguments.groups import Groups, read_groups
from jaxlat._core.arguments.hints import Convertible
from jaxlat._core.linalg.iterative import SolveInfo
from jaxlat._core.numerics.columns import from_columns
from jaxlat._core.numerics.trig import centre_turns, cos_sin
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.batching import call_at_points
from jaxlat._core.tracing.modes import compiled
from jaxlat._core.tracing.pytree import Pytree, static
from jaxlat._core.tracing.sharding import (
    Layout,
    function_layout,
    over_points_and_functions,
    point_layout,
)
from jaxlat._lattice.designs import frequencies
from jaxlat._lattice.designs.frequencies import Frequencies
from jaxlat._lattice.designs.lattice import Lattice
from jaxlat._lattice.fit import fourier_statistics
from jaxlat._lattice.fit.fourier_statistics import FourierSobolIndices
from jaxlat._lattice.operators.lfft import design_values, real_basis


class FourierModel(Pytree):
    """g(x) = sum_h coefficients[h] exp(2 pi i <h, x>), as the two Fourier fits return it.

    Predictions are real if the values were real and `freqs` is symmetric.

    Attributes:
        lattice: The whole lattice of the design.
        freqs: The frequencies h.
        coefficients: Complex, of shape (len(freqs), *out).
        info: Whether the solve ``converged``, and its relative ``residual``.

    >>> lattice = jl.Lattice(8, [1])
    >>> freqs = jl.Frequencies.from_array([[-1], [0], [1]])
    >>> model = jl.fit_least_squares(lattice, freqs, jnp.cos(2 * jnp.pi * lattice.points()[:, 0]))
    >>> round(float(model(jnp.array([1 / 6]))), 5), model.on_lattice().shape
    (0.5, (8,))
    """

    lattice: Lattice
    freqs: Frequencies
    coefficients: Complex[Array, " frequencies *out"]
    info: SolveInfo
    _real: bool = static()

    def __call__(
        self, x: Real[ArrayLike, "*batch {self.lattice.dim}"] | Convertible
    ) -> Inexact[Array, "*batch_and_out"]:
        """The model's values g(x), computed in bounded memory.

        Args:
            x: Points, of shape (..., d).

        Returns:
            An array of shape (..., *out).
        """
        x = as_points(x, self.freqs.dim)
        require_single(self.lattice)
        layouts = (point_layout(x), function_layout(self.coefficients))
        return _evaluate(self.freqs, self.coefficients, x, self._real, layouts)

    def on_lattice(
        self, shift: Real[ArrayLike, " {self.lattice.dim}"] | Convertible | None = None
    ) -> Inexact[Array, " {self.lattice.n} *out"]:
        """The values on the model's whole lattice, by FFT.

        Args:
            shift: A vector of shape (d,) by which to move the lattice first.

        Returns:
            The values at ``lattice.shifted(shift).points()``, of shape (n, *out).
        """
        require_single(self.lattice)
        lattice = self.lattice if shift is None else self.lattice.shifted(shift)
        layout = function_layout(self.coefficients)
        return design_values(lattice, self.freqs, self.coefficients, self._real, layout)

    def mean(self) -> Inexact[Array, "*out"]:
        """The integral of g over the torus, which is the coefficient of h = 0.

        >>> lattice = jl.Lattice(8, [1])
        >>> freqs = jl.Frequencies.from_array([[-1], [0], [1]])
        >>> values = 3 + jnp.cos(2 * jnp.pi * lattice.points()[:, 0])
        >>> model = jl.fit_classical(lattice, freqs, values)
        >>> round(float(model.mean()), 4), round(float(model.variance()), 4)
        (3.0, 0.5)
        """
        require_single(self.lattice)
        layout = function_layout(self.coefficients)
        return fourier_statistics.mean(self.freqs, self.coefficients, self._real, layout)

    def variance(self) -> Float[Array, "*out"]:
        """The integral of |g - mean|^2 over the torus, from the coefficients."""
        require_single(self.lattice)
        layout = function_layout(self.coefficients)
        return fourier_statistics.variance(self.freqs, self.coefficients, self._real, layout)

    def sobol(self, *, groups: Groups | None = None) -> FourierSobolIndices:
        """The Sobol indices of g under the uniform law on the torus, from the coefficients.

        Args:
            groups: A dict from each group's name to the numbers of its coordinates. The indices
                then have a row for each group, and no `second`.

        Returns:
            An object with `first` and `total`, of shape (d, *out), and `second`, of shape
            (d, d, *out), as for a `Surrogate`. The indices of a constant are zero.

        >>> lattice = jl.Lattice(13, [1, 5])
        >>> freqs = jl.Frequencies.from_array([[1, 0], [-1, 0], [0, 1], [0, -1]])
        >>> values = jnp.cos(2 * jnp.pi * lattice.points()) @ jnp.array([1.0, 2.0])
        >>> [round(float(x), 4) for x in jl.fit_classical(lattice, freqs, values).sobol().first]
        [0.2, 0.8]
        """
        require_single(self.lattice)
        layout = function_layout(self.coefficients)
        labels = [f"x[{j}]" for j in range(self.freqs.dim)]  # as on a `Torus`
        members = None if groups is None else read_groups(groups, labels)
        return fourier_statistics.sobol(self.freqs, self.coefficients, self._real, members, layout)


def require_single(lattice: Lattice) -> None:
    """Raise an error if this is the lattice of a batch of models, outside ``jax.vmap``."""
    if lattice.z.ndim != 1:
        raise ValueError(
            "this is a batch of models made by jax.vmap: use it under jax.vmap too, "
            "as in jax.vmap(lambda model: model(x))(models)"
        )


def _sum_series(freqs: Frequencies, x: Array, coefficients: Array, real: bool) -> Array:
    """Evaluate a trigonometric polynomial at the points x, in real arithmetic.

    With h running over the leading frequencies, which hold one of each pair +-h, it is

        g(x) = sum_h cosines[h] cos(2 pi <h, x>) + sines[h] sin(2 pi <h, x>).
    """
    cosines, sines, like = real_basis(freqs, coefficients, real)
    leading = frequencies.leading(freqs)
    columns = cosines.shape[1]

    def evaluate_tile(points: Array) -> Array:
        coordinates = centre_turns(points.T.astype(jnp.result_type(points, cosines)))
        cos, sin = cos_sin(frequencies.inner_products(leading, coordinates))
        return (cosines.T @ cos + sines.T @ sin).T

    # Each tile reads all coefficients, so with many columns it has as many points, if they fit.
    cached_points = 4 * loops.TILE // len(leading)
    tile_size = max(loops.VECTOR_WIDTH, cached_points, min(columns, loops.CHUNK // len(leading)))

    def evaluate_chunk(points: Array) -> Array:
        return from_columns(loops.map_tiles(evaluate_tile, points, tile_size), like)

    chunk_size = loops.CHUNK // max(freqs.dim, columns)
    values = loops.map_chunks(evaluate_chunk, x.reshape(-1, freqs.dim), chunk_size, axis=0)
    return values.reshape(x.shape[:-1] + coefficients.shape[1:])


@compiled("real", "layouts")
def _evaluate(
    freqs: Frequencies, coefficients: Array, x: Array, real: bool, layouts: tuple[Layout, Layout]
) -> Array:
    """Evaluate the polynomial on each device's shard of the points and of the functions."""

    def on_shard(freqs: Frequencies, points: Array, coefficients: Array) -> Array:
        return _sum_series(freqs, points, coefficients, real)

    entries = len(coefficients) + math.prod(coefficients.shape[1:])
    evaluate = functools.partial(call_at_points, on_shard, entries)
    return over_points_and_functions(evaluate, layouts, freqs, x, coefficients)
