"""A command's output files. They are written under hidden names, and appear together or not at all."""

import contextlib
import os
import re
import threading
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import Self

from voxwarp.errors import VoxwarpError
from voxwarp.io import journal
from voxwarp.threads import map_ahead

committed: list[Path] = []  # every file this process has finished, for batch jobs to report
committing = threading.Lock()
inputs: set[Path] = set()  # the real paths of the datasets this process has opened


def _machine() -> str:
    """Names the set of processes whose ids this process can see."""
    namespace = os.readlink("/proc/self/ns/pid") if os.path.exists("/proc/self/ns/pid") else ""
    return f"{zlib.crc32(os.fsencode(os.uname().nodename + namespace)):08x}"


def _remove_abandoned(folder: Path) -> None:
    """Staged files of killed runs on this machine. No recovery needs them."""
    pattern = re.compile(rf"\..*\.{_machine()}-(\d{{1,9}})-[0-9a-f]{{8}}\.new", re.S)
    with contextlib.suppress(OSError):
        for match in filter(None, map(pattern.fullmatch, os.listdir(folder))):
            try:
                os.kill(int(match[1]), 0)
            except ProcessLookupError:
                (folder / match[0]).unlink(missing_ok=True)
            except PermissionError:
                continue


@contextlib.contextmanager
def _writing(name: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise VoxwarpError(f"{name}: cannot be written: {error.strerror or error}") from None


class Outputs:
    """Use as a context: claim each name before the work, write it, and leave to commit them all."""

    def __init__(self, overwrite: bool = False, command: str = "", threads: int = 1, token: str = "") -> None:
        self.overwrite = overwrite or os.environ.get("AFNI_DECONFLICT", "").upper() == "OVERWRITE"
        self.command, self.threads = command, threads
        self.token = token or f"{_machine()}-{os.getpid()}-{os.urandom(4).hex()}"
        self._staged: dict[Path, Path | None] = {}
        self._protected: set[Path] = set()
        self._folders: set[Path] = set()
        self._made: list[Path] = []

    def make_folder(self, folder: Path) -> None:
        """Make it if need be. It goes again if nothing is left in it."""
        self._made += [level for level in (folder, *folder.parents) if not os.path.exists(level)]
        with _writing(folder):
            folder.mkdir(parents=True, exist_ok=True)

    def claim(self, path: Path, replace: bool = False, remove: bool = False) -> None:
        """Reserve a name, to be written or, with `remove`, cleared. A link is written through."""
        journal.recover(path)
        target = Path(os.path.realpath(path))
        if target in self._staged:
            raise VoxwarpError(f"{path}: would be written twice")
        if os.path.exists(target) and not os.path.isfile(target):
            raise VoxwarpError(f"{path}: exists, and is not an ordinary file")
        if os.path.exists(target) and not (self.overwrite or replace):
            raise VoxwarpError(f"{path}: already exists; use --overwrite to replace it")
        if not os.path.isdir(target.parent):
            raise VoxwarpError(f"{path}: cannot be written: its folder does not exist")
        if not os.access(target.parent, os.W_OK | os.X_OK):
            raise VoxwarpError(f"{path}: cannot be written: its folder is read-only")
        if target.parent not in self._folders:
            self._folders.add(target.parent)
            _remove_abandoned(target.parent)
        if not (self.overwrite or replace):
            self._protected.add(target)
        self._staged[target] = None if remove else self._temporary(target)

    def _temporary(self, target: Path) -> Path:
        return journal.beside(target, f"{self.token}.new")

    def current(self, path: Path) -> Path:
        """Where the newest contents of `path` are: its staged file once that is written."""
        staged = self._staged.get(Path(os.path.realpath(path)))
        return staged if staged and staged.exists() else path

    def write(self, path: Path, pieces: Iterable[bytes | memoryview], mode: int = 0o666) -> None:
        """Stage a claimed name. Another process can do so too, given the same token."""
        target = Path(os.path.realpath(path))
        with _writing(path):
            self._temporary(target).unlink(missing_ok=True)  # from a worker that was lost
            with open(self._temporary(target), "xb", opener=partial(os.open, mode=mode)) as file:
                deque(map_ahead(file.write, pieces), maxlen=0)  # the next piece is computed meanwhile
                if target in inputs and hasattr(os, "posix_fadvise"):  # start it on its way to the disk
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def _commit(self) -> None:
        # What replaces an input could not be made again, so it must survive a power cut.
        for staged in filter(None, (self._staged[target] for target in inputs & self._staged.keys())):
            with staged.open("rb") as file:
                os.fsync(file.fileno())
        if len(self._staged) > 1:
            journal.replace_all(self._staged, self.token, self._protected)
            return
        for target in self._staged:
            if target in self._protected:
                try:
                    os.link(self._temporary(target), target)  # unlike a rename, it never replaces
                    return
                except OSError:
                    if os.path.lexists(target):
                        raise VoxwarpError(f"{target}: another job wrote it meanwhile") from None
            self._temporary(target).replace(target)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        try:
            if kind is None:
                with committing, _writing(next(iter(self._staged), "")):
                    self._commit()
                    committed.extend(target for target, staged in self._staged.items() if staged)
        finally:
            for target in self._staged:
                with contextlib.suppress(OSError):
                    self._temporary(target).unlink()
            for folder in self._made:
                with contextlib.suppress(OSError):
                    folder.rmdir()
