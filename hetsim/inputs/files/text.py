"""From a path to lines of text, whatever the encoding and the line ending."""

import codecs
import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from charset_normalizer import from_bytes

from hetsim.inputs.files.compression import HEAD, first_bytes, opened
from hetsim.support.errors import HetsimWarning, InputError, TooLargeError
from hetsim.support.limits import MAX_OBJECTS

MAX_LINE = 10_000_000
"""Characters in a line. Half a million numbers written across fit, and their cells stay well under 1 GB."""
MAX_LINES = MAX_OBJECTS
"""Lines in a file that is held in memory, since each gives an object or an edge. Traces are streamed, and have more."""
CHUNK = 1 << 17
"""Characters or bytes that are handled at once. Fewer mean more calls, and more outgrow the processor's cache."""
NOT_TEXT = "Save it as CSV, .npy or .xlsx, or for a binary trace set format."

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Line(NamedTuple):
    """A line without its ending. `number` counts from 1."""

    number: int
    text: str


class Chunk(NamedTuple):
    """Whole lines: their `numbers`, and their `content` with line feeds between them."""

    numbers: range
    content: str

    def lines(self) -> list[str]:
        return self.content.split("\n")

    def last_line(self) -> Line:
        return Line(self.numbers[-1], self.content[self.content.rfind("\n") + 1 :])

    def numbered(self) -> Iterator[Line]:
        return map(Line, self.numbers, self.lines())


def lines(path: Path, encoding: str | None = None) -> Iterator[Line]:
    """The lines of a file that will be held in memory, but for blank ones."""
    for chunk in chunks(path, encoding):
        yield from (line for line in chunk.numbered() if line.text.strip())


def first_lines(path: Path) -> list[str]:
    """The lines in the head of a file, of which the last may be cut short. Only their ASCII characters are sure."""
    head = first_bytes(path)
    return head.decode(marked_encoding(head) or "utf-8", "replace").splitlines()


def chunks(path: Path, encoding: str | None = None, *, streamed: bool = False) -> Iterator[Chunk]:
    """The file's text, some lines at a time. Only a file that is `streamed` may have more than MAX_LINES lines."""
    encoding = encoding or marked_encoding(first_bytes(path))
    encoding = _survey(path, encoding, streamed)
    number = 1
    with opened(path) as stream:
        try:
            reader = io.TextIOWrapper(stream, encoding, newline=None)
            while content := reader.read(CHUNK):
                rest_of_line = reader.readline(MAX_LINE)
                content += rest_of_line
                if "\0" in content:
                    line = number + content.count("\n", 0, content.find("\0"))
                    raise InputError(f"{path}, line {line}: this is not text. {NOT_TEXT}")
                if len(rest_of_line) == MAX_LINE:
                    raise _line_too_long(path, number + content.count("\n", 0, -1))
                content = content.replace("\ufeff", "").rstrip("\x1a").removesuffix("\n")
                numbers = range(number, number + _line_feeds(content.encode(errors="replace")) + 1)
                if content.strip():
                    yield Chunk(numbers, content)
                number = numbers.stop
        except LookupError:
            raise InputError(f"encoding = {encoding!r} is unknown: give a name such as 'cp1252'.") from None
        except UnicodeError:
            raise InputError(
                f"{path} is not {encoding} text after line {number - 1}. Set encoding, or save it as UTF-8."
            ) from None


def _line_feeds(block: bytes) -> int:
    """NumPy counts them several times faster than `bytes.count` does."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte order mark declares, or UTF-16 if every other byte is 0, as its digits make it."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return name
    even_zeros, odd_zeros = head[0::2].count(0), head[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(head) / 4 and min(even_zeros, odd_zeros) < len(head) / 20:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


def _survey(path: Path, encoding: str | None, streamed: bool) -> str:
    """Find the encoding, if it is None, and refuse a file that is past a limit.

    This pass over the bytes is many times faster than parsing them, so a refusal comes within seconds.
    """
    decoder = codecs.getincrementaldecoder("utf-8")()
    line, line_length, sound_bytes = 1, 0, 0
    with opened(path) as stream:
        while True:
            block = stream.read(HEAD)
            try:
                if encoding is None:
                    sound_bytes += len(block) - len(decoder.decode(block, final=not block))
            except UnicodeDecodeError as error:
                _refuse_stray_byte(path, block, sound_bytes, line + block.count(b"\n", 0, error.start))
                encoding = _code_page(path, block)
            if not block:
                return encoding or "utf-8"
            endings = _line_feeds(block) or block.count(b"\r")
            line += endings
            line_length = 0 if endings else line_length + len(block)
            if line_length > 4 * MAX_LINE:  # a character takes four bytes at most
                raise InputError(f"{path} is not text. {NOT_TEXT}") if not any(block) else _line_too_long(path, line)
            if line > MAX_LINES + 1 and not streamed:
                raise TooLargeError(f"{path} has more than {MAX_LINES:,} lines, which is past the limit. Use fewer.")


def _line_too_long(path: Path, line: int) -> InputError:
    return TooLargeError(
        f"{path}, line {line}: its length is past the limit of {MAX_LINE:,} characters. Put each entry on a line of "
        "its own, or for a binary trace set format."
    )


def _refuse_stray_byte(path: Path, block: bytes, sound_bytes: int, line: int) -> None:
    """Raise if the file is UTF-8 with a little damage. `sound_bytes` counts earlier signs of valid UTF-8.

    Text in a code page forms a valid UTF-8 sequence only by chance, so there the faults far outnumber those signs.
    """
    text = block.decode("utf-8", "replace")
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    if sound_bytes + beyond_ascii > 3 * text.count("\ufffd"):
        raise InputError(f"{path}, line {line}: this is UTF-8 text with a stray byte. Correct it, or set encoding.")


def _code_page(path: Path, block: bytes) -> str:
    """Guess a legacy encoding, and warn. All agree on digits and separators, so a wrong guess only misspells names."""
    if b"\0" in block:
        raise InputError(f"{path} is not text. {NOT_TEXT}")
    sample = b"\n".join(line for line in block.splitlines() if not line.isascii())
    best = None
    # Lone accents are too little for the library to go by, and are nearly always Western European.
    if re.search(rb"[\x80-\xff]{3}", sample):
        best = from_bytes(sample, cp_exclusion=["utf_16", "utf_16_be", "utf_16_le", "cp037", "cp500"]).best()
    guess = "cp1252" if best is None else best.encoding
    if guess == "cp1252" and re.search(rb"[\x81\x8d\x8f\x90\x9d]", block):  # the bytes that cp1252 leaves undefined
        guess = "latin-1"
    warnings.warn(f"{path} is not UTF-8, and was read as {guess}. If names look wrong, set encoding.", HetsimWarning, 2)
    return guess
