"""What is asked of a model by splitting, and how one replica is run for it."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy import uint64

from hetsim.core.compiled import bytecode
from hetsim.core.compiled.system import System
from hetsim.core.conditions.condition import formula_of
from hetsim.core.conditions.variables import Steps, Variables, first_layout, larger_layout
from hetsim.core.spec.model import Model
from hetsim.sim.engines import random
from hetsim.sim.engines.base import leaves, shaped_like
from hetsim.sim.planning.engines import OBJECTS_IN_CACHE
from hetsim.sim.splitting import restart
from hetsim.sim.splitting.monitor import Monitor, score_of
from hetsim.sim.splitting.replay import Feed, Replay
from hetsim.sim.splitting.restart import BETWEEN_ROOTS, COURSE, NOTE, OUTGROWN, STUCK, Orders, Replica, Trial
from hetsim.sim.splitting.rule_walker import RuleWalker
from hetsim.sim.splitting.walkers import MOVE, KernelWalker, Words
from hetsim.support.arrays import Array, packed
from hetsim.support.errors import NotApplicableError
from hetsim.support.limits import require_memory

WINDOWS = np.array([1 / 8, 1 / 4, 1 / 2, 1])
"""Shares of the horizon.

A rate that has settled is the same in the three spans between, and is measured in the last two.
"""
NOTES = 1 << 13
"""The notes that the kernel takes before Python reads them."""

Value = TypeVar("Value")
Tally = dict[str, Any]
"""Sums over one replica's notes, by name. Those of several replicas have one more axis, in front."""


class Design(NamedTuple):
    """How the replicas of one stage run.

    Attributes:
        horizon: The time up to which each root runs.
        roots: The number of roots in a replica.
        thresholds, factors: Where trials are split, and into how many.
        stride: In steady state, one stay in so many is noted.
        grid: Further times at which a question may keep sums.
        late: Whether splitting starts only at `split_from`, since the way from the start needs other thresholds.
        slope: What a unit of time takes off the score.
    """

    horizon: float
    roots: int = 1
    thresholds: Array = np.empty(0)
    factors: Array = np.empty(0)
    stride: int = 1
    grid: Array = np.empty(0)
    late: bool = False
    slope: float = 0.0

    @property
    def split_from(self) -> float:
        return float(self.late * WINDOWS[0] / 2 * self.horizon)


class Batch(NamedTuple):
    """Some of a replica's `notes`, the variables that were `seen` at each stay, and the replica's `course`."""

    notes: Array
    seen: Array
    course: Any
    variables: Variables
    rule_counts: Array


class _Layout(NamedTuple):
    variables: Variables
    monitor: Monitor
    walker: Any


class OutgrownError(Exception):
    """An unbounded queue has left the states that were laid out."""


class Question:
    """Something that is rare, or may be. A subclass says what the trials look for, and what their notes mean.

    Attributes:
        end: The last time that matters, or infinity.
        score: The user's score, if there is one.
        start_score: The score of the initial state.
        can_settle: Whether the chance of the rare thing in a unit of time may become constant.
        races_the_clock: Whether the default score never falls, and must rise to 1 by the end.
        counted: The mask of the cumulative flows whose jumps are noted.
        stay_times: The times at which stays are noted, or None to note them all along.
    """

    counted = 0
    races_the_clock = False
    stay_times: Array | None = np.empty(0)

    def __init__(self, model: Model, end: float, score: str | None) -> None:
        self.model, self.end, self.score = model, end, score
        self.can_settle = not any(one.slopes[-1] and not one.period for one in model.system(0).schedules)
        self._layouts: dict[int, _Layout] = {}
        layout = self._layout(first_layout(model))
        self.can_split = not isinstance(layout.walker, Replay)
        readings = layout.monitor.readings(layout.variables)
        self.start_score = score_of(layout.monitor, readings, layout.monitor.scratch())

    def conditions(self, variables: Variables) -> tuple[Steps, Steps]:
        """The margins of the event and of its rival. Any further variables that the notes need are added too."""
        raise NotImplementedError

    def default_score(self, variables: Variables) -> Steps:
        raise NotImplementedError

    def gains(self, batch: Batch, design: Design) -> Array:
        """What each note adds to the answer, roughly. The gains steer the splitting, and show how well it went."""
        raise NotImplementedError

    def tally(self, batch: Batch, design: Design) -> Tally:
        """The sums from which the answer follows. "gained", over any "exposed", is a rate in each of the WINDOWS."""
        raise NotImplementedError

    def answers(self, means: Tally, design: Design) -> Tally:
        """The answers for each row of tallies per root. The first row is that of all replicas.

        "wanted" holds the numbers that are to be precise. If "unsettled" is positive, they lean on a settled rate.
        """
        raise NotImplementedError

    def rule_of(self, jump: int) -> str:
        """How a message names the rule of one of the system's jumps."""
        origin = self._layout(first_layout(self.model)).variables.system.jumps[jump].origin
        return f"rule {origin.name!r}" if origin.name else f"rule {origin.position}"

    def on_any_layout(self, use: Callable[[Iterator[Batch]], Value], *replica: Any) -> Value:
        """What `use` makes of the batches of `_replica`.

        If a queue outgrows the layout, they are run again on a larger one.
        """
        size = first_layout(self.model)
        while True:
            try:
                return use(self._replica(size, *replica))
            except OutgrownError:
                size = larger_layout(self.model, size)

    def _replica(self, size: int, design: Design, key: Array, index: int, pilot_steps: int = 0) -> Iterator[Batch]:
        """Run a replica. A pilot notes rises too, and starts further roots until it has taken `pilot_steps`."""
        variables, monitor, walker = self._layout(size)
        system = variables.system
        orders = Orders(
            horizon=float(design.horizon),
            split_from=design.split_from,
            slope=float(design.slope),
            windows=np.concatenate([[-math.inf], design.thresholds, [math.inf]]),
            factors=np.array(design.factors, float),
            weights=1 / np.cumprod(np.append(1.0, design.factors)),
            times=np.array(() if self.stay_times is None else self.stay_times, float),
            stride=design.stride * (self.stay_times is None),
            counted=uint64(self.counted),
            notes_rises=pilot_steps > 0,
            boundary=system.states - self.model.truncation_levels.step * self.model.unbounded,
        )
        parts = walker.records(system), monitor.readings(variables), np.zeros(3)
        memory, arrays = packed(leaves(parts))
        trial = Trial(memory.view(uint64), *shaped_like(parts, iter(arrays)))
        rule_counts = np.zeros((len(system.jumps) * (pilot_steps > 0 and index == 0), 2))
        replica = _new_replica(trial, monitor, walker, rule_counts, orders, random.new_generator(key, index))
        course, feed = replica.course[0], Feed(self.model, design.horizon, key, index)
        steps_a_call = max((1 << 24) // (len(trial.memory) + 64), 1)
        while course["status"] != BETWEEN_ROOTS or course["roots"] < design.roots or course["steps"] < pilot_steps:
            to_go = int(pilot_steps - course["steps"])
            roots = -1 if to_go > 0 else max(design.roots, int(course["roots"]))
            course["notes"] = 0
            restart.run(
                walker, monitor, orders, trial, replica, min(steps_a_call, to_go) if to_go > 0 else steps_a_call, roots
            )
            if course["status"] == OUTGROWN:
                raise OutgrownError
            if course["status"] == STUCK:
                if not isinstance(walker, Replay):
                    raise _why_stuck(system, walker, replica)
                feed.refill(int(course["roots"]), trial.records, replica.walker_scratch)
                course["status"] = restart.RUNNING
            yield Batch(
                replica.notes[: course["notes"]], replica.seen[: course["notes"]], course, variables, rule_counts
            )

    def _layout(self, size: int) -> _Layout:
        """A model's own kernel is the fastest walker. Rules serve large classes, and count the jumps of flows."""
        if size not in self._layouts:
            model, system = self.model, self.model.system(size)
            variables, formulas = self._formulas(system)
            counts_jumps, kernel = bool(variables.totals or self.counted), model.kernel()
            steps_one_by_one = kernel is not None and not (kernel.later or kernel.has_clocks or kernel.own_engine)
            walker: Any
            if not model.beyond_rules(False) and (counts_jumps or not steps_one_by_one or model.n > OBJECTS_IN_CACHE):
                merged = system.lumped()[0].with_idle_jumps if counts_jumps else system.lumped()[0]
                (variables, formulas), walker = self._formulas(merged), RuleWalker.of(merged)
            elif counts_jumps:
                raise NotApplicableError(f"{model.beyond_rules(False)}, so its jumps cannot be counted one by one.")
            elif kernel is not None and steps_one_by_one:
                walker = KernelWalker.of(kernel, system)
            else:
                walker = Replay(np.repeat(np.arange(system.rows), system.counts))
            self._layouts[size] = _Layout(variables, Monitor.of(variables, formulas), walker)
        return self._layouts[size]

    def _formulas(self, system: System) -> tuple[Variables, list[Steps]]:
        variables = Variables(self.model, system)
        conditions = self.conditions(variables)
        score = self.default_score(variables) if self.score is None else formula_of("score", self.score, variables)
        return variables, [score, *conditions]


def _new_replica(
    trial: Trial, monitor: Monitor, walker: Any, rule_counts: Array, orders: Orders, generator: Array
) -> Replica:
    levels, readings = len(orders.weights), trial.readings
    require_memory("Splitting", levels * trial.memory.nbytes, "Use fewer objects.")
    saved, course = np.empty((levels, len(trial.memory)), uint64), np.zeros(1, COURSE)
    saved[0] = trial.memory
    course["status"], course["countdown"] = BETWEEN_ROOTS, int(generator[0]) % max(orders.stride, 1)
    width = (len(readings.sums) + len(readings.states)) * bool(orders.stride or len(orders.times))
    notes = min(NOTES, (1 << 22) // (width + 1) + 8)
    return Replica(
        course=course,
        saved=saved,
        waiting=np.zeros((levels, 2), np.int64),
        notes=np.empty(notes, NOTE),
        seen=np.empty((notes, width)),
        moves=np.zeros(walker.most_moves, MOVE),
        supply=Words.of(generator),
        walker_scratch=walker.scratch(rule_counts),
        monitor_scratch=monitor.scratch(),
    )


def _why_stuck(system: System, walker: Any, replica: Replica) -> Exception:
    if isinstance(walker, RuleWalker):
        bytecode.require_rates(system, replica.walker_scratch[2])
    return NotApplicableError("A queue outgrew the room that this policy's kernel has for it. Set a buffer.")
