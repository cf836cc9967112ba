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

_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
_OWNER_ONLY = 0o600
_SAME_OWNER = -1  # tells fchown to change only the group


@contextlib.contextmanager
def _writing(name: object) -> Iterator[None]:
    """Turn a failure to write into a message that names the file."""
    try:
        yield
    except OSError as error:
        raise VoxwarpError(f"{name}: cannot be written: {error.strerror or error}") from None


def _copy_permissions(original: os.stat_result, file: IO[bytes]) -> None:
    """Give an open file the owner, group and mode of `original`, as far as that is allowed."""
    try:
        os.fchown(file.fileno(), original.st_uid, original.st_gid)
    except OSError:  # only root may give a file away
        with contextlib.suppress(OSError):  # and only a member may give it to a group
            os.fchown(file.fileno(), _SAME_OWNER, original.st_gid)
    with contextlib.suppress(OSError):  # not every file system has modes
        os.fchmod(file.fileno(), stat.S_IMODE(original.st_mode))


class Outputs:
    """The files that one job writes, which are committed together.

    Use it as a context. Claim each name before the work, and then write it. The files are put in place when
    the block ends, unless it ends with an exception.
    """

    def __init__(
        self, *, overwrite: bool = False, threads: int = 1, token: str = "", read: FilesRead | None = None
    ) -> None:
        """Start with no names claimed.

        Processes that share a `token` stage their files for one commit. An output that replaces one of the
        files in `read` is flushed to the disk before it is committed.
        """
        self.overwrite = overwrite
        self.threads = threads
        self.token = token or hidden.new_token()
        self.read = read or FilesRead()
        # The staged file of each target, by the target's real path. None means that it is to be removed.
        self.staged: dict[Path, Path | None] = {}
        self.names: dict[Path, Path] = {}  # each target by its name in the command, which may be a link
        self.before_commit: Callable[[Outputs], None] | None = None
        self.after_commit: Callable[[], None] | None = None
        self.committed = False
        self._must_be_new: set[Path] = set()  # targets that the job has no leave to overwrite
        self._swept_folders: set[Path] = set()  # those already cleared of killed runs' staged files
        self._wanted_folders: set[Path] = set()  # those given to `make_folder`, as real paths
        self._made_folders: list[Path] = []  # each comes before its parent

    @property
    def replaces_files(self) -> bool:
        """Whether the commit would replace or remove a file that exists."""
        return any(map(os.path.exists, self.staged))

    def make_folder(self, folder: Path) -> None:
        """Make a folder and its parents, if need be. Any that is still empty at the end is removed again."""
        missing = [level for level in (folder, *folder.parents) if not os.path.exists(level)]
        self._made_folders = missing + self._made_folders
        self._wanted_folders.add(Path(os.path.realpath(folder)))
        with _writing(folder):
            folder.mkdir(parents=True, exist_ok=True)

    def _restore_folder(self, target: Path) -> None:
        """Make a wanted folder again. Another job that made it first, and then failed, has removed it."""
        if target.parent in self._wanted_folders and not os.path.exists(target.parent):
            self.make_folder(target.parent)

    def claim(self, path: Path, replace: bool = False, remove: bool = False) -> None:
        """Reserve a name for an output, or refuse one that could not be written.

        With `replace` the file may exist, whatever `overwrite` says. With `remove` the commit removes the
        file, and writes none. A symbolic link is written through.
        """
        if "\0" in str(path):
            raise VoxwarpError(f"{str(path)!r} is not a name for an output")
        target = Path(os.path.realpath(path))
        if target in self.staged:
            raise VoxwarpError(f"{path}: would be written twice")
        self._restore_folder(target)
        existing = hidden.status_of(target)
        if existing and not stat.S_ISREG(existing.st_mode):
            raise VoxwarpError(f"{path}: exists, and is not an ordinary file")
        recovery.settle(path, writing=True)
        may_overwrite = self.overwrite or replace
        if os.path.exists(target) and not may_overwrite:
            raise VoxwarpError(f"{path}: already exists; use `overwrite=True` to replace it")
        is_read_only = existing and not existing.st_mode & _WRITE_BITS
        if is_read_only and os.path.islink(path):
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

        if target.parent not in self._swept_folders:
            self._swept_folders.add(target.parent)
            hidden.remove_abandoned(target.parent)
        if not may_overwrite:
            self._must_be_new.add(target)
        self.names[path.absolute()] = target
        self.staged[target] = None if remove else hidden.staged_of(target, self.token)

    def discard(self, path: Path) -> None:
        """Leave nothing under a claimed name, whether or not it has been written."""
        target = Path(os.path.realpath(path))
        hidden.staged_of(target, self.token).unlink(missing_ok=True)
        self.staged[target] = None

    def current(self, path: Path) -> Path:
        """Return the staged file of `path` once that is written, and until then `path` itself."""
        staged = self.staged.get(Path(os.path.realpath(path)))
        return staged if staged and staged.exists() else path

    @contextlib.contextmanager
    def open(self, path: Path, mode: int = 0o666) -> Iterator[IO[bytes]]:
        """Yield the staged file of a claimed name, open for writing.

        It gets the permissions of the file that it replaces. If there is none, it is created with `mode`.
        """
        target = Path(os.path.realpath(path))
        staged = hidden.staged_of(target, self.token)
        self._restore_folder(target)
        with _writing(path):
            staged.unlink(missing_ok=True)  # a worker that was lost may have left one
            original = hidden.status_of(target)
            # The original may be private, so nobody else may open this before it has the same permissions.
            first_mode = _OWNER_ONLY if original else mode
            with open(staged, "xb", opener=partial(os.open, mode=first_mode)) as file:
                if original:
                    _copy_permissions(original, file)
                yield file
                if target in self.read.real_paths and hasattr(os, "posix_fadvise"):
                    # The commit will wait for this file to reach the disk, so start it on its way now.
                    file.flush()
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def write(self, path: Path, pieces: Iterable[bytes], mode: int = 0o666) -> None:
        """Stage `pieces`, one after another, as the contents of a claimed name."""
        with self.open(path, mode) as file:
            file.writelines(pieces)

    def write_text(self, path: Path, text: str) -> None:
        self.write(path, [text.encode(errors="surrogateescape")])

    def _mark_committed(self) -> None:
        self.committed = True

    def _commit(self) -> None:
        """Move all the staged files onto their targets."""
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
        elif self.staged:
            [(target, staged)] = self.staged.items()
            assert staged
            recovery.settle(target, writing=True)
            commit.replace_one(staged, target, target in self._must_be_new, self._mark_committed)

    def remove_staged(self) -> None:
        """Remove the staged files that are left, and any folder from `make_folder` that is empty."""
        for target in list(self.staged):
            with contextlib.suppress(OSError):
                hidden.staged_of(target, self.token).unlink()
        for folder in self._made_folders:
            with contextlib.suppress(OSError):
                folder.rmdir()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        try:
            if kind is None:
                first_target = next(iter(self.staged), "")
                with _writing(first_target):
                    self._commit()
                if self.after_commit:
                    self.after_commit()
        finally:
            self.remove_staged()
