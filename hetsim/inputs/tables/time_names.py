"""The names of units of time, after a number or in the name of a column."""

import re

from hetsim.core.spec.timeline import DAY, SECONDS
from hetsim.inputs.tables.roles import folded

YEAR = 365.25 * DAY
UNIX_SECONDS = (1e8, 5e9)
"""Numbers in this range, or a thousand, a million or a billion times it, are Unix times from 1973 to 2128."""

_UNITS = {
    **SECONDS,
    **dict.fromkeys(("h", "hr"), SECONDS["hour"]),
    "min": SECONDS["minute"],
    **dict.fromkeys(("s", "sec"), 1.0),
    **dict.fromkeys(("ms", "msec", "milli", "millisecond"), 1e-3),
    **dict.fromkeys(("usec", "micro", "microsecond"), 1e-6),
    **dict.fromkeys(("nsec", "nano", "nanosecond"), 1e-9),
}
"""The units that a column of plain numbers may be named after, in seconds."""
_UNITS_OF_A_TIME = {"us": 1e-6, "ns": 1e-9}
"""These are units only in a name that says it is a time, since `cases_us` is about a country."""
_UNITS_OF_A_SPAN = {**dict.fromkeys(("yr", "year"), YEAR), "month": YEAR / 12}
"""These are units only of a duration. A schedule's `year` and `month` are those of the calendar."""
_LETTERS = {"d": DAY, "m": SECONDS["minute"], "w": SECONDS["week"], "y": YEAR}
"""These are units only right after a number."""
_TIME_WORDS = {"t", "ts", "time", "timestamp"}
_BRACKETS = re.compile(r"[(\[]([a-z ]+)[)\]]")
_WHOLE_THAT_FOLLOWS = re.compile(r"(?<![a-z])(?:of|per)(?![a-z]).*")
"""In `time_of_day` and `cases_per_day`, the day is not what the numbers count."""
_MULTIPLE = re.compile(rf"(?:\d|half|quarter)[-_ ]?(?:{'|'.join(_UNITS)})s?(?![a-z])")


def seconds_in(unit: str) -> float | None:
    """The seconds in a unit that follows a number, such as `ms` or `days`. None if it is no unit of time."""
    units = _UNITS | _UNITS_OF_A_TIME | _UNITS_OF_A_SPAN
    name = unit.casefold().replace("μ", "u")
    return units.get(name) or units.get(name.removesuffix("s")) or _LETTERS.get(unit)


def unit_of(name: str, of_spans: bool = False) -> float | None:
    """The seconds in the unit that a column of times, or `of_spans`, is named after, as are `hour` and `time (s)`."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold().replace("μ", "micro")
    units = _UNITS | _UNITS_OF_A_TIME if of_spans or _TIME_WORDS & set(_words(text)) else _UNITS
    units = units | _UNITS_OF_A_SPAN if of_spans else units
    in_brackets = " ".join(_BRACKETS.findall(text))
    for word in _words(f"{in_brackets} {_WHOLE_THAT_FOLLOWS.sub('', text)}"):
        if length := units.get(word) or units.get(word.removesuffix("s")):
            return length
    return None


def names_a_multiple(name: str) -> bool:
    """Whether a name is one such as `15min` or `half_hour`, whose numbers may count those steps or the plain unit."""
    return _MULTIPLE.search(name.casefold()) is not None


def is_named_week(name: str) -> bool:
    return re.search(r"week|woche|semaine|semana|^wk$|^kw$", folded(name)) is not None


def part_of_a_date(name: str) -> str | None:
    """The part of a date or of a clock time that a column is named after, such as "month" or "hour"."""
    length = unit_of(name)
    if length is None and "month" in folded(name):
        return "month"
    return next((unit for unit, seconds in SECONDS.items() if seconds == length), None)


def _words(text: str) -> list[str]:
    return re.findall(r"[a-z]+", text)
