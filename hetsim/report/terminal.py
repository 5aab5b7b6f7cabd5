"""Tables on a terminal."""

import re
import sys
from collections.abc import Iterable, Iterator
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as Grid
from rich.text import Text

from hetsim.campaign.results import Campaign
from hetsim.report import tables
from hetsim.report.tables import Table

FULL_TABLES_UP_TO = 3
MAX_PROBLEMS = 20
WIDTH = 80
"""Columns, when the output is not a terminal."""
GAP = 2


def print_table(table: Table, said: set[str] | None = None) -> None:
    """Notes in `said` are left out, and the others are added to it."""
    console = Console(width=None if sys.stdout.isatty() else WIDTH)
    with console.capture() as captured:
        console.print(_text(table.title), style="bold")
        for columns in _pages(table, console.width) if table.rows else ():
            grid = Grid(box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 1, 0, 0), show_edge=False)
            for index, width in zip(columns, _widths(table, columns, console.width)):
                side: Any = "left" if index < table.text_columns else "right"
                grid.add_column(_text(table.header[index]), justify=side, overflow="fold", width=width)
            for row in table.rows:
                grid.add_row(*(_text(row[index]) for index in columns))
            console.print("", grid, "")
        for note in table.notes:
            if note not in (said or ()):
                console.print(_text(note))
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))
    if said is not None:
        said.update(table.notes)


def _extents(table: Table, index: int) -> tuple[int, int]:
    """A column's least and natural width. Headers and words may wrap between words, and numbers never."""
    cells = [row[index] for row in table.rows]
    words = [word for cell in cells for word in cell.split()] if index < table.text_columns else cells
    return max(map(cell_len, [*table.header[index].split(), *words, " "])), max(
        map(cell_len, [table.header[index], *cells])
    )


def _pages(table: Table, width: int) -> Iterator[list[int]]:
    """The columns, in as many tables as they need. Each repeats the columns of words."""
    lead = list(range(table.text_columns))
    columns = list(lead)
    for index in range(table.text_columns, len(table.header)):
        needed = sum(_extents(table, column)[0] + GAP for column in (*columns, index)) - GAP
        if needed > width and columns != lead:
            yield columns
            columns = list(lead)
        columns.append(index)
    yield columns


def _widths(table: Table, columns: list[int], width: int) -> list[int]:
    """Each column's least width, and then the room that is left, to those that need little of it first."""
    extents = [_extents(table, index) for index in columns]
    widths = [least for least, _ in extents]
    spare = max(width - sum(widths) - GAP * (len(columns) - 1), 0)
    for at in sorted(range(len(columns)), key=lambda at: extents[at][1] - extents[at][0]):
        extra = min(max(extents[at][1] - widths[at], 0), spare)
        widths[at], spare = widths[at] + extra, spare - extra
    return widths


def print_campaign(campaign: Campaign, point: int | None = None, said: Iterable[str] = ()) -> None:
    """The results on standard output, and then the failures and warnings on standard error. Nothing is `said` twice."""
    chosen = range(len(campaign)) if point is None else [point]
    if len(chosen) > FULL_TABLES_UP_TO:
        overview = tables.overview_table(campaign)
        overview.notes.append("For all the observables of one point: hetsim show OUT.h5 --point N")
        print_table(overview)
    problems, notes = [], set(said)
    for index in chosen:
        comparison = campaign[index]
        problems += tables.problems(comparison)
        if len(chosen) <= FULL_TABLES_UP_TO:
            print("\n" * (index != chosen[0]), end="")
            print_table(tables.comparison_table(comparison), notes)
    problems.sort(key=lambda message: not message.startswith("Failed"))
    if len(problems) > MAX_PROBLEMS:
        problems[MAX_PROBLEMS:] = [f"... and {len(problems) - MAX_PROBLEMS:,} more: see each with --point N."]
    if not campaign.complete:
        problems.append("This campaign is still running, or was stopped. hetsim run carries it on.")
    for message in problems:
        print(_text(message).plain, file=sys.stderr)


def _text(words: str) -> Text:
    """Users' words as they are: no markup is read in them, and no control codes reach the terminal."""
    return Text(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", words))
