"""Generating vectors in the forms in which they are published."""

import io
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxlat._core.arguments.checks import as_count
from jaxlat._core.arguments.hints import Count
from jaxlat._core.tracing.modes import to_host
from jaxlat._io.files import PathLike, as_path, atomic_write, require_size
from jaxlat._io.number_table import Row, decoded, prose_of, rows_of
from jaxlat._lattice.designs.lattice import Lattice, require_lattice

MAX_BYTES = 2**23
_KUO_NAME = re.compile(r"lattice-\d+-\d+-(?P<n>\d+)\.(?P<d>\d+)")


class _Kind(NamedTuple):
    """Another kind of file, and the words that point to it, from the strongest to the weakest."""

    name: str
    label: str  # what its format or its generator calls it
    description: str  # outweighed by a d and an n that fit the numbers
    mention: str  # outweighed also by a vector that starts with 1


_NEVER = "(?!)"
_OTHER_KINDS = [
    _Kind(
        "a polynomial lattice",
        r"^\W*plattice\b|(-c|--construction) polynomial",
        r"\bplattice\b|polynomial[ -]lattice",
        _NEVER,
    ),
    _Kind(
        "a digital net",
        r"^\W*(dnet\b|sobol(jk)?\W*$)|-t net\b",
        r"generating matri|direction number",
        r"\bdnet\b|digital (net|seq)|\bsobol(jk)?\b",
    ),
    _Kind("a randomisation", r"^\W*(shiftmod1|dshift|nuscramble|lmscramble)\b", _NEVER, _NEVER),
]


def read_lattice(path: PathLike, n: Count | None = None, dim: Count | None = None) -> Lattice:
    """The lattice in an LDData or LatNet Builder file, rows ``j z_j``, bare integers or ``.npy``.

    Args:
        path: The file.
        n: The number of points. It is needed unless the file states it, or has a name such as
            ``lattice-39101-1024-1048576.3600``. A divisor of the stated number gives the smaller
            embedded lattice.
        dim: How many of the first coordinates to keep. The default is all.

    Returns:
        A `Lattice` without a shift.

    >>> _ = (folder / "z.txt").write_text("1\\n433\\n275\\n155\\n")
    >>> jl.read_lattice(folder / "z.txt", n=1024, dim=3).z.tolist()
    [1, 433, 275]
    """
    path = as_path(path)
    n = None if n is None else as_count(n, "n")
    dim = None if dim is None else as_count(dim, "dim")
    require_size(path, MAX_BYTES)
    try:
        z, stated = _vector(path, n)
        if n is None and stated is None:
            raise ValueError("it does not state the number of points: pass n")
        if n is not None and stated is not None and stated % n:
            raise ValueError(
                f"it has {stated} points, and embeds only divisors of that, not n = {n}"
            )
        if dim is not None and dim > len(z):
            raise ValueError(f"it has {len(z)} coordinates, fewer than dim = {dim}")
        return Lattice(n or stated or 0, z[:dim])
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None


def _vector(path: Path, n: int | None) -> tuple[list[int], int | None]:
    """The vector, and the number of points that the file or its name states."""
    content, name = path.read_bytes(), _KUO_NAME.search(path.name)
    if content.startswith(b"\x93NUMPY"):
        z, stated = _from_array(content), None
    else:
        z, stated = _from_text(decoded(content), int(name["n"]) if name else n)
    if name and stated is None:
        stated = int(name["n"])
        if len(z) != int(name["d"]):
            raise ValueError(
                f"its name promises {name['d']} coordinates, but it has {len(z)}. It is truncated "
                "or was edited; if on purpose, rename it and pass n"
            )
    # A cut inside the last number leaves the count right, but often spoils coprimality.
    if content[-1:].isdigit() and (modulus := stated or n) and len(z) > 8:
        if [math.gcd(z_j, modulus) > 1 for z_j in z] == [False] * (len(z) - 1) + [True]:
            raise ValueError(
                f"it seems truncated inside its last number, {z[-1]}; else end the line"
            )
    return z, stated


def _from_array(content: bytes) -> list[int]:
    try:
        array = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # the header is parsed as Python, which fails in many ways
        raise ValueError(f"it is a truncated or damaged .npy file ({error})") from None
    if array.ndim != 1 or array.dtype.kind not in "iu" or array.size == 0:
        raise ValueError(
            f"it holds {array.dtype} of shape {array.shape}, not a vector of integers"
            + (": is it a digital net?" if array.ndim > 1 else "")
        )
    return array.tolist()


def _from_text(text: str, n: int | None) -> tuple[list[int], int | None]:
    prose = prose_of(text)
    # LDData's first line need only start so, but then it may be the title of a bare vector too.
    titled = bool(prose and re.match(r"\W*#\s*lattice", prose[0][1], re.IGNORECASE))
    declared = any(re.fullmatch(r'\W*#\s*lattice[\s,;"]*', content) for _, content in prose)
    if not (declared or titled):
        _refuse_other_kinds(prose, doubt=1)
    try:
        header = declared or any("Parameters for a lattice rule" in line for _, line in prose)
        z, stated = _from_rows(rows_of(text), n, header, titled)
    except ValueError:
        _refuse_other_kinds(prose, doubt=0 if declared else 1 if titled else 3)
        raise
    if not declared and stated is None:
        _refuse_other_kinds(prose, doubt=2 if titled or z[0] == 1 else 3)
    return z, stated


def _refuse_other_kinds(prose: list[tuple[int, str]], doubt: int) -> None:
    """A comment may mention anything, so weaker words count only with more `doubt`."""
    for name, *patterns in _OTHER_KINDS:
        for line, content in prose:
            if any(re.search(pattern, content, re.IGNORECASE) for pattern in patterns[:doubt]):
                raise ValueError(
                    f"line {line} says that it holds {name}, not a rank-1 lattice. If it does hold "
                    "one, start it with the lines '# lattice', d and n"
                ) from None


def _from_rows(
    rows: list[Row], n: int | None, declared: bool, titled: bool
) -> tuple[list[int], int | None]:
    if not rows:
        raise ValueError("it holds no numbers: it is empty or truncated")
    if len(rows[0].numbers) > 1:
        return _from_columns(rows), None
    numbers = [row.numbers[0] for row in rows]
    for row in rows:
        if len(row.numbers) > 1:
            raise ValueError(
                f"line {row.line} has {len(row.numbers)} numbers where one should be. Digital nets "
                "and thousands separators are not read"
            )
    if len(numbers) > 3 and numbers == list(range(1, len(numbers) + 1)):
        raise ValueError(f"from line {rows[0].line} on it only counts 1, 2, 3: z is missing")
    if not (declared or _has_header(rows, numbers, n, titled)):
        return numbers, None
    if len(numbers) < 2 or len(numbers) - 2 != numbers[0]:
        found = max(len(numbers) - 2, 0)
        cause = "it is truncated" if found < numbers[0] else "it is not a rank-1 lattice file"
        raise ValueError(
            f"line {rows[0].line} announces {numbers[0]} coordinates, but {found} follow: {cause}"
        )
    if numbers[1] < 1:
        raise ValueError(f"line {rows[1].line} gives {numbers[1]} as the number of points")
    return numbers[2:], numbers[1]


def _has_header(rows: list[Row], numbers: list[int], n: int | None, titled: bool) -> bool:
    """Whether a file that does not say so starts with d and n. A bare vector starts with 1."""
    if re.search(r"\bdim|\b[ds] *(=|$)", rows[0].comment, re.IGNORECASE):
        return True
    if numbers[0] != 1:
        return numbers[0] == len(numbers) - 2 or max(numbers[1:], default=0) in numbers[1:2]
    if len(numbers) == 3 and numbers[1] > numbers[2] and (n is None or numbers[1] % n == 0):
        if n != numbers[1] and not titled:
            raise ValueError(
                f"line {rows[1].line} may be n or a component of z. Add a first line '# lattice' "
                "if it is n, and otherwise pass n"
            )
        return True
    return False


def _from_columns(rows: list[Row]) -> list[int]:
    if len(rows) == 1:
        numbers = rows[0].numbers
        if len(numbers) == 2 or numbers[0] == len(numbers) - 2 > 1:
            raise ValueError(f"line {rows[0].line} is ambiguous: put each number on its own line")
        return numbers
    last, count = [row.numbers[-1] for row in rows], len(rows)
    if count > 2 and last in (list(range(count)), list(range(1, count + 1))):
        if [row.numbers[0] for row in rows[:3]] not in ([0, 1, 2], [1, 2, 3]):  # so z comes first
            rows = [row._replace(numbers=row.numbers[::-1]) for row in rows]
    for j, row in enumerate(
        rows, start=min(rows[0].numbers[0], 1) if rows[0].numbers[0] >= 0 else 1
    ):
        if len(row.numbers) != 2 or row.numbers[0] != j:
            raise ValueError(
                f"line {row.line} should hold {j} and that component of z. The file is truncated, "
                "or is something else, such as a digital net"
            )
    return [row.numbers[1] for row in rows]


def lddata(lattice: Lattice, *comments: str) -> str:
    lines = ["# lattice", *(f"# {comment}" for comment in comments)]
    lines += [f"{lattice.dim} # dimensions", f"{lattice.n} # points", "# generating vector"]
    return "".join(f"{line}\n" for line in [*lines, *np.asarray(lattice.z).tolist()])


def write_lddata(path: Path, lattice: Lattice, *comments: str) -> None:
    with atomic_write(path) as file:
        file.write(lddata(lattice, *comments).encode())


def write_lattice(path: PathLike, lattice: Lattice) -> None:
    """Write n and z in the LDData format. QMCPy reads it properly only if n is a power of two.

    Args:
        path: The file, which is replaced only once it is complete.
        lattice: A `Lattice` without a shift.

    >>> jl.write_lattice(folder / "fibonacci.txt", jl.Lattice(89, [1, 55]))
    >>> jl.read_lattice(folder / "fibonacci.txt").n
    89
    """
    path = as_path(path)
    require_lattice(lattice)
    if lattice.shift is not None or lattice.z.ndim != 1:
        raise ValueError(
            "LDData holds one lattice with no shift: write Lattice(n, z), or keep all with save"
        )
    write_lddata(path, to_host(lattice, "write_lattice"))
