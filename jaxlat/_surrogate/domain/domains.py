"""Where a function lives. Bounds stay in float64 on the host, whatever the x64 flag."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Real, Shaped

from jaxlat._core.arguments.checks import as_count, as_host_array, require_type
from jaxlat._core.arguments.hints import Columns, Convertible, Count, Distribution, Flag, Scalar
from jaxlat._core.numerics.hashing import Frozen
from jaxlat._core.tracing.modes import is_concrete, to_host
from jaxlat._core.tracing.pytree import Pytree, static
from jaxlat._surrogate.domain.discrete import (
    Categories,
    is_discrete_law,
    read_categories,
    read_discrete_law,
)
from jaxlat._surrogate.domain.from_data import guess_marginals
from jaxlat._surrogate.domain.laws import Law
from jaxlat._surrogate.domain.scipy_laws import is_distribution, is_frozen_uniform, read_law

MAX_DOMAIN_DIM = 10_000
# A bound must be smaller than this in size, so that widths and sums of bounds stay finite.
_MAX_BOUND = 1e300
# A repr lists so many entries in full, and abbreviates more.
_SHOWN_BOUNDS = 4
_SHOWN_INPUTS = 32

# A distribution, categories, or a pair (lower, upper).
Marginal = Distribution | Categories | Real[ArrayLike, "2"] | Convertible


class _Input(NamedTuple):
    """One coordinate of `Inputs`."""

    lower: float
    upper: float
    law: Law | None  # None on a range


class _AllInputs(NamedTuple):
    """The fields of every `_Input`, side by side."""

    lower: np.ndarray
    upper: np.ndarray
    laws: tuple[Law | None, ...]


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
        return (None,) * self.dim

    @property
    def _labels(self) -> tuple[str, ...]:
        return tuple(f"x[{j}]" for j in range(self.dim))

    def _identity(self) -> object:
        """Return what equality and the hash compare."""
        # JAX and optax may put tracers or placeholders in place of the bounds.
        has_arrays = hasattr(self.lower, "dtype") and hasattr(self.upper, "dtype")
        if not (is_concrete(self) and has_arrays):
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
        lower = _as_bound(lower, "lower")
        upper = _as_bound(upper, "upper")
        flags = np.asarray(periodic)
        if flags.dtype != bool:
            raise TypeError(f"periodic must be True, False or a list of them, not {periodic!r}")
        _require_one_length(lower, upper, flags)
        lower, upper, flags = np.broadcast_arrays(np.atleast_1d(lower), upper, flags)
        if (lower >= upper).any():
            j = np.argmax(lower >= upper)
            raise ValueError(
                f"lower must be below upper, but coordinate {j} has lower = {lower[j]} and upper = "
                f"{upper[j]}. Swap them, or leave a fixed coordinate out of the domain"
            )
        self.lower = lower.copy()
        self.upper = upper.copy()
        self.periodic = tuple(flags.tolist())

    def __repr__(self) -> str:
        lower = _format_array(self.lower)
        upper = _format_array(self.upper)
        if len(set(self.periodic)) > 1:
            periodic = _format_array(np.array(self.periodic))
        else:
            periodic = str(self.periodic[0])
        return f"Box({lower}, {upper}, periodic={periodic}, dim={self.dim})"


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
    """Independent inputs, each with a range, a distribution or `Categories`.

    Errors, means, variances and Sobol indices are under their joint law, which is uniform on a
    range. A surrogate is a polynomial in each input, or in its logarithm for a law such as the
    lognormal, and clamps an input beyond the quantiles 1e-12 and 1 - 1e-12.

    Args:
        marginals: A dict or a sequence whose entries are pairs ``(lower, upper)``, `Categories`,
            and frozen `scipy.stats` distributions with a finite variance, which may be discrete. A
            function on the domain gets an array (m, d), with its columns in this order. The keys
            of a dict become `names`; those of a sequence are ``"x0"``, ``"x1"``, and so on.

    Distributions:
        A random variable such as ``stats.Normal(mu=0, sigma=1)`` will also do. SciPy is asked once
        for about 1000 quantiles of each law, which is slow if it finds them by a search.

        The statistics leave out the mass beyond the quantiles at which an input is clamped.
        `error_estimate` includes the far tails, which a check on random points misses. For a
        function that levels off there, it can also be about five times the true error.

        Plans keep out of a law's gaps, as between separate modes or in a histogram's empty bins.
        The degree stops where a polynomial exceeds 1e6 in a gap, and predictions there mean little.

        A discrete law is ordered, and may have up to 131,072 values. Derivatives that you give by
        a discrete input are ignored.

    Points with names:
        Points and gradients that have names are matched to the inputs by name, in these forms:

        - A data frame, a record array, an Arrow table or a Polars column of structs. Further
          columns are ignored.
        - One row, such as ``frame.iloc[0]`` or one of ``itertuples()``, or a list of rows. A row
          with other names goes by position, unless one of its names contradicts that.
        - A dict of numbers and arrays. They broadcast and may be traced, so the gradient of a
          surrogate at a dict is a dict.
        - An xarray ``Dataset``, or a ``DataArray`` with the names along an axis. They broadcast by
          the names of their axes, and the result is a plain array.

    >>> from scipy import stats
    >>> jl.Inputs({"load": stats.gumbel_r(10, 2), "length": (1.0, 2.0)})
    Inputs(load=gumbel_r(10, 2), length=(1, 2))
    """

    names: tuple[str, ...] = static()
    # The fields of `_AllInputs`, in a plain tuple as a stored file gives them.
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

        # One object may stand for many inputs, and reading a law takes a while. So each object is
        # read once, under the first of its names.
        distinct = {
            id(marginal): (name, marginal) for name, marginal in reversed(list(marginals.items()))
        }
        by_object = {
            key: _read_input(marginal, f"input {name!r}")
            for key, (name, marginal) in distinct.items()
        }
        inputs = [by_object[id(marginal)] for marginal in marginals.values()]
        columns = _AllInputs(
            lower=np.array([entry.lower for entry in inputs]),
            upper=np.array([entry.upper for entry in inputs]),
            laws=tuple(entry.law for entry in inputs),
        )
        self.names = tuple(marginals)
        self._marginals = Frozen(tuple(columns))

    @classmethod
    def from_data(cls, table: Real[ArrayLike, " m *_d"] | Convertible | Columns) -> "Inputs":
        """Guess the inputs from a table's columns, on the host. The repr shows what was assumed.

        | Column | Input |
        |---|---|
        | Whole numbers that span at most 64 values | ``randint``, from the least to the greatest |
        | Other numbers | Their range, with a margin of 5% to 25% that does not cross zero |
        | Text, booleans, or a categorical dtype | Equally likely `Categories`, sorted |
        | A constant, an identifier, dates, or over 64 labels | None, with a warning |
        | Numbers as text, such as ``"1,5"`` | An error that names a cell |

        An identifier is text that never repeats, or whole numbers that count up by one or never
        repeat under a name such as ``id`` or ``run``. Empty cells are passed over with a warning,
        and a label that looks like a slip of typing draws one too. Statistics are under these
        uniform and independent laws, and not under the distribution of the rows.

        Args:
            table: A data frame, a dict of columns or an array (m, d), without the outputs. No
                column of an array can be left out, so one that is no input is an error.

        Returns:
            `Inputs` with the names of the columns.

        >>> jl.Inputs.from_data({"metal": ["tin", "zinc", "tin"], "bolts": [2, 4, 3]})
        Inputs(metal=Categories(['tin', 'zinc']), bolts=randint(2, 5))
        """
        return cls(guess_marginals(table))

    @property
    def _inputs(self) -> _AllInputs:
        return _AllInputs._make(self._marginals.value)

    @property
    def lower(self) -> Float[np.ndarray, " {self.dim}"]:
        """The lower end of each input's range."""
        return self._inputs.lower

    @property
    def upper(self) -> Float[np.ndarray, " {self.dim}"]:
        """The upper end of each input's range."""
        return self._inputs.upper

    @property
    def periodic(self) -> tuple[bool, ...]:
        """False for each input."""
        return (False,) * len(self.names)

    @property
    def _laws(self) -> tuple[Law | None, ...]:
        return self._inputs.laws

    @property
    def _labels(self) -> tuple[str, ...]:
        return self.names

    def _identity(self) -> object:
        return self.names, self._marginals

    def __repr__(self) -> str:
        items = []
        for name, lower, upper, law in zip(
            self.names, self.lower, self.upper, self._laws, strict=True
        ):
            marginal = f"({lower:g}, {upper:g})" if law is None else law.description
            items.append(f"{name}={marginal}")
        return f"Inputs({_join_briefly(items, _SHOWN_INPUTS)})"


def input_laws(domain: Domain) -> tuple[Law | None, ...]:
    """Return the law of each coordinate, or None where it is uniform on a range or a period."""
    return domain._laws


def input_labels(domain: Domain) -> tuple[str, ...]:
    """Return what messages and plots call each coordinate: its name, or else ``x[j]``."""
    return domain._labels


def describe_coordinate(domain: Domain, j: int) -> str:
    """Refer to a coordinate in a message, as in ``coordinate 2 ('load')``."""
    if isinstance(domain, Inputs):
        return f"coordinate {j} ({domain.names[j]!r})"
    return f"coordinate {j}"


def checked_domain(domain: Domain, caller: str) -> Domain:
    """Return the domain with its bounds on the host, and raise unless they are valid.

    The bounds of a `Box` are leaves of a pytree, which an optimiser may have left in any state.
    """
    require_type(domain, Domain, "domain", "a Torus(d), a Box(lower, upper) or Inputs(marginals)")
    domain = to_host(domain, caller)
    if isinstance(domain, Box):
        Box(domain.lower, domain.upper, domain.periodic)  # for the constructor's checks
    return domain


def _read_input(marginal: Any, name: str) -> _Input:
    """Read a distribution or a pair (lower, upper), or raise an error that calls it `name`."""
    if isinstance(marginal, Categories):
        law = read_categories(marginal)
        return _Input(law.lower, law.upper, law)
    if is_distribution(marginal):
        read = read_discrete_law if is_discrete_law(marginal) else read_law
        law = read(marginal, name)
        if is_frozen_uniform(marginal):
            return _Input(law.lower, law.upper, law=None)
        return _Input(law.lower, law.upper, law)

    if not _is_pair(marginal):
        raise TypeError(
            f"{name} must be a pair (lower, upper), Categories(labels) or a frozen scipy.stats "
            f"distribution of one variable, such as stats.norm(0, 1), not {marginal!r}"
        )
    lower, upper = _as_bound(marginal, f"the range of {name}")
    if not lower < upper:
        raise ValueError(f"{name} must have lower below upper, but is ({lower}, {upper})")
    return _Input(lower, upper, law=None)


def _is_pair(marginal: Any) -> bool:
    """Tell whether the object holds two scalars in a definite order."""
    ordered = isinstance(marginal, Sequence) or hasattr(marginal, "__array__")
    if not (ordered and np.iterable(marginal)):
        return False
    return [np.ndim(end) for end in marginal] == [0, 0]


def _as_bound(value: object, name: str) -> np.ndarray:
    """Convert bounds to a float64 array, and raise unless they are real and finite."""
    array = as_host_array(value, name)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not complex")
    bound = array.astype(np.float64)
    if not (np.abs(bound) < _MAX_BOUND).all():
        raise ValueError(f"{name} must be finite: give an unbounded input a distribution in Inputs")
    return bound


def _require_one_length(lower: np.ndarray, upper: np.ndarray, periodic: np.ndarray) -> None:
    """Raise unless those of the arrays that are not scalars are vectors of one valid length."""
    arrays = [array for array in (lower, upper, periodic) if array.ndim > 0]
    shapes = {array.shape for array in arrays}
    valid = all(array.ndim == 1 and 1 <= len(array) <= MAX_DOMAIN_DIM for array in arrays)
    if len(shapes) > 1 or not valid:
        raise ValueError(
            f"lower, upper and periodic must have one length, from 1 to {MAX_DOMAIN_DIM:,}, "
            f"but have the shapes {lower.shape}, {upper.shape} and {periodic.shape}"
        )


def _format_array(array: object) -> str:
    """Write a field of a `Box` briefly. It may be a tracer or a placeholder."""
    if not isinstance(array, np.ndarray):
        return repr(array)
    items = [f"{x:g}" if array.dtype.kind == "f" else str(x) for x in array]
    return f"[{_join_briefly(items, _SHOWN_BOUNDS)}]"


def _join_briefly(items: list[str], most: int) -> str:
    """Join the items with commas, or only the first two and the last if they exceed `most`."""
    if len(items) > most:
        items = items[:2] + ["...", items[-1]]
    return ", ".join(items)
