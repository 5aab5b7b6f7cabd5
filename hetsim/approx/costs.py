"""Choosing the solver of a refinement, refusing what cannot fit before it starts, and forecasting the cost."""

from hetsim.approx import forecast
from hetsim.approx.equations.terms import Terms
from hetsim.approx.integration.steady import COARSEN_ABOVE, linear_memory, truncations
from hetsim.approx.refinement import dense, structured
from hetsim.approx.refinement.over_time import faster_solver
from hetsim.core.compiled.system import System
from hetsim.core.results.result import Cost
from hetsim.core.spec.model import Model, require_rules
from hetsim.support.arrays import Array
from hetsim.support.errors import NotApplicableError, TooLargeError, unknown
from hetsim.support.limits import require_memory
from hetsim.support.work import seconds

SOLVERS = ("auto", "structured", "dense")
SMALL = 1e7
"""In bytes. A smaller mean field mostly takes milliseconds, to which a forecast would add a fifth."""


def mean_field_cost(model: Model, times: Array | None, quick: bool = False) -> Cost:
    """A forecast of the mean field's cost. With `quick`, a small system is given no time.

    Raises:
        InputError: The model has no mean field, or the work would not fit in memory.
    """
    model = model.for_mean_field(times is None)
    system = _first_system(model, times)
    if times is not None or (model.beyond_rules(True) and model.fixed_point(system.lumped(1)[0]) is None):
        require_rules(model, times is None, "mean field")
    memory = linear_memory(system) + output_memory(model, system, times)
    require_memory("The mean field", memory, "Use classes (counts), fewer states or fewer times.")
    return Cost(0 if quick and memory < SMALL else seconds(forecast.mean_field_work(model, system, times)), memory)


def refined_cost(model: Model, times: Array | None, solver: str = "auto") -> Cost:
    """A forecast of the refinement's cost.

    Raises:
        InputError: The model has no refinement, or the work is past a limit or would not fit in memory.
    """
    require_rules(model, times is None, "refined mean field")
    system = _first_system(model, times)
    solver = choose_solver(system, solver, times is not None)
    memory = require_solver_fits(model, system, solver, times is not None, times)
    work = forecast.mean_field_work(model, system, times) + forecast.refinement_work(system, times, solver)
    return Cost(seconds(work), memory)


def choose_solver(system: System, solver: str, transient: bool) -> str:
    """The refinement's solver, "dense" or "structured", for the one that was asked for."""
    if solver not in SOLVERS:
        raise unknown("solver", solver, SOLVERS)
    if solver == "structured" and system.has_matrix:
        raise NotApplicableError("solver = 'structured' needs product rules, and this model has a matrix: use 'auto'.")
    if Terms.of(system).is_local:  # nothing has low rank, so the structured solver would be a slower dense one
        return "dense"
    if solver != "auto":
        return solver
    if transient:
        return faster_solver(system)
    return "dense" if system.has_matrix else "structured"


def require_solver_fits(model: Model, system: System, solver: str, transient: bool, times: Array | None) -> float:
    """The bytes that this solver of the refinement needs on this system. Raises TooLargeError if it cannot run."""
    if solver == "dense" and (size := system.rows * system.states) > dense.MAX_SIZE:
        raise TooLargeError(
            f"The dense refinement, which matrix rules and local rules need, stops at {dense.MAX_SIZE:,} objects "
            f"times states, and this model has {size:,}. Use the mean field or the simulation."
        )
    memory = dense.memory(system) if solver == "dense" else structured.memory(system, transient)
    memory += 2 * output_memory(model, system, times)
    require_memory("The refined mean field", memory, "Use classes (counts), the mean field or the simulation.")
    return memory


def output_memory(model: Model, system: System, times: Array | None) -> float:
    """The bytes of the probabilities, which are copied twice on their way into a result."""
    return 8.0 * 3 * (1 if times is None else len(times)) * model.rows * system.states


def _first_system(model: Model, times: Array | None) -> System:
    """The system that is solved first. An unbounded model may need more states later."""
    if times is None:
        model.require_steady_state()
    system = model.system(next(truncations(model)))
    return system.lumped()[0] if system.rows > COARSEN_ABOVE else system  # a small one fits as it is
