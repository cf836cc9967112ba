"""Dataset names: which files a name stands for, and its sub-brick selector."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from voxwarp.errors import VoxwarpError
from voxwarp.limits import MAX_VOLUMES

VIEWS = ("orig", "acpc", "tlrc")

_SINGLE = re.compile(r"\.nii(\.gz)?$", re.I)
_PAIR = re.compile(r"\.(hdr|img)(\.gz)?$", re.I)
_BRIK = re.compile(r"(\+(?:orig|acpc|tlrc))?(\.HEAD|\.BRIK(?:\.gz|\.bz2)?|(?<=orig|acpc|tlrc)\.)?$", re.I)


@dataclass(frozen=True)
class DatasetFiles:
    """One file for NIfTI; two for a .hdr/.img pair or for HEAD/BRIK."""

    header: Path
    data: Path

    @property
    def is_brik(self) -> bool:
        return self.header.suffix.upper() == ".HEAD"

    @property
    def is_single(self) -> bool:
        return self.header == self.data

    def data_spellings(self) -> list[Path]:
        """Names that a reader could take for the data file."""
        plain = re.sub(r"\.(gz|bz2)$", "", str(self.data), flags=re.I)
        return [self.data] if self.is_single else [Path(plain + end) for end in ("", ".gz", ".bz2")]


def view_of(space: str) -> str:
    return {"ORIG": "orig", "ACPC": "acpc"}.get(space, "tlrc")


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


def locate(name: str, exists: Callable[[Path], bool] = is_file) -> tuple[DatasetFiles, str | None] | None:
    """The files and selector that `name` stands for. Brackets that belong to a file's name stay in it."""
    stem, bracket, selector = name.removesuffix("]").rpartition("[")
    readings = [(name, None), (stem, selector)] if bracket and name.endswith("]") else [(name, None)]
    for text, chosen in readings:
        found = [files for files in candidates(text) if exists(files.header)]
        if found:
            return next((files for files in found if exists(files.data)), found[0]), chosen
    return None


def output_files(prefix: str, space: str) -> DatasetFiles:
    """A prefix with no NIfTI extension gives prefix+view.HEAD and .BRIK, as in AFNI."""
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
    stem = f"{prefix[: brik.start()]}+{view_of(space)}"
    zipped = prefix.endswith(".BRIK.gz") or os.environ.get("AFNI_COMPRESSOR", "").upper() in ("GZIP", "PIGZ")
    return DatasetFiles(Path(f"{stem}.HEAD"), Path(f"{stem}.BRIK{'.gz' * zipped}"))


def with_suffix(name: str, suffix: str) -> str:
    """`name` with `suffix` put before its extension or view."""
    ending = _SINGLE.search(name) or _PAIR.search(name) or _BRIK.search(name)
    assert ending
    return name[: ending.start()] + suffix + (ending[0] if ending.re is not _BRIK else "")


def parse_selector(selector: str, count: int, labels: Sequence[str], name: str) -> list[int]:
    """Indices from AFNI's forms: 3, $, a label, 1..5, 1-5, 0..$(2), 5..1, and lists of these."""

    def index(text: str) -> int:
        if text == "$":
            return count - 1
        if re.fullmatch(r"[0-9]{1,9}", text) and int(text) < count:
            return int(text)
        if text and text in labels:
            return labels.index(text)
        raise VoxwarpError(f"{name}: the selector asks for '{text[:40]}', and there are only 0..{count - 1}")

    indices: list[int] = []
    for part in (part.strip() for part in selector.split(",")):
        ranged = (
            None
            if part in labels
            else re.fullmatch(r"([^(]{1,99}?)(?:\.\.|-)([^(]{1,99})(?:\(-?([0-9]{1,9})\))?", part)
        )
        if ranged:
            first, last, step = index(ranged[1].strip()), index(ranged[2].strip()), int(ranged[3] or 1)
            if step == 0:
                raise VoxwarpError(f"{name}: the selector has a step of zero")
            indices += range(first, last + 1, step) if first <= last else range(first, last - 1, -step)
        else:
            indices.append(index(part))
        if len(indices) > MAX_VOLUMES:
            raise VoxwarpError(f"{name[:200]}: the selector asks for more than {MAX_VOLUMES} volumes")
    return indices
