"""How a point of a campaign is known: by its study's keys and by its model's specification.

The keys alone would not do. They name input files without their contents, and they say nothing of a model that
was given in Python. The specification holds all that the user wrote, and nothing of how the solvers compile it.
"""

from typing import Any

from hetsim.campaign.store.codec import digest
from hetsim.campaign.store.trees import StoredSpecification
from hetsim.campaign.study.keys import canonical
from hetsim.campaign.study.problem import Problem
from hetsim.campaign.study.reading import Study
from hetsim.sim.planning.settings import Settings


def fingerprint(study: Study, values: dict[str, Any], problem: Problem, specification: StoredSpecification) -> str:
    """A digest of everything that decides a point's results, but for a number of replicas that may grow later.

    Args:
        study: The study that the point belongs to.
        values: The swept keys and their values at the point.
        problem: What the point asks for.
        specification: That of the problem's model.
    """
    keys, settings = study.at(values), problem.settings
    if isinstance(settings, Settings):
        decisive = settings.identity()
        if can_add_replicas(settings) and "simulation.replicas" not in values:
            del decisive["replicas"]
    else:
        decisive = {name: value for name, value in vars(settings).items() if name not in ("model", "times")}
    if study.only_observables:
        decisive["keep"] = "observables"
    study_text = canonical([keys["model"], keys.get("times"), decisive])
    return digest([study_text, specification])


def can_add_replicas(settings: Settings) -> bool:
    """The number of replicas shapes a run of a single one, a run with a precision and a run with a time limit."""
    return settings.replicas > 1 and not settings.has_targets and settings.max_seconds is None
