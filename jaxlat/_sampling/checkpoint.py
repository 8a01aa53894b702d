"""A log of finished samples that survives a crash. docs/simulators.md describes its format.

Each line is the CRC-32 of a JSON object, a space, and that object. The first holds the key and the
plan, and each later one a batch. Batches are appended, and any other change replaces the file at
once. A last line that is cut short is an interrupted write, and is dropped.
"""

import base64
import codecs
import json
import os
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxlat._core.arguments.checks import require_type
from jaxlat._io import schema
from jaxlat._io.files import PathLike, atomic_write, require_writable, sync_folder
from jaxlat._sampling.batch import Batch
from jaxlat._surrogate.domain.domains import Box, Domain
from jaxlat._surrogate.domain.laws import Law
from jaxlat._surrogate.model.outputs import Outputs
from jaxlat._surrogate.plans.plan import Plan, from_lattices

VERSION = 2
_FORMAT = "jaxlat checkpoint"
_OPENING = b'{"format": "%s"' % _FORMAT.encode()

Record = dict[str, Any]


def _encoded(array: np.ndarray) -> Record:
    data = base64.b64encode(array.tobytes()).decode()
    return {"dtype": array.dtype.str, "shape": array.shape, "data": data}


def _decoded(entry: Record) -> np.ndarray:
    return np.frombuffer(base64.b64decode(entry["data"]), entry["dtype"]).reshape(entry["shape"])


def _described(obj: object) -> Record:
    return schema.described(obj, lambda array, _: {"array": _encoded(array)})


def _restored(entry: Record) -> Any:
    return schema.unwarp_values(schema.with_arrays(entry, lambda node: _decoded(node["array"])), [])


def _line(record: Record) -> bytes:
    text = json.dumps(record).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _record(line: bytes) -> Record | None:
    """None if the line is damaged."""
    checksum, _, text = line.strip().partition(b" ")
    return json.loads(text) if text and checksum == b"%08x" % zlib.crc32(text) else None


def _batch_line(batch: Batch) -> bytes:
    def entry(arrays: dict[str, np.ndarray]) -> Record:
        entries = {label: _encoded(array) for label, array in arrays.items()}
        return entries.get("", entries)

    record = {"rows": batch.rows.tolist(), "values": entry(batch.values)}
    if batch.gradients is not None:
        record["gradients"] = entry(batch.gradients)
    if batch.structure is not None:
        shapes, kinds = zip(
            *((x.shape[1:], x.dtype.kind == "c") for x in batch.values.values()), strict=True
        )
        try:
            record["outputs"] = _described(Outputs(batch.structure, shapes, kinds))
        except TypeError:  # a class of the user's own, which f's next result will supply
            record["outputs"] = None
    return _line(record)


def _stored_batch(record: Record) -> Batch:
    def arrays(entry: Record) -> dict[str, np.ndarray]:
        return {
            label: _decoded(x) for label, x in ({"": entry} if "data" in entry else entry).items()
        }

    return Batch(
        np.array(record["rows"]),
        arrays(record["values"]),
        arrays(record["gradients"]) if "gradients" in record else None,
        _restored(record["outputs"]).structure if record.get("outputs") else None,
    )


def _header_1(header: Record) -> tuple[Plan, list[int]]:
    """Format 1 held the lattices and not the points."""
    request = header["request"]
    box = Box(request["lower"], request["upper"], request["periodic"])
    arrays = (_decoded(header[name]) for name in ("_z", "_eighths", "_indices", "_held_out"))
    return from_lattices(box, header["n"], *arrays), request["key"]


def _same_law(one: Law | None, other: Law | None) -> bool:
    """Up to rounding, as another machine or another SciPy gives other last digits."""
    if one is None or other is None:
        return one is other
    x, y = (law.at_scores(np.linspace(-4, 4, 17)) for law in (one, other))
    return bool((np.abs(x - y) <= 1e-7 * (np.abs(x - x[8]) + x[10] - x[6])).all())


def _difference(stored: Domain, domain: Domain) -> str | None:
    if stored == domain:
        return None
    if stored.dim != domain.dim or isinstance(stored, Box) != isinstance(domain, Box):
        return f"domain, {stored!r}"
    for j, laws in enumerate(zip(stored._laws, domain._laws, strict=True)):
        sides = {
            (x._labels[j], x.periodic[j], *(() if laws[0] else (x.lower[j], x.upper[j])))
            for x in (stored, domain)
        }
        if len(sides) > 1 or not _same_law(*laws):
            return f"domain, {stored!r}, which differs in coordinate {j}"
    return None


class Checkpoint:
    """Opens the log for this domain and key, or prepares a new one.

    `plan` and `batches` are what the disk is known to hold. The plan is None until one is written,
    and is stored whole, so it outlives any change to `plan()` and any move to another machine.
    """

    def __init__(self, path: PathLike, domain: Domain, seed: list[int]) -> None:
        require_type(path, str | os.PathLike, "checkpoint", "a path")
        self.path, self._seed = Path(path).absolute(), seed  # f may change directory
        require_writable(self.path)
        self.plan: Plan | None = None
        self.batches: list[Batch] = []
        self._version, self._length = VERSION, 0
        self._intact = True  # whether lines can be appended
        if self.path.exists():
            self._resume(self.path.read_bytes(), domain)

    def extend_to(self, plan: Plan, batches: list[Batch]) -> None:
        """Hold this plan, which starts with the one held, and these batches, which do likewise."""
        if self.plan is None:
            self._length, self.plan = self._write(self._header(plan), "wb"), plan
            sync_folder(self.path.resolve().parent)
        new = batches[len(self.batches) :]
        present = self.path.exists() and self.path.stat().st_size >= self._length
        if not present or plan.budget != self.plan.budget or (new and not self._can_append(new)):
            self.replace(plan, batches)
        elif new:
            self._intact = False  # a write that fails may leave half a line
            self._length = self._write(b"".join(map(_batch_line, new)), "ab")
            self.batches += new
            self._intact = True

    def replace(self, plan: Plan, batches: list[Batch]) -> None:
        """Hold just this plan and these batches. If that fails, the file stays as it was."""
        self._intact = False
        if not self.path.exists():
            self.batches = []
        with atomic_write(self.path) as file:
            file.write(self._header(plan))
            file.writelines(map(_batch_line, batches))
            length = file.tell()
        self.plan, self.batches = plan, list(batches)
        self._version, self._length, self._intact = VERSION, length, True

    def _can_append(self, batches: list[Batch]) -> bool:
        plain = all(batch.gradients is None and batch.structure is None for batch in batches)
        return self._intact and (plain or self._version == VERSION)

    def _header(self, plan: Plan) -> bytes:
        return _line(
            {"format": _FORMAT, "version": VERSION, "key": self._seed, "plan": _described(plan)}
        )

    def _write(self, lines: bytes, mode: str) -> int:
        with self.path.open(mode) as file:
            file.write(lines)
            file.flush()
            os.fsync(file.fileno())
            return file.tell()

    def _resume(self, content: bytes, domain: Domain) -> None:
        """Read the file, and leave it as it is."""
        self._length = len(content)
        if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # as PowerShell copies
            content, self._intact = content.decode("utf-16", "replace").encode(), False
        lines = list(enumerate(content.removeprefix(codecs.BOM_UTF8).splitlines(), start=1))
        lines = [(number, line) for number, line in lines if line.strip()]
        if not lines:
            return
        if not re.match(rb"\s*\w{8} " + re.escape(_OPENING), lines[0][1]):
            raise ValueError(f"{self.path} is not a jaxlat checkpoint: choose another path")
        if not content.endswith((b"\n", b"\r")):
            self._intact = False
            # Lines that were joined have more than one checksum, and are damage.
            if _record(lines[-1][1]) is None and b'{"rows"' not in lines[-1][1][32:]:
                lines.pop()
        if not lines:
            self._intact = True
            return
        self.plan = self._stored_plan(_record(lines[0][1]), domain)
        for number, line in lines[1:]:
            record = _record(line)
            if record is None or not 0 <= max(record.get("rows", [-1])) < self.plan.budget:
                raise ValueError(
                    f"checkpoint {self.path} is damaged in line {number}. Delete that line to "
                    "compute its samples again"
                )
            self.batches.append(_stored_batch(record))

    def _stored_plan(self, header: Record | None, domain: Domain) -> Plan:
        if header is None:
            raise ValueError(
                f"checkpoint {self.path} is damaged in line 1, which holds its points. Restore a "
                "copy, or start anew"
            )
        self._version = header["version"]
        if self._version > VERSION:
            raise ValueError(f"checkpoint {self.path} is from a newer version of jaxlat: upgrade")
        plan, seed = (
            _header_1(header) if self._version == 1 else (_restored(header["plan"]), header["key"])
        )
        if different := ("key" if seed != self._seed else _difference(plan.domain, domain)):
            raise ValueError(
                f"checkpoint {self.path} belongs to another plan, with a different {different}. "
                "Repeat the arguments that made it, or use a new path"
            )
        # A law that differs by rounding stays as stored, as that is what placed the points.
        return plan._replace(domain=domain) if plan.domain == domain else plan
