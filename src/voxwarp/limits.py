"""Sizes past which input is refused before anything is allocated. All lie above real use."""

import contextlib
import functools
import os
import resource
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


def are_tame(displacements: Any) -> bool:
    """Whether an array's values are all finite, and within MAX_MILLIMETRES."""
    return float(displacements.min()) > -MAX_MILLIMETRES and float(displacements.max()) < MAX_MILLIMETRES


def _cgroup_limits() -> list[Path]:
    root = Path("/sys/fs/cgroup")
    files = [root / "memory.max", root / "memory/memory.limit_in_bytes"]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            for level in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
                if not controllers:
                    files.append(root / level / "memory.max")
                elif "memory" in controllers:
                    files.append(root / "memory" / level / "memory.limit_in_bytes")
    return files


@functools.cache
def memory_limit() -> int:
    """Bytes this process may use: the least of the machine's, its cgroup's and its own limit."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for file in _cgroup_limits():
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limit for limit in limits if limit > 0)


def require_memory(floats: float, what: str) -> None:
    if 4 * floats > memory_limit():
        raise VoxwarpError(
            f"{what} needs {4 * floats / 1e9:.3g} GB of memory, and {memory_limit() / 1e9:.3g} GB is allowed"
        )
