"""Reading a caller's groups of inputs, for their Sobol indices."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxlat._core.arguments.checks import as_count, require_type
from jaxlat._core.arguments.hints import Count

# Each group's name, and its inputs by name or by number.
Groups = Mapping[str, str | Count | Iterable[str | Count]]
# For each group, whether each coordinate is in it. As tuples, it can be part of a cache's key.
Membership = tuple[tuple[bool, ...], ...]


def read_groups(groups: Any, labels: Sequence[str]) -> Membership:
    """Check a caller's groups of the inputs that have these labels."""
    require_type(groups, Mapping, "groups", "a dict from each group's name to its inputs")
    as_count(len(groups), "the number of groups")
    membership = np.zeros((len(groups), len(labels)), bool)
    for row, (name, inputs) in zip(membership, groups.items(), strict=True):
        is_one = isinstance(inputs, str) or not np.iterable(inputs)
        for member in [inputs] if is_one else inputs:
            row[_find_input(member, labels, name)] = True
        if not row.any():
            raise ValueError(f"group {name!r} has no inputs")
    return tuple(map(tuple, membership.tolist()))


def _find_input(member: object, labels: Sequence[str], group: object) -> int:
    if not isinstance(member, str):
        return as_count(member, f"an input of group {group!r}", least=0, most=len(labels) - 1)
    if member not in labels:
        raise ValueError(f"group {group!r} has {member!r}, but the inputs are {list(labels)}")
    return labels.index(member)
