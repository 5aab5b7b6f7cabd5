"""Where the mean field settles, and how fast."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hetsim.approx.equations.drift import Drift
from hetsim.approx.equations.jacobian import Jacobian, flat
from hetsim.approx.equations.terms import REMEMBERED_ROWS, Terms
from hetsim.approx.integration.ode import Ode, Solver
from hetsim.approx.tolerances import RESOLVED, ROUGH, ROUNDING, STEP_ERROR
from hetsim.core.compiled.reach import Reach
from hetsim.core.compiled.system import System
from hetsim.support.arrays import Array
from hetsim.support.budget import spend
from hetsim.support.errors import SolverError
from hetsim.support.progress import report_progress

MAX_EXPLICIT_STEPS, MAX_IMPLICIT_STEPS = 20_000, 3_000
"""A path that settles takes some hundreds of steps, and at most some thousands. One that takes more keeps moving."""
FIRST_LOOK = 0.1
"""The first look for a fixed point, in units of the fastest object's time."""
SETTLING_JUMPS = 10
"""A path is not taken to be near its limit until even the slowest transition could have fired this often."""
HORIZON = 1e14
"""The search ends at this multiple of the slowest object's time. Only an approach as slow as 1 / t needs so long."""
NEWTON_REACH = 0.05
"""Newton's method may move a probability on the path by this much. A longer step could cross into another basin."""
MAX_NEWTON_STEPS, CONTRACTION = 50, 0.9
"""Newton's method goes on while each step shrinks by this factor, which it does slowly near a threshold."""
CLEARLY_POSITIVE = 1e3
"""In negligible rates. A point on a continuum is known less well than Newton's, and so are its eigenvalues."""
GROWTH, GROWTH_IN_OBJECTS = 1.1, 1e-3
"""A state is filling if its head count grows by this factor while time doubles, and by more than the solver's error."""


class Precision(NamedTuple):
    """The integrator's tolerance, and the change that counts as none. That must lie well above the solver's noise."""

    tolerance: float
    no_change: float


LOOSE = Precision(ROUGH / 10, ROUGH)
"""Enough to find the basin. Newton's method then gives the digits."""
CLOSE = Precision(STEP_ERROR / 10, 10 * STEP_ERROR)
"""For a limit that is one of a continuum, whose digits depend on the whole path."""


@dataclass(frozen=True, eq=False)
class FixedPoint:
    """The limit of the mean field.

    Attributes:
        x: The probabilities, (row, state).
        relaxation_time: The time in which a small disturbance decays by a factor e. If the point is not isolated,
            this is the time that the mean field took to reach it.
        isolated: Whether the point is linearly stable. If not, it is one of a continuum, as at the end of an SIR
            epidemic.
    """

    terms: Terms
    reach: Reach
    x: Array
    relaxation_time: float
    isolated: bool = True

    @property
    def system(self) -> System:
        """The system whose fixed point this is."""
        return self.terms.system

    @property
    def independent(self) -> bool:
        """Whether no object's rates depend on another. The mean field is then exact."""
        return not self.terms.fields and not self.terms.partners

    def residual(self) -> float:
        """The largest drift that is left, over the fastest rate of any transition."""
        drift = Drift(self.terms, self.x)
        return float(np.abs(drift.value).max() / (np.abs(drift.exit_rates).max(initial=0) or 1))


def jacobian_on_span(drift: Drift, reach: Reach) -> Jacobian:
    """The Jacobian, made regular: see `Jacobian.on_span`."""
    return drift.jacobian.on_span(reach, drift.counts)


def known(system: System, x: Array, relaxation_time: float | None = None) -> FixedPoint:
    """The stable fixed point x, which a closed form gave. Its relaxation time is computed unless it is given."""
    terms, reach = Terms.of(system), Reach.of(system, x > 0)
    if relaxation_time is None:
        leading = jacobian_on_span(Drift(terms, x), reach).leading_eigenvalue()
        relaxation_time = 1 / abs(leading.real) if reach.live else 0.0
    return FixedPoint(terms, reach, x, relaxation_time)


def find(system: System, guess: Array | None = None) -> FixedPoint:
    """Solve f(x) = 0, by following the mean field until Newton's method can finish the approach.

    Newton's method alone could land on a fixed point that the path never visits.

    Args:
        system: The system, which starts in its initial state.
        guess: Probabilities that are trusted to be near the right fixed point.

    Raises:
        SolverError: The mean field does not settle.
        RateError: A formula gives no rate on the way.
    """
    search = Search.of(system)
    if not search.reach.live:
        return FixedPoint(search.terms, search.reach, system.start(), 0.0)
    if guess is not None and (point := search.polish(guess, within=1.0)):
        return point
    point = search.follow(system.start())
    Drift(search.terms, point.x).require_rates()
    return point


class Search:
    """Looks for the fixed points of one system, under its rates at time 0.

    Attributes:
        exit_rates: Those of each row and channel, with the objects spread evenly over the states that they can reach.
        slowest, fastest: The least and the largest of them.
    """

    def __init__(self, terms: Terms) -> None:
        self.terms, self.reach = terms, Reach.of(terms.system)
        self.exit_rates = Drift(terms, self.spread(np.ones(terms.system.states))).exit_rates
        rates = self.exit_rates[:, terms.powers == 1]  # the others only correct for ties
        rates = rates[rates > 0] if (rates > 0).any() else np.ones(1)
        self.slowest, self.fastest = rates.min(), rates.max()
        # An eigenvalue counts as 0 if the error of Newton's method, or else rounding, could have given it its sign.
        self.negligible_rate = max(RESOLVED * self.slowest, ROUNDING * self.fastest)

    @staticmethod
    def of(system: System) -> "Search":
        """The search of a system. Those of the last few small systems are remembered, as in `Terms.of`."""
        return (_remembered_searches if system.rows <= REMEMBERED_ROWS else Search)(Terms.of(system))

    def spread(self, leaning: Array) -> Array:
        """Probabilities in proportion to `leaning`, on the states that each row can reach.

        They are tilted exponentially, by Newton's method, until each conserved sum has its initial value.
        """
        system, kinds, possible, laws = self.terms.system, self.reach.kinds, self.reach.states, self.reach.conserved
        x = possible * leaning / (possible @ leaning)[:, None]
        counts, wanted = np.bincount(kinds, system.counts), system.counts @ laws[kinds, system.initial]
        for _ in range(MAX_NEWTON_STEPS if laws.size else 0):
            spend(laws.size * laws.shape[2])
            means = x[:, None] @ laws
            covariance = flat(laws - means).T @ flat((laws - means) * (counts[:, None] * x)[:, :, None])
            tilt = (laws - means) @ np.linalg.lstsq(covariance, wanted - counts @ means[:, 0])[0]
            if (size := abs(tilt[x > ROUNDING]).max()) < RESOLVED:
                break
            x = x * np.exp(np.minimum(tilt / max(size, 1), 1))
            x /= x.sum(axis=1, keepdims=True)
        return x[kinds]

    def follow(self, start: Array) -> FixedPoint:
        """The limit from `start`, to full accuracy. Raises SolverError if there is none."""
        point = self._follow(start, LOOSE, FIRST_LOOK / self.fastest)
        return point if point.isolated else self._follow(start, CLOSE, FIRST_LOOK / self.fastest)

    def later(self, start: Array) -> Array:
        """Roughly where the mean field is, once every object has had the time to jump often."""
        (x,) = Ode(self.terms, LOOSE.tolerance, start, settling=True).at(np.array([SETTLING_JUMPS / self.slowest]))
        return x.reshape(start.shape)

    def follow_on(self, x: Array) -> FixedPoint:
        """The limit of a path that has mostly settled at x. It has only a few digits unless it is isolated."""
        return self.polish(x, within=NEWTON_REACH) or self._follow(x, LOOSE, SETTLING_JUMPS / self.slowest)

    def _follow(self, start: Array, precision: Precision, first: float) -> FixedPoint:
        """Follow the path, and look for a fixed point near it at the time `first` and whenever that has doubled."""
        looked_at, before, last_change = 0.0, start, 0.0
        times = first * 2.0 ** np.arange(math.ceil(math.log2(HORIZON / self.slowest / first)))
        solver = Solver(Ode(self.terms, precision.tolerance, start, settling=True), times)
        # Fast rates add explicit steps until the implicit solver pays, which is within three doublings of the time.
        most_explicit_steps = MAX_EXPLICIT_STEPS + 3 * solver.ode.break_even_steps
        for stretch in solver:
            if solver.explicit_steps > most_explicit_steps or solver.implicit_steps > MAX_IMPLICIT_STEPS:
                break
            time, x = float(stretch.times[0]), np.ascontiguousarray(stretch.x[0])
            change = np.abs(x - before).max()
            # With a sparse Jacobian Newton's method solves by GMRES, which crawls while the path gathers speed.
            is_worth_trying = not self.terms.is_coupled or change < max(last_change, precision.no_change)
            if is_worth_trying and (point := self.polish(x, within=NEWTON_REACH)):
                return point
            is_still = change < precision.no_change and not self._is_filling(before, x)
            if is_still and looked_at * self.slowest > 1:
                if precision is CLOSE and (eigenvalue := self._repelling_eigenvalue(x)) is not None:
                    raise unsettled(f"the one found has the eigenvalue {eigenvalue:.3g}, so it repels")
                return FixedPoint(self.terms, self.reach, np.clip(x, 0, 1), time, isolated=False)
            looked_at, before, last_change = time, x, change
        raise unsettled("it keeps moving, as on a limit cycle")

    def _is_filling(self, before: Array, x: Array) -> bool:
        """Whether some state fills from nearly nothing, as when an outbreak starts among very many people."""
        counts = self.terms.system.counts
        return bool((counts @ x > GROWTH * (counts @ before) + GROWTH_IN_OBJECTS).any())

    def polish(self, x: Array, within: float) -> FixedPoint | None:
        """Newton's method, x -= J^-1 f(x), with no step longer than `within`.

        Returns:
            The fixed point, or None if none is found or it is not stable.
        """
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            longest = within
            for _ in range(MAX_NEWTON_STEPS):
                drift = Drift(self.terms, x)
                jacobian = jacobian_on_span(drift, self.reach)
                step = jacobian.resolvent()(drift.value)
                size = np.abs(step).max()
                if not size < longest:  # rounding is all that is left, or the method has lost its way
                    break
                x, longest = x - step, CONTRACTION * size
                if size < ROUNDING:
                    break
                report_progress(math.log(size) / math.log(ROUNDING))
            if size < RESOLVED and x.min() > -RESOLVED:
                leading = jacobian.leading_eigenvalue()
                if leading.real < -self.negligible_rate:
                    return FixedPoint(self.terms, self.reach, np.clip(x, 0, 1), -1 / leading.real)
        return None

    def _repelling_eigenvalue(self, x: Array) -> complex | None:
        """An eigenvalue of J with a positive real part, if any. J is singular here, so the search starts off zero."""
        least = CLEARLY_POSITIVE * self.negligible_rate
        with suppress(np.linalg.LinAlgError):
            leading = jacobian_on_span(Drift(self.terms, x), self.reach).leading_eigenvalue(near=least)
            if leading.real > least:
                return leading if leading.imag else leading.real
        return None


_remembered_searches = lru_cache(maxsize=8)(Search)


def unsettled(why: str) -> SolverError:
    """The error for a mean field that has no steady state, for this reason."""
    return SolverError(
        f"The mean field has no stable fixed point that it reaches from this start: {why}. "
        "Ask for times to follow it, or use the simulation for the steady state."
    )
