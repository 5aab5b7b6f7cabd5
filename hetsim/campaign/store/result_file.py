"""The result file: reading a campaign, putting it together from its parts, and taking it apart to extend it."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py

from hetsim.campaign.point import Point
from hetsim.campaign.recognition.manifest import Manifest
from hetsim.campaign.results import Campaign
from hetsim.campaign.store import decisions, layout, old_formats, reading, recordings, writing
from hetsim.campaign.store.codec import DamagedError
from hetsim.campaign.store.decisions import SENSITIVITY
from hetsim.campaign.store.journal import PartsJournal
from hetsim.campaign.store.parts import MANIFEST, Parts
from hetsim.campaign.store.trees import StoredSpecification, result_from_tree, result_tree
from hetsim.compare.comparison import Comparison
from hetsim.core.results.result import SIMULATION, Events, Result, Trajectory
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError

if TYPE_CHECKING:
    from hetsim.decisions.derivatives.sensitivity_result import Sensitivity

POINTS_SHARING_AXES = 50
"""An axis lists the arrays that use it in one attribute. With this many points, the list stays within 64 KiB."""


def load(path: str | os.PathLike[str]) -> Campaign:
    """Open a result file of any release, or what is finished so far of a campaign that is still running.

    Args:
        path: The `output` of `hetsim.run`.

    Returns:
        The campaign. Index it by sweep point and then by method, to get a `Result`. A point is read from the
        disk only when it is asked for.

    Raises:
        InputError: If the file is missing, damaged, no hetsim result, of a newer format, or points outside itself.

    >>> import hetsim
    >>> _ = hetsim.run({"model": hetsim.RandomCache([3, 1], [1]), "methods": ["exact"]}, "cache.h5")
    >>> campaign = hetsim.load("cache.h5")
    >>> print(round(campaign[0]["exact"].observable("hit_ratio").value, 6))
    0.625
    """
    parts = Parts(Path(path))
    tree = parts.read(MANIFEST)
    if tree is None:
        return ResultFile(Path(path)).campaign()
    return unfinished_campaign(parts, Manifest.from_tree(tree))


def unfinished_campaign(parts: Parts, manifest: Manifest) -> Campaign:
    """The results that are in the parts of a running or stopped campaign."""

    def sensitivity(index: int) -> "Sensitivity | None":
        tree = parts.read(manifest.points[index].sensitivity_part)
        return None if tree is None else decisions.sensitivity_from_tree(tree)

    return _campaign(manifest, lambda index: _unfinished_point(parts, manifest.points[index]), sensitivity, False)


def _campaign(
    manifest: Manifest,
    read: Callable[[int], Comparison],
    read_sensitivity: Callable[[int], "Sensitivity | None"],
    complete: bool,
    failures: int = 0,
    read_brief: Callable[[int], Comparison] | None = None,
) -> Campaign:
    return Campaign(
        study=manifest.study,
        text=manifest.text,
        provenance=manifest.provenance,
        parameters=[point.values for point in manifest.points],
        complete=complete,
        failures=failures,
        inputs=manifest.read,
        answer=None if manifest.answer is None else decisions.answer_from_tree(manifest.answer),
        _read=read,
        _read_sensitivity=read_sensitivity,
        _read_brief=read_brief,
    )


def _comparison(point: Point, results: dict[str, Result], failed: dict[str, str]) -> Comparison:
    pending = tuple(method for method in point.methods if method not in results and method not in failed)
    results = {method: old_formats.completed(result, results, point.skipped) for method, result in results.items()}
    return Comparison(results, point.values, point.description, point.error_from_state, point.skipped, failed, pending)


def _unfinished_point(parts: Parts, point: Point) -> Comparison:
    results, failed = {}, {}
    for method in point.methods:
        if tree := parts.read(point.part(method)):
            results[method] = result_from_tree(tree["result"])
        elif reason := parts.read(point.failure_part(method)):
            failed[method] = reason
    if parts.path(MANIFEST).exists():
        return _comparison(point, results, failed)
    # The run has finished in the meantime, and has removed its parts.
    file = ResultFile(parts.output)
    return file.comparison([other.key for other in file.manifest.points].index(point.key))


class ResultFile:
    """A finished campaign on disk. The file is opened for each read, and never held open.

    A point's group is checked for links to other files when it is first read, so that a large campaign opens quickly.

    Args:
        path: The file.

    Attributes:
        manifest: What the campaign is.
        failed: The reason why each method failed, by the point's number as text and the method's name.

    Raises:
        InputError: As `load` does.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self._checked: set[int] = set()
        self._briefs: dict[int, Array] = {}
        with reading.opened(path) as file:
            self._signature = self._current_signature()
            for name in file:
                reading.require_self_contained(file, name, deep=name != "points")
            self._has_briefs = layout.BRIEFS in file
            names = ("study", "text", "inputs", "provenance", "points")
            fields = {name: reading.attribute(file, name) for name in names}
            later_names = ("read", "search", "answer")  # older formats lack them
            fields |= {name: reading.attribute(file, name) for name in later_names if name in file.attrs}
            self.manifest = Manifest.from_tree(fields)
            self.failed: dict[str, dict[str, str]] = dict(reading.attribute(file, "failed"))
            self.campaign()  # a damaged answer shows here
            if len(file["points"]) != len(self.manifest.points) or not self.manifest.points:
                raise ValueError("points are missing")

    def _current_signature(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    @contextmanager
    def opened(self, name: str) -> Iterator[h5py.Group]:
        """One group of the file. Raises InputError if the file has been replaced since it was loaded."""
        with reading.opened(self.path) as file:
            if self._current_signature() != self._signature:
                raise InputError(f"{self.path} has been replaced since it was loaded. Load it again.")
            yield file[name]

    @contextmanager
    def point(self, index: int) -> Iterator[h5py.Group]:
        """One point's group, once it is known to be self-contained."""
        with self.opened("points") as points:
            if index not in self._checked:
                reading.require_self_contained(points, str(index))
                self._checked.add(index)
            yield points[str(index)]

    def campaign(self) -> Campaign:
        """The file's points, each of which is read when it is asked for."""
        failures = sum(map(len, self.failed.values()))
        read_brief = self.brief if self._has_briefs else None
        return _campaign(self.manifest, self.comparison, self.sensitivity, True, failures, read_brief)

    def sensitivity(self, index: int) -> "Sensitivity | None":
        """The derivatives at one point, if it has any."""
        if self.manifest.points[index].sensitivity is None:
            return None
        with self.point(index) as group:
            return decisions.read_sensitivity(group[SENSITIVITY]) if SENSITIVITY in group else None

    def comparison(self, index: int) -> Comparison:
        """The results at one point. A simulation's recordings stay on disk."""
        point, failed = self.manifest.points[index], self.failed.get(str(index), {})
        with self.point(index) as group:
            succeeded = [method for method in point.methods if method not in failed]
            results = {method: layout.read_result(group[method], method) for method in succeeded}
            if SIMULATION in results:
                stored = _StoredRecordings(self, group[SIMULATION].name, recordings.read_kept(group[SIMULATION]).count)
                results[SIMULATION] = replace(results[SIMULATION], recordings=stored)
        return _comparison(point, results, failed)

    def brief(self, index: int) -> Comparison:
        """One point in brief. The block that holds it is kept, since its neighbours are usually read next."""
        if index not in (block := self._briefs):
            with self.opened(layout.BRIEFS) as group:
                block = self._briefs = layout.read_briefs(group, index)
        results, errors = layout.decoded_brief(block[index])
        point = _comparison(self.manifest.points[index], results, self.failed.get(str(index), {}))
        return replace(point, known_errors=errors)

    def unpack(self, parts: Parts) -> None:
        """Turn every result back into a part, unless an intact one is there, so that a run can build on them."""
        for index, point in enumerate(self.manifest.points):
            with self.point(index) as group:
                for method in point.methods:
                    if method not in self.failed.get(str(index), {}) and not is_finished(parts, point, method):
                        _unpack_result(group[method], parts, point, method)
            if (found := self.sensitivity(index)) is not None:
                parts.write(point.sensitivity_part, decisions.sensitivity_tree(found))


def _unpack_result(group: h5py.Group, parts: Parts, point: Point, method: str) -> None:
    tree: dict[str, Any] = {"result": result_tree(layout.read_result(group, method))}
    if method == SIMULATION:
        journal = PartsJournal(parts, point.key)
        journal.restart()
        for piece in recordings.read_pieces(group):
            journal.record([piece])
        tree |= {"kept": vars(recordings.read_kept(group)), **journal.tree(layout.read_state(group))}
    parts.write(point.part(method), tree)


@dataclass(frozen=True)
class _StoredRecordings:
    """The `count` kept replicas of the simulation in one `group` of a file."""

    file: ResultFile
    group: str
    count: int

    def trajectory(self, replica: int) -> Trajectory:
        with self.file.opened(self.group) as simulation:
            return recordings.read_trajectory(simulation, replica)

    def events(self, replica: int) -> Events | None:
        with self.file.opened(self.group) as simulation:
            return recordings.read_events(simulation, replica)


def is_finished(parts: Parts, point: Point, method: str) -> bool:
    """Whether the parts hold a method's result, undamaged."""
    tree = parts.read(point.part(method)) if point.part(method) in parts else None
    if tree is None:
        return False
    return method != SIMULATION or PartsJournal(parts, point.key).is_intact(tree["recordings"])


def assemble(parts: Parts, manifest: Manifest, failures: Iterable[dict[str, str]], stop: threading.Event) -> None:
    """Write the result file from its parts.

    `failures` gives, for each point in turn, the reasons of the methods that failed there. It may wait for that
    point's parts, so that writing overlaps the computing.

    Call it off the main thread: HDF5 calls back into Python to write, and may swallow a KeyboardInterrupt there.

    Raises:
        DamagedError: If a part is missing or damaged.
        StoppedError: Once `stop` is set.
        WriteError: If the disk refuses.
    """
    from hetsim.sim.replicas.workers import StoppedError  # here, so that reading a file does not load the simulator

    def read_part(name: str) -> Any:
        if stop.is_set():
            raise StoppedError
        tree = parts.read(name)
        if tree is None:
            raise DamagedError
        return tree

    failed: dict[int, dict[str, str]] = {}
    with writing.created(parts.output, parts.folder / "result.draft") as file:
        points, brief_writer = file.child("points"), layout.BriefWriter(file)
        for index, (point, reasons) in enumerate(zip(manifest.points, failures, strict=True)):
            if index % POINTS_SHARING_AXES == 0:
                file.finish_shared_axes()
            if reasons:
                failed[index] = reasons
            group = points.child(str(index), parameters=point.values)
            brief_writer.add(_write_point(group, parts, point, reasons, read_part))
        brief_writer.flush()
        file.annotate(**{name: value for name, value in manifest.tree().items() if name != "replaces"}, failed=failed)


def _write_point(
    group: writing.Writer, parts: Parts, point: Point, failed: dict[str, str], read_part: Callable[[str], Any]
) -> Comparison:
    """Fill a point's group from its parts, and return its results."""
    if point.methods:  # an unstable candidate of a search has none
        layout.write_specification(group, StoredSpecification(**read_part(point.specification_part)))
    if point.sensitivity is not None and SENSITIVITY not in failed:
        decisions.write_sensitivity(group, decisions.sensitivity_from_tree(read_part(point.sensitivity_part)))
    trees = {method: read_part(point.part(method)) for method in point.methods if method not in failed}
    results = _comparison(point, {method: result_from_tree(tree["result"]) for method, tree in trees.items()}, failed)
    for method, tree in trees.items():
        result_group = layout.write_result(group, results[method])
        if method == SIMULATION:
            pieces = partial(PartsJournal(parts, point.key).pieces, tree["recordings"])
            recordings.write_recordings(result_group, recordings.Kept(**tree["kept"]), pieces)
            if tree["state"] is not None:
                layout.write_state(result_group, tree["state"])
    return results
