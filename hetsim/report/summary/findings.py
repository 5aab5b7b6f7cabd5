"""What the summaries of one point and of a sweep have in common."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hetsim.core.results.quantity import Quantity
from hetsim.report.figures.digits import BRIEF_DIGITS, LEAST_DIGITS, Reading
from hetsim.report.figures.points import PointFigures
from hetsim.report.tables.full import Table


class Quoted(NamedTuple):
    """A number that the summary shows."""

    point: PointFigures
    method: str
    quantity: Quantity
    reading: Reading


@dataclass
class Findings:
    """The sentences and tables of a summary, with a record of every number in them.

    Caveats and the verdict are then drawn from that record, so that they are about what the reader sees.

    Attributes:
        sentences: The answer.
        notes: What else helps to read the tables.
        headline: The numbers that the answer rests on.
        caveats: The explanation of each star. `summarise` adds those of the quoted numbers.
        plot: Draws the main plot, when called with `ax=`.
        further_plots: Those of a sweep's other quantities, by name.
    """

    sentences: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    quoted: list[Quoted] = field(default_factory=list)
    headline: list[Quoted] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    plot: Callable[..., Any] | None = None
    further_plots: dict[str, Callable[..., Any]] = field(default_factory=dict)

    def quote(
        self,
        point: PointFigures,
        method: str,
        quantity: Quantity,
        reading: Reading,
        *,
        digits: int = BRIEF_DIGITS,
        least_digits: int = LEAST_DIGITS,
        headline: bool = False,
    ) -> str:
        """Record that a number is shown, and return its text."""
        quoted = Quoted(point, method, quantity, reading)
        self.quoted.append(quoted)
        if headline:
            self.headline.append(quoted)
        return reading.text(digits, least_digits)
