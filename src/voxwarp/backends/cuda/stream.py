"""Moving a series through a GPU: a small ring of pinned buffers on two streams, so copies overlap compute."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.arrays import Array
from voxwarp.backends.protocol import Backend, Work
from voxwarp.errors import log
from voxwarp.threads import read_ahead
from voxwarp.volume import Series

BUFFER_BYTES = 32 << 20  # pinning is slow and pinned memory is scarce; small batches also start sooner
FREE_MEMORY_FRACTION = 1 / 8  # two batches in flight, each with its temporaries


def free_bytes(cupy: Any) -> int:
    return int(cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes())


class _Lane:
    """A stream with a buffer for each direction. It carries one batch at a time."""

    def __init__(self, backend: Backend) -> None:
        self._backend, self._cupy = backend, backend.xp
        # A blocking stream waits for the default stream, where the work's shared inputs were made.
        self._stream = self._cupy.cuda.Stream(non_blocking=False)
        self._buffers: dict[str, NDArray[np.uint8] | None] = {}
        self._result: tuple[Array, NDArray[Any] | None] | None = None

    def _pinned(self, direction: str, like: Array) -> NDArray[Any] | None:
        """None where ordinary memory must do, which is slower and no less right."""
        if direction not in self._buffers and like.nbytes <= BUFFER_BYTES:  # the first batch is the largest
            try:
                self._buffers[direction] = np.frombuffer(
                    self._cupy.cuda.alloc_pinned_memory(like.nbytes), np.uint8
                )
            except (MemoryError, self._cupy.cuda.runtime.CUDARuntimeError) as error:
                log.debug(f"no pinned memory is left ({error}), so copies will not overlap the work")
                self._buffers[direction] = None
        buffer = self._buffers.get(direction)
        if buffer is None or like.nbytes > len(buffer):
            return None
        return buffer[: like.nbytes].view(like.dtype).reshape(like.shape)

    def _upload(self, batch: Array) -> Array:
        staged = self._pinned("up", batch) if isinstance(batch, np.ndarray) else None
        if staged is None:
            return self._backend.to_device(batch)
        staged[...] = batch
        volumes = self._cupy.empty(batch.shape, batch.dtype)
        volumes.set(staged, stream=self._stream)
        return volumes

    def start(self, batch: Array, first: int, work: Work) -> None:
        with self._stream:
            try:
                out = work(batch, first, self._upload)
            except MemoryError:
                self._stream.synchronize()  # the upload still reads its buffer
                raise
            self._result = out, self._pinned("down", out)
            if self._result[1] is not None:
                out.get(stream=self._stream, out=self._result[1], blocking=False)

    def finish(self) -> Iterator[NDArray[Any]]:
        """Its batch's result, if it has one. That is a copy, since the buffer is used again at once."""
        if self._result:
            self._stream.synchronize()
            result = self._result[0].get() if self._result[1] is None else self._result[1].copy()
            self._result = None
            yield result


def stream_series(backend: Backend, series: Series, work: Work, voxels_out: int) -> Iterator[NDArray[Any]]:
    cupy, voxels_in = backend.xp, series.header.grid.voxels
    fitting = int(free_bytes(cupy) * FREE_MEMORY_FRACTION) // (4 * (voxels_in + voxels_out))
    size = max(1, min(fitting, BUFFER_BYTES // (4 * max(voxels_in, voxels_out))))
    lanes, first, had_room = deque(_Lane(backend) for _ in range(2)), 0, True
    for batch in read_ahead(series.batches(size)):
        while len(batch):
            count = min(size, len(batch))
            try:
                lanes[0].start(batch[:count], first, work)
            except MemoryError:  # CuPy's OutOfMemoryError is one
                if count == 1 and not had_room:
                    raise
                size, had_room = max(1, count // 2), False
            else:
                batch, first, had_room = batch[count:], first + count, True
                lanes.rotate()
                yield from lanes[0].finish()
                continue
            yield from lanes[1].finish()
            cupy.get_default_memory_pool().free_all_blocks()
    yield from lanes[1].finish()
