"""Reading a command's warp while Python is still loading, when the other cores have nothing to do.

This module loads no heavy library. It only fetches bytes: whatever is wrong with a file, it gives nothing,
and the usual reader then finds the fault and reports it.
"""

import contextlib
import mmap
import os
import re
import stat
import struct
import threading
from collections.abc import Iterable

from voxwarp.io.compression import zlib_library
from voxwarp.limits import memory_limit
from voxwarp.threads import thread_count

FEWEST_BYTES = 4 << 20  # a smaller field gains nothing
NIFTI_HEADER_BYTES, FLOAT32 = 348, 16


def _field_bytes(header: bytes) -> int:
    """The length of a NIfTI-1 file that holds three float32 volumes, or 0 for any other."""
    size, rank, *sizes, datatype, offset = struct.unpack("=i36xh5h18xh36xf", header[:112])
    is_field = (rank, *sizes[3:]) == (5, 1, 3) or (rank, sizes[3]) == (4, 3)
    if size != NIFTI_HEADER_BYTES or datatype != FLOAT32 or not is_field:
        return 0
    return int(offset) + 12 * sizes[0] * sizes[1] * sizes[2]


def _identity(status: os.stat_result) -> tuple[int, ...]:
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class HeadStart:
    """Reads the first large field that some words of a command line name."""

    def __init__(self, words: Iterable[str]) -> None:
        line = " ".join(words)
        asked = re.search(r"--threads[ =](\d{1,3})\b", line)
        self._threads = int(asked[1]) if asked else thread_count()
        self._names = (
            re.findall(r"(?<![^\s(\[,=])[^\s()\[\],=]+\.nii(?:\.gz)?", line) if self._threads > 1 else []
        )
        self._chosen, self._finished = threading.Event(), threading.Event()
        self._file: tuple[int, ...] | None = None
        self._contents: mmap.mmap | None = None
        threading.Thread(target=self._run, daemon=True).start()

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
        self._finished.set()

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
            if not FEWEST_BYTES <= (size := _field_bytes(header)) <= memory_limit() // 4:
                return
            self._file = _identity(status)
            self._chosen.set()
            contents = mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
            with contextlib.suppress(AttributeError, OSError):
                contents.madvise(mmap.MADV_HUGEPAGE)
            if is_gzipped:
                from voxwarp.io.inflate import inflate_into

                whole = inflate_into(file.fileno(), memoryview(contents), self._threads)
            else:
                whole = file.readinto(contents) == size
            self._contents = contents if whole else None

    def take(self, status: os.stat_result) -> mmap.mmap | None:
        """Once only, the inflated bytes of the file with that status, if they were read as it is now."""
        self._chosen.wait()
        if _identity(status) != self._file:
            return None
        self._finished.wait()
        contents, self._contents = self._contents, None
        return contents
