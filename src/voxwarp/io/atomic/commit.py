"""Moving staged files onto their targets, so that all arrive or none.

The order of the steps matters: a run may be killed between any two, and `recovery` must be able to settle
what it leaves. `hidden` explains the words target, staged file, marker and backup.
"""

import contextlib
import ctypes
import errno
import fcntl
import os
import signal
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import IO

from voxwarp.io.atomic import hidden, journal, recovery
from voxwarp.io.atomic.contents import fingerprint, fingerprints
from voxwarp.io.atomic.survey import survey

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
SIGACTION_BYTES = 256  # more than any system's `struct sigaction`
_READABLE_BY_ALL = 0o644


def _swap_handler(number: int, handler: Callable[[int, object], None]) -> Callable[[], None]:
    """Install a signal's handler, and return the function that puts back the one it had.

    Python does not know of a handler that C code installed, so the system's own record is restored too.
    """
    sigaction = ctypes.CDLL(None).sigaction
    saved_action = ctypes.create_string_buffer(SIGACTION_BYTES)
    is_saved = sigaction(number, None, saved_action) == 0
    old_handler = signal.signal(number, handler)

    def restore() -> None:
        signal.signal(number, old_handler)
        if is_saved:
            sigaction(number, saved_action, None)

    return restore


@contextlib.contextmanager
def signals_held() -> Iterator[None]:
    """Hold back Ctrl-C, SIGTERM and SIGHUP during a block, and then deliver the first that arrived."""
    arrived: list[int] = []
    try:
        with contextlib.ExitStack() as handlers:
            if threading.current_thread() is threading.main_thread():  # no other may set a handler
                for number in STOP_SIGNALS:
                    if signal.getsignal(number) is not None:
                        handlers.callback(_swap_handler(number, lambda which, _: arrived.append(which)))
            yield
    finally:
        if arrived:
            signal.raise_signal(arrived[0])


def _already_written(target: Path) -> FileExistsError:
    """Return the error for a target that had to be new, and has appeared since it was claimed."""
    return FileExistsError(errno.EEXIST, "another job wrote it meanwhile", str(target))


def replace_one(staged: Path, target: Path, must_be_new: bool, done: Callable[[], None]) -> None:
    """Move one staged file onto its target, and then call `done`.

    With `must_be_new` a target that exists is refused. One rename is atomic, so this needs no journal.
    """
    with signals_held():
        if must_be_new:
            with contextlib.suppress(OSError):  # not every file system has hard links
                os.link(staged, target)  # unlike a rename, it never replaces
                done()
                return
            # NFS can make the link and still report a failure. The target is then this run's own file.
            if os.path.lexists(target) and not os.path.samefile(staged, target):
                raise _already_written(target)
        staged.replace(target)
        done()


def _new_marker(target: Path, first_line: object, made: list[Path]) -> IO[str]:
    """Create, lock and write the marker of `target`, once any other run's has gone. Return it, open.

    Its path is added to `made` as soon as it exists, so that the caller can remove it after any failure.
    """
    path = hidden.marker_of(target)
    while True:
        recovery.settle(target, writing=True)
        with signals_held():
            try:
                file = path.open("x")
            except FileExistsError:
                continue
            made.append(path)
        with contextlib.suppress(OSError):
            # Whatever the umask, a colleague must be able to wait on it.
            os.fchmod(file.fileno(), _READABLE_BY_ALL)
        with contextlib.suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX)
        journal.append(file, first_line)
        if journal.is_at(file, path):
            return file
        made.pop()  # a reader took it for a dead run's while it was still empty
        file.close()


def _keep_backup(target: Path, leave_in_place: bool, journal_file: IO[str]) -> None:
    """Make the backup of `target`, by a hard link if `leave_in_place`, and otherwise by renaming it.

    Targets are left in place so that a wildcard finds the whole group even after a kill. Where the link
    fails, the journal records that, and the target is renamed after all.
    """
    if leave_in_place:
        with contextlib.suppress(OSError):  # not every file system has hard links
            os.link(target, hidden.backup_of(target))
            return
        journal.append(journal_file, journal.NO_LINKS)
    target.rename(hidden.backup_of(target))


def _swap(staged: Mapping[Path, Path | None], journal_file: IO[str]) -> None:
    """Back up every target that exists, and then move the staged files in.

    Headers are taken away first and brought in last, so that none ever stands beside the wrong data.
    """
    for target in sorted(staged, key=hidden.is_header, reverse=True):
        if os.path.lexists(target):
            leave_in_place = staged[target] is not None and not hidden.is_header(target)
            _keep_backup(target, leave_in_place, journal_file)
    for target in sorted(staged, key=hidden.is_header):
        new_file = staged[target]
        if new_file:
            new_file.replace(target)


def _remove(paths: list[Path]) -> None:
    """Remove files in order, and stop at the first that cannot be removed.

    Callers list the journal last, so that it stays with the rest for the next run to clear.
    """
    with contextlib.suppress(OSError):
        for path in paths:
            path.unlink(missing_ok=True)


def _old_and_new_files(
    targets: list[Path], staged: Mapping[Path, Path | None], journal_path: Path
) -> Iterator[Path | None]:
    """Yield each target and then its staged file, and touch the journal before each such pair.

    Hashing them may take long, and another node may know only by the journal's date that this run is alive.
    """
    for target in targets:
        with contextlib.suppress(OSError):
            os.utime(journal_path)
        yield target
        yield staged[target]


def _take_back(
    targets: list[Path], new_files: Mapping[Path, os.stat_result], old_contents: list[str | None]
) -> None:
    """Undo what this run did after another run took it for dead, undid it and cleared its journal.

    `new_files` has the status of each target's staged file, by which it is known after a rename.
    `old_contents` has the fingerprint of each original, or None where there was none.
    """
    headers_last = sorted(zip(targets, old_contents, strict=True), key=lambda pair: hidden.is_header(pair[0]))
    for target, original in headers_last:
        status = hidden.status_of(target)
        backup = hidden.backup_of(target)
        holds_new_file = status and target in new_files and os.path.samestat(status, new_files[target])
        if hidden.marker_of(target).exists():  # a third run has begun
            continue
        if original and fingerprint(backup) == original:
            if holds_new_file or not status:
                backup.replace(target)
            else:
                backup.unlink()
        elif holds_new_file and not original:
            target.unlink()


def replace_all(
    staged: Mapping[Path, Path | None],
    *,
    token: str,
    must_be_new: Collection[Path],
    durable: bool,
    threads: int,
    done: Callable[[], None],
) -> None:
    """Move each staged file onto its target, or remove the target where its staged file is None.

    Nothing is changed if a target in `must_be_new` exists. `done` is called once the change is past undoing.
    With `durable` the journal survives a power cut.
    """
    targets = sorted(staged)  # one order for every job, so that two cannot wait on each other
    journal_path = hidden.marker_of(targets[0])
    markers: list[Path] = []  # those made so far, with the journal first
    head = {"version": journal.VERSION, "token": token}
    with contextlib.ExitStack() as stack:
        # First mark every target, and record its old and new contents. No target is touched yet.
        try:
            names = [os.path.relpath(target, journal_path.parent) for target in targets]
            first_line = head | {"files": names, "host": os.uname().nodename}
            journal_file = _new_marker(targets[0], first_line, markers)
            stack.enter_context(journal.closed_quietly(journal_file))
            for target in targets[1:]:
                first_line = head | {"journal": os.path.relpath(journal_path, target.parent)}
                _new_marker(target, first_line, markers).close()
            for target in must_be_new:
                if os.path.lexists(target):
                    raise _already_written(target)
            new_files = {target: new.stat() for target, new in staged.items() if new}
            contents = fingerprints(_old_and_new_files(targets, staged, journal_path), threads)
            old_contents, new_contents = contents[::2], contents[1::2]
            journal.append(journal_file, list(zip(old_contents, new_contents, strict=True)))
            if durable:
                os.fsync(journal_file.fileno())
            stack.enter_context(signals_held())
        except BaseException:
            _remove(markers[::-1])
            raise

        # Then replace the targets. After a failure, put the originals back where that is safe.
        try:
            _swap(staged, journal_file)
            journal.append(journal_file, journal.FINISHED)
            if not journal.is_at(journal_file, journal_path):
                raise OSError(errno.ESTALE, "another job took this one for dead, and undid its changes")
        except OSError:
            if journal.is_at(journal_file, journal_path):
                interruption = survey(targets[0])
                if not interruption.obstacles:
                    recovery.close(interruption)
            else:
                _take_back(targets, new_files, old_contents)
            raise
        done()
        _remove([*map(hidden.backup_of, targets), *markers[::-1]])
