"""The cpu backend: compiled, vectorised kernels on a pool of threads."""

import importlib
import math
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.compiled import CompiledBackend
from voxwarp.backends.host import HostMemory
from voxwarp.threads import share
from voxwarp.volume import Array

PIECE_VOXELS = 1 << 22  # a piece of work this size returns in a fraction of a second


def _kernels(build: str) -> ModuleType:
    return importlib.import_module(f"voxwarp.backends._{build}")


def runnable_builds() -> tuple[str, ...]:
    """Those that this CPU can run, fastest last. Raises ImportError where none was compiled."""
    return ("baseline", "avx2", "avx512")[: 1 + _kernels("baseline").vector_level()]


class CpuBackend(HostMemory, CompiledBackend):
    name = "cpu"
    strip = (64, 4)

    def __init__(self, threads: int, build: str | None = None) -> None:
        super().__init__(threads)
        self.build = build or runnable_builds()[-1]
        self.kernels = _kernels(self.build)

    def _partial_sums(self, nx: int) -> int:
        return 1

    def _run(self, kernel: str, block: NDArray[Any], *arrays: Array | None) -> None:
        members, names = block[0], block.dtype.names or ()
        volumes = int(members["volumes"]) if "volumes" in names else 1
        if "out" in names:
            shape = members["out"]["shape"].tolist()
            tasks, task_voxels = self._strips(shape) * volumes, shape[0] * math.prod(self.strip)
        elif kernel == "autocorrelation":
            tasks, task_voxels = volumes, PIECE_VOXELS
        else:
            nx, ny, tasks = members["box"].tolist()
            task_voxels = nx * ny * max(volumes, 16)
        function, raw = getattr(self.kernels, kernel), block.view(np.uint8)
        turns = 2 if kernel == "local_smoothness" else 8  # each of its pieces reads a halo of planes
        longest = PIECE_VOXELS // task_voxels
        share(lambda *piece: function(raw, *arrays, *piece), tasks, self.threads, longest, turns)
