"""A cluster of workstations: the mean time until its service is lost. After Haverkort, Hermanns and Katoen."""

import hetsim
from hetsim import Model, Move, Observable, Rule, Watch

# Each kind of part, with its mean times to failure and to repair, in hours.
PARTS = {
    "left": (500, 0.5),
    "right": (500, 0.5),
    "left_switch": (4000, 4),
    "right_switch": (4000, 4),
    "backbone": (5000, 8),
}
# The service needs `quorum` workstations that are connected, on one side or across the backbone.
SERVICE_LOST = (
    "(left < quorum or left_switch == 0) and (right < quorum or right_switch == 0)"
    " and (left + right < quorum or left_switch + right_switch + backbone < 3)"
)


def cluster(workstations: int = 16) -> Model:
    """Each side has so many workstations. One technician, the last object, sees to one part at a time."""
    rules, working = [], {}
    for kind, (lifetime, repair) in PARTS.items():
        own = [float(kind == other) for other in (*PARTS, "technician")]
        task, broken = f"mending_{kind}", {"broken": Watch("down", own)}
        rules += [
            Rule(Move("up", "down", own), rate=1 / lifetime),
            Rule(Move("idle", task), rate="10 * min(broken, 1)", where=broken),
            Rule(Move(task, "idle"), Move("down", "up", own), rate=f"1 / ({repair} * broken)", where=broken),
        ]
        working[kind] = Observable("up", own)
    states = ["up", "down", "idle", *(f"mending_{kind}" for kind in PARTS)]
    counts, quorum = [workstations, workstations, 1, 1, 1, 1], {"quorum": 3 * workstations // 4}
    return Model(states, rules, ["up"] * 5 + ["idle"], counts=counts, observables=working, parameters=quorum)


study = {"model": cluster, "passage": {"until": SERVICE_LOST}, "simulation": {"seed": 1}}

if __name__ == "__main__":
    for method, result in hetsim.run(study, "cluster.h5")[0].items():
        print(method, result.observable("mean_time"))
