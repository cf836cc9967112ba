"""What the two backends that compute in host memory share."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.arrays import Array, to_host
from voxwarp.backends.protocol import T, Work
from voxwarp.threads import read_ahead
from voxwarp.volume import BATCH_BYTES, Series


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

    def stream(self, series: Series, work: Work, voxels_out: int) -> Iterator[NDArray[Any]]:
        size = max(1, BATCH_BYTES // (4 * max(voxels_out, series.header.grid.voxels)))
        first = 0
        for batch in read_ahead(series.batches(size)):
            yield work(to_host(batch), first, self.to_device)
            first += len(batch)
