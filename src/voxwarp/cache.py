"""Where voxwarp keeps what it can make again: compiled CUDA kernels, passed checks and measured speeds."""

import os
from pathlib import Path


def _is_usable(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Cached kernels are code, so the folder must be the user's own.
        return folder.stat().st_uid == os.getuid() and os.access(folder, os.W_OK)
    except OSError:
        return False


def cache_folder() -> Path | None:
    """In the home folder, or else a temporary one; None if nowhere can be written."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "voxwarp"
    scratch = [
        Path(place, f"voxwarp-{os.getuid()}") for place in (os.environ.get("TMPDIR") or "/tmp", "/dev/shm")
    ]
    return next((folder for folder in (home, *scratch) if folder.is_absolute() and _is_usable(folder)), None)
