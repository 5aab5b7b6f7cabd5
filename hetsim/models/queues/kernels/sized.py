"""Job sizes with a phase-type law for any policy's kernel, by uniformizing the phases too.

Each server gets service attempts at the rate of the law's fastest phase, and an attempt takes the job in service one
step along the law's chain. Only an attempt that ends the job reaches the policy.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint32, uint64

from hetsim.models.queues.kernels.phase_steps import ONE, PhaseSteps, joined_state, split_states
from hetsim.models.queues.kernels.steps import CHANGE, SERVER
from hetsim.models.queues.sizes import JobSizes
from hetsim.sim.engines import alias
from hetsim.sim.engines.base import STATE, Log
from hetsim.support.arrays import Array
from hetsim.support.intrinsics import select

SERVICE = uint32(0xFFFFFFFF)
"""The change of a service attempt: -1 job, wrapped around."""


class SizedRecords(NamedTuple):
    """Each server's internal state as of the last halt, the phase of its job in service, and the policy's records."""

    states: Array
    phases: Array
    inner: Any


class Sized(NamedTuple):
    """Step tables that uniformize the phases, around those of a policy. The methods are those of `StepTables`.

    Attributes:
        inner: The policy's tables, whose service attempts come at `JobSizes.fastest_rate` times the speeds.
        steps: What a service attempt does to the phase.
        draws: The policy's random words for each step, and one more for the phase.
    """

    inner: Any
    steps: PhaseSteps
    draws: int
    picks: int

    @classmethod
    def of(cls, inner: Any, sizes: JobSizes) -> "Sized":
        generator, exit_rates = sizes.clock
        rates = np.column_stack([generator + sizes.fastest_rate * np.eye(sizes.phases), exit_rates])
        return cls(inner, PhaseSteps.of(rates / sizes.fastest_rate), int(inner.draws) + 1, int(inner.picks))

    def arrange(self, states: Array) -> SizedRecords:
        lengths, phases = split_states(states, self.steps)
        return SizedRecords(states.astype(STATE), phases, self.inner.arrange(lengths))

    def draw_block(self, records: SizedRecords, words: Array, picks: Array) -> None:
        self.inner.draw_block(records.inner, words[: len(words) - 1], picks)

    def serve(
        self, records: SizedRecords, words: Array, picks: Array, steps: range, when: Array, log: Log | None
    ) -> Any:
        """Settle each step's phase, and then hand that one step to the policy, which sees only lengths."""
        phases, lengths = records.phases, records.inner.lengths
        phase_words, end = words[self.draws - 1], uint64(len(self.steps.outcomes))
        for i in steps:
            server, attempt = uint64(picks[SERVER, i]), picks[CHANGE, i] == SERVICE
            phase = uint64(phases[server])
            following = uint64(self.steps.outcomes[phase, alias.draw(self.steps.pieces, phase_words[i])])
            outcome = select(attempt & (lengths[server] > 0), following, phase)
            phases[server] = select(outcome == end, uint64(0), outcome)
            # An attempt that does not end the job becomes a step of 0 jobs, which changes nothing.
            picks[CHANGE, i] = select(attempt & (outcome != end), uint64(0), uint64(picks[CHANGE, i]))
            logged = 0 if log is None else log.length[0]
            halted = self.inner.serve(records.inner, words, picks, range(i, i + ONE), when, log)
            if log is not None:  # noqa: SIM102  (Numba drops the branch only if the test stands alone)
                if log.length[0] > logged:  # the policy logged a length, where engines log internal states
                    mover = log.objects[logged]
                    log.states[logged] = joined_state(lengths[mover], phases[mover], self.steps)
            if halted:
                self.copy_states(records, records.states)
                return i + ONE
        return uint64(0)

    def copy_states(self, records: SizedRecords, out: Array) -> None:
        for server in range(len(out)):
            out[server] = joined_state(records.inner.lengths[server], records.phases[server], self.steps)
