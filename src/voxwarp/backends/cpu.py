"""The cpu backend: compiled, vectorised kernels on a pool of threads."""

import importlib
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.compiled import CompiledBackend, strip_count
from voxwarp.backends.host import HostMemory
from voxwarp.threads import share
from voxwarp.volume import Array

PIECE_VOXELS = 1 << 18  # a piece of work this size returns in a fraction of a second


def kernel_modules() -> list[ModuleType]:
    """The builds that this CPU can run, fastest first. Raises ImportError where none was compiled."""
    baseline = importlib.import_module("voxwarp.backends._baseline")
    if baseline.runs_avx2():
        return [importlib.import_module("voxwarp.backends._avx2"), baseline]
    return [baseline]


class CpuBackend(HostMemory, CompiledBackend):
    name = "cpu"
    strip_rows = 64

    def __init__(self, threads: int, kernels: ModuleType | None = None) -> None:
        super().__init__(threads)
        self.kernels = kernels or kernel_modules()[0]

    def _partial_sums(self, nx: int, cpu_lanes: int = 1) -> int:
        return cpu_lanes

    def _run(self, kernel: str, block: NDArray[Any], *arrays: Array | None) -> None:
        members, names = block[0], block.dtype.names or ()
        volumes = int(members["volumes"]) if "volumes" in names else 1
        if "out" in names:
            shape = members["out"]["shape"].tolist()
            tasks, task_voxels = strip_count(shape, self.strip_rows) * volumes, shape[0] * self.strip_rows
        elif kernel == "autocorrelation":
            tasks, task_voxels = volumes, PIECE_VOXELS
        else:
            nx, ny, tasks = members["box"].tolist()
            task_voxels = nx * ny * volumes
        function, raw = getattr(self.kernels, kernel), block.view(np.uint8)
        share(lambda *piece: function(raw, *arrays, *piece), tasks, self.threads, PIECE_VOXELS // task_voxels)
