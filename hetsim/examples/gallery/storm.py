"""A retry storm: the chance that half of the clients are retrying within a day. Time is in seconds."""

import hetsim
from hetsim import Model, Move, Rule, Watch


def retry_storm(clients: int = 400, base: float = 0.08) -> Model:
    """A client starts to retry far more readily once many others do, and calms down at rate 1."""
    share = {"x": Watch("retrying", 1 / clients)}
    rules = [
        Rule(Move("calm", "retrying"), rate="base + 3 * x^4 / (0.46^4 + x^4)", where=share),
        Rule(Move("retrying", "calm")),
    ]
    return Model(["calm", "retrying"], rules, "calm", counts=[clients], parameters={"base": base, "half": clients / 2})


study = {"model": retry_storm, "times": [86_400], "passage": {"until": "retrying >= half"}, "simulation": {"seed": 1}}

if __name__ == "__main__":
    for method, result in hetsim.run(study, "storm.h5")[0].items():
        print(method, result.observable("probability"))
