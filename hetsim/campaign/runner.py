"""Running a study: check it, carry on from what is on disk, and write the result file."""

import os
import shutil
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

from hetsim.campaign import planning
from hetsim.campaign.execution import Execution
from hetsim.campaign.manifest import Manifest
from hetsim.campaign.planning import MAX_OUTPUT_BYTES, Planned
from hetsim.campaign.results import Campaign
from hetsim.campaign.store import result_file
from hetsim.campaign.store.codec import DamagedError
from hetsim.campaign.store.parts import MANIFEST, Parts, WriteError
from hetsim.campaign.store.result_file import ResultFile
from hetsim.campaign.study import sweep
from hetsim.campaign.study.reading import Study
from hetsim.sim.planning.settings import new_seed
from hetsim.sim.replicas.workers import hire
from hetsim.support import checks
from hetsim.support.errors import CaveatWarning, HetsimWarning, InputError, TooLargeError
from hetsim.support.limits import in_bytes
from hetsim.support.machine import default_workers
from hetsim.support.progress import progress_bar

StudyLike = str | os.PathLike[str] | Mapping[str, Any]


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
    """Run a study and store it in one HDF5 file. Returns what `load` returns for that file.

    Run again, it carries on from where it stopped, and computes only the replicas, sweep values and methods
    that are new. A method that fails at one point is recorded there, and the others go on.

    Args:
        study: A TOML file, or a dictionary with the same keys. In a dictionary, "model" may also be a model,
            or a function that takes the swept "model.<argument>" keys and returns one.
        output: The result file. By default, the study file's name with .h5, in the current folder.
        seed: Overrides the study's.
        overwrite: Replace a result that this study does not extend.
        workers, executor, progress: As for `sim.simulate`.
        notify: Is told, before any work, what was read, which methods are skipped and what is carried on.
    """
    source, path = Study.read(study), output_path(study, output)
    if workers is None:
        workers = source.keys.get("simulation", {}).get("workers")
    parts = Parts(path)
    with hire(workers, executor) as crew, parts.locked():
        tree = parts.read(MANIFEST)
        unfinished = None if tree is None else Manifest.from_tree(tree)
        replaces = overwrite or (unfinished is not None and unfinished.replaces)
        finished = _existing(path) if path.exists() and not replaces else None
        earlier = [old for old in (unfinished, None if finished is None else finished.manifest) if old is not None]
        source = _seeded(source, seed, earlier[0].seed if earlier else None)
        planned = planning.plan(source, crew.count)
        manifest = Manifest.of(source, [entry.point for entry in planned], replaces)

        for old in [] if overwrite else earlier:
            _require_compatible(path, old, manifest, "an unfinished run" if old is unfinished else "a result")
        for summary in manifest.read:
            notify(f"Read {summary}")
        for message in dict.fromkeys(f"Skipping {m}: {why}" for p in manifest.points for m, why in p.skipped.items()):
            notify(message)
        if finished and not unfinished and not finished.failed and finished.manifest.points == manifest.points:
            notify(f"{path} already holds this study, so nothing was run. To run it anew, use --overwrite.")
            parts.clear()
            return finished.campaign()
        if overwrite and (unfinished is None or unfinished.conflicts(manifest)):
            parts.clear()
        elif earlier:
            notify(f"Carrying on from {parts.folder if unfinished else path}.")
        _require_disk(planned, parts)
        if finished:
            finished.unpack(parts)
        parts.write(MANIFEST, manifest.tree(), durable=True)
        execution = Execution(source, planned, parts, crew)
        with progress_bar("Running", progress) as report:
            _complete(path, parts, manifest, lambda: execution.run(report), notify)
        parts.clear()
    campaign = ResultFile(path, checked=False).campaign()
    if campaign.failures:
        message = f"Methods that failed: {campaign.failures}. The reasons are kept with their points."
        warnings.warn(message, HetsimWarning, stacklevel=2)
    if execution.caveats:
        others = f" {len(execution.caveats) - 1:,} more results have a caveat." * (len(execution.caveats) > 1)
        warnings.warn(min(execution.caveats) + others, CaveatWarning, stacklevel=2)
    return campaign


def dry_run(
    study: StudyLike,
    seed: int | None = None,
    workers: int | None = None,
    notify: Callable[[str], None] = lambda message: None,
) -> list[Planned]:
    """Check a study, and forecast each point's time, memory and disk."""
    count = default_workers() if workers is None else checks.whole("workers", workers, least=1)
    source = _seeded(Study.read(study), seed, None)
    planned = planning.plan(source, count, timed=True)
    for summary in source.sources.summaries:
        notify(f"Read {summary}")
    return planned


def output_path(study: StudyLike, output: str | os.PathLike[str] | None) -> Path:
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


def _complete(
    path: Path,
    parts: Parts,
    manifest: Manifest,
    compute: Callable[[], dict[int, dict[str, str]]],
    notify: Callable[[str], None],
) -> None:
    """Compute the missing parts and write the file. A part may be damaged in between, and is then computed again."""
    for _ in range(3):
        failed = compute()
        try:
            with hire(1, None) as scribe:
                return scribe.call(result_file.assemble, path, parts, manifest, failed, scribe.stop)
        except DamagedError:
            notify("A part was damaged, and is being computed again.")
    raise WriteError(f"Parts in {parts.folder} keep coming back damaged. Use another disk.")


def _require_compatible(path: Path, old: Manifest, new: Manifest, what: str) -> None:
    if conflicts := old.conflicts(new):
        raise InputError(
            f"{path} holds {what} of another study: {'; '.join(conflicts)}. "
            "Choose another output, or replace it with --overwrite."
        )


def _existing(path: Path) -> ResultFile:
    try:
        return ResultFile(path)
    except InputError as error:
        cause = str(error).rsplit(". ", 1)[0]
        raise InputError(
            f"{cause}. It was left as it is: choose another output, or replace it with --overwrite."
        ) from None


def _seeded(study: Study, given: int | None, earlier: int | None) -> Study:
    """The study with a seed: the one given, its own, that of the run that it carries on, or a new one."""
    if "simulation.seed" in dict(sweep.flattened(study.keys.get("sweep", {}))):
        if given is not None:
            raise InputError(f"seed = {given}, but the study sweeps simulation.seed: leave one of them out.")
        return study
    own = study.keys.get("simulation", {}).get("seed")
    seed = next(seed for seed in (given, own, earlier, new_seed()) if seed is not None)
    return replace(study, keys=sweep.with_value(study.keys, "simulation.seed", checks.whole("simulation.seed", seed)))


def _require_disk(planned: list[Planned], parts: Parts) -> None:
    """The parts are not compressed, so they alone take the forecast size."""
    size = sum(entry.disk for entry in planned)
    room = shutil.disk_usage(parts.folder).free + sum(path.stat().st_size for path in parts.folder.iterdir())
    if size > min(room, MAX_OUTPUT_BYTES):
        bound = (
            f"the disk has {in_bytes(room)} free"
            if room < MAX_OUTPUT_BYTES
            else f"the limit is {in_bytes(MAX_OUTPUT_BYTES)}"
        )
        raise TooLargeError(
            f"The results would take about {in_bytes(size)}, and {bound}. Keep fewer trajectories, events, "
            "times or points."
        )
