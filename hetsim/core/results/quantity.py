"""The one number, or the one curve over time, that a decision, a row of a table or a plot is about."""

import re
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hetsim.core.results.estimate import Estimate
from hetsim.core.results.outcomes import KINDS
from hetsim.core.results.result import Result
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, unknown

if TYPE_CHECKING:
    from hetsim.core.spec.model import Model

_PERCENTILE = re.compile(r"response_time_p(\d{1,2}(?:\.\d+)?)")
_ENTRY = re.compile(r"(.+?)\[(.+)\]")


class Quantity(NamedTuple):
    """An observable, one entry of an observable, or a percentile of the response time.

    Attributes:
        text: The name as the user wrote it, such as "hit_ratio", "state_shares[R]" or "response_time_p99.9".
        observable: That name without its entry.
        entry: The entry's state or number, or a type of job. It is text if the user named it.
        share: For a percentile, the share of the jobs that are faster.
    """

    text: str
    observable: str
    entry: str | int | None = None
    share: float | None = None

    @classmethod
    def named(cls, text: Any) -> "Quantity":
        """The quantity with this name. `require_in` checks whether a model has it."""
        if not isinstance(text, str):
            raise InputError(f"observable = {checks.shown(text)}: give the name of an observable.")
        match = _ENTRY.fullmatch(text)
        name, entry = (match[1], match[2].strip("'\" ")) if match else (text, None)
        if percentile := _PERCENTILE.fullmatch(name):
            return cls(text, name, entry, checks.fraction(f"The share in {text!r}", float(percentile[1]) / 100))
        return cls(text, name, entry)

    def require_in(self, model: "Model", times: Array | None) -> None:
        """Raise an InputError if the model's results cannot have this quantity, before a solve is wasted."""
        known = [*model.system().observables, *model.ratios, *model.counted_observables]
        is_of_a_type = self.share is not None or self.observable in (*model.ratios, *model.counted_observables)
        if is_of_a_type and self.entry is not None and self.entry not in model.job_type_names:
            raise unknown("type of job", self.entry, model.job_type_names)
        if self.text in known or self.share is not None:
            return
        if self.observable not in known and (times is None or self.outcome_of(model) is None):
            percentiles = ["response_time_p99"] if "mean_response_time" in known else []
            raise unknown("observable", self.observable, [*known, *percentiles])

    def outcome_of(self, model: "Model") -> str | None:
        """The observable whose outcome this is, such as "prevalence" for "prevalence_peak". None for no outcome."""
        known = model.system().observables
        outcome_names = {f"{name}_{kind}{end}": name for name in known for kind in KINDS for end in ("", "_p5", "_p95")}
        return None if self.text in known else outcome_names.get(self.observable)

    def estimate(self, result: Result) -> Estimate:
        """The quantity in a result: a number, or an array over the result's times.

        Raises:
            InputError: If the result has no such observable, or if it has several entries and none is named.
        """
        is_stored = self.text in result.observables or self.text in (result.known_summaries or ())
        if not is_stored and self.is_of_jobs(result):
            return result.of_jobs(self.share or self.observable, None if self.entry is None else str(self.entry))
        _, estimate = self._with_all_entries(result)
        entry = self.entry_in(result)
        return estimate if entry is None else estimate.at((..., entry))

    def entry_in(self, result: Result) -> int | None:
        """The number of the entry that is meant, or None if the observable is a single number."""
        name, estimate = self._with_all_entries(result)
        shape = np.shape(estimate.value)[result.times_of(name) is not None :]
        if not shape:
            if name != self.text:
                raise InputError(f"Observable {name!r} is a single number: leave out [{self.entry}].")
            return None
        names = [result.entry_name(name, entry) for entry in range(shape[0])]
        if self.entry is None:
            raise InputError(f"Observable {name!r} has {len(names)} entries: name one, as in '{name}[{names[-1]}]'.")
        if isinstance(self.entry, str) and self.entry in names:
            return names.index(self.entry)
        if str(self.entry).isdecimal() and int(self.entry) < len(names):
            return int(self.entry)
        raise unknown(f"entry of {name}:", self.entry, names)

    def is_of_jobs(self, result: Result) -> bool:
        """Whether it is a percentile, one type's figure, or another that a result works out from its jobs."""
        whole = result.observables.get(self.observable)
        is_one_number = whole is not None and np.ndim(whole.value) == (result.times is not None)
        is_of_a_type = self.entry is not None and is_one_number and "jobs/types" in result.details
        return self.share is not None or is_of_a_type or result.only_jobs_tell(self.observable)

    def _with_all_entries(self, result: Result) -> tuple[str, Estimate]:
        """The name and the estimate of the observable, or else of an outcome such as "prevalence_peak"."""
        for name in (self.text, self.observable):
            if name in result.observables:
                return name, result.observables[name]
        for name in (self.text, self.observable):
            if name in result.estimates:
                return name, result.estimates[name]
        raise result.error_for_missing(self.observable, list(result.summaries()))
