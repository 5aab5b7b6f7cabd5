"""Percentiles of the response time, and each type's means and losses, from what a result's details hold of its jobs.

For plain servers that is the flows of response.py, and for any others a ledger.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from hetsim.core.results import intervals, remedies
from hetsim.core.results.caveats import STATED_ERROR, Caveat, Kind
from hetsim.core.results.diagnostics import Diagnostics
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.remedies import Remedy
from hetsim.core.results.result import NO_JOBS, SIMULATION, Result
from hetsim.core.spec.names import canonical
from hetsim.models.queues import ledger
from hetsim.models.queues.ledger import BEYOND, MARKED_EVERY, MAX_CELLS, STAYS, LedgerLaw
from hetsim.models.queues.sizes import EXPONENTIAL
from hetsim.models.queues.workload import work_survival
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, NoValueError, unknown

SHOWN = (50, 95, 99)
BY_TYPE = ("mean_response_time", "loss_probability", "abandon_probability")
TYPES_SHOWN = 8
"""The figures of more types would swamp a table. They are still given on request."""
DOUBTFUL_SHARE = STATED_ERROR
"""A percentile is marked if this share of the jobs beyond it joined queues whose probability is marked.

If their probability were off by all of itself, the tail would be off by the stated error."""


class ResponseLaw:
    """The law of the response time, from the `flows` (speed, busy state) and the `generator` of the sizes."""

    def __init__(self, speeds: Array, flows: Array, generator: Array) -> None:
        self.speeds, self.generator = speeds, generator
        self.shares = flows[:, : np.flatnonzero(flows.any(axis=0))[-1] + 1] / flows.sum()

    def tails(self, time: float) -> Array:
        """For each busy state, the share of all jobs that put a server in it and stay for longer than `time`."""
        return (self.shares * work_survival(self.generator, self.shares.shape[1], self.speeds * time)).sum(axis=0)

    def time_with(self, tail: float) -> float:
        """The time that this share of the jobs stay for longer than."""
        if tail >= 1:
            return 0.0
        longest = 1 / (self.speeds.min() * -self.generator.diagonal().max())
        while self.tails(longest).sum() > tail:
            longest *= 4
        return float(brentq(lambda time: self.tails(time).sum() - tail, 0, longest, xtol=1e-300, maxiter=500))


class _Percentile(NamedTuple):
    """One percentile, with the ends of its interval if it has one, and whether it rests on too little."""

    value: float = np.nan
    low: float = np.nan
    high: float = np.nan
    standard_error: float = np.nan
    doubtful: bool = False


class _TailError(NamedTuple):
    """The relative standard error of a simulated tail, that without the control variate, and Student's quantile."""

    best: Any
    plain: Any
    t: float


def response_time(result: Result, share: float, of: str | None = None) -> Estimate:
    """One percentile, of all jobs or `of` one type, with its caveats. It is NaN at a time when no job is accepted."""
    if _lacks_stays(result):
        raise _no_response_times(result)
    laws = _laws(result, of)
    if not any(laws):
        raise NoValueError(NO_JOBS if of is None else f"No job of type {of!r} was served, so it has no response time.")
    found = np.array([_percentile(result, law, share, moment) for moment, law in zip(_moments(result), laws)])
    columns = _Percentile(*(found[0] if result.times is None else found.T))
    doubtful = np.asarray(columns.doubtful, bool)
    if result.method == SIMULATION:
        estimate = Estimate(*np.array([columns.value, columns.low, columns.high, columns.standard_error]))
        doubt = Caveat(Kind.FEW_EVENTS, "the percentile rests on few independent events", (_more(result),), doubtful)
    else:
        estimate, cause = Estimate(columns.value), "the percentile rests on queue lengths whose probability is in doubt"
        doubt = Caveat(Kind.FLUCTUATIONS, cause, (remedies.USE_SIMULATION,), doubtful)
    whole = result.caveats if result.times is None else ()
    return estimate.with_caveats([*whole, doubt, _no_job(columns.value)], result.times)


def of_jobs(result: Result, name: str, of: str | None = None) -> Estimate:
    """One of the observables BY_TYPE, for all jobs or `of` one type."""
    if name not in BY_TYPE:
        raise InputError(f"{name!r} is not known for each type of job. Leave of out, or ask for {', '.join(BY_TYPE)}.")
    if name == "mean_response_time" and _lacks_stays(result):
        raise _no_response_times(result)
    if name == "mean_response_time" and of is None and "jobs/ledger" not in result.details:
        tops, bottoms = _stays_of_flows(result)
    else:
        entries, limits = _entries(result, of)
        tops, bottoms = ledger.parts_of(name, entries)
    if result.method == SIMULATION:
        _, highest = result.meanings[name].range if name in result.meanings else (0, np.inf)
        highest = 0 if name == "abandon_probability" and np.isinf(limits).all() else highest
        estimate, own = ledger.counted_ratio(
            tops, bottoms, highest, Diagnostics.of(result.info).confidence, _more(result)
        )
        return estimate.with_caveats([*result.caveats, *own], result.times)
    value = tops[0] / np.where(bottoms[0] > 0, bottoms[0], np.nan)
    overall = result.observables.get(name, result.observables["mean_queue_length"])
    if name == "loss_probability":  # the ledger has only each type's part in the refined loss
        lost, arrived = (own[0] for own in ledger.parts_of(name, result.details["jobs/ledger"]))
        value = value * overall.value * arrived / np.where(lost > 0, lost, np.inf)
    return Estimate(value[()]).with_caveats([*overall.caveats, _no_job(value)], result.times)


def summaries(result: Result) -> dict[str, Estimate]:
    """What tables show in steady state, if any job was served: some percentiles, and the figures of a few types."""
    if result.times is not None or _lacks_stays(result) or not any(_laws(result, None)):
        return {}
    found = {f"response_time_p{share}": response_time(result, share / 100) for share in SHOWN}
    names = ledger.type_names(result.details)
    for own in names if len(names) <= TYPES_SHOWN else ():
        if any(_laws(result, own)):
            found[f"response_time_p99[{own}]"] = response_time(result, 0.99, own)
            found |= {f"{name}[{own}]": of_jobs(result, name, own) for name in BY_TYPE if name in result.observables}
    return found


def _moments(result: Result) -> Any:
    """The number of each output time, or the ellipsis in steady state."""
    return [...] if result.times is None else range(len(result.times))


def _more(result: Result) -> Remedy:
    return remedies.SIMULATE_LONGER if result.times is None else remedies.MORE_REPLICAS


def _no_job(values: Any) -> Caveat:
    cause = "no job is accepted, or the service changes during its stay"
    return Caveat(Kind.NO_VALUE, cause, (Remedy("ask for other times"),), np.isnan(values))


def _lacks_stays(result: Result) -> bool:
    if "jobs/ledger" in result.details:
        return bool(np.isnan(result.details["jobs/ledger"][..., STAYS]).any())
    return "response/flows" not in result.details


def _no_response_times(result: Result) -> InputError:
    if "queue_tail" not in result.observables:
        return InputError("This result has no response times: they come with a Supermarket.")
    if "utilization" not in result.observables:
        cause = (
            "Over time, all its servers must work, and keep their speeds and job sizes. For a file from an older "
            "release, run its study again with --overwrite."
        )
    elif result.method == SIMULATION:
        cause = "All its servers must work. With sharing, types or a change of service, it needs engine = 'tuned'."
    elif "jobs/ledger" not in result.details:
        cause = "All its servers must work, and with sharing, types or a change of service `then` needs the simulation."
    elif result.method == "exact":
        cause = "Under sharing, the chain must be small and the arrival rate constant. Use the simulation."
    else:
        cause = "Under sharing, the approximations have them only in steady state. Use the simulation."
    return InputError(f"This result has no response times. {cause}")


def _entries(result: Result, of: str | None) -> tuple[Array, Array]:
    """The ledger's entries and the limits, of one type or of all."""
    details, names = result.details, ledger.type_names(result.details)
    if not names and (of is not None or "jobs/ledger" not in details):
        raise InputError(
            f"of = {of!r}, but this result has no figures for types of job. The model needs job_types. Under `then` "
            f"only the simulation has them, and that only for up to {MAX_CELLS:,} types times output times."
        )
    if of is not None and canonical(of) not in names:
        raise unknown("type of job", of, names)
    types = slice(None) if of is None else [names.index(canonical(of))]
    return details["jobs/ledger"][..., types, :], details["jobs/limits"][types]


def _laws(result: Result, of: str | None) -> list[Any]:
    """The law of the response time at each of the `_moments`, or None where no job is accepted."""
    details = result.details
    if "response/flows" in details and of is None:
        generator = details.get("response/sizes", EXPONENTIAL.generator)
        tables = [details["response/flows"][moment] for moment in _moments(result)]
        return [ResponseLaw(own[:, 0], own[:, 1:], generator) if own[:, 1:].sum() > 0 else None for own in tables]
    entries, limits = _entries(result, of)
    noisy = result.method == SIMULATION and "response/errors" not in details
    by_moment = [entries[:, moment] for moment in _moments(result)]
    return [
        LedgerLaw(own, details["jobs/grid"], limits, noisy) if own[..., BEYOND].sum() > 0 else None for own in by_moment
    ]


def _stays_of_flows(result: Result) -> tuple[Array, Array]:
    """The sum of the stays and the number of the jobs, (batch, ...), for plain servers."""
    table, generator = result.details["response/flows"], result.details.get("response/sizes", EXPONENTIAL.generator)
    flows = result.details.get("response/batches", table[None, ..., 1:])
    waiting, phases = np.divmod(np.arange(flows.shape[-1]), len(generator))
    remainders = np.linalg.solve(-generator, np.ones(len(generator)))
    stays = (remainders[phases] + waiting * remainders[0]) / table[..., :1]
    return (flows * stays).sum(axis=(-2, -1)), flows.sum(axis=(-2, -1))


def _percentile(result: Result, law: Any, share: float, moment: Any) -> _Percentile:
    if law is None:
        return _Percentile()
    value = law.time_with(1 - share)
    if "response/errors" in result.details:
        return _with_interval(law, share, value, _error_in_steady_state(result, value))
    if result.method == SIMULATION:
        slow, accepted = _slow_jobs(result, moment, law, value)
        if len(slow) < 2 or not slow.any():  # one replica has no spread to judge by
            return _Percentile(value, 0.0, np.inf, np.inf, doubtful=True)
        error = ledger.ratio_error(slow, accepted) * accepted.sum() / slow.sum()
        t = intervals.critical_value(Diagnostics.of(result.info).confidence, len(slow) - 1)
        found = _with_interval(law, share, value, _TailError(error, error, t))
        if (
            isinstance(law, LedgerLaw) and not found.low
        ):  # the tail is too unsure at the value to say anything of earlier times
            found = found._replace(low=law.surely_longer(1 - share, t))
        return found._replace(doubtful=found.doubtful and found.high > found.low)
    marked = result.observables["queue_tail"].marked
    return _Percentile(
        value, doubtful=marked is not None and _rests_on(result, moment, marked[moment], law, share, value)
    )


def _rests_on(result: Result, moment: Any, marked_lengths: Array, law: Any, share: float, value: float) -> bool:
    """Whether many of the jobs that stay for longer than `value` joined queues of the marked lengths."""
    by_length: Array
    if isinstance(law, ResponseLaw):
        beyond = law.tails(value)
        by_length = np.bincount(np.arange(len(beyond)) // len(law.generator), beyond)
    else:
        grid = law.grid[::MARKED_EVERY]
        by_length = np.array(
            [np.interp(value, grid, own[: len(grid)]) for own in result.details["jobs/by_length"][moment]]
        )
        by_length = by_length * ((1 - share) / (by_length.sum() or 1))
    is_marked = np.isin(1 + np.arange(len(by_length)), np.flatnonzero(marked_lengths))
    return bool(abs(by_length) @ is_marked > DOUBTFUL_SHARE * (1 - share))


def _error_in_steady_state(result: Result, value: float) -> _TailError:
    """The run has tallied the tail on a grid of times."""
    grid, *relative_errors = result.details["response/errors"]
    best, plain = (np.interp(np.log(value), np.log(grid), own) for own in relative_errors)
    diagnostics = Diagnostics.of(result.info)
    t = intervals.critical_value(diagnostics.confidence, diagnostics.degrees_of_freedom)
    return _TailError(best, plain, t)


def _slow_jobs(result: Result, moment: Any, law: Any, value: float) -> tuple[Array, Array]:
    """In each independent batch of replicas, the jobs that stayed for `value` or longer, and all the accepted jobs."""
    if isinstance(law, LedgerLaw):
        return law.at_least(value), law.accepted
    flows = result.details["response/batches"][:, moment]
    slow = flows * work_survival(law.generator, flows.shape[-1], law.speeds * value)
    return slow.sum(axis=(1, 2)), flows.sum(axis=(1, 2))


def _with_interval(law: Any, share: float, value: float, error: _TailError) -> _Percentile:
    """The interval holds the times at which the tail's own interval holds 1 - share."""
    events = intervals.effective_events(np.ones(()), error.plain)
    low = law.time_with((1 - share) / max(1 - error.t * error.best - intervals.ROUNDING, 1e-12))
    high = law.time_with((1 - share) / (1 + intervals.skewed(error.t, events) * error.best + intervals.ROUNDING))
    return _Percentile(value, low, high, (high - low) / (2 * error.t), bool(events < intervals.FEW_EVENTS))
