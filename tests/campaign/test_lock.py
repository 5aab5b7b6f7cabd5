"""The campaign's lock, on file systems whose flock is missing, local to a machine, or there for only one run."""

import errno
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

import hetsim
from hetsim import InputError
from hetsim.campaign.store import lock
from hetsim.campaign.store.parts import Parts, WriteError
from tests.helpers import study

fcntl = pytest.importorskip("fcntl")

STUDY = study(methods=["exact"])
HOLDER = """
import errno, fcntl, pathlib, socket, sys
from hetsim.campaign.store import lock, parts
def refuse(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")
flock, host = sys.argv[1:]
fcntl.flock = {"missing": refuse, "local": lambda *_: None, "working": fcntl.flock}[flock]
socket.gethostname, lock.LEASE_SECONDS = lambda: host, 1
with parts.Parts(pathlib.Path("out.h5")).locked():
    print("locked", flush=True)
    sys.stdin.read()
"""


@contextmanager
def holder(flock, host):
    """A process that holds the lock, and is killed on leaving."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, flock, host], text=True, **pipes) as process:
        try:
            assert process.stdout.readline() == "locked\n"
            yield process
        finally:
            process.kill()


@pytest.fixture
def no_flock(request, monkeypatch):
    code = getattr(request, "param", errno.ENOSYS)

    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)


@pytest.mark.parametrize("no_flock", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP], indirect=True)
def test_a_campaign_runs_alone_and_leaves_nothing_behind(here, no_flock):
    with Parts(here / "out.h5").locked(), pytest.raises(InputError, match="Another run is writing"):
        hetsim.run(STUDY, "out.h5")
    assert hetsim.run(STUDY, "out.h5").complete
    assert [path.name for path in here.iterdir()] == ["out.h5"]


@pytest.mark.parametrize("flock", ["missing", "working"])
def test_a_run_is_refused_while_another_lives_and_starts_once_that_is_killed(here, no_flock, flock):
    with holder(flock, socket.gethostname()) as other, pytest.raises(InputError, match=f"as process {other.pid}"):
        hetsim.run(STUDY, "out.h5")
    assert hetsim.run(STUDY, "out.h5").complete
    assert [path.name for path in here.iterdir()] == ["out.h5"]


def test_a_run_on_another_machine_excludes_others_until_its_lease_ends(here, monkeypatch):
    with holder("local", "node-17") as other, pytest.raises(InputError, match=f"as process {other.pid} on node-17"):
        hetsim.run(STUDY, "out.h5")
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.5)
    (marker,) = here.glob("out.h5.parts/*.writer")
    os.utime(marker, (time.time() + 60,) * 2)  # however slow this test is, the lease has not run out
    assert hetsim.run(STUDY, "out.h5", notify=(said := []).append).complete
    assert said[0].startswith("Waiting up to")
    assert [path.name for path in here.iterdir()] == ["out.h5"]


def test_a_run_that_has_lost_its_lease_changes_nothing(here):
    parts = Parts(here / "out.h5")
    with parts.locked():
        parts.write("campaign.first", 1)
        next(parts.folder.glob("*.writer")).unlink()
        for change in (lambda: parts.write("campaign.second", 2), parts.clear):
            with pytest.raises(WriteError, match="lost its lock"):
                change()
    assert [path.name for path in parts.folder.glob("*.part")] == ["campaign.first.part"]


def test_a_process_that_was_given_the_id_of_a_killed_run_does_not_block(here, no_flock):
    (here / "out.h5.parts").mkdir()
    (here / "out.h5.parts" / f"{socket.gethostname()}-{os.getpid()}-1000.writer").touch()
    assert hetsim.run(STUDY, "out.h5").complete


def test_the_marker_of_an_earlier_release_on_another_machine_is_named_for_the_user_to_delete(here, no_flock):
    marker = here / "out.h5.parts" / "node-17-4242-1000.writer"
    marker.parent.mkdir()
    marker.touch()
    with pytest.raises(InputError, match=f"process 4242 on node-17.*delete out.h5.parts/{marker.name} and run again"):
        hetsim.run(STUDY, "out.h5")
    marker.unlink()
    assert hetsim.run(STUDY, "out.h5").complete
