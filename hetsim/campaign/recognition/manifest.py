"""What a campaign is, and whether a later study may build on it."""

import platform
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING, Any

from hetsim import __version__
from hetsim.campaign.point import Point, label
from hetsim.campaign.study.keys import canonical, flattened
from hetsim.core.results.result import REPLAY
from hetsim.support.checks import shown

if TYPE_CHECKING:
    from hetsim.campaign.study.reading import Study

HARMLESS_KEYS = ("title", "methods", "simulation.workers", "target.max_seconds")
"""The keys of a study that do not change what a method gives."""


@dataclass
class Manifest:
    """The description of a campaign, which is stored with its parts and in its result file.

    Attributes:
        study: The study's keys, with the seed that was used.
        text: The study file as it was written, if there was one.
        inputs: A fingerprint of each input file.
        provenance: When the run began, and with which versions.
        points: The points, in the order of the sweep.
        replaces: Whether the run was told to overwrite, so that an older result file is to be ignored.
        read: A line for each input file, which says what was read from it.
        search: With a [target], the search's `fingerprint` and what a later run needs to carry it on.
        answer: The answer that the search has reached, as JSON holds it.
    """

    study: dict[str, Any]
    text: str | None
    inputs: dict[str, str]
    provenance: dict[str, str]
    points: list[Point]
    replaces: bool = False
    read: list[str] = field(default_factory=list)
    search: dict[str, Any] | None = None
    answer: dict[str, Any] | None = None

    @classmethod
    def of(cls, study: "Study", points: list[Point], replaces: bool) -> "Manifest":
        """The manifest of a run that begins now."""
        provenance = {"created": datetime.now(UTC).isoformat(timespec="seconds"), **_versions()}
        return cls(study.keys, study.text, study.sources.digests, provenance, points, replaces, study.sources.summaries)

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Manifest":
        """The manifest that `tree` describes, in any format."""
        return cls(**{**tree, "points": [Point(**point) for point in tree["points"]]})

    def tree(self) -> dict[str, Any]:
        """This manifest as plain values."""
        return {**vars(self), "points": [vars(point) for point in self.points]}

    @property
    def seed(self) -> int | None:
        """The seed of the simulations, or None if the study sweeps it."""
        return self.study.get("simulation", {}).get("seed")

    def conflicts(self, new: "Manifest") -> list[str]:
        """What would be lost or mixed if `new` took over this campaign, in words. Empty if `new` only adds to it."""
        if self.search is not None or new.search is not None:
            return self._search_conflicts(new)
        successors = {point.fingerprint: point for point in new.points}
        for point in self.points:
            if point.fingerprint not in successors:
                return self.changed_inputs(new) + self._changed_keys(new) or [_another_model(point)]
        for point in self.points:
            successor = successors[point.fingerprint]
            if successor.replicas < point.replicas:
                return [f"simulation.replicas was {point.replicas} and is now {successor.replicas}"]
            dropped = [method for method in point.methods if method not in (*successor.methods, *successor.skipped)]
            if dropped:
                return [f"methods no longer has {', '.join(dropped)}"]
        # A model holds only the popularities of its trace, but a replay depends on the order of the requests too.
        has_replay = any(REPLAY in point.methods for point in self.points)
        return self.changed_inputs(new) if has_replay else []

    def _search_conflicts(self, new: "Manifest") -> list[str]:
        """A search chooses its own points, so only the same search can take them over."""
        if self.search is None or new.search is None or self.search["fingerprint"] != new.search["fingerprint"]:
            differences = self.changed_inputs(new) + self._changed_keys(new)
            if self.study.get("methods", [])[:1] != new.study.get("methods", [])[:1]:
                differences.append("the first of its methods differs")
            if not differences and self.study.get("sweep") != new.study.get("sweep"):
                return ["its sweep has other candidates"]
            return differences or ["the model is not the one that was run then"]
        # The new search has planned the old one's trials again, from its own models.
        for point, successor in zip(self.points, new.points if self.answer else ()):
            if point.unstable != successor.unstable or (point.methods and point.fingerprint != successor.fingerprint):
                return self.changed_inputs(new) or [_another_model(point)]
        dropped = [name for name in self.study.get("methods", ()) if name not in new.study.get("methods", ())]
        return [f"methods no longer has {', '.join(dropped)}"] if dropped else self.changed_inputs(new)

    def changed_inputs(self, new: "Manifest") -> list[str]:
        """A phrase for each input file that is known to have other contents in `new`."""
        return [
            f"the contents of {name} have changed"
            for name, fingerprint in self.comparable_inputs().items()
            if new.inputs.get(name, fingerprint) != fingerprint
        ]

    def comparable_inputs(self) -> dict[str, str]:
        """The fingerprints of files' bytes. Format 1 took fingerprints of what its own readers made of the files."""
        return {name: fingerprint for name, fingerprint in self.inputs.items() if fingerprint.startswith("sha256:")}

    def _changed_keys(self, new: "Manifest") -> list[str]:
        """A phrase for each key that differs in `new`, other than a sweep or a sample that has only grown."""
        before, after = dict(flattened(self.study)), dict(flattened(new.study))
        changes = []
        for key in dict.fromkeys([*before, *after]):
            old, now = before.get(key), after.get(key)
            is_sweep = key.startswith("sweep.") and isinstance(old, list) and isinstance(now, list)
            only_grew = is_sweep and all(value in after[key] for value in before[key])
            if key == "sample.points" and "sample" in new.study and (now or 0) > (old or 0):
                only_grew = after.get("sample.design") != "latin"
            is_harmless = key in HARMLESS_KEYS or key.startswith("sensitivity.")
            if canonical(old) != canonical(now) and not only_grew and not is_harmless:
                changes.append(f"{key} was {_shown(old)} and is now {_shown(now)}")
                if key == "sample.points" and after.get("sample.design") == "latin":
                    changes[-1] += ", and a Latin hypercube cannot be extended"
        return changes


def _another_model(point: Point) -> str:
    return f"the model{f' at {label(point.values)}' if point.values else ''} is not the one that was run then"


def _shown(value: Any) -> str:
    return "not set" if value is None else shown(value)


@cache
def _versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("numpy", "scipy", "numba", "h5py")}
    return {
        "hetsim": __version__,
        "python": platform.python_version(),
        **packages,
        "system": f"{platform.system()} {platform.machine()}",
    }
