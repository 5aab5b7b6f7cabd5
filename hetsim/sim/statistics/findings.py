"""What a finished stage has shown: the estimates, whether the run has mixed, and how far it is from its targets.

The driver steers by these findings. Those of the last stage become the result, with its `info` and its warnings.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hetsim.core.results import remedies
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.result import Result
from hetsim.sim.planning.plan import Plan
from hetsim.sim.planning.settings import Settings
from hetsim.sim.planning.stages import Stage
from hetsim.sim.replicas.tally import Tally
from hetsim.sim.statistics.mixing import Mixing
from hetsim.sim.statistics.steady_summary import SteadySummary
from hetsim.sim.statistics.transient_summary import TransientSummary


class Findings:
    """The findings of one stage.

    Attributes:
        result: The estimates and their intervals, as yet without caveats.
        summary: What made the estimates, with what it noted on the way.
        mixing: The verdict on whether a steady-state stage has mixed.
        shortfalls: For each precision target, the widest half-width over the one asked for. It is infinite if the
            quantity was never observed.
        by_splitting: The observables whose estimates splitting has replaced. They bring their own caveats.
    """

    def __init__(self, plan: Plan, stage: Stage, tally: Tally) -> None:
        self.plan, self.stage, steady = plan, stage, plan.settings.times is None
        self.mixing = Mixing.of(plan, stage, tally) if steady else Mixing()
        self.summary = (SteadySummary if steady else TransientSummary)(plan, stage, tally)
        self.result = self.summary.result()
        self.shortfalls = _shortfalls(plan.settings, self.result)
        self.by_splitting: tuple[str, ...] = ()

    @property
    def shortfall(self) -> float:
        """The largest of the shortfalls. Every target is met if it is at most 1."""
        return max(self.shortfalls.values(), default=0)

    @property
    def shortfall_by_halves(self) -> float | None:
        """The same, by the variance of the differences between the halves of the replicas, if they have halves."""
        if not self.summary.tally.plain.half_changes:
            return None
        return max((own * self.summary.spread_of_halves(name) for name, own in self.shortfalls.items()), default=0)

    def is_rare(self, name: str) -> bool:
        """Whether an observable was never seen, or is made by less than one event in a hundred independent looks."""
        estimate, steady = self.result.observables[name], self.plan.settings.times is None
        looks = self.stage.total / self.plan.scales.relaxation if steady else self.stage.replicas
        return bool(100 * np.abs(estimate.value).max() ** 2 <= looks * np.max(estimate.high - estimate.low) ** 2 / 16)

    def take_estimates(self, by_splitting: dict[str, Estimate]) -> None:
        """Put the estimates that splitting gave in the place of the plain ones."""
        self.result = replace(self.result, observables={**self.result.observables, **by_splitting})
        self.shortfalls, self.by_splitting = _shortfalls(self.plan.settings, self.result), tuple(by_splitting)

    def reported(self, replicas: int, finished: bool, advised_cap: float | None) -> Result:
        """The result as the user gets it.

        Args:
            replicas: The number of replicas that ran to their end.
            finished: Whether those were all of the stage's.
            advised_cap: If the cap on the time cut the run short, one that would not.
        """
        model, settings = self.plan.model, self.plan.settings
        unstable = model.steady_caveats() if settings.times is None else []
        whole = [*self._unreached(), *self.mixing.caveats, *unstable]
        notes = [*self._notes_on_length(advised_cap), *self._notes_on_control(), *self._notes_on_checks(advised_cap)]
        own = self.summary.caveats | {name: self.result.observables[name].caveats for name in self.by_splitting}
        result, info = self.result.with_caveats(model, whole, own, notes), self._info(replicas)
        if settings.has_targets:
            info["precision_met"] = finished and meets_targets(settings, result)
        return replace(result, info=info)

    def _info(self, replicas: int) -> dict[str, Any]:
        plan, settings, scales = self.plan, self.plan.settings, self.plan.scales
        info: dict[str, Any] = {
            "seed": settings.seed,
            "engine": plan.choice.name,
            "method": plan.engine.method,
            "replicas": replicas or 1,
            "confidence": settings.confidence,
            "degrees_of_freedom": self.summary.degrees_of_freedom,
            "control": bool(self.summary.variance_saved),
            "variance_saved": self.summary.variance_saved,
        }
        if plan.engine.algorithm:
            info["algorithm"] = plan.engine.algorithm
        if plan.no_control:
            info["no_control"] = plan.no_control
        if settings.times is not None:
            return info
        info |= {
            "warmup": self.stage.warmup,
            "duration": self.stage.duration,
            "relaxation_time": scales.relaxation,
            "start": "near the steady state" if plan.starts.drawn else "initial state",
            "mixed": not self.mixing.caveats,
            "r_hat": self.mixing.r_hat,
        }
        if scales.dies_out and not self.summary.tally.all_absorbed:
            info["before_extinction"] = True
        return info

    def _unreached(self) -> Iterator[Caveat]:
        if (times := self.plan.settings.times) is not None:
            cause = "the replicas were stopped before then, so the values are those of an earlier time"
            yield Caveat(Kind.CUT_SHORT, cause, (remedies.SIMULATE_LONGER,), times >= self.summary.tally.unreached)

    def _notes_on_length(self, advised_cap: float | None) -> Iterator[Caveat]:
        """Warnings that the run is shorter than was asked. Its intervals hold all the same."""
        if advised_cap is not None:
            cause = f"the run was cut short to end within max_seconds = {self.plan.settings.cap:g}"
            yield Caveat(Kind.CUT_SHORT, cause, (remedies.more_seconds(advised_cap),))
        for name, ratio in self.shortfalls.items():
            if ratio > 1:
                too_wide = f"its interval is {float(f'{ratio:.3g}'):,.9g} times as wide as asked"
                how = "it was never observed" if ratio == math.inf else too_wide
                cause = f"the precision target for {name} was missed, since {how}"
                yield Caveat(Kind.PRECISION_MISSED, cause, (self.summary.more_data,))

    def _notes_on_control(self) -> Iterator[Caveat]:
        """Warnings that a steady-state run lacks the control variate that it could be expected to have."""
        plan = self.plan
        if plan.settings.times is not None or plan.model.beyond_rules(True) or plan.scales.cut_short:
            return
        varied = self.summary.tally.plain.probabilities.squares.any()
        if plan.no_control:
            yield Caveat(Kind.NO_CONTROL, f"no control variate was used, since {plan.no_control}")
        elif plan.control is not None and varied and not self.summary.variance_saved:
            cause = "the control variate did not lower the variance here, so the plain estimate is reported"
            yield Caveat(Kind.NO_CONTROL, cause)

    def _notes_on_checks(self, advised_cap: float | None) -> Iterator[Caveat]:
        """Warnings that a check was cut short, since it would have cost too much beside the run."""
        if self.plan.forks.escapes.cut_short:
            cause = "the search for rare paths, such as a failed outbreak, was cut short, so an interval may miss one"
            yield Caveat(Kind.UNCHECKED, cause)
        if self.plan.scales.well_mixed:
            cause = (
                "the network's mean field would take too long beside this run, so the run's length was checked "
                "against the relaxation time of well-mixed objects"
            )
            yield Caveat(Kind.UNCHECKED, cause, (remedies.Remedy("leave out duration for the full check"),))
        if self.plan.scales.cut_short:
            cause = (
                "the mean field would take too long, so the relaxation time is a guess, no attractor was sought "
                "and no control variate was used"
            )
            yield Caveat(Kind.UNCHECKED, cause, () if advised_cap is None else (remedies.SIMULATE_LONGER,))


def meets_targets(settings: Settings, result: Result) -> bool:
    """Whether a result, perhaps of another run, is as precise as these settings ask, and unmarked where they ask it."""
    targets = [result.observables.get(name) for name in (*settings.precision, *settings.relative_precision)]
    if result.caveat is not None or any(estimate is not None and np.all(estimate.marked) for estimate in targets):
        return False
    return max(_shortfalls(settings, result).values(), default=0) <= 1


def _shortfalls(settings: Settings, result: Result) -> dict[str, float]:
    found: dict[str, float] = {}
    for targets, relative in ((settings.precision, False), (settings.relative_precision, True)):
        for name, target in targets.items():
            found[name] = max(found.get(name, 0), _shortfall(_targeted(result, name), target, relative))
    return found


def _targeted(result: Result, name: str) -> Estimate:
    """The estimate that a precision target names. A ratio is missing if its denominator was never observed."""
    if name == "probabilities":
        return Estimate(result.probabilities, result.low, result.high, observed=result.observed)
    return result.observables.get(name, Estimate(0.0, 0.0, 0.0, observed=False))


def _shortfall(estimate: Estimate, target: float, relative: bool) -> float:
    half_widths = np.atleast_1d(estimate.high - estimate.low) / 2
    if estimate.observed is not None:
        half_widths = half_widths[np.atleast_1d(estimate.observed)]
    if not half_widths.size:
        return math.inf
    allowed = target * np.abs(estimate.value).max() if relative else target
    if not allowed:
        return math.inf if half_widths.any() else 0.0
    return float(half_widths.max() / allowed)
