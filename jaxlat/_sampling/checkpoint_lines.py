"""The format of a checkpoint, and the encoding of its lines.

Each line is the CRC-32 of a JSON object in eight hexadecimal digits, a space, and that object. An
array is ``{"dtype", "shape", "data"}``, with its bytes in base64. In format 2, the first line has

    format, version  "jaxlat checkpoint" and 2.
    key              The words of the random key.
    plan             The domain, all points and their lattices, as in the manifest of `save`, but
                     with the arrays in place.

Each later line holds a batch:

    rows             The batch's rows in the plan.
    values           An array (m, *out). For a pytree, an object with an array for each leaf, under
                     a label such as "['stress']".
    gradients        If there are any: the same, with arrays (m, d, *out).
    outputs          For a pytree: its structure, or null if that has a class that needs pickle.

Batches are appended. Where two have the same row, the later one's numbers replace the earlier one's
unless they are NaN. When the plan grows, the file is replaced atomically, before f sees the new
points. A last line that is cut short is dropped, and any other damaged line is an error. Byte-order
marks, UTF-16, other line endings and blank lines make no difference.

Format 1 has a `request` with the box, budget and key, and the lattices in place of the points. It
resumes as it is, and is rewritten in format 2 when it grows or gets gradients or a pytree.
"""

import base64
import json
import re
import zlib
from typing import Any, NamedTuple

import numpy as np

from jaxlat._io import schema
from jaxlat._sampling.batch import SINGLE_ARRAY, Batch
from jaxlat._surrogate.domain.domains import Box
from jaxlat._surrogate.model.outputs import Outputs
from jaxlat._surrogate.plans.plan import Plan, plan_from_lattices

VERSION = 2
_FORMAT = "jaxlat checkpoint"
_HEADER_START = re.compile(rb"\s*\w{8} " + re.escape(b'{"format": "%s"' % _FORMAT.encode()))
_BATCH_START = b'{"rows"'
# A line's own checksum and the start of its object lie within so many bytes.
_PREFIX_BYTES = 32

Record = dict[str, Any]


class Header(NamedTuple):
    """The points of a checkpoint, and the words of the random key that chose them."""

    plan: Plan
    seed: list[int]


def encode_line(record: Record) -> bytes:
    """Write a record as a line that starts with its checksum."""
    text = json.dumps(record).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def decode_line(line: bytes) -> Record | None:
    """Read the record in a line, or return None if the line is damaged."""
    checksum, _, text = line.strip().partition(b" ")
    if not text or checksum != b"%08x" % zlib.crc32(text):
        return None
    return json.loads(text)


def starts_like_header(line: bytes) -> bool:
    """Tell whether the line is meant as a checkpoint's header, even if it is damaged later on."""
    return _HEADER_START.match(line) is not None


def is_cut_short(line: bytes) -> bool:
    """Tell whether a last line without a line ending is an interrupted write.

    Lines that were joined also fail their checksum, but hold a second batch, and are damage.
    """
    return decode_line(line) is None and _BATCH_START not in line[_PREFIX_BYTES:]


def encode_header(header: Header) -> bytes:
    """Write the first line of a checkpoint."""
    plan = _encode_object(header.plan)
    return encode_line({"format": _FORMAT, "version": VERSION, "key": header.seed, "plan": plan})


def decode_header(record: Record) -> Header:
    """Read the first record of a checkpoint, in either format."""
    if record["version"] != 1:
        return Header(_decode_object(record["plan"]), record["key"])
    # Format 1 held the lattices and not the points.
    request = record["request"]
    plan = plan_from_lattices(
        Box(request["lower"], request["upper"], request["periodic"]),
        record["n"],
        _decode_array(record["_z"]),
        _decode_array(record["_eighths"]),
        _decode_array(record["_indices"]),
        _decode_array(record["_held_out"]),
    )
    return Header(plan, request["key"])


def encode_batch(batch: Batch) -> bytes:
    """Write a batch as a line."""
    record: Record = {"rows": batch.rows.tolist(), "values": _encode_leaves(batch.values)}
    if batch.gradients is not None:
        record["gradients"] = _encode_leaves(batch.gradients)
    if batch.structure is not None:
        shapes = tuple(array.shape[1:] for array in batch.values.values())
        is_complex = tuple(array.dtype.kind == "c" for array in batch.values.values())
        try:
            record["outputs"] = _encode_object(Outputs(batch.structure, shapes, is_complex))
        except TypeError:  # a class of the user's own, which f's next result will supply
            record["outputs"] = None
    return encode_line(record)


def decode_batch(record: Record) -> Batch:
    """Read the batch in a record."""
    values = _decode_leaves(record["values"])
    gradients = _decode_leaves(record["gradients"]) if "gradients" in record else None
    structure = _decode_object(record["outputs"]).structure if record.get("outputs") else None
    return Batch(np.array(record["rows"]), values, gradients, structure)


def _encode_array(array: np.ndarray) -> Record:
    data = base64.b64encode(array.tobytes()).decode()
    return {"dtype": array.dtype.str, "shape": array.shape, "data": data}


def _decode_array(entry: Record) -> np.ndarray:
    data = base64.b64decode(entry["data"])
    return np.frombuffer(data, entry["dtype"]).reshape(entry["shape"])


def _encode_leaves(arrays: dict[str, np.ndarray]) -> Record:
    """Encode a single array as itself, and the leaves of a tree under their labels."""
    if SINGLE_ARRAY in arrays:
        return _encode_array(arrays[SINGLE_ARRAY])
    return {label: _encode_array(array) for label, array in arrays.items()}


def _decode_leaves(entry: Record) -> dict[str, np.ndarray]:
    if "data" in entry:
        return {SINGLE_ARRAY: _decode_array(entry)}
    return {label: _decode_array(leaf) for label, leaf in entry.items()}


def _encode_object(obj: object) -> Record:
    """Describe an object as `save` does, but with its arrays in place."""
    return schema.describe(obj, lambda array, _: {"array": _encode_array(array)})


def _decode_object(entry: Record) -> Any:
    tree = schema.insert_arrays(entry, lambda node: _decode_array(node["array"]))
    return schema.restore(tree, [])
