"""From the rows of a table to the intervals and weights that they mean."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hetsim.core.spec import dates
from hetsim.core.spec.durations import Durations
from hetsim.inputs.durations import cells, kinds
from hetsim.inputs.durations.companions import Companions, Keys
from hetsim.inputs.files import text
from hetsim.inputs.summaries import if_any
from hetsim.inputs.tables import headers, numerals
from hetsim.inputs.tables.layout import Column, Row
from hetsim.inputs.tables.table import Table
from hetsim.inputs.tables.time_names import seconds_in, unit_of
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, located


class Reading(NamedTuple):
    """Durations as a file writes them, the seconds in their unit if it says, and phrases for the summary."""

    data: Durations
    seconds: float | None = None
    about: Sequence[str] = ()
    passed_over: Sequence[str] = ()


def from_table(source: Table, given: list[Column], keys: Keys, written_in: str | None) -> Reading:
    """`given` has the user's column of the durations, or those of the two ends of intervals, or none."""
    if not given and source.is_one_row:
        return Reading(Durations.of_samples(source.across()))
    if not given and (reading := _percentiles_across(source)):
        return reading
    if len(given) > 2:
        raise InputError(f"column = {given}: give that of the durations, or those of the two ends of intervals.")
    columns = [headers.find_column(source, "column", which) for which in given]
    claimed = [
        headers.find_column(source, key, which) for key, which in keys._asdict().items() if _names_one(key, which)
    ]
    headers.find_start(source, columns[:1] or source.columns_of(cells.is_duration), cells.is_duration)
    columns = columns or [kinds.only_durations(source, claimed)]
    source.skip_blank(columns[:1])
    beside = Companions(source, columns, keys)
    if beside.question:
        raise InputError(beside.question)
    if len(columns) == 2 and beside.weights is None and _are_moments(source, columns):
        raise InputError(
            f"{source.path}: two columns are the least and the greatest that a duration may be, and these look like "
            "the times when it began and ended. Give their difference in one column."
        )
    source.ragged = beside.percentiles is not None  # at 100%, HdrHistogram leaves its last column empty
    lines, found, unknowns = _known_rows(source, beside)

    if beside.units is not None:
        found[beside.column] = list(map(" ".join, zip(found[beside.column], found[beside.units])))
    low, high = cells.intervals(source, lines, found[beside.column], beside.column, written_in)
    if beside.upper is not None:
        uppers = ["inf" if numerals.MISSING.fullmatch(cell) else cell for cell in found[beside.upper]]
        _, high = cells.intervals(source, lines, uppers, beside.column, written_in)
    flagging, is_censored = beside.censoring.flags(found)
    if is_censored is not None:
        high = np.where(is_censored, np.inf, high)
    data = _as_meant(beside, lines, found, low, high)

    about = [f"from {' and '.join(source.title(c) for c in (beside.column, beside.upper) if c is not None)}"]
    meanings = {"counts": beside.weights, "percentiles": beside.percentiles, "censoring": flagging}
    about += [f"{meaning} from {source.title(column)}" for meaning, column in meanings.items() if column is not None]
    passed_over = if_any(unknowns, "unknown duration", "skipped")
    passed_over += source.passed_over([beside.column, flagging, *beside.used])
    named = None if written_in else unit_of(source.name(beside.column), of_spans=True)
    if (unit := source.units[beside.column]) and not seconds_in(unit):
        raise InputError(f"{source.path}: {source.title(beside.column)} is in {unit}, which is no unit of time.")
    return Reading(data, seconds_in(unit) or named, about, passed_over)


def _percentiles_across(source: Table) -> Reading | None:
    """From a header with names such as p50 and p99 above a single row, if the table is one."""
    if len(source.head) < 2 or (source.is_filtered and len(source.head) > source.start + 1):
        return None
    (*_, header, row) = source.head
    shares = {column: share for column, name in enumerate(header.cells) if (share := kinds.share_named(name))}
    if len(shares) < 2:
        return None
    source.start, source.names = len(source.head) - 1, header.cells
    times = source.numbers([row.line] * len(shares), [source.filled(row, column) for column in shares])
    with located(source.place(row.line)):
        data = Durations.of_quantiles(dict(zip(shares.values(), times)))
    seconds = seconds_in(source.units[-1]) or unit_of(source.name(min(shares)), of_spans=True)
    return Reading(data, seconds, [f"from {', '.join(map(source.title, shares))}"], source.passed_over(shares))


def _are_moments(source: Table, columns: list[int]) -> bool:
    is_named_so = re.search(r"start|begin|submit|onset", source.name(columns[0]).lower())
    return bool(is_named_so) or columns[0] in source.columns_of(dates.is_date)


def _names_one(key: str, given: Any) -> bool:
    return key != "bins" and bool(given) and not isinstance(given, Mapping)


def _known_rows(source: Table, beside: Companions) -> tuple[list[int], dict[int, list[str]], int]:
    """The lines whose duration is known, their cells in each column that matters, and the number of the others."""
    columns = list(dict.fromkeys([beside.column, *beside.used, *beside.censoring.columns]))
    lines, found = list[int](), {column: list[str]() for column in columns}
    for block in source.blocks(columns, as_text=columns, may_be_empty=columns):
        lines += block.lines
        for column, own in zip(columns, block.columns):
            found[column] += own
    source.refuse_total(Row(lines[-1], source.last_cells))
    source.refuse_blank_lines(np.array(lines))
    durations = found[beside.column]
    if numerals.plain_values(durations, ".", signed=False) is not None:
        return lines, found, 0
    known = [at for at, cell in enumerate(durations) if not numerals.UNKNOWN.fullmatch(cell)]
    if blank := next((lines[at] for at in known if numerals.MISSING.fullmatch(durations[at])), None):
        raise InputError(
            f"{source.place(blank)}: a value is missing in {source.title(beside.column)}. Set skip_blank = true to "
            "leave such rows out. If they have not ended, that shortens the fit: give their time so far, as censored."
        )
    if not known:
        raise InputError(f"{source.path}: every duration in {source.title(beside.column)} is marked as unknown.")
    kept = {column: [own[at] for at in known] for column, own in found.items()}
    return [lines[at] for at in known], kept, len(lines) - len(known)


def _as_meant(beside: Companions, lines: list[int], found: dict[int, list[str]], low: Array, high: Array) -> Durations:
    """From the values as they stand in the rows to the intervals that they mean."""
    source = beside.table
    weights = None if beside.weights is None else source.numbers(lines, found[beside.weights], beside.weights)
    if weights is None and beside.bins:
        raise InputError(f"{source.path}: a histogram needs its counts. Set weights to their column.")
    if beside.percentiles is not None or beside.bins in ("cumulative", "remaining"):
        return _cumulative(beside, np.array(lines), high, weights, found)
    if beside.bins in ("upper", "lower"):
        edges, places = np.unique(low, return_inverse=True)
        edges = np.concatenate([[0], edges, [np.inf]])
        places += beside.bins == "lower"
        low, high = edges[places], edges[places + 1]
    if (wrong := (low > high) | np.isinf(low)).any():
        raise InputError(f"{source.place(lines[wrong.argmax()])}: this is no duration or interval of them. Correct it.")
    is_histogram = weights is not None and (low < high).all()
    if is_histogram and (low[1:] - high[:-1] == 1).all():  # bins of whole days such as 1-3 and 4-6 meet at 3.5
        low, high = np.maximum(low - 0.5, 0), high + 0.5
    return Durations.of_intervals(low, high, weights, f"a histogram of {len(low):,} bins" * bool(is_histogram))


def _cumulative(
    beside: Companions, lines: Array, times: Array, counts: Array | None, found: dict[int, list[str]]
) -> Durations:
    """From a table of the share or the number of durations that end by each time, or that outlast it."""
    source = beside.table
    shares = None if beside.percentiles is None else cells.shares(found[beside.percentiles])
    ended = shares if counts is None else counts
    if ended is None:
        raise InputError(f"{source.path}: the percentiles must be such as 0.99, 99, 99% or p99. Correct them.")
    if beside.bins == "remaining" or (counts is None and ended[times.argmax()] < ended[times.argmin()]):
        ended = (1 if counts is None else ended.max()) - ended  # a survival curve
        whole = 1 if counts is None else counts.max()
    else:
        whole = 1 if counts is None else ended.max() if shares is None else ended.max() // shares.max()
    order = np.lexsort([ended, times])
    times, ended = times[order], ended[order]
    if (falls := np.diff(ended) < 0).any():
        raise InputError(
            f"{source.place(lines[order][falls.argmax() + 1])}: fewer durations end by this time than by a shorter "
            "one. If the file holds several series, choose one with select."
        )
    total = max(whole, ended[-1])
    finite = np.isfinite(times)
    words = f"a histogram of {len(times):,} bins" if shares is None else f"{len(times):,} percentiles"
    return replace(
        Durations.of_cumulative(times[finite], ended[finite], total, words), known_mean=_mean_in_footer(source) or None
    )


def _mean_in_footer(source: Table) -> float | None:
    """The mean, if a comment gives it as HdrHistogram does: #[Mean = 11.052, StdDeviation = 12.211]."""
    lines = text.lines(source.path, source.layout.encoding) if source.text and source.text.comment_lines else ()
    means = [match[1] for line in lines if (match := re.match(r"#\[Mean\s*=\s*(\d+(?:[.,]\d+)?)", line.text))]
    return float(means[0].replace(",", ".")) if means else None
