"""From a path to lines of text, whatever the compression, encoding and line ending."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import zstandard
from charset_normalizer import from_bytes

from hetsim.support.errors import HetsimWarning, InputError

MAX_LINE = 10_000_000
CHUNK = 1 << 16
TEXT_CHUNK = 1 << 15
NOT_TEXT = "Save it as CSV, .npy or .xlsx, or for a binary trace set format."
COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"BZh[1-9](1AY|\x17rE)": bz2.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": lambda path, _: io.BufferedReader(_Zstd(path)),
}
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class _Zstd(io.RawIOBase):
    """The library's own reader takes a file that is cut short for a whole one. This one raises."""

    def __init__(self, path: Path) -> None:
        self.file, self.pending = open(path, "rb"), memoryview(b"")  # noqa: SIM115
        self.frame: Any = None
        self.decompressor = zstandard.ZstdDecompressor(max_window_size=1 << 31)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self.pending:
            ended = self.frame is None or self.frame.eof
            # Small reads bound what one step can expand to.
            if not (packed := (self.frame.unused_data if ended and self.frame else b"") or self.file.read(4096)):
                if ended:
                    return 0
                raise EOFError("it ends in the middle of its compressed data")
            self.frame = self.decompressor.decompressobj() if ended else self.frame
            self.pending = memoryview(self.frame.decompress(packed))
        size = min(len(buffer), len(self.pending))
        buffer[:size], self.pending = self.pending[:size], self.pending[size:]
        return size

    def close(self) -> None:
        self.file.close()
        super().close()


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed. Any failure to read it becomes an error that names it."""
    try:
        with _opener(path)(path, "rb") as stream:
            yield stream
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Paths in a study are relative to the study file.") from None
    except (OSError, EOFError, lzma.LZMAError, zlib.error, zstandard.ZstdError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read ({reason}). Check that it is a whole, readable file.") from None


def _opener(path: Path) -> Any:
    with open(path, "rb") as raw:
        start = raw.read(8)
    return next((opener for magic, opener in COMPRESSIONS.items() if re.match(magic, start)), open)


def is_compressed(path: Path) -> bool:
    return _opener(path) is not open


def first_bytes(path: Path) -> bytes:
    with opened(path) as stream:
        return stream.read(4096)


def lines(path: Path, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """Each line with its number, from 1, and without its ending."""
    for first, some in chunks(path, encoding):
        yield from enumerate(some, first)


def chunks(path: Path, encoding: str | None = None) -> Iterator[tuple[int, list[str]]]:
    """Some lines at a time, with the number of the first."""
    encoding, number = encoding or _encoding(path), 1
    with opened(path) as stream:
        try:
            text = io.TextIOWrapper(stream, encoding, newline=None)
            while content := text.read(TEXT_CHUNK) + (rest := text.readline(MAX_LINE)):
                if len(rest) == MAX_LINE or "\0" in content:
                    line = number + content.count("\n", 0, content.find("\0"))
                    raise InputError(f"{path}, line {line}: this is not text. {NOT_TEXT}")
                some = content.replace("\ufeff", "").rstrip("\x1a").removesuffix("\n").split("\n")
                yield number, some
                number += len(some)
        except LookupError:
            raise InputError(f"encoding = {encoding!r} is unknown: give a name such as 'cp1252'.") from None
        except UnicodeError:
            raise InputError(
                f"{path} is not {encoding} text after line {number - 1}. Set encoding, or save it as UTF-8."
            ) from None


def _encoding(path: Path) -> str:
    start = first_bytes(path)
    for mark, name in MARKS.items():
        if start.startswith(mark):
            return name
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    decoder, line, foreign = codecs.getincrementaldecoder("utf-8")(), 1, 0
    with opened(path) as stream:
        while True:
            chunk = stream.read(CHUNK)
            try:
                foreign += len(chunk) - len(decoder.decode(chunk, final=not chunk))
            except UnicodeDecodeError as error:
                text = chunk.decode("utf-8", "replace")
                if foreign + len(text) - len(text.encode("ascii", "ignore")) > 3 * text.count("\ufffd"):
                    line += chunk.count(b"\n", 0, error.start)
                    raise InputError(
                        f"{path}, line {line}: this is UTF-8 text with a stray byte. Correct it, or set encoding."
                    ) from None
                return _code_page(path, chunk)
            line += chunk.count(b"\n")
            if not chunk:
                return "utf-8"


def _code_page(path: Path, sample: bytes) -> str:
    """Code pages agree on digits and separators, so a wrong guess can only misspell names. It is announced."""
    if b"\0" in sample:
        raise InputError(f"{path} is not text. {NOT_TEXT}")
    foreign = b"\n".join(line for line in sample.splitlines() if not line.isascii())[:20_000]
    guesses = from_bytes(foreign, cp_exclusion=["utf_16", "utf_16_be", "utf_16_le", "cp037", "cp500"])
    accents_only = not any(a > 127 and b > 127 and c > 127 for a, b, c in zip(foreign, foreign[1:], foreign[2:]))
    best = guesses.best()
    guess = "cp1252" if accents_only or best is None else best.encoding
    if guess == "cp1252" and any(byte in sample for byte in b"\x81\x8d\x8f\x90\x9d"):
        guess = "latin-1"
    warnings.warn(f"{path} is not UTF-8, and was read as {guess}. If names look wrong, set encoding.", HetsimWarning, 2)
    return guess
