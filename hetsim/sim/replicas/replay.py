"""Single objects' trajectories for a run that followed population counts only.

The replica is run again, and takes the same path. Each of its jumps is given to a random member of the class and
state that it leaves, from a random stream of its own.
"""

from collections.abc import Iterator

import numpy as np

from hetsim.core.results.result import Events, Trajectory
from hetsim.sim.engines import random
from hetsim.sim.engines.base import Log
from hetsim.sim.engines.populations.individuals import Individuals
from hetsim.sim.planning.forecast import require_room_for_trajectories
from hetsim.sim.planning.plan import Plan
from hetsim.sim.planning.stages import Stage
from hetsim.sim.replicas.jobs import Piece
from hetsim.sim.replicas.journal import MemoryJournal, MemoryRecordings
from hetsim.sim.replicas.visible_jumps import visible_jumps
from hetsim.support.arrays import Array

MEMBERS_STREAM = 1
"""The last part of the key of the random stream that chooses which members jump."""


def replay(plan: Plan, stage: Stage, replica: int, times: Array, events: bool) -> Iterator[list[Piece]]:
    """The pieces that a runner would have recorded, with snapshots at `times` and, with `events`, every jump.

    A list comes every few milliseconds, even if it is empty, so that the caller can stop.
    """
    engine, counts = plan.engine, plan.first_snapshot(stage.stream, replica)
    members_key = plan.key(stage.stream, replica, MEMBERS_STREAM)
    members = Individuals(counts, random.new_generator(members_key, 0), np.random.default_rng(members_key))
    chain, log = engine.start(counts, random.new_generator(plan.key(stage.stream), replica)), Log.empty()
    model = plan.model
    logged_states = model.visible_states(members.states.copy())
    if events:
        yield [Piece("initial", replica, 0, [logged_states.copy()])]
    for index, time in enumerate(np.union1d(times, [stage.span])):
        reached = 0
        while not reached:
            chain, reached = engine.advance(chain, np.array([time]), engine.blank_snapshot(chain)[None], log)
            jump_times, cells, new_states = log.drain()
            movers = members.move(cells, new_states)
            jumps = visible_jumps(model, logged_states, jump_times, movers, new_states) if events else None
            yield [] if jumps is None else [Piece("events", replica, 0, jumps)]
        if index < len(times):
            yield [Piece("states", replica, index, [model.visible_states(members.states[None].copy())])]


class ReplayedRecordings:
    """The first `count` replicas of a stage. Nothing is kept: a replica is run again each time that it is asked for."""

    def __init__(self, plan: Plan, stage: Stage, count: int, times: Array) -> None:
        self.plan, self.stage, self.count, self.times = plan, stage, count, times

    def trajectory(self, replica: int) -> Trajectory:
        """One replica's snapshots. They take two bytes a state, and twice that while they are joined."""
        require_room_for_trajectories(4.0 * self.plan.model.n * len(self.times))
        return self._recordings(replica, self.times, events=False).trajectory(replica)

    def events(self, replica: int) -> Events | None:
        """One replica's jumps, if the run was asked to keep them."""
        if not self.plan.settings.events:
            return None
        return self._recordings(replica, np.empty(0), events=True).events(replica)

    def _recordings(self, replica: int, times: Array, events: bool) -> MemoryRecordings:
        journal = MemoryJournal()
        for pieces in replay(self.plan, self.stage, replica, times, events):
            journal.record(pieces)
        return MemoryRecordings(journal, self.count, self.times)
