"""Plain values and arrays as checksummed bytes. Nothing is pickled."""

import hashlib
import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hetsim.support.arrays import Array

MAGIC = b"hetsim part 1\n"
DIGEST_BYTES = 32


class DamagedError(Exception):
    """The bytes are not those that were written."""


def encode(tree: Any) -> Iterator[Any]:
    """Buffers to write in turn: the magic, the length of a JSON header, the header, the arrays, their SHA-256."""
    arrays: list[Array] = []

    def convert(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays.append(value)
        return {"$array": [value.dtype.str, value.shape]}

    header = json.dumps(tree, default=convert).encode()
    checksum = hashlib.sha256()
    buffers: list[Any] = [MAGIC, len(header).to_bytes(8, "little"), header]
    for buffer in buffers + [np.ascontiguousarray(array).reshape(-1).view(np.uint8) for array in arrays]:
        checksum.update(buffer)
        yield buffer
    yield checksum.digest()


def decode(content: bytes) -> Any:
    """The tree that was encoded, with lists in place of tuples."""
    body = memoryview(content)[:-DIGEST_BYTES]
    if not content.startswith(MAGIC) or hashlib.sha256(body).digest() != content[-DIGEST_BYTES:]:
        raise DamagedError
    start = len(MAGIC) + 8
    end = offset = start + int.from_bytes(body[len(MAGIC) : start], "little")

    def restore(table: dict[str, Any]) -> Any:
        nonlocal offset
        if "$array" not in table:
            return table
        dtype, shape = table["$array"]
        array = np.frombuffer(body, dtype, math.prod(shape), offset).reshape(shape).copy()
        offset += array.nbytes
        return array

    return json.loads(bytes(body[start:end]), object_hook=restore)


def digest(tree: Any) -> str:
    """A fingerprint of plain values and arrays."""
    *_, checksum = encode(tree)
    return str(checksum.hex()[:24])
