"""How the answer of a search and the derivatives of a sensitivity are stored. See docs/format.md."""

from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from hetsim.campaign.store import reading
from hetsim.campaign.store.trees import reservations_from_tree, reservations_tree
from hetsim.campaign.store.writing import Writer
from hetsim.core.results.estimate import Estimate

if TYPE_CHECKING:  # these load the solvers, which reading a file with no decisions can do without
    from hetsim.decisions.choosing.answer import Answer
    from hetsim.decisions.derivatives.sensitivity_result import Sensitivity

SENSITIVITY = "sensitivity"
"""The name of a point's group of derivatives, and that under which their failure is listed beside the methods'."""


def answer_tree(answer: "Answer") -> dict[str, Any]:
    """An answer as JSON holds it."""
    target = {
        "observable": answer.target.quantity.text,
        "below" if answer.target.below else "above": answer.target.bound,
    }
    tried = [
        vars(trial) | {"estimate": _estimate_tree(trial.estimate), "worst": _estimate_tree(trial.worst)}
        for trial in answer.tried
    ]
    return vars(answer) | {"target": target, "tried": tried}


def answer_from_tree(tree: dict[str, Any]) -> "Answer":
    """The inverse of `answer_tree`."""
    from hetsim.decisions.choosing.answer import Answer
    from hetsim.decisions.choosing.pick import Pick
    from hetsim.decisions.choosing.targets import Target, Trial

    tried = tuple(
        Trial(**trial | {"estimate": _estimate(trial["estimate"]), "worst": _estimate(trial["worst"])})
        for trial in tree["tried"]
    )
    rebuilt: dict[str, Any] = {"target": Target.of(**tree["target"]), "tried": tried, "between": tuple(tree["between"])}
    return (Pick if "tolerance" in tree else Answer)(**tree | rebuilt)


def sensitivity_tree(found: "Sensitivity") -> dict[str, Any]:
    """A sensitivity as plain values and arrays."""
    return vars(found) | {"estimate": _estimate_tree(found.estimate)}


def sensitivity_from_tree(tree: dict[str, Any]) -> "Sensitivity":
    """The inverse of `sensitivity_tree`."""
    from hetsim.decisions.derivatives.sensitivity_result import Sensitivity

    objects = None if tree["objects"] is None else tuple(tree["objects"])
    numbers: dict[str, Any] = {name: np.asarray(tree[name])[()] for name in ("value", "entries")}
    rebuilt: dict[str, Any] = {"estimate": _estimate(tree["estimate"]), "objects": objects}
    return Sensitivity(**tree | numbers | rebuilt)


def write_sensitivity(point: Writer, found: "Sensitivity") -> None:
    """Write a point's derivatives. The entries of a matrix lie along one axis, row by row."""
    about = {name: getattr(found, name) for name in ("observable", "parameter", "method", "caveat")}
    about |= {"estimate": _estimate_tree(found.estimate), "shape": np.shape(found.entries)}
    group = point.child(SENSITIVITY, about=about)
    group.axis("entry", found.objects or [found.parameter])
    group.array("parameter", np.ravel(found.entries), ["entry"])
    if found.times is None:
        group.array("derivative", np.ravel(found.value), ["entry"])
    else:
        group.axis("time", found.times)
        group.array("derivative", found.by_time(found.value), ["time", "entry"])


def read_sensitivity(group: h5py.Group) -> "Sensitivity":
    """The derivatives that `write_sensitivity` wrote."""
    about = reading.attribute(group, "about")
    shape, derivatives = about.pop("shape"), reading.read(group["derivative"])
    stored = {
        "value": derivatives.reshape([*derivatives.shape[:-1], *shape]),
        "entries": reading.read(group["parameter"]).reshape(shape),
        "objects": reading.read(group["entry"]) if shape else None,
        "times": reading.read(group["time"]) if "time" in group else None,
    }
    return sensitivity_from_tree(about | stored)


def _estimate_tree(estimate: Estimate | None) -> dict[str, Any] | None:
    if estimate is None:
        return None
    return {name: np.asarray(part).tolist() for name, part in estimate.parts().items()} | reservations_tree(estimate)


def _estimate(tree: dict[str, Any] | None) -> Estimate | None:
    if tree is None:
        return None
    reservations = reservations_from_tree(tree)
    parts: dict[str, Any] = {name: np.asarray(part)[()] for name, part in tree.items() if name not in reservations}
    return Estimate(**parts, **reservations)
