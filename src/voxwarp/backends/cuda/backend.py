"""CuPy arrays, and the RawKernels of kernels/cuda."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends import kernels
from voxwarp.backends.compiled import CompiledBackend, add_partial_sums, shape_of
from voxwarp.backends.cuda import source
from voxwarp.backends.cuda.probe import compute_capability
from voxwarp.backends.cuda.stream import Lane, batch_volumes, free_bytes, sample_through_lanes
from voxwarp.backends.params import CONVERTERS
from voxwarp.backends.protocol import Rounding, T
from voxwarp.device_arrays import Array, gpu_of, on_gpu, to_host
from voxwarp.volume import SHORT_INTEGERS
from voxwarp.work import Pieces, Slab, Work

BLOCK = (32, 4)  # a warp of threads along x; the four rows share most of their taps
SUMS_PER_GROUP = 1024
SMALL_BYTES = 1 << 20
LARGEST_BATCH_BYTES = 256 << 20
# A display's driver ends a launch after a few seconds. This many loads should take a fraction of one.
LONGEST_LAUNCH, FEWEST_BLOCKS = 1 << 34, 256


def _terms_per_thread(kernel: kernels.Kernel, p: kernels.Params) -> int:
    """About the most values that one thread loads."""
    if kernel is kernels.SAMPLE_GAUSSIAN:
        return int(np.prod(2 * np.ceil(p["sigma"] * p["cutoff"]) + 2, dtype=float)) * (8 if p["vote"] else 1)
    if kernel.by_taps:
        walks = int(p["out"]["strip_rows"]) * (10 if kernel is kernels.INVERT_WARP else 1)
        return 3 * int(p["weights"]["taps"]) ** 3 * (walks if "partial" in kernel.arrays else 1)
    if kernel is kernels.LOCAL_SMOOTHNESS:
        return 8 * int(p["volumes"]) * int(p["entries"]) * (2 * int(p["reach"][2]) + 1)
    return 3 * int(p["box"][1]) * int(p["box"][2]) if kernel is kernels.AUTOCORRELATION else 100


class CudaBackend(CompiledBackend):
    on_host = False
    # A thread walks one plane. Short strips keep a GPU full, and 12 of 16 rows get a good prediction.
    strip = (16, 1)

    def __init__(self, cupy: Any, index: int, threads: int) -> None:
        self.name, self.index, self.threads = f"cuda:{index}", index, threads
        self._cupy, self._device = cupy, cupy.cuda.Device(index)
        self._idle_lanes: list[Lane] = []  # CuPy pools memory by stream, so new ones would each hold more
        self._functions: dict[tuple[str, int | None], Any] = {}

    @property
    def xp(self) -> Any:
        self._device.use()
        return self._cupy

    def run(self, call: Callable[[], T]) -> T:
        """What it returns is finished, so any stream may read it."""

        def finished() -> T:
            result = call()
            self.xp.cuda.get_current_stream().synchronize()
            return result

        return on_gpu(self.index, finished)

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

    def pieces(self, work: Work) -> Pieces:
        """Return whole batches, since a GPU wants large launches."""
        self.xp.cuda.get_current_stream().synchronize()  # another thread reads the source, which may be here
        return Pieces(work.batch_limit or batch_volumes(self.xp, work))

    def sample_batches(
        self, work: Work, batches: Iterator[tuple[int, Array]], volumes: int, download: bool
    ) -> Iterator[Slab]:
        if work.source is None:  # there is only one batch, so no copy could overlap the work
            return (work.sample(work.prepare(first, batch, self.to_device), None) for first, batch in batches)
        return sample_through_lanes(self, self._idle_lanes, work, batches, volumes, download)

    def _convert(self, kernel: kernels.Kernel, *arrays: Array, dtype: Any, **members: Any) -> Array:
        """Returns what each thread noted, shaped (volume, thread, 1 or 2), on the device."""
        volumes, notes = arrays[0], 2 if kernel is kernels.TO_FLOATS else 1
        noted = self.xp.empty((len(volumes), CONVERTERS, notes), np.float32)
        kind = (*SHORT_INTEGERS, "float32").index(np.dtype(dtype).name)
        self._run(kernel, *arrays, noted, shape=shape_of(volumes), volumes=len(volumes), type=kind, **members)
        return noted

    def as_floats(self, volumes: Array, ranges: bool) -> tuple[Array, NDArray[Any] | None]:
        out = None if volumes.dtype == np.float32 else self.xp.empty(volumes.shape, np.float32)
        if out is None and not ranges:
            return volumes, None
        noted, floats = (
            self._convert(kernels.TO_FLOATS, volumes, out, dtype=volumes.dtype),
            volumes if out is None else out,
        )
        if not ranges:
            return floats, None
        found = to_host(noted)
        return floats, np.stack([found[..., 0].min(axis=1), found[..., 1].max(axis=1)], 1)

    def as_integers(self, volumes: Array, rounding: Rounding) -> tuple[Array, bool]:
        out, (lowest, highest) = self.xp.empty(volumes.shape, rounding.dtype), rounding.limits
        slack = -1 if rounding.slack is None else rounding.slack
        clipped = self._convert(
            kernels.TO_INTEGERS,
            volumes,
            out,
            dtype=rounding.dtype,
            lowest=lowest,
            highest=highest,
            slack=slack,
        )
        return out, bool(to_host(clipped).any())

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
        blocks = -(-nx // BLOCK[0]) * -(-ny // BLOCK[1]) * nz
        at_once = max(
            FEWEST_BLOCKS, LONGEST_LAUNCH // (BLOCK[0] * BLOCK[1] * _terms_per_thread(kernel, block[0]))
        )
        for first in range(0, blocks, at_once):
            function((min(at_once, blocks - first),), BLOCK, (block, *arrays, np.uint32(first)))
