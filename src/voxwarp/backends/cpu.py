"""The cpu backend: compiled, vectorised kernels on a pool of threads."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends import kernels, library, params
from voxwarp.backends.compiled import CompiledBackend, add_partial_sums, shape_of
from voxwarp.backends.host import HostMemory
from voxwarp.backends.kernels import Kernel
from voxwarp.backends.protocol import ENDLESS, FieldOutput, Points
from voxwarp.device_arrays import Array, aligned
from voxwarp.frozen import frozen
from voxwarp.grid import Matrix, Shape
from voxwarp.threads import run_in_pieces, usable

CACHED_VOXELS = 1 << 19
RUN_VOXELS = 16  # a box's rows are a whole number of these


@frozen
class _Interleaved:
    groups: NDArray[np.float32]  # (group, z, y, padded x, volume of the group)
    shape: tuple[int, ...]  # (volume, z, y, x), as they were

    def __len__(self) -> int:
        return self.shape[0]


def _slices_for(field: Array, to_voxel: Matrix, points: Points) -> tuple[slice, ...] | None:
    """Along z, y and x, if the points are voxels of the field that run the same way as its own."""
    if not points.lie_on_voxels(to_voxel):
        return None
    anchor, _ = points.placement(to_voxel)
    first, steps = anchor[:3] @ [0, 0, points.first_plane, 1], anchor.diagonal()[:3]
    last = first + steps * (np.array(points.shape) - 1)
    parallel = (anchor[:3, :3] == np.diag(steps)).all() and steps.min() > 0
    if not (parallel and first.min() >= 0 and (last < shape_of(field)).all()):
        return None
    return tuple(slice(int(first[axis]), int(last[axis]) + 1, int(steps[axis])) for axis in (2, 1, 0))


class CpuBackend(HostMemory, CompiledBackend):
    name = "cpu"
    strip = (64, 4)

    def __init__(self, threads: int, build: str | None = None) -> None:
        super().__init__(threads)
        self.build = build or library.default_build()
        library.load(self.build)

    def launch(self, kernel: Kernel, block: NDArray[Any], *arrays: Array | None) -> None:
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
        return aligned(np.zeros, shape)

    def _sums_per_task(self, nx: int) -> int:
        return 1

    def _partial_products(self, sums: int, box: Shape) -> Array:
        return self._partial(1, box[2], box[0], sums)

    def _totals(self, partial: Array, greatest: int | None = None) -> NDArray[np.float64]:
        return add_partial_sums(partial, greatest)

    def interleaved(self, volumes: Array) -> Array:
        if 2 * len(volumes) <= params.SERIES_GROUP:  # most of the lanes would be idle
            return volumes
        count, nz, ny, nx = volumes.shape
        width = nx + nx % 2 + 2 * params.SERIES_PAD
        groups = aligned(np.empty, (-(-count // params.SERIES_GROUP), nz, ny, width, params.SERIES_GROUP))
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
        """A warp is most often wanted on its own grid, and is then copied."""
        plain = (output.of_displacement == np.eye(4)).all() and not output.of_voxel.any()
        copies = plain and kernel == "linear" and margin > 0
        if not (copies and (slices := _slices_for(field, to_voxel, points))):
            return super().sample_warp(field, to_voxel, points, kernel, output, margin, lone_axis)
        part, out = field[:, *slices], self._empty(3, points.shape)
        run_in_pieces(
            lambda first, end: np.copyto(out[:, first:end], part[:, first:end]),
            points.shape[2],
            self.threads,
            longest=16,
        )
        return out

    def diffuse(self, volumes: Array, mask: Array, steps: Sequence[Array]) -> None:
        """One step is too short to share, so each thread takes a few volumes through them all, in cache."""
        if len(volumes) < usable(self.threads):
            super().diffuse(volumes, mask, steps)
            return
        runs = np.flatnonzero(mask.reshape(-1, RUN_VOXELS) @ np.ones(RUN_VOXELS, np.float32)).astype(np.int32)
        alone = CpuBackend(1, self.build)

        def take_through(first: int, end: int) -> None:
            for conductance in steps:
                alone._run_on_box(
                    kernels.DIFFUSE_IN_PLACE, volumes[first:end], runs, conductance, entries=len(runs)
                )

        run_in_pieces(
            take_through, len(volumes), self.threads, longest=CACHED_VOXELS // mask.size, pieces_per_thread=1
        )
