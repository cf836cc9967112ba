"""How long a workload should take on this machine's CPU and on its GPU. `auto` chooses by it."""

import contextlib
import json
import os
import re
import time
import zlib
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from voxwarp.backends.protocol import Backend, Points
from voxwarp.backends.workload import Workload, cost_per_point
from voxwarp.cache import cache_folder
from voxwarp.device_arrays import to_host

TIMED_SIDE = 128  # voxels along each axis of the cube that is timed
TIMED_RUNS = 3  # the quickest counts, since the first may compile a kernel


@dataclass(frozen=True)
class Speeds:
    """How fast a machine computes and moves data.

    The defaults are estimates. `voxwarp doctor` measures all but `zipped_bytes`, and stores them.
    """

    cpu_operations: float = 2e10  # multiply-adds a second, on each thread
    gpu_operations: float = 1e12  # multiply-adds a second
    gpu_bytes: float = 5e9  # a second, to or from the host
    gpu_start: float = 1.5  # seconds to import CuPy, make a context and pin memory
    measured: bool = False
    host_bytes: float = 1e9  # a second on each thread, read or written
    zipped_bytes: float = 3e8  # a second on each thread, inflated or deflated

    def seconds(self, workload: Workload, threads: int) -> tuple[float, float]:
        """Return how many seconds a workload should take on the CPU, and how many on the GPU.

        A GPU works while the host reads and writes, but gives it more to copy.
        """
        moved_bytes = 4 * workload.moved_values
        file_time = moved_bytes / self.host_bytes + 4 * workload.zipped_values / self.zipped_bytes
        on_cpu = (file_time + workload.operations / self.cpu_operations) / threads
        gpu_busy = moved_bytes / self.gpu_bytes + workload.operations / self.gpu_operations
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


def _speeds_file() -> Path | None:
    """Return the file for this machine's speeds, which may not exist, or None without a cache folder.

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
    return folder / f"speeds-{checksum:08x}.json"


def speeds() -> Speeds:
    """Return the speeds that were stored for this machine, or the defaults if those are absent or damaged."""
    with contextlib.suppress(OSError, ValueError, TypeError):
        file = _speeds_file()
        if file:
            stored = Speeds(**json.loads(file.read_text()))
            if all(0 < figure < np.inf for figure in asdict(stored).values()):
                return stored
    return Speeds()


def _operations_per_second(backend: Backend, side: int) -> float:
    """Return a backend's multiply-adds a second, from resampling a cube of that `side` by wsinc5."""
    volume = backend.to_device(np.ones((1, side, side, side), np.float32))
    off_voxels = np.eye(4)
    off_voxels[:3] += 0.003  # so that the points lie between the voxels, and must be interpolated
    times = []
    for _ in range(TIMED_RUNS):
        start = time.perf_counter()
        backend.sample_image(volume, Points((side, side, side), off_voxels), np.eye(4)[None], "wsinc5")
        backend.synchronize()
        times.append(time.perf_counter() - start)
    return cost_per_point("sample_image wsinc5") * side**3 / min(times)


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
    file = _speeds_file()
    if file:
        with contextlib.suppress(OSError):
            file.write_text(json.dumps(asdict(found)))
    return found
