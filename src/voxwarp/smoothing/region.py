"""The voxels inside a mask: as a compact table, or in a padded box on the device."""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import Backend
from voxwarp.device_arrays import Array, aligned, gpu_of, namespace_of, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import cached_property
from voxwarp.grid import Shape
from voxwarp.limits import require_memory
from voxwarp.messages import progress, warn
from voxwarp.smoothing.table import Table, indices_for
from voxwarp.threads import read_ahead
from voxwarp.volume import Converted, Header, Series, in_float32

FEWEST_VOXELS = 16
VECTOR = 16  # floats in the widest vector that the kernels load


def box_shape(extent: Sequence[int]) -> Shape:
    """Return the shape (x, y, z) of the padded box for a mask that spans `extent` voxels along z, y and x.

    The kernels need a zero at each end of y and z, and at least one after x, up to a whole vector.
    """
    nz, ny, nx = extent
    return (nx + VECTOR) // VECTOR * VECTOR, ny + 2, nz + 2


def zeros_beside(other: Array, shape: tuple[int, ...]) -> Array:
    """Return float32 zeros where `other` is. On the host they are aligned for the kernels' vectors."""
    if gpu_of(other) is None:
        return aligned(np.zeros, shape)
    return namespace_of(other).zeros(shape, np.float32)


class _Places:
    """Where a mask's voxels lie in volumes of some shape (x, y, z), as indices into a flattened one."""

    def __init__(self, indices: NDArray[np.intp], shape: Shape) -> None:
        self.indices, self.shape = indices, shape
        self._on_gpu: Array = None

    def _for(self, array: Array) -> Array:
        if gpu_of(array) is None:
            return self.indices
        if self._on_gpu is None:
            self._on_gpu = indices_for(array, self.indices)
        return self._on_gpu

    def gather(self, volumes: Array, out: Table | None = None) -> Table:
        """Return the table of some volumes, where those are."""
        # No index needs clipping, but in its default mode NumPy's `take` would write through a buffer.
        mode = {"mode": "clip"} if gpu_of(volumes) is None else {}
        return volumes.reshape(len(volumes), -1).take(self._for(volumes), axis=1, out=out, **mode)

    def scatter(self, table: Table) -> Array:
        """Return volumes (volume, z, y, x) with a table's values and else zeros, where the table is."""
        volumes = zeros_beside(table, (len(table), *self.shape[::-1]))
        for row, volume in zip(table, volumes, strict=True):
            volume.reshape(-1)[self._for(table)] = row
        return volumes


def require_same_voxels(header: Header, like: Header) -> None:
    """Refuse an image that does not have the voxels of `like`, in any order of the axes."""
    if not header.grid.shares_voxels(like.grid):
        raise VoxwarpError(
            f"{header.name}: its grid ({header.grid}) is not that of {like.name} ({like.grid})"
        )


def aligned_batches(series: Series, like: Header) -> Iterator[Array]:
    """Yield a series in float32 batches (volume, z, y, x), with its axes in the order of `like`.

    A series that is complex, or does not have the voxels of `like`, is refused.
    """
    header = series.header
    if header.is_complex:
        raise VoxwarpError(f"{header.name}: holds complex values; smoothness needs real ones")
    require_same_voxels(header, like)
    batch_size = max(1, header.batch_size // 4)  # small enough to stay in cache
    done = 0
    for batch in in_float32(series).batches(batch_size):
        yield header.grid.turn(batch, like.grid)
        done += len(batch)
        progress(f"reading {header.name}", done / header.count)


def voxel_for_voxel(series: Series, like: Header) -> Series:
    """Return a mask or blurmaster on the grid of `like` if it has that shape, wherever its header puts it.

    AFNI asks only that the dimensions match. If the two have the same voxels in another axis order, the
    series keeps its grid, and `aligned_batches` will turn it. Both cases get a warning.
    """
    header = series.header
    if header.grid.shape != like.grid.shape:
        return series
    if not header.grid.shares_voxels(like.grid):
        warn(
            f"{header.name} ({header.grid}) lies elsewhere than {like.name} ({like.grid}); "
            "as in AFNI, it is used voxel for voxel"
        )
        return Converted(replace(header, grid=like.grid), series, to_host)
    if header.grid.orientation != like.grid.orientation:
        warn(
            f"{header.name} covers {like.name} in another axis order, and is turned to match; "
            "AFNI would not turn it"
        )
    return series


class Region:
    """The voxels inside a mask, and the ways between three layouts of their values.

    A table is (volume, voxel), and holds only those voxels. Boxes are (volume, z, y, x) over the mask's
    bounding box, padded as the kernels need. Volumes are (volume, z, y, x) on the whole grid. The last two
    are zero outside the mask.

    Attributes:
        like: The header of the image whose grid the mask is on.
        count: The number of voxels inside the mask.
        shape: That of a box, as x, y and z.
        is_masked: Whether a mask left any voxels out, before the region was narrowed.
    """

    def __init__(self, mask: NDArray[np.bool_], like: Header, backend: Backend, name: str) -> None:
        """Find the voxels of a `mask` (z, y, x). If they are too few, refuse it by its `name`."""
        self.like = like
        self.backend = backend
        self._in_grid = _Places(np.flatnonzero(mask), like.grid.shape)
        self.count = len(self._in_grid.indices)
        self.is_masked = self.count < mask.size
        if self.count < FEWEST_VOXELS:
            raise VoxwarpError(f"{name}: leaves {self.count} voxels to work on; {FEWEST_VOXELS} are needed")
        z, y, x = (index - index.min() for index in np.nonzero(mask))
        self.shape = box_shape([int(index.max()) + 1 for index in (z, y, x)])
        self._in_box = _Places(np.ravel_multi_index((z + 1, y + 1, x), self.shape[::-1]), self.shape)

    @property
    def reference(self) -> Shape:
        """The index (x, y, z) in the box of one voxel of the mask. The kernels take sums about its value."""
        z, y, x = map(int, np.unravel_index(self._in_box.indices[self.count // 2], self.shape[::-1]))
        return x, y, z

    @cached_property
    def mask(self) -> Array:
        """The mask as one box of zeros and ones, (1, z, y, x) on the device."""
        return self.backend.to_device(self.boxes(np.ones((1, self.count), np.float32)))

    @property
    def grid_mask(self) -> NDArray[np.bool_]:
        """The mask (z, y, x) on the whole grid."""
        return self.volumes(np.ones((1, self.count), np.float32))[0] > 0

    @property
    def extent(self) -> list[int]:
        """How many voxels the mask spans along x, y and z."""
        z, y, x = np.unravel_index(self._in_box.indices, self.shape[::-1])
        return [int(np.ptp(index)) + 1 for index in (x, y, z)]

    @property
    def batch_size(self) -> int:
        """How many boxes to have on the device at once."""
        box_bytes = 4 * math.prod(self.shape)
        return max(1, self.backend.batch_bytes() // box_bytes)

    def narrowed(self, keep: NDArray[np.bool_], name: str) -> "Region":
        """Return a region of the voxels to `keep`, with a box of its own. `name` is for messages."""
        mask = self.grid_mask
        mask.reshape(-1)[self._in_grid.indices[~keep]] = False
        narrowed = Region(mask, self.like, self.backend, name)
        narrowed.is_masked = self.is_masked
        return narrowed

    def part(self, keep: NDArray[np.bool_]) -> "Region":
        """Return a region of the voxels to `keep` in the same box, so that it can measure the same boxes."""
        if keep.all():
            return self
        part = copy.copy(self)
        part._in_grid = _Places(self._in_grid.indices[keep], self._in_grid.shape)
        part._in_box = _Places(self._in_box.indices[keep], self.shape)
        part.count = int(keep.sum())
        vars(part).pop("mask", None)  # the cached one is that of the whole region
        return part

    def inside(self, volume: NDArray[Any]) -> NDArray[Any]:
        """Return the values of a volume (z, y, x) at the mask's voxels."""
        return volume.take(self._in_grid.indices)

    def read(self, series: Series) -> Table:
        """Read a whole series into a table, which lies where the series does."""
        batches = aligned_batches(series, self.like)
        opening = next(batches)
        if gpu_of(opening) is None:
            require_memory(series.header.count * self.count, series.header.name)
            batches = read_ahead(batches)
        table = namespace_of(opening).empty((series.header.count, self.count), np.float32)
        first = 0
        for batch in itertools.chain([opening], batches):
            self._in_grid.gather(batch, out=table[first : first + len(batch)])
            first += len(batch)
        return table

    # Each of the next three leaves its result where its argument is.

    def boxes(self, table: Table) -> Array:
        """Return a table's volumes as boxes."""
        return self._in_box.scatter(table)

    def table(self, boxes: Array) -> Table:
        """Return the table of some boxes."""
        return self._in_box.gather(boxes)

    def volumes(self, table: Table) -> Array:
        """Return a table's volumes on the whole grid, with zeros outside the mask."""
        return self._in_grid.scatter(table)
