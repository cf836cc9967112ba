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

from voxwarp.backends.protocol import Backend
from voxwarp.device_arrays import Array, gpu_of
from voxwarp.messages import log
from voxwarp.threads import run_in_pieces
from voxwarp.work import Slab, Work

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

    def start(self, work: Work, first: int, batch: Array, download: bool) -> None:
        """Queue a batch's upload, its kernels and, with `download`, the copy of its result to the host."""
        self._slab = work.sample(work.prepare(first, batch, self._upload), None)
        self.stream.wait_event(self._cupy.cuda.get_current_stream().record())
        if download and gpu_of(self._slab.values) is not None:
            self._arriving = self._pinned("down", self._slab.values)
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


def batch_volumes(cupy: Any, work: Work) -> int:
    """Return how many volumes of the source fit in a lane's buffers, and in the GPU's free memory."""
    if work.source is None:
        return 1
    voxels_in = work.source.header.grid.voxels
    voxels_out = work.header.grid.voxels * work.samples_per_voxel
    fitting = int(free_bytes(cupy) * FREE_MEMORY_FRACTION) // (4 * (voxels_in + voxels_out))
    return max(1, min(fitting, BUFFER_BYTES // (4 * max(voxels_in, voxels_out))))


def sample_through_lanes(
    backend: Backend,
    idle: list[Lane],
    work: Work,
    batches: Iterator[tuple[int, Array]],
    volumes: int,
    download: bool,
) -> Iterator[Slab]:
    """Yield each batch's result, from two lanes that take turns. They are borrowed from `idle`.

    When the GPU runs out of memory, the batches are halved. A slab that could not be pinned is still on the
    device.
    """
    borrowed = [_take_lane(backend, idle) for _ in range(2)]
    lanes, had_room = deque(borrowed), True
    try:
        for first, batch in batches:
            while len(batch):
                count = min(volumes, len(batch))
                try:
                    lanes[0].start(work, first, batch[:count], download)
                except MemoryError:  # CuPy's OutOfMemoryError is one
                    if count == 1 and not had_room:
                        raise
                    volumes, had_room = max(1, count // 2), False
                else:
                    batch, first, had_room = batch[count:], first + count, True
                    lanes.rotate()
                    yield from lanes[0].finish()
                    continue
                # Outside the handler, whose traceback would keep the failed batch's arrays.
                lanes[0].abandon()
                yield from lanes[1].finish()
                backend.xp.get_default_memory_pool().free_all_blocks()
        yield from lanes[1].finish()
    finally:
        for lane in reversed(borrowed):
            lane.abandon()
            idle.append(lane)
