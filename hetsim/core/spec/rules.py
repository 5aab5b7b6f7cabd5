"""Rules as users write them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from hetsim.core.spec.phase_type import PhaseType
from hetsim.core.spec.schedule import Schedule
from hetsim.support import checks
from hetsim.support.errors import InputError, unknown
from hetsim.support.frozen import Frozen


@dataclass(frozen=True, eq=False)
class Move:
    """One object's part in a rule: it goes from one state to another.

    Its arguments are checked when a model takes the rule, and a wrong one raises InputError there.

    Args:
        source: The state that the object leaves, by name or by number.
        target: The state that it enters. If that is `source`, the object takes part as a partner, distinct from
            the other movers, and stays where it is.
        weights: Multiplies the rule's rate. One number, one for each object, or the name of a parameter.
        restart: Whether the object's time under a rule with a `duration` starts afresh. By default it does if the
            object changes state, or if the rule changes nothing else, as when a request resets a timer.
    """

    source: str | int
    target: str | int
    weights: Any = 1.0
    restart: bool | None = None


@dataclass(frozen=True, eq=False)
class Watch:
    """The total weight of the objects in some states, which multiplies a rule's rate. Movers are counted too.

    Its arguments are checked when a model takes the rule, and a wrong one raises InputError there.

    Args:
        states: A state, a list of states, or a mapping from states to what an object counts for in each.
        weights: One number, one for each object, or the name of a parameter. It may also be a matrix whose row k
            holds the weights that the rule's only mover sees when it is object k, as on a contact network.

    >>> bikes_a_station = Watch({"one bike": 1, "two bikes": 2}, 1 / 10)
    """

    states: str | int | Sequence[str | int] | Mapping[Any, float]
    weights: Any = 1.0


@dataclass(eq=False, init=False)
class Rule(Frozen):
    """Distinct objects that jump together, at `rate` times their weights times all that is watched.

    Args:
        parts: One or more `Move`, and any number of `Watch`.
        rate: A number, a `Schedule`, or a formula. The name of a parameter is a formula too.
        where: Maps the formula's names to numbers, schedules and watches. Any other name is a parameter.
        matrix: With two movers, entry (k, j) multiplies the rate of the ordered pair (k, j). It is dense, sparse,
            or the name of a parameter.
        duration: A `PhaseType`, or the name of a parameter that is one. The first mover then waits, from when it
            entered its state, for a draw from this law divided by the rule's whole rate for it.
        name: Lets a `Flow` and the messages refer to the rule.

    Raises:
        InputError: A part is neither a `Move` nor a `Watch`. The rest is checked when a model takes the rule.

    >>> infection = Rule(Move("S", "I"), Watch("I"), rate=0.02, name="infection")
    >>> saturating = Rule(Move("S", "I"), rate="b * I / (1 + I)", where={"I": Watch("I", 1 / 50), "b": 3})
    """

    moves: tuple[Move, ...]
    watches: tuple[Watch, ...]
    rate: float | Schedule | str
    where: Mapping[str, Any]
    matrix: Any
    duration: PhaseType | str | None
    name: str
    _token: object = field(repr=False)

    def __init__(
        self,
        *parts: Move | Watch,
        rate: float | Schedule | str = 1.0,
        where: Mapping[str, Any] | None = None,
        matrix: Any = None,
        duration: PhaseType | str | None = None,
        name: str = "",
    ) -> None:
        moves = tuple([part for part in parts if isinstance(part, Move)])
        watches = tuple([part for part in parts if isinstance(part, Watch)])
        if len(moves) + len(watches) < len(parts):
            stranger = next(part for part in parts if not isinstance(part, Move | Watch))
            raise InputError(f"A rule is made of Move(...) and Watch(...), not {checks.shown(stranger)}.")
        if where is not None and not isinstance(where, Mapping):
            raise InputError(
                f"where = {checks.shown(where)}: map the formula's names to numbers, schedules or watches."
            )
        vars(self).update(moves=moves, watches=watches, rate=rate, where=dict(where or {}), matrix=matrix)
        vars(self).update(duration=duration, name=name, _token=object())  # copies share the token, for a Flow to find

    def mapped(self, change: Callable[[Any], Any], matrix: Any) -> "Rule":
        """This rule with `change` applied to each Move and Watch, and with another matrix."""
        where = {name: change(value) if isinstance(value, Watch) else value for name, value in self.where.items()}
        moves, watches = tuple(map(change, self.moves)), tuple(map(change, self.watches))
        if (moves, watches) == (self.moves, self.watches) and matrix is self.matrix and not where:
            return self
        return self._replaced(moves=moves, watches=watches, where=where, matrix=matrix)


def state_index(state: Any, states: Sequence[str]) -> int:
    """The number of a state that is given by name or by number."""
    if isinstance(state, str):
        if state in states:
            return states.index(state)
    elif isinstance(state, int | Integral) and 0 <= int(state) < len(states):
        return int(state)
    raise unknown("state", state.item() if isinstance(state, np.generic) else state, states)
