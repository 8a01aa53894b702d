"""Trigonometric polynomials."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Complex, Inexact, Real

from jaxlat._core.arguments.checks import as_points
from jaxlat._core.arguments.hints import Convertible
from jaxlat._core.linalg.iterative import SolveInfo
from jaxlat._core.numerics.columns import from_columns
from jaxlat._core.numerics.trig import centred, cos_sin
from jaxlat._core.tracing import loops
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
        layouts = point_layout(x), function_layout(self.coefficients)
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


def require_single(lattice: Lattice) -> None:
    if lattice.z.ndim != 1:
        raise ValueError(
            "this is a batch of models made by jax.vmap: use it under jax.vmap too, "
            "as in jax.vmap(lambda model: model(x))(models)"
        )


def fourier_values(freqs: Frequencies, x: Array, coefficients: Array, real: bool) -> Array:
    cosines, sines, like = real_basis(freqs, coefficients, real)
    half = frequencies.leading(freqs)

    def tile(points: Array) -> Array:
        turns = centred(points.T.astype(jnp.result_type(points, cosines)))
        cos, sin = cos_sin(frequencies.inner_products(half, turns))
        return (cosines.T @ cos + sines.T @ sin).T

    size = max(16, 4 * loops.TILE // len(half), min(cosines.shape[1], loops.CHUNK // len(half)))

    def chunk(points: Array) -> Array:
        return from_columns(loops.map_tiles(tile, points, size), like)

    rows = loops.CHUNK // max(freqs.dim, cosines.shape[1])
    values = loops.map_chunks(chunk, x.reshape(-1, freqs.dim), rows, axis=0)
    return values.reshape(*x.shape[:-1], *coefficients.shape[1:])


@compiled("real", "layouts")
def _evaluate(
    freqs: Frequencies, coefficients: Array, x: Array, real: bool, layouts: tuple[Layout, Layout]
) -> Array:
    def local(shared: Frequencies, points: Array, share: Array) -> Array:
        return fourier_values(shared, points, share, real)

    return over_points_and_functions(local, layouts, freqs, x, coefficients)
