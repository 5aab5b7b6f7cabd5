"""Which function draws each type of result."""

from functools import partial, singledispatch
from typing import Any

from matplotlib.axes import Axes

from hetsim.campaign.results import Campaign
from hetsim.campaign.uncertainty.importance import Importance
from hetsim.campaign.uncertainty.spread import Spread
from hetsim.compare.comparison import Comparison
from hetsim.core.results.outcomes import Outcome
from hetsim.core.results.result import Result
from hetsim.core.spec.phase_type import PhaseType
from hetsim.decisions.choosing.answer import Answer
from hetsim.decisions.derivatives.sensitivity_result import Sensitivity
from hetsim.passage.result import Passage
from hetsim.report.plots import decisions, durations, outcomes, point, samples, sweeps


@singledispatch
def plot(subject: Any, *arguments: Any, **options: Any) -> Axes:
    raise TypeError(f"No plot is registered for {type(subject).__name__}.")


@plot.register
def _plot_result(result: Result, *arguments: Any, **options: Any) -> Axes:
    return point.plot({result.method: result}, *arguments, **options)


@plot.register
def _plot_passage(passage: Passage, ax: Axes | None = None) -> Axes:
    return _plot_result(passage.result, ax=ax)


plot.register(Comparison, point.plot)
plot.register(Campaign, sweeps.plot_sweep)
plot.register(Outcome, outcomes.plot_outcome)
plot.register(Spread, partial(outcomes.plot_outcome, noun="draws"))
plot.register(Importance, samples.plot_importance)
plot.register(PhaseType, durations.plot_law)
plot.register(Answer, decisions.plot_answer)
plot.register(Sensitivity, decisions.plot_sensitivity)
