"""Reading and writing bytes, gzipped or not. ISA-L is about ten times as fast as zlib."""

import contextlib
import functools
import importlib
import os
import struct
import threading
import weakref
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

from voxwarp.errors import VoxwarpError

PIECE_BYTES = 1 << 20  # how much of a file is read or packed at a time
LARGE_BYTES = 12 << 20  # a gzipped file that is larger is worth inflating on several threads
FEWEST_FLOAT_BYTES = 1 << 16  # fewer do not show whether the values are noisy
GZIP_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"  # with no name and no date
EMPTY_LAST_BLOCK = b"\x03\0"  # ends a deflate stream
GREATEST_RATIO = {"": 1, "gzip": 1032, "bzip2": 50_000_000}  # no stream expands more than this
_COMPRESSION_BY_MAGIC = {b"\x1f\x8b\x08": "gzip", b"BZh": "bzip2"}
_COMPRESSION_BY_SUFFIX = {".bz2": "bzip2", ".gz": "gzip", ".mgz": "gzip"}
_FAST_LEVEL = 1
_RAW_DEFLATE = -15  # as zlib's `wbits`: a window of 32 KB, and no header or trailer
_FLOAT_BYTES = 4


@functools.cache
def zlib_library() -> Any:
    """Return ISA-L's counterpart of zlib if it is installed, and otherwise zlib."""
    try:
        from isal import isal_zlib
    except ImportError:
        return zlib
    return isal_zlib


def _gzip_library() -> Any:
    """Return the gzip module that goes with `zlib_library`."""
    return importlib.import_module("gzip" if zlib_library() is zlib else "isal.igzip")


def compression_of(path: Path) -> str:
    """Return "gzip", "bzip2" or "", according to the first bytes of a file."""
    with path.open("rb") as file:
        return _COMPRESSION_BY_MAGIC.get(file.read(3), "")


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
    """Open a file for reading its contents, which `compression` says how to unpack.

    With several `threads` a large gzipped file is inflated on them all. It can then be read only forwards.
    """
    can_share_work = threads > 1 and compression == "gzip" and zlib_library() is not zlib
    if can_share_work and path.stat().st_size > LARGE_BYTES:
        from voxwarp.io.inflate import ParallelReader

        return cast(IO[bytes], ParallelReader(path, threads))
    if compression == "bzip2":
        import bz2

        return bz2.open(path, "rb")
    if compression:
        return _gzip_library().open(path, "rb")
    return path.open("rb")


def fill(file: IO[bytes], buffer: memoryview) -> None:
    """Read into the whole of `buffer`, or raise EOFError."""
    while buffer:
        count = file.readinto(buffer)  # type: ignore[attr-defined]
        if not count:
            raise EOFError
        buffer = buffer[count:]


def read_exactly(file: IO[bytes], count: int) -> bytes:
    """Return the next `count` bytes, or raise EOFError."""
    data = file.read(count)
    if len(data) < count:
        raise EOFError
    return data


def read_to_checksum(file: IO[bytes]) -> None:
    """Read and drop the rest of a compressed stream, since only its end shows whether it was whole."""
    while file.read(PIECE_BYTES):
        pass


class Packed(NamedTuple):
    """A stretch of a file's contents, ready to be written."""

    place: int  # its first byte in the contents, before they are compressed
    size: int  # in bytes, before it is compressed
    parts: Sequence[bytes | memoryview]  # what goes into the file
    checksum: int = 0  # for gzip, its CRC-32 before it is compressed


class PackedFile:
    """A file that is compressed as its name asks.

    Stretches of its contents are packed and then written, both on any thread and in any order.
    """

    def __init__(self, file: IO[bytes], name: Path, holds_floats: bool = False) -> None:
        # After a failure a thread may still write, when `file` is closed and its number is another file's.
        self._descriptor = os.dup(file.fileno())
        self._close = weakref.finalize(self, os.close, self._descriptor)
        self._lock = threading.Lock()  # held while a stretch is given its place, but not while it is written
        self._holds_floats = holds_floats
        self._compression = _COMPRESSION_BY_SUFFIX.get(name.suffix.lower(), "")
        self._waiting: dict[int, Packed] = {}  # the stretches that came before their turn, by place
        # These two describe the contents that have been compressed and written so far.
        self._size = 0
        self._checksum = 0
        self._end = 0  # of the compressed bytes that have a place in the file
        if self._compression == "gzip":
            self._end = self._put(0, [GZIP_HEADER])

    def _put(self, place: int, parts: Sequence[bytes | memoryview]) -> int:
        """Write bytes at a place in the file, and return where they end."""
        for part in parts:
            rest = memoryview(part)
            while rest:
                count = os.pwrite(self._descriptor, rest, place)
                place, rest = place + count, rest[count:]
        return place

    def _deflated(self, data: bytes | memoryview) -> Sequence[bytes | memoryview]:
        """Return `data` as deflate blocks that end on a whole byte, and do not end the stream."""
        is_whole_floats = self._holds_floats and len(data) % _FLOAT_BYTES == 0
        if is_whole_floats and len(data) >= FEWEST_FLOAT_BYTES:
            from voxwarp.backends.library import deflated_floats

            blocks = deflated_floats(data)  # None unless the values are noisy, and there are kernels
            if blocks:
                return [blocks]
        compressor = zlib_library().compressobj(_FAST_LEVEL, zlib.DEFLATED, _RAW_DEFLATE)
        return [compressor.compress(data), compressor.flush(zlib.Z_SYNC_FLUSH)]

    def pack(self, place: int, data: bytes | memoryview) -> Packed:
        """Compress the stretch that starts at byte `place` of the contents."""
        if self._compression == "bzip2":
            import bz2

            return Packed(place, len(data), [bz2.compress(data)] if data else [])
        if self._compression == "gzip":  # each stretch ends on a whole byte, so they join into one stream
            return Packed(place, len(data), self._deflated(data), zlib_library().crc32(data))
        return Packed(place, len(data), [data])

    def write(self, stretch: Packed) -> None:
        """Write a stretch. In a compressed file it waits until all before it are written."""
        if not stretch.size:
            return
        if not self._compression:
            self._put(stretch.place, stretch.parts)
            return
        parts: list[bytes | memoryview] = []
        with self._lock:
            self._waiting[stretch.place] = stretch
            while self._size in self._waiting:
                following = self._waiting.pop(self._size)
                parts += following.parts
                self._size += following.size
                if self._compression == "gzip":
                    self._checksum = _joined_checksum(self._checksum, following)
            place = self._end
            self._end += sum(map(len, parts))
        self._put(place, parts)

    def finish(self) -> None:
        """End the file, once every stretch is written."""
        assert not self._waiting
        if self._compression == "gzip":
            trailer = struct.pack("<II", self._checksum, self._size % 2**32)
            self._put(self._end, [EMPTY_LAST_BLOCK + trailer])
        self._close()


def _joined_checksum(before: int, after: Packed) -> int:
    """Return the CRC-32 of some contents whose own is `before`, followed by the stretch `after`."""
    if hasattr(zlib_library(), "crc32_combine"):
        return zlib_library().crc32_combine(before, after.checksum, after.size)
    # A CRC is linear, so what `before` adds to it is the same for any bytes of that length, such as zeros.
    zeros = bytes(after.size)
    return zlib.crc32(zeros, before) ^ zlib.crc32(zeros) ^ after.checksum
