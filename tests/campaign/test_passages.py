"""Studies with a [passage], against the closed forms for a queue that starts empty."""

import numpy as np
import pytest
from distributed import Client, LocalCluster

import hetsim
from hetsim import InputError
from hetsim.campaign.running import runner
from hetsim.campaign.store import journal
from hetsim.campaign.store.parts import WriteError
from hetsim.sim.splitting import tasks

QUEUE = {"kind": "supermarket", "service_rates": [2.0], "arrival_rate": 1.0, "buffer": 30}
STUDY = {"model": QUEUE, "passage": {"until": "longest_queue >= 20"}, "simulation": {"seed": 1}}


def mean_time(length):
    """From k jobs to k + 1 takes 2^(k + 1) - 1 on average."""
    return 2 ** (length + 1) - 2 - length


def numbers(result):
    return [(name, own.value, own.low, own.high) for name, own in result.observables.items()]


def test_a_sweep_of_conditions_by_both_methods(here):
    conditions = {"passage.until": ["longest_queue >= 3", "longest_queue >= 20"]}
    hetsim.run(STUDY | {"sweep": conditions}, "out.h5")
    for point, length in zip(hetsim.load("out.h5"), (3, 20), strict=True):
        exact, simulated = (point[method].observable("mean_time") for method in ("exact", "simulation"))
        assert exact.value == pytest.approx(mean_time(length))
        assert abs(simulated.value - exact.value) < 4 * simulated.standard_error
    direct = hetsim.first_passage(hetsim.Supermarket([2.0], 1.0, buffer=30), "longest_queue >= 20", seed=1)
    assert numbers(point["simulation"]) == numbers(direct.result)
    assert type(direct)(point["simulation"]).quantile(0.5).value == direct.quantile(0.5).value
    assert len(runner.dry_run(STUDY)) == 1
    with pytest.raises(InputError, match="passage.unless was not set"):
        hetsim.run(STUDY | {"sweep": conditions, "passage": {"unless": "longest_queue < 0"}}, "out.h5")


def test_an_overloaded_queue_over_time_with_uncertain_load(here):
    overloaded = {key: value for key, value in QUEUE.items() if key != "buffer"}
    laws = {"points": 4, "model.arrival_rate": {"uniform": [3, 4]}}
    keys = {"model": overloaded, "methods": ["exact"], "passage": {"until": "longest_queue >= 1"}, "sample": laws}
    spread = hetsim.run(keys | {"times": [0.1, 0.2]}, "out.h5").spread("probability")
    assert spread.samples == pytest.approx(-np.expm1(-0.2 * np.array(spread.draws.inputs["model.arrival_rate"])))
    spread = hetsim.run(keys, "ever.h5").spread("mean_time")
    assert spread.samples == pytest.approx(1 / np.array(spread.draws.inputs["model.arrival_rate"]))


def test_a_stopped_passage_carries_on_to_the_same_bits(here, monkeypatch):
    keys, timed, done = STUDY | {"methods": ["simulation"]}, tasks._timed, []
    monkeypatch.setattr(tasks, "_timed", lambda *arguments: done.append(1) or timed(*arguments))
    whole = hetsim.run(keys, "whole.h5", workers=1)[0]["simulation"]
    needed, save = len(done), journal.PartsJournal.save
    done.clear()

    def save_and_fail(self, state):
        save(self, state)
        if len(state["results"]) >= needed / 2:
            raise WriteError("The disk is full.")

    with monkeypatch.context() as patch, pytest.raises(WriteError):
        patch.setattr(journal, "CHECKPOINT_SECONDS", 0)
        patch.setattr(journal.PartsJournal, "save", save_and_fail)
        hetsim.run(keys, "out.h5", workers=1)
    done.clear()
    assert numbers(hetsim.run(keys, "out.h5", workers=2)[0]["simulation"]) == numbers(whole)
    assert len(done) < needed


def test_a_finer_precision_runs_a_passage_again_only_if_it_must(here):
    def run(precision):
        return hetsim.run(STUDY | {"passage": STUDY["passage"] | {"relative_precision": precision}}, "out.h5")[0]

    first = run(None)
    time = first["simulation"].observable("mean_time")
    reached = (time.high - time.low) / 2 / time.value
    kept, finer = run(1.01 * reached), run(reached / 2)
    assert kept["simulation"].seconds == first["simulation"].seconds != finer["simulation"].seconds
    assert finer["exact"].seconds == first["exact"].seconds


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_the_first_length_that_takes_long_enough_to_reach(here, method):
    conditions = [f"longest_queue >= {length}" for length in range(10, 25)]
    keys = {"model": QUEUE, "methods": [method], "simulation": {"seed": 1}, "sweep": {"passage.until": conditions}}
    keys["target"] = {"observable": "mean_time", "above": 1.5 * mean_time(16)}
    answer = hetsim.run(keys, "out.h5").answer
    assert (answer.value, answer.decided) == ("longest_queue >= 17", True)
    assert hetsim.run(keys, "out.h5").answer.estimate.value == answer.estimate.value


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_bits(here):
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(here / "dask")}
    with LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster, Client(cluster) as client:
        far = hetsim.run(STUDY, "far.h5", executor=client.get_executor(pure=False), workers=2)[0]
    for method, result in hetsim.run(STUDY, "near.h5")[0].items():
        assert numbers(result) == numbers(far[method])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"passage": {}}, "passage.until is missing"),
        ({"passage": {"until": "longest_queu >= 3"}}, "Did you mean 'longest_queue'"),
        ({"passage": {"untill": "longest_queue >= 3"}}, "Did you mean 'until'"),
        ({"simulation": {"replicas": 10}}, "chooses its own runs"),
        ({"simulation": {"relative_precision": 0.1}}, "give this key there"),
        ({"methods": ["refined"]}, "the simulation and the exact solver only"),
        ({"sensitivity": {"observable": "mean_time", "parameter": "arrival_rate"}}, "no derivatives"),
        ({"target": {"minimize": "throughput"}, "sweep": {"model.buffer": [30, 31]}}, "mean_time"),
    ],
)
def test_bad_tables(here, changes, message):
    with pytest.raises(InputError, match=message):
        hetsim.run(STUDY | changes, "out.h5")
