"""The one loop that streams a result: read, prepare, sample, convert, write."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from voxwarp.backends.protocol import Backend
from voxwarp.device_arrays import Array, to_host
from voxwarp.limits import require_memory
from voxwarp.messages import progress
from voxwarp.threads import map_ahead, map_in_parallel, read_ahead
from voxwarp.volume import Series, Stack, numbered
from voxwarp.work import ArraySink, Sink, Slab, Work

ENCODED_VOXELS = 1 << 19  # about so many are converted and compressed in one go
MOST_ENCODERS = 16  # threads; each holds a few slabs
THREADS_PER_WRITER = 4  # writing is up to a fifth of a job's work


def stream(work: Work, sink: Sink, backend: Backend) -> None:
    """Compute a result and hand it to `sink`, holding only a few volumes however long the series is.

    The steps overlap. One thread reads, a few prepare, most sample and convert, and a few write.
    """
    pieces = backend.pieces(work)

    def prepare(first_and_batch: tuple[int, Array]) -> Any:
        first, batch = first_and_batch
        return work.prepare(first, to_host(batch), backend.to_device)

    def convert(slab: Slab) -> tuple[Any, int]:
        if not sink.on_device:
            slab = work.convert(slab)
        return sink.encode(slab), slab.values.shape[0] * slab.values.shape[1]

    def sample_and_convert(piece: tuple[Any, range]) -> tuple[Any, int]:
        return convert(work.sample(*piece))

    def write(encoded_and_planes: tuple[Any, int]) -> int:
        encoded, planes = encoded_and_planes
        sink.write(encoded)
        return planes

    batches = numbered(read_ahead(work.read(pieces.volumes)))
    if pieces.slabs:  # each thread samples a slab, and converts it while it is still in cache
        if pieces.preparers:
            prepared = map_in_parallel(prepare, batches, pieces.preparers)
        else:
            prepared = map(prepare, batches)
        todo = ((batch, planes) for batch in prepared for planes in pieces.slabs)
        converted = map_in_parallel(sample_and_convert, todo, pieces.workers)
    else:  # a GPU, or all the threads together, prepare and sample each whole batch
        sampled = backend.sample_batches(work, batches, pieces.volumes, download=not sink.on_device)
        if sink.on_device:
            converted = map(convert, sampled)
        else:
            converted = map_in_parallel(convert, _small_slabs(sampled), min(backend.threads, MOST_ENCODERS))
    written = 0
    for planes in map_ahead(write, converted, -(-backend.threads // THREADS_PER_WRITER), spare=2):
        written += planes
        if work.shows_progress:
            progress(work.header.name, written / (work.header.count * work.header.grid.shape[2]))
    work.conclude()


def copy(series: Series, sink: Sink, threads: int) -> None:
    """Hand a series that needs no computing to `sink`."""
    batches = numbered(series.batches(series.header.batch_size))
    slabs = _small_slabs(Slab(first, 0, batch) for first, batch in batches)
    encoded = map_in_parallel(sink.encode, slabs, min(threads, MOST_ENCODERS))
    for _ in map_ahead(sink.write, encoded, spare=2):
        pass


def gather(work: Work, backend: Backend, *, on_host: bool = False) -> Stack:
    """Compute a whole result in memory: on the backend's device, or else `on_host`."""
    header = work.header
    require_memory(header.count * header.grid.voxels, f"the result for {header.name}")
    xp = np if on_host or work.converts_on_host else backend.xp
    values = xp.empty((header.count, *header.grid.shape[::-1]), header.dtype)
    stream(work, ArraySink(values), backend)
    return Stack(header, values if on_host else backend.to_device(values))


def _small_slabs(large: Iterable[Slab]) -> Iterator[Slab]:
    """Bring slabs to the host, and cut them into ones that stay in cache."""
    for first_volume, first_plane, values in large:
        values = to_host(values)
        count, depth, rows, columns = values.shape
        planes = -(-ENCODED_VOXELS // (rows * columns))
        volumes = 2 * max(1, planes // (2 * depth))  # the two parts of a complex volume stay together
        for n, z in itertools.product(range(0, count, volumes), range(0, depth, planes)):
            yield Slab(first_volume + n, first_plane + z, values[n : n + volumes, z : z + planes])
