"""A rare value of an observable, in steady state or over time: the weighted mean of all trials."""

import math

import numpy as np

from hetsim.core.conditions.condition import Condition
from hetsim.core.conditions.variables import Highest, Steps, Sum, Total, Variables
from hetsim.core.results import remedies
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.intervals import FEW_EVENTS, effective_events
from hetsim.core.results.meanings import meaning_of
from hetsim.core.spec.model import Model
from hetsim.sim.splitting import scores
from hetsim.sim.splitting.measurement import Measurement
from hetsim.sim.splitting.question import WINDOWS, Batch, Design, Question, Tally
from hetsim.sim.splitting.restart import COUNTED, STAY
from hetsim.sim.splitting.stages import Aim, measure, second_opinion
from hetsim.support.arrays import Array
from hetsim.support.errors import NotApplicableError


class ValueQuestion(Question):
    """The mean of the observable `name`, at the `times` or in steady state."""

    def __init__(self, model: Model, name: str, times: Array | None, score: str | None) -> None:
        self.name, self.times, self.stay_times = name, times, times
        if name in model.totals:
            self.counted, self.stay_times = 1 << model.system().totals.index(name), np.empty(0)
        super().__init__(model, math.inf if times is None else float(times[-1]), score)

    def conditions(self, variables: Variables) -> tuple[Steps, Steps]:
        self._columns(variables)
        never = Condition.of("until", None, variables).margin
        return never, never

    def default_score(self, variables: Variables) -> Steps:
        return scores.of_observable(self.name, variables)

    def gains(self, batch: Batch, design: Design) -> Array:
        notes, _, amounts = self._amounts(batch, design)
        return np.bincount(notes, abs(amounts).sum(axis=1), len(batch.notes))

    def tally(self, batch: Batch, design: Design) -> Tally:
        _, places, amounts = self._amounts(batch, design)
        size = len(WINDOWS) - 1 if self.times is None else len(self.times)
        sums = np.zeros((size, amounts.shape[1]))
        np.add.at(sums, places, amounts)
        if self.times is not None:
            return {"sums": sums, "gained": np.zeros(3)}
        return {"sums": sums, "gained": abs(sums).sum(axis=1) / np.diff(WINDOWS)}

    def answers(self, means: Tally, design: Design) -> Tally:
        if self.times is None:
            values = means["sums"][:, 1:].sum(axis=1) / ((1 - WINDOWS[1]) * design.horizon)
        else:
            values = np.cumsum(means["sums"], axis=1) if self.counted else means["sums"]
        flat = values.reshape(len(values), -1)
        beside_the_largest = flat - flat[0] + abs(flat[0]).max()  # a precision is a share of the largest value
        return {"values": values, "wanted": beside_the_largest, "unsettled": np.full(len(values), self.times is None)}

    def _amounts(self, batch: Batch, design: Design) -> tuple[Array, Array, Array]:
        """For each time that a note adds to a window or an output time: the note, that place, and the amounts (,
        entry).
        """
        chosen = np.flatnonzero(batch.notes["kind"] == (COUNTED if self.counted else STAY))
        notes = batch.notes[chosen]
        if self.times is not None and self.counted:
            return chosen, np.searchsorted(self.times, notes["time"]), notes["weight"][:, None]
        if self.times is None:
            edges = WINDOWS * design.horizon
            spans = np.diff(np.clip(edges, notes["before"][:, None], notes["time"][:, None]), axis=1) * design.stride
        else:
            spans = (notes["before"][:, None] <= self.times) & (self.times < notes["time"][:, None])
        stays, places = np.nonzero(spans)
        variables, seen = batch.variables, batch.seen[chosen[stays]]
        states = seen[:, len(variables.found) :].astype(np.uint16)
        own = [
            seen[:, column]
            if isinstance(variables.found[column], Sum | Highest | Total)
            else variables.found[column].of_states(states)
            for column in self._columns(variables)
        ]
        values = variables.system.observables[self.name].value(
            np.column_stack(own), 0.0 if self.times is None else self.times[places]
        )
        return chosen[stays], places, values * (notes["weight"][stays] * spans[stays, places])[:, None]

    def _columns(self, variables: Variables) -> list[int]:
        return [int(variables.add(variable)[1]) for variable in variables.behind(self.name)]


def can_be_split(model: Model, name: str) -> bool:
    """Whether splitting can measure an observable, and it may be other than 0."""
    if name not in model.system().observables or name in model.counted_observables:
        return False
    if meaning_of(name, model.meanings).range == (0, 0):
        return False
    try:
        return ValueQuestion(model, name, None, None).can_split
    except NotApplicableError:
        return False


def rare_value(
    model: Model, name: str, times: Array | None, score: str | None, aim: Aim
) -> tuple[Estimate | None, Measurement]:
    """An observable to a relative precision of its largest value, or None if it was never seen, and how that went."""
    aim = aim._replace(precision=math.asinh(aim.precision))  # the interval is even in the logarithm
    found = measure(ValueQuestion(model, name, times, score), aim)
    if score is not None:
        found = second_opinion(found, ValueQuestion(model, name, times, None), aim)
    if not found.values:
        return None, found
    scalar = (..., 0) if model.system().observables[name].scalar else ...
    value, error = found.values["values"][scalar], found.errors["values"][scalar]
    with np.errstate(
        all="ignore"
    ):  # a rare value is a sum of few positive terms, so its interval is even in the logarithm
        spread = np.exp(np.minimum(np.nan_to_num(found.critical * error / abs(value)), 700))
    low, high = np.minimum(value / spread, value * spread), np.maximum(value / spread, value * spread)
    at_start = np.zeros(value.shape, bool)
    if times is not None:
        at_start[times == 0] = True
    few = ((value == 0) | (effective_events(value, error) < FEW_EVENTS)) & ~at_start
    high = np.where((value == 0) & ~at_start, high.max(), high)
    cause = "the estimate rests on few independent trials there, so its interval may be too narrow"
    caveats = [
        *found.caveats,
        Caveat(Kind.FEW_EVENTS, cause, (remedies.Remedy("ask for a finer relative_precision"),), few),
    ]
    return Estimate(value[()], low[()], high[()], error[()], ((value != 0) | at_start)[()]).with_caveats(
        caveats, times
    ), found
