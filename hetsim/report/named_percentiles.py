"""Percentiles, and other figures of jobs, that a command names, as if they had been stored among the observables.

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
    quantities = list(map(Quantity.named, names))
    if not quantities or (campaign[0] and not any(_asked(result, quantities) for result in campaign[0].values())):
        return campaign

    @cache  # a report reads each point several times
    def estimates(index: int) -> dict[str, dict[str, Estimate]]:
        return {
            method: {quantity.text: quantity.estimate(result) for quantity in _asked(result, quantities)}
            for method, result in campaign[index].items()
        }

    def read(index: int) -> Comparison:
        point, results = campaign[index], {}
        for method, result in point.items():
            added = estimates(index).get(method, {})  # a running campaign may have finished another method since
            results[method] = replace(result, observables={**result.observables, **added})
        return replace(point, results=results)

    return replace(campaign, _read=read, _read_brief=None)


def _asked(result: Result, quantities: Sequence[Quantity]) -> list[Quantity]:
    """Those of the quantities that the result gives only on request."""
    return [own for own in quantities if own.text not in result.estimates and own.is_of_jobs(result)]
