"""Choosing the solver of a refinement, refusing what cannot fit before it starts, and forecasting the cost."""

from hetsim.approx import forecast
from hetsim.approx.integration.steady import linear_memory, truncations
from hetsim.approx.refinement import dense, structured
from hetsim.approx.refinement.over_time import faster_solver
from hetsim.core.compiled.system import System
from hetsim.core.results.result import Cost
from hetsim.core.spec.model import Model, require_rules
from hetsim.support.arrays import Array
from hetsim.support.errors import NotApplicableError, TooLargeError, unknown
from hetsim.support.limits import require_memory

SOLVERS = ("auto", "structured", "dense")
MERGE_ABOVE = 200
"""Merging equal rows takes a sort. It is skipped for a system this small, which fits whether it is merged or not."""


def mean_field_cost(model: Model, times: Array | None) -> Cost:
    """A forecast of the mean field's cost. Raises as `require_mean_field_fits` does."""
    model = model.for_mean_field(times is None)
    memory = require_mean_field_fits(model, times)
    return Cost(forecast.mean_field_seconds(model, _first_system(model, times), times), memory)


def refined_cost(model: Model, times: Array | None, solver: str = "auto") -> Cost:
    """A forecast of the refinement's cost. Raises as `require_refinement_fits` does."""
    memory = require_refinement_fits(model, times, solver)
    system = _first_system(model, times)
    refining = forecast.refinement_seconds(system, times, choose_solver(system, solver, times is not None))
    return Cost(forecast.mean_field_seconds(model, system, times) + refining, memory)


def require_mean_field_fits(model: Model, times: Array | None) -> float:
    """The bytes that the mean field needs.

    Raises:
        InputError: The model has no mean field, or the work would not fit in memory.
    """
    system = _first_system(model, times)
    if times is not None or (model.beyond_rules(True) and model.fixed_point(system.lumped(1)[0]) is None):
        require_rules(model, times is None, "mean field")
    memory = linear_memory(system) + output_memory(model, system, times)
    require_memory("The mean field", memory, "Use classes (counts), fewer states or fewer times.")
    return memory


def require_refinement_fits(model: Model, times: Array | None, solver: str) -> float:
    """The bytes that the refinement needs.

    Raises:
        InputError: The model has no refinement, or the work is past a limit or would not fit in memory.
    """
    require_rules(model, times is None, "refined mean field")
    system, transient = _first_system(model, times), times is not None
    return require_solver_fits(model, system, choose_solver(system, solver, transient), transient, times)


def choose_solver(system: System, solver: str, transient: bool) -> str:
    """The refinement's solver, "dense" or "structured", for the one that was asked for."""
    if solver not in SOLVERS:
        raise unknown("solver", solver, SOLVERS)
    if solver == "structured" and system.has_matrix:
        raise NotApplicableError("solver = 'structured' needs product rules, and this model has a matrix: use 'auto'.")
    if solver != "auto":
        return solver
    if transient:
        return faster_solver(system)
    return "dense" if system.has_matrix else "structured"


def require_solver_fits(model: Model, system: System, solver: str, transient: bool, times: Array | None) -> float:
    """The bytes that this solver of the refinement needs on this system. Raises TooLargeError if it cannot run."""
    if solver == "dense" and (size := dense.size(system, transient)) > dense.MAX_SIZE:
        raise TooLargeError(
            f"The dense refinement, which matrix rules need, stops at {dense.MAX_SIZE:,} objects times states, "
            f"and this model has {size:,}. Use the mean field or the simulation."
        )
    memory = (dense if solver == "dense" else structured).memory(system, transient)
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
    return system.lumped()[0] if system.rows > MERGE_ABOVE else system
