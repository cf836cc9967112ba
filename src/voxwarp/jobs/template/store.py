"""The hidden folder of a template's work, which keeps memory flat and lets a killed run resume.

Each record is a NumPy .npz file, which appears whole or not at all.
"""

import contextlib
import fcntl
import json
import os
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.io.atomic.hidden import new_token
from voxwarp.messages import log, note

NAME = ".voxwarp-template"
VERSION = 1  # of the folder's format, and of the method that filled it
_DESCRIPTION = "description.json"

Record: TypeAlias = dict[str, Any]  # of arrays


@frozen
class Store:
    """The records of one template, by their names."""

    folder: Path

    def _path(self, name: str) -> Path:
        return self.folder / f"{name}.npz"

    def has(self, name: str) -> bool:
        return self._path(name).exists()

    def save(self, name: str, record: Mapping[str, Any]) -> None:
        partial = self.folder / f"{new_token()}.partial"
        try:
            with partial.open("wb") as file:
                np.savez(file, **record)
            partial.replace(self._path(name))
        except OSError as error:
            partial.unlink(missing_ok=True)
            raise VoxwarpError(
                f"{self.folder}: cannot be written: {error.strerror}; "
                "once it can, the same command goes on from here"
            ) from None

    def load(self, name: str, *keys: str, leaving: str = "") -> Record:
        """Return those arrays of a record, or all of them but the one that it is `leaving`."""
        try:
            with np.load(self._path(name)) as file:
                return {key: file[key] for key in keys or file.files if key != leaving}
        except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile) as error:
            raise VoxwarpError(
                f"{self._path(name)}: is damaged or gone ({error}); remove {self.folder} to start afresh"
            ) from None

    def remove(self, pattern: str) -> None:
        """Remove the records whose names match a wildcard."""
        for path in self.folder.glob(f"{pattern}.npz"):
            path.unlink()

    def discard(self) -> None:
        """Remove the whole folder. Its description goes first, so that what is left is never resumed."""
        (self.folder / _DESCRIPTION).unlink(missing_ok=True)
        shutil.rmtree(self.folder, ignore_errors=True)


def _stored_description(folder: Path) -> Any:
    try:
        return json.loads((folder / _DESCRIPTION).read_text())
    except (OSError, ValueError):
        return None


@contextlib.contextmanager
def opened(results: Path, job: Mapping[str, Any]) -> Iterator[Store]:
    """Yield the store in a folder of results, which no other run may use meanwhile.

    What it holds is kept only if it is of the same `job`, which describes the inputs and settings.
    """
    folder, description = results / NAME, {"version": VERSION, **job}
    try:
        folder.mkdir(exist_ok=True)
        lock = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise VoxwarpError(f"{folder}: cannot be written: {error.strerror}") from None
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise VoxwarpError(f"{results}: another run is building a template there") from None
        except OSError:  # not every file system has locks
            log.debug(f"{folder}: cannot be locked")
        store, stored = Store(folder), _stored_description(folder)
        if stored == description:
            log.info(f"{results}: going on from where an earlier run stopped")
        else:
            if stored:
                note(f"{results}: an unfinished run had other images or settings, so its work is discarded")
            (folder / _DESCRIPTION).unlink(missing_ok=True)
            store.remove("*")
            (folder / _DESCRIPTION).write_text(json.dumps(description))
        for partial in folder.glob("*.partial"):
            partial.unlink()
        yield store
    finally:
        os.close(lock)
