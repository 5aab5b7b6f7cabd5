"""What a model says about its observables, so that tables, plots and rankings need know no model."""

import math
from typing import Literal, NamedTuple


class Meaning(NamedTuple):
    """What one observable, or one percentile such as "response_time_p99", stands for.

    A model lists them in `meanings`, in the order in which a summary shows them.

    Attributes:
        label: In lower case, for the axis of a plot.
        range: The lowest and the highest value that this model allows. (0, 0) says that it cannot happen at all.
        better: Which way a ranking goes, if users agree on that.
        role: "decisive" if alternatives are usually chosen by it, so that it leads a ranking. "detail" if it repeats
            another or is a whole distribution, so that a summary shows it only on request.
        by_state: Whether it has an entry for each state, which then goes by the state's name.
    """

    label: str
    range: tuple[float, float] = (-math.inf, math.inf)
    better: Literal["lower", "higher"] | None = None
    role: Literal["decisive", "main", "detail"] = "main"
    by_state: bool = False


STATE_SHARES = {"state_shares": Meaning("share of the objects", (0, 1), by_state=True)}
"""The observable of a model that has no other."""
