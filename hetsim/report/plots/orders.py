"""The error against the number of objects, on log axes, with guides for the slopes that the theory gives."""

import numpy as np
from matplotlib.axes import Axes

from hetsim.compare.orders import THEORY, Convergence, law
from hetsim.core.results.result import SIMULATION
from hetsim.report.plots import style


def plot_orders(found: list[Convergence], ax: Axes | None, observable: str | None = None) -> Axes:
    """Each approximation's error, with its fitted order in the legend. Points that are lost in noise are hollow."""
    ax = style.axes(ax)
    for convergence in found:
        _draw(ax, convergence)
    floor = sorted({(own.size, own.error.noise) for own in found[0].measurements if own.error.noise})
    if floor:
        style.curve(ax, SIMULATION, *zip(*floor), label="simulation's noise", linestyle=":", marker="")
    if not all(own.is_clear for convergence in found for own in convergence.measurements):
        ax.plot([], [], "o", color="0.4", fillstyle="none", markersize=5, label="lost in noise")
    ax.set_yscale("log")
    style.log_x_axis(ax, [own.size for own in found[0].measurements])
    ax.margins(x=0.12)  # room for the names of the guides
    error = "mean per-object error" if observable is None else f"error in {observable.replace('_', ' ')}"
    ax.legend(loc="lower left", frameon=False, fontsize="small")  # errors fall to the right, so this corner is empty
    return style.finish(ax, "number of objects n", error, legend=False)


def _draw(ax: Axes, convergence: Convergence) -> None:
    method, order, measurements = convergence
    points = [(own.size, own.error.value, own.is_clear) for own in measurements]
    sizes, errors, is_clear = map(np.array, zip(*sorted(points)))
    label = method.replace("_", " ") + (
        "" if order.caveat else f", order {order.value:.2f} ± {order.high - order.value:.2f}"
    )
    line = {} if len(set(sizes)) == len(sizes) else {"linestyle": ""}  # other swept keys give several errors at a size
    style.curve(ax, method, sizes[is_clear], errors[is_clear], label=label, fillstyle="full", **line)
    style.curve(ax, method, sizes[~is_clear], errors[~is_clear], label="_", linestyle="")
    if method in THEORY and is_clear.any():
        # The guide runs a little below the lowest point, so that it hides none.
        constant, ends = 0.7 * (errors * sizes ** float(THEORY[method]))[is_clear].min(), sizes[[0, -1]]
        heights = constant / ends ** float(THEORY[method])
        ax.plot(ends, heights, color="0.55", linewidth=0.8, zorder=1)
        style.name_line(ax, law(THEORY[method]), ends[-1], heights[-1])
