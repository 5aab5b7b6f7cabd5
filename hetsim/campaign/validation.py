"""Validating whatever holds results: a file, a campaign or one comparison."""

import os
from collections.abc import Sequence

from hetsim.campaign.results import Campaign
from hetsim.campaign.store.result_file import load
from hetsim.compare.comparison import Comparison
from hetsim.compare.tolerance import DEFAULT_TOLERANCE
from hetsim.compare.validation import Validation, validate_points
from hetsim.core.results.intervals import CONFIDENCE
from hetsim.support import checks
from hetsim.support.errors import InputError


def validate(
    results: Campaign | Comparison | str | os.PathLike[str],
    tolerance: float | str = DEFAULT_TOLERANCE,
    *,
    confidence: float = CONFIDENCE,
    methods: Sequence[str] | None = None,
    observables: Sequence[str] | None = None,
) -> Validation:
    """Compare every approximation and the exact answer with the simulation, on every observable.

    A method agrees if the interval of its difference lies within the tolerance, differs if it lies wholly
    outside, and is undecided otherwise. The exact answer also differs if chance cannot explain its distance
    from the simulation, since that would be a fault. With no simulation, the exact answer is the reference.
    Nothing agrees with a simulation that has not mixed. What is too rare to measure is left out, and named.

    Args:
        results: A result file, a campaign, or one point's comparison.
        tolerance: A number is absolute. Text such as "1%" is relative to the observable's largest value.
        confidence: The chance that all intervals hold at once, by Bonferroni's correction.
        methods, observables: Check these only.

    Returns:
        A verdict for each point, method and observable. `passed` is true only if every one agrees.

    Raises:
        InputError: If the file cannot be read, a name is unknown, or there is nothing to compare.

    >>> import hetsim
    >>> cache = hetsim.RandomCache(hetsim.zipf(20, 0.5), [6, 6])
    >>> campaign = hetsim.run({"model": cache, "methods": ["exact", "mean_field", "refined"]}, "validated.h5")
    >>> hetsim.validate(campaign, 0.001, methods=["refined"], observables=["miss_ratio"]).passed
    True
    >>> hetsim.validate(campaign, 0.001, methods=["mean_field"], observables=["miss_ratio"]).passed
    False
    """
    if isinstance(results, str | os.PathLike):
        results = load(results)
    if not isinstance(results, Campaign | Comparison):
        raise InputError(f"results = {checks.shown(results)}: give a result file, a Campaign or a Comparison.")
    points = [results] if isinstance(results, Comparison) else results.in_brief()
    return validate_points(points, tolerance, confidence, methods, observables)
