"""A log of finished samples that survives a crash. `checkpoint_lines` encodes its lines.

Batches are appended, and any other change replaces the file at once. A last line that is cut short
is an interrupted write, and is dropped.
"""

import codecs
import os
from pathlib import Path
from typing import NamedTuple

from jaxlat._core.arguments.checks import require_type
from jaxlat._io.files import PathLike, atomic_write, require_writable, sync_folder
from jaxlat._sampling.batch import Batch
from jaxlat._sampling.checkpoint_lines import (
    VERSION,
    Header,
    decode_batch,
    decode_header,
    decode_line,
    encode_batch,
    encode_header,
    is_cut_short,
    starts_like_header,
)
from jaxlat._surrogate.domain.comparison import describe_difference
from jaxlat._surrogate.domain.domains import Domain
from jaxlat._surrogate.plans.plan import Plan, assemble_plan, plan_record


class _Line(NamedTuple):
    number: int  # from 1, as an editor shows it
    text: bytes


class Checkpoint:
    """Opens the log for this domain and key, or prepares a new one.

    Attributes:
        path: The file.
        plan: The plan that the disk is known to hold, or None until one is written. It is stored
            whole, so it outlives any change to `plan()` and any move to another machine.
        batches: The batches that the disk is known to hold.
    """

    def __init__(self, path: PathLike, domain: Domain, seed: list[int]) -> None:
        require_type(path, str | os.PathLike, "checkpoint", "a path")
        self.path = Path(path).absolute()  # f may change directory
        require_writable(self.path)
        self.plan: Plan | None = None
        self.batches: list[Batch] = []
        self._seed = seed
        self._version = VERSION  # of the file on disk
        self._length = 0  # in bytes, when the file was last read or written
        self._appendable = True  # whether the file is UTF-8 and ends with a whole line
        if self.path.exists():
            self._resume(self.path.read_bytes(), domain)

    def extend_to(self, plan: Plan, batches: list[Batch]) -> None:
        """Hold this plan and these batches, which start with the ones that are held already."""
        if self.plan is None:
            self._length = self._write(encode_header(Header(plan, self._seed)), "wb")
            self.plan = plan
            sync_folder(self.path.resolve().parent)

        new = batches[len(self.batches) :]
        still_there = self.path.exists() and self.path.stat().st_size >= self._length
        plan_grew = plan.budget != self.plan.budget
        if not still_there or plan_grew or (new and not self._can_append(new)):
            self.replace(plan, batches)
        elif new:
            self._append(new)

    def replace(self, plan: Plan, batches: list[Batch]) -> None:
        """Hold just this plan and these batches. If that fails, the file stays as it was."""
        self._appendable = False
        if not self.path.exists():
            self.batches = []
        with atomic_write(self.path) as file:
            file.write(encode_header(Header(plan, self._seed)))
            file.writelines(map(encode_batch, batches))
            length = file.tell()
        self.plan = plan
        self.batches = list(batches)
        self._version = VERSION
        self._length = length
        self._appendable = True

    def _can_append(self, batches: list[Batch]) -> bool:
        """Tell whether the file can take these batches. Format 1 has no gradients and no trees."""
        fit_format_1 = all(batch.gradients is None and batch.structure is None for batch in batches)
        return self._appendable and (fit_format_1 or self._version == VERSION)

    def _append(self, batches: list[Batch]) -> None:
        self._appendable = False  # a write that fails may leave half a line
        self._length = self._write(b"".join(map(encode_batch, batches)), "ab")
        self.batches += batches
        self._appendable = True

    def _write(self, lines: bytes, mode: str) -> int:
        """Write through to the disk, and return the new length of the file."""
        with self.path.open(mode) as file:
            file.write(lines)
            file.flush()
            os.fsync(file.fileno())
            return file.tell()

    def _resume(self, content: bytes, domain: Domain) -> None:
        """Read the plan and the batches from the file's content, and leave the file as it is."""
        self._length = len(content)
        if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # as PowerShell copies
            content = content.decode("utf-16", "replace").encode()
            self._appendable = False
        texts = content.removeprefix(codecs.BOM_UTF8).splitlines()
        lines = [_Line(number, text) for number, text in enumerate(texts, start=1) if text.strip()]
        if not lines:
            return
        if not starts_like_header(lines[0].text):
            raise ValueError(f"{self.path} is not a jaxlat checkpoint: choose another path")
        if not content.endswith((b"\n", b"\r")):
            self._appendable = False
            if is_cut_short(lines[-1].text):
                lines.pop()
        if not lines:  # the header was cut short, and a new one will overwrite it
            self._appendable = True
            return

        self.plan = self._read_plan(lines[0], domain)
        for line in lines[1:]:
            self.batches.append(self._read_batch(line, self.plan.budget))

    def _read_plan(self, line: _Line, domain: Domain) -> Plan:
        """Read the header's plan, and raise unless it was made for this domain and key."""
        record = decode_line(line.text)
        if record is None:
            raise ValueError(
                f"checkpoint {self.path} is damaged in line 1, which holds its points. Restore a "
                "copy, or start anew"
            )
        self._version = record["version"]
        if self._version > VERSION:
            raise ValueError(f"checkpoint {self.path} is from a newer version of jaxlat: upgrade")
        plan, seed = decode_header(record)
        difference = "key" if seed != self._seed else describe_difference(plan.domain, domain)
        if difference is not None:
            raise ValueError(
                f"checkpoint {self.path} belongs to another plan, with a different {difference}. "
                "Repeat the arguments that made it, or use a new path"
            )
        # The caller's domain is kept. It may be a `Torus` where the stored one is a `Box`, or have
        # a better rule for the same law.
        stored = plan_record(plan)
        return assemble_plan(domain, stored.points, stored.lattices, stored.indices)

    def _read_batch(self, line: _Line, budget: int) -> Batch:
        """Read a batch, and raise if its line is damaged or its rows are not in the plan."""
        record = decode_line(line.text)
        if record is None or "rows" not in record or not 0 <= max(record["rows"]) < budget:
            raise ValueError(
                f"checkpoint {self.path} is damaged in line {line.number}. Delete that line to "
                "compute its samples again"
            )
        return decode_batch(record)
