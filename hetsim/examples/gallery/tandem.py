"""Two queues in tandem: does the second fill before it empties? A benchmark of the FIG simulator."""

import hetsim
from hetsim import Model, Move, Observable, Rule


def tandem(room: int = 14) -> Model:
    """Two objects, whose states are their numbers of jobs. A job that finds a queue full is lost."""
    first, second, lengths = [1, 0], [0, 1], list(range(room + 1))
    rules = [Rule(Move(jobs, jobs + 1, first), rate=3, name="arrival") for jobs in lengths[:-1]]
    rules += [
        Rule(Move(jobs, jobs - 1, first), Move(ahead, min(ahead + 1, room), second), rate=2, name="transfer")
        for jobs in lengths[1:]
        for ahead in lengths
    ]
    rules += [Rule(Move(jobs, jobs - 1, second), rate=6, name="departure") for jobs in lengths[1:]]
    observables = {"second": Observable(lengths, second), "full": Observable(str(room), second)}
    return Model(list(map(str, lengths)), rules, [0, 1], observables=observables)


study = {"model": tandem, "passage": {"until": "full >= 1", "unless": "second == 0"}, "simulation": {"seed": 1}}

if __name__ == "__main__":
    for method, result in hetsim.run(study, "tandem.h5")[0].items():
        print(method, result.observable("probability"))
