"""How far to trust the answer: where its figures come from, and whether the methods agree."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from hetsim.compare import agreement
from hetsim.compare.agreement import AGREES, DIFFERS, NOT_COMPARABLE, NOT_MIXED, UNDECIDED, Check, Pair
from hetsim.compare.tolerance import Tolerance
from hetsim.core.results.caveats import at_place
from hetsim.core.results.diagnostics import Diagnostics
from hetsim.core.results.intervals import CONFIDENCE
from hetsim.core.results.quantity import Quantity
from hetsim.core.results.result import APPROXIMATIONS, REPLAY, SIMULATION
from hetsim.report import words
from hetsim.report.figures.digits import MARK, percent, significant
from hetsim.report.figures.points import PointFigures
from hetsim.report.summary.findings import Findings

UNSETTLED = {
    NOT_MIXED: "{methods} cannot be checked, since the simulation has not mixed",
    NOT_COMPARABLE: "{methods} cannot be checked, since the chain dies out and an approximation does not",
    UNDECIDED: "The simulation is too short to check {methods} to within {tolerance} in {observables}",
}


class Verdict(NamedTuple):
    """`level` is "caution" if the answer's own figures have a caveat, are unchecked or conflict, and else "sound"."""

    level: Literal["sound", "caution"]
    sentences: list[str]


def judge(findings: Findings, figures: Sequence[PointFigures], tolerance: float | str) -> Verdict:
    """The verdict on these findings. The methods are validated on the quantities that the findings show."""
    shown = {quoted.quantity for quoted in findings.quoted}
    allowed = Tolerance.parse(tolerance)
    judgements, _ = agreement.judge([pair for point in figures for pair in _pairs(point, shown)], allowed, CONFIDENCE)
    checks = [judgement.check for judgement in judgements if judgement.check is not None]
    runs = [point.runs[SIMULATION] for point in figures if SIMULATION in point.runs]
    sources = list(dict.fromkeys(quoted.method for quoted in findings.headline))

    sentences = [_source(method, runs, checked=bool(checks)) for method in sources]
    marked = any(quoted.reading.caveats or not quoted.reading.observed for quoted in findings.headline)
    if any(line.startswith(MARK) for line in findings.caveats) or any(
        quoted.reading.caveats and quoted.reading.observed for quoted in findings.headline
    ):
        sentences.append(f"Read the caveat ({MARK}) before you rely on it.")
    sentences += _agreement(checks, allowed, figures)
    if REPLAY in sources:
        sentences += _replay_gap(figures, findings.headline[0].quantity)

    faulty = any(check.method == "exact" and check.verdict == DIFFERS for check in checks)
    approximate = any(method in APPROXIMATIONS for method in sources)
    return Verdict("caution" if marked or findings.caveats or faulty or approximate else "sound", sentences)


def _pairs(point: PointFigures, shown: set[Quantity]) -> Iterator[Pair]:
    """Each approximation beside the exact answer or else the simulation, and the exact answer beside the simulation."""
    for method, run in point.runs.items():
        reference = SIMULATION if method == "exact" else point.reference
        if reference is None or reference not in point.runs or method in (SIMULATION, REPLAY):
            continue
        truth = point.runs[reference]
        comparable = not (run.before_extinction or truth.before_extinction)
        for quantity, courses in point.courses.items():
            if quantity in shown and method in courses and reference in courses:
                own, other = courses[method], courses[reference]
                if (own.times is None) == (point.times is None):
                    names = point.number, method, reference, quantity.text
                    yield Pair(*names, own.estimate, other.estimate, own.times, truth, comparable)


def _source(method: str, runs: Sequence[Diagnostics], checked: bool) -> str:
    if method == "exact" or (method == SIMULATION and all(run.reason for run in runs)):
        return "The answer is exact."
    if method == REPLAY:
        return "The answer comes from replaying the trace once, in its order, from an empty cache."
    if method == SIMULATION:
        runs = [run for run in runs if not run.reason]
        fewest, most = min(run.replicas for run in runs), max(run.replicas for run in runs)
        replicas = words.counted(most, "replica") if fewest == most else f"{fewest:,} to {most:,} replicas"
        level = f"{100 * runs[0].confidence:g}%"
        seed = f"seed {runs[0].seed}" if len({run.seed for run in runs}) == 1 else "the points' seeds differ"
        return f"The answer is simulated, with {level} intervals from {replicas} ({seed})."
    if checked:
        return f"The answer is the {method} approximation."
    return f"The answer is the {method} approximation, and no simulation or exact answer checks it."


def _agreement(checks: Sequence[Check], tolerance: Tolerance, figures: Sequence[PointFigures]) -> Iterator[str]:
    """Each method's gravest verdict. The methods that differ get a sentence each, and the others share one."""
    by_method = defaultdict(list)
    for check in checks:
        by_method[check.method].append(check)

    def references(methods: Sequence[str]) -> str:
        used = (check.reference for method in methods for check in by_method[method])
        return " or ".join(words.REFERENCE_NAMES[reference] for reference in dict.fromkeys(used))

    points = len(figures)
    of_the_peak = " of the peak" if tolerance.relative and figures[0].times is not None else ""
    verdicts = {method: _gravest(own) for method, own in by_method.items()}
    if verdicts.get("exact") == AGREES:
        yield "The simulation agrees with the exact solver."
    if verdicts.get("exact") in (AGREES, UNDECIDED):  # an exact answer is no less exact beside a short simulation
        del verdicts["exact"]
    if agreeing := [method for method, verdict in verdicts.items() if verdict == AGREES]:
        verb = "agrees" if len(agreeing) == 1 else "agree"
        yield f"{words.listed(agreeing)} {verb} with {references(agreeing)} to within {tolerance}{of_the_peak}."

    named = ""
    for method in (method for method, verdict in verdicts.items() if verdict == DIFFERS):
        differing = [check for check in by_method[method] if check.verdict == DIFFERS]
        gap, subject = _worst_gap(differing, tolerance, of_the_peak, figures)
        against = "" if references([method]) == named else f" from {references([method])}"
        named = references([method])
        yield f"{method} differs{against} by up to {gap}, in {subject}{_where(differing, points)}."

    for verdict, template in UNSETTLED.items():
        methods = [method for method in verdicts if verdicts[method] == verdict]
        if unsettled := [check for check in checks if check.method in methods and check.verdict == verdict]:
            observables = words.listed(dict.fromkeys(check.observable for check in unsettled))
            sentence = template.format(methods=words.listed(methods), tolerance=tolerance, observables=observables)
            yield f"{sentence}{_where(unsettled, points)}."


def _worst_gap(
    checks: Sequence[Check], tolerance: Tolerance, of_the_peak: str, figures: Sequence[PointFigures]
) -> tuple[str, str]:
    """The size of the largest of these differences, and what it is in. A rare value's is a share of that value."""
    worst = max(checks, key=lambda check: abs(check.difference) / (check.tolerance or math.inf))
    run = next(point for point in figures if point.number == worst.point).runs[worst.reference]
    if run.is_relative(worst.observable) and worst.reference_value:
        return percent(abs(worst.difference / worst.reference_value)), at_place(worst.observable, worst.where)
    if tolerance.relative and worst.tolerance:
        return percent(abs(worst.difference) / worst.tolerance * tolerance.size) + of_the_peak, worst.observable
    return significant(abs(worst.difference), 2), worst.observable


def _gravest(checks: Sequence[Check]) -> str:
    verdicts = {check.verdict for check in checks}
    return next(verdict for verdict in (DIFFERS, *UNSETTLED, AGREES) if verdict in verdicts)


def _where(checks: Sequence[Check], points: int) -> str:
    affected = {check.point for check in checks}
    if len(affected) == points:
        return ""
    return f", at {words.points(affected)}" if len(affected) == 1 else f", at {len(affected):,} of {points:,} points"


def _replay_gap(figures: Sequence[PointFigures], quantity: Quantity) -> Iterator[str]:
    """How far the model's independent requests are from the trace's own order."""
    gaps, methods = [], set()
    for point in figures:
        courses = point.courses[quantity]
        for method in courses.keys() - {REPLAY} if REPLAY in courses else ():
            gaps.append(abs(courses[method].final.value - courses[REPLAY].final.value))
            methods.add(method)
    if gaps:
        yield (
            f"The {words.listed(sorted(methods))} figures take the requests to be independent, "
            f"and differ from the replay by up to {significant(max(gaps), 2)}, in {quantity.text}."
        )
