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
FREE_MEMORY_FRACTION = 1 / 8  # for one batch, since two are in flight and each has its temporaries


def free_bytes(cupy: Any) -> int:
    """Return the current GPU's free memory, with what CuPy's pool holds and is not using."""
    unclaimed = cupy.cuda.runtime.memGetInfo()[0]
    return int(unclaimed + cupy.get_default_memory_pool().free_bytes())


def pinned_bytes(cupy: Any, size: int) -> NDArray[np.uint8] | None:
    """Return `size` bytes of pinned host memory, or None if they cannot be had.

    Ordinary memory must then do, which is slower and no less right.
    """
    try:
        return np.frombuffer(cupy.cuda.alloc_pinned_memory(size), np.uint8)
    except (MemoryError, cupy.cuda.runtime.CUDARuntimeError) as error:
        log.debug(f"no pinned memory is left ({error}), so copies will not overlap the work")
        return None


class Lane:
    """A stream for copies, with a pinned buffer for each direction. It carries one batch at a time."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._cupy = backend.xp
        self.stream = self._cupy.cuda.Stream(non_blocking=True)
        # By direction, "up" or "down". None means that pinning failed, and it is not tried again.
        self._buffers: dict[str, NDArray[np.uint8] | None] = {}
        # These are held until the lane is waited for, or the pool would give their memory to another stream.
        self._uploaded: Array = None  # the batch, on the device
        self._slab: Slab | None = None  # its result
        self._arriving: NDArray[Any] | None = None  # the pinned array that the result is being copied into

    def _pinned(self, direction: str, like: Array) -> NDArray[Any] | None:
        """Return a pinned array with the shape and type of `like`, or None if there is no room for one.

        It is a view of the buffer for that direction, which grows as needed up to BUFFER_BYTES.
        """
        buffer = self._buffers.get(direction, np.empty(0, np.uint8))
        if buffer is not None and len(buffer) < like.nbytes <= BUFFER_BYTES:
            buffer = pinned_bytes(self._cupy, like.nbytes)
            self._buffers[direction] = buffer
        if buffer is None or like.nbytes > len(buffer):
            return None
        return buffer[: like.nbytes].view(like.dtype).reshape(like.shape)

    def _copy(self, target: NDArray[Any], source: NDArray[Any]) -> NDArray[Any]:
        """Copy volumes on the host with all the backend's threads, and return `target`."""

        def copy_volumes(first: int, end: int) -> None:
            np.copyto(target[first:end], source[first:end])

        run_in_pieces(copy_volumes, len(target), self._backend.threads, longest=len(target))
        return target

    def _release_batch(self) -> None:
        """Let go of the batch's arrays. Their copies must have finished."""
        self._uploaded = None
        self._slab = None
        self._arriving = None

    def _upload(self, batch: Array) -> Array:
        """Return a batch on the device. Kernels that are queued later wait for its copy to finish."""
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
        """Wait for the lane's batch and yield its result. A lane without one yields nothing.

        A result that was downloaded is copied out of the pinned buffer, since that is used again at once.
        """
        slab = self._slab
        if slab is None:
            return
        self.stream.synchronize()
        arrived = self._arriving
        self._release_batch()
        if arrived is None:
            yield slab
        else:
            yield slab._replace(values=self._copy(np.empty_like(arrived), arrived))

    def abandon(self) -> None:
        """Drop the lane's batch, once no kernel or copy can still be using its memory."""
        if self._slab is not None or self._uploaded is not None:
            self._cupy.cuda.get_current_stream().synchronize()
            self.stream.synchronize()
        self._release_batch()


def _take_lane(backend: Backend, idle: list[Lane]) -> Lane:
    """Return an idle lane, or else a new one. Other threads may be taking lanes from the same list."""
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
    fit_on_gpu = int(free_bytes(cupy) * FREE_MEMORY_FRACTION) // (4 * (voxels_in + voxels_out))
    fit_in_buffers = BUFFER_BYTES // (4 * max(voxels_in, voxels_out))
    return max(1, min(fit_on_gpu, fit_in_buffers))


def sample_through_lanes(
    backend: Backend,
    idle: list[Lane],
    work: Work,
    batches: Iterator[tuple[int, Array]],
    volumes: int,
    download: bool,
) -> Iterator[Slab]:
    """Yield each batch's result, from two lanes that take turns. They are borrowed from `idle`.

    Up to so many `volumes` go at once. When the GPU runs out of memory that number is halved, and it is an
    error only if one volume does not fit after memory has been freed. Even with `download`, a slab stays on
    the device if there is no pinned memory for it.
    """
    borrowed = [_take_lane(backend, idle) for _ in range(2)]
    lanes = deque(borrowed)  # the first is free, and the second may be busy
    had_room = True  # whether the last start succeeded
    try:
        for first, batch in batches:
            while len(batch):
                count = min(volumes, len(batch))
                try:
                    lanes[0].start(work, first, batch[:count], download)
                except MemoryError:  # CuPy's OutOfMemoryError is one
                    if count == 1 and not had_room:
                        raise
                    volumes = max(1, count // 2)
                    had_room = False
                else:
                    batch = batch[count:]
                    first += count
                    had_room = True
                    lanes.rotate()
                    yield from lanes[0].finish()
                    continue
                # Free memory here and not in the handler, whose traceback keeps the failed batch's arrays.
                lanes[0].abandon()
                yield from lanes[1].finish()
                backend.xp.get_default_memory_pool().free_all_blocks()
        yield from lanes[1].finish()
    finally:
        for lane in reversed(borrowed):
            lane.abandon()
            idle.append(lane)
