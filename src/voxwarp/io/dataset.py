"""Opening a dataset, and reading its volumes as float32 or complex64."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError, warn
from voxwarp.io import brik, nifti
from voxwarp.io.atomic import recovery
from voxwarp.io.compression import GREATEST_RATIO, PIECE_BYTES, compression_of, open_bytes, reading
from voxwarp.io.layout import Layout
from voxwarp.io.names import DatasetFiles, candidates, is_compressed_name, is_file, locate, parse_selector
from voxwarp.limits import MAX_MILLIMETRES, MAX_TEXT_BYTES, require_memory
from voxwarp.threads import share
from voxwarp.volume import Header

PIECE_VOXELS = 1 << 18  # converted and checked while they are in cache


def zero_non_finite(values: Any, xp: Any = np) -> int:
    """Put 0 for NaN and infinity, in place, and return how many there were."""
    finite = xp.isfinite(values)
    if finite.all():
        return 0
    values[~finite] = 0
    return int(finite.size - finite.sum())


def warn_non_finite(name: str, count: int) -> None:
    if count:
        warn(f"{name}: {count} values are NaN or infinite, and count as zero")


def first_wild_value(values: Any, xp: Any = np) -> int | None:
    """The flat index of the first displacement that is not finite or is absurdly large."""
    if float(values.min()) > -MAX_MILLIMETRES and float(values.max()) < MAX_MILLIMETRES:
        return None
    return int((xp.abs(values) < MAX_MILLIMETRES).argmin())


def wild_displacement(header: Header, flat_index: int) -> VoxwarpError:
    z, y, x = np.unravel_index(flat_index % header.grid.voxels, header.grid.shape[::-1])
    return VoxwarpError(
        f"{header.name}: the displacement at voxel ({x}, {y}, {z}) is NaN, infinite or absurdly large"
    )


@dataclass(frozen=True, eq=False)
class Dataset:
    """A file whose header has been read. Its volumes are read when asked for."""

    header: Header
    files: DatasetFiles
    source: Path  # the data file, or its staged copy
    compression: str
    layout: Layout
    indices: Sequence[int]
    threads: int
    displacements: bool = False  # a value that is not finite is then an error, not a zero

    def first(self, count: int, displacements: bool = False) -> "Dataset":
        header = self.header.selected(range(count))
        return replace(self, header=header, indices=self.indices[:count], displacements=displacements)

    def _fill(self, file: IO[bytes], start: int, raw: NDArray[Any]) -> None:
        buffer = raw.view(np.uint8).data
        if self.compression:
            file.seek(start)
        while buffer:
            count = file.readinto(buffer) if self.compression else os.preadv(file.fileno(), [buffer], start)  # type: ignore[attr-defined]
            if not count:
                raise EOFError
            buffer, start = buffer[count:], start + count

    def _read_piece(self, file: IO[bytes], index: int, start: int, volume: NDArray[Any], first: int) -> int:
        """Read part of stored volume `index`, which starts at byte `start`. Counts the values zeroed."""
        dtype, slope, intercept = self.layout.dtypes[index], self.layout.slopes[index], self.layout.intercept
        values = volume[first : first + PIECE_VOXELS]
        raw = values if dtype == values.dtype else np.empty(len(values), dtype)
        self._fill(file, start + first * dtype.itemsize, raw)
        scaled = (slope, intercept) != (1, 0)
        with np.errstate(all="ignore"):
            if scaled:
                values[...] = raw * np.float64(slope) + intercept
            elif raw is not values:
                values[...] = raw
            if not self.displacements:
                return zero_non_finite(values) if scaled or dtype.kind in "fc" else 0
            if (wild := first_wild_value(values)) is not None:
                raise wild_displacement(self.header, first + wild)
        return 0

    def _read_batch(
        self, file: IO[bytes], indices: Sequence[int], starts: list[int]
    ) -> tuple[NDArray[Any], int]:
        voxels = self.header.grid.voxels
        batch = np.empty((len(indices), voxels), self.header.dtype)
        pieces = [(n, first) for n in range(len(indices)) for first in range(0, voxels, PIECE_VOXELS)]
        zeroed: list[int] = []

        def read(begin: int, end: int) -> None:
            for n, first in pieces[begin:end]:
                zeroed.append(self._read_piece(file, indices[n], starts[indices[n]], batch[n], first))

        share(read, len(pieces), 1 if self.compression else self.threads, longest=8)
        return batch.reshape(-1, *self.header.grid.shape[::-1]), sum(zeroed)

    def batches(self, size: int) -> Iterator[NDArray[Any]]:
        header, zeroed = self.header, 0
        require_memory(min(size, header.count) * header.grid.voxels, header.name)
        starts = self.layout.starts(header.grid.voxels)
        with reading(header.name), open_bytes(self.source, self.compression) as file:
            for first in range(0, header.count, size):
                batch, count = self._read_batch(file, self.indices[first : first + size], starts)
                zeroed += count
                if first + size >= header.count:
                    while self.compression and file.read(PIECE_BYTES):
                        pass  # only the end of the stream holds its checksum
                    warn_non_finite(header.name, zeroed)
                yield batch


def dataset_exists(name: str) -> bool:
    return locate(name) is not None


def _find(name: str, current: Callable[[Path], Path]) -> tuple[DatasetFiles, str | None]:
    if "\0" not in name:
        for header in {
            files.header for text in (name, name.rpartition("[")[0]) for files in candidates(text)
        }:
            recovery.settle(header)
    if found := locate(name, lambda path: is_file(current(path))):
        return found
    if is_file(Path(name)):
        raise VoxwarpError(f"{name}: is not named as a NIfTI or AFNI dataset (.nii, .nii.gz, .hdr or .HEAD)")
    raise VoxwarpError(f"{name[:500]}: no such file")


def select(header: Header, selector: str | None) -> tuple[Header, Sequence[int]]:
    if selector is None:
        return header, range(header.count)
    indices = parse_selector(selector, header.count, header.labels, header.name)
    return header.selected(indices), indices


def open_dataset(
    name: str, threads: int = 1, current: Callable[[Path], Path] = Path, header_only: bool = False
) -> Dataset:
    """`current` says where a file's contents are. With `header_only` the data may be absent."""
    files, selector = _find(name, current)
    header_file, data_file = current(files.header), current(files.data)
    with reading(name), open_bytes(header_file, compression := compression_of(header_file)) as file:
        if files.is_brik:
            header, layout = brik.decode(file.read(MAX_TEXT_BYTES), name)
        else:
            header, layout = nifti.decode(file, name, files.is_single)
    if not header_only:
        with reading(name if files.is_single else str(files.data)):
            if not files.is_single:  # bare data may start like a gzip stream by chance
                compression = compression_of(data_file) if is_compressed_name(files.data) else ""
            needed, held = layout.starts(header.grid.voxels)[-1], data_file.stat().st_size
        if needed > held * GREATEST_RATIO[compression]:
            raise VoxwarpError(
                f"{name}: the file is cut short: its header claims {needed} bytes, and it has {held}"
            )
        require_memory(header.grid.voxels, name)
    header, indices = select(header, selector)
    return Dataset(header, files, data_file, compression, layout, indices, threads)
