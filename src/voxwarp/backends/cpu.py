"""The cpu backend: compiled, vectorised kernels on a pool of threads."""

import importlib
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.compiled import CompiledBackend
from voxwarp.backends.host import HostMemory
from voxwarp.threads import share
from voxwarp.volume import Array

# Pieces of work this size return in a fraction of a second, so that Ctrl-C is answered.
PIECE_POINTS, PIECE_TERMS = 1 << 18, 1 << 27
CACHED_VOXELS = 1 << 19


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

    def diffuse(self, volumes: Array, mask: Array, steps: Sequence[Array]) -> None:
        """One step is too short to share, so each thread takes its own volumes through them all."""
        across = self.threads if len(volumes) >= self.threads else 1
        within = CpuBackend(self.threads // across, self.build)

        def take_through(first: int, end: int) -> None:
            CompiledBackend.diffuse(within, volumes[first:end], mask, steps)

        share(take_through, len(volumes), across, CACHED_VOXELS // mask.size, turns=1)

    def _partial_sums(self, nx: int) -> int:
        return 1

    def _run(self, kernel: str, block: NDArray[Any], *arrays: Array | None) -> None:
        members, names = block[0], block.dtype.names or ()
        volumes, turns = int(members["volumes"]) if "volumes" in names else 1, 8
        if "out" in names:
            shape = members["out"]["shape"].tolist()
            tasks, longest = self._strips(shape) * volumes, PIECE_POINTS // (shape[0] * math.prod(self.strip))
        elif kernel == "autocorrelation":
            tasks, longest = volumes, 1
        else:
            nx, ny, tasks = members["box"].tolist()
            longest = PIECE_TERMS // (nx * ny * max(volumes, 16) * max(int(members["entries"]), 1))
            turns = 2 if kernel == "local_smoothness" else turns  # each of its pieces reads a halo of planes
        function, raw = getattr(self.kernels, kernel), block.view(np.uint8)
        share(lambda *piece: function(raw, *arrays, *piece), tasks, self.threads, longest, turns)
