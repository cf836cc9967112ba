"""Reading and writing bytes, gzipped or not. ISA-L is about ten times as fast as zlib."""

import contextlib
import functools
import importlib
import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

from voxwarp.errors import VoxwarpError

PIECE_BYTES, LARGE_BYTES = 1 << 20, 12 << 20
FEWEST_FLOAT_BYTES = 1 << 16  # that tell whether they are noisy
GZIP_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"  # with no name and no date
EMPTY_LAST_BLOCK = b"\x03\0"
GREATEST_RATIO = {"": 1, "gzip": 1032, "bzip2": 50_000_000}  # no stream expands more than this


@functools.cache
def zlib_library() -> Any:
    try:
        from isal import isal_zlib
    except ImportError:
        return zlib
    return isal_zlib


def _gzip_library() -> Any:
    return importlib.import_module("gzip" if zlib_library() is zlib else "isal.igzip")


def compression_of(path: Path) -> str:
    with path.open("rb") as file:
        return {b"\x1f\x8b\x08": "gzip", b"BZh": "bzip2"}.get(file.read(3), "")


@contextlib.contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn a failure to read into a message that names the file."""
    try:
        yield
    except EOFError:
        raise VoxwarpError(f"{name}: the file is cut short") from None
    except OSError as error:
        raise VoxwarpError(f"{name}: cannot be read: {error.strerror or error}") from None
    except (zlib.error, zlib_library().error) as error:
        raise VoxwarpError(f"{name}: the compressed data is damaged ({error})") from None


def open_bytes(path: Path, compression: str, threads: int = 1) -> IO[bytes]:
    """With several `threads` a large gzipped file is inflated on them all, and can be read only forwards."""
    if (
        threads > 1
        and compression == "gzip"
        and zlib_library() is not zlib
        and path.stat().st_size > LARGE_BYTES
    ):
        from voxwarp.io.inflate import ParallelReader

        return cast(IO[bytes], ParallelReader(path, threads))
    if compression == "bzip2":
        import bz2

        return bz2.open(path, "rb")
    return _gzip_library().open(path, "rb") if compression else path.open("rb")


def fill(file: IO[bytes], buffer: memoryview) -> None:
    while buffer:
        if not (count := file.readinto(buffer)):  # type: ignore[attr-defined]
            raise EOFError
        buffer = buffer[count:]


def read_exactly(file: IO[bytes], count: int) -> bytes:
    data = file.read(count)
    if len(data) < count:
        raise EOFError
    return data


def read_to_checksum(file: IO[bytes]) -> None:
    """Only the end of a compressed stream says whether it was whole."""
    while file.read(PIECE_BYTES):
        pass


class Packed(NamedTuple):
    """A stretch of a file's contents, ready to be written."""

    place: int  # in the contents, before they are compressed
    size: int  # there
    parts: Sequence[bytes | memoryview]
    checksum: int = 0


class PackedFile:
    """A file that is compressed as its name asks.

    Stretches of its contents are packed on any thread, then written by one, both in any order.
    """

    def __init__(self, file: IO[bytes], name: Path, holds_floats: bool = False) -> None:
        self._file, self._holds_floats = file, holds_floats
        self._kind = {".bz2": "bzip2", ".gz": "gzip", ".mgz": "gzip"}.get(name.suffix.lower(), "")
        self._waiting: dict[int, Packed] = {}  # by place: those that came before their turn
        self._size = self._checksum = 0  # of the contents that are written
        if self._kind == "gzip":
            file.write(GZIP_HEADER)

    def _deflated(self, data: bytes | memoryview) -> Sequence[bytes | memoryview]:
        if self._holds_floats and len(data) >= FEWEST_FLOAT_BYTES and not len(data) % 4:
            from voxwarp.backends.library import deflated_floats

            if blocks := deflated_floats(data):
                return [blocks]
        compressor = zlib_library().compressobj(1, zlib.DEFLATED, -15)
        return [compressor.compress(data), compressor.flush(zlib.Z_SYNC_FLUSH)]

    def pack(self, place: int, data: bytes | memoryview) -> Packed:
        """Compress the stretch that starts at byte `place` of the contents."""
        if self._kind == "bzip2":
            import bz2

            return Packed(place, len(data), [bz2.compress(data)] if data else [])
        if self._kind == "gzip":  # flushed to a byte boundary, the stretches make one stream
            return Packed(place, len(data), self._deflated(data), zlib_library().crc32(data))
        return Packed(place, len(data), [data])

    def write(self, stretch: Packed) -> None:
        """Write a stretch. In a compressed file it waits until all before it are written."""
        if not stretch.size:
            return
        if not self._kind:
            self._file.seek(stretch.place)
            self._file.writelines(stretch.parts)
            return
        self._waiting[stretch.place] = stretch
        while following := self._waiting.pop(self._size, None):
            self._file.writelines(following.parts)
            self._size += following.size
            if self._kind == "gzip":
                self._checksum = _joined_checksum(self._checksum, following)

    def finish(self) -> None:
        """End the compressed stream, once every stretch is written."""
        assert not self._waiting
        if self._kind == "gzip":
            self._file.write(EMPTY_LAST_BLOCK + struct.pack("<II", self._checksum, self._size & 0xFFFFFFFF))


def _joined_checksum(before: int, after: Packed) -> int:
    if hasattr(zlib_library(), "crc32_combine"):
        return zlib_library().crc32_combine(before, after.checksum, after.size)
    zeros = bytes(after.size)
    return zlib.crc32(zeros, before) ^ zlib.crc32(zeros) ^ after.checksum
