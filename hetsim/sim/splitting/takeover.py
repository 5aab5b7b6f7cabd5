"""Which of a simulation's targets are left to splitting, and their measurement once the plain run has ended."""

import math
from collections.abc import Callable
from typing import Any

from hetsim.core.results.caveats import Kind
from hetsim.core.spec.model import Model
from hetsim.sim.planning.settings import Settings
from hetsim.sim.replicas.workers import Workers
from hetsim.sim.splitting.stages import Aim, settling_time
from hetsim.sim.splitting.tasks import Tasks
from hetsim.sim.splitting.values import can_be_split, rare_value
from hetsim.sim.statistics.findings import Findings
from hetsim.support import work
from hetsim.support.errors import NotApplicableError

SOON = work.done_in(0.5)
"""A plain run that needs less work than this goes on. Splitting takes about as much."""


class RareValues:
    """The targets of one run that splitting measures.

    Args:
        saved: An earlier `state()` of the same run, if there is one.

    Attributes:
        names: Their observables.
        info: What they add to the result's `info`.
        needed: The cap on the time that they would have needed, if they were cut short. Otherwise 0.
    """

    def __init__(self, settings: Settings, model: Model, saved: dict[str, Any] | None) -> None:
        self.settings, self.model = settings, model
        self.names: list[str] = list(saved["names"]) if saved else []
        self.saved_tasks = saved["tasks"] if saved else None
        self.tasks: Tasks | None = None
        self.info: dict[str, Any] = {}
        self.needed = 0.0
        if settings.splitting is True:
            self.names = list(settings.relative_precision)
            for name in self.names:
                if not can_be_split(model, name):
                    raise NotApplicableError(f"Splitting cannot measure {name} in this model: leave splitting out.")

    def state(self) -> dict[str, Any]:
        return {"names": self.names, "tasks": self.tasks.state() if self.tasks else self.saved_tasks}

    @property
    def seconds(self) -> float:
        return self.tasks.seconds if self.tasks else 0.0

    def take_over(self, findings: Findings) -> None:
        """Add the targets that are rare, and that a plain run would not reach soon. The findings lose them."""
        plan = findings.plan
        for name in self.settings.relative_precision if self.settings.splitting == "auto" else ():
            shortfall = findings.shortfalls[name]
            needed = shortfall**2 * findings.stage.total * plan.scales.step_rate * plan.choice.step_work
            is_far = shortfall > 1 and needed > SOON and name not in self.names and name in findings.result.observables
            if is_far and (shortfall == math.inf or findings.is_rare(name)) and can_be_split(self.model, name):
                self.names.append(name)
        for name in self.names:
            del findings.shortfalls[name]

    def measure(self, findings: Findings, workers: Workers, seconds: float, save: Callable[[bool], None]) -> None:
        """Give the findings an estimate by splitting for each of the names, within about so many `seconds`."""
        if not self.names:
            return
        settings, estimates = self.settings, {}
        self.tasks = Tasks(workers, settings.seed, seconds, self.saved_tasks, save)
        relaxation = settling_time(self.model) if settings.times is None else math.inf
        for name in self.names:
            aim = Aim(self.tasks, settings.relative_precision[name], settings.confidence, relaxation)
            estimate, found = rare_value(self.model, name, settings.times, settings.score, aim)
            estimates[name] = estimate or findings.result.observables[name].with_caveats(found.caveats, settings.times)
            self.info.setdefault("splitting", {})[name] = found.info
            advised = [note.remedies[0].least or 0 for note in found.notes if note.kind is Kind.CUT_SHORT]
            self.needed = max([self.needed, *advised])
        findings.take_estimates(estimates)
