"""A study's sensitivities, in the form that a summary takes them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from hetsim.campaign.results import Campaign
from hetsim.report.sweep_keys import SweepKeys

if TYPE_CHECKING:
    from hetsim.decisions.derivatives.sensitivity_result import Sensitivity

MAX_POINTS = 10
"""A sweep's table has a row for this many points. The exports have them all."""


@dataclass(frozen=True)
class SweptSensitivity:
    """What matters most at each of the first points of a sweep. The sentence and the plot are of the first."""

    by_setting: dict[str, "Sensitivity"]

    @property
    def caveat(self) -> str | None:
        marked = (f"At {setting}: {found.caveat}" for setting, found in self.by_setting.items() if found.caveat)
        return next(marked, None)

    def sentence(self) -> str:
        setting, found = next(iter(self.by_setting.items()))
        return sentence_at(setting, found)

    def table(self) -> tuple[list[str], list[list[str]]]:
        rows = []
        for setting, found in self.by_setting.items():
            (_, *header), (row,) = found.table(rows=1)
            rows.append([setting + "*" * (found.caveat is not None), *row])
        return ["at", "matters most", *header], rows

    def plot(self, *, ax: Any = None) -> Any:
        return next(iter(self.by_setting.values())).plot(ax)


def sentence_at(place: str, found: "Sensitivity") -> str:
    """The sentence of a sensitivity, led by the point at which it was taken."""
    sentence = found.sentence()
    return f"At {place}, {sentence[0].lower()}{sentence[1:]}"


def sensitivities(campaign: Campaign, point: int | None) -> Iterator["Sensitivity | SweptSensitivity"]:
    """The derivatives of one `point`, or else of the whole campaign, if there are any."""
    if point is not None or len(campaign) == 1:
        if (found := campaign.sensitivity(point)) is not None:
            yield found
        return
    keys = SweepKeys(campaign.parameters)
    first_points = {keys.setting(index): campaign.sensitivity(index) for index in range(min(len(campaign), MAX_POINTS))}
    if by_setting := {setting: found for setting, found in first_points.items() if found is not None}:
        yield SweptSensitivity(by_setting)
