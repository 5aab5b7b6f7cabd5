"""Markov chains of different, interacting objects: simulated, approximated and solved exactly.

Names are imported on first use, so that the command line starts without NumPy or Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hetsim import approx, exact, sim
    from hetsim.campaign.examples import example
    from hetsim.campaign.results import Campaign
    from hetsim.campaign.running.runner import run
    from hetsim.campaign.store.result_file import load
    from hetsim.campaign.validation import validate
    from hetsim.compare.comparison import Comparison
    from hetsim.compare.difference import difference
    from hetsim.core.results.estimate import Estimate
    from hetsim.core.results.result import Result
    from hetsim.core.spec.flows import Flow
    from hetsim.core.spec.model import Model
    from hetsim.core.spec.observables import Observable
    from hetsim.core.spec.phase_type import PhaseType
    from hetsim.core.spec.rates import mixture, zipf
    from hetsim.core.spec.rules import Move, Rule, Watch
    from hetsim.core.spec.schedule import Schedule
    from hetsim.decisions.choosing.best import best
    from hetsim.decisions.choosing.search import search
    from hetsim.decisions.derivatives.sensitivity import sensitivity
    from hetsim.inputs.columns import read_column
    from hetsim.inputs.durations.reading import read_durations
    from hetsim.inputs.matrices import read_matrix
    from hetsim.inputs.networks.edge_lists import read_edges
    from hetsim.inputs.requests.traces import read_trace
    from hetsim.inputs.schedules.series import read_schedule
    from hetsim.models.cache.model import Cache, RandomCache
    from hetsim.models.cache.replay import replay
    from hetsim.models.epidemic.model import Epidemic
    from hetsim.models.queues.job_types import JobType
    from hetsim.models.queues.model import Supermarket
    from hetsim.passage.api import first_passage
    from hetsim.passage.result import Passage
    from hetsim.support.errors import HetsimWarning, InputError, SolverError

__version__ = "0.4.0"

__all__ = [
    "Cache", "Campaign", "Comparison", "Epidemic", "Estimate", "Flow", "HetsimWarning", "InputError", "JobType",
    "Model", "Move", "Observable", "Passage", "PhaseType", "RandomCache", "Result", "Rule", "Schedule", "SolverError",
    "Supermarket", "Watch", "approx", "best", "difference", "exact", "example", "first_passage", "load", "mixture",
    "read_column", "read_durations", "read_edges", "read_matrix", "read_schedule", "read_trace", "replay", "run",
    "search", "sensitivity", "sim", "validate", "zipf",
]  # fmt: skip

_HOMES = {
    "campaign.examples": ("example",),
    "campaign.results": ("Campaign",),
    "campaign.running.runner": ("run",),
    "campaign.store.result_file": ("load",),
    "campaign.validation": ("validate",),
    "compare.comparison": ("Comparison",),
    "core.spec.model": ("Model",),
    "core.spec.observables": ("Observable",),
    "core.spec.phase_type": ("PhaseType",),
    "core.spec.rates": ("mixture", "zipf"),
    "core.results.estimate": ("Estimate",),
    "core.results.result": ("Result",),
    "core.spec.rules": ("Move", "Rule", "Watch"),
    "core.spec.flows": ("Flow",),
    "core.spec.schedule": ("Schedule",),
    "decisions.choosing.search": ("search",),
    "decisions.derivatives.sensitivity": ("sensitivity",),
    "inputs.columns": ("read_column",),
    "inputs.networks.edge_lists": ("read_edges",),
    "inputs.matrices": ("read_matrix",),
    "inputs.schedules.series": ("read_schedule",),
    "inputs.requests.traces": ("read_trace",),
    "models.cache.model": ("Cache", "RandomCache"),
    "models.cache.replay": ("replay",),
    "compare.difference": ("difference",),
    "models.epidemic.model": ("Epidemic",),
    "models.queues.model": ("Supermarket",),
    "decisions.choosing.best": ("best",),
    "models.queues.job_types": ("JobType",),
    "inputs.durations.reading": ("read_durations",),
    "passage.api": ("first_passage",),
    "passage.result": ("Passage",),
    "support.errors": ("HetsimWarning", "InputError", "SolverError"),
}


def __getattr__(name: str) -> Any:
    if name in ("approx", "exact", "sim"):
        return import_module(f"hetsim.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"hetsim.{home}"), name)
    raise AttributeError(f"module 'hetsim' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
