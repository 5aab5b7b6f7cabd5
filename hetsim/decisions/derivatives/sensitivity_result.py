"""What `sensitivity` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hetsim.core.results import digits, display
from hetsim.core.results.estimate import Estimate
from hetsim.decisions.solving import method_in_words
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHOWN = 10
"""How many objects are printed: a screenful, with the sentence."""
TIE = 1e-6
"""Effects that differ by less than this share are called equal, since the derivatives are no more accurate."""


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(display.Displayed):
    """The derivatives of an observable in the entries of a parameter.

    Attributes:
        value: The derivatives: (object,) in steady state and (time, object) over time. A parameter that is one
            number has no object axis, and a dense matrix has two. For a class, all its objects change together.
        estimate: The observable itself.
        entries: The parameter's entries at which the derivatives were taken, in the shape of one time's `value`.
        objects: A name for each entry, flat, or None for a single number.
        observable, parameter, method: As they were given.
        times: The output times, or None in steady state.
        caveat: None, or why not to trust the derivatives. That includes any caveat on the observable.
    """

    value: Array
    estimate: Estimate
    entries: Array
    objects: tuple[str, ...] | None
    observable: str
    parameter: str
    method: str
    times: Array | None = None
    caveat: str | None = None

    @property
    def elasticity(self) -> Array:
        """The change in the observable, in percent, for a rise of 1% in each entry. NaN where the observable is 0."""
        level = np.reshape(self.estimate.value, np.shape(self.estimate.value) + (1,) * np.ndim(self.entries))
        return self.value * self.entries / np.where(level == 0, np.nan, level)

    @property
    def strongest_output(self) -> int | None:
        """The number of the output time at which the parameter has its largest effect, or None in steady state."""
        if self.times is None:
            return None
        effects = self._effects().sum(axis=1)
        return len(effects) - 1 - int(effects[::-1].argmax())  # the last, if they tie

    def ranking(self, time: float | None = None) -> Array:
        """Order the entries by how much they matter.

        Args:
            time: One of the output times. By default it is that at which the parameter has its largest effect.

        Returns:
            The positions in `objects`, from the largest elasticity in size to the smallest.

        Raises:
            InputError: The time is not an output time.
        """
        output = (self.strongest_output or 0) if time is None else self._output_at(time)
        return np.argsort(-self._effects()[output], kind="stable")

    def top(self, count: int = SHOWN, time: float | None = None) -> list[str]:
        """The names of the `count` objects that matter most, in the order of `ranking(time)`."""
        names = self.objects or (self.parameter,)
        return [names[entry] for entry in self.ranking(time)[: checks.whole("count", count)]]

    def sentence(self) -> str:
        """The entry that matters most, and how much."""
        output, best = self.strongest_output or 0, self.ranking()[0]
        derivative, elasticity = (self.by_time(values)[output, best] for values in (self.value, self.elasticity))
        observable = self.observable
        if self.times is not None:
            observable += f" at time {digits.among(self.times[output], self.times)}"
        by = f"By {method_in_words(self.method)}"
        is_defined = ~np.isnan(self.value)
        if not is_defined.any():
            return f"{by}, {self.observable} has no derivative in {self.parameter} here."
        if not np.nan_to_num(self.value).any():
            where = "" if is_defined.all() else ", where it has a derivative"
            return f"{by}, {self.observable} does not change with {self.parameter}, to first order{where}."
        if elasticity and np.isfinite(elasticity):
            verb = "raises" if derivative * np.ravel(self.entries)[best] > 0 else "lowers"
            effect = f"a rise of 1% {verb} it by {float(f'{abs(elasticity):.3g}'):g}%"
        else:
            effect = f"its derivative is {derivative:.3g}"
        if self.objects is None:
            return f"{by}, {observable} depends on {self.parameter}: {effect}."
        entry = f"{self.parameter}[{self.objects[best]}]"
        effects = self._effects()[output]
        equals = np.count_nonzero(effects >= (1 - TIE) * effects[best])
        if len(effects) == 1:
            return f"{by}, {observable} depends on {entry}: {effect}."
        if equals == 1:
            return f"{by}, {observable} depends most on {entry}: {effect}."
        tied = f"equally on the {equals:,}" if equals == len(effects) else f"most, and equally, on {equals:,}"
        return f"{by}, {observable} depends {tied} entries of {self.parameter}. For {entry}, {effect}."

    def table(self, rows: int = SHOWN) -> tuple[list[str], list[list[str]]]:
        """The header and the rows of a table of the entries that matter most, at the `strongest_output`."""
        output, names = self.strongest_output or 0, self.objects or (self.parameter,)
        columns = np.ravel(self.entries), self.by_time(self.value)[output], self.by_time(self.elasticity)[output]
        header = ["object" if self.objects else "parameter", self.parameter if self.objects else "value"]
        body = [[names[at], *(_cell(column[at]) for column in columns)] for at in self.ranking()[:rows]]
        return [*header, "derivative", "elasticity"], body

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the entries that matter most, as bars or as curves over time, and return the axes."""
        return display.plot(self, ax)

    def by_time(self, values: Array) -> Array:
        """An array in the shape of `value` as (time, entry). The steady state counts as one time."""
        return np.reshape(values, (-1, np.size(self.entries)))

    def _output_at(self, time: float) -> int:
        time = checks.number("time", time)
        if self.times is None or not np.isclose(self.times, time).any():
            raise InputError(f"time = {time:g} is not among the times of these derivatives: give one that is.")
        return int(np.argmin(abs(self.times - time)))

    def _effects(self) -> Array:
        """The size of the change in the observable for a like share of each entry, (time, entry).

        Unlike the elasticity, it can be compared between times. If all are 0, it is that for a like step.
        """
        effects = np.nan_to_num(abs(self.by_time(self.value * self.entries)))
        return effects if effects.any() else np.nan_to_num(abs(self.by_time(self.value)))

    def __repr__(self) -> str:
        header, rows = self.table()
        widths = [max(map(len, column)) for column in zip(header, *rows)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:])])
            for name, *numbers in (header, *rows)
        ]
        if (hidden := np.size(self.entries) - len(rows)) > 0:
            lines.append(f"and {hidden:,} more")
        return "\n".join([self.sentence(), *lines, *filter(None, [self.caveat])])


def _cell(number: float) -> str:
    """A number of the table. Adding 0 turns -0 into 0."""
    return "undefined" if np.isnan(number) else f"{number + 0.0:.4g}"
