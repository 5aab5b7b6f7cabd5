"""Which quantities a summary is about."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hetsim.compare.comparison import Comparison
from hetsim.core.results.quantity import Quantity
from hetsim.core.results.result import SIMULATION
from hetsim.report.figures.courses import Course, quantities_of
from hetsim.report.figures.digits import ROUNDING
from hetsim.report.figures.points import PointFigures, owners_in


class Selection(NamedTuple):
    """The quantities to show, the most important first, and those that a simulation hardly saw."""

    shown: list[Quantity]
    too_rare: list[Quantity]


def candidates(point: Comparison, study: Mapping[str, Any], highlight: Sequence[str], ranked: bool) -> list[Quantity]:
    """What a summary of this point could show, the most important first.

    Those that the user highlights come first. Next come those that the study asks a precision or outcomes for, the
    user's own observables, and those that the model describes. In a `ranked` sweep, its decisive ones lead those.
    """
    owners, meanings = owners_in(point), next(iter(point.values())).meanings
    ranked = ranked and "passage" not in study  # its chance leads, unless that is 1
    settings = study.get("simulation") or {}
    measured = [name for key in ("precision", "relative_precision", "outcomes") for name in _names(settings.get(key))]
    own = [name for result in point.values() for name in result.observables if name not in meanings]
    decisive = [name for name, meaning in meanings.items() if ranked and meaning.role == "decisive"]
    described = [name for name, meaning in meanings.items() if meaning.role != "detail"]
    ordered = dict.fromkeys([*highlight, *measured, *own, *reversed(decisive), *described])
    names = [name for name in ordered if name in owners] or list(owners)
    return [quantity for name in names for quantity in quantities_of(owners[name], name)]


def choose(points: Sequence[PointFigures], highlight: Sequence[str]) -> Selection:
    """Of the candidates, leave out what is trivial, what repeats another, and what is too rare to measure."""
    quantities = list(points[0].courses)
    telling = [
        quantity
        for quantity in quantities
        if quantity.observable in highlight
        or not (_is_trivial(points, quantity) or any(_repeats(points, quantity, other) for other in quantities))
    ]
    too_rare = [quantity for quantity in telling if all(_is_too_rare(point, quantity) for point in points)]
    shown = [quantity for quantity in telling if quantity.observable in highlight or quantity not in too_rare]
    return Selection(shown or too_rare or quantities, too_rare)


def _names(setting: Any) -> Iterable[str]:
    if isinstance(setting, str):
        return [setting]
    return setting if isinstance(setting, Iterable) else ()


def _is_trivial(points: Sequence[PointFigures], quantity: Quantity) -> bool:
    """Whether the model allows nothing but 0, or every method finds just 0 or, for a first passage, a chance of 1."""

    def is_trivial(point: PointFigures, course: Course) -> bool:
        if not np.any(course.estimate.value):
            return course.final.observed
        highest = point.meaning(quantity).range[1]
        return point.is_passage and course.times is None and highest == 1 and course.final.value > 1 - ROUNDING

    return all(
        point.meaning(quantity).range == (0, 0)
        or all(is_trivial(point, own) for own in point.courses[quantity].values())
        for point in points
    )


def _repeats(points: Sequence[PointFigures], entry: Quantity, other: Quantity) -> bool:
    """Whether an entry of one observable is another observable, as the share in state I is the prevalence."""
    if entry.entry is None or other.entry is not None:
        return False
    for point in points:
        first, second = point.best(entry), point.best(other)
        if first is None or second is None or np.shape(first.estimate.value) != np.shape(second.estimate.value):
            return False
        if not np.all(abs(first.estimate.value - second.estimate.value) <= 1e-5 * np.max(abs(second.estimate.value))):
            return False
    return True


def _is_too_rare(point: PointFigures, quantity: Quantity) -> bool:
    """Whether the answer is a simulation's that saw too few events, even at the quantity's peak."""
    if point.method_for(quantity) != SIMULATION or point.unmixed:
        return False
    if point.runs[SIMULATION].is_relative(quantity.observable):  # it is what the run was for, so it is shown
        return False
    course = point.courses[quantity][SIMULATION]
    highest = course.reading(course.peak_position)
    return not highest.observed or (bool(highest.caveats) and highest.margin > 0)
