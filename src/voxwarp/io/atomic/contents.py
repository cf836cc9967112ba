"""Knowing a file by its contents, which survive a copy where its times do not."""

import os
from collections.abc import Iterable
from pathlib import Path

from voxwarp.threads import map_ahead


def fingerprint(path: Path | None) -> str | None:
    """`SIZE:HASH`, with the 128-bit XXH3 hash of the bytes, or None if there is no such file."""
    import xxhash

    if path is None or not os.path.lexists(path):
        return None
    if not os.path.isfile(path):
        return "not a file"
    digest, buffer, size = xxhash.xxh3_128(), memoryview(bytearray(1 << 19)), 0
    with open(path, "rb", buffering=0) as file:
        while count := file.readinto(buffer):
            digest.update(buffer[:count])
            size += count
    return f"{size}:{digest.hexdigest()}"


def fingerprints(paths: Iterable[Path | None], threads: int) -> list[str | None]:
    return list(map_ahead(fingerprint, paths, threads))


def stamp(status: os.stat_result) -> tuple[int, int, int]:
    """Changes when a file is replaced or written to, and not when it is renamed or linked."""
    return status.st_ino, status.st_size, status.st_mtime_ns
