"""What a campaign is, and whether a later study may build on it."""

import platform
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from typing import Any

from hetsim import __version__
from hetsim.campaign.planning import Point, label
from hetsim.campaign.study.reading import Study
from hetsim.campaign.study.sweep import canonical, flattened
from hetsim.support.checks import shown


@dataclass
class Manifest:
    """`inputs` fingerprints the files, and `read` sums them up.

    `replaces` says that an older result file is to be ignored.
    """

    study: dict[str, Any]
    text: str | None
    inputs: dict[str, str]
    provenance: dict[str, str]
    points: list[Point]
    replaces: bool = False
    read: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, study: Study, points: list[Point], replaces: bool) -> "Manifest":
        provenance = {"created": datetime.now(UTC).isoformat(timespec="seconds"), **_versions()}
        return cls(study.keys, study.text, study.sources.digests, provenance, points, replaces, study.sources.summaries)

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Manifest":
        return cls(**{**tree, "points": [Point(**point) for point in tree["points"]]})

    def tree(self) -> dict[str, Any]:
        return {**vars(self), "points": [vars(point) for point in self.points]}

    @property
    def seed(self) -> int | None:
        return self.study.get("simulation", {}).get("seed")

    def conflicts(self, new: "Manifest") -> list[str]:
        """What would be lost or mixed if `new` took over this campaign. Empty if it only adds to it."""
        current = {point.key: point for point in new.points}
        lost = [point for point in self.points if point.key not in current]
        if lost:
            return self._differences(new, lost[0])
        for point in self.points:
            successor = current[point.key]
            if successor.replicas < point.replicas:
                return [f"simulation.replicas was {point.replicas} and is now {successor.replicas}"]
            if dropped := [method for method in point.methods if method not in successor.methods]:
                return [f"methods no longer has {', '.join(dropped)}"]
        return []

    def _differences(self, new: "Manifest", lost: Point) -> list[str]:
        found = [
            f"the contents of {name} have changed"
            for name, mark in self.inputs.items()
            if new.inputs.get(name, mark) != mark and mark.startswith("sha256:")  # format 1 had other fingerprints
        ]
        before, after = (dict(flattened(study)) for study in (self.study, new.study))
        for key in dict.fromkeys([*before, *after]):
            old, now = before.get(key), after.get(key)
            only_grew = (
                key.startswith("sweep.")
                and isinstance(old, list)
                and isinstance(now, list)
                and all(v in now for v in old)
            )
            if (
                canonical(old) != canonical(now)
                and not only_grew
                and key not in ("title", "methods", "simulation.workers")
            ):
                found.append(f"{key} was {_shown(old)} and is now {_shown(now)}")
        which = f" at {label(lost.values)}" if lost.values else ""
        return found or [f"the model{which} is not the one that hetsim {self.provenance['hetsim']} resolved then"]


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
