"""Moving every slice of a series to one time, with the numbers of 3dTshift's Fourier method."""

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen_kw_only
from voxwarp.limits import require_memory
from voxwarp.messages import progress
from voxwarp.threads import map_in_parallel
from voxwarp.volume import Series, Stack, in_float32, numbered

FEWEST_VOLUMES = 5
LEAST_SHIFT = 0.001  # of the TR
CACHED_VALUES = 1 << 17


@frozen_kw_only
class SliceTiming:
    times: tuple[float, ...]  # seconds after a volume's start, for each slice along `axis`
    axis: int
    tr: float
    reference: float  # the time that they are all moved to
    dummy_scans: int = 0  # the first volumes, which are copied and take no part


def _fourier_length(count: int) -> int:
    return min(odd << max(1, (-(-(count + 4) // odd) - 1).bit_length()) for odd in (1, 3, 5, 15))


def _shifted(series: NDArray[np.float32], shift: float, length: int) -> NDArray[np.float32]:
    """`series` is (voxel, time). The result at j is its value at j + shift, but for its linear trend."""
    count = series.shape[1]
    time = np.arange(count, dtype=np.float32) - np.float32((count - 1) / 2)
    rest = series - series.mean(axis=1, keepdims=True)
    rest -= np.einsum("vt,t->v", rest, time / (time**2).sum())[:, None] * time
    turns = np.exp(2j * np.pi * shift * np.fft.rfftfreq(length)).astype(np.complex64)
    moved = np.fft.irfft(np.fft.rfft(rest, length) * turns, length)[:, :count]
    moved = moved.clip(rest.min(axis=1, keepdims=True), rest.max(axis=1, keepdims=True)) + (series - rest)
    return moved.clip(series.min(axis=1, keepdims=True), series.max(axis=1, keepdims=True))


def corrected(series: Series, timing: SliceTiming, threads: int) -> Stack:
    """The whole series, on the host. As in AFNI, int16 and uint8 stay so."""
    header = series.header
    if header.is_complex or header.count - timing.dummy_scans < FEWEST_VOLUMES:
        raise VoxwarpError(
            f"{header.name}: slice timing needs {FEWEST_VOLUMES} real volumes after the dummy scans"
        )
    dtype = header.stored_dtype if header.stored_dtype in ("int16", "uint8") else "float32"
    require_memory(header.count * header.grid.voxels * np.dtype(dtype).itemsize / 4, header.name)
    held: NDArray[Any] = np.empty((header.count, *header.grid.shape[::-1]), dtype)
    for first, batch in numbered(
        (series if header.dtype == dtype else in_float32(series)).batches(header.batch_size)
    ):
        held[first : first + len(batch)] = to_host(batch)
    slices, length = (
        np.moveaxis(held[timing.dummy_scans :], 3 - timing.axis, 0),
        _fourier_length(header.count),
    )
    rows = max(1, CACHED_VALUES // (length * slices.shape[3]))

    def correct(number: int) -> None:
        shift = (timing.reference - timing.times[number]) / timing.tr
        for first in range(0, slices.shape[2] if abs(shift) >= LEAST_SHIFT else 0, rows):
            part = slices[number, :, first : first + rows]
            moved = _shifted(np.ascontiguousarray(part.reshape(len(part), -1).T, np.float32), shift, length)
            part[...] = (moved if dtype == "float32" else np.rint(moved)).T.reshape(part.shape)
        progress(f"slice timing of {header.name}", (number + 1) / len(slices))

    deque(map_in_parallel(correct, range(len(slices)), threads), maxlen=0)
    return Stack(replace(header, dtype=dtype, start_time=timing.reference, slice_times=()), held)
