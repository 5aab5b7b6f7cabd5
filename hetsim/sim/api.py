"""The public entry to the simulation."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

from numpy.typing import ArrayLike

from hetsim.core.results.intervals import CONFIDENCE
from hetsim.core.results.result import Result
from hetsim.core.spec.model import Model, as_model
from hetsim.sim.driver import Run
from hetsim.sim.planning import forecast
from hetsim.sim.planning.preparation import prepare
from hetsim.sim.planning.settings import Settings
from hetsim.sim.replicas.journal import MemoryJournal
from hetsim.sim.replicas.workers import hire
from hetsim.support.progress import watched


def simulate(
    model: Model,
    times: ArrayLike | None = None,
    *,
    duration: float | None = None,
    warmup: float | None = None,
    replicas: int | None = None,
    seed: int | None = None,
    confidence: float = CONFIDENCE,
    control: bool = True,
    precision: Mapping[str, float] | None = None,
    relative_precision: Mapping[str, float] | None = None,
    max_seconds: float | None = None,
    engine: str = "auto",
    trajectories: int | str = 10,
    events: bool = False,
    outcomes: Sequence[str] | None = None,
    splitting: bool | str = "auto",
    score: str | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Result:
    """Simulate independent replicas of a model's Markov chain exactly, over time or in steady state.

    For one seed, the result is the same to the bit for any number of workers.

    Args:
        model: The model to simulate.
        times: The times at which to estimate the probabilities and the observables. Without them, the steady state
            is estimated, by averaging each replica over time.
        duration: The model time for which each replica is measured, after its warm-up. Steady state only. By default
            it is chosen from the relaxation time, and lengthened if the run has not mixed.
        warmup: The model time to discard first, from the initial state. Steady state only. By default it is chosen
            from the relaxation time, and the replicas start near the steady state.
        replicas: The number of independent runs: by default 32 in steady state and 1,000 over time. A single
            steady-state replica gets its intervals from batch means.
        seed: The seed of all random numbers. If it is not given, one is drawn and kept in `result.info["seed"]`.
        confidence: The level of every confidence interval.
        control: Whether to use the drift as a control variate, which narrows the intervals and adds no bias.
        precision: The half-widths to reach, by the name of an observable or for "probabilities". A short first run
            sizes the real one, unless it is ample itself.
        relative_precision: The same, as shares of the observable's largest value.
        max_seconds: A cap on the time taken. With a precision, it is an hour by default.
        engine: "tuned" for a model's own kernel, "general" for any rules, or "auto". One method of the general
            engine can be forced too: "thinning", "sum trees" or "head counts". `info["method"]` names the one used.
        trajectories: The number of replicas whose states are kept, or "all"; see `Result.trajectory`.
        events: Whether to keep the logs of those replicas' jumps too; see `Result.events`.
        outcomes: The observables whose peak, time of peak, final value and area to keep for every replica; see
            `Result.outcome`.
        splitting: Whether the observables in `relative_precision` are measured by splitting, which reaches values as
            rare as 1e-9. With "auto", those are that a plain run would not reach soon.
        score: A formula that rises as the rare value comes nearer, as for `first_passage`. By default it is taken
            from the observable.
        workers: The number of tasks to run at once. By default, one for each processor that this process may use.
        executor: Where to run the tasks. By default, on threads.
        progress: Whether to show a bar on standard error. By default, it is shown if that is a terminal.
            A run of over ten seconds says so there in any case, unless this is False.

    Returns:
        Each object's probabilities and each observable, with confidence intervals. `info` says how the run was made.
        A reason not to trust the whole result is in `caveat`, and is also issued as a `HetsimWarning`.

    Raises:
        InputError: An argument is wrong, the model has no steady state, or a formula gives a rate that is negative
            or not finite in a state that the chain reaches.
        NotApplicableError: The engine that was asked for cannot run this model.
        TooLargeError: The run would not fit in memory, or could never finish.
        SolverError: An unbounded queue grew past the limit on its length.

    Example:
        >>> import hetsim
        >>> cache = hetsim.RandomCache(hetsim.zipf(10, 0.5), lists=[3, 3])
        >>> miss_ratio = hetsim.sim.simulate(cache, seed=1).observable("miss_ratio")
        >>> print(f"{miss_ratio.value:.3f}", miss_ratio.high - miss_ratio.low < 0.001)
        0.351 True
        >>> hetsim.sim.simulate(cache, times=[0, 5, 10], seed=1).probabilities.shape  # (time, object, state)
        (3, 10, 3)
    """
    options = {name: value for name, value in locals().items() if name in Settings.__dataclass_fields__}
    settings = Settings.of(as_model(model), **options)
    journal = MemoryJournal()
    cap = "" if max_seconds else "Set max_seconds to cap it."
    watch = watched("The simulation", progress, cap=cap, instead=partial(forecast.quicker_method, model, settings))
    with hire(workers, executor) as crew, watch as report:
        forecast.require_room_in_memory(model, settings, crew.count)
        run = Run(prepare(model, settings), crew, journal, saved=None)
        result = run.finish(report)
    return replace(result, recordings=run.recordings(journal)).announced()
