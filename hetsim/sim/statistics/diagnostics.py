"""Reasons not to trust a run."""

import math
from collections.abc import Iterator

import numpy as np

from hetsim.core.result import Result
from hetsim.sim.planning import stages
from hetsim.sim.planning.preparation import Preparation
from hetsim.sim.planning.stages import BATCHES, Stage
from hetsim.sim.statistics import intervals
from hetsim.sim.statistics.summary import Summary
from hetsim.support.arrays import widened

DRIFT_LEVEL = 0.999
"""A run that has settled is accused of drifting once in a thousand."""
LEAST_WARMUP, LEAST_DURATION = 5, 10
"""In relaxation times."""


def reservations(
    preparation: Preparation, stage: Stage, summary: Summary, result: Result, cut_short: bool
) -> Iterator[str]:
    model, settings, scales = preparation.model, preparation.settings, preparation.scales
    missed = {name: ratio for name, ratio in stages.shortfalls(settings, result).items() if ratio > 1}
    at_the_cap = f" within max_seconds = {settings.cap:g}" if cut_short else ""
    for name, ratio in missed.items():
        how = f"its interval is {ratio:.3g} times as wide as asked, which needs a run {ratio**2:.3g} times as long"
        how = how if ratio < math.inf else "it was never observed"
        yield f"The precision target for {name} was missed{at_the_cap}: {how}."
    if cut_short and not settings.has_targets:
        yield f"The run was cut short to end{at_the_cap}. Its intervals are those of what was run."
    if settings.times is not None:
        return

    if scales.steady is not None and scales.steady.trap is not None:
        yield (
            f"The chain dies out once every object is in state {model.states[scales.steady.trap]!r}. This run "
            "mixes the time before and after that, and is no steady state. Add a way out, or ask for times."
        )
    if preparation.no_control:
        yield f"No control variate was used, since {preparation.no_control}."
    elif preparation.control is not None and summary.variant == "plain" and summary.tally.squares["plain/x"].any():
        yield "The control variate did not lower the variance here, so the plain estimate is reported."
    relaxation = f"a relaxation time of {scales.relaxation:.3g}"
    if stage.warmup < LEAST_WARMUP * scales.relaxation:
        wanted = stages.automatic_warmup(model, settings, scales)
        yield (
            f"warmup = {stage.warmup:.3g} is too short to trust against {relaxation}: make it {wanted:.3g} "
            "or more, or leave it out to have it chosen."
        )
    least = LEAST_DURATION * scales.relaxation * (BATCHES if stage.replicas == 1 else 1)
    if stage.duration < least:
        remedy = f"make it {least:.3g} or more"
        yield f"duration = {stage.duration:.3g} is too short to trust against {relaxation}: {remedy}."
    if drifting := _drifting(summary):
        yield (
            f"{', '.join(drifting)} still drifted between the first and second half of the run, so the warm-up "
            f"was too short: make warmup {2 * (stage.warmup + stage.duration):.3g} or more."
        )


def _drifting(summary: Summary) -> list[str]:
    """The observables whose halves differ by more than chance, allowing for the number of them.

    The control variate hides the first-order part of a drift, and its narrow intervals show the rest, so both
    the plain and the corrected values are tested.
    """
    tally, found = summary.tally, {}
    keys = [key for key in tally.means if key.split("/")[1] == "value"]
    tests = sum(tally.means[key].size for key in keys)
    t = intervals.critical_value(1 - (1 - DRIFT_LEVEL) / tests, tally.count - 1 - bool(tally.history))
    for key in keys:
        variant, _, name = key.split("/", 2)
        if tally.history:
            batches = np.array([widened(batch, tally.means[key].size) for batch in tally.history[key]])
            early, late = np.array_split(batches, 2)
            if len(late) < 2:
                continue
            change = late.mean(axis=0) - early.mean(axis=0)
            variance = sum(half.var(axis=0, ddof=1) / len(half) for half in (early, late))
        else:
            change, variance = (tally.means[f"{variant}/change/{name}"], tally.variance(f"{variant}/change/{name}"))
        if (abs(change) > t * np.sqrt(variance) + 1e3 * intervals.ROUNDING * abs(tally.means[key]).max()).any():
            found[name] = True
    return list(found)
