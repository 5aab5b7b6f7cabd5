"""The requests in a table: which column holds the ids, and whether a line stands for more than one request."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

from hetsim.inputs.tables import delimiters, headers, roles
from hetsim.inputs.tables.layout import ENOUGH, Column, Layout, Row
from hetsim.inputs.tables.numerals import is_number
from hetsim.inputs.tables.selection import selected
from hetsim.inputs.tables.table import Table
from hetsim.support.errors import HetsimWarning, InputError

Count = Column | Literal[False] | None
"""A column of counts, or False if the user says that there is none."""


class Entries(NamedTuple):
    """Some lines of a trace: their ids, and perhaps the length of each one's run and how often each comes."""

    ids: Any
    run: Any = None
    repeat: Any = None


class TraceTable:
    """One pass over a table of requests."""

    def __init__(self, path: Path, layout: Layout, kind: str, column: Column | None, counts: dict[str, Count]) -> None:
        """`counts` has the user's `run` and `repeat`."""
        table = Table.in_file(path, layout, kind, [column], is_trace=True)
        table.ragged = layout.delimiter == delimiters.SPACE and isinstance(column, int)
        if table.delimiter == delimiters.NONE and layout.delimiter is None and _has_fields(table, column):
            table = _by_words(table, column)
        self.table = selected(table)
        self.counting = {
            key: headers.find_column(table, key, given) for key, given in counts.items() if given not in (None, False)
        }
        self.ids = self._only_column() if column is None else headers.find_column(table, "column", column)
        # Ids that are only mostly numbers are text, and then a first line of text is no header.
        table.numeric = [c for c in table.numeric if all(is_number(row.cell(c)) for row in table.body)]
        numbers = [*([self.ids] if self.ids in table.numeric else []), *self.counting.values()]
        headers.find_start(table, numbers or table.numeric)
        headers.settle_text_header(table, [self.ids])
        table.skip_blank([self.ids, *self.counting.values()])
        self._questions = self._questions_about_counts() if all(given is None for given in counts.values()) else {}
        if "run" in self.counting:
            self._warn_of_several_disks()

    def __iter__(self) -> Iterator[Entries]:
        as_text = [] if "run" in self.counting else [self.ids]
        doubtful = list(self._questions)
        columns = [self.ids, *self.counting.values(), *doubtful]
        for block in self.table.blocks(columns, as_text + doubtful, may_be_empty=doubtful):
            ids, *counts = block.columns
            for question, cells in zip(self._questions.values(), counts):
                if not set(cells) <= {"1", "1.0"}:  # a count of 1 means the same whatever the answer
                    raise InputError(question)
            yield Entries(ids, **dict(zip(self.counting, counts)))
        if "repeat" in self.counting:
            self.table.refuse_total(Row(block.lines[-1], self.table.last_cells))

    @property
    def about(self) -> list[str]:
        table = self.table
        ids = [f"ids from {table.title(self.ids)}"] if table.names or len(table.columns) > 1 else []
        return ids + [f"{key}s from {table.title(column)}" for key, column in self.counting.items()]

    @property
    def passed_over(self) -> list[str]:
        return self.table.passed_over([self.ids, *self.counting.values()])

    def _only_column(self) -> int:
        table, top = self.table, self.table.head[0]
        columns = [column for column in table.columns if column not in self.counting.values()] or table.columns
        columns = [c for c in columns if c >= len(top.cells) or roles.role_of(top.cells[c]) != "index"] or columns
        if len(columns) > 1:
            raise _which_column(table, table.body[0].cells)
        return columns[0]

    def _warn_of_several_disks(self) -> None:
        table = self.table
        for column in table.columns:
            names_disks = roles.DEVICE.fullmatch(roles.folded(table.name(column)))
            if names_disks and len(set(table.first_cells(column))) > 1:
                warnings.warn(
                    f"{table.path}: {table.title(column)} names several disks, and blocks with the same address were "
                    "taken for one. Keep the lines of one disk, or give each disk addresses of its own.",
                    HetsimWarning,
                    stacklevel=5,
                )

    def _questions_about_counts(self) -> dict[int, str]:
        """What to ask about each column whose name says that a line stands for several requests."""
        table = self.table
        names = table.names or table.commented_header
        if len(names) <= self.ids:
            return {}
        questions = {}
        on_disk = roles.ADDRESS.fullmatch(roles.folded(names[self.ids]))
        for column in table.numeric:
            name = roles.folded(names[column]) if column < len(names) and column != self.ids else ""
            keys = [key for key, pattern in roles.COUNTS.items() if pattern.fullmatch(name)]
            if on_disk and (keys or roles.EXTENT.fullmatch(name)):
                keys = list(dict.fromkeys(["run", *keys]))
            if keys:
                meanings = {"run": "that many consecutive ids", "repeat": "that many requests for its id"}
                choices = ", ".join(f'{key} = "{names[column]}" if a line stands for {meanings[key]}' for key in keys)
                in_bytes = " If it counts bytes, set block_size too." if roles.EXTENT.fullmatch(name) else ""
                questions[column] = (
                    f"{table.path}: `{names[column]}` looks like a count. Set {choices}, "
                    f"or {keys[0]} = false if each line is one request.{in_bytes}"
                )
        return questions


def _has_fields(table: Table, column: Column | None) -> bool:
    """Whether lines with different numbers of words are records, and not ids with spaces in them."""
    lines = [row.cell(0).split() for row in table.body]
    if min(map(len, lines)) < 2:
        return False
    a_field_of_numbers = any(all(map(is_number, field)) for field in zip(*lines))
    all_differ = len(set(map(tuple, lines))) == len(lines) >= ENOUGH  # as records with a time do
    return a_field_of_numbers or all_differ or (isinstance(column, int) and column > 1)


def _by_words(lines: Table, column: Column | None) -> Table:
    if column is None:
        raise _which_column(lines, lines.body[0].cell(0).split())
    layout = lines.layout.model_copy(update={"delimiter": delimiters.SPACE})
    table = Table.in_file(lines.path, layout, "text", is_trace=True)
    table.ragged = True
    return table


def _which_column(table: Table, cells: list[str]) -> InputError:
    return InputError(
        f"{table.place(table.body[0].line)}: {cells[:12]} has several columns. Set column to the name or the number, "
        'from 1, of the ids, or delimiter = "none" if each whole line is an id.'
    )
