"""A text file as numbered rows of integers, and the prose around them."""

import codecs
import re
from decimal import Decimal
from typing import NamedTuple

_ENCODINGS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NUMBER = re.compile(r"[+-]?[0-9]{1,40}(\.[0-9]{0,40})?([eE][+-]?[0-9]{1,2})?")
# What a title or a header row may start with. A damaged number, such as "l82667", does not pass.
_WORD = re.compile(r"(?!(nan|inf|null|na|n/a)$)\W*([^\W\d]{2}|[djknz](1?$|\W))", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    numbers: list[int]
    comment: str


def decoded(content: bytes) -> str:
    encoding = next((name for mark, name in _ENCODINGS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8-sig", "strict" if encoding else "replace")
    except UnicodeDecodeError:
        raise ValueError(f"it is truncated or damaged, as it is not valid {encoding}") from None
    if "\0" in text:
        raise ValueError("it is neither text nor a .npy array. If it is compressed, unpack it")
    return text


def _lines(text: str) -> list[str]:
    return re.split(r"\r\r\n|\r\n|\r|\n", text)


def prose_of(text: str) -> list[tuple[int, str]]:
    """The lines with letters, up to the thousandth."""
    numbered = enumerate(_lines(text)[:1000], start=1)
    return [(line, content) for line, content in numbered if re.search("[A-Za-z]{3}", content)]


def rows_of(text: str) -> list[Row]:
    rows: list[Row] = []
    for line, content in enumerate(_lines(text), start=1):
        data, _, comment = content.partition("#")
        if re.match(r"N/A\W*$|(VALUE|REF|DIV/0|NUM|NULL)!|NAME\?", comment):
            raise ValueError(f"line {line} has a spreadsheet's error value in place of a number")
        data = re.sub("[\"'\ufeff\x1a]", "", data).strip()
        tokens = [token for token in re.split(r"[\s,;]+", data.strip("[]()")) if token]
        if not tokens or (not rows and (_WORD.match(tokens[0]) or not re.search(r"\w", data))):
            continue
        if re.search(r"[0-9]\s*[,;]\s*[,;][\s,;]*[0-9]", data):
            raise ValueError(f"line {line} has an empty field")
        rows.append(Row(line, [_integer(token, line) for token in tokens], comment))
    return rows


def _integer(token: str, line: int) -> int:
    if _NUMBER.fullmatch(token):
        number = Decimal(token)
        # 1.04858e+06 has lost its last digit.
        if number == int(number) and int(number.as_tuple().exponent) <= 0:
            return int(number)
    raise ValueError(f"line {line} has {token[:40]!r} where an exact integer should be")
