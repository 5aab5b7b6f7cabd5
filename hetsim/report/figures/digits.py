"""One number of a result, printed with as many digits as its accuracy deserves."""

import math
from typing import NamedTuple

from hetsim.core.results.caveats import Caveat
from hetsim.core.results.digits import digits_apart
from hetsim.core.results.estimate import Estimate

MARK = "*"
LEAST_DIGITS = 3
"""Fewer would hide the difference between two rough figures."""
MOST_DIGITS = 8
"""The exact solvers' iterations and the approximations' integrators are not run to more."""
BRIEF_DIGITS = 5
"""For sentences and wide tables, where a figure with no interval is read and not compared digit by digit."""
ROUNDING = 1e-9
"""An interval or an error below this share of a value, or of 1 if the value is 0, is only rounding."""
SYMMETRY = 0.7
"""An interval is shown with ± if its shorter side is at least this share of its longer one."""
PLAIN_EXPONENTS = range(-4, 7)
"""Numbers from 0.0001 to a few million are shorter, or easier to read, without an exponent."""


class Reading(NamedTuple):
    """One number by one method.

    Attributes:
        low, high: The confidence interval. They equal `value` for a method that gives none.
        observed: False if the simulation never saw the quantity, so that its interval says nothing.
        caveats: Those that mark this number.
        time: The output time, if the number lies on a curve.
        error: Roughly how far an approximation is off, or infinity if nothing tells. 0 for the other methods.
    """

    value: float
    low: float
    high: float
    observed: bool = True
    caveats: tuple[Caveat, ...] = ()
    time: float | None = None
    error: float = 0.0

    @classmethod
    def of(cls, estimate: Estimate, time: float | None = None, error: float = 0.0) -> "Reading":
        """From an estimate that is one number."""
        value = float(estimate.value)
        low, high = (value, value) if estimate.low is None else (float(estimate.low), float(estimate.high))
        observed = estimate.observed is None or bool(estimate.observed)
        return cls(value, low, high, observed, estimate.caveats, time, float(error))

    @property
    def margin(self) -> float:
        """How far the interval reaches on its longer side."""
        return max(self.value - self.low, self.high - self.value)

    def overlaps(self, other: "Reading") -> bool:
        """Whether the two intervals meet. Figures with no interval overlap if they are equal but for rounding."""
        slack = ROUNDING * max(abs(self.value), abs(other.value))
        return self.low <= other.high + slack and other.low <= self.high + slack

    def text(self, most_digits: int = MOST_DIGITS, least_digits: int = LEAST_DIGITS) -> str:
        """The number, with its interval if it has one and a star if it has a caveat.

        The limits on the digits hold for a number with no interval. `least_digits` wins, to tell it from another.
        """
        if not self.observed:
            return "not observed"
        if math.isfinite(self.value) and self.margin > ROUNDING * (abs(self.value) or 1):
            return self._with_interval() + MARK * bool(self.caveats)
        is_exact = self.error <= ROUNDING * abs(self.value)
        digits = max(most_digits if is_exact else min(self._digits_to(self.error), most_digits), least_digits)
        if is_exact and math.isfinite(self.value) and _exponent(self.value) in PLAIN_EXPONENTS:
            digits = max(digits, _exponent(self.value) + 1)  # a zero before the point would pass for an exact digit
        return significant(self.value, digits, trim=is_exact) + MARK * bool(self.caveats)

    def _with_interval(self) -> str:
        shorter_side = min(self.value - self.low, self.high - self.value)
        if not math.isfinite(self.margin) or shorter_side < SYMMETRY * self.margin or self.value == 0:
            digits = self._digits_to(self.margin)
            value, low, high = (significant(end, digits, trim=True) for end in (self.value, self.low, self.high))
            return f"{value} [{low}, {high}]"
        # A margin that starts with 1 or 2 keeps a second digit, since rounding would change it by up to a half.
        margin_digits = 2 if self.margin < 2.95 * 10 ** _exponent(self.margin) else 1
        digits = max(_exponent(self.value) - _exponent(self.margin) + margin_digits, LEAST_DIGITS)
        if _exponent(self.value) not in PLAIN_EXPONENTS:
            return f"{significant(self.value, digits)} ± {self.margin:.{margin_digits - 1}e}"
        decimals = digits - 1 - _exponent(self.value)
        return " ± ".join(f"{round(own, decimals):.{max(decimals, 0)}f}" for own in (self.value, self.margin))

    def _digits_to(self, error: float) -> int:
        """The significant digits up to the first one that an error of this size changes."""
        if not math.isfinite(error + self.value):
            return LEAST_DIGITS
        return max(_exponent(self.value) - _exponent(error) + 1, LEAST_DIGITS)


def significant(value: float, digits: int = LEAST_DIGITS, *, trim: bool = False) -> str:
    """A number to this many significant digits. With `trim`, a round number such as 0.25 gets no trailing zeros.

    A number just below 1 gets the digits that tell it from 1, since a chance of 0.999999 is no certainty.
    """
    if not math.isfinite(value):
        return str(value)
    if value == 0:
        return "0"
    if value < 1 == round(value, digits):
        digits = digits_apart([value, 1], digits + 1) - 1
    scientific = f"{value:.{digits - 1}e}"
    rounded, exponent = float(scientific), int(scientific.partition("e")[-1])
    trim = trim and math.isclose(rounded, value, rel_tol=ROUNDING)
    if exponent not in PLAIN_EXPONENTS:
        return f"{value:.{digits}g}" if trim else scientific
    text = f"{rounded:.{max(digits - 1 - exponent, 0)}f}"
    return text.rstrip("0").rstrip(".") if trim and "." in text else text


def percent(share: float) -> str:
    """Such as "4.3%" or "120%"."""
    return significant(100 * share, 2) + "%"


def _exponent(value: float) -> int:
    """The power of ten of a number's first digit."""
    return math.floor(math.log10(abs(value))) if value else 0
