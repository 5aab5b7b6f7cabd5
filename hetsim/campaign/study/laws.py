"""The ways in which a study gives the law of a duration."""

from typing import Any, Literal

from hetsim.campaign.study.sources import Sources
from hetsim.core.spec.phase_type import CHOSEN_PHASES, PhaseType
from hetsim.inputs.durations.cells import shares
from hetsim.inputs.durations.reading import read_durations
from hetsim.inputs.tables.layout import Layout
from hetsim.support.checks import shown
from hetsim.support.errors import InputError, located, unknown
from hetsim.support.keys import Section, parse

FORMS = ("erlang", "file", "samples", "edges", "counts", "quantiles", "generator", "initial", "cv", "mean")
"""The keys that tell a table's form, in the order in which they are looked for."""


class Erlang(Section):
    erlang: Any
    mean: Any = 1.0


class Moments(Section):
    mean: Any = 1.0
    cv: Any = 1.0


class Generator(Section):
    initial: Any
    generator: Any


class Fit(Section):
    max_phases: Any = CHOSEN_PHASES


class Samples(Fit):
    samples: list[Any]
    weights: Any = None
    censored: Any = None


class Histogram(Fit):
    edges: list[Any]
    counts: Any


class Quantiles(Fit):
    quantiles: dict[str | float, Any]


class DurationFile(Layout, Fit):
    file: str
    column: str | int | list[str | int] | None = None
    unit: str | None = None
    weights: str | int | Literal[False] | None = None
    censored: str | int | Literal[False] | dict[str, Any] | None = None
    event: str | int | Literal[False] | dict[str, Any] | None = None
    percentiles: str | int | Literal[False] | None = None
    bins: str | None = None
    written_in: str | None = None


def law_from(key: str, given: Any, sources: Sources) -> PhaseType:
    """The law that a table describes: by its parameters, or by measurements to fit."""
    if not isinstance(given, dict) or not given:
        raise InputError(
            f"{key} = {shown(given)}: give a table, such as {{ erlang = 4, mean = 2.5 }}, {{ mean = 1, cv = 2 }} "
            'or { file = "jobs.csv", column = "seconds" }.'
        )
    form = next((form for form in FORMS if form in given), None)
    if form is None:
        raise unknown("key", f"{key}.{next(iter(given))}", FORMS)
    if form == "file":
        most = parse(DurationFile, given, key).max_phases
        data = sources.file(key, {name: given[name] for name in given if name != "max_phases"}, "file", read_durations)
        return sources.fitted(key, given, lambda: PhaseType.fit(data, max_phases=most))
    if form == "samples":
        parse(Samples, given, key)
        return sources.fitted(key, given, lambda: PhaseType.fit(**given))
    if form in ("edges", "counts"):
        parse(Histogram, given, key)
        return sources.fitted(key, given, lambda: PhaseType.from_histogram(**given))
    if form == "quantiles":
        keys = parse(Quantiles, given, key)
        return sources.fitted(
            key, given, lambda: PhaseType.from_quantiles(_by_share(keys.quantiles), max_phases=keys.max_phases)
        )
    if form == "erlang":
        erlang = parse(Erlang, given, key)
        with located(key):
            return PhaseType.erlang(erlang.erlang, erlang.mean)
    if form in ("generator", "initial"):
        chain = parse(Generator, given, key)
        with located(key):
            return PhaseType(chain.initial, chain.generator)
    moments = parse(Moments, given, key)
    with located(key):
        return PhaseType.from_moments(moments.mean, moments.cv)


def _by_share(quantiles: dict[Any, Any]) -> dict[float, Any]:
    """The keys of a study are text, such as p99 or "0.99". TOML reads a bare p99.9 as the key 9 in a table p99."""
    flat: dict[str, Any] = {}
    for name, value in quantiles.items():
        flat |= (
            {f"{name}.{rest}": time for rest, time in value.items()} if isinstance(value, dict) else {str(name): value}
        )
    if not flat or (found := shares(list(flat))) is None:
        raise InputError(f"quantiles = {shown(quantiles)}: give such as {{ p50 = 0.02, p99 = 0.4 }}.")
    return dict(zip(found.tolist(), flat.values()))
