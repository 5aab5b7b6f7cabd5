"""What columns hold, going by their names. Every reader shares these tables."""

import re
from collections.abc import Sequence

from hetsim.core.spec.names import canonical
from hetsim.support.errors import InputError, unknown

_PERSON = "node|vertex|person|user|individual|participant|agent|author|actor|id|name"
_SOURCE = "source|from|src|tail|sender|origin|ego|infector|follower|caller|citing"
_TARGET = "target|to|dst|dest|head|receiver|recipient|destination|alter|infectee|followee|followed|callee|cited"
ROLES = {
    "source": rf"({_SOURCE})({_PERSON})?(id)?|({_PERSON})(id)?[a1]|u|i",
    "target": rf"({_TARGET})({_PERSON})?(id)?|({_PERSON})(id)?[b2]|v|j",
    "weight": r"weights?|rate|w|counts?|n|(n|num)?contacts|strength|value|freq(uency)?|duration",
    "time": r"t|ts|time|timestamp|unixts|unixtime|epoch|date|datetime|day|hour|week|month|quarter|year|when|step",
    "index": r"|index|idx|row|unnamed:0|indexlevel0|edge(id)?|\.\.\.1",
    "name": rf"({_PERSON}|object|obj|item|page|request|key|url|path|product|server|host|label|group)(id|name)?",
}
"""For each role, the pattern of the folded names that have it. The first role that matches counts."""
_PATTERNS = {role: re.compile(pattern) for role, pattern in ROLES.items()}

_HOW_MANY = "(n|no|nr|num|number|total|count|sum)(of)?"
_BLOCKS = "(block|blk|sector|page)"
_REQUESTS = (
    "(request|req|hit|access|accesse|view|pageview|visit|click|play|query|querie|lookup|reference|ref|op|read|get"
    "|download|occurrence|repeat|repetition)"
)
COUNTS = {
    "run": re.compile(
        rf"({_HOW_MANY}|sizein|lengthin)?{_BLOCKS}s|{_HOW_MANY}{_BLOCKS}|{_BLOCKS}s?(count|cnt)|run(length)?"
    ),
    "repeat": re.compile(
        rf"({_HOW_MANY})?{_REQUESTS}s|{_HOW_MANY}{_REQUESTS}|{_REQUESTS}?s?(count|cnt)s?|n|repeat|times|freq(uency)?"
        "|multiplicity|weight"
    ),
}
"""For each key of `read_trace`, the names of columns that say how many requests a line stands for."""
_COUNTED = f"({_REQUESTS}|case|patient|person|people|event|arrival|sample|observation|job|call|death|failure|unit|obs)"
TALLY = re.compile(
    rf"({_HOW_MANY}|new|daily)?{_COUNTED}s|{_HOW_MANY}{_COUNTED}?|({_COUNTED}s?)?(count|cnt)s?|people|freq(uency)?"
)
"""The names of columns that say how many events or durations a line stands for."""
RATE = re.compile(r"rate|per|/|[rq]ps|load|value|^r0?t?$")
"""Found in the names of columns whose values are a series, at whatever times they were taken."""
ADDRESS = re.compile(
    r"(start|starting|first)?(block|blk|sector|lba|lbn|offset|addr|address)(no|nr|num|number|addr|address|id)?"
)
DEVICE = re.compile(r"(disk|device|dev|volume|vol|lun|asu)(no|nr|num|number|id)?")
EXTENT = re.compile(r"(io|req|request|transfer)?(size|length|len|bytes)(bytes)?")
"""Beside an address on a disk, a size is that of a run. Beside any other id, it is the size of the object."""

_PLACE_OR_THING = re.compile(
    "(item|movie|film|product|book|song|track|artist|paper|article|page|tag|group|event|place|location|venue|room"
    "|ward|school|class|household|workplace|company|board|project|repo|forum|business|plant|gene|disease)s?(id|name)?"
)


def folded(name: str) -> str:
    """A column's name without its case, spaces and joining marks."""
    return re.sub(r"[\s_#-]+", "", canonical(name)).casefold()


def role_of(name: str) -> str | None:
    name = folded(name)
    return next((role for role, pattern in _PATTERNS.items() if pattern.fullmatch(name)), None)


def has_ends(names: Sequence[str]) -> bool:
    """Whether the names include those of an edge's two ends."""
    return {"source", "target"} <= set(map(role_of, names))


def are_two_kinds(one: str, other: str) -> bool:
    """Whether the names of an edge's ends are those of different things, such as user and movie."""
    things = [_PLACE_OR_THING.fullmatch(folded(name)) for name in (one, other)]
    stems = [thing[1] for thing in things if thing]
    return bool(stems) and not any(stem in folded(one) and stem in folded(other) for stem in stems)


def edge_columns(where: str, names: Sequence[str], numeric: Sequence[int], weight: str | bool | None) -> list[int]:
    """The columns of the two nodes, and of the weight if there is one. `numeric` are those that hold numbers."""
    found = [role_of(name) for name in names]
    candidates = [column for column, role in enumerate(found) if role not in ("index", "time")]
    if has_ends(names):
        ends = [found.index("source"), found.index("target")]
    else:
        ends = [column for column in candidates if found[column] != "weight"][:2]
        if len(ends) < 2 or len(candidates) > 3:
            raise InputError(
                f"{where}: which of the columns {list(names)} hold the two nodes? "
                "Set columns, such as columns = [1, 2]."
            )
    others = {names[c]: c for c in candidates if c not in ends and (c in numeric or found[c] == "weight")}
    if len(others) == 1 and not has_ends(names) and weight is None:
        return [*ends, *others.values()]
    chosen = weight_among(where, [name for name in others if role_of(name) != "name"], weight)
    return ends if chosen is None else [*ends, others[chosen]]


def weight_among(where: str, names: Sequence[str], weight: str | bool | None) -> str | None:
    """Which of an edge's numbers is its weight. `weight` is the user's answer: a name, or False for none."""
    if isinstance(weight, str):
        for name in names:
            if folded(name) == folded(weight):
                return name
        raise InputError(f"{where}: {unknown('weight', weight, names)}")
    names = [name for name in names if role_of(name) not in ("index", "time", "name")]
    if weight is False or not names:
        return None
    likely = [name for name in names if folded(name) in ("weight", "rate")][:1]
    likely = likely or [name for name in names if role_of(name) == "weight"]
    if len(likely) != 1:
        raise InputError(
            f"{where}: the edges carry numbers in {list(names)}. Set weight to the name of their weight, "
            "or weight = false."
        )
    return likely[0]
