"""How fast a model moves, and how long it takes to forget its state."""

from dataclasses import dataclass, replace

from hetsim.approx.drift import Drift
from hetsim.approx.steady import SteadyState, steady_state
from hetsim.approx.terms import Terms
from hetsim.core.model import Model
from hetsim.core.reach import Reach
from hetsim.core.system import System
from hetsim.sim.planning.settings import Settings
from hetsim.support.arrays import Array
from hetsim.support.errors import SolverError, TooLargeError


@dataclass(frozen=True, eq=False)
class Scales:
    """A model's time scales.

    Attributes:
        relaxation: The time in which it forgets its state by a factor e.
        tick_rate: Ticks or jumps in a unit of time.
        steady: The mean field's steady state, if it has one.
        obstacle: Why that says too little about the chain's, if it does.
    """

    relaxation: float
    tick_rate: float
    steady: SteadyState | None = None
    obstacle: str | None = None

    @classmethod
    def of(cls, model: Model, settings: Settings, rough: bool = True) -> "Scales":
        scales = cls._over_time(model) if settings.times is not None else cls._in_steady_state(model, rough)
        kernel = settings.kernel(model)
        return scales if kernel is None else replace(scales, tick_rate=kernel.tick_rate)

    @classmethod
    def _over_time(cls, model: Model) -> "Scales":
        total_rate, _ = _activity(model.system(10), None)
        return cls(0.0, total_rate)

    @classmethod
    def _in_steady_state(cls, model: Model, rough: bool) -> "Scales":
        try:
            steady = steady_state(model, rough=rough)
        except (SolverError, TooLargeError) as error:
            total_rate, slowest = _activity(model.system(10), None)
            why = "is too large" if isinstance(error, TooLargeError) else "has no stable fixed point"
            return cls(10 / slowest, total_rate, None, f"the mean field {why}")
        point = steady.point
        relaxation = max(point.relaxation_time, model.least_relaxation_time()) or 1.0
        if not point.isolated:
            obstacle = "the mean field's fixed point is one of a continuum"
            return cls(relaxation / 10, 10 * model.n / relaxation, steady, obstacle)
        total_rate, _ = _activity(point.system, point.x)
        tick_rate = max(total_rate, model.n / relaxation)
        return cls(relaxation, tick_rate, steady, None if steady.trap is None else "the chain dies out")

    def starts_near(self, model: Model, settings: Settings) -> bool:
        """Whether replicas start from a draw of the fixed point. That must respect all that the model conserves."""
        if settings.warmup is not None or self.steady is None or self.obstacle:
            return False
        return model.mend_draw() is not None or self.steady.point.reach.independent_movers


def _activity(system: System, x: Array | None) -> tuple[float, float]:
    """The total rate of moves and the slowest object's rate, at x or else with the objects spread evenly."""
    if x is None:
        system = system.lumped(resolution=0.5)[0]
        x = Reach.of(system).spread()
    drift = Drift(Terms(system), x)
    rates = drift.exit_rates[drift.exit_rates > 0]
    return float(drift.counts @ drift.densities @ drift.rates) or 1.0, float(rates.min()) if rates.size else 1.0
