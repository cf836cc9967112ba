"""Dataset names: which files a name stands for, and which of it is selectors."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid
from voxwarp.io.images.brik import view_of
from voxwarp.io.images.formats import FORMATS, ImageFormat, format_of

_SINGLE_ENDINGS = [ending for format in FORMATS if format.frame for ending in format.endings]
_SINGLE = re.compile(f"({'|'.join(map(re.escape, _SINGLE_ENDINGS))})$", re.I)
_PAIR = re.compile(r"\.(hdr|img)(\.gz)?$", re.I)
_BRIK = re.compile(r"(\+(?:orig|acpc|tlrc))?(\.HEAD|\.BRIK(?:\.gz|\.bz2)?|(?<=orig|acpc|tlrc)\.)?$", re.I)


@dataclass(frozen=True)
class DatasetFiles:
    """One file for NIfTI or MGH; two for a .hdr/.img pair or for HEAD/BRIK."""

    header: Path
    data: Path

    @property
    def format(self) -> ImageFormat:
        return format_of(self.header)

    @property
    def is_single(self) -> bool:
        return self.header == self.data

    def data_spellings(self) -> list[Path]:
        """Names that a reader could take for the data file."""
        plain = re.sub(r"\.(gz|bz2)$", "", str(self.data), flags=re.I)
        return [self.data] if self.is_single else [Path(plain + end) for end in ("", ".gz", ".bz2")]


def is_compressed_name(path: Path) -> bool:
    return path.suffix.lower() in (".gz", ".bz2")


def is_file(path: Path) -> bool:
    return os.path.isfile(path)  # unlike Path.is_file, it takes names that are too long as absent


def candidates(name: str) -> list[DatasetFiles]:
    """The files that `name` could stand for, best first."""
    if _SINGLE.search(name):
        return [DatasetFiles(Path(name + end), Path(name + end)) for end in ("", ".gz")]
    if pair := _PAIR.search(name):
        stem, headers = name[: pair.start()], ["hdr", "hdr.gz", "HDR", "HDR.GZ"]
        data = ["img", "img.gz", "IMG", "IMG.GZ"]
    elif (brik := _BRIK.search(name)) and brik[0]:
        stem, headers = name[: brik.start()] + (brik[1] or ""), ["HEAD", "head"]
        data = ["BRIK", "BRIK.gz", "BRIK.bz2", "BRIK.GZ", "brik", "brik.gz"]
    else:
        return []
    return [DatasetFiles(Path(f"{stem}.{h}"), Path(f"{stem}.{d}")) for h in headers for d in data]


class Selected(NamedTuple):
    """A name, taken apart."""

    path: str
    volumes: str | None = None  # inside [...]
    values: str | None = None  # inside <...>


def readings(name: str) -> list[Selected]:
    """The ways to take `name` apart. Brackets may belong to a file's name, so it comes whole first."""
    found = [Selected(name)]
    for _ in range(2):
        last = found[-1]
        if last.volumes is None and last.path.endswith("]") and "[" in last.path:
            path, _, inside = last.path[:-1].rpartition("[")
            found.append(last._replace(path=path, volumes=inside))
        elif last.values is None and last.path.endswith(">") and "<" in last.path:
            path, _, inside = last.path[:-1].rpartition("<")
            found.append(last._replace(path=path, values=inside))
    return found + [one._replace(path=os.path.expanduser(one.path)) for one in found if name.startswith("~/")]


def names_dataset(name: str) -> bool:
    """Whether it is named as one, whether or not it exists."""
    return any(candidates(reading.path) for reading in readings(name))


def locate(name: str, exists: Callable[[Path], bool] = is_file) -> tuple[DatasetFiles, Selected] | None:
    """The files that `name` stands for, and its selectors."""
    for reading in readings(name):
        if found := [files for files in candidates(reading.path) if exists(files.header)]:
            return next((files for files in found if exists(files.data)), found[0]), reading
    return None


def output_files(prefix: str, grid: Grid) -> DatasetFiles:
    """A prefix with no NIfTI or MGH extension gives prefix+view.HEAD and .BRIK, as in AFNI."""
    if not prefix.strip() or prefix.endswith("/") or "\0" in prefix or Path(prefix).name in ("", ".."):
        raise VoxwarpError(f"{prefix!r} is not a name for an output")
    if _SINGLE.search(prefix):
        return DatasetFiles(Path(prefix), Path(prefix))
    if pair := _PAIR.search(prefix):
        header, data = (".HDR", ".IMG") if pair[1].isupper() else (".hdr", ".img")
        stem = prefix[: pair.start()]
        return DatasetFiles(Path(stem + header), Path(stem + data + (pair[2] or "")))
    brik = _BRIK.search(prefix)
    assert brik
    stem = f"{prefix[: brik.start()]}+{view_of(grid)}"
    data = ".BRIK.gz" if prefix.endswith(".BRIK.gz") else ".BRIK"
    return DatasetFiles(Path(f"{stem}.HEAD"), Path(stem + data))


def with_suffix(name: str, suffix: str) -> str:
    """`name` with `suffix` put before its extension or view."""
    ending = _SINGLE.search(name) or _PAIR.search(name) or _BRIK.search(name)
    assert ending
    return name[: ending.start()] + suffix + (ending[0] if ending.re is not _BRIK else "")
