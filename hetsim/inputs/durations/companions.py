"""The columns that change what a column of durations means: counts, percentiles, edges of bins, flags for censoring.

A column whose name and shape leave no doubt is followed. One that only may be meant so is asked about.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from hetsim.core.spec.names import listed
from hetsim.inputs.durations import cells
from hetsim.inputs.tables import headers, numerals, quantities, roles, selection
from hetsim.inputs.tables.layout import Column, one_of, spelling
from hetsim.inputs.tables.table import Table
from hetsim.inputs.tables.time_names import seconds_in, unit_of
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError

Given = Column | Literal[False] | None
"""A column, or False if the user says that there is none."""
Flag = Given | Mapping[Column, Any]
"""Such a column of true and false, or a column with the cells that count as true."""

BINS = ("upper", "lower", "middle", "cumulative")
NAMES = {
    "percentiles": r".*(percentile|quantile|pctl).*|e?cdf|cum(ulative)?(share|percent(age)?|prob(ability)?|fraction)",
    "cumulative": r"(cum(ulative)?|running)(count|freq(uency)?|n|total|cases)?|totalcount",
    "count": rf"{roles.TALLY.pattern}|n|number|num|anzahl|effectif|nombre",
    "share": r"share|prob(ability)?|proportion|percent(age)?|pct|%|p|fraction|pmf|density|weights?|w|rel.*freq.*",
    "censored": r"(is|right)?censored|stillrunning",
    "event": r"(is)?event|(event)?observed",
    "flag": r".*(cens|event|status|state|outcome).*|(is|has|still)?(result|delta|dead|deaths?|died|fail(ed|ure)?|broken"
    r"|completed?|done|ended|finished|recovered|discharged|churn(ed)?|alive|running|ongoing|active|open|suspended"
    r"|timed?out)|e|d",
    "metric": r"metric(name)?|measure(ment)?|variable|field|series|stat(istic)?",
    "lower": r"(bin|bucket|time)?(lower|low|left|lo)(bound|edge|limit)?.{,9}|(bin|bucket)(start|min|from).*",
    "upper": r"le|(bin|bucket|time)?(upper|high|right|hi)(bound|edge|limit)?.{,9}|(bin|bucket)(end|max|to).*|upto.*",
    "bin": r"(bin|bucket|class).{,9}",
    "label": r".*id|ts|timestamp|date(time)?|index|unnamed:0",
    "duration": r".*(duration|elapsed|latency|lifetime|runtime|wait|delay|took|taken|(response|service)time).*",
}
"""For each kind of column, the pattern of its folded names. The first that matches counts."""
_PATTERNS = {kind: re.compile(pattern) for kind, pattern in NAMES.items()}
_A_PERCENTILE = re.compile(r".*(p|pct|perc|percentile)\(?(50|75|9\d)[\d.]*\)?\D*|(50|75|9\d)[\d.]*(%|th).*|.*median.*")
_UNENDED = re.compile(
    r"(right.?)?censored|(still.?)?(running|alive)|timed?.?out|cancell?ed.*|ongoing|suspen\w+|surviv\w+|working|active"
    r"|open|pending|in.?(service|progress)|s",
    re.IGNORECASE,
)
_TRUTHS = {"1": True, "true": True, "yes": True, "y": True, "t": True}
_TRUTHS |= {"0": False, "false": False, "no": False, "n": False, "f": False}


class Keys(NamedTuple):
    """The arguments of `read_durations` that say what the other columns mean."""

    weights: Given = None
    censored: Flag = None
    event: Flag = None
    percentiles: Given = None
    bins: str | None = None


def kind_of(table: Table, column: int) -> str | None:
    name = roles.folded(table.name(column))
    return next((kind for kind, pattern in _PATTERNS.items() if pattern.fullmatch(name)), None)


def only_durations(table: Table, given: list[int]) -> int:
    """The one column that may hold the durations, beside those that were `given` another meaning."""
    candidates = [column for column in table.columns_of(cells.is_duration) if column not in given] or table.columns
    unclaimed = [c for c in candidates if kind_of(table, c) in (None, "duration", "lower", "upper", "bin")]
    unclaimed = [c for c in unclaimed if not table.names or roles.role_of(table.name(c)) != "index"]
    unclaimed = [c for c in unclaimed if c in table.numeric or roles.role_of(table.name(c)) != "time"]
    named = [c for c in unclaimed if kind_of(table, c) in ("duration", "lower") or unit_of(table.name(c), True)]
    for found in (candidates, unclaimed, named):
        if len(found) == 1:
            return found[0]
    raise InputError(
        f"{table.path}: which of {', '.join(map(table.title, candidates))} holds the durations? Set column to "
        "its name or its number from 1."
    )


class Companions:
    """The columns beside one of durations, as the first rows of the table show them.

    Attributes:
        weights, percentiles, upper, units: The columns of the counts, of the share that end by each duration,
            of each interval's upper end, and of each duration's unit. Each may be None.
        bins: What the durations are if they are those of a histogram: one of BINS.
        flags: The columns that may say which durations are censored. That is judged on all of their cells.
        question: What must be asked before the file can be read, or "".
    """

    def __init__(self, table: Table, columns: list[int], keys: Keys) -> None:
        """`columns` has that of the durations, or those of the two ends of intervals."""
        table.require_data()
        self.table, self.keys, self.question = table, keys, ""
        self.column, self.upper = columns[0], next(iter(columns[1:]), None)
        self._others = {column: kind_of(table, column) for column in table.columns if column not in columns}
        self._first = self._numbers(self.column, lambda cell: quantities.split(cells.ends_of(cell)[0]))
        steps = np.diff(self._first[np.isfinite(self._first)])
        self._is_sorted = len(steps) > 0 and bool((steps > 0).all() or (steps < 0).all())
        self.weights, self.percentiles = self._given("weights"), self._given("percentiles")
        self.units = next(filter(self._holds_units, self._others), None)
        if keys.weights is None:
            self.weights = self._counts()
        if keys.percentiles is None and not keys.weights:
            self.percentiles = self._percentiles()
        if self.weights is None and self.percentiles is None and keys.weights is None:
            self._ask_about_unnamed_counts()
        self.bins = keys.bins or self._bins()
        self.flags = self._flags()
        self._ask_about_metrics()

    @property
    def used(self) -> list[int]:
        return [column for column in (self.upper, self.weights, self.percentiles, self.units) if column is not None]

    @property
    def matter(self) -> bool:
        """Whether the durations may be something other than plain samples."""
        return bool(self.used or self.flags or self.question)

    def censoring(self, found: dict[int, list[str]]) -> tuple[int | None, Array | None]:
        """The column that says which durations have not ended, and a flag for each, from the cells of `flags`."""
        key, given = ("event", self.keys.event) if self.keys.event else ("censored", self.keys.censored)
        for column in self.flags:
            meaning = key if given else kind_of(self.table, column)
            distinct = {cell: _TRUTHS.get(spelling(cell).lower()) for cell in dict.fromkeys(found[column])}
            if isinstance(given, Mapping):
                is_true = one_of(*given.values())
                distinct = {cell: is_true(cell) for cell in distinct}
                if not any(distinct.values()):
                    raise InputError(f"{self.table.path}: no cell of {self.table.title(column)} is one of {key}.")
            if meaning in ("censored", "event") and None not in distinct.values():
                return column, np.array([distinct[cell] for cell in found[column]]) == (meaning == "censored")
            if given or meaning == "censored" or self._may_censor(distinct):
                raise self._question_about_flag(column, list(distinct))
        return None, None

    def _given(self, key: str) -> int | None:
        given = getattr(self.keys, key)
        return headers.find_column(self.table, key, given) if given else None

    def _numbers(self, column: int, split: Callable[[str], quantities.Quantity] = quantities.split) -> Array:
        """The first values of a column, well enough to see their order. Anything else is NaN."""
        found = []
        for number, factor, unit in map(split, self.table.first_cells(column)):
            readings = [numerals.parse(number, mark) for mark in ((",", ".") if self.table.delimiter == ";" else ".,")]
            value = next((reading for reading in readings if reading is not None), np.nan)
            found.append(value * factor * quantities.unit_called(unit).size)
        return np.array(found)

    def _of_kind(self, *kinds: str | None) -> list[int]:
        return [column for column, kind in self._others.items() if kind in kinds]

    def _ask(self, column: int, what: str, key: str, meaning: str) -> None:
        name = f'"{self.table.name(column)}"' if self.table.name(column) else column + 1
        self.question = self.question or (
            f"{self.table.path}: {self.table.title(column)} looks like {what}. Set {key} = {name} if {meaning}, "
            f"or {key} = false if each line is one duration."
        )

    def _holds_units(self, column: int) -> bool:
        is_beside = column == self.column + 1 or "unit" in self.table.name(column).lower()
        return is_beside and all(map(seconds_in, self.table.first_cells(column)))

    def _counts(self) -> int | None:
        """A table of counts lists each duration once, in order. Beside any other, a count may be of something else."""
        for kind in ("count", "cumulative", "share"):
            columns = [column for column in self._of_kind(kind) if column in self.table.numeric]
            columns = [column for column in columns if set(self.table.first_cells(column)) != {"1"}]
            total = self._numbers(columns[0]).sum() if columns else 0
            is_whole = bool(np.isclose(total, [1, 100], rtol=0.02).any())  # shares are often rounded
            if len(columns) == 1 and (kind == "cumulative" or (self._is_sorted and (kind == "count" or is_whole))):
                return columns[0]
            if columns and (kind == "count" or is_whole or (self._is_sorted and not self._as_percentiles(columns[0]))):
                self._ask(columns[0], "a count", "weights", "it says how often each duration came")
        return None

    def _as_percentiles(self, column: int) -> bool:
        """Whether a column holds shares that rise with the durations."""
        shares = cells.shares(self.table.first_cells(column))
        return shares is not None and len(shares) > 1 and bool((np.diff(shares) * np.diff(self._first) >= 0).all())

    def _percentiles(self) -> int | None:
        named = [
            column
            for column in self._of_kind("percentiles")
            if cells.shares(self.table.first_cells(column)) is not None
        ]
        if self.weights is not None and self._others[self.weights] != "cumulative":
            return None
        named = named or self._of_kind("percentiles") * self._is_sorted  # so that a bad cell is an error
        if named:
            return named[0]
        for column in filter(self._as_percentiles, self._of_kind(None, "share", "metric")):
            labels, shares = self.table.first_cells(column), cells.shares(self.table.first_cells(column))
            assert shares is not None
            has_usual_ones = np.isin(shares.round(9), (0.9, 0.95, 0.99)).any() and not np.allclose(
                np.diff(shares), 0.01
            )
            if has_usual_ones and not all(re.fullmatch(r"[\d.,]+", label) for label in labels):
                return column
            if has_usual_ones or self._others[column] == "share":
                self._ask(column, "percentiles", "percentiles", "it is the share that end by each duration")
        if _A_PERCENTILE.fullmatch(roles.folded(self.table.name(self.column))):
            self.question = (
                f"{self.table.path}: {self.table.title(self.column)} looks like a percentile, whose values are not the "
                "durations themselves. Give the percentiles as quantiles, or set percentiles = false to fit its values."
            )
        return None

    def _ask_about_unnamed_counts(self) -> None:
        """Whole numbers that rise and fall, beside durations that each come once and in order, may be their counts."""
        steps = abs(np.diff(self._first[np.isfinite(self._first)]))
        is_grid = self._is_sorted and 2 * np.isclose(steps, steps.min()).sum() > len(steps)
        for column in self._of_kind(None) if is_grid or (self._is_sorted and len(self._others) == 1) else ():
            numbers = self._numbers(column)
            if (numbers == np.floor(numbers)).all() and numbers.max() > 1 and not (np.diff(numbers) > 0).all():
                self._ask(column, "a count", "weights", "it says how often each duration came")

    def _bins(self) -> str | None:
        """What the durations of a histogram are. If another column has their other edges, that becomes `upper`."""
        own = kind_of(self.table, self.column)
        for column, kind in self._others.items() if self.upper is None else ():
            other = self._numbers(column) if self.weights is not None and self._is_sorted else self._first
            if (own, kind) == ("lower", "upper") or (self._is_sorted and np.array_equal(other[:-1], self._first[1:])):
                self.upper = column
            elif (own, kind) == ("upper", "lower") or (self._is_sorted and np.array_equal(other[1:], self._first[:-1])):
                self.column, self.upper = column, self.column
        has_ranges = any(len(set(cells.ends_of(cell))) > 1 for cell in self.table.first_cells(self.column))
        if self.weights is None or self.upper is not None or has_ranges:
            return None
        rises = (np.diff(self._numbers(self.weights)) >= 0).all()
        if kind_of(self.table, self.weights) == "cumulative" or (own == "upper" and rises):
            return "cumulative"
        if own == "bin":
            self.question = self.question or (
                f"{self.table.path}: {self.table.title(self.column)} names bins. Say which point of each it gives: set "
                'bins = "upper", "lower" or "middle", or "cumulative" if each count includes all shorter durations.'
            )
        return own if own in BINS else None

    def _flags(self) -> list[int]:
        table, keys = self.table, self.keys
        if keys.censored and keys.event:
            raise InputError("censored and event say the same in opposite ways. Set only one of them.")
        key, given = ("event", keys.event) if keys.event else ("censored", keys.censored)
        if given:
            names = list(given) if isinstance(given, Mapping) else [given]
            if len(names) != 1:
                raise InputError(f'{key} = {given}: name one column, as in {{ State = ["RUNNING", "TIMEOUT"] }}.')
            return [selection.find_keyed(table, key, names[0])]
        if keys.censored is False or keys.event is False:
            return []
        others = [column for column in (*self._others, *table.selecting) if column not in self.used]
        named = [
            column for kind in ("censored", "event", "flag") for column in others if kind_of(table, column) == kind
        ]
        unnamed = (
            [] if table.names else [column for column in others if set(self.table.first_cells(column)) == {"0", "1"}]
        )
        return (
            named
            + unnamed
            + [c for c in others if "censored" in map(str.lower, self.table.first_cells(c)) and c not in named]
        )

    def _may_censor(self, truths: dict[str, bool | None]) -> bool:
        """Whether a column has two kinds of cell, in the way of a flag, or has a word such as RUNNING."""
        is_flag = None not in truths.values() or set(map(spelling, truths)) <= {"", "0", "1", "2"}
        return len(truths) > 1 and (is_flag or any(map(_UNENDED.fullmatch, truths)))

    def _question_about_flag(self, column: int, distinct: list[str]) -> InputError:
        cell = next(filter(_UNENDED.fullmatch, distinct), min(distinct))
        return InputError(
            f"{self.table.path}: {self.table.title(column)} has {listed(distinct)}, and may say which durations have "
            f"not ended. Name the cells that do, such as censored = {selection.example(self.table, column, cell)}, or "
            "set event to those that have ended, or censored = false if all have."
        )

    def _ask_about_metrics(self) -> None:
        """A table in long form has the values of several quantities in one column."""
        is_generic = "value" in roles.folded(self.table.name(self.column))
        for column, kind in self._others.items():
            names_metrics = kind == "metric" or (is_generic and roles.folded(self.table.name(column)) == "name")
            found = list(dict.fromkeys(self.table.first_cells(column)))
            if names_metrics and 1 < len(found) < len(self._first) and column not in self.used:
                likely = next((name for name in found if _PATTERNS["duration"].fullmatch(name)), found[0])
                self.question = (
                    f"{self.table.path}: {self.table.title(column)} names several quantities: {listed(found)}. Choose "
                    f"one with select, such as select = {selection.example(self.table, column, likely)}, or a list."
                )
