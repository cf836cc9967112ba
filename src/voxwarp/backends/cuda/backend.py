"""CuPy arrays, and the RawKernels of kernels/cuda."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.arrays import Array, gpu_of, on_gpu, to_host
from voxwarp.backends import kernels
from voxwarp.backends.compiled import CompiledBackend, add_partial_sums
from voxwarp.backends.cuda import source
from voxwarp.backends.cuda.probe import compute_capability
from voxwarp.backends.cuda.stream import free_bytes, stream_series
from voxwarp.backends.protocol import T, Work
from voxwarp.volume import Series

BLOCK = (32, 4)  # a warp of threads along x; the four rows share most of their taps
SUMS_PER_GROUP = 1024
SMALL_BYTES = 1 << 20
LARGEST_BATCH_BYTES = 256 << 20


class CudaBackend(CompiledBackend):
    on_host = False
    # A thread walks one plane. Short strips keep a GPU full, and 12 of 16 rows get a good prediction.
    strip = (16, 1)

    def __init__(self, cupy: Any, index: int, threads: int) -> None:
        self.name, self.index, self.threads = f"cuda:{index}", index, threads
        self._cupy, self._device = cupy, cupy.cuda.Device(index)
        self._functions: dict[tuple[str, int | None], Any] = {}

    @property
    def xp(self) -> Any:
        self._device.use()
        return self._cupy

    def run(self, call: Callable[[], T]) -> T:
        return on_gpu(self.index, call)

    def to_device(self, array: Array) -> Array:
        if gpu_of(array) == self.index:
            return self.xp.ascontiguousarray(array)
        # From another GPU too, since that may have no link to this one.
        host = np.ascontiguousarray(to_host(array))
        if host.nbytes <= SMALL_BYTES:
            return self.xp.asarray(host)
        copy = self.xp.empty(host.shape, host.dtype)
        copy.set(host)  # asarray would pin as much host memory again, and keep it
        return copy

    def synchronize(self) -> None:
        self.xp.cuda.runtime.deviceSynchronize()

    def batch_bytes(self) -> int:
        return min(LARGEST_BATCH_BYTES, free_bytes(self.xp) // 4)

    def stream(self, series: Series, work: Work, voxels_out: int) -> Iterator[NDArray[Any]]:
        return stream_series(self, series, work, voxels_out)

    def _sums_per_task(self, nx: int) -> int:
        return nx

    def _totals(self, partial: Array, greatest: int | None = None) -> NDArray[np.float64]:
        """CuPy's own sums would each take seconds to compile."""
        outer, count, inner = partial.shape
        groups = -(-count // SUMS_PER_GROUP)
        few = self.xp.empty((outer, groups, inner), np.float32)
        column = -1 if greatest is None else greatest
        self._run(
            kernels.TOTALS,
            partial,
            few,
            outer=outer,
            count=count,
            inner=inner,
            groups=groups,
            greatest=column,
        )
        return add_partial_sums(to_host(few), greatest)

    def _function(self, name: str, taps: int | None) -> Any:
        cupy = self.xp
        if (name, taps) not in self._functions:
            if cubin := source.precompiled(name, taps, compute_capability(cupy, self.index)):
                self._functions[name, taps] = cupy.RawModule(path=str(cubin)).get_function(name)
            else:
                self._functions[name, taps] = cupy.RawKernel(
                    source.text(name), name, options=source.options(taps)
                )
        return self._functions[name, taps]

    def launch(self, kernel: kernels.Kernel, block: NDArray[Any], *arrays: Array | None) -> None:
        assert kernel.gpu_threads
        nx, ny, nz = kernel.gpu_threads(block[0])
        function = self._function(kernel.name, int(block["weights"]["taps"][0]) if kernel.by_taps else None)
        function((-(-nx // BLOCK[0]) * -(-ny // BLOCK[1]) * nz,), BLOCK, (block, *arrays))
