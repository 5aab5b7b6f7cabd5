"""Servers with cores: the service tier beside C++ and Ciw, a search on it, data locality, and a refined percentile."""

import subprocess
from functools import partial
from typing import Any

import numpy as np

import hetsim
from hetsim import Supermarket, approx, sim
from scripts.lib.benchmarks.approximations import script_seconds
from scripts.lib.benchmarks.general import QUIET
from scripts.lib.benchmarks.harness import ByHand, _compiled, in_turns, show, timed

TIER_RATE = 22_000


def servers() -> None:
    for discipline in ("fcfs", "ps"):
        _jobs_a_second(discipline)
    _locality()
    _refined_percentile()


def tier_search() -> None:
    tier, answers = hetsim.example("tier").model, list[Any]()
    sim.simulate(tier, duration=1, warmup=0, replicas=2, **QUIET)

    def search() -> None:
        with_pairs = lambda pairs: tier.replace(counts=[pairs, pairs])  # noqa: E731
        answers.append(hetsim.search(with_pairs, range(1, 61), "response_time_p99", below=0.3, seed=1, workers=1))

    seconds = timed(search)
    (answer,) = answers
    detail = f"{seconds:.1f} s; {answer.value} pairs, {'decided' if answer.decided else 'NOT decided'}"
    scripts = seconds / script_seconds() if answer.decided and answer.value == 26 else np.inf
    show("the fewest pairs for the tier: times the script", scripts, detail, at_most=2_000)


def beside_ciw() -> None:
    """One server of 8 cores at load 0.85, which Ciw runs without a routing of our own."""
    import ciw

    def theirs() -> float:
        laws = {
            "arrival_distributions": [ciw.dists.Exponential(6.8)],
            "service_distributions": [ciw.dists.Exponential(1)],
        }
        ciw.seed(1)
        run = ciw.Simulation(ciw.create_network(**laws, number_of_servers=[8]))
        run.simulate_until_max_time(5_000)
        return float(np.mean([job.exit_date - job.arrival_date for job in run.get_all_records()]))

    server = Supermarket([1], 6.8, choices=1, cores=8)
    ours = partial(sim.simulate, server, duration=500_000, warmup=0, replicas=2, trajectories=0, **QUIET)
    answers = ours().observables["mean_response_time"].value, theirs()
    seconds = in_turns(partial(timed, ours), partial(timed, theirs), rounds=3)
    detail = f"mean responses {answers[0]:.2f} and {answers[1]:.2f}"
    show("one server of 8 cores: times Ciw", 200 * seconds[1] / seconds[0], detail)


def _by_hand(discipline: str, end: float) -> ByHand:
    done = subprocess.run([_compiled("tier"), discipline, str(end)], check=True, capture_output=True)
    return ByHand(*map(float, done.stdout.split()))


def _jobs_a_second(discipline: str) -> None:
    tier, duration = hetsim.example("tier").model.replace(discipline=discipline), 400
    run = partial(sim.simulate, tier, duration=duration, warmup=0, replicas=2, trajectories=0, **QUIET)
    theirs = partial(_by_hand, discipline, duration / 2)
    answers = run().response_time(0.99).value, (cpp := theirs()).estimate
    seconds = in_turns(partial(timed, run), lambda: theirs().seconds, rounds=3)
    ours, cpps = 1e9 * seconds[0] / (2 * duration * TIER_RATE), 1e9 * seconds[1] / cpp.jumps
    detail = f"{ours:.1f} ns a job against {cpps:.0f} ns; 99th percentiles {answers[0]:.3f} and {answers[1]:.3f}"
    show(f"the service tier, {discipline}: times the C++", cpps / ours, detail, at_least=3)


def _locality() -> None:
    random = np.random.default_rng(1)
    copies = [(block, server) for block in range(1_000) for server in random.choice(200, 3, replace=False)]

    def run() -> hetsim.Result:
        model = Supermarket(np.linspace(0.7, 1.3, 200), 0.8, "all", 6, eligibility=copies)
        return sim.simulate(model, seed=1, workers=1)

    length = run().observables["mean_queue_length"].value
    (seconds,) = in_turns(partial(timed, run), rounds=3)
    detail = f"{seconds:.2f} s; mean queue length {length:.2f}"
    show("200 servers and 1,000 types: times the script", seconds / script_seconds(), detail, at_most=300)


def _refined_percentile() -> None:
    for discipline in ("fcfs", "ps"):
        farm = Supermarket([1, 1.5], total_arrival_rate=440, counts=[40, 30], cores=[4, 8], discipline=discipline)
        truth, refined = (result.response_time(0.99) for result in (sim.simulate(farm, seed=1), approx.refined(farm)))
        detail = f"{refined.value:.4f} against {truth.value:.4f} ± {(truth.high - truth.low) / 2:.4f}"
        off = 100 * abs(refined.value / truth.value - 1)
        show(f"70 servers with cores, {discipline}: % off in the refined p99", off, detail, at_most=1)
