"""What results of formats 1 to 3 lack: the records behind their caveats, and the meanings of their observables.

Those formats hold a caveat as one sentence, "cause (place): remedy; cause (place): remedy." This is the only module
that takes a sentence apart. Its patterns and names follow the releases that wrote those files, and never change.
"""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.meanings import STATE_SHARES, Meaning
from hetsim.core.results.remedies import Remedy
from hetsim.core.results.result import SIMULATION, Result
from hetsim.support.arrays import Array

MEANINGS = {
    "miss_ratio": Meaning("miss ratio", (0, 1), "lower"),
    "prevalence": Meaning("prevalence", (0, 1), "lower"),
    "mean_queue_length": Meaning("mean queue length", (0, math.inf), "lower"),
    "mean_response_time": Meaning("mean response time", (0, math.inf), "lower", "decisive"),
    "response_time_p99": Meaning("response time p99", (0, math.inf), "lower", "decisive"),
    "loss_probability": Meaning("loss probability", (0, 1), "lower"),
    "throughput": Meaning("throughput", (0, math.inf), "higher"),
    "hit_ratio": Meaning("hit ratio", (0, 1), "higher", "detail"),
    "queue_tail": Meaning("share with {} or more jobs", (0, 1), role="detail", tail_of="queue length"),
    "list_popularity": Meaning("list popularity", (0, 1), role="detail", by_state=True),
    **STATE_SHARES,
}
PLACE = re.compile(r" \(((?:all entries|(?:at )?(?:[\d,]+ )?(?:entry|entries|times?) (?:from )?\d)[^()]*)\)$")
"""The place that ends a cause, such as " (entries 3 to 10, at times 2 to 8)". Other brackets belong to the cause."""
EXACT_AS_AN_ALTERNATIVE = re.compile(
    r",? or (use )?the exact solver(?! if)|(?<=use )the exact solver,? or (?=the)|use the exact solver, or "
)


def completed(result: Result, solved: Collection[str], skipped: Collection[str]) -> Result:
    """The result with its records. Its sentences and marks stay as they were stored.

    Args:
        result: Of any format. One that has meanings is of a later format, and is returned as it is.
        solved, skipped: The methods of its point. They tell whether the exact solver is a remedy that works.
    """
    if result.meanings:
        return result

    def records(text: str) -> tuple[Caveat, ...]:
        if "exact" not in solved:
            other = "simulate for longer" if result.method == SIMULATION else "use the simulation"
            instead = other if "exact" in skipped else "use the exact solver if the model is small"
            text = EXACT_AS_AN_ALTERNATIVE.sub("", text).replace("use the exact solver", instead)
        return tuple(_clauses(text))

    def with_records(estimate: Estimate) -> Estimate:
        if estimate.caveat is None:
            return estimate
        caveats = (own._replace(where=_within(own.place, estimate, result.times)) for own in records(estimate.caveat))
        return replace(estimate, caveats=tuple(caveats))

    meanings = dict(MEANINGS)
    if (loss := result.observables.get("loss_probability")) is not None and not np.any(loss.value):
        meanings["loss_probability"] = MEANINGS["loss_probability"]._replace(range=(0, 0))
    return replace(
        result,
        observables={name: with_records(estimate) for name, estimate in result.observables.items()},
        caveats=records(result.caveat) if result.caveat else (),
        notes=tuple(note for text in result.warnings if text != result.caveat for note in records(text)),
        meanings=meanings,
    )


def _clauses(text: str) -> Iterator[Caveat]:
    """The parts of a sentence. Text of another form is one cause with no remedy."""
    if not (text[:2].isupper() and text[1:2].isalpha()):  # an abbreviation such as LRU keeps its capital
        text = text[:1].lower() + text[1:]
    for clause in re.split(r"; (?=[^;]*: )", text.removesuffix(".")):
        cause, _, remedy = clause.rpartition(": ") if ": " in clause else (clause, "", "")
        place = PLACE.search(cause)
        yield Caveat(
            Kind.OTHER, PLACE.sub("", cause), (Remedy(remedy),) if remedy else (), True, place[1] if place else ""
        )


def _within(place: str, estimate: Estimate, times: Array | None) -> Any:
    """Those of an estimate's marks that lie in a place."""
    marked, (entries, _, moments) = np.asarray(estimate.marked), place.partition("at ")
    if marked.ndim > (times is not None):
        marked = marked & _in_ranges(np.arange(marked.shape[-1]), entries)
    return marked if times is None else (marked.T & _in_ranges(times, moments)).T


def _in_ranges(positions: Array, text: str) -> Any:
    """Which times or entries lie in text such as "times 0, 5 to 8". Text with no numbers covers them all."""
    _, _, ranges = text.rpartition(" from ")  # a long list is written as a count, and then "from" its range
    spans = re.findall(r"(\d[\d.e+-]*)(?: to (\d[\d.e+-]*))?", ranges)
    printed = np.array([float(f"{position:g}") for position in positions])
    inside = [(float(first) <= printed) & (printed <= float(last or first)) for first, last in spans]
    return np.any(inside, axis=0) if spans else True
