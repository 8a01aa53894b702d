"""The samples from which a posterior is made: those that `fit` keeps, or those a caller gives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxlat._core import backend
from jaxlat._core.arguments.checks import as_inexact, as_non_negative, as_real
from jaxlat._core.backend import AnyArray
from jaxlat._core.tracing.modes import compiled, is_concrete, is_readable
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.domain.comparison import describe_difference
from jaxlat._surrogate.domain.domains import Domain
from jaxlat._surrogate.domain.given_points import as_reference, require_inside
from jaxlat._surrogate.model.outputs import Outputs
from jaxlat._surrogate.model.samples import LEAST_SAMPLES, Samples, pack_samples
from jaxlat._surrogate.plans.plan import Plan, plan_record


class KeptSamples(NamedTuple):
    """What a surrogate was fitted to. `out` is the shape of its packed outputs.

    A result of `fit` has the same tree structure and the same leaves as one of `fit_surrogate` on
    its basis, so that the two can be stacked or averaged. The samples are therefore no part of the
    pytree. They stay on the host, `save` stores them, and a transformation of JAX drops them.

    Attributes:
        reference: The points in reference coordinates, of shape (m, d).
        values: Of shape (m, *out), with NaN where a run failed.
        gradients: The derivatives in the domain's own coordinates, of shape (m, d, *out), or None.
        noise: The known variance of the noise in each value, of shape (m, *out), or None.
    """

    reference: AnyArray
    values: AnyArray
    gradients: AnyArray | None = None
    noise: AnyArray | None = None


def read_samples(
    domain: Domain, points: Any, values: PyTree, gradients: PyTree, noise: Any
) -> tuple[KeptSamples, Outputs | None]:
    """Check the samples that a caller gives, and return them with the structure of the outputs."""
    reference = checked_reference(points, domain)
    if reference.ndim != 2:
        raise ValueError(f"points must have shape (m, d), not {reference.shape}")
    packed = pack_samples(values, gradients, len(reference), domain, as_inexact)
    if is_readable(packed.values):
        least = np.isfinite(jax.device_get(packed.values)).sum(axis=0).min()
        if least < LEAST_SAMPLES:
            raise ValueError(
                f"a posterior needs at least {LEAST_SAMPLES} finite values of each output, but "
                f"one has {least}"
            )
    if noise is not None:
        noise = checked_noise(noise, packed)
        if is_readable(noise):
            noise = jax.device_get(noise)
        noise = noise_by_value(noise, packed.values.shape)
    return KeptSamples(reference, packed.values, packed.gradients, noise), packed.outputs


def checked_noise(noise: Any, samples: Samples) -> jax.Array:
    """Check the known variance of the noise, which is one number or one for each point.

    A failed run may have NaN for its variance, which becomes the mean of the others.
    """
    array = as_real(noise, "noise")
    count = len(samples.values)
    if array.shape not in [(), (count,)]:
        raise ValueError(
            f"noise must be one number, or have one variance for each of the {count} points, but "
            f"has shape {array.shape}"
        )
    if array.ndim:
        xp = backend.namespace(samples.values)
        has_failed = ~xp.isfinite(samples.values).reshape(count, -1).any(axis=1)
        array = jnp.where(has_failed & jnp.isnan(array), jnp.abs(jnp.nanmean(array)), array)
    return as_non_negative(array, "noise")


def noise_by_value(noise: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    """Repeat one variance, or one for each point, for each of the values, which have this shape."""
    return backend.namespace(noise).broadcast_to(noise, shape[::-1]).T


def checked_reference(points: Any, domain: Domain) -> Array:
    """Return a plan's or an array's points in the reference coordinates of the domain."""
    if isinstance(points, Plan):
        record = plan_record(points)
        if record.domain == domain:
            return as_inexact(record.reference, "points")
        if describe_difference(record.domain, domain) is not None:
            raise ValueError(f"the plan is on {record.domain!r}, but the basis on {domain!r}")
        points = record.points  # a stored plan may hold the same laws in another form
    if hasattr(points, "points"):
        raise TypeError(
            f"points must be a Plan or an array: for a {type(points).__name__}, pass its .points()"
        )
    array, is_mapped = as_reference(domain, points, "points", warns=False)
    if array.ndim == 2 and is_concrete(points):
        readable = jax.device_get(points) if isinstance(points, Array) else points
        require_inside(domain, readable, "points")
    return array if is_mapped else _to_reference(domain, array)


@compiled("domain")
def _to_reference(domain: Domain, x: Array) -> Array:
    return jnp.asarray(chart_of(domain).to_reference(x))
