"""The unit in which targets for time are given."""

from functools import partial

from hetsim import approx
from scripts.lib.benchmarks.approximations import _sir, _sir_script
from scripts.lib.benchmarks.harness import in_turns, timed


def script_seconds() -> float:
    """The time of the plain SciPy script on `sir`. It is measured anew each time, since a host's speed drifts."""
    start = approx.mean_field(_sir(), [0]).probabilities[0]
    return float(in_turns(partial(timed, partial(_sir_script, start)), rounds=21)[0])
