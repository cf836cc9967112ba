"""Writing a dataset, a few volumes at a time."""

import itertools
import os
import string
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp import __version__
from voxwarp.arrays import to_host
from voxwarp.errors import Unsupported, VoxwarpError, log, warn
from voxwarp.exact import cast_exactly
from voxwarp.frozen import frozen, frozen_kw_only
from voxwarp.grid import Grid
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.io.compression import PIECE_BYTES, compressed
from voxwarp.io.foreign import has_foreign_ending
from voxwarp.io.images import brik, mgh, nifti
from voxwarp.io.images.attributes import one_line
from voxwarp.io.images.names import DatasetFiles, is_compressed_name, names_dataset, output_files, with_suffix
from voxwarp.volume import BATCH_BYTES, VECTOR_INTENTS, Header, Series, Slab, Sliced
from voxwarp.warps.warp import LABELS

GZIP_BELOW_BITS = 2.7  # AFNI_AUTOGZIP's limit on the entropy of a BRIK's 16-bit words


def stored_batches(series: Series, dtype: np.dtype[Any]) -> Iterator[NDArray[Any]]:
    """On the host, as the file will hold them."""
    for batch in map(to_host, series.batches(series.header.batch_size)):
        yield cast_exactly(batch, dtype, series.header.name, "this format has no wider type, so use NIfTI")


def _buffers(batches: Iterable[NDArray[Any]]) -> Iterator[memoryview]:
    """Pieces small enough for Ctrl-C to be answered between them."""
    for batch in batches:
        data = batch.reshape(-1).view(np.uint8).data
        yield from (data[start : start + 2 * BATCH_BYTES] for start in range(0, len(data), 2 * BATCH_BYTES))


def _placed(slab: Slab, header: Header, offset: int) -> Iterator[tuple[int, memoryview]]:
    """Each volume's part of a slab, and its place in a NIfTI file whose data starts at byte `offset`."""
    nx, ny, nz = header.grid.shape
    values = np.ascontiguousarray(slab.values, np.dtype(header.dtype).newbyteorder("<"))
    for number, planes in enumerate(values, slab.first_volume):
        yield (
            offset + (number * nz + slab.first_plane) * ny * nx * values.itemsize,
            planes.reshape(-1).view(np.uint8).data,
        )


def _in_order(pieces: Iterable[tuple[int, memoryview]]) -> Iterator[memoryview]:
    """Each comes with its place in a file. One that comes early is copied, so that its slab can be freed."""
    waiting, end = {}, 0
    for place, piece in pieces:
        waiting[place] = piece if place == end else memoryview(bytes(piece))
        while end in waiting:
            yield (ready := waiting.pop(end))
            end += len(ready)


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
                pieces = (memoryview(piece) for piece in iter(lambda: file.read(BATCH_BYTES), b""))
                self.outputs.write(zipped, compressed(zipped, pieces, self.outputs.threads))
            self.outputs.discard(plain)

    def _write_slabs(self, path: Path, header: Header, slabs: Iterator[Slab]) -> None:
        start = nifti_header(header, True, self.style.four_d)
        parts = itertools.chain(
            [[(0, memoryview(start))]], (_placed(slab, header, len(start)) for slab in slabs)
        )
        if is_compressed_name(path):
            pieces = _in_order(itertools.chain.from_iterable(parts))
            self.outputs.write(path, compressed(path, pieces, self.outputs.threads))
        else:
            self.outputs.write_at(path, parts)

    def write(self, files: DatasetFiles, series: Series) -> None:
        header = _with_history(series.header, self.outputs.command)
        _check_meaning_survives(files, header)
        is_set = header.count > 1 and header.tr is None and header.labels[:3] != LABELS
        if self.style.four_d and not (is_set and not files.is_brik and not files.is_mgh):
            log.info(f"{files.header}: `four_d=True` has no effect, since it would not be a 5D NIfTI file")
        is_nifti = files.is_single and not files.is_mgh
        # A compressed file holds later volumes back, which would cost a long series its flat memory.
        if (
            isinstance(series, Sliced)
            and is_nifti
            and not (series.streams and is_compressed_name(files.data))
        ):
            self._write_slabs(files.data, header, series.slabs())
        else:
            self._write_volumes(files, header, series)

    def _write_volumes(self, files: DatasetFiles, header: Header, series: Series) -> None:
        outputs, ranges = self.outputs, list[float]()
        wider = (brik.WIDER if files.is_brik else mgh.WIDER if files.is_mgh else {}).get(header.dtype)
        if wider:
            log.info(f"{files.header}: this format has no {header.dtype}, so it holds {wider}")
            header = replace(header, dtype=wider)

        def note_ranges(batch: NDArray[Any]) -> NDArray[Any]:
            for volume in np.abs(batch) if np.iscomplexobj(batch) else batch:
                ranges.extend([float(np.fmin.reduce(volume, None)), float(np.fmax.reduce(volume, None))])
            return batch

        batches = stored_batches(series, np.dtype(header.dtype).newbyteorder(">" if files.is_mgh else "<"))
        data = _buffers(map(note_ranges, batches) if files.is_brik else batches)
        if files.is_single:
            before, after = (
                mgh.encode(header) if files.is_mgh else (nifti_header(header, True, self.style.four_d), b"")
            )
            data = itertools.chain([memoryview(before)], data, [memoryview(after)])
        outputs.write(files.data, compressed(files.data, data, outputs.threads))
        if not files.is_single:
            text = (
                brik.encode(header, ranges)
                if files.is_brik
                else nifti_header(header, False, self.style.four_d)
            )
            outputs.write(files.header, compressed(files.header, [memoryview(text)], 1))
        if files.is_brik and self.style.brik_compression == "auto" and not is_compressed_name(files.data):
            self._gzip_if_worthwhile(files.data)
