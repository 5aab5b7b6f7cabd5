"""Percentiles of the response time that a command names, as if they had been stored among the observables.

A result stores the law of the response time and not its percentiles. Over time those take a search at every output
time, so they are worked out only on request.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from hetsim.campaign.results import Campaign
from hetsim.compare.comparison import Comparison
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.quantity import Quantity
from hetsim.core.results.result import Result


def with_percentiles(campaign: Campaign, names: Sequence[str]) -> Campaign:
    """The campaign, in whose results each of the `names` such as "response_time_p99" is an observable.

    Reading one of its points raises an InputError if that point has no response times.
    """
    percentiles = [quantity for quantity in map(Quantity.named, names) if quantity.share is not None]
    first = campaign.in_brief()[0].values() if percentiles else ()
    if all(quantity.text in result.estimates for quantity in percentiles for result in first):
        return campaign

    @cache  # a report reads each point several times
    def estimates(index: int) -> dict[str, dict[str, Estimate]]:
        return {method: _missing(result, percentiles) for method, result in campaign[index].items()}

    def read(index: int) -> Comparison:
        point, results = campaign[index], {}
        for method, result in point.items():
            added = estimates(index).get(method, {})  # a running campaign may have finished another method since
            results[method] = replace(result, observables={**result.observables, **added})
        return replace(point, results=results)

    return replace(campaign, _read=read, _read_brief=None)


def _missing(result: Result, percentiles: Sequence[Quantity]) -> dict[str, Estimate]:
    """Those of the percentiles that are not among the result's summaries anyway."""
    known = result.summaries()
    return {quantity.text: quantity.estimate(result) for quantity in percentiles if quantity.text not in known}
