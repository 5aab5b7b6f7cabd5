"""From a pilot to an answer: replicas are added until it is precise, and are made longer until its rate has settled.

The replicas are independent, so the jackknife over them gives every standard error, however the trials within one
depend on each other.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hetsim.core.results import remedies
from hetsim.core.results.caveats import Caveat, Kind
from hetsim.core.results.intervals import critical_value
from hetsim.core.spec.model import Model
from hetsim.sim.planning.scales import relaxation_time
from hetsim.sim.splitting.question import WINDOWS, Batch, Design, Question, Tally
from hetsim.sim.splitting.tasks import Tasks
from hetsim.sim.splitting.thresholds import Pilot, find_design
from hetsim.support import work
from hetsim.support.arrays import Array
from hetsim.support.progress import expect

REPLICAS = 32
"""A stage begins with this many, for which Student's t is near 2."""
RELAXATIONS = 32
"""The least horizon, in relaxation times. The start is forgotten by a factor e^8 before the measured windows begin."""
STEP_WORK = 12 * work.BRANCH
"""One step of a trial, with its share of the copying."""
STEADY_VARIANCE = 0.1
"""The most that the variance's own relative variance may be. Above that, a few families make up the variance, and
larger ones have probably been missed. This is the test that the particle transport code MCNP applies."""


class Measurement(NamedTuple):
    """A question's answers.

    Attributes:
        values, errors: The answers, and their standard errors. Both are empty if nothing was seen.
        critical: The half-width of an interval, in standard errors.
        means: The tallies per root, behind the answers.
        caveats: What marks all the answers.
        notes: What marks none.
        steps: The steps that were taken, with those of the pilot.
    """

    values: Tally
    errors: Tally
    critical: float
    means: Tally
    design: Design
    replicas: int
    caveats: list[Caveat]
    notes: list[Caveat]
    steps: float

    @property
    def info(self) -> dict[str, Any]:
        design = self.design
        splitting = {"thresholds": design.thresholds.tolist(), "factors": design.factors.tolist()}
        return {
            "replicas": self.replicas,
            "runs": self.replicas * design.roots,
            "horizon": design.horizon,
            "steps": int(self.steps),
            **splitting,
        }


def measure(
    question: Question, tasks: Tasks, precision: float, confidence: float, relaxation: float, negligible: float = 0.0
) -> Measurement:
    """Answer a question to a relative precision, or as well as the cap on the time allows.

    Args:
        relaxation: The time in which the chain forgets its state.
        negligible: A rate below which the answer does not matter, so that it may be left unseen.
    """
    least_horizon, (stream, key) = min(RELAXATIONS * relaxation, question.end), tasks.new_stream()
    piloted = tasks.run(stream, partial(_pilot, question, least_horizon, negligible, key), [0])
    pilot = Pilot(Design(*piloted[0][0]), *piloted[0][1:]) if piloted else Pilot(Design(least_horizon), 0, 0, True, 0)
    found = Measurement({}, {}, math.inf, {}, pilot.design, 0, [], [], pilot.spent)
    if not pilot.families:
        return _with_reservations(found, question, tasks, math.inf)
    largest_replica = work.done_in(min(tasks.cap / (2 * REPLICAS), 1.0)) / STEP_WORK / pilot.steps
    roots = (critical_value(confidence, REPLICAS) / precision) ** 2 / pilot.families / REPLICAS
    design, doubts = _grown(pilot.design._replace(roots=1), min(roots, largest_replica), question, pilot.survives), 0
    expect(work.seconds(REPLICAS * max(roots, 1) * pilot.steps * STEP_WORK) / tasks.workers.count)
    (stream, key), replicas, steps, growth = tasks.new_stream(), REPLICAS, pilot.spent, math.inf
    while True:
        tallies = tasks.run(stream, partial(_replica, question, design, key), range(replicas))
        if len(tallies) < 2:
            break
        found, growth = _jackknifed(question, design, tallies, confidence, steps), math.inf
        if (sizes := abs(found.values["wanted"])).all():
            growth = float((found.critical * found.errors["wanted"] / sizes).max() / precision) ** 2
        unsettled, ragged = (
            any(caveat.kind is kind for caveat in found.caveats) for kind in (Kind.UNSETTLED_HAZARD, Kind.POOR_SCORE)
        )
        if tasks.out_of_time or (growth <= 1 and (doubts == 3 or not (unsettled or ragged))):
            break
        if unsettled and doubts < 3:
            design = design._replace(horizon=min(4 * design.horizon, question.end), roots=-(-design.roots // 2))
            (stream, key), replicas, steps, doubts = tasks.new_stream(), REPLICAS, found.steps, doubts + 1
            continue
        doubts += growth <= 1
        wanted = replicas * (2 if growth <= 1 else min(1.1 * growth, 16))
        seconds_a_replica = work.seconds((found.steps - steps) / replicas * STEP_WORK)
        expect((wanted - replicas) * seconds_a_replica / tasks.workers.count)
        if wanted > 16 * REPLICAS and seconds_a_replica < min(tasks.cap / (2 * REPLICAS), 1.0) / 8:
            design = _grown(
                design, 8, question, found.values["unsettled"] > 0
            )  # short replicas would be mostly overhead
            (stream, key), wanted, steps = tasks.new_stream(), wanted / 8, found.steps
        replicas = math.ceil(wanted)
    return _with_reservations(found, question, tasks, growth)


def _grown(design: Design, growth: float, question: Question, survives: bool) -> Design:
    """A design with so many times the work.

    A longer horizon settles better, and more roots average over early fates.
    """
    longer = min(math.sqrt(max(growth, 1)) if survives else 64.0, question.end / design.horizon)
    roots = math.ceil(design.roots * growth / (longer if survives else 1))
    return design._replace(horizon=min(design.horizon * longer, question.end), roots=max(roots, 1))


def _pilot(question: Question, horizon: float, negligible: float, key: Array, _: int, go_on: Callable[[], bool]) -> Any:
    pilot = find_design(question, horizon, negligible, key, go_on)
    return [list(pilot.design), *pilot[1:]] if go_on() else None


def _replica(question: Question, design: Design, key: Array, number: int, go_on: Callable[[], bool]) -> Tally | None:
    """The question's tally for one replica, with the sums that show how the splitting went."""

    def tallied(replica: Callable[..., Iterator[Batch]]) -> Tally | None:
        total: Tally = {}
        last_family, last_gain = np.zeros(1), np.zeros(1)  # a family may go on in the next batch
        for batch in replica(design, key, number):
            if not go_on():
                return None
            notes, gains = batch.notes, question.gains(batch, design)
            families = np.append(last_family, notes["family"])
            by_family = np.add.reduceat(np.append(last_gain, gains), np.flatnonzero(np.diff(families, prepend=-1)))
            last_family, last_gain = families[-1:], by_family[-1:]
            own = {
                "moments": _moments(by_family[:-1], design),
                "climb": gains @ np.column_stack([np.ones(len(notes)), notes["time"] - notes["birth"]]),
            }
            for name, part in (question.tally(batch, design) | own).items():
                total[name] = total.get(name, 0) + part
        return total | {
            "moments": total["moments"] + _moments(last_gain, design),
            "steps": np.array(float(batch.course["steps"])),
        }

    result: Tally | None = question.on_any_layout(tallied)
    return result


def _moments(gains: Array, design: Design) -> Array:
    """The sums of the squares and the fourth powers, in units of the smallest weight so that they do not underflow."""
    squares = np.minimum(gains * np.prod(design.factors), 1e75) ** 2
    return np.array([squares.sum(), squares @ squares])


def _jackknifed(
    question: Question, design: Design, tallies: list[Tally], confidence: float, steps: float
) -> Measurement:
    replicas, means = len(tallies), {}
    for name in tallies[0]:
        each = np.array([tally[name] for tally in tallies]) / design.roots
        means[name] = np.concatenate([each.mean(axis=0)[None], (each.sum(axis=0) - each) / (replicas - 1)])
    with np.errstate(all="ignore"):
        answers = question.answers(means, design)
        rates = means["gained"] / means["exposed"]
        answers["changes"] = np.column_stack([rates[:, 1:].mean(axis=1) - rates[:, 0], rates[:, 2] - rates[:, 1]])
        values = {name: rows[0] for name, rows in answers.items()}
        errors = {name: np.nan_to_num(_spread(rows[1:]), nan=np.inf) for name, rows in answers.items()}
    whole, caveats = {name: rows[0] for name, rows in means.items()}, []
    is_steady = whole["gained"][1:].any() and (abs(values["changes"]) <= 3 * errors["changes"]).all()
    gained, climbing = whole["climb"]
    if values["unsettled"] > 0 and not (is_steady and 3 * climbing <= WINDOWS[1] * design.horizon * gained):
        cause = f"the answer extends the rate at time {design.horizon:.3g}, which had not settled"
        caveats.append(
            Caveat(Kind.UNSETTLED_HAZARD, cause, (remedies.USE_EXACT, remedies.Remedy("ask for times up to then")))
        )
    squares, fourth_powers = whole["moments"] * replicas * design.roots
    if len(design.thresholds) and fourth_powers > STEADY_VARIANCE * squares**2:
        cause = "a few trials hold most of the variance, as under a poor score, so the estimate may be too low"
        caveats.append(Caveat(Kind.POOR_SCORE, cause, (remedies.GIVE_A_SCORE, remedies.USE_EXACT)))
    steps += whole["steps"] * replicas * design.roots
    return Measurement(
        values, errors, critical_value(confidence, replicas - 1), whole, design, replicas, caveats, [], steps
    )


def _spread(rows: Array) -> Array:
    """The jackknife's standard error. It is scaled first, since the square of a rare chance may underflow."""
    scale = np.where(abs(rows).max(axis=0) > 0, abs(rows).max(axis=0), 1)
    return (rows / scale).std(axis=0) * math.sqrt(len(rows) - 1) * scale


def _with_reservations(found: Measurement, question: Question, tasks: Tasks, growth: float) -> Measurement:
    """`growth` is the factor by which the work falls short of the precision."""
    caveats, notes = list(found.caveats), []
    if tasks.out_of_time and growth > 1:
        needed = tasks.cap * min(2 * growth, 1e6 if found.values else 4)
        cause = f"the precision was not reached within max_seconds = {tasks.cap:g}"
        notes.append(Caveat(Kind.CUT_SHORT, cause, (remedies.more_seconds(needed),)))
    if not found.values or not found.values["wanted"].any():
        found = found._replace(values={})
        cause = "no trial got there, so it is either impossible or too rare for this score to find"
        advice = (remedies.SIMULATE_LONGER,) if notes else (remedies.GIVE_A_SCORE, remedies.USE_EXACT)
        if not question.can_split:
            cause, advice = "no run got there, and this model's runs cannot be split", advice[: len(notes)]
        caveats = [Caveat(Kind.NEVER_SEEN, cause, advice)]
    return found._replace(caveats=caveats, notes=notes)


def settling_time(model: Model) -> float:
    """The time in which the chain forgets its state, with its schedules' periods.

    It is infinite if a rate never settles.
    """
    schedules = model.system(0).schedules
    spans = [schedule.period or (math.inf if schedule.slopes[-1] else schedule.times[-1]) for schedule in schedules]
    return relaxation_time(model) + max(spans, default=0.0)


def second_opinion(
    found: Measurement, by_default: Question, tasks: Tasks, confidence: float, relaxation: float
) -> Measurement:
    """Check the answer under a user's score against a rough one under the default score.

    A score that misses the likeliest way to the event gives too low an answer, with no sign of that in its own trials.
    """
    if not found.values or found.caveats or not len(found.design.thresholds):
        return found
    other = measure(by_default, tasks, 0.3, confidence, relaxation)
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
        caveats=[Caveat(Kind.POOR_SCORE, cause, (remedies.Remedy("leave out score"), remedies.USE_EXACT))]
    )
