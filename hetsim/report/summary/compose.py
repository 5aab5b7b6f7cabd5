"""Putting a summary together, from one comparison or a whole campaign."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

from hetsim.campaign.results import Campaign
from hetsim.campaign.study.sample import DRAW
from hetsim.compare.comparison import Comparison
from hetsim.compare.orders import Convergence, Errors
from hetsim.compare.tolerance import DEFAULT_TOLERANCE, Tolerance
from hetsim.core.results import remedies
from hetsim.core.results.quantity import Quantity
from hetsim.report import words
from hetsim.report.figures.points import PointFigures, owners_in
from hetsim.report.summary import decisions, reservations, trust
from hetsim.report.summary.findings import Findings
from hetsim.report.summary.passage import describe_passage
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
class Summary(Findings):
    """What a reader needs first, as plain text.

    Attributes:
        subject: What was modelled.
        verdict: How far to trust the answer. None if there are no results yet.
        skips: Why a method was not run.
        problems: Failures, warnings and unfinished work.
        quantities: Those that the summary is about, the headline first.
    """

    title: str = ""
    subject: str = ""
    verdict: Verdict | None = None
    skips: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    quantities: list[Quantity] = field(default_factory=list)

    @property
    def answer(self) -> list[str]:
        return self.sentences

    def add(self, decision: Decision, first: bool = False) -> "Summary":
        """Put the answer of a search or of a sensitivity after what is there, or else `first`."""
        self.sentences.insert(0 if first else len(self.sentences), decision.sentence())
        self.tables.insert(0 if first else len(self.tables), Table("", *decision.table()))
        if decision.caveat:
            self.caveats.append(f"Caveat: {decision.caveat}")
        if self.plot is not None and not first:
            self.further_plots[decision.sentence()] = decision.plot
        else:
            self.lead_with(decision.plot)
        return self

    def lead_with(self, plot: Callable[..., Any]) -> None:
        """Make this the main plot. The one before it becomes the first of the further plots."""
        if self.plot is not None:
            self.further_plots = {"The headline observable": self.plot, **self.further_plots}
        self.plot = plot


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

    title, remarks = study.get("title") or "", survey.remarks
    shown, too_rare = choose(survey.figures, highlight) if survey.figures else ([], [])
    if campaign is not None and campaign.answer is not None and point is None and not highlight:
        return _of_search(Summary(title=title, quantities=shown), campaign, campaign.answer, remarks)
    if not survey.figures:
        findings = Findings(sentences=["There are no results yet."] if remarks.pending else [])
    elif campaign is not None and swept and "sample" in study:
        findings = describe_sample(campaign, survey.figures, shown)
    elif campaign is not None and len(survey.figures) > 1:
        findings = describe_sweep(campaign, survey.figures, shown)
    else:
        describe = describe_passage if survey.figures[0].is_passage else describe_point
        findings = describe(points[survey.figures[0].number], survey.figures[0], shown)

    summary = Summary(**vars(findings), title=title, subject=_subject(points, survey), quantities=shown)
    if survey.figures:
        summary.verdict = trust.judge(findings, survey.figures, tolerance)
        _add_orders(summary, summary.verdict, None if highlight else campaign, survey.errors.convergences())
    stars, explained = reservations.explain_marks(findings.quoted, swept)
    summary.caveats[:0] = stars
    summary.skips = list(reservations.condense("Skipped", remarks.skips, swept))
    summary.problems = remarks.problems(swept, explained)
    if too_rare:
        summary.notes.append(_too_rare(too_rare, survey.observables, study))
    if remarks.pending:
        summary.notes.append(f"Not finished yet: {', '.join(remarks.pending)}.")
    if campaign is not None and campaign.answer is not None and point is None:
        summary.add(campaign.answer, first=True)
    elif campaign is not None and "sensitivity" in study and (found := decisions.sensitivity(campaign, point)):
        summary.add(found, first=True)
    return summary


def _add_orders(summary: Summary, verdict: Verdict, campaign: Campaign | None, found: list[Convergence]) -> None:
    """Where an order holds, the sweep scales the model with n, and the orders are its answer, not an aside."""
    sentences = [convergence.sentence() for convergence in found]
    if campaign is not None and any(convergence.holds for convergence in found):
        summary.sentences[:0] = sentences
        summary.lead_with(partial(campaign.plot, "orders"))
    else:
        verdict.sentences.extend(sentences)


def _too_rare(quantities: Sequence[Quantity], observables: set[str], study: dict[str, Any]) -> str:
    """Name what the simulation hardly saw, and the key that measures it, unless the study has tried that key."""
    text = f"Too rare to measure in this run: {words.listed(quantity.text for quantity in quantities)}."
    asked = (study.get("simulation") or {}).get("relative_precision")
    for name in (quantity.observable for quantity in quantities):
        if name in observables and not (isinstance(asked, dict) and name in asked):
            return f"{text} To measure {'it' if len(quantities) == 1 else name}, {remedies.ask_precision(name)}."
    return text


def _of_search(summary: Summary, campaign: Campaign, answer: "Answer", remarks: Remarks) -> Summary:
    """A search's points are the candidates that it tried. Its answer replaces their ranking."""
    summary.add(answer if campaign.complete else replace(answer, caveat=None))  # it is undecided until it has ended
    shown = campaign.answer_point or 0
    summary.subject = (
        f"A search over {words.listed(campaign.parameters[0])}. Point {shown}: {campaign[shown].description}"
    )
    summary.problems = remarks.problems(swept=True)
    if (found := campaign.sensitivity()) is not None:
        summary.add(found).sentences[-1] = decisions.sentence_at("that candidate", found)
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
    until = f" The first passage to {words.event(first.runs[first.best_method])}." if first.is_passage else ""
    return f"{swept} Point {first.number}: {first.description}{until}"
