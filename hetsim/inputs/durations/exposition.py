"""Histograms and summaries in the text that Prometheus and OpenMetrics expose: `name_bucket{le="0.5"} 120`."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hetsim.core.spec.names import listed
from hetsim.inputs.files import text
from hetsim.inputs.tables.layout import Layout, one_of
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, unknown

_LABEL = r'(\w++)\s*+=\s*+"((?:[^"\\]|\\.)*+)"'
_SAMPLE = re.compile(rf"\s*+(?P<name>[\w:]++)(?:\{{(?P<labels>(?:\s*+{_LABEL}\s*+,?)*+)\}})?\s++(?P<value>\S++)")
_MARK = re.compile(r'(?m)^[\w:]++\{(?:.*[, ])?(?:le|quantile)="|^# TYPE \S++ (?:counter|gauge|histogram|summary)\b')

Place = tuple[str, str, float]
"""A metric's name, the label of its bounds ("le", "quantile" or ""), and one such bound."""
Labels = tuple[tuple[str, str], ...]


class Metric(NamedTuple):
    """By each of the `times`, so many durations had `ended`: a count in a histogram, and a share in a summary."""

    name: str
    times: Array
    ended: Array
    total: float
    mean: float | None
    series: int


def is_exposition(path: Path) -> bool:
    return _MARK.search("\n".join(text.first_lines(path))) is not None


def read(path: Path, wanted: object, layout: Layout) -> Metric:
    """The metric that is `wanted` by name, or the only one. The series that `select` leaves are added up."""
    values, series = _samples(path, layout)
    names = [name for name, key, _ in values if key in ("le", "quantile")]
    if not (names := list(dict.fromkeys(names))):
        raise InputError(f"{path} has no histogram or summary{' that select matches' * bool(layout.select)}.")
    if isinstance(wanted, str) and (wanted := wanted.removesuffix("_bucket")) not in names:
        raise InputError(f"{path}: {unknown('metric', wanted, names)}")
    if not isinstance(wanted, str) and len(names) > 1:
        raise InputError(f"{path} has the metrics {listed(names)}. Set column to the name of one.")
    name = wanted if isinstance(wanted, str) else names[0]
    (kind, *_), bounds, found = zip(
        *sorted((key, at, own) for (of, key, at), own in values.items() if of == name and key)
    )
    if len({len(own) for own in found}) > 1 or (kind == "quantile" and len(series[name]) > 1):
        examples = listed(",".join(f"{key}={value}" for key, value in labels) for labels in series[name])
        raise InputError(f"{path}: the series {examples} of {name} cannot be added up. Choose one with select.")
    totals = np.array([sum(own) for own in found])
    if not np.isfinite(totals).all() or totals.min() < 0 or not totals.any() or (np.diff(totals) < 0).any():
        raise InputError(f"{path}: the values of {name} are {totals.tolist()}. They must be numbers that rise from 0.")
    seconds, count = (sum(values.get((f"{name}_{part}", "", 0), ())) for part in ("sum", "count"))
    if kind == "quantile":  # these cover only the last minutes, while the sum covers all time
        return Metric(name, totals, np.array(bounds), 1, None, 1)
    mean = seconds / count if seconds > 0 and count > 0 else None
    return Metric(name, np.array(bounds), totals, max(count, totals[-1]), mean, len(series[name]))


def _samples(path: Path, layout: Layout) -> tuple[dict[Place, list[float]], dict[str, set[Labels]]]:
    """The value of each selected series at each place, and the other labels of each metric's series."""
    tests = {label: one_of(cells) for label, cells in (layout.select or {}).items()}
    values, series, seen = defaultdict(list), defaultdict(set), set()
    for number, line in text.lines(path, layout.encoding):
        if line.lstrip().startswith("#") or number <= layout.skip:
            continue
        try:
            if (sample := _SAMPLE.match(line)) is None:
                raise ValueError(line)
            labels = dict(re.findall(_LABEL, sample["labels"] or ""))
            key = next((key for key in ("le", "quantile") if key in labels), "")
            place = sample["name"].removesuffix("_bucket"), key, float(labels.pop(key, 0))
            value = float(sample["value"])
        except ValueError:
            raise InputError(f"{path}, line {number}: {line[:80]!r} is no metric with its value. Remove it.") from None
        if all(label in labels and test(labels[label]) for label, test in tests.items()):
            own = tuple(sorted(labels.items()))
            if (place, own) in seen:
                raise InputError(f"{path}, line {number}: this series has come before. Keep one scrape in the file.")
            seen.add((place, own))
            values[place].append(value)
            series[place[0]].add(own)
    return values, series
