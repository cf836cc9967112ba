"""Where voxwarp keeps what it can make again: compiled CUDA kernels, passed checks and measured speeds."""

import os
from pathlib import Path


def _make_usable(folder: Path) -> bool:
    """Create a folder if it is missing, and return whether it is the user's own and can be written."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Cached kernels are code, so the folder must be the user's own.
        return folder.stat().st_uid == os.getuid() and os.access(folder, os.W_OK)
    except OSError:
        return False


def cache_folder() -> Path | None:
    """Return the cache's folder, creating it if need be, or None if there is nowhere to write.

    It is in the user's own cache if possible, and otherwise among the temporary files.
    """
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    temporary = os.environ.get("TMPDIR") or "/tmp"
    own_name = f"voxwarp-{os.getuid()}"
    for folder in (Path(user_cache, "voxwarp"), Path(temporary, own_name), Path("/dev/shm", own_name)):
        if folder.is_absolute() and _make_usable(folder):
            return folder
    return None
