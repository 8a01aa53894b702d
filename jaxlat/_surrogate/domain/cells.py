"""The cells of a table's column: which are empty, and which hold dates or numbers as text."""

import datetime
import numbers
import re
import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np

# The cells of a column that are not empty, by row.
Cells = dict[int, Any]

_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
# A number as a spreadsheet may show it.
_FORMATTED_NUMBER = re.compile(
    r"""
    ['(]? [-+\u2212]? [$€£¥]? \s* [-+\u2212]?    # signs, and a currency
    [.,]? \d [\d\s.,'\u2019]*                    # digits, with any separators
    ([eEdD] [-+]? \d+)?                          # an exponent, which Fortran writes with D
    (\s* [-%‰€$£°)] | \s+ [^\d\s] \S{0,7})?      # a last sign, or a unit after a space
    """,
    re.VERBOSE,
)
# A unit without a space, as in "2mm", may also be the end of a label, as in "316L".
_NUMBER_WITH_SUFFIX = re.compile(_FORMATTED_NUMBER.pattern + r"[^\d\s]{0,8}", re.VERBOSE)
# So many different numbers are no set of labels, whatever else the column holds.
_MANY_NUMBERS = 8

_DATE = re.compile(
    r"""
    ( \d{4} [-/.] \d\d? [-/.] \d\d?               # 2024-03-01
    | \d\d? [-/.] \d\d? [-/.] \d{2,4}             # 1.3.2024
    | \d{4} - \d\d                                # 2024-03
    | \d\d? [-\s] [a-z]{3,9} \.? [-\s] \d{2,4}    # 1 March 2024
    | [a-z]{3,9} \.? \s \d\d? ,? \s \d{4}         # March 1, 2024
    | \d\d? : \d\d (: \d\d)?                      # 14:30
    ) ([T\s] .*)?
    """,
    re.VERBOSE | re.IGNORECASE,
)
_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


def plain_cell(cell: Any) -> Any:
    """Return a cell as a Python object, and text in one form of Unicode, without outer spaces."""
    if getattr(cell, "shape", None) == () and np.asarray(cell).dtype.kind not in "mM":
        cell = np.asarray(cell).item()
    return unicodedata.normalize("NFC", cell.strip()) if isinstance(cell, str) else cell


def is_empty(cell: Any) -> bool:
    """Tell whether a plain cell is None, pandas' NA, NaN, NaT or text without a character."""
    if cell is None or type(cell).__name__ == "NAType":
        return True
    return cell == "" if isinstance(cell, str) else bool(cell != cell)


def is_number(cell: Any) -> bool:
    """Tell whether a plain cell is a real number, and not text that looks like one."""
    return isinstance(cell, numbers.Real | Decimal)


def read_cells(column: Any, name: str) -> Cells:
    """Return the plain cells of a column that are not empty."""
    array = np.asanyarray(column, dtype=object if isinstance(column, list | tuple) else None)
    if array.ndim != 1:
        raise ValueError(f"column {name!r} must have one axis, but has shape {array.shape}")
    cells = (None if cell is np.ma.masked else plain_cell(cell) for cell in array)
    return {row: cell for row, cell in enumerate(cells) if not is_empty(cell)}


def _matches(pattern: re.Pattern[str], cell: Any) -> bool:
    return isinstance(cell, str) and pattern.fullmatch(cell) is not None


def are_dates(cells: Cells) -> bool:
    """Tell whether any cell is a date or a time, or most are text that looks like one."""
    if any(
        isinstance(cell, _TIME_TYPES) or hasattr(cell, "to_timestamp") for cell in cells.values()
    ):
        return True
    return 2 * sum(_matches(_DATE, cell) for cell in cells.values()) > len(cells)


def looks_like_fraction(text: str) -> bool:
    """Tell whether the text is a plain number with a decimal point."""
    return "." in text and _matches(_PLAIN_NUMBER, text.strip())


def refuse_numbers_as_text(name: str, cells: Cells) -> None:
    """Raise if a column with text was meant to hold numbers, and name a cell that is in the way.

    That is so if most of its cells look like numbers, or most of many different ones do.
    """
    texts = {row: cell for row, cell in cells.items() if not is_number(cell)}
    words = [row for row, text in texts.items() if not _matches(_FORMATTED_NUMBER, text)]
    distinct = set(cells.values())
    number_count = sum(is_number(cell) or _matches(_NUMBER_WITH_SUFFIX, cell) for cell in distinct)
    has_many_numbers = number_count >= _MANY_NUMBERS and 2 * number_count > len(distinct)
    if 2 * len(words) >= len(cells) and not has_many_numbers:
        return

    formatted = [row for row, text in texts.items() if not _matches(_PLAIN_NUMBER, text)]
    row = (words or formatted or list(texts))[0]
    if words and len(words) < len(cells):
        remedy = "Correct that cell, or pass na_values=, header= or skiprows= to the file's reader"
    elif "," in texts[row]:
        remedy = 'Read the file with decimal="," or thousands=",", whichever the comma means'
    else:
        remedy = "Remove any spaces, signs and units, and convert it, as with pandas.to_numeric"
    raise ValueError(
        f"column {name!r} holds numbers as text, with {texts[row]!r} in row {row}. {remedy}. "
        'If they are labels, say so with .astype("category")'
    )
