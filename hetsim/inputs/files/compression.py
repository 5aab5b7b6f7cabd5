"""From a path to a stream of bytes, whatever the compression, with a limit on how far a small file may unpack."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import zstandard

from hetsim.support import examples
from hetsim.support.errors import InputError, TooLargeError
from hetsim.support.limits import in_bytes

ALWAYS_UNPACKED = 200_000_000
"""Bytes to which any file may unpack. The slowest compression, bzip2, takes a few seconds over that many."""
MAX_RATIO = 200
"""How many times its own size a file may unpack to, beyond that. Logs and traces shrink 5 to 50 times."""
HEAD = 1 << 16
"""Bytes from which a file's format is told. A licence in a comment at its top fits several times."""
ZSTD_STEP = 2_048
"""Bytes of zstd that are unpacked at once. Four bytes can stand for 128 kB, so one step gives 70 MB at most."""


class _Zstd(io.RawIOBase):
    """A reader that raises if the file is cut short. The library's own reader would take it for a whole one."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.decompressor = zstandard.ZstdDecompressor(max_window_size=1 << 31)
        self.frame: Any = None
        self.pending = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self.pending:
            between_frames = self.frame is None or self.frame.eof
            left_over = self.frame.unused_data if between_frames and self.frame else b""
            packed = left_over or self.file.read(ZSTD_STEP)
            if not packed and between_frames:
                return 0
            if not packed:
                raise EOFError("it ends in the middle of its compressed data")
            if between_frames:
                self.frame = self.decompressor.decompressobj()
            self.pending = memoryview(self.frame.decompress(packed))
        size = min(len(buffer), len(self.pending))
        buffer[:size] = self.pending[:size]
        self.pending = self.pending[size:]
        return size


class _Limited(io.RawIOBase):
    """The unpacked bytes of a file, which raise once there are too many for the part of `packed` that gave them."""

    def __init__(self, path: Path, packed: IO[bytes], stream: Any) -> None:
        self.path = path
        self.packed = packed
        self.stream = stream
        self.unpacked = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size = int(self.stream.readinto(memoryview(buffer)[:ALWAYS_UNPACKED]))
        self.unpacked += size
        require_plausible_size(self.path, self.packed.tell(), self.unpacked)
        return size


_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"BZh[1-9](1AY|\x17rE)": bz2.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _Zstd,
}
"""The bytes with which each kind of compressed file begins."""


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, unpacked. Any failure to read them becomes an InputError that names the file."""
    try:
        decompressor = _decompressor(path)
        with open(path, "rb") as file:
            if decompressor is None:
                yield file
            else:
                with decompressor(file) as stream:
                    yield io.BufferedReader(_Limited(path, file, stream), HEAD)
    except FileNotFoundError:
        message = f"{path} does not exist. Paths in a study are relative to the study file."
        if path.name in examples.listed(examples.FOLDER) and path.suffix:
            message += f" For a sample, run: hetsim example {path.name} > {path}"
        raise InputError(message) from None
    except (OSError, EOFError, lzma.LZMAError, zlib.error, zstandard.ZstdError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read ({reason}). Check that it is a whole, readable file.") from None


def require_plausible_size(path: Path, packed: int, unpacked: int) -> None:
    """Refuse a file that unpacks to far more than real data do."""
    if unpacked > ALWAYS_UNPACKED and unpacked > MAX_RATIO * packed:
        raise TooLargeError(
            f"{path} unpacks to more than {in_bytes(ALWAYS_UNPACKED)} and to more than {MAX_RATIO} times its size, "
            "which is past the limit. If it is the right file, unpack it first."
        )


def is_compressed(path: Path) -> bool:
    return _decompressor(path) is not None


def first_bytes(path: Path) -> bytes:
    """The head of the unpacked file."""
    with opened(path) as stream:
        return stream.read(HEAD)


def _decompressor(path: Path) -> Callable[[IO[bytes]], Any] | None:
    with open(path, "rb") as raw:
        start = raw.read(8)
    return next((opener for magic, opener in _DECOMPRESSORS.items() if re.match(magic, start)), None)
