"""Telling a file's format from its content."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hetsim.inputs import text
from hetsim.support.errors import InputError
from hetsim.support.limits import require_memory

EXPANSION = 20
"""Bytes of memory for each byte of a file that a library reads whole."""

_XML = rb"(?s)\s*(<\?xml.*?\?>\s*|<!--.*?-->\s*|<!DOCTYPE.*?>\s*)*"
READ = {
    "npy": rb"\x93NUMPY",
    "Parquet": rb"PAR1",
    "Matrix Market": rb"(?i)%%MatrixMarket",
    "GraphML": _XML + rb"<graphml",
    "GML": rb"(\s*(#|Creator|Version).*\n)*\s*graph\s*\[",
}
NOT_READ = {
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
    "a GEXF graph": _XML + rb"<gexf",
    "a Pajek graph": rb"(?i)(%.*\n)*\*(vertices|network)\s",
    "a Graphviz graph": rb"\s*(strict\s+)?(di)?graph\b[^\n\[]*\{",
    "XML or HTML": rb"(?i)\s*<(\?xml|!doctype|html)",
    "JSON": rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:|\s*\[\s*\[\s*[\d"]',
}


def format_of(path: Path, readable: tuple[str, ...], what: str) -> str:
    """One of the `readable` formats, "text", or an error that says that the file cannot hold `what`."""
    start = text.first_bytes(path).removeprefix(b"\xef\xbb\xbf")
    found = next((name for name, magic in (READ | NOT_READ).items() if re.match(magic, start)), "text")
    if start.startswith(b"PK\x03\x04"):
        found = _inside_zip(path)
    if found not in (*readable, "text"):
        kind = f"in the {found} format" if found in (*READ, "npz", "xlsx") else found
        raise InputError(f"{path} is {kind}, from which hetsim does not read {what}. Unpack it, or save it as CSV.")
    return found


def whole(path: Path) -> io.BytesIO:
    """All of a file, decompressed, unless what it holds would not fit in memory."""
    content = io.BytesIO()
    with text.opened(path) as stream:
        while chunk := stream.read(1 << 22):
            content.write(chunk)
            _require_room(path, content.tell())
    content.seek(0)
    return content


@contextmanager
def through_library(path: Path, name: str) -> Iterator[None]:
    """A damaged file fails in any of a library's layers, each with errors of its own."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path} is not a readable {name} ({error}). Save it again, or as CSV.") from None


def _inside_zip(path: Path) -> str:
    with through_library(path, ".xlsx workbook or .npz file"), zipfile.ZipFile(whole(path)) as archive:
        members = {member.filename: member.file_size for member in archive.infolist()}
    _require_room(path, sum(members.values()) / 4)
    if all(name.endswith(".npy") for name in members):
        return "npz"
    if "content.xml" in members:
        return "an OpenDocument file"
    return "xlsx" if any(name.startswith("xl/") for name in members) else "a zip archive"


def _require_room(path: Path, size: float) -> None:
    require_memory(f"Reading {path}", EXPANSION * size, "Save it as CSV or .npy, which are streamed.")
