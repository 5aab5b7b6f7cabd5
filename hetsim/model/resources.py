"""The stated limits, and what this machine or container allows."""

import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

from hetsim.model.errors import TooLargeError

MAX_OBJECTS = 50_000_000
MAX_STATES = 4_096
MAX_TIMES = 1_000_000
MAX_REPLICAS = 1_000_000_000

CGROUP = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def require_at_most(what: str, count: float, limit: int) -> None:
    """Refuse a count past a stated limit."""
    if count > limit:
        raise TooLargeError(f"{count:,.0f} {what} is past the limit of {limit:,}. Use fewer.")


def require_memory(what: str, size: float, remedy: str) -> None:
    """Refuse work that needs `size` bytes when that is more than there is."""
    if size > memory_limit():
        raise TooLargeError(
            f"{what} needs about {in_bytes(size)} of memory, and there is {in_bytes(memory_limit())}. {remedy}"
        )


def in_bytes(size: float) -> str:
    """A size such as '1.2 GB'."""
    if not size < 1e18:
        return f"{size:.1e} B"
    power = int(math.log10(max(size, 1))) // 3
    return f"{size / 1000**power:,.{1 if power else 0}f} {['B', 'kB', 'MB', 'GB', 'TB', 'PB'][power]}"


@cache
def memory_limit() -> float:
    """Bytes that one solve may use: nine tenths of the machine's or the container's memory."""
    limits = _control_values("memory.max") + _control_values("memory.limit_in_bytes", "memory")
    return 0.9 * min([psutil.virtual_memory().total, *(values[0] for values in limits)])


def default_workers() -> int:
    """The processors that this process may use, given its affinity and its container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = _control_values("cpu.max")
    old_style = zip(_control_values("cpu.cfs_quota_us", "cpu"), _control_values("cpu.cfs_period_us", "cpu"))
    quotas += [quota + period for quota, period in old_style]
    return min([allowed, *(math.ceil(quota / period) for quota, period in quotas if quota > 0)])


def _control_values(name: str, controller: str = "") -> list[list[int]]:
    """The numbers in a control-group file, for this process's group and each group above it."""
    folders = {CGROUP / controller}
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                folders.update(CGROUP / controller / folder for folder in (own, *own.parents))
    found = []
    for folder in sorted(folders):
        with suppress(OSError, ValueError):  # "max" means that there is no limit
            found.append([int(word) for word in (folder / name).read_text().split()])
    return found


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy loads its own BLAS, which must be found too)

    return ThreadpoolController()


_blas_lock = threading.Lock()
_blas_limits: list[Any] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS on one thread, since the last bits of its sums depend on the number of threads.

    The setting belongs to the process, so the first solve to enter sets it and the last to leave restores it.
    """
    with _blas_lock:
        _blas_limits.append(None if _blas_limits else _thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _blas_lock:
            if (limit := _blas_limits.pop()) is not None:
                limit.restore_original_limits()
