"""Telling whether a stored domain is the one that a caller has made again.

Equality is too strict for that. Another machine or another SciPy gives a law other last digits, and
a file may hold it under another transform or rule.
"""

from typing import NamedTuple

import numpy as np

from jaxlat._surrogate.domain.domains import Box, Domain, input_labels, input_laws
from jaxlat._surrogate.domain.laws import SCORES, Law

# Quantiles are compared at nodes, since each transform interpolates them in its own way.
_COMPARED_NODES = np.searchsorted(SCORES, np.linspace(-4, 4, 17))
_CENTRAL_NODES = np.searchsorted(SCORES, [-1, 0, 1])
_LAW_TOLERANCE = 1e-7


class _Coordinate(NamedTuple):
    label: str
    periodic: bool
    lower: float
    upper: float
    law: Law | None


def describe_difference(stored: Domain, domain: Domain) -> str | None:
    """Say for a message how the stored domain differs, or return None if only by rounding."""
    if stored == domain:
        return None
    if stored.dim != domain.dim or isinstance(stored, Box) != isinstance(domain, Box):
        return f"domain, {stored!r}"
    pairs = zip(_list_coordinates(stored), _list_coordinates(domain), strict=True)
    for j, (one, other) in enumerate(pairs):
        if not _is_same_coordinate(one, other):
            return f"domain, {stored!r}, which differs in coordinate {j}"
    return None


def _list_coordinates(domain: Domain) -> list[_Coordinate]:
    labels = input_labels(domain)
    laws = input_laws(domain)
    return list(map(_Coordinate, labels, domain.periodic, domain.lower, domain.upper, laws))


def _is_same_coordinate(one: _Coordinate, other: _Coordinate) -> bool:
    """Tell whether two coordinates have the same name, and the same range or law."""
    if one.label != other.label or one.periodic != other.periodic:
        return False
    if one.law is not None and other.law is not None:
        return _is_same_law(one.law, other.law)
    both_uniform = one.law is None and other.law is None
    return both_uniform and one.lower == other.lower and one.upper == other.upper


def _is_same_law(one: Law, other: Law) -> bool:
    """Tell whether the quantiles x(z) and y(z) of two laws agree up to rounding.

    At each of the compared normal scores z, this requires

        |x(z) - y(z)| <= _LAW_TOLERANCE * (|x(z) - x(0)| + x(1) - x(-1)).

    Discrete laws must have the same values and labels, and the same masses up to rounding.
    """
    if (one.values is None) != (other.values is None):
        return False
    if one.values is not None and other.values is not None:
        if one.labels != other.labels or not np.array_equal(one.values, other.values):
            return False
        return np.allclose(one.rule.masses, other.rule.masses, rtol=_LAW_TOLERANCE, atol=0)
    x = one.from_reference(one.nodes[_COMPARED_NODES])
    y = other.from_reference(other.nodes[_COMPARED_NODES])
    below, median, above = one.from_reference(one.nodes[_CENTRAL_NODES])
    scale = np.abs(x - median) + above - below
    return bool((np.abs(x - y) <= _LAW_TOLERANCE * scale).all())
