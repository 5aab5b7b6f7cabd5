"""The engine that follows jobs: it makes and widens a replica's records, and hands them from one model to the next."""

from typing import Any, NamedTuple

import numpy as np

from hetsim.core.results.estimate import Estimate
from hetsim.core.spec.offers import Kernel
from hetsim.core.spec.switching import Regime, Switching
from hetsim.models.queues.following import loop
from hetsim.models.queues.following.amounts import Scratch, draw_amounts
from hetsim.models.queues.following.counting import Counting
from hetsim.models.queues.following.in_turn import InTurn
from hetsim.models.queues.following.loop import DONE, EDGES_PASSED, IS_CRAMPED, IS_WARM, REGIME, Farm, State
from hetsim.models.queues.following.records import Discipline, Records
from hetsim.models.queues.following.sharing import Sharing
from hetsim.models.queues.following.traffic import BLOCK, Block, Traffic
from hetsim.models.queues.kernels.steps import RULE_NAMES
from hetsim.models.queues.ledger import FINISHED
from hetsim.models.queues.policy import Policy
from hetsim.models.queues.service import Service
from hetsim.sim.engines.base import STATE, Engine, Log, copied, shaped_like, states_needed
from hetsim.support.arrays import Array, aligned_zeros
from hetsim.support.errors import TooLargeError
from hetsim.support.intrinsics import LANES
from hetsim.support.limits import MAX_STATES, require_memory

DISCIPLINES: dict[str, Any] = {"fcfs": InTurn, "ps": Sharing}
METHOD = "job-following kernel"
LOOKS_A_CALL = 1_000_000
"""About ten milliseconds of work, after which Python may look for a request to stop."""


def job_kernel(arrivals: float) -> Kernel:
    """What a model offers as its kernel, if at most this many jobs arrive in a unit of time."""
    step_rate = max(arrivals, 1e-100)
    return Kernel(METHOD, step_rate, NotImplemented, has_clocks=True, own_engine=JobEngine, rule_names=RULE_NAMES)


class _Tables(NamedTuple):
    """One regime, with one row a server. `farms` holds its `Farm` for each number of places that a server has had."""

    policy: Policy
    service: Service
    discipline: Discipline
    traffic: Traffic
    farms: dict[int, Farm]

    @classmethod
    def of(cls, model: Any) -> "_Tables":
        policy, service = model.policy.expanded(), model.service.in_order(model.policy.rows_of_servers)
        discipline = DISCIPLINES[service.discipline].of(service.cores)
        return cls(policy, service, discipline, Traffic.of(policy, service.jobs, model.arrival_rate), {})


class JobEngine(Engine):
    """Simulates a `Supermarket`, or several that take over from each other, at the output `times` or in steady state.

    A snapshot holds each server's number of jobs. The jobs of a first snapshot are taken to have just arrived.
    """

    method = METHOD

    def __init__(self, model: Any, times: Array | None) -> None:
        regimes = model.regimes if isinstance(model, Switching) else (Regime(0.0, model),)
        ordered = {own: own if own is model else own.in_order(model.order_in(own)) for _, own in regimes}
        tables = {own: _Tables.of(in_order) for own, in_order in ordered.items()}
        self.model, self.is_steady, self.buffer = model, times is None, regimes[0].model.buffer or 2 * MAX_STATES
        self.regimes, self.starts = [tables[own] for _, own in regimes], np.array([start for start, _ in regimes])
        self.counting = Counting([ordered[own] for _, own in regimes], self.starts, times)

    def start(self, snapshot: Array, generator: Array, now: float = 0.0) -> State:
        counting, position = self.counting, np.zeros(loop.POSITIONS, np.int64)
        position[[EDGES_PASSED, loop.SEATED]] = np.searchsorted(counting.edges, now), snapshot.sum()
        records = Records.without_servers(counting.shape, counting.grid[1])
        completions = np.zeros(len(counting.edges))
        block = self._enter(position, int(np.searchsorted(self.starts, now, "right")) - 1, now)
        return self._seated(State(generator, block, records, position, np.array([float(now)]), completions), snapshot)

    def restore(self, saved: Any) -> State:
        block = Block._make(Block._fields)._replace(scratch=Scratch._make(Scratch._fields))
        nested = {"block": block, "records": Records._make(Records._fields)}
        return shaped_like(State._make(map(nested.get, State._fields)), iter(copied(saved)))

    def advance(self, state: State, times: Array, out: Array, log: Log | None) -> tuple[State, int]:
        following = state.position[REGIME] + 1
        if following < len(self.starts) and times[0] > self.starts[following]:
            lengths = self.blank_snapshot(state)
            state, has_ended = self._run(state, self.starts[following : following + 1], lengths[None], log)
            return self._handed_on(state, following, lengths) if has_ended else state, 0
        if following < len(self.starts):
            times = times[: np.searchsorted(times, self.starts[following], "right")]
        if not self.is_steady or state.position[IS_WARM]:
            return self._run(state, times, out, log)
        state, reached = self._run(state, times[:1], out, log)
        if reached:  # in steady state, the count begins at the first snapshot
            state.position[IS_WARM], state.records.ledger[:] = True, 0
        return state, reached

    def now(self, state: State) -> float:
        return float(state.now[0])

    def blank_snapshot(self, state: State) -> Array:
        return np.empty(self.model.n, STATE)

    def take_ledger(self, state: State) -> Array | None:
        if not self.counting.cells:
            return None
        state = state if self.is_steady else self._run_out(state)
        found = self.counting.packed(state.records.ledger, state.completions)
        state.records.ledger[:] = 0
        return found

    def read_ledgers(self, batches: Array, confidence: float) -> tuple[dict[str, Estimate], dict[str, Array]]:
        return self.counting.read(batches, confidence)

    def _run(self, state: State, times: Array, out: Array, log: Log | None) -> tuple[State, int]:
        """One call of the loop, within one regime."""
        tables, budget, logged = self.regimes[state.position[REGIME]], LOOKS_A_CALL, 0
        if log is not None and len(log.times):  # each job that is there or comes may be logged twice
            logged = log.length[0]
            budget = (len(log.times) - logged - int(state.records.lengths.sum())) // 2 - BLOCK
            if budget <= 0:
                raise TooLargeError(
                    f"A log of jumps can follow fewer than {len(log.times):,} jobs at once: leave events out."
                )
        farm = self._farm(tables, state.records)
        reached = loop.advance(tables.discipline, farm, tables.traffic, state, np.array(times), out, log, budget)
        if log is not None:  # a server's departures were logged when it was next looked at
            new = slice(logged, log.length[0])
            order = np.argsort(log.times[new], kind="stable")
            for entries in (log.times, log.objects, log.states):
                entries[new] = entries[new][order]
        if state.position[IS_CRAMPED]:
            state.position[IS_CRAMPED], narrow = False, state.records.jobs
            jobs = self._room(narrow.shape[1], narrow.shape[2] - 1)
            jobs[..., : narrow.shape[2]] = narrow
            state = state._replace(records=state.records._replace(jobs=jobs))
        return state, reached

    def _run_out(self, state: State) -> State:
        """Run on until the last window has closed, and every job that came in a window has its outcome."""
        out, end = self.blank_snapshot(state)[None], self.counting.edges[-2]
        # A call from Python takes as long as a block of jobs, so no step is shorter than that.
        service, intensity = self.regimes[-1].service, self.regimes[-1].traffic.intensity
        step = max(service.jobs.mean_size / service.speeds.max(), BLOCK / (intensity.rates.max() or np.inf))
        while True:
            state, reached = self.advance(state, np.array([end]), out, None)
            if reached and not len(self._unsettled_cells(state)):
                return state
            if reached:
                end, step = end + step, 1.5 * step

    def _unsettled_cells(self, state: State) -> Array:
        """The cell of each job that counts, and that still lacks its outcome."""
        cells = self.regimes[state.position[REGIME]].discipline.unsettled_cells(state.records)
        return cells[cells < self.counting.cells]

    def _enter(self, position: Array, regime: int, now: float) -> Block:
        """Begin a regime, with no jobs drawn ahead. To drop those is exact, since a Poisson process has no memory."""
        policy = self.regimes[regime].policy
        position[[REGIME, DONE]] = regime, BLOCK
        return Block.ending_at(now, policy.choices if policy.samples else 0)

    def _handed_on(self, state: State, regime: int, lengths: Array) -> State:
        """A model may change its service only if its laws are exponential, so that its jobs can begin anew."""
        unsettled = self._unsettled_cells(state)
        state = state._replace(block=self._enter(state.position, regime, state.now[0]))
        if self.regimes[regime].service.same_as(self.regimes[regime - 1].service):
            return state
        state.records.ledger[unsettled, -1] += 1  # as the longest of stays, which tells `Counting` to drop their window
        state.records.outcomes[FINISHED] = state.position[loop.COMPLETED]
        return self._seated(state, lengths)

    def _seated(self, state: State, lengths: Array) -> State:
        """The replica with new records, in which each server has just got this many jobs."""
        tables, n = self.regimes[state.position[REGIME]], len(lengths)
        job_fields, server_fields = tables.discipline.fields
        jobs = self._room(job_fields, int(lengths.max()))
        records = state.records._replace(lengths=np.zeros(n, np.int64), jobs=jobs, clocks=np.zeros((n, server_fields)))
        state, servers = state._replace(records=records), np.repeat(np.arange(n), lengths)
        types = _types_at(tables.service, servers, state.generator)
        for first in range(0, len(servers), BLOCK):
            own = servers[first : first + BLOCK]
            state.block.types[: len(own)] = types[first : first + BLOCK]
            draw_amounts(
                tables.traffic.laws, state.generator, state.block.types, state.block.amounts, state.block.scratch
            )
            loop.seat(tables.discipline, self._farm(tables, records), state, own, self.counting.shape[0] - 1)
        return state

    def _room(self, fields: int, longest: int) -> Array:
        """Empty `Records.jobs`, in which the longest queue can double."""
        states_needed(self.model, longest)  # raises if an unbounded queue has outgrown the limit
        places = LANES * (min(max(2 * longest, LANES), self.buffer) // LANES + 1)
        require_memory("Following the jobs", 24.0 * self.model.n * fields * places, "Use fewer servers, or a buffer.")
        return aligned_zeros((self.model.n, fields, places), float)

    def _farm(self, tables: _Tables, records: Records) -> Farm:
        if (places := records.jobs.shape[2]) not in tables.farms:
            distinct, groups = tables.policy.groups()
            keys = np.ascontiguousarray(distinct.keys(np.arange(places)[:, None]).T, np.uint64)
            tables.farms[places] = Farm(
                groups=groups.astype(np.uint32),
                keys=keys,
                best_key=keys.min(),
                slowness=1 / np.maximum(tables.service.speeds, 1e-200),  # a server with no speed finishes nothing
                buffer=self.buffer,
                edges=self.counting.edges,
                cells=self.counting.first_cells,
                by_type=int(self.counting.types > 1),
                looks_a_job=int(tables.policy.choices if tables.policy.samples else tables.traffic.sizes.max()),
            )
        return tables.farms[places]


def _types_at(service: Service, servers: Array, generator: Array) -> Array:
    """A type for a job at each of these servers, by the shares of the types that the server may take."""
    jobs, types = service.jobs, np.zeros(len(servers), int)
    if jobs.memory and len(jobs.shares) > 1 and len(servers):
        random, pools = np.random.default_rng(generator), jobs.pools.tocsc()
        for server, first, count in zip(*np.unique(servers, return_index=True, return_counts=True)):
            own_pools = pools.indices[pools.indptr[server] : pools.indptr[server + 1]]
            weights = jobs.shares * np.isin(jobs.pool_of, own_pools)
            weights = weights if weights.any() else jobs.shares
            types[first : first + count] = random.choice(len(weights), count, p=weights / weights.sum())
    return types
