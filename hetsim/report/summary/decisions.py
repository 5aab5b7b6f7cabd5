"""A study's sensitivities, in the form that a summary takes them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from hetsim.campaign.results import Campaign
from hetsim.report.summary.sweep import MAX_ROWS
from hetsim.report.sweep_keys import SweepKeys

if TYPE_CHECKING:
    from hetsim.decisions.derivatives.sensitivity_result import Sensitivity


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


def sensitivity(campaign: Campaign, point: int | None) -> "Sensitivity | SweptSensitivity | None":
    """The derivatives of one `point`, or else of the campaign's first points, if there are any."""
    if point is not None or len(campaign) == 1:
        return campaign.sensitivity(point)
    keys, first = SweepKeys(campaign.parameters), range(len(campaign))[:MAX_ROWS]
    by_setting = {keys.setting(index): found for index in first if (found := campaign.sensitivity(index)) is not None}
    return SweptSensitivity(by_setting) if by_setting else None
