"""What a model says about its observables, so that tables, plots and rankings need know no model."""

import math
import re
from collections.abc import Mapping
from typing import Literal, NamedTuple


class Meaning(NamedTuple):
    """What one observable, or one percentile such as "response_time_p99", stands for.

    A model lists them in `meanings`, in the order in which a summary shows them.

    Attributes:
        label: In lower case, for the axis of a plot. That of a tail has a {} in the place of the entry.
        range: The lowest and the highest value that this model allows. (0, 0) says that it cannot happen at all.
        better: Which way a ranking goes, if users agree on that.
        role: "decisive" if alternatives are usually chosen by it, so that it leads a ranking. "detail" if it repeats
            another or is a whole distribution, so that a summary shows it only on request.
        by_state: Whether it has an entry for each state, which then goes by the state's name.
        tail_of: What its entries count, such as "queue length", if entry k is the share with k or more. A tail is
            drawn as a curve on a log scale, and is the main plot of a steady state.
    """

    label: str
    range: tuple[float, float] = (-math.inf, math.inf)
    better: Literal["lower", "higher"] | None = None
    role: Literal["decisive", "main", "detail"] = "main"
    by_state: bool = False
    tail_of: str | None = None


STATE_SHARES = {"state_shares": Meaning("share of the objects", (0, 1), by_state=True)}
"""The observable of a model that has no other."""


def meaning_of(name: str, meanings: Mapping[str, Meaning]) -> Meaning:
    """The meaning of any name. A user's own observable has a plain one.

    Every percentile has that of the 99th, and one type's figure, such as "loss_probability[long]", that of all jobs.
    """
    if name in meanings:
        return meanings[name]
    like = meanings.get(re.sub(r"_p[\d.]+", "_p99", name.partition("[")[0]), Meaning(""))
    return like._replace(label=name.replace("_", " "))
