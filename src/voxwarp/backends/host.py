"""What the two backends that compute in host memory share."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.params import SERIES_GROUP
from voxwarp.backends.protocol import Backend, Rounding, T
from voxwarp.device_arrays import Array, to_host
from voxwarp.grid import Grid
from voxwarp.volume import BATCH_BYTES, Header
from voxwarp.work import SLAB_PLANES, Cut, Pieces, Slab, Work, cached_depth, slabs_of_depth

PIECE_BYTES = 12 << 20  # the most that one piece's result should take
HELD_BYTES = 48 << 20  # the most that all the pieces in hand should take together
PIECES_PER_THREAD = 8  # at least, so that none waits long for the last


def voxels_in_hand(backend: Backend, grid: Grid) -> int:
    """Return the least of one volume's voxels that are held while it is made in slabs. A GPU makes all."""
    nx, ny, nz = grid.shape
    return nx * ny * min(nz, 2 * SLAB_PLANES * backend.threads) if backend.on_host else grid.voxels


class HostMemory:
    """The part of the `Backend` protocol that is about memory and threads."""

    name: str
    on_host = True

    def __init__(self, threads: int) -> None:
        self.threads = threads

    @property
    def xp(self) -> Any:
        return np

    def to_device(self, array: Array) -> Array:
        return np.require(to_host(array), requirements=["C_CONTIGUOUS", "ALIGNED"])

    def run(self, call: Callable[[], T]) -> T:
        return call()

    def synchronize(self) -> None:
        """Host work is finished when its call returns."""

    def batch_bytes(self) -> int:
        return BATCH_BYTES

    def pieces(self, work: Work) -> Pieces:
        """Return pieces that give each thread work of its own, as far as the work's `cut` allows."""
        grid = work.header.grid
        if work.source is None:
            if work.cut is not Cut.SLABS:
                return Pieces(1)
            return Pieces(1, slabs_of_depth(grid.shape[2], cached_depth(grid)), workers=self.threads)
        source = work.source.header
        if work.cut is Cut.SLABS:
            return self._slab_pieces(source, work)
        voxels = max(grid.voxels * work.samples_per_voxel, source.grid.voxels)
        volumes = work.batch_limit or max(1, BATCH_BYTES // (4 * voxels))
        if work.cut is Cut.BATCHES or self.threads == 1 or source.count < self.threads:
            return Pieces(volumes)
        # Each thread takes whole volumes, few enough at a time to stay in cache.
        volumes = max(1, min(volumes // 4, source.count // self.threads))
        return Pieces(volumes, [range(grid.shape[2])], workers=self.threads)

    def _slab_pieces(self, source: Header, work: Work) -> Pieces:
        """Return the pieces for a series that can be sampled a slab at a time.

        Python's work is the same for a piece of any size. So a long series gets large pieces, of whole
        volumes if they fit. More threads get smaller ones, so that together they hold no more memory.
        """
        grid = work.header.grid
        nz = grid.shape[2]
        cached_planes = cached_depth(grid, work.samples_per_voxel)
        plane_bytes = 4 * work.samples_per_voxel * grid.voxels // nz

        # How many planes a piece has, in all its volumes together.
        fair_share = max(cached_planes, source.count * nz // (PIECES_PER_THREAD * self.threads))
        most_bytes = min(PIECE_BYTES, HELD_BYTES // self.threads)
        planes = min(fair_share, most_bytes // plane_bytes)

        # Those make whole volumes if they can, and otherwise the same slab of a few volumes.
        volumes = planes // nz
        if volumes == 0:
            volumes = min(SERIES_GROUP, planes // cached_planes)
        volumes = max(1, min(volumes, source.count, source.batch_size // 4))
        if work.interleaves:
            volumes = max(SERIES_GROUP, volumes - volumes % SERIES_GROUP)
        slabs = slabs_of_depth(nz, planes // volumes)

        # No more threads take part than HELD_BYTES has room for.
        workers = self.threads
        if source.count > 1:
            slab_bytes = plane_bytes * len(slabs[0])
            source_bytes_per_slab = 4 * source.grid.voxels // len(slabs)
            piece_bytes = volumes * max(slab_bytes, source_bytes_per_slab)
            workers = min(workers, max(2, HELD_BYTES // piece_bytes))
        preparers = 0
        if source.count > volumes:  # a lone batch is prepared by all the threads together
            preparing_bytes = 3 * 4 * volumes * source.grid.voxels  # a filter holds three copies
            preparers = max(1, min(self.threads // 3, HELD_BYTES // preparing_bytes))
        return Pieces(volumes, slabs, preparers, workers)

    def sample_batches(
        self, work: Work, batches: Iterator[tuple[int, Array]], volumes: int, download: bool
    ) -> Iterator[Slab]:
        for first, batch in batches:
            yield work.sample(work.prepare(first, to_host(batch), self.to_device), None)

    @staticmethod
    def as_floats(volumes: Array, ranges: bool) -> tuple[Array, NDArray[Any] | None]:
        limits = None
        if ranges:
            limits = np.stack([volumes.min(axis=(1, 2, 3)), volumes.max(axis=(1, 2, 3))], 1)
        return volumes.astype(np.float32, copy=False), limits

    @staticmethod
    def as_integers(volumes: Array, rounding: Rounding) -> tuple[Array, bool]:
        """Return the volumes in any type of integer, and whether any value was clipped to fit."""
        lowest, highest = rounding.limits
        slack = rounding.slack
        if volumes.dtype.kind == "f":
            volumes = np.rint(volumes) if slack is None else np.trunc(volumes * np.float64(1 + slack))
        # Written this way round, a NaN counts as clipped too. It becomes 0.
        clipped = not lowest <= volumes.min().item() <= volumes.max().item() <= highest
        if clipped:
            # As a float, the highest 64-bit integer would round up, and then no longer fit.
            ceiling = np.nextafter(highest + 1.0, 0)
            volumes = np.clip(np.nan_to_num(volumes.astype(float)), lowest, ceiling)
        return volumes.astype(rounding.dtype), clipped

    @staticmethod
    def medians(table: Array) -> Array:
        """Return the median of each column. Sorting is several times as fast as numpy.median."""
        ordered = np.sort(table, axis=0)
        return (ordered[(len(table) - 1) // 2] + ordered[len(table) // 2]) * np.float32(0.5)
