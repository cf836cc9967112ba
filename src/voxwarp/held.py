"""Holding a whole series for work along time: in memory, or a long one in a temporary file."""

import os
import weakref
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import to_host
from voxwarp.errors import VoxwarpError
from voxwarp.limits import memory_limit, require_memory
from voxwarp.messages import log, note
from voxwarp.volume import Header, Series, numbered

MOST_IN_MEMORY = 512 << 20  # bytes, or a quarter of the memory that is allowed if that is less
BLOCK_BYTES = 32 << 20  # about so much is worked on at once


def _file_for(size: int, name: str) -> IO[bytes] | None:
    """Return a file for so many bytes, or None if they are few or there is no room.

    It has no name, so a killed run leaves nothing behind.
    """
    if size <= min(MOST_IN_MEMORY, memory_limit() // 4):
        return None
    import shutil
    import tempfile

    try:
        folder = os.environ.get("TMPDIR") or tempfile.gettempdir()
        if shutil.disk_usage(folder).free > 2 * size:
            log.debug(f"{name}: is held in a temporary file of {size / 1e9:.3g} GB, in {folder}")
            return tempfile.TemporaryFile(dir=folder)
        obstacle = f"{folder} has too little room"
    except OSError as error:
        obstacle = f"no temporary file can be made ({error})"
    note(f"{name}: its {size / 1e9:.3g} GB are held in memory, since {obstacle}; TMPDIR chooses the folder")
    return None


class HeldSeries:
    """A copy of a series, whose time courses can be changed before it is read again."""

    def __init__(self, header: Header, source: Series) -> None:
        """Read all of `source` into the type that `header` names."""
        self.header = header
        nx, ny, nz = header.grid.shape
        self._plane_bytes = nx * ny * np.dtype(header.dtype).itemsize
        size = header.count * nz * self._plane_bytes
        self._file = _file_for(size, header.name)
        if self._file:
            weakref.finalize(self, self._file.close)
        else:
            require_memory(size / 4, header.name)
            self._array = np.empty((header.count, nz, ny, nx), header.dtype)
        for first, batch in numbered(source.batches(header.batch_size)):
            if self._file:
                self._write(first, 0, np.ascontiguousarray(to_host(batch), header.dtype))
            else:
                self._array[first : first + len(batch)] = to_host(batch)

    def _file_at(self, volume: int, plane: int) -> Any:
        assert self._file
        self._file.seek((volume * self.header.grid.shape[2] + plane) * self._plane_bytes)
        return self._file

    def _write(self, first_volume: int, first_plane: int, block: NDArray[Any]) -> None:
        try:
            for number, planes in enumerate(block, first_volume):
                file = self._file_at(number, first_plane)
                file.write(planes.data)
                file.flush()
        except OSError as error:
            raise VoxwarpError(
                f"{self.header.name}: its temporary copy cannot be written: {error.strerror}; "
                "TMPDIR chooses the folder"
            ) from None

    def _read(self, volumes: range, planes: range) -> NDArray[Any]:
        """Return a block (volume, z, y, x): a view of the memory, or a copy from the file."""
        if not self._file:
            return self._array[volumes.start : volumes.stop, planes.start : planes.stop]
        nx, ny, _ = self.header.grid.shape
        block = np.empty((len(volumes), len(planes), ny, nx), self.header.dtype)
        for number, part in zip(volumes, block, strict=True):
            self._file_at(number, planes.start).readinto(part.data)
        return block

    def editable_blocks(self) -> Iterator[tuple[range, NDArray[Any]]]:
        """Yield a few z planes at a time, with their values (volume, z, y, x). Changes to those are kept."""
        count, nz = self.header.count, self.header.grid.shape[2]
        depth = max(1, BLOCK_BYTES // (count * self._plane_bytes))
        for first in range(0, nz, depth):
            planes = range(first, min(first + depth, nz))
            block = self._read(range(count), planes)
            yield planes, block
            if self._file:
                self._write(0, first, block)

    def batches(self, size: int) -> Iterator[NDArray[Any]]:
        count, nz = self.header.count, self.header.grid.shape[2]
        for first in range(0, count, size):
            yield self._read(range(first, min(first + size, count)), range(nz))
