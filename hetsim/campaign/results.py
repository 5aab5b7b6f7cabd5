"""What `load` and `run` return: a list of points, each of which compares methods."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar, overload

import numpy as np

from hetsim.campaign.uncertainty.draws import Draws, Moment
from hetsim.campaign.uncertainty.importance import Importance
from hetsim.campaign.uncertainty.spread import Spread
from hetsim.compare import orders
from hetsim.compare.comparison import Comparison, joined_datasets
from hetsim.core.results import display
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.intervals import CONFIDENCE
from hetsim.support.errors import HetsimWarning

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from hetsim.decisions.choosing.answer import Answer
    from hetsim.decisions.derivatives.sensitivity_result import Sensitivity

Finding = TypeVar("Finding", Spread, Importance)


@dataclass(frozen=True, eq=False, repr=False)
class Campaign(Sequence[Comparison], display.Displayed):
    """The points of a study, in the order of its sweep. A point is read from disk each time that it is asked for.

    Attributes:
        study: The study's keys, with the seed that was used.
        text: The study file as it was written, if there was one.
        provenance: When it ran, and with which versions.
        parameters: Each point's swept and drawn values. In a sample, "draw" numbers the draws.
        complete: False while it is running, or after it was stopped.
        failures: The number of methods that failed, over all points.
        inputs: A line for each input file, which says what was read from it.
        answer: With a [target], what `search` or `best` would return. The points are then the candidates that it tried.
    """

    study: dict[str, Any]
    text: str | None
    provenance: dict[str, str]
    parameters: list[dict[str, Any]]
    complete: bool
    failures: int
    inputs: list[str]
    _read: Callable[[int], Comparison]
    answer: "Answer | None" = None
    _read_sensitivity: Callable[[int], "Sensitivity | None"] = lambda index: None
    _read_brief: Callable[[int], Comparison] | None = None

    @overload
    def __getitem__(self, index: int) -> Comparison: ...
    @overload
    def __getitem__(self, index: slice) -> list[Comparison]: ...
    def __getitem__(self, index: int | slice) -> Comparison | list[Comparison]:
        if isinstance(index, str):
            raise TypeError(f"Choose the point first, then the method: campaign[0][{index!r}].")
        chosen = range(len(self))[index]
        return [self._read(i) for i in chosen] if isinstance(chosen, range) else self._read(chosen)

    def __len__(self) -> int:
        return len(self.parameters)

    def in_brief(self) -> "Campaign":
        """The same points without their per-object arrays, which is the quick way to read across a large campaign.

        Returns:
            A campaign whose results keep their observables, `summaries`, caveats and `info`, and whose points keep
            their errors.
        """
        return replace(self, _read=self._read_brief or (lambda index: self._read(index).brief()))

    def orders(self, observable: str | None = None, *, confidence: float = CONFIDENCE) -> dict[str, Estimate]:
        """How fast each approximation's error falls with the number of objects n, in a sweep over n.

        Args:
            observable: The observable whose error is fitted. By default it is the error for each object.
            confidence: The level of the intervals.

        Returns:
            By method, the p in error ~ n^-p. Points that are lost in the simulation's noise are left out.

        Raises:
            InputError: If no approximation has an error at several sizes, or the observable is unknown.
        """
        return orders.orders(self.in_brief(), observable, confidence)

    def spread(
        self, observable: str, *, method: str | None = None, time: Moment = None, at: Mapping[str, Any] | None = None
    ) -> Spread:
        """The law of an observable over the inputs that the study's [sample] draws.

        Args:
            observable: Its name. It may be an entry, a percentile or an outcome, as for `hetsim.search`.
            method: The method whose values to use. By default, the most trusted of those with the most values.
            time: For a curve, an output time, or "peak" for each draw's highest value. By default, the last time.
            at: If the sample is crossed with a sweep, the swept values by key.

        Returns:
            The law, with its `mean`, `quantile`, `probability`, `noise_share`, `unstable` and `plot`.

        Raises:
            InputError: If the study has no [sample], an argument is wrong, or fewer than two draws have a value.

        Warns:
            HetsimWarning: If the law has a caveat, as it has when draws are left out.
        """
        return _announced(Spread.of(Draws.read(self, observable, method, time, at)))

    def importance(
        self, observable: str, *, method: str | None = None, time: Moment = None, at: Mapping[str, Any] | None = None
    ) -> Importance:
        """Each sampled input's share of the variance of an observable, from the points that were run.

        Args:
            observable, method, time, at: As for `spread`.

        Returns:
            The `first` and the `total` Sobol index of each key, with intervals.

        Raises:
            InputError: As `spread` does, or if the observable is the same at every draw.

        Warns:
            HetsimWarning: If the indices have a caveat, as they have when the points are too few.
        """
        return _announced(Importance.of(Draws.read(self, observable, method, time, at)))

    def sensitivity(self, point: int | None = None) -> "Sensitivity | None":
        """The derivatives that the study's [sensitivity] asked for.

        Args:
            point: The point's number. By default it is that of a search's answer, or else the first.

        Returns:
            What `hetsim.sensitivity` would return, or None if the point has no derivatives.

        Raises:
            IndexError: If there is no such point.
        """
        if point is None:
            point = self.answer_point or 0
        return self._read_sensitivity(range(len(self))[point])

    @property
    def answer_point(self) -> int | None:
        """The number of the point that is a search's answer, if there is one."""
        if self.answer is None or self.answer.found is None:
            return None
        return self.answer.tried.index(self.answer.found)

    def to_xarray(self) -> Any:
        """All the results as one dataset.

        Returns:
            An xarray Dataset that joins every point's `Comparison.to_xarray` along an axis "point", which has the
            swept values as coordinates. A point with no result yet is left out.

        Raises:
            InputError: If xarray is not installed.
        """
        points = {index: point.to_xarray() for index, point in enumerate(self) if point}
        joined = joined_datasets([dataset.expand_dims(point=[index]) for index, dataset in points.items()], "point")
        for key in self.parameters[0]:
            values = [self.parameters[index][key] for index in points]
            joined.coords[key] = ("point", values if all(map(np.isscalar, values)) else list(map(str, values)))
        return joined

    def plot(
        self, what: str = "error", *, against: str | None = None, ax: "Axes | None" = None, **options: Any
    ) -> "Axes":
        """Draw the error or an observable against a swept key.

        Args:
            what: "error", or the name of an observable.
            against: The swept key for the horizontal axis, if there are several.
            ax: The axes to draw on. By default, new ones.
            options: See docs/plots.md.

        Returns:
            The axes.

        Raises:
            InputError: If nothing was swept, or a name is unknown.
        """
        return display.plot(self, what, against=against, ax=ax, **options)

    def __repr__(self) -> str:
        swept = f" over {', '.join(self.parameters[0])}" if self.parameters[0] else ""
        points = "1 point" if len(self) == 1 else f"{len(self):,} points"
        return f"<Campaign of {points}{swept}{'' if self.complete else ', unfinished'}>"


def _announced(finding: Finding) -> Finding:
    if finding.caveat is not None:
        warnings.warn(finding.caveat, HetsimWarning, stacklevel=3)
    return finding
