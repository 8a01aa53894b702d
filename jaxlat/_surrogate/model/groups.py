"""Reading a caller's groups of inputs, for their Sobol indices."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxlat._core.arguments.checks import as_count, require_type
from jaxlat._surrogate.domain.domains import Domain, input_labels

# For each group, whether each coordinate is in it. As tuples, it can be part of a cache's key.
Membership = tuple[tuple[bool, ...], ...]


def read_groups(groups: Any, domain: Domain) -> Membership:
    """Check a dict from each group's name to its inputs, which are names or numbers."""
    require_type(groups, Mapping, "groups", "a dict from each group's name to its inputs")
    as_count(len(groups), "the number of groups")
    membership = np.zeros((len(groups), domain.dim), bool)
    for row, (name, inputs) in zip(membership, groups.items(), strict=True):
        is_one = isinstance(inputs, str) or not isinstance(inputs, Iterable)
        for member in [inputs] if is_one else inputs:
            row[_find_input(member, domain, name)] = True
        if not row.any():
            raise ValueError(f"group {name!r} has no inputs")
    return tuple(map(tuple, membership.tolist()))


def _find_input(member: object, domain: Domain, group: object) -> int:
    labels = input_labels(domain)
    if not isinstance(member, str):
        return as_count(member, f"an input of group {group!r}", least=0, most=domain.dim - 1)
    if member not in labels:
        raise ValueError(f"group {group!r} has {member!r}, but the inputs are {list(labels)}")
    return labels.index(member)
