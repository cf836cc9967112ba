"""The cpu backend: compiled, vectorised kernels on a pool of threads."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends import kernels, library, params
from voxwarp.backends.compiled import CompiledBackend, add_partial_sums, shape_of
from voxwarp.backends.host import HostMemory
from voxwarp.backends.kernels import Kernel
from voxwarp.backends.protocol import ENDLESS, SIDES, FieldOutput, Points
from voxwarp.backends.reference import noise
from voxwarp.device_arrays import Array, aligned
from voxwarp.frozen import frozen
from voxwarp.grid import Matrix, Shape
from voxwarp.threads import run_in_pieces, usable

CACHED_VOXELS = 1 << 19  # the most that one thread diffuses at a time, so that they stay in its cache
RUN_VOXELS = 16  # a box's rows are a whole number of runs of this length
STAGE_VOXELS = 6000  # the most in one plane of a stage's strip
THINNEST_STRIP = 8  # rows or planes
_PLANES_PER_COPY = 16  # the most that one thread copies at once


@frozen
class _Interleaved:
    """Volumes rearranged for the `sample_series` kernel. It stands in for their array in `sample_image`."""

    groups: NDArray[np.float32]  # (group, z, y, padded x, volume of the group)
    shape: tuple[int, ...]  # (volume, z, y, x), before they were rearranged

    def __len__(self) -> int:
        return self.shape[0]


def _slices_for(field: Array, to_voxel: Matrix, points: Points) -> tuple[slice, ...] | None:
    """Return the slices along z, y and x that pick the points out of the field, or None if none do.

    They exist if the points are voxels of the field, and their axes run the same way as the field's.
    """
    if not points.lie_on_voxels(to_voxel):
        return None
    anchor, _ = points.placement(to_voxel)
    steps = anchor.diagonal()[:3]
    first = anchor[:3] @ [0, 0, points.first_plane, 1]
    last = first + steps * (np.array(points.shape) - 1)
    is_parallel = (anchor[:3, :3] == np.diag(steps)).all() and steps.min() > 0
    is_inside = first.min() >= 0 and (last < shape_of(field)).all()
    if not (is_parallel and is_inside):
        return None
    return tuple(slice(int(first[axis]), int(last[axis]) + 1, int(steps[axis])) for axis in (2, 1, 0))


class CpuBackend(HostMemory, CompiledBackend):
    """The backend that runs the kernels of kernels/cpu. `build` is one of `library.BUILDS`."""

    name = "cpu"
    strip = (64, 4)

    def __init__(self, threads: int, build: str | None = None) -> None:
        super().__init__(threads)
        self.build = build or library.default_build()
        library.load(self.build)  # so that missing kernels are reported now

    def launch(self, kernel: Kernel, block: NDArray[Any], *arrays: Array | None) -> None:
        """Run a kernel, with its tasks shared among this backend's threads."""
        assert kernel.cpu_tasks
        tasks = kernel.cpu_tasks(block[0])
        run_in_pieces(
            library.bound(self.build, kernel.name, (block.view(np.uint8), *arrays)),
            tasks.total,
            self.threads,
            longest=tasks.longest_piece,
            pieces_per_thread=tasks.pieces_per_thread,
        )

    def _zeros(self, shape: tuple[int, ...]) -> Array:
        """Return zeros that are aligned for the kernels' vectors."""
        return aligned(np.zeros, shape)

    def _sums_per_task(self, nx: int) -> int:
        return 1

    def _partial_products(self, sums: int, box: Shape) -> Array:
        """Return room for the CPU kernel's partial sums, which it leaves as (1, plane, sum)."""
        return self._partial(1, box[2], box[0], sums)

    def _totals(self, partial: Array, greatest: int | None = None) -> NDArray[np.float64]:
        return add_partial_sums(partial, greatest)

    def _stage_strip(self, shape: Shape, volumes: int) -> tuple[int, int]:
        """Return strips whose five planes fit in a core's cache, and enough of them for all the threads.

        Each strip also computes two rows and planes on each side, so they are kept as large as that allows.
        """
        nx, ny, nz = shape
        across = math.ceil(ny / max(STAGE_VOXELS // nx, THINNEST_STRIP))
        threads = usable(self.threads)
        layers = threads // math.gcd(threads, across * volumes)
        return math.ceil(ny / across), max(math.ceil(nz / layers), THINNEST_STRIP)

    def interleaved(self, volumes: Array) -> Array:
        """Return the volumes in interleaved groups, or unchanged if they are too few to gain from that."""
        if 2 * len(volumes) <= params.SERIES_GROUP:  # at least half of the lanes would be idle
            return volumes
        count, nz, ny, nx = volumes.shape
        width = nx + nx % 2 + 2 * params.SERIES_PAD  # interleaved_width, in kernels/cpu/kernels.h
        group_count = -(-count // params.SERIES_GROUP)
        groups = aligned(np.empty, (group_count, nz, ny, width, params.SERIES_GROUP))
        self._run(kernels.INTERLEAVE, volumes, groups, source=(nx, ny, nz), volumes=count)
        return _Interleaved(groups, volumes.shape)

    def _resampler(self, volumes: Array, kernel: str) -> tuple[Kernel, Array]:
        if isinstance(volumes, _Interleaved):
            return kernels.SAMPLE_SERIES, volumes.groups
        return super()._resampler(volumes, kernel)

    def sample_warp(
        self,
        field: Array,
        to_voxel: Matrix,
        points: Points,
        kernel: str,
        output: FieldOutput,
        margin: float = ENDLESS,
        lone_axis: int | None = None,
    ) -> Array:
        """Sample a warp at the points, or copy its voxels where that gives the same result.

        Copying is common, since a warp is most often wanted on its own grid.
        """
        writes_displacement = (output.of_displacement == np.eye(4)).all() and not output.of_voxel.any()
        slices = None
        if writes_displacement and kernel == "linear" and margin > 0:
            slices = _slices_for(field, to_voxel, points)
        if slices is None:
            return super().sample_warp(field, to_voxel, points, kernel, output, margin, lone_axis)

        part = field[:, *slices]
        out = self._empty(3, points.shape)

        def copy_planes(first: int, end: int) -> None:
            np.copyto(out[:, first:end], part[:, first:end])

        run_in_pieces(copy_planes, points.shape[2], self.threads, longest=_PLANES_PER_COPY)
        return out

    def fourier_transform(self, spectra: Array) -> Array:
        """Transform in place with DUCC or, where that is not installed, with SciPy at half the speed."""
        try:
            from ducc0.fft import c2c
        except ImportError:
            return noise.fourier_transform(spectra)
        boxes = spectra.view(np.complex64)
        c2c(boxes, axes=(1, 2, 3), out=boxes)
        return spectra

    def largest_clusters(self, grades: Array, thresholds: int) -> NDArray[np.int32]:
        out = np.empty((len(grades), thresholds, len(SIDES), 3), np.int32)
        members = {"grid": shape_of(grades), "pairs": len(grades) // 2, "thresholds": thresholds}
        self._run(kernels.LARGEST_CLUSTERS, grades, out, **members)
        return out

    def diffuse(self, volumes: Array, mask: Array, steps: Sequence[Array]) -> None:
        """Take the volumes through all the steps of diffusion, in place.

        One step is too short to share among threads. So where there are enough volumes, each thread takes
        a few of them through all the steps, while they are in its cache.
        """
        if len(volumes) < usable(self.threads):
            super().diffuse(volumes, mask, steps)
            return
        masked_in_each_run = mask.reshape(-1, RUN_VOXELS) @ np.ones(RUN_VOXELS, np.float32)
        runs = np.flatnonzero(masked_in_each_run).astype(np.int32)
        one_thread = CpuBackend(1, self.build)

        def diffuse_some(first: int, end: int) -> None:
            for conductance in steps:
                one_thread._run_on_box(
                    kernels.DIFFUSE_IN_PLACE, volumes[first:end], runs, conductance, entries=len(runs)
                )

        run_in_pieces(
            diffuse_some, len(volumes), self.threads, longest=CACHED_VOXELS // mask.size, pieces_per_thread=1
        )
