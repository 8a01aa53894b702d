"""A surrogate on a torus, given the lattice on which `l2_error` measures it."""

import functools
from typing import Any, Protocol, runtime_checkable

import jax
import numpy as np
from jax import Array

from jaxlat._core.tracing.modes import default_float
from jaxlat._core.tracing.pytree import Pytree
from jaxlat._lattice.construct.cbc import cbc
from jaxlat._lattice.designs.lattice import Lattice
from jaxlat._lattice.spaces.korobov import Korobov
from jaxlat._lattice.spaces.weights import ProductWeights

# Random shifts of any lattice estimate the squared error without bias. This size is a prime.
_LATTICE_SIZE = 4093


@runtime_checkable
class SurrogateLike(Protocol):
    """What is needed of a `Surrogate`, which this half of the library does not import."""

    @property
    def domain(self) -> Any: ...
    @property
    def coefficients(self) -> Array: ...
    def __call__(self, x: Any) -> Any: ...


class SampledModel(Pytree):
    """A `surrogate` that offers its values on the shifts of a `lattice`, as a model does."""

    surrogate: SurrogateLike
    lattice: Lattice

    @property
    def coefficients(self) -> Array:
        """Those of the surrogate, of shape (size, *out)."""
        return self.surrogate.coefficients

    def on_lattice(self, shift: Array) -> Array:
        """Evaluate the surrogate at the points of the shifted lattice."""
        return self.surrogate(self.lattice.shifted(shift).points())


def as_sampled_model(surrogate: SurrogateLike) -> SampledModel:
    """Check that this is one surrogate of an array on a torus, and give it a lattice."""
    domain = surrogate.domain
    if not (all(domain.periodic) and np.all(domain.lower == 0) and np.all(domain.upper == 1)):
        raise ValueError(
            f"l2_error needs a surrogate on a Torus, but its domain is {domain!r}. Read its "
            "error_estimate, or compare it with f at points of your own"
        )
    value = jax.eval_shape(lambda x: surrogate(x), np.zeros(domain.dim, default_float()))
    if getattr(value, "shape", None) != surrogate.coefficients.shape[1:]:
        raise ValueError(
            "l2_error needs one surrogate whose outputs are one array. Use jax.vmap for a stack, "
            "and fit the outputs of a pytree as one array"
        )
    return SampledModel(surrogate, Lattice(_LATTICE_SIZE, _generating_vector(domain.dim)))


@functools.lru_cache(maxsize=8)
def _generating_vector(dim: int) -> np.ndarray:
    """Construct z for the weights 1 / j^2, which suit functions of no known structure."""
    weights = ProductWeights(np.arange(1.0, dim + 1) ** -2)
    return jax.device_get(cbc(Korobov(1, weights), _LATTICE_SIZE).z)
