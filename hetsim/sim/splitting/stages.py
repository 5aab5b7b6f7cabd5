"""From a pilot to an answer: replicas are added until it is precise, and are made longer until its rate has settled."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hetsim.core.results import remedies
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.intervals import SUMMED_ROUNDING, critical_value
from hetsim.core.spec.model import Model
from hetsim.sim.planning.scales import relaxation_time
from hetsim.sim.splitting import doubts
from hetsim.sim.splitting.measurement import Measurement, left_out_in_turn
from hetsim.sim.splitting.question import Batch, Design, Question, Tally
from hetsim.sim.splitting.tasks import Tasks
from hetsim.sim.splitting.thresholds import Brief, Pilot, find_design
from hetsim.support import work
from hetsim.support.arrays import Array
from hetsim.support.progress import expect

REPLICAS = 32
"""A stage begins with this many, for which Student's t is near 2."""
RELAXATIONS = 32
"""The least horizon, in relaxation times. The start is forgotten by a factor e^8 before the measured windows begin."""
MOST_TRIES = 3
"""How often a run is made longer to get rid of a caveat."""
STEP_WORK = 12 * work.BRANCH
"""One step of a trial, with its share of the copying."""


class Aim(NamedTuple):
    """What every run behind one answer shares.

    Attributes:
        precision: The half-width to reach, as a share of the answer.
        relaxation: The time in which the chain forgets its state; see `settling_time`.
    """

    tasks: Tasks
    precision: float
    confidence: float
    relaxation: float


def measure(question: Question, aim: Aim, negligible: float = 0.0) -> Measurement:
    """Answer a question to the precision, or as well as the cap on the time allows.

    If the answer is a rate below `negligible`, it may be left unseen.
    """
    settled = RELAXATIONS * aim.relaxation if question.can_settle or question.end == math.inf else math.inf
    brief = Brief(min(settled, question.end), True, negligible, aim.precision)
    pilot = first_pilot = _piloted(question, aim, brief)
    if pilot.early_hits and not pilot.families and not negligible:  # all hits come before the chain has settled
        pilot = _piloted(question, aim, brief._replace(may_settle=False))
    found = Measurement(pilot.design, pilot.spent)
    if pilot.families:
        found = _stages(question, aim, pilot, needs_a_rate=not first_pilot.is_negligible)
        found = found._replace(caveats=(*doubts.about_rules(found, question, pilot, aim.precision), *found.caveats))
    return found if pilot.is_negligible else doubts.about_the_end(found, question, aim.tasks, aim.precision)


def _piloted(question: Question, aim: Aim, brief: Brief) -> Pilot:
    stream, key = aim.tasks.new_stream()
    for design, *rest in aim.tasks.run(stream, partial(_pilot, question, brief, key), [0]):
        return Pilot(Design(*design), *rest)
    return Pilot(Design(brief.horizon))


def _pilot(question: Question, brief: Brief, key: Array, _: int, go_on: Callable[[], bool]) -> Any:
    """`find_design` as a task, whose result is plain values and arrays."""
    pilot = find_design(question, brief, key, go_on)
    return [list(pilot.design), *pilot[1:]] if go_on() else None


def _stages(question: Question, aim: Aim, pilot: Pilot, needs_a_rate: bool) -> Measurement:
    """Run replicas until the answer is precise and has no caveat, or has kept its caveat through MOST_TRIES tries."""
    tasks = aim.tasks
    longest_replica = work.done_in(min(tasks.cap / (2 * REPLICAS), 1.0)) / STEP_WORK  # a crash then loses little
    roots = (critical_value(aim.confidence, REPLICAS) / aim.precision) ** 2 / pilot.families / REPLICAS
    growth = max(min(roots, longest_replica / pilot.steps), 1)
    design, stream = _grown(pilot.design._replace(roots=1), growth, question, pilot.survives), tasks.new_stream()
    found, replicas, tries, earlier_steps = Measurement(design, pilot.spent), REPLICAS, 0, pilot.spent
    expect(work.seconds(REPLICAS * max(roots, 1) * pilot.steps * STEP_WORK) / tasks.workers.count)
    while len(tallies := tasks.run(stream[0], partial(_replica, question, design, stream[1]), range(replicas))) > 1:
        steps = earlier_steps + sum(tally["steps"] for tally in tallies)
        means = left_out_in_turn(tallies, design)
        found = Measurement(design, steps, len(tallies)).answering(question, means, aim.confidence)
        found = found._replace(caveats=tuple(doubts.about_the_stage(found, question, needs_a_rate)))
        shortfall, steps_a_replica = found.shortfall(aim.precision), (found.steps - earlier_steps) / len(tallies)
        if tasks.out_of_time or (shortfall <= 1 and (tries == MOST_TRIES or not found.caveats)):
            break
        if found.has(Kind.UNSETTLED_HAZARD) and tries < MOST_TRIES:
            design = design._replace(horizon=min(4 * design.horizon, question.end), roots=math.ceil(design.roots / 2))
            stream, replicas, earlier_steps, tries = tasks.new_stream(), REPLICAS, found.steps, tries + 1
            continue
        tries += shortfall <= 1
        replicas = math.ceil(replicas * (2 if shortfall <= 1 else min(1.05 * shortfall, 16)))
        expect(work.seconds((replicas - len(tallies)) * steps_a_replica * STEP_WORK) / tasks.workers.count)
        if replicas > 16 * REPLICAS and steps_a_replica < longest_replica / 8:  # short replicas are mostly overhead
            design = _grown(design, 8, question, found.values["unsettled"] > 0)
            stream, replicas, earlier_steps = tasks.new_stream(), replicas // 8, found.steps
    return found


def _grown(design: Design, growth: float, question: Question, survives: bool) -> Design:
    """A design with so many times the work.

    A longer horizon settles better, and more roots average over early fates. If no trial survives, the horizon is free.
    """
    longer = min(math.sqrt(max(growth, 1)) if survives else 64.0, question.end / design.horizon)
    roots = math.ceil(design.roots * growth / (longer if survives else 1))
    return design._replace(horizon=min(design.horizon * longer, question.end), roots=max(roots, 1))


def _replica(question: Question, design: Design, key: Array, number: int, go_on: Callable[[], bool]) -> Tally | None:
    """The question's tally for one replica, with the sums behind `doubts.py`."""

    def tallied(batches: Iterator[Batch]) -> Tally | None:
        total: Tally = {}
        last_family, last_gain = np.zeros(1), np.zeros(1)  # a family may go on in the next batch
        for batch in batches:
            if not go_on():
                return None
            notes, gains = batch.notes, question.gains(batch, design)
            families = np.append(last_family, notes["family"])
            by_family = np.add.reduceat(np.append(last_gain, gains), np.flatnonzero(np.diff(families, prepend=-1)))
            last_family, last_gain = families[-1:], by_family[-1:]
            climb = np.array([gains.sum(), gains @ (notes["time"] - notes["birth"])])
            own = question.tally(batch, design) | {"moments": doubts.moments(by_family[:-1], design), "climb": climb}
            own["visits"] = notes["weight"] @ (gains > 0)  # a bound on the weight of the paths behind the answer
            total = {name: total.get(name, 0) + part for name, part in own.items()}
        total["moments"] += doubts.moments(last_gain, design)
        return total | {"steps": np.array(float(batch.course["steps"]))}

    return question.on_any_layout(tallied, design, key, number)


def settling_time(model: Model) -> float:
    """The time in which the chain forgets its state, after its schedules' periods or last changes."""
    schedules = model.system(0).schedules
    spans = [schedule.period or schedule.times[-1] for schedule in schedules]
    return relaxation_time(model) + max(spans, default=0.0)


def second_opinion(found: Measurement, by_default: Question, aim: Aim) -> Measurement:
    """Check the answer under a user's score against a rough one under the default score.

    A score that misses the likeliest way to the event gives too low an answer, with no sign of that in its own trials.
    """
    if not found.values or found.caveats or not len(found.design.thresholds):
        return found
    other = measure(by_default, aim._replace(precision=0.3))
    if not other.values or other.caveats:
        return found
    gap = other.values["wanted"] - found.values["wanted"]
    noise = np.hypot(other.errors["wanted"], found.errors["wanted"]) + SUMMED_ROUNDING * abs(found.values["wanted"])
    if (abs(gap) <= 4 * noise).all():
        return found
    cause = "the default score gives another answer, so this score may miss a way to the event"
    advice = remedies.Remedy("leave out score"), remedies.USE_EXACT
    return found._replace(caveats=(Caveat(Kind.POOR_SCORE, cause, advice),))
