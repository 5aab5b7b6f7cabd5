"""Which uncertain inputs cause the spread of an answer."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from hetsim.campaign.uncertainty.chaos import sobol_indices
from hetsim.campaign.uncertainty.draws import FINER_PRECISION, Draws
from hetsim.core.results import display
from hetsim.core.results.caveats import Caveat, Kind, sentence
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.remedies import MORE_POINTS
from hetsim.support.errors import NoValueError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEAST_POINTS = 100
"""With 64 the intervals of some test functions held the truth 86% of the time, and with 32 only 72%."""
WIDEST = 0.25
"""An index is a share. With a wider interval than this, it hardly tells a main cause from a minor one."""


@dataclass(frozen=True, eq=False, repr=False)
class Importance(display.Displayed):
    """The Sobol indices of a study's uncertain inputs: their shares of the variance of an observable.

    The simulation's noise is left out of that variance. Keys that are drawn from one file are one input, so each of
    them has the index of them all. A value is NaN if the draws show no pattern at all.

    Attributes:
        observable: The observable's name.
        first: By key, the share of the variance that knowing this input alone would remove.
        total: By key, the share that would remain if all the other inputs were known. It includes interactions.
        inputs: The keys of each input, in order of the total index, the highest first.
        caveat: None, or why not to trust the indices.
    """

    observable: str
    first: dict[str, Estimate]
    total: dict[str, Estimate]
    inputs: list[tuple[str, ...]]
    caveat: str | None

    @classmethod
    def of(cls, draws: Draws) -> "Importance":
        """The indices that these draws give. Raises a NoValueError if the observable is the same at all of them."""
        if not draws.varies:
            raise NoValueError(f"{draws.name} is the same at every draw, so no input matters to it.")
        columns = [np.column_stack([draws.numbers(key) for key in keys]) for keys in draws.groups]
        value, low, high = sobol_indices(columns, draws.values, draws.noise, draws.confidence)
        caveats = list(draws.caveats)
        if len(draws.values) < LEAST_POINTS or (high - low).max() > WIDEST:
            is_noisy = draws.noise.mean() > WIDEST * draws.values.var()
            remedies = (MORE_POINTS, FINER_PRECISION) if is_noisy else (MORE_POINTS,)
            cause = f"{len(draws.values):,} draws are too few to share out the variance"
            caveats.append(Caveat(Kind.FEW_POINTS, cause, remedies))
        caveat = sentence(caveats) if caveats else None

        def by_key(kind: int) -> dict[str, Estimate]:
            estimates = (Estimate(*parts) for parts in zip(value[kind], low[kind], high[kind]))
            marked = (replace(own.with_caveats(caveats), caveat=caveat) for own in estimates)
            return {key: estimate for keys, estimate in zip(draws.groups, marked) for key in keys}

        ranked = [draws.groups[position] for position in np.argsort(-value[1], kind="stable")]
        return cls(draws.name, by_key(0), by_key(1), ranked, caveat)

    def sentence(self) -> str:
        """The input that matters most, in a sentence."""
        (leader, *_), *others = self.inputs
        index, name = self.total[leader], input_name(self.inputs[0])
        if index.high - index.low > 2 * WIDEST or np.isnan(index.value):
            return f"The draws cannot tell which input matters most to {self.observable}."
        share = f"{index.value:.0%} of the variance of {self.observable}"
        if rivals := [input_name(keys) for keys in others if self.total[keys[0]].high >= index.low]:
            return f"{name} has a part in {share}. The draws cannot tell whether it or {rivals[0]} matters most."
        return f"{name} matters most: it has a part in {share}."

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the rows of a table of the inputs, the most important first."""
        rows = []
        for keys in self.inputs:
            indices = (self.first[keys[0]], self.total[keys[0]])
            cells = (f"{own.value:.2f} [{own.low:.2f}, {own.high:.2f}]".removeprefix("nan ") for own in indices)
            rows.append([input_name(keys), *cells])
        return ["share of the variance", "alone", "with interactions"], rows

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the indices as ranked bars with their intervals, and return the axes."""
        return display.plot(self, ax)

    def __repr__(self) -> str:
        return " ".join(filter(None, [self.sentence(), self.caveat]))


def input_name(keys: tuple[str, ...]) -> str:
    """An input as a sentence or a plot names it, such as "arrival_rate" or "job_size.mean with job_size.cv"."""
    return " with ".join(key.removeprefix("model.") for key in keys)
