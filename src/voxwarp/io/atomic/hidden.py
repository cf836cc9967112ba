"""The hidden files that stand beside an output while it is written and replaced.

The output itself is called the target. A target NAME can have three such files:

    .NAME.TOKEN.new        The staged file: the new contents, until they are renamed onto the target.
    .NAME.voxwarp-journal  The marker: it says that the target is being replaced together with other files.
    .NAME.voxwarp.old      The backup: the original, until all those files have been replaced.

A NAME that is too long to fit in these is replaced by its hash.
"""

import contextlib
import os
import re
import stat
import zlib
from pathlib import Path

MARKER_ENDING = "voxwarp-journal"
BACKUP_ENDING = "voxwarp.old"
_LONGEST_NAME_BYTES = 180  # leaves room for an ending within the 255 that most file systems allow
_ROOT_USER = 0


def short_name(name: str) -> str:
    """Return what stands for a target's name in those of its hidden files: itself, or its hash if long."""
    encoded = os.fsencode(name)
    if len(encoded) <= _LONGEST_NAME_BYTES:
        return name
    import hashlib

    return hashlib.sha256(encoded).hexdigest()


def may_be_hash(name: str) -> bool:
    """Return whether `name` has the form that `short_name` gives to a long one."""
    return bool(re.fullmatch(r"[0-9a-f]{64}", name))


def beside(target: Path, ending: str) -> Path:
    """Return the path of a hidden file next to `target`. A long name is hashed, to make room for `ending`."""
    return target.with_name(f".{short_name(target.name)}.{ending}")


def marker_of(target: Path) -> Path:
    """Return the path of the marker which says that `target` is being replaced."""
    return beside(target, MARKER_ENDING)


def backup_of(target: Path) -> Path:
    """Return the path at which the original of `target` is kept while it is replaced.

    The name holds no token, so that a reader notices the backup even if the marker has been deleted.
    """
    return beside(target, BACKUP_ENDING)


def staged_of(target: Path, token: str) -> Path:
    """Return the path at which the run with this `token` writes the new contents of `target`."""
    return beside(target, f"{token}.new")


def target_of(path: Path) -> Path:
    """Return the file that a marker or backup stands beside. Any other path is returned as it is.

    For a long name this gives only its hash. Such a path leads to the right hidden files, but is not the
    target, so no file may be moved to it. `may_be_hash` tells when the true name must be looked for.
    """
    match = re.fullmatch(rf"\.(.+)\.(?:{MARKER_ENDING}|{BACKUP_ENDING})", path.name, re.S)
    if match and match[1].strip("."):
        return path.with_name(match[1])
    return path


def has_leftovers(target: Path) -> bool:
    """Return whether `target` has a marker or a backup, from a live run or a dead one."""
    return os.path.lexists(marker_of(target)) or os.path.lexists(backup_of(target))


def is_header(target: Path) -> bool:
    """Return whether `target` is named as the header of a HEAD/BRIK or .hdr/.img pair."""
    return target.name.upper().endswith((".HEAD", ".HDR", ".HDR.GZ"))


def status_of(path: Path, follow_links: bool = True) -> os.stat_result | None:
    """Return `os.stat` of a path, or None if that fails.

    It does not first ask whether the file exists, since another run may be taking it away.
    """
    try:
        return os.stat(path, follow_symlinks=follow_links)
    except OSError:
        return None


def may_replace(path: Path) -> bool:
    """Return whether this user may rename or remove `path`.

    In a sticky folder such as /tmp, only root and the owners of the folder and of the file may.
    """
    folder = path.parent.stat()
    file = status_of(path, follow_links=False)
    is_sticky = folder.st_mode & stat.S_ISVTX
    if is_sticky and file and os.geteuid() not in (_ROOT_USER, folder.st_uid, file.st_uid):
        return False
    return os.access(path.parent, os.W_OK | os.X_OK)


def _machine() -> str:
    """Return eight hex digits that name this host and PID namespace, within which a process id is valid."""
    namespace = os.readlink("/proc/self/ns/pid") if os.path.exists("/proc/self/ns/pid") else ""
    return f"{zlib.crc32(os.fsencode(os.uname().nodename + namespace)):08x}"


def new_token() -> str:
    """Return a new `MACHINE-PID-RANDOM`, which tells one run's staged files and markers from another's."""
    return f"{_machine()}-{os.getpid()}-{os.urandom(4).hex()}"


def remove_abandoned(folder: Path) -> None:
    """Remove the staged files that killed runs on this machine left in `folder`.

    One whose target has a marker stays, since a recovery may want it.
    """
    staged_name = re.compile(rf"(?P<stem>\..*)\.{_machine()}-(?P<pid>\d{{1,9}})-[0-9a-f]{{8}}\.new", re.S)
    with contextlib.suppress(OSError):
        names = set(os.listdir(folder))
        for name in names:
            match = staged_name.fullmatch(name)
            if not match:
                continue
            try:
                os.kill(int(match["pid"]), 0)  # signal 0 only asks whether the process exists
            except ProcessLookupError:
                if f"{match['stem']}.{MARKER_ENDING}" not in names:
                    (folder / name).unlink(missing_ok=True)
            except PermissionError:  # it exists, and is another user's
                continue
