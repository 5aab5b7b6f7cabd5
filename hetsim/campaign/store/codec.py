"""A tree of dicts, lists, plain values and arrays as checksummed bytes. Nothing is pickled.

The bytes are, in order: `MAGIC`, the length of a JSON header, the header, the arrays' contents, and the SHA-256
of all that. The header is the tree with {"$array": [dtype, shape]} in the place of each array.
"""

import hashlib
import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hetsim.support.arrays import Array

MAGIC = b"hetsim part 1\n"
LENGTH_BYTES = 8
CHECKSUM_BYTES = 32
DIGEST_CHARACTERS = 24
"""96 bits keep file names short, and no two of a campaign's points collide by chance."""


class DamagedError(ValueError):
    """The bytes are not those that were written."""


def encode(tree: Any) -> Iterator[Any]:
    """The buffers to write in turn. A contiguous array is not copied."""
    arrays: list[Array] = []

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays.append(value)
        return {"$array": [value.dtype.str, value.shape]}

    header = json.dumps(tree, default=set_aside).encode()
    contents = [np.ascontiguousarray(array).reshape(-1).view(np.uint8) for array in arrays]
    buffers: list[Any] = [MAGIC, len(header).to_bytes(LENGTH_BYTES, "little"), header, *contents]
    checksum = hashlib.sha256()
    for buffer in buffers:
        checksum.update(buffer)
        yield buffer
    yield checksum.digest()


def as_array(tree: Any) -> Array:
    """The encoded tree as one array of bytes."""
    return np.frombuffer(b"".join(encode(tree)), np.uint8)


def decode(content: bytes) -> Any:
    """The tree that was encoded, with lists in place of tuples.

    Raises:
        DamagedError: If the checksum does not fit.
    """
    body, checksum = memoryview(content)[:-CHECKSUM_BYTES], content[-CHECKSUM_BYTES:]
    if not content.startswith(MAGIC) or hashlib.sha256(body).digest() != checksum:
        raise DamagedError("a checksum does not fit")
    header_start = len(MAGIC) + LENGTH_BYTES
    header_end = header_start + int.from_bytes(body[len(MAGIC) : header_start], "little")
    next_array = header_end

    def restore_array(table: dict[str, Any]) -> Any:
        nonlocal next_array
        if "$array" not in table:
            return table
        dtype, shape = table["$array"]
        array = np.frombuffer(body, dtype, math.prod(shape), next_array).reshape(shape).copy()
        next_array += array.nbytes
        return array

    return json.loads(bytes(body[header_start:header_end]), object_hook=restore_array)


def digest(tree: Any) -> str:
    """A short fingerprint of a tree."""
    *_, checksum = encode(tree)
    return str(checksum.hex()[:DIGEST_CHARACTERS])
