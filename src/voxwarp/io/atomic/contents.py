"""Recognising a file by its contents, which survive a copy where its times do not."""

import os
from collections.abc import Iterable
from pathlib import Path

from voxwarp.threads import map_ahead

_BUFFER_BYTES = 1 << 19


def fingerprint(path: Path | None) -> str | None:
    """Return a file's `SIZE:HASH`, with the 128-bit XXH3 hash of its bytes, or None if there is no such file.

    A folder, a pipe or a dangling link gives "not a file".
    """
    import xxhash

    if path is None or not os.path.lexists(path):
        return None
    if not os.path.isfile(path):
        return "not a file"
    digest = xxhash.xxh3_128()
    buffer = memoryview(bytearray(_BUFFER_BYTES))
    size = 0
    with open(path, "rb", buffering=0) as file:
        while count := file.readinto(buffer):
            digest.update(buffer[:count])
            size += count
    return f"{size}:{digest.hexdigest()}"


def fingerprints(paths: Iterable[Path | None], threads: int) -> list[str | None]:
    """Return the fingerprint of each path, in order, hashing several files at once."""
    return list(map_ahead(fingerprint, paths, threads))


def stamp(status: os.stat_result) -> tuple[int, int, int]:
    """Return a value that changes when a file is replaced or written to, but not when renamed or linked."""
    return status.st_ino, status.st_size, status.st_mtime_ns
