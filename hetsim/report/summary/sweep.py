"""The answer of a sweep: its best and worst points, and whether the intervals can tell them from the others."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hetsim.campaign.results import Campaign
from hetsim.core.results.digits import among, digits_apart
from hetsim.core.results.quantity import Quantity
from hetsim.core.results.result import REFERENCES, TRUST_ORDER
from hetsim.report import words
from hetsim.report.figures.courses import Moment
from hetsim.report.figures.digits import BRIEF_DIGITS, LEAST_DIGITS, MOST_DIGITS, Reading, significant
from hetsim.report.figures.points import PointFigures
from hetsim.report.summary.findings import Findings
from hetsim.report.sweep_keys import SweepKeys
from hetsim.report.tables.full import Table

MAX_ROWS = 10
"""With the sentences and the table of extremes, this many rows fill a screen of 40 lines."""
MAX_MEASURES = 4
"""The quantities that are ranked, or the outcomes that are listed. They have a second table on that screen."""
MAX_COLUMNS = 6
"""Figures with no interval that fit side by side in 80 columns."""

Item = TypeVar("Item")


class Entrant(NamedTuple):
    """One point's figure in a ranking, and the method that gave it."""

    point: PointFigures
    method: str
    reading: Reading


class Ranking:
    """The points in order of one quantity, the best first. Where nothing says what is best, the lowest is first."""

    def __init__(self, points: Sequence[PointFigures], quantity: Quantity, moment: Moment) -> None:
        self.quantity = quantity
        self.moment = moment
        having = [point for point in points if point.courses[quantity]]
        over_time = any(course.times is not None for point in having for course in point.courses[quantity].values())
        self.label = f"{moment} {quantity.text}" if over_time else quantity.text
        if over_time and (first := having[0]).is_passage and first.times is not None:
            self.label = f"{quantity.text} by time {among(first.times[-1], first.times)}"
        events = {(run.until, run.unless) for point in having for run in point.runs.values()}
        better = having[0].meaning(quantity).better if len(events) == 1 else None  # two events are no rival designs
        self.has_direction = better is not None
        self.extremes = ("best", "worst") if self.has_direction else ("lowest", "highest")

        shared = _shared_method(having, quantity)
        methods = [shared or str(point.method_for(quantity)) for point in having]
        entrants = [Entrant(point, method, self.read(point, method)) for point, method in zip(having, methods)]
        self.entrants = sorted(entrants, key=lambda entrant: entrant.reading.value, reverse=better == "higher")
        self.best, self.worst = self.entrants[0], self.entrants[-1]
        # The sentences set the best against the worst and, unless they are tied, against the next.
        rivals = [
            own.reading for own in (*self.entrants[1:2], self.worst) if not own.reading.overlaps(self.best.reading)
        ]
        self.digits = digits_apart([own.value for own in (self.best.reading, *rivals[:1])], LEAST_DIGITS + 1) - 1

    def read(self, point: PointFigures, method: str) -> Reading:
        return point.courses[self.quantity][method].at(self.moment)

    def tied_with(self, entrant: Entrant) -> list[int]:
        """The other points that the intervals cannot tell from this one."""
        others = (other for other in self.entrants if other is not entrant)
        return sorted(other.point.number for other in others if _tied(other.reading, entrant.reading))

    @cached_property
    def all_tied(self) -> bool:
        """Whether no two points can be told apart. If any can, so can those with the outermost ends."""
        highest_start = max(self.entrants, key=lambda entrant: entrant.reading.low)
        lowest_end = min(self.entrants, key=lambda entrant: entrant.reading.high)
        others = len(self.entrants) - 1
        return all(len(self.tied_with(entrant)) == others for entrant in (self.best, highest_start, lowest_end))


def _tied(first: Reading, second: Reading) -> bool:
    """Whether two readings cannot be told apart. One that was never observed ties only with one that has a caveat."""
    if first.observed != second.observed:
        return (first if first.observed else second).caveats != ()
    return first.overlaps(second)


def _shared_method(points: Sequence[PointFigures], quantity: Quantity) -> str | None:
    """A method to rank all the points by, so that one method's bias is not taken for a difference between points."""
    quoted = {point.method_for(quantity) for point in points}
    shared = (method for method in TRUST_ORDER if all(method in point.courses[quantity] for point in points))
    method = next(shared, None)
    if len(quoted) == 1:
        return quoted.pop()
    return method if method in REFERENCES or method in quoted else None


def describe_sweep(campaign: Campaign, points: Sequence[PointFigures], quantities: Sequence[Quantity]) -> Findings:
    """The findings of several points, about these quantities, the first of which is the headline."""
    return _SweepWriter(campaign, points, quantities).write()


class _SweepWriter:
    def __init__(self, campaign: Campaign, points: Sequence[PointFigures], quantities: Sequence[Quantity]) -> None:
        self.campaign = campaign
        self.points = points
        self.keys = SweepKeys(campaign.parameters)
        self.axis = self.keys.trend_axis()
        self.curve_keys = [] if self.axis is None else self.keys.independent_of(self.axis)
        self.rankings = [Ranking(points, quantity, self._moment(quantity)) for quantity in quantities[:MAX_MEASURES]]
        self.headline = self.rankings[0]
        self.findings = Findings()
        self.listed: set[int] = set()

    def write(self) -> Findings:
        findings, headline = self.findings, self.headline
        findings.sentences += self._sentences()
        findings.tables.append(self._grid() or self._list())
        telling = [ranking for ranking in self.rankings if not ranking.all_tied]
        if telling and telling != [headline]:  # the sentences give the headline's extremes already
            findings.tables.append(self._extremes(telling))
        findings.notes += self._ties()
        findings.notes += self._errors()
        findings.plot = self._plot(headline)
        findings.further_plots = {ranking.label: self._plot(ranking) for ranking in telling if ranking is not headline}
        return findings

    def _plot(self, ranking: Ranking) -> Callable[..., Any]:
        quantity = ranking.quantity
        peak, ranked = ranking.moment == "peak", self.axis is None
        return partial(self.campaign.plot, quantity.observable, entry=quantity.entry or 0, peak=peak, ranked=ranked)

    def _moment(self, quantity: Quantity) -> Moment:
        """Over time, points are compared by their peaks if any curve has one, and otherwise by their final values."""
        courses = (point.best(quantity) for point in self.points)
        return "peak" if any(course is not None and course.has_peak for course in courses) else "final"

    def _quote(self, ranking: Ranking, entrant: Entrant, headline: bool = False) -> str:
        return self.findings.quote(
            entrant.point,
            entrant.method,
            ranking.quantity,
            entrant.reading,
            least_digits=ranking.digits,
            headline=headline,
        )

    def _cell(self, ranking: Ranking, point: PointFigures, method: str | None, digits: int = BRIEF_DIGITS) -> str:
        if method is None or method not in point.courses[ranking.quantity]:
            return ""
        return self.findings.quote(
            point, method, ranking.quantity, ranking.read(point, method), digits=digits, least_digits=ranking.digits
        )

    def _setting(self, entrant: Entrant) -> str:
        return self.keys.setting(entrant.point.number)

    def _sentences(self) -> Iterator[str]:
        ranking = self.headline
        best, worst = (self._quote(ranking, entrant, headline=True) for entrant in (ranking.best, ranking.worst))
        if ranking.all_tied:
            yield f"No point can be told from the others in {ranking.label}, which is about {best}."
            return
        first, last = ranking.extremes
        yield f"The {first} {ranking.label} is {best}, with {self._setting(ranking.best)}."
        if tied := ranking.tied_with(ranking.best):
            others = self.keys.setting(tied[0]) if len(tied) == 1 else words.points(tied)
            yield f"That cannot be told from {others}."
        yield f"The {last} is {worst}, with {self._setting(ranking.worst)}."
        if self.curve_keys:
            yield from self._leader_along_axis()
        elif self.axis is None:
            yield from self._other_winner()

    def _leader_along_axis(self) -> Iterator[str]:
        """Which curve is ahead, as when policies are compared over a range of sizes."""
        axis = [str(self.axis)]
        by_position = defaultdict(list)
        for entrant in self.headline.entrants:
            by_position[self.keys.setting(entrant.point.number, axis)].append(entrant)
        wins: Counter[str] = Counter()
        for winner, *others in by_position.values():
            if others and not any(_tied(winner.reading, other.reading) for other in others):
                wins[self.keys.setting(winner.point.number, self.curve_keys)] += 1
        for setting, count in wins.most_common(1):
            share = "each" if count == len(by_position) else f"{count:,}"
            first, _ = self.headline.extremes
            yield f"At {share} of the {len(by_position):,} values of {self.keys.short[axis[0]]}, {setting} is {first}."

    def _other_winner(self) -> Iterator[str]:
        """The first other quantity by which the headline's winner is clearly not the best."""
        winner = self.headline.best.point.number
        for ranking in self.rankings[1:]:
            leaders = (ranking.best.point.number, *ranking.tied_with(ranking.best))
            if self.headline.has_direction and ranking.has_direction and winner not in leaders:
                yield f"By {ranking.label}, the best is {self._setting(ranking.best)}."
                return

    def _methods(self) -> list[str]:
        return list(dict.fromkeys(method for point in self.points for method in point.courses[self.headline.quantity]))

    def _is_extreme(self, point: PointFigures) -> bool:
        return point is self.headline.best.point or point is self.headline.worst.point

    def _list(self) -> Table:
        """A row for each point. Alternatives are ranked, and a trend keeps its order."""
        ranking = self.headline
        points = [entrant.point for entrant in ranking.entrants]
        if self.axis is None:
            shown = points if len(points) <= MAX_ROWS else [*points[: MAX_ROWS - 1], points[-1]]
            first, _ = ranking.extremes
            title = f"{ranking.label}, the {first} first"
        else:
            shown = spread(sorted(points, key=lambda point: point.number), self._is_extreme)
            title = ranking.label
        if len(shown) < len(points):
            title += f" ({len(shown)} of {len(points):,} points)"

        self.listed = {point.number for point in shown}
        methods = self._methods()
        if len(methods) > 1:
            header = [words.method_heading(method) for method in methods]
            cells = [[self._cell(ranking, point, method, MOST_DIGITS) for method in methods] for point in shown]
        else:
            columns = self.rankings[:2]  # no more figures with intervals fit beside two swept keys
            header = [column.label for column in columns]
            cells = [[self._cell(own, point, point.method_for(own.quantity)) for own in columns] for point in shown]
        rows = [[str(point.number), *self.keys.values(point.number), *own] for point, own in zip(shown, cells)]
        names = [self.keys.short[key] for key in self.keys.naming]
        return Table(title, ["point", *names, *header], rows, text_columns=1 + len(names))

    def _grid(self) -> Table | None:
        """A row for each value of the axis and a column for each curve, if there are a few curves."""
        if self.axis is None or not self.curve_keys:
            return None
        cells: dict[str, dict[str, PointFigures]] = defaultdict(dict)
        for point in self.points:
            (position,) = self.keys.values(point.number, [self.axis])
            cells[position][", ".join(self.keys.values(point.number, self.curve_keys))] = point
        curves = list(dict.fromkeys(curve for row in cells.values() for curve in row))
        if len(curves) > MAX_COLUMNS:
            return None
        methods = self._methods()
        if len(curves) * len(methods) > MAX_COLUMNS:
            methods = [self.headline.best.method]
        columns = [(method, curve) for method in methods for curve in curves]
        rows = []
        for position in spread(list(cells), lambda position: any(map(self._is_extreme, cells[position].values()))):
            row = cells[position]
            texts = [self._cell(self.headline, row[curve], method) if curve in row else "" for method, curve in columns]
            rows.append([position, *texts])
        title = f"{self.headline.label}, by {words.listed(self.keys.short[key] for key in self.curve_keys)}"
        if len(methods) == 1:
            return Table(f"{title} ({methods[0]})", [self.keys.short[self.axis], *curves], rows)
        header = [f"{curve}\n{words.method_heading(method)}" for method, curve in columns]
        return Table(title, [self.keys.short[self.axis], *header], rows)

    def _extremes(self, rankings: Sequence[Ranking]) -> Table:
        directed = all(ranking.has_direction for ranking in rankings)
        rows = []
        for ranking in rankings:
            ends = [ranking.best, ranking.worst]
            if not directed:
                ends.sort(key=lambda entrant: entrant.reading.value)
            cells = [text for entrant in ends for text in (self._quote(ranking, entrant), self._name(entrant))]
            rows.append([ranking.label, *cells])
        first, last = ("best", "worst") if directed else ("lowest", "highest")
        return Table("", ["", first, "at", last, "at"], rows)

    def _name(self, entrant: Entrant) -> str:
        """A point's number if the list of points has it, and otherwise its values."""
        index = entrant.point.number
        return f"point {index}" if index in self.listed else ", ".join(self.keys.values(index))

    def _ties(self) -> Iterator[str]:
        """Which points the intervals cannot tell apart: at both ends of each ranking, and all along the headline's."""
        clauses = []
        for ranking in self.rankings:
            if ranking.all_tied:
                clauses.append(f"any two points in {ranking.label}")
                continue
            groups = [sorted([end.point.number, *ranking.tied_with(end)]) for end in (ranking.best, ranking.worst)]
            if ranking is self.headline and self.axis is None:
                neighbours = pairwise(ranking.entrants[:MAX_ROWS])
                pairs = [sorted([a.point.number, b.point.number]) for a, b in neighbours if _tied(a.reading, b.reading)]
                groups += [pair for pair in pairs if not any(set(pair) <= set(group) for group in groups)]
            if tied := [words.points(group) for group in groups if len(group) > 1]:
                clauses.append(f"{', or '.join(tied)} in {ranking.label}")
        if clauses:
            yield f"The intervals cannot tell apart {'; '.join(clauses)}."

    def _errors(self) -> Iterator[str]:
        """The range of each method's error for each object, where every point measures it against the exact answer."""
        if any(point.reference != "exact" for point in self.points):
            return
        by_method = defaultdict(list)
        for point in self.points:
            for method, error in point.errors.items():
                by_method[method].append(error.value)
        if ranges := [
            f"{method} {significant(min(own))} to {significant(max(own))}" for method, own in by_method.items()
        ]:
            yield f"Error per object, against exact: {'; '.join(ranges)}."


def spread(items: Sequence[Item], is_needed: Callable[[Item], bool] = lambda _: False) -> list[Item]:
    """As many as a table has room for: those that are needed, and others evenly spaced from the first to the last."""
    needed = [position for position, item in enumerate(items) if is_needed(item)]
    inner = len({*needed} - {0, len(items) - 1}) if len(items) > MAX_ROWS else 0
    spaced = np.linspace(0, len(items) - 1, MAX_ROWS - inner).round().astype(int)
    return [items[position] for position in sorted({*spaced, *needed})]
