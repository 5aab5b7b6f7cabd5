"""What one point of a study asks for."""

from typing import Any, NamedTuple

from hetsim.campaign.study import schema
from hetsim.campaign.study.reading import Study, output_times
from hetsim.core.spec.model import Model
from hetsim.decisions.derivatives.sensitivity import Request
from hetsim.sim.planning.settings import Settings
from hetsim.support.arrays import Array
from hetsim.support.errors import located
from hetsim.support.keys import parse


class Problem(NamedTuple):
    """A model, its output times (None for the steady state), and the settings of its simulation."""

    model: Model
    times: Array | None
    settings: Settings

    @classmethod
    def of(cls, study: Study, values: dict[str, Any], model: Model | None = None) -> "Problem":
        """The problem at the point where the swept keys have these `values`. Give its `model` if that is built.

        Raises:
            InputError: If a key is wrong there.
        """
        keys = study.at(values)
        parse(schema.Simulation, keys["simulation"], "simulation")
        model, times = study.model(keys) if model is None else model, output_times(keys)
        if times is None:
            with located("model"):
                model.require_steady_state()
        options = {name: value for name, value in keys["simulation"].items() if name != "workers"}
        if study.only_observables and not options.get("events"):  # a log of events needs its replicas' paths
            options.setdefault("trajectories", 0)
        with located("simulation"):
            return cls(model, times, Settings.of(model, times, **options))

    def sensitivity(self, study: Study) -> Request:
        """What the study's [sensitivity] asks for here. Raises an InputError if one of its keys is wrong."""
        table = parse(schema.Sensitivity, study.keys["sensitivity"], "sensitivity")
        with located("sensitivity"):
            return Request(self.model, table.observable, table.parameter, self.times, table.method, table.objects)
