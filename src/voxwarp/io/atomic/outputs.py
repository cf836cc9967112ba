"""A command's output files. They are written under hidden names, and appear together or not at all."""

import contextlib
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import IO, Self

from voxwarp.errors import VoxwarpError
from voxwarp.io.atomic import commit, hidden, recovery
from voxwarp.io.atomic.reads import FilesRead


@contextlib.contextmanager
def _writing(name: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise VoxwarpError(f"{name}: cannot be written: {error.strerror or error}") from None


def _copy_permissions(original: os.stat_result, file: IO[bytes]) -> None:
    for owner in (original.st_uid, -1):  # only root may give a file away, and only a member to a group
        with contextlib.suppress(OSError):
            os.fchown(file.fileno(), owner, original.st_gid)
            break
    with contextlib.suppress(OSError):  # not every file system has modes
        os.fchmod(file.fileno(), stat.S_IMODE(original.st_mode))


class Outputs:
    """Use as a context: claim each name before the work, write it, and leave to commit them all."""

    def __init__(
        self, *, overwrite: bool = False, threads: int = 1, token: str = "", read: FilesRead | None = None
    ) -> None:
        """Processes that share a `token` stage for one commit.

        What replaces a file `read` is made durable.
        """
        self.overwrite, self.threads = overwrite, threads
        self.token = token or hidden.new_token()
        self.read = read or FilesRead()
        self.staged: dict[Path, Path | None] = {}  # by the target's real path; None removes the target
        self.names: dict[Path, Path] = {}  # each target by its name in the command, which may be a link
        self.before_commit: Callable[[Outputs], None] | None = None
        self.committed = False
        self._must_be_new: set[Path] = set()
        self._swept: set[Path] = set()
        self._made: list[Path] = []

    @property
    def replaces_files(self) -> bool:
        return any(map(os.path.exists, self.staged))

    def make_folder(self, folder: Path) -> None:
        """Make it if need be. It goes again if nothing is left in it."""
        self._made[:0] = [level for level in (folder, *folder.parents) if not os.path.exists(level)]
        with _writing(folder):
            folder.mkdir(parents=True, exist_ok=True)

    def claim(self, path: Path, replace: bool = False, remove: bool = False) -> None:
        """Reserve a name, to be written or, with `remove`, cleared. A link is written through."""
        if "\0" in str(path):
            raise VoxwarpError(f"{str(path)!r} is not a name for an output")
        target = Path(os.path.realpath(path))
        if target in self.staged:
            raise VoxwarpError(f"{path}: would be written twice")
        if (found := hidden.status_of(target)) and not stat.S_ISREG(found.st_mode):
            raise VoxwarpError(f"{path}: exists, and is not an ordinary file")
        recovery.settle(path, writing=True)
        if os.path.exists(target) and not (self.overwrite or replace):
            raise VoxwarpError(f"{path}: already exists; use `overwrite=True` to replace it")
        if found and not found.st_mode & 0o222 and os.path.islink(path):
            raise VoxwarpError(
                f"{path}: is a link to a read-only file, which other names may share, as under git-annex or "
                "DataLad; run datalad unlock or git annex unlock on it, or remove the link"
            )
        if not os.path.isdir(target.parent):
            raise VoxwarpError(f"{path}: cannot be written: its folder does not exist")
        if not os.access(target.parent, os.W_OK | os.X_OK):
            raise VoxwarpError(f"{path}: cannot be written: its folder is read-only")
        if not hidden.may_replace(target):
            raise VoxwarpError(f"{path}: cannot be replaced: it is another user's, in a sticky folder")
        if target.parent not in self._swept:
            self._swept.add(target.parent)
            hidden.remove_abandoned(target.parent)
        if not (self.overwrite or replace):
            self._must_be_new.add(target)
        self.names[path.absolute()] = target
        self.staged[target] = None if remove else hidden.staged_of(target, self.token)

    def discard(self, path: Path) -> None:
        """Leave nothing under a claimed name, whether or not it has been written."""
        target = Path(os.path.realpath(path))
        hidden.staged_of(target, self.token).unlink(missing_ok=True)
        self.staged[target] = None

    def current(self, path: Path) -> Path:
        """Where the newest contents of `path` are: its staged file once that is written."""
        staged = self.staged.get(Path(os.path.realpath(path)))
        return staged if staged and staged.exists() else path

    @contextlib.contextmanager
    def open(self, path: Path, mode: int = 0o666) -> Iterator[IO[bytes]]:
        """The staged file of a claimed name. It has the permissions of the file it replaces, or `mode`."""
        target = Path(os.path.realpath(path))
        staged = hidden.staged_of(target, self.token)
        with _writing(path):
            staged.unlink(missing_ok=True)  # from a worker that was lost
            original = hidden.status_of(target)
            with open(staged, "xb", opener=partial(os.open, mode=0o600 if original else mode)) as file:
                if original:
                    _copy_permissions(original, file)
                yield file
                if target in self.read.real_paths and hasattr(
                    os, "posix_fadvise"
                ):  # start it on its way to the disk
                    file.flush()
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def write(self, path: Path, pieces: Iterable[bytes], mode: int = 0o666) -> None:
        with self.open(path, mode) as file:
            file.writelines(pieces)

    def write_text(self, path: Path, text: str) -> None:
        self.write(path, [text.encode(errors="surrogateescape")])

    def _mark_committed(self) -> None:
        self.committed = True

    def _commit(self) -> None:
        # What replaces an input could not be made again, so it must survive a power cut.
        irreplaceable = [
            staged for target, staged in self.staged.items() if staged and target in self.read.real_paths
        ]
        for path in irreplaceable:
            with path.open("rb") as file:
                os.fsync(file.fileno())
        if self.before_commit:
            self.before_commit(self)
        if len(self.staged) > 1:
            commit.replace_all(
                self.staged,
                token=self.token,
                must_be_new=self._must_be_new,
                durable=bool(irreplaceable),
                threads=self.threads,
                done=self._mark_committed,
            )
            return
        for target, staged in self.staged.items():
            assert staged
            recovery.settle(target, writing=True)
            commit.replace_one(staged, target, target in self._must_be_new, self._mark_committed)

    def remove_staged(self) -> None:
        for target in list(self.staged):
            with contextlib.suppress(OSError):
                hidden.staged_of(target, self.token).unlink()
        for folder in self._made:
            with contextlib.suppress(OSError):
                folder.rmdir()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        try:
            if kind is None:
                with _writing(next(iter(self.staged), "")):
                    self._commit()
        finally:
            self.remove_staged()
