"""The one way from a result up to the report, which lies in a higher layer and is imported only when it is used."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot(subject: Any, *arguments: Any, **options: Any) -> "Axes":
    """Draw a result of any type, by the function that `report/plots/by_type.py` lists for that type."""
    from hetsim.report.plots import by_type

    return by_type.plot(subject, *arguments, **options)


class Displayed:
    """A notebook shows an instance as its summary, which `report/pages/notebook.py` makes."""

    def _repr_html_(self) -> str:
        from hetsim.report.pages import notebook

        return notebook.html(self)
