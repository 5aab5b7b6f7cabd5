"""The pilot, which finds where to split. Its samples are thrown away, so its errors cost variance only.

The aim is that all thresholds are reached about equally often, where going to and fro across one counts once. Each
round runs RESTART with the thresholds so far, and estimates from its weighted rises how often each score is reached.
That shows the way somewhat further than the last threshold, so the rounds climb until they reach the scores at which
the answer is made.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from hetsim.sim.splitting.question import WINDOWS, Batch, Design, Question
from hetsim.sim.splitting.restart import HIT, RISE, STAY, SURVIVED
from hetsim.support.arrays import Array

FIRST_STEPS = 30_000
"""A round of this many steps takes about as long as Python's work around it."""
ENOUGH_FAMILIES = 20
"""With the answer from this many families, the pilot knows the work that a precision takes to within a half."""
BAND = 4
"""The crossings fall by about this factor from one threshold to the next. Below the first they fall by its square,
since the roots are cheap there, and successive families must be far enough apart to be independent."""
STALLED_STEPS = 1e8
"""The pilot gives up when so many steps, about five seconds' worth, have not taken any trial to a higher score."""


class Pilot(NamedTuple):
    """What the pilot found: the `design`, and for one root its `steps` and its effective `families` in the answer.

    Attributes:
        survives: Whether trials are left at the horizon.
        spent: The steps of all rounds.
    """

    design: Design
    steps: float
    families: float
    survives: bool
    spent: float


class _Round(NamedTuple):
    """One round's notes, from the part of the time that matters.

    Attributes:
        scores: The scores that rises led to, in order. That of the event is infinite.
        crossings: How often a root crosses each of them, or any higher one if that is more often.
        families: The number of families that reached each.
        at_top: The number of trials that set out from the highest.
        goal: The score up to which nine tenths of the answer are made, or NaN if there is no answer yet.
        effective: The effective number of families in the answer.
        fading: Whether trials survive to the horizon, but fewer than half of those at a quarter of it.
    """

    scores: Array
    crossings: Array
    families: Array
    at_top: float
    goal: float
    effective: float
    survives: bool
    fading: bool
    roots: int
    steps: int
    stays_a_visit: float
    hit_times: Array


def find_design(question: Question, horizon: float, negligible: float, key: Array, go_on: Callable[[], bool]) -> Pilot:
    """Climb until the answer is reached.

    Args:
        question: What is asked.
        horizon: The least time for which roots must run. It is lengthened until they have ended or settled.
        negligible: The pilot gives up at a score that is crossed at a lower rate than this.
        key: The key of the random numbers.
        go_on: Says whether there is time left.
    """
    design, budget, spent, highest, stalled = Design(horizon, roots=2), FIRST_STEPS, 0, -math.inf, [0]
    for number in count():
        found = question.on_any_layout(partial(_round, question, design, (key, number, budget), go_on))
        spent += found.steps
        known = found.scores[found.families >= 3]
        stalled = [0] if known.max(initial=-math.inf) > highest else [*stalled, found.steps]
        highest = known.max(initial=highest)
        better = _improved(design, found) if question.can_split and len(known) else design
        is_tuned = number == 0 or 1 / 4 < np.prod(better.factors) / np.prod(design.factors) < 4
        is_enough = found.effective >= ENOUGH_FAMILIES and found.goal <= highest and (is_tuned or len(stalled) > 3)
        is_negligible = len(known) and found.crossings[len(known) - 1] < negligible * design.horizon
        if not go_on() or is_negligible or (len(stalled) > 6 and sum(stalled) > STALLED_STEPS):
            break
        if found.fading and design.horizon < question.end:
            design = design._replace(horizon=min(4 * design.horizon, question.end))
        elif is_enough:
            break
        else:
            at_the_frontier = found.families[found.scores >= design.thresholds.max(initial=-math.inf)].max(initial=0)
            if at_the_frontier < ENOUGH_FAMILIES / 2 or len(stalled) > 1:
                budget = 2 * max(budget, found.steps // 2)
            design = better
    grid = np.quantile(found.hit_times, np.linspace(0, 1, 33)) if len(found.hit_times) else np.empty(0)
    design = design._replace(grid=grid)
    return Pilot(design, found.steps / found.roots, found.effective / found.roots, found.survives, spent)


def _improved(design: Design, found: _Round) -> Design:
    """A threshold ends each band of scores in which the crossings fall by BAND.

    Its factor makes up for the next fall.
    """
    known = np.count_nonzero(found.families >= 3)
    reaches_the_goal = found.goal <= found.scores[known - 1]
    if reaches_the_goal:
        known = np.searchsorted(found.scores, found.goal) + 1
    scores, crossings = found.scores[:known], found.crossings[:known]
    bands = np.maximum(np.floor(np.log(crossings[0] / crossings) / math.log(BAND)), 1)
    ends = np.append(np.flatnonzero(np.diff(bands)), known - 1)
    thresholds, factors = scores[ends], crossings[ends[:-1]] / crossings[ends[1:]]
    if reaches_the_goal:
        stride = max(int(found.stays_a_visit / 2), 1)
        return design._replace(thresholds=thresholds[:-1], factors=factors, stride=stride)
    if len(ends) == 1 and known < len(found.scores):  # nothing is rare so far
        return design._replace(thresholds=np.empty(0), factors=np.empty(0))
    guess = crossings[-1] / found.crossings[known] if known < len(found.scores) else found.at_top
    return design._replace(thresholds=thresholds, factors=np.append(factors, max(guess, 2)))


def _round(
    question: Question,
    design: Design,
    stream: tuple[Array, int, int],
    go_on: Callable[[], bool],
    replica: Callable[..., Iterator[Batch]],
) -> _Round:
    """Run whole roots, at least two. A round is cut only if its splitting has run away."""
    kept: list[tuple[Array, Array]] = []
    for batch in replica(design, *stream):
        kept.append(_condensed(batch.notes, question.gains(batch, design)))
        steps, roots = int(batch.course["steps"]), int(batch.course["roots"])
        if not go_on() or (steps > STALLED_STEPS / 4 and batch.course["floor"] > 0 and steps > 8 * stream[2]):
            break
    notes, gains = map(np.concatenate, zip(*kept))
    is_late = (notes["time"] > WINDOWS[1] * design.horizon) | (notes["kind"] == SURVIVED)
    survivors = notes["weight"][notes["kind"] == SURVIVED].sum()
    fading = 0 < survivors < notes["weight"][is_late & (notes["kind"] <= SURVIVED)].sum() / 2
    hit_times = notes["time"][notes["kind"] == HIT]
    if survivors > 0 and not fading and design.horizon < question.end:  # the answer leans on the rate after settling
        notes, gains = notes[is_late], gains[is_late]
    rises = notes[(notes["kind"] == RISE) | (notes["kind"] == HIT)]
    scores = np.unique(rises["score"])
    crossings = _at_or_above(scores, rises["score"], rises["weight"]) - _at_or_above(
        scores, rises["before"], rises["weight"]
    )
    crossings = np.maximum.accumulate(crossings[::-1])[::-1] / roots
    family_tops = np.maximum.reduceat(rises["score"], _firsts(rises["family"])) if len(rises) else scores
    top = scores.max(initial=-math.inf)
    at_top = np.count_nonzero(rises["score"] == top) * (design.factors[-1] if top in design.thresholds[-1:] else 1)
    goal, effective, stays_a_visit = math.nan, 0.0, 1.0
    if gains.any():
        goal = float(np.quantile(notes["score"][gains > 0], 0.9, weights=gains[gains > 0], method="inverted_cdf"))
        by_family = np.add.reduceat(gains, _firsts(notes["family"])) / gains.sum()
        effective = 1 / (by_family @ by_family)
        visits = np.count_nonzero((rises["before"] < goal) & (rises["score"] >= goal))
        stays = design.stride * np.count_nonzero((notes["kind"] == STAY) & (notes["score"] >= goal))
        stays_a_visit = stays / visits if visits else design.stride
    families = _at_or_above(scores, family_tops, np.ones(len(family_tops)))
    return _Round(
        scores,
        crossings,
        families,
        at_top,
        goal,
        effective,
        survivors > 0,
        fading,
        roots,
        steps,
        stays_a_visit,
        hit_times,
    )


def _condensed(notes: Array, gains: Array) -> tuple[Array, Array]:
    """Copies without the stays that gain nothing."""
    kept = (notes["kind"] != STAY) | (gains > 0)
    return notes[kept], gains[kept]


def _at_or_above(scores: Array, values: Array, weights: Array) -> Array:
    """The total weight of the values that are at least each score.

    It is summed from the top, where weights are small.
    """
    places = np.searchsorted(scores, values, "right")
    return np.cumsum(np.bincount(places, weights, len(scores) + 1)[:0:-1])[::-1]


def _firsts(families: Any) -> Array:
    return np.flatnonzero(np.diff(families, prepend=-1))
