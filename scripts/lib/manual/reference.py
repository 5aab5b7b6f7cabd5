"""The API reference: the docstring of every public name, appended to docs/reference.md."""

import inspect
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import hetsim
from hetsim.campaign.uncertainty.importance import Importance
from hetsim.campaign.uncertainty.spread import Spread
from hetsim.compare.agreement import Check
from hetsim.compare.validation import Validation
from hetsim.core.results.outcomes import Outcome

PAGE = "docs/reference"
RETURNED = (Outcome, Validation, Check, Spread, Importance)
"""Classes that users are given and never import."""
HEADINGS = {
    "Models": ("hetsim.core.spec", "hetsim.models"),
    "Methods": ("hetsim.sim", "hetsim.approx", "hetsim.exact", "hetsim.passage"),
    "Results": ("hetsim.core.results", "hetsim.compare"),
    "Input files": ("hetsim.inputs",),
    "Errors": ("hetsim.support",),
    "Studies and decisions": ("hetsim",),
}
"""A name goes under the first heading that lists the package in which it is defined."""


def public_objects() -> Iterator[tuple[str, Any]]:
    """Each public function and class, with the dotted name by which a user reaches it."""
    for name in hetsim.__all__:
        value = getattr(hetsim, name)
        if isinstance(value, ModuleType):
            yield from ((f"hetsim.{name}.{own}", getattr(value, own)) for own in value.__all__)
        else:
            yield f"hetsim.{name}", value
    yield from ((f"{cls.__module__}.{cls.__name__}", cls) for cls in RETURNED)


def _directive(name: str, value: Any, promised: set[str]) -> str:
    """A class shows only the methods that docs/api.md names. Its other ones serve the solvers, and may change."""
    if not inspect.isclass(value):
        return f".. autofunction:: {name}\n"
    own = {member for member in dir(value) if not any(hasattr(base, member) for base in _documented_bases(value))}
    members = [member for member in sorted(own & promised) if _is_documented_method(value, member)]
    options = f"   :members: {', '.join(members)}\n   :inherited-members:\n" if members else ""
    return f".. autoclass:: {name}\n{options}"


def _documented_bases(cls: type) -> list[type]:
    """The classes whose members a reader finds elsewhere: Python's own, and the public ones of hetsim."""
    public = [value for _, value in public_objects() if inspect.isclass(value) and value is not cls]
    return [base for base in (tuple, Mapping, Sequence, Exception, *public) if issubclass(cls, base)]


def _is_documented_method(cls: type, name: str) -> bool:
    member = inspect.getattr_static(cls, name)
    return bool((inspect.isroutine(member) or isinstance(member, property)) and member.__doc__)


def _append_reference(app: Any, name: str, source: list[str]) -> None:
    if name != PAGE:
        return
    overview = (Path(app.srcdir) / "docs" / "api.md").read_text("utf-8")
    promised = {word for code in re.findall(r"`([^`\n]+)`", overview) for word in re.findall(r"[a-z]\w*", code)}
    directives: dict[str, list[str]] = {heading: [] for heading in HEADINGS}
    for dotted, value in public_objects():
        heading = next(heading for heading, packages in HEADINGS.items() if value.__module__.startswith(packages))
        directives[heading].append(_directive(dotted, value, promised))
    for heading, own in directives.items():
        source[0] += f"\n## {heading}\n\n```{{eval-rst}}\n" + "\n".join(own) + "```\n"


def setup(app: Any) -> None:
    app.connect("source-read", _append_reference)
