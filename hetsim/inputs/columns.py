"""A value for each object, from a column of a table or an array."""

from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hetsim.core.spec.names import Claim, Named, listed, repeated, warn_of_lookalikes
from hetsim.inputs.files import formats, npy
from hetsim.inputs.requests.ids import TextIds
from hetsim.inputs.summaries import counted, summary
from hetsim.inputs.tables import headers, table
from hetsim.inputs.tables.layout import Column, Row, layout_of
from hetsim.inputs.tables.roles import role_of
from hetsim.inputs.tables.table import Table
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, unknown
from hetsim.support.limits import MAX_OBJECTS, require_at_most

NAME_WORDS = 2
"""A line of more words above a single column is a title, which a blank line may well follow."""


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
    kind = formats.format_of(path, ("npy", "npz", *table.FORMATS), "a column of numbers")
    if kind in ("npy", "npz"):
        return _unnamed(path, np.concatenate([np.empty(0), *npy.column(path, column, MAX_OBJECTS)]))
    source = Table.in_file(path, settings, kind, lambda width: width >= column if isinstance(column, int) else True)
    if column is None and len(source.head) == 1 and source.numeric == source.columns:  # one row, written across
        (row,) = source.head
        return _unnamed(path, source.numbers([row.line] * len(source.columns), list(map(row.cell, source.columns))))

    labelling = None if labels is None else headers.find_column(source, "labels", labels)
    given = None if column is None else headers.find_column(source, "column", column)
    wanted = _only_column(source, labelling, words) if given is None else given
    as_words = words and wanted not in source.numeric
    headers.find_start(source, [] if as_words else [wanted])
    naming = _likely_names(source, wanted) if labelling is None else labelling
    values, names = _values_and_names(source, wanted, as_words, naming)

    about = [f"{counted(len(values), 'value')} from {source.title(wanted)}"]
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
    return Named(values, names, text, Claim.HINT if labelling is None else Claim.LABELS)


def _unnamed(path: Path, values: Array) -> Named:
    return Named(checks.vector(str(path), values), None, summary(path, [counted(len(values), "value")]))


def _only_column(source: Table, labels: int | None, words: bool) -> int:
    """The one column that holds numbers, leaving aside the labels and a plain index."""
    top = source.head[0]
    has_index = role_of((source.names or top.cells)[0]) == "index" and len(source.columns) > 1
    others = [column for column in source.columns if column != labels and not (column == 0 and has_index)]
    numeric = [column for column in others if column in source.numeric]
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
    if len(source.columns) == 1 and not source.layout.skip_blank:
        _refuse_blank_lines(source, np.concatenate(lines))
    return values, None if naming is None else names


def _refuse_blank_lines(source: Table, lines: Array) -> None:
    """In a single column, a blank line is an empty cell, unless the whole file is double-spaced."""
    if source.names and source.start and len(" ".join(source.names).split()) <= NAME_WORDS:
        lines = np.append(source.head[source.start - 1].line, lines)
    comments = np.array(sorted(source.text.comment_lines if source.text else ()), int)
    blanks = np.diff(lines) - 1 - np.diff(np.searchsorted(comments, lines))
    double_spaced = source.text is not None and len(blanks) > 1 and blanks.all()
    if blanks.any() and not double_spaced:
        above, below = next(pairwise(lines[np.flatnonzero(blanks)[0] :]))
        line = next(line for line in range(above + 1, below) if line not in comments)
        raise InputError(f"{source.place(line)}: a value is missing. Fill it in, or set skip_blank = true.")


def _by_label(values: Array, names: list[str], repeats: str) -> tuple[Array, list[str]]:
    """One value for each distinct name, in the order in which the names first come."""
    ids = TextIds()
    codes = ids.codes(names)
    sums = np.bincount(codes, values)
    return sums / np.bincount(codes) if repeats == "mean" else sums, ids.names()
