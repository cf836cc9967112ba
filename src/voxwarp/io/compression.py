"""Reading and writing bytes, gzipped or not. ISA-L is about ten times as fast as zlib."""

import contextlib
import functools
import importlib
import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from voxwarp.errors import VoxwarpError
from voxwarp.threads import map_ahead

PIECE_BYTES = 1 << 20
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


def open_bytes(path: Path, compression: str) -> IO[bytes]:
    if compression == "bzip2":
        import bz2

        return bz2.open(path, "rb")
    return _gzip_library().open(path, "rb") if compression else path.open("rb")


def read_exactly(file: IO[bytes], count: int) -> bytes:
    data = file.read(count)
    if len(data) < count:
        raise EOFError
    return data


def compressed(path: Path, buffers: Iterable[memoryview], threads: int) -> Iterable[bytes | memoryview]:
    """The bytes to write, as the file's name asks."""
    if path.suffix.lower() == ".bz2":
        import bz2

        return map_ahead(bz2.compress, buffers, threads)
    return _gzipped(buffers, threads) if path.suffix.lower() in (".gz", ".mgz") else buffers


def _gzipped(buffers: Iterable[memoryview], threads: int) -> Iterator[bytes]:
    """One gzip member, whose pieces are compressed side by side and flushed to byte boundaries."""
    library = zlib_library()
    checksum = size = 0

    def pieces() -> Iterator[memoryview]:
        nonlocal checksum, size
        for buffer in buffers:
            for start in range(0, len(buffer), PIECE_BYTES):
                piece = buffer[start : start + PIECE_BYTES]
                checksum, size = library.crc32(piece, checksum), size + len(piece)
                yield piece

    def deflate(piece: memoryview) -> bytes:
        compressor = library.compressobj(1, zlib.DEFLATED, -15)
        return compressor.compress(piece) + compressor.flush(zlib.Z_SYNC_FLUSH)

    yield b"\x1f\x8b\x08\0\0\0\0\0\0\xff"
    yield from map_ahead(deflate, pieces(), threads)
    yield b"\x03\0" + struct.pack("<II", checksum, size & 0xFFFFFFFF)  # an empty last block, and the trailer
