"""One observable's value by one method."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hetsim.core.results.caveats import Caveat, Kind, placed, sentence
from hetsim.support.arrays import Array

PARTS = ("value", "low", "high", "standard_error", "observed", "plain", "variance", "marked")


@dataclass(frozen=True, eq=False)
class Estimate:
    """An observable's mean: a number, or an array with axes (time), (entry) or (time, entry).

    Attributes:
        value: The estimate itself.
        low: The lower end of the confidence interval. Simulation only, as are the next four.
        high: The upper end.
        standard_error: The standard error of `value`.
        observed: False where a steady-state run never saw the quantity leave one end of its range.
            The interval is then the whole range.
        plain: The value without the control variate.
        variance: How much the quantity itself fluctuates. From the refined and the exact solvers.
        caveat: None, or one sentence on why not to trust this estimate, and what to do about it.
        marked: True for the entries that the caveat is about.
        caveats: The records from which that sentence and those marks were made.
    """

    value: Any
    low: Any = None
    high: Any = None
    standard_error: Any = None
    observed: Any = None
    plain: Any = None
    variance: Any = None
    caveat: str | None = None
    marked: Any = None
    caveats: tuple[Caveat, ...] = ()

    def __post_init__(self) -> None:
        if self.caveat and not self.caveats:  # a sentence that was given by hand is one record
            where = np.broadcast_to(True if self.marked is None else self.marked, np.shape(self.value))
            object.__setattr__(self, "caveats", (Caveat(Kind.OTHER, self.caveat.removesuffix("."), (), where),))

    def parts(self) -> dict[str, Any]:
        """The numbers that this method gives, each with the shape of `value`."""
        return {name: part for name in PARTS if (part := getattr(self, name)) is not None}

    def with_caveats(self, caveats: Iterable[Caveat], times: Array | None = None) -> "Estimate":
        """This estimate with these caveats in place of its own. `times` are those of its first axis, if it has any."""
        kept = placed(caveats, np.shape(self.value), times)
        if not kept:
            return replace(self, caveat=None, marked=None, caveats=())
        marked = np.any([caveat.where for caveat in kept], axis=0)
        return replace(self, caveat=sentence(kept), marked=marked, caveats=kept)

    def at(self, index: Any) -> "Estimate":
        """The estimate at a NumPy index, such as (..., entry), with only the caveats that are about that part."""
        parts: dict[str, Any] = {name: np.asarray(part)[index][()] for name, part in self.parts().items()}
        if not np.any(parts.get("marked")):
            parts.pop("marked", None)
            return Estimate(**parts)
        caveats = (caveat._replace(where=caveat.where[index]) for caveat in self.caveats)
        return Estimate(**parts, caveat=self.caveat, caveats=tuple(own for own in caveats if own.where.any()))

    def __repr__(self) -> str:
        with np.printoptions(precision=7, threshold=8):
            parts = {"value": self.value, "low": self.low, "high": self.high, "variance": self.variance}
            shown = [f"{name}={np.array2string(np.asarray(v))}" for name, v in parts.items() if v is not None]
        shown += [f"caveat={self.caveat!r}"] if self.caveat else []
        return f"Estimate({', '.join(shown)})"
