"""Campaigns whose points are shared with helper processes."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest
from distributed import Client, LocalCluster

import hetsim
from hetsim.campaign.running import execution, first_run, runner, tasks
from hetsim.campaign.running.helper import Helper
from hetsim.campaign.running.tasks import Solver
from hetsim.support.kernel_cache import Folders
from tests.helpers import COMMAND, assert_same_campaign, cache, study

SKEWS = {"model.skew": [0.5, 0.6, 0.7, 0.8]}
SCRIPT = """
import hetsim
print("started", flush=True)
study = {
    "model": lambda skew: hetsim.RandomCache(hetsim.zipf(10, skew), [3, 3]),
    "methods": ["exact", "simulation"],
    "simulation": {"duration": 1e13, "replicas": 2, "seed": 1},
    "sweep": {"model.skew": {"start": 0.01, "stop": 1, "step": 0.01}},
}
hetsim.run(study, "out.h5", workers=2)
"""
FIRST_RUN = """
import hetsim
from hetsim.support.kernel_cache import KernelCache
save = KernelCache.save
KernelCache.save = lambda cache, *given: print(cache.function.__module__) or save(cache, *given)
model = {"kind": "supermarket", "service_rates": [1, 2], "arrival_rate": 0.5, "buffer": 3}
hetsim.run({"model": model, "methods": ["simulation", "mean_field"], "times": [1, 2]}, "first.h5", workers=2)
"""


@pytest.fixture
def left_to_helpers(monkeypatch):
    """A helper is hired for any study. This process completes points only once the helper has been lost."""
    lost, delegate, complete_next = [], execution.Execution._delegate, execution.Execution._complete_next
    monkeypatch.setattr(runner, "MANY_POINTS", 0)
    monkeypatch.setattr(execution.Execution, "_delegate", lambda *arguments: lost.append(delegate(*arguments)))
    monkeypatch.setattr(
        execution.Execution, "_complete_next", lambda self: (lost or not self.helpers) and complete_next(self)
    )
    complete, done_here = Solver.complete, []
    monkeypatch.setattr(Solver, "complete", lambda *arguments: done_here.append(1) or complete(*arguments))
    return done_here


def test_a_helper_gives_the_same_bits_for_a_lambda(here, left_to_helpers):
    keys = study(model=lambda skew: cache(alpha=skew), sweep=SKEWS)
    shared = hetsim.run(keys, "shared.h5", workers=2)
    assert not left_to_helpers
    assert_same_campaign(shared, hetsim.run(keys, "alone.h5", workers=1))
    assert not psutil.Process().children()


@pytest.mark.parametrize("trouble", ["killed", "local class"])
def test_the_work_of_a_lost_helper_is_done_here(here, left_to_helpers, monkeypatch, trouble):
    class Unpicklable(hetsim.RandomCache):
        pass

    kind = hetsim.RandomCache if trouble == "killed" else Unpicklable
    receive, answers = Helper.receive, []

    def killed_at_work(self):
        if answers:
            self.kill()
        answers.append(receive(self))

    monkeypatch.setattr(Helper, "receive", killed_at_work)
    keys = study(model=lambda skew: kind(hetsim.zipf(10, skew), [3, 3]), sweep=SKEWS, methods=["exact"])
    shared = hetsim.run(keys, "shared.h5", workers=2, notify=(said := []).append)
    assert_same_campaign(shared, hetsim.run(keys, "alone.h5", workers=1))
    assert said[-1].startswith("A helper process died")
    assert len(left_to_helpers) > 4


def test_a_long_simulation_moves_to_all_the_workers_with_the_same_bits(here, monkeypatch):
    keys = study(simulation={"duration": 1e6}, sweep={"model.rates.zipf": [0.5, 1]}, methods=["simulation"])
    alone = hetsim.run(keys, "alone.h5", workers=1)
    simulate, counts = Solver._simulate_on, []
    monkeypatch.setattr(Solver, "_simulate_on", lambda *given: counts.append(given[1].count) or simulate(*given))
    monkeypatch.setattr(runner, "MANY_POINTS", 0)
    monkeypatch.setattr(tasks, "SHORT_SECONDS", 0)
    monkeypatch.setattr("hetsim.sim.replicas.dispatch.SLICE_SECONDS", 0)
    assert_same_campaign(hetsim.run(keys, "shared.h5", workers=2), alone)
    assert counts[:2] == [1, 2]


def test_a_first_run_is_one_that_finds_no_kernel_of_this_installation(here, monkeypatch):
    monkeypatch.setattr(first_run, "cache_folders", lambda package: Folders(here, ()))
    assert first_run.is_first()
    (here / "kernel").touch()
    assert not first_run.is_first()
    os.utime(here / "kernel", (0, 0))
    assert first_run.is_first()


@pytest.mark.slow
def test_a_first_run_leaves_the_mean_field_to_a_helper_and_gives_the_same_bits(here):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(here / "kernels")}
    (here / "script.py").write_text(FIRST_RUN)
    done = subprocess.run([sys.executable, "script.py"], env=environment, capture_output=True, text=True, check=True)
    assert "hetsim.sim.engines" in done.stdout and "hetsim.approx.integration" not in done.stdout
    first = hetsim.load("first.h5")
    assert_same_campaign(first, hetsim.run(first.study, "again.h5", workers=1))


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_script_with_no_guard_runs_once_and_its_helper_ends_with_it(here, number):
    (here / "script.py").write_text(SCRIPT)
    with subprocess.Popen([sys.executable, "script.py"], stdout=subprocess.PIPE, text=True) as script:
        try:
            deadline = time.monotonic() + 200
            while len({path.name.split(".")[0] for path in here.glob("out.h5.parts/*.checkpoint.*.part")}) < 2:
                assert time.monotonic() < deadline and script.poll() is None
                time.sleep(0.05)
            (helper,) = psutil.Process(script.pid).children()
            script.send_signal(number)
            assert script.communicate(timeout=30)[0] == "started\n"
        finally:
            script.kill()
    with suppress(psutil.NoSuchProcess):
        while helper.status() != psutil.STATUS_ZOMBIE:
            assert time.monotonic() < deadline
            time.sleep(0.05)


@pytest.mark.slow
def test_a_sample_is_the_same_after_a_kill_and_on_a_cluster(here):
    laws = "[sample]\npoints = 50\n'model.rates.zipf' = { uniform = [0.2, 1] }\n"
    model = "[model]\nkind = 'cache'\nrates = { zipf = 0.5, n = 10 }\nlists = [3, 3]\n"
    (here / "s.toml").write_text(f"methods = ['simulation']\n{model}[simulation]\nseed = 1\nreplicas = 2\n{laws}")
    whole = hetsim.run("s.toml", "whole.h5", workers=1)
    with subprocess.Popen([*COMMAND, "run", "s.toml", "--workers", "2"]) as run:
        while len(list(here.glob("s.h5.parts/*.simulation.*.part"))) < 36:
            assert run.poll() is None
            time.sleep(0.01)
        run.kill()
    assert not hetsim.load("s.h5").complete
    assert_same_campaign(whole, hetsim.run("s.toml", workers=2))
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(here / "dask")}
    with LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster, Client(cluster) as client:
        assert_same_campaign(whole, hetsim.run("s.toml", "far.h5", executor=client.get_executor(pure=False)))
