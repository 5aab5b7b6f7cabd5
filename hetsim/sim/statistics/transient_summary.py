"""Estimates over time.

At each time, the corrected estimate is used only where its variance is lower by more than chance explains. So the
choice hardly ever falls on an interval that merely looks narrow, and the coverage is kept.

The replicas' spread knows nothing of a path that none of them took. If such a path has the chance p and would move a
quantity by d, the estimate is off by p d, which is counted as a further part of its standard error. Two kinds of path
are allowed for: a fork away from the mean field, and one more jump than the replicas happened to make.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtri

from hetsim.core.compiled.observables import CompiledObservable
from hetsim.core.results import intervals, outcomes, remedies
from hetsim.core.results.intervals import ROUNDING
from hetsim.core.results.result import Result
from hetsim.sim.control.strata import LEAST_BATCHES
from hetsim.sim.planning.plan import Plan
from hetsim.sim.planning.stages import Stage
from hetsim.sim.replicas.tally import Tally, joined
from hetsim.sim.statistics.ranges import PROBABILITY, Range
from hetsim.sim.statistics.summary import Chosen, Mean, Probabilities, Summary, Unvaried, as_probabilities, interval
from hetsim.support.arrays import Array, widened

SURE_OF_A_GAIN = 0.99
"""An estimator that is no better than the plain one is taken for better once in a hundred times."""
UNSEEN_REPLICAS = 1.5
"""A path that three replicas should take is taken by none once in twenty runs. An interval is two errors wide."""


class TransientSummary(Summary):
    """Makes a result over time.

    Attributes:
        batches: The number of corrected samples.
        unseen_jump_chance: The chance of a jump that no replica made. A pilot leaves it out: the run that it sizes
            has more replicas, among which this part of the error shrinks faster than the rest.
    """

    more_data = remedies.MORE_REPLICAS

    def __init__(self, plan: Plan, stage: Stage, tally: Tally) -> None:
        seen = tally.plain.probabilities.mean if tally.state_counts is None else tally.state_counts
        super().__init__(plan, tally, int(np.flatnonzero(seen.any(axis=(0, 1)))[-1]) + 1)
        self.sojourn_times = plan.sojourn_times
        self.batches = tally.corrected.probabilities.count
        self.corrected_t = intervals.critical_value(self.settings.confidence, self.batches - 1)
        self.forks, self.looks = plan.forks, tally.count
        self.unseen_jump_chance = 0.0 if stage.pilot else UNSEEN_REPLICAS / tally.count

    def result(self) -> Result:
        """Of the times that a replica was stopped before, nothing is known but the range of each value."""
        assert self.settings.times is not None
        result, unreached = super().result(), self.settings.times >= self.tally.unreached
        if unreached.any():
            assert result.low is not None and result.high is not None
            result.low[unreached], result.high[unreached] = PROBABILITY
            for name, observable in self.system.observables.items():
                estimate = result.observables[name]
                estimate.low[unreached], estimate.high[unreached] = self.ranges.of(observable)
        return result

    def probabilities(self) -> Probabilities:
        plain, low, high = self._plain_probabilities
        by_a_fork = self._fork_error(plain.value, None)
        uncorrected = Probabilities(plain.value, low, high, np.hypot(plain.error, by_a_fork))
        if self.batches < LEAST_BATCHES:
            return uncorrected
        corrected = self.mean(self.tally.corrected.probabilities)
        if self.system.objects_interact:
            corrected = self._with_unseen_jump(corrected, plain, PROBABILITY)
        helps = self._helps(*(np.square(mean.error).sum(axis=(1, 2), keepdims=True) for mean in (corrected, plain)))
        if not helps.any():
            return uncorrected

        value = np.where(helps, as_probabilities(np.where(helps, corrected.value, plain.value)), plain.value)
        best = Mean(value, np.hypot(np.where(helps, corrected.error, plain.error), by_a_fork))
        self._note("probabilities", best.error, uncorrected.standard_error)
        # For a rare state the corrected value stands, but only the plain interval can be trusted.
        narrowed = helps & self._well_observed(plain, PROBABILITY)
        narrow = interval(Chosen(best, plain, self.corrected_t), PROBABILITY, ROUNDING)
        low, high = np.where(narrowed, narrow, (np.minimum(low, value), np.maximum(high, value)))
        error = np.where(narrowed, best.error, np.maximum(best.error, plain.error))
        return Probabilities(value, low, high, error, plain=plain.value)

    def details(self) -> dict[str, Array]:
        found = {}
        if self.sojourn_times is not None and self.tally.probes is not None:
            found = self.sojourn_times.details_of_probes(self.tally.probes)
        for name in self.settings.outcomes:
            observable = self.system.observables[name]
            entries = (..., 0) if observable.scalar else ...
            found[f"outcomes/{name}"] = joined(self.tally.outcomes[name], observable.entries)[entries]
            found[f"band/{name}"] = outcomes.band(joined(self.tally.paths[name], observable.entries))[entries]
        return found

    def choose(self, name: str, entries: int, possible: Range) -> Chosen:
        plain = self.mean(self.tally.plain.observables[name], entries)
        by_a_fork = self._fork_error(plain.value, self.system.observables[name])
        uncorrected = Mean(plain.value, np.hypot(plain.error, by_a_fork))
        if self.batches < LEAST_BATCHES:
            return Chosen(uncorrected, plain, self.t)
        corrected = self.mean(self.tally.corrected.observables[name], entries)
        if self.system.objects_interact or not self.system.observables[name].linear:
            corrected = self._with_unseen_jump(corrected, plain, possible)
        varied = plain.error > ROUNDING * abs(plain.value)
        helps = varied & self._helps(corrected.error**2, plain.error**2) & self._well_observed(plain, possible)
        best = Mean(*np.where(helps, (corrected.value, np.hypot(corrected.error, by_a_fork)), uncorrected))
        if helps.any():
            self._note(name, best.error, uncorrected.error)
        return Chosen(best, plain, np.where(helps, self.corrected_t, self.t))

    def objects_moved(self) -> Array:
        plain, *_ = self._plain_probabilities
        return plain.error.max(axis=(1, 2))[:, None] > 0

    def unvaried(self, constant: Array, suspect: Array) -> Unvaried:
        assert self.settings.times is not None
        after_the_start = self.settings.times[:, None] > 0
        share = intervals.unseen_share(self.tally.count, self.settings.confidence)
        return Unvaried(constant & after_the_start, share, marked=suspect & after_the_start)

    @cached_property
    def _plain_probabilities(self) -> tuple[Mean, Array, Array]:
        """The plain probabilities, and the low and the high end of their intervals."""
        replicas, confidence = self.tally.count, self.settings.confidence
        if self.tally.state_counts is not None:
            shares = self.fitted(np.divide(self.tally.state_counts, replicas, order="C"))
            plain = Mean(shares, np.sqrt(shares * (1 - shares) / max(replicas - 1, 1)))
            return plain, *intervals.wilson(shares, replicas, confidence)
        # The objects of a class are not independent trials, so the spread is taken across the replicas.
        plain = self.mean(self.tally.plain.probabilities)
        binomial = intervals.wilson(np.clip(plain.value, 0, 1), replicas, confidence)
        forked = Mean(plain.value, np.hypot(plain.error, self._fork_error(plain.value, None)))
        low, high = np.where(plain.error > 0, interval(Chosen(forked, plain, self.t), PROBABILITY, 0), binomial)
        return plain, low, high

    def _fork_error(self, values: Array, observable: CompiledObservable | None) -> Any:
        """How far an unseen fork may move an observable, or else the probabilities.

        A replica that takes a fork rests in its refuge, while the others move on to `values`. A fork that more than
        UNSEEN_REPLICAS should take shows in the spread.
        """
        error, states = 0.0, self.system.states
        for escape in self.forks.escapes.found:
            chance = np.minimum(escape.chance, UNSEEN_REPLICAS / self.tally.count)
            x = widened(escape.refuge.x, states)[self.forks.places, :states]
            if observable is None:
                error += chance[:, None, None] * abs(values - self.fitted(self.model.gather(x)))
            else:
                there = observable.value(self.system.variables(observable, x, self.system.occupancy(x)), 0.0)
                if observable.cumulative:  # that is its rate
                    there = there * np.asarray(self.settings.times)[:, None]
                error += chance[:, None] * abs(values - there)
        return error

    def _with_unseen_jump(self, corrected: Mean, plain: Mean, possible: Range) -> Mean:
        """The corrected mean, whose error allows for a rare jump that no replica made.

        Where a replica's spread comes from a few jumps, the control variate may cancel every path that was seen, and
        leave an error that lies wholly in those that were not. With k jumps, one matters about 1 / sqrt(k) as much.
        Under a linear drift every path is cancelled alike, and no allowance is needed. Under a polynomial drift, the
        rest comes from pairs of jumps. The run has seen m of those, and one more matters 1 / sqrt(m) as much again. A
        formula may have a kink that no path has met, of which those pairs tell nothing.
        """
        spread = plain.error * np.sqrt(self.tally.count)
        jump = np.minimum((possible.highest - possible.lowest) / self.model.n, spread)
        jumps = np.divide(spread, jump, out=np.ones_like(spread), where=jump > 0) ** 2
        effect = jump / np.sqrt(jumps)
        if not any(factor.fields for factor in self.system.factors):
            effect /= np.sqrt(1 + self.tally.count * jumps**2 / 2)
        return Mean(corrected.value, np.hypot(corrected.error, effect * self.unseen_jump_chance))

    def _helps(self, corrected_variance: Array, plain_variance: Array) -> Array:
        """Where the corrected variance is lower by more than its chi-squared sampling error explains."""
        by_chance = (self.batches - 1) / chdtri(self.batches - 1, SURE_OF_A_GAIN)
        return corrected_variance * by_chance < plain_variance

    def _well_observed(self, plain: Mean, possible: Range) -> Array:
        events = intervals.effective_events(possible.distance_to_an_end(plain.value), plain.error)
        return (plain.error > 0) & (events >= intervals.FEW_EVENTS)

    def _note(self, name: str, best_error: Array, plain_error: Array) -> None:
        self.note_saving(name, np.square(plain_error).sum(), np.square(best_error).sum())
        self.degrees_of_freedom = self.batches - 1
