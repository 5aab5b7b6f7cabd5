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


class Measurement(NamedTuple):
    """A question's answers.

    Attributes:
        steps: The steps that were taken, with those of the pilot.
        values, errors: The answers, and their standard errors. Both are empty if nothing was seen.
        critical: The half-width of an interval, in standard errors.
        means: The tallies per root, behind the answers.
        caveats: What marks all the answers.
        notes: What marks none.
    """

    design: Design
    steps: float
    replicas: int = 0
    values: Tally = {}  # noqa: RUF012  (none of these is changed in place)
    errors: Tally = {}  # noqa: RUF012
    critical: float = math.inf
    means: Tally = {}  # noqa: RUF012
    caveats: tuple[Caveat, ...] = ()
    notes: tuple[Caveat, ...] = ()

    @property
    def runs(self) -> int:
        """The number of roots in all."""
        return self.replicas * self.design.roots

    @property
    def info(self) -> dict[str, Any]:
        design = self.design
        size = {"replicas": self.replicas, "runs": self.runs, "horizon": design.horizon, "steps": int(self.steps)}
        return size | {"thresholds": design.thresholds.tolist(), "factors": design.factors.tolist()}

    def shortfall(self, precision: float) -> float:
        """The factor by which the work falls short of a precision. It is infinite if nothing was seen."""
        if not self.values or not self.values["wanted"].all():
            return math.inf
        return float((self.critical * self.errors["wanted"] / self.values["wanted"]).max() / precision) ** 2

    def has(self, kind: Kind) -> bool:
        return any(caveat.kind is kind for caveat in self.caveats)


def measure(question: Question, aim: Aim, negligible: float = 0.0) -> Measurement:
    """Answer a question to the precision, or as well as the cap on the time allows.

    If the answer is a rate below `negligible`, it may be left unseen.
    """
    tasks, (stream, key) = aim.tasks, aim.tasks.new_stream()
    least_horizon = min(RELAXATIONS * aim.relaxation, question.end)
    piloted = tasks.run(stream, partial(_pilot, question, least_horizon, negligible, key), [0])
    pilot = Pilot(Design(*piloted[0][0]), *piloted[0][1:]) if piloted else Pilot(Design(least_horizon), 0, 0, True, 0)
    found = Measurement(pilot.design, pilot.spent)
    if pilot.families:
        found = _stages(question, aim, pilot)
    return _with_reservations(found, question, aim)


def _stages(question: Question, aim: Aim, pilot: Pilot) -> Measurement:
    """Run replicas until the answer is precise and has no caveat, or has kept its caveat through MOST_DOUBTS tries."""
    tasks = aim.tasks
    longest_replica = work.done_in(min(tasks.cap / (2 * REPLICAS), 1.0)) / STEP_WORK  # a crash then loses little
    roots = (critical_value(aim.confidence, REPLICAS) / aim.precision) ** 2 / pilot.families / REPLICAS
    growth = max(min(roots, longest_replica / pilot.steps), 1)
    design, stream = _grown(pilot.design._replace(roots=1), growth, question, pilot.survives), tasks.new_stream()
    found, replicas, doubts, earlier_steps = Measurement(design, pilot.spent), REPLICAS, 0, pilot.spent
    expect(work.seconds(REPLICAS * max(roots, 1) * pilot.steps * STEP_WORK) / tasks.workers.count)
    while len(tallies := tasks.run(stream[0], partial(_replica, question, design, stream[1]), range(replicas))) > 1:
        found = _jackknifed(question, design, tallies, aim.confidence, earlier_steps)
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
        design, steps, replicas, values, errors, critical_value(confidence, replicas - 1), whole, tuple(caveats)
    )


def _spread(rows: Array) -> Array:
    """The jackknife's standard error. It is scaled first, since the square of a rare chance may underflow."""
    scale = np.where(abs(rows).max(axis=0) > 0, abs(rows).max(axis=0), 1)
    return (rows / scale).std(axis=0) * math.sqrt(len(rows) - 1) * scale


def _with_reservations(found: Measurement, question: Question, aim: Aim) -> Measurement:
    """The measurement with a note if the cap cut it short, and with no values if nothing was seen."""
    shortfall, cap = found.shortfall(aim.precision), aim.tasks.cap
    if aim.tasks.out_of_time and shortfall > 1:
        needed = remedies.more_seconds(cap * (2 * shortfall if shortfall < math.inf else 4))
        cause = f"the precision was not reached within max_seconds = {cap:.3g}"
        found = found._replace(notes=(Caveat(Kind.CUT_SHORT, cause, (needed,)),))
    if found.values and found.values["wanted"].any():
        return found
    cause, advice = (
        "no trial got there, so it is impossible or too rare for this score",
        (remedies.GIVE_A_SCORE, remedies.USE_EXACT),
    )
    if found.notes or not question.can_split:
        cause, advice = (
            "no run got there" + ", and this model's runs cannot be split" * (not question.can_split),
            (remedies.SIMULATE_LONGER,) * len(found.notes),
        )
    return found._replace(values={}, caveats=(Caveat(Kind.NEVER_SEEN, cause, advice),))


def settling_time(model: Model) -> float:
    """The time in which the chain forgets its state, with its schedules' periods.

    It is infinite if a rate never settles.
    """
    schedules = model.system(0).schedules
    spans = [schedule.period or (math.inf if schedule.slopes[-1] else schedule.times[-1]) for schedule in schedules]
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
