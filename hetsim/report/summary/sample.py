"""The answer of a sample: its range over the uncertain inputs, and the input that matters most."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from hetsim.campaign.results import Campaign
from hetsim.campaign.uncertainty.draws import Draws, settings
from hetsim.campaign.uncertainty.importance import Importance, input_name
from hetsim.campaign.uncertainty.spread import Spread
from hetsim.core.results.caveats import Caveat, sentence
from hetsim.core.results.digits import digits_apart
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.outcomes import BAND, BAND_EDGES
from hetsim.core.results.quantity import Quantity
from hetsim.core.results.result import SIMULATION
from hetsim.report.figures.courses import Moment
from hetsim.report.figures.digits import LEAST_DIGITS, MARK, Reading, percent, significant
from hetsim.report.figures.points import PointFigures
from hetsim.report.summary.findings import Findings
from hetsim.report.summary.sweep import MAX_MEASURES, MAX_ROWS
from hetsim.report.sweep_keys import SweepKeys
from hetsim.report.tables.full import Table
from hetsim.support.errors import NoValueError

SHARES = (BAND_EDGES[0], 0.5, BAND_EDGES[1])
"""The quantiles that are shown."""


def describe_sample(campaign: Campaign, points: Sequence[PointFigures], quantities: Sequence[Quantity]) -> Findings:
    """The findings of a sample's points, about these quantities, the first of which is the headline."""
    figures, findings, headline = {point.number: point for point in points}, Findings(), quantities[0]
    by_setting = _spreads(campaign, figures, headline)
    if not by_setting:
        return Findings(sentences=[f"Too few draws have a value of {headline.text} to show its spread."])
    # The best setting comes first. One that is unstable more often is worse, whatever its other draws give.
    sign = -1 if points[0].meaning(headline).better == "higher" else 1
    ranked = sorted(by_setting, key=lambda name: (by_setting[name].unstable, sign * by_setting[name].mean.value))
    lead = ranked[0]
    spread = by_setting[lead]
    findings.sentences += _range(spread, lead)

    if len(by_setting) > 1:
        shown = list(dict.fromkeys([*ranked[: MAX_ROWS - 1], ranked[-1]]))
        rows = {setting: by_setting[setting] for setting in shown}
        title = spread.name + f" ({len(shown)} of {len(ranked):,} settings)" * (len(shown) < len(ranked))
    else:
        others = (_spreads(campaign, figures, quantity).get(lead) for quantity in quantities[1:MAX_MEASURES])
        rows, title = {own.name: own for own in (spread, *others) if own is not None}, ""
    findings.tables.append(_table(title, rows))
    doubts = {caveat.kind: caveat for own in reversed(rows.values()) for caveat in _doubts(own)}
    findings.caveats += [f"{MARK} {sentence([caveat])}" for caveat in doubts.values()]

    if spread.draws.varies:
        _add_causes(findings, campaign, spread, headline, _moment(points, headline), lead)
    if len(ranked) > 1:
        findings.sentences += _range(by_setting[ranked[-1]], ranked[-1])
    if spread.draws.method == SIMULATION and spread.draws.varies:
        findings.notes.append(f"The simulation's own noise is {percent(spread.noise_share)} of the variance.")
    # One quoted draw tells the verdict which method and which quantity the answer rests on.
    point = next(point for point in points if spread.draws.method in point.courses[headline])
    findings.quote(point, spread.draws.method, headline, Reading.of(Estimate(spread.mean.value)), headline=True)
    return findings


def _moment(points: Sequence[PointFigures], quantity: Quantity) -> Moment:
    courses = (point.best(quantity) for point in points)
    return "peak" if any(course is not None and course.has_peak for course in courses) else "final"


def _spreads(campaign: Campaign, figures: dict[int, PointFigures], quantity: Quantity) -> dict[str, Spread]:
    """A quantity's law at each setting of the sweep that has enough draws. With no sweep, the setting is ""."""
    moment, every = _moment(list(figures.values()), quantity), settings(campaign)
    is_curve = any(own.times is not None for point in figures.values() for own in point.courses[quantity].values())
    name = f"{moment} {quantity.text}" if is_curve else quantity.text
    keys, found = SweepKeys([values for values, _ in every]), {}
    for position, (_, chosen) in enumerate(every):
        estimates = {
            number: {method: _estimate(own.at(moment)) for method, own in figures[number].courses[quantity].items()}
            for number in chosen
            if number in figures
        }
        with suppress(NoValueError):
            found[keys.setting(position)] = Spread.of(Draws.of(campaign, name, chosen, estimates))
    return found


def _estimate(reading: Reading) -> Estimate:
    low, high = (reading.low, reading.high) if reading.observed else (None, None)
    return Estimate(reading.value, low, high, marked=bool(reading.caveats), caveats=reading.caveats)


def _quantiles(spread: Spread) -> list[str]:
    values = np.quantile(spread.samples, SHARES, method="inverted_cdf")
    digits = digits_apart(values) if spread.draws.varies else LEAST_DIGITS
    return [significant(value, digits) for value in values]


def _doubts(spread: Spread) -> list[Caveat]:
    return [*spread.mean.caveats, *spread.quantile(0.5).caveats]


def _range(spread: Spread, setting: str) -> Iterator[str]:
    (low, median, high), mark = _quantiles(spread), MARK * bool(_doubts(spread))
    subject = f"With {setting}, {spread.name}" if setting else spread.name
    if spread.draws.varies:
        mean = Reading.of(spread.mean).text()
        yield f"{subject} lies between {low} and {high}{mark} in {BAND:.0%} of the draws, and its mean is {mean}."
    else:
        yield f"{subject} is {median}{mark} at every draw."
    if spread.unstable:
        yield f"That leaves out {spread.unstable:,} of the {spread.draws.drawn:,} draws, which are unstable."


def _table(title: str, spreads: dict[str, Spread]) -> Table:
    rows = [
        [name + MARK * bool(_doubts(own)), Reading.of(own.mean.with_caveats([])).text(), *_quantiles(own)]
        for name, own in spreads.items()
    ]
    for row, own in zip(rows, spreads.values()):
        row.append(f"{own.unstable:,}" if own.unstable else "")
    return Table(title, ["", "mean", *(f"{share:.0%}" for share in SHARES), "unstable"], rows).without_empty_columns()


def _add_causes(
    findings: Findings, campaign: Campaign, spread: Spread, quantity: Quantity, moment: Moment, setting: str
) -> None:
    """Add which inputs matter, and the plots. The main one is the scatter against the first of those inputs."""
    importance = Importance.of(spread.draws)
    scatter = partial(campaign.plot, quantity.observable, entry=quantity.entry or 0, peak=moment == "peak")
    keys = [key for own in importance.inputs for key in own][:MAX_ROWS]
    if len(importance.inputs) > 1:
        doubts = importance.total[keys[0]].caveats
        findings.sentences.append(importance.sentence() + MARK * bool(doubts))
        findings.tables.append(Table(setting and f"With {setting}", *importance.table()))
        findings.caveats += [line for own in doubts if (line := f"{MARK} {sentence([own])}") not in findings.caveats]
        findings.further_plots["Each input's share of the variance"] = importance.plot
    findings.further_plots[f"The law of {spread.name}"] = spread.plot
    findings.plot = partial(scatter, against=keys[0])
    findings.further_plots |= {f"Against {input_name((key,))}": partial(scatter, against=key) for key in keys[1:]}
