"""What this machine or container allows."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

CGROUP = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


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
