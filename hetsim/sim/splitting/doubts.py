"""The signs that an answer by splitting may be wrong."""

import math
from collections.abc import Iterator

import numpy as np

from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.intervals import FEW_EVENTS
from hetsim.core.results.remedies import GIVE_A_SCORE, SIMULATE_LONGER, USE_EXACT, Remedy, more_seconds
from hetsim.sim.splitting.measurement import Measurement
from hetsim.sim.splitting.question import WINDOWS, Design, Question
from hetsim.sim.splitting.tasks import Tasks
from hetsim.sim.splitting.thresholds import Pilot
from hetsim.support.arrays import Array

STEADY_VARIANCE = 0.1
"""The most that the variance's own relative variance may be. Above that, a few families make up the variance, and
larger ones have probably been missed. This is the test that the particle transport code MCNP applies."""


def moments(gains: Array, design: Design) -> Array:
    """The sums of the squares and the fourth powers, in units of the smallest weight so that they do not underflow."""
    squares = np.minimum(gains * np.prod(design.factors), 1e75) ** 2
    return np.array([squares.sum(), squares @ squares])


def about_the_stage(found: Measurement, question: Question, needs_a_rate: bool) -> Iterator[Caveat]:
    """A rate has settled if it is the same in all windows, and a family's way to the answer is short beside them."""
    design, (gained, climbing) = found.design, found.mean("climb")
    is_steady = found.mean("gained")[1:].any() and (abs(found.values["changes"]) <= 3 * found.errors["changes"]).all()
    has_settled = question.can_settle and is_steady and 3 * climbing <= WINDOWS[1] * design.horizon * gained
    if needs_a_rate and found.values["unsettled"] > 0 and not has_settled:
        cause = f"the answer extends the rate at time {design.horizon:.3g}, which had not settled"
        yield Caveat(Kind.UNSETTLED_HAZARD, cause, (USE_EXACT, Remedy("ask for times up to then")))
    squares, fourth_powers = found.mean("moments") * found.runs
    if len(design.thresholds) and fourth_powers > STEADY_VARIANCE * squares**2:
        cause = "a few trials hold most of the variance, as under a poor score, so the estimate may be too low"
        yield Caveat(Kind.POOR_SCORE, cause, (GIVE_A_SCORE, USE_EXACT))


def about_rules(found: Measurement, question: Question, pilot: Pilot, precision: float) -> Iterator[Caveat]:
    """Splitting helps a path of many unlikely steps, and cannot bring about one jump that is rare by itself.

    So such a jump, like a common cause of failures, may be a way to the event that no trial has taken.
    """
    if not (found.values and len(found.design.thresholds) and len(pilot.unlikely)):
        return
    fires = pilot.unlikely * (found.design.horizon / pilot.design.horizon if pilot.survives else 1)
    untried = fires * (fires * found.runs < FEW_EVENTS)
    if untried.sum() > precision * found.mean("visits"):
        cause = (
            f"{question.rule_of(int(untried.argmax()))} is so unlikely that the runs seldom or never fired it, and yet "
            "it is likelier than the event, so a way through it may be missed"
        )
        from_there = Remedy("start the model just after that jump, and multiply by its chance")
        yield Caveat(Kind.POOR_SCORE, cause, (USE_EXACT, from_there))


def about_the_end(found: Measurement, question: Question, tasks: Tasks, precision: float) -> Measurement:
    """The measurement with a note if the cap cut it short, and with no values if nothing was seen."""
    shortfall = found.shortfall(precision)
    if tasks.out_of_time and shortfall > 1:
        needed = more_seconds(tasks.cap * (2 * shortfall if shortfall < math.inf else 4))
        cause = f"the precision was not reached within max_seconds = {tasks.cap:.3g}"
        found = found._replace(notes=(Caveat(Kind.CUT_SHORT, cause, (needed,)),))
    if found.values and found.values["wanted"].any():
        return found
    advice = (SIMULATE_LONGER,) * len(found.notes) + (GIVE_A_SCORE, USE_EXACT) * question.can_split
    if not question.can_split:
        cause = "no run got there, and this model's runs cannot be split"
    elif found.notes:
        cause = "the time ran out before the runs got there"
    else:
        cause = "no trial got there, so it is impossible or too rare for this score"
    return found._replace(values={}, caveats=(Caveat(Kind.NEVER_SEEN, cause, advice),))
