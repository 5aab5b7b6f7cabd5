"""Numbers that come with a unit, such as 585 ms and 58.5 req/s, and spans of time, such as 1-02:03:04."""

import re
from functools import lru_cache
from typing import NamedTuple

from hetsim.core.spec.dates import LONGEST
from hetsim.core.spec.timeline import DAY, HOUR, SECONDS
from hetsim.inputs.tables.numerals import is_number
from hetsim.inputs.tables.time_names import seconds_in

_MULTIPLIERS = {"k": 1e3, "K": 1e3, "M": 1e6, "Mil": 1e6, "G": 1e9, "Bil": 1e9}
_WITH_UNIT = re.compile(
    rf"(?P<number>.*?\d)(?P<gap>\s?)(?:(?P<multiplier>{'|'.join(_MULTIPLIERS)})\b\s?)?"
    r"(?P<unit>[^\W\d]*+(?:(?:/|\s?per )[^\W\d]++)?)"
)
_RATE = re.compile(r"(?P<what>.*?)(?:/|\s?per )(?P<time>.+)")
_SHORT_RATES = {**dict.fromkeys(("rps", "reqps", "qps", "tps", "iops", "hz"), "req/s"), "rpm": "req/min"}
_CLOCK_SPAN = re.compile(r"(?:(\d++)(?:-|\.| days?,? | ?d ?))?(\d++):([0-5]\d):([0-5]\d(?:[.,]\d++)?)")
"""Days, hours, minutes and seconds, as Slurm, .NET, Python and pandas write them."""
_TERM = re.compile(r"(\d++(?:[.,]\d++)?) ?([^\W\d]++),? ?")
_ISO_SPAN = re.compile(r"P(\d++[WD])?(?:T([\d.,HMS]++))?")


class Quantity(NamedTuple):
    """`number` times `factor`, in `unit`. The number is still text, since the whole column settles its decimal mark."""

    number: str
    factor: float = 1.0
    unit: str = ""


class Unit(NamedTuple):
    """A unit as a multiple of the `base` in which all units of its kind can be written."""

    base: str
    size: float = 1.0


def split(text: str) -> Quantity:
    """A cell as a quantity. Text that is none stays whole in `number`."""
    if len(text) > LONGEST or (text[-1:].isdigit() and ":" not in text):
        return Quantity(text)
    match = _WITH_UNIT.fullmatch(text)
    if match and is_number(match["number"]):
        unit = match["unit"]
        if match["gap"] or not unit or match["multiplier"] or unit_called(unit).base.endswith(("/s", "seconds")):
            return Quantity(match["number"], _MULTIPLIERS.get(match["multiplier"], 1.0), unit)
    seconds = _span(text)
    return Quantity(text) if seconds is None else Quantity("1", seconds, "seconds")


def is_quantity(text: str) -> bool:
    """Whether the text is a number, with or without a unit, or a span of time."""
    return is_number(split(text).number)


def has_known_unit(text: str) -> bool:
    """Whether the text is a time or a rate. Any other word after a number may be a name."""
    return unit_called(split(text.strip()).unit).base.endswith(("/s", "seconds"))


@lru_cache(maxsize=256)
def unit_called(name: str) -> Unit:
    """Units of time are multiples of "seconds", and rates of such as "req/s". Any other unit is its own base."""
    if length := seconds_in(name):
        return Unit("seconds", length)
    rate = _RATE.fullmatch(_SHORT_RATES.get(name.lower(), name))
    if rate and (length := seconds_in(rate["time"])):
        return Unit(f"{rate['what']}/s", 1 / length)
    return Unit(name)


def _span(text: str) -> float | None:
    """The seconds in a span of several parts, such as 1-02:03:04, 1h30m or PT1H30M."""
    if clock := _CLOCK_SPAN.fullmatch(text):
        lengths = DAY, HOUR, SECONDS["minute"], 1
        return sum(float(part.replace(",", ".")) * length for part, length in zip(clock.groups("0"), lengths))
    if iso := _ISO_SPAN.fullmatch(text):
        text = "".join(iso.groups("")).lower()
    terms = [(float(number.replace(",", ".")), seconds_in(unit) or 0) for number, unit in _TERM.findall(text)]
    if not terms or _TERM.sub("", text) or not all(length for _, length in terms):
        return None
    return sum(number * length for number, length in terms)
