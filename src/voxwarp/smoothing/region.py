"""The voxels inside a mask: as a compact table on the host, or in a padded box on the device."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import Backend
from voxwarp.device_arrays import Array, aligned, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import cached_property
from voxwarp.grid import Shape
from voxwarp.limits import require_memory
from voxwarp.messages import progress, warn
from voxwarp.threads import read_ahead
from voxwarp.volume import Converted, Header, Series, in_float32

Table: TypeAlias = NDArray[np.float32]  # (volume, voxel inside the mask)

FEWEST_VOXELS = 16


def box_shape(extent: Sequence[int]) -> Shape:
    """For (z, y, x) voxels. The kernels need zeros around y and z, and after x up to a whole vector."""
    return (extent[2] + 16) // 16 * 16, extent[1] + 2, extent[0] + 2


def _scatter(table: Table, where: NDArray[np.intp], shape: Shape) -> Table:
    out = aligned(np.zeros, (len(table), *shape[::-1]))
    for row, volume in zip(table, out, strict=True):
        volume.reshape(-1)[where] = row
    return out


def aligned_batches(series: Series, like: Header) -> Iterator[NDArray[Any]]:
    """A series on the host in the axis order of `like`, whose voxels it must share."""
    header = series.header
    if header.is_complex:
        raise VoxwarpError(f"{header.name}: holds complex values; smoothness needs real ones")
    if not header.grid.shares_voxels(like.grid):
        raise VoxwarpError(
            f"{header.name}: its grid ({header.grid}) is not that of {like.name} ({like.grid})"
        )
    done = 0
    for batch in in_float32(series).batches(max(1, header.batch_size // 4)):  # these stay in cache
        yield header.grid.turn(to_host(batch), like.grid)
        done += len(batch)
        progress(f"reading {header.name}", done / header.count)


def voxel_for_voxel(series: Series, like: Header) -> Series:
    """AFNI asks only that a mask or blurmaster have the input's dimensions, wherever its header puts it."""
    header = series.header
    if header.grid.shape != like.grid.shape:
        return series
    if not header.grid.shares_voxels(like.grid):
        warn(
            f"{header.name} ({header.grid}) lies elsewhere than {like.name} ({like.grid}); as in AFNI, "
            "it is used voxel for voxel"
        )
        return Converted(replace(header, grid=like.grid), series, to_host)
    if header.grid.orientation != like.grid.orientation:
        warn(
            f"{header.name} covers {like.name} in another axis order, and is turned to match; "
            "AFNI would not turn it"
        )
    return series


class Region:
    def __init__(self, mask: NDArray[np.bool_], like: Header, backend: Backend, name: str) -> None:
        """`mask` is shaped (z, y, x) on the grid of `like`."""
        self.like, self.backend, self._mask = like, backend, mask
        self._in_grid = np.flatnonzero(mask)
        self.count = len(self._in_grid)
        if self.count < FEWEST_VOXELS:
            raise VoxwarpError(f"{name}: leaves {self.count} voxels to work on; {FEWEST_VOXELS} are needed")
        z, y, x = (index - index.min() for index in np.nonzero(mask))
        self.shape = box_shape([int(index.max()) + 1 for index in (z, y, x)])
        self._in_box = np.ravel_multi_index((z + 1, y + 1, x), self.shape[::-1])

    @property
    def reference(self) -> Shape:
        """A voxel of the mask, in the box. Sums are taken about its value."""
        z, y, x = map(int, np.unravel_index(self._in_box[self.count // 2], self.shape[::-1]))
        return x, y, z

    @cached_property
    def mask(self) -> Array:
        return self.backend.to_device(self.boxes(np.ones((1, self.count), np.float32)))

    @property
    def batch_size(self) -> int:
        """How many boxes to have on the device at once."""
        return max(1, self.backend.batch_bytes() // (4 * math.prod(self.shape)))

    def narrowed(self, keep: NDArray[np.bool_], name: str) -> "Region":
        mask = self._mask.copy()
        mask.reshape(-1)[self._in_grid[~keep]] = False
        return Region(mask, self.like, self.backend, name)

    def part(self, keep: NDArray[np.bool_]) -> "Region":
        """Some of its voxels in the same box, to measure within."""
        part = copy.copy(self)
        part._in_grid, part._in_box, part.count = self._in_grid[keep], self._in_box[keep], int(keep.sum())
        vars(part).pop("mask", None)
        return part

    def inside(self, volume: NDArray[Any]) -> NDArray[Any]:
        """The values of a volume (z, y, x) at the mask's voxels."""
        return volume.take(self._in_grid)

    def read(self, series: Series) -> Table:
        require_memory(series.header.count * self.count, series.header.name)
        table, first = np.empty((series.header.count, self.count), np.float32), 0
        for batch in read_ahead(aligned_batches(series, self.like)):
            batch.reshape(len(batch), -1).take(self._in_grid, 1, table[first : first + len(batch)], "clip")
            first += len(batch)
        return table

    def boxes(self, table: Table) -> Table:
        return _scatter(table, self._in_box, self.shape)

    def table(self, boxes: Array) -> Table:
        return to_host(boxes).reshape(len(boxes), -1).take(self._in_box, axis=1)

    def volumes(self, table: Table) -> Table:
        """Back on the whole grid, with zeros outside the mask."""
        return _scatter(table, self._in_grid, self.like.grid.shape)


def mask_of(series: Series, mask: Series | None, automask: bool) -> tuple[NDArray[Any], str]:
    """A mask's first volume, or an automask, or ones, shaped (z, y, x); and its name."""
    like = series.header
    if mask and automask:
        raise VoxwarpError(f"{mask.header.name}: give a mask or ask for an automask, not both")
    if mask:
        return np.ascontiguousarray(next(aligned_batches(mask, like))[0]), mask.header.name
    if not automask:
        return np.ones(like.grid.shape[::-1], bool), like.name
    from voxwarp.smoothing.automask import brain_mask

    total = sum(np.abs(batch).sum(axis=0, dtype=float) for batch in aligned_batches(series, like))
    return brain_mask(np.asarray(total) / like.count), f"the automask of {like.name}"
