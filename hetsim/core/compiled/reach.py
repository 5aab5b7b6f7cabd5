"""Which states each object can reach, and which sums the jumps conserve."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hetsim.core.compiled.system import Jump, System
from hetsim.support.arrays import Array, group

UNCONSTRAINED = 1e-9
"""The conditions on a conserved sum have small whole coefficients, so an eigenvalue below this is rounding noise."""
OCCUPIED = 1e-7
"""A smaller probability at a fixed point is within the solver's tolerance of zero."""


class _Moves(NamedTuple):
    """The distinct moves of the jumps that can fire. Thousands of rules often share a few hundred moves.

    Attributes:
        ends: The source and the target state of each move, (move, 2).
        able: The kinds that can make it, (kind, move).
        uses: How often each jump makes it, (jump, move).
    """

    ends: Array
    able: Array
    uses: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Reach:
    """What can ever happen, judged from which weights are positive. It errs on the side of too much.

    Attributes:
        kinds: The kind of each row. Rows with the same start and the same positive weights form a kind.
        states: All that each kind can reach, (kind, state).
        live: Each jump that can fire, with the kinds that can play each of its movers.
    """

    kinds: Array
    states: Array
    live: list[tuple[Jump, list[Array]]]

    @classmethod
    def of(cls, system: System, occupied: Array | None = None) -> "Reach":
        """The reach from the initial state, or from the states marked in `occupied` (row, state)."""
        if occupied is not None:
            return _Exploration(system, occupied).reach()
        if system not in _from_the_start:
            _from_the_start[system] = _Exploration(system, None).reach()
        return _from_the_start[system]

    def spread(self) -> Array:
        """Probabilities (row, state) that are even over the states that each row can reach."""
        return (self.states / self.states.sum(axis=1, keepdims=True))[self.kinds]

    @cached_property
    def independent_movers(self) -> bool:
        """Whether every jump changes one object only, so that nothing is conserved across objects."""
        return all(sum(m.source != m.target for m in jump.movers) <= 1 for jump, _ in self.live)

    @cached_property
    def spans(self) -> Array:
        """For each kind, the projector onto the directions in which one object can move: (kind, S, S)."""
        kinds, states = self.states.shape
        return self.onto_spans(np.broadcast_to(np.eye(states), (kinds, states, states)), np.arange(kinds))

    def onto_spans(self, columns: Array, kinds: Array) -> Array:
        """Project columns (row, state, column) onto the directions in which an object of each row's kind can move.

        Those are the changes that sum to zero over each set of states that its moves connect.
        """
        moving, connected = (part[kinds] for part in self._connected_states)
        return moving[:, :, None] * columns - connected @ (connected.swapaxes(1, 2) @ columns)

    @cached_property
    def _connected_states(self) -> tuple[Array, Array]:
        """The states that a move touches, (kind, state), and each connected set as a unit vector (kind, state, set)."""
        kinds, states = self.states.shape
        kind, move = np.nonzero(self._moves.able)
        ends = self._moves.ends[move] + states * kind[:, None]  # one graph holds a copy of the states for each kind
        graph = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(kinds * states,) * 2)
        labels = connected_components(graph, directed=False)[1].reshape(kinds, states)
        sizes = np.bincount(labels.ravel())
        earlier_sets: Array = np.cumsum(sizes > 1) - (sizes > 1)  # sets are labelled in the order of their states
        numbers, moving = earlier_sets[labels] - earlier_sets[labels[:, :1]], sizes[labels] > 1
        vectors = np.zeros((kinds, states, numbers.max(initial=-1, where=moving) + 1))
        vectors[moving, numbers[moving]] = sizes[labels[moving]] ** -0.5
        return moving, vectors

    @cached_property
    def conserved(self) -> Array:
        """Weights (kind, state, law) whose sum over all objects no jump changes, as with a cache's list sizes.

        A law gives each move a gain, and the gains of a jump sum to zero. An object's weights must then rise by that
        gain along every move it can make. Each of these conditions is linear in the gains.
        """
        kinds, states = self.states.shape
        if self.independent_movers:
            return np.zeros((kinds, states, 0))
        ends, able, uses = self._moves
        sources, targets = ends.T
        steps = np.eye(states)[targets] - np.eye(states)[sources]
        own_steps = steps.T * able[:, None, :]
        potentials = np.linalg.pinv(own_steps @ steps, rcond=1e-10, hermitian=True) @ own_steps
        # steps @ potentials projects a kind's gains onto those that some weights would produce.
        produced = np.tensordot(able[:, :, None] * steps, potentials, ((0, 2), (0, 1)))
        conditions = np.diag(able.sum(axis=0)) - produced + (uses.T @ uses).toarray()
        sizes, gains = np.linalg.eigh(conditions)
        return potentials @ gains[:, sizes < UNCONSTRAINED]

    @cached_property
    def _moves(self) -> _Moves:
        numbers: dict[tuple[int, int, bytes], int] = {}
        ends: list[tuple[int, int]] = []
        able, jumps, moves = [], [], []
        for index, (jump, players) in enumerate(self.live):
            for mover, own in zip(jump.movers, players):
                if mover.source == mover.target:
                    continue
                number = numbers.setdefault((mover.source, mover.target, own.tobytes()), len(numbers))
                if number == len(ends):
                    ends.append((mover.source, mover.target))
                    able.append(own)
                jumps.append(index)
                moves.append(number)
        uses = sparse.csr_array((np.ones(len(moves)), (jumps, moves)), shape=(len(self.live), len(ends)))
        return _Moves(np.array(ends, int).reshape(-1, 2), np.array(able, bool).reshape(-1, len(self.states)).T, uses)


_from_the_start: WeakKeyDictionary[System, Reach] = WeakKeyDictionary()
"""The reach of each system from its initial state, for which one call asks many times."""


class _Exploration:
    """Tries each jump, and tries it again whenever more kinds have reached a state that held it back.

    A set of kinds is held as the bits of one integer, so trying a jump takes a microsecond or so.
    """

    def __init__(self, system: System, occupied: Array | None) -> None:
        self.jumps = [jump for jump in system.jumps if jump.constant > 0 and all(f.scale for f in jump.watchers)]
        by_matrix = {jump: system.eligible(jump) for jump in self.jumps if jump.matrix is not None}
        start = [system.initial] if occupied is None else list(occupied.T)
        members, self.kinds = group([*system.positive, *(rows for both in by_matrix.values() for rows in both), *start])
        self.kind_count = len(members)
        states = system.initial[members, None] == np.arange(system.states) if occupied is None else occupied[members]
        if not system.complete:  # the jumps that are not listed may lead anywhere
            states = np.ones_like(states)
        self.in_state, self.positive = _as_bits(states.T), _as_bits(system.positive[:, members])
        self.eligible = [
            [self.positive[mover.weights] for mover in jump.movers]
            if jump.matrix is None
            else _as_bits(np.array(by_matrix[jump])[:, members])
            for jump in self.jumps
        ]

    def reach(self) -> Reach:
        """Go on until no kind enters a new state."""
        waiting = deque(range(len(self.jumps)))
        blocked: list[list[int]] = [[] for _ in self.in_state]
        players: dict[int, tuple[int, ...]] = {}
        is_waiting = [True] * len(self.jumps)
        while waiting:
            index = waiting.popleft()
            is_waiting[index] = False
            able, wanted = self._players(index)
            for state in wanted:
                blocked[state].append(index)
            if not able:
                continue
            players[index] = able
            for mover, kinds in zip(self.jumps[index].movers, able):
                if kinds & ~self.in_state[mover.target]:
                    self.in_state[mover.target] |= kinds
                    for reader in blocked[mover.target]:
                        if not is_waiting[reader]:
                            is_waiting[reader] = True
                            waiting.append(reader)
                    blocked[mover.target].clear()
        as_masks = cache(lambda able: list(map(self._as_mask, able)))
        live = [(self.jumps[index], as_masks(players[index])) for index in sorted(players)]
        return Reach(self.kinds, np.array(list(map(self._as_mask, self.in_state))).T.copy(), live)

    def _players(self, index: int) -> tuple[tuple[int, ...], Sequence[int]]:
        """The kinds that can play each mover so far, if the jump can fire, and the states that could change that."""
        jump, in_state, eligible = self.jumps[index], self.in_state, self.eligible[index]
        able = tuple([kinds & in_state[mover.source] for mover, kinds in zip(jump.movers, eligible)])
        if not all(able):
            return (), [jump.movers[able.index(0)].source]
        for field in jump.watchers:
            if not any(self.positive[field.weights] & in_state[state] for state in field.states):
                return (), field.states
        return able, [mover.source for mover, own, every in zip(jump.movers, able, eligible) if own != every]

    def _as_mask(self, kinds: int) -> Array:
        packed = np.frombuffer(kinds.to_bytes(self.kind_count // 8 + 1, "little"), np.uint8)
        return np.unpackbits(packed, count=self.kind_count, bitorder="little").view(bool)


def _as_bits(masks: Array) -> list[int]:
    """Each row of a boolean matrix as the bits of an integer."""
    return [int.from_bytes(row.tobytes(), "little") for row in np.packbits(masks, axis=1, bitorder="little")]
