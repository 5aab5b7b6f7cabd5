"""A value for each object, from a column of a table or an array."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hetsim.core.spec.durations import Durations
from hetsim.core.spec.names import Claim, Named, listed, repeated, warn_of_lookalikes
from hetsim.inputs.durations import exposition
from hetsim.inputs.durations.companions import Companions, Keys
from hetsim.inputs.durations.reading import read_durations
from hetsim.inputs.files import npy
from hetsim.inputs.requests.ids import TextIds
from hetsim.inputs.summaries import counted, summary
from hetsim.inputs.tables import headers, table
from hetsim.inputs.tables.layout import Column, Row, holds, layout_of
from hetsim.inputs.tables.quantities import has_known_unit
from hetsim.inputs.tables.roles import role_of
from hetsim.inputs.tables.selection import selected
from hetsim.inputs.tables.table import Table
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, located, unknown
from hetsim.support.limits import MAX_OBJECTS, require_at_most


@dataclass(frozen=True, eq=False, repr=False)
class _ColumnAmongOthers(Named):
    """A column beside another that may change its meaning as durations, as counts or flags for censoring do."""

    _arguments: dict[str, Any] = field(default_factory=dict)

    def as_durations(self) -> Durations:
        """What `PhaseType.fit` takes in place of the bare values."""
        with located("the file has more than this column, so read it with read_durations"):
            return read_durations(**self._arguments)


def read_column(
    path: str | PathLike[str],
    column: Column | None = None,
    labels: Column | None = None,
    *,
    repeats: str | None = None,
    words: bool = False,
    **layout: Any,
) -> Named:
    """Read one number for each object from a table or an array.

    Args:
        path: The file. It may be compressed.
        column: The column's name, or its number from 1. It is not needed if only one holds numbers.
        labels: The column that names the objects. Without it, each row is an object, whatever the other columns hold.
        repeats: "sum" or "mean", to make one value of the rows that share a label.
        words: Take text too, such as the names of states or groups.
        layout: The keys of docs/files.md that settle how a table is read.

    Returns:
        A value for any argument that has an entry for each object. It has `values`, `names` and a `summary` of what
        was read, and NumPy takes it as an array.

    Raises:
        InputError: If a value is missing or negative, if a label comes twice, or if the file can be read in two ways.
            The message names the line, and the key that settles it.
    """
    path, settings = Path(path), layout_of(layout)
    if repeats not in (None, "sum", "mean"):
        raise unknown("repeats", repeats, ("sum", "mean"))
    if repeats and labels is None:
        raise InputError("repeats joins the rows that share a label: set labels too.")
    kind = table.format_of(path, settings, ("npy", "npz"), "a column of numbers")
    if kind in ("npy", "npz"):
        return _unnamed(path, np.concatenate([np.empty(0), *npy.column(path, column, MAX_OBJECTS)]))
    source = selected(Table.in_file(path, settings, kind, [column, labels], holds([column, labels])))
    if column is None and source.is_one_row:
        return _unnamed(path, source.across())

    labelling = None if labels is None else headers.find_column(source, "labels", labels)
    given = None if column is None else headers.find_column(source, "column", column)
    wanted = _only_column(source, labelling, words) if given is None else given
    as_words = words and wanted not in source.numeric
    headers.find_start(source, [] if as_words else [wanted])
    source.skip_blank([wanted])
    naming = _likely_names(source, wanted) if labelling is None else labelling
    values, names = _values_and_names(source, wanted, as_words, naming)

    about = [f"{counted(len(values), 'value')} from {source.title_and_unit(wanted)}"]
    if labelling is not None and names is not None:
        about.append(f"named by {source.title(labelling)}")
        warn_of_lookalikes(str(path), names)
        if repeats and not as_words:
            values, names = _by_label(values, names, repeats)
            about.append(f"as the {repeats} for each of {counted(len(names), 'name')}")
        elif twice := repeated(names):
            raise InputError(
                f"{path}: {source.title(labelling)} has {listed(twice)} more than once, and each label must be one "
                'object. Set repeats = "sum" or "mean" to join such rows, or leave labels out if each row is an object.'
            )
    text = summary(path, about, source.passed_over([wanted, labelling]))
    found = values, names, text, Claim.HINT if labelling is None else Claim.LABELS
    if as_words:
        return Named(*found)
    beside = Companions(source, [wanted], Keys())
    if beside.units is not None and len(set(source.first_cells(beside.units))) > 1:
        raise InputError(
            f"{path}: {source.title(beside.units)} gives the values several units. Write each in the same cell as its "
            "number, or read the file with read_durations."
        )
    is_metric = kind == "text" and exposition.is_exposition(path)
    if is_metric or (beside.matter and not repeats):
        which = None if is_metric else wanted + 1 if column is None else column
        return _ColumnAmongOthers(*found, {"path": path.absolute(), "column": which, **layout})
    return Named(*found)


def read_pairs(path: str | PathLike[str], columns: Sequence[Column] | None = None, **layout: Any) -> Named:
    """Read pairs of names, such as a type of job and a server, from two columns. By default they are the first two."""
    path, settings = Path(path), layout_of(layout)
    kind = table.format_of(path, settings, (), "pairs of names")
    source = selected(Table.in_file(path, settings, kind, columns or ()))
    used = [headers.find_column(source, "columns", column) for column in columns or ()] or source.columns[:2]
    if len(used) != 2:
        raise InputError(f"{path}: a pair takes two columns. Set columns, such as columns = [1, 2], or delimiter.")
    headers.find_start(source, [column for column in used if column in source.numeric])
    if not source.names and settings.header is None and role_of(source.head[source.start].cell(used[1])) == "name":
        source.start, source.names = source.start + 1, source.head[source.start].cells
    headers.settle_text_header(source, used)
    source.skip_blank(used)
    pairs = [pair for block in source.blocks(used, as_text=used) for pair in zip(*block.columns)]
    about = f"{counted(len(pairs), 'pair')} of {' and '.join(map(source.title, used))}"
    return Named(pairs, None, summary(path, [about], source.passed_over(used)))


def _unnamed(path: Path, values: Array) -> Named:
    return Named(checks.vector(str(path), values), None, summary(path, [counted(len(values), "value")]))


def _only_column(source: Table, labels: int | None, words: bool) -> int:
    """The one column that holds numbers, leaving aside the labels and a plain index."""
    top = source.head[0]
    has_index = role_of((source.names or top.cells)[0]) == "index" and len(source.columns) > 1
    others = [column for column in source.columns if column != labels and not (column == 0 and has_index)]
    measured = [column for column in source.measured if column in others and not words]
    numeric = [column for column in others if column in source.numeric]
    # Beside plain numbers, 08:30:00 is a time of day, and a word after a number may make it a name.
    last = source.body[-1]
    numeric += [c for c in measured if not numeric or (has_known_unit(last.cell(c)) and ":" not in last.cell(c))]
    if len(numeric) == 1 or len(others) == 1:
        return (numeric or others)[0]
    raise InputError(
        f"{source.place(top.line)}: {len(others if words else numeric)} of its columns hold "
        f"{'values' if words else 'numbers'}. Set column to the name or the number, from 1, of the one to read."
    )


def _likely_names(source: Table, wanted: int) -> int | None:
    """A column that names the objects, though nobody said so. It counts only if another input has the same names."""
    others = [column for column in source.columns if column != wanted]
    called_names = [column for column in others if role_of(source.name(column)) == "name"]
    return next(iter(called_names or [column for column in others if column not in source.numeric]), None)


def _values_and_names(source: Table, wanted: int, as_words: bool, naming: int | None) -> tuple[Any, list[str] | None]:
    columns = [wanted] if naming in (None, wanted) else [wanted, naming]
    as_text = columns if as_words else columns[1:]
    parts, names, lines = [], list[str](), []
    for block in source.blocks(columns, as_text, may_be_empty=columns[1:]):
        parts.append(block.columns[0])
        lines.append(np.asarray(block.lines))
        if naming is not None:
            names += block.columns[-1] if naming in as_text else [f"{value:g}" for value in block.columns[-1]]
    source.refuse_total(Row(int(lines[-1][-1]), source.last_cells))
    values = [word for part in parts for word in part] if as_words else np.concatenate(parts).astype(float)
    require_at_most(f"entries in {source.path}", len(values), MAX_OBJECTS)
    source.refuse_blank_lines(np.concatenate(lines))
    return values, None if naming is None else names


def _by_label(values: Array, names: list[str], repeats: str) -> tuple[Array, list[str]]:
    """One value for each distinct name, in the order in which the names first come."""
    ids = TextIds()
    codes = ids.codes(names)
    sums = np.bincount(codes, values)
    return sums / np.bincount(codes) if repeats == "mean" else sums, ids.names()
