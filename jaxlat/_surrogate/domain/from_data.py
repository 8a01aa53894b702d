"""Guessing each input's marginal from a column of a table, for `Inputs.from_data`."""

import collections
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxlat._core.arguments.checks import warn
from jaxlat._surrogate.domain.cells import (
    Cells,
    are_dates,
    is_number,
    looks_like_fraction,
    read_cells,
    refuse_numbers_as_text,
)
from jaxlat._surrogate.domain.discrete import MAX_LABELS, Categories
from jaxlat._surrogate.domain.laws import MAX_POLYNOMIALS
from jaxlat._surrogate.domain.tables import list_columns

# A range reaches this fraction of its width beyond the data, or two mean spacings if that is more.
# Of m uniform rows, a new one then passes an end with a probability of about exp(-2) / m or less.
_MARGIN = 0.05
_MAX_MARGIN = 0.25
# Whole numbers that span more values than a law has polynomials are served better by a range.
_MAX_WHOLE_SPAN = MAX_POLYNOMIALS
# Numbers that differ by less than this fraction are one number, as 0.1 + 0.2 and 0.3 are.
_ROUNDING = 1e-14
# In fewer rows, a column may count up or never repeat by chance.
_LEAST_IDENTIFIER_ROWS = 8
# The name of an identifier ends in one of these words. pandas calls a saved index "Unnamed: 0".
_IDENTIFIER_NAME = re.compile(
    r"""
    ^Unnamed: | [a-z](ID|Id)\s*$
    | (?i: (^|[\W_]) (id|no|nr|index|(run|case|sample|trial|row) ([\W_]?(number|\#))?) \.?\s*$ )
    """,
    re.VERBOSE,
)
# A label that occurs once may be a slip of typing if the labels have so many rows on average.
_USUAL_LABEL_ROWS = 8


class _Unused(NamedTuple):
    """Why a column is no input, in words that follow "it"."""

    reason: str


def guess_marginals(table: Any, *, drops_counters: bool = True) -> dict[str, Any]:
    """Return the marginals of a table's columns, and warn of what is left out or doubtful.

    Only if it `drops_counters` may a column of whole numbers be taken for an identifier.
    """
    columns, has_names = list_columns(table)
    _refuse_misread_file(list(columns))
    drops_counters = drops_counters and has_names and len(columns) > 1
    marginals = {}
    notes = []
    if 2 * sum(map(looks_like_fraction, columns)) > len(columns):
        notes.append("the columns' names are numbers: if they are a row, pass header=None")
    for name, column in columns.items():
        cells = read_cells(column, name)
        marginal = _guess_marginal(name, cells, _is_categorical(column))
        if drops_counters and _counts_rows(name, cells):
            marginal = _Unused("numbers the rows, like an identifier")
        if not isinstance(marginal, _Unused):
            marginals[name] = marginal
            doubts = _describe_doubts(marginal, cells, len(column))
            notes += [f"column {name!r} {doubt}" for doubt in doubts]
        elif has_names:
            notes.append(f"column {name!r} is left out, as it {marginal.reason}")
        else:  # leaving it out would shift the others
            raise ValueError(f"column {name!r} is no input, as it {marginal.reason}: delete it")
    if not marginals:
        raise ValueError(
            f"the table has no inputs: {'; '.join(notes)}. If it is from a file, check the "
            "separator and the row of the header"
        )
    if notes:
        warn("; ".join(notes))
    return marginals


def _refuse_misread_file(names: list[str]) -> None:
    """Raise if the names show that a file's header was not split, or was not its first line."""
    if names[0].startswith("sep="):  # Excel's hint
        raise ValueError("the table's header is a line 'sep=...': read the file with skiprows=1")
    if len(names) == 1 and re.search(r'[;\t]|\s"', names[0]):
        raise ValueError(
            f"the table has one column, {names[0]!r}: give the file's reader its separator, as "
            'with sep=";", and decimal="," if it has decimal commas'
        )


def _is_categorical(column: Any) -> bool:
    """Tell whether the column has the categorical dtype of pandas or Polars, or Polars' enum."""
    return str(getattr(column, "dtype", "")).lower().startswith(("categor", "enum"))


def _guess_marginal(name: str, cells: Cells, is_categorical: bool) -> Any:
    """Return the marginal of a column with these cells, or an `_Unused`."""
    if are_dates(cells):
        return _Unused("holds dates or times, which count only if you convert them to numbers")
    for row, cell in cells.items():
        if not (isinstance(cell, str) or is_number(cell)):
            raise TypeError(
                f"column {name!r} has {cell!r} in row {row}: give real numbers, or labels as "
                "text, as with .astype(str)"
            )
    distinct = set(cells.values())
    if len(distinct) < 2:
        return _Unused(f"is always {distinct.pop()!r}" if distinct else "is empty")
    if is_categorical or all(isinstance(cell, bool) for cell in distinct):
        return _guess_categories(distinct)
    if all(map(is_number, distinct)):
        return _guess_range(name, cells)
    refuse_numbers_as_text(name, cells)
    if len(distinct) == len(cells) >= _LEAST_IDENTIFIER_ROWS:
        return _Unused("has other text in every row, like an identifier")
    return _guess_categories(distinct)


def _guess_categories(distinct: set[Any]) -> Categories | _Unused:
    if len(distinct) > MAX_LABELS:
        return _Unused(f"has {len(distinct)} labels, and Categories takes at most {MAX_LABELS}")
    # An empty cell turns a column of whole numbers into floats.
    labels = [int(c) if isinstance(c, float) and c.is_integer() else c for c in distinct]
    return Categories(sorted(labels, key=lambda label: (isinstance(label, str), label)))


def _guess_range(name: str, cells: Cells) -> Any:
    """Return a law on whole numbers, or a range with a margin that does not cross zero."""
    from scipy import stats

    values = np.array(list(cells.values()), np.float64)
    if np.isinf(values).any():
        row = list(cells)[int(np.argmax(np.isinf(values)))]
        raise ValueError(f"column {name!r} has {cells[row]} in row {row}: drop or correct that row")
    least = values.min()
    most = values.max()
    if most - least < _ROUNDING * abs(most):
        return _Unused(f"is always {most:g}, up to rounding")
    if (values == np.rint(values)).all() and most - least < _MAX_WHOLE_SPAN:
        return stats.randint(int(least), int(most) + 1)
    margin = np.clip(2 / len(values), _MARGIN, _MAX_MARGIN) * (most - least)
    lower = least - margin if least < 0 else max(least - margin, least / 2)
    upper = most + margin if most > 0 else min(most + margin, most / 2)
    return lower, upper


def _counts_rows(name: str, cells: Cells) -> bool:
    """Recognise whole numbers that count the rows, or that never repeat under a name like "id"."""
    values = list(cells.values())
    are_whole = all(isinstance(value, int | float) and value % 1 == 0 for value in values)
    if not (are_whole and len(set(values)) == len(values) >= _LEAST_IDENTIFIER_ROWS):
        return False
    return bool((np.diff(values) == 1).all() or _IDENTIFIER_NAME.search(name))


def _describe_doubts(marginal: Any, cells: Cells, row_count: int) -> Iterator[str]:
    """Describe empty cells and likely slips of typing, in words that follow the column's name."""
    empty = [row for row in range(row_count) if row not in cells]
    if empty:
        yield (
            f"is empty in {len(empty)} of {row_count} rows, first in row {empty[0]}, which you "
            "must drop or fill before a fit"
        )
    if not isinstance(marginal, Categories):
        return
    counts = collections.Counter(cells.values())
    are_common = len(cells) >= _USUAL_LABEL_ROWS * len(counts)
    by_folded_case: dict[str, object] = {}
    for label in marginal.labels:
        earlier = by_folded_case.setdefault(str(label).casefold(), label)
        if earlier is not label:
            yield f"has both {earlier!r} and {label!r}, which count as two labels"
        elif are_common and counts[label] == 1 and isinstance(label, str):
            yield f"has {label!r} in only one row, and it counts as much as any other label"
