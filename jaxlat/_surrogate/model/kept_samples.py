"""The samples that a result of `fit` keeps, from which its posterior is made."""

from typing import NamedTuple

from jaxlat._core.backend import AnyArray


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
