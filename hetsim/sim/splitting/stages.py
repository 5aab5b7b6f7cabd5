"""From a pilot to an answer: replicas are added until it is precise, and are made longer until its rate has settled."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hetsim.core.results import remedies
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.intervals import FEW_EVENTS, critical_value
from hetsim.core.spec.model import Model
from hetsim.sim.planning.scales import relaxation_time
from hetsim.sim.splitting.measurement import Measurement, left_out_in_turn
from hetsim.sim.splitting.question import WINDOWS, Batch, Design, Question, Tally
from hetsim.sim.splitting.tasks import Tasks
from hetsim.sim.splitting.thresholds import Brief, Pilot, find_design
from hetsim.support import work
from hetsim.support.arrays import Array
from hetsim.support.progress import expect

REPLICAS = 32
"""A stage begins with this many, for which Student's t is near 2."""
RELAXATIONS = 32
"""The least horizon, in relaxation times. The start is forgotten by a factor e^8 before the measured windows begin."""
MOST_DOUBTS = 3
"""How often a run is made longer to get rid of a caveat."""
STEP_WORK = 12 * work.BRANCH
"""One step of a trial, with its share of the copying."""
STEADY_VARIANCE = 0.1
"""The most that the variance's own relative variance may be. Above that, a few families make up the variance, and
larger ones have probably been missed. This is the test that the particle transport code MCNP applies."""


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
        found = found._replace(caveats=(*_untried_rules(found, question, aim, pilot), *found.caveats))
    return found if pilot.is_negligible else _with_reservations(found, question, aim)


def _piloted(question: Question, aim: Aim, brief: Brief) -> Pilot:
    stream, key = aim.tasks.new_stream()
    for design, *rest in aim.tasks.run(stream, partial(_pilot, question, brief, key), [0]):
        return Pilot(Design(*design), *rest)
    return Pilot(Design(brief.horizon))


def _pilot(question: Question, brief: Brief, key: Array, _: int, go_on: Callable[[], bool]) -> Any:
    """`find_design` as a task, whose result is plain values and arrays."""
    pilot = find_design(question, brief, key, go_on)
    return [list(pilot.design), *pilot[1:]] if go_on() else None


def _untried_rules(found: Measurement, question: Question, aim: Aim, pilot: Pilot) -> Iterator[Caveat]:
    """Splitting helps a path of many unlikely steps, and cannot bring about one jump that is rare by itself.

    So such a jump, like a common cause of failures, may be a way to the event that no trial has taken.
    """
    if not (found.values and len(found.design.thresholds) and len(pilot.unlikely)):
        return
    fires = pilot.unlikely * (found.design.horizon / pilot.design.horizon if pilot.survives else 1)
    untried = fires * (fires * found.runs < FEW_EVENTS)
    if untried.sum() > aim.precision * found.mean("visits"):
        cause = (
            f"{question.rule_of(int(untried.argmax()))} is so unlikely that the runs seldom or never fired it, and yet "
            "it is likelier than the event, so a way through it may be missed"
        )
        yield Caveat(
            Kind.POOR_SCORE,
            cause,
            (remedies.USE_EXACT, remedies.Remedy("start the model just after that jump, and multiply by its chance")),
        )


def _stages(question: Question, aim: Aim, pilot: Pilot, needs_a_rate: bool) -> Measurement:
    """Run replicas until the answer is precise and has no caveat, or has kept its caveat through MOST_DOUBTS tries."""
    tasks = aim.tasks
    longest_replica = work.done_in(min(tasks.cap / (2 * REPLICAS), 1.0)) / STEP_WORK  # a crash then loses little
    roots = (critical_value(aim.confidence, REPLICAS) / aim.precision) ** 2 / pilot.families / REPLICAS
    growth = max(min(roots, longest_replica / pilot.steps), 1)
    design, stream = _grown(pilot.design._replace(roots=1), growth, question, pilot.survives), tasks.new_stream()
    found, replicas, doubts, earlier_steps = Measurement(design, pilot.spent), REPLICAS, 0, pilot.spent
    expect(work.seconds(REPLICAS * max(roots, 1) * pilot.steps * STEP_WORK) / tasks.workers.count)
    while len(tallies := tasks.run(stream[0], partial(_replica, question, design, stream[1]), range(replicas))) > 1:
        steps = earlier_steps + sum(tally["steps"] for tally in tallies)
        found = Measurement(design, steps, len(tallies)).answering(
            question, left_out_in_turn(tallies, design), aim.confidence
        )
        found = found._replace(caveats=tuple(_doubts(found, question, needs_a_rate)))
        shortfall, steps_a_replica = found.shortfall(aim.precision), (found.steps - earlier_steps) / len(tallies)
        if tasks.out_of_time or (shortfall <= 1 and (doubts == MOST_DOUBTS or not found.caveats)):
            break
        if found.has(Kind.UNSETTLED_HAZARD) and doubts < MOST_DOUBTS:
            design = design._replace(horizon=min(4 * design.horizon, question.end), roots=math.ceil(design.roots / 2))
            stream, replicas, earlier_steps, doubts = tasks.new_stream(), REPLICAS, found.steps, doubts + 1
            continue
        doubts += shortfall <= 1
        replicas = math.ceil(replicas * (2 if shortfall <= 1 else min(1.05 * shortfall, 16)))
        expect(work.seconds((replicas - len(tallies)) * steps_a_replica * STEP_WORK) / tasks.workers.count)
        if replicas > 16 * REPLICAS and steps_a_replica < longest_replica / 8:  # short replicas are mostly overhead
            design = _grown(design, 8, question, found.values["unsettled"] > 0)
            stream, replicas, earlier_steps = tasks.new_stream(), replicas // 8, found.steps
    return found


def _grown(design: Design, growth: float, question: Question, survives: bool) -> Design:
    """A design with so many times the work.

    A longer horizon settles better, and more roots average over early fates.
    """
    longer = min(math.sqrt(max(growth, 1)) if survives else 64.0, question.end / design.horizon)
    roots = math.ceil(design.roots * growth / (longer if survives else 1))
    return design._replace(horizon=min(design.horizon * longer, question.end), roots=max(roots, 1))


def _replica(question: Question, design: Design, key: Array, number: int, go_on: Callable[[], bool]) -> Tally | None:
    """The question's tally for one replica, with the sums behind `_doubts`."""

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
            own = question.tally(batch, design) | {"moments": _moments(by_family[:-1], design), "climb": climb}
            own["visits"] = notes["weight"] @ (gains > 0)  # a bound on the weight of the paths behind the answer
            total = {name: total.get(name, 0) + part for name, part in own.items()}
        total["moments"] += _moments(last_gain, design)
        return total | {"steps": np.array(float(batch.course["steps"]))}

    return question.on_any_layout(tallied, design, key, number)


def _moments(gains: Array, design: Design) -> Array:
    """The sums of the squares and the fourth powers, in units of the smallest weight so that they do not underflow."""
    squares = np.minimum(gains * np.prod(design.factors), 1e75) ** 2
    return np.array([squares.sum(), squares @ squares])


def _doubts(found: Measurement, question: Question, needs_a_rate: bool) -> Iterator[Caveat]:
    """A rate has settled if it is the same in all windows, and a family's way to the answer is short beside them."""
    design, (gained, climbing) = found.design, found.mean("climb")
    is_steady = found.mean("gained")[1:].any() and (abs(found.values["changes"]) <= 3 * found.errors["changes"]).all()
    has_settled = question.can_settle and is_steady and 3 * climbing <= WINDOWS[1] * design.horizon * gained
    if needs_a_rate and found.values["unsettled"] > 0 and not has_settled:
        cause = f"the answer extends the rate at time {design.horizon:.3g}, which had not settled"
        yield Caveat(Kind.UNSETTLED_HAZARD, cause, (remedies.USE_EXACT, remedies.Remedy("ask for times up to then")))
    squares, fourth_powers = found.mean("moments") * found.runs
    if len(design.thresholds) and fourth_powers > STEADY_VARIANCE * squares**2:
        cause = "a few trials hold most of the variance, as under a poor score, so the estimate may be too low"
        yield Caveat(Kind.POOR_SCORE, cause, (remedies.GIVE_A_SCORE, remedies.USE_EXACT))


def _with_reservations(found: Measurement, question: Question, aim: Aim) -> Measurement:
    """The measurement with a note if the cap cut it short, and with no values if nothing was seen."""
    shortfall, cap = found.shortfall(aim.precision), aim.tasks.cap
    if aim.tasks.out_of_time and shortfall > 1:
        needed = remedies.more_seconds(cap * (2 * shortfall if shortfall < math.inf else 4))
        cause = f"the precision was not reached within max_seconds = {cap:.3g}"
        found = found._replace(notes=(Caveat(Kind.CUT_SHORT, cause, (needed,)),))
    if found.values and found.values["wanted"].any():
        return found
    advice: tuple[remedies.Remedy, ...]
    cause, advice = (
        "no trial got there, so it is impossible or too rare for this score",
        (remedies.GIVE_A_SCORE, remedies.USE_EXACT),
    )
    if found.notes:
        cause = "the time ran out before the runs got there"
    if not question.can_split:
        cause, advice = "no run got there, and this model's runs cannot be split", ()
    advice = (remedies.SIMULATE_LONGER,) * len(found.notes) + advice
    return found._replace(values={}, caveats=(Caveat(Kind.NEVER_SEEN, cause, advice),))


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
    gap, noise = (
        other.values["wanted"] - found.values["wanted"],
        np.hypot(other.errors["wanted"], found.errors["wanted"]),
    )
    if (abs(gap) <= 4 * noise + 1e-9 * abs(found.values["wanted"])).all():
        return found
    cause = "the default score gives another answer, so this score may miss a way to the event"
    return found._replace(
        caveats=(Caveat(Kind.POOR_SCORE, cause, (remedies.Remedy("leave out score"), remedies.USE_EXACT)),)
    )
