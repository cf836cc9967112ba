"""Moving a series through a GPU, so that copies overlap the work.

The rule that keeps this right: every kernel runs on the caller's stream, in order, so each finds all earlier
work finished. Only copies run on the lanes' streams, and an event ties each copy to the kernels that it
serves.
"""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import Backend, Stages
from voxwarp.device_arrays import Array
from voxwarp.messages import log
from voxwarp.threads import read_ahead, run_in_pieces
from voxwarp.volume import Series, Slab, numbered

BUFFER_BYTES = 32 << 20  # pinning is slow and pinned memory is scarce; small batches also start sooner
FREE_MEMORY_FRACTION = 1 / 8  # two batches in flight, each with its temporaries


def free_bytes(cupy: Any) -> int:
    return int(cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes())


def pinned_bytes(cupy: Any, size: int) -> NDArray[np.uint8] | None:
    """None where ordinary memory must do, which is slower and no less right."""
    try:
        return np.frombuffer(cupy.cuda.alloc_pinned_memory(size), np.uint8)
    except (MemoryError, cupy.cuda.runtime.CUDARuntimeError) as error:
        log.debug(f"no pinned memory is left ({error}), so copies will not overlap the work")
        return None


class Lane:
    """A stream for copies, with a pinned buffer for each direction. It carries one batch at a time."""

    def __init__(self, backend: Backend) -> None:
        self._backend, self._cupy = backend, backend.xp
        self.stream = self._cupy.cuda.Stream(non_blocking=True)
        self._buffers: dict[str, NDArray[np.uint8] | None] = {}
        # These are held until the lane is waited for, or the pool would give their memory to another stream.
        self._uploaded: Array = None
        self._slab: Slab | None = None
        self._arriving: NDArray[Any] | None = None

    def _pinned(self, direction: str, like: Array) -> NDArray[Any] | None:
        buffer = self._buffers.get(direction, ())
        if buffer is not None and len(buffer) < like.nbytes <= BUFFER_BYTES:
            buffer = self._buffers[direction] = pinned_bytes(self._cupy, like.nbytes)
        if buffer is None or like.nbytes > len(buffer):
            return None
        return np.asarray(buffer)[: like.nbytes].view(like.dtype).reshape(like.shape)

    def _copy(self, to: NDArray[Any], source: NDArray[Any]) -> NDArray[Any]:
        threads = self._backend.threads
        run_in_pieces(
            lambda first, end: np.copyto(to[first:end], source[first:end]), len(to), threads, longest=len(to)
        )
        return to

    def _upload(self, batch: Array) -> Array:
        staged = self._pinned("up", batch) if isinstance(batch, np.ndarray) else None
        if staged is None:
            return self._backend.to_device(batch)
        with self.stream:
            self._uploaded = self._cupy.empty(batch.shape, batch.dtype)
        self._uploaded.set(self._copy(staged, batch), stream=self.stream)
        self._cupy.cuda.get_current_stream().wait_event(self.stream.record())
        return self._uploaded

    def start(self, first: int, batch: Array, stages: Stages, download: bool) -> None:
        self._slab = stages.sample(stages.prepare(first, batch, self._upload), None)
        self.stream.wait_event(self._cupy.cuda.get_current_stream().record())
        self._arriving = self._pinned("down", self._slab.values) if download else None
        if self._arriving is not None:
            self._slab.values.get(stream=self.stream, out=self._arriving, blocking=False)

    def finish(self) -> Iterator[Slab]:
        """Its batch's result, if it has one. That is a copy, since the buffer is used again at once."""
        if slab := self._slab:
            self.stream.synchronize()
            arrived, self._uploaded, self._slab, self._arriving = self._arriving, None, None, None
            yield (
                slab if arrived is None else slab._replace(values=self._copy(np.empty_like(arrived), arrived))
            )

    def abandon(self) -> None:
        if self._slab or self._uploaded is not None:
            self._cupy.cuda.get_current_stream().synchronize()
            self.stream.synchronize()
        self._uploaded = self._slab = self._arriving = None


def _take_lane(backend: Backend, idle: list[Lane]) -> Lane:
    try:
        return idle.pop()
    except IndexError:
        return Lane(backend)


def _through_lanes(
    backend: Backend, lanes: deque[Lane], series: Series, stages: Stages, download: bool
) -> Iterator[Slab]:
    cupy, voxels_in, voxels_out = backend.xp, series.header.grid.voxels, stages.grid.voxels * stages.samples
    fitting = int(free_bytes(cupy) * FREE_MEMORY_FRACTION) // (4 * (voxels_in + voxels_out))
    size, had_room = max(1, min(fitting, BUFFER_BYTES // (4 * max(voxels_in, voxels_out)))), True
    for first, batch in numbered(read_ahead(series.batches(size))):
        while len(batch):
            count = min(size, len(batch))
            try:
                lanes[0].start(first, batch[:count], stages, download)
            except MemoryError:  # CuPy's OutOfMemoryError is one
                if count == 1 and not had_room:
                    raise
                size, had_room = max(1, count // 2), False
            else:
                batch, first, had_room = batch[count:], first + count, True
                lanes.rotate()
                yield from lanes[0].finish()
                continue
            lanes[0].abandon()
            yield from lanes[1].finish()
            cupy.get_default_memory_pool().free_all_blocks()
    yield from lanes[1].finish()


def stream_series(
    backend: Backend, idle: list[Lane], series: Series, stages: Stages, download: bool
) -> Iterator[Slab]:
    """Two lanes are borrowed from `idle`. A slab that could not be pinned is still on the device."""
    backend.xp.cuda.get_current_stream().synchronize()  # another thread reads the series, which may be there
    lanes = [_take_lane(backend, idle) for _ in range(2)]
    try:
        yield from _through_lanes(backend, deque(lanes), series, stages, download)
    finally:
        for lane in reversed(lanes):
            lane.abandon()
            idle.append(lane)
