"""One observable at each draw of a sample, with the reasons to doubt what is made of those values."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from hetsim.campaign.study import sample
from hetsim.campaign.study.keys import canonical
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.intervals import CONFIDENCE, ROUNDING
from hetsim.core.results.quantity import Quantity
from hetsim.core.results.remedies import Remedy
from hetsim.core.results.result import METHODS, SIMULATION, TRUST_ORDER, Result
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, NoValueError, unknown

if TYPE_CHECKING:
    from hetsim.campaign.results import Campaign

FINER_PRECISION = Remedy("ask the simulation for a finer precision")

Moment = float | str | None
"""An output time, "peak" for each draw's highest value, or None for the last time."""


@dataclass(frozen=True, eq=False)
class Draws:
    """The draws that have a value, by one method.

    Attributes:
        name: The observable, and its time if it has one.
        inputs: Each drawn key's values.
        groups: The keys of each independent input.
        values: The observable at each draw.
        noise: The variance of each value's own error. It is 0 but for the simulation.
        confidence: The level of every interval.
        drawn, unstable: The number of all the draws, and of those that have no steady state.
        caveats: Why not to trust what is made of these values.
    """

    name: str
    method: str
    inputs: dict[str, list[Any]]
    groups: list[tuple[str, ...]]
    values: Array
    noise: Array
    confidence: float
    drawn: int
    unstable: int
    caveats: tuple[Caveat, ...]

    @classmethod
    def read(cls, campaign: "Campaign", observable: str, method: str | None, time: Moment, at: Any) -> "Draws":
        """The draws for the arguments of `Campaign.spread`. Raises an InputError if one of those is wrong."""
        quantity, chosen = Quantity.named(observable), _points_at(campaign, at)
        if method is not None and method not in METHODS:
            raise unknown("method", method, METHODS)
        briefs, found, refusals = campaign.in_brief(), dict[int, dict[str, Estimate]](), []
        when = ""
        for index in chosen:
            for name, result in briefs[index].items():
                if method not in (None, name):
                    continue
                if quantity.text not in result.estimates:
                    result = campaign[index][name]  # a figure about jobs may be worked out from the whole result
                try:
                    estimate = quantity.estimate(result)
                except InputError as error:  # not every method gives every observable, nor at every draw
                    refusals.append(error)
                    continue
                found.setdefault(index, {})[name], when = _at_moment(estimate, result, time)
        if not found:
            raise next(iter(refusals), InputError(f"No draw has a result by {method or 'any method'}."))
        return cls.of(campaign, observable + when, chosen, found)

    @classmethod
    def of(
        cls, campaign: "Campaign", name: str, chosen: Sequence[int], found: Mapping[int, Mapping[str, Estimate]]
    ) -> "Draws":
        """The draws at the `chosen` points, from the single numbers that were `found` there by each method.

        One method serves all, so that the methods' differences are not taken for spread: that with the most values.

        Raises:
            NoValueError: If fewer than two draws have a value.
        """
        counts = Counter(method for own in found.values() for method in own if np.isfinite(own[method].value))
        method = max(TRUST_ORDER, key=counts.__getitem__)
        if counts[method] < 2:
            raise NoValueError(f"Fewer than two draws have a value of {name}: run more of the study.")
        every = {index: own[method] for index, own in found.items() if method in own}
        estimates = {index: estimate for index, estimate in every.items() if np.isfinite(estimate.value)}
        briefs = campaign.in_brief()
        absent = (briefs[index] for index in chosen if index not in found)
        unstable = sum(not (point or point.failed or point.pending) for point in absent)
        confidence = campaign.study.get("simulation", {}).get("confidence", CONFIDENCE)
        groups = sample.inputs(campaign.study["sample"])
        return cls(
            name,
            method,
            inputs={key: [campaign.parameters[index][key] for index in estimates] for keys in groups for key in keys},
            groups=groups,
            values=np.array([estimate.value for estimate in estimates.values()], float),
            noise=np.array([_noise(estimate, confidence) for estimate in estimates.values()]) * (method == SIMULATION),
            confidence=confidence,
            drawn=len(chosen),
            unstable=unstable,
            caveats=tuple(_caveats(estimates, len(chosen), unstable)),
        )

    def numbers(self, key: str) -> Array:
        """A key's values. Those that are not numbers, as a choice may give, are numbered from 0."""
        if all(type(value) in (int, float) for value in self.inputs[key]):
            return np.array(self.inputs[key], float)
        return np.unique(list(map(canonical, self.inputs[key])), return_inverse=True)[1]

    @property
    def varies(self) -> bool:
        """Whether the values differ by more than the solvers' rounding."""
        return bool(np.ptp(self.values) > ROUNDING * abs(self.values).max())


def settings(campaign: "Campaign") -> list[tuple[dict[str, Any], range]]:
    """Each combination of the swept values, with the numbers of its points. With no sweep, there is one."""
    drawn = {sample.DRAW, *sample.laws(campaign.study["sample"])}
    at_first_draw = takewhile(lambda values: values[sample.DRAW] == 0, campaign.parameters)
    swept = [{key: value for key, value in values.items() if key not in drawn} for values in at_first_draw]
    return [(values, range(first, len(campaign), len(swept))) for first, values in enumerate(swept)]


def _points_at(campaign: "Campaign", at: Any) -> range:
    """The points of the one setting of the sweep that has the values in `at`."""
    if "sample" not in campaign.study:
        raise InputError("This campaign has no uncertain inputs: add a [sample] to its study.")
    every = settings(campaign)
    first, _ = every[0]
    if not isinstance(at, Mapping | None):
        raise InputError(f"at = {checks.shown(at)}: give the swept values by key, as in at = {first}.")
    for key in at or {}:
        if key not in first:
            raise unknown("swept key in at:", key, first)
    matches = [points for values, points in every if canonical({**values, **(at or {})}) == canonical(values)]
    if len(matches) != 1:
        raise InputError(f"{len(matches)} of the sweep's settings fit: choose one, as in at={first}.")
    return matches[0]


def _at_moment(estimate: Estimate, result: Result, time: Moment) -> tuple[Estimate, str]:
    """One number of an estimate, and its time as the end of a name."""
    if result.times is None or not np.ndim(estimate.value):
        if time is not None:
            raise InputError(f"time = {checks.shown(time)}: this observable is not a curve over time. Leave time out.")
        return estimate, ""
    if isinstance(time, str) and time == "peak":
        return estimate.at(np.nan_to_num(estimate.value, nan=-np.inf).argmax()), " at its peak"
    if time is None:
        return estimate.at(-1), " at the last time"
    position = int(abs(result.times - checks.number("time", time)).argmin())
    if not np.isclose(result.times[position], time, rtol=ROUNDING, atol=0):
        raise InputError(f"time = {time}: give an output time, such as {result.times[position]:.15g}, or 'peak'.")
    return estimate.at(position), f" at time {time:.15g}"


def _noise(estimate: Estimate, confidence: float) -> float:
    """The variance of an estimate. A percentile has only an interval, and a value that was never seen has neither."""
    if estimate.standard_error is not None:
        error = estimate.standard_error
    else:
        error = 0 if estimate.low is None else (estimate.high - estimate.low) / 2 / ndtri((1 + confidence) / 2)
    return float(error) ** 2 if np.isfinite(error) else 0.0


def _caveats(estimates: Mapping[int, Estimate], drawn: int, unstable: int) -> list[Caveat]:
    found = []
    if unstable:
        cause = f"{unstable:,} of the {drawn:,} draws have no steady state, and these figures are for the others only"
        found.append(Caveat(Kind.UNSTABLE, cause, (Remedy("bound the queues, or ask for times"),)))
    if missing := drawn - unstable - len(estimates):
        cause = f"{missing:,} of the {drawn:,} draws have no value by this method, and are left out"
        found.append(Caveat(Kind.NO_VALUE, cause))
    if marked := [index for index, estimate in estimates.items() if np.any(estimate.marked)]:
        cause = f"{len(marked):,} of the {drawn:,} draws have a caveat of their own, such as point {marked[0]}"
        if own := estimates[marked[0]].caveats:
            found.append(Caveat(own[0].kind, f"{cause}, where {own[0].cause}", own[0].remedies))
        else:
            found.append(Caveat(Kind.OTHER, cause))
    return found
