"""The pilot, which finds where to split. Its samples are thrown away, so its errors cost variance only.

The aim is that all thresholds are reached about equally often, where going to and fro across one counts once. Each
round runs RESTART with the thresholds so far, and estimates from its weighted rises how often each score is reached.
That shows the way somewhat further than the last threshold, so the rounds climb until they reach the scores at which
the answer is made. `rounds.py` defines what a round shows: the *frontier* is the highest score that several families
reached, and the *goal* is the score at which the answer is made.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from hetsim.sim.splitting.question import Design, Question
from hetsim.sim.splitting.restart import HIT, RISE, SURVIVED
from hetsim.sim.splitting.rounds import Climb, Notes
from hetsim.support.arrays import Array

FIRST_STEPS = 30_000
"""A round of this many steps takes about as long as Python's work around it."""
ENOUGH_FAMILIES = 20
"""With the answer from this many families, the pilot knows the work that a precision takes to within a half."""
BAND = 4
"""The crossings fall by about this factor from one threshold to the next. Below the first they fall by its square,
since the roots are cheap there, and successive families must be far enough apart to be independent."""
STALLED_ROUNDS, STALLED_STEPS = 6, 5e7
"""The pilot gives up when so many rounds, with so many steps in all, have taken no trial to a higher score."""
NEGLIGIBLE = 0.1
"""What adds less than this share of the precision to an answer need not be measured."""


class Pilot(NamedTuple):
    """What the pilot found: the `design`, and for one root its `steps` and its effective `families` in the answer.

    Attributes:
        survives: Whether trials are left at the horizon.
        spent: The steps of all rounds.
        early_hits: The chance of a hit before the horizon that its rounds showed.
        is_negligible: Whether it has shown that the answer does not matter.
        unlikely: For each rule that seldom fires when it could, how often a plain root fires it. Other rules have 0.
    """

    design: Design
    steps: float = 0.0
    families: float = 0.0
    survives: bool = True
    spent: float = 0.0
    early_hits: float = 0.0
    is_negligible: bool = False
    unlikely: Array = np.empty(0)


class Brief(NamedTuple):
    """What a pilot is told.

    Attributes:
        horizon: The least time for which roots run. It is lengthened until they have ended or settled.
        may_settle: Whether the thresholds are to suit the settled chain, if the answer will extend its rate.
        negligible_rate: The pilot gives up once it has shown that the event's rate is lower.
        precision: It gives up on a settled rate too, if that adds too little to the early hits to show at this.
    """

    horizon: float
    may_settle: bool
    negligible_rate: float
    precision: float


def find_design(question: Question, brief: Brief, key: Array, go_on: Callable[[], bool]) -> Pilot:
    """Run rounds until the answer is reached, or is negligible, or the climb has stalled, or `go_on` says no."""
    design, budget = Design(brief.horizon, roots=2), FIRST_STEPS
    spent, early_hits, unlikely = 0, 0.0, np.empty(0)
    highest, stalled = -math.inf, list[int]()  # the best frontier so far, and the steps of each round since
    for number in count():
        found = question.on_any_layout(partial(Notes.of, question, design, budget, go_on), design, key, number, budget)
        spent, early_hits = spent + found.steps, max(early_hits, found.weight(HIT))
        unlikely = found.unlikely if number == 0 else unlikely
        survives = found.weight(SURVIVED) > 0
        fading = found.is_fading(design) if question.can_settle else survives
        settles = brief.may_settle and survives and not fading and design.horizon < question.end
        climb = Climb.of(found.late(design), design) if settles else Climb.of(found, design, question.start_score)
        stalled = [] if climb.frontier > highest else [*stalled, found.steps]
        highest = max(highest, climb.frontier)

        least_rate = NEGLIGIBLE * brief.precision * early_hits / question.end if settles else 0.0
        is_negligible = climb.most_hits / design.horizon < max(brief.negligible_rate, least_rate)
        if not go_on() or is_negligible or (len(stalled) >= STALLED_ROUNDS and sum(stalled) > STALLED_STEPS):
            break
        if fading and design.horizon < question.end:
            design = design._replace(horizon=min(4 * design.horizon, question.end))
            continue
        if number == 0 and climb.effective < ENOUGH_FAMILIES and (slope := _slope(question, design, found)):
            design, highest = design._replace(slope=slope), -math.inf
            continue
        better = _improved(design, climb) if question.can_split and climb.known else design
        better = better._replace(late=settles and (design.late or _start_is_special(question, better, found, climb)))
        if _is_done(design, better, climb, max(highest, question.start_score), len(stalled)):
            break
        at_the_top = climb.families[climb.scores >= design.thresholds.max(initial=-math.inf)].max(initial=0)
        if at_the_top < ENOUGH_FAMILIES / 2 or stalled:  # too few families set out from the last threshold
            budget = max(2 * budget, found.steps)
        design = better
    hit_times = found.notes["time"][found.notes["kind"] == HIT]
    if len(hit_times):  # a law that is nearly one point needs a fine grid there
        design = design._replace(grid=np.quantile(hit_times, np.linspace(0, 1, 33)))
    families = 0.0 if is_negligible else climb.effective / found.roots
    return Pilot(design, found.steps / found.roots, families, survives, spent, early_hits, is_negligible, unlikely)


def _is_done(design: Design, better: Design, climb: Climb, explored: float, stalls: int) -> bool:
    """Whether enough families made the answer, at scores that are `explored`, and the design needs no large change."""
    if climb.effective < ENOUGH_FAMILIES or climb.goal > explored:
        return False
    is_plain = not len(design.thresholds)  # then the event is not rare
    is_tuned = 1 / BAND < np.prod(better.factors) / np.prod(design.factors) < BAND and better.late == design.late
    return is_plain or is_tuned or stalls > 2


def _start_is_special(question: Question, design: Design, found: Notes, settled: Climb) -> bool:
    """Whether the way from the start leads where the settled chain seldom goes. Its thresholds would not suit that."""
    if not len(design.thresholds):
        return False
    whole = Climb.of(found, design)
    at_the_frontier = whole.crossings[np.searchsorted(whole.scores, settled.frontier)]
    overshoots = at_the_frontier > BAND**2 * settled.crossings[settled.known - 1]
    return bool(overshoots or question.start_score >= design.thresholds[0])


def _slope(question: Question, design: Design, plain: Notes) -> float:
    """How fast the score is to fall with time, where a count that only grows must get far by a deadline.

    A trial that is late has little chance, however far it is. If m steps are needed where k are usual, the likeliest
    way is that of a Poisson stream tilted by log(m / k), whose importance depends on progress - (t / deadline) / log(m
    / k).
    """
    rises = plain.notes[plain.notes["kind"] == RISE]
    if not (question.races_the_clock and design.horizon == question.end and len(rises)):
        return 0.0
    usual_progress = (rises["score"] - rises["before"]).sum() / plain.roots
    return 1 / max(-math.log(usual_progress), 1) / question.end


def _improved(design: Design, climb: Climb) -> Design:
    """A threshold ends each band of scores in which the crossings fall by BAND. Its factor makes up for the next."""
    reaches_the_goal = climb.goal <= climb.frontier
    known = np.searchsorted(climb.scores, climb.goal) + 1 if reaches_the_goal else climb.known
    scores, crossings = climb.scores[:known], climb.crossings[:known]
    bands = np.maximum(np.floor(np.log(crossings[0] / crossings) / math.log(BAND)), 1)  # the first two are one
    ends = np.append(np.flatnonzero(np.diff(bands)), known - 1)
    thresholds, factors = scores[ends], crossings[ends[:-1]] / crossings[ends[1:]]
    if reaches_the_goal:  # noting two stays of each visit there adds little variance
        return design._replace(thresholds=thresholds[:-1], factors=factors, stride=max(int(climb.stays / 2), 1))
    if len(ends) == 1 and known < len(climb.scores):  # nothing is rare so far
        return design._replace(thresholds=np.empty(0), factors=np.empty(0))
    return design._replace(thresholds=thresholds, factors=np.append(factors, max(climb.next_fall, 2)))
