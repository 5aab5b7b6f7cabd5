"""The examples that come with hetsim, as objects in Python."""

import runpy
import tomllib
from typing import Any, NamedTuple

from hetsim.campaign.study.reading import Study, output_times
from hetsim.core.spec.model import Model
from hetsim.support import examples
from hetsim.support.arrays import Array
from hetsim.support.errors import InputError


class Example(NamedTuple):
    """One of the examples that `hetsim example` lists.

    Attributes:
        model: Its model. For a sweep or a sample, that of the first point.
        times: Its output times, or None if it asks for the steady state.
        study: The whole study, as a dictionary that `hetsim.run` takes.
    """

    model: Model
    times: Array | None
    study: dict[str, Any]


def example(name: str) -> Example:
    """An example that comes with hetsim, such as a published model of the gallery.

    Args:
        name: As `hetsim example` lists it. An example that reads files looks for them in the current folder.

    Returns:
        Its `model`, its `times` and its whole `study`.

    Raises:
        InputError: If there is no example of this name, or a file that it reads is missing.

    >>> import hetsim
    >>> malware = hetsim.example("malware")
    >>> refined = hetsim.approx.refined(malware.model, malware.times)
    >>> print(round(refined.observable("infected_share").value, 5))
    0.60567
    """
    path = examples.find(name)
    if path.suffix == ".toml":
        keys = tomllib.loads(path.read_text("utf-8"))
    elif path.suffix == ".py":
        keys = runpy.run_path(str(path))["study"]
    else:
        raise InputError(f"{name} is an input file, not a study. To copy it, use: hetsim example {name} > {name}")
    study = Study.read(keys)
    first_point = study.at(study.points[0])
    return Example(study.model(first_point), output_times(first_point), keys)
