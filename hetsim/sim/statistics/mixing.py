"""Whether a steady-state run has mixed: whether its replicas have forgotten where they started.

The run's own data are asked three things. Do the replicas agree with each other as well as the segments of one
replica do (Gelman and Rubin's R-hat, on segment means)? Does the first half of the run differ from the second? Has
the basin of every attractor been visited?
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import fdtri, ndtri

from hetsim.core.results import intervals
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.remedies import ASK_FOR_TIMES, USE_EXACT, Remedy, at_least
from hetsim.sim.planning import stages
from hetsim.sim.planning.plan import Plan
from hetsim.sim.planning.stages import BATCHES, GROWTH, SEGMENTS, Stage
from hetsim.sim.replicas.steady import STATE_SHARES
from hetsim.sim.replicas.tally import Moments, Tally, joined
from hetsim.support.arrays import Array

FALSE_ALARM = 0.001
"""A run that has mixed fails each check with this chance. A false alarm costs a run four times as long."""
SEGMENT_CORRELATION = 1.3
"""Neighbouring segments are correlated even in a good run, which inflates the ratio of variances by up to this."""
LEAST_VARIANCE_RATIO = 2.5
"""With very many replicas, a ratio just above 1 is significant but harmless. This one is an R-hat of 1.09."""
LEAST_DURATION = 10
"""In relaxation times. Each of a replica's segments then lasts more than one."""
REPLICAS_A_BASIN = 4
"""With this many replicas started in each basin, R-hat shows whether the basins differ."""


@dataclass(frozen=True)
class Mixing:
    """The verdict on whether a stage has mixed.

    Attributes:
        caveats: The reasons to think that it has not.
        r_hat: The largest over all entries of all observables. Near 1 is good. A lone replica has none.
        too_short: Whether a longer run might pass the checks.
        warmup_may_do: Whether a longer warm-up alone might.
    """

    caveats: list[Caveat] = field(default_factory=list)
    r_hat: float | None = None
    too_short: bool = False
    warmup_may_do: bool = False

    @property
    def least_growth(self) -> float:
        """How many times as long the run must be at least, for its replicas to agree.

        Replicas that change place k times each have a ratio of variances of about 12 / k, and agree from k = 3 at best.
        """
        return 1.0 if self.r_hat is None else (SEGMENTS * (self.r_hat**2 - 1) + 1) / 4

    @classmethod
    def of(cls, plan: Plan, stage: Stage, tally: Tally) -> "Mixing":
        """The verdict on a steady-state stage."""
        if tally.all_absorbed:
            return cls()
        dying = _dying_out(plan)
        caveats = dying + _short_lengths(plan, stage)

        r_hat, unmixed = (None, _autocorrelated(tally)) if stage.lone else _disagreeing(tally)
        if unmixed:
            symptom = "batches follow each other" if stage.lone else "replicas disagree"
            cause = f"the run has not mixed, since its {symptom} on {_listed(unmixed)}"
            caveats.append(Caveat(Kind.NOT_MIXED, cause, (at_least("duration", GROWTH * stage.duration), USE_EXACT)))

        drifting = _drifting(tally, stage.lone)
        if drifting:
            cause = f"{_listed(drifting)} still drifted between the first and second half of the run"
            caveats.append(Caveat(Kind.DRIFTING, cause, (at_least("warmup", 2 * stage.span),)))

        unvisited = _unvisited_basin(plan, stage, tally)
        too_short = bool(unmixed or drifting or unvisited) and not dying
        return cls(caveats + unvisited, r_hat, too_short=too_short, warmup_may_do=bool(drifting))


def _listed(names: list[str]) -> str:
    """The states' shares are named only if no observable is."""
    return ", ".join(name for name in names if name != STATE_SHARES or len(names) == 1)


def _rounding(moments: Moments) -> float:
    """The size below which a difference between means of this quantity may be rounding alone."""
    return float(intervals.SUMMED_ROUNDING * abs(moments.mean).max())


def _dying_out(plan: Plan) -> list[Caveat]:
    steady = plan.scales.steady
    if steady is None or steady.attractors.absorbing is None or not steady.attractors.dies_out:
        return []
    state = plan.model.name_of(steady.attractors.absorbing.state)
    cause = (
        f"the chain dies out once every object is in state {state!r}, "
        "so this run mixes the time before and after that and is no steady state"
    )
    return [Caveat(Kind.DIES_OUT, cause, (Remedy("add a way out"), ASK_FOR_TIMES))]


def _short_lengths(plan: Plan, stage: Stage) -> list[Caveat]:
    """Caveats for a warm-up or a duration that is short beside the relaxation time, whatever the data say."""
    scales, caveats = plan.scales, []
    too_short = f"is too short to trust against a relaxation time of {scales.relaxation:.3g}"
    if stage.warmup < stages.WARMUP_RELAXATIONS / 2 * scales.relaxation:  # which leaves under 1% of the start's error
        remedy = at_least("warmup", stages.automatic_warmup(plan))
        caveats.append(Caveat(Kind.SHORT_WARMUP, f"warmup = {stage.warmup:.3g} {too_short}", (remedy,)))
    least = LEAST_DURATION * scales.relaxation * stages.samples_a_replica(stage.replicas)
    if stage.duration < least:
        remedy = at_least("duration", least)
        caveats.append(Caveat(Kind.SHORT_DURATION, f"duration = {stage.duration:.3g} {too_short}", (remedy,)))
    return caveats


def _disagreeing(tally: Tally) -> tuple[float, list[str]]:
    """The largest R-hat, and the observables on which the replicas differ by more than their segments explain.

    This is an analysis of variance: in a run that has mixed, the ratio of the variance between the replicas to that
    within them follows Fisher's F distribution.
    """
    ratios = {}
    for name, means in tally.plain.segment_means.items():
        between = SEGMENTS * (means.variance_of_mean * tally.count)
        within = tally.plain.segment_variances[name].mean
        ratios[name] = between / (within + _rounding(means) ** 2 + 1e-300)
    tests = sum(ratio.size for ratio in ratios.values())
    by_chance = fdtri(max(tally.count - 1, 1), tally.count * (SEGMENTS - 1), 1 - FALSE_ALARM / tests)
    limit = max(SEGMENT_CORRELATION * by_chance, LEAST_VARIANCE_RATIO)
    largest = max(ratio.max() for ratio in ratios.values())
    r_hat = math.sqrt((SEGMENTS - 1 + largest) / SEGMENTS)
    return r_hat, [name for name, ratio in ratios.items() if ratio.max() > limit]


def _autocorrelated(tally: Tally) -> list[str]:
    """The observables on which each batch of a lone replica resembles the batch before."""
    found, by_chance = [], ndtri(1 - FALSE_ALARM) / math.sqrt(BATCHES)
    for name, moments in tally.plain.observables.items():
        deviations = joined(tally.plain.kept[name], moments.mean.size) - moments.mean
        lagged = (deviations[1:] * deviations[:-1]).sum(axis=0)
        if (lagged > by_chance * (deviations**2).sum(axis=0) + BATCHES * _rounding(moments) ** 2).any():
            found.append(name)
    return found


def _drifting(tally: Tally, lone: bool) -> list[str]:
    """The observables whose halves differ by more than chance, by a t-test with Bonferroni's correction.

    The control variate cancels the first-order part of a drift, while its narrow intervals show the rest. So both
    the plain and the corrected values are tested.
    """
    estimators = tally.plain, tally.corrected
    tests = sum(moments.mean.size for estimator in estimators for moments in estimator.observables.values())
    t = intervals.critical_value(1 - FALSE_ALARM / tests, tally.count - (2 if lone else 1))
    found = []
    for estimator in estimators:
        for name, moments in estimator.observables.items():
            if lone:
                change, variance = _change_between_halves(joined(estimator.kept[name], moments.mean.size))
            else:
                change, variance = estimator.half_changes[name].mean, estimator.half_changes[name].variance_of_mean
            if name not in found and (abs(change) > t * np.sqrt(variance) + _rounding(moments)).any():
                found.append(name)
    return found


def _change_between_halves(batches: Array) -> tuple[Array, Array]:
    """The mean of a lone replica's later batches less that of its earlier ones, and the variance of that."""
    early, late = np.array_split(batches, 2)
    if len(late) < 2:  # a run that was cut this short has no spread to test against
        return np.zeros(1), np.zeros(1)
    variance = early.var(axis=0, ddof=1) / len(early) + late.var(axis=0, ddof=1) / len(late)
    return late.mean(axis=0) - early.mean(axis=0), variance


def _unvisited_basin(plan: Plan, stage: Stage, tally: Tally) -> list[Caveat]:
    """Replicas that started in every basin and now agree need not have been seen in each."""
    starts, visited = plan.starts, tally.basins_visited
    if len(starts.attractors) < 2 or (visited is not None and visited.all()):
        return []
    if starts.drawn and stage.replicas >= REPLICAS_A_BASIN * len(starts.attractors):
        return []
    cause = "the chain can also stay for long in states that this run never reached"
    remedy = Remedy("leave out warmup and replicas, so that some start there")
    return [Caveat(Kind.METASTABLE, cause, (remedy, USE_EXACT))]
