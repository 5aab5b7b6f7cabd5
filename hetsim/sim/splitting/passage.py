"""A first passage as a question for splitting.

Roots run up to a horizon. If trials are left there, the hazards h of the event and k of any other ending are measured
on the later part of the run, and the rest of the law follows: the survivors leave at the rate h + k, and a share h / (h
+ k) of them by the event.
"""

import math

import numpy as np

from hetsim.core.compiled.formula import Op
from hetsim.core.compiled.reach import Reach
from hetsim.core.compiled.system import Jump, System
from hetsim.core.conditions.condition import Condition
from hetsim.core.conditions.event import Event, octave
from hetsim.core.conditions.variables import Steps, Sum, Total, Variables
from hetsim.core.spec.model import Model
from hetsim.sim.splitting import scores
from hetsim.sim.splitting.question import WINDOWS, Batch, Design, Question, Tally
from hetsim.sim.splitting.restart import ENDED, HIT, SURVIVED
from hetsim.support.arrays import Array


class PassageQuestion(Question):
    """The law of an event's time. With `of_rival`, the event and the other endings change places.

    Attributes:
        has_rival: Whether the chain is known to have another way to end.
    """

    def __init__(
        self, model: Model, event: Event, times: Array | None, score: str | None, of_rival: bool = False
    ) -> None:
        self.event, self.times, self.of_rival = event, times, of_rival
        super().__init__(model, math.inf if times is None else float(times[-1]), score)

    def conditions(self, variables: Variables) -> tuple[Steps, Steps]:
        wanted, other = self._conditions(variables)
        return wanted.margin, other.margin

    def default_score(self, variables: Variables) -> Steps:
        wanted = self._conditions(variables)[0]
        self.races_the_clock = scores.never_falls(wanted, variables)
        return scores.of_condition(wanted, variables)

    def _conditions(self, variables: Variables) -> tuple[Condition, Condition]:
        until = Condition.of("until", self.event.until, variables)
        rivals = [Condition.of("unless", self.event.unless, variables)] * (self.event.unless is not None)
        rivals = [rival for rival in rivals if rival.can_hold(variables)] + _traps(variables, until)
        self.has_rival = bool(rivals)
        if variables.totals:  # a count that need not end the wait at its first jump keeps the past for ever
            is_counted = np.array([isinstance(own, Total) for own in variables.found])
            once = variables.at_start()[:, None] + np.diag(is_counted)
            self.can_settle &= bool(Condition.joining(Op.MAX, [until, *rivals]).holds(once)[is_counted].all())
        rival = Condition.joining(Op.MAX, rivals or [Condition.of("unless", None, variables)])
        return (rival, until) if self.of_rival else (until, rival)

    def gains(self, batch: Batch, design: Design) -> Array:
        notes = batch.notes  # under a late design, the early hits get a run of their own
        return notes["weight"] * (notes["kind"] == HIT) * (notes["time"] > 2 * design.split_from)

    def tally(self, batch: Batch, design: Design) -> Tally:
        kinds, weights, grid = batch.notes["kind"], batch.notes["weight"], self.grid(design)
        hits, others, edges = weights * (kinds == HIT), weights * (kinds == ENDED), WINDOWS * design.horizon
        ends = np.where(kinds == SURVIVED, design.horizon, batch.notes["time"])
        windows = np.searchsorted(edges, ends)
        return {
            "hits": np.bincount(np.searchsorted(grid, ends), hits, len(grid)),
            "hit_times": hits @ ends,
            "others": others.sum(),
            "survivors": weights @ (kinds == SURVIVED),
            "gained": np.bincount(windows, hits, len(edges))[1:],
            "lost": np.bincount(windows, others, len(edges))[1:],
            "exposed": weights @ np.clip(ends[:, None] - edges[:-1], 0, np.diff(edges)),
        }

    def answers(self, means: Tally, design: Design) -> Tally:
        reached, horizon = np.cumsum(means["hits"], axis=1), design.horizon
        ended = reached[:, -1] + means["others"]
        # A root's weight at the horizon varies much, so what has ended tells the survivors better while they are many.
        left = 1 - ended if means["survivors"][0] > 0.5 > ended[0] else means["survivors"]
        exposed = means["exposed"][:, 1:].sum(axis=1)
        hazard, other = (np.nan_to_num(means[name][:, 1:].sum(axis=1) / exposed) for name in ("gained", "lost"))
        other = means.get("rival_hazard", other)
        leaving = hazard + other
        to_come, whole = np.where(hazard > 0, left * hazard / leaving, 0), ended + left
        later = self._later_times(horizon, leaving[0] * (to_come[0] > 0))
        tail = reached[:, -1:] - to_come[:, None] * np.expm1(-leaving[:, None] * (later - horizon))
        grid, curve = np.append(self.grid(design), later), np.hstack([reached, tail]) / whole[:, None]
        found = {"grid": np.broadcast_to(grid, curve.shape), "curve": curve, "hazard": hazard, "leaving": leaving}
        found["unsettled"] = left * (self.end > horizon)
        if self.times is not None:
            return found | {"wanted": curve[:, -1:]}
        hit_times = means["hit_times"] + np.where(to_come > 0, to_come * (horizon + 1 / leaving), 0)
        ever = reached[:, -1] + to_come
        wanted = hazard[:, None] if self.of_rival else np.column_stack([ever / whole, np.nan_to_num(hit_times / ever)])
        return found | {"wanted": wanted}

    def grid(self, design: Design) -> Array:
        """The times up to the horizon at which the hits are summed."""
        asked = np.empty(0) if self.times is None else self.times
        grid = np.concatenate([design.horizon * 2 ** np.arange(-32, 0.1, 1 / 4), design.grid, asked])
        return np.unique(grid[grid <= design.horizon])

    def _later_times(self, horizon: float, leaving: float) -> Array:
        """Those beyond it, up to the last that was asked for or until nothing is left to come."""
        last = min(self.end, horizon + 40 / leaving) if leaving else horizon
        octaves = [octave(horizon * 2.0**number)[3::4] for number in range(math.ceil(math.log2(last / horizon)))]
        later = np.unique(np.concatenate([np.empty(0) if self.times is None else self.times, *octaves]))
        return later[(later > horizon) & (later <= self.end)]


def _traps(variables: Variables, until: Condition) -> list[Condition]:
    """The conditions that all objects are in one state which they cannot leave, as when an epidemic has died out."""
    system, found = variables.system, []
    if not system.complete:
        return []
    for state in np.flatnonzero(Reach.of(system).states.all(axis=0)).tolist():
        there = np.broadcast_to(np.arange(system.states) == state, (system.rows, system.states))
        is_trap = not any(_fires_with_all_in(state, jump, system) for jump in system.jumps)
        if is_trap and (system.initial != state).any() and not until.holds(variables.in_state(there)):
            found.append(Condition((variables.add(Sum(1.0 * there)), (Op.CONSTANT, system.objects), (Op.SUBTRACT, 0))))
    return found


def _fires_with_all_in(state: int, jump: Jump, system: System) -> bool:
    if any(mover.source != state for mover in jump.movers) or any(state not in field.states for field in jump.watchers):
        return False
    if jump.factor is None or jump.factor.formula.schedules:
        return True
    totals = system.weights @ system.counts
    fields = [field.scale * totals[field.weights] * (state in field.states) for field in jump.factor.fields]
    return bool(jump.factor.formula(np.array(fields), 0.0) != 0)
