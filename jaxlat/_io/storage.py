"""`save` and `load`: an uncompressed zip archive of ``manifest.json`` and one ``.npy`` an array.

The manifest is the tree of `schema`, with each array replaced by the name of its file.
"""

import io
import json
import zipfile
from typing import Any

import numpy as np

from jaxlat._core.arguments.checks import warn
from jaxlat._core.tracing.modes import is_concrete
from jaxlat._io import format1, schema
from jaxlat._io.files import PathLike, as_path, atomic_write, require_size
from jaxlat._io.schema import Storable

VERSION = 3
MAX_BYTES = 2**36
# So much of the limit is left for the manifest and the archive's own headers.
_OVERHEAD_BYTES = 2**20
_FORMAT = "jaxlat"
_MANIFEST = "manifest.json"


def save(path: PathLike, obj: Storable) -> None:
    """Store weights, a space, design, frequency set, a domain, plan, basis, model or surrogate.

    The file is replaced only once it is complete. It holds no pickle, and every later release
    opens it. A plain pickle of the object has no such promise.

    `Inputs` are stored as quantiles and recurrences, so they load without their SciPy objects.
    Outputs may be nested in dicts, lists, tuples and named tuples, and any other container is
    refused. A named tuple comes back as a new class with the same name and fields. A result of
    `fit` or `approximate` is stored with its samples.

    Args:
        path: The file to write.
        obj: One of those objects. It must not be traced.

    >>> jl.save(folder / "lattice.jaxlat", jl.Lattice(89, [1, 55]))
    >>> jl.load(folder / "lattice.jaxlat")
    Lattice(n=89, z=[ 1 55], shift=None)
    """
    path = as_path(path)
    schema.require_storable(obj)
    if not is_concrete(obj):
        raise TypeError("save was given a traced value: call it outside jit, vmap and grad")
    arrays: dict[str, np.ndarray] = {}

    def collect_array(array: np.ndarray, name: str) -> dict[str, str]:
        file_name = f"{name}.npy"
        arrays[file_name] = array
        return {"array": file_name}

    tree = schema.describe(obj, collect_array)
    manifest = {"format": _FORMAT, "version": VERSION, "object": tree}
    if sum(array.nbytes for array in arrays.values()) > MAX_BYTES - _OVERHEAD_BYTES:
        raise ValueError(f"obj is larger than the limit of {MAX_BYTES:,} bytes: save it in parts")
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest))
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load(path: PathLike) -> Storable:
    """The object that `save` stored. It warns if float64 numbers are rounded because x64 is off.

    Files of format 1 hold no variances, so the `basis` of such a surrogate takes its squared
    coefficients for them, and Sobol indices that were stored on their own have no `second`.
    Surrogates in formats 1 and 2 hold no samples, so their `posterior` needs those as arguments.

    Args:
        path: A file that `save` wrote, in this release or an earlier one.

    Returns:
        An object of the class that was stored.

    >>> jl.save(folder / "domain.jaxlat", jl.Torus(3))
    >>> jl.load(folder / "domain.jaxlat")
    Torus(3)
    """
    path = as_path(path)
    require_size(path, MAX_BYTES)
    rounded: list[np.ndarray] = []  # the arrays that lose digits
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = _read_manifest(archive)
                if manifest["version"] <= VERSION:
                    obj = _read_object(manifest, archive, rounded)
        except MemoryError:
            raise
        except Exception as error:  # zipfile, json and NumPy report damage in a dozen ways
            raise ValueError(
                f"{path} is damaged, or was not written by jaxlat.save ({error!r}). "
                "For a generating vector use read_lattice"
            ) from error
    if manifest["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {manifest['version']}, from a newer jaxlat; this one reads "
            f"up to version {VERSION}. Upgrade jaxlat"
        )
    if rounded:
        warn(
            f"{path} holds float64 numbers, which lose precision in float32 because x64 is off. "
            'Call jax.config.update("jax_enable_x64", True) before loading'
        )
    return obj


def _read_manifest(archive: zipfile.ZipFile) -> dict[str, Any]:
    """Read the manifest, and raise if the archive is too large or is another program's."""
    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        raise ValueError(f"it unpacks to more than the limit of {MAX_BYTES:,} bytes")
    manifest = json.loads(archive.read(_MANIFEST))
    if manifest["format"] != _FORMAT:
        raise ValueError(f"its format is {manifest['format']!r}")
    return manifest


def _read_object(
    manifest: dict[str, Any], archive: zipfile.ZipFile, rounded: list[np.ndarray]
) -> Storable:
    """Rebuild the stored object. Arrays that lose digits, as x64 is off, are added to `rounded`."""

    def read_array(entry: dict[str, str]) -> np.ndarray:
        return np.lib.format.read_array(io.BytesIO(archive.read(entry["array"])))

    tree = schema.insert_arrays(manifest["object"], read_array)
    if manifest["version"] == 1:
        tree = format1.upgrade(tree)
    return schema.restore(tree, rounded)
