"""Summaries and tables on a terminal."""

import os
import re
import sys
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from rich import box
from rich.cells import cell_len
from rich.console import Console, JustifyMethod, RenderableType
from rich.table import Table as Grid
from rich.text import Text

from hetsim.campaign.results import Campaign
from hetsim.report.summary.compose import Summary, summarise
from hetsim.report.summary.point import BARS
from hetsim.report.tables import full as tables
from hetsim.report.tables.full import Table

PIPED_WIDTH = 80
"""Columns, when the output is not a terminal and COLUMNS is not set."""
PROSE_WIDTH = 100
"""Longer lines of prose are hard to read, however wide the terminal."""
GAP = 2
VERDICT_STYLES = {"sound": "green", "caution": "yellow"}
ASCII_STAND_INS = str.maketrans(BARS, "_.-:=+x#")
"""For an encoding that lacks the sparkline's blocks."""
NO_BREAK = "\N{NO-BREAK SPACE}"
UNFINISHED = "This campaign is still running, or was stopped. hetsim run carries it on."


def print_campaign(
    campaign: Campaign,
    point: int | None = None,
    *,
    path: object = "OUT.h5",
    highlight: Sequence[str] = (),
    said: Iterable[str] = (),
) -> None:
    """Print the summary on standard output, and then failures and warnings on standard error.

    Args:
        point: The one point of a sweep to sum up.
        path: The result file, for the commands that show the rest.
        highlight: The observables to put first.
        said: Messages that the run has printed already.
    """
    summary = summarise(campaign, point=point, highlight=highlight)
    skips_were_said = any(message.startswith(tables.SKIPPING) for message in said)
    if point is not None:
        options = f"--point {point} --full"
    else:
        options = "--full [--point N]" if len(campaign) > 1 else "--full"
    further = f"More: hetsim show {path} {options}; hetsim report {path}"
    console = _console()
    closing = [*summary.caveats, *summary.notes, *([] if skips_were_said else summary.skips), further]
    grids = [list(_table(table, console.width)) for table in summary.tables]
    blocks: list[Sequence[RenderableType]] = [*_opening(summary), *grids, closing]
    _print(console, [part for block in blocks if block for part in ("", *block)][1:])
    _print_problems(summary.problems, campaign)


def _opening(summary: Summary) -> Iterator[list[RenderableType]]:
    """Two blocks: what was modelled, and then the answer with its verdict."""
    yield [line for line in (summary.title, summary.subject) if line]
    answer: list[RenderableType] = [_text(" ".join(summary.answer), "bold")] if summary.answer else []
    if summary.verdict is not None:
        answer.append(_text(" ".join(summary.verdict.sentences), VERDICT_STYLES[summary.verdict.level]))
    yield answer


def print_in_full(campaign: Campaign, point: int | None = None) -> None:
    """Print every observable of every point, or of one, and then each failure and warning on standard error."""
    indices = range(len(campaign)) if point is None else [point]
    if campaign.answer is not None and point is None:
        print_table(Table(repr(campaign.answer), *campaign.answer.table(), []))
    if len(indices) > 1:
        print_table(tables.overview_table(campaign))
    problems: list[str] = []
    explained: set[str] = set()
    for index in indices:
        comparison = campaign[index]
        problems += tables.problems(comparison)
        table = tables.comparison_table(comparison)
        table.notes = [note for note in table.notes if note not in explained or note.startswith(tables.MARK)]
        explained.update(table.notes)
        if len(indices) > 1:
            print()
        print_table(table)
        if (found := campaign.sensitivity(index)) is not None:
            print()
            print_table(Table(found.sentence(), *found.table(), [found.caveat] if found.caveat else []))
    _print_problems(problems, campaign)


def print_table(table: Table) -> None:
    """Print a table with its title and its notes."""
    console = _console()
    grids = list(_table(replace(table, title="", notes=[]), console.width))
    _print(console, [_text(table.title, "bold"), *(["", *grids, ""] if grids else []), *table.notes])


def _print_problems(problems: Iterable[str], campaign: Campaign) -> None:
    sys.stdout.flush()
    for message in [*problems, *([] if campaign.complete else [UNFINISHED])]:
        print(_text(message).plain, file=sys.stderr)


def _console() -> Console:
    width_is_known = sys.stdout.isatty() or os.environ.get("COLUMNS", "").isdigit()
    return Console(width=None if width_is_known else PIPED_WIDTH)


def _print(console: Console, parts: Iterable[RenderableType]) -> None:
    with console.capture() as captured:
        for part in parts:
            if isinstance(part, str | Text):
                part = _wrapped(_text(part) if isinstance(part, str) else part, min(console.width, PROSE_WIDTH))
            console.print(part)
    text = "\n".join(line.rstrip() for line in captured.get().splitlines())
    if not console.encoding.startswith("utf"):
        text = text.translate(ASCII_STAND_INS)
    print(text)


def _wrapped(text: Text, width: int) -> Text:
    """Prose in lines of this width, which never part a figure from its interval, or a key from its value."""
    tied = re.sub(r" ([±=]) ", rf"{NO_BREAK}\1{NO_BREAK}", text.plain)
    return Text(textwrap.fill(tied, width, break_on_hyphens=False).replace(NO_BREAK, " "), text.style)


def _table(table: Table, width: int) -> Iterator[RenderableType]:
    """A table's title and grid. Columns that do not fit go into further grids beneath."""
    if table.title:
        yield _text(table.title)
    for number, columns in enumerate(_pages(table, width) if table.rows else ()):
        grid = Grid(box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 1, 0, 0), show_edge=False)
        for index, column_width in zip(columns, _widths(table, columns, width)):
            side: JustifyMethod = "left" if index < table.text_columns else "right"
            heading = Text("\n").join(map(_text, table.header[index].split("\n")))
            grid.add_column(heading, justify=side, overflow="fold", width=column_width)
        for row in table.rows:
            grid.add_row(*(_text(row[index]) for index in columns))
        if number:
            yield ""
        yield grid
    yield from table.notes


class _Extent(NamedTuple):
    """The width of a column when its words wrap, and when nothing does."""

    least: int
    natural: int


def _extent(table: Table, index: int) -> _Extent:
    """Headers and columns of words may wrap between words. A number and its interval never wrap."""
    header, cells = table.header[index], [row[index] for row in table.rows]
    unbreakable = [word for cell in cells for word in cell.split()] if index < table.text_columns else cells
    least = max(map(cell_len, [*header.split(), *unbreakable, " "]))
    return _Extent(least, max(least, *map(cell_len, [*header.split("\n"), *cells])))


def _pages(table: Table, width: int) -> Iterator[list[int]]:
    """The columns, split into as many grids as they need. Each grid repeats the columns of words."""
    leading = list(range(table.text_columns))
    columns = list(leading)
    for index in range(table.text_columns, len(table.header)):
        needed = sum(_extent(table, column).least + GAP for column in (*columns, index)) - GAP
        if needed > width and columns != leading:
            yield columns
            columns = list(leading)
        columns.append(index)
    yield columns


def _widths(table: Table, columns: list[int], width: int) -> list[int]:
    """Each column's least width, plus what is left over. The columns that lack the least are served first."""
    extents = [_extent(table, index) for index in columns]
    widths = [extent.least for extent in extents]
    lacking = [extent.natural - extent.least for extent in extents]
    spare = max(width - sum(widths) - GAP * (len(columns) - 1), 0)
    for position in sorted(range(len(columns)), key=lacking.__getitem__):
        extra = min(lacking[position], spare)
        widths[position] += extra
        spare -= extra
    return widths


def _text(words: str, style: str = "") -> Text:
    """Users' words as they are: no markup is read in them, and no control codes reach the terminal."""
    return Text(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", words), style)
