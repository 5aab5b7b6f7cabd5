"""The rows of the full tables: every quantity of a point, by each method, with all its digits."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hetsim.compare.comparison import Comparison
from hetsim.core.results.caveats import sentence
from hetsim.core.results.quantity import Quantity
from hetsim.report.figures.courses import quantities_of
from hetsim.report.figures.digits import MARK, Reading
from hetsim.report.figures.points import courses_of, owners_in

SAMPLED_TIMES = 5
"""A curve is listed at this many evenly spaced output times, and at its peak. The exports have every time."""


class Row(NamedTuple):
    """One quantity at one output time, by each method that gives it."""

    label: str
    quantity: Quantity
    readings: dict[str, Reading]

    def cell(self, method: str) -> str:
        return self.readings[method].text() if method in self.readings else ""


def row(point: Comparison, quantity: Quantity, position: int = -1) -> Row:
    """The row for the output time with this index, by default the last."""
    courses = courses_of(point, quantity)
    times = {course.time_text(course.times[position]) for course in courses.values() if course.times is not None}
    readings = {method: course.reading(position) for method, course in courses.items()}
    return Row(" at ".join([quantity.text, *times]), quantity, readings)


def rows(point: Comparison) -> Iterator[Row]:
    """The rows of a point's observables and summaries. One with several entries is listed at the last time only."""
    for name, owner in sorted(owners_in(point).items(), key=lambda item: item[0] not in item[1].observables):
        for quantity in quantities_of(owner, name):
            course, positions = courses_of(point, quantity)[owner.method], [-1]
            if course.times is not None and quantity.entry is None:
                sampled = np.linspace(0, len(course.times) - 1, SAMPLED_TIMES).round().astype(int)
                positions = sorted({*sampled, course.peak_position})
            yield from (row(point, quantity, position) for position in positions)


def caveat_notes(point: Comparison, listed: Iterable[Row]) -> Iterator[str]:
    """A note for each caveat that marks a number in these rows. One on a whole result is left to its warning."""
    names: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
    for own in listed:
        for method, reading in own.readings.items():
            if reading.caveats and reading.observed:
                caveats = point[method].estimates[own.quantity.observable].caveats
                text = "See the warning." if point[method].caveat else sentence(caveats)
                names[text, method] |= {} if point[method].caveat else {own.quantity.observable: None}
    methods = defaultdict(list)
    for (text, method), marked in names.items():
        methods[f"{', '.join(marked)}, by " if marked else "", text].append(method)
    for (subject, text), alike in methods.items():
        yield f"{MARK} {subject}{', '.join(alike)}: {text}"
