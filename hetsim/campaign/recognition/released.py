"""Recognising the points of a campaign in format 1 or 2, which have no fingerprint.

Those formats named a point by a digest of the compiled model, which this release cannot compute. Such a point is
known by its study instead: the old keys are planned again, which gives the point today's fingerprint.

That is proof only if the keys hold the whole model. They do not hold a model that was given in Python, and an
input file may have been edited, or be read more correctly today. So the stored results serve as evidence: those
that are quick to compute are computed again, and must come out the same.
"""

import warnings
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from hetsim.campaign.recognition import identity
from hetsim.campaign.recognition.manifest import Manifest
from hetsim.campaign.results import Campaign
from hetsim.campaign.running import methods
from hetsim.campaign.store.trees import StoredSpecification
from hetsim.campaign.study.keys import canonical
from hetsim.campaign.study.problem import Problem
from hetsim.campaign.study.reading import Study
from hetsim.compare.comparison import Comparison
from hetsim.core.results.result import Result
from hetsim.support.arrays import same_width
from hetsim.support.errors import HetsimWarning, InputError, SolverError

CHECK_SECONDS = 5.0
"""A stored result is computed again only if that is forecast to take less. Longer work is what resuming saves."""
TOLERANCE = 1e-4
"""Two releases' solvers agree to about 1e-6 on one model. A larger difference than this is another model's."""


class _Evidence(Enum):
    SAME_MODEL = auto()
    OTHER_MODEL = auto()
    NONE = auto()


def recognise(old: Manifest, stored: Campaign, study: Study, new: Manifest) -> None:
    """Give each point of an older format its fingerprint, unless its model is not among those of the new study.

    Args:
        old: The manifest that is on disk. Its points are changed in place.
        stored: The results that belong to `old`.
        study, new: The study that is about to run, and its manifest.

    Warns:
        HetsimWarning: If stored results are kept although nothing shows that they are of the same model.
    """
    if old.search or all(point.fingerprint for point in old.points) or old.changed_inputs(new):
        return
    old_study = replace(study, keys=old.study)
    new_models = {canonical(study.at(point.values)["model"]) for point in new.points}
    given_in_python = study.factory is not None
    needs_evidence = given_in_python or bool(old.inputs)
    known_by_fingerprints = not given_in_python and old.comparable_inputs() == old.inputs
    unchecked = 0
    for index, point in enumerate(old.points):
        if canonical(old_study.at(point.values)["model"]) not in new_models:
            return
        try:
            problem = Problem.of(old_study, point.values)
        except InputError:  # the old settings do not fit today's model, so it is another one
            return
        if needs_evidence and (results := stored[index]):
            evidence = _weigh(results, problem)
            if evidence is _Evidence.OTHER_MODEL:
                return
            unchecked += evidence is _Evidence.NONE and not known_by_fingerprints
        specification = StoredSpecification.of(problem.model)
        point.fingerprint = identity.fingerprint(old_study, point.values, problem, specification)
    if unchecked and not old.conflicts(new):
        what = "model" if given_in_python else "input files"
        warnings.warn(
            f"An earlier release of hetsim stored results for {unchecked:,} of these points, and this one cannot check "
            f"that they are of the same model. They are kept. If you have changed the {what} since, run again with "
            "--overwrite (overwrite=True in Python).",
            HetsimWarning,
            stacklevel=4,
        )


def _weigh(results: Comparison, problem: Problem) -> _Evidence:
    """What a point's stored results say about whether they belong to this problem."""
    evidence = _Evidence.NONE
    for method, stored in results.items():
        rows = stored.probabilities.shape[-2]  # none, if the study kept only its observables
        if rows and (rows != problem.model.rows or stored.labels != problem.model.labels):
            return _Evidence.OTHER_MODEL
        fresh = _solved_again(method, problem)
        # A result that is in doubt as a whole may well differ between releases.
        if fresh is None or fresh.caveat or stored.caveat:
            continue
        if not _agree(stored, fresh):
            return _Evidence.OTHER_MODEL
        evidence = _Evidence.SAME_MODEL
    return evidence


def _solved_again(method: str, problem: Problem) -> Result | None:
    """Today's result by a deterministic method, or None if that takes long or fails."""
    try:
        if method not in methods.SOLVERS or methods.cost(method, problem.model, problem.times).seconds > CHECK_SECONDS:
            return None
        with warnings.catch_warnings(action="ignore", category=HetsimWarning):
            return methods.solve(method, problem.model, problem.times)
    except (InputError, SolverError):
        return None


def _agree(stored: Result, fresh: Result) -> bool:
    """Whether the probabilities and every stored observable are the same, within the tolerance."""
    if not stored.observables.keys() <= fresh.observables.keys():
        return False
    pairs = [(estimate.value, fresh.observables[name].value) for name, estimate in stored.observables.items()]
    if stored.probabilities.size:
        pairs.append((stored.probabilities, fresh.probabilities))
    for pair in pairs:
        old, now = same_width(*map(np.atleast_1d, pair))  # the solvers may cut an unbounded queue elsewhere
        # Rounding swamps the digits of a value near zero, such as the chance of a rare loss.
        scale = max(np.abs(np.nan_to_num(old)).max(), TOLERANCE)
        if old.shape != now.shape or not np.allclose(old, now, rtol=0, atol=TOLERANCE * scale, equal_nan=True):
            return False
    return True
