"""Sizes past which input is refused before anything is allocated. All lie above real use."""

import contextlib
import functools
import os
import resource
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from voxwarp.errors import VoxwarpError

MAX_AXIS = 32_767
MAX_VOLUMES = 1_000_000
MAX_STEPS = 10_000  # operators in an expression, or transforms in a chain
MAX_REACH = 50  # voxels from the centre of a neighbourhood
MAX_TEXT_BYTES = 64 << 20  # a text file, a HEAD file, or a NIfTI file's extensions
MAX_POINTS = 1 << 24
MAX_MILLIMETRES = 1e9  # a coordinate or a displacement


def are_finite_displacements(displacements: Any) -> bool:
    """Whether an array's values are all finite, and within MAX_MILLIMETRES."""
    return float(displacements.min()) > -MAX_MILLIMETRES and float(displacements.max()) < MAX_MILLIMETRES


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's control group and those above it, in either version of cgroups."""
    root, groups = Path("/sys/fs/cgroup"), ["0::/", f"0:{controller}:/"]
    with contextlib.suppress(OSError):
        groups += Path("/proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in groups):
        if not controllers or controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            yield from (root / (controllers and controller) / level for level in (own, *own.parents))


@functools.cache
def cpu_quota() -> int | None:
    """The CPUs' worth of time that a cgroup allows, as with docker --cpus, rounded up."""
    quotas = []
    for folder in set(_cgroup_folders("cpu")):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError, ZeroDivisionError):  # as for "max"
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                quotas.append(-(-quota // period))
    return min((quota for quota in quotas if quota > 0), default=None)


@functools.cache
def memory_limit() -> int:
    """Bytes this process may use: the least of the machine's, its cgroup's and its own limit."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for folder in set(_cgroup_folders("memory")):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int((folder / name).read_text()))
    return min(limit for limit in limits if limit > 0)


def require_memory(floats: float, what: str) -> None:
    if 4 * floats > memory_limit():
        raise VoxwarpError(
            f"{what} needs {4 * floats / 1e9:.3g} GB of memory, and {memory_limit() / 1e9:.3g} GB is allowed"
        )
