"""JOBS.done: what each job of a batch read and wrote, as one line of JSON.

A job adds its line just before it commits, with the contents that its outputs are about to have. So the
job has taken effect exactly when its outputs have those contents, whoever is killed and whenever.
"""

import contextlib
import fcntl
import json
import os
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from voxwarp.errors import VoxwarpError
from voxwarp.io.atomic.contents import fingerprint, stamp
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.io.atomic.recovery import settle

VERSION = 2
Entry = dict[str, Any]
_LOCKS = 1 << 40  # locks are on bytes from here on: the first for adding a line, then one for each job


def _change_time(path: str | Path) -> int:
    """Unlike the time of modification, no tool can set it back."""
    return os.stat(path).st_ctime_ns


def _as_found(path: Path, status: os.stat_result) -> list[Any]:
    """An input's fingerprint and change time. One that changed while the job ran will match nothing."""
    with contextlib.suppress(OSError):
        contents, now = fingerprint(path), path.stat()
        if stamp(now) == stamp(status):
            return [contents, now.st_ctime_ns]
    return ["changed", None]


def entry_for(arguments: Sequence[str], attempt: str, outputs: Outputs) -> Entry:
    """For a job whose outputs are staged. `attempt` names one line of one run of the batch."""
    read = {path: status for path, status in outputs.inputs.items() if path not in outputs.staged}
    return {
        "version": VERSION,
        "folder": os.getcwd(),
        "arguments": list(arguments),
        "attempt": attempt,
        "read": {str(path): _as_found(path, status) for path, status in read.items()},
        "written": {str(target): [fingerprint(new), None] for target, new in outputs.staged.items()},
        "in_place": [str(path) for path in outputs.inputs if path in outputs.staged],
    }


def with_change_times(entry: Entry) -> Entry:
    """For a job that has just committed. The times spare a later batch from reading its outputs."""
    written = entry["written"].items()
    return entry | {"written": {path: [new, new and _change_time(path)] for path, (new, _) in written}}


def changed(files: dict[str, list[Any]]) -> list[str]:
    """Those of an entry's files that no longer hold what it says."""

    def holds(path: str, contents: str | None, change_time: int | None) -> bool:
        try:
            settle(Path(path))
            return (change_time and _change_time(path) == change_time) or fingerprint(Path(path)) == contents
        except (OSError, VoxwarpError):
            return False

    return [path for path, noted in files.items() if not holds(path, *noted)]


def is_finished(entry: Entry | None) -> bool:
    """Whether the job may be skipped. Raises if it may be neither skipped nor run again."""
    if entry is None or "written" not in entry:  # version 1 lists only the outputs' names
        return entry is not None and all(map(os.path.exists, entry["outputs"]))
    stale_outputs, stale_inputs = changed(entry["written"]), changed(entry["read"])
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
            files = {"outputs": list(map(str, entry["outputs"]))}
        else:
            files = {key: {p: [a, b] for p, (a, b) in entry[key].items()} for key in ("read", "written")}  # type: ignore[misc]
            files["in_place"] = list(map(str, entry["in_place"]))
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

    @contextlib.contextmanager
    def _holding(self, byte: int) -> Iterator[None]:
        with contextlib.suppress(OSError):  # not every file system has locks
            fcntl.lockf(self._file, fcntl.LOCK_EX, 1, _LOCKS + byte)
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                fcntl.lockf(self._file, fcntl.LOCK_UN, 1, _LOCKS + byte)

    def reserving(self, arguments: Sequence[str]) -> contextlib.AbstractContextManager[None]:
        """Wait for another copy of this job, such as one that outlived its batch."""
        return self._holding(1 + zlib.crc32(json.dumps(list(arguments)).encode()))

    def add(self, entry: Entry, durable: bool = False) -> None:
        with self._holding(0):
            self._file.write(f"\n{json.dumps(entry)}".encode())
            self._file.flush()
            if durable:
                os.fsync(self._file.fileno())
