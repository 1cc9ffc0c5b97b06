"""How many cores this process may really use.

A container sees all of its host's cores, and is throttled by its control group's quota: so many
microseconds of processor time in each period. The files are described in the Linux kernel's
admin-guide/cgroup-v2.rst and scheduler/sched-bwc.rst.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath


def usable_cores(root: Path = Path("/")) -> int:
    """The cores that it may run on, or its tightest quota rounded up if that is less.

    Args:
        root: The folder that holds `proc` and `sys`.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *(math.ceil(quota) for group in _groups(root) if (quota := _quota(group)) > 0)])


def _groups(root: Path) -> Iterator[Path]:
    """This process's groups and their ancestors, since a quota on any of them binds it.

    In a container the folder of its own group is often the top one, whatever path `proc` gives.
    """
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "cpu" in controllers.split(","):
            group = PurePosixPath(path.lstrip("/"))
            for mount in {controllers, "cpu"} if controllers else {""}:
                yield from (root / "sys/fs/cgroup" / mount / each for each in (group, *group.parents))


def _quota(group: Path) -> float:
    """In cores; not above 0 where there is none."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError, ZeroDivisionError):
            quota, period = " ".join((group / name).read_text() for name in names).split()
            return int(quota) / int(period)
    return 0
