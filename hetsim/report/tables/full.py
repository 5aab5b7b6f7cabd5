"""The full tables, as cells of plain text that the terminal, the report and notebooks all show."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from hetsim.campaign.point import label
from hetsim.campaign.results import Campaign
from hetsim.compare.agreement import AGREES, NOT_MIXED, Check
from hetsim.compare.comparison import Comparison
from hetsim.compare.validation import Validation
from hetsim.core.results import intervals
from hetsim.core.results.caveats import by_remedy, sentence
from hetsim.core.results.diagnostics import Diagnostics
from hetsim.core.results.quantity import Quantity
from hetsim.core.results.result import REPLAY, SIMULATION, Result
from hetsim.report import words
from hetsim.report.figures.courses import quantities_of
from hetsim.report.figures.digits import MARK
from hetsim.report.tables import cells
from hetsim.report.tables.cells import Row
from hetsim.support.limits import in_bytes

if TYPE_CHECKING:
    from hetsim.campaign.running.planning import Planned

MAX_LINES = 60
"""About a screen. Past that, the checks that agree would bury the others, and further problems are only counted."""
SKIPPING = "Skipping"
REPLAY_NOTE = (
    "replay runs the trace in its order, from an empty cache. The other methods take the requests to be "
    "independent, so their distance from replay is the error of that assumption, and not of the methods."
)


@dataclass
class Table:
    """Cells of plain text. The first `text_columns` columns hold words, and the rest hold numbers."""

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)
    text_columns: int = 1

    def without_empty_columns(self) -> "Table":
        """This table with only those columns of numbers that hold any."""
        used = [at for at in range(len(self.header)) if at < self.text_columns or any(row[at] for row in self.rows)]
        header, *rows = ([row[at] for at in used] for row in (self.header, *self.rows))
        return replace(self, header=header, rows=rows)


def comparison_table(point: Comparison) -> Table:
    """One point's methods side by side: every observable, percentile and outcome, the error and the time."""
    title = f"At {label(point.parameters)}: {point.description}" if point.parameters else point.description
    listed = list(cells.rows(point))
    rows = [[row.label, *map(row.cell, point)] for row in listed]
    if _has_errors(point):
        rows.append([f"error vs {point.reference}", *(_object_error(point, method) for method in point)])
        if point.noise is not None:
            noisy = [SIMULATION in (method, point.reference) for method in point]
            rows.append(["noise", *(f"{point.noise:.2g}" if is_noisy else "" for is_noisy in noisy)])
    if point:
        rows.append(["time", *(duration(result.seconds) for result in point.values())])
    heading = "over time" if any(result.times is not None for result in point.values()) else "steady state"
    heading = "first passage" if any("until" in result.info for result in point.values()) else heading
    notes = [*cells.caveat_notes(point, listed), *_notes(point)]
    return Table(title, [heading, *point], rows, notes)


def overview_table(campaign: Campaign) -> Table:
    """A line for each point and method, with the first observable at the last time, its error, and what decides."""
    keys = list(words.short_keys(campaign.parameters[0]).values())
    quantities: list[Quantity] = []
    labels, rows = ["", ""], []
    notes: dict[str, None] = {}
    for index, point in enumerate(campaign.in_brief()):
        lines = []
        if point:
            quantities = quantities or _overview_quantities(next(iter(point.values())))
            shown = [cells.row(point, quantity) for quantity in quantities]
            labels = [row.label for row in shown]
            lines = [_overview_line(point, method, shown) for method in point]
            notes |= dict.fromkeys(_overview_notes(point, shown[0], lines))
        lines += [[method, "failed", "", "", "", ""] for method in point.failed]
        lines += [[method, "pending", "", "", "", ""] for method in point.pending]
        leading = [str(index), *map(words.swept_value, point.parameters.values())]
        for line in lines:
            rows.append([*leading, *line])
            leading = [""] * len(leading)
    header = ["point", *keys, "method", *labels, "error", "object error", "time"]
    title = campaign.study.get("title") or f"{len(campaign):,} points"
    return Table(title, header, rows, list(notes), text_columns=len(keys) + 2).without_empty_columns()


def _overview_quantities(result: Result) -> list[Quantity]:
    """The first observable or its last entry, and the one that leads a ranking. That may be one with no name."""
    *_, first = quantities_of(result, next(iter(result.observables)))
    *_, decisive = "", *(name for name, meaning in result.meanings.items() if meaning.role == "decisive")
    return [first, Quantity(decisive, decisive)]


def _overview_line(point: Comparison, method: str, shown: list[Row]) -> list[str]:
    values = {name: reading.value for name, reading in shown[0].readings.items()}
    reference = point.reference_for(method)
    has_error = reference is not None and method in values and reference.method in values
    object_error = _object_error(point, method)
    if method == SIMULATION and not object_error and point.noise is not None:
        object_error = f"({point.noise:.1g})"
    error = f"{values[method] - values[str(point.reference)]:+.1e}" if has_error else ""
    return [method, *(row.cell(method) for row in shown), error, object_error, duration(point[method].seconds)]


def _overview_notes(point: Comparison, row: Row, lines: list[list[str]]) -> Iterator[str]:
    if any(text.endswith(MARK) for line in lines for text in line):
        yield f"{MARK} Has a caveat, which that point's own table gives."
    if point.reference and len(point) > 1:
        yield f"Error: each method's {row.quantity.observable} minus the one by {point.reference}."
    if _has_errors(point):
        yield f"Object error: {_error_definition(point)}"
    if point.reference == SIMULATION and point.noise is not None:
        yield "In brackets: the object error that the simulation itself is expected to have."
    if REPLAY in point:
        yield REPLAY_NOTE


def problems(point: Comparison) -> list[str]:
    """The failures and warnings of a point, each once."""
    where = f" at {label(point.parameters)}" if point.parameters else ""
    methods_by_warning: dict[str, list[str]] = {}
    for method, result in point.items():
        for group in by_remedy(result.caveats + result.notes):
            methods_by_warning.setdefault(sentence(group), []).append(method)
    failures = [f"Failed ({method}{where}): {reason}" for method, reason in point.failed.items()]
    warnings = [f"Warning ({', '.join(methods)}{where}): {text}" for text, methods in methods_by_warning.items()]
    return failures + warnings


def validation_table(validation: Validation) -> Table:
    """A line for each check, with the figures of the entry that decides it."""
    checks = list(validation.checks)
    notes = [
        f"Each line shows the entry that decides it. The {validation.comparisons:,} intervals hold together "
        f"with probability {validation.confidence:.4g}."
    ]
    if len(checks) > MAX_LINES:
        checks = [check for check in checks if check.verdict != AGREES]
        notes.append(f"{len(validation.checks) - len(checks):,} checks that agree are not listed.")
    if any(check.verdict == NOT_MIXED for check in checks):
        notes.append("The simulation has not mixed, so nothing can be checked against it: see its caveat.")
    notes.append(validation.summary())

    references = " or ".join(dict.fromkeys(check.reference for check in validation.checks))
    header = ["method", "observable", "verdict", "difference", "±", "tolerance"]
    if len({check.point for check in validation.checks}) == 1:
        return Table(f"Against {references}", header, [_check_cells(check) for check in checks], notes, text_columns=3)
    rows = [[str(check.point), *_check_cells(check)] for check in checks]
    return Table(f"Against {references}", ["point", *header], rows, notes, text_columns=4)


def _check_cells(check: Check) -> list[str]:
    observable = f"{check.observable} ({check.where})" if check.where else check.observable
    verdict = f"{check.verdict}: run {_factor(check.longer)} as long" if check.longer else check.verdict
    if math.isnan(check.difference):
        return [check.method, observable, verdict, "", "", ""]
    margin = (check.high - check.low) / 2
    return [check.method, observable, verdict, f"{check.difference:+.2e}", f"{margin:.0e}", f"{check.tolerance:.3g}"]


def _factor(longer: float) -> str:
    """How many times as long, rounded up so that a run of that length is enough."""
    if longer >= 1e6:
        return "over a million times"
    return f"{math.ceil(10 * longer) / 10:.1f} times" if longer < 10 else f"{math.ceil(longer):,} times"


def forecast_table(planned: list["Planned"]) -> Table:
    """What a dry run prints: each point's methods, with its rough time, memory and disk."""
    keys = list(words.short_keys(planned[0].point.values).values())
    rows = [
        [
            str(index),
            *map(words.swept_value, entry.point.values.values()),
            ", ".join(entry.point.methods),
            duration(entry.cost.seconds),
            in_bytes(entry.cost.memory),
            in_bytes(entry.disk),
        ]
        for index, entry in enumerate(planned)
    ]
    total = (
        f"In all: about {duration(sum(entry.cost.seconds for entry in planned))} of one processor, "
        f"{in_bytes(max(entry.cost.memory for entry in planned))} of memory a point, and "
        f"{in_bytes(sum(entry.disk for entry in planned))} of disk before compression. These are rough, and a "
        "run to a precision counts its pilot only."
    )
    skipped = dict.fromkeys(
        f"{SKIPPING} {method}: {reason}" for entry in planned for method, reason in entry.point.skipped.items()
    )
    header = ["point", *keys, "methods", "time", "memory", "disk"]
    return Table("Dry run: nothing was computed", header, rows, [*skipped, total], text_columns=len(keys) + 2)


def duration(seconds: float) -> str:
    """A computing time to three digits, in a unit that suits it."""
    if seconds < 0.9995:  # which would round to 1000 ms
        return f"{1000 * seconds:.3g} ms"
    if seconds < 120:
        return f"{seconds:.3g} s"
    if seconds < 7200:
        return f"{seconds / 60:.3g} min"
    return f"{seconds / 3600:,.1f} h"


def _has_errors(point: Comparison) -> bool:
    """Whether there is a reference with per-object probabilities, and another method to measure against it."""
    return (
        point.reference is not None
        and len(point) > 1
        and bool(point.errors or point[point.reference].probabilities.size)
    )


def _object_error(point: Comparison, method: str) -> str:
    error = point.error(method)
    if error is not None:
        return f"{error.value:.3g}"
    return "not comparable" if _has_errors(point) and point.reference != method else ""


def _error_definition(point: Comparison) -> str:
    states = "the cached lists (not state 0), as in the paper" if point.error_from_state else "all states"
    over_time = any(result.times is not None for result in point.values())
    averaged = "objects and output times" if over_time else "objects"
    return f"|p - {point.reference}| summed over {states}, averaged over {averaged}."


def _notes(point: Comparison) -> Iterator[str]:
    """How each result was reached, and why a method has none."""
    if _has_errors(point):
        noise = " Noise is the error that the simulation is expected to have." if SIMULATION in point else ""
        yield f"Error: {_error_definition(point)}{noise}"
    if REPLAY in point:
        yield REPLAY_NOTE
    if SIMULATION in point:
        yield from _simulation_notes(point[SIMULATION])
    if "exact" in point and "solver" in point["exact"].info:
        yield f"Exact: by the {point['exact'].info['solver']}."
    for method, result in point.items():
        if "truncation" in result.info:
            level, probability = result.info["truncation"], result.info["edge_mass"]
            yield f"{method}: queues are truncated at {level} jobs, a length that has probability {probability:.1g}."
    for method, reason in point.skipped.items():
        yield f"{SKIPPING} {method}: {reason}"
    if point.pending:
        yield f"Not finished yet: {', '.join(point.pending)}."


def _simulation_notes(result: Result) -> Iterator[str]:
    run = Diagnostics.of(result.info)
    size = words.counted(run.replicas, "replica")
    if run.duration is not None:
        size += f" of {run.duration:.3g} after a warm-up of {run.warmup:.3g}"
    if run.reason:
        return
    if run.until is None:
        algorithm = result.info.get("method") or f"{result.info['engine']} engine"  # format 1 names the engine only
    else:
        algorithm = (
            f"split at {words.counted(count, 'threshold')}"
            if (count := len(result.info["thresholds"]))
            else "not split"
        )
    yield f"Simulation, seed {run.seed}: {100 * run.confidence:g}% intervals from {size}; {algorithm}."
    saved = result.info.get("variance_saved", {}).get("probabilities")
    if saved is None:
        return
    if saved * intervals.ROUNDING >= 1:
        yield "The control variate removed all the variance."
    else:
        yield f"The control variate divided the per-object variance by {saved:,.{0 if saved > 10 else 1}f}."
