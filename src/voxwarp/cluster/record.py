"""JOBS.done: what each job of a batch read and wrote, as one line of JSON.

A job adds its line just before it commits, with the contents that its outputs are about to have. So the
job has taken effect exactly when its outputs have those contents, whoever is killed and whenever.

Each line is an entry, with these keys:

    version    VERSION
    folder     the job's working folder
    arguments  its command line, after "voxwarp"
    attempt    names one line of one run of the batch
    read       [fingerprint, identity] of each input that it did not replace, by path
    written    the same for each output
    in_place   the paths of the outputs that replaced inputs
    wildcards  the files that each of its wildcards matched, besides its own outputs

A fingerprint stands for a file's contents, and is null if there is no file. An identity, where there is one,
shows without reading the file that it has not been touched.

This is a stored format, and older entries are still read. In version 2 an identity is only the change time.
Version 1 says nothing of files but for `outputs`, a list of their paths.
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
# Locks are on single bytes far beyond the end of the file: one for adding a line, and then one for each job.
_ADDING_LOCK = 1 << 40
_FIRST_JOB_LOCK = _ADDING_LOCK + 1


def job_key(arguments: Sequence[str]) -> tuple[str, ...]:
    """Return the words by which a job is known. Leave to replace a file does not make it another job."""
    return tuple(word for word in arguments if word != "--overwrite")


def _identity(status: os.stat_result) -> str:
    """Return a file's inode and change time. Unlike the time of modification, no tool can set that back."""
    return f"{status.st_ino}:{status.st_ctime_ns}"


def _as_found(path: Path, status: os.stat_result | None) -> list[Any]:
    """Return an input's [fingerprint, identity]. One that changed while the job ran will match nothing.

    `status` is from when the job opened it, or None if the job looked for it in vain.
    """
    if status is None:
        return [None, None]
    with contextlib.suppress(OSError):
        contents = fingerprint(path)
        now = path.stat()
        if stamp(now) == stamp(status):
            return [contents, _identity(now)]
    return ["changed", None]


def entry_for(arguments: Sequence[str], attempt: str, outputs: Outputs) -> Entry:
    """Return the entry of a job whose outputs are staged, and so have no identities yet.

    `attempt` names one line of one run of the batch.
    """
    staged = outputs.staged
    targets = {name: target for name, target in outputs.names.items() if target in staged}
    read = {}
    for name, status in outputs.read.named.items():
        is_replaced = Path(os.path.realpath(name)) in staged
        if not is_replaced:
            read[str(name)] = _as_found(name, status)
    wildcards = {
        wildcard: _without_outputs(matches, targets) for wildcard, matches in outputs.read.wildcards.items()
    }
    return {
        "version": VERSION,
        "folder": os.getcwd(),
        "arguments": list(arguments),
        "attempt": attempt,
        "read": read,
        "written": {str(name): [fingerprint(staged[target]), None] for name, target in targets.items()},
        "in_place": [str(name) for name, target in targets.items() if target in outputs.read.real_paths],
        "wildcards": wildcards,
    }


def _without_outputs(matches: Iterable[str], written: Iterable[str | Path]) -> list[str]:
    """Return a wildcard's matches, sorted, without the files that the job itself has `written`.

    Those may come to match its wildcard, and must not make it run again.
    """
    own = {os.path.realpath(path) for path in written}
    return sorted(name for name in matches if os.path.realpath(name) not in own)


def with_identities(entry: Entry) -> Entry:
    """Return the entry of a job that has just committed, with the identities of its outputs.

    They spare a later batch from reading those files.
    """
    written = {}
    for path, (contents, _) in entry["written"].items():
        identity = _identity(os.stat(path)) if contents else None  # the job may have removed the file
        written[path] = [contents, identity]
    return entry | {"written": written}


def _is_unchanged(path: str, contents: str | None, identity: str | int | None) -> bool:
    """Return whether a file still has the identity that was noted or, failing that, the fingerprint."""
    try:
        settle(Path(path))  # a killed job may have left it half replaced
        if identity:
            status = os.stat(path)
            if identity in (_identity(status), status.st_ctime_ns):  # version 2 noted only the change time
                return True
        return fingerprint(Path(os.path.realpath(path))) == contents
    except (OSError, VoxwarpError):
        return False


def changed(files: dict[str, list[Any]]) -> list[str]:
    """Return the paths in an entry's `read` or `written` whose files no longer hold what it says."""
    return [path for path, noted in files.items() if not _is_unchanged(path, *noted)]


def is_finished(entry: Entry | None) -> bool:
    """Return whether a job may be skipped, since its files are as its entry says.

    Refuse a job that may be neither skipped nor run again: one of its inputs has changed, and it has already
    replaced another with its result.
    """
    if entry is None:
        return False
    if "written" not in entry:  # version 1 lists only the outputs' names
        return all(os.path.exists(path) for path in entry["outputs"])
    stale_outputs = changed(entry["written"])
    stale_inputs = changed(entry["read"])
    for wildcard, matches in entry.get("wildcards", {}).items():
        if _without_outputs(glob.glob(wildcard), entry["written"]) != matches:
            stale_inputs.append(wildcard)
    in_place = entry["in_place"]
    result_is_in_place = bool(in_place) and set(in_place).isdisjoint(stale_outputs)
    if stale_inputs and result_is_in_place:
        raise VoxwarpError(
            f"{stale_inputs[0]} has changed, but this job has already replaced its input "
            f"{in_place[0]}, and would work on its own result; restore that file first"
        )
    return not (stale_outputs or stale_inputs)


def _parse_entry(line: bytes) -> Entry | None:
    """Return the entry on a line, with its arguments as a tuple.

    Return None for a line that a kill cut short, or that is not an entry. Its job then runs again.
    """
    try:
        stored = json.loads(line.decode("utf-8-sig"))
        # Copying each part raises an error if it has the wrong shape.
        entry: Entry = {
            "folder": stored["folder"],
            "arguments": tuple(str(word) for word in stored["arguments"]),
            "attempt": stored.get("attempt"),
        }
        if "outputs" in stored:  # version 1
            entry["outputs"] = [str(path) for path in stored["outputs"]]
            return entry
        for key in ("read", "written"):
            entry[key] = {path: [contents, identity] for path, (contents, identity) in stored[key].items()}
        entry["in_place"] = [str(path) for path in stored["in_place"]]
        entry["wildcards"] = dict(stored.get("wildcards", {}))
        return entry
    except (ValueError, KeyError, TypeError, AttributeError):
        return None


class Record:
    """An open JOBS.done, which many jobs may read and add to at once.

    Its `file` must stay open throughout, since closing any copy of it would drop this process's locks.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def entries(self, arguments: Sequence[str] | None = None) -> list[Entry]:
        """Return the entries of jobs that ran in the working folder, oldest first.

        With `arguments`, return only that job's.
        """
        wanted = json.dumps(key[-1]).encode() if (key := job_key(arguments or ())) else b""
        found = []
        self._file.seek(0)
        for line in self._file:
            if wanted not in line:  # this is quicker than parsing it
                continue
            entry = _parse_entry(line)
            if entry and entry["folder"] == os.getcwd() and key in ((), job_key(entry["arguments"])):
                found.append(entry)
        return found

    def _set_lock(self, byte: int, held: bool) -> None:
        """Wait for the lock on one byte of the file, or release it."""
        with contextlib.suppress(OSError):  # not every file system has locks
            if hasattr(fcntl, "F_OFD_SETLKW"):  # these locks also hold between the jobs of one process
                kind = fcntl.F_WRLCK if held else fcntl.F_UNLCK
                # C's struct flock: the type, whence, start, length and process.
                request = struct.pack("hhqqq", kind, os.SEEK_SET, byte, 1, 0)
                fcntl.fcntl(self._file, fcntl.F_OFD_SETLKW, request)
            else:
                fcntl.lockf(self._file, fcntl.LOCK_EX if held else fcntl.LOCK_UN, 1, byte)

    @contextlib.contextmanager
    def _holding(self, byte: int) -> Iterator[None]:
        """Hold the lock on one byte of the file for a block."""
        self._set_lock(byte, held=True)
        try:
            yield
        finally:
            self._set_lock(byte, held=False)

    def reserving(self, arguments: Sequence[str]) -> contextlib.AbstractContextManager[None]:
        """Hold a job's own lock for a block.

        That waits for any other copy of the job, such as one that outlived its batch.
        """
        job_number = zlib.crc32(json.dumps(job_key(arguments)).encode())
        return self._holding(_FIRST_JOB_LOCK + job_number)

    def add(self, entry: Entry, durable: bool = False) -> None:
        """Append an entry. If it must be `durable`, wait until it is on the disk."""
        with self._holding(_ADDING_LOCK):
            # The newline comes first, so that a line which a kill cut short cannot spoil this one.
            self._file.write(f"\n{json.dumps(entry)}".encode())
            self._file.flush()
            if durable:
                os.fsync(self._file.fileno())
