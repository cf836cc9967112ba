"""Markers: the files that say a replacement is under way, and the lock that says its owner lives.

The first target's marker is the journal. Its first line lists the files; a second, added just before
any is touched, gives their old and new contents; a third says that all are in place. The markers of
the other targets only name the journal.
"""

import contextlib
import errno
import fcntl
import json
import os
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeVar

from voxwarp.io.atomic.hidden import MARKER_ENDING
from voxwarp.messages import log

VERSION = 2
FINISHED = "finished"
NO_LINKS = "no hard links"  # a line that says an original was moved aside, so its absence is no one's doing
PATIENCE_SECONDS = 60  # where locks cannot tell, a journal that is unchanged for this long has no owner
LARGEST_BYTES = 64 << 20
File = TypeVar("File", bound=IO[Any])


@dataclass(frozen=True)
class Marker:
    version: int
    token: str
    journal: Path  # the marker itself, if it is the journal
    targets: tuple[Path, ...] = ()
    # For each target, its old and new fingerprints; in version 1, the new file's size and time.
    contents: tuple[Any, ...] = ()
    finished: bool = False
    no_links: bool = False
    host: str = ""  # that made it


def _parse(path: Path, lines: list[str]) -> Marker:
    def resolved(name: str) -> Path:
        return Path(os.path.normpath(path.parent / name))

    head = json.loads(lines[0])
    version, token = head["version"], head["token"]
    if version not in (1, VERSION):
        return Marker(int(version), "", path)
    journal = resolved(head.get("journal", path.name))
    if not re.fullmatch(r"[\w-]{1,60}", token) or not journal.name.endswith(MARKER_ENDING):
        raise ValueError
    if "journal" in head:
        return Marker(version, token, journal)
    names = head["files"]
    contents: Any = []
    if version == 1:
        names, contents = zip(*names, strict=True)
    else:
        with contextlib.suppress(ValueError, IndexError):  # not yet written, or cut short by the kill
            contents = json.loads(lines[1])
    targets = tuple(map(resolved, names))
    if len(contents) not in (0, len(names)) or not all(t.name and "\0" not in str(t) for t in targets):
        raise ValueError
    if not all(len(pair) == 2 if pair or version > 1 else True for pair in contents):
        raise ValueError
    flags = lines[-1] == FINISHED, NO_LINKS in lines
    return Marker(version, token, journal, targets, tuple(contents), *flags, str(head.get("host", "")))


def read_marker(path: Path) -> Marker | None:
    """None if it is absent, dangling, unreadable or damaged."""
    if not os.path.isfile(path):
        return None
    try:
        with path.open(encoding="ascii") as file:
            return _parse(path, file.read(LARGEST_BYTES).splitlines())
    except (OSError, ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
        return None


def append(file: IO[str], line: object) -> None:
    file.write(("\n" if file.tell() else "") + (line if isinstance(line, str) else json.dumps(line)))
    file.flush()


@contextlib.contextmanager
def closed_quietly(file: File) -> Iterator[File]:
    """For a record of work. NFS may report a full quota only at the close, when that work stands."""
    try:
        yield file
    finally:
        with contextlib.suppress(OSError):
            file.close()


def is_at(file: IO[Any], path: Path) -> bool:
    """Whether an open file still has that name."""
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except OSError:
        return False


def _outwait(file: IO[bytes], path: Path) -> None:
    written, deadline, told = None, 0.0, False
    while is_at(file, path):
        if (now := os.fstat(file.fileno()).st_mtime) != written:
            # Only this process's own clock bounds the wait, since a file's date may lie in the future.
            written, deadline = now, time.monotonic() + PATIENCE_SECONDS - max(0.0, time.time() - now)
        if time.monotonic() >= deadline:
            return
        if not told:
            log.info(f"waiting up to {PATIENCE_SECONDS} s for the run that made {path}")
        told = True
        time.sleep(0.1)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Wait for a marker's owner, if it lives, and keep others away. Yields whether the marker remains."""
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        yield os.path.lexists(path)
        return
    # NFS gives an exclusive lock only to a writer, and a colleague's marker is not ours to write.
    with path.open("r+b" if os.access(path, os.W_OK) else "rb") as file:
        for kind in (fcntl.LOCK_EX, fcntl.LOCK_SH):
            try:
                try:
                    fcntl.flock(file, kind | fcntl.LOCK_NB)
                except BlockingIOError:
                    log.info(f"waiting for the run that holds {path}")
                    fcntl.flock(file, kind)
            except OSError as error:
                if error.errno == errno.EBADF:
                    continue
                _outwait(file, path)
            break
        marker = read_marker(path)
        if marker and marker.host not in ("", os.uname().nodename):  # its lock may hold only on its own node
            _outwait(file, path)
        yield is_at(file, path)
