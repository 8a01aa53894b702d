"""Discrete inputs: SciPy's discrete laws, which are ordered, and `Categories`, which are not.

Either becomes a `Law` whose own rule has a node for each value, so expectations are exact sums.
"""

import collections
import warnings
from collections.abc import Iterable, Set
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Real

from jaxlat._core.arguments.checks import as_host_array
from jaxlat._core.arguments.hints import Convertible
from jaxlat._core.tracing.pytree import Pytree, static
from jaxlat._surrogate.domain.cells import plain_cell
from jaxlat._surrogate.domain.laws import (
    LINEAR,
    MAX_POLYNOMIALS,
    SCORES,
    Label,
    Law,
    Rule,
    with_own_rule,
)
from jaxlat._surrogate.domain.scipy_laws import (
    describe_law,
    no_variance_error,
    quantile_functions,
    require_one_law,
)

MAX_LABELS = MAX_POLYNOMIALS
_MAX_VALUES = 2**17
# The search for the values of a law ends where they have less mass than this.
_NEGLIGIBLE_MASS = 1e-15
# Probabilities must add up to 1 within this.
_TOTAL_TOLERANCE = 1e-6


class Categories(Pytree):
    """An input of `Inputs` that takes one of a few labels, which have no order.

    In a named column, or in a row with text, it is given by its label, and an unknown label is an
    error. In an array of numbers, such as the one that f gets, it is the label's index. Under
    tracing, an index goes to the nearest label. A surrogate's derivative by it is zero.

    The order of the labels does not change what `fit` predicts, except by a small part of its error
    if it warps the values. `error_estimate` uses random probes, and may move by a few percent. The
    sparse learner would depend on the order of three or more labels, so it then runs only with a
    `prior` or with over 128 inputs.

    Args:
        labels: From 2 to 64 distinct strings, numbers or booleans. Spaces around a string are
            ignored.
        probabilities: A positive one for each label, adding up to 1. The default is equal ones.

    >>> jl.Inputs({"metal": jl.Categories(["steel", "brass"]), "length": (1, 2)})
    Inputs(metal=Categories(['steel', 'brass']), length=(1, 2))
    """

    labels: tuple[Label, ...] = static()
    probabilities: tuple[float, ...] = static()

    def __init__(
        self,
        labels: Iterable[object],
        *,
        probabilities: Real[ArrayLike, " _labels"] | Convertible | None = None,
    ) -> None:
        self.labels = _checked_labels(labels)
        self.probabilities = _checked_probabilities(probabilities, len(self.labels))

    def __repr__(self) -> str:
        if len(set(self.probabilities)) == 1:
            return f"Categories({list(self.labels)})"
        probabilities = ", ".join(f"{probability:g}" for probability in self.probabilities)
        return f"Categories({list(self.labels)}, probabilities=[{probabilities}])"


def _checked_labels(given: Iterable[object]) -> tuple[Label, ...]:
    if isinstance(given, str | bytes | Set) or not np.iterable(given):
        raise TypeError(f"labels must be a list, whose order gives their indices, not {given!r}")
    labels = tuple(map(plain_cell, given))
    for label in labels:
        if not (isinstance(label, str) or (isinstance(label, int | float) and np.isfinite(label))):
            raise TypeError(f"a label must be text, a finite number or a boolean, not {label!r}")
    if not 2 <= len(labels) <= MAX_LABELS:
        raise ValueError(f"there must be from 2 to {MAX_LABELS} labels, not {len(labels)}")
    [(commonest, count)] = collections.Counter(labels).most_common(1)
    if count > 1:
        raise ValueError(f"labels must be distinct, but {commonest!r} is there {count} times")
    return labels


def _checked_probabilities(given: object, count: int) -> tuple[float, ...]:
    if given is None:
        return (1 / count,) * count
    array = as_host_array(given, "probabilities").astype(np.float64)
    is_distribution = (array > 0).all() and abs(array.sum() - 1) < _TOTAL_TOLERANCE
    if array.shape != (count,) or not is_distribution:
        raise ValueError(
            f"probabilities must be {count} positive numbers that add up to 1, not {array.tolist()}"
        )
    return tuple((array / array.sum()).tolist())


def read_categories(categories: Categories) -> Law:
    """Return the law of a label's index."""
    count = len(categories.labels)
    indices = np.arange(count, dtype=np.float64)
    law = _law_on(repr(categories), indices, np.array(categories.probabilities), 0.0, count - 1.0)
    # Its factors are contrasts, so the recurrence only says how many there are.
    return law._replace(centres=np.zeros(count), couplings=np.ones(count), labels=categories.labels)


def is_discrete_law(marginal: object) -> bool:
    """Tell whether a distribution of either of SciPy's interfaces is discrete."""
    family = getattr(marginal, "dist", marginal)
    class_names = " ".join(base.__name__ for base in type(family).__mro__)
    return "discrete" in class_names.lower()


def read_discrete_law(marginal: Any, name: str) -> Law:
    """Tabulate a discrete SciPy distribution, or raise an error that calls it `name`."""
    from scipy.special import ndtr

    require_one_law(marginal, name)
    description = describe_law(marginal, digits=15)  # all those of whole numbers
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        lower, upper = map(float, marginal.support())
        if not lower <= upper:
            raise ValueError(f"{name} has invalid parameters: {description} is no distribution")
        variance = marginal.var() if hasattr(marginal, "var") else marginal.variance()
        if np.isinf(upper - lower) and not np.isfinite(variance):
            raise no_variance_error(name, description)
        values, masses = _list_values(marginal, lower, upper, name)

    tail = ndtr(SCORES[0])  # as much as a continuous law leaves out
    is_kept = (masses > 0) & (np.cumsum(masses) > tail) & (np.cumsum(masses[::-1])[::-1] > tail)
    if is_kept.sum() < 2:
        raise ValueError(f"{name} takes only one value under {description}: leave it out as fixed")
    masses = masses[is_kept] / masses[is_kept].sum()
    return _law_on(description, values[is_kept], masses, lower, upper)


def _list_values(
    marginal: Any, lower: float, upper: float, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return rising values that hold all but a negligible part of the mass, and their masses."""
    family = getattr(marginal, "dist", marginal)
    if hasattr(family, "xk"):  # a table of values, which a frozen law may have shifted
        return family.xk + (lower - family.xk[0]), np.asarray(family.pk, np.float64)

    # SciPy's own search for a far quantile can exhaust the memory, so a window grows instead.
    lower_quantile, _ = quantile_functions(marginal)
    median = float(lower_quantile(0.5))
    reach = MAX_POLYNOMIALS
    while True:
        values = median + np.arange(-min(reach, median - lower), min(reach, upper - median) + 1)
        if len(values) > _MAX_VALUES + 1:
            raise ValueError(
                f"{name} spreads over more than {_MAX_VALUES:,} values: truncate it, or give it a "
                "range or a continuous law, and round in f"
            )
        masses = np.asarray(marginal.pmf(values), np.float64)
        is_closed = (values[[0, -1]] == [lower, upper]) | (masses[[0, -1]] < _NEGLIGIBLE_MASS)
        if is_closed.all() and abs(masses.sum() - 1) < _TOTAL_TOLERANCE:
            return values, masses
        if reach > _MAX_VALUES:
            raise ValueError(f"{name} has probabilities that add up to {masses.sum():g}, not 1")
        reach *= 2


def _law_on(
    description: str, values: np.ndarray, masses: np.ndarray, lower: float, upper: float
) -> Law:
    """Build the law that gives these rising values these masses."""
    from scipy.special import ndtr

    origin = float(values[np.searchsorted(np.cumsum(masses), 0.5)])
    mean = float(masses @ (values - origin))
    deviation = float(np.sqrt(masses @ (values - origin - mean) ** 2))
    u = (values - origin - mean) / deviation
    nodes = u[np.searchsorted(np.cumsum(masses)[:-1], ndtr(SCORES))]
    nodes[[0, -1]] = u[[0, -1]]  # the chart clamps to these
    law = Law(
        description=description,
        lower=lower,
        upper=upper,
        transform=LINEAR,
        origin=origin,
        width=1.0,
        gain=1 / deviation,
        offset=-mean / deviation,
        nodes=nodes,
        centres=np.zeros(0),
        couplings=np.zeros(0),
        values=values,
    )
    return with_own_rule(law, Rule(u, masses))
