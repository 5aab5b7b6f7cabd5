"""Matching a study that is about to run with the work that earlier runs left at its output."""

from dataclasses import dataclass
from pathlib import Path

from hetsim.campaign.point import Point
from hetsim.campaign.recognition import precision, released
from hetsim.campaign.recognition.manifest import Manifest
from hetsim.campaign.results import Campaign
from hetsim.campaign.store import result_file
from hetsim.campaign.store.parts import MANIFEST, Parts
from hetsim.campaign.store.result_file import ResultFile
from hetsim.campaign.study.reading import Study
from hetsim.support.errors import InputError


@dataclass
class EarlierWork:
    """What is on disk. There may be both kinds of work, if a run was stopped while it extended a result file.

    Attributes:
        parts: The folder of parts, whose lock is held.
        unfinished: The manifest of a run that was stopped.
        finished: The result file, unless it is to be replaced.
        overwrite: Whether this run was told to replace work that it cannot build on.
    """

    parts: Parts
    unfinished: Manifest | None
    finished: ResultFile | None
    overwrite: bool

    @classmethod
    def find(cls, parts: Parts, overwrite: bool) -> "EarlierWork":
        """Look at the output of `parts`.

        Raises:
            InputError: If a file is there that is no result file, and it is not to be replaced.
        """
        tree = parts.read(MANIFEST)
        work = cls(parts, None if tree is None else Manifest.from_tree(tree), None, overwrite)
        if parts.output.exists() and not work.replaces_file:
            work.finished = _open_existing(parts.output)
        return work

    @property
    def replaces_file(self) -> bool:
        """Whether this run, or the stopped run that it carries on, was told to overwrite the result file."""
        return self.overwrite or (self.unfinished is not None and self.unfinished.replaces)

    @property
    def latest(self) -> Manifest | None:
        """The manifest of the last run."""
        return self.unfinished or (None if self.finished is None else self.finished.manifest)

    @property
    def seed(self) -> int | None:
        """The seed that the earlier work used."""
        return None if self.latest is None else self.latest.seed

    def match(self, study: Study, new: Manifest) -> None:
        """Tie the points of `new` to the earlier work. If this run overwrites, work of another study is let go.

        Raises:
            InputError: If the work belongs to another study, and this run does not overwrite.
        """
        if self.unfinished is not None:
            stored = result_file.unfinished_campaign(self.parts, self.unfinished)
            released.recognise(self.unfinished, stored, study, new)
            conflicts = _match(self.unfinished, stored, new)
            if conflicts and not self.overwrite:
                raise self._refusal("an unfinished run", conflicts)
            if conflicts:
                self.unfinished = None
        if self.finished is not None:
            old, stored = self.finished.manifest, self.finished.campaign()
            released.recognise(old, stored, study, new)
            if old.search is None and precision.is_finer(old, new):
                precision.hand_over(old, stored, study, new)
            if conflicts := _match(old, stored, new):
                raise self._refusal("a result", conflicts)

    def is_complete(self, new: Manifest) -> bool:
        """Whether the result file holds all that `new` asks for."""
        if self.finished is None or self.finished.failed or self.unfinished is not None:
            return False
        if precision.is_finer(self.finished.manifest, new):  # even if every point meets it, the file must say so
            return False
        return [_work_at(point) for point in self.finished.manifest.points] == list(map(_work_at, new.points))

    def _refusal(self, what: str, conflicts: list[str]) -> InputError:
        return InputError(
            f"{self.parts.output} holds {what} of another study: {'; '.join(conflicts)}. "
            "Choose another output, or replace it with --overwrite."
        )


def _match(old: Manifest, stored: Campaign, new: Manifest) -> list[str]:
    """The conflicts between two manifests. If there are none, each new point takes over its predecessor's parts."""
    if conflicts := old.conflicts(new):
        return conflicts
    if new.search is not None:  # it has taken over the old search's steps, and with them their keys
        return []
    successors = {point.fingerprint: point for point in new.points}
    for index, point in enumerate(old.points):
        successor = successors[point.fingerprint]
        successor.key = point.key
        # A smaller machine, or a later release, may skip a method whose result is there already. That result stays.
        for position, method in enumerate(point.methods):
            if method in successor.skipped and method in stored[index]:
                del successor.skipped[method]
                successor.methods.insert(position, method)
    return []


def _work_at(point: Point) -> tuple[object, ...]:
    return point.key, point.values, point.replicas, point.methods, point.sensitivity


def _open_existing(path: Path) -> ResultFile:
    try:
        return ResultFile(path)
    except InputError as error:
        cause, _, _remedy = str(error).rpartition(". ")
        raise InputError(
            f"{cause}. It was left as it is: choose another output, or replace it with --overwrite."
        ) from None
