"""Reading the volumes of a dataset whose header is known."""

import abc
import contextlib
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

PIECE_VOXELS, PIECES_HELD = 1 << 18, 64  # each is converted and checked while it is in cache
FEWEST_TO_INFLATE = 4  # threads
# What becomes of a value that is not finite. An image's is zero; a warp's is an error, or may mark a gap.
NonFinite: TypeAlias = Literal["zero", "refuse", "keep"]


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


class WildDisplacement(VoxwarpError):
    """A displacement that is not finite, or is absurdly large."""


def require_finite_displacements(values: Any, header: Header, first: int = 0) -> None:
    """`values` are displacements, from flat index `first` of a volume on."""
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
    source_stamp: tuple[int, int, int] | None  # as it was when the header was read
    compression: str
    layout: Layout
    indices: Sequence[int]  # of the stored volumes that were selected
    value_selector: ValueSelector | None
    threads: int
    was_named: bool = True  # by the user; a nibabel image was not, so the sidecars beside its file go unread
    non_finite: NonFinite = "zero"

    def first(self, count: int, non_finite: NonFinite = "zero") -> "Dataset":
        header = self.header.selected(range(count))
        return replace(self, header=header, indices=self.indices[:count], non_finite=non_finite)

    def read_as(self, dtype: str) -> "Dataset":
        return replace(self, header=replace(self.header, dtype=dtype))

    @property
    def exact_dtype(self) -> np.dtype[Any]:
        layout, stored = self.layout, np.result_type(*set(self.layout.dtypes))
        factors = {*layout.slopes, layout.intercept}
        if factors <= {0, 1} and layout.intercept == 0:
            return stored.newbyteorder("=")
        reach = np.inf if stored.kind not in "iu" else max(map(abs, layout.slopes)) * np.iinfo(stored).max
        whole = stored.kind != "c" and all(float(factor).is_integer() for factor in factors)
        return np.dtype(
            "f8" if whole and reach + abs(layout.intercept) > LARGEST_EXACT else self.header.dtype
        )

    @property
    def is_whole_file(self) -> bool:
        return list(self.indices) == list(range(len(self.layout.dtypes))) and not self.value_selector

    def _require_unchanged(self, status: os.stat_result) -> None:
        if stamp(status) != self.source_stamp:
            raise VoxwarpError(f"{self.header.name}: was changed by another program while it was being read")

    @contextlib.contextmanager
    def _opened(self, threads: int) -> Iterator[tuple[IO[bytes], bool, Sequence[int] | dict[int, int]]]:
        """The file, whether it must be read in order, and the first byte of each stored volume."""
        starts = self.layout.starts(self.header.grid.voxels)
        forwards = all(a < b for a, b in itertools.pairwise(self.indices))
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
        """`raw` is stored volume `index`, from voxel `first` on. It may be `values`. Counts those zeroed."""
        dtype, slope, intercept = self.layout.dtypes[index], self.layout.slopes[index], self.layout.intercept
        scaled = (slope, intercept) != (1, 0)
        with np.errstate(all="ignore"):
            selector = self.value_selector
            exact = raw * np.float64(slope) + intercept if scaled else raw
            if selector and selector.names_large_labels:  # before float32 makes neighbours of them equal
                selector.apply(exact)
                selector = None
            if is_wide(values.dtype):
                cast_exactly(raw, exact.dtype, self.header.name, "store them without an offset")
                exact = cast_exactly(exact, values.dtype, self.header.name, "give all its parts one type")
            if exact is not values:
                values[...] = exact
            if selector:
                selector.apply(values)
            if self.non_finite == "refuse":
                require_finite_displacements(values, self.header, first)
            return (
                zero_non_finite(values) if self.non_finite == "zero" and (scaled or dtype.kind in "fc") else 0
            )

    def _read_batch(
        self, file: IO[bytes], in_order: bool, starts: Sequence[int] | dict[int, int], indices: Sequence[int]
    ) -> tuple[NDArray[Any], int]:
        """With the count of values that were zeroed. A compressed file is read in order, then converted."""
        header, voxels, zeroed = self.header, self.header.grid.voxels, list[int]()
        batch = np.empty((len(indices), voxels), header.dtype)
        pieces = [(n, first) for n in range(len(indices)) for first in range(0, voxels, PIECE_VOXELS)]

        def raw_of(n: int, first: int) -> NDArray[Any]:
            values, dtype = batch[n, first : first + PIECE_VOXELS], self.layout.dtypes[indices[n]]
            raw = values if dtype == values.dtype else np.empty(len(values), dtype)
            _read_at(file, in_order, starts[indices[n]] + first * dtype.itemsize, raw.view(np.uint8).data)
            return raw

        for done in range(0, len(pieces), PIECES_HELD):
            some = pieces[done : done + PIECES_HELD]
            raws = [raw_of(*piece) if in_order else None for piece in some]

            def convert(begin: int, end: int, some: Any = some, raws: Any = raws) -> None:
                for (n, first), raw in zip(some[begin:end], raws[begin:end], strict=True):
                    raw = raw_of(n, first) if raw is None else raw
                    values = raw if raw.base is batch else batch[n, first : first + PIECE_VOXELS]
                    zeroed.append(self._convert(indices[n], raw, values, first))

            run_in_pieces(convert, len(some), self.threads, longest=8)
            if len(indices) > header.batch_size:  # one long read, with no other sign of life
                progress(f"reading {header.name}", (done + len(some)) / len(pieces))
        return batch.reshape(-1, *header.grid.shape[::-1]), sum(zeroed)

    def batches(self, size: int) -> Iterator[NDArray[Any]]:
        header, zeroed = self.header, 0
        require_memory(min(size, header.count) * header.grid.voxels, header.name)
        # While a series streams, a few threads are better spent on the work that follows.
        alone = size < header.count and self.threads < FEWEST_TO_INFLATE
        with self._opened(1 if alone else self.threads) as (file, in_order, starts):
            for first in range(0, header.count, size):
                batch, count = self._read_batch(file, in_order, starts, self.indices[first : first + size])
                zeroed += count
                if first + size >= header.count:
                    if in_order:
                        read_to_checksum(file)
                    if in_order or not self.compression:  # it may have been written to in place meanwhile
                        self._require_unchanged(os.fstat(file.fileno()))
                    warn_non_finite(header.name, zeroed)
                yield batch
                del batch  # before the next is allocated


def _read_at(file: IO[bytes], in_order: bool, start: int, buffer: memoryview) -> None:
    if in_order:
        file.seek(start)
        return fill(file, buffer)
    while buffer:
        if not (count := os.preadv(file.fileno(), [buffer], start)):
            raise EOFError
        buffer, start = buffer[count:], start + count
    return None


@frozen
class JoinedDatasets(LazySeries):
    """Several datasets as one series, as AFNI makes of a wildcard or a list of names."""

    header: Header
    parts: Sequence[Dataset]

    def first(self, count: int, non_finite: NonFinite = "zero") -> "JoinedDatasets":
        starts = itertools.accumulate((part.header.count for part in self.parts), initial=0)
        parts = [
            part.first(min(part.header.count, count - start), non_finite)
            for part, start in zip(self.parts, starts, strict=False)
            if start < count
        ]
        return JoinedDatasets(self.header.selected(range(count)), parts)

    def read_as(self, dtype: str) -> "JoinedDatasets":
        return JoinedDatasets(replace(self.header, dtype=dtype), [part.read_as(dtype) for part in self.parts])

    @property
    def exact_dtype(self) -> np.dtype[Any]:
        return np.result_type(*{part.exact_dtype for part in self.parts})

    def batches(self, size: int) -> Iterator[NDArray[Any]]:
        return itertools.chain.from_iterable(part.batches(size) for part in self.parts)


def with_exact_labels(series: Series) -> Series:
    """The series in its stored type if it holds labels that float32 would change; otherwise in float32."""
    if not isinstance(series, LazySeries) or not is_wide(series.exact_dtype):
        return series
    if series.header.dtype == series.exact_dtype.name:
        return series
    exact = series.read_as(series.exact_dtype.name)
    if series.header.count > series.header.batch_size:
        return exact if any(map(has_large_labels, exact.batches(series.header.batch_size))) else series
    values = read_all(exact)  # short enough to keep, so it is read only once
    if has_large_labels(values):
        return Stack(exact.header, values)
    with np.errstate(over="ignore"):
        narrowed = values.astype(np.float32)
    warn_non_finite(series.header.name, zero_non_finite(narrowed))
    return Stack(series.header, narrowed)


def as_stored(series: Series) -> Series:
    """Short integers stay so, for whichever thread or device converts them later."""
    if (
        isinstance(series, Dataset)
        and not series.value_selector
        and series.exact_dtype.name in SHORT_INTEGERS
    ):
        return (
            series.read_as(series.exact_dtype.name)
            if series.header.stored_dtype in SHORT_INTEGERS
            else series
        )
    return series
