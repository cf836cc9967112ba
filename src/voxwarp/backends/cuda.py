"""The cuda backend: CuPy arrays, and the RawKernels of kernels/cuda."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends import cuda_source
from voxwarp.backends.compiled import CompiledBackend
from voxwarp.backends.cuda_stream import stream_series
from voxwarp.backends.protocol import MOMENTS, Work
from voxwarp.volume import Array, Series

BLOCK = (32, 4)  # a warp of threads along x; the four rows share most of their taps
COLUMN_BYTES = 256 << 20  # scratch for local smoothness


class CudaBackend(CompiledBackend):
    # A thread walks one plane. Short strips keep a GPU full, and 12 of 16 rows get a good prediction.
    strip = (16, 1)

    def __init__(self, cupy: Any, index: int, threads: int) -> None:
        self.name, self.threads = f"cuda:{index}", threads
        self._cupy, self._device = cupy, cupy.cuda.Device(index)
        self._kernels: dict[tuple[str, int | None], Any] = {}

    @property
    def xp(self) -> Any:
        self._device.use()
        return self._cupy

    def to_device(self, array: Array) -> Array:
        if isinstance(array, np.ndarray):
            return self.xp.asarray(np.ascontiguousarray(array))
        return self.xp.ascontiguousarray(self.xp.asarray(array))

    def synchronize(self) -> None:
        self._device.synchronize()

    def stream(self, series: Series, work: Work, voxels_out: int) -> Iterator[NDArray[Any]]:
        return stream_series(self.xp, series, work, voxels_out)

    def _partial_sums(self, nx: int) -> int:
        return nx

    def _launch(
        self, kernel: str, extent: tuple[int, int, int], block: NDArray[Any], *arguments: Any
    ) -> None:
        """One thread for each element of `extent`, laid out as kernels/cuda/launch.h expects."""
        cupy = self.xp
        taps = int(block["weights"]["taps"][0]) if "weights" in (block.dtype.names or ()) else None
        if (kernel, taps) not in self._kernels:
            code, options = cuda_source.source(kernel), cuda_source.options(taps)
            self._kernels[kernel, taps] = cupy.RawKernel(code, kernel, options=options)
        tiles = -(-extent[0] // BLOCK[0]) * -(-extent[1] // BLOCK[1]) * extent[2]
        self._kernels[kernel, taps]((tiles,), BLOCK, (block, *arguments))

    def _run(self, kernel: str, block: NDArray[Any], *arrays: Array | None) -> None:
        if kernel == "local_smoothness":
            self._run_local_smoothness(block, *arrays)
            return
        members, names = block[0], block.dtype.names or ()
        nx, ny, nz = (members["out"]["shape"] if "out" in names else members["box"]).tolist()
        volumes = int(members["volumes"]) if "volumes" in names else 1
        if kernel in ("invert_warp", "refine_root", "jacobian"):
            extent = (nx, self._strips((nx, ny, nz)), 1)
        elif kernel == "difference_moments":
            extent = (nx, nz, volumes)
        elif kernel == "autocorrelation":
            extent = (nx, int(members["entries"]), volumes)
        else:
            extent = (nx, ny, nz * volumes)
        self._launch(kernel, extent, block, *arrays)

    def _run_local_smoothness(self, block: NDArray[Any], *arrays: Array) -> None:
        volumes, mask, wanted, neighbourhood, totals = arrays
        nx, ny, nz = block["box"][0].tolist()
        per_plane = (int(block["reach"][0, 2]) + 1) * MOMENTS * ny * nx
        depth = min(nz, max(1, COLUMN_BYTES // (4 * per_plane)))
        columns = self.xp.empty(depth * per_plane, np.float32)
        for number in range(len(volumes)):
            for first in range(0, nz, depth):
                extent = (nx, ny, min(depth, nz - first))
                slab = (block, np.int32(first), np.int32(extent[2]), volumes[number])
                self._launch("column_moments", extent, *slab, mask, columns)
                self._launch("local_smoothness", extent, *slab, wanted, neighbourhood, columns, totals)
