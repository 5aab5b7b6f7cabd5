"""Tables on a terminal."""

import re
import sys

from rich import box
from rich.console import Console
from rich.table import Table as Grid
from rich.text import Text

from hetsim.campaign.results import Campaign
from hetsim.report import tables
from hetsim.report.tables import Table

FULL_TABLES_UP_TO = 3
MAX_PROBLEMS = 20


def print_table(table: Table) -> None:
    console = Console(width=None if sys.stdout.isatty() else 10_000)
    grid = Grid(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(table.header):
        grid.add_column(_text(name), justify="left" if index < table.text_columns else "right", overflow="fold")
    for row in table.rows:
        grid.add_row(*map(_text, row))
    console.print(_text(table.title), style="bold")
    console.print(grid)
    for note in table.notes:
        console.print(_text(note))


def print_campaign(campaign: Campaign, point: int | None = None) -> None:
    """The results on standard output, and then the failures and warnings on standard error."""
    chosen = range(len(campaign)) if point is None else [point]
    if len(chosen) > FULL_TABLES_UP_TO:
        overview = tables.overview_table(campaign)
        overview.notes.append("For all the observables of one point: hetsim show OUT.h5 --point N")
        print_table(overview)
    problems = []
    for index in chosen:
        comparison = campaign[index]
        problems += tables.problems(comparison)
        if len(chosen) <= FULL_TABLES_UP_TO:
            print("\n" * (index != chosen[0]), end="")
            print_table(tables.comparison_table(comparison))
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
