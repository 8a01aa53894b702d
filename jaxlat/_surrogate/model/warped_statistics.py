"""Moments and Sobol indices of outputs that have their own warps, as pure functions of those too.

The sum of terms z has exact statistics as in `statistics.py`, but with the tables of each output's
own input warp. Where an output warp follows, `through_warp.py` takes them from there.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec as Spec
from jaxtyping import PyTree

from jaxlat._core.arguments.groups import Membership
from jaxlat._core.backend import AnyArray
from jaxlat._core.tracing import loops
from jaxlat._core.tracing.modes import compiled, to_device
from jaxlat._core.tracing.pytree import Pytree, static
from jaxlat._core.tracing.sharding import Layout, per_device
from jaxlat._surrogate.basis.basis import Terms
from jaxlat._surrogate.basis.evaluation import IndexedTerms, products
from jaxlat._surrogate.basis.input_warp import count_nodes, orthonormal_table, warped_means
from jaxlat._surrogate.basis.output_warp import OutputWarp
from jaxlat._surrogate.basis.terms import coordinate_of, degree_of
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.domain.domains import Domain
from jaxlat._surrogate.model import statistics
from jaxlat._surrogate.model.cubature import Rule, build_rule
from jaxlat._surrogate.model.orthonormal import expand_terms
from jaxlat._surrogate.model.through_warp import Integrand, integrate_moments, integrate_parts
from jaxlat._surrogate.model.warped import OwnWarps, WarpedSum, map_outputs


class Common(Pytree):
    """What the statistics of all outputs have in common, whatever their warps.

    Attributes:
        unwarped: The terms.
        rule: The cubature rule, or None if there are no output warps.
        domain: The domain.
    """

    unwarped: IndexedTerms
    rule: Rule | None
    domain: Domain = static()


class WarpedSums(Pytree):
    """The `Sums` of terms under any input warp. They are of the `groups`, if there are any.

    The other fields are those of `Expansion`.
    """

    sums: statistics.Sums
    table_indices: AnyArray
    highest: int = static()
    groups: Membership | None = static()


def prepare_common(domain: Domain, terms: Terms, warps: OwnWarps) -> Common:
    """Put the terms on the device, and the rule if these warps need it."""
    rule = None if warps.output_warp is None else build_rule(domain.dim)
    return to_device(Common(terms.unwarped, rule, domain))


def prepare_sums(
    domain: Domain, terms: Terms, warps: OwnWarps, groups: Membership | None = None
) -> WarpedSums:
    """Return the sums on the device. After an output warp, any pair of inputs may interact."""
    return to_device(_prepare_sums_on_host(domain, terms, warps.output_warp is not None, groups))


@functools.lru_cache(maxsize=8)
def _prepare_sums_on_host(
    domain: Domain, terms: Terms, all_pairs: bool, groups: Membership | None
) -> WarpedSums:
    """Expand the terms as any input warp would, and number the sums of their squares."""
    expansion = expand_terms(domain, terms.value, is_warped=True)
    if groups is None:
        sums = statistics.number_sums(expansion, domain.dim, all_pairs)
    else:
        sums = statistics.number_group_sums(expansion, groups)
    return WarpedSums(sums, expansion.table_indices, expansion.highest, groups)


class _Job(NamedTuple):
    """A statistic of one output, as ``compute(shared, output)``, and the entries that it holds."""

    compute: Callable[[PyTree, WarpedSum], Array]
    shared: PyTree
    entries: int


def _run(job: _Job, coefficients: Array, warps: OwnWarps, layout: Layout) -> Array:
    """Compute a vector for each output, on the devices that hold its coefficients."""
    # The rule fills a chunk by itself.
    at_once = loops.CHUNK // job.entries if warps.output_warp is None else 1
    on_shard = functools.partial(map_outputs, job.compute, at_once=at_once)
    spec = Spec(None, *layout.axes)
    # Without the barrier, XLA spends seconds folding gathers of constants.
    shared = lax.optimization_barrier(job.shared)
    sums = warps.spread_over(coefficients)
    return per_device(on_shard, layout.mesh, (Spec(), spec), spec)(shared, sums)


@compiled("layout")
def mean(common: Common, coefficients: Array, warps: OwnWarps, layout: Layout) -> Array:
    """Return the mean of each output."""
    entries = len(common.unwarped) + common.domain.dim * count_nodes(2**common.unwarped.bits)
    return _run(_Job(_mean_of_output, common, entries), coefficients, warps, layout)[0]


@compiled("layout")
def variance(
    common: Common, sums: WarpedSums, coefficients: Array, warps: OwnWarps, layout: Layout
) -> statistics.Variance:
    """Return the variance of each output, without the work that only its parts need."""
    job = _job_for_squares(common, sums, with_parts=False)
    return statistics.read_variance(_run(job, coefficients, warps, layout))


@compiled("layout")
def split_variance(
    common: Common, sums: WarpedSums, coefficients: Array, warps: OwnWarps, layout: Layout
) -> statistics.VarianceParts:
    """Return the variance and the Sobol indices of each output."""
    job = _job_for_squares(common, sums, with_parts=True)
    count = common.domain.dim if sums.groups is None else len(sums.groups)
    return statistics.read_parts(_run(job, coefficients, warps, layout), count)


def _job_for_squares(common: Common, sums: WarpedSums, with_parts: bool) -> _Job:
    entries = sums.table_indices.size + common.domain.dim * _count_table_entries(sums.highest)
    return _Job(functools.partial(_squares_of_output, with_parts), (common, sums), entries)


def _count_table_entries(highest: int) -> int:
    return count_nodes(highest) * (highest + 1)


def _mean_of_output(common: Common, own: WarpedSum) -> Array:
    """Return one output's mean, in an array of shape (1,).

    The inputs are independent, so a term's mean is the product of its factors' means. Off the
    ranges those are zero.
    """
    factors = jnp.asarray(common.unwarped.factors)
    coordinates = coordinate_of(factors)
    highest = 2**common.unwarped.bits - 1
    tables = jax.vmap(functools.partial(warped_means, highest))(own.skew, own.stretch)
    is_ranged = jnp.asarray(chart_of(common.domain).ranged)[coordinates]
    on_ranges = jnp.where(is_ranged, tables[coordinates, degree_of(factors)], 0)
    factor_means = jnp.where(factors == 0, 1, on_ranges)
    mean_z = own.coefficients @ products(factor_means, common.unwarped.factor_indices)

    def through_warp(integrand: Integrand) -> Array:
        relative = integrate_moments(integrand).mean(mean_z.real)
        return jnp.asarray(integrand.warp.low + integrand.warp.width * relative, mean_z.dtype)

    return _unless_warped(mean_z, through_warp, common, own)[None]


def _squares_of_output(
    with_parts: bool, shared: tuple[Common, WarpedSums], own: WarpedSum
) -> Array:
    """Return the rows of `statistics.sum_squares` for one output, or only the first two."""
    common, warped = shared
    tabulate = jax.vmap(functools.partial(orthonormal_table, warped.highest))
    ranges_at_once = loops.CHUNK // _count_table_entries(warped.highest)
    tables = loops.map_chunks(
        lambda warp: tabulate(*warp), (own.skew, own.stretch), ranges_at_once, axis=0
    )
    entries = products(tables.ravel(), warped.table_indices)
    rows = statistics.sum_squares(warped.sums, entries, own.coefficients)
    if not with_parts:
        rows = rows[:2]

    def through_warp(integrand: Integrand) -> Array:
        squares_z = rows[1:] * rows[0] ** 2
        moments = integrate_moments(integrand)
        relative_variance = moments.variance(squares_z[0])
        head = jnp.stack([integrand.warp.width, relative_variance])
        if not with_parts:
            return head
        pairs = warped.sums.pairs.value
        parts = integrate_parts(integrand, moments.slope, squares_z[1:], pairs, warped.groups)
        return jnp.concatenate([head, jnp.clip(parts, 0, relative_variance)])

    return _unless_warped(rows, through_warp, common, own)


def _unless_warped(
    exact: Array, through_warp: Callable[[Integrand], Array], common: Common, own: WarpedSum
) -> Array:
    """Return a statistic of z if the output has no output warp, and else compute that of y."""
    if own.output_warp is None or common.rule is None:
        return exact
    warp = OutputWarp.from_array(own.output_warp)
    terms = own.terms(common.unwarped)
    integrand = Integrand(chart_of(common.domain), common.rule, terms, own.coefficients.real, warp)
    return lax.cond(warp.exists, lambda: through_warp(integrand), lambda: exact)
