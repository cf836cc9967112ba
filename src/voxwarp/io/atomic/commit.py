"""Moving staged files onto their targets, so that all arrive or none."""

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


def _swap_handler(number: int, handler: Callable[[int, object], None]) -> Callable[[], None]:
    """Install a signal's handler, and return the function that puts back the one it had.

    Python does not know of a handler that C code installed, so the system's own record is restored too.
    """
    sigaction, action = ctypes.CDLL(None).sigaction, ctypes.create_string_buffer(SIGACTION_BYTES)
    is_saved = sigaction(number, None, action) == 0
    before = signal.signal(number, handler)

    def restore() -> None:
        signal.signal(number, before)
        if is_saved:
            sigaction(number, action, None)

    return restore


@contextlib.contextmanager
def signals_held() -> Iterator[None]:
    """Deliver Ctrl-C, SIGTERM and SIGHUP only when the block has ended."""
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


def _taken(target: Path) -> FileExistsError:
    return FileExistsError(errno.EEXIST, "another job wrote it meanwhile", str(target))


def replace_one(staged: Path, target: Path, must_be_new: bool, done: Callable[[], None]) -> None:
    """One rename is atomic, so a single file needs no journal."""
    with signals_held():
        if must_be_new:
            with contextlib.suppress(OSError):  # not every file system has hard links
                os.link(staged, target)  # unlike a rename, it never replaces
                done()
                return
            if os.path.lexists(target) and not os.path.samefile(staged, target):  # NFS can link, and fail
                raise _taken(target)
        staged.replace(target)
        done()


def _new_marker(target: Path, first_line: object, made: list[Path]) -> IO[str]:
    """Create, lock and write the marker of `target`, once any other run's has gone."""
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
            os.fchmod(file.fileno(), 0o644)  # whatever the umask, a colleague must be able to wait on it
        with contextlib.suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX)
        journal.append(file, first_line)
        if journal.is_at(file, path):
            return file
        made.pop()  # a reader took it for a dead run's while it was still empty
        file.close()


def _keep_backup(target: Path, leave: bool, file: IO[str]) -> None:
    """With `leave` the target stays, so that a glob finds the whole group even after a kill."""
    if leave:
        with contextlib.suppress(OSError):  # not every file system has hard links
            os.link(target, hidden.backup_of(target))
            return
        journal.append(file, journal.NO_LINKS)
    target.rename(hidden.backup_of(target))


def _swap(staged: Mapping[Path, Path | None], file: IO[str]) -> None:
    """Headers go first and come back last, so that none ever stands beside the wrong data."""
    for target in filter(os.path.lexists, sorted(staged, key=hidden.is_header, reverse=True)):
        _keep_backup(target, staged[target] is not None and not hidden.is_header(target), file)
    for target in sorted(staged, key=hidden.is_header):
        if new := staged[target]:
            new.replace(target)


def _remove(paths: list[Path]) -> None:
    """If one cannot go, the rest stay for the next run to clear, and the journal with them."""
    with contextlib.suppress(OSError):
        for path in paths:
            path.unlink(missing_ok=True)


def _with_signs_of_life(targets: list[Path], marker: Path) -> Iterator[Path]:
    """Another node may know only by the journal's date that this run lives."""
    for target in targets:
        with contextlib.suppress(OSError):
            os.utime(marker)
        yield target


def _take_back(targets: list[Path], new_files: Mapping[Path, os.stat_result], old: list[str | None]) -> None:
    """After another run has undone this one and cleared its journal: undo what this one did since."""
    for target, contents in sorted(
        zip(targets, old, strict=True), key=lambda pair: hidden.is_header(pair[0])
    ):
        now, backup = hidden.status_of(target), hidden.backup_of(target)
        is_new = now and target in new_files and os.path.samestat(now, new_files[target])
        if hidden.marker_of(target).exists():  # a third run has begun
            continue
        if contents and fingerprint(backup) == contents:
            backup.replace(target) if is_new or not now else backup.unlink()
        elif is_new and not contents:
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
    """Move each staged file onto its target, or remove the target for None.

    `done` is called once that is past undoing. With `durable` the journal survives a power cut.
    """
    targets = sorted(staged)  # one order for every job, so that two cannot wait on each other
    path, markers = hidden.marker_of(targets[0]), list[Path]()
    head = {"version": journal.VERSION, "token": token}
    with contextlib.ExitStack() as stack:
        try:
            names = [os.path.relpath(target, path.parent) for target in targets]
            first_line = head | {"files": names, "host": os.uname().nodename}
            file = stack.enter_context(journal.closed_quietly(_new_marker(targets[0], first_line, markers)))
            for target in targets[1:]:
                _new_marker(target, head | {"journal": os.path.relpath(path, target.parent)}, markers).close()
            for target in filter(os.path.lexists, must_be_new):
                raise _taken(target)
            new_files = {target: new.stat() for target, new in staged.items() if new}
            paths = (p for target in _with_signs_of_life(targets, path) for p in (target, staged[target]))
            contents = fingerprints(paths, threads)
            journal.append(file, list(zip(contents[::2], contents[1::2], strict=True)))
            if durable:
                os.fsync(file.fileno())
            stack.enter_context(signals_held())
        except BaseException:
            _remove(markers[::-1])
            raise
        try:
            _swap(staged, file)
            journal.append(file, journal.FINISHED)
            if not journal.is_at(file, path):
                raise OSError(errno.ESTALE, "another job took this one for dead, and undid its changes")
        except OSError:
            if not journal.is_at(file, path):
                _take_back(targets, new_files, contents[::2])
            elif not (found := survey(targets[0])).obstacles:
                recovery.close(found)
            raise
        done()
        _remove([*map(hidden.backup_of, targets), *markers[::-1]])
