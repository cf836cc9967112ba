"""Claiming a dataset's files among a job's outputs, and writing them a slab at a time."""

import contextlib
import itertools
import os
import string
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp import __version__
from voxwarp.errors import Unsupported, VoxwarpError
from voxwarp.exact import cast_exactly
from voxwarp.frozen import frozen_kw_only
from voxwarp.grid import Grid
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.io.compression import PIECE_BYTES, Packed, PackedFile
from voxwarp.io.foreign import has_foreign_ending
from voxwarp.io.images.attributes import one_line
from voxwarp.io.images.names import DatasetFiles, is_compressed_name, names_dataset, output_files, with_suffix
from voxwarp.limits import memory_limit, require_memory
from voxwarp.messages import note, warn
from voxwarp.threads import map_ahead
from voxwarp.volume import OTHER_STATISTIC_INTENTS, SPM_STATISTIC, Header
from voxwarp.work import Slab

_EXTENSIONS = {2: " (DICOM)", 6: " (a comment)", 30: " (Workbench's label table or palette)"}
GZIP_BELOW_BITS = 2.7  # AFNI_AUTOGZIP's limit on the entropy of a BRIK's 16-bit words


@frozen_kw_only
class WriteStyle:
    """How a job names and marks its datasets."""

    command: str = ""  # goes into each one's history
    four_d: bool = False  # write sets of volumes that are not a time series as 4D NIfTI, not 5D
    make_folders: bool = False  # for HEAD/BRIK outputs
    rename_if_taken: bool = False  # to NAME_AA1, NAME_AA2 and so on
    any_prefix: bool = False  # as in AFNI, even a name such as out.nrrd gives HEAD/BRIK
    restyle: Callable[[Header], Header] | None = None  # makes a header as another tool would write it
    brik_compression: str = ""  # ".gz", ".bz2", or "auto" to gzip a BRIK that would shrink much


class _Encoded(NamedTuple):
    stretches: list[Packed]
    first_volume: int
    ranges: NDArray[np.float64] | None  # (volume, 2): the least value and the greatest


class FileSink:
    """Takes the slabs of a result into a dataset's data file."""

    on_device = False

    def __init__(self, file: PackedFile, files: DatasetFiles, header: Header, offset: int) -> None:
        """Prepare to write values, which start at byte `offset` of the file's contents."""
        self._file, self._header, self._offset = file, header, offset
        self._dtype = np.dtype(header.dtype).newbyteorder(files.format.byte_order)
        self._needs_ranges = files.format.needs_ranges
        self._lock = threading.Lock()
        self.ranges = np.full((header.count, 2), np.nan)
        self.end = offset + header.count * header.grid.voxels * self._dtype.itemsize

    def encode(self, slab: Slab) -> _Encoded:
        """Return a slab's bytes as the file holds them, compressed if its name asks for that."""
        nx, ny, nz = self._header.grid.shape
        # Whole volumes are one stretch of the file. Some planes of several volumes are one for each.
        parts = [slab.values] if slab.values.shape[1] == nz else slab.values
        stretches = []
        for number, part in enumerate(parts, slab.first_volume):
            place = self._offset + (number * nz + slab.first_plane) * ny * nx * self._dtype.itemsize
            stored = cast_exactly(
                part, self._dtype, self._header.name, "this format has no wider type, so use NIfTI"
            )
            stretches.append(self._file.pack(place, stored.reshape(-1).view(np.uint8).data))
        return _Encoded(stretches, slab.first_volume, _ranges(slab.values) if self._needs_ranges else None)

    def write(self, encoded: _Encoded) -> None:
        for stretch in encoded.stretches:
            self._file.write(stretch)
        if encoded.ranges is not None:
            known = self.ranges[encoded.first_volume : encoded.first_volume + len(encoded.ranges)]
            with self._lock:
                known[:, 0] = np.fmin(known[:, 0], encoded.ranges[:, 0])
                known[:, 1] = np.fmax(known[:, 1], encoded.ranges[:, 1])


def _ranges(values: NDArray[Any]) -> NDArray[np.float64]:
    """Return each volume's least and greatest value (volume, 2); of magnitudes, if they are complex."""
    values = np.abs(values) if np.iscomplexobj(values) else values
    return np.stack([extreme.reduce(values, (1, 2, 3)) for extreme in (np.fmin, np.fmax)], 1).astype(float)


def _with_history(header: Header, command: str) -> Header:
    # AFNI keeps history on one line, with backslash escapes.
    entry = f"[{time.ctime()}] {{voxwarp {__version__}}} {one_line(command)}".replace("\\", "\\\\")
    return replace(header, history=f"{header.history}\\n{entry}" if header.history else entry)


def _check_meaning_survives(files: DatasetFiles, header: Header) -> None:
    """Refuse a format in which complex values, or a warp, would not read back as what they are."""
    format = files.format
    is_only_warp = header.is_warp and header.count == 3
    if (header.is_complex and not format.holds_complex) or (is_only_warp and not format.warps):
        raise VoxwarpError(
            f"{files.header}: this format cannot hold complex values or mark a warp; use NIfTI"
        )
    if header.is_warp and header.intent and format.warps == ("afni",):
        if header.grid.is_oblique:
            raise VoxwarpError(
                f"{files.header}: AFNI's format cannot mark a warp in true oblique coordinates; use NIfTI"
            )
        warn(
            f"{files.header}: this warp will be read as AFNI's, which differs for an oblique image; "
            "NIfTI would keep its meaning"
        )


def _dropped(files: DatasetFiles, header: Header) -> list[str]:
    """Return in words what a header says that its files will not."""
    codes = dict.fromkeys(code for code, _ in header.extensions)
    dropped = [f"NIfTI extension {code}{_EXTENSIONS.get(code, '')}" for code in codes]
    if not files.format.has_fifth_axis:  # only NIfTI has, and only NIfTI has room for these
        if header.intent in OTHER_STATISTIC_INTENTS:
            dropped.append(f"the intent {header.intent}")
        if header.description.startswith(SPM_STATISTIC):
            dropped.append("SPM's description")
    return dropped


def _require_room(path: Path, header: Header) -> None:
    """Refuse an image of which one volume would fit neither in memory nor on the disk.

    It could be streamed, but its grid is then a mistake that would fill the disk. A smaller one is tried,
    since a file system may compress, or misstate its room.
    """
    if header.is_warp and is_compressed_name(path):  # two components wait while the first is written
        require_memory(2 * header.grid.voxels, f"{path}, to be compressed,")
    size = header.grid.voxels * np.dtype(header.dtype).itemsize
    if size > memory_limit():
        disk = os.statvfs(path.parent)
        if size > (free := disk.f_bavail * disk.f_frsize):
            raise VoxwarpError(
                f"{path}: a volume of {header.grid} takes {size / 1e9:.3g} GB, "
                f"and its disk has {free / 1e9:.3g} GB free"
            )


def _entropy(file: IO[bytes]) -> float:
    """Return the entropy of a file's 16-bit words, in bits."""
    counts = np.zeros(1 << 16)
    while piece := file.read(8 * PIECE_BYTES):
        counts += np.bincount(np.frombuffer(piece, "<u2", len(piece) // 2), minlength=len(counts))
    fractions = counts[counts > 0] / max(counts.sum(), 1)
    return float(-(fractions * np.log2(fractions)).sum())


class Writer:
    """Claims the names of datasets among a job's outputs, and stages their files."""

    def __init__(self, outputs: Outputs, style: WriteStyle) -> None:
        self.outputs, self.style = outputs, style
        self.wrote_set_of_maps = False  # into NIfTI, which is the one case where `four_d` matters

    def claim(self, prefix: str | os.PathLike[str], grid: Grid) -> DatasetFiles:
        """Claim and return the files of an output on `grid`, whose space gives a HEAD/BRIK pair its view."""
        prefix, style = os.fspath(prefix), self.style
        files = self._free_name(prefix, grid) if style.rename_if_taken else output_files(prefix, grid)
        if not names_dataset(prefix) and has_foreign_ending(prefix):
            if not style.any_prefix:
                raise Unsupported(
                    f"{prefix}: voxwarp does not write this format; "
                    "name the output .nii, .nii.gz, .mgz or .HEAD"
                )
            warn(f"{prefix}: as in AFNI, this name gives {files.header}, and not the format of its extension")
        if files.format.follows_afni:
            if style.brik_compression in (".gz", ".bz2") and not is_compressed_name(files.data):
                files = DatasetFiles(files.header, Path(f"{files.data}{style.brik_compression}"))
            if style.make_folders:
                self.outputs.make_folder(files.header.parent)
        return self.claim_files(files)

    def claim_files(self, files: DatasetFiles, replace: bool = False) -> DatasetFiles:
        """Claim exactly those files. With `replace`, they may exist whatever `overwrite` says."""
        self.outputs.claim(files.header, replace)
        if not files.is_single:
            self.outputs.claim(files.data, replace)
        for stale in files.data_spellings():  # a reader might prefer it to the new data
            if stale != files.data and os.path.exists(stale):
                self.outputs.claim(stale, replace, remove=True)
        return files

    def _free_name(self, prefix: str, grid: Grid) -> DatasetFiles:
        """Return the files of `prefix` or, as AFNI does if those are taken, of PREFIX_AA1 and so on."""

        def is_taken(files: DatasetFiles) -> bool:
            is_claimed = Path(os.path.realpath(files.header)) in self.outputs.staged
            return is_claimed or os.path.lexists(files.header)

        if not is_taken(files := output_files(prefix, grid)):
            return files
        for ending in itertools.product("_", string.ascii_uppercase, string.ascii_uppercase, "123456789"):
            if not is_taken(files := output_files(with_suffix(prefix, "".join(ending)), grid)):
                break
        warn(f"{prefix} exists, so the output is named {files.header}")
        return files

    def _as_stored(self, files: DatasetFiles, header: Header) -> Header:
        """Return the header that those files will have."""
        header = _with_history(header, self.style.command)
        if self.style.restyle:
            header = self.style.restyle(header)
        _check_meaning_survives(files, header)
        if dropped := _dropped(files, header):
            note(f"{files.header}: does not keep {' or '.join(dropped)} of {header.name}")
        if files.format.has_fifth_axis and header.count > 1 and header.tr is None and not header.is_warp:
            self.wrote_set_of_maps = True
        if wider := files.format.wider_types.get(header.dtype):
            note(f"{files.header}: this format has no {header.dtype}, so it holds {wider}")
            header = replace(header, dtype=wider)
        return header

    @contextlib.contextmanager
    def open(self, files: DatasetFiles, header: Header) -> Iterator[FileSink]:
        """Give the sink for a claimed dataset's values, and complete its files when the block ends."""
        header, format = self._as_stored(files, header), files.format
        before, after = format.frame(header, self.style.four_d) if format.frame else (b"", b"")
        with self._packed(files.data, holds_floats=header.dtype == "float32") as file:
            _require_room(files.data, header)
            file.write(file.pack(0, before))
            sink = FileSink(file, files, header, len(before))
            yield sink
            file.write(file.pack(sink.end, after))
        if format.header_file:
            contents = format.header_file(header, self.style.four_d, sink.ranges.ravel().tolist())
            with self._packed(files.header) as file:
                file.write(file.pack(0, contents))
        if (
            format.follows_afni
            and self.style.brik_compression == "auto"
            and not is_compressed_name(files.data)
        ):
            self._gzip_if_worthwhile(files.data)

    @contextlib.contextmanager
    def _packed(self, path: Path, holds_floats: bool = False) -> Iterator[PackedFile]:
        with self.outputs.open(path) as staged:
            file = PackedFile(staged, path, holds_floats)
            yield file
            file.finish()

    def _gzip_if_worthwhile(self, plain: Path) -> None:
        """Replace a staged BRIK by a gzipped one, if AFNI_AUTOGZIP would."""
        zipped = Path(f"{plain}.gz")
        with self.outputs.current(plain).open("rb") as source:
            if _entropy(source) >= GZIP_BELOW_BITS:
                return
            self.outputs.staged.pop(Path(os.path.realpath(zipped)), None)  # it may have been claimed as stale
            self.outputs.claim(zipped)
            source.seek(0)
            pieces = zip(itertools.count(0, PIECE_BYTES), iter(lambda: source.read(PIECE_BYTES), b""))
            with self._packed(zipped) as file:
                for packed in map_ahead(lambda piece: file.pack(*piece), pieces, self.outputs.threads):
                    file.write(packed)
        self.outputs.discard(plain)
