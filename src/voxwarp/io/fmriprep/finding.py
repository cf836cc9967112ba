"""Finding the one file that has some entities."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from voxwarp.errors import VoxwarpError
from voxwarp.io import bids


def files_in(folders: Iterable[Path], pattern: str, **wanted: str | None) -> list[Path]:
    """Return the files that match a pattern and have these entities. None means that one must be absent."""

    def has_entities(path: Path) -> bool:
        return all(bids.entities_of(path).get(key) == value for key, value in wanted.items())

    return sorted(filter(has_entities, {path for folder in folders for path in folder.glob(pattern)}))


def only(paths: Sequence[Path], what: str) -> Path:
    """Return the one file that is `what`, and refuse none or several."""
    if not paths:
        raise VoxwarpError(f"{what} is missing")
    if len(paths) > 1:
        raise VoxwarpError(f"{what} could be any of {', '.join(path.name for path in paths)}")
    bids.require_fetched(paths[0])
    return paths[0]
