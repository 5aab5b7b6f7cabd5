"""Steady-state estimates.

The corrected estimator is used if it has lowered the variance of the probabilities, and then for each observable
whose variance it has lowered too.
"""

import numpy as np

from hetsim.core.results import intervals, remedies
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.intervals import ROUNDING
from hetsim.sim.control.steady import SteadyControl
from hetsim.sim.planning.plan import Plan
from hetsim.sim.planning.stages import Stage
from hetsim.sim.replicas.tally import MOST_KEPT, EstimatorTally, Moments, Tally, joined
from hetsim.sim.statistics.ranges import PROBABILITY, Range
from hetsim.sim.statistics.summary import Chosen, Mean, Probabilities, Summary, Unvaried, as_probabilities, interval
from hetsim.support.arrays import Array


class SteadySummary(Summary):
    """Makes a steady-state result.

    Attributes:
        resolution: `SteadyControl.resolution`.
        controlled: Whether the probabilities come from the corrected estimator.
        estimators: The estimator that each observable comes from.
    """

    more_data = remedies.SIMULATE_LONGER

    def __init__(self, plan: Plan, stage: Stage, tally: Tally) -> None:
        super().__init__(plan, tally, tally.plain.probabilities.mean.shape[-1])
        self.sojourn_times, self.lone = plan.sojourn_times, stage.lone
        self.resolution = plan.control.resolution if isinstance(plan.control, SteadyControl) else 0.0
        self.controlled = self._saves("probabilities", tally.plain.probabilities, tally.corrected.probabilities)
        self.looks = max(stage.replicas * stage.duration / (2 * plan.scales.relaxation), tally.count)
        self.estimators: dict[str, EstimatorTally] = {}

    def probabilities(self) -> Probabilities:
        best = plain = self.mean(self.tally.plain.probabilities)
        if self.controlled:
            corrected = self.mean(self.tally.corrected.probabilities)
            best = corrected._replace(value=as_probabilities(corrected.value))
        low, high = interval(Chosen(best, plain, self.t), PROBABILITY, ROUNDING)
        observed = (plain.value > 0) & (plain.value < 1)
        low[~observed], high[~observed] = PROBABILITY
        return Probabilities(best.value, low, high, best.error, observed, plain.value if self.controlled else None)

    def observables(self) -> dict[str, Estimate]:
        observables = super().observables()
        for name, (numerator, denominator) in self.model.ratios.items():
            if observables[denominator].plain > 0:
                observables[name] = self._ratio(name, numerator, denominator)
        return observables

    def spread_of_halves(self, name: str) -> float:
        name, *_ = self.model.ratios.get(name, [name])
        if name not in self.estimators or not (whole := self.estimators[name].observables[name].squares.max()):
            return 1.0
        return float(np.sqrt(self.estimators[name].half_changes[name].squares.max() / whole) / 2)

    def details(self) -> dict[str, Array]:
        found = {}
        if self.sojourn_times is not None:
            best, grid = self.tally.corrected if self.controlled else self.tally.plain, self.sojourn_times.grid
            by_phase = best.phase_probabilities if self.model.has_phases else best.probabilities
            found = self.sojourn_times.details(as_probabilities(by_phase.mean) if self.controlled else by_phase.mean)
            tails = [self.mean(estimator.response_tail, len(grid)) for estimator in (best, self.tally.plain)]
            relative_errors = [tail.error / np.maximum(abs(tail.value), 1e-300) for tail in tails]
            found["response/errors"] = np.array([grid, *relative_errors])
        if not self.lone and self.tally.count <= MOST_KEPT:
            found["replicas"] = np.hstack(self._by_replica())
        return found

    def choose(self, name: str, entries: int, possible: Range) -> Chosen:
        plain, corrected = self.tally.plain, self.tally.corrected
        saves = self.controlled and self._saves(name, plain.observables[name], corrected.observables[name])
        self.estimators[name] = best = corrected if saves else plain
        value, error = self.mean(best.observables[name], entries)
        error = np.hypot(error, self.resolution * value)
        return Chosen(Mean(value, error), self.mean(plain.observables[name], entries), self.t)

    def objects_moved(self) -> bool:
        return bool(self.tally.plain.probabilities.squares.any())

    def unvaried(self, constant: Array, suspect: Array) -> Unvaried:
        return Unvaried(suspect, share=1.0, marked=suspect & (not self.tally.all_absorbed), observed=~suspect)

    def _saves(self, name: str, plain: Moments, corrected: Moments) -> bool:
        """Whether the control variate has lowered a variance. If so, the factor is noted under `name`."""
        before, after = plain.squares.sum(), corrected.squares.sum()
        saves = bool(corrected.count and after < before and before > ROUNDING**2 * self.tally.count)
        if saves:
            self.note_saving(name, before, after)
        return saves

    def _ratio(self, name: str, numerator: str, denominator: str) -> Estimate:
        """Both parts come from the estimator of the numerator, since only then is their covariance known."""
        best, plain = self.estimators[numerator], self.tally.plain
        above, below = best.observables[numerator], best.observables[denominator]
        unresolved = (self.resolution * above.mean.item()) ** 2
        of_top, of_bottom, of_sum = (part.variance_of_mean.item() for part in (above, below, best.ratio_sums[name]))
        variances = intervals.RatioVariances(of_top + unresolved, of_bottom, of_sum + unresolved)
        low, high, error = intervals.ratio(above.mean.item(), below.mean.item(), variances, self.t)
        (value,) = above.mean / below.mean
        (plain_value,) = plain.observables[numerator].mean / plain.observables[denominator].mean
        return Estimate(value, low, high, error, np.True_, plain_value)

    def _by_replica(self) -> list[Array]:
        """Each observable's values (replica, entry), in the order of the result. A ratio is linearised at its mean."""
        values = [
            joined(self.estimators[name].kept[name], observable.entries)
            for name, observable in self.system.observables.items()
        ]
        for numerator, denominator in self.model.ratios.values():
            if self.tally.plain.observables[denominator].mean.item() > 0:
                kept = self.estimators[numerator].kept
                above, below = joined(kept[numerator], 1), joined(kept[denominator], 1)
                values.append((above + above.mean() * (1 - below / below.mean())) / below.mean())
        return values
