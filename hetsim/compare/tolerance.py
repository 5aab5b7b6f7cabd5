"""How far a method may lie from the reference and still agree with it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hetsim.core.results.intervals import ROUNDING
from hetsim.support import checks
from hetsim.support.errors import InputError

DEFAULT_TOLERANCE = "1%"


class Tolerance(NamedTuple):
    """`size` is a distance or, if `relative`, a share of the observable's largest absolute value."""

    size: float
    relative: bool

    @classmethod
    def parse(cls, given: float | str) -> "Tolerance":
        """Read a number such as 0.001, which is absolute, or a percentage such as "1%", which is relative.

        Raises:
            InputError: If `given` is neither, or is not positive.
        """
        relative = isinstance(given, str) and given.strip().endswith("%")
        try:
            size = float(given.strip().rstrip("%")) if isinstance(given, str) else given
        except ValueError:
            raise InputError(f"tolerance = {given!r}: give a number such as 0.001, or a share such as '1%'.") from None
        size = checks.number("tolerance", size, positive=True)
        return cls(size / 100 if relative else size, relative)

    def around(self, reference: ArrayLike, axis: int | None = None) -> Any:
        """The distance that is allowed from these values of an observable, or from each set of them along an `axis`.

        It is never 0, or rounding alone would differ from an observable that is 0 throughout.
        """
        scale = np.nan_to_num(np.abs(reference)).max(axis)
        return np.maximum(self.size * (scale if self.relative else np.ones_like(scale)), ROUNDING)

    def __str__(self) -> str:
        return f"{100 * self.size:g}%" if self.relative else f"{self.size:g}"
