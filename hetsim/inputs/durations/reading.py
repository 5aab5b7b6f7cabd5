"""Durations from a file, in whichever form they were measured, as intervals with weights."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hetsim.core.spec.durations import Durations
from hetsim.inputs.durations import companions, exposition
from hetsim.inputs.durations.censoring import Flag
from hetsim.inputs.durations.companions import Given, Keys
from hetsim.inputs.durations.duration_tables import Reading, from_table
from hetsim.inputs.files import npy
from hetsim.inputs.summaries import summary
from hetsim.inputs.tables import selection, table
from hetsim.inputs.tables.layout import Column, Layout, holds, layout_of
from hetsim.inputs.tables.table import Table
from hetsim.inputs.tables.time_names import seconds_in, unit_of
from hetsim.support.arrays import Array
from hetsim.support.errors import HetsimWarning, InputError, located, unknown
from hetsim.support.limits import MAX_OBJECTS

UNITS = ("nanosecond", "microsecond", "millisecond", "second", "minute", "hour", "day", "week", "month", "year")


def read_durations(
    path: str | PathLike[str],
    column: Column | Sequence[Column] | None = None,
    unit: str | None = None,
    weights: Given = None,
    censored: Flag = None,
    event: Flag = None,
    select: Mapping[Any, Any] | None = None,
    *,
    percentiles: Given = None,
    bins: str | None = None,
    written_in: str | None = None,
    **layout: Any,
) -> Durations:
    """Read measured durations: samples, counts, lifetimes that have not all ended, a histogram or percentiles.

    A column of counts, percentiles or flags is followed if it leaves no doubt, and asked about otherwise. The tables
    of HdrHistogram and the buckets of Prometheus are known by their content.

    Args:
        path: The file. It may be compressed.
        column: That of the durations, by name or by number from 1. Or a list of two, for the ends of intervals or
            bins. Or the name of a Prometheus metric.
        unit: The model's unit of time, such as "second" or "day", to which the durations are converted. By default
            they keep the file's unit, or become seconds if it has several.
        weights: The column that says how often each duration came. False if none does.
        censored: The column that is true where a duration has not ended, or the cells that say so, as in
            {"State": ["RUNNING", "TIMEOUT"]}. False if all have ended.
        event: The same for the durations that have ended.
        select: Keep only the rows that have these cells, such as {"metric_name": "http_req_duration"}.
        percentiles: The column of the share that end by each duration, or that outlast it. False if there is none.
        bins: For a histogram with one number for each bin: whether that is its "upper" edge, its "lower" edge or its
            "middle". "cumulative" is an upper edge whose count includes all shorter durations, and "remaining" a time
            whose count is of all that outlast it.
        written_in: The unit of the file's plain numbers, if the column's name does not say it.
        layout: The keys of docs/files.md that settle how a table is read. A duration of -1, -9 or -99 is unknown
            and is left out, as is one that `missing` names.

    Returns:
        The measurements, for `PhaseType.fit`. Their `summary` says what was read.

    Raises:
        InputError: If the file cannot be read, or can be read in two ways. The message names the key that settles it.
    """
    path, settings = Path(path), layout_of(layout | {"select": select})
    unit, written_in = _unit_called("unit", unit), _unit_called("written_in", written_in)
    if bins not in (None, *companions.BINS):
        raise unknown("bins", bins, companions.BINS)
    keys = Keys(weights, censored, event, percentiles, bins)
    kind = table.format_of(path, settings, ("npy", "npz"), "durations")
    if kind in ("npy", "npz"):
        reading = _from_array(path, column, keys)
    elif kind == "text" and exposition.is_exposition(path):
        reading = _from_exposition(path, column, settings)
    else:
        given: list[Any] = list(column) if isinstance(column, list | tuple) else [column] * (column is not None)
        source = selection.selected(Table.in_file(path, settings, kind, given, holds([*given, weights, percentiles])))
        reading = from_table(source, given, keys, written_in)
    return _in_unit(path, reading, unit, written_in)


def _unit_called(key: str, name: Any) -> str | None:
    """The full name of a unit of time, which may be given as briefly as "ms"."""
    if name is None:
        return None
    if found := next((unit for unit in UNITS if seconds_in(unit) == seconds_in(str(name))), None):
        return found
    raise unknown(key, name, UNITS)


def _in_unit(path: Path, reading: Reading, unit: str | None, written_in: str | None) -> Durations:
    data, seconds = reading.data, reading.seconds or seconds_in(written_in or "")
    if unit and seconds:
        factor = seconds / (seconds_in(unit) or 1)
        mean = data.known_mean and data.known_mean * factor
        data = replace(data, low=data.low * factor, high=data.high * factor, known_mean=mean)
    elif unit:
        warnings.warn(
            f"{path} does not say the unit of its durations, so they were taken to be {unit}s already. Set written_in "
            f'to the unit that they have, such as "millisecond" or "{unit}".',
            HetsimWarning,
            stacklevel=3,
        )
    unit = unit or next((name for name in UNITS if seconds_in(name) == seconds), None)
    about = [data.source, *reading.about, *[f"in {unit}s"] * bool(unit)]
    return replace(data, unit=unit, summary=summary(path, about, reading.passed_over))


def _from_array(path: Path, column: Any, keys: Keys) -> Reading:
    def array(which: Any) -> Array:
        return np.concatenate([np.empty(0), *npy.column(path, which, MAX_OBJECTS)])

    if keys.percentiles or keys.bins:
        raise InputError(f"percentiles and bins describe a table, and {path} is an array. Save it as CSV.")
    flags = 1 - array(keys.event) if keys.event else array(keys.censored) if keys.censored else None
    samples, weights = array(column), array(keys.weights) if keys.weights else None
    with located(str(path)):
        return Reading(Durations.of_samples(samples, weights, flags))


def _from_exposition(path: Path, column: Any, layout: Layout) -> Reading:
    metric = exposition.read(path, column, layout)
    source = f"a histogram of {metric.total:,.0f} durations" if metric.total > 1 else f"{len(metric.times)} quantiles"
    finite = np.isfinite(metric.times)
    data = Durations.of_cumulative(metric.times[finite], metric.ended[finite], metric.total, source)
    about = [f"from `{metric.name}`", *[f"summed over {metric.series} series"] * (metric.series > 1)]
    return Reading(replace(data, known_mean=metric.mean), unit_of(metric.name.rpartition("_")[2], True), about)
