"""Dates, timestamps and clock times as people write them.

The standard library reads ISO 8601 and dateutil reads the rest. Both judge one text at a time, and dateutil guesses
where it is unsure. So this module settles the order of day and month for a whole column, and lets no guess through.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import takewhile
from typing import Any, NamedTuple

from dateutil import parser

from hetsim.support.errors import InputError

DATE_ORDERS = ("dmy", "mdy", "ymd")
LONGEST = 80
"""Characters in a date. One with its weekday, month and zone spelled out has about 70."""
CENTURY_FROM = 69
"""A year of two digits is in the 1900s from this one on, as in POSIX."""

Locate = Callable[[int], str]
"""Names the place of an entry in messages, such as "times[3]" or "line 5"."""

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_CLOCK = re.compile(
    r"(?:(?P<days>\d{1,6}) days?,? |(?P<weekday>[a-z]{3,9})\.?(?:,? |$))?"
    r"(?:(?P<hours>\d{1,4})(?:[:h](?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?|(?=h| ?[ap]))"
    r"(?:h| ?(?P<half>[ap])\.?m\.?)?)?"
)
_SPAN = re.compile(r"(.+?) ?(?:-|–|to) ?(.+)")
_HALF = re.compile(r"[ap]\.?m\.?$", re.IGNORECASE)
_SPAN_OF_DATES = re.compile(r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d")
_SPACED_SPAN = re.compile(r"(.+\d) (?:-|–|to) (\d.+)")
_SPAN_OR_OFFSET = re.compile(r"(.+ )(\d\d:\d\d)[-–](\d\d:\d\d)")
_WESTERN_OFFSET = re.compile(r"(?:0\d|1[0-2]):[03]0")
_THREE_NUMBERS = re.compile(r"(?<![\d:.])(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)(?!\d)\.?")
_REWRITINGS: list[tuple[re.Pattern[str], Any]] = [
    (re.compile(r"^\[(.*)\]$"), r"\1"),
    (re.compile(r"(/\d{4}):"), r"\1 "),  # a web server's 10/May/2031:13:55:36
    (re.compile(r"(?:UTC|GMT) ?(?=[-+]\d)"), ""),  # dateutil would reverse the sign of UTC+2, as POSIX does
    (re.compile(r"(?<=\d) ?[\[(][A-Za-z_/ ]+[\])]$"), ""),  # a zone's name after its offset
    (re.compile(r"(\d{4})年(\d\d?)月(\d\d?)日"), r"\1-\2-\3 "),
    (re.compile(r"^(\d{4})[/M](\d\d)$"), r"\1-\2"),
    (re.compile(r"^(\d{4})[- ]?Q([1-4])$"), lambda quarter: f"{quarter[1]}-{3 * int(quarter[2]) - 2:02}"),
]
_END_OF_DAY = re.compile(r"(?<=[ T])24:00(?=$|:00|[ Z+-])")
_DOTTED_TIME = re.compile(r"(?:(?<=\d[ T])|(?<=\d, ))(\d\d?)\.(\d\d)(?:\.(\d\d))?(?!\d)")
"""08.30 after a date, as much of Europe writes it."""
_FRACTION_OF_NO_SECOND = re.compile(r"^[\dW-]{7,10}+\D\d\d?(?::?\d\d)?[.,]\d")
"""`fromisoformat` takes any fraction for one of a second, even after the hour or the minute."""
_NAMES_A_MONTH = re.compile(r"\d{4}-\d\d(?!\d)|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)


def _with_century(year: int) -> int:
    return year + (1900 if year >= CENTURY_FROM else 2000)


class _FixedCentury(parser.parserinfo):
    """By default, dateutil puts a year of two digits within fifty years of today."""

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        return year if century_specified or year >= 100 else _with_century(year)


_PARSER = parser.parser(_FixedCentury())


class Stamp(NamedTuple):
    """A date and time. `zone` is an abbreviation such as CET that came with it, and that says no offset by itself."""

    moment: datetime
    zone: str | None = None


def clock_time(text: str) -> timedelta | None:
    """The time since midnight for 08:30 or 8 pm, or since Monday's for Tue 08:30. None if the text is no such time.

    Hours may pass 24, as in timetables. A span such as 08:00-09:00 stands for its beginning.
    """
    return _one_clock_time(start_of_span(" ".join(text[:LONGEST].split())).lower())


def start_of_span(text: str) -> str:
    """The beginning of a span of clock times, such as 08:00-09:00 or 1-2 pm. Any other text is left as it is."""
    span = _SPAN.fullmatch(text) if len(text) <= LONGEST else None
    if span is None or (end := _one_clock_time(span[2].lower())) is None:
        return text
    start = span[1]
    if not _HALF.search(span[2]) or _HALF.search(start):
        return start
    # Only the end says am or pm, so the start is in the half that makes the span shorter.
    readings = {f"{start} {half}": _one_clock_time(f"{start} {half}".lower()) for half in ("am", "pm")}
    lengths = {reading: (end - time) % timedelta(days=1) for reading, time in readings.items() if time is not None}
    return min(lengths, key=lengths.__getitem__, default=start)


def names_a_weekday(text: str) -> bool:
    """Whether a clock time is one such as Tue 08:30."""
    return text[:1].isalpha()


def is_elapsed(text: str) -> bool:
    """Whether a clock time is a span as pandas writes it, such as 0 days 08:30:00, and so no time of day."""
    return " day" in text


def _one_clock_time(text: str) -> timedelta | None:
    match = _CLOCK.fullmatch(text)
    if not text or match is None:
        return None
    days = int(match["days"] or 0)
    if match["weekday"]:
        days = next((day for day, name in enumerate(_WEEKDAYS) if name.startswith(match["weekday"])), -1)
    hours = int(match["hours"] or 0)
    if days < 0 or (match["half"] and hours > 12):
        return None
    if match["half"]:
        hours = hours % 12 + (12 if match["half"] == "p" else 0)
    seconds = float((match["seconds"] or "0").replace(",", "."))
    return timedelta(days=days, hours=hours, minutes=int(match["minutes"] or 0), seconds=seconds)


@lru_cache(maxsize=4_096)
def is_date(text: str) -> bool:
    """Whether the text is meant as a date, even one that lacks its year or that does not exist."""
    if len(text) > LONGEST or not any(map(str.isdigit, text)):
        return False
    text = _rewritten(text)
    if _THREE_NUMBERS.match(text) or re.fullmatch(r"\d{4}-?[WQ]\d\d?(-\d)?|\d\d?/\d\d?|\d\d?/\d{4}|\d{8}T.*", text):
        return True
    if _NAMES_A_MONTH.search(text) or _THREE_NUMBERS.search(text):
        with suppress(ValueError, ArithmeticError):
            return bool(parser.parse(text, ignoretz=True))
    return False


def stamps(texts: Sequence[str], date_order: str | None, locate: Locate) -> list[Stamp]:
    """Read a column of dates or timestamps.

    Raises:
        InputError: If a text is no whole date, or if day and month could be swapped and `date_order` is None.
    """
    texts = _without_ends_of_spans(texts)
    with suppress(ValueError):
        return [_iso_stamp(text) for text in texts]
    rewritten = [_rewritten(text[: 2 * LONGEST]) for text in texts]
    order = date_order or _only_order(rewritten, locate)
    found = []
    for index, text in enumerate(rewritten):
        try:
            found.append(_stamp(_year_first(text, order), order))
        except (ValueError, ArithmeticError):
            read_as = f' in the order "{order}"' if _THREE_NUMBERS.search(text) else ""
            raise InputError(
                f"{locate(index)}: {texts[index][:LONGEST]!r} is not a date with its year{read_as}. "
                "Write it as 2031-05-01 or 2031-05-01 08:30."
            ) from None
    return found


def _without_ends_of_spans(texts: Sequence[str]) -> Sequence[str]:
    """In 2031-05-01 08:00-09:00, the 09:00 is an offset from UTC, unless the column shows that it ends a span."""
    spans = list(takewhile(bool, (_SPAN_OR_OFFSET.fullmatch(text[:LONGEST]) for text in texts)))
    if len(spans) < len(texts):
        return texts
    days, starts, ends = zip(*(span.groups() for span in spans if span))
    return [day + start for day, start in zip(days, starts)] if _are_spans(starts, ends) else texts


def _are_spans(starts: Sequence[str], ends: Sequence[str]) -> bool:
    """Whether some end is no zone's offset, or else the ends vary and keep step with the starts."""
    if not all(map(_WESTERN_OFFSET.fullmatch, ends)):
        return True
    joints = sum(ends[row] == starts[row + 1] or starts[row] == ends[row + 1] for row in range(len(ends) - 1))
    lengths = {_minutes(end) - _minutes(start) for start, end in zip(starts, ends)}
    return len(set(ends)) > 1 and (2 * joints >= len(ends) or len(lengths) == 1)


def _minutes(clock: str) -> int:
    hours, minutes = clock.split(":")
    return 60 * int(hours) + int(minutes)


def _rewritten(text: str) -> str:
    """The text without the habits that the parsers do not know, or would misread."""
    if span := _SPAN_OF_DATES.fullmatch(text):
        return span[1]
    span = _SPACED_SPAN.fullmatch(text)
    if span and _THREE_NUMBERS.search(span[1]) and (":" in span[1] or _THREE_NUMBERS.search(span[2])):
        text = span[1]
    for pattern, replacement in _REWRITINGS:
        text = pattern.sub(replacement, text)
    text = " ".join(text.split())
    return _DOTTED_TIME.sub(_with_colons, text, count=1)


def _with_colons(time: re.Match[str]) -> str:
    """After a clock time, as in 08:00 13.05.31, dotted numbers are the date."""
    return time[0] if ":" in time.string[: time.start()] else ":".join(filter(None, time.groups()))


def _only_order(texts: Sequence[str], locate: Locate) -> str:
    """The order of day, month and year under which the most of the dates exist."""
    first_rows: dict[str, int] = {}
    for index, text in enumerate(texts):
        if match := _THREE_NUMBERS.search(text):
            first_rows.setdefault(match[0], index)
    readings = {order: [_day(text, order) for text in first_rows] for order in DATE_ORDERS}
    best = min(readings, key=lambda order: readings[order].count(None))
    other_orders = [order for order, days in readings.items() if None not in days and days != readings[best]]
    if not other_orders:
        return best
    other = other_orders[0]
    text = next(text for text in first_rows if _day(text, best) != _day(text, other))
    raise InputError(
        f"{locate(first_rows[text])}: {text!r} could be {_day(text, best)} or {_day(text, other)}. "
        f'Set date_order = "{best}" or date_order = "{other}".'
    )


@lru_cache(maxsize=4_096)
def _day(text: str, order: str) -> date | None:
    """The date that three numbers give in this order, if there is one. A first number of four digits is the year."""
    numbers = re.findall(r"\d+", text)
    parts = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers))
    year = _with_century(int(parts["y"])) if len(parts["y"]) == 2 else int(parts["y"])
    with suppress(ValueError):
        return date(year, int(parts["m"]), int(parts["d"])) if len(parts["y"]) > 1 else None
    return None


def _year_first(text: str, order: str) -> str:
    if (match := _THREE_NUMBERS.search(text)) is None:
        return text
    if (day := _day(match[0], order)) is None:
        raise ValueError(text)
    return f"{text[: match.start()]}{day}{text[match.end() :]}"


def _iso_stamp(text: str) -> Stamp:
    if _FRACTION_OF_NO_SECOND.match(text):
        raise ValueError(text)
    return Stamp(datetime.fromisoformat(text))


def _stamp(text: str, order: str) -> Stamp:
    if _FRACTION_OF_NO_SECOND.match(text):
        raise ValueError(text)
    if _END_OF_DAY.search(text):
        midnight = _stamp(_END_OF_DAY.sub("00:00", text), order)
        return midnight._replace(moment=midnight.moment + timedelta(days=1))
    with suppress(ValueError):
        return Stamp(datetime.fromisoformat(text))
    abbreviations: list[str | None] = [None]

    def zone_of(name: str | None, offset: int | None) -> tzinfo | None:
        if offset is not None:
            return timezone(timedelta(seconds=offset))
        abbreviations.append(name)
        return None

    # dateutil takes what the text lacks from the default, so year 1 shows that the year was missing.
    moment = _PARSER.parse(text, default=datetime(1, 1, 1), tzinfos=zone_of, yearfirst=order == "ymd")
    if moment.year == 1 or not (_NAMES_A_MONTH.search(text) or re.fullmatch(r"\d\d?/\d{4}", text)):
        raise ValueError(text)
    return Stamp(moment, abbreviations[-1])
