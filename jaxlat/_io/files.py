"""Paths, and writing a file all at once or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


def as_path(path: object) -> Path:
    """Convert a public function's first argument to a Path, or raise."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path comes first and must be a str or a Path, not {type(path).__name__}")
    return Path(path)


def require_size(path: Path, limit: int) -> None:
    """Raise if the file has more than `limit` bytes."""
    size = path.stat().st_size
    if size > limit:
        raise ValueError(f"{path} has {size:,} bytes; the limit is {limit:,}")


def require_writable(path: Path) -> None:
    """Raise unless the path, once links are followed, is a regular file or could become one."""
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is not a regular file")


def sync_folder(folder: Path) -> None:
    """Make the names in a folder outlast a power cut, which syncing a file does not."""
    # Windows and some network file systems cannot, and the file is complete either way.
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file beside `path`, which takes its place if the block ends without error.

    A link is followed, and a file that is replaced keeps its permissions.
    """
    require_writable(path)
    target = path.resolve()
    temporary = target.with_name(f".jaxlat-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
        sync_folder(target.parent)
    finally:
        temporary.unlink(missing_ok=True)
