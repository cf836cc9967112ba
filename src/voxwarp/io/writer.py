"""Writing a dataset, a few volumes at a time."""

import itertools
import os
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp import __version__
from voxwarp.errors import VoxwarpError
from voxwarp.io import brik, nifti
from voxwarp.io.attributes import one_line
from voxwarp.io.compression import compressed
from voxwarp.io.names import DatasetFiles, output_files
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.volume import BATCH_BYTES, Header, Series, to_host


def claim_files(outputs: Outputs, files: DatasetFiles, replace: bool = False) -> DatasetFiles:
    outputs.claim(files.header, replace)
    if not files.is_single:
        outputs.claim(files.data, replace)
    for stale in files.data_spellings():  # a reader might prefer it to the new data
        if stale != files.data and os.path.exists(stale):
            outputs.claim(stale, replace, remove=True)
    return files


def claim_dataset(outputs: Outputs, prefix: str, space: str) -> DatasetFiles:
    return claim_files(outputs, output_files(prefix, space))


def stored_batches(series: Series) -> Iterator[NDArray[Any]]:
    header = series.header
    stored = np.dtype(header.dtype).newbyteorder("<")
    return (np.ascontiguousarray(to_host(batch), stored) for batch in series.batches(header.batch_size))


def _buffers(batches: Iterable[NDArray[Any]]) -> Iterator[memoryview]:
    """Pieces small enough for Ctrl-C to be answered between them."""
    for batch in batches:
        data = batch.reshape(-1).view(np.uint8).data
        yield from (data[start : start + 2 * BATCH_BYTES] for start in range(0, len(data), 2 * BATCH_BYTES))


def _with_history(header: Header, command: str) -> Header:
    # AFNI keeps history on one line, with backslash escapes.
    entry = f"[{time.ctime()}] {{voxwarp {__version__}}} {one_line(command)}".replace("\\", "\\\\")
    return replace(header, history=f"{header.history}\\n{entry}" if header.history else entry)


def write_dataset(outputs: Outputs, files: DatasetFiles, series: Series) -> None:
    header, ranges = _with_history(series.header, outputs.command), []
    if files.is_brik and header.intent and header.grid.is_oblique:
        raise VoxwarpError(
            f"{files.header}: AFNI's format cannot mark a warp in true oblique coordinates; use NIfTI"
        )

    def note_ranges(batch: NDArray[Any]) -> NDArray[Any]:
        for volume in np.abs(batch) if np.iscomplexobj(batch) else batch:
            ranges.extend([float(volume.min()), float(volume.max())])
        return batch

    batches = stored_batches(series)
    data = _buffers(map(note_ranges, batches) if files.is_brik else batches)
    if files.is_single:
        data = itertools.chain([memoryview(nifti.encode(header, single=True))], data)
    outputs.write(files.data, compressed(files.data, data, outputs.threads))
    if not files.is_single:
        text = brik.encode(header, ranges) if files.is_brik else nifti.encode(header, single=False)
        outputs.write(files.header, compressed(files.header, [memoryview(text)], 1))
