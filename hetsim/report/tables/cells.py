"""The rows of the full tables, and each estimate in them as text with all its digits."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from hetsim.compare.comparison import Comparison
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.result import Result
from hetsim.report.estimates import count_entries, peak_position, select
from hetsim.report.remedies import feasible_at
from hetsim.report.summary.digits import MARK, Reading

MAX_ENTRIES = 8
"""Later entries of a queue's tail are too small to measure. The exports have them all."""
SAMPLED_TIMES = 5
"""A curve is listed at this many evenly spaced output times, and at its peak. The exports have every time."""


class Row(NamedTuple):
    """One row of a table: its label, and the index of its number within an observable."""

    label: str
    observable: str
    at: tuple[int, ...]


def observable_rows(point: Comparison) -> Iterator[Row]:
    """The rows for a point's observables. One with several entries is listed at the last time only."""
    for name in dict.fromkeys(name for result in point.values() for name in result.observables):
        having = [result for result in point.values() if name in result.observables]
        widest = max(having, key=lambda result: np.size(result.observables[name].value))
        count = count_entries(widest, name)
        entries = [()] if count is None else [(entry,) for entry in range(min(count, MAX_ENTRIES))]
        for moment, entry in product(_moments(widest, name), entries):
            label = name + "".join(f"[{widest.entry_name(name, own)}]" for own in entry)
            if widest.times is not None:
                label += f" at {widest.times[moment]:g}"
            yield Row(label, name, (*moment, *entry))


def _moments(result: Result, name: str) -> list[tuple[int, ...]]:
    """The indices of the times at which an observable is listed. In steady state there is one, which is empty."""
    if result.times is None:
        return [()]
    last = len(result.times) - 1
    if count_entries(result, name) is not None:
        return [(last,)]
    sampled = {round(position) for position in np.linspace(0, last, SAMPLED_TIMES)}
    peak = peak_position(result.observables[name])
    return [(position,) for position in sorted({*sampled, peak})]


def cell(estimate: Estimate | None, at: tuple[int, ...]) -> str:
    """One number of an estimate, with its interval and its star. Empty if the method does not give that number."""
    if estimate is None or not holds(estimate, at):
        return ""
    return Reading.of(select(estimate, at)).text()


def holds(estimate: Estimate, at: tuple[int, ...]) -> bool:
    """Whether an index lies within an estimate. Methods follow an unbounded queue up to different lengths."""
    return all(index < length for index, length in zip(at, np.shape(estimate.value)))


def summary_rows(by_method: list[dict[str, Estimate]]) -> Iterator[list[str]]:
    """Whole rows for percentiles and outcomes, from each method's `Result.summaries`."""
    shapes = {name: np.shape(estimate.value) for own in by_method for name, estimate in own.items()}
    for name, shape in shapes.items():
        for at in islice(np.ndindex(shape), MAX_ENTRIES):
            label = name + "".join(f"[{index}]" for index in at)
            yield [label, *(cell(own.get(name), at) for own in by_method)]


def summary_caveats(point: Comparison, summaries: Mapping[str, Mapping[str, Estimate]]) -> Iterator[str]:
    """A note for each caveat on percentiles and outcomes. One on a whole result is left to its warning."""
    for method, estimates in summaries.items():
        names_by_caveat = defaultdict(list)
        for name, estimate in estimates.items():
            if estimate.caveat and not point[method].caveat:
                names_by_caveat[estimate.caveat].append(name)
        for caveat, names in names_by_caveat.items():
            yield f"{MARK} {', '.join(names)}, by {method}: {feasible_at(point, method, caveat)}"


def caveat_notes(point: Comparison, rows: Iterable[Row]) -> Iterator[str]:
    """A note for each caveat that marks a number in these rows. Methods with the same caveat share a note."""
    methods_by_note: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
    for row, (method, result) in product(rows, point.items()):
        estimate = result.observables.get(row.observable)
        if estimate is None or not cell(estimate, row.at).endswith(MARK):
            continue
        if result.caveat is None:
            methods_by_note[f"{row.observable}, by ", feasible_at(point, method, str(estimate.caveat))][method] = None
        else:
            methods_by_note["", "See the warning."][method] = None
    for (subject, caveat), methods in methods_by_note.items():
        yield f"{MARK} {subject}{', '.join(methods)}: {caveat}"
