"""Plans: the points at which a function is sampled.

Points are drawn in torus coordinates, called *turns*, and `points_from_turns` maps them to the
domain. Released plans keep their exact points, so neither a number here nor the order of the
random draws may change.
"""

from typing import Any, Literal, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Real

from jaxlat._core.arguments.checks import as_count, require_type
from jaxlat._core.arguments.hints import Columns, Convertible, Count, RandomKey
from jaxlat._core.numerics.random import host_seed
from jaxlat._core.tracing.modes import to_host
from jaxlat._core.tracing.pytree import Pytree, static
from jaxlat._core.tracing.sizes import next_power_of_two
from jaxlat._lattice.designs.lattice import Lattice, Subsample
from jaxlat._surrogate.basis.basis import BasisRecord, basis_record
from jaxlat._surrogate.domain.chart import chart_of, planning_chart_of
from jaxlat._surrogate.domain.density import points_from_turns, turns_from_fractions
from jaxlat._surrogate.domain.domains import Domain, checked_domain
from jaxlat._surrogate.domain.given_points import as_host_points, require_inside
from jaxlat._surrogate.domain.latin_hypercube import draw_latin_hypercube
from jaxlat._surrogate.domain.tables import find_table
from jaxlat._surrogate.plans import even_points, lattice_points
from jaxlat._surrogate.plans.guided_points import MOST_GUIDED_POINTS, Guide, choose_guided_points

MIN_BUDGET = 8
MAX_BUDGET = 1_000_000
MAX_COORDINATES = 2**28  # budget times dimension: 2 GB of points
_OFF_LATTICE = -1  # the index of a point that lies on none of the plan's lattices

# A random plan takes a sixteenth of its points from a Latin hypercube, within these bounds. A small
# plan takes at most a quarter.
_HYPERCUBE_DIVISOR = 16
_SMALL_PLAN_DIVISOR = 4
_LEAST_HYPERCUBE_POINTS = 32
_MOST_HYPERCUBE_POINTS = 1024

# A larger lattice aliases fewer terms, but its FFT costs more. So each has 256 times the points
# that are drawn while that is cheap, and then 64 times, within bounds.
_CHEAP_LATTICE_RATIO = 256
_MOST_CHEAP_LATTICE_SIZE = 2**19
_LEAST_LATTICE_RATIO = 64
_LEAST_LATTICE_SIZE = 2**14
_MOST_LATTICE_SIZE = 2**22


class Plan(Pytree):
    """The points at which a function is evaluated, from `plan` or `Plan.from_points`.

    Attributes:
        domain: The domain that the points lie in.

    >>> jl.plan(jl.Torus(3), 100)
    Plan(domain=Torus(3), budget=100)
    """

    domain: Domain = static()
    # `PlanRecord` describes the private fields, and is how the rest of the package reads them.
    _points: np.ndarray
    _reference: np.ndarray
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
            domain: The domain that they lie in. A point outside it is an error that names its row.
                Points far in the tails of a distribution draw a warning about units, or an error
                if most are.
            x: An array (m, d), or a data frame. On `Inputs`, a frame's columns are matched to
                the names, and further columns are ignored. On a box they are taken in order. In one
                dimension a vector will do.

        Returns:
            A `Plan` with these points, in their order.

        >>> x = jax.random.uniform(jax.random.key(0), (50, 2))
        >>> jl.Plan.from_points(jl.Box([0, 0], [1, 1]), x).budget
        50
        """
        domain = checked_domain(domain, "Plan.from_points")
        if domain.dim == 1 and _is_vector(x):
            x = np.asarray(x)[:, None]
        points = np.array(as_host_points(domain, x, "x"), np.float64)
        if points.ndim != 2:
            raise ValueError(f"x must have shape (m, {domain.dim}), but has shape {points.shape}")
        checked_budget(len(points), domain, "the number of points")
        require_inside(domain, points, "x")
        return assemble_plan(domain, points, (), np.full(len(points), _OFF_LATTICE))

    def extended(self, budget: Count, *, guide: Guide | None = None) -> "Plan":
        """A plan of `budget` points in all, which starts with this plan's points in their order.

        Without a guide, the new points fill the gaps, as those of an even plan do, and extending in
        several steps gives the same points as extending in one.

        Args:
            budget: The new number of points, which is at least the present one.
            guide: A `Surrogate` on the same domain. Up to 1024 new points then go where they cut
                its posterior variance most, given values at all of this plan's points.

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
        prior = None if guide is None else _checked_guide(guide, plan.domain)
        if prior is not None and budget > plan.budget:
            count = min(budget - plan.budget, MOST_GUIDED_POINTS)
            new = choose_guided_points(chart_of(plan.domain), prior, plan._reference, count)
            indices = np.append(plan._indices, np.full(count, _OFF_LATTICE))
            points = np.concatenate([plan._points, new])
            plan = assemble_plan(plan.domain, points, plan._lattices, indices)
        if budget == plan.budget:
            return plan
        return _grow_plan(plan.domain, plan._points, plan._lattices, plan._indices, budget)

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


def _checked_guide(guide: Guide, domain: Domain) -> BasisRecord:
    """Return the basis of a guide on the host, or raise if it cannot guide a plan on the domain."""
    require_type(guide, Guide, "guide", "a Surrogate")
    basis = to_host(guide.basis, "Plan.extended")
    if basis.domain != domain:
        raise ValueError(f"the plan is on {domain!r}, but the guide on {basis.domain!r}")
    if len(basis.variances) != len(basis):
        raise ValueError("guide is a batch of surrogates made by jax.vmap: pass one of them")
    return basis_record(basis)


def _is_vector(x: Any) -> bool:
    """Tell whether x has one axis of plain numbers. A record array also has only one axis."""
    is_column = hasattr(x, "iloc")  # the index of a pandas Series then names rows
    return np.ndim(x) == 1 and (is_column or find_table(x) is None)


def assemble_plan(
    domain: Domain, points: np.ndarray, lattices: tuple[Lattice, ...], indices: np.ndarray
) -> Plan:
    """Build a plan from points in the domain's own coordinates, and their indices on lattices."""
    chart = chart_of(domain)
    reference = chart.wrap(chart.to_reference(points))
    return make_plan(PlanRecord(domain, points, reference, lattices, indices))


def _is_line(domain: Domain) -> bool:
    """Tell whether the domain has one coordinate, which is continuous."""
    return domain.dim == 1 and not chart_of(domain).discrete[0]


def _grow_plan(
    domain: Domain,
    points: np.ndarray,
    lattices: tuple[Lattice, ...],
    indices: np.ndarray,
    budget: int,
) -> Plan:
    """Build a plan of `budget` points that starts with these, and fills the gaps between them.

    On a line each new point splits the widest gap. Otherwise they come from kernel herding until
    the plan has `max_even_points`, and after that at random from the lattices.
    """
    chart = chart_of(domain)
    new_count = budget - len(points)
    reference = chart.wrap(chart.to_reference(points))
    if _is_line(domain):
        turns = lattice_points.split_gaps(chart, reference, new_count)
        indices = np.append(indices, np.full(new_count, _OFF_LATTICE))
    else:
        if len(lattices) < 2:
            lattices = lattice_points.default_lattices(domain.dim)
            indices = np.full(len(points), _OFF_LATTICE)
        even_budget = min(budget, even_points.max_even_points(domain.dim))
        even_count = max(0, even_budget - len(points))
        even_turns, even_indices = even_points.choose_even_points(
            chart, lattices, reference, even_count
        )
        indices = np.append(indices, even_indices)
        lattices, random_indices = lattice_points.draw_unused_indices(
            lattices, indices, new_count - even_count
        )
        indices = np.append(indices, random_indices)
        turns = np.concatenate([even_turns, lattice_points.lattice_turns(lattices, random_indices)])
    points = np.concatenate([points, points_from_turns(chart, turns)])
    return assemble_plan(domain, points, lattices, indices)


def plan_from_lattices(
    domain: Domain,
    n: int,
    z: np.ndarray,
    eighths: np.ndarray,
    indices: np.ndarray,
    other_turns: np.ndarray,
) -> Plan:
    """Build a plan from points of lattices, followed by other points.

    Args:
        domain: The domain that the turns are mapped to.
        n: The size of each lattice.
        z: Their generating vectors, of shape (lattices, d).
        eighths: Their shifts in eighths of 1 / n, of the same shape.
        indices: The index i n + k stands for the turns (k z[i] + eighths[i] / 8) / n.
        other_turns: The turns of the other points, of shape (count, d).
    """
    lattices = lattice_points.make_lattices(n, z, eighths)
    turns = np.concatenate([lattice_points.lattice_turns(lattices, indices), other_turns])
    indices = np.append(indices, np.full(len(other_turns), _OFF_LATTICE))
    points = points_from_turns(planning_chart_of(domain), turns)
    return assemble_plan(domain, points, lattices, indices)


def checked_budget(budget: object, domain: Domain, name: str = "budget") -> int:
    """Return a number of points as an int, or raise if a plan on this domain cannot have it."""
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
    """Choose `budget` points for `fit` or `fit_surrogate`.

    Points crowd a little towards the ends of a range, which keeps polynomials of high degree
    stable, and spread wider than a distribution. They repeat only if discrete inputs have too few
    values in all.

    Args:
        domain: A `Torus`, a `Box` or `Inputs`.
        budget: The number of points, at least 8.
        key: Chooses among plans that are equally good.
        design: ``"random"`` is a random subsample of two large lattices, and a few uniform points.
            The same arguments give the same points in every release. ``"even"`` takes each of the
            first 1024 points from the lattices where the others leave the most room, which gives
            errors about a quarter smaller. Rounding may change that choice on another machine, so
            `save` an even plan that you will fit another day. Above 32 dimensions, only the first
            2^15 / d points are chosen in this way. The rest are random lattice points.

    Returns:
        A `Plan`.

    >>> jl.plan(jl.Box([0.0, 10.0], [1.0, 20.0]), 64).points().shape
    (64, 2)
    """
    domain = checked_domain(domain, "plan")
    budget = checked_budget(budget, domain)
    if not (isinstance(design, str) and design in ("random", "even")):
        raise ValueError(f"design must be 'random' or 'even', not {design!r}")
    random = np.random.default_rng(host_seed(key))
    if design == "random":
        return _draw_plan(domain, budget, _count_hypercube_points(budget), random)
    if _is_line(domain):
        return _draw_plan(domain, budget, 0, random)
    lattices = lattice_points.default_lattices(domain.dim, random)
    no_points = np.zeros((0, domain.dim))
    no_indices = np.zeros(0, np.int64)
    return _grow_plan(domain, no_points, lattices, no_indices, budget)


def _draw_plan(
    domain: Domain, budget: int, hypercube_count: int, random: np.random.Generator
) -> Plan:
    """Draw a random subsample of lattices, followed by so many points of a Latin hypercube."""
    lattice_count = budget - hypercube_count
    if domain.dim == 1:
        # A whole lattice is equally spaced, which no subsample can beat. Shifted by a quarter of a
        # step, it stays so on a range, where the turns t and -t are one point.
        n = lattice_count
        z = np.ones((1, 1), np.int64)
        eighths = np.full((1, 1), 2)
    else:
        n = _choose_lattice_size(lattice_count)
        z, eighths = lattice_points.draw_pair(random, n, domain.dim)
    indices = random.choice(len(z) * n, lattice_count, replace=False)
    hypercube = draw_latin_hypercube(random, hypercube_count, domain.dim)
    return plan_from_lattices(
        domain, n, z, eighths, indices, turns_from_fractions(chart_of(domain), hypercube)
    )


def _count_hypercube_points(budget: int) -> int:
    """Return how many points of a random plan come from a Latin hypercube."""
    least = min(budget // _SMALL_PLAN_DIVISOR, _LEAST_HYPERCUBE_POINTS)
    return min(max(budget // _HYPERCUBE_DIVISOR, least), _MOST_HYPERCUBE_POINTS)


def _choose_lattice_size(count: int) -> int:
    """Return the size n, a power of two, of the lattices from which `count` points are drawn."""
    cheap_size = min(_CHEAP_LATTICE_RATIO * count, _MOST_CHEAP_LATTICE_SIZE)
    size = max(cheap_size, _LEAST_LATTICE_RATIO * count, _LEAST_LATTICE_SIZE)
    size = min(size, _MOST_LATTICE_SIZE)
    return next_power_of_two(size)
