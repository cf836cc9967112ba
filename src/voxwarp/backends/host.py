"""What the two backends that compute in host memory share."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.params import SERIES_GROUP
from voxwarp.backends.protocol import Rounding, T
from voxwarp.device_arrays import Array, to_host
from voxwarp.volume import BATCH_BYTES, Header
from voxwarp.work import Cut, Pieces, Slab, Work, cached_depth, slabs_of_depth

PIECE_BYTES = 12 << 20  # of results, at most
HELD_BYTES = 48 << 20  # in all the pieces that are worked on
PIECES_PER_THREAD = 8  # at least, so that none waits long for the last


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
        return np.require(to_host(array), requirements=["C", "A"])

    def run(self, call: Callable[[], T]) -> T:
        return call()

    def synchronize(self) -> None:
        """Host work is finished when its call returns."""

    def batch_bytes(self) -> int:
        return BATCH_BYTES

    def pieces(self, work: Work) -> Pieces:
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
        volumes = max(1, min(volumes // 4, source.count // self.threads))  # these stay in cache
        return Pieces(volumes, [range(grid.shape[2])], workers=self.threads)

    def _slab_pieces(self, source: Header, work: Work) -> Pieces:
        """Size the pieces of a series that can be sampled a slab at a time.

        Python's work is the same for a piece of any size. So a long series gets large pieces, of whole
        volumes if they fit. More threads get smaller ones, so that together they hold no more memory.
        """
        grid = work.header.grid
        nz, cached = grid.shape[2], cached_depth(grid, work.samples_per_voxel)
        plane_bytes = 4 * work.samples_per_voxel * grid.voxels // nz
        fair_share = max(cached, source.count * nz // (PIECES_PER_THREAD * self.threads))
        most_bytes = min(PIECE_BYTES, HELD_BYTES // self.threads)
        planes = min(fair_share, most_bytes // plane_bytes)  # in all the volumes of a piece

        volumes = planes // nz or min(SERIES_GROUP, planes // cached)
        volumes = max(1, min(volumes, source.count, source.batch_size // 4))
        if work.interleaves:
            volumes = max(SERIES_GROUP, volumes - volumes % SERIES_GROUP)
        slabs = slabs_of_depth(nz, planes // volumes)

        workers, preparers = self.threads, 0
        if source.count > 1:
            piece_bytes = volumes * max(plane_bytes * len(slabs[0]), 4 * source.grid.voxels // len(slabs))
            workers = min(workers, max(2, HELD_BYTES // piece_bytes))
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
        limits = np.stack([volumes.min(axis=(1, 2, 3)), volumes.max(axis=(1, 2, 3))], 1) if ranges else None
        return volumes.astype(np.float32, copy=False), limits

    @staticmethod
    def as_integers(volumes: Array, rounding: Rounding) -> tuple[Array, bool]:
        """Round to any type of integer, and return whether any value was clipped to fit."""
        lowest, highest = rounding.limits
        slack = rounding.slack
        if volumes.dtype.kind == "f":
            volumes = np.rint(volumes) if slack is None else np.trunc(volumes * np.float64(1 + slack))
        clipped = not lowest <= volumes.min().item() <= volumes.max().item() <= highest
        if clipped:
            volumes = np.clip(np.nan_to_num(volumes.astype(float)), lowest, np.nextafter(highest + 1.0, 0))
        return volumes.astype(rounding.dtype), clipped
