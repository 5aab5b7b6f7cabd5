"""The lock that keeps two runs from writing the same campaign.

The operating system's file lock is not enough. Some cluster file systems lack it, some have it on a few machines
only, and on some it excludes nobody on another machine. So every run also leaves a marker file that names its
process, and renews that file as a lease. Each run leaves its marker before it looks for others, so of two runs that
start together, at least one sees the other.
"""

import os
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote

import psutil
from filelock import FileLock, Timeout

from hetsim.support.errors import InputError

LEASE_SECONDS = 30.0
"""A run on another machine counts as ended once it has not renewed its marker for this long."""
RENEWALS = 30
"""The renewals within one lease. Many may be missed on a busy machine, and a newcomer sees one within a second."""
START_TOLERANCE_SECONDS = 5
"""A process's start time is derived from the time of boot, which shifts a little when the clock is corrected."""


@contextmanager
def exclusive(folder: Path, output: Path, notify: Callable[[str], None]) -> Iterator[Path]:
    """A lock on `folder`, which holds the parts of the result file `output`. `notify` is told of a wait.

    Yields:
        This run's marker. If it is gone, the run was suspended for so long that another has taken over.

    Raises:
        InputError: On entering, if another run holds the lock, or may hold it.
    """
    with _system_lock(folder, output), _leased_marker(folder, output) as own:
        for marker in folder.glob("*.writer"):
            if marker != own and (writer := _Writer.named_by(marker)) is not None:
                _require_ended(writer, marker, own, output, notify)
                marker.unlink(missing_ok=True)
        yield own


def _busy(output: Path, who: str = "") -> InputError:
    return InputError(f"Another run is writing {output}{who}. Wait for it, or choose another output.")


@contextmanager
def _system_lock(folder: Path, output: Path) -> Iterator[None]:
    """Earlier releases hold only this lock. It also excludes a run in another container on the same machine."""
    path = folder / "lock"
    lock = FileLock(path, timeout=0)
    try:
        if _has_system_locks(folder):
            lock.acquire()
    except Timeout:
        raise _busy(output) from None
    try:
        yield
    finally:
        # The file goes only with the folder, and while it is still locked, so that no two runs lock different files.
        if not any(folder.glob("*.part")):
            with suppress(OSError):
                path.unlink()
        lock.release()


def _has_system_locks(folder: Path) -> bool:
    """Try one on a file of our own. filelock cannot tell us: its versions differ in what they do without `flock`."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


@contextmanager
def _leased_marker(folder: Path, output: Path) -> Iterator[Path]:
    marker, released = folder / _Writer.this_process().marker_name, threading.Event()

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / RENEWALS):
            with suppress(OSError):
                os.utime(marker)

    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        raise _busy(output) from None
    try:
        threading.Thread(target=renew, daemon=True).start()
        yield marker
    finally:
        released.set()
        marker.unlink(missing_ok=True)


def _require_ended(writer: "_Writer", marker: Path, own: Path, output: Path, notify: Callable[[str], None]) -> None:
    """Refuse unless the run that left a marker has ended."""
    if writer.is_on_this_machine():
        if writer.is_alive():
            raise _busy(output, f", as process {writer.pid}")
        return
    who = f"process {writer.pid} on {writer.host}"
    if writer.booted is None:
        raise InputError(
            f"Another run may be writing {output}: {who}. It is of an earlier release, so hetsim cannot tell from "
            f"here. If that run has ended, delete {marker} and run again."
        )
    with suppress(FileNotFoundError):  # the other run ends, and takes its marker away
        renewed = _renewed(marker)
        # Both times are the file server's, so the two machines' clocks need not agree.
        left = LEASE_SECONDS - max(_renewed(own) - renewed, 0)
        if left > 0:
            notify(f"Waiting up to {left:.0f} seconds, to see whether {who} is still writing {output}.")
        deadline = time.monotonic() + left
        while time.monotonic() < deadline:
            time.sleep(LEASE_SECONDS / RENEWALS)
            if _renewed(marker) != renewed:
                raise _busy(output, f", as {who}")


def _renewed(marker: Path) -> float:
    """When a marker was last renewed. Opening the file makes NFS ask its server, in place of its cache."""
    with marker.open("rb") as file:
        return os.fstat(file.fileno()).st_mtime


class _Writer(NamedTuple):
    """A process. Times are in seconds since 1970.

    Attributes:
        booted: Tells its machine from another of the same name. Earlier releases do not give it, and hold no lease.
        started: Tells the process from a later one that is given the same id.
    """

    host: str
    booted: int | None
    pid: int
    started: int

    @classmethod
    def this_process(cls) -> "_Writer":
        return cls(socket.gethostname(), round(psutil.boot_time()), os.getpid(), round(psutil.Process().create_time()))

    @classmethod
    def named_by(cls, marker: Path) -> "_Writer | None":
        """The process that left a marker, or None if the file is no marker."""
        try:
            machine, pid, started = marker.stem.rsplit("-", 2)
            host, _, booted = machine.partition("@")
            return cls(unquote(host), int(booted) if booted else None, int(pid), int(started))
        except ValueError:
            return None

    @property
    def marker_name(self) -> str:
        """The name says everything, so a marker cannot be found half written."""
        return f"{quote(self.host, safe='')}@{self.booted}-{self.pid}-{self.started}.writer"

    def is_on_this_machine(self) -> bool:
        same_boot = self.booted is None or abs(self.booted - psutil.boot_time()) <= START_TOLERANCE_SECONDS
        return self.host == socket.gethostname() and same_boot

    def is_alive(self) -> bool:
        """Whether the process still runs. Only its own machine can tell."""
        try:
            process = psutil.Process(self.pid)
            is_the_same = abs(process.create_time() - self.started) <= START_TOLERANCE_SECONDS
            return is_the_same and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False
        except psutil.AccessDenied:
            return True
