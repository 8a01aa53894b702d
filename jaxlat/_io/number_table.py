"""A text file as numbered rows of integers, and the prose around them.

The file may come from a program, a spreadsheet or a web page. What can only be decoration is
skipped: titles, comments, quotes, brackets and notes after the numbers. Whatever may be a damaged
number gets an error that names its line.
"""

import codecs
import csv
import re
from decimal import Decimal
from typing import NamedTuple

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_ENCODING_BY_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A file says what it holds near its start, so only so many lines are searched for prose.
_PROSE_LINES = 1000
_SHOWN_CHARACTERS = 40  # of a bad token, in a message

# A decimal number. The lengths are bounded, so that converting one is always quick.
_NUMBER = re.compile(r"[+-]?[0-9]{1,40}(\.[0-9]{0,40})?([eE][+-]?[0-9]{1,2})?")
# What a title or a header row may start with. A damaged number, such as "l82667", does not pass.
_WORD = re.compile(r"(?!(nan|inf|null|na|n/a)$)\W*([^\W\d]{2}|[djknz](1?$|\W))", re.IGNORECASE)
# What a note after the numbers may start with: two letters, which do not mark a missing value.
_NOTE = re.compile(r"(?!(nan|inf|null|na|n/a)$)\W*[^\W\d]{2}", re.IGNORECASE)
# What follows the "#" in a spreadsheet's error value, such as #N/A, which looks like a comment.
_ERROR_VALUE = re.compile(r"N/A(\W*$|\W*[\t,;]|\s+[0-9])|(VALUE|REF|DIV/0|NUM|NULL)!|NAME\?")
# The names that a header may give to the columns of z_j and of j.
_COMPONENT = re.compile(r"z[_ ]?([ij]|[\[({][ij][\])}])?|(generating[ _])?vector", re.IGNORECASE)
_INDEX = re.compile(r"[ijds]|index|dim(ension)?|coordinate", re.IGNORECASE)
# Byte-order marks left by joining files, the end-of-file mark of DOS, and Markdown's fences.
_DEBRIS = re.compile("[\ufeff\x1a]|^```.*")
# Two delimiters in a row, between numbers.
_EMPTY_FIELD = re.compile(r"[0-9]\s*[,;]\s*[,;][\s,;]*[0-9]")


class Line(NamedTuple):
    """One line of the file."""

    number: int  # from 1, as an editor shows it
    text: str


class Row(NamedTuple):
    """The integers on one line, and the comment that follows them."""

    line: int
    numbers: list[int]
    comment: str


class _Columns(NamedTuple):
    """The columns that a header names: that of j, if there is one, and then that of z_j."""

    delimiter: str
    indices: list[int]

    def select(self, data: str) -> list[str]:
        """Return a row's fields in these columns, with "" for any that it lacks."""
        fields = _split_fields(data, self.delimiter)
        return [fields[index] if index < len(fields) else "" for index in self.indices]


def decode_text(content: bytes) -> str:
    """Decode a file as UTF-16 or UTF-32 if its first bytes say so, and otherwise as UTF-8."""
    encoding = _detect_wide_encoding(content)
    if encoding is None:
        text = content.decode("utf-8-sig", "replace")  # a comment may be in any other encoding
    else:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            raise ValueError(f"it is truncated or damaged, as it is not valid {encoding}") from None
    if "\0" in text:
        raise ValueError("it is neither text nor a .npy array. If it is compressed, unpack it")
    return text


def find_prose(text: str) -> list[Line]:
    """Find the lines that have a word, among the first _PROSE_LINES."""
    lines = _split_lines(text)[:_PROSE_LINES]
    return [line for line in lines if re.search("[A-Za-z]{3}", line.text)]


def parse_rows(text: str) -> list[Row]:
    """Parse the lines that hold numbers, or raise an error that names a damaged one.

    Under a header that names a column z, each row is z_j, after j if that is named too. Otherwise
    a row is all the numbers on its line.
    """
    rows: list[Row] = []
    header = ""  # the latest line with words or numbers that was no row
    columns = None
    for line in _split_lines(text):
        content = _DEBRIS.sub("", line.text)
        raw, _, comment = content.partition("#")
        if not rows:
            columns = _find_named_columns(header, raw)
        if _ERROR_VALUE.match(comment):
            in_another_column = columns is not None and all(columns.select(raw))
            if not in_another_column:
                raise ValueError(
                    f"line {line.number} has a spreadsheet's error value in place of a number"
                )

        data = re.sub("[\"']", "", raw).strip()
        tokens = [token for token in re.split(r"[\s,;]+", data.strip("[]()")) if token]
        if columns is not None and tokens:
            tokens = columns.select(raw)
        elif not tokens or (not rows and _is_heading(tokens[0], data)):
            if re.search(r"\w", content):
                header = content
            continue
        elif _EMPTY_FIELD.search(data):
            raise ValueError(f"line {line.number} has an empty field")
        else:
            tokens = _drop_note(tokens)
        numbers = [_parse_integer(token, line.number) for token in tokens]
        rows.append(Row(line.number, numbers, comment))
    return rows


def _detect_wide_encoding(content: bytes) -> str | None:
    """Name the encoding that a byte-order mark shows, or a zero byte in the first character."""
    for mark, encoding in _ENCODING_BY_MARK.items():
        if content.startswith(mark):
            return encoding
    if b"\0" not in content[:2]:
        return None
    return "utf-16-be" if content.startswith(b"\0") else "utf-16-le"


def _split_lines(text: str) -> list[Line]:
    """Split at any system's line ending, even one that has been converted twice."""
    texts = re.split(r"\r\r\n|\r\n|\r|\n", text)
    return [Line(number, content) for number, content in enumerate(texts, start=1)]


def _is_heading(first_token: str, data: str) -> bool:
    """Tell whether a line is a title, a header row or a rule such as "-----"."""
    return bool(_WORD.match(first_token)) or not re.search(r"\w", data)


def _split_fields(data: str, delimiter: str) -> list[str]:
    """Split a line as CSV. The delimiter " " stands for any run of white space."""
    if delimiter == " ":
        data = " ".join(data.split())
    try:
        fields = next(csv.reader([data], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # a field of enormous length
        return []
    return [field.strip().strip("'") for field in fields]


def _find_named_columns(header: str, first_row: str) -> _Columns | None:
    """Find the columns of j and z, if `header` names the row's fields and is no mere title."""
    delimiter = next((mark for mark in "\t;," if mark in header), " ")
    names = _split_fields(header.lstrip("# "), delimiter)
    j_columns = [index for index, name in enumerate(names) if _INDEX.fullmatch(name)]
    z_columns = [index for index, name in enumerate(names) if _COMPONENT.fullmatch(name)]
    if len(names) < 2 or len(z_columns) != 1:
        return None
    if delimiter == " " and not j_columns:  # any sentence may have the word "vector"
        return None

    fields = _split_fields(first_row, delimiter)
    if len(fields) > len(names) and all(map(_is_number, fields[: len(names) + 1])):
        return None  # more numbers than names
    columns = _Columns(delimiter, j_columns[:1] + z_columns)
    numeric = [_is_number(field) for field in columns.select(first_row)]
    # A first row with one bad cell is still a row, and gets the error that names that cell.
    if all(numeric) or (any(numeric) and len(fields) == len(names)):
        return columns
    return None


def _drop_note(tokens: list[str]) -> list[str]:
    """Drop the words after the numbers, unless they may stand between j and z."""
    first_word = next((i for i, token in enumerate(tokens) if not _is_number(token)), None)
    if first_word is None or first_word == 0 or not _NOTE.match(tokens[first_word]):
        return tokens
    if first_word == 1 and any(map(_is_number, tokens[1:])):
        return tokens
    return tokens[:first_word]


def _is_number(token: str) -> bool:
    return _NUMBER.fullmatch(token) is not None


def _parse_integer(token: str, line: int) -> int:
    """Convert a token that states every digit of an integer, or raise."""
    if _is_number(token):
        number = Decimal(token)
        has_every_digit = int(number.as_tuple().exponent) <= 0  # 1.04858e+06 has lost its last
        if has_every_digit and number == int(number):
            return int(number)
    if not token:
        raise ValueError(f"line {line} has an empty field: j or z is missing")
    shown = token[:_SHOWN_CHARACTERS]
    raise ValueError(f"line {line} has {shown!r} where an exact integer should be")
