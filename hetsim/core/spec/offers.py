"""What the solvers may ask of a model, beyond its rules.

Every answer is only a faster or safer way to what the rules give. A model of plain rules offers nothing,
and a built-in one overrides what it knows. A policy that rules cannot express says so, and brings its own kernel.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from hetsim.core.compiled.formula import Formula
from hetsim.core.compiled.system import System
from hetsim.core.results.caveats import Caveat
from hetsim.core.spec.schedule import Schedule
from hetsim.support.arrays import Array


class StepTables(Protocol):
    """A NamedTuple that carries out uniformized steps, which come at a fixed total rate and may change nothing.

    The methods after `arrange` are compiled into the loop of `sim/engines/uniformization.py`. Only tables that keep
    clocks of their own need `begin` and `catch_up`.
    """

    @property
    def draws(self) -> int:
        """Random words for each step."""

    @property
    def picks(self) -> int:
        """Rows that `draw_block` fills."""

    def arrange(self, states: Array) -> tuple[Array, ...]:
        """The records that `serve` keeps, for objects in these states."""

    def begin(self, records: Any, generator: Array) -> None:
        """Make any draws that the records need before a replica's first step."""

    def draw_block(self, records: Any, words: Array, picks: Array) -> None:
        """Turn words (draw, step) into picks (row, step), as far as that does not depend on the state."""

    def serve(self, records: Any, words: Array, picks: Array, steps: range, when: Array, log: Any) -> Any:
        """Carry out some of a block's steps, and note their jumps in the log if there is one.

        Returns 0 or, to halt the chain after some step, the number of the next.
        """

    def catch_up(self, records: Any, time: float) -> None:
        """Carry out all that happens between the steps, up to the time of a snapshot."""

    def copy_states(self, records: Any, out: Array) -> None:
        """Write each object's state."""


class Thinned(NamedTuple):
    """A `schedule` at whose peak a kernel proposes, and the same kernel `at_ceiling`, for the times below that."""

    schedule: Schedule
    at_ceiling: Callable[[float], Any]


class Kernel(NamedTuple):
    """A simulation kernel that is tuned for one model.

    Attributes:
        name: What `info["method"]` reports.
        step_rate: The total rate of its uniformized steps.
        tables: Builds its tables, which is put off until they are needed.
        steps_to_move: About how many steps pass before a typical object has moved, if that is known.
        ordered: Whether its records hold more than the objects' states, such as the order of an LRU list.
            Such records are handed on when the model changes.
        later: The kernels that take over, each with the time at which it does.
        thinned: The schedule that it follows by thinning, if there is one.
        has_clocks: Whether its objects keep clocks of their own. Its steps then need their times even in steady
            state, and a snapshot costs as much as a step for each object.
        unlogged: A faster kernel for a run that starts at time 0 and keeps no log of jumps, if there is one.
        rule_names: The rule of each kind of step that it counts for cumulative flows.
        own_engine: Builds an engine of the model's own, from the model and the output times, where uniformized steps
            cannot run it. `tables` is then never called.
    """

    name: str
    step_rate: float
    tables: Callable[[], StepTables]
    steps_to_move: float | None = None
    ordered: bool = False
    later: tuple[tuple[float, Any], ...] = ()
    has_clocks: bool = False
    unlogged: Any = None
    thinned: Thinned | None = None
    rule_names: tuple[str, ...] = ()
    own_engine: Callable[[Any, Array | None], Any] | None = None


class OwnChain(NamedTuple):
    """A small chain on rows of whole numbers, for the exact solver, where rules cannot give it.

    Attributes:
        log10_size: The logarithm of a bound on its number of states.
        start: Gives the first row.
        jumps: For rows (row, ...), each way to leave: the rates, the rows after it, and any formula of time that
            multiplies the rates.
        states: Each object's state, (row, object).
        by_object: Whether a row is simply each object's state, and every jump moves one object. The rates and the
            rows that `jumps` gives are then (row, object): each object's rate, and the state to which it alone would
            go. Objects with equal parameters must be treated alike, and the solver counts them.
    """

    log10_size: float
    start: Callable[[], Array]
    jumps: Callable[[Array], Iterable[tuple[Array, Array, Formula | None]]]
    states: Callable[[Array], Array]
    by_object: bool = False


class SteadyLaw(NamedTuple):
    """The exact steady state in closed form. `solve` gives the probabilities on the rows of a system."""

    name: str
    seconds_a_row: float
    solve: Callable[[System], Array]


class Probed(NamedTuple):
    """Snapshots of a simulation at which to ask where a customer would go. A cell is one object, or equal objects.

    Attributes:
        states: The internal state of each cell, (snapshot, cell).
        heads: The number of objects in it, (snapshot, cell).
        rows: Each cell's row of a result.
        replicas: Each snapshot's replica.
        outputs: The number of its output time.
    """

    states: Array
    heads: Array
    rows: Array
    replicas: Array
    outputs: Array


class SojournTimes(Protocol):
    """The law of the time that a customer spends in the system. Probabilities are (..., row, internal state)."""

    @property
    def grid(self) -> Array:
        """The times at which `tail` is given."""

    def tail(self, probabilities: Array) -> Array:
        """In steady state, the chance of a longer stay than each time of the grid. Its spread gives the intervals."""

    def details(self, probabilities: Array) -> dict[str, Array]:
        """What a result must keep in order to give any percentile in steady state."""

    def followed_by(self, time: float, other: Any) -> "SojournTimes | None":
        """The law if another model's rules hold from `time` on, or None if it is not known."""

    def times_to_solve(self, times: Array) -> Array:
        """The output times, and those others at which `details_over_time` needs the probabilities."""

    def details_over_time(self, times: Array, probabilities: Array) -> dict[str, Array]:
        """What a result must keep over time, from the probabilities at the `times_to_solve`."""

    def add_probes(self, totals: Array | None, probed: Probed, times: Array) -> Array:
        """Add snapshots to whole-numbered totals, whose last axis may widen. None stands for totals that are zero."""

    def details_of_probes(self, totals: Array) -> dict[str, Array]:
        """What a simulation must keep over time."""


Mend = Callable[[Array, Array, Array, np.random.Generator], None]
"""Changes a few states in place, so that they keep what the rules conserve.

Its arguments are the independently drawn states, their law (row, state), each object's row, and a generator.
"""


class Offers:
    """The questions, each with the answer of a model that has nothing to offer."""

    @property
    def highest_state(self) -> str | None:
        """The name by which conditions and scores know the highest state of any object, such as "longest_queue"."""
        return None

    def beyond_rules(self, steady: bool) -> str | None:
        """Why rules cannot give this chain's `steady` state, or else its path. None if they can."""
        return None

    def own_chain(self) -> OwnChain | None:
        """The whole chain, for the exact solver, if rules cannot give it."""
        return None

    def steady_law(self) -> SteadyLaw | None:
        """The exact steady state, where a closed form gives it."""
        return None

    def beyond_truncation(self) -> Mapping[str, float]:
        """Steady observables in closed form, where the objects are independent and would need thousands of states."""
        return {}

    def steady_caveats(self) -> list[Caveat]:
        """Reasons why there may be no steady state."""
        return []

    def sojourn_times(self, steady: bool) -> SojournTimes | None:
        """The law of a customer's time in the system, in `steady` state or over time, if there are customers."""
        return None

    @property
    def counted_observables(self) -> tuple[str, ...]:
        """The observables that no state gives, and that only the model's own engine counts."""
        return ()

    @property
    def job_type_names(self) -> tuple[str, ...]:
        """The types of customer, for each of which a result has figures of its own."""
        return ()

    @property
    def needs_chain_law(self) -> bool:
        """Whether the exact solver must call `chain_details`, since each object's probabilities are not enough."""
        return False

    def chain_details(
        self, states: Array, lumps: Array, rows: Array, laws: Array, times: Array | None
    ) -> dict[str, Array]:
        """What a result must keep for its percentiles, from the whole chain.

        Args:
            states: (chain state, object).
            lumps: The lump of each of those objects.
            rows: For each, a row of a result whose objects are like it.
            laws: The chain's law at each output time, or its one steady law, (time, chain state).
            times: The output times, or None for the steady state.
        """
        raise NotImplementedError

    def serves_in_turn(self) -> bool:
        """Whether each object is one server, which serves like jobs to the end in the order in which they came.

        The rules named "arrival" then bring the jobs, and all others serve them at the speed of their mover's weight.
        """
        return False

    def slowest_rate(self, system: System) -> float | None:
        """The least rate at which an object of `system` leaves a state, if there are no rules to read it from."""
        return None

    def in_order(self, order: Array) -> Any:
        """A model whose kernel and own chain are this one's with the rows in another order."""
        return self

    def fixed_point(self, system: System) -> Array | None:
        """The mean field's stable fixed point on the rows of `system`, where a closed form gives it."""
        return None

    def fixed_point_gradient(self, system: System, gradient: Array) -> dict[str, Array]:
        """Turn a gradient in `fixed_point`, (row, state), into gradients in the `row_parameters`, each for one object.

        Only a policy that has a fixed point and no rules needs this. With rules, the adjoint method gives it.
        """
        raise NotImplementedError

    def relaxation_time(self) -> float | None:
        """The relaxation time of the mean field at `fixed_point`, where a closed form gives it."""
        return None

    def has_one_attractor(self) -> bool:
        """Whether the mean field is known to have one stable fixed point at most, so that no other is sought."""
        return False

    def for_mean_field(self, steady: bool) -> Any:
        """The model whose mean field to use: this one, or one with the same limit for large n and a smaller error."""
        return self

    def mean_field_caveats(self, system: System, x: Array, times: Array | None) -> list[Caveat]:
        """What the mean field x, (..., row of `system`, state), is known to miss."""
        return []

    def conditioned_on(self) -> tuple[int, ...] | None:
        """Head counts of states 1, 2, ..., if the steady state is `fixed_point`'s independent law given those."""
        return None

    def least_relaxation_time(self) -> float:
        """A relaxation time that the chain is known to have and that its mean field may miss."""
        return 0.0

    def kernel(self) -> Kernel | None:
        """A simulation kernel for this model alone."""
        return None

    def mend_draw(self) -> Mend | None:
        """A way to make a draw from the fixed point keep what the rules conserve, so that replicas can start there."""
        return None

    def require_successor(self, other: Any) -> None:
        """Raise if the objects cannot be handed on to this other model, although it has the same states."""
