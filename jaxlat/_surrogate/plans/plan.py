"""Where to sample."""

from typing import Literal, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Real

from jaxlat._core.arguments.checks import as_count
from jaxlat._core.arguments.hints import Columns, Convertible, Count, RandomKey
from jaxlat._core.numerics.random import host_seed
from jaxlat._core.tracing.modes import to_host
from jaxlat._core.tracing.pytree import Pytree, static
from jaxlat._lattice.designs.lattice import Lattice, Subsample
from jaxlat._surrogate.domain.chart import chart_of, host_points, latin_hypercube, require_inside
from jaxlat._surrogate.domain.domains import Domain, checked_domain
from jaxlat._surrogate.plans import even_points, lattice_points

MIN_BUDGET = 8
MAX_BUDGET = 1_000_000
MAX_COORDINATES = 2**28  # budget times dimension: 2 GB of points


class Plan(Pytree):
    """The points at which a function is evaluated, from `plan` or `Plan.from_points`.

    Attributes:
        domain: The domain that the points lie in.

    >>> jl.plan(jl.Torus(3), 100)
    Plan(domain=Torus(3), budget=100)
    """

    domain: Domain = static()
    _points: np.ndarray
    # The points as `Chart.unit` maps them, which float32 can hold wherever the domain lies.
    _reference: np.ndarray
    # Lattices of turns with one n. A point has the index i n + k on lattice i, or else -1.
    _lattices: tuple[Lattice, ...]
    _indices: np.ndarray

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise TypeError(
            "get a Plan from jaxlat.plan(domain, budget) or Plan.from_points(domain, x)"
        )

    @property
    def budget(self) -> int:
        """The number of points."""
        return self._indices.shape[-1]

    def points(self) -> Float[np.ndarray, "{self.budget} {self.domain.dim}"]:
        """The points, as a float64 NumPy array of shape (budget, d)."""
        return np.array(to_host(self._points, "Plan.points"))

    @classmethod
    def from_points(
        cls,
        domain: Domain,
        x: Real[ArrayLike, "m {domain.dim}"] | Real[ArrayLike, " m"] | Convertible | Columns,
    ) -> "Plan":
        """A plan of your own points, which may be repeated or clustered.

        Args:
            domain: The domain that they lie in.
            x: An array (m, d), or a data frame. On `Inputs`, a frame's columns are matched to
                the names, and further columns are ignored. In one dimension a vector will do.

        Returns:
            A `Plan` with these points, in their order.

        >>> x = jax.random.uniform(jax.random.key(0), (50, 2))
        >>> jl.Plan.from_points(jl.Box([0, 0], [1, 1]), x).budget
        50
        """
        domain = checked_domain(domain, "Plan.from_points")
        if domain.dim == 1 and np.ndim(x) == 1 and np.asarray(x).dtype.names is None:  # type: ignore[arg-type]
            x = np.asarray(x)[:, None]
        points = np.array(host_points(domain, x, "x"), np.float64)
        if points.ndim != 2:
            raise ValueError(f"x must have shape (m, {domain.dim}), but has shape {points.shape}")
        checked_budget(len(points), domain, "the number of points")
        require_inside(domain, points, "x")
        return assembled(domain, points, (), np.full(len(points), -1))

    def extended(self, budget: Count) -> "Plan":
        """A plan of `budget` points in all, which starts with this plan's points in their order.

        The new points fill the gaps, as those of an even plan do. Extending in several steps gives
        the same points as extending in one.

        Args:
            budget: The new number of points, which is at least the present one.

        Returns:
            A `Plan` on the same domain.

        >>> plan = jl.plan(jl.Torus(3), 100)
        >>> bool((plan.extended(300).points()[:100] == plan.points()).all())
        True
        """
        plan = to_host(self, "Plan.extended")
        budget = checked_budget(budget, plan.domain)
        if budget < plan.budget:
            raise ValueError(f"budget must be at least the plan's {plan.budget}, but is {budget}")
        if budget == plan.budget:
            return plan
        return _grown(plan.domain, plan._points, plan._lattices, plan._indices, budget)

    def _subsamples(self) -> list[tuple[np.ndarray, Subsample]]:
        return plan_record(self).subsamples()

    def __repr__(self) -> str:
        return f"Plan(domain={self.domain!r}, budget={self.budget})"


class PlanRecord(NamedTuple):
    """All that a `Plan` of m points holds, for the rest of the package.

    The arrays are NumPy's, unless the plan has passed through a JAX transformation.

    Attributes:
        domain: The domain that the points lie in.
        points: The points in the domain's own coordinates, of shape (m, d).
        reference: The same in reference coordinates, which float32 can hold wherever the domain is.
        lattices: The lattices, in torus coordinates, that points were drawn from. They share one n.
        indices: Of shape (m,). It is i n + k for point k of lattice i, and -1 for any other point.
    """

    domain: Domain
    points: np.ndarray
    reference: np.ndarray
    lattices: tuple[Lattice, ...]
    indices: np.ndarray

    def subsamples(self) -> list[tuple[np.ndarray, Subsample]]:
        """Return, for each lattice, the rows of the plan that lie on it and their design."""
        found = []
        for number, lattice in enumerate(self.lattices):
            rows = np.flatnonzero(self.indices // lattice.n == number)
            indices = self.indices[rows] % lattice.n
            found.append((rows, Subsample._unchecked(lattice=lattice, indices=indices)))
        return found


def plan_record(plan: Plan) -> PlanRecord:
    """Return the fields of a plan. Nothing is copied."""
    return PlanRecord(
        domain=plan.domain,
        points=plan._points,
        reference=plan._reference,
        lattices=plan._lattices,
        indices=plan._indices,
    )


def make_plan(record: PlanRecord) -> Plan:
    """Build a plan from its fields, and raise a ValueError if their shapes do not agree.

    The arrays may be traced or stacked, and there may be any number of points.
    """
    expected = (*np.shape(record.indices), record.domain.dim)
    if np.shape(record.points) != expected or np.shape(record.reference) != expected:
        raise ValueError(
            f"a plan's points and reference coordinates must have shape {expected}, but have "
            f"{np.shape(record.points)} and {np.shape(record.reference)}"
        )
    return Plan._unchecked(
        domain=record.domain,
        _points=record.points,
        _reference=record.reference,
        _lattices=record.lattices,
        _indices=record.indices,
    )


def assembled(
    domain: Domain, points: np.ndarray, lattices: tuple[Lattice, ...], indices: np.ndarray
) -> Plan:
    chart = chart_of(domain)
    reference = chart.wrapped(chart.to_reference(points))
    return make_plan(PlanRecord(domain, points, reference, lattices, indices))


def _grown(
    domain: Domain,
    points: np.ndarray,
    lattices: tuple[Lattice, ...],
    indices: np.ndarray,
    budget: int,
) -> Plan:
    chart, count = chart_of(domain), budget - len(points)
    unit = chart.wrapped(chart.to_reference(points))
    if domain.dim == 1:
        turns, more = lattice_points.gap_turns(chart, unit[:, 0], count), np.full(count, -1)
    else:
        lattices = lattices or lattice_points.own_lattices(domain.dim)
        even = max(0, min(budget, even_points.most_for(domain.dim)) - len(points))
        turns, more = even_points.chosen(chart, lattices, unit, even)
        lattices, rest = lattice_points.more_indices(
            lattices, np.append(indices, more), count - even
        )
        turns = np.concatenate([turns, lattice_points.lattice_turns(lattices, rest)])
        more = np.append(more, rest)
    points = np.concatenate([points, chart.points(turns)])
    return assembled(domain, points, lattices, np.append(indices, more))


def from_lattices(
    domain: Domain,
    n: int,
    z: np.ndarray,
    eighths: np.ndarray,
    indices: np.ndarray,
    loose: np.ndarray,
) -> Plan:
    """Points (k z[i] + eighths[i] / 8) / n for i n + k in `indices`, and then the `loose` turns."""
    lattices = lattice_points.lattices_of(n, z, eighths)
    points = chart_of(domain).points(
        np.concatenate([lattice_points.lattice_turns(lattices, indices), loose])
    )
    return assembled(domain, points, lattices, np.append(indices, np.full(len(loose), -1)))


def checked_budget(budget: object, domain: Domain, name: str = "budget") -> int:
    budget = as_count(budget, name, least=MIN_BUDGET, most=MAX_BUDGET)
    if budget * domain.dim > MAX_COORDINATES:
        raise ValueError(f"{name} times dimension must be at most {MAX_COORDINATES:,}: lower it")
    return budget


def plan(
    domain: Domain,
    budget: Count,
    *,
    key: RandomKey | None = None,
    design: Literal["random", "even"] = "random",
) -> Plan:
    """Choose `budget` distinct points for `fit` or `fit_surrogate`.

    Points crowd a little towards the ends of a range, and spread wider than a distribution.

    Args:
        domain: A `Torus`, a `Box` or `Inputs`.
        budget: The number of points, at least 8.
        key: Chooses among plans that are equally good.
        design: ``"random"`` is a random subsample of two large lattices, and a few uniform points.
            The same arguments give the same points in every release. ``"even"`` takes each of the
            first 1024 points from the lattices where the others leave the most room, which gives
            errors about a quarter smaller. Rounding may change that choice on another machine, so
            `save` an even plan that you will fit another day.

    Returns:
        A `Plan`.

    >>> jl.plan(jl.Box([0.0, 10.0], [1.0, 20.0]), 64).points().shape
    (64, 2)
    """
    domain = checked_domain(domain, "plan")
    budget = checked_budget(budget, domain)
    if not (isinstance(design, str) and design in ("random", "even")):
        raise ValueError(f"design must be 'random' or 'even', not {design!r}")
    random, even = np.random.default_rng(host_seed(key)), design == "even"
    loose = 0 if even else min(max(budget // 16, min(budget // 4, 32)), 1024)
    count = budget - loose
    if domain.dim == 1:  # equal spacing, which no subsample can beat
        n, z, eighths = count, np.ones((1, 1), np.int64), np.full((1, 1), 2)
    elif even:
        lattices = lattice_points.own_lattices(domain.dim, random)
        return _grown(domain, np.zeros((0, domain.dim)), lattices, np.zeros(0, np.int64), budget)
    else:
        n = 2 ** (min(max(min(256 * count, 2**19), 64 * count, 2**14), 2**22) - 1).bit_length()
        z, eighths = lattice_points.random_pair(random, n, domain.dim)
    indices = random.choice(len(z) * n, count, replace=False)
    turns = chart_of(domain).turns(latin_hypercube(random, loose, domain.dim))
    return from_lattices(domain, n, z, eighths, indices, turns)
