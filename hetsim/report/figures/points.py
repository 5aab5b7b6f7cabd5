"""The figures of one point: some quantities, each by every method."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from hetsim.compare.comparison import Comparison, Error
from hetsim.core.results.diagnostics import Diagnostics
from hetsim.core.results.meanings import Meaning, meaning_of
from hetsim.core.results.quantity import Quantity
from hetsim.core.results.result import APPROXIMATIONS, REFERENCES, SIMULATION, TRUST_ORDER, Result
from hetsim.report.figures.courses import Course
from hetsim.support.arrays import Array


def owners_in(point: Comparison) -> dict[str, Result]:
    """For each observable, percentile and outcome at this point, the result that gives the most entries of it."""
    owners: dict[str, Result] = {}
    for result in point.values():
        for name in result.estimates:
            if name not in owners or len(result.states) > len(owners[name].states):
                owners[name] = result
    return owners


def courses_of(point: Comparison, quantity: Quantity) -> dict[str, Course]:
    """A quantity by each method that gives it."""
    return {method: course for method, result in point.items() if (course := Course.of(result, quantity))}


class PointFigures(NamedTuple):
    """The main quantities of one point. It keeps no per-object arrays, so a large sweep fits in memory.

    Attributes:
        number: The point's number in its campaign.
        runs: Each method's diagnostics, in the study's order.
        courses: By quantity, and then by method. Those of approximations know roughly how far they are off.
        errors: Each method's error for each object, against `reference`.
        best_method: The method that gives the point's answer.
        unmixed: Whether the simulation has a caveat as a whole.
    """

    number: int
    description: str
    times: Array | None
    meanings: Mapping[str, Meaning]
    runs: dict[str, Diagnostics]
    courses: dict[Quantity, dict[str, Course]]
    reference: str | None
    errors: dict[str, Error]
    best_method: str
    unmixed: bool

    @classmethod
    def read(cls, number: int, point: Comparison, quantities: Sequence[Quantity]) -> "PointFigures":
        best_method = point.best_method
        return cls(
            number,
            point.description,
            point[best_method].times,
            point[best_method].meanings,
            runs={method: Diagnostics.of(result.info) for method, result in point.items()},
            courses={quantity: _with_errors(courses_of(point, quantity)) for quantity in quantities},
            reference=point.reference,
            errors=point.errors,
            best_method=best_method,
            unmixed=SIMULATION in point and point[SIMULATION].caveat is not None,
        )

    @property
    def is_passage(self) -> bool:
        return self.runs[self.best_method].until is not None

    def meaning(self, quantity: Quantity) -> Meaning:
        return meaning_of(quantity.observable, self.meanings)

    def method_for(self, quantity: Quantity) -> str | None:
        """The method to quote for a quantity: the best one, or else the most trusted that gives the quantity."""
        courses = self.courses[quantity]
        if self.best_method in courses:
            return self.best_method
        return next((method for method in TRUST_ORDER if method in courses), None)

    def best(self, quantity: Quantity) -> Course | None:
        method = self.method_for(quantity)
        return None if method is None else self.courses[quantity][method]


def _with_errors(courses: dict[str, Course]) -> dict[str, Course]:
    return {
        method: Course(own.estimate, own.times, _error(courses, method)) if method in APPROXIMATIONS else own
        for method, own in courses.items()
    }


def _error(courses: Mapping[str, Course], method: str) -> Any:
    """Roughly how far an approximation is off: its distance from a reference, or else the refinement's correction."""
    for name in REFERENCES:
        if name in courses:
            reference = courses[name].estimate
            margin = 0.0 if reference.low is None else (reference.high - reference.low) / 2
            return abs(courses[method].estimate.value - reference.value) + margin
    both = {"mean_field", "refined"}
    if method in both and both <= courses.keys() and courses["refined"].estimate.caveat is None:
        return abs(courses["refined"].estimate.value - courses["mean_field"].estimate.value)
    return math.inf
