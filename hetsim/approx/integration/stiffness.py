"""The one test of whether explicit steps should hand over to implicit ones."""

from collections.abc import Callable

STIFF = 1.5
"""A step that is this long, in units of the fastest rate's time, is limited by stability and not by accuracy."""
USUAL_STEPS = 300
"""About as many steps as accuracy asks for from one stop to the next, of an explicit or an implicit solver."""


def implicit_pays(
    step: float, time_left: float, fastest_rate: Callable[[], float], break_even: float = USUAL_STEPS
) -> bool:
    """Whether explicit steps of this length are held back by stability, and more than `break_even` of them are left.

    The fastest rate takes a Jacobian, so it is asked for last.
    """
    return bool(time_left > break_even * step and step * fastest_rate() > STIFF)
