"""JOBS.done: what each job of a batch read and wrote, as one line of JSON.

A job adds its line just before it commits, with the contents that its outputs are about to have. So the
job has taken effect exactly when its outputs have those contents, whoever is killed and whenever.
"""

import contextlib
import fcntl
import glob
import json
import os
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from voxwarp.errors import VoxwarpError
from voxwarp.io.atomic.contents import fingerprint, stamp
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.io.atomic.recovery import settle

VERSION = 3
Entry = dict[str, Any]
_LOCKS = 1 << 40  # locks are on bytes from here on: the first for adding a line, then one for each job


def _identity(status: os.stat_result) -> str:
    """Unlike the time of modification, no tool can set the change time back."""
    return f"{status.st_ino}:{status.st_ctime_ns}"


def _as_found(path: Path, status: os.stat_result | None) -> list[Any]:
    """An input's fingerprint and identity. One that changed while the job ran will match nothing."""
    if status is None:
        return [None, None]
    with contextlib.suppress(OSError):
        contents, now = fingerprint(path), path.stat()
        if stamp(now) == stamp(status):
            return [contents, _identity(now)]
    return ["changed", None]


def entry_for(arguments: Sequence[str], attempt: str, outputs: Outputs) -> Entry:
    """For a job whose outputs are staged. `attempt` names one line of one run of the batch."""
    staged = outputs.staged
    written = {name: target for name, target in outputs.names.items() if target in staged}
    read = (pair for pair in outputs.read.named.items() if Path(os.path.realpath(pair[0])) not in staged)
    return {
        "version": VERSION,
        "folder": os.getcwd(),
        "arguments": list(arguments),
        "attempt": attempt,
        "read": {str(name): _as_found(name, status) for name, status in read},
        "written": {str(name): [fingerprint(staged[target]), None] for name, target in written.items()},
        "in_place": [str(name) for name, target in written.items() if target in outputs.read.real_paths],
        "wildcards": {one: _besides(found, written) for one, found in outputs.read.wildcards.items()},
    }


def _besides(names: Iterable[str], written: Iterable[str | Path]) -> list[str]:
    """A job's own outputs may come to match its wildcard, and must not make it run again."""
    own = set(map(os.path.realpath, written))
    return sorted(name for name in names if os.path.realpath(name) not in own)


def with_identities(entry: Entry) -> Entry:
    """For a job that has just committed. They spare a later batch from reading its outputs."""
    written = entry["written"].items()
    return entry | {"written": {path: [new, new and _identity(os.stat(path))] for path, (new, _) in written}}


def changed(files: dict[str, list[Any]]) -> list[str]:
    """Those of an entry's files that no longer hold what it says."""

    def holds(path: str, contents: str | None, identity: str | int | None) -> bool:
        try:
            settle(Path(path))
            if identity and identity in (_identity(status := os.stat(path)), status.st_ctime_ns):
                return True  # version 2 noted only the change time
            return fingerprint(Path(os.path.realpath(path))) == contents
        except (OSError, VoxwarpError):
            return False

    return [path for path, noted in files.items() if not holds(path, *noted)]


def is_finished(entry: Entry | None) -> bool:
    """Whether the job may be skipped. Raises if it may be neither skipped nor run again."""
    if entry is None or "written" not in entry:  # version 1 lists only the outputs' names
        return entry is not None and all(map(os.path.exists, entry["outputs"]))
    stale_outputs, stale_inputs = changed(entry["written"]), changed(entry["read"])
    for wildcard, found in entry.get("wildcards", {}).items():
        stale_inputs += [wildcard] * (_besides(glob.glob(wildcard), entry["written"]) != found)
    if stale_inputs and entry["in_place"] and not set(entry["in_place"]) & set(stale_outputs):
        raise VoxwarpError(
            f"{stale_inputs[0]} has changed, but this job has already replaced its input "
            f"{entry['in_place'][0]}, and would work on its own result; restore that file first"
        )
    return not (stale_outputs or stale_inputs)


def _checked(line: bytes) -> Entry | None:
    """None for a line that a kill cut short, or that is not an entry; its job then runs again."""
    try:
        entry = json.loads(line.decode("utf-8-sig"))
        if "outputs" in entry:
            files: Entry = {"outputs": list(map(str, entry["outputs"]))}
        else:
            files = {key: {p: [a, b] for p, (a, b) in entry[key].items()} for key in ("read", "written")}
            files["in_place"] = list(map(str, entry["in_place"]))
            files["wildcards"] = dict(entry.get("wildcards", {}))
        known = {"folder": entry["folder"], "arguments": tuple(map(str, entry["arguments"]))}
        return files | known | {"attempt": entry.get("attempt")}
    except (ValueError, KeyError, TypeError, AttributeError):
        return None


class Record:
    def __init__(self, file: IO[bytes]) -> None:
        """`file` stays open throughout, since closing any copy of it would drop this process's locks."""
        self._file = file

    def entries(self, arguments: Sequence[str] | None = None) -> list[Entry]:
        """Those of jobs run in the working folder, oldest first."""
        self._file.seek(0)
        text = json.dumps(list(arguments)).encode() if arguments else b""
        found = filter(None, (_checked(line) for line in self._file if text in line))
        return [entry for entry in found if entry["folder"] == os.getcwd()]

    def _lock(self, byte: int, held: bool) -> None:
        with contextlib.suppress(OSError):  # not every file system has locks
            if hasattr(fcntl, "F_OFD_SETLKW"):  # these also hold between the jobs of one process
                kind = fcntl.F_WRLCK if held else fcntl.F_UNLCK
                fcntl.fcntl(
                    self._file, fcntl.F_OFD_SETLKW, struct.pack("hhqqq", kind, 0, _LOCKS + byte, 1, 0)
                )
            else:
                fcntl.lockf(self._file, fcntl.LOCK_EX if held else fcntl.LOCK_UN, 1, _LOCKS + byte)

    @contextlib.contextmanager
    def _holding(self, byte: int) -> Iterator[None]:
        self._lock(byte, True)
        try:
            yield
        finally:
            self._lock(byte, False)

    def reserving(self, arguments: Sequence[str]) -> contextlib.AbstractContextManager[None]:
        """Wait for another copy of this job, such as one that outlived its batch."""
        return self._holding(1 + zlib.crc32(json.dumps(list(arguments)).encode()))

    def add(self, entry: Entry, durable: bool = False) -> None:
        with self._holding(0):
            self._file.write(f"\n{json.dumps(entry)}".encode())
            self._file.flush()
            if durable:
                os.fsync(self._file.fileno())
