"""One round of the pilot: a short run, and what its notes show about the scores."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hetsim.sim.splitting.question import WINDOWS, Batch, Design, Question
from hetsim.sim.splitting.restart import HIT, RISE, STAY, SURVIVED
from hetsim.support.arrays import Array

UNLIKELY = 1e-3
"""A rule is unlikely if it makes less than this share of the steps in which it could fire."""
RUNAWAY_STEPS = 2.5e7
"""A round that is still among copies after so many steps, and far past its budget, is cut."""


class Notes(NamedTuple):
    """All the `notes` of a round with their `gains`, from so many `roots` and `steps`. See `Pilot.unlikely`."""

    notes: Array
    gains: Array
    roots: int
    steps: int
    unlikely: Array

    @classmethod
    def of(
        cls, question: Question, design: Design, budget: int, go_on: Callable[[], bool], batches: Iterator[Batch]
    ) -> "Notes":
        kept = []
        for batch in batches:
            gains, steps = question.gains(batch, design), int(batch.course["steps"])
            is_useful = (batch.notes["kind"] != STAY) | (gains > 0)
            kept.append((batch.notes[is_useful], gains[is_useful]))
            if not go_on() or (batch.course["floor"] > 0 and steps > max(RUNAWAY_STEPS, 8 * budget)):
                break
        notes, gains = map(np.concatenate, zip(*kept))
        roots, (fires, chances) = int(batch.course["roots"]), batch.rule_counts.T
        return cls(notes, gains, roots, steps, fires * (fires < UNLIKELY * chances) / roots)

    def weight(self, kind: int, after: float = -math.inf) -> float:
        """The weight, for one root, of the notes of a kind."""
        return float(self.notes["weight"] @ ((self.notes["kind"] == kind) & (self.notes["time"] > after))) / self.roots

    def late(self, design: Design) -> "Notes":
        """Those in the windows in which a settled rate is measured."""
        is_late = self.notes["time"] > WINDOWS[1] * design.horizon
        return self._replace(notes=self.notes[is_late], gains=self.gains[is_late])

    def is_fading(self, design: Design) -> bool:
        """Whether trials survive to the horizon, but fewer than end in those windows."""
        ended = sum(self.weight(kind, WINDOWS[1] * design.horizon) for kind in range(SURVIVED))
        return 0 < self.weight(SURVIVED) < ended


class Climb(NamedTuple):
    """How the score rose in a round.

    Attributes:
        scores: The scores that rises led to, in order. That of the event is infinite.
        crossings: How often a root reaches each of them, or any higher one if that is more often.
        families: The number of families that reached each.
        tries: The number of trials that set out from the highest.
        goal: The score up to which nine tenths of the answer are made, or NaN if there is no answer yet.
        effective: The effective number of families in the answer.
        stays: How many stays a visit to the goal lasts.
    """

    scores: Array
    crossings: Array
    families: Array
    tries: float
    goal: float = math.nan
    effective: float = 0.0
    stays: float = 1.0

    @classmethod
    def of(cls, found: Notes, design: Design, above: float = -math.inf) -> "Climb":
        """The climb through the scores that lie `above` some value."""
        notes, gains = found.notes, found.gains
        rises = notes[((notes["kind"] == RISE) | (notes["kind"] == HIT)) & (notes["score"] > above)]
        scores, weights = np.unique(rises["score"]), rises["weight"] / found.roots
        crossings = _at_or_above(scores, rises["score"], weights) - _at_or_above(scores, rises["before"], weights)
        tops = np.maximum.reduceat(rises["score"], _firsts(rises["family"]))
        highest = scores.max(initial=-math.inf)
        copies = design.factors[-1] if highest in design.thresholds[-1:] else 1
        climb = cls(
            scores=scores,
            crossings=np.maximum.accumulate(crossings[::-1])[::-1],
            families=_at_or_above(scores, tops, np.ones(len(tops))),
            tries=float(np.count_nonzero(rises["score"] == highest) * copies),
        )
        if not gains.any():
            return climb
        goal = float(np.quantile(notes["score"][gains > 0], 0.9, weights=gains[gains > 0], method="inverted_cdf"))
        shares = np.add.reduceat(gains, _firsts(notes["family"])) / gains.sum()
        visits = np.count_nonzero((rises["before"] < goal) & (rises["score"] >= goal))
        stays = np.count_nonzero((notes["kind"] == STAY) & (notes["score"] >= goal)) / visits if visits else 1
        return climb._replace(goal=goal, effective=1 / (shares @ shares), stays=stays * design.stride)

    @property
    def known(self) -> int:
        """How many of the scores were reached by three families or more. The rest say little."""
        return int(np.count_nonzero(self.families >= 3))

    @property
    def frontier(self) -> float:
        return float(self.scores[: self.known].max(initial=-math.inf))

    @property
    def most_hits(self) -> float:
        """A rough bound on how often a root reaches the goal.

        By the rule of three, n failed tries leave a chance 3 / n.
        """
        if not self.known:
            return math.inf
        none_got_past = self.known == len(self.scores) and not self.effective
        return float(self.crossings[self.known - 1] * (3 / self.tries if none_got_past else 1))

    @property
    def next_fall(self) -> float:
        """A guess at the factor by which the crossings fall just past the frontier.

        If no trial got past, it is a bound.
        """
        known = self.known
        return self.crossings[known - 1] / self.crossings[known] if known < len(self.scores) else self.tries


def _at_or_above(scores: Array, values: Array, weights: Array) -> Array:
    """The total weight of the values that are at least each score, summed from the top, where weights are small."""
    places = np.searchsorted(scores, values, "right")
    return np.cumsum(np.bincount(places, weights, len(scores) + 1)[:0:-1])[::-1]


def _firsts(families: Array) -> Array:
    return np.flatnonzero(np.diff(families, prepend=-1))
