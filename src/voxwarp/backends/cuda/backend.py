"""The cuda backend: CuPy holds the arrays, and launches the kernels of kernels/cuda."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends import kernels
from voxwarp.backends.compiled import CompiledBackend, add_partial_sums, shape_of
from voxwarp.backends.cpu import CpuBackend
from voxwarp.backends.cuda import source
from voxwarp.backends.cuda.probe import MissingCufft, compute_capability, has_watchdog, is_gpu_failure
from voxwarp.backends.cuda.stream import Lane, batch_volumes, free_bytes, sample_through_lanes
from voxwarp.backends.kernels import BLOCK
from voxwarp.backends.library import NotCompiled
from voxwarp.backends.params import CONVERTERS, LOCAL_PATCH
from voxwarp.backends.protocol import Rounding, T
from voxwarp.backends.reference import noise
from voxwarp.device_arrays import Array, gpu_of, load_cuda12_wheel, on_gpu, to_host
from voxwarp.volume import SHORT_INTEGERS
from voxwarp.work import Pieces, Slab, Work

SUMS_PER_GROUP = 1024  # partial sums that the GPU adds into one, before the host adds up the rest
SMALL_BYTES = 1 << 20  # an array up to this size is uploaded through CuPy's own pinned memory
LARGEST_BATCH_BYTES = 256 << 20
# A display's watchdog ends a launch after a few seconds. This many loads should take a fraction of one.
LONGEST_LAUNCH = 1 << 34
FEWEST_BLOCKS = 256  # a launch is never cut into smaller parts than this
MOST_BLOCKS = (1 << 31) - 1  # CUDA's limit
STAGE_PHASES = 3  # as in kernels/cuda/stage.h

# Rough counts, from which the length of a launch is judged.
LOADS_PER_VOTE = 8  # how many times as much a vote among labels loads as a plain Gaussian
SAMPLES_PER_INVERSE = 10  # of the warp, at each point
LOADS_PER_COLUMN = 16  # of a neighbourhood, for local smoothness
LIGHT_LOADS = 100  # for a thread of any other kernel


def _divide_up(count: int, size: int) -> int:
    """Return how many parts of `size` it takes to hold `count` things."""
    return -(-count // size)


def _loads_per_thread(kernel: kernels.Kernel, params: kernels.Params) -> int:
    """Return about the most values that one thread of a kernel loads."""
    if kernel is kernels.SAMPLE_GAUSSIAN:
        widths = 2 * np.ceil(params["sigma"] * params["cutoff"]) + 2
        voxels = int(np.prod(widths, dtype=float))
        return LOADS_PER_VOTE * voxels if params["vote"] else voxels
    if kernel.by_taps:
        loads = 3 * int(params["weights"]["taps"]) ** 3
        if "partial" in kernel.arrays:  # a thread that leaves a partial sum walks all the rows of a strip
            loads *= int(params["out"]["strip_rows"])
        if kernel is kernels.INVERT_WARP:
            loads *= SAMPLES_PER_INVERSE
        return loads
    if kernel is kernels.LOCAL_SMOOTHNESS:
        passes = 1 + int(params["reach"][2]) // 4  # tall columns take longer to build
        return LOADS_PER_COLUMN * int(params["volumes"]) * int(params["entries"]) * passes
    if kernel is kernels.MEDIANS:
        return 33 * int(params["rows"])
    if kernel is kernels.AUTOCORRELATION:
        return 3 * int(params["box"][1]) * int(params["box"][2])
    return LIGHT_LOADS


class CudaBackend(CompiledBackend):
    """One GPU, as a `protocol.Backend`. Its `threads` are the host's."""

    on_host = False
    # A thread walks the rows of one plane. Short strips keep a GPU full, yet 12 of their 16 rows can still
    # start from a good prediction.
    strip = (16, 1)

    def __init__(self, cupy: Any, index: int, threads: int) -> None:
        self.name = f"cuda:{index}"
        self.index = index
        self.threads = threads
        self._cupy = cupy
        self._device = cupy.cuda.Device(index)
        self._has_watchdog = has_watchdog(cupy, index)
        # Lanes are used again, since CuPy pools memory by stream and each new one would hold more.
        self._idle_lanes: list[Lane] = []
        self._functions: dict[tuple[str, int | None], Any] = {}  # by the kernel's name and its taps

    @property
    def xp(self) -> Any:
        """CuPy. Asking for it also makes this GPU the current one of the calling thread."""
        self._device.use()
        return self._cupy

    def run(self, call: Callable[[], T]) -> T:
        """Make a call on this GPU, and wait for its kernels, so that any stream may read the result."""

        def finished() -> T:
            result = call()
            self.xp.cuda.get_current_stream().synchronize()
            return result

        return on_gpu(self.index, finished)

    def to_device(self, array: Array) -> Array:
        if gpu_of(array) == self.index:
            return self.xp.ascontiguousarray(array)
        # An array on another GPU goes by way of the host too, since the two may have no link.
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
        """Run TO_FLOATS or TO_INTEGERS, and return what each thread noted, on the device.

        That is the least and greatest value (volume, thread, 2), or whether any was clipped (volume, thread,
        1). `arrays` are the kernel's input and output, and `dtype` is the type to convert from or to.
        """
        volumes = arrays[0]
        columns = 2 if kernel is kernels.TO_FLOATS else 1
        noted = self.xp.empty((len(volumes), CONVERTERS, columns), np.float32)
        code = (*SHORT_INTEGERS, "float32").index(np.dtype(dtype).name)
        self._run(kernel, *arrays, noted, shape=shape_of(volumes), volumes=len(volumes), type=code, **members)
        return noted

    def as_floats(self, volumes: Array, ranges: bool) -> tuple[Array, NDArray[Any] | None]:
        is_float = volumes.dtype == np.float32
        if is_float and not ranges:
            return volumes, None
        # Without an output, the kernel only finds the ranges.
        out = None if is_float else self.xp.empty(volumes.shape, np.float32)
        noted = self._convert(kernels.TO_FLOATS, volumes, out, dtype=volumes.dtype)
        floats = volumes if is_float else out
        if not ranges:
            return floats, None
        per_thread = to_host(noted)
        least = per_thread[..., 0].min(axis=1)
        greatest = per_thread[..., 1].max(axis=1)
        return floats, np.stack([least, greatest], 1)

    def as_integers(self, volumes: Array, rounding: Rounding) -> tuple[Array, bool]:
        out = self.xp.empty(volumes.shape, rounding.dtype)
        lowest, highest = rounding.limits
        slack = -1 if rounding.slack is None else rounding.slack  # a negative one makes the kernel round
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

    def medians(self, table: Array) -> Array:
        rows, columns = table.shape
        out = self.xp.empty(columns, np.float32)
        self._run(kernels.MEDIANS, table, out, rows=rows, columns=columns)
        return out

    def local_smoothness(
        self, volumes: Array, mask: Array, wanted: Array, columns: NDArray[np.int32], totals: Array
    ) -> None:
        """Give the kernel the columns by patch, and within each by height, in rows of four numbers."""
        patch_x, patch_y, _ = ((columns + np.abs(columns).max(axis=0)) // LOCAL_PATCH).T
        ordered = columns[np.lexsort((columns[:, 2], patch_x, patch_y))]
        table = self.to_device(np.pad(ordered, [(0, 0), (0, 1)]))
        self._run_on_box(kernels.LOCAL_SMOOTHNESS, volumes, mask, wanted, table, totals, offsets=columns)

    def fourier_transform(self, spectra: Array) -> Array:
        cupy = self.xp
        load_cuda12_wheel("cufft/lib/libcufft.so.11")
        try:
            return cupy.fft.fftn(spectra.view(np.complex64), axes=(1, 2, 3)).view(np.float32)
        except (ImportError, RuntimeError) as error:  # CUDA's finder of libraries raises the second
            if is_gpu_failure(error):
                raise
            raise MissingCufft(error) from None

    def largest_clusters(self, grades: Array, thresholds: int) -> NDArray[np.int32]:
        """Download the grades, and cluster them on the host's threads."""
        try:
            return CpuBackend(self.threads).largest_clusters(to_host(grades), thresholds)
        except NotCompiled:
            return noise.largest_clusters(to_host(grades), thresholds)

    def _sums_per_task(self, nx: int) -> int:
        return nx

    def _totals(self, partial: Array, greatest: int | None = None) -> NDArray[np.float64]:
        """Add partial sums in groups on the GPU, and then the groups on the host.

        A kernel of our own does the first, since CuPy's sums would each take seconds to compile.
        """
        outer, count, inner = partial.shape
        groups = _divide_up(count, SUMS_PER_GROUP)
        group_sums = self.xp.empty((outer, groups, inner), np.float32)
        column = -1 if greatest is None else greatest
        self._run(
            kernels.TOTALS,
            partial,
            group_sums,
            outer=outer,
            count=count,
            inner=inner,
            groups=groups,
            greatest=column,
        )
        return add_partial_sums(to_host(group_sums), greatest)

    def _function(self, name: str, taps: int | None) -> Any:
        """Return a kernel that can be launched: one that was compiled ahead of time, or else from source."""
        cupy = self.xp
        if (name, taps) not in self._functions:
            cubin = source.precompiled(name, taps, compute_capability(cupy, self.index))
            if cubin:
                function = cupy.RawModule(path=str(cubin)).get_function(name)
            else:
                function = cupy.RawKernel(source.text(name), name, options=source.options(taps))
            self._functions[name, taps] = function
        return self._functions[name, taps]

    def launch(self, kernel: kernels.Kernel, block: NDArray[Any], *arrays: Array | None) -> None:
        """Run a kernel. `block` holds its parameters. A stage takes a launch for each phase."""
        if not kernel.channels:
            self._launch_in_parts(kernel, block, *arrays)
            return
        stage = kernels.stage_of(block[0])
        nx, ny, nz = stage["out"]["shape"].tolist()
        scratch = self.xp.empty((2 * int(stage["volumes"]) * kernel.channels, nz, ny, nx), np.float32)
        for phase in range(STAGE_PHASES):
            stage["phase"] = phase
            self._launch_in_parts(kernel, block.copy(), *arrays, scratch)

    def _launch_in_parts(self, kernel: kernels.Kernel, block: NDArray[Any], *arrays: Array | None) -> None:
        """Launch a kernel once for all its threads, or several times if a watchdog might end that."""
        assert kernel.gpu_threads
        params = block[0]
        nx, ny, nz = kernel.gpu_threads(params)
        taps = int(params["weights"]["taps"]) if kernel.by_taps else None
        function = self._function(kernel.name, taps)
        thread_blocks = _divide_up(nx, BLOCK[0]) * _divide_up(ny, BLOCK[1]) * nz
        at_once = MOST_BLOCKS
        if self._has_watchdog:
            loads_per_block = math.prod(BLOCK) * _loads_per_thread(kernel, params)
            at_once = max(FEWEST_BLOCKS, LONGEST_LAUNCH // loads_per_block)
        for first in range(0, thread_blocks, at_once):
            count = min(at_once, thread_blocks - first)
            function((count,), BLOCK, (block, *arrays, np.uint32(first)))
