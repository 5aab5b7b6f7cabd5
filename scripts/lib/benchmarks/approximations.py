"""The whole default call of the approximations, model building included: beside plain SciPy, and on awkward models."""

from collections.abc import Callable
from functools import partial
from typing import Any

import networkx
import numpy as np
from scipy.integrate import solve_ivp

from hetsim import Epidemic, Model, Move, Observable, Rule, Schedule, Supermarket, Watch, approx, example, zipf
from hetsim.approx import costs
from hetsim.support.arrays import Array
from scripts.lib.benchmarks.gallery import FORECAST_FACTOR, NOTICEABLE_SECONDS
from scripts.lib.benchmarks.general import SIR_TIMES, fleet
from scripts.lib.benchmarks.harness import in_turns, show, timed

PEOPLE = np.array([2200, 6100, 1700])
CONTACTS = np.array([[9.0, 6.1, 0.6], [2.2, 9.5, 1.0], [0.8, 3.6, 2.4]])
SUSCEPTIBILITY = np.array([0.7, 1.0, 1.3])
SPEEDS = np.linspace(1, 1.4, 40)


def _by_scipy(derivative: Callable[[float, Array], Array], start: Array, times: Array = SIR_TIMES) -> Array:
    """What a user would write: (time, unknown)."""
    return solve_ivp(derivative, (0, times[-1]), start.ravel(), t_eval=times, rtol=1e-8, atol=1e-10).y.T


def _sir() -> Model:
    rates: dict[str, Any] = {"transmission_rate": 0.04, "recovery_rate": 0.2, "susceptibility": SUSCEPTIBILITY}
    return Epidemic("SIR", counts=PEOPLE, contacts=CONTACTS, infected=50, **rates)


def _sir_script(start: Array) -> Array:
    def derivative(_: float, y: Array) -> Array:
        s, i, _r = y.reshape(3, 3)
        infections = 0.04 * SUSCEPTIBILITY * s * (CONTACTS @ i)
        return np.concatenate([-infections, infections - 0.2 * i, 0.2 * i])

    return _by_scipy(derivative, start.T).reshape(-1, 3, 3).swapaxes(1, 2)


def script_seconds() -> float:
    """The unit of many targets: the time of the script on `sir`. It is measured anew each time, as a host drifts."""
    start = approx.mean_field(_sir(), [0]).probabilities[0]
    return float(in_turns(partial(timed, partial(_sir_script, start)), rounds=21)[0])


def _fleet_script(_: Array) -> Array:
    breaking, skill = np.linspace(0.2, 0.8, 40), np.linspace(2, 1, 40)
    down = _by_scipy(lambda _, d: breaking * (1 - d) - d * (skill @ (1 - d) / 40 + 0.1), np.zeros(40))
    return np.stack([1 - down, down], axis=2)


def _queues_script(_: Array) -> Array:
    def derivative(_: float, y: Array) -> Array:
        x = y.reshape(40, 14)
        tails = np.cumsum(x.mean(axis=0)[::-1])[::-1]
        net = x[:, :-1] * (tails[:-1] + tails[1:]) - SPEEDS[:, None] * x[:, 1:]
        change = np.zeros_like(x)
        change[:, :-1] -= net
        change[:, 1:] += net
        return change.ravel()

    return _by_scipy(derivative, np.tile(np.eye(14)[0], 40)).reshape(-1, 40, 14)


def beside_scipy() -> None:
    cases: dict[str, tuple[Any, ...]] = {
        "mean field, sir": (approx.mean_field, _sir, _sir_script, 2),
        "mean field, the fleet of 40": (approx.mean_field, partial(fleet, 40), _fleet_script, 2),
        "mean field, 40 queues": (approx.mean_field, partial(Supermarket, SPEEDS, 1.0), _queues_script, 2),
        "refined, sir": (approx.refined, _sir, _sir_script, 1),
    }
    for name, (solve, build, script, target) in cases.items():
        ours = approx.mean_field(build(), SIR_TIMES).probabilities
        theirs = script(ours[0])
        our_seconds, their_seconds = in_turns(
            partial(timed, lambda solve=solve, build=build: solve(build(), SIR_TIMES)),  # type: ignore[misc]
            partial(timed, partial(script, ours[0])),
            rounds=41,
        )
        _show_race(f"{name}: times the script", our_seconds, their_seconds, at_least=target)
        if solve is approx.mean_field:
            states = min(ours.shape[2], theirs.shape[2])
            show("    largest difference", abs(ours[..., :states] - theirs[..., :states]).max(), at_most=1e-7)
    _graph()


def _show_race(name: str, ours: float, theirs: float, at_least: float) -> None:
    show(name, theirs / ours, f"{1e3 * ours:,.1f} ms against {1e3 * theirs:,.1f} ms", at_least=at_least)


def _graph(nodes: int = 60_000) -> None:
    contacts = networkx.to_scipy_sparse_array(networkx.barabasi_albert_graph(nodes, 3, seed=1), dtype=float)
    times = np.linspace(0, 20, 21)

    def ours() -> Array:
        model = Epidemic("SIR", transmission_rate=0.3, recovery_rate=1, network=contacts, infected=nodes // 100)
        return approx.mean_field(model, times).probabilities

    def derivative(_: float, y: Array) -> Array:
        s, i, _r = y.reshape(3, nodes)
        infections = 0.3 * s * (contacts @ i)
        return np.concatenate([-infections, infections - i, i])

    found = ours()
    script = partial(_by_scipy, derivative, found[0].T, times)
    our_seconds, their_seconds = in_turns(partial(timed, ours), partial(timed, script), rounds=3)
    gap = abs(script().reshape(-1, 3, nodes).swapaxes(1, 2) - found).max()
    detail = f"{our_seconds:.2f} s against {their_seconds:.2f} s; they differ by {gap:.0e}"
    show(f"mean field, a graph of {nodes:,} nodes: times the script", their_seconds / our_seconds, detail, at_least=0.5)


def shared_repairer(breaking: float, repair: str, n: int, initial: str) -> Model:
    rules = [Rule(Move("up", "down"), rate=breaking), Rule(Move("down", "up"), rate=repair, where={"B": Watch("down")})]
    return Model(["up", "down"], rules, initial, counts=[n], observables={"broken": Observable("down")})


def random_tensors(n: int = 4, states: int = 3) -> Model:
    random = np.random.default_rng(11)
    alone = random.random((n, states, states)) * (1 - np.eye(states))
    shape = (n, n, *[states] * 4)
    paired = random.random(shape) * (random.random(shape) < 0.08) * (1 - np.eye(states**2).reshape(shape[2:]))
    paired[np.arange(n), np.arange(n)] = 0
    return Model.from_tensors(alone, paired, initial=np.arange(n) % states)


def q_lru(n: int = 100, places: int = 20) -> Model:
    """Half of the misses enter at the front, and push every cached object back by one place."""
    requests = zipf(n, 0.8)
    rules = [Rule(Move(0, 1, requests / 2), *(Move(at, (at + 1) % (places + 1)) for at in range(1, places + 1)))]
    rules += [Rule(Move(k, 1, requests), *(Move(at, at + 1) for at in range(1, k))) for k in range(2, places + 1)]
    return Model(list(map(str, range(places + 1))), rules, [*range(1, places + 1), *[0] * (n - places)])


def _day_of_rates() -> Model:
    every_five_minutes = Schedule(5 * np.arange(288), np.random.default_rng(0).uniform(0.1, 2.5, 288))
    return Supermarket([2, 4], every_five_minutes, buffer=10, counts=[5, 5])


def _seasons() -> Model:
    seasonal = Rule(Move("S", "I"), Watch("I", 1e-5), rate="30 * (1 + 0.2 * cos(2 * pi * t))")
    rules = [seasonal, Rule(Move("I", "R"), rate=10), Rule(Move("R", "S"), rate=0.5)]
    return Model(list("SIR"), rules, [[99_000, 1_000, 0]], counts=[100_000])


def awkward() -> None:
    """Each call in units of the script's time on sir, and beside the forecast of a dry run."""
    both = (approx.mean_field, approx.refined)
    cases: dict[str, tuple[Any, ...]] = {
        "one repairer, at 1 / B": (partial(shared_repairer, 0.02, "1 / B", 30, "up"), [20], both),
        "a backlog that drains at 10 / B": (partial(shared_repairer, 0, "10 / B", 50, "down"), [0, 2, 5, 8], both),
        "random tensors": (random_tensors, [0.5, 2], both),
        "a flash drive of 4,225 rules": (lambda: example("flash-drive").model, None, both),
        "a q-LRU cache of 20 places, as rules": (q_lru, None, both),
        "288 changes of a rate": (_day_of_rates, np.linspace(0, 1_440, 97), both),
        "1,000 seasons": (_seasons, np.linspace(0, 1_000, 101), both),
    }
    unit = script_seconds()
    forecasts: tuple[Any, ...] = costs.mean_field_cost, costs.refined_cost
    for name, (build, times, solvers) in cases.items():
        for solve, forecast in zip(solvers, forecasts):
            call = partial(lambda solve, build, times: solve(build(), times), solve, build, times)
            seconds = min(timed(call), timed(call))
            expected = forecast(build(), None if times is None else np.array(times, float)).seconds
            show(f"{solve.__name__}, {name}: scripts", seconds / unit, f"{seconds:.3g} s", at_most=600)
            ratio = max(expected, NOTICEABLE_SECONDS) / max(seconds, NOTICEABLE_SECONDS)
            show("    the forecast is off by", max(ratio, 1 / ratio), f"{expected:.3g} s", at_most=FORECAST_FACTOR)
