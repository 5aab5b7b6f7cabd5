"""How long to run: the defaults, the pilot that sizes a run to a precision, and the cap on time."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtri

from hetsim.core.model import Model
from hetsim.core.result import Estimate, Result
from hetsim.sim.planning.scales import Scales
from hetsim.sim.planning.settings import Settings
from hetsim.sim.statistics.intervals import critical_value
from hetsim.support.limits import MAX_REPLICAS

BATCHES = 20
"""A single replica is cut into this many batches, whose means stand in for replicas."""
PILOT_REPLICAS = 64
TRANSIENT_PILOT_REPLICAS = 500
MAX_STAGES = 8
SURENESS = 0.975
"""The chance that a run sized from its pilot meets the target at the first try."""


@dataclass(frozen=True)
class Stage:
    """A set of equal replicas with random streams of their own. A transient one runs for `duration` too.

    `capped` says that it was cut short to fit the time allowed.
    """

    stream: int
    replicas: int
    warmup: float
    duration: float
    pilot: bool = False
    capped: bool = False

    @property
    def work(self) -> float:
        """Model time over all replicas."""
        return self.replicas * (self.warmup + self.duration)

    def within(self, work: float, steady: bool) -> "Stage":
        """This stage, shortened if it has more than `work`."""
        if self.work <= work:
            return self
        if not steady:
            return replace(self, replicas=max(2, int(work / self.duration)), capped=not self.pilot)
        each = work / self.replicas
        warmup = min(self.warmup, each / 2)
        return replace(self, warmup=warmup, duration=each - warmup, capped=not self.pilot)


def first_stage(model: Model, settings: Settings, scales: Scales) -> Stage:
    if settings.times is not None:
        if settings.has_targets:
            return Stage(1, TRANSIENT_PILOT_REPLICAS, 0.0, float(settings.times[-1]), pilot=True)
        return Stage(0, settings.replicas, 0.0, float(settings.times[-1]))
    warmup = automatic_warmup(model, settings, scales) if settings.warmup is None else settings.warmup
    if settings.has_targets:
        return Stage(1, PILOT_REPLICAS, warmup, max(30 * scales.relaxation, 2e4 / scales.tick_rate), pilot=True)
    default = max(50 * scales.relaxation, 3e5 / scales.tick_rate) * (BATCHES if settings.replicas == 1 else 1)
    return Stage(0, settings.replicas, warmup, settings.duration or default)


def automatic_warmup(model: Model, settings: Settings, scales: Scales) -> float:
    """Ten relaxation times from a start near the steady state. From afar, an epidemic first needs log n to grow."""
    return scales.relaxation * (10 if scales.starts_near(model, settings) else 20 + math.log(model.n))


def next_stage(settings: Settings, stage: Stage, result: Result) -> Stage | None:
    """The run that should meet the targets, sized from an earlier one whose data it does not use.

    Stopping a run when its own interval looks narrow would favour the runs whose variance looks low.
    """
    shortfall = max(shortfalls(settings, result).values(), default=0)
    if not stage.pilot and (shortfall <= 1 or shortfall == math.inf or stage.stream >= MAX_STAGES):
        return None
    steady, freedom = settings.times is None, result.info["degrees_of_freedom"]
    batches = BATCHES if steady and settings.replicas == 1 else settings.replicas
    new_freedom = batches - 1 if steady else freedom
    if shortfall == math.inf:  # never observed, so there is no variance to size by
        growth, pilot = 10.0, stage.stream < 3
    else:
        widening = critical_value(settings.confidence, new_freedom) / critical_value(settings.confidence, freedom)
        growth, pilot = (shortfall * widening) ** 2 * float(fdtri(new_freedom, freedom, SURENESS)), False
    if not steady:
        replicas = min(max(math.ceil(growth * stage.replicas), settings.replicas), MAX_REPLICAS)
        return replace(stage, stream=stage.stream + 1, replicas=replicas, pilot=pilot)
    replicas = stage.replicas if pilot else settings.replicas
    shortest = stage.duration * (BATCHES if replicas == 1 < stage.replicas else 1)
    duration = max(growth * stage.duration * stage.replicas / replicas, shortest)
    return Stage(stage.stream + 1, replicas, stage.warmup, duration, pilot)


def shortfalls(settings: Settings, result: Result) -> dict[str, float]:
    """For each target, the widest half-width over the one asked for. Infinite if nothing was observed."""
    found: dict[str, float] = {}
    for relative, targets in enumerate((settings.precision, settings.relative_precision)):
        for name, target in targets.items():
            if name == "probabilities":
                estimate = Estimate(result.probabilities, result.low, result.high, observed=result.observed)
            else:
                estimate = result.observables.get(name, Estimate(0.0, 0.0, 0.0, observed=False))
            widths = np.atleast_1d(estimate.high - estimate.low) / 2
            if estimate.observed is not None:
                widths = widths[np.atleast_1d(estimate.observed)]
            allowed = target * (np.abs(estimate.value).max() if relative else 1)
            widest = widths.max() if widths.size else math.inf
            ratio = float(widest / allowed) if allowed else math.inf if widest else 0.0
            found[name] = max(found.get(name, 0), ratio)
    return found
