"""A study from a TOML file or a dictionary, and the model and settings of each of its points."""

import datetime
import inspect
import json
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hetsim.campaign.study import drawing, sample, schema, sweep
from hetsim.campaign.study.keys import with_value
from hetsim.campaign.study.models import build_model
from hetsim.campaign.study.sources import Sources
from hetsim.core.spec.model import Model, as_model
from hetsim.inputs.files import text
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError
from hetsim.support.keys import parse
from hetsim.support.limits import MAX_TIMES, require_at_most
from hetsim.support.seeds import derived_seed

MAX_STUDY_CHARACTERS = 50_000_000
"""A study is parsed whole, in memory. Vectors that would make it longer belong in files of their own."""


@dataclass(frozen=True)
class Study:
    """`keys` is the study as plain values. `factory` makes the model when that was given in Python."""

    keys: dict[str, Any]
    sources: Sources
    text: str | None = None
    factory: Callable[..., Model] | None = field(default=None, repr=False)

    @classmethod
    def read(cls, study: str | PathLike[str] | Mapping[str, Any]) -> "Study":
        if isinstance(study, Mapping):
            model, factory = study.get("model"), None
            if isinstance(model, Model) or callable(model):
                factory, study = ((lambda: model) if isinstance(model, Model) else model, {**study, "model": {}})
            found = cls(_plain(study), Sources(Path.cwd()), None, factory)
        elif isinstance(study, str | PathLike):
            content = _content(Path(study))
            found = cls(_plain(_toml(Path(study), content)), Sources(Path(study).parent), content)
        else:
            raise InputError(f"study = {checks.shown(study)}: give the path of a TOML file, or a dictionary.")
        parse(schema.Study, found.keys, "")
        return found

    @property
    def only_observables(self) -> bool:
        return self.keys.get("keep") == "observables"

    @property
    def is_sampled(self) -> bool:
        return "sample" in self.keys

    @cached_property
    def points(self) -> list[dict[str, Any]]:
        """Each point's swept and drawn values. The whole sweep is run at one draw, and then at the next."""
        swept = sweep.expand(self.keys.get("sweep", {}))
        if not self.is_sampled:
            return swept
        if "target" in self.keys:
            raise InputError("A [target] is sought for known inputs: leave out either [target] or [sample].")
        default_seed = self.keys.get("simulation", {}).get("seed", 0)
        return drawing.crossed(swept, self.keys["sample"], self.sources, default_seed)

    def at(self, values: dict[str, Any]) -> dict[str, Any]:
        """The keys of one point. Each draw has a seed of its own, so that the draws' errors are independent."""
        keys = {"simulation": {}, **self.keys}
        for key, value in values.items():
            keys = with_value(keys, key, value)
        if sample.DRAW in values and "seed" in keys["simulation"]:
            seed = checks.whole("simulation.seed", keys["simulation"]["seed"])
            keys = with_value(keys, "simulation.seed", derived_seed(seed, values[sample.DRAW]))
        return {name: keys[name] for name in sweep.SECTIONS if name in keys}

    def model(self, keys: dict[str, Any]) -> Model:
        if self.factory is None:
            return build_model(keys["model"], self.sources)
        try:
            inspect.signature(self.factory).bind(**keys["model"])
        except TypeError as error:
            raise InputError(
                f"The swept model keys {list(keys['model'])} do not fit the model ({error}): give as the model "
                "a function that takes them and returns one."
            ) from None
        return as_model(self.factory(**keys["model"]))


def output_times(keys: dict[str, Any]) -> Array | None:
    if not isinstance(keys.get("times"), dict):
        return checks.times(keys.get("times"))
    grid = parse(schema.Times, keys["times"], "times")
    points = checks.whole("times.points", grid.points, least=2)
    require_at_most("output times", points, MAX_TIMES)
    if not checks.number("times.start", grid.start) < checks.number("times.stop", grid.stop):
        raise InputError(f"times.stop = {grid.stop:g}: give a time after the start, {grid.start:g}.")
    return checks.times(np.linspace(grid.start, grid.stop, points))


def _content(path: Path) -> str:
    if text.first_bytes(path).startswith(b"\x89HDF"):
        raise InputError(f"{path} is a result file, not a study. To read it, use: hetsim show {path}")
    lines, size = [], 0
    for _, line in text.lines(path):
        lines.append(line)
        require_at_most(f"characters in {path}", size := size + len(line) + 1, MAX_STUDY_CHARACTERS)
    return "\n".join(lines) + "\n"


def _toml(path: Path, content: str) -> dict[str, Any]:
    try:
        return tomllib.loads(content)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hints = {
            "\\": " Write paths with / or inside 'single quotes'.",
            "“": ' Use straight quotes (") in place of curly ones.',
            "\u00a0": " Replace the no-break spaces with plain ones.",
        }
        hint = "".join(advice for mark, advice in hints.items() if mark in content)
        raise InputError(f"{path} is not valid TOML: {error}.{hint or ' Correct that line.'}") from None


def _plain(study: Mapping[str, Any]) -> dict[str, Any]:
    """Only what JSON holds, since the study is stored with its results. A key set to None is left out."""

    def convert(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        if isinstance(value, datetime.date | datetime.time):
            return value.isoformat()
        if isinstance(value, Mapping | range | PathLike):
            return (
                dict(value) if isinstance(value, Mapping) else list(value) if isinstance(value, range) else str(value)
            )
        raise InputError(f"The study holds {checks.shown(value)}: use numbers, text, lists and tables only.")

    content = json.dumps(study, default=convert)
    return dict(json.loads(content, object_hook=lambda table: {k: v for k, v in table.items() if v is not None}))
