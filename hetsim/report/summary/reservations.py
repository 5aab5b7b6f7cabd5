"""Caveats, warnings and failures, each said once for its cause. A number that has a caveat carries a star, the MARK."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from hetsim.compare.comparison import Comparison
from hetsim.core.results import remedies
from hetsim.core.results.caveats import Caveat, by_remedy, sentence
from hetsim.core.results.result import REFERENCES
from hetsim.report import words
from hetsim.report.figures.digits import MARK
from hetsim.report.summary.findings import Quoted

MAX_CAUSES = 3
"""Each cause takes two or three lines, and a summary has about nine to spare."""


class Remark(NamedTuple):
    """A warning, a failure or the reason for a skip, of one method at one point."""

    point: int
    method: str
    text: str


class Remarks:
    """What the methods had to say, gathered point by point."""

    def __init__(self) -> None:
        self.failures: list[Remark] = []
        self.skips: list[Remark] = []
        self.pending: dict[str, None] = {}
        self._caveats: dict[tuple[int, str], tuple[Caveat, ...]] = {}

    def add(self, number: int, point: Comparison) -> None:
        """Take in the remarks of the point with this number."""
        self.failures += [Remark(number, method, reason) for method, reason in point.failed.items()]
        self.skips += [Remark(number, method, reason) for method, reason in point.skipped.items()]
        self._caveats |= {(number, method): own.caveats + own.notes for method, own in point.items() if own.warnings}
        self.pending |= dict.fromkeys(point.pending)

    def problems(self, swept: bool, explained: Collection[str] = ()) -> list[str]:
        """The failures and the warnings, without the causes whose gists are `explained` already."""
        warnings = (
            Remark(number, method, sentence(group))
            for (number, method), caveats in self._caveats.items()
            for group in by_remedy(caveat for caveat in caveats if gist(caveat.cause) not in explained)
        )
        return [*condense("Failed", self.failures, swept), *condense("Warning", warnings, swept)]


def explain_marks(quoted: Sequence[Quoted], swept: bool) -> tuple[list[str], set[str]]:
    """A line for each cause of a star among the `quoted` numbers, and those causes' gists."""
    by_cause: dict[str, list[tuple[Quoted, Caveat]]] = defaultdict(list)
    for number in quoted:
        for caveat in number.reading.caveats if number.reading.observed else ():
            by_cause[gist(caveat.cause)].append((number, caveat))

    lines, explained = [], list(by_cause)[:MAX_CAUSES]
    for cause in explained:
        numbers, caveats = zip(*by_cause[cause])
        subject = words.listed(dict.fromkeys(number.quantity.text for number in numbers))
        methods = words.listed(dict.fromkeys(number.method for number in numbers))
        where = f" at {words.points(sorted({number.point.number for number in numbers}))}" if swept else ""
        advice = _sound_source(numbers) or remedies.alternatives(remedies.shared([own.remedies for own in caveats]))
        line = f"{MARK} {subject} by {methods}{where}: {caveats[0].cause}."
        lines.append(f"{line} {advice[0].upper()}{advice[1:]}." if advice else line)
    if len(by_cause) > MAX_CAUSES:
        lines.append(f"{MARK} The full tables give {words.counted(len(by_cause) - MAX_CAUSES, 'more caveat')}.")
    return lines, set(explained)


def _sound_source(numbers: Sequence[Quoted]) -> str | None:
    """The advice to go by a reference, if the study holds one that gives all these numbers with no caveat."""

    def is_sound(number: Quoted, reference: str) -> bool:
        course = number.point.courses.get(number.quantity, {}).get(reference)
        if course is None or reference == number.method:
            return False
        reading = course.final if number.reading.time == course.final.time else course.peak
        return reading.observed and not reading.caveats

    sound = (name for name in REFERENCES if all(is_sound(number, name) for number in numbers))
    return next((f"go by {words.REFERENCE_NAMES[name]}" for name in sound), None)


def condense(kind: str, remarks: Iterable[Remark], swept: bool) -> Iterator[str]:
    """A line for each distinct remark, such as "Warning (refined at points 0 and 1): ...".

    Remarks that differ only in their numbers count as one, in the words of the first.
    """
    alike: dict[str, list[Remark]] = defaultdict(list)
    for remark in remarks:
        alike[gist(remark.text)].append(remark)
    for group in list(alike.values())[:MAX_CAUSES]:
        first = group[0]
        who = ", ".join(dict.fromkeys(remark.method for remark in group))
        points = sorted({remark.point for remark in group})
        if swept and all(remark.text == first.text for remark in group):
            who += f" at {words.points(points)}"
        elif swept:
            others = [point for point in points if point != first.point]
            who += f" at point {first.point}" + (f", and likewise at {words.points(others)}" if others else "")
        yield f"{kind} ({who}): {first.text}"
    if len(alike) > MAX_CAUSES:
        yield f"{kind}: the full tables give {len(alike) - MAX_CAUSES:,} more."


def gist(text: str) -> str:
    """A message without its numbers, which differ from point to point while its cause stays the same."""
    return re.sub(r"\d[\d,]*\.?\d*(?:e[-+]?\d+)?", "#", text)
