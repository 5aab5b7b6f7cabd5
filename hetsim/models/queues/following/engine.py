"""The engine that follows jobs: its replicas' records, the changes of model, and the ledger of what the jobs met."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hetsim.core.results import remedies
from hetsim.core.results.estimate import Estimate
from hetsim.core.spec.offers import Kernel
from hetsim.core.spec.schedule import Schedule, segments
from hetsim.core.spec.switching import Regime, Switching
from hetsim.models.queues import ledger
from hetsim.models.queues.following import loop
from hetsim.models.queues.following.in_turn import InTurn
from hetsim.models.queues.following.loop import DONE, EDGES_PASSED, IS_CRAMPED, IS_WARM, REGIME, Farm, State
from hetsim.models.queues.following.records import TICKS, Discipline, Records
from hetsim.models.queues.following.sharing import Sharing
from hetsim.models.queues.following.traffic import BLOCK, Block, Traffic, draw_amounts
from hetsim.models.queues.kernels.steps import RULE_NAMES
from hetsim.models.queues.ledger import BEYOND, FINISHED, STAYS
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
HALF_WINDOW = 0.05
"""Over time, the jobs are counted that arrive within this share of the model's time scale of an output time. The window
is centred, so a smooth curve is off by about a sixth of the square of this share."""
MAX_CELLS = 4_096
"""With more windows times types, a ledger would take over 13 MB, and so the types are counted together."""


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
        self.model, self.first, self.times = model, regimes[0].model, times
        self.regimes, self.starts = [tables[own] for _, own in regimes], np.array([start for start, _ in regimes])
        self.buffer, service = self.first.buffer or 2 * MAX_STATES, self.regimes[0].service
        self.grid = ledger.grid_for(service)
        services = [own.service for own in tables.values()]
        is_counted = any(own.counts_jobs for own in services) and all(map(service.same_as, services))
        self.windows = is_counted * (1 if times is None else len(times))
        self.types = len(service.jobs.shares) if 0 < self.windows * len(service.jobs.shares) <= MAX_CELLS else 1
        self.service_time = service.jobs.mean_size / max(service.speeds.max(), 1e-100)
        self.edges, self.cells = np.array([np.inf]), np.zeros(1, np.int64)
        if times is not None and is_counted:
            self.edges = np.append(self._windows(times, [own.arrival_rate for own in tables]), np.inf)
            # Jobs between two windows go to the rows after the last window's, which nobody reads.
            self.cells = np.insert(
                np.full(self.windows + 1, self.windows), range(1, self.windows + 1), range(self.windows)
            )
            self.cells *= self.types
        self.ledger_shape = max(self.cells.max() + self.types, self.windows * self.types + 1), BEYOND + len(self.grid)
        require_memory("Counting the jobs", 512.0 * math.prod(self.ledger_shape), "Ask for fewer times.")

    def start(self, snapshot: Array, generator: Array, now: float = 0.0) -> State:
        position = np.zeros(loop.POSITIONS, np.int64)
        position[[EDGES_PASSED, loop.SEATED]] = np.searchsorted(self.edges, now), snapshot.sum()
        counts = np.zeros(STAYS, np.int64), np.zeros(self.ledger_shape, np.int64), self.grid[1:2].copy()
        records = Records(*np.zeros((3, 0)), *counts, np.zeros((BLOCK, 3), np.uint64), np.zeros(1, np.int64))
        state = State(
            generator, Block.used_up(0, now), records, position, np.array([float(now)]), np.zeros(len(self.edges))
        )
        return self._seated(self._in_regime(state, int(np.searchsorted(self.starts, now, "right")) - 1), snapshot)

    def restore(self, saved: Any) -> State:
        block, records = (kind._make(kind._fields) for kind in (Block, Records))
        return shaped_like(State._make(State._fields)._replace(block=block, records=records), iter(copied(saved)))

    def reseeded(self, state: State, generator: Array) -> State:
        """The replica with another future: the jobs that were drawn ahead are dropped, and `generator` takes over."""
        return self._in_regime(state._replace(generator=generator), state.position[REGIME])

    def advance(self, state: State, times: Array, out: Array, log: Log | None) -> tuple[State, int]:
        following = state.position[REGIME] + 1
        if following < len(self.starts) and times[0] > self.starts[following]:
            lengths = self.blank_snapshot(state)
            state, has_ended = self._run(state, self.starts[following : following + 1], lengths[None], log)
            return self._handed_on(state, following, lengths) if has_ended else state, 0
        if following < len(self.starts):
            times = times[: np.searchsorted(times, self.starts[following], "right")]
        if self.times is not None or state.position[IS_WARM]:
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
        """The ledger's entries, then the jobs that were finished within each window, and then a 1 for the replica."""
        if not self.windows:
            return None
        if self.times is not None:
            state = self._run_out(state)
        entries = state.records.ledger[: self.windows * self.types]
        found = np.concatenate([entries.ravel(), np.diff(state.completions)[::2], [1]])
        entries[:] = 0
        return found

    def read_ledgers(self, batches: Array, confidence: float) -> tuple[dict[str, Estimate], dict[str, Array]]:
        shape = (*np.shape(self.times), self.types, self.ledger_shape[1])
        entries, completions, replicas = np.split(batches, [math.prod(shape), -1], axis=1)
        entries = entries.reshape(len(batches), *shape)
        entries[..., STAYS] *= self.grid[1] / TICKS
        np.cumsum(entries[..., : BEYOND - 1 : -1], axis=-1, out=entries[..., : BEYOND - 1 : -1])
        more, observables = remedies.SIMULATE_LONGER if self.times is None else remedies.MORE_REPLICAS, {}
        for name in self.first.counted_observables:
            if name == "throughput":
                estimate, caveats = self._throughput(entries, completions, replicas, confidence)
            else:
                _, highest = self.model.meanings[name].range
                estimate, caveats = ledger.counted_ratio(*ledger.parts_of(name, entries), highest, confidence, more)
            observables[name] = estimate.with_caveats(caveats, self.times)
        return observables, ledger.details_of(entries, self.grid, self.first.service.jobs)

    def _throughput(
        self, entries: Array, completions: Array, replicas: Array, confidence: float
    ) -> tuple[Estimate, Any]:
        """In steady state it is the arrival rate times the share that is finished. A count has more noise."""
        if self.times is None:
            share, _ = ledger.counted_ratio(
                *ledger.parts_of("throughput", entries), 1, confidence, remedies.SIMULATE_LONGER
            )
            return replace(share, **{name: part * self.first.arrival_rate for name, part in share.parts().items()}), []
        exposure = replicas * np.diff(self.edges)[::2] * self.model.n
        estimate, caveats = ledger.counted_ratio(completions, exposure, np.inf, confidence, remedies.MORE_REPLICAS)
        is_empty = (self.times == 0) & (not self.model.system().initial.any())  # no job can be finished yet
        parts = {name: np.where(is_empty, 0.0, part) for name, part in estimate.parts().items()}
        return replace(estimate, **parts), [own._replace(where=own.where & ~is_empty) for own in caveats]

    def _windows(self, times: Array, arrival_rates: list[Any]) -> Array:
        """The edges of each output time's window, in turn. Windows do not overlap, and that of time 0 lies after it.

        The time scale is the distance to the nearest change: the start, a break of a schedule, or a new model. It is
        at least the time in which a core gets or finishes one job.
        """
        schedules = [rate for rate in arrival_rates if isinstance(rate, Schedule)]
        peak = max(max(rate.extremes) if isinstance(rate, Schedule) else rate for rate in arrival_rates)
        a_job = 1 / max(1 / self.service_time, peak / self.regimes[0].service.cores.mean())
        changes = np.append(np.union1d(segments(schedules, 2 * times[-1] + a_job)[:-1], self.starts), np.inf)
        following = np.searchsorted(changes, times, "right")
        scales = np.maximum(np.minimum(times - changes[following - 1], changes[following] - times), a_job)
        gaps = np.diff(times, prepend=-times[0] or -np.inf, append=np.inf)
        halves = np.minimum(HALF_WINDOW * scales, np.minimum(gaps[:-1], gaps[1:]) / 2)
        return np.maximum.accumulate(np.maximum(np.column_stack([times - halves, times + halves]).ravel(), 0))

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
        out, end, step = self.blank_snapshot(state)[None], self.edges[-2], self.service_time
        while True:
            state, reached = self.advance(state, np.array([end]), out, None)
            if reached and not self.regimes[0].discipline.has_unsettled(state.records, self.windows * self.types):
                return state
            if reached:
                end, step = end + step, 1.5 * step

    def _in_regime(self, state: State, regime: int) -> State:
        """Arrivals are a Poisson process, which has no memory. So it is exact to drop those that were drawn ahead."""
        policy = self.regimes[regime].policy
        state.position[[REGIME, DONE]] = regime, BLOCK
        return state._replace(block=Block.used_up(policy.choices if policy.samples else 0, state.now[0]))

    def _handed_on(self, state: State, regime: int, lengths: Array) -> State:
        """A model may change its service only if its laws are exponential, so that its jobs can begin anew."""
        state = self._in_regime(state, regime)
        if self.regimes[regime].service.same_as(self.regimes[regime - 1].service):
            return state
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
            draw_amounts(tables.traffic.laws, state.generator, state.block)
            loop.seat(tables.discipline, self._farm(tables, records), state, own, self.ledger_shape[0] - 1)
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
            slowness = 1 / np.maximum(
                tables.service.speeds, 1e-200
            )  # a server with no speed finishes nothing in any run
            by_type = int(self.types > 1)
            tables.farms[places] = Farm(
                groups.astype(np.uint32), keys, keys.min(), slowness, self.buffer, self.edges, self.cells, by_type
            )
        return tables.farms[places]


def _types_at(service: Service, servers: Array, generator: Array) -> Array:
    """A type for a job at each of these servers, by the shares of the types that the server may take."""
    jobs, types = service.jobs, np.zeros(len(servers), int)
    if jobs.memory and len(jobs.shares) > 1 and len(servers):
        random = np.random.default_rng(generator)
        eligible = jobs.pools.tocsc()
        for server, first, count in zip(*np.unique(servers, return_index=True, return_counts=True)):
            weights = jobs.shares * np.isin(
                jobs.pool_of, eligible.indices[slice(*eligible.indptr[server : server + 2])]
            )
            weights = weights if weights.any() else jobs.shares
            types[first : first + count] = random.choice(len(weights), count, p=weights / weights.sum())
    return types
