"""Times default calls on examples, in a process of its own, with whichever release of hetsim is on its path.

It reads lines ["time" or "forecast", file, method], and answers each with a line {"seconds": ...} or
{"problem": ...}, all in JSON. A call that computes for longer than the cap, which is the only argument, ends the
process by SIGPROF.
"""

import json
import runpy
import signal
import sys
import tomllib
import warnings
from pathlib import Path
from time import process_time
from typing import Any

from numba.core import event

import hetsim
from hetsim.campaign.study import sweep
from hetsim.campaign.study.reading import Study, output_times

TIMING_SECONDS, MOST_TIMINGS = 0.3, 5
"""A quick call is repeated within these bounds, and the best time counts."""


class Watchdog(event.Listener):
    """Ends the process, even inside compiled code, after `cap` seconds of computing. Compiling restarts the count."""

    def __init__(self, cap: float) -> None:
        self.cap, self.has_compiled = cap, False

    def start(self) -> None:
        self.has_compiled = False
        signal.setitimer(signal.ITIMER_PROF, self.cap)

    def on_start(self, _: event.Event) -> None:
        signal.setitimer(signal.ITIMER_PROF, 0)

    def on_end(self, _: event.Event) -> None:
        self.start()
        self.has_compiled = True


def default_call(keys: dict[str, Any], method: str) -> None:
    """Build the model of a study's first point, and solve it with no option but a seed."""
    study = Study.read(keys)
    point = study.at(sweep.expand(study.keys.get("sweep", {}))[0])
    model, times = study.model(point), output_times(point)
    if method == "simulation":
        hetsim.sim.simulate(model, times, seed=1, workers=1)
    elif method == "exact":
        hetsim.exact.solve(model, times)
    else:
        getattr(hetsim.approx, method)(model, times)


def forecast_seconds(keys: dict[str, Any], method: str, watchdog: Watchdog) -> float:
    """What a dry run forecasts for the same call."""
    from hetsim.campaign.running import runner  # the last release, which is only timed, has it elsewhere

    watchdog.start()
    first_point, *_ = runner.dry_run(keys | {"methods": [method], "simulation": {}}, seed=1, workers=1)
    return first_point.cost.seconds


def best_seconds(keys: dict[str, Any], method: str, watchdog: Watchdog) -> float:
    timings: list[float] = []
    while sum(timings) < TIMING_SECONDS and len(timings) < MOST_TIMINGS:
        watchdog.start()
        began = process_time()
        default_call(keys, method)
        if not watchdog.has_compiled:
            timings.append(process_time() - began)
    return min(timings)


def study_keys(file: str) -> Any:
    return tomllib.loads(Path(file).read_text("utf-8")) if file.endswith(".toml") else runpy.run_path(file)["study"]


def main() -> None:
    warnings.simplefilter("ignore")
    watchdog = Watchdog(float(sys.argv[1]))
    event.register("numba:compiler_lock", watchdog)
    for line in sys.stdin:
        request, file, method = json.loads(line)
        measure = best_seconds if request == "time" else forecast_seconds
        answer: dict[str, Any]
        try:
            answer = {"seconds": measure(study_keys(file), method, watchdog)}
        except Exception as error:
            is_refusal = isinstance(error, hetsim.InputError) and not isinstance(error, hetsim.SolverError)
            answer = {"problem": "refused" if is_refusal else f"failed with {type(error).__name__}"}
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main()
