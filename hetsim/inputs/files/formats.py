"""Telling a file's format from its head, and handing a whole file to a library."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hetsim.inputs.files import compression, text
from hetsim.support.errors import InputError
from hetsim.support.limits import require_memory

EXPANSION = 20
"""Bytes of memory for each byte of a file that a library reads whole, as it builds Python objects for every entry."""

_BINARY = {
    "npy": rb"\x93NUMPY",
    "Parquet": rb"PAR1",
    "an old .xls workbook": rb"\xd0\xcf\x11\xe0",
    "a 7z archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "a tar archive": rb"(?s).{257}ustar[\0 ]",
    "compressed with LZ4": rb"\x04\x22\x4d\x18",
    "an HDF5 file": rb"\x89HDF",
    "a MATLAB file": rb"MATLAB \d",
    "an SQLite database": rb"SQLite format",
    "an Arrow or Feather file": rb"ARROW1|FEA1",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "an R data file": rb"RD[XA][23]\n|X\n\0\0\0",
    "a PDF": rb"%PDF-",
}
# Every repetition that could match in several ways is possessive (*+), so a failed match is never tried again in
# another way, and the time stays in proportion to the head.
_XML_PROLOGUE = r"(?s)(?:\s++|<\?.*?\?>|<!--.*?-->|<!DOCTYPE.*?>)*+"
MATRIX_MARKET_BANNER = r"(?i)\A(?:\s*+%++(?! ?MatrixMarket\s)[^\r\n]*+)*+\s*+%++ ?MatrixMarket(?=\s)"
"""SciPy insists on the banner's exact form. The Network Repository writes it with one %, and some put notes above."""
_TEXT = {
    "Matrix Market": MATRIX_MARKET_BANNER,
    "GraphML": _XML_PROLOGUE + r"<graphml",
    "GML": r"(?:\s*+(?:#|Creator|Version).*+\n)*+\s*+graph\s*+\[",
    "Pajek": r"(?i)(?:\s*+%.*+\n)*+\s*+\*(?:vertices|network)\s",
    "DIMACS": r"(?:\s*+c(?:[ \t].*+)?\n)*+\s*+p[ \t]++[a-z]++[ \t]++\d++[ \t]++\d++\s",
    "a GEXF graph": _XML_PROLOGUE + r"<gexf",
    "a UCINET DL graph": r"(?i)\s*+dl[\s,]++n[rcm]?\s*+=",
    "a GDF graph": r"(?i)\s*+(?:node|edge)def>",
    "a Graphviz graph": r"(?s)(?:\s++|//[^\n]*+|/\*.*?\*/)*+(?:strict\s++)?(?:di)?graph\b[^\n\[{]*+\s*+\{",
    "XML or HTML": r"(?i)\s*+<(?:\?xml|!doctype|!--|html)",
    "JSON": r'\s*+(?:\[\s*+)?\{\s*+"[^"\n]*+"\s*+:|\s*+\[\s*+\[\s*+[\d"]',
}
_READ = ("npy", "npz", "xlsx", "Parquet", "Matrix Market", "GraphML", "GML", "Pajek", "DIMACS")
"""The formats that some reader takes. The others are named as they stand in a sentence."""


def format_of(path: Path, readable: tuple[str, ...], what: str) -> str:
    """One of the `readable` formats, or "text" for none that is known.

    Raises:
        InputError: If the file has another known format, and so cannot hold `what`.
    """
    head = compression.first_bytes(path)
    found = next((name for name, magic in _BINARY.items() if re.match(magic, head)), None)
    if head.startswith(b"PK\x03\x04"):
        found = _inside_zip(path)
    if found is None:
        start = "\n".join(text.first_lines(path)) + "\n"
        found = next((name for name, pattern in _TEXT.items() if re.match(pattern, start)), "text")
    if found not in (*readable, "text"):
        kind = f"in the {found} format" if found in _READ else found
        remedy = "Unpack it" if "archive" in found or "compressed" in found else "Save it as CSV"
        other = " or GraphML" if "graph" in found else ""
        raise InputError(f"{path} is {kind}, from which hetsim does not read {what}. {remedy}{other}.")
    return found


def whole(path: Path) -> io.BytesIO:
    """All of a file, unpacked, unless what a library makes of it would not fit in memory."""
    content = io.BytesIO()
    with compression.opened(path) as stream:
        while block := stream.read(text.CHUNK):
            content.write(block)
            _require_room(path, content.tell())
    content.seek(0)
    return content


@contextmanager
def through_library(path: Path, name: str) -> Iterator[None]:
    """Turn any failure inside into an InputError. A damaged file can fail in each of a library's layers."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path} is not a readable {name} ({error}). Save it again, or as CSV.") from None


def _inside_zip(path: Path) -> str:
    with through_library(path, ".xlsx workbook or .npz file"), zipfile.ZipFile(whole(path)) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    compression.require_plausible_size(path, path.stat().st_size, sum(sizes.values()))
    _require_room(path, sum(sizes.values()) / 4)  # sheets and arrays are streamed from the archive, and need less
    if all(name.endswith(".npy") for name in sizes):
        return "npz"
    if "content.xml" in sizes:
        return "an OpenDocument file"
    return "xlsx" if any(name.startswith("xl/") for name in sizes) else "a zip archive"


def _require_room(path: Path, size: float) -> None:
    require_memory(f"Reading {path}", EXPANSION * size, "Save it as CSV or .npy, which are streamed.")
