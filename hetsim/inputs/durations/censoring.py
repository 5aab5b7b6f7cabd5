"""The column that says which durations have not ended."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from hetsim.core.spec import dates
from hetsim.core.spec.names import listed
from hetsim.inputs.durations.kinds import kind_named
from hetsim.inputs.tables import selection
from hetsim.inputs.tables.layout import Column, one_of, spelling
from hetsim.inputs.tables.roles import role_of
from hetsim.inputs.tables.table import Table
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError

Flag = Column | Mapping[Any, Any] | Literal[False] | None
"""A column of true and false, or a column with the cells that count as true, or False if there is none."""

_UNENDED = re.compile(
    r"(right.?)?censored|(still.?)?(running|alive)|timed?.?out|cancell?ed.*|ongoing|suspen\w+|surviv\w+|working|active"
    r"|open|pending|in.?(service|progress)|s",
    re.IGNORECASE,
)
_END = re.compile(r"end|stop|fail|death|died|discharge|recover|finish|close|complet")
"""Found in the name of a column of dates that is blank while a duration lasts."""
_TRUTHS = dict.fromkeys(("1", "true", "yes", "y", "t"), True) | dict.fromkeys(("0", "false", "no", "n", "f"), False)


class Censoring:
    """The `columns` that may flag censored durations. The unfinished ones often come last, so every cell is judged."""

    def __init__(self, table: Table, others: list[int], censored: Flag, event: Flag) -> None:
        """`others` are the columns that have no meaning yet. `censored` and `event` are the user's keys."""
        if censored and event:
            raise InputError("censored and event say the same in opposite ways. Set only one of them.")
        self.table = table
        self._key, self._given = ("event", event) if event else ("censored", censored)
        if self._given:
            names = list(self._given) if isinstance(self._given, Mapping) else [self._given]
            if len(names) != 1:
                raise InputError(f'{self._key} names one column, as in {{ State = ["RUNNING", "TIMEOUT"] }}.')
            self.columns = [selection.find_keyed(table, self._key, names[0])]
        elif censored is False or event is False:
            self.columns = []
        else:
            traits = [c for c in others if kind_named(table.name(c)) != "label" and role_of(table.name(c)) != "name"]
            suspects = [column for column in others if self._is_suspect(column, traits == [column])]
            self.columns = sorted(suspects, key=lambda column: self._meaning(column) not in ("censored", "event"))

    def flags(self, found: dict[int, list[str]]) -> tuple[int | None, Array | None]:
        """From the cells of the `columns`: the one that says which durations have not ended, and a flag for each."""
        for column in self.columns:
            meaning, truths = self._meaning(column), self._truths(column, list(dict.fromkeys(found[column])))
            if meaning in ("censored", "event") and None not in truths.values():
                return column, np.array([truths[cell] for cell in found[column]]) == (meaning == "censored")
            is_binary = None not in truths.values() or set(map(spelling, truths)) <= {"", "0", "1", "2"}
            lacks_an_end = "" in truths and any(map(dates.is_date, truths))
            may_censor = len(truths) > 1 and (is_binary or lacks_an_end or any(map(_UNENDED.fullmatch, truths)))
            if meaning in ("censored", "withdrawn") and not is_binary and all(map(str.isdecimal, truths)):
                raise InputError(
                    f"{self.table.path}: {self.table.title(column)} looks like counts of censored durations. Give "
                    "those rows of their own, with a count and a flag, or set censored = false to leave them out."
                )
            if may_censor or self._given or meaning == "censored":
                raise self._question(column, found[column])
        return None, None

    def _meaning(self, column: int) -> str | None:
        return self._key if self._given else kind_named(self.table.name(column))

    def _is_suspect(self, column: int, is_alone: bool) -> bool:
        """A column of 0 and 1 with an unknown name may be any trait, unless it `is_alone` beside the durations."""
        cells, name = {cell.lower() for cell in self.table.first_cells(column)}, self.table.name(column).lower()
        if self._meaning(column) in ("censored", "event", "withdrawn", "flag") or "censored" in cells:
            return True
        is_an_end = _END.search(name) is not None and any(map(dates.is_date, cells))
        return is_an_end or cells == {"f", "s"} or (cells == {"0", "1"} and (is_alone or not self.table.names))

    def _truths(self, column: int, cells: list[str]) -> dict[str, bool | None]:
        """What each distinct cell says, or None if that is not known."""
        if not isinstance(self._given, Mapping):
            return {cell: _TRUTHS.get(spelling(cell).lower()) for cell in cells}
        is_true = one_of(*self._given.values())
        if not any(map(is_true, cells)):
            raise InputError(
                f"{self.table.path}: {self.table.title(column)} has {listed(cells)}, and none of the cells that "
                f"{self._key} names. Correct them, or set censored = false if all the durations have ended."
            )
        return {cell: is_true(cell) for cell in cells}

    def _question(self, column: int, cells: list[str]) -> InputError:
        """A word such as RUNNING speaks for itself. 0 and 1 are used both ways, so both readings are offered."""
        counts = Counter(cells)
        offered = [cell for cell in counts if _UNENDED.fullmatch(cell)][:1] or sorted(counts)[
            : 1 if "" in counts else 2
        ]
        readings = (
            f"censored = {selection.example(self.table, column, cell)} for {counts[cell] / len(cells):.0%} of them"
            for cell in offered
        )
        return InputError(
            f"{self.table.path}: {self.table.title(column)} has {listed(counts)}, and may say which durations have not "
            f"ended. Name the cells that mean so, such as {', or '.join(readings)}. If all have ended, set "
            "censored = false."
        )
