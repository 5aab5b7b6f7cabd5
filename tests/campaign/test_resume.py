import errno
import os
import signal
import subprocess
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster
from scipy import sparse

import hetsim
from hetsim import InputError, SolverError
from hetsim.campaign.running import methods, tasks
from hetsim.campaign.store import journal, parts, result_file
from hetsim.sim.replicas import dispatch, jobs
from hetsim.support.errors import TooLargeError
from scripts.lib import crash_study
from tests.helpers import COMMAND, assert_identical, assert_same_campaign, cli, study

SWEEP = {"model.rates.zipf": [0.5, 1.0]}
LONG = "[model]\nkind = 'cache'\nrates = {{ zipf = 0.5, n = 10 }}\nlists = [3, 3]\n[simulation]\nseed = 1\n{}"


@pytest.fixture
def work(monkeypatch):
    """Lists each solve, and each replica that is started."""
    done, solve, start = [], methods.solve, jobs.Runner._start_replica
    monkeypatch.setattr(methods, "solve", lambda name, *rest: done.append(name) or solve(name, *rest))
    monkeypatch.setattr(jobs.Runner, "_start_replica", lambda self: done.append(self.job.replica) or start(self))
    return done


@pytest.fixture
def constant_checkpoints(monkeypatch):
    monkeypatch.setattr(journal, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(journal, "BUFFER_BYTES", 1_000)
    monkeypatch.setattr(dispatch, "SLICE_SECONDS", 0)


def full_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
def test_kills_and_failing_writes_at_random_moments(tmp_path):
    assert crash_study.check(tmp_path, kills=3, failures=2, duration=1e5) >= 1


@pytest.mark.parametrize(
    "keys",
    [
        {"simulation": {"events": True, "duration": 300}},
        {"simulation": {"replicas": 1, "engine": "general"}},
        {"simulation": {"duration": None, "precision": {"miss_ratio": 1e-3}}},
        {"times": [1, 9], "simulation": {"duration": None, "replicas": 30, "trajectories": "all"}},
    ],
)
def test_a_disk_that_keeps_filling_up_loses_only_work_in_flight(here, monkeypatch, constant_checkpoints, keys):
    whole, replace, writes = hetsim.run(study(**keys), "whole.h5"), os.replace, iter(range(1, 10**6))
    monkeypatch.setattr(os, "replace", lambda *paths: replace(*paths) if next(writes) % 11 else full_disk())
    for attempts in range(200):
        try:
            resumed = hetsim.run(study(**keys), "out.h5", workers=1 + attempts % 2)
            break
        except parts.WriteError as error:
            assert "No space left on device. Finished work is kept" in str(error)
    assert attempts > 0
    assert_same_campaign(whole, resumed)


@pytest.mark.parametrize("keys", [{}, {"times": [1, 9]}])
def test_only_what_is_new_is_computed(here, monkeypatch, work, keys):
    monkeypatch.setattr("hetsim.sim.planning.stages.GROUP_SECONDS", 0)  # a run that ends inside a group is redone

    def sized(replicas, zipfs, names):
        simulation = {
            "replicas": replicas,
            "events": True,
            "trajectories": 5,
            "seed": None,
            **({"duration": None} if keys else {}),
        }
        return study(simulation=simulation, sweep={"model.rates.zipf": zipfs}, methods=names, **keys)

    seed = hetsim.run(sized(3, [1.0], ["simulation", "exact"]), "out.h5").study["simulation"]["seed"]
    larger = sized(6, [0.5, 1], ["simulation", "exact", "refined"])
    work.clear()
    extended = hetsim.run(larger, "out.h5")
    assert sorted(map(str, work)) == [*"012334455", "exact", "refined", "refined"]
    assert_same_campaign(extended, hetsim.run(larger, "whole.h5", seed=seed))
    work.clear()
    hetsim.run(larger, "out.h5")
    assert not work


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"simulation": {"seed": 2}}, "simulation.seed was 1 and is now 2"),
        ({"simulation": {"replicas": 3}}, "simulation.replicas was 4 and is now 3"),
        ({"simulation": {"control": False}}, "simulation.control was not set and is now False"),
        ({"sweep": {"model.rates.zipf": [0.5]}}, r"sweep.model.rates.zipf was \[0.5, 1.0\] and is now \[0.5\]"),
        ({"methods": ["simulation"]}, "methods no longer has mean_field"),
    ],
)
def test_a_changed_study_is_never_mixed_in(here, keys, message):
    hetsim.run(study(sweep=SWEEP), "out.h5")
    before, changed = (here / "out.h5").read_bytes(), study(**{"sweep": SWEEP, **keys})
    with pytest.raises(InputError, match=message):
        hetsim.run(changed, "out.h5")
    assert (here / "out.h5").read_bytes() == before
    assert_same_campaign(hetsim.run(changed, "out.h5", overwrite=True), hetsim.run(changed, "new.h5"))


def test_a_changed_input_file_is_named(here, monkeypatch):
    keys = study(model={"kind": "cache", "rates": {"file": "hits.csv"}, "lists": [1]})
    (here / "hits.csv").write_text("1\n2\n3")
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(result_file, "assemble", full_disk)
        hetsim.run(keys, "out.h5")
    (here / "hits.csv").write_text("1\n2\n4")
    with pytest.raises(InputError, match=r"unfinished run .* the contents of model.rates \(hits.csv\) have changed"):
        hetsim.run(keys, "out.h5")


def test_a_trace_in_another_order_is_not_taken_for_the_one_that_was_replayed(here):
    keys = {"model": {"kind": "cache", "rates": {"trace": "log.txt"}, "lists": [1]}, "methods": ["replay"]}
    (here / "log.txt").write_text("a\nb\na\nb\na\n")
    hetsim.run(keys, "out.h5")
    (here / "log.txt").write_text("a\na\na\nb\nb\n")
    with pytest.raises(InputError, match=r"the contents of model.rates \(log.txt\) have changed"):
        hetsim.run(keys, "out.h5")


def test_a_model_is_the_same_however_its_numbers_are_typed(here, work):
    def keys(rates, links):
        rules = [hetsim.Rule(hetsim.Move(0, 1, rates), hetsim.Watch(0, links))]
        return {"model": hetsim.Model(["a", "b"], rules, "a", n=30), "methods": ["mean_field"], "times": [1]}

    links = sparse.eye_array(30, k=1)
    hetsim.run(keys(list(range(30)), links.tocsr()), "out.h5")
    hetsim.run(keys(np.arange(30.0), links.tocoo().astype(int)), "out.h5")
    assert work == ["mean_field"]
    with pytest.raises(InputError, match="the model is not the one"):
        hetsim.run(keys(np.arange(30.0), links.T), "out.h5")


def test_a_result_stays_where_its_method_would_now_be_skipped(here, monkeypatch):
    before, cost = hetsim.run(study(), "out.h5")[0]["exact"], methods.cost

    def without_exact(name, *rest):
        if name == "exact":
            raise TooLargeError("It does not fit here.")
        return cost(name, *rest)

    monkeypatch.setattr(methods, "cost", without_exact)
    campaign = hetsim.run(study(sweep=SWEEP), "out.h5")
    assert campaign[0]["exact"].seconds == before.seconds
    assert campaign[1].skipped == {"exact": "It does not fit here."}


def test_a_foreign_file_is_not_overwritten(here):
    (here / "out.h5").write_text("notes")
    with pytest.raises(InputError, match="left as it is"):
        hetsim.run(study(), "out.h5")
    assert (here / "out.h5").read_text() == "notes"


@pytest.mark.parametrize(
    ("pattern", "redone"),
    [("*.exact.part", ["exact"]), ("*.recording.1.part", [0, 1, 2, 3]), ("*.model.part", []), ("*.manifest.part", [])],
)
def test_a_damaged_part_is_computed_again(here, monkeypatch, work, pattern, redone):
    monkeypatch.setattr(journal, "BUFFER_BYTES", 1_000)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(result_file, "assemble", full_disk)
        hetsim.run(study(), "out.h5")
    (part,) = (here / "out.h5.parts").glob(pattern)
    content = bytearray(part.read_bytes())
    content[len(content) // 2] ^= 1
    part.write_bytes(content)
    work.clear()
    resumed = hetsim.run(study(), "out.h5", workers=1)
    assert work == redone
    assert_same_campaign(resumed, hetsim.run(study(), "whole.h5"))


def test_a_failed_point_is_recorded_and_tried_again(here, monkeypatch):
    prepare = tasks.prepare

    def failing(model, *rest):
        if model.rates[0] > 0.3:
            raise SolverError("It broke.")
        return prepare(model, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(tasks, "prepare", failing)
        hetsim.run(study(sweep=SWEEP), "out.h5")
    campaign = hetsim.load("out.h5")
    assert (campaign.failures, campaign[1].failed, len(campaign[0]), len(campaign[1])) == (
        1,
        {"simulation": "It broke."},
        4,
        3,
    )
    assert not hetsim.validate(campaign, 1.0)
    assert_same_campaign(hetsim.run(study(sweep=SWEEP), "out.h5"), hetsim.run(study(sweep=SWEEP), "whole.h5"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_running_campaign_can_be_shown_not_doubled_and_stopped(here, number):
    (here / "compile.toml").write_text(LONG.format("duration = 1e6\nreplicas = 2"))
    hetsim.run("compile.toml")
    (here / "long.toml").write_text(LONG.format("duration = 1e13\nreplicas = 2"))
    process = subprocess.Popen([*COMMAND, "run", "long.toml"], stderr=subprocess.PIPE, text=True)
    try:
        wait_for(lambda: list(here.glob("long.h5.parts/*.exact.part")))
        second, shown = cli("run", "long.toml"), cli("show", "long.h5")
        process.send_signal(number)
        errors = process.communicate(timeout=30)[1]
    finally:
        process.kill()
    assert (second.returncode, "Another run is writing long.h5" in second.stderr) == (2, True)
    assert "Traceback" not in errors
    assert "0.35129347" in shown.stdout
    assert "Not finished yet: simulation" in shown.stdout
    assert (process.returncode, errors.splitlines(True)[-1]) == (
        128 + number,
        "Stopped. Finished work is kept: run the same command again to carry on.\n",
    )
    checkpoint = max(here.glob("long.h5.parts/*.checkpoint.*.part"), key=lambda path: path.stat().st_mtime_ns)
    saved = parts.Parts(here / "long.h5").read(checkpoint.stem)["state"]
    assert dispatch.StageProgress.restored(saved["progress"]).jobs[0].snapshot > 0


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_bits_though_a_worker_is_killed(here):
    (here / "far.toml").write_text(LONG.format("duration = 4e6\nreplicas = 12\n[sweep]\n'model.rates.zipf' = [0.5, 1]"))
    local = hetsim.run("far.toml", "local.h5")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(here / "dask")}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        pids = client.run(os.getpid)
        process = subprocess.Popen(
            [*COMMAND, "run", "far.toml", "--scheduler", cluster.scheduler_address], stderr=subprocess.PIPE, text=True
        )
        try:
            wait_for(
                lambda: len(list(here.glob("far.h5.parts/*.exact.part"))) == 2 and all(client.processing().values())
            )
            os.kill(next(iter(pids.values())), signal.SIGKILL)
            assert process.poll() is None
            errors = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert process.returncode == 0, errors
    assert_same_campaign(local, hetsim.load("far.h5"))


def precise(half_width, **keys):
    simulation = {"duration": None, "replicas": 8, "precision": half_width and {"miss_ratio": half_width}, **keys}
    return study(simulation=simulation, sweep={"model.rates.zipf": [0.1, 1.5]}, methods=["simulation", "exact"])


def half_widths(campaign):
    estimates = [point["simulation"].observable("miss_ratio") for point in campaign]
    return [(estimate.high - estimate.low) / 2 for estimate in estimates]


@pytest.mark.parametrize("coarse", [precise(0.01), precise(None, duration=2e3)])
def test_a_finer_precision_keeps_the_points_that_meet_it(here, monkeypatch, coarse):
    before = list(hetsim.run(coarse, "out.h5"))
    widths = half_widths(before)
    finer, kept = precise(float(np.sqrt(np.prod(widths)))), int(np.argmin(widths))
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(result_file, "assemble", full_disk)
        hetsim.run(finer, "out.h5")
    after = hetsim.run(finer, "out.h5")
    assert max(half_widths(after)) <= finer["simulation"]["precision"]["miss_ratio"]
    same = [{name for name in old if old[name].seconds == new[name].seconds} for old, new in zip(before, after)]
    assert (same[kept], same[1 - kept]) == ({"simulation", "exact"}, {"exact"})
    assert_identical(after[1 - kept]["simulation"], hetsim.run(finer, "new.h5")[1 - kept]["simulation"])
    for refused in (precise(0.02), precise(1e-6, seed=2)):
        with pytest.raises(InputError, match="another study"):
            hetsim.run(refused, "out.h5")
    hetsim.run(finer, "out.h5", notify=(said := []).append)
    assert "already holds this study" in said[-1]
