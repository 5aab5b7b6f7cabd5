"""Compiling a first run's kernels on two processors.

Numba holds the GIL while it compiles, so that takes two processes. The kernels of the replicas and those of the mean
field do not depend on each other. This process rehearses the replicas while a helper rehearses the rest, and the run
then loads the helper's kernels from the disk.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from hetsim.campaign.running import methods
from hetsim.campaign.running.helper import Helper, HelperLostError
from hetsim.campaign.running.planning import Planned
from hetsim.campaign.running.tasks import SHORT_SECONDS, one_worker_for_a_while
from hetsim.core.results.result import SIMULATION
from hetsim.core.spec.model import Model
from hetsim.sim.driver import Run
from hetsim.sim.planning.plan import Choices
from hetsim.sim.planning.preparation import prepare
from hetsim.sim.planning.settings import Settings
from hetsim.sim.replicas.journal import MemoryJournal
from hetsim.sim.replicas.workers import Workers
from hetsim.support.budget import work_budget
from hetsim.support.jit import PACKAGE
from hetsim.support.kernel_cache import cache_folders

NO_MEAN_FIELD = Choices(mean_field=False, control=False, rough=True, no_control=None, batch=1)


def is_first() -> bool:
    """Whether kernels can be kept, and nothing has been put among them since this version of hetsim was installed."""
    writable, read_only = cache_folders(PACKAGE)
    if writable is None:
        return False
    with suppress(OSError):  # another process may be saving a kernel
        installed = (PACKAGE / "__init__.py").stat().st_mtime
        return not any(path.stat().st_mtime >= installed for own in (writable, *read_only) for path in own.iterdir())
    return False


def rehearse(entry: Planned, workers: Workers, helper: Helper) -> None:
    """Compile what one point needs, if that includes a simulation. Whatever fails here fails again in the run."""
    if entry.problem is None or SIMULATION not in entry.point.methods:
        return
    model, _, settings = entry.problem
    if not isinstance(settings, Settings):  # a first passage needs no mean field
        return
    solvers = [name for name in entry.point.methods if name in methods.SOLVERS and entry.cost.seconds < SHORT_SECONDS]
    with suppress(HelperLostError):
        helper.send(partial(_rehearse_the_rest, model, settings, solvers))
        workers.call(_rehearse_replicas, model, settings, workers)
        workers.call(helper.receive)
    if folder := cache_folders(PACKAGE).writable:
        with suppress(OSError):  # after a reinstallation every kernel may have been there, and none is new
            (folder / "rehearsed").touch()


def _rehearse_replicas(model: Model, settings: Settings, workers: Workers) -> None:
    settings = replace(settings, replicas=2, control=False, precision={}, relative_precision={}, splitting=False)
    with suppress(Exception), one_worker_for_a_while(workers) as (worker, stop_if_long):
        plan = prepare(model, settings, NO_MEAN_FIELD._asdict())
        Run(plan, worker, MemoryJournal(), None).finish(stop_if_long)


def _rehearse_the_rest(model: Model, settings: Settings, solvers: list[str]) -> None:
    calls: list[Callable[[], object]] = [partial(prepare, model, settings)]
    calls += [partial(methods.solve, name, model, settings.times) for name in solvers]
    for call in calls:
        with suppress(Exception), work_budget(math.inf, SHORT_SECONDS):
            call()
