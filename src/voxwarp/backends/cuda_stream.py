"""Moving a series through a GPU: pinned buffers on two streams, so that copies overlap compute."""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import Work
from voxwarp.errors import VoxwarpError
from voxwarp.threads import read_ahead
from voxwarp.volume import Array, Series

LARGEST_BATCH_BYTES = 256 << 20  # pinned host memory is scarce, and larger batches gain nothing
FREE_MEMORY_SHARE = 1 / 8  # two batches in flight, each with its temporaries


class _Flight(NamedTuple):
    stream: Any
    result: NDArray[Any]
    in_use: tuple[Array, ...]  # must outlive the stream's work


def _pinned(cupy: Any, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    count = int(np.prod(shape))
    return np.frombuffer(cupy.cuda.alloc_pinned_memory(count * dtype.itemsize), dtype, count).reshape(shape)


def _launch(cupy: Any, stream: Any, batch: Array, first: int, work: Work) -> _Flight:
    with stream:
        if isinstance(batch, np.ndarray):
            staged = _pinned(cupy, batch.shape, batch.dtype)
            staged[...] = batch
            volumes = cupy.empty(batch.shape, batch.dtype)
            volumes.set(staged, stream=stream)
        else:
            staged = volumes = cupy.ascontiguousarray(cupy.asarray(batch))
        try:
            out = cupy.ascontiguousarray(work(volumes, first))
            result = _pinned(cupy, out.shape, out.dtype)
        except MemoryError:
            stream.synchronize()  # the upload still reads `staged`
            raise
        out.get(stream=stream, out=result, blocking=False)
    return _Flight(stream, result, (staged, out))


def _land(flights: deque[_Flight], keep: int = 0) -> Iterator[NDArray[Any]]:
    while len(flights) > keep:
        flights[0].stream.synchronize()
        yield flights.popleft().result


def stream_series(cupy: Any, series: Series, work: Work, voxels_out: int) -> Iterator[NDArray[Any]]:
    header, pool = series.header, cupy.get_default_memory_pool()
    free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
    volume_bytes = np.dtype(header.dtype).itemsize * (header.grid.voxels + voxels_out)
    size = max(1, int(min(free * FREE_MEMORY_SHARE, LARGEST_BATCH_BYTES) // volume_bytes))
    # Blocking streams wait for the default stream, where the work's shared inputs were made.
    streams = deque(cupy.cuda.Stream(non_blocking=False) for _ in range(2))
    flights: deque[_Flight] = deque()
    first = 0
    for batch in read_ahead(series.batches(size)):
        while len(batch):
            count = min(size, len(batch))
            try:
                flights.append(_launch(cupy, streams[0], batch[:count], first, work))
            except MemoryError:  # CuPy's OutOfMemoryError is one
                if count == 1 and not flights:
                    raise VoxwarpError(
                        f"{header.name}: not even one volume fits in the GPU's free memory; use --device cpu"
                    ) from None
                size = max(1, count // 2)
            else:
                batch, first = batch[count:], first + count
                streams.rotate()
                yield from _land(flights, keep=1)
                continue
            yield from _land(flights)
            pool.free_all_blocks()
    yield from _land(flights)
