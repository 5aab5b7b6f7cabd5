"""Running a study: check it, carry on from what is on disk, and write the result file."""

import os
import shutil
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from hetsim.campaign.recognition.manifest import Manifest
from hetsim.campaign.recognition.resuming import EarlierWork
from hetsim.campaign.results import Campaign
from hetsim.campaign.running import first_run, planning
from hetsim.campaign.running.execution import Execution
from hetsim.campaign.running.helper import helpers
from hetsim.campaign.running.planning import Planned
from hetsim.campaign.running.target import StudySearch
from hetsim.campaign.store import result_file
from hetsim.campaign.store.codec import DamagedError
from hetsim.campaign.store.parts import MANIFEST, Parts, WriteError
from hetsim.campaign.store.result_file import ResultFile
from hetsim.campaign.study import sweep
from hetsim.campaign.study.keys import with_value
from hetsim.campaign.study.reading import Study
from hetsim.core.results.result import SIMULATION
from hetsim.sim.planning.settings import new_seed
from hetsim.sim.replicas.workers import hire
from hetsim.support import checks
from hetsim.support.errors import CaveatWarning, HetsimWarning, InputError, TooLargeError
from hetsim.support.limits import in_bytes
from hetsim.support.machine import default_workers, memory_limit
from hetsim.support.progress import watched

StudyLike = str | os.PathLike[str] | Mapping[str, Any]

MAX_OUTPUT_BYTES = 1e12
"""A larger output comes from a slip in a study, however large the disk is."""
MANY_POINTS = 50
"""A helper process takes a second or two to start. Fewer points, if they are short, would be over by then."""
HELPER_BYTES = 5e8
"""A process with its libraries and kernels takes half of this, which leaves the other half for the solves."""
ASSEMBLY_ATTEMPTS = 3
"""One damaged part is an accident. Three in a row are a failing disk."""


def run(
    study: StudyLike,
    output: str | os.PathLike[str] | None = None,
    *,
    seed: int | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    notify: Callable[[str], None] = lambda message: None,
) -> Campaign:
    """Run a study and store it in one HDF5 file.

    Run again, it carries on from where it stopped, and computes only the replicas, points and methods that
    are new, and the simulations that a finer precision outdates.
    A method that fails at one point is recorded there, and the others go on.

    Args:
        study: A TOML file, or a dictionary with the same keys. In a dictionary, "model" may also be a model,
            or a function that takes the swept "model.<argument>" keys and returns one.
        output: The result file. By default, the study file's name with .h5, in the current folder.
        seed: Overrides the study's seed. With neither, a seed is drawn and stored.
        overwrite: Replace a result that this study does not extend.
        workers: The tasks to run at once. By default, one for each processor.
        executor: Where the tasks run, such as a Dask client's executor. By default, on this machine.
        progress: Whether to show a progress bar. By default, on a terminal. False also silences the notice of a wait.
        notify: Is told, before any work, what was read, which methods are skipped and what is carried on.

    Returns:
        The stored campaign, as `load` would return it: a `Comparison` of the methods for each point.

    Raises:
        InputError: Before any work, if the study is wrong at any point, its results would not fit on the disk,
            the output holds another study, or another run is writing it.
        SolverError: If the executor's workers were lost. Finished work is kept.
        OSError: If the disk refused a write. Finished work is kept.

    Warns:
        HetsimWarning: If a method failed at some point, a result has a caveat as a whole, or a search
            found no sure answer.

    >>> import hetsim
    >>> queue = {"kind": "supermarket", "service_rates": [1], "arrival_rate": 0.5, "buffer": 1}
    >>> study = {"model": queue, "methods": ["exact"], "sweep": {"model.arrival_rate": [0.25, 1]}}
    >>> for point in hetsim.run(study, "loss.h5"):
    ...     print(point.parameters, round(point["exact"].observable("loss_probability").value, 6))
    {'model.arrival_rate': 0.25} 0.2
    {'model.arrival_rate': 1} 0.5
    """
    source, path = Study.read(study), output_path(study, output)
    if workers is None:
        workers = source.keys.get("simulation", {}).get("workers")
    parts = Parts(path)
    with hire(workers, executor) as crew, parts.locked(notify), ExitStack() as stack:
        earlier = EarlierWork.find(parts, overwrite)
        source = _with_seed(source, seed, earlier.seed)
        # The helpers start up while the points are being checked.
        processors = crew.count if executor is None else 1
        for_points, for_kernels = _helpers_for(source, processors), processors > 1 and first_run.is_first()
        hands = stack.enter_context(helpers(max(for_points, for_kernels)))
        with watched("Checking the study", progress):
            search, planned, manifest = _plan_beside(earlier, source, crew.count)
        _announce(manifest, notify)

        if earlier.is_complete(manifest) and (search is None or search.is_over):
            notify(f"{path} already holds this study, so nothing was run. To run it anew, use --overwrite.")
            parts.clear()
            return ResultFile(path).campaign()
        if earlier.unfinished or earlier.finished:
            notify(f"Carrying on from {parts.folder if earlier.unfinished else path}.")
        elif overwrite:
            parts.clear()
        _require_disk(planned, parts)
        if for_kernels and hands:
            first_run.rehearse(planned[0], crew, hands[0])
        with watched("The study", progress, cap=_ways_out(manifest, path)) as report:
            if earlier.finished:
                earlier.finished.unpack(parts)
            parts.write(MANIFEST, manifest.tree(), durable=True)
            if search is not None:
                manifest = search.run(manifest, parts, crew, report)
                planned = search.planned()
            execution = Execution(source, planned, parts, crew, hands[:for_points])
            execution.supervise(partial(_compute_and_assemble, execution, manifest, notify), report)
        if execution.lost_helpers:
            notify("A helper process died or could not take the model, so its share ran here, which may be slower.")
        parts.clear()
    campaign = ResultFile(path).campaign()
    _warn_of_reservations(campaign, execution.caveats)
    return campaign


def dry_run(
    study: StudyLike,
    seed: int | None = None,
    workers: int | None = None,
    notify: Callable[[str], None] = lambda message: None,
) -> list[Planned]:
    """Check a study without running it. The arguments are those of `run`.

    Returns:
        Each point with a forecast of its time, memory and disk. For a search, the point that it would try first.

    Raises:
        InputError: If the study is wrong at any point.
    """
    count = default_workers() if workers is None else checks.whole("workers", workers, least=1)
    source = _with_seed(Study.read(study), seed, None)
    if "target" in source.keys:
        search = StudySearch(source, count, timed=True)
        planned = search.planned()
        notify(search.outlook)
    else:
        with watched("Checking the study"):
            planned = planning.plan(source, count, timed=True)
    for summary in source.sources.summaries:
        notify(f"Read {summary}")
    return planned


def output_path(study: StudyLike, output: str | os.PathLike[str] | None) -> Path:
    """The result file of a study: `output`, or else the study file's name with .h5, in the current folder.

    Raises:
        InputError: If there is no such name, its folder does not exist, or it is the study file itself.
    """
    if output is None:
        if isinstance(study, Mapping):
            raise InputError("output is missing: a study given as a dictionary needs the path of its result file.")
        output = Path(study).with_suffix(".h5").name
    path = Path(output)
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"output = {str(path)!r}: give a file in a folder that exists.")
    if not isinstance(study, Mapping) and path.exists() and path.samefile(study):
        raise InputError(f"output = {str(path)!r} is the study itself: choose another output.")
    return path


def _plan_beside(
    earlier: EarlierWork, study: Study, workers: int
) -> tuple[StudySearch | None, list[Planned], Manifest]:
    """The study's search if it has one, its points and its manifest, each tied to the earlier work that it keeps."""
    carried_on = earlier.latest
    search = StudySearch(study, workers, carried_on) if "target" in study.keys else None
    planned = planning.plan(study, workers) if search is None else search.planned()
    manifest = Manifest.of(study, [entry.point for entry in planned], earlier.replaces_file)
    if search is not None:
        manifest = search.described_in(manifest)
    earlier.match(study, manifest)
    if search is not None and earlier.latest is not carried_on:  # the earlier work was let go, so its verdicts go too
        return _plan_beside(earlier, study, workers)
    return search, planned, manifest


def _with_seed(study: Study, given: int | None, earlier: int | None) -> Study:
    """The study with a seed: the one given, its own, that of the run that it carries on, or a new one."""
    if "simulation.seed" in sweep.keys(study.keys.get("sweep", {})):
        if given is not None:
            raise InputError(f"seed = {given}, but the study sweeps simulation.seed: leave one of them out.")
        return study
    own = study.keys.get("simulation", {}).get("seed")
    seed = next(seed for seed in (given, own, earlier, new_seed()) if seed is not None)
    return replace(study, keys=with_value(study.keys, "simulation.seed", checks.whole("simulation.seed", seed)))


def _announce(manifest: Manifest, notify: Callable[[str], None]) -> None:
    """Say what was read, and each distinct reason for skipping a method. Each draw of a sample may have its own."""
    for summary in manifest.read:
        notify(f"Read {summary}")
    points = manifest.points[:1] if "sample" in manifest.study else manifest.points
    skips = dict.fromkeys(skip for point in points if not point.unstable for skip in point.skipped.items())
    for method, reason in skips:
        notify(f"Skipping {method}: {reason}")


def _ways_out(manifest: Manifest, path: Path) -> str:
    """What the notice of a long wait advises."""
    advice = f"Ctrl-C keeps the finished work, and `hetsim show {path}` prints it at any time."
    if manifest.search is not None:
        return f"To cap it, set max_seconds under [target]. {advice}"
    if any(SIMULATION in point.methods for point in manifest.points):
        return f"To cap each simulation, set max_seconds under [simulation]. {advice}"
    return advice


def _require_disk(planned: list[Planned], parts: Parts) -> None:
    """Refuse a study whose parts would not fit. They are not compressed, so they alone take the forecast size."""
    size = sum(entry.disk for entry in planned)
    already_written = sum(path.stat().st_size for path in parts.folder.iterdir())
    room = shutil.disk_usage(parts.folder).free + already_written
    if size <= min(room, MAX_OUTPUT_BYTES):
        return
    if room < MAX_OUTPUT_BYTES:
        bound = f"the disk has {in_bytes(room)} free"
    else:
        bound = f"the limit is {in_bytes(MAX_OUTPUT_BYTES)}"
    raise TooLargeError(
        f"The results would take about {in_bytes(size)}, and {bound}. Keep fewer trajectories, events, times or points."
    )


def _helpers_for(study: Study, workers: int) -> int:
    """How many processes to start beside this one."""
    if "target" in study.keys or len(study.points) < MANY_POINTS:
        return 0
    return min(workers, len(study.points), int(memory_limit() // HELPER_BYTES)) - 1


def _compute_and_assemble(execution: Execution, manifest: Manifest, notify: Callable[[str], None]) -> None:
    """Compute the missing parts and write the file. A part that is damaged in between is computed again."""
    parts = execution.parts
    for _ in range(ASSEMBLY_ATTEMPTS):
        completed = execution.completed()
        try:
            # Helpers go on computing while this process writes. Threads would only be held up by it.
            failures = completed if execution.helpers else list(completed)
            return result_file.assemble(parts, manifest, failures, execution.workers.stop)
        except DamagedError:
            notify("A part was damaged, and is being computed again.")
            list(completed)
    raise WriteError(f"Parts in {parts.folder} keep coming back damaged. Use another disk.")


def _warn_of_reservations(campaign: Campaign, caveats: list[str]) -> None:
    """Warn the caller of `run` once for all the failures, once for all the caveats, and of a search with no answer."""
    if campaign.answer is not None and not (campaign.answer.decided and campaign.answer.found):
        warnings.warn(repr(campaign.answer), CaveatWarning, stacklevel=3)
    if campaign.failures:
        message = f"Methods that failed: {campaign.failures}. The reasons are kept with their points."
        warnings.warn(message, HetsimWarning, stacklevel=3)
    if caveats:
        others = f" {len(caveats) - 1:,} more results have a caveat." if len(caveats) > 1 else ""
        warnings.warn(min(caveats) + others, CaveatWarning, stacklevel=3)
