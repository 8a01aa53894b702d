"""Guessing each input's marginal from a column of a table, for `Inputs.from_data`."""

import datetime
import numbers
import re
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from jaxlat._core.arguments.checks import fetch_arrays, warn
from jaxlat._surrogate.domain.discrete import MAX_LABELS, Categories, plain_cell
from jaxlat._surrogate.domain.laws import MAX_DEGREE
from jaxlat._surrogate.domain.tables import find_table

# A range reaches this fraction of its width beyond the data, or two mean spacings if that is more.
_MARGIN = 0.05
_MAX_MARGIN = 0.25
# Whole numbers that span more values than a law has polynomials are served better by a range.
_MAX_WHOLE_SPAN = MAX_DEGREE
# In fewer rows, a column may count up or never repeat by chance.
_LEAST_IDENTIFIER_ROWS = 8
_IDENTIFIER_NAME = re.compile(r"^unnamed: |(^|[\W_])(id|no|nr|index)\.?\s*$", re.IGNORECASE)
# A number with any separators, and perhaps a sign of currency, a percent sign or a unit.
_NUMBER = re.compile(
    r"""['(]?[-+\u2212]?[$€£¥]?\s*[-+\u2212]?[.,]?\d[\d\s.,'\u2019]*([eE][-+]?\d+)?
    (\s*[-%‰€$£°)]|\s+[^\d\s]\S{0,7})?""",
    re.VERBOSE,
)
_DATE = re.compile(
    r"""(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d{4}-\d\d
    |\d\d?[-\s][a-z]{3,9}\.?[-\s]\d{2,4}|[a-z]{3,9}\.?\s\d\d?,?\s\d{4}|\d\d?:\d\d(:\d\d)?)
    ([T\s].*)?""",
    re.VERBOSE | re.IGNORECASE,
)
_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


class Unused(NamedTuple):
    """Why a column is no input, in words that follow "it"."""

    reason: str


def list_columns(table: Any) -> tuple[dict[str, Any], bool]:
    """Return a table's columns by name, and whether the names are its own and not x0, x1, ..."""
    found = find_table(table)
    if found is not None and found.is_array and np.ndim(table) == 1:
        found = None  # the index of a series names rows
    if found is not None and any(isinstance(name, str) for name in found.names):
        for name in found.names:
            if not isinstance(name, str) or found.names.count(name) > 1:
                raise ValueError(f"columns need distinct strings as names: rename {name!r}")
        return {name: found.source[name] for name in found.names}, True
    table = fetch_arrays(table)
    array = np.asarray(table, dtype=object if isinstance(table, list | tuple) else None)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(
            f"table must be a data frame or an array (m, d), but has shape {array.shape}"
        )
    return {f"x{j}": column for j, column in enumerate(array.reshape(len(array), -1).T)}, False


def guess_marginals(table: Any, finds_counters: bool = True) -> dict[str, Any]:
    """Return the marginals of a table's columns, and warn of what is left out.

    Only if it `finds_counters` may a column of whole numbers be taken for an identifier.
    """
    columns, has_names = list_columns(table)
    if "sep=" in columns or "sep=;" in columns:  # Excel's hint, which pandas takes for the header
        raise ValueError("the table's header is a line 'sep=...': read the file with skiprows=1")
    marginals = {}
    notes = []
    for name, column in columns.items():
        cells = read_cells(column, name)
        marginal = guess_marginal(name, column, cells)
        if finds_counters and has_names and len(columns) > 1 and not isinstance(marginal, Unused):
            marginal = _as_identifier(name, cells) or marginal
        if isinstance(marginal, Unused):
            if not has_names:  # leaving it out would shift the others
                raise ValueError(f"column {name!r} is no input, as it {marginal.reason}: delete it")
            notes.append(f"column {name!r} is left out, as it {marginal.reason}")
            continue
        marginals[name] = marginal
        empty = [row for row in range(len(column)) if row not in cells]
        if empty:
            notes.append(
                f"column {name!r} is empty in {len(empty)} rows, first row {empty[0]}, which you "
                "must drop or fill before a fit"
            )
        notes += _describe_doubts(name, marginal)
    if not marginals:
        raise ValueError(
            f"the table has no inputs: {'; '.join(notes)}. If it is from a file, check the "
            "separator and the row of the header"
        )
    if notes:
        warn("; ".join(notes))
    return marginals


def read_cells(column: Any, name: str) -> dict[int, Any]:
    """Return the cells of a column that are not empty, by row."""
    array = np.asanyarray(column, dtype=object if isinstance(column, list | tuple) else None)
    if array.ndim != 1:
        raise ValueError(f"column {name!r} must have one axis, but has shape {array.shape}")
    cells = (None if cell is np.ma.masked else plain_cell(cell) for cell in array)
    return {row: cell for row, cell in enumerate(cells) if not _is_empty(cell)}


def _is_empty(cell: Any) -> bool:
    if cell is None or type(cell).__name__ == "NAType":
        return True
    return cell == "" if isinstance(cell, str) else bool(cell != cell)


def guess_marginal(name: str, column: Any, cells: dict[int, Any]) -> Any:
    """Return the marginal of a column with these cells, or an `Unused`."""
    distinct = set(cells.values())
    if len(distinct) < 2:
        return Unused(f"is always {distinct.pop()!r}" if distinct else "is empty")
    if any(isinstance(cell, _TIME_TYPES) for cell in distinct) or _are_mostly(_DATE, cells):
        return Unused("holds dates or times, which count only if you convert them to numbers")
    if str(getattr(column, "dtype", "")).lower().startswith(("categor", "enum")):
        return _as_categories(distinct)
    if all(isinstance(cell, bool) for cell in distinct):
        return Categories([False, True])
    if all(isinstance(cell, numbers.Real | Decimal) for cell in distinct):
        return _as_numbers(name, cells)
    _refuse_numbers_as_text(name, cells)
    if len(distinct) == len(cells) >= _LEAST_IDENTIFIER_ROWS:
        return Unused("has other text in every row, like an identifier")
    return _as_categories(distinct)


def _are_mostly(pattern: re.Pattern[str], cells: dict[int, Any]) -> bool:
    matches = sum(isinstance(c, str) and bool(pattern.fullmatch(c)) for c in cells.values())
    return 2 * matches > len(cells)


def _as_categories(distinct: set[Any]) -> Categories | Unused:
    if len(distinct) > MAX_LABELS:
        return Unused(f"has {len(distinct)} labels, and Categories takes at most {MAX_LABELS}")
    # An empty cell turns a column of whole numbers into floats.
    labels = [int(c) if isinstance(c, float) and c.is_integer() else c for c in distinct]
    return Categories(sorted(labels, key=lambda label: (isinstance(label, str), label)))


def _as_numbers(name: str, cells: dict[int, Any]) -> Any:
    """Return a law on whole numbers, or a range with a margin that does not cross zero."""
    from scipy import stats

    values = np.array(list(cells.values()), np.float64)
    if np.isinf(values).any():
        row = list(cells)[int(np.argmax(np.isinf(values)))]
        raise ValueError(f"column {name!r} has {cells[row]} in row {row}: drop or correct that row")
    least = values.min()
    most = values.max()
    if (values == np.rint(values)).all() and most - least < _MAX_WHOLE_SPAN:
        return stats.randint(int(least), int(most) + 1)
    margin = np.clip(2 / len(values), _MARGIN, _MAX_MARGIN) * (most - least)
    lower = least - margin if least < 0 else max(least - margin, least / 2)
    upper = most + margin if most > 0 else min(most + margin, most / 2)
    return lower, upper


def _as_identifier(name: str, cells: dict[int, Any]) -> Unused | None:
    """Recognise whole numbers that count the rows, or that never repeat under a name like "id"."""
    are_whole = all(isinstance(cell, int | float) and cell % 1 == 0 for cell in cells.values())
    if not are_whole or not len(set(cells.values())) == len(cells) >= _LEAST_IDENTIFIER_ROWS:
        return None
    if (np.diff(list(cells.values())) == 1).all() or _IDENTIFIER_NAME.search(name):
        return Unused("numbers the rows, like an identifier")
    return None


def _refuse_numbers_as_text(name: str, cells: dict[int, Any]) -> None:
    """Raise if most cells are numbers or look like them, and name one that is in the way."""
    texts = {row: cell for row, cell in cells.items() if isinstance(cell, str)}
    for row, cell in cells.items():
        if not isinstance(cell, str | numbers.Real | Decimal):
            raise TypeError(
                f"column {name!r} has {cell!r} in row {row}: give a real number or text"
            )
    words = [row for row, text in texts.items() if not _NUMBER.fullmatch(text)]
    if 2 * len(words) >= len(cells):
        return
    unusual = [row for row, text in texts.items() if not re.fullmatch(r"[-+\d.eE]+", text)]
    row = (words or unusual or list(texts))[0]
    if words:
        remedy = "Correct that cell, or pass na_values=, header= or skiprows= to the file's reader"
    elif "," in texts[row]:
        remedy = 'Read the file with decimal="," or thousands=",", whichever the comma means'
    else:
        remedy = "Remove any spaces, signs and units, and convert it, as with pandas.to_numeric"
    raise ValueError(
        f"column {name!r} holds numbers as text, with {texts[row]!r} in row {row}. {remedy}. "
        'If they are labels, say so with .astype("category")'
    )


def _describe_doubts(name: str, marginal: Any) -> list[str]:
    """Describe labels that differ only in case, which may be slips of typing."""
    if not isinstance(marginal, Categories):
        return []
    seen: dict[str, object] = {}
    for label in marginal.labels:
        earlier = seen.setdefault(str(label).casefold(), label)
        if earlier is not label:
            return [
                f"column {name!r} has both {earlier!r} and {label!r}, which count as two labels"
            ]
    return []
