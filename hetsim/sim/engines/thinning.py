"""Thinning for any rules: a proposal costs O(1), and takes no branch.

A proposal is a family (see `families.py`) and its participants. The participants' states select an entry of a table,
which gives the chance that the proposal fires, and the states after it. A formula lowers that chance; see
`squeezes.py`.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint32, uint64

from hetsim.core.compiled.bytecode import FAULT, STATUS
from hetsim.core.compiled.system import System
from hetsim.sim.engines import squeezes
from hetsim.sim.engines.base import AHEAD, NO_BOUNDARY, PREFETCH_ABOVE, STATE, Log, log_jump
from hetsim.sim.engines.counters import add_jumps
from hetsim.sim.engines.families import CERTAIN, STAYS, Family
from hetsim.sim.engines.proposals import Proposals, draw
from hetsim.sim.engines.squeezes import Squeezes
from hetsim.support.arrays import Array
from hetsim.support.intrinsics import prefetch
from hetsim.support.jit import inline

FAMILY, UNIFORM, PARTICIPANTS = range(3)
"""The rows of `picks`: a proposal's family, its 31-bit uniform draw, and from there on its participants."""
FIRED, PROPOSED = range(2)
"""The entries of `ThinningRecords.tally`."""


class ThinningHalts(NamedTuple):
    """Thinning halts if an object enters state `boundary`, or fewer than `least_fired` of `window` proposals fire."""

    boundary: int
    window: int
    least_fired: int


class ThinningRecords(NamedTuple):
    """Each object's state, the proposals that were made and fired in the present window, and any `Box` of formulas."""

    states: Array
    tally: Array
    box: Any


class Thinning(NamedTuple):
    """The step tables of any system that has families.

    Attributes:
        proposals: The tables from which families and participants are drawn.
        chances: By entry (the family and the participants' states), the chance of firing, out of CERTAIN.
        after: By (entry, whether it fired, mover), flattened, the mover's new state.
        totals: By entry, the cumulative flows that count its jump. Empty if there are none.
        certain: Whether every chance is 0 or 1, so that no uniform draw is needed.
        states: The number of states.
        movers: A zero for each participant that may move. It is a tuple so that the loops over movers unroll.
        distinct: By family, how many participants must be different objects. Empty if no rule needs the check.
        window, least_fired: See `ThinningHalts`.
        boundary: The boundary state, or None, which compiles the check out.
        formulas: The tables of the formulas, or None, which compiles them out.
    """

    proposals: Proposals
    chances: Array
    after: Array
    totals: Array
    certain: bool
    states: uint64
    movers: tuple[int, ...]
    distinct: Array
    window: int
    least_fired: int
    boundary: int | None
    formulas: Squeezes | None

    @classmethod
    def of(cls, system: System, families: list[Family], halts: ThinningHalts) -> "Thinning":
        """The tables for a system with one row an object."""
        width = max(len(family.vectors) for family in families)
        chances, after = map(np.concatenate, zip(*(_entries(family, system.states, width) for family in families)))
        ever_moves = (after[:, 0] != after[:, 1]).any(axis=0)
        moving = np.flatnonzero(ever_moves)[-1] + 1
        # Movers from different states cannot be one object, so only a shared source needs the check.
        products = [jump.movers for jump in system.jumps if jump.matrix is None]
        may_coincide = any(len({mover.source for mover in movers}) < len(movers) for movers in products)
        return cls(
            proposals=Proposals.of(system, families),
            chances=chances,
            after=after[:, :, :moving].ravel(),
            totals=_totals(system, families, width),
            certain=not (may_coincide or system.factors or (chances % CERTAIN).any()),
            states=uint64(system.states),
            movers=(0,) * moving,
            distinct=np.array([family.distinct for family in families if may_coincide], np.int64),
            window=halts.window,
            least_fired=halts.least_fired,
            boundary=None if halts.boundary == NO_BOUNDARY else halts.boundary,
            formulas=Squeezes.of(system, families),
        )

    @property
    def draws(self) -> int:
        return self.proposals.draws + (not self.certain)

    @property
    def picks(self) -> int:
        return PARTICIPANTS + len(self.proposals.tables)

    def arrange(self, states: Array) -> ThinningRecords:
        box = () if self.formulas is None else self.formulas.box(states)
        return ThinningRecords(states.astype(STATE), np.zeros(2, np.int64), box)

    def draw_block(self, records: Any, words: Array, picks: Array) -> None:
        draw(self.proposals, len(records.states), words, picks[FAMILY], picks[PARTICIPANTS:])
        if not self.certain:
            uniforms, last_words = picks[UNIFORM], words[len(words) - 1]
            for i in range(len(uniforms)):
                uniforms[i] = last_words[i] >> uint64(33)
        _reject_coincidences(self.distinct, picks)

    def serve(self, records: Any, words: Array, picks: Array, steps: range, when: Array, log: Log | None) -> Any:
        return _serve(self, self.boundary, self.formulas, records, picks, steps, when, log)

    def copy_states(self, records: Any, out: Array) -> None:
        states = records.states
        for k in range(len(out)):
            out[k] = states[k]


def _entries(family: Family, states: int, width: int) -> tuple[Array, Array]:
    """One family's part of `chances` and `after`, for `width` participants. It ignores those that it does not have."""
    used = len(family.vectors)
    repeats = states ** (width - used)
    before = np.indices((states,) * width, STATE).reshape(width, -1).T
    targets = np.full(before.shape, STAYS, np.int16)
    targets[:, :used] = np.repeat(family.targets.reshape(-1, used), repeats, axis=0)
    after = np.where(targets == STAYS, before, targets).astype(STATE)
    chances = np.rint(family.rates.ravel() / family.rates.max() * CERTAIN).astype(uint32)
    return np.repeat(chances, repeats), np.stack([before, after], axis=1)


def _totals(system: System, families: list[Family], width: int) -> Array:
    """The table `totals`, in the order of `_entries`."""
    if not system.totals:
        return np.zeros(0, uint64)
    return np.concatenate([np.repeat(own.totals, system.states ** (width - len(own.vectors))) for own in families])


@inline
def _reject_coincidences(distinct: Array, picks: Array) -> None:
    """Give a proposal in which two movers are one object a uniform draw that no chance exceeds, so it never fires."""
    for later in range(1, len(picks) - PARTICIPANTS if len(distinct) else 0):
        for earlier in range(later):
            for i in range(picks.shape[1]):
                same = picks[PARTICIPANTS + earlier, i] == picks[PARTICIPANTS + later, i]
                if same and later < distinct[picks[FAMILY, i]]:
                    picks[UNIFORM, i] = CERTAIN


@inline
def _serve(
    tables: Thinning,
    boundary: int | None,
    formulas: Squeezes | None,
    records: ThinningRecords,
    picks: Array,
    steps: range,
    when: Array,
    log: Log | None,
) -> Any:
    """`Thinning.serve`. Numba drops a test for None only where that is an argument.

    A proposal that does not fire writes the old states back, which is cheaper than a branch.
    """
    states, moving, fired, halted = records.states, len(tables.movers), 0, uint64(0)
    for i in steps:
        entry = _entry_of(tables, states, picks, i)
        fires = picks[UNIFORM, i] < tables.chances[entry]
        if formulas is not None:
            chance, uniform = float(tables.chances[entry]), float(picks[UNIFORM, i])
            fires = squeezes.decide(formulas, records.box, picks[FAMILY, i], chance, uniform, when[i])
            if records.box.work[STATUS, FAULT]:
                return i + uint64(1)
        fired += fires
        old, new = (entry + entry) * uint64(moving), (entry + entry + uint64(fires)) * uint64(moving)
        if formulas is not None:
            for role in range(moving):
                before, after = tables.after[old + uint64(role)], tables.after[new + uint64(role)]
                squeezes.move(formulas, records.box, picks[PARTICIPANTS + role, i], before, after)
        if log is not None:
            add_jumps(log.counters.running, tables.totals, entry, fires)
            for role in range(moving if fires else 0):
                if tables.after[new + uint64(role)] != tables.after[old + uint64(role)]:
                    log_jump(log, when[i], picks[PARTICIPANTS + role, i], tables.after[new + uint64(role)])
        # Those that move come first and are written last, so a witness that is the same object cannot undo a move.
        at_boundary = False
        for back in range(moving):
            role = moving - 1 - back
            states[picks[PARTICIPANTS + role, i]] = state = tables.after[new + uint64(role)]
            if boundary is not None:
                at_boundary |= state >= boundary
        if at_boundary:
            halted = i + uint64(1)
            break
    return _end_of_steps(tables, records.tally, fired, halted, steps, picks)


@inline
def _entry_of(tables: Thinning, states: Array, picks: Array, i: Any) -> Any:
    """The table entry of proposal i: its family and its participants' states, as the digits of one number."""
    width = len(tables.proposals.tables)
    if len(states) > PREFETCH_ABOVE and i + AHEAD < uint64(picks.shape[1]):
        for role in range(width):
            prefetch(states, picks[PARTICIPANTS + role, i + AHEAD])
    entry = uint64(picks[FAMILY, i])
    for role in range(width):
        entry = entry * tables.states + uint64(states[picks[PARTICIPANTS + role, i]])
    return entry


@inline
def _end_of_steps(tables: Thinning, tally: Array, fired: int, halted: Any, steps: Any, picks: Array) -> Any:
    """Count the proposals that fired, and return what `serve` does: 0, or the step after which to halt.

    The yield is judged only at the end of a block, so the decision does not depend on the output times.
    """
    tally[FIRED] += fired
    if halted or steps.stop < uint64(picks.shape[1]):
        return halted
    tally[PROPOSED] += picks.shape[1]
    if tally[PROPOSED] >= tables.window:
        if tally[FIRED] < tables.least_fired:
            return steps.stop
        tally[FIRED] = tally[PROPOSED] = 0
    return uint64(0)
