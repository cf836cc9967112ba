"""Replacing several files as one, so that a killed run can be undone by the next.

While files are being swapped, each has a marker beside it. The first marker is the journal: it
lists every file, and its owner holds a lock on it. The other markers only name the journal.
"""

import contextlib
import errno
import fcntl
import json
import os
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

from voxwarp.errors import VoxwarpError, warn

VERSION = 1
FINISHED = "\nfinished"
PATIENCE_SECONDS = 60  # where locks do not work, a journal older than this has no owner


def beside(target: Path, ending: str) -> Path:
    """A hidden file next to `target`. Long names are cut, to leave room for the ending."""
    name = os.fsencode(target.name)
    if len(name) > 180:
        import hashlib

        name = hashlib.sha256(name).hexdigest().encode()
    return target.with_name(f".{os.fsdecode(name)}.{ending}")


def _marker(target: Path) -> Path:
    return beside(target, "voxwarp-journal")


def _signature(path: Path) -> list[int] | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return [status.st_size, status.st_mtime_ns]


def _is_header(target: Path) -> bool:
    return target.suffix.upper() in (".HEAD", ".HDR")


def _record_of(text: str) -> dict[str, Any]:
    """Empty for a marker whose owner died while writing it, before anything was touched."""
    try:
        record = json.loads(text.removesuffix(FINISHED))
    except ValueError:
        return {}
    return record if isinstance(record, dict) and "token" in record else {}


def _lock(file: IO[str]) -> None:
    """Wait for the journal's owner, if it is alive."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX)
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        while os.path.exists(file.name) and time.time() - os.fstat(file.fileno()).st_mtime < PATIENCE_SECONDS:
            time.sleep(0.1)


def _entries(journal: Path, record: dict[str, Any]) -> Iterator[tuple[Path, list[int] | None]]:
    """Only files whose own marker agrees, so that a stray journal cannot touch anything else."""
    for name, new in record.get("files", ()):
        target = Path(os.path.normpath(journal.parent / name))
        with contextlib.suppress(FileNotFoundError):
            if _record_of(_marker(target).read_text()).get("token") == record["token"]:
                yield target, new


def _close(journal: Path, record: dict[str, Any], undo: bool) -> None:
    entries = sorted(_entries(journal, record), key=lambda entry: _is_header(entry[0]))
    backups = {target: beside(target, f"{record['token']}.old") for target, _ in entries}
    if undo:
        # Headers go first and come back last, so none ever stands beside the wrong data.
        for target, new in reversed(entries):
            if new and _signature(target) == new and (_is_header(target) or not backups[target].exists()):
                target.unlink()
        for target, new in entries:
            if backups[target].exists() and _signature(target) in (new, None):
                backups[target].replace(target)
    for target, _ in entries:
        backups[target].unlink(missing_ok=True)
        beside(target, f"{record['token']}.new").unlink(missing_ok=True)
        if _marker(target) != journal:
            _marker(target).unlink()
    journal.unlink(missing_ok=True)


def recover(path: Path) -> None:
    """If a replacement of `path` is under way, wait for it; if it was cut off, undo it."""
    marker = _marker(Path(os.path.realpath(path)))
    while os.path.lexists(marker):
        try:
            pointer = _record_of(marker.read_text())
            journal = Path(os.path.normpath(marker.parent / pointer.get("journal", marker.name)))
            if pointer.get("version", VERSION) != VERSION or not journal.name.endswith(".voxwarp-journal"):
                raise VoxwarpError(f"{path}: {marker.name} was left by another version of voxwarp")
            if not journal.exists():
                marker.unlink()
                continue
            with journal.open("r+") as file:
                _lock(file)
                text = file.read()
                record = _record_of(text)
                if not os.path.samestat(os.fstat(file.fileno()), journal.stat()):
                    continue
                if record.get("token") != pointer.get("token"):
                    if _record_of(marker.read_text()) == pointer:
                        marker.unlink()
                    continue
                if not record and time.time() - journal.stat().st_mtime < 1:
                    continue  # its owner may be just about to lock it
                _close(journal, record, undo=not text.endswith(FINISHED))
            if record and not text.endswith(FINISHED):
                warn(f"{path}: an earlier run was cut off while replacing files; its changes were undone")
        except FileNotFoundError:
            continue
        except OSError as error:
            raise VoxwarpError(
                f"{path}: an earlier run was cut off while replacing it, and that cannot be undone: "
                f"{error.strerror}"
            ) from None


def _create(target: Path) -> IO[str]:
    while True:
        try:
            return _marker(target).open("x")
        except FileExistsError:
            recover(target)


def _keep_backup(target: Path, backup: Path, leave: bool) -> None:
    with contextlib.suppress(FileNotFoundError):
        if leave:
            with contextlib.suppress(OSError):  # not every file system has hard links
                os.link(target, backup)
                return
        target.rename(backup)


def replace_all(staged: Mapping[Path, Path | None], token: str, protected: set[Path]) -> None:
    """Move each staged file onto its target, or remove the target for None. All happen, or none.

    A `protected` target must not exist.
    """
    first, *others = sorted(staged)  # one order for every job, so that two cannot wait on each other
    journal = _marker(first)
    files = [(os.path.relpath(t, journal.parent), new and _signature(new)) for t, new in staged.items()]
    record = {"version": VERSION, "token": token, "files": files}
    with _create(first) as file:
        finished = False
        try:
            with contextlib.suppress(OSError):
                fcntl.flock(file, fcntl.LOCK_EX)
            json.dump(record, file)
            file.flush()
            for target in others:
                with _create(target) as marker:
                    json.dump(
                        {
                            "version": VERSION,
                            "token": token,
                            "journal": os.path.relpath(journal, target.parent),
                        },
                        marker,
                    )
            for target in filter(os.path.lexists, protected):
                raise FileExistsError(errno.EEXIST, "another job wrote it meanwhile", str(target))
            for target in sorted(staged, key=_is_header, reverse=True):
                leave = staged[target] is not None and not _is_header(target)
                _keep_backup(target, beside(target, f"{token}.old"), leave)
            for target in sorted(staged, key=_is_header):
                if new := staged[target]:
                    new.replace(target)
            file.write(FINISHED)
            file.flush()
            finished = True
        finally:
            _close(journal, record, undo=not finished)
