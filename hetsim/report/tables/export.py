"""Results as tidy CSV and as strict JSON. Both are written a point at a time."""

import csv
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import product, repeat
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from hetsim.campaign.results import Campaign
from hetsim.campaign.store.decisions import answer_tree, sensitivity_tree
from hetsim.compare.comparison import Comparison
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.result import Result
from hetsim.report.figures.courses import count_entries

if TYPE_CHECKING:
    from hetsim.decisions.derivatives.sensitivity_result import Sensitivity

COLUMNS = (
    "method",
    "quantity",
    "time",
    "object",
    "state",
    "value",
    "low",
    "high",
    "standard_error",
    "observed",
    "caveat",
)


def write_csv(campaign: Campaign, points: Iterable[int], file: IO[str], probabilities: bool) -> None:
    """One row for each value. An observable's entry stands in the column `state`."""
    writer, blanks = csv.writer(file, lineterminator="\n"), [""] * 5
    writer.writerow(["point", *map(as_text, campaign.parameters[0]), *COLUMNS])
    for index in points:
        point = campaign[index]
        lead = [
            index,
            *(
                v if isinstance(v, int | float) else as_text(v if isinstance(v, str) else json.dumps(v))
                for v in point.parameters.values()
            ),
        ]
        for method, result in point.items():
            writer.writerows([*lead, method, *row] for row in _rows(result, probabilities))
            if (error := point.error(method)) is not None:
                writer.writerow([*lead, method, f"error against {point.reference}", "", "", "", error.value, *blanks])
            writer.writerow([*lead, method, "seconds", "", "", "", result.seconds, *blanks])
        writer.writerows([*lead, *row] for row in _search_rows(campaign, index))
        if (found := campaign.sensitivity(index)) is not None:
            writer.writerows([*lead, found.method, *row] for row in _sensitivity_rows(found))


def _search_rows(campaign: Campaign, index: int) -> Iterator[list[Any]]:
    """Whether the candidate at this point meets the target, and whether it is the answer, each as 1 or 0."""
    if (answer := campaign.answer) is None:
        return
    trial = answer.tried[index]
    trial_caveat = "" if trial.sure else trial.caveat or "It is too close to call."
    figures = {
        "meets target": (trial.meets, trial_caveat),
        "is answer": (trial is answer.found, answer.caveat or ""),
    }
    for quantity, (holds, caveat) in figures.items():
        yield [answer.method, quantity, "", "", "", int(holds), "", "", "", "", as_text(caveat)]


def _sensitivity_rows(found: "Sensitivity") -> Iterator[list[Any]]:
    times = [""] if found.times is None else found.times.tolist()
    objects, caveat = list(map(as_text, found.objects or [""])), as_text(found.caveat or "")
    for kind, values in (("derivative", found.value), ("elasticity", found.elasticity)):
        quantity = f"{kind} of {found.observable} in {found.parameter}"
        for place, value in zip(product(times, objects), np.ravel(values).tolist()):
            yield [quantity, *place, "", value, "", "", "", "", caveat]


def as_text(label: str) -> str:
    """A label that a spreadsheet will not take for a formula."""
    return f"'{label}" if label.lstrip().startswith(("=", "+", "-", "@")) or label.startswith(("\t", "\r")) else label


def _rows(result: Result, probabilities: bool) -> Iterator[list[Any]]:
    times = [""] if result.times is None else result.times.tolist()

    def figures(estimate: Estimate) -> Iterator[tuple[Any, ...]]:
        parts = estimate.value, estimate.low, estimate.high, estimate.standard_error, estimate.observed
        marks = repeat(True) if estimate.marked is None else np.ravel(estimate.marked)
        columns = (repeat("") if part is None else map(np.generic.item, np.ravel(part)) for part in parts)
        return zip(*columns, (as_text(estimate.caveat or "") if marked else "" for marked in marks))

    for name, estimate in result.estimates.items():
        count = count_entries(result, name)
        places = product([""] if result.times_of(name) is None else times, [""] if count is None else range(count))
        for (time, entry), values in zip(places, figures(estimate)):
            yield [as_text(name), time, "", entry, *values]
    if probabilities:
        objects = range(result.probabilities.shape[-2]) if result.labels is None else map(as_text, result.labels)
        whole = Estimate(
            result.probabilities, result.low, result.high, result.standard_error, result.observed, caveat=result.caveat
        )
        for place, values in zip(product(times, objects, map(as_text, result.states)), figures(whole)):
            yield ["probability", *place, *values]


def write_json(campaign: Campaign, points: Iterable[int], file: IO[str], probabilities: bool) -> None:
    """One object. A number that is not finite becomes null."""
    about = {"study": campaign.study, "provenance": campaign.provenance, "complete": campaign.complete}
    if campaign.answer is not None:
        about["answer"] = {"sentence": campaign.answer.sentence(), **answer_tree(campaign.answer)}
    file.write(_dumps(about)[:-1] + ', "points": [')
    for position, index in enumerate(points):
        point = {"point": index, **_point(campaign[index], probabilities)}
        if (found := campaign.sensitivity(index)) is not None:
            point["sensitivity"] = sensitivity_tree(found) | {
                "elasticity": found.elasticity,
                "sentence": found.sentence(),
            }
        file.write(",\n" * bool(position) + _dumps(point))
    file.write("]}\n")


def _point(point: Comparison, probabilities: bool) -> dict[str, Any]:
    methods = {}
    for method, result in point.items():
        error = point.error(method)
        methods[method] = {
            "seconds": result.seconds,
            "error": None if error is None else error._asdict(),
            "info": result.info,
            "warnings": result.warnings,
            "caveat": result.caveat,
            "times": result.times,
            "states": result.states,
            "observables": _estimates(result.observables),
            "summaries": _estimates(result.summaries()),
            **({"labels": result.labels, "counts": result.counts, **result.arrays()} if probabilities else {}),
        }
    about = {
        name: getattr(point, name)
        for name in ("parameters", "description", "reference", "skipped", "failed", "pending")
    }
    return {**about, "methods": methods}


def _estimates(estimates: Mapping[str, Estimate]) -> dict[str, Any]:
    return {name: {**estimate.parts(), "caveat": estimate.caveat} for name, estimate in estimates.items()}


def _dumps(value: Any) -> str:
    return json.dumps(_finite(value), allow_nan=False)


def _finite(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return np.where(np.isfinite(value), np.asarray(value).astype(object), None).tolist()  # type: ignore[call-overload]
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
