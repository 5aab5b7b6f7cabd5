"""The columns that change what a column of durations means: counts, percentiles, edges of bins, flags for censoring.

A column whose name and shape leave no doubt is followed. One that only may be meant so is asked about.
"""

import re
from typing import Literal, NamedTuple

import numpy as np

from hetsim.core.spec.names import listed
from hetsim.inputs.durations import cells
from hetsim.inputs.durations.censoring import Censoring, Flag
from hetsim.inputs.durations.kinds import kind_named, share_named
from hetsim.inputs.tables import headers, numerals, quantities, roles, selection
from hetsim.inputs.tables.layout import Column
from hetsim.inputs.tables.table import Table
from hetsim.inputs.tables.time_names import seconds_in
from hetsim.support.arrays import Array

Given = Column | Literal[False] | None
"""A column, or False if the user says that there is none."""

BINS = ("upper", "lower", "middle", "cumulative", "remaining")


class Keys(NamedTuple):
    """The arguments of `read_durations` that say what the other columns mean."""

    weights: Given = None
    censored: Flag = None
    event: Flag = None
    percentiles: Given = None
    bins: str | None = None


class Companions:
    """The columns beside one of durations, as the first rows of the table show them.

    Attributes:
        column, upper: Those of the durations, and of their upper ends if they are intervals.
        weights, percentiles, units: Those of the counts, of the share that end by each duration, and of its unit.
        bins: What the durations are if they stand for the bins of a histogram: one of BINS.
        question: What must be asked before the file can be read, or "".
    """

    def __init__(self, table: Table, columns: list[int], keys: Keys) -> None:
        """`columns` has that of the durations, or those of the two ends of intervals."""
        table.require_data()
        self.table, self.question = table, ""
        self.column, self.upper = columns[0], next(iter(columns[1:]), None)
        self._kinds = {column: kind_named(table.name(column)) for column in table.columns if column not in columns}
        self._durations = self._numbers(self.column)
        self._steps = np.diff(self._durations[np.isfinite(self._durations)])
        self._is_sorted = len(self._steps) > 0 and bool((self._steps > 0).all() or (self._steps < 0).all())

        self.weights = self._counts() if keys.weights is None else self._given("weights", keys.weights)
        self.percentiles = self._given("percentiles", keys.percentiles)
        if keys.percentiles is None and not keys.weights:
            self.percentiles = self._percentiles()
        if self.weights is None and self.percentiles is None and keys.weights is None:
            self._ask_about_unnamed_counts()
        if self.upper is None:
            self._find_other_ends()
        self.bins = keys.bins or self._bins()
        self.units = next(filter(self._holds_units, self._kinds), None)
        others = [column for column in (*self._kinds, *table.selecting) if column not in self.used]
        self.censoring = Censoring(table, others, keys.censored, keys.event)
        self._ask_about_metrics()

    @property
    def used(self) -> list[int]:
        return [column for column in (self.upper, self.weights, self.percentiles, self.units) if column is not None]

    @property
    def matter(self) -> bool:
        """Whether the durations may be something other than plain samples."""
        return bool(self.used or self.censoring.columns or self.question)

    def _counts(self) -> int | None:
        """A table of counts lists each duration once, in order. Beside any other, a count may be of something else."""
        for kind in ("count", "cumulative", "share"):
            columns = [c for c in self._of_kind(kind) if c in self.table.numeric and (self._numbers(c) != 1).any()]
            if not columns:
                continue
            first, *others = columns
            is_tally = kind != "share" or np.isclose(self._numbers(first).sum(), [1, 100], rtol=0.02).any()
            if not others and ((is_tally and self._is_sorted) or self._is_cumulative(first)):
                return first
            if is_tally or (self._is_sorted and self._rising_shares(first) is None):
                self._ask_about_count(first)
        return None

    def _ask_about_unnamed_counts(self) -> None:
        """Whole numbers that rise and fall, beside durations that each come once and in order, may be their counts."""
        if not self._is_sorted:
            return
        is_grid = 2 * np.isclose(abs(self._steps), abs(self._steps).min()).sum() > len(self._steps)
        for column in self._of_kind(None, "survival") if is_grid or len(self._kinds) == 1 else ():
            numbers = self._numbers(column)
            if (numbers == np.floor(numbers)).all() and numbers.max() > 1 and not (np.diff(numbers) > 0).all():
                self._ask_about_count(column)

    def _percentiles(self) -> int | None:
        if self.weights is not None and not self._is_cumulative(self.weights):
            return None
        named = self._of_kind("percentiles")
        readable = [column for column in named if cells.shares(self.table.first_cells(column)) is not None]
        if readable or (named and self._is_sorted):  # then a bad cell is an error
            return (readable or named)[0]
        for column in self._of_kind("survival", None) if self._is_sorted else ():
            shares = cells.shares(self.table.first_cells(column))
            if shares is not None and shares[0] != shares[-1] and self._rises(-shares):
                if self._kinds[column] == "survival" and self._numbers(column).max() <= 1:
                    return column
                if self._kinds[column] == "survival" or self._numbers(column).max() <= 1:
                    self._ask(column, "a survival curve", "percentiles", "it is the share that outlast each duration")
        for column in self._of_kind(None, "share", "metric", "duration"):
            if (shares := self._rising_shares(column)) is None:
                continue
            counts_rows = np.allclose(np.diff(shares), 0.01)
            is_usual = np.isin(shares.round(9), (0.9, 0.95, 0.99)).any() and not counts_rows
            if is_usual and re.search(r"[^\d.,]", "".join(self.table.first_cells(column))):  # such as p99 or 99%
                return column
            if is_usual or self._kinds[column] == "share":
                self._ask(column, "percentiles", "percentiles", "it is the share that end by each duration")
        if share_named(self.table.name(self.column)):
            self.question = (
                f"{self._subject(self.column)} looks like a percentile, whose values are not the durations themselves. "
                "Leave column out and select one row of percentiles, or set percentiles = false to fit its values."
            )
        return None

    def _find_other_ends(self) -> None:
        """Two columns are the ends of intervals if they are named so, or if each bin begins where the last one ends."""
        own = kind_named(self.table.name(self.column))
        for column in self._of_kind("lower", "upper", "le", "edge"):
            kinds, other = (own, self._kinds[column]), self._numbers(column)
            are_bins = self.weights is not None and self._is_sorted
            if kinds == ("lower", "upper") or (are_bins and np.array_equal(other[:-1], self._durations[1:])):
                self.upper = column
            elif kinds == ("upper", "lower") or (are_bins and np.array_equal(other[1:], self._durations[:-1])):
                self.column, self.upper = column, self.column

    def _bins(self) -> str | None:
        has_ranges = any(len(set(cells.ends_of(cell))) > 1 for cell in self.table.first_cells(self.column))
        if self.weights is None or self.upper is not None or has_ranges:
            return None
        own, rises = kind_named(self.table.name(self.column)), self._rises(self._numbers(self.weights))
        if self._is_cumulative(self.weights) or (own == "le" and rises):
            return "cumulative"
        if own in ("bin", "edge") or (own == "upper" and rises):
            self.question = self.question or (
                f"{self._subject(self.column)} names bins. Say which point of each it gives: set "
                'bins = "upper", "lower" or "middle", or "cumulative" if each count includes the one before.'
            )
        return {"le": "upper", "upper": "upper", "lower": "lower"}.get(own or "")

    def _holds_units(self, column: int) -> bool:
        is_beside = column == self.column + 1 or "unit" in self.table.name(column).lower()
        return is_beside and all(map(seconds_in, self.table.first_cells(column)))

    def _ask_about_metrics(self) -> None:
        """A table in long form has the values of several quantities in one column."""
        is_generic = "value" in roles.folded(self.table.name(self.column))
        for column, kind in self._kinds.items():
            names_metrics = kind == "metric" or (is_generic and roles.folded(self.table.name(column)) == "name")
            found = list(dict.fromkeys(self.table.first_cells(column)))
            if names_metrics and 1 < len(found) < len(self._durations) and column not in self.used:
                likely = next((name for name in found if kind_named(name) == "duration"), found[0])
                self.question = (
                    f"{self._subject(column)} names several quantities: {listed(found)}. Choose one with select, such "
                    f"as select = {selection.example(self.table, column, likely)}, or a list of them."
                )

    def _given(self, key: str, given: Given) -> int | None:
        return headers.find_column(self.table, key, given) if given else None

    def _of_kind(self, *kinds: str | None) -> list[int]:
        return [column for column, kind in self._kinds.items() if kind in kinds]

    def _numbers(self, column: int) -> Array:
        """The first values of a column, well enough to see their order. A cell that has none gives NaN."""
        marks, found = ",." if self.table.delimiter == ";" else ".,", []
        for cell in self.table.first_cells(column):
            number, factor, unit = quantities.split(cells.ends_of(cell)[0])
            readings = (reading for mark in marks if (reading := numerals.parse(number, mark)) is not None)
            found.append(next(readings, np.nan) * factor * quantities.unit_called(unit).size)
        return np.array(found)

    def _rises(self, values: Array) -> bool:
        """Whether no value is smaller than that of a shorter duration."""
        return len(values) > 1 and bool((np.diff(values[np.lexsort([values, self._durations])]) >= 0).all())

    def _is_cumulative(self, column: int) -> bool:
        return self._kinds.get(column) == "cumulative" and self._rises(self._numbers(column))

    def _rising_shares(self, column: int) -> Array | None:
        shares = cells.shares(self.table.first_cells(column))
        return shares if shares is not None and self._rises(shares) else None

    def _subject(self, column: int) -> str:
        return f"{self.table.path}: {self.table.title(column)}"

    def _ask_about_count(self, column: int) -> None:
        meaning = "it says how often each duration came"
        if self._rises(-self._numbers(column)):
            meaning += ' (with bins = "remaining" if it counts all that outlast it)'
        self._ask(column, "a count", "weights", meaning)

    def _ask(self, column: int, what: str, key: str, meaning: str) -> None:
        name = f'"{self.table.name(column)}"' if self.table.name(column) else column + 1
        self.question = self.question or (
            f"{self._subject(column)} looks like {what}. Set {key} = {name} if {meaning}, or {key} = false if each "
            "line is one duration."
        )
