"""What every method returns."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from hetsim.core.results import display, outcomes, remedies
from hetsim.core.results.caveats import Caveat, Kind, by_remedy, place, sentence
from hetsim.core.results.diagnostics import Diagnostics
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.meanings import Meaning, meaning_of
from hetsim.core.results.outcomes import Outcome
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import HetsimWarning, InputError, NoValueError, unknown
from hetsim.support.extras import optional_module

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from hetsim.core.spec.model import Model

SIMULATION = "simulation"
REPLAY = "replay"
METHODS = (SIMULATION, "mean_field", "refined", "exact", "homogeneous_mean_field", "homogeneous_refined", REPLAY)
APPROXIMATIONS = ("refined", "mean_field", "homogeneous_refined", "homogeneous_mean_field")
REFERENCES = ("exact", SIMULATION)
TRUST_ORDER = (REPLAY, *REFERENCES, *APPROXIMATIONS)
"""The first of these that a point has gives its answer. A replay leads, since a study that asks for one is about the
trace, and the other methods take its requests to be independent."""
NO_JOBS = "No job was served, so there is no response time. Raise arrival_rate, or simulate for longer."
ARRAYS = ("probabilities", "low", "high", "standard_error", "observed", "plain")


class Cost(NamedTuple):
    """A rough forecast of one method's computing time and of its peak memory in bytes."""

    seconds: float
    memory: float


class Trajectory(NamedTuple):
    """One replica's `states` (time, object) at `times`. Past 50 million objects, head counts (time, class, state)."""

    times: Array
    states: Array


class Events(NamedTuple):
    """One replica's jumps: at `times[i]`, `objects[i]` entered `states[i]`. A swap makes two entries.

    `initial` holds every object's state at time 0.
    """

    times: Array
    objects: Array
    states: Array
    initial: Array


class Recordings(Protocol):
    """The kept replicas of a simulation, in memory or on disk."""

    @property
    def count(self) -> int: ...

    def trajectory(self, replica: int) -> Trajectory: ...

    def events(self, replica: int) -> Events | None: ...


@dataclass(frozen=True, eq=False, repr=False)
class Result(display.Displayed):
    """One method's answer for one model.

    Attributes:
        method: The name of the method, such as "simulation" or "refined".
        probabilities: (object, state) in steady state, or (time, object, state). With `counts`, a row is a class.
        states: The names of the states.
        observables: Each observable's `Estimate`, by name.
        times: The output times, or None for the steady state.
        labels: The objects' names, if the model has any.
        counts: The size of each class, if the rows are classes.
        low: The lower end of each probability's confidence interval. Simulation only, as are the next four.
        high: The upper end.
        standard_error: The standard error of each probability.
        observed: False where a steady-state run saw the state never or always; the interval is then [0, 1].
        plain: The probabilities without the control variate, when it was used.
        seconds: Computing time, summed over workers, without compiling.
        info: How the answer was reached: the solver, its residual, the seed, the warm-up and so on.
        warnings: Reservations about the answer.
        caveat: None, or why not to trust the result as a whole. Each observable has a caveat of its own.
        details: The arrays behind `outcome`, `response_time` and `hetsim.difference`; see docs/format.md.
        caveats: The records behind `caveat`, which mark every observable.
        notes: The records behind the other `warnings`, which mark nothing.
        meanings: What the model says about its observables.
        n: The number of objects, which `without_objects` notes down. `size` gives it for any result.
        known_summaries: What `summaries` returns, if that has been worked out and stored.
    """

    method: str
    probabilities: Array
    states: tuple[str, ...]
    observables: Mapping[str, Estimate]
    times: Array | None = None
    labels: tuple[str, ...] | None = None
    counts: Array | None = None
    low: Array | None = None
    high: Array | None = None
    standard_error: Array | None = None
    observed: Array | None = None
    plain: Array | None = None
    seconds: float = 0.0
    info: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    recordings: Recordings | None = None
    caveat: str | None = None
    details: Mapping[str, Array] = field(default_factory=dict)
    caveats: tuple[Caveat, ...] = ()
    notes: tuple[Caveat, ...] = ()
    meanings: Mapping[str, Meaning] = field(default_factory=dict)
    n: int | None = None
    known_summaries: Mapping[str, Estimate] | None = None

    def __post_init__(self) -> None:
        if self.warnings and not self.caveats and not self.notes:  # each sentence that was given by hand is a record
            notes = tuple(Caveat(Kind.OTHER, text.removesuffix(".")) for text in self.warnings)
            object.__setattr__(self, "notes", notes)

    @classmethod
    def of(
        cls, model: "Model", method: str, probabilities: Array, observables: dict[str, Estimate], **fields: Any
    ) -> "Result":
        """A result for `model`. In steady state, the model's ratios are added to the observables."""
        if fields.get("times") is None:
            for name, (top, bottom) in model.ratios.items():
                if name not in observables and observables[bottom].value > 0:
                    observables[name] = Estimate(observables[top].value / observables[bottom].value)
        states = model.state_names(probabilities.shape[-1])
        fields.setdefault("meanings", model.meanings)
        return cls(method, probabilities, states, observables, labels=model.labels, counts=model.counts, **fields)

    def with_caveats(
        self, model: "Model", whole: Sequence[Caveat], own: Mapping[str, Sequence[Caveat]], notes: Sequence[Caveat] = ()
    ) -> "Result":
        """This result with all the reservations of its run, whose remedies are merged here. Call it once.

        Args:
            model: The model that was solved. Remedies that cannot work for it are dropped.
            whole: Caveats about the whole result.
            own: Caveats about single observables, by name.
            notes: Warnings that mark no number.
        """
        given = (whole, [*self.notes, *notes], *own.values())
        groups = [[caveat for caveat in group if np.any(caveat.where)] for group in given]
        offers = [caveat.remedies for group in groups for caveat in group]
        working = iter(remedies.merged(offers, model, steady=self.times is None))
        whole, notes, *rest = [[caveat._replace(remedies=next(working)) for caveat in group] for group in groups]
        own, observables = dict(zip(own, rest)), {}
        for name, estimate in self.observables.items():
            caveats = [caveat for source in (name, *model.ratios.get(name, ())) for caveat in own.get(source, ())]
            observables[name] = estimate.with_caveats([*whole, *caveats], self.times)
        whole = [caveat._replace(place=place(np.asarray(caveat.where), self.times)) for caveat in whole]
        sentences = [sentence(group) for group in by_remedy([*whole, *notes])]
        return replace(
            self,
            observables=observables,
            warnings=tuple(sentences),
            caveat=sentences[0] if whole else None,
            caveats=tuple(whole),
            notes=tuple(notes),
        )

    def observable(self, which: str | ArrayLike, of: str | None = None) -> Estimate:
        """One observable's estimate. If it has a caveat, that is also raised as a warning.

        Args:
            which: An observable's name, or an (object, state) array of weights. Weights given here get a safe but
                wide interval and no variance. For both in full, name them on the model before the run, with
                `observables=` or `with_observables`.
            of: A type of job, for the mean response time or the chance of a loss or of giving up in a `Supermarket`.

        Returns:
            The estimate, with a time axis if the result is over time.

        Raises:
            InputError: The name is unknown, or the weights have the wrong shape.
        """
        if not isinstance(which, str):
            if of is not None:
                raise InputError(
                    f"of = {checks.shown(of)} goes with the name of an observable: leave it out for weights."
                )
            return self._warned("weighted sum", self._weighted_sum(checks.numbers("weights", which, signed=True)))
        if of is not None or self.only_jobs_tell(which):
            return self._warned(which, self.of_jobs(which, of))
        if which not in self.observables:
            raise self.error_for_missing(which)
        return self._warned(which, self.observables[which])

    def _warned(self, name: str, estimate: Estimate) -> Estimate:
        if estimate.caveat is not None:
            warnings.warn(f"{name}, by {self.method}: {estimate.caveat}", HetsimWarning, stacklevel=3)
        return estimate

    def error_for_missing(self, name: str, others: Sequence[str] = ()) -> InputError:
        """The error for an observable that this result lacks. `others` are further names that the caller accepts."""
        if name != "mean_response_time" or not self._is_of_queues:
            return unknown("observable", name, [*self.observables, *others])
        return NoValueError(NO_JOBS)

    def _weighted_sum(self, weights: Array) -> Estimate:
        if not self.probabilities.size:
            raise InputError("The study kept only its observables: name these weights on the model, or leave out keep.")
        if weights.shape != self.probabilities.shape[-2:]:
            raise InputError(f"weights has shape {weights.shape}: give {self.probabilities.shape[-2:]}.")
        if self.counts is not None:
            weights = weights * self.counts[:, None]
        value = (weights * self.probabilities).sum(axis=(-2, -1))
        estimate = Estimate(value).with_caveats(self.caveats, self.times)
        if self.low is None or self.high is None:
            return estimate
        ends = weights * self.low, weights * self.high
        return replace(estimate, low=np.minimum(*ends).sum(axis=(-2, -1)), high=np.maximum(*ends).sum(axis=(-2, -1)))

    def response_time(self, share: float, of: str | None = None) -> Estimate:
        """A percentile of the time that an accepted job spends in a `Supermarket`.

        Over time, it is that of a job which arrives at each output time, and NaN where no job is accepted.

        Args:
            share: The share of the jobs that leave within that time, such as 0.99.
            of: A type of job. By default it is that of all jobs.

        Returns:
            The estimate. That of a simulation has an interval.

        Raises:
            InputError: The result is not of a model of queues, or no job was served.
        """
        return self._warned("response time", self.of_jobs(checks.fraction("share", share), of))

    def of_jobs(self, figure: str | float, of: str | None) -> Estimate:
        """An observable by its name, or a percentile by its share, worked out from the details. It does not warn."""
        from hetsim.models.queues import percentiles

        if isinstance(figure, str):
            return percentiles.of_jobs(self, figure, of)
        return percentiles.response_time(self, figure, of)

    @property
    def _has_jobs(self) -> bool:
        """Whether the details describe the jobs of a model of queues."""
        return any(key.startswith(("response/", "jobs/")) for key in self.details)

    @property
    def _is_of_queues(self) -> bool:
        return "mean_queue_length" in self.observables and "queue_tail" in self.observables

    def only_jobs_tell(self, name: str) -> bool:
        """Whether this is the mean response time over time, where it is no ratio of two observables."""
        return (
            name == "mean_response_time"
            and self.times is not None
            and name not in self.observables
            and self._is_of_queues
        )

    def without_objects(self) -> "Result":
        """This result with nothing that grows with the number of objects."""
        arrays: dict[str, Any] = dict.fromkeys(ARRAYS) | {"probabilities": self.probabilities[..., :0, :]}
        return replace(self, labels=None, counts=None, n=self.size, **arrays)

    def brief(self) -> "Result":
        """This result with its observables and summaries, and none of the arrays behind them."""
        return replace(self.without_objects(), details={}, recordings=None, known_summaries=self.summaries())

    @property
    def size(self) -> int:
        """The number of objects."""
        return self.n or (self.probabilities.shape[-2] if self.counts is None else int(self.counts.sum()))

    @property
    def tail_name(self) -> str | None:
        """The observable that is the tail of a distribution, such as that of the queue lengths, if there is one."""
        return next((name for name in self.observables if self.meaning(name).tail_of), None)

    def meaning(self, name: str) -> Meaning:
        """What the model says about an observable or a percentile."""
        return meaning_of(name, self.meanings)

    def outcome(self, observable: str, kind: str = "peak") -> Outcome:
        """One number from each replica of a simulation over time, taken at the output times.

        Args:
            observable: One of those that `simulate` was given as `outcomes`.
            kind: "peak", "peak_time", "final" or "area".

        Returns:
            The samples, with their mean, quantiles and probabilities.

        Raises:
            InputError: No outcomes were kept for the observable, or the kind is unknown.
        """
        if kind not in outcomes.KINDS:
            raise unknown("outcome", kind, outcomes.KINDS)
        if observable not in self.outcome_names:
            raise InputError(
                f"No outcomes were kept for {observable!r}: simulate over time with outcomes=[{observable!r}]."
            )
        samples = self.details[f"outcomes/{observable}"][:, outcomes.KINDS.index(kind)]
        return Outcome(f"{observable}, {kind.replace('_', ' ')}", samples, Diagnostics.of(self.info).confidence)

    @property
    def outcome_names(self) -> list[str]:
        return [key.removeprefix("outcomes/") for key in self.details if key.startswith("outcomes/")]

    def summaries(self) -> dict[str, Estimate]:
        """The estimates that tables and exports show below the observables. None has a time axis.

        Returns:
            Percentiles of the response time, such as "response_time_p99", and each outcome's mean and range, by name.
        """
        if self.known_summaries is not None:
            return dict(self.known_summaries)
        found: dict[str, Estimate] = {}
        if self._has_jobs:
            from hetsim.models.queues import percentiles

            found |= percentiles.summaries(self)
        for name, kind in product(self.outcome_names, outcomes.KINDS):
            outcome = self.outcome(name, kind)
            found[f"{name}_{kind}"] = outcome.mean
            found |= {f"{name}_{kind}_p{share}": outcome.quantile(share / 100) for share in (5, 95)}
        return found

    @cached_property
    def estimates(self) -> Mapping[str, Estimate]:
        """The observables, and then the `summaries`."""
        return {**self.observables, **self.summaries(), **self.observables}

    def times_of(self, name: str) -> Array | None:
        """The times along the first axis of one of the `estimates`. None if it has no such axis."""
        return self.times if name in self.observables else None

    def trajectory(self, replica: int = 0) -> Trajectory:
        """One kept replica's states at the output times, or at thinned times in steady state.

        Args:
            replica: Its number, from 0.

        Returns:
            The times, and the states (time, object).

        Raises:
            InputError: That replica was not kept.
        """
        return self._recorded(replica).trajectory(replica)

    def events(self, replica: int = 0) -> Events:
        """One kept replica's whole jump log.

        Args:
            replica: Its number, from 0.

        Returns:
            The time, the object and the new state of every jump, and the states at time 0.

        Raises:
            InputError: That replica was not kept, or the simulation kept no log.
        """
        events = self._recorded(replica).events(replica)
        if events is None:
            raise InputError("No jump log was kept: simulate with events=True.")
        return events

    def _recorded(self, replica: int) -> Recordings:
        kept = 0 if self.recordings is None else self.recordings.count
        if self.recordings is None or checks.whole("replica", replica) >= kept:
            raise InputError(f"replica = {replica}, but {kept} were kept: simulate with more trajectories.")
        return self.recordings

    def to_xarray(self) -> Any:
        """The probabilities and observables, with named axes and object labels.

        Returns:
            An xarray Dataset.

        Raises:
            InputError: xarray is not installed.
        """
        xarray = optional_module("xarray", "xarray")
        lead = () if self.times is None else ("time",)
        coords: dict[str, Any] = {"state": list(self.states)}
        coords["object"] = np.arange(self.probabilities.shape[-2]) if self.labels is None else list(self.labels)
        if self.times is not None:
            coords["time"] = self.times
        if self.counts is not None:
            coords["count"] = ("object", self.counts)
        variables: dict[str, Any] = {name: ((*lead, "object", "state"), v) for name, v in self.arrays().items()}
        for name, estimate in self.observables.items():
            entry = "state" if np.shape(estimate.value)[-1:] == (len(self.states),) else f"{name}_entry"
            axes = (*lead, entry)[: np.ndim(estimate.value)]
            for part, values in estimate.parts().items():
                variables[name if part == "value" else f"{name}_{part}"] = (axes, values)
            if estimate.caveat is not None:
                variables[f"{name}_caveat"] = ((), np.array(estimate.caveat, object))
        return xarray.Dataset(variables, coords, {"method": self.method, "seconds": self.seconds})

    def arrays(self) -> dict[str, Array]:
        """The probabilities and those arrays of the same shape that this method gives."""
        return {name: getattr(self, name) for name in ARRAYS if getattr(self, name) is not None}

    def entry_name(self, observable: str, entry: int) -> str:
        """The state that an observable's entry stands for, or else its number."""
        return self.states[entry] if self.meaning(observable).by_state and entry < len(self.states) else str(entry)

    def plot(self, what: str | None = None, *, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw the result.

        Args:
            what: An observable's name, "objects" or "trajectory". By default, the model's main plot.
            ax: Where to draw. By default, on a new figure.
            options: See docs/plots.md.

        Returns:
            The Matplotlib axes.

        Raises:
            InputError: There is no such plot for this result.
        """
        return display.plot(self, what, ax=ax, **options)

    def announced(self) -> "Result":
        """This result, after raising each of its `warnings` at the user's call of the solver."""
        for message in self.warnings:
            warnings.warn(message, HetsimWarning, stacklevel=3)
        return self

    def __repr__(self) -> str:
        when = "steady state" if self.times is None else f"{len(self.times)} times"
        rows, states = self.probabilities.shape[-2:]
        return f"<Result: {self.method}, {when}, {rows:,} x {states} probabilities; {', '.join(self.observables)}>"
