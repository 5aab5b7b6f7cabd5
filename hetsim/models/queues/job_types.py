"""The types of job: their shares, sizes and limits, and the servers that may take them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from hetsim.core.spec.names import canonical
from hetsim.core.spec.parameters import same_value
from hetsim.core.spec.phase_type import PhaseType, as_law
from hetsim.models.queues.sizes import JobSizes
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, located, unknown

Limit: TypeAlias = float | PhaseType
"""A timeout or a patience: a fixed time, which is infinite for no limit, or a law."""
NOTABLE_WAITS = 0.01
"""A default simulation's interval is about this wide, so to miss jobs that cause this share of the waits would show."""


@dataclass(frozen=True, eq=False)
class JobType:
    """One type of job, for the `job_types` of a `Supermarket`. What it leaves out is taken from the model.

    Its arguments are checked when a model takes it, and a wrong one raises InputError there.

    Args:
        share: Its share of the arrivals. The shares of all types add up to 1.
        size: The law of its sizes, as a `PhaseType`.
        servers: The positions or the labels of the servers that may take it. With `counts`, those of classes.
        timeout: Its longest stay, as a fixed time or a `PhaseType`. Infinity lifts the model's timeout.
        patience: Its longest wait for a core, likewise.

    >>> reports = JobType(0.02, size=PhaseType.erlang(2, mean=0.4), servers=[0, 1], timeout=5)
    """

    share: float
    size: PhaseType | None = None
    servers: Any = None
    timeout: Limit | None = None
    patience: Limit | None = None


@dataclass(frozen=True, eq=False)
class Jobs:
    """All the types, with the model's defaults filled in. A model without `job_types` has one, with no name.

    Attributes:
        pools: The distinct sets of rows that may take a type, as the rows of a matrix of 0 and 1.
        pool_of: Each type's pool.
        has_limits: Whether the user gave a timeout or a patience, even an endless one.
    """

    names: tuple[str, ...]
    shares: Array
    sizes: tuple[JobSizes, ...]
    timeouts: tuple[Limit, ...]
    patiences: tuple[Limit, ...]
    pools: sparse.csr_array
    pool_of: Array
    has_limits: bool

    @classmethod
    def of(cls, types: Mapping[str, JobType] | None, default: JobType, labels: Any, rows: int) -> "Jobs":
        """From what `checked_types` gives, and the model's own size and limits as the `default`."""
        listed = list(types.values()) if types else [default]
        row_of = {canonical(label): row for row, label in enumerate(labels)} if types and labels else None
        numbers: dict[Any, int] = {}
        pool_of = np.array([numbers.setdefault(own.servers, len(numbers)) for own in listed])
        members = [
            np.arange(rows) if servers is None else np.array([row_of[name] for name in servers] if row_of else servers)
            for servers in numbers
        ]
        starts = np.cumsum([0, *map(len, members)])
        pools = sparse.csr_array((np.ones(starts[-1]), np.concatenate(members), starts), shape=(len(members), rows))

        def filled_in(name: str, absent: Any) -> list[Any]:
            given = ((getattr(own, name), getattr(default, name), absent) for own in listed)
            return [next((value for value in values if value is not None), None) for values in given]

        laws, shares = filled_in("size", None), np.array([own.share for own in listed])
        sizes = {law: JobSizes(law) for law in laws}
        timeouts, patiences = (tuple(filled_in(name, math.inf)) for name in ("timeout", "patience"))
        names, by_type = tuple(types or ()), tuple(sizes[law] for law in laws)
        has_limits = any((own.timeout, own.patience) != (None, None) for own in (default, *listed))
        return cls(names, shares / shares.sum(), by_type, timeouts, patiences, pools, pool_of, has_limits)

    def in_order(self, order: Array) -> "Jobs":
        return replace(self, pools=self.pools[:, order])

    def members(self, pool: int) -> Array:
        """The rows of a pool."""
        return self.pools.indices[self.pools.indptr[pool] : self.pools.indptr[pool + 1]]

    @property
    def pool_count(self) -> int:
        return int(self.pools.shape[0])

    @property
    def restricted(self) -> bool:
        """Whether some type cannot go to every server."""
        return bool(self.pools.nnz < math.prod(self.pools.shape))

    @cached_property
    def alike_rows(self) -> Array:
        """For each row, the first that is in just the same pools."""
        by_row, firsts = self.pools.tocsc(), dict[bytes, int]()
        if not self.restricted:
            return np.zeros(by_row.shape[1], int)
        each = np.split(by_row.indices, by_row.indptr[1:-1])
        return np.array([firsts.setdefault(pools.tobytes(), row) for row, pools in enumerate(each)])

    @cached_property
    def pool_shares(self) -> Array:
        """The share of the arrivals that each pool gets."""
        return np.bincount(self.pool_of, self.shares)

    @cached_property
    def mean_sizes(self) -> Array:
        return np.array([sizes.mean for sizes in self.sizes])

    @cached_property
    def mean_size(self) -> float:
        return float(self.shares @ self.mean_sizes)

    @cached_property
    def variability(self) -> float:
        """`JobSizes.variability`, of all the types together."""
        return float(self.shares @ self._half_squares / self.mean_size**2)

    @cached_property
    def heavy_share(self) -> float:
        """The share of the jobs that belong to the heaviest types, which together cause NOTABLE_WAITS of all waits.

        By Pollaczek and Khinchine, a type adds to the others' waits in proportion to its share times E[size^2].
        """
        heaviest_first = np.argsort(-self._half_squares)
        waits = np.cumsum((self.shares * self._half_squares)[heaviest_first])
        return float(np.cumsum(self.shares[heaviest_first])[np.searchsorted(waits, NOTABLE_WAITS * waits[-1])])

    @cached_property
    def longest_remainder(self) -> float:
        return max(sizes.longest_remainder for sizes in set(self.sizes))

    @cached_property
    def patient(self) -> Array:
        """Marks the types that never abandon."""
        return np.array([limits == (math.inf, math.inf) for limits in zip(self.timeouts, self.patiences)])

    @cached_property
    def patient_work(self) -> Array:
        """The work that an arrival brings to each pool on average, in jobs that never abandon."""
        return np.bincount(self.pool_of, self.shares * self.mean_sizes * self.patient)

    @cached_property
    def memory(self) -> str | None:
        """What a server must remember of each of its jobs, as a clause. None if their number says it all."""
        for name, limits in (("timeout", self.timeouts), ("patience", self.patiences)):
            if any(limit.phases > 1 if isinstance(limit, PhaseType) else limit < math.inf for limit in set(limits)):
                return f"A {name} that is not exponential depends on how long each job has stayed"
        if any(sizes.phases > 1 for sizes in set(self.sizes)):
            return "With cores, sharing, limits or types, sizes that are not exponential give each job a phase"
        if np.ptp(self._rates, axis=1).any():
            return "Types that differ in their sizes or limits make a server's state the list of its jobs"
        return None

    @property
    def limit_rates(self) -> Array:
        """The rates of the timeout and of the patience, if there is no `memory`."""
        return self._rates[1:, 0]

    def same_laws(self, other: "Jobs") -> bool:
        """Whether both have the same types, with the same sizes and limits."""
        own, others = (
            [*(sizes.law for sizes in jobs.sizes), *jobs.timeouts, *jobs.patiences] for jobs in (self, other)
        )
        return self.names == other.names and all(map(same_value, own, others))

    @cached_property
    def _half_squares(self) -> Array:
        """Each type's E[size^2] / 2."""
        return self.mean_sizes**2 * [sizes.variability for sizes in self.sizes]

    @cached_property
    def _rates(self) -> Array:
        """One over each type's mean size, timeout and patience, (3, type)."""
        return 1 / np.array([self.mean_sizes, *(list(map(mean_of, own)) for own in (self.timeouts, self.patiences))])


def mean_of(limit: Limit) -> float:
    return limit.mean if isinstance(limit, PhaseType) else limit


def checked_limit(name: str, value: Any) -> Limit | None:
    """A timeout or a patience. A patience of 0 is allowed: such a job never waits."""
    if value is None or isinstance(value, PhaseType):
        return value
    if not isinstance(value, Real):
        raise InputError(f"{name} = {checks.shown(value)}: give a fixed time, or a PhaseType for a random one.")
    return math.inf if value == math.inf else checks.number(name, value, positive=name == "timeout")


def checked_types(given: Any, eligibility: Any, listed: Sequence[Any], labels: Any) -> dict[str, JobType] | None:
    """The argument `job_types`, with the servers of `eligibility` filled in.

    Args:
        given: Names mapped to a `JobType` or just a share. None gives the types of `eligibility` equal shares.
        eligibility: Pairs of a type and a server that may take it, or None.
        listed: The names or positions of the rows as the user gave them, with any class that has no server.
        labels: Those of the model's rows, or None. The servers of the result are these, or else positions.
    """
    paired = _servers_by_type(eligibility)
    if given is None and paired:
        given = dict.fromkeys(paired, 1 / len(paired))
    if given is None:
        return None
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"job_types = {checks.shown(given)}: map each type's name to a JobType.")
    by_name = {canonical(name): own for name, own in given.items()}
    if strange := [name for name in paired if name not in by_name]:
        raise unknown("type of job in eligibility:", strange[0], by_name)
    roster = _Roster(listed, labels)
    types = {}
    for name, own in by_name.items():
        with located(f"job_types[{name!r}]"):
            types[name] = _checked_type(own if isinstance(own, JobType) else JobType(own), paired.get(name), roster)
    if abs((total := sum(own.share for own in types.values())) - 1) > 1e-6:
        raise InputError(
            f"The shares of job_types add up to {total:.7g}: give shares of the arrivals that add up to 1."
        )
    return types


class _Roster:
    """Finds servers by their labels, or else by their positions."""

    def __init__(self, listed: Sequence[Any], labels: Any) -> None:
        self.names = list(map(canonical, listed))
        self.positions = {name: position for position, name in enumerate(self.names)}
        self.kept = None if labels is None else set(map(canonical, labels))

    def found(self, servers: Iterable[Any]) -> tuple[Any, ...]:
        positions = sorted(set(map(self._position, servers)))
        if self.kept is None:
            return tuple(positions)
        return tuple(self.names[position] for position in positions if self.names[position] in self.kept)

    def _position(self, server: Any) -> int:
        if canonical(server) in self.positions:
            return self.positions[canonical(server)]
        # Among labels that are numbers themselves, a number that is none of them is a mistake and no position.
        is_position = isinstance(server, Integral) and not isinstance(server, bool) and not self.names[0].isdecimal()
        if is_position and 0 <= server < len(self.names):
            return int(server)
        raise unknown("server", server.item() if isinstance(server, np.generic) else server, self.names)


def _checked_type(own: JobType, paired: list[Any] | None, roster: _Roster) -> JobType:
    if paired is not None and own.servers is not None:
        raise InputError("it has servers of its own, and others in eligibility: give them in one place.")
    servers = paired or own.servers
    if servers is not None:
        servers = roster.found([servers] if isinstance(servers, str) or not isinstance(servers, Iterable) else servers)
        if not servers:
            raise InputError("no server may take it. Name at least one, or leave servers out to allow all.")
    size = None if own.size is None else as_law("size", own.size)
    limits = checked_limit("timeout", own.timeout), checked_limit("patience", own.patience)
    return JobType(checks.number("share", own.share), size, servers, *limits)


def _servers_by_type(eligibility: Any) -> dict[str, list[Any]]:
    if eligibility is None:
        return {}
    rows = eligibility.itertuples(index=False) if hasattr(eligibility, "itertuples") else eligibility
    pairs = list(rows) if isinstance(rows, Iterable) else []
    if not pairs or any(isinstance(pair, str) or np.shape(pair) != (2,) for pair in pairs):
        raise InputError(f"eligibility = {checks.shown(eligibility)}: give a list of pairs (type, server).")
    found: dict[str, list[Any]] = {}
    for name, server in pairs:
        found.setdefault(canonical(name), []).append(server)
    return found
