"""The answer of a first passage at one point: the chance of the event, or the mean time to it."""

from collections.abc import Sequence

from hetsim.compare.comparison import Comparison
from hetsim.core.results.caveats import sentence
from hetsim.core.results.quantity import Quantity
from hetsim.report import words
from hetsim.report.figures.digits import MOST_DIGITS
from hetsim.report.figures.points import PointFigures
from hetsim.report.summary.findings import Findings
from hetsim.report.summary.sweep import spread
from hetsim.report.tables import cells
from hetsim.report.tables.full import Table, duration

SENTENCES = {
    "probability": "The chance that {event}{when} is {figure}.",
    "mean_time": "The mean time until {event} is {figure}.",
}


def describe_passage(point: Comparison, figures: PointFigures, quantities: Sequence[Quantity]) -> Findings:
    """The findings of one point, with a row for each quantity and each of the times that were asked for."""
    findings, rows, method = Findings(plot=point.plot), [], figures.best_method
    run = figures.runs[method]
    if run.reason:
        findings.sentences.append(f"{run.reason}.")
        findings.plot = None
    for quantity in quantities:
        course = figures.courses[quantity][method]
        final = course.final
        figure = findings.quote(figures, method, quantity, final, headline=True)
        when = "" if final.time is None else f" by time {course.time_text(final.time)}"
        template = SENTENCES[quantity.observable] if final.observed else "No run saw {event}{when}."
        if (text := template.format(event=words.event(run), when=when, figure=figure)) not in findings.sentences:
            findings.sentences.append(text)
        if final.caveats and not final.observed:  # no star leads to it
            findings.caveats = [f"Caveat: {sentence(final.caveats)}"]
        for position in spread(range(1 if figures.times is None else len(figures.times))):
            row = cells.row(point, quantity, position)
            texts = (findings.quote(figures, own, quantity, row.readings[own], digits=MOST_DIGITS) for own in point)
            rows.append([row.label, *texts])
    rows.append(["time", *(duration(result.seconds) for result in point.values())])
    findings.tables.append(Table("", ["first passage", *point], rows))
    return findings
