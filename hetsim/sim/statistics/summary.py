"""From a tally to estimates with confidence intervals: what the steady state and results over time share."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hetsim.core.compiled.observables import CompiledObservable, FormulaObservable
from hetsim.core.results import intervals
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.intervals import ROUNDING, SUMMED_ROUNDING
from hetsim.core.results.remedies import USE_EXACT, Remedy, ask_precision
from hetsim.core.results.result import Result
from hetsim.sim.planning.plan import Plan
from hetsim.sim.replicas.tally import Moments, Tally
from hetsim.sim.statistics.ranges import Range, Ranges, most_jumps
from hetsim.sim.statistics.unmoved import REACH, a_watched_count_stood_still, rise_within_reach, watched_fields
from hetsim.support.arrays import Array, widened

LAST_DIGITS = 16 * np.finfo(float).eps
"""A sum over the head counts of some classes varies by less than this share from rounding alone."""


class Mean(NamedTuple):
    """A sample mean and its standard error."""

    value: Array
    error: Array


class Chosen(NamedTuple):
    """The `best` mean, by whichever estimator has the smaller variance, and the `plain` one.

    `t` is the half-width of the best mean's interval, in standard errors.
    """

    best: Mean
    plain: Mean
    t: Any


@dataclass(frozen=True, eq=False)
class Probabilities:
    """The arrays of a `Result` that have an entry for each object and state."""

    probabilities: Array
    low: Array
    high: Array
    standard_error: Array
    observed: Array | None = None
    plain: Array | None = None


class Unvaried(NamedTuple):
    """What to report for the entries of an observable that had the same value in every sample.

    Attributes:
        unknown: The entries that could have had another value.
        share: The share of the way to each end of its range that the interval of such an entry covers.
        marked: Those of them whose value says too little by itself.
        observed: `Estimate.observed`.
    """

    unknown: Array
    share: float
    marked: Array
    observed: Array | None = None


class Summary:
    """Makes a result from a tally.

    Attributes:
        caveats: Once `result` has been called, the caveats about each observable.
        variance_saved: Likewise, the factor by which the control variate lowered each variance, where it was used.
        degrees_of_freedom: Likewise, the degrees of freedom of the intervals.
    """

    looks: float
    """The number of independent looks at the chain behind each estimate."""
    more_data: Remedy
    """The remedy for an estimate that rests on too little."""

    def __init__(self, plan: Plan, tally: Tally, states_reached: int) -> None:
        self.model, self.settings, self.tally = plan.model, plan.settings, tally
        self.engine = plan.engine
        self.degrees_of_freedom = tally.count - 1
        self.t = intervals.critical_value(self.settings.confidence, self.degrees_of_freedom)
        self.variance_saved: dict[str, float] = {}
        self.caveats: dict[str, list[Caveat]] = {}
        self.system = self.model.system_showing(max(states_reached, len(self.model.states)))
        self.ranges = Ranges(self.system)
        self.by_exact = () if self.system.schedules else (USE_EXACT,)  # a schedule can make its steps countless

    def result(self) -> Result:
        """The estimates and their intervals, with no `info` and no caveats."""
        arrays, observables = vars(self.probabilities()), self.observables()
        seen = arrays["probabilities"] if arrays["plain"] is None else arrays["plain"]
        self._doubt_thresholds(seen)
        if watched_fields(self.system):
            self._doubt_unmoved_objects(seen, observables)
        times, details = self.settings.times, self.details()
        if ledgers := [ledger for _, ledger in sorted(self.tally.ledgers.items())]:
            counted, more_details = self.engine.read_ledgers(np.stack(ledgers), self.settings.confidence)
            self.caveats |= {name: list(estimate.caveats) for name, estimate in counted.items()}
            observables, details = observables | counted, details | more_details
        return Result.of(self.model, "simulation", observables=observables, times=times, details=details, **arrays)

    def probabilities(self) -> Probabilities:
        """The probability of each object to be in each state."""
        raise NotImplementedError

    def observables(self) -> dict[str, Estimate]:
        """The estimate of each observable."""
        return {name: self._observable(name, observable) for name, observable in self.system.observables.items()}

    def details(self) -> dict[str, Array]:
        """`Result.details`."""
        raise NotImplementedError

    def objects_moved(self) -> Any:
        """Whether the samples differ at all: by each output time, (time, 1), or in steady state."""
        raise NotImplementedError

    def choose(self, name: str, entries: int, possible: Range) -> Chosen:
        """An observable's mean by the better estimator. `possible` holds the values that the observable can take."""
        raise NotImplementedError

    def unvaried(self, constant: Array, suspect: Array) -> Unvaried:
        """What to report for an observable's `constant` entries, of which only the `suspect` are no conserved sums."""
        raise NotImplementedError

    def spread_of_halves(self, name: str) -> float:
        """A standard error as the halves of the replicas give it, over that from whole replicas. It is 1 if unknown."""
        return 1.0

    def mean(self, moments: Moments, entries: int | None = None) -> Mean:
        """The mean of these moments, on this many entries or else on the states."""
        return Mean(self.fitted(moments.mean, entries), np.sqrt(self.fitted(moments.variance_of_mean, entries)))

    def fitted(self, values: Array, entries: int | None = None) -> Array:
        """`values`, padded or cut to this many entries or else to the states."""
        entries = entries or self.system.visible_count
        return widened(values, entries)[..., :entries]

    def note_saving(self, name: str, plain_variance: float, corrected_variance: float) -> None:
        """Record the factor that the control variate saved. A variance of zero counts as one of rounding."""
        self.variance_saved[name] = float(plain_variance / max(corrected_variance, plain_variance * ROUNDING**2))

    def _doubt_thresholds(self, seen: Array) -> None:
        """Mark a formula that moves four times as far within reach as its spread in the samples suggests."""
        system, times = self.system, self.settings.times
        for name, observable in system.observables.items():
            if isinstance(observable, FormulaObservable) and not observable.cumulative:
                x = self._on_system_rows(seen, -2)[..., system.visible] / np.bincount(system.visible)[system.visible]
                rise = rise_within_reach(system, observable, x, 0.0 if times is None else times)
                spread = self.mean(self.tally.plain.observables[name], observable.entries).error * np.sqrt(self.looks)
                hidden = (spread > 0) & (rise > 4 * 2 * REACH * spread)
                cause = "the observable rises steeply past a threshold that the replicas seldom or never passed"
                where = hidden[..., 0] if observable.scalar else hidden
                self.caveats[name].append(Caveat(Kind.NEVER_SEEN, cause, (self.more_data, *self.by_exact), where))

    def _on_system_rows(self, values: Array, axis: int) -> Array:
        """A class of a result has a row of the system for each state that its objects start in."""
        if values.shape[axis] == self.system.rows:
            return values
        return np.repeat(values, np.count_nonzero(self.model.initial, axis=1), axis=axis)

    def _doubt_unmoved_objects(self, seen: Array, observables: dict[str, Estimate]) -> None:
        """Mark what varied, while objects that drive it never moved. `seen` holds the plain probabilities."""
        times = self.settings.times
        if times is None:
            unmoved = seen.max(axis=-1) > 1 - ROUNDING
        else:
            at_start = np.einsum("trs,rs->tr", seen, self.fitted(self.model.gather(self.system.start()))) > 1 - ROUNDING
            unmoved = np.logical_and.accumulate(at_start) & (times > 0)[:, None]
        stood_still = a_watched_count_stood_still(self.system, self._on_system_rows(unmoved, -1))
        cause = "a rule depends on objects that no replica saw move, and one jump of theirs may change much"
        for name in self.system.observables if stood_still.any() else ():
            varied = np.transpose(observables[name].standard_error > ROUNDING * abs(observables[name].value))
            self.caveats[name].append(
                Caveat(Kind.UNMOVED, cause, (self.more_data,), np.transpose(varied & stood_still))
            )

    def _jumps_left(self, total: CompiledObservable) -> Array:
        """A bound on the mean excess of a count that exceeds some value: one jump, then more at the highest rate."""
        highest_rate = self.ranges.of(replace(total, cumulative=False)).highest
        times = np.asarray(self.settings.times)[:, None]
        return 1 + times * np.where(times > 0, highest_rate, 0)

    def _least_error(self, plain: Mean, possible: Range, rounding: Any) -> Array:
        """Half the standard error that one object's move in one sample would give, if floats can tell it from none.

        Among billions of objects this is below the rounding of an observable's whole range, and is still a real spread.
        """
        one_object = np.maximum(possible.highest - possible.lowest, rounding / ROUNDING) / self.model.n
        last_digits = LAST_DIGITS * np.maximum(abs(plain.value), abs(possible.lowest))
        return np.maximum(one_object / self.tally.count / 2, last_digits / np.sqrt(self.tally.count))

    def _observable(self, name: str, observable: CompiledObservable) -> Estimate:
        possible = self.ranges.of(observable)
        if observable.cumulative or isinstance(observable, FormulaObservable):  # its range is too wide to give a scale
            rounding = ROUNDING * abs(self.tally.plain.observables[name].mean).max()
        else:
            rounding = ROUNDING * np.maximum(abs(possible.lowest), abs(possible.highest))

        best, plain, t = self.choose(name, observable.entries, possible)
        value = np.clip(best.value, possible.lowest - rounding, possible.highest + rounding)
        low, high = interval(Chosen(Mean(value, best.error), plain, t), possible, rounding)
        varied = plain.error > np.minimum(rounding, self._least_error(plain, possible, rounding))
        from_an_end = possible.distance_to_an_end(plain.value)
        few_events = varied & (intervals.effective_events(from_an_end, plain.error) < intervals.FEW_EVENTS)
        cause = "the estimate rests on few independent events"
        self.caveats[name] = [Caveat(Kind.FEW_EVENTS, cause, (self.more_data,), few_events)]

        # A quantity that never varied has no spread to make an interval from.
        constant = ~varied & (possible.highest - possible.lowest > rounding)
        # If objects have moved, then a constant inside its range is a sum that the jumps conserve, or a settled total.
        at_an_end = from_an_end <= rounding * SUMMED_ROUNDING / ROUNDING
        suspect = constant & (at_an_end | (not observable.cumulative and np.logical_not(self.objects_moved())))
        unknown, share, marked, observed = self.unvaried(constant, suspect)
        cause = "the observable was never seen to change"
        may_split = observable.scalar and name not in self.settings.relative_precision
        remedy = ask_precision(name) if may_split else self.more_data
        self.caveats[name].append(Caveat(Kind.NEVER_SEEN, cause, (remedy, *self.by_exact), marked))
        low = np.where(unknown, np.minimum(value + share * (possible.lowest - value), value), low)
        room = self._jumps_left(observable) if observable.cumulative else possible.highest - value
        high = np.where(unknown, np.maximum(value + share * room, value), high)
        if observable.cumulative and self.system.complete and not self.model.unbounded:
            high = np.minimum(high, most_jumps(self.model.system(), name))

        estimate = Estimate(value, low, high, best.error, observed, plain.value)
        if not observable.scalar:
            return estimate
        self.caveats[name] = [caveat._replace(where=caveat.where[..., 0]) for caveat in self.caveats[name]]
        return replace(estimate, **{part: values[..., 0][()] for part, values in estimate.parts().items()})


def interval(chosen: Chosen, possible: Range, rounding: Any) -> tuple[Array, Array]:
    """Student's interval, within the possible range.

    Where the plain mean is near an end of the range and rests on few events, the interval reaches further inwards.
    """
    (value, error), plain = chosen.best, chosen.plain
    events = intervals.effective_events(possible.distance_to_an_end(plain.value), plain.error)
    inwards = intervals.skewed(chosen.t, events)
    near_lowest = plain.value - possible.lowest < possible.highest - plain.value
    low = value - np.where(near_lowest, chosen.t, inwards) * error - rounding
    high = value + np.where(near_lowest, inwards, chosen.t) * error + rounding
    return np.maximum(low, np.minimum(possible.lowest, value)), np.minimum(high, np.maximum(possible.highest, value))


def as_probabilities(x: Array) -> Array:
    """Corrected probabilities, which can stray outside [0, 1] for a rare state, clipped and rescaled to sum to 1."""
    x = np.clip(x, 0, 1)
    return x / x.sum(axis=-1, keepdims=True)
