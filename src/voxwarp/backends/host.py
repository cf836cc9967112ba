"""What the two backends that compute in host memory share."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.params import SERIES_GROUP
from voxwarp.backends.protocol import Rounding, Stages, T
from voxwarp.device_arrays import Array, to_host
from voxwarp.threads import map_in_parallel, read_ahead
from voxwarp.volume import BATCH_BYTES, Header, Series, Slab, each_slab, numbered, slab_planes, slabs_of_depth

PIECE_BYTES = 12 << 20  # of results, at most
HELD_BYTES = 48 << 20  # in all the pieces that are worked on
PIECES_PER_THREAD = 8  # at least, so that none waits long for the last


class HostMemory:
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

    def stream(
        self, series: Series, stages: Stages, finish: Callable[[Slab], T], on_device: bool = False
    ) -> Iterator[T]:
        """Each thread takes a piece through sampling and `finish`, while a few others read and prepare."""
        header, voxels = series.header, stages.grid.voxels * stages.samples

        def prepare(batch: tuple[int, Array]) -> Any:
            return stages.prepare(batch[0], to_host(batch[1]), self.to_device)

        if not stages.in_slabs:  # the kernels share each batch among the threads
            size = max(1, BATCH_BYTES // (4 * max(voxels, header.grid.voxels)))
            wholes = (stages.sample(prepare(one), None) for one in numbered(read_ahead(series.batches(size))))
            return each_slab(wholes, finish, self.threads)
        size, slabs, workers = self._pieces(header, stages)
        batches = numbered(read_ahead(series.batches(size)))
        preparers = max(1, min(self.threads // 3, HELD_BYTES // (12 * size * header.grid.voxels)))
        prepared = (
            map_in_parallel(prepare, batches, preparers) if size < header.count else map(prepare, batches)
        )
        pieces = ((batch, planes) for batch in prepared for planes in slabs)
        return map_in_parallel(lambda piece: finish(stages.sample(*piece)), pieces, workers)

    def _pieces(self, source: Header, stages: Stages) -> tuple[int, list[range], int]:
        """The volumes in a piece, its planes, and how many are worked on at once.

        Python's work is the same for a piece of any size. So a long series gets large pieces, of whole
        volumes if they fit. More threads get smaller ones, so that together they hold no more memory.
        """
        grid, nz = stages.grid, stages.grid.shape[2]
        plane_bytes, usual = 4 * stages.samples * grid.voxels // nz, len(slab_planes(grid, stages.samples)[0])
        fair = max(usual, source.count * nz // (PIECES_PER_THREAD * self.threads))
        planes = min(fair, min(PIECE_BYTES, HELD_BYTES // self.threads) // plane_bytes)  # of all its volumes
        size = planes // nz or min(SERIES_GROUP, planes // usual)
        size = max(1, min(size, source.count, source.batch_size // 4))
        size = max(SERIES_GROUP, size - size % SERIES_GROUP) if stages.interleaved else size
        slabs = slabs_of_depth(nz, planes // size)
        held = size * max(plane_bytes * len(slabs[0]), 4 * source.grid.voxels // len(slabs))
        most = self.threads if source.count == 1 else max(2, HELD_BYTES // held)
        return size, slabs, min(self.threads, most)

    @staticmethod
    def as_floats(volumes: Array, ranges: bool) -> tuple[Array, NDArray[Any] | None]:
        limits = np.stack([volumes.min(axis=(1, 2, 3)), volumes.max(axis=(1, 2, 3))], 1) if ranges else None
        return volumes.astype(np.float32, copy=False), limits

    @staticmethod
    def as_integers(volumes: Array, rounding: Rounding) -> tuple[Array, bool]:
        """A host can do this for any type of integer."""
        (lowest, highest), slack = rounding.limits, rounding.slack
        if volumes.dtype.kind == "f":
            volumes = np.rint(volumes) if slack is None else np.trunc(volumes * np.float64(1 + slack))
        clipped = not lowest <= volumes.min().item() <= volumes.max().item() <= highest
        if clipped:
            volumes = np.clip(np.nan_to_num(volumes.astype(float)), lowest, np.nextafter(highest + 1.0, 0))
        return volumes.astype(rounding.dtype), clipped
