"""Markers: the files which say that a replacement is under way. A lock on one says that its run is alive.

The first target's marker is the journal. Its first line lists the files. A second, added just before any is
touched, gives their old and new contents. A last line says that all are in place. The markers of the other
targets only name the journal. docs/recovery.md gives the format.
"""

import contextlib
import errno
import fcntl
import json
import os
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, TypeVar

from voxwarp.frozen import frozen_value
from voxwarp.io.atomic.hidden import MARKER_ENDING
from voxwarp.messages import log

VERSION = 2
FINISHED = "finished"  # the journal's last line, once every new file is in place
NO_LINKS = "no hard links"  # a line which says that the run moved originals aside, so one may be missing
PATIENCE_SECONDS = 60  # where locks cannot tell, a journal that is unchanged for this long has no owner
LARGEST_BYTES = 64 << 20  # no more of a marker is read
_POLL_SECONDS = 0.1
File = TypeVar("File", bound=IO[Any])


@frozen_value
class Marker:
    """What a marker says. Only the journal has the fields from `targets` on."""

    version: int
    token: str  # of the run that made it; empty if the version is not one that is known here
    journal: Path  # the marker itself, if it is the journal
    targets: tuple[Path, ...] = ()
    # For each target, its old and new fingerprints; in version 1, the new file's size and time.
    contents: tuple[Any, ...] = ()
    finished: bool = False
    no_links: bool = False
    host: str = ""  # the name of the machine that made it


def _parse(path: Path, lines: list[str]) -> Marker:
    """Return what the lines of the marker at `path` say. Damage raises an error that `read_marker` takes."""

    def resolved(name: str) -> Path:
        return Path(os.path.normpath(path.parent / name))

    head = json.loads(lines[0])
    version = head["version"]
    token = head["token"]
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
    if len(contents) not in (0, len(names)):
        raise ValueError
    if not all(target.name and "\0" not in str(target) for target in targets):
        raise ValueError
    for pair in contents:
        is_removal = version == 1 and not pair  # version 1 notes nothing for a file that is to be removed
        if not is_removal and len(pair) != 2:
            raise ValueError
    return Marker(
        version,
        token,
        journal,
        targets,
        tuple(contents),
        finished=lines[-1] == FINISHED,
        no_links=NO_LINKS in lines,
        host=str(head.get("host", "")),
    )


def read_marker(path: Path) -> Marker | None:
    """Return the marker at `path`, or None if it is absent, dangling, unreadable or damaged."""
    if not os.path.isfile(path):
        return None
    try:
        with path.open(encoding="ascii") as file:
            return _parse(path, file.read(LARGEST_BYTES).splitlines())
    except (OSError, ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
        return None


def append(file: IO[str], line: object) -> None:
    """Add a line to an open marker, and flush it. Anything but a string is written as JSON."""
    separator = "\n" if file.tell() else ""
    text = line if isinstance(line, str) else json.dumps(line)
    file.write(separator + text)
    file.flush()


@contextlib.contextmanager
def closed_quietly(file: File) -> Iterator[File]:
    """Close `file` when the block ends, and ignore a failure to do so.

    This is for a file that only records work. NFS may report a full quota as late as the close, and by then
    the work has been done.
    """
    try:
        yield file
    finally:
        with contextlib.suppress(OSError):
            file.close()


def is_at(file: IO[Any], path: Path) -> bool:
    """Return whether `path` still names the open `file`."""
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except OSError:
        return False


def _wait_until_stale(file: IO[bytes], path: Path) -> None:
    """Wait until the open marker is gone from `path`, or has been unchanged for PATIENCE_SECONDS."""
    last_modified = None
    deadline = 0.0
    has_told_user = False
    while is_at(file, path):
        modified = os.fstat(file.fileno()).st_mtime
        if modified != last_modified:
            last_modified = modified
            # Only this process's own clock bounds the wait, since a file's date may lie in the future.
            deadline = time.monotonic() + PATIENCE_SECONDS - max(0.0, time.time() - modified)
        if time.monotonic() >= deadline:
            return
        if not has_told_user:
            log.info(f"waiting up to {PATIENCE_SECONDS} s for the run that made {path}")
            has_told_user = True
        time.sleep(_POLL_SECONDS)


def _lock(file: IO[bytes], path: Path) -> None:
    """Lock an open marker, waiting for whoever holds it. With no locks, wait until the marker is stale."""
    for kind in (fcntl.LOCK_EX, fcntl.LOCK_SH):
        try:
            try:
                fcntl.flock(file, kind | fcntl.LOCK_NB)
            except BlockingIOError:
                log.info(f"waiting for the run that holds {path}")
                fcntl.flock(file, kind)
        except OSError as error:
            if error.errno == errno.EBADF:  # NFS, and a file that is open only for reading
                continue
            _wait_until_stale(file, path)
        return


@contextlib.contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Wait for the run that owns a marker, if it is alive, and keep other runs away during the block.

    Yields whether the marker is still there.
    """
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        yield os.path.lexists(path)
        return
    # NFS gives an exclusive lock only to a writer, but a colleague's marker may not be writable.
    mode = "r+b" if os.access(path, os.W_OK) else "rb"
    with path.open(mode) as file:
        _lock(file, path)
        marker = read_marker(path)
        if marker and marker.host not in ("", os.uname().nodename):
            # Some file systems keep a lock within one node, so the owner may be alive all the same.
            _wait_until_stale(file, path)
        yield is_at(file, path)
