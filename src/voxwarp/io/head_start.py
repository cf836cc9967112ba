"""Reading a command's warp while Python is still loading, when the other cores have nothing to do.

Importing this module loads no heavy library. Whatever is wrong with a file or its values, it gives nothing,
and the usual reader then finds the fault and reports it.
"""

import contextlib
import mmap
import os
import re
import stat
import struct
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path

from voxwarp.io.compression import fill, open_bytes, read_to_checksum, zlib_library
from voxwarp.limits import are_finite_displacements, memory_limit
from voxwarp.threads import thread_count

FEWEST_BYTES = 4 << 20  # a smaller field gains nothing
CHECKED_BYTES = 1 << 20  # at a time, so that they stay in cache
NIFTI_HEADER_BYTES, FLOAT32 = 348, 16


def _field_bytes(header: bytes) -> range:
    """Where the values lie in a NIfTI-1 file that holds three float32 volumes; empty for any other."""
    size, rank, *sizes, datatype, offset = struct.unpack("=i36xh5h18xh36xf", header[:112])
    is_field = (rank, *sizes[3:]) == (5, 1, 3) or (rank, sizes[3]) == (4, 3)
    if size != NIFTI_HEADER_BYTES or datatype != FLOAT32 or not is_field or offset % 4:
        return range(0)
    return range(int(offset), int(offset) + 12 * sizes[0] * sizes[1] * sizes[2])


def _identity(status: os.stat_result) -> tuple[int, ...]:
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class HeadStart:
    """Reads the first large field that some words of a command line name."""

    def __init__(self, words: Iterable[str], threads: int | None = None) -> None:
        line = " ".join(words)
        asked = re.search(r"--threads[ =](\d{1,3})\b", line)
        self._threads = int(asked[1]) if asked else thread_count(threads)
        self._names = (
            re.findall(r"(?<![^\s(\[,=])[^\s()\[\],=]+\.nii(?:\.gz)?", line) if self._threads > 1 else []
        )
        self._chosen, self._fetched = threading.Event(), threading.Event()
        self._file: tuple[int, ...] | None = None
        self._contents: mmap.mmap | None = None
        self._values = range(0)
        self._unchecked: Iterator[int] = iter(())
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """Another process gets None, and reads for itself."""
        return type(None), ()

    def _run(self) -> None:
        for name in self._names:
            with contextlib.suppress(Exception):
                self._read(name)
            if self._file:
                break
        self._chosen.set()
        self._fetched.set()
        self._check_values()

    def _read(self, name: str) -> None:
        if not stat.S_ISREG(os.stat(name).st_mode):
            return
        with open(name, "rb", buffering=0) as file:
            status, start = os.fstat(file.fileno()), os.pread(file.fileno(), 1 << 12, 0)
            is_gzipped = start.startswith(b"\x1f\x8b")
            header = (
                zlib_library().decompressobj(31).decompress(start, NIFTI_HEADER_BYTES)
                if is_gzipped
                else start
            )
            values = _field_bytes(header)
            if not FEWEST_BYTES <= len(values) <= values.stop <= memory_limit() // 4:
                return
            self._file = _identity(status)
            self._chosen.set()
            contents = mmap.mmap(-1, values.stop, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
            with contextlib.suppress(AttributeError, OSError):
                contents.madvise(mmap.MADV_HUGEPAGE)
        with open_bytes(Path(name), "gzip" * is_gzipped, self._threads) as stream:
            fill(stream, memoryview(contents))
            read_to_checksum(stream)
            if _identity(os.fstat(stream.fileno())) == self._file:
                self._contents, self._values = contents, values
                self._unchecked = iter(values[::CHECKED_BYTES])

    def _check_values(self) -> None:
        """Both threads call this, and share what is left."""
        for start in self._unchecked:
            contents, tame = self._contents, False
            with contextlib.suppress(Exception):
                import numpy as np

                values = np.frombuffer(memoryview(contents or b"")[start : start + CHECKED_BYTES], np.float32)
                tame = are_finite_displacements(values)
            if not tame:
                self._contents = None

    def take(self, status: os.stat_result, values: range) -> memoryview | None:
        """Once only, those bytes of the inflated file with that status, if they were read as it is now.

        They are all finite displacements.
        """
        self._chosen.wait()
        if _identity(status) != self._file:
            return None
        self._fetched.wait()
        self._check_values()
        self._thread.join()
        contents, self._contents = self._contents, None
        return memoryview(contents)[values.start :] if contents and values == self._values else None
