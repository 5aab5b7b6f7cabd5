"""Drawing the sizes, timeouts and patiences of many jobs side by side. Each is a fixed time or has a phase-type law."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import uint32, uint64
from scipy.linalg import block_diag

from hetsim.core.compiled.phases import Clock
from hetsim.core.spec.phase_type import PhaseType
from hetsim.models.queues.job_types import Jobs, Limit
from hetsim.models.queues.kernels.phase_steps import PhaseSteps
from hetsim.sim.engines import alias, random
from hetsim.support.arrays import Array, aligned_zeros
from hetsim.support.jit import inline, kernel

SIZE, TIMEOUT, PATIENCE, KINDS = range(4)
"""The kinds of amount, and their number."""
NO_TIME = 0
"""The one phase of every fixed amount. It takes no time, and leads to the end."""


class Laws(NamedTuple):
    """The amounts of all types of job, with the phases of all their laws numbered as those of one chain.

    Each law is taken in the form of `PhaseType.clock`, which always starts in its first phase.

    Attributes:
        first_phases: Where each amount starts, (kind, type).
        fixed: Each fixed amount, and 0 for a law, (kind, type).
        means: The mean length of each phase.
        steps: Where the end of a phase leads. One draw serves for any phase; see `PhaseSteps`.
        is_constant: For each kind, whether all jobs have the same amount.
        has_phases: For each kind, whether some type has a law of several phases.
    """

    first_phases: Array
    fixed: Array
    means: Array
    steps: PhaseSteps
    is_constant: Array
    has_phases: Array

    @classmethod
    def of(cls, jobs: Jobs) -> "Laws":
        exponential = PhaseType.erlang(1)
        size_laws = [sizes.law or exponential for sizes in jobs.sizes]
        by_kind: list[Sequence[Limit]] = [size_laws, jobs.timeouts, jobs.patiences]
        laws = list(dict.fromkeys(amount for kind in by_kind for amount in kind if isinstance(amount, PhaseType)))
        clocks = [Clock(-np.ones((1, 1)), np.ones(1)), *(law.clock() for law in laws)]  # the first is that of NO_TIME
        first_phase: dict[Limit, Any] = dict(zip(laws, np.cumsum([len(clock.exit_rates) for clock in clocks])))
        generator = block_diag(*(clock.generator for clock in clocks))
        exit_rates = np.concatenate([clock.exit_rates for clock in clocks])
        means = -1 / generator.diagonal()
        means[NO_TIME] = 0
        return cls(
            first_phases=np.array([[first_phase.get(amount, NO_TIME) for amount in kind] for kind in by_kind], uint32),
            fixed=np.array([[0.0 if amount in first_phase else amount for amount in kind] for kind in by_kind]),
            means=means,
            steps=PhaseSteps.of(np.column_stack([np.maximum(generator, 0), exit_rates])),
            is_constant=np.array([len(set(kind)) == 1 and kind[0] not in first_phase for kind in by_kind]),
            has_phases=np.array([any(getattr(amount, "phases", 0) > 1 for amount in kind) for kind in by_kind]),
        )


class Scratch(NamedTuple):
    """Room for draws, with an entry for each job of a block.

    Attributes:
        words: Random words.
        exponentials: Variates of mean 1.
        going: The jobs whose amount has not ended yet.
        phases: The phase of each of those.
        draws: The draw that settles its next phase.
    """

    words: Array
    exponentials: Array
    going: Array
    phases: Array
    draws: Array

    @classmethod
    def of(cls, jobs: int) -> "Scratch":
        going, phases, draws = (np.zeros(jobs, uint32) for _ in range(3))
        return cls(aligned_zeros(jobs, uint64), np.zeros(jobs), going, phases, draws)


@kernel
def draw_exponentials(generator: Array, scratch: Scratch, count: int) -> None:
    """Overwrite at least the first `count` exponentials."""
    words, exponentials = scratch.words, scratch.exponentials
    for i in range(_draw_words(generator, words, count)):
        exponentials[i] = random.exponential(words[i])


@kernel
def draw_amounts(laws: Laws, generator: Array, types: Array, amounts: Array, scratch: Scratch) -> None:
    """Fill `amounts` (kind, job), for jobs of these types."""
    for kind in range(KINDS):
        row, fixed, first_phases = amounts[kind], laws.fixed[kind], laws.first_phases[kind]
        if laws.is_constant[kind]:
            row[:] = fixed[0]
            continue
        draw_exponentials(generator, scratch, len(types))
        for job in range(len(types)):
            row[job] = fixed[types[job]] + laws.means[first_phases[types[job]]] * scratch.exponentials[job]
        if laws.has_phases[kind]:
            for job in range(len(types)):
                scratch.going[job], scratch.phases[job] = job, first_phases[types[job]]
            _add_later_phases(laws, generator, row, scratch)


@inline
def _add_later_phases(laws: Laws, generator: Array, amounts: Array, scratch: Scratch) -> None:
    """In each round, every job that is still going takes one more step. So no branch depends on a single job."""
    going, phases, count = scratch.going, scratch.phases, len(amounts)
    while count:
        drawn = _draw_words(generator, scratch.words, count)
        alias.fill(laws.steps.pieces, scratch.words[:drawn], scratch.draws[:drawn])
        kept = uint64(0)
        for i in range(count):  # a job that has ended is written just past the list, where the next overwrites it
            phase = laws.steps.outcomes[phases[i], scratch.draws[i]]
            going[kept], phases[kept] = going[i], phase
            kept += uint64(phase < len(laws.means))
        count = int(np.int64(kept))
        draw_exponentials(generator, scratch, count)
        for i in range(count):
            amounts[going[i]] += laws.means[phases[i]] * scratch.exponentials[i]


@inline
def _draw_words(generator: Array, words: Array, count: int) -> int:
    """Overwrite at least `count` words, and return their number. The generator makes them COPIES at a time."""
    drawn = (count + random.COPIES - 1) // random.COPIES * random.COPIES
    random.fill(generator, words[:drawn])
    return drawn
