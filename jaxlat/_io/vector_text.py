"""Finding a generating vector z in a text file, and refusing files that only look like one.

| Layout | Rows | Told by |
|---|---|---|
| With a header | d, n, and then one z_j each | a declaration, or else `_starts_with_d_and_n` |
| Bare | one z_j each | having no such header |
| One line | all of z | having a single row |
| Two columns | j and z_j, in either order | j counting up from 0 or 1 |

A file is *declared* by a line ``# lattice``, as in LDData. It is *titled* if its first prose only
starts so. LDData allows that too, but it may as well be the title of a bare vector.
"""

import enum
import re
from typing import NamedTuple

from jaxlat._io.number_table import Line, Row, find_prose, parse_rows

_TITLE = re.compile(r"\W*#\s*lattice", re.IGNORECASE)
_DECLARATION = re.compile(r'\W*#\s*lattice[\s,;"]*')
_LATNET_BUILDER_TITLE = "Parameters for a lattice rule"
# A comment that calls the number beside it the dimension.
_DIMENSION_COMMENT = re.compile(r"\bdim|\b[ds] *(=|$)", re.IGNORECASE)
_HEADER_ROWS = 2  # d and n
# So many rows that count up are taken for j. Fewer may well be components of z.
_COUNTING_ROWS = 3


class Vector(NamedTuple):
    """A generating vector, and the number of points if the file states it."""

    z: list[int]
    n: int | None


class _Evidence(enum.IntEnum):
    """Words that point to another kind of file, from the strongest to the weakest."""

    LABEL = enum.auto()  # what its format or its generator calls it; outweighed by a declaration
    DESCRIPTION = enum.auto()  # outweighed also by a d and an n that fit the numbers
    MENTION = enum.auto()  # outweighed also by a title, or by a vector that starts with 1


_OTHER_KINDS = {
    "a polynomial lattice": {
        _Evidence.LABEL: r"^\W*plattice\b|(-c|--construction) polynomial",
        _Evidence.DESCRIPTION: r"\bplattice\b|polynomial[ -]lattice",
    },
    "a digital net": {
        _Evidence.LABEL: r"^\W*(dnet\b|sobol(jk)?\W*$)|-t net\b",
        _Evidence.DESCRIPTION: r"generating matri|direction number",
        _Evidence.MENTION: r"\bdnet\b|digital (net|seq)|\bsobol(jk)?\b",
    },
    "a randomisation": {
        _Evidence.LABEL: r"^\W*(shiftmod1|dshift|nuscramble|lmscramble)\b",
    },
}


def parse_vector(text: str, n: int | None) -> Vector:
    """Find the vector in a text, or raise a ValueError whose message calls the file "it".

    `n` is the number of points that the caller or the file's name expects, if either does.
    """
    prose = find_prose(text)
    titled = bool(prose and _TITLE.match(prose[0].text))
    declared = any(_DECLARATION.fullmatch(line.text) for line in prose)
    if not (declared or titled):
        _refuse_other_kinds(prose, weakest=_Evidence.LABEL)

    has_header = declared or any(_LATNET_BUILDER_TITLE in line.text for line in prose)
    try:
        vector = _read_rows(parse_rows(text), n, has_header, titled)
    except ValueError:
        # If the file is of another kind, that is the more useful thing to say.
        if not declared:
            _refuse_other_kinds(prose, weakest=_Evidence.LABEL if titled else _Evidence.MENTION)
        raise

    if not declared and vector.n is None:
        plausible = titled or vector.z[0] == 1
        weakest = _Evidence.DESCRIPTION if plausible else _Evidence.MENTION
        _refuse_other_kinds(prose, weakest)
    return vector


def _refuse_other_kinds(prose: list[Line], weakest: _Evidence) -> None:
    """Raise if the prose points to another kind of file, by words no weaker than `weakest`.

    A comment may mention anything, so weak words count only if little else speaks for a lattice.
    """
    for kind, by_evidence in _OTHER_KINDS.items():
        patterns = [pattern for evidence, pattern in by_evidence.items() if evidence <= weakest]
        for line in prose:
            if any(re.search(pattern, line.text, re.IGNORECASE) for pattern in patterns):
                raise ValueError(
                    f"line {line.number} says that it holds {kind}, not a rank-1 lattice. If it "
                    "does hold one, start it with the lines '# lattice', d and n"
                ) from None


def _read_rows(rows: list[Row], n: int | None, has_header: bool, titled: bool) -> Vector:
    """Tell the layout from the rows, and read them in it."""
    if not rows:
        raise ValueError("it holds no numbers: it is empty or truncated")
    first = rows[0]
    if len(first.numbers) > 1:
        z = _read_one_line(first) if len(rows) == 1 else _read_two_columns(rows)
        return Vector(z, n=None)

    for row in rows:
        if len(row.numbers) > 1:
            raise ValueError(
                f"line {row.line} has {len(row.numbers)} numbers where one should be. Digital nets "
                "and thousands separators are not read"
            )
    numbers = _first_column(rows)
    if len(numbers) > _COUNTING_ROWS and _counts_up(numbers, starts=(1,)):
        raise ValueError(f"from line {first.line} on it only counts 1, 2, 3: z is missing")
    if has_header or _starts_with_d_and_n(rows, n, titled):
        return _read_with_header(rows)
    return Vector(numbers, n=None)


def _read_with_header(rows: list[Row]) -> Vector:
    """Read rows of one number each: d, n, and the d components of z."""
    dim = rows[0].numbers[0]
    z = _first_column(rows[_HEADER_ROWS:])
    if len(rows) < _HEADER_ROWS or len(z) != dim:
        cause = "it is truncated" if len(z) < dim else "it is not a rank-1 lattice file"
        raise ValueError(
            f"line {rows[0].line} announces {dim} coordinates, but {len(z)} follow: {cause}"
        )
    n = rows[1].numbers[0]
    if n < 1:
        raise ValueError(f"line {rows[1].line} gives {n} as the number of points")
    return Vector(z, n)


def _starts_with_d_and_n(rows: list[Row], n: int | None, titled: bool) -> bool:
    """Tell whether a file that does not say so has a header. A bare vector starts with 1."""
    if _DIMENSION_COMMENT.search(rows[0].comment):
        return True
    numbers = _first_column(rows)
    if numbers[0] != 1:
        first_counts_the_rest = numbers[0] == len(numbers) - _HEADER_ROWS
        second_bounds_the_rest = len(numbers) > 1 and numbers[1] == max(numbers[1:])
        return first_counts_the_rest or second_bounds_the_rest
    if len(numbers) != _HEADER_ROWS + 1:
        return False

    # Three numbers that start with 1 are either a vector, or the header and z_1 for d = 1.
    _, stated_n, z_1 = numbers
    fits_header = stated_n > z_1 and (n is None or stated_n % n == 0)
    if fits_header and n != stated_n and not titled:
        raise ValueError(
            f"line {rows[1].line} may be n or a component of z. Add a first line '# lattice' "
            "if it is n, and otherwise pass n"
        )
    return fits_header


def _read_one_line(row: Row) -> list[int]:
    """Read a single row as z, unless it may be a pair j, z_j or start with d and n."""
    may_be_pair = len(row.numbers) == 2
    dim = row.numbers[0]
    may_have_header = dim > 1 and dim == len(row.numbers) - _HEADER_ROWS
    if may_be_pair or may_have_header:
        raise ValueError(f"line {row.line} is ambiguous: put each number on its own line")
    return row.numbers


def _read_two_columns(rows: list[Row]) -> list[int]:
    """Read rows of j and z_j, in either order, and raise unless j counts up from 0 or 1."""
    last_column = [row.numbers[-1] for row in rows]
    j_is_last = len(rows) >= _COUNTING_ROWS and _counts_up(last_column)
    if j_is_last and not _counts_up(_first_column(rows[:_COUNTING_ROWS])):
        rows = [row._replace(numbers=row.numbers[::-1]) for row in rows]

    first_j = 0 if rows[0].numbers[0] == 0 else 1
    for j, row in enumerate(rows, start=first_j):
        if len(row.numbers) != 2 or row.numbers[0] != j:
            raise ValueError(
                f"line {row.line} should hold {j} and that component of z. The file is truncated, "
                "or is something else, such as a digital net"
            )
    return [row.numbers[-1] for row in rows]


def _first_column(rows: list[Row]) -> list[int]:
    return [row.numbers[0] for row in rows]


def _counts_up(numbers: list[int], starts: tuple[int, ...] = (0, 1)) -> bool:
    """Tell whether the numbers are consecutive, from one of `starts` on."""
    return any(numbers == list(range(start, start + len(numbers))) for start in starts)
