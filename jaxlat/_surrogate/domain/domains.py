"""Where a function lives. Bounds stay in float64 on the host, whatever the x64 flag."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Real, Shaped

from jaxlat._core.arguments.checks import as_count, as_host_array, require_type
from jaxlat._core.arguments.hints import Convertible, Count, Distribution, Flag, Scalar
from jaxlat._core.numerics.hashing import Frozen
from jaxlat._core.tracing.modes import is_concrete, to_host
from jaxlat._core.tracing.pytree import Pytree, static
from jaxlat._surrogate.domain.laws import Law, is_distribution, law_of

MAX_DOMAIN_DIM = 10_000

# A distribution, or a pair (lower, upper).
Marginal = Distribution | Real[ArrayLike, "2"] | Convertible


class Domain(Pytree):
    """What a `Box` and `Inputs` share. Domains with the same coordinates are equal.

    `lower` and `upper` bound each coordinate, and `periodic` has a flag for each.
    """

    @property
    def dim(self) -> int:
        """The number of coordinates d."""
        return len(self.periodic)

    @property
    def _laws(self) -> tuple[Law | None, ...]:
        """The distribution of each coordinate, or None where it is uniform."""
        return (None,) * self.dim

    @property
    def _labels(self) -> tuple[str, ...]:
        return tuple(f"x[{j}]" for j in range(self.dim))

    def _identity(self) -> object:
        if not (is_concrete(self) and all(hasattr(x, "dtype") for x in (self.lower, self.upper))):
            return id(self)
        bounds = np.asarray([self.lower, self.upper], np.float64) + 0.0  # without -0.0
        return self.periodic, bounds.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Domain) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    if TYPE_CHECKING:  # each subclass has these as fields or as properties

        @property
        def lower(self) -> np.ndarray: ...
        @property
        def upper(self) -> np.ndarray: ...
        @property
        def periodic(self) -> tuple[bool, ...]: ...


class Box(Domain):
    """The points with lower <= x <= upper, under the uniform law.

    A surrogate wraps a point outside the box in its periodic coordinates, and clamps it to the box
    in the others.

    Args:
        lower: The lower bounds, of shape (d,). A single number stands for every coordinate.
        upper: The upper bounds, in the same form.
        periodic: Whether the function has the period upper - lower: one flag, or one for each
            coordinate.

    >>> jl.Box([0.0, -1.0], [360.0, 1.0], periodic=[True, False]).dim
    2
    """

    lower: Float[np.ndarray, " d"]
    upper: Float[np.ndarray, " d"]
    periodic: tuple[bool, ...] = static()

    def __init__(
        self,
        lower: Scalar | Real[ArrayLike, " d"] | Convertible,
        upper: Scalar | Real[ArrayLike, " d"] | Convertible,
        periodic: Flag | Bool[ArrayLike, " d"] | Convertible = False,
    ) -> None:
        lower, upper = _as_bound(lower, "lower"), _as_bound(upper, "upper")
        flags = np.asarray(periodic)
        if flags.dtype != bool:
            raise TypeError(f"periodic must be True, False or a list of them, not {periodic!r}")
        shapes = {array.shape for array in (lower, upper, flags)} - {()}
        if len(shapes) > 1 or any(len(s) > 1 or not 1 <= s[0] <= MAX_DOMAIN_DIM for s in shapes):
            raise ValueError(
                f"lower, upper and periodic must have one length, from 1 to {MAX_DOMAIN_DIM:,}, "
                f"but have the shapes {lower.shape}, {upper.shape} and {flags.shape}"
            )
        lower, upper, flags = np.broadcast_arrays(np.atleast_1d(lower), upper, flags)
        if (lower >= upper).any():
            j = np.argmax(lower >= upper)
            raise ValueError(
                f"lower must be below upper, but coordinate {j} has lower = {lower[j]} and upper = "
                f"{upper[j]}. Swap them, or leave a fixed coordinate out of the domain"
            )
        self.lower, self.upper, self.periodic = lower.copy(), upper.copy(), tuple(flags.tolist())

    def __repr__(self) -> str:
        def brief(array: object) -> str:
            if not isinstance(array, np.ndarray):
                return repr(array)
            items = [f"{x:g}" if array.dtype.kind == "f" else str(x) for x in array]
            return f"[{', '.join(items if len(items) <= 4 else [*items[:2], '...', items[-1]])}]"

        flags = brief(np.array(self.periodic)) if len(set(self.periodic)) > 1 else self.periodic[0]
        return f"Box({brief(self.lower)}, {brief(self.upper)}, periodic={flags}, dim={self.dim})"


class Torus(Box):
    """[0, 1)^d, for a function with period 1 in every coordinate.

    Args:
        d: The number of coordinates.

    >>> jl.Torus(100)
    Torus(100)
    """

    def __init__(self, d: Count) -> None:
        d = as_count(d, "d", most=MAX_DOMAIN_DIM)
        super().__init__(np.zeros(d), np.ones(d), periodic=True)

    def __repr__(self) -> str:
        return f"Torus({self.dim})"


class Inputs(Domain):
    """Independent inputs, each with a range or a distribution.

    Errors, means, variances and Sobol indices are under their joint law, which is uniform on a
    range. A surrogate is a polynomial in each input, or in its logarithm for a law such as the
    lognormal, and clamps an input beyond the quantiles 1e-12 and 1 - 1e-12.

    Args:
        marginals: A dict or a sequence whose entries are pairs ``(lower, upper)`` and frozen
            continuous `scipy.stats` distributions with a finite variance. A function on the domain
            gets an array (m, d), with its columns in this order. The keys of a dict become
            `names`; those of a sequence are ``"x0"``, ``"x1"``, and so on.

    >>> from scipy import stats
    >>> jl.Inputs({"load": stats.gumbel_r(10, 2), "length": (1.0, 2.0)})
    Inputs(load=gumbel_r(10, 2), length=(1, 2))
    """

    names: tuple[str, ...] = static()
    # The bounds, and the law of each coordinate.
    _marginals: Frozen = static()

    def __init__(
        self, marginals: Mapping[str, Marginal] | Sequence[Marginal] | Shaped[np.ndarray, "d ..."]
    ) -> None:
        expected = "a dict or a list of pairs (lower, upper) and scipy.stats distributions"
        require_type(marginals, Mapping | list | tuple | np.ndarray, "marginals", expected)
        if not isinstance(marginals, Mapping):
            marginals = {f"x{j}": marginal for j, marginal in enumerate(marginals)}
        as_count(len(marginals), "the number of inputs", most=MAX_DOMAIN_DIM)
        for name in marginals:
            require_type(name, str, "the name of an input", "a string")
        # One object may stand for many inputs, and reading a law takes a while.
        distinct = {
            id(marginal): (name, marginal) for name, marginal in reversed([*marginals.items()])
        }
        found = {
            key: _marginal(marginal, f"input {name!r}")
            for key, (name, marginal) in distinct.items()
        }
        lower, upper, laws = zip(*(found[id(item)] for item in marginals.values()), strict=True)
        self.names = tuple(marginals)
        self._marginals = Frozen((np.array(lower), np.array(upper), laws))

    @property
    def lower(self) -> Float[np.ndarray, " {self.dim}"]:
        """The lower end of each input's range."""
        return self._marginals.value[0]

    @property
    def upper(self) -> Float[np.ndarray, " {self.dim}"]:
        """The upper end of each input's range."""
        return self._marginals.value[1]

    @property
    def periodic(self) -> tuple[bool, ...]:
        """False for each input."""
        return (False,) * len(self.names)

    @property
    def _laws(self) -> tuple[Law | None, ...]:
        return self._marginals.value[2]

    @property
    def _labels(self) -> tuple[str, ...]:
        return self.names

    def _identity(self) -> object:
        return self.names, self._marginals

    def __repr__(self) -> str:
        items = [
            f"{name}={f'({low:g}, {high:g})' if law is None else law.description}"
            for name, low, high, law in zip(self.names, *self._marginals.value, strict=True)
        ]
        return f"Inputs({', '.join(items if len(items) <= 6 else [*items[:2], '...', items[-1]])})"


def _marginal(marginal: Any, name: str) -> tuple[float, float, Law | None]:
    if is_distribution(marginal):
        law = law_of(marginal, name)
        return law.lower, law.upper, None if law.description.startswith("uniform(") else law
    ordered = isinstance(marginal, Sequence) or hasattr(marginal, "__array__")
    if not (ordered and np.iterable(marginal) and [np.ndim(end) for end in marginal] == [0, 0]):
        raise TypeError(
            f"{name} must be a pair (lower, upper) or a frozen scipy.stats distribution of one "
            f"variable, such as stats.norm(0, 1), not {marginal!r}"
        )
    lower, upper = _as_bound(marginal, f"the range of {name}")
    if not lower < upper:
        raise ValueError(f"{name} must have lower below upper, but is ({lower}, {upper})")
    return lower, upper, None


def _as_bound(value: object, name: str) -> np.ndarray:
    array = as_host_array(value, name)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not complex")
    if not (np.abs(array.astype(np.float64)) < 1e300).all():
        raise ValueError(f"{name} must be finite: give an unbounded input a distribution in Inputs")
    return array.astype(np.float64)


def checked_domain(domain: Domain, caller: str) -> Domain:
    """The domain with bounds on the host, where an optimiser may have left them in any state."""
    require_type(domain, Domain, "domain", "a Torus(d), a Box(lower, upper) or Inputs(marginals)")
    domain = to_host(domain, caller)
    if isinstance(domain, Box):
        Box(domain.lower, domain.upper, domain.periodic)
    return domain
