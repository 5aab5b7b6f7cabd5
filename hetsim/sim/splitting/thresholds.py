"""The pilot, which finds where to split. Its samples are thrown away, so its errors cost variance only.

The aim is that all thresholds are reached about equally often, where going to and fro across one counts once. Each
round runs RESTART with the thresholds so far, and estimates from its weighted rises how often each score is reached.
That shows the way somewhat further than the last threshold, so the rounds climb until they reach the scores at which
the answer is made.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from hetsim.sim.splitting.question import Design, Question
from hetsim.sim.splitting.restart import HIT, SURVIVED
from hetsim.sim.splitting.rounds import Climb, Notes
from hetsim.support.arrays import Array

FIRST_STEPS = 30_000
"""A round of this many steps takes about as long as Python's work around it."""
ENOUGH_FAMILIES = 20
"""With the answer from this many families, the pilot knows the work that a precision takes to within a half."""
BAND = 4
"""The crossings fall by about this factor from one threshold to the next. Below the first they fall by its square,
since the roots are cheap there, and successive families must be far enough apart to be independent."""
STALLED_STEPS = 5e7
"""The pilot gives up when several rounds of so many steps in all have taken no trial to a higher score."""


class Pilot(NamedTuple):
    """What the pilot found: the `design`, and for one root its `steps` and its effective `families` in the answer.

    Attributes:
        survives: Whether trials are left at the horizon.
        spent: The steps of all rounds.
        early_hits: The chance of a hit before the horizon that its rounds showed.
        negligible: Whether it has shown that the answer does not matter.
    """

    design: Design
    steps: float = 0.0
    families: float = 0.0
    survives: bool = True
    spent: float = 0.0
    early_hits: float = 0.0
    negligible: bool = False


def find_design(
    question: Question, first: Design, negligible: float, precision: float, key: Array, go_on: Callable[[], bool]
) -> Pilot:
    """Climb until the answer is reached.

    Args:
        question: What is asked.
        first: Gives the least horizon, which is lengthened until the roots have ended or settled. If it is `late`
            and they settle, the thresholds suit the time after that.
        negligible: The pilot gives up once the rate of the event is shown to be lower than this.
        precision: It gives up on a late rate too, if that cannot add this share to the early hits.
        key: The key of the random numbers.
        go_on: Says whether there is time left.
    """
    design, budget, spent, early_hits = first._replace(roots=2, late=False), FIRST_STEPS, 0, 0.0
    highest, stalled = -math.inf, list[int]()
    for number in count():
        found = question.on_any_layout(partial(Notes.of, question, design, budget, go_on), design, key, number, budget)
        spent, early_hits = spent + found.steps, max(early_hits, found.weight(HIT))
        survives, fading = found.weight(SURVIVED) > 0, found.is_fading(design)
        late = first.late and survives and not fading and design.horizon < question.end
        climb = (
            Climb.of(found.late(design), design, -math.inf) if late else Climb.of(found, design, question.start_score)
        )
        stalled, highest = ([], climb.frontier) if climb.frontier > highest else ([*stalled, found.steps], highest)
        better = (_improved(design, climb) if question.can_split and climb.known else design)._replace(late=late)

        is_negligible = climb.most_hits / design.horizon < max(
            negligible, late * precision / 10 * early_hits / question.end
        )
        if not go_on() or is_negligible or (len(stalled) > 5 and sum(stalled) > STALLED_STEPS):
            break
        if fading and design.horizon < question.end:
            design = design._replace(horizon=min(4 * design.horizon, question.end))
            continue
        is_tuned = (
            number == 0 or 1 / BAND < np.prod(better.factors) / np.prod(design.factors) < BAND or len(stalled) > 2
        )
        if climb.effective >= ENOUGH_FAMILIES and not climb.goal > max(highest, question.start_score) and is_tuned:
            break
        at_the_last = climb.families[climb.scores >= design.thresholds.max(initial=-math.inf)].max(initial=0)
        if at_the_last < ENOUGH_FAMILIES / 2 or stalled:
            budget = max(2 * budget, found.steps)
        design = better
    hit_times = found.notes["time"][found.notes["kind"] == HIT]
    design = design._replace(
        late=late, grid=np.quantile(hit_times, np.linspace(0, 1, 33)) if len(hit_times) else design.grid
    )
    families = 0.0 if is_negligible else climb.effective / found.roots
    return Pilot(design, found.steps / found.roots, families, survives, spent, early_hits, bool(is_negligible))


def _improved(design: Design, climb: Climb) -> Design:
    """A threshold ends each band of scores in which the crossings fall by BAND. Its factor makes up for the next."""
    reaches_the_goal = climb.goal <= climb.frontier
    known = np.searchsorted(climb.scores, climb.goal) + 1 if reaches_the_goal else climb.known
    scores, crossings = climb.scores[:known], climb.crossings[:known]
    bands = np.maximum(np.floor(np.log(crossings[0] / crossings) / math.log(BAND)), 1)
    ends = np.append(np.flatnonzero(np.diff(bands)), known - 1)
    thresholds, factors = scores[ends], crossings[ends[:-1]] / crossings[ends[1:]]
    if reaches_the_goal:
        return design._replace(thresholds=thresholds[:-1], factors=factors, stride=max(int(climb.stays / 2), 1))
    if len(ends) == 1 and known < len(climb.scores):  # nothing is rare so far
        return design._replace(thresholds=np.empty(0), factors=np.empty(0))
    return design._replace(thresholds=thresholds, factors=np.append(factors, max(climb.next_fall, 2)))
