"""Markov chains of different, interacting objects: simulated, approximated and solved exactly.

Names are imported on first use, so that the command line starts without NumPy or Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hetsim import approx, exact, sim
    from hetsim.campaign.results import Campaign, Comparison
    from hetsim.campaign.runner import run
    from hetsim.campaign.store import load
    from hetsim.campaign.validation import validate
    from hetsim.model.base import Model
    from hetsim.model.cache import RandomCache
    from hetsim.model.epidemic import Epidemic
    from hetsim.model.errors import HetsimWarning, InputError, SolverError
    from hetsim.model.observables import Observable
    from hetsim.model.rates import mixture, zipf
    from hetsim.model.result import Estimate, Result
    from hetsim.model.rules import Move, Rule, Watch
    from hetsim.model.supermarket import Supermarket

__version__ = "0.1.0"

__all__ = [
    "Campaign", "Comparison", "Epidemic", "Estimate", "HetsimWarning", "InputError", "Model", "Move",
    "Observable", "RandomCache", "Result", "Rule", "SolverError", "Supermarket", "Watch",
    "approx", "exact", "load", "mixture", "run", "sim", "validate", "zipf",
]  # fmt: skip

_HOMES = {
    "campaign.results": ("Campaign", "Comparison"),
    "campaign.runner": ("run",),
    "campaign.store": ("load",),
    "campaign.validation": ("validate",),
    "model.base": ("Model",),
    "model.cache": ("RandomCache",),
    "model.epidemic": ("Epidemic",),
    "model.errors": ("HetsimWarning", "InputError", "SolverError"),
    "model.observables": ("Observable",),
    "model.rates": ("mixture", "zipf"),
    "model.result": ("Estimate", "Result"),
    "model.rules": ("Move", "Rule", "Watch"),
    "model.supermarket": ("Supermarket",),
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
