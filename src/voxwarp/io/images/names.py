"""Dataset names: which files a name stands for, and which part of it is selectors."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen_value
from voxwarp.grid import Grid
from voxwarp.io.images.brik import view_of
from voxwarp.io.images.formats import FORMATS, ImageFormat, format_of

_SINGLE_ENDINGS = [ending for format in FORMATS if format.frame for ending in format.endings]
_SINGLE = re.compile(f"({'|'.join(map(re.escape, _SINGLE_ENDINGS))})$", re.I)
_PAIR = re.compile(r"\.(hdr|img)(\.gz)?$", re.I)
# The view and the extension, either of which may be absent. So this matches any name, if only at its end.
_BRIK = re.compile(r"(\+(?:orig|acpc|tlrc))?(\.HEAD|\.BRIK(?:\.gz|\.bz2)?|(?<=orig|acpc|tlrc)\.)?$", re.I)


@frozen_value
class DatasetFiles:
    """The files of a dataset. They are one for NIfTI or MGH, and two for .hdr/.img or HEAD/BRIK."""

    header: Path
    data: Path

    @property
    def format(self) -> ImageFormat:
        return format_of(self.header)

    @property
    def is_single(self) -> bool:
        return self.header == self.data

    def data_spellings(self) -> list[Path]:
        """Return the names that a reader could take for the data file, compressed or not."""
        if self.is_single:
            return [self.data]
        plain = re.sub(r"\.(gz|bz2)$", "", str(self.data), flags=re.I)
        return [Path(plain + ending) for ending in ("", ".gz", ".bz2")]


def is_compressed_name(path: Path) -> bool:
    return path.suffix.lower() in (".gz", ".bz2")


def is_file(path: Path) -> bool:
    """Return whether `path` is a file. Unlike `Path.is_file`, take a name that is too long as absent."""
    return os.path.isfile(path)


def _pairs(stem: str, header_endings: list[str], data_endings: list[str]) -> list[DatasetFiles]:
    """Return every pairing of a header and a data file with that stem, those of the first header first."""
    return [
        DatasetFiles(Path(f"{stem}.{header}"), Path(f"{stem}.{data}"))
        for header in header_endings
        for data in data_endings
    ]


def candidates(name: str) -> list[DatasetFiles]:
    """Return the files that `name` could stand for, best first. There are none unless it names a dataset."""
    if _SINGLE.search(name):
        return [DatasetFiles(Path(name + ending), Path(name + ending)) for ending in ("", ".gz")]
    pair = _PAIR.search(name)
    if pair:
        stem = name[: pair.start()]
        return _pairs(stem, ["hdr", "hdr.gz", "HDR", "HDR.GZ"], ["img", "img.gz", "IMG", "IMG.GZ"])
    brik = _BRIK.search(name)
    if brik and brik[0]:
        view = brik[1] or ""
        stem = name[: brik.start()] + view
        return _pairs(stem, ["HEAD", "head"], ["BRIK", "BRIK.gz", "BRIK.bz2", "BRIK.GZ", "brik", "brik.gz"])
    return []


class Selected(NamedTuple):
    """A dataset's name, taken apart into its path and its selectors."""

    path: str
    volumes: str | None = None  # inside [...]
    values: str | None = None  # inside <...>


def readings(name: str) -> list[Selected]:
    """Return the ways to take `name` apart into a path and selectors.

    Brackets may belong to a file's name, so the whole name comes first. A name that starts with ~/ is tried
    as it stands, and then in the home folder.
    """
    found = [Selected(name)]
    for _ in range(2):  # there may be one selector of each kind, in either order
        last = found[-1]
        if last.volumes is None and last.path.endswith("]") and "[" in last.path:
            path, _, inside = last.path[:-1].rpartition("[")
            found.append(last._replace(path=path, volumes=inside))
        elif last.values is None and last.path.endswith(">") and "<" in last.path:
            path, _, inside = last.path[:-1].rpartition("<")
            found.append(last._replace(path=path, values=inside))
    if name.startswith("~/"):
        found += [reading._replace(path=os.path.expanduser(reading.path)) for reading in found]
    return found


def names_dataset(name: str) -> bool:
    """Return whether `name` has the form of a dataset's name, whether or not that exists."""
    return any(candidates(reading.path) for reading in readings(name))


def locate(name: str, exists: Callable[[Path], bool] = is_file) -> tuple[DatasetFiles, Selected] | None:
    """Return the files that `name` stands for, and its selectors; or None if no header has that name.

    The data file need not exist, but one that does is preferred.
    """
    for reading in readings(name):
        with_header = [files for files in candidates(reading.path) if exists(files.header)]
        for files in with_header:
            if exists(files.data):
                return files, reading
        if with_header:
            return with_header[0], reading
    return None


def output_files(prefix: str, grid: Grid) -> DatasetFiles:
    """Return the files that an output named `prefix` is written to.

    As in AFNI, a prefix with no NIfTI or MGH extension gives prefix+view.HEAD and .BRIK. The view is that of
    `grid`, even if the prefix names another.
    """
    if not prefix.strip() or prefix.endswith("/") or "\0" in prefix or Path(prefix).name in ("", ".."):
        raise VoxwarpError(f"{prefix!r} is not a name for an output")
    if _SINGLE.search(prefix):
        return DatasetFiles(Path(prefix), Path(prefix))
    pair = _PAIR.search(prefix)
    if pair:
        header, data = (".HDR", ".IMG") if pair[1].isupper() else (".hdr", ".img")
        stem = prefix[: pair.start()]
        gzip_ending = pair[2] or ""
        return DatasetFiles(Path(stem + header), Path(stem + data + gzip_ending))
    brik = _BRIK.search(prefix)
    assert brik
    stem = f"{prefix[: brik.start()]}+{view_of(grid)}"
    data = ".BRIK.gz" if prefix.endswith(".BRIK.gz") else ".BRIK"
    return DatasetFiles(Path(f"{stem}.HEAD"), Path(stem + data))


def with_suffix(name: str, suffix: str) -> str:
    """Return `name` with `suffix` put before its extension.

    The name of a HEAD/BRIK pair loses its view and extension, and so becomes a prefix.
    """
    ending = _SINGLE.search(name) or _PAIR.search(name)
    if ending:
        return name[: ending.start()] + suffix + ending[0]
    brik = _BRIK.search(name)
    assert brik
    return name[: brik.start()] + suffix
