"""Moments and Sobol indices under the domain's law, as functions of the coefficients.

`orthonormal.py` writes the surrogate as g = sum_h a_h q_h, with orthonormal terms q_h of the
degrees h. Every statistic then follows from the a_h (Sudret, 2008):

    mean          = a_0,
    variance      = sum of |a_h|^2 over all h but 0,
    first[j]      = sum of |a_h|^2 over the h that are nonzero in j alone, over the variance,
    total[j]      = sum of |a_h|^2 over the h that are nonzero in j, over the variance,
    second[i, j]  = sum of |a_h|^2 over the h that are nonzero in just i and j, over the variance.

Which square belongs to which sum depends only on the terms, and is worked out once on the host.
The sums themselves are pure functions of the coefficients. `warped_statistics.py` uses them for
outputs that have their own warps.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxlat._core.arguments.groups import Membership
from jaxlat._core.backend import AnyArray
from jaxlat._core.numerics.columns import magnitude, safe_divide
from jaxlat._core.numerics.hashing import Frozen
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.modes import compiled, default_float, to_device
from jaxlat._core.tracing.pytree import Pytree, static
from jaxlat._core.tracing.sharding import Layout, over_functions
from jaxlat._surrogate.basis.basis import Terms
from jaxlat._surrogate.basis.terms import coordinate_of, order_of
from jaxlat._surrogate.domain.domains import Domain
from jaxlat._surrogate.model.orthonormal import Expansion, expand_terms


class SobolIndices(Pytree):
    """Fractions of the variance: of each coordinate alone, of each in all, and of each pair alone.

    `first` and `total` have shape (d, *out), and `second` has shape (d, d, *out). Indices of
    groups have a row for each group, and no `second`.
    """

    first: PyTree[Float[Array, " d *_out"]]
    total: PyTree[Float[Array, " d *_out"]]
    # The variance fractions of only those pairs that occur, of shape (pairs, *out).
    _shares: PyTree
    # Those pairs' coordinates (pairs, 2), and len(out) for each leaf. Files of format 1 have None.
    _pairs: Frozen | None = static()

    @property
    def second(self) -> PyTree[Float[Array, "d d *_out"]]:
        """Entry (i, j) is due to i and j together, and to neither alone. The diagonal is zero."""
        if self._pairs is None:
            raise ValueError(
                "these indices are of groups, or were stored without `second`: call sobol() on "
                "their surrogate"
            )
        pairs, output_ndims = self._pairs.value
        firsts, structure = jax.tree.flatten(self.first)
        pair_fractions = jax.tree.leaves(self._shares)
        matrices = []
        for fractions, first, output_ndim in zip(pair_fractions, firsts, output_ndims, strict=True):
            axis = first.ndim - 1 - output_ndim  # that of the coordinates, after any of a stack
            matrices.append(_fill_symmetric(fractions, to_device(pairs), first.shape[axis], axis))
        return jax.tree.unflatten(structure, matrices)

    def __repr__(self) -> str:
        public_fields, _, _ = super().__repr__().partition(", _shares=")
        return public_fields + ")"


@compiled("dim", "axis")
def _fill_symmetric(fractions: Array, pairs: Array, dim: int, axis: int) -> Array:
    """Replace the `axis` of the pairs by a symmetric d by d matrix, with zeros for absent pairs."""
    i = pairs[:, 0]
    j = pairs[:, 1]
    pair_numbers = jnp.arange(len(pairs), dtype=np.int32)
    indices = jnp.full((dim, dim), len(pairs), np.int32)  # which reads the zero that is appended
    indices = indices.at[i, j].set(pair_numbers)
    indices = indices.at[j, i].set(pair_numbers)
    padding = [(0, 0)] * fractions.ndim
    padding[axis] = (0, 1)
    return jnp.take(jnp.pad(fractions, padding), indices, axis=axis)


class Sums(Pytree):
    """The sums that take a basis's coefficients to its statistics.

    The sums of squares are numbered: 0 is the variance, and then come the d first-order parts, the
    d total parts, and the parts of the `pairs`.

    Attributes:
        targets, sources: The pattern of the matrix to orthonormal coefficients, as in `Expansion`.
        summands, sum_numbers: The square of orthonormal coefficient ``summands[i]`` adds to the sum
            ``sum_numbers[i]``.
        orthonormal_count: The number of orthonormal terms.
        sum_count: The number of sums.
        pairs: The pairs of coordinates that may interact, of shape (pairs, 2), the higher first.
    """

    targets: AnyArray
    sources: AnyArray
    summands: AnyArray
    sum_numbers: AnyArray
    orthonormal_count: int = static()
    sum_count: int = static()
    pairs: Frozen = static()


class SharedSums(NamedTuple):
    """The `Sums` of terms that all outputs share, their matrix's entries, and the terms' means."""

    sums: Sums
    entries: AnyArray
    means: AnyArray


def prepare_sums(domain: Domain, terms: Terms, groups: Membership | None = None) -> SharedSums:
    """Return the sums of these terms on the device. The work on the host is cached."""
    return to_device(_prepare_sums_on_host(domain, terms, default_float(), groups))


@functools.lru_cache(maxsize=8)
def _prepare_sums_on_host(
    domain: Domain, terms: Terms, dtype: np.dtype, groups: Membership | None
) -> SharedSums:
    """Expand the terms in orthonormal ones, and number the sums of the inputs or the groups."""
    expansion = expand_terms(domain, terms.value, is_warped=terms.input_warp is not None)
    entries = expansion.entries(terms.input_warp)
    if groups is None:
        sums = number_sums(expansion, domain.dim, all_pairs=False)
    else:
        sums = number_group_sums(expansion, groups)
    return SharedSums(sums, entries.astype(dtype), expansion.means(entries).astype(dtype))


def number_sums(expansion: Expansion, dim: int, all_pairs: bool) -> Sums:
    """Work out which square adds to which sum.

    The pairs are those that have a term of their own, or all among the coordinates that occur.
    """
    orthonormal = expansion.terms
    orders = order_of(orthonormal)
    varying = np.flatnonzero(orders > 0)
    univariate = np.flatnonzero(orders == 1)
    bivariate = np.flatnonzero(orders == 2)
    rows, slots = np.nonzero(orthonormal)
    own_pairs = coordinate_of(orthonormal[bivariate, :2]).reshape(-1, 2)
    listed_pairs = own_pairs
    if all_pairs:
        occurring = np.unique(coordinate_of(orthonormal[rows, slots]))
        further_pairs = occurring[np.transpose(np.tril_indices(len(occurring), -1))]
        listed_pairs = np.concatenate([own_pairs, further_pairs])
    pairs, pair_numbers = np.unique(listed_pairs, axis=0, return_inverse=True)

    first_start = 1
    total_start = first_start + dim
    pair_start = total_start + dim
    summands = np.concatenate([varying, univariate, rows, bivariate])
    sum_numbers = np.concatenate(
        [
            np.zeros_like(varying),
            first_start + coordinate_of(orthonormal[univariate, 0]),
            total_start + coordinate_of(orthonormal[rows, slots]),
            pair_start + pair_numbers.ravel()[: len(own_pairs)],
        ]
    )
    return _make_sums(expansion, summands, sum_numbers, dim, pairs)


def number_group_sums(expansion: Expansion, groups: Membership) -> Sums:
    """Work out which square adds to which sum, for groups in the place of the coordinates.

    A square adds to a group's first-order part if all its coordinates are in the group, and to the
    total part if any is.
    """
    orthonormal = expansion.terms
    orders = order_of(orthonormal)
    is_inside = np.array(groups)[:, coordinate_of(orthonormal)] & (orthonormal != 0)
    counts = is_inside.sum(axis=2)
    adds_to = np.vstack([orders > 0, (counts > 0) & (counts == orders), counts > 0])
    sum_numbers, summands = np.nonzero(adds_to)
    return _make_sums(expansion, summands, sum_numbers, len(groups), pairs=np.zeros((0, 2)))


def _make_sums(
    expansion: Expansion, summands: np.ndarray, sum_numbers: np.ndarray, dim: int, pairs: np.ndarray
) -> Sums:
    """Build the sums for `dim` coordinates or groups, and for these pairs."""
    return Sums(
        targets=expansion.targets.astype(np.int32),
        sources=expansion.sources.astype(np.int32),
        summands=summands.astype(np.int32),
        sum_numbers=sum_numbers.astype(np.int32),
        orthonormal_count=len(expansion.terms),
        sum_count=1 + 2 * dim + len(pairs),
        pairs=Frozen(pairs.astype(np.int32)),
    )


@compiled()
def mean(term_means: AnyArray, coefficients: Array) -> Array:
    """Return E g = sum_t c_t E t for each output."""
    return jnp.tensordot(term_means.astype(coefficients.dtype), coefficients, 1)


class Variance(NamedTuple):
    """The variance of each output, in arrays of shape `out`.

    Attributes:
        value: It is infinite if it overflows, and NaN if it underflows.
        magnitude: The size by which the values were divided before they were squared.
        relative: The variance over the square of `magnitude`, which is always in range.
    """

    value: Array
    magnitude: Array
    relative: Array


class VarianceParts(NamedTuple):
    """The variance of each output, and the fractions of it that are its Sobol indices.

    Attributes:
        variance: The variance.
        first: The first-order indices, of shape (d, *out).
        total: The total indices, of shape (d, *out).
        pairs: The second-order indices of `Sums.pairs`, of shape (pairs, *out).
    """

    variance: Variance
    first: Array
    total: Array
    pairs: Array


@compiled("dim", "layout")
def split_variance(
    shared: SharedSums, coefficients: Array, dim: int, layout: Layout
) -> VarianceParts:
    """Compute the variance and the Sobol indices, for coefficients that are sharded as `layout`."""

    def sum_shard(shared: SharedSums, coefficients: Array) -> Array:
        return sum_squares(shared.sums, shared.entries, coefficients)

    return read_parts(over_functions(sum_shard, layout, shared, coefficients), dim)


def read_variance(rows: Array) -> Variance:
    """Read the variance off the first two rows of `sum_squares`."""
    magnitudes = rows[0]
    relative = rows[1]
    value = relative * magnitudes * magnitudes
    underflows = (relative > 0) & (value < np.finfo(magnitudes.dtype).tiny)
    return Variance(jnp.where(underflows, jnp.nan, value), magnitudes, relative)


def read_parts(rows: Array, dim: int) -> VarianceParts:
    """Read the variance and the indices off the rows of `sum_squares`."""
    variance = read_variance(rows)
    fractions = safe_divide(rows[2:], variance.relative)
    return VarianceParts(
        variance=variance,
        first=fractions[:dim],
        total=fractions[dim : 2 * dim],
        pairs=fractions[2 * dim :],
    )


def sum_squares(sums: Sums, entries: AnyArray, coefficients: Array) -> Array:
    """Compute all sums of squares for one shard of the coefficients, in bounded memory.

    Returns:
        An array of shape (1 + sums, *out). Row 0 has the magnitude of each output's coefficients.
        The others have the sums for the coefficients divided by it, which cannot overflow.
    """
    # Without the barrier, XLA spends seconds folding gathers of constants.
    targets, sources, entries = jax.lax.optimization_barrier((sums.targets, sums.sources, entries))

    def over_columns(columns: Array) -> Array:
        columns = columns.at[0].set(0)  # the constant adds no variance, and must not set the size
        magnitudes = magnitude(columns, axis=0)
        parts = entries.astype(magnitudes.dtype)[:, None] * (columns / magnitudes)[sources]
        orthonormal = jax.ops.segment_sum(parts, targets, sums.orthonormal_count)
        squares = jnp.real(orthonormal * jnp.conj(orthonormal))[sums.summands]
        totals = jax.ops.segment_sum(squares, sums.sum_numbers, sums.sum_count)
        return jnp.vstack([magnitudes, totals])

    columns_at_once = loops.CHUNK // max(len(sources), len(sums.summands))
    columns = coefficients.reshape(len(coefficients), -1)
    rows = loops.map_chunks(over_columns, columns, columns_at_once, axis=1)
    return rows.reshape(len(rows), *coefficients.shape[1:])
