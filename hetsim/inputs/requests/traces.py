"""Traces of requests. They are streamed, so memory follows the distinct ids."""

import warnings
from collections.abc import Iterable, Iterator
from itertools import islice, repeat
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hetsim.core.spec.names import Named, warn_of_lookalikes
from hetsim.inputs.files import compression, npy
from hetsim.inputs.requests import access_logs
from hetsim.inputs.requests.access_logs import AccessLog
from hetsim.inputs.requests.ids import NumberIds, TextIds
from hetsim.inputs.requests.trace_tables import Count, Entries, TraceTable
from hetsim.inputs.summaries import counted, summary
from hetsim.inputs.tables import table
from hetsim.inputs.tables.layout import ENOUGH, Column, layout_of
from hetsim.support import checks
from hetsim.support.arrays import Array, widened
from hetsim.support.errors import HetsimWarning, InputError
from hetsim.support.limits import MAX_OBJECTS, require_at_most

CHUNK = 1 << 15
"""Requests that are handled at once. Their ids and numbers then stay in the processor's cache."""
MAX_SPELLED_OUT = 10_000_000_000
"""Requests that runs and repeats may stand for. That many take minutes, and more come from a wrong column."""
HARDLY_REPEATS = 0.95
"""A trace with more distinct ids than this share of its requests was likely read from a column of times."""
ORACLE_GENERAL = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])
"""libCacheSim's records."""


class Requests:
    """A stream of requests, for one pass. It yields arrays of object numbers, given in order of first appearance.

    Attributes:
        ids: The table of the ids so far, with their `count` and `names`.
        where: Names the source in messages.
    """

    def __init__(self, entries: Iterable[Entries], where: str, block_size: int = 1, source: Any = None) -> None:
        """`source` is the table or the log that the entries come from, which knows what it passed over."""
        self.where = where
        self.ids: Any = None
        self._entries = entries
        self._block_size = block_size
        self._source = source
        self._spelled_out = 0.0

    @classmethod
    def of(cls, ids: Iterable[Any]) -> "Requests":
        """The requests in a list, an array or any other iterable."""
        checks.require_unmasked("requests", ids)
        if hasattr(ids, "dtype") and (array := np.asarray(ids)).ndim == 1 and array.dtype.kind in "iu":
            return cls((Entries(array[first : first + CHUNK]) for first in range(0, len(array), CHUNK)), "requests")
        stream = iter(ids)
        return cls(map(Entries, iter(lambda: list(islice(stream, CHUNK)), [])), "requests")

    @classmethod
    def in_file(
        cls,
        path: str | PathLike[str],
        column: Column | None = None,
        format: str | None = None,
        run: Count = None,
        repeat: Count = None,
        block_size: int | None = None,
        **layout: Any,
    ) -> "Requests":
        """The requests in a file. The arguments are those of `read_trace`."""
        path, settings = Path(path), layout_of(layout)
        if block_size is not None and not run:
            raise InputError("block_size divides a run into blocks: set run too, to the column of the sizes.")
        block_size = 1 if block_size is None else checks.whole("block_size", block_size, least=1)
        if format is not None:
            if run or repeat or settings.select:
                raise InputError("run, repeat and select name columns, which a binary trace lacks: leave them out.")
            return cls(map(Entries, _records(path, format)), str(path))
        kind = table.format_of(path, settings, ("npy", "npz"), "a trace")
        if kind in ("npy", "npz"):
            return cls(_from_array(path, column, run, repeat), str(path), block_size)
        plain = column in (None, "path") and settings.delimiter is None and not (run or repeat or settings.select)
        if kind == "text" and plain and access_logs.is_log(path, settings):
            log = AccessLog(path, settings)
            return cls(map(Entries, log), str(path), source=log)
        rows = TraceTable(path, settings, kind, column, {"run": run, "repeat": repeat})
        return cls(rows, str(path), block_size, rows)

    def __iter__(self) -> Iterator[Array]:
        for codes, repeats in self.with_repeats():
            if repeats is None:
                yield codes
            else:
                yield from (codes[entry] for entry, _ in self._spelled(repeats))

    def with_repeats(self) -> Iterator[tuple[Array, Array | None]]:
        """Object numbers, and how often each comes in a row, or None for once."""
        for entries in self._entries:
            repeats = None if entries.repeat is None else self._counts("repeat", entries.repeat)
            if entries.run is None and repeats is None:
                yield self._numbered(entries.ids), None
            elif entries.run is None and repeats is not None:
                asked = np.flatnonzero(repeats)
                ids = [entries.ids[at] for at in asked] if isinstance(entries.ids, list) else entries.ids[asked]
                yield self._numbered(ids), repeats[asked]
            else:
                yield from ((self._numbered(ids), None) for ids in self._runs(entries, repeats))
        if self.ids is None or not self.ids.count:
            raise InputError(f"{self.where} holds no requests.")
        if isinstance(self._source, AccessLog):
            self.ids.drop_prefix(self._source.only_site)

    def _numbered(self, ids: Any) -> Array:
        if self.ids is None:
            self.ids = NumberIds() if isinstance(ids, np.ndarray) else TextIds()
        codes = self.ids.codes(ids)
        require_at_most(f"objects in {self.where}", self.ids.count, MAX_OBJECTS)
        return codes

    def _runs(self, entries: Entries, repeats: Array | None) -> Iterator[Array]:
        """The blocks that each line touches, in order. A line that is repeated goes through its run each time."""
        starts, sizes = self._counts("column", entries.ids), self._counts("run", entries.run)
        firsts = starts // self._block_size
        lengths = np.where(sizes > 0, (starts + sizes - 1) // self._block_size + 1 - firsts, 0)
        require_at_most(f"blocks in one run of {self.where}", lengths.max(), MAX_OBJECTS)
        for entry, step in self._spelled(lengths if repeats is None else lengths * repeats.astype(float)):
            yield firsts[entry] + step % lengths[entry]

    def _spelled(self, counts: Array) -> Iterator[tuple[Array, Array]]:
        """For the requests that entries with these counts stand for: each one's entry, and its step within that."""
        self._spelled_out += counts.sum(dtype=float)
        require_at_most(f"requests in {self.where}", self._spelled_out, MAX_SPELLED_OUT)
        counts = counts.astype(np.int64)
        stops = np.cumsum(counts)
        for first in range(0, int(counts.sum()), CHUNK):
            requests = np.arange(first, min(first + CHUNK, stops[-1]))
            entry = np.searchsorted(stops, requests, "right")
            yield entry, requests - (stops - counts)[entry]

    def _counts(self, key: str, numbers: Any) -> Array:
        values = checks.numbers(f"{self.where}: {key}", numbers)
        if (bad := (values != np.floor(values)) | (values > 2**53)).any():
            raise InputError(f"{self.where}: {key} has {values[bad][0]:g}, and must hold whole numbers. Correct {key}.")
        return values.astype(np.int64)

    def summary(self, total: int) -> str:
        """What was read, once it has been. It also warns of what looks wrong."""
        if self.ids.count >= ENOUGH and self.ids.count > HARDLY_REPEATS * total:
            warnings.warn(
                f"{self.where}: almost no id repeats ({self.ids.count:,} in {total:,} requests). "
                "Check column, delimiter or format.",
                HetsimWarning,
                stacklevel=3,
            )
        about = [f"{counted(total, 'request')} for {counted(self.ids.count, 'object')}"]
        if self._source is None:
            return summary(Path(self.where), about)
        if isinstance(self.ids, TextIds):
            warn_of_lookalikes(self.where, self.ids.names())
        return summary(Path(self.where), about + self._source.about, self._source.passed_over)


def read_trace(
    path: str | PathLike[str],
    column: Column | None = None,
    *,
    format: str | None = None,
    run: Count = None,
    repeat: Count = None,
    block_size: int | None = None,
    **layout: Any,
) -> Named:
    """Read each object's share of the requests from a list of ids, a table, a web server's log or a binary trace.

    Args:
        path: The file. It may be compressed, and of any length.
        column: The column of the ids, by name or by number from 1.
        format: For a binary trace, "oracleGeneral" or the NumPy type of bare ids, such as ">i4".
        run: The column that says how many consecutive ids a line stands for, as in a disk's trace. False if none does.
        repeat: The column that says how many requests a line stands for. False if none does.
        block_size: With `run`, the size of a block in the unit of the ids and the runs, such as 4096 for bytes.
        layout: The keys of docs/files.md that settle how a table is read.

    Returns:
        A value for a cache's `rates`. Its `values` are the shares, most requested first, its `names` are the ids,
        and its `summary` says what was read and which columns were not.

    Raises:
        InputError: If the file cannot be read, or can be read in two ways, as when a column looks like a count.
            The message names the key that settles it.
    """
    requests = Requests.in_file(path, column, format, run, repeat, block_size, **layout)
    counts = np.zeros(0, np.int64)
    for codes, repeats in requests.with_repeats():
        if requests.ids.count > len(counts):
            counts = widened(counts, 2 * requests.ids.count)
        np.add.at(counts, codes, 1 if repeats is None else repeats)
    order, total = by_popularity(counts[: requests.ids.count]), counts.sum()
    return Named(counts[order] / total, requests.ids.names(order), requests.summary(int(total)))


def by_popularity(counts: Array) -> Array:
    """The objects' numbers, most requested first. Of equals, the one that came first stays first."""
    return np.argsort(-counts, kind="stable")


def _records(path: Path, format: str) -> Iterator[Array]:
    """The ids in a binary trace."""
    try:
        record = ORACLE_GENERAL if format.lower() == "oraclegeneral" else np.dtype([("id", format)])
    except (TypeError, ValueError, SyntaxError):
        record = None
    if record is None or record["id"].kind not in "iu":
        raise InputError(f'format = {format!r}: give "oracleGeneral", or a NumPy type of whole numbers such as ">i4".')
    with compression.opened(path) as stream:
        while content := stream.read(CHUNK * record.itemsize):
            if len(content) % record.itemsize:
                raise InputError(f"{path} ends inside a record of {record.itemsize} bytes. Check the file, and format.")
            yield np.frombuffer(content, record)["id"]


def _from_array(path: Path, column: Column | None, run: Count, repeats: Count) -> Iterator[Entries]:
    runs, counts = (npy.column(path, given) if given else repeat(None) for given in (run, repeats))
    for ids, own_runs, own_counts in zip(npy.column(path, column), runs, counts):
        if any(own is not None and len(own) != len(ids) for own in (own_runs, own_counts)):
            raise InputError(f"{path} has arrays of different lengths. Give one run or repeat for each id.")
        yield Entries(ids if run else _as_ids(ids), own_runs, own_counts)


def _as_ids(array: Array) -> Array | list[str]:
    """Whole numbers stay as they are, and anything else becomes text."""
    if array.dtype.kind == "S":
        return [name.decode("utf-8", "backslashreplace") for name in array.tolist()]
    return array if array.dtype.kind in "iu" else array.astype(str).tolist()
