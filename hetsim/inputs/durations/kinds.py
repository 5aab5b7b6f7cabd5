"""What the columns of a table of measurements hold, going by their names."""

import re

from hetsim.inputs.durations import cells
from hetsim.inputs.tables import roles
from hetsim.inputs.tables.table import Table
from hetsim.inputs.tables.time_names import unit_of
from hetsim.support.errors import InputError

_UNIT = r"(\(.*\)|[mnuμ]?s|(m?sec|min|hour|day|week|month|year)[a-z]*)?"
KINDS = {
    "percentiles": r".*(percentile|quantile|pctl).*|e?cdf|cum(ulative)?(share|percent(age)?|prob(ability)?|fraction)",
    "survival": r"surv(ival)?(prob(ability)?|share|fraction|percent)?|s|s\(t\)|sf|ccdf|reliability",
    "cumulative": r"(cum(ulative)?|running)(count|freq(uency)?|n|total|cases)|cum(ulative)?|totalcount",
    "count": rf"{roles.TALLY.pattern}|n|number|num|quantity|qty|numberinstate",
    "share": r"share|prob(ability)?|proportion|percent.*|pct|%|p|fraction|pmf|density|weights?|w|rel.*freq.*",
    "censored": r"(is|right)?censored|stillrunning",
    "event": r"(is)?event|(event)?observed",
    "withdrawn": r".*(censored|withdraw(n|als)|lost|losses|suspensions)",
    "flag": r".*(cens|event|status|state|outcome).*|(is|has|still)?(result|delta|dead|deaths?|died|fail(ed|ure)?|broken"
    r"|completed?|done|ended|finished|recovered|discharged|churn(ed)?|alive|running|ongoing|active|open|suspended"
    r"|timed?out)|e|d|fustat",
    "metric": r"metric(name)?|measure(ment)?|variable|field|series|stat(istic)?",
    "le": "le",
    "lower": rf"((bin|bucket)?(lower|low|left)(bound|edge|limit)?|(bin|bucket)(start|min|from)){_UNIT}",
    "upper": rf"((bin|bucket)?(upper|high|right)(bound|edge|limit)?|(bin|bucket)(end|max|to)|upto){_UNIT}",
    "edge": rf".*(from|to|start|end|min|max){_UNIT}",
    "bin": rf".*(bin|bucket|class){_UNIT}",
    "label": r".*id|ts|timestamp|date(time)?|index|unnamed:0",
    "duration": r".*(duration|elapsed|latency|lifetime|runtime|wait|delay|took|taken|(response|service)time).*",
}
"""For each kind of column, the pattern of its folded names. The first that matches counts."""
_PATTERNS = {kind: re.compile(pattern) for kind, pattern in KINDS.items()}
_PERCENTILE = re.compile(r"(?<![a-z])p\(?(\d\d)\.?(\d*)|(?<![\d.])(\d\d)(?:\.(\d+))? ?(?:%|th)|median|^med$")


def kind_named(name: str) -> str | None:
    name = roles.folded(name)
    return next((kind for kind, pattern in _PATTERNS.items() if pattern.fullmatch(name)), None)


def share_named(name: str) -> float | None:
    """The percentile that a column is named after, as are `p99`, `latency_p999`, `90% Line` and `median`."""
    if (match := _PERCENTILE.search(name.lower())) is None or match[0] == "p100":
        return None
    return float("0." + ("".join(match.groups("")) or "5"))


def only_durations(table: Table, claimed: list[int]) -> int:
    """The one column that may hold the durations. Those that the user has `claimed` mean something else."""
    claimed = claimed + table.columns_of(lambda cell: cell.endswith("%"))
    candidates = [column for column in table.columns_of(cells.is_duration) if column not in claimed] or table.columns
    unclaimed = [column for column in candidates if _may_hold_durations(table, column)]
    named = [c for c in unclaimed if kind_named(table.name(c)) in ("duration", "lower") or unit_of(table.name(c), True)]
    for found in (candidates, unclaimed, named):
        if len(found) == 1:
            return found[0]
    raise InputError(
        f"{table.path}: which of {', '.join(map(table.title, candidates))} holds the durations? Set column to "
        "its name or its number from 1."
    )


def _may_hold_durations(table: Table, column: int) -> bool:
    role = roles.role_of(table.name(column)) if table.names else None
    is_time_of_day = role == "time" and column not in table.numeric
    is_free = kind_named(table.name(column)) in (None, "duration", "le", "lower", "upper", "edge", "bin")
    return is_free and role != "index" and not is_time_of_day
