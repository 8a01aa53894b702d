"""Moments and Sobol indices of a trigonometric polynomial, under the uniform law on the torus.

With h over the leading frequencies, and g(x) = sum_h a_h cos(2 pi <h, x>) + b_h sin(2 pi <h, x>),
the mean is a_0, and by Parseval's identity each other h adds

    v_h = (|a_h|^2 + |b_h|^2) / 2

to the variance. A Sobol index is the fraction of the variance that some of the h give: those that
are nonzero in j alone for first[j], in j for total[j], and in just i and j for second[i, j]. A
group of coordinates may take the place of j.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxlat._core.arguments.groups import Membership
from jaxlat._core.numerics.columns import along_rows, magnitude, safe_divide
from jaxlat._core.tracing.modes import compiled
from jaxlat._core.tracing.pytree import Pytree
from jaxlat._core.tracing.sharding import Layout, function_layout, over_functions
from jaxlat._lattice.designs import frequencies
from jaxlat._lattice.designs.frequencies import Frequencies, nonzero_entries


class FourierSobolIndices(Pytree):
    """Fractions of the variance: of each coordinate alone, of each in all, and of each pair alone.

    `first` and `total` have shape (d, *out), and `second` has shape (d, d, *out). Indices of
    groups have a row for each group, and no `second`.
    """

    first: Float[Array, " d *out"]
    total: Float[Array, " d *out"]
    _leading: Frequencies | None  # None for groups
    _fractions: Array  # v_h over the variance, for each leading frequency

    @property
    def second(self) -> Float[Array, "d d *out"]:
        """Entry (i, j) is due to i and j together, and to neither alone. The diagonal is zero."""
        if self._leading is None:
            raise ValueError("indices of groups have no `second`: call sobol() without groups")
        return _sum_by_pair(self._leading, self._fractions, function_layout(self._fractions))

    def __repr__(self) -> str:
        public_fields, _, _ = super().__repr__().partition(", _leading=")
        return public_fields + ")"


def _count_nonzero(leading: Frequencies) -> Array:
    """Return the number of nonzero entries of each frequency."""
    return jnp.count_nonzero(nonzero_entries(leading).entries, axis=0)


def _only(is_kept: Array, rows: Array) -> Array:
    """Return the rows, with zeros for those that are not kept."""
    return jnp.where(along_rows(is_kept, rows), rows, 0)


def _fold(freqs: Frequencies, coefficients: Array, real: bool) -> tuple[Array, Array]:
    """Return a_h and b_h, of the polynomial's real part if it is `real`."""
    cosines, sines = frequencies.fold(freqs, coefficients)
    return (cosines.real, sines.real) if real else (cosines, sines)


def _scaled_variances(freqs: Frequencies, coefficients: Array, real: bool) -> tuple[Array, Array]:
    """Return v_h / scale^2 and the scale of each function, so that no square overflows."""
    varies = _count_nonzero(frequencies.leading(freqs)) > 0
    both = jnp.stack([_only(varies, part) for part in _fold(freqs, coefficients, real)])
    scale = magnitude(jnp.abs(both).max(axis=0), axis=0)
    both = both / scale
    return jnp.real(both * jnp.conj(both)).mean(axis=0), scale


@compiled("real", "layout")
def mean(freqs: Frequencies, coefficients: Array, real: bool, layout: Layout) -> Array:
    """Compute the mean of each function, which is zero if the set lacks the frequency 0."""

    def on_shard(freqs: Frequencies, coefficients: Array) -> Array:
        cosines, _ = _fold(freqs, coefficients, real)
        is_constant = _count_nonzero(frequencies.leading(freqs)) == 0
        return _only(is_constant, cosines).sum(axis=0, keepdims=True)

    return over_functions(on_shard, layout, freqs, coefficients)[0]


@compiled("real", "layout")
def variance(freqs: Frequencies, coefficients: Array, real: bool, layout: Layout) -> Array:
    """Compute the variance of each function."""

    def on_shard(freqs: Frequencies, coefficients: Array) -> Array:
        variances, scale = _scaled_variances(freqs, coefficients, real)
        return variances.sum(axis=0, keepdims=True) * scale * scale

    return over_functions(on_shard, layout, freqs, coefficients)[0]


@compiled("real", "groups", "layout")
def sobol(
    freqs: Frequencies, coefficients: Array, real: bool, groups: Membership | None, layout: Layout
) -> FourierSobolIndices:
    """Compute the Sobol indices of each function. Those of a constant are zero."""

    def on_shard(freqs: Frequencies, coefficients: Array) -> tuple[Array, Array, Array]:
        leading = frequencies.leading(freqs)
        variances, _ = _scaled_variances(freqs, coefficients, real)
        fractions = safe_divide(variances, variances.sum(axis=0))
        if groups is not None:
            return *_sum_by_group(leading, fractions, groups), fractions
        first = _sum_by_coordinate(leading, _only(_count_nonzero(leading) == 1, fractions))
        return first, _sum_by_coordinate(leading, fractions), fractions

    first, total, fractions = over_functions(on_shard, layout, freqs, coefficients)
    leading = frequencies.leading(freqs) if groups is None else None
    return FourierSobolIndices(first, total, leading, fractions)


def _sum_by_group(
    leading: Frequencies, fractions: Array, groups: Membership
) -> tuple[Array, Array]:
    """Sum the frequencies' fractions to the first-order and the total index of each group."""
    coordinates, entries = nonzero_entries(leading)

    def sum_group(is_member: Array) -> tuple[Array, Array]:
        inside = jnp.count_nonzero(is_member[coordinates] & (entries != 0), axis=0)
        touching = _only(inside > 0, fractions)
        contained = _only(inside == _count_nonzero(leading), touching)
        return contained.sum(axis=0), touching.sum(axis=0)

    return lax.map(sum_group, jnp.asarray(groups))


def _sum_by_coordinate(leading: Frequencies, fractions: Array) -> Array:
    """Sum, for each coordinate, the fractions of the frequencies that are nonzero in it."""
    sums = jnp.zeros((leading.dim, *fractions.shape[1:]), fractions.dtype)
    for coordinates, entries in zip(*nonzero_entries(leading), strict=True):
        sums = sums.at[coordinates].add(_only(entries != 0, fractions))
    return sums


@compiled("layout")
def _sum_by_pair(leading: Frequencies, fractions: Array, layout: Layout) -> Array:
    """Sum, for each pair of coordinates, the fractions of the frequencies nonzero in just those."""
    dim = leading.dim

    def on_shard(leading: Frequencies, fractions: Array) -> Array:
        coordinates, entries = nonzero_entries(leading)
        lower = jnp.where(entries != 0, coordinates, dim - 1).min(axis=0)
        higher = jnp.where(entries != 0, coordinates, 0).max(axis=0)
        sums = jnp.zeros((dim, dim, *fractions.shape[1:]), fractions.dtype)
        sums = sums.at[lower, higher].add(_only(_count_nonzero(leading) == 2, fractions))
        return (sums + sums.swapaxes(0, 1)).reshape(dim * dim, *fractions.shape[1:])

    flat = over_functions(on_shard, layout, leading, fractions)
    return flat.reshape(dim, dim, *fractions.shape[1:])
