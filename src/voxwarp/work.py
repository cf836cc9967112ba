"""What the streaming loop in `pipeline.py` is given: the work to do, and a sink for its results."""

import enum
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from voxwarp.device_arrays import Array, namespace_of
from voxwarp.grid import Grid
from voxwarp.volume import Header, Series

SLAB_VOXELS = 1 << 17  # at least; a slab and its temporaries should stay in cache
SLAB_PLANES = 4  # a slab has a multiple of this, so that the kernels cut it as they would cut the whole

Upload: TypeAlias = Callable[[Array], Array]  # puts a batch on the device


class Slab(NamedTuple):
    """Some planes of some volumes of a result."""

    first_volume: int
    first_plane: int
    values: Array  # (volume, z, y, x)


class Cut(enum.Enum):
    """How finely a CPU may cut some work, to give each thread a piece of its own."""

    SLABS = enum.auto()  # any planes of any volumes
    VOLUMES = enum.auto()  # whole volumes
    BATCHES = enum.auto()  # not at all, so the kernels share each batch among the threads


class Pieces(NamedTuple):
    """How a backend wants some work cut up."""

    volumes: int  # of the source, in each batch
    slabs: list[range] | None = None  # the output planes of each piece; None to sample whole batches in turn
    preparers: int = 0  # threads that prepare batches; with none, the caller's does
    workers: int = 1  # threads that each take a piece from sampling to the sink


class Work:
    """A result that is computed a piece at a time, once. The methods are the steps that a piece goes through.

    Subclasses set `header`, and replace `sample` and whichever other steps they need.
    """

    header: Header  # of the result
    source: Series | None = None  # None where the result is made from no series, as a composed warp is
    cut = Cut.BATCHES
    samples_per_voxel = 1
    interleaves = False  # one point's weights serve several volumes, so a CPU should give it whole groups
    batch_limit: int | None = None  # the most volumes that it can take at once
    shows_progress = True

    def read(self, volumes: int) -> Iterator[Array]:
        """Yield the source in batches (volume, z, y, x) of about so many volumes."""
        if self.source is None:
            return iter([np.empty((1, 0, 0, 0), np.float32)])
        return self.source.batches(volumes)

    def prepare(self, first: int, batch: Array, upload: Upload) -> Any:
        """Return what `sample` needs of a batch whose first volume has that number."""
        return first, batch

    def sample(self, prepared: Any, planes: range | None) -> Slab:
        """Compute a prepared batch's result on those z planes of the output, or on all for None."""
        raise NotImplementedError

    def convert(self, slab: Slab) -> Slab:
        """Return a slab that is on the host in the type that `header` names."""
        return slab

    @property
    def converts_on_host(self) -> bool:
        """Whether `convert` has anything to do. If not, a result may stay on its device."""
        return False

    def conclude(self) -> None:
        """Report on the whole result, once it is written."""


class Sink(Protocol):
    """Where the slabs of a result go."""

    @property
    def on_device(self) -> bool:
        """Whether it takes slabs from a GPU as they are."""

    def encode(self, slab: Slab) -> Any:
        """Return a slab ready to be written. Any thread calls this, while the slab is in its cache."""

    def write(self, encoded: Any) -> None:
        """Write what `encode` returned. A few threads call this, in about the slabs' order."""


class ArraySink:
    """Gathers slabs in an array (volume, z, y, x), on the host or on a GPU."""

    def __init__(self, array: Array) -> None:
        self._array, self._xp = array, namespace_of(array)
        self.on_device = self._xp is not np

    def encode(self, slab: Slab) -> None:
        count, depth = slab.values.shape[:2]
        volumes = slice(slab.first_volume, slab.first_volume + count)
        planes = slice(slab.first_plane, slab.first_plane + depth)
        self._xp.copyto(self._array[volumes, planes], slab.values)

    def write(self, encoded: None) -> None:
        """Nothing is left to do, since slabs can be put in place in any order."""


def slabs_of_depth(planes: int, depth: int) -> list[range]:
    """Cut so many planes into slabs of up to that `depth`, or of SLAB_PLANES if that is more."""
    if depth >= planes:
        return [range(planes)]
    depth = SLAB_PLANES * max(1, depth // SLAB_PLANES)
    return [range(first, min(first + depth, planes)) for first in range(0, planes, depth)]


def cached_depth(grid: Grid, samples_per_voxel: int = 1) -> int:
    """Return how many of a grid's planes make a slab that stays in cache."""
    nx, ny, nz = grid.shape
    return min(nz, SLAB_PLANES * -(-SLAB_VOXELS // (SLAB_PLANES * nx * ny * samples_per_voxel)))
