"""One model's results by several methods, and their errors."""

import math
from collections.abc import ItemsView, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hetsim.compare.difference import between
from hetsim.core.results import display
from hetsim.core.results.diagnostics import Diagnostics
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.result import REFERENCES, SIMULATION, TRUST_ORDER, Result
from hetsim.support.arrays import Array, same_width
from hetsim.support.errors import InputError
from hetsim.support.extras import optional_module

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MEAN_ABSOLUTE_NORMAL = math.sqrt(2 / math.pi)
"""The mean distance of a normal variable from its mean, in standard deviations."""


class Error(NamedTuple):
    """A method's mean error for each object, as `Comparison.error` defines it.

    Attributes:
        value: The error.
        noise: The error that the simulation is expected to have by chance. None if no simulation is involved.
    """

    value: float
    noise: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(display.Displayed, Mapping[str, Result]):
    """One model's results, as a mapping from a method's name to its `Result`.

    A campaign has one for each point of its sweep. `Comparison.of` makes one from results that were computed in Python.

    Attributes:
        parameters: The swept keys, and their values at this point.
        description: The model in words.
        error_from_state: The first state that `error` sums over. It is 1 for a cache, and otherwise 0.
        skipped, failed: The reason for each method that has no result.
        pending: The methods that a running campaign has yet to finish.
        known_errors: The `errors`, in a `brief`, which no longer has the probabilities that they come from.
    """

    results: dict[str, Result]
    parameters: dict[str, Any] = field(default_factory=dict)
    description: str = ""
    error_from_state: int = 0
    skipped: dict[str, str] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)
    pending: tuple[str, ...] = ()
    known_errors: dict[str, Error] | None = None

    @classmethod
    def of(cls, model: Any, *results: Result) -> "Comparison":
        """Put results that were computed in Python side by side.

        Args:
            model: The model that the results are of.
            results: At most one for each method, all for the same times or all in steady state.

        Returns:
            The comparison.

        Raises:
            InputError: If there is no result, a method is repeated, the times differ or a result is of another size.
        """
        by_method = {result.method: result for result in results}
        distinct_times = {None if result.times is None else tuple(result.times) for result in results}
        if len(by_method) < len(results) or len(distinct_times) != 1:
            raise InputError("results: give at least one, at most one for each method, and all for the same times.")
        if any(result.probabilities.shape[-2] != model.rows for result in results):
            raise InputError(f"results: give results of this model, which has {model.rows} objects.")
        return cls(by_method, {}, model.describe(), model.error_from_state)

    def __getitem__(self, method: str) -> Result:
        if method not in self.results:
            reason = {**self.skipped, **self.failed}.get(method, f"This point has: {', '.join(self.results)}.")
            raise KeyError(f"No result for {method!r}. {reason}")
        return self.results[method]

    def __iter__(self) -> Iterator[str]:
        return iter(self.results)

    def __contains__(self, method: object) -> bool:
        return method in self.results

    def items(self) -> ItemsView[str, Result]:
        return self.results.items()

    def __len__(self) -> int:
        return len(self.results)

    @property
    def reference(self) -> str | None:
        """The method that errors are measured against: the exact one, or else the simulation."""
        return next((method for method in REFERENCES if method in self), None)

    @property
    def best_method(self) -> str:
        """The method that gives the answer: the most trusted with no caveat as a whole, or else the most trusted."""
        ranked = [method for method in TRUST_ORDER if method in self]
        # A baseline describes another model, however sound it is.
        sound = (method for method in ranked if self[method].caveat is None and not method.startswith("homogeneous"))
        return next(sound, ranked[0])

    def comparable(self, method: str) -> bool:
        """Whether a method answers the same question as the others.

        Args:
            method: The name of one of this point's methods.

        Returns:
            False for an approximation that describes the time before extinction, which is no steady state.

        Raises:
            KeyError: If the method has no result here.
        """
        return not Diagnostics.of(self[method].info).before_extinction

    def error(self, method: str) -> Error | None:
        """A method's mean error for each object, against the `reference`.

        This is the sum over objects and states of `abs(p - reference)`, divided by the number of objects, and averaged
        over any output times. For a cache the sum leaves out state 0, as in the paper.

        Args:
            method: The name of one of this point's methods.

        Returns:
            The error's `value`, and the simulation's `noise` beside it. None if the method is the reference, there
            is no reference, the two are not `comparable`, or the study kept only its observables.

        Raises:
            KeyError: If the method has no result here.
        """
        reference = self.reference_for(method)
        if self.known_errors is not None:
            return self.known_errors.get(method)
        if reference is None or not self[method].probabilities.size:
            return None
        gaps = np.subtract(*same_width(self[method].probabilities, reference.probabilities))
        simulated = SIMULATION in (method, self.reference)
        return Error(self._per_object(np.abs(gaps)), self.noise if simulated else None)

    @property
    def errors(self) -> dict[str, Error]:
        """The `error` of each method that has one."""
        return {method: error for method in self if (error := self.error(method)) is not None}

    def brief(self) -> "Comparison":
        """This point with its observables, summaries and errors, and with nothing that grows with the model."""
        results = {method: result.brief() for method, result in self.items()}
        return replace(self, results=results, known_errors=self.errors)

    def difference(self, method: str, observable: str) -> Estimate | None:
        """A method's value of an observable minus the `reference`'s.

        Args:
            method: The name of one of this point's methods.
            observable: The observable's name.

        Returns:
            The difference, with an interval if either method is the simulation. None if the method is the reference,
            there is no reference, the two are not `comparable`, or either lacks the observable.

        Raises:
            KeyError: If the method has no result here.
        """
        reference = self.reference_for(method)
        if reference is None or observable not in self[method].observables or observable not in reference.observables:
            return None
        return between(self[method], reference, observable)

    def reference_for(self, method: str) -> Result | None:
        """The reference's result, if this method can be measured against it."""
        reference = self.reference
        if reference is None or reference == method or not (self.comparable(method) and self.comparable(reference)):
            return None
        return self[reference]

    @property
    def noise(self) -> float | None:
        """The `error` that the simulation is expected to have by chance. None without a simulation."""
        if self.known_errors is not None:
            return next((error.noise for error in self.known_errors.values() if error.noise is not None), None)
        if SIMULATION not in self or (standard_errors := self[SIMULATION].standard_error) is None:
            return None
        return MEAN_ABSOLUTE_NORMAL * self._per_object(standard_errors)

    def _per_object(self, values: Array) -> float:
        """The sum of `values` over the states that count, averaged over the objects and any output times."""
        class_sizes = next(iter(self.values())).counts
        by_object = values[..., self.error_from_state :].sum(axis=-1)
        return float(np.average(by_object, axis=-1, weights=class_sizes).mean())

    def to_xarray(self) -> Any:
        """Join every method's `Result.to_xarray`.

        Returns:
            An xarray Dataset with an axis "estimator". It is not called "method", which xarray's `sel` reserves.

        Raises:
            InputError: If xarray is not installed, or there are no results yet.
        """
        datasets = [result.to_xarray().drop_attrs().expand_dims(estimator=[name]) for name, result in self.items()]
        return joined_datasets(datasets, "estimator")

    def plot(self, what: str | None = None, *, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw all the methods together.

        Args:
            what: An observable's name, "objects", "states" or "trajectory". By default, what suits the model.
            ax: The matplotlib axes to draw on. By default, those of a new figure.
            options: Such as `entry`, `time` or `tolerance`. The manual's page on plots lists them.

        Returns:
            The axes.

        Raises:
            InputError: If the results do not hold what was asked for.
        """
        return display.plot(self, what, ax=ax, **options)

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(self) or 'nothing yet'}: {self.description}>"


def joined_datasets(datasets: list[Any], axis: str) -> Any:
    """Concatenate xarray datasets along an axis. Those with fewer states, such as shorter queues, are padded."""
    if not datasets:
        raise InputError("There are no results yet to turn into a dataset.")
    xarray = optional_module("xarray", "xarray")
    states = max((dataset["state"].values for dataset in datasets), key=len)
    datasets = [dataset.reindex(state=states) for dataset in datasets]
    return xarray.concat(datasets, axis, data_vars="all", coords="different", compat="equals", join="outer")
