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

TIMED_SIDE = 128  # voxels


@dataclass(frozen=True)
class Speeds:
    """The defaults are estimates. `voxwarp doctor` replaces them with this machine's own figures."""

    cpu_operations: float = 2e10  # a second, on each thread
    gpu_operations: float = 1e12
    gpu_bytes: float = 5e9  # a second, to or from the host
    gpu_start: float = 1.5  # seconds to import CuPy, make a context and pin memory
    measured: bool = False
    host_bytes: float = 1e9  # a second on each thread, read or written
    zipped_bytes: float = 3e8  # and inflated or deflated

    def seconds(self, workload: Workload, threads: int) -> tuple[float, float]:
        """On the CPU and on the GPU.

        A GPU works while the host reads and writes, but gives it more to copy.
        """
        moved = 4 * workload.moved_values
        files = moved / self.host_bytes + 4 * workload.zipped_values / self.zipped_bytes
        on_cpu = (files + workload.operations / self.cpu_operations) / threads
        device = moved / self.gpu_bytes + workload.operations / self.gpu_operations
        return on_cpu, self.gpu_start + max(device, (files + moved / self.host_bytes) / threads)


def processors() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text(errors="replace")) if info.exists() else None
    return named[1] if named else os.uname().machine


def _speeds_file() -> Path | None:
    """Named after the models of CPU and GPU, since the nodes of a cluster share a home."""
    files = [Path("/proc/cpuinfo"), *sorted(Path("/proc/driver/nvidia/gpus").glob("*/information"))]
    texts = (file.read_text(errors="replace") for file in files if os.access(file, os.R_OK))
    models = sorted({model for text in texts for model in re.findall(r"(?im)^model(?: name)?\s*:.*", text)})
    folder = cache_folder()
    return folder and folder / f"speeds-{zlib.crc32(repr(models).encode()):08x}.json"


def speeds() -> Speeds:
    with contextlib.suppress(OSError, ValueError, TypeError):
        stored = Speeds(**json.loads((_speeds_file() or Path()).read_text()))
        if all(0 < figure < np.inf for figure in asdict(stored).values()):
            return stored
    return Speeds()


def _operations_per_second(backend: Backend, side: int) -> float:
    volume, near = backend.to_device(np.ones((1, side, side, side), np.float32)), np.eye(4)
    near[:3] += 0.003
    times = []
    for _ in range(3):  # the first may compile
        start = time.perf_counter()
        backend.sample_image(volume, Points((side, side, side), near), np.eye(4)[None], "wsinc5")
        backend.synchronize()
        times.append(time.perf_counter() - start)
    return cost_per_point("sample_image wsinc5") * side**3 / min(times)


def measure_speeds(cpu: Backend, gpu: Backend, gpu_start: float) -> Speeds:
    """Time both on a cube, and keep the figures for `auto`."""
    side = TIMED_SIDE
    block, start = np.ones((4, side, side, side), np.float32), time.perf_counter()
    to_host(gpu.to_device(block))
    bytes_per_second = 2 * block.nbytes / (time.perf_counter() - start)
    on_cpu, on_gpu = _operations_per_second(cpu, side) / cpu.threads, _operations_per_second(gpu, side)
    start = time.perf_counter()
    block.copy()
    found = Speeds(
        on_cpu, on_gpu, bytes_per_second, gpu_start, True, block.nbytes / (time.perf_counter() - start)
    )
    if file := _speeds_file():
        with contextlib.suppress(OSError):
            file.write_text(json.dumps(asdict(found)))
    return found
