"""First passages and rare values: by splitting, and exactly beside the model checker Storm."""

from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import numpy as np

import hetsim
from hetsim.core.results.intervals import critical_value
from scripts.lib.benchmarks.approximations import script_seconds
from scripts.lib.benchmarks.harness import in_turns, scratch, show, timed
from scripts.lib.rare_cases import CASES, Rare, four_makes, gallery

SEEDS = range(3)
TARGETS = dict(zip(CASES, (100, 300, 300, 300, 300, None)))
"""The most that a default call may take, in runs of the SciPy script."""


def _seconds(case: Rare) -> float:
    case.simulated(len(SEEDS), max_seconds=0.2)  # loads the kernels
    return median(timed(partial(case.simulated, seed)) for seed in SEEDS)


def _plain_seconds(case: Rare, value: float) -> float:
    """A forecast for plain runs to the same precision: the model time in which they would see enough events.

    The engines' own pace is taken, although they do not test a condition.
    """
    model, events = case.build(), (critical_value(0.95, 10**6) / 0.1) ** 2
    options: dict[str, Any] = {"replicas": 2, "warmup": 0, "control": False, "trajectories": 0, "workers": 1, "seed": 1}
    duration = 1.0
    while (seconds := hetsim.sim.simulate(model, duration=duration, **options).seconds) < 0.5:
        duration *= 4
    if case.name == "mean_time":
        time_an_event = value
    elif case.name == "probability":
        time_an_event = 1 / 6 / value  # an attempt lasts at least as long as one service at the second queue
    else:
        time_an_event = 1 / (value * model.n * model.parameters["arrival_rate"])
    return float(events * time_an_event * seconds / (2 * duration))


def by_splitting() -> None:
    """The whole default call, to within 10%, in runs of the SciPy script. Each time is the median of three seeds."""
    for name, case in CASES.items():
        seconds, value = _seconds(case), case.truth or float(case.simulated(0)[0].value)
        detail = (
            f"{seconds:.2f} s for {value:.3g}; {_plain_seconds(case, value) / seconds:.1g} times as fast as plain runs"
        )
        show(name, seconds / script_seconds(), detail, at_most=TARGETS[name])
    likely, unlikely = (
        Rare(four_makes, "probability", None, {"until": f"down >= {down}", "times": [time]})
        for down, time in ((5, 0.155), (8, 0.35))
    )
    chances = " and ".join(f"{case.simulated(0)[0].value[0]:.2g}" for case in (likely, unlikely))
    show(
        "From a chance of 1e-6 to one of 1e-12",
        _seconds(unlikely) / _seconds(likely),
        f"the disks: {chances}",
        at_most=10,
    )


def _prism_cluster(workstations: int) -> str:
    """The gallery's cluster in PRISM's language. A part's variable counts those of its kind that work."""
    lines, parts = (
        ["ctmc", f"const int quorum = {3 * workstations // 4};", "module cluster", "task : [0..5] init 0;"],
        gallery("cluster")["PARTS"],
    )
    sizes = dict(zip(parts, (workstations, workstations, 1, 1, 1)))
    lines += [f"{kind} : [0..{size}] init {size};" for kind, size in sizes.items()]
    for task, (kind, (lifetime, repair)) in enumerate(parts.items(), 1):
        lines += [
            f"[] {kind} > 0 -> {kind} * {1 / lifetime} : ({kind}' = {kind} - 1);",
            f"[] task = 0 & {kind} < {sizes[kind]} -> 10 : (task' = {task});",
            f"[] task = {task} & {kind} < {sizes[kind]} -> {1 / repair} : ({kind}' = {kind} + 1) & (task' = 0);",
        ]
    lost = gallery("cluster")["SERVICE_LOST"].replace("==", "=").replace(" and ", " & ").replace(" or ", " | ")
    return "\n".join([*lines, "endmodule", f'label "lost" = {lost};', 'rewards "left" true : left; endrewards'])


def _by_storm(workstations: int, question: str) -> float:
    import stormpy

    path = scratch() / "cluster.prism"
    path.write_text(_prism_cluster(workstations))
    program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
    properties = stormpy.parse_properties(question, program)
    chain = stormpy.build_model(program, properties)
    return float(stormpy.model_checking(chain, properties[0]).get_value(chain.initial_states[0]))


def beside_storm() -> None:
    """The exact solver on the cluster, with building the chain. Storm runs with its default settings."""
    cluster, lost = gallery("cluster")["cluster"], gallery("cluster")["SERVICE_LOST"]

    def passage(times: Any, name: str) -> Any:
        return hetsim.first_passage(cluster(16), lost, times, method="exact").result.observables[name].value

    def working(times: Any) -> Any:
        return hetsim.exact.solve(cluster(64), times).observable("left").value

    races: dict[str, tuple[Callable[[], Any], int, str, float]] = {
        "N = 16, the mean time": (partial(passage, None, "mean_time"), 16, 'T=? [F "lost"]', 10),
        "N = 16, lost by time 2,000": (partial(passage, [2000], "probability"), 16, 'P=? [F<=2000 "lost"]', 2),
        "N = 64, at time 100": (partial(working, [100]), 64, 'R{"left"}=? [I=100]', 2),
        "N = 64, in steady state": (partial(working, None), 64, 'R{"left"}=? [S]', 3),
    }
    for name, (ours, workstations, question, target) in races.items():
        values = [float(np.ravel(ours())[0])]

        def theirs(workstations: int = workstations, question: str = question, values: list[float] = values) -> None:
            values.append(_by_storm(workstations, question))

        our_time, their_time = in_turns(partial(timed, ours), partial(timed, theirs), rounds=1)
        detail = f"{our_time:.2f} s for {values[0]:.8g}; Storm {their_time:.2f} s for {values[1]:.8g}"
        show(f"The cluster, {name}", their_time / our_time, detail, at_least=target)
