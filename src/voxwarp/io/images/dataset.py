"""Reading the volumes of a dataset whose header is known."""

import abc
import contextlib
import functools
import itertools
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.exact import LARGEST_EXACT, cast_exactly, has_large_labels, is_wide
from voxwarp.frozen import frozen
from voxwarp.io.atomic.contents import stamp
from voxwarp.io.compression import fill, open_bytes, read_exactly, read_to_checksum, reading
from voxwarp.io.images.layout import Layout
from voxwarp.io.images.names import DatasetFiles
from voxwarp.io.selectors import ValueSelector
from voxwarp.limits import MAX_MILLIMETRES, are_finite_displacements, require_memory
from voxwarp.messages import progress, warn
from voxwarp.threads import run_in_pieces
from voxwarp.volume import SHORT_INTEGERS, Header, Series, Stack, read_all

PIECE_VOXELS = 1 << 18  # a piece of a volume is converted and checked while it is in the CPU's cache
PIECES_HELD = 64  # how many pieces of a compressed file are read before they are converted
FEWEST_TO_INFLATE = 4  # threads; with fewer, a series that streams is inflated on just one
_PIECES_PER_TASK = 8  # the most that a thread takes on at a time
# What becomes of a value that is not finite. An image's is zero; a warp's is an error, or may mark a gap.
NonFinite: TypeAlias = Literal["zero", "refuse", "keep"]
# The first byte of each stored volume in an open file, by the volume's index.
_Starts: TypeAlias = Sequence[int] | dict[int, int]


def zero_non_finite(values: Any, xp: Any = np) -> int:
    """Put 0 for NaN and infinity, in place, and return how many there were."""
    finite = xp.isfinite(values)
    if finite.all():
        return 0
    values[~finite] = 0
    return int(finite.size - finite.sum())


def warn_non_finite(name: str, count: int) -> None:
    """Warn that `count` values of an image were set to zero, if any were."""
    if count:
        warn(f"{name}: {count} values are NaN or infinite, and count as zero")


class WildDisplacement(VoxwarpError):
    """A displacement that is not finite, or is absurdly large."""


def require_finite_displacements(values: Any, header: Header, first: int = 0) -> None:
    """Raise WildDisplacement, naming the voxel, if a displacement is not finite or is absurdly large.

    `values` are in mm. They are whole volumes, or a run of one volume's voxels from flat index `first` on.
    """
    if not are_finite_displacements(values):
        wild = first + int((abs(values) < MAX_MILLIMETRES).argmin())
        z, y, x = np.unravel_index(wild % header.grid.voxels, header.grid.shape[::-1])
        raise WildDisplacement(
            f"{header.name}: the displacement at voxel ({x}, {y}, {z}) is NaN, infinite or absurdly large"
        )


class LazySeries(abc.ABC):
    """A series whose stored values are converted as they are read, so it can be read in several ways."""

    header: Header

    @abc.abstractmethod
    def batches(self, size: int) -> Iterator[Any]:
        """Yield arrays (volume, z, y, x) of up to `size` volumes, in the type that `header` names."""

    @abc.abstractmethod
    def first(self, count: int, non_finite: NonFinite = "zero") -> "LazySeries":
        """Return its first volumes, with that treatment of values that are not finite."""

    @abc.abstractmethod
    def read_as(self, dtype: str) -> "LazySeries":
        """Return the same series, to be handed over in that type."""

    @property
    @abc.abstractmethod
    def exact_dtype(self) -> np.dtype[Any]:
        """A type that holds its values as they were given, wherever those could be labels."""


@frozen
class Dataset(LazySeries):
    """A file whose header has been read. Its volumes are read when asked for."""

    header: Header
    files: DatasetFiles
    source: Path  # the data file, or its staged copy
    source_stamp: tuple[int, int, int] | None  # of that file, when the header was read
    compression: str  # "gzip", "bzip2" or ""
    layout: Layout
    indices: Sequence[int]  # of the stored volumes that were selected
    value_selector: ValueSelector | None
    threads: int
    # Whether the user gave the file's name. For a nibabel image they did not, so its sidecars go unread.
    was_named: bool = True
    non_finite: NonFinite = "zero"

    def first(self, count: int, non_finite: NonFinite = "zero") -> "Dataset":
        header = self.header.selected(range(count))
        return replace(self, header=header, indices=self.indices[:count], non_finite=non_finite)

    def read_as(self, dtype: str) -> "Dataset":
        return replace(self, header=replace(self.header, dtype=dtype))

    @property
    def exact_dtype(self) -> np.dtype[Any]:
        layout = self.layout
        stored = np.result_type(*set(layout.dtypes))
        factors = {*layout.slopes, layout.intercept}
        if factors <= {0, 1} and layout.intercept == 0:
            return stored.newbyteorder("=")
        # Scaled values can be labels only if the factors are whole. Large ones then need float64.
        if stored.kind in "iu":
            largest = max(map(abs, layout.slopes)) * np.iinfo(stored).max + abs(layout.intercept)
        else:
            largest = np.inf
        may_be_labels = stored.kind != "c" and all(float(factor).is_integer() for factor in factors)
        if may_be_labels and largest > LARGEST_EXACT:
            return np.dtype("f8")
        return np.dtype(self.header.dtype)

    @property
    def is_whole_file(self) -> bool:
        """Whether it is all the file's volumes in their order, with no selector of values."""
        return list(self.indices) == list(range(len(self.layout.dtypes))) and not self.value_selector

    def _require_unchanged(self, status: os.stat_result) -> None:
        """Refuse a data file whose `status` differs from what it was when the header was read."""
        if stamp(status) != self.source_stamp:
            raise VoxwarpError(f"{self.header.name}: was changed by another program while it was being read")

    @contextlib.contextmanager
    def _opened(self, threads: int) -> Iterator[tuple[IO[bytes], bool, _Starts]]:
        """Yield the open data, whether it must be read in order, and where each stored volume starts."""
        starts = self.layout.starts(self.header.grid.voxels)
        forwards = all(earlier < later for earlier, later in itertools.pairwise(self.indices))
        with (
            reading(self.header.name),
            open_bytes(self.source, self.compression, threads if forwards else 1) as file,
        ):
            self._require_unchanged(os.fstat(file.fileno()))
            if not self.compression or forwards:
                yield file, bool(self.compression), starts
                return
            # Each step back in a compressed file would start it again, so unpack what is wanted once.
            import tempfile

            with tempfile.TemporaryFile() as unpacked:
                places = {}
                for index in sorted(set(self.indices)):
                    places[index] = unpacked.tell()
                    file.seek(starts[index])
                    unpacked.write(read_exactly(file, starts[index + 1] - starts[index]))
                read_to_checksum(file)
                unpacked.flush()
                yield unpacked, False, places

    def _convert(self, index: int, raw: NDArray[Any], values: NDArray[Any], first: int) -> int:
        """Scale, select and check stored values, and put them in `values`. Return how many were set to zero.

        `raw` is a piece of stored volume `index`, from voxel `first` on, and may be `values` itself.
        The count is of those that were NaN or infinite.
        """
        slope = self.layout.slopes[index]
        intercept = self.layout.intercept
        is_scaled = (slope, intercept) != (1, 0)
        selector = self.value_selector
        with np.errstate(all="ignore"):
            exact = raw * np.float64(slope) + intercept if is_scaled else raw
            if selector and selector.names_large_labels:
                selector.apply(exact)  # now, since float32 would make such labels equal to their neighbours
                selector = None
            if is_wide(values.dtype):
                # The first cast is only a check that scaling, in float64, has not rounded a label.
                cast_exactly(raw, exact.dtype, self.header.name, "store them without an offset")
                exact = cast_exactly(exact, values.dtype, self.header.name, "give all its parts one type")
            if exact is not values:
                values[...] = exact
            if selector:
                selector.apply(values)
            if self.non_finite == "refuse":
                require_finite_displacements(values, self.header, first)
            may_be_non_finite = is_scaled or self.layout.dtypes[index].kind in "fc"
            if self.non_finite == "zero" and may_be_non_finite:
                return zero_non_finite(values)
            return 0

    def _read_batch(
        self, file: IO[bytes], in_order: bool, starts: _Starts, indices: Sequence[int]
    ) -> tuple[NDArray[Any], int]:
        """Return the stored volumes at `indices` as (volume, z, y, x), and how many values were set to zero.

        The work is done in pieces, on several threads. Each thread reads its own pieces, unless the file must
        be read `in_order`. Then this thread reads a group of them, and the others only convert.
        """
        header = self.header
        voxels = header.grid.voxels
        batch = np.empty((len(indices), voxels), header.dtype)
        # A piece is known by its row of the batch, and its first voxel.
        pieces = [(row, first) for row in range(len(indices)) for first in range(0, voxels, PIECE_VOXELS)]
        zeroed_counts: list[int] = []

        def read_piece(row: int, first: int) -> NDArray[Any]:
            """Return a piece as it is stored. It is read straight into the batch if their types agree."""
            values = batch[row, first : first + PIECE_VOXELS]
            dtype = self.layout.dtypes[indices[row]]
            raw = values if dtype == values.dtype else np.empty(len(values), dtype)
            _read_at(file, in_order, starts[indices[row]] + first * dtype.itemsize, raw.view(np.uint8).data)
            return raw

        def convert_pieces(
            group: list[tuple[int, int]], already_read: list[NDArray[Any] | None], begin: int, end: int
        ) -> None:
            for (row, first), raw in zip(group[begin:end], already_read[begin:end], strict=True):
                if raw is None:
                    raw = read_piece(row, first)
                # A piece that lies in the batch is passed as both arrays, so that it is not copied.
                values = raw if raw.base is batch else batch[row, first : first + PIECE_VOXELS]
                zeroed_counts.append(self._convert(indices[row], raw, values, first))

        for done in range(0, len(pieces), PIECES_HELD):
            group = pieces[done : done + PIECES_HELD]
            already_read = [read_piece(*piece) if in_order else None for piece in group]
            convert = functools.partial(convert_pieces, group, already_read)
            run_in_pieces(convert, len(group), self.threads, longest=_PIECES_PER_TASK)
            if len(indices) > header.batch_size:  # this is one long read, with no other sign of life
                progress(f"reading {header.name}", (done + len(group)) / len(pieces))
        return batch.reshape(-1, *header.grid.shape[::-1]), sum(zeroed_counts)

    def batches(self, size: int) -> Iterator[NDArray[Any]]:
        header = self.header
        require_memory(min(size, header.count) * header.grid.voxels, header.name)
        inflating_threads = self.threads
        if size < header.count and self.threads < FEWEST_TO_INFLATE:
            # While a series streams, a few threads are better spent on the work that follows.
            inflating_threads = 1
        zeroed = 0
        with self._opened(inflating_threads) as (file, in_order, starts):
            for first in range(0, header.count, size):
                batch, count = self._read_batch(file, in_order, starts, self.indices[first : first + size])
                zeroed += count
                # Check the file before the last batch is handed over, since the caller may ask for no more.
                if first + size >= header.count:
                    if in_order:
                        read_to_checksum(file)
                    is_source_itself = in_order or not self.compression  # and not an unpacked copy
                    if is_source_itself:  # it may have been written to in place meanwhile
                        self._require_unchanged(os.fstat(file.fileno()))
                    warn_non_finite(header.name, zeroed)
                yield batch
                del batch  # before the next is allocated


def _read_at(file: IO[bytes], in_order: bool, start: int, buffer: memoryview) -> None:
    """Fill `buffer` from byte `start` of a file. Unless `in_order`, several threads may do so at once."""
    if in_order:
        file.seek(start)
        fill(file, buffer)
        return
    while buffer:
        count = os.preadv(file.fileno(), [buffer], start)
        if not count:
            raise EOFError
        buffer = buffer[count:]
        start += count


@frozen
class JoinedDatasets(LazySeries):
    """Several datasets as one series, as AFNI makes of a wildcard or a list of names."""

    header: Header
    parts: Sequence[Dataset]

    def first(self, count: int, non_finite: NonFinite = "zero") -> "JoinedDatasets":
        parts = []
        wanted = count
        for part in self.parts:
            if wanted <= 0:
                break
            parts.append(part.first(min(part.header.count, wanted), non_finite))
            wanted -= part.header.count
        return JoinedDatasets(self.header.selected(range(count)), parts)

    def read_as(self, dtype: str) -> "JoinedDatasets":
        return JoinedDatasets(replace(self.header, dtype=dtype), [part.read_as(dtype) for part in self.parts])

    @property
    def exact_dtype(self) -> np.dtype[Any]:
        return np.result_type(*{part.exact_dtype for part in self.parts})

    def batches(self, size: int) -> Iterator[NDArray[Any]]:
        return itertools.chain.from_iterable(part.batches(size) for part in self.parts)


def with_exact_labels(series: Series) -> Series:
    """Return a series in a type that keeps its labels, if float32 would change them; otherwise in float32.

    A series that is stored in a wide type is read to find that out.
    """
    if not isinstance(series, LazySeries) or not is_wide(series.exact_dtype):
        return series
    if series.header.dtype == series.exact_dtype.name:
        return series
    exact = series.read_as(series.exact_dtype.name)
    if series.header.count > series.header.batch_size:
        needs_wide_type = any(map(has_large_labels, exact.batches(series.header.batch_size)))
        return exact if needs_wide_type else series
    values = read_all(exact)  # short enough to keep, so it is read only once
    if has_large_labels(values):
        return Stack(exact.header, values)
    with np.errstate(over="ignore"):
        narrowed = values.astype(np.float32)
    warn_non_finite(series.header.name, zero_non_finite(narrowed))
    return Stack(series.header, narrowed)


def as_stored(series: Series) -> Series:
    """Return a dataset of unscaled short integers so that it is read in that type, and any other as it is.

    Whichever thread or device uses the values then converts them.
    """
    if not isinstance(series, Dataset) or series.value_selector:
        return series
    dtype = series.exact_dtype.name
    if dtype in SHORT_INTEGERS and series.header.stored_dtype in SHORT_INTEGERS:
        return series.read_as(dtype)
    return series
