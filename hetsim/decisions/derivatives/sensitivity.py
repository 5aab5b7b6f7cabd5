"""Which object matters most: the derivatives of an observable in every entry of a parameter."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hetsim.core.results.caveats import sentence
from hetsim.core.results.quantity import Quantity
from hetsim.core.spec.model import Model, as_model
from hetsim.decisions.derivatives import by_adjoint, by_differences
from hetsim.decisions.derivatives.entries import Entries
from hetsim.decisions.derivatives.sensitivity_result import Sensitivity
from hetsim.support import checks
from hetsim.support.arrays import Array
from hetsim.support.blas import one_blas_thread
from hetsim.support.errors import HetsimWarning, InputError, unknown
from hetsim.support.progress import watched

METHODS = ("mean_field", "refined", "exact")


def sensitivity(
    model: Model,
    observable: str,
    parameter: str,
    times: ArrayLike | None = None,
    method: str = "mean_field",
    objects: Any = None,
) -> Sensitivity:
    """Differentiate an observable in every entry of a parameter: at `times`, or else in steady state.

    Args:
        model: Any model.
        observable: An observable's name. It may also be one entry, as in "state_shares[R]", or a percentile, as in
            "response_time_p99".
        parameter: A name in `model.parameters`: a number, a value for each object, a matrix, a schedule, or a
            `PhaseType`, which stands for its mean.
        times: The output times. The cost over time grows with their number.
        method: "mean_field" gets all the derivatives from one adjoint solve. "refined" and "exact" take finite
            differences, at two solves for each entry, so for more than one number they need `objects`.
        objects: The entries to report, by their labels or their numbers from 0, or "all". If the parameter is one
            number that each object may have for itself, the derivatives are in each object's own.

    Returns:
        The derivatives as `value`, with their `elasticity`. Printed or plotted, it shows the objects that matter most.

    Raises:
        InputError: If a name is unknown, the parameter has no derivative, or the method does not apply to the model.
        SolverError: If the solve beneath the derivatives fails.

    Warns:
        HetsimWarning: If the derivatives have a caveat.

    >>> import hetsim
    >>> queues = hetsim.Supermarket([1.0, 2.0], 0.5, choices=1, labels=["old", "new"])
    >>> slopes = hetsim.sensitivity(queues, "mean_queue_length", "service_rates")
    >>> slopes.value.round(4), slopes.top(1)
    (array([-1.    , -0.1111]), ['old'])
    """
    with watched("The sensitivity", cap="To shorten it, ask for fewer times or objects.") as report:
        request = Request(as_model(model), observable, parameter, checks.times(times), method, objects)
        found = request.solve(report)
    if found.caveat is not None:
        warnings.warn(f"The sensitivity of {observable}, by {method}: {found.caveat}", HetsimWarning, stacklevel=2)
    return found


class Request:
    """The arguments of `sensitivity`, checked as far as they can be with no solve."""

    def __init__(
        self, model: Model, observable: Any, parameter: Any, times: Array | None, method: Any, objects: Any
    ) -> None:
        if method in ("simulation", "replay"):
            raise InputError(
                f"method = {method!r} gives no derivatives: use {', '.join(METHODS)}, or hetsim.difference of two runs."
            )
        if method not in METHODS:
            raise unknown("method", method, METHODS)
        self.quantity, self.times, self.method = Quantity.named(observable), times, method
        self.quantity.require_in(model, times)
        self.entries = Entries.of(model, parameter, for_each_object=objects is not None)
        self.entries.require_derivative()
        self.chosen = None if objects is None else self.entries.chosen(objects)
        if self.chosen is None and self.entries.shape and method != "mean_field":
            raise InputError(
                f"method = {method!r} solves the model twice for each entry, and {parameter} has "
                f'{len(self.entries.values):,}. Name some in objects, give objects = "all", or use the mean field.'
            )

    def solve(self, report: Callable[[float], None] = lambda share: None) -> Sensitivity:
        """The derivatives. `report` is told the share of the work that is done."""
        entries, chosen = self.entries, self.chosen
        positions = np.arange(len(entries.values)) if chosen is None else chosen
        is_known = by_differences.closed_form(entries.model, self.quantity, self.times) is not None
        with one_blas_thread():
            if self.method == "mean_field" and not is_known:
                found = by_adjoint.derivatives(entries, positions, self.quantity, self.times, report)
            else:
                found = by_differences.derivatives(entries, positions, self.quantity, self.times, self.method, report)
        shape = entries.shape if chosen is None else chosen.shape
        names = entries.names()
        return Sensitivity(
            value=found.values.reshape(np.shape(found.estimate.value) + shape)[()],
            estimate=found.estimate,
            entries=entries.values[positions].reshape(shape)[()],
            objects=names if names is None or chosen is None else tuple(names[at] for at in chosen),
            observable=self.quantity.text,
            parameter=entries.name,
            method=self.method,
            times=self.times,
            caveat=" ".join(filter(None, [found.estimate.caveat, sentence(found.caveats) if found.caveats else None]))
            or None,
        )
