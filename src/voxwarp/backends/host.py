"""What the two backends that compute in host memory share."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import Work
from voxwarp.threads import read_ahead
from voxwarp.volume import BATCH_BYTES, Array, Series, to_host


class HostMemory:
    def __init__(self, threads: int) -> None:
        self.threads = threads

    @property
    def xp(self) -> Any:
        return np

    def to_device(self, array: Array) -> Array:
        return np.require(to_host(array), requirements=["C", "A"])

    def synchronize(self) -> None:
        """Host work is finished when its call returns."""

    def stream(self, series: Series, work: Work, voxels_out: int) -> Iterator[NDArray[Any]]:
        size = max(1, BATCH_BYTES // (4 * max(voxels_out, series.header.grid.voxels)))
        first = 0
        for batch in read_ahead(series.batches(size)):
            yield work(self.to_device(batch), first)
            first += len(batch)
