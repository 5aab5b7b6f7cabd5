"""The answer of a study that has one point: a sentence, and the main quantities by each method."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np

from hetsim.compare.comparison import Comparison
from hetsim.core.results import outcomes
from hetsim.core.results.digits import among, digits_apart
from hetsim.core.results.quantity import Quantity
from hetsim.core.results.result import SIMULATION, Result
from hetsim.report import words
from hetsim.report.figures.digits import LEAST_DIGITS, MARK, MOST_DIGITS, Reading, significant
from hetsim.report.figures.points import PointFigures
from hetsim.report.summary.findings import Findings
from hetsim.report.summary.sweep import MAX_MEASURES, MAX_ROWS
from hetsim.report.tables.full import Table, duration
from hetsim.support.arrays import Array

BARS = "▁▂▃▄▅▆▇█"
SPARKLINE_WIDTH = 18
"""About as wide as the name above it."""
LEAST_OBJECTS_TO_PLOT = 4
"""Fewer objects or classes than this make a poorer picture than the distribution over the states."""
OUTCOME_NAMES = {"peak": "peak", "peak_time": "time of peak", "final": "final value", "area": "area"}


def describe_point(point: Comparison, figures: PointFigures, quantities: Sequence[Quantity]) -> Findings:
    """The findings of one point, about these quantities, the first of which is the headline."""
    findings = Findings()
    headline = quantities[0]
    if figures.times is None:
        _steady_sentence(findings, figures, quantities[: MAX_MEASURES - 1])
        _steady_table(findings, point, figures, quantities[:MAX_ROWS])
    else:
        _sentence_over_time(findings, figures, headline)
        _table_over_time(findings, figures, quantities[: math.ceil(MAX_ROWS / max(len(point), 2))], figures.times)
        if SIMULATION in point:
            _outcomes(findings, point[SIMULATION], figures, headline)
    findings.plot = main_plot(point, headline)
    return findings


def main_plot(point: Comparison, headline: Quantity) -> Callable[..., Any] | None:
    """The headline over time, or a distribution in steady state. A single number gets no plot."""
    result = next(iter(point.values()))
    if "until" in result.info:
        return point.plot
    if result.times is not None and len(result.times) > 1 and headline.observable in result.observables:
        together = result.meaning(headline.observable).by_state
        return partial(point.plot, headline.observable, entry=None if together else headline.entry)
    if (tail := result.tail_name) is not None:
        return partial(point.plot, tail)
    if not result.probabilities.size:
        return None
    rows = result.probabilities.shape[-2]
    objects_differ = not all(
        np.allclose(own.probabilities, own.probabilities[..., :1, :]) for own in _without_noise(point)
    )
    return partial(point.plot, "objects" if rows >= LEAST_OBJECTS_TO_PLOT and objects_differ else "states")


def _without_noise(point: Comparison) -> list[Result]:
    """The results with no noise, in which equal objects have equal probabilities. Failing those, all."""
    return [result for result in point.values() if result.low is None] or list(point.values())


def _steady_sentence(findings: Findings, figures: PointFigures, quantities: Sequence[Quantity]) -> None:
    parts = []
    for quantity in quantities:
        method = str(figures.method_for(quantity))
        reading = figures.courses[quantity][method].final
        parts.append(f"{quantity.text} is {findings.quote(figures, method, quantity, reading, headline=True)}")
    findings.sentences.append(f"In steady state, {words.listed(parts)}.")


def _steady_table(findings: Findings, point: Comparison, figures: PointFigures, quantities: Sequence[Quantity]) -> None:
    rows = []
    for quantity in quantities:
        by_method = figures.courses[quantity]
        cells = [
            findings.quote(figures, method, quantity, by_method[method].final, digits=MOST_DIGITS)
            if method in by_method
            else ""
            for method in point
        ]
        rows.append([quantity.text, *cells])
    if figures.errors:
        errors = [f"{figures.errors[method].value:.3g}" if method in figures.errors else "" for method in point]
        rows.append(["error per object", *errors])
        note = f"Error per object: the distance of its probabilities from {_named(figures.reference)}."
        if figures.reference == SIMULATION and point.noise is not None:
            note += f" Chance alone explains {point.noise:.2g} of it."
        findings.notes.append(note)
    rows.append(["time", *(duration(result.seconds) for result in point.values())])
    findings.tables.append(Table("", ["steady state", *map(words.method_heading, point)], rows))


def _named(reference: str | None) -> str:
    return "the exact ones" if reference == "exact" else "the simulated ones"


def _sentence_over_time(findings: Findings, figures: PointFigures, quantity: Quantity) -> None:
    method = str(figures.method_for(quantity))
    course = figures.courses[quantity][method]
    first, peak, final, later = course.first, course.peak, course.final, course.second_wave
    digits = digits_apart([(peak if course.has_peak else first).value, final.value], LEAST_DIGITS + 1) - 1

    def stated(reading: Reading) -> str:
        text = findings.quote(figures, method, quantity, reading, least_digits=digits, headline=True)
        return text if reading.time is None else f"{text} at time {course.time_text(reading.time)}"

    if course.has_peak:
        top = f"{'peaks at' if course.resolves_peak else 'reaches'} {stated(peak)}"
        again = "" if later is None else f", again at {stated(later)}"
        sentence = f"{quantity.text} {top}{again}, and ends at {stated(final)}."
    elif first.time == final.time:
        sentence = f"{quantity.text} is {stated(final)}."
    else:
        sentence = f"{quantity.text} goes from {stated(first)} to {stated(final)}."
    findings.sentences.append(sentence)


def _table_over_time(findings: Findings, figures: PointFigures, quantities: Sequence[Quantity], times: Array) -> None:
    """A row for each quantity and method. The sparkline stands under the quantity's name, where it takes no width."""
    rows = []
    for quantity in quantities:
        best = figures.best(quantity)
        line = sparkline(times, best.estimate.value) if best is not None and best.times is not None else ""
        by_method = [
            [
                method,
                *_peak_cells(findings, figures, method, quantity),
                findings.quote(figures, method, quantity, own.final)
                + ("" if own.final.time in (None, times[-1]) else f" at {own.time_text(own.final.time)}"),
            ]
            for method, own in figures.courses[quantity].items()
        ]
        names = [quantity.text, line] if line else [quantity.text]
        for name, cells in zip_longest(names, by_method):
            rows.append([name or "", *(cells or [""] * 4)])
    header = [f"time {among(times[0], times)} to {among(times[-1], times)}", "method", "peak", "at", "final"]
    findings.tables.append(Table("", header, rows, text_columns=2).without_empty_columns())


def _peak_cells(findings: Findings, figures: PointFigures, method: str, quantity: Quantity) -> list[str]:
    course = figures.courses[quantity][method]
    if course.times is None or not (course.has_peak or course.resolves_peak):  # a higher value may hide between times
        return ["", ""]
    return [findings.quote(figures, method, quantity, course.peak), course.time_text(course.peak.time)]


def sparkline(times: Array, values: Array) -> str:
    """A curve in a few characters, from its lowest value to its highest. The character at the peak is always full."""
    if len(times) < 2 or not np.isfinite(values).all():
        return ""
    edges = np.linspace(times[0], times[-1], SPARKLINE_WIDTH + 1)
    heights = np.interp((edges[:-1] + edges[1:]) / 2, times, values)
    peak_bin = np.searchsorted(edges[1:-1], times[np.argmax(values)], side="right")
    heights[peak_bin] = values.max()
    if np.allclose(values, values[0], rtol=1e-9, atol=0):
        return BARS[0] * SPARKLINE_WIDTH
    levels = np.rint((heights - values.min()) / np.ptp(values) * (len(BARS) - 1)).astype(int)
    return "".join(BARS[level] for level in levels)


def _telling(kinds: Sequence[str], simulation: Result, quantity: Quantity) -> Sequence[str]:
    """These kinds of outcome, or the final value alone if every run ends at its peak, as a total does."""
    peak, final = (simulation.outcome(quantity.observable, kind).samples for kind in ("peak", "final"))
    if isinstance(quantity.entry, int):
        peak, final = peak[:, quantity.entry], final[:, quantity.entry]
    return ("final",) if np.array_equal(peak, final) else kinds


def _outcomes(findings: Findings, simulation: Result, figures: PointFigures, headline: Quantity) -> None:
    """A row for each outcome: its mean, and the range that holds most single runs."""
    kept = [quantity for quantity in figures.courses if quantity.observable in simulation.outcome_names]
    kinds = outcomes.KINDS if len(kept) == 1 else ("peak", "final")
    rows = []
    listed = [(quantity, kind) for quantity in kept for kind in _telling(kinds, simulation, quantity)]
    for quantity, kind in listed[:MAX_MEASURES]:
        outcome = simulation.outcome(quantity.observable, kind)
        entry = () if quantity.entry is None else (quantity.entry,)
        label = f"{quantity.text} ({OUTCOME_NAMES[kind]})"
        course = figures.courses[quantity][SIMULATION]
        estimates = (own.at(entry) for own in (outcome.mean, *map(outcome.quantile, outcomes.BAND_EDGES)))
        doubts = () if kind == "final" else course.doubts_on_peak
        mean, *ends = (Reading.of(own)._replace(caveats=own.caveats + doubts) for own in estimates)
        shown = quantity._replace(text=label)
        for end in ends:
            findings.quote(figures, SIMULATION, shown, end)  # so that its star is explained
        digits = digits_apart([end.value for end in ends])
        low, high = (significant(end.value, digits, trim=True) + MARK * bool(end.caveats) for end in ends)
        rows.append([label, findings.quote(figures, SIMULATION, shown, mean), f"{low} to {high}"])
        if quantity == headline and kind == ("peak" if course.has_peak else "final"):
            findings.sentences.append(
                f"In {outcomes.BAND:.0%} of single runs, the {OUTCOME_NAMES[kind]} is {low} to {high}."
            )
    if rows:
        findings.tables.append(Table("", ["single runs", "mean", f"{outcomes.BAND:.0%} of runs"], rows))
