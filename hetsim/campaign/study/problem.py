"""What one point of a study asks for."""

from typing import Any, NamedTuple

from hetsim.campaign.study import schema
from hetsim.campaign.study.reading import Study, output_times
from hetsim.core.spec.model import Model
from hetsim.decisions.derivatives.sensitivity import Request
from hetsim.passage.api import Asked
from hetsim.sim.planning.settings import Settings
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError, located
from hetsim.support.keys import parse

PASSAGE_OPTIONS = ("seed", "confidence", "max_seconds")
"""The keys of [simulation] that a first passage takes."""


class Problem(NamedTuple):
    """A model, its output times (None for the steady state), and the settings of its simulation.

    With a [passage], the settings are those of the first passage, and no times stand for the whole future.
    """

    model: Model
    times: Array | None
    settings: Settings | Asked

    @classmethod
    def of(cls, study: Study, values: dict[str, Any], model: Model | None = None) -> "Problem":
        """The problem at the point where the swept keys have these `values`. Give its `model` if that is built.

        Raises:
            InputError: If a key is wrong there.
        """
        keys = study.at(values)
        parse(schema.Simulation, keys["simulation"], "simulation")
        model, times = study.model(keys) if model is None else model, output_times(keys)
        options = {name: value for name, value in keys["simulation"].items() if name != "workers"}
        if "passage" in keys:
            return cls(model, times, _passage(study, keys["passage"], model, times, options))
        if times is None:
            with located("model"):
                model.require_steady_state()
        if study.only_observables and not options.get("events"):  # a log of events needs its replicas' paths
            options.setdefault("trajectories", 0)
        with located("simulation"):
            return cls(model, times, Settings.of(model, times, **options))

    @property
    def replicas(self) -> int:
        """Those of the simulation. A first passage chooses its own, and counts as one run."""
        return 1 if isinstance(self.settings, Asked) else self.settings.replicas

    def sensitivity(self, study: Study) -> Request:
        """What the study's [sensitivity] asks for here. Raises an InputError if one of its keys is wrong."""
        table = parse(schema.Sensitivity, study.keys["sensitivity"], "sensitivity")
        with located("sensitivity"):
            return Request(self.model, table.observable, table.parameter, self.times, table.method, table.objects)


def _passage(study: Study, table: Any, model: Model, times: Array | None, options: dict[str, Any]) -> Asked:
    parse(schema.Passage, table, "passage")
    if "sensitivity" in study.keys:
        raise InputError("A first passage has no derivatives: leave out [sensitivity], and sweep the parameter.")
    for name in options:
        if name in schema.Passage.model_fields:
            raise InputError(f"simulation.{name}: with a [passage], give this key there.")
        if name not in PASSAGE_OPTIONS:
            raise InputError(f"simulation.{name}: a [passage] chooses its own runs. Leave this key out.")
    with located("passage"):
        return Asked.of(model, times=times, **table, **options)
