"""Results and models as trees of plain values and arrays."""

from typing import Any

from hetsim.core.estimate import Estimate
from hetsim.core.formula import Formula
from hetsim.core.gauges import FormulaGauge, Gauge
from hetsim.core.model import Model
from hetsim.core.result import Result
from hetsim.core.system import System


def result_tree(result: Result) -> dict[str, Any]:
    """All of a result but its recordings."""
    fields = {name: value for name, value in vars(result).items() if name != "recordings"}
    return fields | {"observables": {name: vars(estimate) for name, estimate in result.observables.items()}}


def tree_result(tree: dict[str, Any]) -> Result:
    observables = {name: Estimate(**parts) for name, parts in tree["observables"].items()}
    texts = {name: tuple(tree[name]) for name in ("states", "labels", "warnings") if tree[name] is not None}
    return Result(**{**tree, **texts, "observables": observables})


def model_tree(model: Model) -> dict[str, Any]:
    """The resolved model: every number that the solvers were given. docs/format.md describes it."""
    system = model.system()
    arrays = {"weights": system.weights, "counts": system.counts, "initial": system.initial}
    rules: list[dict[str, Any]] = []
    for index, jump in enumerate(system.jumps):
        movers, watchers = [m._asdict() for m in jump.movers], [w._asdict() for w in jump.watchers]
        rules.append({"constant": jump.constant, "movers": movers, "watchers": watchers})
        if jump.factor is not None:
            rules[-1]["factor"] = _formula_tree(jump.factor.formula, system) | {
                "fields": [w._asdict() for w in jump.factor.fields]
            }
        if jump.matrix is not None:
            entries = jump.matrix.tocoo()
            arrays |= {
                f"rule_{index}_row": entries.row,
                f"rule_{index}_column": entries.col,
                f"rule_{index}_rate": entries.data,
            }
    for index, schedule in enumerate(system.schedules):
        arrays |= {f"schedule_{index}_{part}": getattr(schedule, part) for part in ("times", "values", "slopes")}
    observables = {name: _gauge_tree(gauge, system) for name, gauge in system.gauges.items()}
    about: dict[str, Any] = {"kind": model.kind, "states": model.states, "unbounded": model.unbounded}
    if system.schedules:
        about["periods"] = [schedule.period for schedule in system.schedules]
    return {"definition": about | {"rules": rules, "observables": observables}, "arrays": arrays}


def _gauge_tree(gauge: Gauge, system: System) -> dict[str, Any]:
    tree = {"weights": gauge.weights, "table": gauge.table.tolist(), "power": gauge.power}
    if isinstance(gauge, FormulaGauge):
        tree["terms"] = [
            {"entry": t.entry, "variables": t.variables, **_formula_tree(t.formula, system)} for t in gauge.terms
        ]
    return tree


def _formula_tree(formula: Formula, system: System) -> dict[str, Any]:
    schedules = [system.schedules.index(schedule) for schedule in formula.schedules]
    return {"steps": [(op.name.lower(), operand) for op, operand in formula.steps], "schedules": schedules}
