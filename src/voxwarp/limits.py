"""Limits on the size of input, and on the memory and CPU time that this process may use.

Input past the fixed sizes is refused before anything is allocated. They all lie above real use.
"""

import contextlib
import functools
import os
import resource
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from voxwarp.errors import VoxwarpError

MAX_AXIS = 32_767  # voxels along one axis
MAX_VOLUMES = 1_000_000
MAX_STEPS = 10_000  # operators in an expression, or transforms in a chain
MAX_REACH = 50  # voxels from the centre of a neighbourhood
MAX_TEXT_BYTES = 64 << 20  # a text file, a HEAD file, or a NIfTI file's extensions
MAX_MILLIMETRES = 1e9  # a coordinate or a displacement


def are_finite_displacements(displacements: Any) -> bool:
    """Return whether an array's values are all finite, and within MAX_MILLIMETRES."""
    return float(displacements.min()) > -MAX_MILLIMETRES and float(displacements.max()) < MAX_MILLIMETRES


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Yield the folders that may limit this process: those of its control group and of the groups above it.

    `controller` is "cpu" or "memory". Both versions of cgroups are covered, so a folder may not exist, and
    may come more than once.
    """
    root = Path("/sys/fs/cgroup")
    # Each line is "number:controllers:group". The two roots are tried even if /proc cannot be read.
    lines = ["0::/", f"0:{controller}:/"]
    with contextlib.suppress(OSError):
        lines += Path("/proc/self/cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers:  # version 2 has one tree for all controllers
            tree = root
        elif controller in controllers.split(","):
            tree = root / controller
        else:
            continue
        own = Path(group.lstrip("/"))
        for level in (own, *own.parents):
            yield tree / level


@functools.cache
def cpu_quota() -> int | None:
    """Return how many CPUs' worth of time a cgroup allows, rounded up, or None if none sets a quota.

    `docker run --cpus` sets one, for example.
    """
    quotas = []
    for folder in set(_cgroup_folders("cpu")):
        # Version 2 has the quota and its period in one file, and version 1 has a file for each.
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError, ZeroDivisionError):  # the quota may be "max"
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                quotas.append(-(-quota // period))  # rounded up
    return min((quota for quota in quotas if quota > 0), default=None)


@functools.cache
def memory_limit() -> int:
    """Return the bytes that this process may use: the least of the machine's, its cgroup's and its own."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for folder in set(_cgroup_folders("memory")):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # the limit may be "max"
                limits.append(int((folder / name).read_text()))
    return min(limit for limit in limits if limit > 0)  # -1 stands for no limit


def require_memory(floats: float, what: str) -> None:
    """Refuse work that needs more float32 values than `memory_limit` allows. `what` names it."""
    needed = 4 * floats
    allowed = memory_limit()
    if needed > allowed:
        raise VoxwarpError(
            f"{what} needs {needed / 1e9:.3g} GB of memory, and {allowed / 1e9:.3g} GB is allowed"
        )
