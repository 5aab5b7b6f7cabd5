"""A rate from a list of events, such as arrivals or cases, by counting them in intervals of equal length."""

import math
import warnings
from itertools import islice

import numpy as np

from hetsim.core.spec.schedule import SHORTEST_PIECE, Schedule
from hetsim.core.spec.timeline import Calendar
from hetsim.inputs.schedules.series_times import timeline_in
from hetsim.inputs.summaries import counted, if_any, summary
from hetsim.inputs.tables import roles
from hetsim.inputs.tables.layout import BLOCK_ROWS, ENOUGH, Row
from hetsim.inputs.tables.table import Table
from hetsim.support.arrays import Array
from hetsim.support.errors import HetsimWarning, InputError
from hetsim.support.limits import MAX_TIMES, require_at_most

MAX_EVENT_TIMES = 10 * MAX_TIMES
"""Distinct times in a list of events. Each takes most of a kilobyte while it is read."""
ADVICE = (
    "If each row is one event, set every to the length of the intervals in which to count them, such as every = 60."
)
IRREGULAR = f"its times are as irregular as those of events. {ADVICE}"


def rate_of_events(
    source: Table,
    columns: list[int],
    weighing: int | None,
    calendar: Calendar,
    every: float,
    period: float | None,
    linear: bool,
) -> Schedule:
    """`columns` make up each event's time, and the column `weighing` says how many events a row stands for."""
    rows, counts = _distinct_times(source, columns, weighing)
    timeline = timeline_in(source, rows, columns, calendar._replace(events=True), period)
    is_late = timeline.times >= 0
    times, late = timeline.times[is_late], counts[timeline.order][is_late]
    if not len(times):
        raise InputError(f"{source.path} has no event after time 0. Set start to an earlier time.")
    require_at_most("intervals in a schedule", times[-1] / every, MAX_TIMES)
    intervals = (times / every * (1 + SHORTEST_PIECE)).astype(int)  # 0.3 begins the fourth interval of 0.1
    rates = np.bincount(intervals, late) / every
    _warn_of_coarse_times(source, times, late, every)
    about = [f"{counted(round(late.sum()), 'event')} from {' and '.join(map(source.title, columns))}"]
    about += [f"as rates in {counted(len(rates), 'interval')} of {every:g}", *timeline.about]
    if period is not None:
        rates = _averaged(rates, intervals[0], every, period)
    else:
        _warn_of_early_end(source, times, len(rates) * every, rates[-1], every)
    knots = every * np.arange(len(rates), dtype=float)
    if linear:  # an interval's mean rate belongs to its middle
        knots += every / 2
        if period is None:
            knots, rates = np.append(0, knots), np.append(rates[0], rates)
    left_out = if_any(round(counts.sum() - late.sum()), "event", "before time 0 skipped")
    text = summary(source.path, about, left_out + source.passed_over([*columns, weighing]))
    return Schedule(knots, rates, linear=linear, period=period)._replaced(summary=text, _origin=timeline.origin)


def refuse_counts(source: Table, columns: list[int]) -> None:
    """Ask about a column whose name says that a row stands for several events."""
    for column in set(source.numeric).difference(columns):
        counts = set(source.first_cells(column))
        if roles.TALLY.fullmatch(roles.folded(source.name(column))) and counts != {"1"}:
            raise InputError(
                f'{source.path}: {source.title(column)} looks like a count. Set weights = "{source.name(column)}" if '
                "a row stands for that many events, or weights = false if it is one."
            )


def look_like_events(times: Array) -> bool:
    """Whether the gaps between the times vary at random: a series is measured at a few regular steps."""
    gaps = np.diff(times)
    return len(gaps) >= ENOUGH and 2 * len(np.unique(gaps.round(9))) > len(gaps) and 2 * gaps.std() > gaps.mean()


def _distinct_times(source: Table, columns: list[int], weighing: int | None) -> tuple[list[Row], Array]:
    """The first row with each time, and the events at that time. Memory follows the distinct times."""
    firsts: dict[tuple[str, ...], Row] = {}
    counts: dict[tuple[str, ...], float] = {}
    rows = source.rows()
    while some := list(islice(rows, BLOCK_ROWS)):
        lines, last = [row.line for row in some], some[-1]
        cells = ["1" if weighing is None else source.filled(row, weighing) for row in some]
        for row, weight in zip(some, source.numbers(lines, cells).tolist()):
            time = tuple(map(row.cell, columns))
            firsts.setdefault(time, row)
            counts[time] = counts.get(time, 0) + weight
        require_at_most(f"distinct times in {source.path}", len(firsts), MAX_EVENT_TIMES)
    source.refuse_total(last)
    return list(firsts.values()), np.array(list(counts.values()))


def _averaged(rates: Array, first: int, every: float, period: float) -> Array:
    """The mean rate in each interval of the period, from the interval of the `first` event to that of the last."""
    count = round(period / every)
    if not math.isclose(count * every, period):
        raise InputError(f"period = {period:g} is no multiple of every = {every:g}. Choose one that is.")
    phases = np.arange(first, len(rates)) % count
    return np.bincount(phases, rates[first:], count) / np.maximum(np.bincount(phases, minlength=count), 1)


def _warn_of_coarse_times(source: Table, times: Array, counts: Array, every: float) -> None:
    """Warn if the times are rounded, as to whole days, and the intervals do not each hold as many of those steps."""
    gaps = np.diff(np.unique(times))
    if not len(gaps) or counts.sum() < len(times) + ENOUGH:  # rounding makes many events share a time
        return
    steps = every / gaps.min()
    if np.allclose(gaps / gaps.min(), np.round(gaps / gaps.min())) and abs(steps - round(steps)) > steps / 100:
        warnings.warn(
            f"{source.path}: the times are rounded to steps of {gaps.min():g}, so intervals of {every:g} hold unequal "
            "numbers of them, and the rates zigzag. Set every to a multiple of that step.",
            HetsimWarning,
            stacklevel=4,
        )


def _warn_of_early_end(source: Table, times: Array, end: float, last_rate: float, every: float) -> None:
    """Warn if the last interval falls silent for longer than chance or the rounding of the times explains."""
    silence = end - times[-1] - np.diff(np.unique(times)).min(initial=every)
    if silence * last_rate * every > ENOUGH * (every - silence):  # the events that its own rate leads one to expect
        warnings.warn(
            f"{source.path}: the events stop {silence:.3g} before the last interval does. If the list was cut off "
            f"there, the rate from time {end - every:g} on is too low. End the run there, or set a shorter every.",
            HetsimWarning,
            stacklevel=4,
        )
