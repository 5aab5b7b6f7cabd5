"""Putting a summary together, from one comparison or a whole campaign."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol

from hetsim.campaign.results import Campaign
from hetsim.campaign.study.sample import DRAW
from hetsim.compare.comparison import Comparison
from hetsim.compare.orders import Errors
from hetsim.compare.tolerance import DEFAULT_TOLERANCE, Tolerance
from hetsim.core.results import remedies
from hetsim.core.results.quantity import Quantity
from hetsim.report import words
from hetsim.report.figures.points import PointFigures, owners_in
from hetsim.report.summary import decisions, reservations, trust
from hetsim.report.summary.findings import Findings
from hetsim.report.summary.point import describe_point
from hetsim.report.summary.reservations import Remarks
from hetsim.report.summary.sample import describe_sample
from hetsim.report.summary.selection import candidates, choose
from hetsim.report.summary.sweep import describe_sweep
from hetsim.report.summary.trust import Verdict
from hetsim.report.sweep_keys import SweepKeys
from hetsim.report.tables.full import Table
from hetsim.support.errors import unknown

if TYPE_CHECKING:
    from hetsim.decisions.choosing.answer import Answer


class Decision(Protocol):
    """The answer of a search or of a sensitivity, which takes the first place in a summary."""

    @property
    def caveat(self) -> str | None: ...

    def sentence(self) -> str: ...

    def table(self) -> tuple[list[str], list[list[str]]]: ...

    def plot(self, *, ax: Any = None) -> Any: ...


@dataclass
class Summary:
    """What a reader needs first, as plain text.

    Attributes:
        subject: What was modelled.
        answer: The answer, in a few sentences.
        verdict: How far to trust the answer. None if there are no results yet.
        tables: The main quantities by each method.
        caveats: The explanation of each star in the answer and the tables.
        notes: What else helps to read the tables.
        skips: Why a method was not run.
        problems: Failures, warnings and unfinished work.
        plot: Draws the main plot, when called with `ax=`. None if no plot would add to the tables.
        further_plots: Those of a sweep's other quantities, by name.
        quantities: Those that the summary is about, the headline first.
    """

    title: str = ""
    subject: str = ""
    answer: list[str] = field(default_factory=list)
    verdict: Verdict | None = None
    tables: list[Table] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    skips: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    plot: Callable[..., Any] | None = None
    further_plots: dict[str, Callable[..., Any]] = field(default_factory=dict)
    quantities: list[Quantity] = field(default_factory=list)


def summarise(
    results: Campaign | Comparison,
    *,
    point: int | None = None,
    highlight: Sequence[str] = (),
    tolerance: float | str = DEFAULT_TOLERANCE,
) -> Summary:
    """Sum up a campaign, one point of it, or one comparison.

    Args:
        point: The one point of a campaign to sum up.
        highlight: The observables to put first.
        tolerance: How near the methods must be to agree, as for `hetsim.validate`.

    Raises:
        InputError: If `highlight` names an observable that the results lack, or the tolerance is malformed.
    """
    Tolerance.parse(tolerance)  # refused even if there is nothing to compare yet
    campaign = results if isinstance(results, Campaign) else None
    study = {} if campaign is None else campaign.study
    points: Sequence[Comparison] = [results] if isinstance(results, Comparison) else results
    if point is not None or len(points) == 1:
        points = [points[point or 0]]
    swept = len(points) > 1
    survey = _Survey(points.in_brief() if isinstance(points, Campaign) else points, study, highlight)

    summary = Summary(title=study.get("title") or "", subject=_subject(points, survey))
    if campaign is not None and campaign.answer is not None and point is None and not highlight:
        return _of_search(summary, campaign, campaign.answer, survey)
    findings = Findings(sentences=["There are no results yet."] if survey.remarks.pending else [])
    if survey.figures:
        shown, too_rare = choose(survey.figures, highlight)
        if campaign is not None and swept and "sample" in study:
            findings = describe_sample(campaign, survey.figures, shown)
        elif campaign is not None and len(survey.figures) > 1:
            findings = describe_sweep(campaign, survey.figures, shown)
        else:
            (only,) = survey.figures
            findings = describe_point(points[only.number], only, shown)
        if too_rare:
            findings.notes.append(_too_rare(too_rare, survey.observables, study))
        summary.verdict = trust.judge(findings, survey.figures, tolerance)
        summary.quantities = shown
        summary.verdict.sentences.extend(convergence.sentence() for convergence in survey.errors.convergences())

    summary.caveats, explained = reservations.explain_marks(findings.quoted, swept)
    summary.caveats += findings.caveats
    summary.answer, summary.tables, summary.notes = findings.sentences, findings.tables, findings.notes
    summary.plot, summary.further_plots = findings.plot, findings.further_plots
    _add_remarks(summary, survey.remarks, swept, explained)
    if campaign is not None and campaign.answer is not None and point is None:
        add_decision(summary, campaign.answer, first=True)
    elif campaign is not None and "sensitivity" in study:
        for decision in decisions.sensitivities(campaign, point):
            add_decision(summary, decision, first=True)
    return summary


def _too_rare(quantities: Sequence[Quantity], observables: set[str], study: dict[str, Any]) -> str:
    """Name what the simulation hardly saw, and the key that measures it, unless the study has tried that key."""
    text = f"Too rare to measure in this run: {words.listed(quantity.text for quantity in quantities)}."
    asked = (study.get("simulation") or {}).get("relative_precision")
    for name in (quantity.observable for quantity in quantities):
        if name in observables and not (isinstance(asked, dict) and name in asked):
            return f"{text} To measure {'it' if len(quantities) == 1 else name}, {remedies.ask_precision(name)}."
    return text


def _of_search(summary: Summary, campaign: Campaign, answer: "Answer", survey: "_Survey") -> Summary:
    """A search's points are the candidates that it tried. Its answer replaces their ranking."""
    if not campaign.complete:
        answer = replace(answer, caveat=None)  # why it is not decided is that it has not ended
    add_decision(summary, answer)
    shown = campaign.answer_point or 0
    summary.subject = (
        f"A search over {words.listed(campaign.parameters[0])}. Point {shown}: {campaign[shown].description}"
    )
    summary.problems += reservations.condense("Failed", survey.remarks.failures, True)
    summary.problems += reservations.condense("Warning", survey.remarks.warnings(), True)
    if survey.figures:
        summary.quantities, _ = choose(survey.figures, ())
    if (found := campaign.sensitivity()) is not None:
        add_decision(summary, found)
        summary.answer[-1] = decisions.sentence_at("that candidate", found)
    return summary


class _Survey:
    """One pass over the points, which keeps only what a summary needs of each."""

    def __init__(self, points: Sequence[Comparison], study: dict[str, Any], highlight: Sequence[str]) -> None:
        self.figures: list[PointFigures] = []
        self.remarks, self.errors, self.observables = Remarks(), Errors(), set[str]()
        quantities: list[Quantity] = []
        names: list[str] = []
        ranked = isinstance(points, Campaign) and SweepKeys(points.parameters).trend_axis() is None
        for index, point in enumerate(points):
            self.remarks.add(index, point)
            if not point:
                continue
            # A point may have more than the earlier ones: there is no response time where no job arrives.
            if not self.observables >= (own := {name for _, result in point.items() for name in result.observables}):
                self.observables |= own
                names.extend(owners_in(point))
                quantities = list(dict.fromkeys([*candidates(point, study, highlight, ranked), *quantities]))
            self.figures.append(PointFigures.read(index, point, quantities))
            self.errors.add(point)
        for name in highlight if self.figures else ():
            if name not in names:
                raise unknown("observable", name, dict.fromkeys(names))
        for position, early in enumerate(self.figures):
            if list(early.courses) != quantities:  # it was read before the last of them was known
                self.figures[position] = early._replace(courses={key: early.courses.get(key, {}) for key in quantities})


def _subject(points: Sequence[Comparison], survey: _Survey) -> str:
    if not isinstance(points, Campaign):
        (point,) = points
        if not point.parameters:
            return point.description
        return f"At {SweepKeys([point.parameters]).setting(0)}: {point.description}"
    keys = SweepKeys(points.parameters)
    swept = f"{len(points):,} points, over {words.listed(keys.short[key] for key in keys.naming if key != DRAW)}."
    if not survey.figures:
        return swept
    first = survey.figures[0]
    return f"{swept} Point {first.number}: {first.description}"


def _add_remarks(summary: Summary, remarks: Remarks, swept: bool, explained: set[str]) -> None:
    summary.skips = list(reservations.condense("Skipped", remarks.skips, swept))
    summary.problems += reservations.condense("Failed", remarks.failures, swept)
    summary.problems += reservations.condense("Warning", remarks.warnings(explained), swept)
    if remarks.pending:
        summary.notes.append(f"Not finished yet: {', '.join(remarks.pending)}.")


def add_decision(summary: Summary, decision: Decision, first: bool = False) -> None:
    """Put the answer of a search or of a sensitivity into a summary: after what is there, or else `first`."""
    header, rows = decision.table()
    summary.answer.insert(0 if first else len(summary.answer), decision.sentence())
    summary.tables.insert(0 if first else len(summary.tables), Table("", header, rows, []))
    if decision.caveat:
        summary.caveats.append(f"Caveat: {decision.caveat}")
    if summary.plot is None:
        summary.plot = decision.plot
    elif first:
        summary.further_plots = {"The headline observable": summary.plot, **summary.further_plots}
        summary.plot = decision.plot
    else:
        summary.further_plots[decision.sentence()] = decision.plot
