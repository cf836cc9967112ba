"""Writing a dataset, a few volumes at a time."""

import itertools
import os
import string
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp import __version__
from voxwarp.device_arrays import Array, to_host
from voxwarp.errors import Unsupported, VoxwarpError
from voxwarp.exact import cast_exactly
from voxwarp.frozen import frozen, frozen_kw_only
from voxwarp.grid import Grid
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.io.compression import PIECE_BYTES, Packed, Packer
from voxwarp.io.foreign import has_foreign_ending
from voxwarp.io.images import brik, mgh, nifti
from voxwarp.io.images.attributes import one_line
from voxwarp.io.images.names import DatasetFiles, is_compressed_name, names_dataset, output_files, with_suffix
from voxwarp.messages import log, warn
from voxwarp.threads import map_ahead
from voxwarp.volume import VECTOR_INTENTS, Header, Series, Slab, slabs_of
from voxwarp.warps.warp import LABELS

GZIP_BELOW_BITS = 2.7  # AFNI_AUTOGZIP's limit on the entropy of a BRIK's 16-bit words


def as_written(values: Array, dtype: np.dtype[Any], name: str) -> NDArray[Any]:
    """On the host, as the file will hold them."""
    return cast_exactly(to_host(values), dtype, name, "this format has no wider type, so use NIfTI")


def _stretches(slab: Slab, header: Header, dtype: np.dtype[Any]) -> Iterator[tuple[int, memoryview]]:
    """A slab's bytes, each unbroken stretch with its place in the data."""
    (nx, ny, nz), values = header.grid.shape, slab.values
    for number, part in enumerate([values] if values.shape[1] == nz else values, slab.first_volume):
        place = (number * nz + slab.first_plane) * ny * nx * dtype.itemsize
        yield place, as_written(part, dtype, header.name).reshape(-1).view(np.uint8).data


def _ranges(values: NDArray[Any]) -> NDArray[np.float64]:
    """(volume, 2): the least and the greatest, of magnitudes if they are complex."""
    values = np.abs(values) if np.iscomplexobj(values) else values
    return np.stack([extreme.reduce(values, (1, 2, 3)) for extreme in (np.fmin, np.fmax)], 1).astype(float)


def _with_history(header: Header, command: str) -> Header:
    # AFNI keeps history on one line, with backslash escapes.
    entry = f"[{time.ctime()}] {{voxwarp {__version__}}} {one_line(command)}".replace("\\", "\\\\")
    return replace(header, history=f"{header.history}\\n{entry}" if header.history else entry)


def nifti_header(header: Header, single: bool, four_d: bool) -> bytes:
    """`four_d` leaves a warp as its tool expects it, and drops an intent that needs a fifth axis."""
    four_d = four_d and header.labels[:3] != LABELS
    return nifti.encode(
        replace(header, intent=0) if four_d and header.intent in VECTOR_INTENTS else header, single, four_d
    )


def _check_meaning_survives(files: DatasetFiles, header: Header) -> None:
    """A warp must read back as the same transform."""
    if files.is_mgh and (header.labels == LABELS or header.is_complex):
        raise VoxwarpError(
            f"{files.header}: this format cannot hold complex values or mark a warp; use NIfTI"
        )
    if files.is_brik and header.labels[:3] == LABELS and header.intent:
        if header.grid.is_oblique:
            raise VoxwarpError(
                f"{files.header}: AFNI's format cannot mark a warp in true oblique coordinates; use NIfTI"
            )
        warn(
            f"{files.header}: this warp will be read as AFNI's, which differs for an oblique image; "
            "NIfTI would keep its meaning"
        )


def _entropy(path: Path) -> float:
    counts = np.zeros(1 << 16)
    with path.open("rb") as file:
        while piece := file.read(8 * PIECE_BYTES):
            counts += np.bincount(np.frombuffer(piece, "<u2", len(piece) // 2), minlength=len(counts))
    fractions = counts[counts > 0] / max(counts.sum(), 1)
    return float(-(fractions * np.log2(fractions)).sum())


@frozen_kw_only
class WriteStyle:
    four_d: bool = False  # write sets of volumes that are not a time series as 4D NIfTI, not 5D
    make_folders: bool = False  # for HEAD/BRIK outputs
    rename_if_taken: bool = False  # to NAME_AA1, NAME_AA2 and so on
    any_prefix: bool = False  # as in AFNI, even a name such as out.nrrd gives HEAD/BRIK
    restyle: Callable[[Header], Header] | None = None  # makes a header as another tool would write it
    brik_compression: str = ""  # ".bz2", or "auto" to gzip a BRIK that would shrink much


@frozen
class Writer:
    """Claims the names of datasets among a command's outputs, and stages their files."""

    outputs: Outputs
    style: WriteStyle = WriteStyle()

    def claim_files(self, files: DatasetFiles, replace: bool = False) -> DatasetFiles:
        self.outputs.claim(files.header, replace)
        if not files.is_single:
            self.outputs.claim(files.data, replace)
        for stale in files.data_spellings():  # a reader might prefer it to the new data
            if stale != files.data and os.path.exists(stale):
                self.outputs.claim(stale, replace, remove=True)
        return files

    def _free_name(self, prefix: str, grid: Grid) -> DatasetFiles:
        endings = (
            "".join(parts) for parts in itertools.product("_", *[string.ascii_uppercase] * 2, "123456789")
        )
        for ending in itertools.chain([""], endings):
            files = output_files(with_suffix(prefix, ending) if ending else prefix, grid)
            if (
                not os.path.lexists(files.header)
                and Path(os.path.realpath(files.header)) not in self.outputs.staged
            ):
                break
        if ending:
            warn(f"{prefix} exists, so the output is named {files.header}")
        return files

    def claim(self, prefix: str, grid: Grid) -> DatasetFiles:
        """The files of an output on `grid`, whose space gives a HEAD/BRIK pair its view."""
        files = self._free_name(prefix, grid) if self.style.rename_if_taken else output_files(prefix, grid)
        if not names_dataset(prefix) and has_foreign_ending(prefix):
            if not self.style.any_prefix:
                raise Unsupported(
                    f"{prefix}: voxwarp does not write this format; name the output .nii, .nii.gz, .mgz "
                    "or .HEAD"
                )
            warn(f"{prefix}: as in AFNI, this name gives {files.header}, and not the format of its extension")
        if files.is_brik and self.style.brik_compression == ".bz2" and not is_compressed_name(files.data):
            files = DatasetFiles(files.header, Path(f"{files.data}.bz2"))
        if files.is_brik and self.style.make_folders:
            self.outputs.make_folder(files.header.parent)
        return self.claim_files(files)

    def _gzip_if_worthwhile(self, plain: Path) -> None:
        staged, zipped = self.outputs.current(plain), Path(f"{plain}.gz")
        if _entropy(staged) < GZIP_BELOW_BITS:
            self.outputs.staged.pop(Path(os.path.realpath(zipped)), None)  # it may have been claimed as stale
            self.outputs.claim(zipped)
            with staged.open("rb") as file:
                packer, pieces = Packer(zipped), enumerate(iter(lambda: file.read(PIECE_BYTES), b""))
                packed = map_ahead(
                    lambda one: [packer.pack(one[0] * PIECE_BYTES, one[1])], pieces, self.outputs.threads
                )
                self.outputs.write_at(zipped, packer.joined(packed))
            self.outputs.discard(plain)

    def _write_data(self, files: DatasetFiles, header: Header, series: Series) -> list[float]:
        """Each slab is converted and compressed on the thread that made it. Returns a BRIK's ranges."""
        dtype = np.dtype(header.dtype).newbyteorder(">" if files.is_mgh else "<")
        packer = Packer(files.data, holds_floats=header.dtype == "float32")
        before, after = b"", b""
        if files.is_single:
            before, after = (
                mgh.encode(header) if files.is_mgh else (nifti_header(header, True, self.style.four_d), b"")
            )
        ranges = np.full((header.count, 2), np.nan)

        def pack(slab: Slab) -> tuple[list[Packed], int, Any]:
            packed = [
                packer.pack(len(before) + place, data) for place, data in _stretches(slab, header, dtype)
            ]
            return packed, slab.first_volume, _ranges(slab.values) if files.is_brik else None

        def groups() -> Iterator[list[Packed]]:
            yield [packer.pack(0, before)]
            for packed, first, own in slabs_of(series, pack, self.outputs.threads):
                if own is not None:
                    known = ranges[first : first + len(own)]
                    known[:, 0], known[:, 1] = np.fmin(known, own)[:, 0], np.fmax(known, own)[:, 1]
                yield packed
            yield [packer.pack(len(before) + header.count * header.grid.voxels * dtype.itemsize, after)]

        self.outputs.write_at(files.data, packer.joined(groups()))
        return ranges.ravel().tolist()

    def write(self, files: DatasetFiles, series: Series) -> None:
        header = _with_history(series.header, self.outputs.command)
        header = self.style.restyle(header) if self.style.restyle else header
        _check_meaning_survives(files, header)
        is_set = header.count > 1 and header.tr is None and header.labels[:3] != LABELS
        if (
            self.style.four_d
            and not self.style.restyle
            and not (is_set and not files.is_brik and not files.is_mgh)
        ):
            log.info(f"{files.header}: `four_d=True` has no effect, since it would not be a 5D NIfTI file")
        wider = (brik.WIDER if files.is_brik else mgh.WIDER if files.is_mgh else {}).get(header.dtype)
        if wider:
            log.info(f"{files.header}: this format has no {header.dtype}, so it holds {wider}")
            header = replace(header, dtype=wider)
        ranges = self._write_data(files, header, series)
        if not files.is_single:
            text = (
                brik.encode(header, ranges)
                if files.is_brik
                else nifti_header(header, False, self.style.four_d)
            )
            packer = Packer(files.header)
            self.outputs.write_at(files.header, packer.joined([[packer.pack(0, text)]]))
        if files.is_brik and self.style.brik_compression == "auto" and not is_compressed_name(files.data):
            self._gzip_if_worthwhile(files.data)
