"""Generating vectors in the forms in which they are published."""

import io
import math
import re
from pathlib import Path

import numpy as np

from jaxlat._core.arguments.checks import as_count
from jaxlat._core.arguments.hints import Count
from jaxlat._core.tracing.modes import to_host
from jaxlat._io.files import PathLike, as_path, atomic_write, require_size
from jaxlat._io.number_table import decode_text
from jaxlat._io.vector_text import Vector, parse_vector
from jaxlat._lattice.designs.lattice import Lattice, require_lattice

MAX_BYTES = 2**23
# Frances Kuo's files have n and d in their names, as in lattice-39101-1024-1048576.3600.
_KUO_NAME = re.compile(r"lattice-\d+-\d+-(?P<n>\d+)\.(?P<d>\d+)")
_NPY_MAGIC = b"\x93NUMPY"
# In a vector with no more components, the last may be the only one not coprime to n by chance.
_SHORT_VECTOR = 8


def read_lattice(path: PathLike, n: Count | None = None, dim: Count | None = None) -> Lattice:
    """The lattice in an LDData or LatNet Builder file, rows ``j z_j``, bare integers or ``.npy``.

    Byte-order marks, UTF-16, line endings, tabs, commas, semicolons, blank lines, titles and header
    rows make no difference. Nor do notes after the numbers, or other columns under a header that
    names ``z``. Digital nets, polynomial lattices, truncated files and doubtful lines are refused
    with the cause. Two kinds of truncation can pass: lost lines in a list of bare integers that
    states no d, and a cut inside the very last number.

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
        z, stated = _read_vector(path, n)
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


def _read_vector(path: Path, n: int | None) -> Vector:
    """Read the vector, and the number of points that the file or its name states."""
    content = path.read_bytes()
    name = _KUO_NAME.search(path.name)
    if content.startswith(_NPY_MAGIC):
        vector = Vector(_parse_npy(content), n=None)
    else:
        expected_n = int(name["n"]) if name else n
        vector = parse_vector(decode_text(content), expected_n)

    if name and vector.n is None:
        if len(vector.z) != int(name["d"]):
            raise ValueError(
                f"its name promises {name['d']} coordinates, but it has {len(vector.z)}. It is "
                "truncated or was edited; if on purpose, rename it and pass n"
            )
        vector = vector._replace(n=int(name["n"]))

    modulus = vector.n or n
    if content[-1:].isdigit() and modulus and _seems_cut(vector.z, modulus):
        raise ValueError(
            f"it seems truncated inside its last number, {vector.z[-1]}; else end the line"
        )
    return vector


def _seems_cut(z: list[int], n: int) -> bool:
    """Tell whether only the last of many components shares a factor with n.

    A cut inside the last number leaves the count right, but often spoils coprimality.
    """
    if len(z) <= _SHORT_VECTOR:
        return False
    return math.gcd(z[-1], n) > 1 and all(math.gcd(z_j, n) == 1 for z_j in z[:-1])


def _parse_npy(content: bytes) -> list[int]:
    """Read a .npy file, and raise unless it holds a vector of integers."""
    try:
        array = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # the header is parsed as Python, which fails in many ways
        raise ValueError(f"it is a truncated or damaged .npy file ({error})") from None
    if array.ndim != 1 or array.dtype.kind not in "iu" or array.size == 0:
        guess = ": is it a digital net?" if array.ndim > 1 else ""
        raise ValueError(
            f"it holds {array.dtype} of shape {array.shape}, not a vector of integers{guess}"
        )
    return array.tolist()


def format_lddata(lattice: Lattice, *comments: str) -> str:
    """Return the text of a lattice's LDData file, with these comments under its first line."""
    lines = ["# lattice"]
    lines += [f"# {comment}" for comment in comments]
    lines += [f"{lattice.dim} # dimensions", f"{lattice.n} # points", "# generating vector"]
    lines += [str(z_j) for z_j in np.asarray(lattice.z).tolist()]
    return "".join(f"{line}\n" for line in lines)


def write_lddata(path: Path, lattice: Lattice, *comments: str) -> None:
    """Write the text of `format_lddata` to a file, which is replaced only once it is complete."""
    with atomic_write(path) as file:
        file.write(format_lddata(lattice, *comments).encode())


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
