"""Taking over a finished campaign with a finer precision. The simulations that already meet it are kept."""

from dataclasses import replace
from typing import Any

from hetsim.campaign.recognition import identity
from hetsim.campaign.recognition.manifest import Manifest
from hetsim.campaign.results import Campaign
from hetsim.campaign.store.trees import StoredSpecification
from hetsim.campaign.study.keys import flattened
from hetsim.campaign.study.problem import Problem
from hetsim.campaign.study.reading import Study
from hetsim.core.results.result import SIMULATION, Result
from hetsim.passage.api import Asked
from hetsim.sim.planning.settings import Settings
from hetsim.sim.statistics.findings import meets_targets
from hetsim.support.errors import InputError

PRECISIONS = ("precision", "relative_precision")
LENGTH_KEYS = (*PRECISIONS, "duration", "max_seconds")
"""The keys that may change with a finer precision: it replaces a duration, and may need more time."""
SECTIONS = ("simulation", "passage")


def is_finer(old: Manifest, new: Manifest) -> bool:
    """Whether `new` asks for every precision that `old` did, at least as finely, and for something more."""
    before, now = _precisions(old), _precisions(new)
    return before != now and all(key in now and now[key] <= width for key, width in before.items())


def hand_over(old: Manifest, stored: Campaign, study: Study, new: Manifest) -> None:
    """Give each old point the fingerprint and the key that it has in `new`, if it differs only in its precision.

    Args:
        old: The manifest of a result file. Its points are changed in place, and lose a simulation that is too coarse.
        stored: The results that belong to `old`.
        study, new: The study that is about to run, and its manifest.
    """
    coarse_keys = dict(study.keys)
    for section in study.keys.keys() & SECTIONS:
        coarse_keys[section] = {key: value for key, value in study.keys[section].items() if key not in LENGTH_KEYS}
        coarse_keys[section] |= {key: value for key, value in old.study.get(section, {}).items() if key in LENGTH_KEYS}
    coarse_study = replace(study, keys=coarse_keys)
    numbers = {point.fingerprint: index for index, point in enumerate(old.points)}
    for successor in new.points:
        try:
            coarse = Problem.of(coarse_study, successor.values)
        except InputError:  # an unstable draw, which has no precision, or another model
            continue
        specification = StoredSpecification.of(coarse.model)
        index = numbers.get(identity.fingerprint(coarse_study, successor.values, coarse, specification))
        if index is None:
            continue
        point, result = old.points[index], stored[index].get(SIMULATION)
        settings = Problem.of(study, successor.values, coarse.model).settings
        if result is None or point.replicas != successor.replicas or not _is_precise(result, settings):
            point.methods = [method for method in point.methods if method != SIMULATION]
        point.key, point.fingerprint = successor.key, successor.fingerprint


def _is_precise(result: Result, settings: Settings | Asked) -> bool:
    if isinstance(settings, Settings):
        return meets_targets(settings, result)
    last = (own if result.times is None else own.at(-1) for own in result.observables.values())
    return all(own.caveat is None and own.high <= own.low + 2 * settings.precision * own.value for own in last)


def _precisions(manifest: Manifest) -> dict[str, Any]:
    tables = {section: manifest.study.get(section, {}) for section in SECTIONS}
    asked = {f"{section}.{key}": table[key] for section, table in tables.items() for key in PRECISIONS if key in table}
    return dict(flattened(asked))
