"""The voxels inside a mask: as a compact table on the host, or in a padded box on the device."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import Backend
from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid, Shape
from voxwarp.limits import require_memory
from voxwarp.volume import Array, Header, Series, to_host

Table: TypeAlias = NDArray[np.float32]  # (volume, voxel inside the mask)

FEWEST_VOXELS = 16
SAME_GRID = 0.05  # voxels


def _scatter(table: Table, where: NDArray[np.intp], shape: Shape) -> Table:
    out = np.zeros((len(table), *shape[::-1]), np.float32)
    for row, volume in zip(table, out, strict=True):
        volume.reshape(-1)[where] = row
    return out


def aligned_batches(series: Series, like: Header) -> Iterator[NDArray[Any]]:
    """A series on the host in the axis order of `like`, whose voxels it must share."""
    header = series.header
    if header.dtype != "float32":
        raise VoxwarpError(f"{header.name}: holds complex values; smoothness needs real ones")
    turned = header.grid.turned_like(like.grid)
    # AFNI's own programs often drop obliquity from a header, so either view may match.
    if not (turned.matches(like.grid, SAME_GRID) or turned.snapped().matches(like.grid.snapped(), SAME_GRID)):
        raise VoxwarpError(
            f"{header.name}: its grid ({header.grid}) is not that of {like.name} ({like.grid})"
        )
    return (header.grid.turn(to_host(batch), like.grid) for batch in series.batches(header.batch_size))


class Region:
    def __init__(self, mask: NDArray[np.bool_], like: Header, backend: Backend, name: str) -> None:
        """`mask` is shaped (z, y, x) on the grid of `like`."""
        self.like, self.backend, self._mask = like, backend, mask
        self._in_grid = np.flatnonzero(mask)
        self.count = len(self._in_grid)
        if self.count < FEWEST_VOXELS:
            raise VoxwarpError(f"{name}: leaves {self.count} voxels to work on; {FEWEST_VOXELS} are needed")
        z, y, x = (index - index.min() for index in np.nonzero(mask))
        # The kernels need zeros around y and z, and after x up to a whole number of vectors.
        self.shape: Shape = ((int(x.max()) + 17) // 16 * 16, int(y.max()) + 3, int(z.max()) + 3)
        self._in_box = np.ravel_multi_index((z + 1, y + 1, x), self.shape[::-1])
        self.reference: Shape = (
            int(x[self.count // 2]),
            int(y[self.count // 2]) + 1,
            int(z[self.count // 2]) + 1,
        )

    @cached_property
    def mask(self) -> Array:
        return self.backend.to_device(self.boxes(np.ones((1, self.count), np.float32)))

    def narrowed(self, keep: NDArray[np.bool_], name: str) -> "Region":
        mask = self._mask.copy()
        mask.reshape(-1)[self._in_grid[~keep]] = False
        return Region(mask, self.like, self.backend, name)

    def read(self, series: Series) -> Table:
        require_memory(series.header.count * self.count, series.header.name)
        table, first = np.empty((series.header.count, self.count), np.float32), 0
        for batch in aligned_batches(series, self.like):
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


@dataclass(frozen=True, eq=False)
class Boxes:
    """A table as a series of boxes."""

    region: Region
    table: Table

    @property
    def header(self) -> Header:
        return Header(self.region.like.name, Grid(self.region.shape, np.eye(4)), len(self.table))

    def batches(self, size: int) -> Iterator[Table]:
        return (
            self.region.boxes(self.table[first : first + size]) for first in range(0, len(self.table), size)
        )


def region_of(series: Series, mask: Series | None, automask: bool, backend: Backend) -> Region:
    """The non-zero voxels of a mask's first volume, or an automask, or every voxel."""
    like = series.header
    if mask and automask:
        raise VoxwarpError(f"{mask.header.name}: give a mask or ask for an automask, not both")
    if mask:
        first_volumes = [batch[0] != 0 for batch in aligned_batches(mask, like)]
        return Region(np.ascontiguousarray(first_volumes[0]), like, backend, mask.header.name)
    if not automask:
        return Region(np.ones(like.grid.shape[::-1], bool), like, backend, like.name)
    from voxwarp.smoothing.automask import brain_mask

    total = sum(np.abs(batch).sum(axis=0, dtype=float) for batch in aligned_batches(series, like))
    return Region(brain_mask(np.asarray(total) / like.count), like, backend, f"the automask of {like.name}")
