"""The cores and the memory that this process may use, as under SLURM or in a container."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

from peelcount.errors import PeelcountError

_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = [*_limits("", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min([cores or 1, *(math.ceil(quota / period) for quota, period in quotas)])


@cache
def machine_memory() -> int:
    limits = [*_limits("", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
    if hasattr(os, "sysconf"):
        limits.append([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")])
    return min((limit[0] for limit in limits), default=1 << 62)


def _limits(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in these files of our control group and of each above it, where they are set.

    Version 2 of control groups has one tree, which names no controller.
    """
    own = PurePosixPath("/")
    with suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own = PurePosixPath(path) if controller in controllers.split(",") else own
    for group in (own, *own.parents):
        with suppress(OSError, ValueError):
            folder = _GROUPS / controller / group.relative_to("/")
            numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
            if min(numbers) > 0:
                yield numbers


def check_fits_memory(nbytes: int) -> None:
    if nbytes > 1 << 26 and nbytes > 0.8 * machine_memory():
        raise PeelcountError(
            f"a sketch of {nbytes / 1e9:,.1f} GB does not fit this machine's "
            f"{machine_memory() / 1e9:,.1f} GB of memory; choose a smaller one with --memory or "
            "a looser --target-error, or run on a cluster with --runner"
        )
