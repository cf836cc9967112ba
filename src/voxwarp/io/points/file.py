"""What every reader of points returns."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import NDArray

from voxwarp.frozen import frozen_kw_only
from voxwarp.grid import Grid

Coordinates: TypeAlias = NDArray[Any]  # (point, 3)
Move: TypeAlias = Callable[[Coordinates], Coordinates]  # in mm, along the file's own axes

TEXT = "text"


class Rewriting(NamedTuple):
    """What a file needs in order to be written again."""

    move: Move  # any thread may call it
    output: str | None  # the new file's name, or None for standard output
    grid: Grid | None = None  # where the points land, for a file that holds a grid
    threads: int = 1


@frozen_kw_only
class PointFile:
    """A file of points, with what it says of their axes."""

    name: str
    count: int  # of the points, or about so many
    rewritten: Callable[[Rewriting], Iterable[bytes]]  # yields it again, with all but the coordinates kept
    kind: str = TEXT  # in words
    endings: tuple[str, ...] = ()  # of which an output's name must have one, if the kind has any
    ras: bool | None = None  # True if the file says RAS, False if it says LPS, and None if it says neither
    doubt: str = ""  # if it says neither, why the points may not be in LPS mm
    grid: Grid | None = None  # of the image that it belongs to, if it holds one
    also_read: tuple[str, ...] = ()  # other files that say what it means
