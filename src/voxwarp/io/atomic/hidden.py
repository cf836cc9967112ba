"""The hidden files that stand beside an output while it is written and replaced."""

import contextlib
import os
import re
import stat
import zlib
from pathlib import Path

MARKER_ENDING, BACKUP_ENDING = "voxwarp-journal", "voxwarp.old"


def beside(target: Path, ending: str) -> Path:
    """A hidden file next to `target`. Long names are hashed, to leave room for the ending."""
    name = os.fsencode(target.name)
    if len(name) > 180:
        import hashlib

        name = hashlib.sha256(name).hexdigest().encode()
    return target.with_name(f".{os.fsdecode(name)}.{ending}")


def marker_of(target: Path) -> Path:
    return beside(target, MARKER_ENDING)


def backup_of(target: Path) -> Path:
    """Its name is fixed, so that a reader notices it even if the marker has been deleted."""
    return beside(target, BACKUP_ENDING)


def staged_of(target: Path, token: str) -> Path:
    return beside(target, f"{token}.new")


def target_of(path: Path) -> Path:
    """The file that a marker or backup stands beside; any other path is returned as it is."""
    match = re.fullmatch(rf"\.(.+)\.(?:{MARKER_ENDING}|{BACKUP_ENDING})", path.name, re.S)
    return path.with_name(match[1]) if match and match[1].strip(".") else path


def has_leftovers(target: Path) -> bool:
    return os.path.lexists(marker_of(target)) or os.path.lexists(backup_of(target))


def is_header(target: Path) -> bool:
    return target.name.upper().endswith((".HEAD", ".HDR", ".HDR.GZ"))


def status_of(path: Path, follow_links: bool = True) -> os.stat_result | None:
    """None for no file. It looks once, since another run may be taking the file away."""
    try:
        return os.stat(path, follow_symlinks=follow_links)
    except OSError:
        return None


def may_replace(path: Path) -> bool:
    """Whether this user may rename or remove `path`. In a sticky folder only an owner may."""
    folder, own = path.parent.stat(), status_of(path, follow_links=False)
    if folder.st_mode & stat.S_ISVTX and own and os.geteuid() not in (0, folder.st_uid, own.st_uid):
        return False
    return os.access(path.parent, os.W_OK | os.X_OK)


def _machine() -> str:
    """Names the set of processes whose ids this process can see."""
    namespace = os.readlink("/proc/self/ns/pid") if os.path.exists("/proc/self/ns/pid") else ""
    return f"{zlib.crc32(os.fsencode(os.uname().nodename + namespace)):08x}"


def new_token() -> str:
    """Names one run's staged files."""
    return f"{_machine()}-{os.getpid()}-{os.urandom(4).hex()}"


def remove_abandoned(folder: Path) -> None:
    """Remove the staged files of killed runs on this machine, unless a recovery may want them."""
    pattern = re.compile(rf"(\..*)\.{_machine()}-(\d{{1,9}})-[0-9a-f]{{8}}\.new", re.S)
    with contextlib.suppress(OSError):
        names = set(os.listdir(folder))
        for match in filter(None, map(pattern.fullmatch, names)):
            try:
                os.kill(int(match[2]), 0)
            except ProcessLookupError:
                if f"{match[1]}.{MARKER_ENDING}" not in names:
                    (folder / match[0]).unlink(missing_ok=True)
            except PermissionError:
                continue
