"""How long a workload should take on this machine's CPU and on its GPU. `auto` chooses by it."""

import contextlib
import json
import os
import re
import time
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from voxwarp.backends import timings
from voxwarp.backends.protocol import Backend, Points
from voxwarp.backends.workload import Workload, cost_per_point, kind_of_work
from voxwarp.cache import cache_folder
from voxwarp.device_arrays import to_host

TIMED_SIDE = 128  # voxels along each axis of the cube that is timed


@dataclass(frozen=True)
class Speeds:
    """How fast a machine computes and moves data.

    The defaults are estimates. `voxwarp doctor` measures all but `zipped_bytes`, and stores them.
    `voxwarp doctor --speed` adds `timed`, which then counts in place of the multiply-adds.
    """

    cpu_operations: float = 2e10  # multiply-adds a second, on each thread
    gpu_operations: float = 1e12  # multiply-adds a second
    gpu_bytes: float = 5e9  # a second, to or from the host
    gpu_start: float = 1.5  # seconds to import CuPy, make a context and pin memory
    measured: bool = False
    host_bytes: float = 1e9  # a second on each thread, read or written
    zipped_bytes: float = 3e8  # a second on each thread, inflated or deflated
    # By primitive, the seconds that a point takes on one CPU thread, and on the GPU.
    timed: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def _computing(self, workload: Workload) -> tuple[float, float]:
        """Return how many seconds a workload's primitives take on one CPU thread, and on the GPU."""
        by_kind = {kind_of_work(name): times for name, times in self.timed.items()}
        on_cpu = on_gpu = 0.0
        for name, points in workload.points.items():
            cost = cost_per_point(name)
            cpu, gpu = by_kind.get(
                kind_of_work(name), (cost / self.cpu_operations, cost / self.gpu_operations)
            )
            on_cpu, on_gpu = on_cpu + points * cpu, on_gpu + points * gpu
        return on_cpu, on_gpu

    def seconds(self, workload: Workload, threads: int) -> tuple[float, float]:
        """Return how many seconds a workload should take on the CPU, and how many on the GPU.

        A GPU works while the host reads and writes, but gives it more to copy.
        """
        moved_bytes = 4 * workload.moved_values
        file_time = moved_bytes / self.host_bytes + 4 * workload.zipped_values / self.zipped_bytes
        cpu_time, gpu_time = self._computing(workload)
        on_cpu = (file_time + cpu_time) / threads
        gpu_busy = moved_bytes / self.gpu_bytes + gpu_time
        host_busy = (file_time + moved_bytes / self.host_bytes) / threads
        return on_cpu, self.gpu_start + max(gpu_busy, host_busy)


def processors() -> str:
    """Return the name of the CPU's model or, where the system does not give it, of its architecture."""
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        named = re.search(r"model name\s*: (.*)", cpuinfo.read_text(errors="replace"))
        if named:
            return named[1]
    return os.uname().machine


def _speeds_file(kind: str) -> Path | None:
    """Return the file for a kind of this machine's speeds, which may not exist; None without a cache.

    It is named after the models of CPU and GPU, since the nodes of a cluster share a home.
    """
    gpu_files = sorted(Path("/proc/driver/nvidia/gpus").glob("*/information"))
    models: set[str] = set()
    for file in (Path("/proc/cpuinfo"), *gpu_files):
        if os.access(file, os.R_OK):
            models.update(re.findall(r"(?im)^model(?: name)?\s*:.*", file.read_text(errors="replace")))
    folder = cache_folder()
    if folder is None:
        return None
    checksum = zlib.crc32(repr(sorted(models)).encode())
    return folder / f"{kind}-{checksum:08x}.json"


def _stored(kind: str) -> Any:
    file = _speeds_file(kind)
    return json.loads(file.read_text()) if file else None


def _store(kind: str, figures: Mapping[str, Any]) -> None:
    """Keep figures for later jobs, if that is possible."""
    if file := _speeds_file(kind):
        with contextlib.suppress(OSError):
            file.write_text(json.dumps(figures))


def store_timings(timed: Mapping[str, tuple[float, float]]) -> None:
    """Keep the `timed` of this machine's `Speeds`."""
    _store("primitives", timed)


def speeds() -> Speeds:
    """Return the speeds that were stored for this machine, and the defaults for any absent or damaged."""
    found = Speeds()
    with contextlib.suppress(OSError, ValueError, TypeError, AttributeError):
        stored = _stored("speeds")
        if all(0 < figure < np.inf for figure in stored.values()):
            found = Speeds(**stored)
    with contextlib.suppress(OSError, ValueError, TypeError, AttributeError):
        timed = {name: (cpu, gpu) for name, (cpu, gpu) in _stored("primitives").items()}
        if all(0 < figure < np.inf for times in timed.values() for figure in times):
            found = replace(found, timed=timed)
    return found


def _operations_per_second(backend: Backend, side: int) -> float:
    """Return a backend's multiply-adds a second, from resampling a cube of that `side` by wsinc5."""
    volume = backend.to_device(np.ones((1, side, side, side), np.float32))
    off_voxels = np.eye(4)
    off_voxels[:3] += 0.003  # so that the points lie between the voxels, and must be interpolated
    points = Points((side, side, side), off_voxels)
    taken = timings.seconds(lambda: backend.sample_image(volume, points, np.eye(4)[None], "wsinc5"), backend)
    return cost_per_point("sample_image wsinc5") * side**3 / taken


def measure_speeds(cpu: Backend, gpu: Backend, gpu_start: float) -> Speeds:
    """Time both devices on a cube, store the figures for `auto` if that is possible, and return them.

    `gpu_start` is how many seconds the GPU took to start.
    """
    side = TIMED_SIDE
    block = np.ones((4, side, side, side), np.float32)

    start = time.perf_counter()
    to_host(gpu.to_device(block))
    gpu_bytes = 2 * block.nbytes / (time.perf_counter() - start)

    cpu_operations = _operations_per_second(cpu, side) / cpu.threads
    gpu_operations = _operations_per_second(gpu, side)

    start = time.perf_counter()
    block.copy()
    host_bytes = block.nbytes / (time.perf_counter() - start)

    found = Speeds(cpu_operations, gpu_operations, gpu_bytes, gpu_start, measured=True, host_bytes=host_bytes)
    _store("speeds", {name: figure for name, figure in asdict(found).items() if name != "timed"})
    return found
