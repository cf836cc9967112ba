"""The record of what a job has read. A commit and a batch's record both go by it."""

import contextlib
import os
import stat
from pathlib import Path

from voxwarp.io.atomic import hidden


class FilesRead:
    """The files, wildcards and pipes that a job has read, each as the job first found it."""

    def __init__(self) -> None:
        self.real_paths: set[Path] = set()
        # By their names in the command, since a link may come to point elsewhere. None marks a file that
        # was looked for in vain.
        self.named: dict[Path, os.stat_result | None] = {}
        self.wildcards: dict[str, list[str]] = {}
        self.piped: dict[str, bytes] = {}  # these cannot be read again

    def add(self, path: str | Path) -> None:
        """Record that the job reads a file, or looked for it."""
        with contextlib.suppress(OSError, ValueError):
            status = hidden.status_of(Path(path))
            if status is None or stat.S_ISREG(status.st_mode):
                self.named.setdefault(Path(path).absolute(), status)
            if os.path.exists(path):
                self.real_paths.add(Path(os.path.realpath(path)))

    def matches(self, wildcard: str) -> list[str]:
        """Return a wildcard's matches in order, and record them.

        A finished job runs again if its wildcard would now match more.
        """
        import glob

        return self.wildcards.setdefault(wildcard, sorted(glob.glob(wildcard)))
